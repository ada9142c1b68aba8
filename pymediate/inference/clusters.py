"""The number G of independent clusters, and the small-sample factors that follow from it."""

from __future__ import annotations

import numpy as np

from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping
from pymediate.errors import MediationError
from pymediate.inference.plan import RESAMPLED, Plan


def cluster_count(sample: Sample) -> int | None:
    """The number of clusters, sites or coarsest groups; None where the rows are independent."""
    grouping = sample.sampling.unit_grouping
    if grouping is None:
        return None
    count = np.count_nonzero(np.bincount(sample.sampling.units))
    if count < 2:
        raise MediationError(
            f"All rows are in one cluster of {grouping.column!r}. Leave out cluster, or name a "
            "finer grouping."
        )
    return int(count)


def clustering(sample: Sample, plan: Plan) -> Grouping | None:
    """The groups by which the errors are clustered, or which are resampled."""
    return sample.sampling.unit_grouping if plan.robust or plan.kind in RESAMPLED else None


def freedom(sample: Sample) -> float:
    """The degrees of freedom of an interval: G - 1, or infinite for independent rows."""
    clusters = cluster_count(sample)
    return np.inf if clusters is None else clusters - 1


def cluster_factor(sample: Sample) -> float:
    """G / (G - 1) for G clusters, and one for independent rows."""
    clusters = cluster_count(sample)
    return clusters / (clusters - 1) if clusters else 1.0


def small_sample_factor(sample: Sample, coefficients: int) -> float:
    """Stata's factor for a regression's sandwich, with n rows and p ``coefficients``.

        CR1 = (n - 1) / (n - p) * G / (G - 1).

    Without clusters G = n, which gives HC1 = n / (n - p).
    """
    rows = len(sample)
    units = cluster_count(sample) or rows
    return (rows - 1) / max(rows - coefficients, 1) * units / (units - 1)
