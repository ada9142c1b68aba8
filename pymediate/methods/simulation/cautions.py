"""Where the effects hang on more of a mediator's distribution than its mean, and that is wrong."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from pymediate.arrays import Array, row_chunks, shares
from pymediate.design.associations import treatment_column
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.families.poisson import Poisson
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import main_contrasts
from pymediate.inference.estimated import Estimated
from pymediate.methods.analysis import Analysis
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.copula import Copula
from pymediate.methods.simulation.several.estimator import GraphMeans

_EVIDENT = 3.3  # standard errors of a parameter's difference between the arms
_NOTED_BIAS = 0.5  # standard errors of an effect
_NOTED_DISPERSION = 1.5
_NOTED_SKEWNESS = 2.0
_MANY_COLUMNS = 0.05  # for each row


def distribution_cautions(analysis: Analysis) -> list[Note]:
    estimator = analysis.estimator
    if not isinstance(estimator, ModelBased | GraphMeans) or estimator.needs_only_means:
        return []
    texts = [
        *_differing_by_arm(analysis, estimator),
        *_misshapen(analysis, estimator),
        *_overdispersed(estimator),
    ]
    return [Note(text, warn=True) for text in texts]


def _mediator_models(estimator: ModelBased | GraphMeans) -> Iterator[tuple[Estimated, int]]:
    """Each with the place at which its parameters end, among those of all the models."""
    ends = accumulate(len(model.params) for model in estimator.models)
    for model, end in zip(estimator.models, ends, strict=True):
        if model is not estimator.outcome_model:
            yield model, end


def _differing_by_arm(analysis: Analysis, estimator: ModelBased | GraphMeans) -> Iterator[str]:
    """The models give both arms one spread of each mediator, and one correlation of each pair."""
    sample = analysis.sample
    if not sample.has_arms:
        return
    errors = analysis.main_errors()
    least = errors[errors > 1e-6 * errors.max()].min(initial=np.inf)
    for model, end in _mediator_models(estimator):
        if not (doubts := _doubts(sample, model)):
            continue
        gaps = _arm_differences(sample, model, len(doubts))
        if gaps.any():
            slopes = estimator.one_sided_jacobian[end - len(doubts) : end]
            biases = np.abs(gaps) * np.abs(slopes).max(axis=1) / least
            if biases.max() > _NOTED_BIAS:
                yield doubts[int(np.argmax(biases))]


def _misshapen(analysis: Analysis, estimator: ModelBased | GraphMeans) -> Iterator[str]:
    """A Gaussian mediator's flaws count by how far its SD moves the effects."""
    for model, end in _mediator_models(estimator):
        if type(model) is not Regression or model.family.name != "gaussian":
            continue
        for size, text in _flaws(model):
            contrasts = main_contrasts(len(estimator.estimate))
            biases = size * np.abs(estimator.one_sided_jacobian[end - 1] @ contrasts)
            if (biases > _NOTED_BIAS * analysis.main_errors()).any():
                yield text


def _flaws(model: Regression) -> Iterator[tuple[float, str]]:
    """Each with the change in the log SD that would do about as much harm."""
    name, columns, rows = model.response, model.data.rows.width, model.data.rows.count
    harm = "and the outcome is not a straight line in it, so the effects can be off"
    if columns > _MANY_COLUMNS * rows:  # the fitted means' noise adds p / n of the variance
        yield (
            float(np.log1p(columns / rows) / 2),
            f"The formula of {name!r} has {columns:,} columns for {rows:,} rows. Their noise "
            f"widens its fitted distribution, {harm}. Use fewer terms; or, unless the "
            "outcome is a survival time, end that formula with '| id' in place of C(id).",
        )
    errors, share = model.row_errors(), shares(model.weights)
    skewness = float(share @ errors**3 / (share @ errors**2) ** 1.5)
    if abs(skewness) > _NOTED_SKEWNESS:
        yield (
            abs(skewness) / 2,
            f"The errors of {name!r} are far from normal (skewness {skewness:.1f}), {harm}. Model "
            "a more symmetric transform in both formulas, such as its log, or give it a count or "
            "gamma family.",
        )


def _doubts(sample: Sample, model: Estimated) -> list[str]:
    """What it would mean if each of the model's last parameters differed by arm."""
    harm = "differs between the arms. The models take it to be the same, so the effects can be off"
    if isinstance(model, Copula):
        names = [[sample.modelled[j].response.name for j in pair] for pair in model.pairs]
        return [
            f"The correlation of {first!r} and {second!r} {harm}. Add {sample.treatment}*{first} "
            f"to the formula of {second!r}: the joint effect is then right in either order."
            for first, second in names
        ]
    if not isinstance(model, Regression) or model.family.categories:
        return []
    remedy = "Model a transform of it whose spread does not differ, or cut it into categories"
    return [f"The spread of {model.response!r} {harm}. {remedy}." for _ in model.family.extra_names]


def _arm_differences(sample: Sample, model: Estimated, count: int) -> Array:
    """Of the model's last parameters, to first order; zero where they are within chance."""
    chunks = row_chunks(len(sample), 8)
    influence = np.vstack([model.influence(part)[:, -count:] for part in chunks])
    arms = treatment_column(sample)[:, 0]
    sizes = [sample.weights @ (sample.arm == arm) / len(sample) for arm in (0, 1)]
    by_unit = sample.by_unit(influence * (arms / np.where(arms > 0, sizes[1], sizes[0]))[:, None])
    gaps = by_unit.sum(axis=0)
    return gaps * (np.abs(gaps) > _EVIDENT * np.linalg.norm(by_unit, axis=0))


def _overdispersed(estimator: ModelBased | GraphMeans) -> Iterator[str]:
    for model in estimator.regressions[:-1]:
        if not isinstance(model.family, Poisson):
            continue
        ratio, error = pearson_ratio(model)
        if ratio > max(_NOTED_DISPERSION, 1 + _EVIDENT * error):
            yield (
                f"The variance of {model.response!r} is {ratio:.1f} times a Poisson count's, and "
                "the outcome is not a straight line in it, so the effects can be off. Give it the "
                "family 'negative_binomial'."
            )


def pearson_ratio(model: Regression) -> tuple[float, float]:
    """A count's variance over that of a Poisson model, and the ratio's standard error."""
    mean, share = np.exp(model.data.predict(model.params[None])[0][0, 0]), shares(model.weights)
    squares = (model.data.y - mean) ** 2 / np.maximum(mean, 1e-12)
    ratio = float(share @ squares) / (1 - len(model.params) / len(mean))
    return ratio, float(np.linalg.norm(share * (np.minimum(squares, 10 * ratio) - ratio)))
