"""The conditions under which an interval is known to cover less often than it says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pymediate.arrays import row_chunks
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import main_contrasts
from pymediate.inference.plan import RESAMPLED, Plan
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.statistic import ModelStatistic
from pymediate.inference.uncertainty import Draws, Single
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Estimator

_FEW_CLUSTERS, FEW_SITES = 30, 20
_NOTED_FAILURES = 0.01
_NOTED_UNDERSTATEMENT = 1.08  # a 95% interval then covers 93%
_NOTED_VARIANCE, _EVIDENT = 1.25, 2.5  # a ratio of variances, and how many of its SDs from one


def interval_cautions(analysis: Analysis) -> list[Note]:
    texts = _texts(analysis.sample, analysis.estimator, analysis.plan, analysis.uncertainty)
    return [Note(text, warn=True) for text in texts]


def _texts(sample: Sample, estimator: Estimator, plan: Plan, uncertainty: Single) -> Iterator[str]:
    clusters, few = cluster_count(sample), _FEW_CLUSTERS if sample.cluster else FEW_SITES
    if clusters and clusters < few:
        yield (
            f"There are only {clusters} {'clusters' if sample.cluster else 'sites'}: with so few "
            f"(under {few}), intervals tend to be too narrow."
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
                f"The effects vary a lot with the covariates, and these intervals hold "
                f"those fixed: for the population, errors would be up to {ratio - 1:.0%} larger. "
                "inference='bootstrap' allows for that."
            )
        if not plan.robust:
            yield from _wrong_variances(estimator, estimator.regressions)


def _wrong_variances(estimator: ModelStatistic, models: Sequence[Regression]) -> Iterator[str]:
    """Compare the effects' model-based variances with the sandwich's, as White's test does."""
    if all(model.family.categories for model in models):
        return  # their variances follow from their means
    slopes = estimator.one_sided_jacobian @ main_contrasts(len(estimator.estimate))
    by_model = np.split(slopes, np.cumsum([len(model.params) for model in models]))[:-1]
    assumed, observed, fourth = np.zeros((3, len(models), slopes.shape[1]))
    for j, (model, own) in enumerate(zip(models, by_model, strict=True)):
        pull = model.covariance @ own
        assumed[j] = np.sum(own * pull, axis=0)
        for part in row_chunks(len(model.weights), 8):
            squares = (model.data.scores(model.params, part) @ pull) ** 2
            observed[j] += squares.sum(axis=0)
            fourth[j] += np.sum(squares**2, axis=0)
    tiny = 1e-12 * assumed.max() + 1e-300
    ratios = observed.sum(axis=0) / (assumed.sum(axis=0) + tiny)
    noise = np.sqrt(fourth.sum(axis=0)) / (observed.sum(axis=0) + tiny)
    ratios[ratios < 1 + _EVIDENT * noise] = 1
    worst = np.argmax(ratios)
    if ratios[worst] > _NOTED_VARIANCE:
        model = models[int(np.argmax((observed - assumed)[:, worst]))]
        cause = "has unequal variances"
        if model.family.integer_valued:
            cause = "is overdispersed"
        elif not model.family.identity_link:
            cause = "varies more than its model says"
        yield (
            f"{model.response!r} {cause}, so the intervals are too narrow: robust standard errors "
            f"are up to {np.sqrt(ratios[worst]) - 1:.0%} larger. Pass robust=True."
        )


def _understatement(sample: Sample, estimator: ModelStatistic, uncertainty: Single) -> float:
    """How much larger the errors would be if the covariates counted as sampled too."""
    contrasts = main_contrasts(len(estimator.estimate))
    given = uncertainty.table(lambda means: means @ contrasts, 0.95).std_error
    by_unit = sample.by_unit(estimator.row_influence())
    chunks = row_chunks(len(by_unit), contrasts.shape[1])
    added = sum(np.sum((by_unit[part] @ contrasts) ** 2, axis=0) for part in chunks)
    return float(np.sqrt(1 + added / (given**2 + 1e-12 * given.max() ** 2)).max())
