"""The conditions under which an interval is known to cover less often than it says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.fitting.regression import Regression
from pymediate.inference.clusters import cluster_count, clustering
from pymediate.inference.effects import main_contrasts
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.sandwich import unit_influences
from pymediate.inference.statistic import ModelStatistic
from pymediate.inference.uncertainty import Draws
from pymediate.methods.analysis import Analysis
from pymediate.methods.cautions.few_units import one_unit_notes, weighting_notes

_FEW_CLUSTERS, FEW_SITES = 30, 20
_NOTED_FAILURES = 0.01
_NOTED_UNDERSTATEMENT = 1.08  # a 95% interval then covers 93%
_NOTED_VARIANCE, _EVIDENT = 1.25, 2.5  # a ratio of variances, and how many of its SDs from one


def interval_cautions(analysis: Analysis) -> list[Note]:
    notes = [Note(text, warn=True) for text in _texts(analysis)]
    sample, few_units = analysis.sample, analysis.few_units
    if lone := one_unit_notes(sample, few_units):
        return notes + lone
    if analysis.estimator.weighting:
        notes += weighting_notes(sample, few_units)
    return notes


def _texts(analysis: Analysis) -> Iterator[str]:
    sample, plan, uncertainty = analysis.sample, analysis.plan, analysis.uncertainty
    clusters, few, noun = cluster_count(sample), FEW_SITES, "sites"
    if sample.cluster or (clustering(sample, plan) and not sample.site):
        few, noun = _FEW_CLUSTERS, "clusters"
    if sample.groups and sample.unit_grouping:
        noun = f"groups of {sample.unit_grouping.column!r}"
    if clusters and clusters < few:
        yield (
            f"There are only {clusters} {noun}: with so few (under {few}), intervals tend to be "
            "too narrow."
        )
    failed = int((~uncertainty.succeeded).sum()) if isinstance(uncertainty, Draws) else 0
    if failed > _NOTED_FAILURES * plan.draws:
        remedy = "try simpler formulas"
        if analysis.few_units and plan.kind in RESAMPLED:
            remedy += ", or an analytic inference if resamples miss the few units of an arm"
        yield (
            f"{failed:,} of {plan.draws:,} draws failed and were left out. The intervals may be "
            f"too narrow; {remedy}."
        )
    if (estimator := analysis.conditional_estimator) and plan.kind not in RESAMPLED:
        ratio = _understatement(sample, estimator, analysis.main_errors())
        if ratio > _NOTED_UNDERSTATEMENT:
            yield (
                f"The effects vary a lot with the covariates, and these intervals hold "
                f"those fixed: for the population, errors would be up to {ratio - 1:.0%} larger. "
                "inference='bootstrap' allows for that."
            )
        if not plan.robust:
            yield from _wrong_variances(sample, estimator, analysis.estimator.regressions)


def _wrong_variances(
    sample: Sample, estimator: ModelStatistic, models: Sequence[Regression]
) -> Iterator[str]:
    """Compare the effects' model-based variances with the sandwich's, as White's test does."""
    if not sample.groups and all(model.family.categories for model in models):
        return  # their variances follow from their means
    slopes = estimator.one_sided_jacobian @ main_contrasts(len(estimator.estimate))
    by_model = np.split(slopes, np.cumsum([len(model.params) for model in models]))[:-1]
    assumed, observed, fourth = np.zeros((3, len(models), slopes.shape[1]))
    for j, (model, own) in enumerate(zip(models, by_model, strict=True)):
        assumed[j] = np.sum(own * (model.covariance @ own), axis=0)
        for influence in unit_influences([model], sample):
            squares = (influence @ own) ** 2
            observed[j] += squares.sum(axis=0)
            fourth[j] += np.sum(squares**2, axis=0)
    tiny = 1e-12 * assumed.max() + 1e-300
    ratios = observed.sum(axis=0) / (assumed.sum(axis=0) + tiny)
    noise = np.sqrt(fourth.sum(axis=0)) / (observed.sum(axis=0) + tiny)
    ratios[ratios < 1 + _EVIDENT * noise] = 1
    worst = np.argmax(ratios)
    if ratios[worst] > _NOTED_VARIANCE:
        model = models[int(np.argmax((observed - assumed)[:, worst]))]
        cause, remedy = _cause(sample, model)
        yield (
            f"{model.response!r} {cause}, so the intervals are too narrow: robust standard errors "
            f"are up to {np.sqrt(ratios[worst]) - 1:.0%} larger. {remedy}."
        )


def _cause(sample: Sample, model: Regression) -> tuple[str, str]:
    if grouping := sample.unit_grouping:
        cause = f"varies between the groups of {grouping.column!r} more than its model says"
        if sample.is_crossed:
            return cause, f"Add (1 | {grouping.column}) to its formula"
        if sample.has_random_slopes:
            return cause, (
                "Give its formula the random slopes and correlations that it lacks: robust=True "
                "would mend the intervals, but not a wrong covariance of the slopes"
            )
        return cause, "Pass robust=True, or give its formula the random effects that it lacks"
    cause = "has unequal variances"
    if model.family.integer_valued:
        cause = "is overdispersed"
    elif not model.family.identity_link:
        cause = "varies more than its model says"
    return cause, "Pass robust=True"


def _understatement(sample: Sample, estimator: ModelStatistic, given: Array) -> float:
    """How much larger the ``given`` errors would be if the covariates counted as sampled too."""
    contrasts = main_contrasts(len(estimator.estimate))
    by_unit = sample.by_unit(estimator.row_influence())
    chunks = row_chunks(len(by_unit), contrasts.shape[1])
    added = sum(np.sum((by_unit[part] @ contrasts) ** 2, axis=0) for part in chunks)
    return float(np.sqrt(1 + added / (given**2 + 1e-12 * given.max() ** 2)).max())
