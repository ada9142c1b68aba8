"""What the simulation method declares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pymediate.choices import Role
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, issue_warnings
from pymediate.families.quantile import Quantile
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Estimator, Feature, Inferences, Setting
from pymediate.methods.model_words import model_words
from pymediate.methods.modelling.method import TREATABLE, ModellingMethod, has_latent_errors
from pymediate.methods.simulation.estimator import ModelBased, require_numeric_outcome
from pymediate.methods.simulation.marginal_quantile import MarginalQuantile
from pymediate.methods.simulation.options import Simulation


class SimulationMethod(ModellingMethod[Simulation]):
    name, title = "simulation", "Simulation"
    options_class = Simulation
    arguments = ("outcome_family", "quantile", "at")
    inferences = ("quasi_bayes", *RESAMPLED, "delta")
    offers = (
        "categories",
        "continuous_treatment",
        "offset",
        "sensitivity",
        "controlled_direct",
        "paths",
    )
    limits = (
        "Quantiles use the bootstrap, and need a continuous outcome with no `s()` in its formula.",
        "Smooths use the bootstrap by default.",
        "With several arms, the effects are averaged over every row.",
    )
    standing_apart = (
        "Simulation stands apart from the multiply robust estimate, which points to the outcome "
        "model: try nonlinear terms or interactions there."
    )

    @property
    def _marginal(self) -> bool:
        return self.options.quantile_type == "marginal"

    def check(self, setting: Setting) -> None:
        if self._marginal and "quantile" not in setting.given:
            raise MediationError("quantile_type='marginal' needs quantile=, such as quantile=0.5.")

    def refusal(self, feature: Feature, setting: Setting) -> str:
        if feature == "sensitivity" and setting.quantile is not None:
            return f"{TREATABLE}. It does not treat quantiles: refit without quantile."
        if feature == "controlled_direct" and self._marginal:
            return "This needs conditional quantiles. Use Simulation(quantile_type='conditional')."
        return super().refusal(feature, setting)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        if "quantile" in setting.given:
            return Inferences(RESAMPLED, "quantile")
        if sample.terms.smoothed:
            return Inferences((*RESAMPLED, "quasi_bayes", "delta"))
        return Inferences(self.inferences)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        if setting.quantile is None:
            return sample, ModelBased(sample)
        require_numeric_outcome(sample)
        if self._marginal:
            return sample, MarginalQuantile(sample, setting.quantile)
        return sample, ModelBased(sample, Quantile(setting.quantile))

    def describe(self) -> str:
        return "simulation (model-based)"

    def account(self, analysis: Analysis) -> list[str]:
        sample, quantile = analysis.sample, analysis.setting.quantile is not None
        outcome = model_words(sample, "outcome", "quantile" if quantile else None)
        return [
            f"For the mediator we fitted {model_words(sample, 'mediator')}, and for the outcome "
            f"{outcome}.",
            "The effects were obtained by averaging the outcome model's predictions over the "
            "mediator model and the observations (Imai, Keele and Tingley, 2010).",
        ]

    def quantity(self, setting: Setting) -> str:
        if setting.quantile is None:
            return "mean"
        return f"{self.options.quantile_type} {setting.quantile:g} quantile"

    def probe(self, sample: Sample, setting: Setting) -> str:
        works = has_latent_errors(sample) and not self.refusal("sensitivity", setting)
        return "sensitivity()" if works else ""

    def harm_of_leaving_out(self, sample: Sample, name: str, differs_by_arm: bool) -> str:
        linear = sample.outcome.family == "gaussian"
        moderates = name in sample.outcome_formula.terms.partners(sample.mediator.column)
        return "the effects can be biased" if differs_by_arm or moderates or not linear else ""

    def export(self, analysis: Analysis, role: Role) -> Any:
        several_quantiles = role == "outcome" and self._marginal
        return None if several_quantiles else super().export(analysis, role)


def model_based_counterpart(fit: Fit) -> Fit:
    """The fit itself, or this method on another's formulas and rows, without its uncertainty."""
    if isinstance(fit.method, SimulationMethod):
        return fit
    method, plan = SimulationMethod(Simulation()), fit.first.plan
    plan = replace(plan, kind=plan.kind if plan.kind in RESAMPLED else "quasi_bayes")
    analyses = [
        replace(
            analysis, method=method, reason="", estimator=ModelBased(analysis.sample), plan=plan
        )
        for analysis in fit.analyses
    ]
    return replace(fit, analyses=analyses)


def with_settable_covariates(fit: Fit, what: str) -> Fit:
    """The fit, or with a warning its counterpart, if its own method cannot hold a covariate."""
    if "at" in fit.method.arguments:
        return fit
    if fit.method.refusal("sensitivity", fit.first.setting):  # which has the same counterpart
        raise MediationError(
            f"{what} needs models of the mediator and the outcome, and this fit "
            f"({fit.method.describe()}) has no model-based counterpart. "
            "Compare subgroups with by= and differences()."
        )
    text = (
        f"The fit used {fit.method.name}, which cannot set a covariate. {what} describes its "
        "model-based counterpart, with the same formulas and rows, as method='simulation' would."
    )
    issue_warnings([Note(text, warn=True)])
    return model_based_counterpart(fit)
