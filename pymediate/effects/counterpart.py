"""The simulation method on another method's formulas and rows, for what needs models."""

from __future__ import annotations

from dataclasses import replace

from pymediate.errors import MediationError
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.methods.analysis import Fit
from pymediate.methods.simulation.method import Simulation, SimulationMethod


def model_based_counterpart(fit: Fit) -> Fit:
    """The fit itself, or this method on another's formulas and rows, without its uncertainty."""
    if isinstance(fit.method, SimulationMethod):
        return fit
    method, plan = SimulationMethod(Simulation()), fit.first.plan
    plan = replace(plan, kind=plan.kind if plan.kind in RESAMPLED else "quasi_bayes")
    analyses = [
        replace(
            a,
            method=method,
            reason="",
            estimator=method.estimate(a.sample, a.setting)[1],
            plan=plan,
        )
        for a in fit.analyses
    ]
    return replace(fit, analyses=analyses, whole=None)


def with_models(fit: Fit) -> Fit:
    """The fit; or its counterpart, if it weights by several mediators or survival times."""
    if isinstance(fit.method, SimulationMethod) or not (
        fit.sample.formulas.is_graph or fit.sample.outcome.timed
    ):
        return fit
    found = model_based_counterpart(fit.whole or fit)
    analyses = [
        replace(a, uncertainty=quantify(a.estimator, a.sample, a.plan)) for a in found.analyses
    ]
    found = replace(found, analyses=analyses)
    return found.parts[fit.sample.mediator.name] if fit.whole else found


def with_settable_covariates(fit: Fit, what: str) -> Fit:
    """The fit, or its counterpart if its own method cannot hold a covariate."""
    if "at" in fit.method.arguments:
        return fit
    if fit.method.refusal("sensitivity", fit.first.setting):  # which has the same counterpart
        raise MediationError(
            f"{what} needs models of the mediator and the outcome, and this fit "
            f"({fit.method.describe()}) has no model-based counterpart. "
            "Compare subgroups with by= and differences()."
        )
    return model_based_counterpart(fit)
