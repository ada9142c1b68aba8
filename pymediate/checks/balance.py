"""Whether the treatment's and the mediator's weights did their job, judged on placebo outcomes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.checks.check import FALSE_ALARMS, NOTED_BIAS, check, warning
from pymediate.checks.mediators import standardized_scores
from pymediate.checks.placebo import PlaceboBiases, Placebos
from pymediate.checks.weights import (
    SIMULATION,
    by_simulation,
    other_method,
    rough_options,
    weighted_arms,
)
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import Terms, term_text
from pymediate.errors import MediationError, listing
from pymediate.findings import Finding
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, weights_of
from pymediate.methods.multiply_robust.estimator import MultiplyRobustMeans
from pymediate.methods.multisite.qin_hong import QinHongSites

_HARMLESS_BIAS = 0.2  # standard errors; a bias must be evidently above this, not merely above zero
_PLAIN_BIAS = 0.8  # the same; enough by itself where a model is evidently wrong
_LARGEST_STATED = 20  # standard errors; further out, the placebo's figure is no estimate
_FEW_VALUES = 12  # of a numeric mediator that is better weighted as categories
_SKEWED = 1.0  # the skewness of a mediator's residuals
_RARE = 0.05  # a row's probability of the other arm, over that arm's share
_NOTED_SHARE = 0.005  # of such rows


@dataclass(frozen=True)
class Balance:
    """An analysis, with the placebo outcomes on which any weights are tried."""

    analysis: Analysis

    @cached_property
    def placebos(self) -> Placebos:
        analysis, estimator = self.analysis, self.analysis.estimator
        y = analysis.sample.outcome.indicators()
        if isinstance(estimator, MultiplyRobustMeans):  # its weights carry only these
            y = estimator.outcome_residuals()
        elif estimator.censoring:
            y = estimator.censoring.completed_outcome()
        return Placebos(analysis.sample, y, analysis.method.post_treatment)


def off_by(bias: float, std_error: float) -> str:
    size = abs(bias) / std_error
    if size >= _LARGEST_STATED:
        return f"over {_LARGEST_STATED} standard errors"
    return f"an estimated {abs(bias):.2g} ({size:.1f} standard errors)"


def _has_placebos(balance: Balance) -> bool:
    """Naive errors cannot tell chance from a fault, and a placebo made of a product with the
    treatment has an effect; both have a warning of their own. Learners are not refitted."""
    analysis, weighting = balance.analysis, balance.analysis.estimator.weighting
    if weighting is None or not weighting.has_densities:
        return False
    return analysis.plan.kind != "naive" and not analysis.sample.history.stored_products


@check(
    Balance,
    tests="whether the weights, tried on placebo outcomes whose effects are zero, are evidently "
    f"off by over {NOTED_BIAS} standard errors",
    meaning="Weights are right only if their models are. The check predicts the outcome from the "
    "covariates and the mediator, and analyses those predictions, on which the treatment has no "
    "effect of its own. Any effect that it finds is the weights' error. The message names the "
    "likeliest cause.",
    remedies={
        "treatment_terms": "Add the named curves or products to the treatment's model.",
        "mediator_terms": "Add the named curves or products to the mediator's formula.",
        "outcome_terms": "With the multiply robust method, add them to the outcome formula.",
        "ordinal": "Weight an item with a few values as categories: "
        '`mediator_family="ordered_logit"`.',
        "transform": "Weight a skewed mediator on a symmetric scale, such as its log.",
        "exact": "Leave out `strata`, `treatment_strata` and `trim`, which balance only roughly.",
        "overlap": "Keep to the range of the covariates in which both arms are common.",
        "calibrate": "In a multisite trial, use the default `Multisite()`.",
        "multiply_robust": 'Use `method="multiply_robust"`, which survives one wrong model. It '
        "is not advised where it would fail on the placebos too.",
        "simulation": SIMULATION,
    },
    for_reader="The weights did not balance the arms, so the effects may be biased.",
    applies=_has_placebos,
)
def unbalanced_weights(balance: Balance) -> Iterator[Finding]:
    """Let s = |bias| / se(effect) for the ``PlaceboBiases``, ``(components, 3)``. This warns if

        s > _PLAIN_BIAS, and a score test finds a model of the weights wrong; or
        s > NOTED_BIAS, and the lower confidence limit of s is over _HARMLESS_BIAS.

    The limits are at the level ``FALSE_ALARMS`` over all the biases that are tested.
    """
    analysis, placebos = balance.analysis, balance.placebos
    sample, arms = analysis.sample, weighted_arms(analysis)
    models_treatment = not analysis.setting.randomized
    if "site" in analysis.method.arguments:  # whose shares treated need no model
        models_treatment = models_treatment and bool(sample.formulas.treatment_terms().variables)
    placebo = PlaceboBiases(analysis, placebos)
    large = np.array([models_treatment, 0 in arms, 1 in arms]) & (placebo.sizes > NOTED_BIAS)
    if not large.any():
        return
    terms = _missing_from_treatment_model(analysis, placebos) if models_treatment else []
    mediator_fault = _mediator_fault(analysis, placebos)
    # With an outcome model beside it, a wrong model of the weights is no fault in itself.
    is_wrong = bool(terms or mediator_fault) and analysis.estimator.outcome_model is None
    is_biased = large & is_wrong & (placebo.sizes > _PLAIN_BIAS)
    if not is_biased.any():
        alpha = FALSE_ALARMS / (len(large) * (models_treatment + len(arms)))
        is_biased = large & (placebo.lower_bounds(alpha) > _HARMLESS_BIAS)
    if not is_biased.any():
        return
    worst = np.unravel_index(np.argmax(placebo.sizes * is_biased), is_biased.shape)
    amount = off_by(placebo.biases[worst], placebo.effect_errors[worst])
    # Wrong treatment weights spoil the mediator's test too, so they are mended first.
    if models_treatment and not terms and (share := _without_overlap(analysis)) > _NOTED_SHARE:
        yield _poor_overlap(analysis, amount, share)
    elif terms or (is_biased[:, 0].any() and not (mediator_fault and is_biased[:, 1:].any())):
        yield _treatment_weights(analysis, amount, terms, _fallback(analysis, placebos))
    else:
        yield _mediator_weights(analysis, amount, mediator_fault, _fallback(analysis, placebos))


def _missing_from_treatment_model(analysis: Analysis, placebos: Placebos) -> list[str]:
    sample, model = analysis.sample, weights_of(analysis).treatment
    scores = sample.arm * 1.0 if model is None else model.row_scores()[0]
    terms = sample.formulas.treatment_terms(*analysis.method.post_treatment)
    return _missing_terms(placebos, scores, terms)[0]


def _without_overlap(analysis: Analysis) -> float:
    """The weighted share of the rows that break positivity (overlap).

    They have P(T = the other arm | X) < _RARE P(T = the other arm).
    """
    if (model := weights_of(analysis).treatment) is None:
        return 0.0
    own_probability = np.exp(model.data.log_density(model.params[None])[0])
    other_share = 1 - np.bincount(analysis.sample.arm, shares(model.weights))[analysis.sample.arm]
    return float(shares(model.weights) @ (1 - own_probability < _RARE * other_share))


def _missing_terms(placebos: Placebos, scores: Array, terms: Terms) -> tuple[list[str], Array]:
    """``Placebos.missing_terms``, as a formula needs them. Its columns are centred, so a cube needs
    its square; and clipped, so it may name a term that the formula has."""

    def plain(term: str) -> str:
        return re.sub("[ `]", "", term).replace("**", "^")

    held = {plain(readable(term_text(term))) for term in terms.items}
    selected, residuals = placebos.missing_terms(scores, terms)
    whole = [needed for term in selected for needed in (term.replace("^3)", "^2)"), term)]
    return [term for term in dict.fromkeys(whole) if plain(term) not in held], residuals


def _fallback(analysis: Analysis, placebos: Placebos) -> dict[str, str]:
    """The remedy that does without right weights, and so needs a right outcome formula."""
    if (model := analysis.estimator.outcome_model) is None:
        remedy = other_method(analysis)
        is_useless = remedy.get("multiply_robust") and not _is_mended_by_model(analysis)
        return {} if is_useless else remedy
    terms = _missing_terms(placebos, model.row_scores()[0], analysis.sample.outcome_formula.terms)
    lacking = " + ".join(terms[0]) or "the curves or products that it lacks"
    return {"outcome_terms": f"add {lacking} to the outcome formula"}


def _is_mended_by_model(analysis: Analysis) -> bool:
    """Whether the multiply robust method would pass its placebos, with these formulas."""
    randomized = analysis.setting.randomized
    try:
        robust = replace(analysis, estimator=MultiplyRobustMeans(analysis.sample, randomized))
    except MediationError:
        return False
    sizes = PlaceboBiases(robust, Balance(robust).placebos).sizes
    return bool(sizes[:, int(randomized) :].max() < _PLAIN_BIAS)


def _exact_weights(analysis: Analysis) -> dict[str, str]:
    """The remedy for an option that gives up exact balance, where no model is evidently wrong."""
    if isinstance(analysis.estimator, QinHongSites):
        return {"calibrate": "use the default, Multisite(), which calibrates them"}
    if options := rough_options(analysis):
        return {"exact": f"leave out {options}, since such weights balance only roughly"}
    return {}


def _poor_overlap(analysis: Analysis, amount: str, share: float) -> Finding:
    return warning(
        f"Given their covariates, {share:.0%} of the rows had almost no chance of the other value "
        f"of {analysis.sample.treatment!r}, so weights cannot make the arms alike, and the effects "
        f"are off by {amount}.",
        (),
        "The arms overlapped too little in the covariates for the weights to balance them, so the "
        "effects may be biased.",
        overlap="keep to the range of the covariates in which both arms are common",
        simulation=by_simulation(analysis),
    )


def _treatment_weights(
    analysis: Analysis, amount: str, terms: list[str], fallback: dict[str, str]
) -> Finding:
    sample, model = analysis.sample, "treatment_formula"
    place = model
    if sample.formulas.treatment_formula is None:
        model = "a logit on the formulas' covariates, since no treatment_formula was given"
        place = "every formula" if sample.formulas.is_graph else "both formulas"
    remedy = {"treatment_terms": f"add {' + '.join(terms)} to {place}"}
    if not terms:
        vague = {"treatment_terms": f"add curves or products of the covariates to {place}"}
        remedy = _exact_weights(analysis) or vague
    return warning(
        f"The weights for {sample.treatment!r} leave the arms unlike in what predicts "
        f"{sample.outcome.name!r}, so the effects are off by {amount}. They come from {model}.",
        (),
        "The treatment weights did not balance the covariates that predict the outcome, so the "
        "effects may be biased.",
        **remedy,
        **fallback,
    )


def _mediator_weights(
    analysis: Analysis, amount: str, fault: dict[str, str], fallback: dict[str, str]
) -> Finding:
    mediators = [equation.response for equation in analysis.sample.formulas.mediators]
    vague = {"mediator_terms": "add curves or products of the covariates to the mediator formula"}
    if not all(mediator.categorical for mediator in mediators):
        vague = {
            "transform": "weights need the whole shape of a numeric mediator: try a transform that "
            "makes it more normal, or another family"
        }
    return warning(
        "The weights do not give one arm the other's distribution of "
        f"{listing(mediator.name for mediator in mediators)}, so the indirect and direct effects "
        f"are off by {amount}.",
        (),
        "The mediator weights did not reproduce the other arm's distribution of the mediator, so "
        "the indirect and direct effects may be biased.",
        **(fault or _exact_weights(analysis) or vague),
        **fallback,
    )


def _mediator_fault(analysis: Analysis, placebos: Placebos) -> dict[str, str]:
    """The remedy for a mediator's model that is evidently wrong; empty if none is.

    A normal mediator is wrong if it has few values, or if its residuals e have a skewness
    mean(e^3) / mean(e^2)^1.5 beyond ``_SKEWED``. Any is wrong if a score test finds a missing term.
    """
    sample, by_arm = analysis.sample, weights_of(analysis).mediator
    models = by_arm.models if by_arm else []
    normal = [e.response for e in sample.formulas.mediators if e.response.family == "gaussian"]
    # Categories can be weighted only if both arms have each.
    scales = [
        mediator.name
        for mediator in normal
        if (count := len(np.unique(mediator.values))) <= _FEW_VALUES
        if all(len(np.unique(mediator.values[sample.arm == arm])) == count for arm in (0, 1))
    ]
    if scales and models:
        family = "'ordered_logit'"
        if sample.formulas.is_graph:
            family = "{" + ", ".join(f"{name!r}: {family}" for name in scales) + "}"
        return {
            "ordinal": f"with so few values, {in_words(list(map(repr, scales)))} should be "
            f"weighted as categories: pass mediator_family={family}"
        }
    for k, equation in enumerate(sample.formulas.mediators if models else ()):
        name = equation.response.name
        given = equation.formula.terms.without(*analysis.method.post_treatment)
        for scores in standardized_scores(models[2 * k : 2 * k + 2], len(sample)):
            terms, residuals = _missing_terms(placebos, scores, given)
            skewness = np.mean(residuals**3) / np.mean(residuals**2) ** 1.5
            if equation.response.family == "gaussian" and abs(skewness) > _SKEWED:
                is_raw = name == equation.response.column and equation.response.values.min() >= 0
                example = ", such as its log" if is_raw and skewness > 0 else ""
                return {
                    "transform": f"{name!r} is too skewed to be weighted as a normal variable: "
                    f"model a more symmetric transform in the formulas{example}"
                }
            if terms:
                return {"mediator_terms": f"add {' + '.join(terms)} to the formula of {name!r}"}
    return {}
