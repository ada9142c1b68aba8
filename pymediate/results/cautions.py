"""The conditions under which an interval is known to cover less often than it says."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import group_sums
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.estimators.statistic import ModelStatistic, Statistic
from pymediate.inference.plan import RESAMPLED, Plan
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.uncertainty import Draws, Single
from pymediate.options import Method
from pymediate.results.diagnostics import weight_summary
from pymediate.results.effects import CONTRASTS

_FEW_CLUSTERS, _FEW_SITES = 30, 20
_SMALL_ARM = 150
_NOTED_FAILURES = 0.01
_NOTED_UNDERSTATEMENT = 1.08  # a 95% interval then covers 93%


def cautions(
    sample: Sample, estimator: Statistic, method: Method, plan: Plan, uncertainty: Single
) -> list[Note]:
    notes = []
    if weighting := getattr(estimator, "weighting", None):
        notes += weight_summary(sample, weighting, method)[1]
    return notes + [Note(text, warn=True) for text in _texts(sample, estimator, plan, uncertainty)]


def _texts(sample: Sample, estimator: Statistic, plan: Plan, uncertainty: Single) -> Iterator[str]:
    clusters, few = cluster_count(sample), _FEW_CLUSTERS if sample.cluster else _FEW_SITES
    if clusters and clusters < few:
        yield (
            f"There are only {clusters} {'clusters' if sample.cluster else 'sites'}: with so few "
            f"(under {few}), intervals tend to be too narrow."
        )
    if plan.kind == "naive":
        yield (
            "Naive errors take the estimated weights as known, and can be far too small or too "
            "large. Use them only to reproduce published figures."
        )
    if hasattr(estimator, "weighting") and plan.kind in ("two_step", "delta"):
        smaller = np.bincount(sample.arm).min()
        if smaller < _SMALL_ARM:
            yield (
                f"One arm has only {smaller} rows. With weights in so small a sample, analytic "
                "intervals tend to be too narrow; prefer inference='bootstrap'."
            )
    failed = int((~uncertainty.succeeded).sum()) if isinstance(uncertainty, Draws) else 0
    if failed > _NOTED_FAILURES * plan.draws:
        yield (
            f"{failed:,} of {plan.draws:,} draws failed and were left out. The intervals may be "
            "too narrow; try simpler formulas."
        )
    if (
        isinstance(estimator, ModelStatistic)
        and estimator.conditional
        and plan.kind not in RESAMPLED
    ):
        ratio = _understatement(sample, estimator, uncertainty)
        if ratio > _NOTED_UNDERSTATEMENT:
            yield (
                f"The effects vary a lot with the covariates, and inference={plan.kind!r} holds "
                f"those fixed: for the population, errors would be up to {ratio - 1:.0%} larger. "
                "inference='bootstrap' allows for that."
            )


def _understatement(sample: Sample, estimator: ModelStatistic, uncertainty: Single) -> float:
    """How much larger the errors would be if the covariates counted as sampled too."""
    one = np.array([weights for name, weights in CONTRASTS.items() if name != "interaction"]).T
    contrasts = np.kron(np.eye(len(estimator.estimate) // 4), one)
    given = uncertainty.table(lambda means: means @ contrasts, 0.95).std_error
    by_unit = group_sums(estimator.row_influence(), sample.units, sample.unit_count)
    added = np.sum((by_unit @ contrasts) ** 2, axis=0)
    return float(np.sqrt(1 + added / (given**2 + 1e-12 * given.max() ** 2)).max())
