"""Whether the treatment's and the mediator's weights did their job, judged on placebo outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import shares
from pymediate.design.sample import Sample
from pymediate.errors import Note, capitalized, listing
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.cautions.dependence import residuals
from pymediate.methods.weighting.paths import weights_of
from pymediate.methods.weighting.placebo import Gaps, Placebos

FALSE_ALARMS = 0.005
NOTED_BIAS = 0.5  # standard errors of an effect; a 95% interval then covers 92%
_HARMLESS_BIAS = 0.2  # the same; a gap must be evidently above this, not merely above zero
_PLAIN_BIAS = 0.8  # the same; enough by itself where a model is evidently wrong
_FEW_VALUES, _SKEWED = 12, 1.0
_RARE, _NOTED_SHARE = 0.05, 0.005  # a chance over its arm's share, and the share of such rows


@dataclass(frozen=True)
class Gap:
    """An effect's apparent ``bias``, and the effect's own standard error."""

    bias: float
    effect_error: float

    def __str__(self) -> str:
        size = abs(self.bias)
        return f"an estimated {size:.2g} ({size / self.effect_error:.1f} standard errors)"


@dataclass(frozen=True)
class Remedies:
    """A method's own advice, as clauses; either may be empty.

    ``other_method`` does without the faulty weights. ``rough_option`` names an option that gives
    up exact balance, for when no model can be named as the cause.
    """

    other_method: str
    rough_option: str = ""


def one_of(*remedies: str) -> str:
    return capitalized("; or ".join(filter(None, remedies))) + "."


def weight_checks(
    analysis: Analysis, placebos: Placebos, treatment: bool, arms: Sequence[int], remedies: Remedies
) -> list[Note]:
    """Of the ``treatment`` weights, and of the mediator weights in ``arms``."""
    sample = analysis.sample
    # Both have warned already. Naive errors cannot tell chance from a fault, and a placebo made of
    # a product with the treatment has an effect.
    if analysis.plan.kind == "naive" or sample.stored_products:
        return []
    gaps = Gaps(analysis, placebos)
    large = np.array([treatment, 0 in arms, 1 in arms]) & (gaps.sizes > NOTED_BIAS)
    if not large.any():
        return []
    terms = _missing_from_treatment_model(analysis, placebos) if treatment else []
    mediator_fault = _mediator_fault(analysis, placebos)
    # With an outcome model beside it, a wrong model of the weights is no fault in itself.
    is_wrong = bool(terms or mediator_fault) and analysis.estimator.outcome_model is None
    found = large & is_wrong & (gaps.sizes > _PLAIN_BIAS)
    if not found.any():
        alpha = FALSE_ALARMS / (len(large) * (treatment + len(arms)))
        found = large & (gaps.least_sizes(alpha) > _HARMLESS_BIAS)
    if not found.any():
        return []
    worst = np.unravel_index(np.argmax(gaps.sizes * found), found.shape)
    gap = Gap(gaps.biases[worst], gaps.effect_errors[worst])
    # Wrong treatment weights spoil the mediator's test too, so they are mended first.
    if treatment and not terms and (share := _without_overlap(analysis)) > _NOTED_SHARE:
        return [_overlap_note(sample, gap, share)]
    if terms or (found[:, 0].any() and not (mediator_fault and found[:, 1:].any())):
        return [_treatment_note(sample, gap, terms, remedies)]
    advice = mediator_fault or remedies.rough_option or _general_advice(sample)
    return [_mediator_note(sample, gap, one_of(advice, remedies.other_method))]


def _missing_from_treatment_model(analysis: Analysis, placebos: Placebos) -> list[str]:
    sample, model = analysis.sample, weights_of(analysis).treatment
    scores = sample.arm * 1.0 if model is None else model.row_scores()[0]
    terms = sample.treatment_terms(*analysis.method.post_treatment)
    return placebos.missing_terms(scores, terms)[0]


def _without_overlap(analysis: Analysis) -> float:
    """The share of the rows that the treatment model all but rules out of the other arm."""
    if (model := weights_of(analysis).treatment) is None:
        return 0.0
    own_arm = np.exp(model.data.log_density(model.params[None])[0])
    other_share = 1 - np.bincount(analysis.sample.arm, shares(model.weights))[analysis.sample.arm]
    return float(shares(model.weights) @ (1 - own_arm < _RARE * other_share))


def _overlap_note(sample: Sample, gap: Gap, share: float) -> Note:
    return Note(
        f"Given their covariates, {share:.0%} of the rows had almost no chance of the other value "
        f"of {sample.treatment!r}, so weights cannot make the arms alike, and the effects are off "
        f"by {gap}. Keep to the range of the covariates that both arms share; or use "
        "method='simulation', which carries the formulas' models beyond it.",
        warn=True,
        for_reader="The arms overlapped too little in the covariates for the weights to balance "
        "them, so the effects may be biased.",
    )


def _treatment_note(sample: Sample, gap: Gap, terms: list[str], remedies: Remedies) -> Note:
    model = place = "treatment_formula"
    if sample.treatment_formula is None:
        model = "a logit on the formulas' covariates, since no treatment_formula was given"
        place = "every formula" if sample.is_graph else "both formulas"
    advice = remedies.rough_option or f"add curves or products of the covariates to {place}"
    if terms:
        advice = f"add {' + '.join(terms)} to {place}"
    return Note(
        f"The weights for {sample.treatment!r} leave the arms unlike in what predicts "
        f"{sample.outcome.name!r}, so the effects are off by {gap}. They come from {model}. "
        + one_of(remedies.other_method, advice),
        warn=True,
        for_reader="The treatment weights did not balance the covariates that predict the "
        "outcome, so the effects may be biased.",
    )


def _mediator_note(sample: Sample, gap: Gap, advice: str) -> Note:
    names = listing(equation.response.name for equation in sample.mediators)
    return Note(
        f"The weights do not give one arm the other's distribution of {names}, so the indirect "
        f"and direct effects are off by {gap}. {advice}",
        warn=True,
        for_reader="The mediator weights did not reproduce the other arm's distribution of the "
        "mediator, so the indirect and direct effects may be biased.",
    )


def _mediator_fault(analysis: Analysis, placebos: Placebos) -> str:
    """How to mend a mediator's model that is evidently wrong; empty if none is."""
    sample, by_arm = analysis.sample, weights_of(analysis).mediator
    models = by_arm.models if by_arm else []
    normal = [e.response for e in sample.mediators if e.response.family == "gaussian"]
    scales = [one.name for one in normal if len(np.unique(one.values)) <= _FEW_VALUES]
    if scales and models:
        family = "'ordered_logit'"
        if sample.is_graph:
            family = "{" + ", ".join(f"{name!r}: {family}" for name in scales) + "}"
        return (
            f"with so few values, {in_words(list(map(repr, scales)))} should be weighted as "
            f"categories: pass mediator_family={family}"
        )
    for k, equation in enumerate(sample.mediators if models else ()):
        given = equation.formula.terms.without(*analysis.method.post_treatment)
        for scores in residuals(models[2 * k : 2 * k + 2], len(sample)):
            terms, errors = placebos.missing_terms(scores, given)
            skewness = np.mean(errors**3) / np.mean(errors**2) ** 1.5
            if equation.response.family == "gaussian" and abs(skewness) > _SKEWED:
                return (
                    f"{equation.response.name!r} is too skewed to be weighted as a normal "
                    "variable: model a more symmetric transform in the formulas, such as its log"
                )
            if terms:
                return f"add {' + '.join(terms)} to the formula of {equation.response.name!r}"
    return ""


def _general_advice(sample: Sample) -> str:
    if not all(equation.response.categorical for equation in sample.mediators):
        return "weights need the whole shape of a numeric mediator: try its log, or another family"
    return "add curves or products of the covariates to the mediator formula"
