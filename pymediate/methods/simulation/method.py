"""What the simulation method declares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.graph import MOST_MEDIATORS
from pymediate.design.multilevel_checks import check_sample
from pymediate.design.sample import Sample
from pymediate.families.quantile import Quantile
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Estimator, ExtraTable, Feature, Inferences, Setting
from pymediate.methods.conflicts import Call, Change, Conflict, reset_options
from pymediate.methods.model_words import model_words
from pymediate.methods.modelling.latent_errors import why_no_curve
from pymediate.methods.modelling.method import TREATABLE, ModellingMethod
from pymediate.methods.simulation.conflicts import model_conflicts
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.marginal_quantile import MarginalQuantile
from pymediate.methods.simulation.multilevel.components import acme_parts
from pymediate.methods.simulation.multilevel.slopes import RandomSlopes
from pymediate.methods.simulation.multilevel.words import group_account, group_facts
from pymediate.methods.simulation.options import Simulation
from pymediate.methods.simulation.several import tables
from pymediate.methods.simulation.several.estimator import MOST_NONLINEAR, GraphMeans
from pymediate.methods.simulation.several.words import graph_account, interventional


class SimulationMethod(ModellingMethod[Simulation]):
    name, title = "simulation", "Simulation"
    options_class = Simulation
    arguments = ("outcome_family", "quantile", "at")
    inferences = ("quasi_bayes", *RESAMPLED, "delta")
    offers = (
        "categories",
        "continuous_treatment",
        "offset",
        "several_mediators",
        "multilevel",
        "survival",
        "sensitivity",
        "controlled_direct",
        "paths",
    )
    limits = (
        "Quantiles use the bootstrap, and need a continuous outcome with no `s()` in its formula.",
        "Smooths use the bootstrap by default.",
        "With several arms, the effects are averaged over every row.",
        f"It takes {MOST_MEDIATORS} mediators with linear models, and otherwise {MOST_NONLINEAR}.",
        "Random and absorbed effects have [limits of their own](multilevel.md#limits).",
        "Marginal quantiles take one mediator. So does `post_treatment`, which has no "
        "`sensitivity()` and no place in `compare()`.",
    )
    standing_apart = (
        "Simulation stands apart from the multiply robust estimate, which points to the outcome "
        "model: try nonlinear terms or interactions there."
    )

    @property
    def _marginal(self) -> bool:
        return self.options.quantile_type == "marginal"

    @property
    def confounders(self) -> Sequence[str]:
        return self.options.post_treatment

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        if self._marginal:
            conditional = reset_options(call, "quantile_type")
            if call.sample.formulas.is_graph:
                what = "post_treatment needs" if self.confounders else "Several mediators need"
                yield Conflict(f"{what} quantile_type='conditional', the default.", [conditional])
            if not call.gives("quantile"):
                median = call.with_argument("quantile")
                yield Conflict(
                    "quantile_type='marginal' needs quantile=.",
                    [
                        Change("quantile", "pass a quantile, such as quantile=0.5", median),
                        conditional,
                    ],
                )
        yield from model_conflicts(call)

    def refusal(self, feature: Feature, setting: Setting) -> str:
        if feature == "sensitivity" and setting.quantile is not None and not self.confounders:
            also = " or quantile_type" if self._marginal else ""
            return f"{TREATABLE}. It does not treat quantiles: refit without quantile{also}."
        if feature == "sensitivity" and self.confounders:
            return (
                "sensitivity() has no curve for interventional effects. e_values() says how strong "
                "a further confounder would have to be."
            )
        if feature == "controlled_direct" and self._marginal:
            return "This needs conditional quantiles. Use Simulation(quantile_type='conditional')."
        return super().refusal(feature, setting)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        if "quantile" in setting.given:
            return Inferences(RESAMPLED, "quantile")
        if sample.is_crossed:
            return Inferences(("quasi_bayes", "delta"), "crossed groups, which cannot be resampled")
        if sample.formulas.terms.smoothed:
            return Inferences((*RESAMPLED, "quasi_bayes", "delta"))
        return Inferences(self.inferences)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        family = None
        if setting.quantile is not None:
            if self._marginal:
                return sample, MarginalQuantile(sample, setting.quantile)
            family = Quantile(setting.quantile)
        check_sample(sample)
        if sample.formulas.has_random_slopes:
            return sample, RandomSlopes(sample)
        estimator = GraphMeans.of if sample.formulas.is_graph else ModelBased
        return sample, estimator(sample, family)

    def describe(self) -> str:
        return f"simulation (model-based){', interventional effects' if self.confounders else ''}"

    def account(self, analysis: Analysis) -> list[str]:
        groups = group_account(analysis) if analysis.sample.sampling.groups else ()
        return [*self._models_account(analysis), *groups]

    def _models_account(self, analysis: Analysis) -> list[str]:
        sample, quantile = analysis.sample, analysis.setting.quantile is not None
        outcome = model_words(sample.formulas.outcome, "quantile" if quantile else None)
        if sample.formulas.is_graph:
            return graph_account(analysis, outcome)
        return [
            f"For the mediator we fitted {model_words(sample.formulas.mediators[0])}, and for the "
            f"outcome {outcome}.",
            "The effects were obtained by averaging the outcome model's predictions over the "
            "mediator model and the observations (Imai, Keele and Tingley, 2010).",
        ]

    def assumption(self, sample: Sample, setting: Setting) -> str:
        text = super().assumption(sample, setting)
        return f"{text} {interventional(sample, setting)}" if sample.formulas.confounders else text

    def facts(self, analysis: Analysis) -> dict[str, str]:
        return group_facts(analysis) if analysis.sample.sampling.groups else {}

    def tables(self, fit: Fit) -> list[ExtraTable]:
        return acme_parts(fit)

    def quantity(self, setting: Setting) -> str:
        if setting.quantile is None:
            return "mean"
        return f"{self.options.quantile_type} {setting.quantile:g} quantile"

    def probe(self, sample: Sample, setting: Setting) -> str:
        if why_no_curve(sample) or self.refusal("sensitivity", setting):
            return ""
        return "through.sensitivity()" if sample.focus is None else "sensitivity()"

    def held_means(self, fit: Fit, values: Array, joinable: bool) -> Uncertainty:
        if fit.sample.formulas.is_graph:
            return tables.held_means(fit, list(values), joinable)
        return super().held_means(fit, values, joinable)

    def export(self, analysis: Analysis, role: Role) -> Any:
        several_quantiles = role == "outcome" and self._marginal
        return None if several_quantiles else super().export(analysis, role)
