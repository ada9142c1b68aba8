"""Which models have a sensitivity curve in rho, and which curve.

mediator              outcome                           module
gaussian              gaussian                          linear.py
gaussian or gamma     any other with ordered values     continuous_mediator.py
binary or ordinal     gaussian                          discrete_mediator.py
binary or ordinal     binary                            both_discrete.py
several, gaussian     gaussian, binary or ordinal       one_of_several.py
gaussian, in groups   gaussian, in the same groups      multilevel.py
"""

from __future__ import annotations

from dataclasses import replace

from pymediate.design.formula.groups import group_name
from pymediate.design.multilevel import level_of
from pymediate.design.response import BINARY, ORDERED
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing
from pymediate.methods.analysis import Fit, weights_of
from pymediate.methods.base import TREATABLE
from pymediate.methods.refusals import refit_advice
from pymediate.sensitivity.both_discrete import BothDiscreteCurve
from pymediate.sensitivity.continuous_mediator import ContinuousMediatorCurve
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.discrete_mediator import DiscreteMediatorCurve
from pymediate.sensitivity.linear import LinearCurve
from pymediate.sensitivity.multilevel import MultilevelCurve
from pymediate.sensitivity.one_of_several import OneOfSeveralCurve


def why_no_curve(sample: Sample) -> str:
    """The reason for ``sensitivity()`` to refuse these models; empty if it treats them."""
    outcome = sample.outcome
    if outcome.is_share:
        reason = (
            "sensitivity() needs the outcome's whole distribution, and that of a share is not "
            "modelled. Use e_values()"
        )
        linear = sample.with_outcome(replace(outcome, family="gaussian"))
        if outcome.companions or why_no_curve(linear):
            return f"{reason}."
        return f"{reason}, or analyse the share with outcome_family='gaussian'."
    if sample.sampling.groups:
        reason = _why_not_with_groups(sample)
    elif sample.formulas.is_graph:
        reason = _why_not_with_several(sample)
    else:
        reason = _why_not_with_one(sample.mediator.family, outcome.family)
    if outcome.timed and (reason or outcome.timed.measure == "rmst"):
        return (
            "For a survival outcome, sensitivity() needs measure='risk' or 'survival', and one "
            "gaussian or gamma mediator. e_values() takes any."
        )
    return reason


def _why_not_with_groups(sample: Sample) -> str:
    for response in (equation.response for equation in sample.formulas.equations):
        if level := level_of(sample, response.column, sample.random_groups):
            return (
                f"rho is the correlation of the row-level errors, and {response.name!r} has none: "
                f"it is constant within the groups of {level.column!r}. Use e_values(), or analyse "
                "the groups' means, one row for each."
            )
        if response.family != "gaussian":
            ungrouped = ", or leave the | terms out and pass cluster="
            return (
                f"With groups in the formulas sensitivity() needs linear models, and "
                f"{response.name!r} has the family {response.family!r}. Use e_values()"
                f"{'' if why_no_curve(sample.with_sampling(groups={})) else ungrouped}."
            )
    if all(
        set(map(group_name, e.formula.groups)) == set(sample.sampling.groups)
        for e in sample.formulas.equations
    ):
        return ""
    return (
        "rho is the correlation of the row-level errors, so sensitivity() needs every formula "
        f"to have all of the groups, {listing(sample.sampling.groups)}. Add those that are missing."
    )


def _why_not_with_several(sample: Sample) -> str:
    unsupported = [e.response for e in sample.formulas.mediators if e.response.family != "gaussian"]
    if sample.outcome.family not in ("gaussian", *BINARY, *ORDERED):
        unsupported.append(sample.outcome)
    if not unsupported:
        return "" if sample.focus is None else _why_not_with_interaction(sample)
    return (
        "With several mediators, sensitivity() needs all of them to be gaussian, and a gaussian, "
        f"binary or ordinal outcome, but {unsupported[0].name!r} has the family "
        f"{unsupported[0].family!r}. e_values() takes any."
    )


def _why_not_with_interaction(sample: Sample) -> str:
    partners = sample.mediator_formula.terms.partners(sample.treatment)
    if crossed := [other for other in partners if other in sample.formulas.causes]:
        return (
            f"sensitivity() needs the treatment's effect on {sample.mediator.name!r} not to depend "
            f"on another mediator, but its formula has the treatment interact with {crossed[0]!r}."
        )
    return ""


def _why_not_with_one(mediator: str, outcome: str) -> str:
    if mediator in ("gaussian", "gamma") and outcome != "multinomial":
        return ""
    if mediator in (*BINARY, *ORDERED) and outcome in ("gaussian", *BINARY):
        return ""
    return (
        f"{TREATABLE}. This fit has a {mediator} mediator and a {outcome} outcome. "
        "e_values() takes any."
    )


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
        if refit := refit_advice(fit, lambda candidate: "diagnostics" in candidate.offers):
            reason += f" {other} needs a weighting method. {refit}"
    elif weights_of(fit.first).has_densities:
        reason += f" Or use {other}."
    raise MediationError(reason)


def curve_class(sample: Sample) -> type[Curve]:
    mediator, outcome = sample.mediator.family, sample.outcome.family
    if reason := why_no_curve(sample):
        raise MediationError(reason)
    if sample.sampling.groups:
        return MultilevelCurve
    if sample.formulas.is_graph:
        return OneOfSeveralCurve
    if mediator == outcome == "gaussian":
        return LinearCurve
    if not sample.mediator.categorical:
        return ContinuousMediatorCurve
    return DiscreteMediatorCurve if outcome == "gaussian" else BothDiscreteCurve
