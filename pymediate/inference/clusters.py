"""The groups that count as independent, and the degrees of freedom that they leave."""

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
    clusters = cluster_count(sample)
    return np.inf if clusters is None else clusters - 1


def cluster_factor(sample: Sample) -> float:
    """G / (G - 1) for G clusters, and one for independent rows."""
    clusters = cluster_count(sample)
    return clusters / (clusters - 1) if clusters else 1.0


def small_sample_factor(sample: Sample, coefficients: int) -> float:
    """Stata's factor for a regression's sandwich, HC1 or CR1."""
    rows = len(sample)
    units = cluster_count(sample) or rows
    return (rows - 1) / max(rows - coefficients, 1) * units / (units - 1)
