"""A fit's model-based counterpart: the simulation method on the same formulas and rows.

It answers the requests that need models which the fit's own method does not have.
"""

from __future__ import annotations

from dataclasses import replace

from pymediate.effects.engines import engine
from pymediate.errors import MediationError
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.methods.analysis import Fit
from pymediate.methods.simulation.method import Simulation, SimulationMethod


def model_based_counterpart(fit: Fit) -> Fit:
    """The fit itself, if it is model-based.

    Otherwise the estimators are new, but the analyses still hold the original uncertainty.
    """
    if isinstance(fit.method, SimulationMethod):
        return fit
    method, plan = SimulationMethod(Simulation()), fit.first.plan
    plan = replace(plan, kind=plan.kind if plan.kind in RESAMPLED else "quasi_bayes")
    analyses = [
        replace(
            analysis,
            method=method,
            reason="",
            estimator=method.estimate(analysis.sample, analysis.setting)[1],
            plan=plan,
        )
        for analysis in fit.analyses
    ]
    return replace(fit, analyses=analyses, whole=None)


def with_models(fit: Fit) -> Fit:
    """The fit; or its counterpart, if it weights by several mediators or survival times."""
    if isinstance(fit.method, SimulationMethod) or not (
        engine(fit) == "graph" or fit.sample.outcome.timed
    ):
        return fit
    counterpart = model_based_counterpart(fit.whole or fit)
    analyses = [
        replace(analysis, uncertainty=quantify(analysis.estimator, analysis.sample, analysis.plan))
        for analysis in counterpart.analyses
    ]
    counterpart = replace(counterpart, analyses=analyses)
    return counterpart.parts[fit.sample.mediator.name] if fit.whole else counterpart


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
