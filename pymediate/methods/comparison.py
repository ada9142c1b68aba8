"""The joint uncertainty of several methods on the same rows, and what their gaps mean."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.inference.sandwich import stacked
from pymediate.inference.uncertainty import Single, Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Method

TESTED = ("acme_treated", "acme_control")


def needs_resamples(fits: Iterable[Fit]) -> bool:
    return any(fit.first.plan.kind in RESAMPLED or not fit.method.has_influence for fit in fits)


def joinable(fit: Fit, resampled: bool) -> Uncertainty:
    """The fit's whole vector on shared resamples, or else by its influence function."""

    def shared(analysis: Analysis) -> Single:
        if not resampled:
            return stacked(analysis.estimator, analysis.sample)
        if analysis.plan.kind in RESAMPLED:
            return analysis.uncertainty
        plan = replace(analysis.plan, kind="bootstrap")
        return quantify(analysis.estimator, analysis.sample, plan)

    return fit.pooled([shared(analysis) for analysis in fit.analyses])


def verdict(
    tests: Sequence[tuple[Method, Method, float]], level: float, acme: str
) -> tuple[str, str]:
    """A finding and what it means, from the p-value of each gap in an ACME between two methods,
    with Bonferroni's correction. ``acme`` is that effect's label."""
    apart = [(a, b) for a, b, p_value in tests if p_value < (1 - level) / len(tests)]
    if not apart:
        return (
            f"No gap in the {acme} is beyond chance, allowing for the number of tests, so the "
            "data give no sign of a wrong model.",
            "Agreement does not rule out unmeasured confounding, which would mislead every method "
            "alike.",
        )
    restricted = [m.name for pair in apart for m in pair if m.assumes_no_direct_effect]
    if len(restricted) >= len(apart):
        text = "differs beyond chance: there is a direct effect, or unmeasured confounding."
        return f"Only {restricted[0]} {text}", ""
    pairs = apart + [(b, a) for a, b in apart]
    causes = {other.standing_apart for one, other in pairs if one.is_referee} - {""}
    cause = (
        "Simulation leans on the outcome and mediator models, and weighting on the mediator "
        "and treatment models."
    )
    if any(method.is_referee for test in tests for method in test[:2]):
        cause += " The multiply robust estimate survives any one being wrong."
    if len(causes) == 1:
        cause = causes.pop()
    return f"The methods' {acme}s differ beyond chance, so at least one model is wrong.", cause
