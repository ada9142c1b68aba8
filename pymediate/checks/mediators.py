"""Mediators whose distribution, alone or together, is not what their models take it to be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from pymediate.arrays import TINY, Array, row_chunks, shares
from pymediate.checks.check import NOTED_BIAS, check, critical_z, warning
from pymediate.checks.models import pearson_dispersion
from pymediate.checks.score_tests import robust_z, treatment_column
from pymediate.checks.weights import by_simulation
from pymediate.design.formula.names import typed
from pymediate.design.response import COUNTS
from pymediate.design.sample import Sample
from pymediate.families.poisson import Poisson
from pymediate.findings import Finding
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import main_contrasts
from pymediate.inference.fitted_model import ParameterBlock
from pymediate.methods.analysis import Analysis
from pymediate.methods.rmpw.several import SeveralRmpw
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.copula import Copula
from pymediate.methods.simulation.several.estimator import GraphMeans

_NOTED_DISPERSION = 1.5  # a count's variance over its mean
_NOTED_SKEWNESS = 2.0  # of the residuals
_LEAST_ERROR = 1e-6  # of the largest standard error; an effect with less is fixed by the models
_MANY_COLUMNS = 0.05  # for each row
_WEAKEST_CORRELATION = 0.08
_NOT_STRAIGHT = "and the outcome is not a straight line in it, so the effects can be off."


def _needs_distribution(analysis: Analysis) -> bool:
    estimator = analysis.estimator
    return isinstance(estimator, ModelBased | GraphMeans) and not estimator.needs_only_means


@check(
    Analysis,
    tests="whether a mediator's spread or correlation evidently differs by arm, its skewness is "
    f"over {_NOTED_SKEWNESS:g}, its variance over {_NOTED_DISPERSION} times a Poisson count's, or "
    f"its model overfitted, where that could move an effect by {NOTED_BIAS} standard errors",
    meaning="If the outcome is a straight line in the mediator, only the mediator's mean matters. "
    "With a logit, a count or a curve, the effects depend on its whole distribution, so its model "
    "must have the right shape and spread too.",
    remedies={
        "transform": "Model a transform that is symmetric and equally spread, such as the log, and "
        "write it in both formulas.",
        "family": "Give a count or a positive amount its own family.",
        "interaction": "If two mediators' correlation differs by arm, let one depend on the other "
        "and on its product with the treatment.",
        "absorb": "Absorb a factor of very many levels, with `| id` in place of `C(id)`.",
    },
    for_reader="The distribution of {columns} was not the one that its model assumes, so the "
    "effects may be biased.",
    applies=_needs_distribution,
)
def mediator_distribution(analysis: Analysis) -> Iterator[Finding]:
    """A flaw in a normal mediator counts as a change d in its log SD, the model's last parameter,
    and gets a warning if d |d effect / d log SD| is over ``NOTED_BIAS`` standard errors of an
    effect.

    A Poisson mediator gets one if ``pearson_dispersion`` is over ``_NOTED_DISPERSION``, and
    evidently over one.
    """
    estimator = analysis.estimator
    assert isinstance(estimator, ModelBased | GraphMeans)
    ends = accumulate(len(model.params) for model in estimator.models)
    for model, end in zip(estimator.models, ends, strict=True):
        if model is estimator.outcome_model:
            continue
        if analysis.sample.has_arms:
            yield from _differing_by_arm(analysis, estimator, model, end)
        if type(model) is Regression and model.family.name == "gaussian":
            # A Gaussian mediator's flaws count by how far its SD moves the effects.
            for size, flaw in _gaussian_flaws(analysis.sample, model):
                contrasts = main_contrasts(len(estimator.estimate))
                biases = size * np.abs(estimator.one_sided_jacobian[end - 1] @ contrasts)
                if (biases > NOTED_BIAS * analysis.main_errors()).any():
                    yield flaw
        elif isinstance(model, Regression) and isinstance(model.family, Poisson):
            ratio, error = pearson_dispersion(model)
            if ratio > max(_NOTED_DISPERSION, 1 + critical_z() * error):
                remedy = {"family": _giving_family(analysis.sample, model, "negative_binomial")}
                if _has_log_link(analysis.sample):
                    remedy = {
                        "transform": f"write log1p({model.response}) in both formulas, as a "
                        "Gaussian mediator"
                    }
                yield warning(
                    f"The variance of {model.response!r} is {ratio:.1f} times a Poisson count's, "
                    f"{_NOT_STRAIGHT}",
                    [model.response],
                    **remedy,
                )


def _has_log_link(sample: Sample) -> bool:
    """Then a family with a long tail for the mediator can leave the outcome without a mean."""
    return sample.outcome.family in (*COUNTS, "gamma")


def _giving_family(sample: Sample, model: Regression, family: str) -> str:
    given = {model.response: family} if sample.formulas.is_graph else family
    return f"pass mediator_family={given!r}"


def _differing_by_arm(
    analysis: Analysis, estimator: ModelBased | GraphMeans, model: ParameterBlock, end: int
) -> Iterator[Finding]:
    """The models give both arms one spread of each mediator, and one correlation of each pair.

    If such a parameter theta differs by d between the arms, the bias is taken to be

        |d| max |d mean / d theta| / (the smallest standard error of an effect),

    with the maximum over the potential outcomes' means. ``end`` is where the model's parameters
    end, among those of all the models.
    """
    if not (findings := _if_differing(analysis.sample, model)):
        return
    differences = _arm_differences(analysis.sample, model, len(findings))
    if differences.any():
        errors = analysis.main_errors()
        smallest_error = errors[errors > _LEAST_ERROR * errors.max()].min(initial=np.inf)
        slopes = estimator.one_sided_jacobian[end - len(findings) : end]
        biases = np.abs(differences) * np.abs(slopes).max(axis=1) / smallest_error
        if biases.max() > NOTED_BIAS:
            yield findings[int(np.argmax(biases))]


def _if_differing(sample: Sample, model: ParameterBlock) -> list[Finding]:
    """What it would mean if each of the model's last parameters differed by arm."""
    harm = "differs between the arms. The models take it to be the same, so the effects can be off."
    if isinstance(model, Copula):
        names = [[sample.formulas.modelled[j].response.name for j in pair] for pair in model.pairs]
        return [
            warning(
                f"The correlation of {first!r} and {second!r} {harm}",
                [first, second],
                interaction=f"add {typed(sample.treatment)}*{first} to the formula of {second!r}: "
                "the joint effect is then right in either order",
            )
            for first, second in names
        ]
    if not isinstance(model, Regression) or model.family.categories:
        return []
    finding = warning(
        f"The spread of {model.response!r} {harm}",
        [model.response],
        transform="write a transform of it whose spread does not differ, such as a root, a log or "
        "a reciprocal, in both formulas",
    )
    return [finding for _ in model.family.extra_names]


def _arm_differences(sample: Sample, model: ParameterBlock, count: int) -> Array:
    """``(count,)``: how the model's last parameters would differ if each arm had its own, to first
    order; zero where that is not evident.

    With the rows' ``influence`` IF on them, ``(rows, count)``, and p_t the share of arm t,

        d = sum over the treated of IF_i / p_1 - sum over the controls of IF_i / p_0,

    and ``robust_z`` tests the terms of that sum.
    """
    chunks = row_chunks(len(sample), 8)
    influence = np.vstack([model.influence(part)[:, -count:] for part in chunks])
    arms = treatment_column(sample)[:, 0]
    arm_shares = [sample.weights @ (sample.arm == arm) / len(sample) for arm in (0, 1)]
    by_unit = sample.sampling.by_unit(
        influence * (arms / np.where(arms > 0, arm_shares[1], arm_shares[0]))[:, None]
    )
    return by_unit.sum(axis=0) * (np.abs(robust_z(by_unit)) > critical_z(2 * count))


def _gaussian_flaws(sample: Sample, model: Regression) -> Iterator[tuple[float, Finding]]:
    """Overfitting and skewness, each with the change in the log SD that would do about as much
    harm.

    For p columns and n rows that is log(1 + p / n) / 2. For residuals e with the weighted skewness
    mean(e^3) / mean(e^2)^1.5, it is half its size, which is a rule of thumb.
    """
    name, columns, rows = model.response, model.data.rows.width, model.data.rows.count
    if columns > _MANY_COLUMNS * rows:  # the fitted means' noise adds p / n of the variance
        absorb = "if they are one factor's, end that formula with '| id' in place of C(id)"
        finding = warning(
            f"The formula of {name!r} has {columns:,} columns for {rows:,} rows. Their noise "
            f"widens its fitted distribution, {_NOT_STRAIGHT}",
            [name],
            absorb="" if sample.outcome.timed else absorb,
        )
        yield float(np.log1p(columns / rows) / 2), finding
    residuals, share = model.row_errors(), shares(model.weights)
    skewness = float(share @ residuals**3 / (share @ residuals**2) ** 1.5)
    if abs(skewness) > _NOTED_SKEWNESS:
        y = model.data.y
        is_count, is_positive = y.min() >= 0 and not (y % 1).any(), y.min() > 0
        family = _giving_family(sample, model, "negative_binomial" if is_count else "gamma")
        log = "log" if is_positive else "log1p"
        example = f", such as {log}({name})" if is_positive or is_count else ""
        has_mean = not _has_log_link(sample)
        finding = warning(
            f"The errors of {name!r} are far from normal (skewness {skewness:.1f}), "
            f"{_NOT_STRAIGHT}",
            [name],
            transform=f"write a more symmetric transform of it in both formulas{example}",
            family=family if skewness > 0 and has_mean and (is_count or is_positive) else "",
        )
        yield abs(skewness) / 2, finding


@check(
    Analysis,
    tests="whether the errors of two mediators evidently correlate, by over "
    f"{_WEAKEST_CORRELATION}, where the method takes them to be independent",
    meaning="Mediators with no arrow between them may be correlated in the model-based method, "
    "unless one is nominal. RMPW's parts need them to be independent. In a chain, a correlation "
    "between a mediator and one that it reaches only through others means that an arrow is "
    "missing.",
    remedies={
        "arrow": "Add the earlier mediator to the later one's formula.",
        "simulation": 'For correlated mediators with no arrow, use `method="simulation"`.',
    },
    for_reader="The mediators {columns} were related beyond what their models allow, so the "
    "effects through them may be biased.",
    applies=lambda analysis: isinstance(analysis.estimator, GraphMeans | SeveralRmpw),
)
def dependent_mediators(analysis: Analysis) -> Iterator[Finding]:
    sample, estimator = analysis.sample, analysis.estimator
    places, models = range(len(sample.formulas.modelled)), estimator.regressions
    skipping = [
        (j, k)
        for k in places
        for j in sorted(sample.formulas.ancestors[k] - set(sample.formulas.parents[k]))
    ]
    is_weighted = not isinstance(estimator, GraphMeans)
    unlinked = (
        _nominal_pairs(sample, estimator)
        if isinstance(estimator, GraphMeans)
        else sample.formulas.unlinked
    )
    if not skipping and not unlinked:
        return
    per_mediator = 2 if is_weighted else 1  # RMPW has a model in each arm
    scores = [
        standardized_scores(models[per_mediator * k : per_mediator * (k + 1)], len(sample))
        for k in places
    ]
    if correlated := _correlated_pairs(sample, scores, skipping):
        yield warning(
            f"{_in_pairs(correlated)}, so an arrow is missing and the effects can be biased.",
            correlated[0][:2],
            arrow=f"add {correlated[0][0]!r} to the formula of {correlated[0][1]!r}",
        )
    if not (correlated := _correlated_pairs(sample, scores, unlinked)):
        return
    if is_weighted:
        yield warning(
            f"{_in_pairs(correlated)}, so weighting for one also moves the other: each "
            "mediator's part is biased, though the joint effect is not.",
            correlated[0][:2],
            simulation=by_simulation(analysis),
            arrow="if one causes the other, add it to that one's formula",
        )
    else:
        yield warning(
            f"{_in_pairs(correlated)}, but a nominal mediator is taken to be independent of "
            "those with no path to it, so the effects can be biased.",
            correlated[0][:2],
            arrow="add one to the other's formula: the joint effect is then right in either order",
        )


def _nominal_pairs(sample: Sample, estimator: GraphMeans) -> list[tuple[int, int]]:
    """The unlinked pairs that have no correlation in the copula, where that matters."""
    graph = estimator.graph
    pairs = [pair for pair in sample.formulas.unlinked if pair not in graph.fitted.pairs]
    if not estimator.outcome_model.family.identity_link:
        return pairs
    together = [
        {graph.variables[j].model for j in integral.involved} for integral in estimator.integrals
    ]
    return [pair for pair in pairs if any(set(pair) <= group for group in together)]


def standardized_scores(models: Sequence[Regression], rows: int) -> Array:
    """``(predictors, rows)``: the scores of one mediator's predictor, from models that share out
    the rows."""
    standardized = np.empty((models[0].family.predictors, rows))
    for model in models:
        scores = model.row_scores()
        standardized[:, model.members] = scores / (scores.std(axis=1, keepdims=True) + TINY)
    return standardized


def _correlated_pairs(
    sample: Sample, scores: Sequence[Array], pairs: Sequence[tuple[int, int]]
) -> list[tuple[str, str, float]]:
    """The names and the residual correlation of those ``pairs`` of mediators that evidently go
    together, the strongest first.

    ``scores`` has each mediator's ``standardized_scores`` e, ``(predictors, rows)``. For each
    predictor of mediator j and each of mediator k, with n rows and the independent units g,

        r = sum_i w_i e_ji e_ki / n,
        se^2 = sum_g (sum over g's rows of (w_i e_ji e_ki - r))^2 / n^2.

    A pair counts if some |r| is significant and over ``_WEAKEST_CORRELATION``.
    """
    correlated = []
    for j, k in pairs:
        products = (scores[j][:, None] * scores[k] * sample.weights).reshape(-1, len(sample)).T
        correlations = products.mean(axis=0)
        by_unit = sample.sampling.by_unit(products - correlations)
        std_errors = np.linalg.norm(by_unit, axis=0) / len(sample)
        limit = critical_z(len(pairs) * len(std_errors))
        evident = correlations[
            np.abs(correlations) > np.maximum(limit * std_errors, _WEAKEST_CORRELATION)
        ]
        if len(evident):
            first, second = (sample.formulas.modelled[place].response.name for place in (j, k))
            correlated.append((first, second, float(max(evident, key=abs))))
    return sorted(correlated, key=lambda pair: -abs(pair[2]))


def _in_pairs(correlated: Sequence[tuple[str, str, float]]) -> str:
    """The start of a sentence."""
    first, second, correlation = correlated[0]
    more = f", as are {len(correlated) - 1} more pairs" if len(correlated) > 2 else ""
    if len(correlated) == 2:
        more = f", as are {correlated[1][0]!r} and {correlated[1][1]!r}"
    return (
        f"{first!r} and {second!r} are related beyond what their formulas explain (residual "
        f"correlation {correlation:.2f}){more}"
    )
