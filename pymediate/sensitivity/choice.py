"""Choose the curve for a pair of models."""

from __future__ import annotations

from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.analysis import Fit
from pymediate.methods.modelling.latent_errors import why_no_curve
from pymediate.methods.refusals import refit_advice
from pymediate.methods.weighting.paths import weights_of
from pymediate.sensitivity import discrete_mediator, normal_mediator
from pymediate.sensitivity.both_discrete import BinaryOutcome
from pymediate.sensitivity.continuous_mediator import AnyOutcome
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.multilevel import RowLevel
from pymediate.sensitivity.one_of_several import OneOfSeveral


def require_curve(fit: Fit) -> None:
    """Refuse a fit that has no curve, and name what does measure its sensitivity."""
    method, setting = fit.method, fit.first.setting
    reason = why_no_curve(fit.sample)
    # Refitting without the quantile is no remedy for models that have no curve anyway.
    if not reason or setting.quantile is None:
        method.require("sensitivity", setting)
    if not reason:
        return
    other = "weight_sensitivity()" + (
        " on a result in through" if fit.sample.formulas.is_graph else ""
    )
    if "diagnostics" not in method.offers:
        if refit := refit_advice(fit, lambda one: "diagnostics" in one.offers):
            reason += f" {other} needs a weighting method. {refit}"
    elif weights_of(fit.first).has_densities:
        reason += f" Or use {other}."
    raise MediationError(reason)


def curve_class(sample: Sample) -> type[Curve]:
    mediator, outcome = sample.mediator.family, sample.outcome.family
    if reason := why_no_curve(sample):
        raise MediationError(reason)
    if sample.sampling.groups:
        return RowLevel
    if sample.formulas.is_graph:
        return OneOfSeveral
    if mediator == outcome == "gaussian":
        return normal_mediator.LinearOutcome
    if not sample.mediator.categorical:
        return AnyOutcome
    return discrete_mediator.LinearOutcome if outcome == "gaussian" else BinaryOutcome
