"""What each method says of itself, in a summary and in the methods paragraph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from pymediate.choices import Role
from pymediate.design.sample import Sample
from pymediate.effects.between_sites import SiteTables
from pymediate.effects.random_effects import acme_parts
from pymediate.effects.scales import ExtraTable
from pymediate.inference.plan import INFERENCE_NAMES
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, Fit, weights_of
from pymediate.methods.base import (
    Method,
    Setting,
)
from pymediate.methods.iv import InstrumentMethod
from pymediate.methods.multiply_robust.method import MultiplyRobustMethod
from pymediate.methods.multisite.method import MultisiteMethod
from pymediate.methods.rmpw.method import RmpwMethod
from pymediate.methods.simulation.method import SimulationMethod
from pymediate.methods.weighted import WeightingMethod
from pymediate.report.text.models import (
    formula_words,
    graph_account,
    group_account,
    group_facts,
    interventional,
    model_words,
)
from pymediate.report.text.wording import assignment, graph_assumption, names
from pymediate.sensitivity.choice import why_no_curve

if TYPE_CHECKING:
    from pymediate.methods.analysis import Analysis, Fit


class Description:
    """What any method can say of itself."""

    def __init__(self, method: Any) -> None:
        self.method = method

    standing_apart: ClassVar[str] = ""

    def describe_inference(self, kind: str) -> str:
        return INFERENCE_NAMES[kind]

    def has_family(self, role: Role) -> bool:
        """Whether it fits a model of that family, which the summary then names."""
        return False

    def assumption(self, sample: Sample, setting: Setting) -> str:
        _, mediator, outcome = names(sample, setting.labels)
        several = len(sample.formulas.mediators) > 1
        text = (
            f"Assumes sequential ignorability: {assignment(sample, setting)}, and no unmeasured "
            f"variable affects both {'a mediator' if several else mediator} and {outcome}."
        )
        if sample.outcome.timed:
            given = f"given the arm, {mediator} and the covariates"
            text += f" It also assumes random censoring, {given}."
        return f"{text} {graph_assumption(sample, setting.labels)}" if several else text

    def account(self, analysis: Analysis) -> list[str]:
        """Sentences for a paper's methods: what was fitted, to which formulas, after whom."""
        return [f"The effects were estimated by the method {self.method.title}."]

    def probe(self, sample: Sample, setting: Setting) -> str:
        """The call that shows how much the assumption matters; empty if there is none."""
        return ""

    def diagnostics(self, analysis: Analysis) -> str:
        """How its weights turned out, if it has any."""
        return ""

    def facts(self, analysis: Analysis) -> dict[str, str]:
        """Further lines for the head of the summary."""
        return {}

    def tables(self, fit: Fit) -> list[ExtraTable]:
        return []


class _Modelling(Description):
    def has_family(self, role: Role) -> bool:
        return True


class _Weighting(Description):
    method: WeightingMethod

    def has_family(self, role: Role) -> bool:
        return role == "mediator"

    def probe(self, sample: Sample, setting: Setting) -> str:
        return (
            "each part's weight_sensitivity()" if sample.focus is None else "weight_sensitivity()"
        )

    def facts(self, analysis: Analysis) -> dict[str, str]:
        text = self.diagnostics(analysis)
        if self._treatment_covariates(analysis):
            text = f"treatment weights fitted too; {text}"
        return {"Weights": text}

    def diagnostics(self, analysis: Analysis) -> str:
        by_arm = weights_of(analysis).concentration
        found = {("control", "treated")[arm]: by_arm[arm] for arm in self.method.weighted_arms}
        sizes = [f"{own.effective:,.0f} of {own.rows:,} {name}" for name, own in found.items()]
        largest = max(own.largest for own in found.values())
        return f"effective sample size {' and '.join(sizes)}; largest weight {largest:.1f}"

    def _treatment_covariates(self, analysis: Analysis) -> tuple[str, ...]:
        if analysis.setting.randomized:
            return ()
        return analysis.sample.formulas.treatment_terms(*self.method.post_treatment).variables

    def treatment_account(self, analysis: Analysis, model: str = "a logit model") -> str:
        """The sentence on the treatment's weights."""
        covariates = [
            analysis.setting.labels.column(n) for n in self._treatment_covariates(analysis)
        ]
        if not covariates:
            return "No weights were fitted for the treatment."
        return (
            f"Inverse probability weights for the treatment came from {model} on "
            f"{in_words(covariates)}."
        )

    def mediator_account(self, analysis: Analysis, where: str = "in each arm") -> str:
        """The sentence on the mediator's weights."""
        models = [model_words(equation) for equation in analysis.sample.formulas.mediators]
        whose = "mediator's" if len(models) == 1 else "mediators'"
        return f"The {whose} weights came from {'; '.join(models)}, fitted {where}."


class _Simulation(_Modelling):
    method: SimulationMethod

    standing_apart = (
        "Simulation stands apart from the multiply robust estimate, which points to the outcome "
        "model: try nonlinear terms or interactions there."
    )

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

    def probe(self, sample: Sample, setting: Setting) -> str:
        if why_no_curve(sample) or self.method.refusal("sensitivity", setting):
            return ""
        return "through.sensitivity()" if sample.focus is None else "sensitivity()"


class _Instrument(_Modelling):
    method: InstrumentMethod

    def assumption(self, sample: Sample, setting: Setting) -> str:
        _, mediator, outcome = names(sample, setting.labels)
        return (
            f"Assumes that {assignment(sample, setting)}, and that it acts on {outcome} only "
            f"through {mediator}: the {setting.labels.short('ade')} is zero by assumption, and the "
            "outcome formula's terms in the mediator are not used."
        )

    def account(self, analysis: Analysis) -> list[str]:
        model = model_words(
            analysis.sample.equation("outcome"),
            terms=self.method.model_terms(analysis.sample, "outcome"),
        )
        return [
            "With the treatment as an instrument, the indirect effect is the adjusted total effect "
            f"(Imai, Keele and Tingley, 2010), from {model}."
        ]


class _Rmpw(_Weighting):
    method: RmpwMethod

    standing_apart = (
        "RMPW stands apart from the multiply robust estimate, which points to the weights: check "
        "the mediator and treatment models, and balance()."
    )

    def account(self, analysis: Analysis) -> list[str]:
        options, sample = self.method.options, analysis.sample
        sentences = [
            "Ratio-of-mediator-probability weighting (Hong, 2010; Hong, Deutsch and Hill, 2015) "
            "estimated the effects without a model of the outcome.",
            self.mediator_account(analysis),
            self.treatment_account(analysis),
        ]
        if sample.formulas.is_graph:
            sentences.append(
                "A mediator's part used its own ratio, and the joint effect the product of each "
                "mediator's ratio given the earlier ones (Lange, Rasmussen and Thygesen, 2014)."
            )
        if sample.outcome.timed:
            sentences.append(
                "Weights for censoring came from a Cox model in each arm, on the mediator and the "
                "covariates (Robins and Finkelstein, 2000)."
            )
        if options.strata:
            sentences.append(
                f"The mediator's probabilities were proportions within {options.strata} "
                f"{options.stratification} strata on each propensity score."
            )
        if options.treatment_strata:
            sentences.append(
                f"The treatment's were proportions within {options.treatment_strata} strata."
            )
        if options.trim:
            cap = (
                f"{options.trim:g} times their mean"
                if options.trim > 1
                else f"their {options.trim:g} quantile"
            )
            sentences.append(f"The weights were capped at {cap}.")
        precision = sample.formulas.covariate_terms(
            sample.outcome_formula.terms, *self.method.post_treatment
        )
        if covariates := [analysis.setting.labels.column(name) for name in precision.variables]:
            sentences.append(
                f"For precision, the weighted means were adjusted for {in_words(covariates)}."
            )
        return sentences

    def assumption(self, sample: Sample, setting: Setting) -> str:
        text = super().assumption(sample, setting)
        if sample.formulas.unlinked:
            text += (
                " Each one's part, though not the joint effect, also needs them to be independent."
            )
        if self.method.post_treatment:
            later = in_words([setting.labels.column(name) for name in self.method.post_treatment])
            text += (
                f" With the post-treatment covariates {later}, it also "
                "assumes that the mediator under one arm is independent of them under the other, "
                "given the pretreatment covariates."
            )
        return text


class _MultiplyRobust(_Weighting):
    method: MultiplyRobustMethod

    def describe_inference(self, kind: str) -> str:
        if kind != "delta":
            return super().describe_inference(kind)
        return "influence function" if self.method.is_learned else "delta method (stacked sandwich)"

    def account(self, analysis: Analysis) -> list[str]:
        sample, learner = analysis.sample, self.method.options.learner
        opening = "The multiply robust estimator (Tchetgen Tchetgen and Shpitser, 2012) combined"
        if not self.method.is_learned:
            return [
                f"{opening} {model_words(sample.equation('mediator'))}, for the mediator with "
                f"{model_words(sample.equation('outcome'))}, for the outcome.",
                self.treatment_account(analysis),
            ]
        given = learner if isinstance(learner, list | tuple) else [learner]
        covariates = [
            analysis.setting.labels.column(n)
            for n in sample.formulas.pretreatment_terms().variables
        ]
        return [
            f"{opening} predictions by {in_words([type(one).__name__ for one in given])} from "
            f"{in_words(['the mediator', *covariates])}, "
            f"cross-fitted in {self.method.options.folds} folds.",
            self.treatment_account(analysis, "the same learning"),
        ]

    def has_family(self, role: Role) -> bool:
        return not self.method.is_learned


class _Multisite(_Weighting):
    method: MultisiteMethod

    def account(self, analysis: Analysis) -> list[str]:
        options, where = self.method.options, "in each arm"
        if options._site_intercepts:
            kind = "fixed" if options.propensity == "fixed" else "random"
            where += f" with {kind} intercepts for the sites"
        averaged = "by size" if options.weighting == "size" else "with equal weights"
        opening = (
            "The effects were estimated within each site by ratio-of-mediator-probability "
            f"weighting, and averaged {averaged} (Qin and Hong, 2014)."
        )
        if options._calibrated:
            opening = (
                "The effects were estimated within each site by pymediate's own calibrated "
                f"weighting estimator, and averaged {averaged}. From Qin and Hong (2014) it keeps "
                "the site-specific effects, the ratio-of-mediator-probability weights and the "
                "moment estimator of the between-site variances."
            )
            variant = (
                "Unlike theirs, the weights were calibrated to each site's own difference in the "
                "mediator, with a pooled regression of the outcome "
                f"({formula_words(analysis.sample.equation('outcome'))}), so that sites could "
                "differ in both paths. Their own estimator, which was not used, is obtained with "
                "the package's options propensity 'pooled' and variance 'robust'."
            )
        elif options.variance == "corrected":
            variant = (
                "Site effects and their variances had pymediate's own corrections for small sites, "
                "which are not in that paper."
            )
        else:
            kind = "model-based" if options.variance == "model" else "robust"
            variant = f"Between-site variances used {kind} sampling variances."
        return [
            opening,
            self.mediator_account(analysis, where),
            variant,
            self.treatment_account(analysis, "a logit model with an intercept for each site"),
        ]

    def tables(self, fit: Fit) -> list[ExtraTable]:
        return [fit.derive_once(SiteTables).summary()]


_DESCRIPTIONS: dict[type[Method], type[Description]] = {
    SimulationMethod: _Simulation,
    InstrumentMethod: _Instrument,
    RmpwMethod: _Rmpw,
    MultiplyRobustMethod: _MultiplyRobust,
    MultisiteMethod: _Multisite,
}


def description(method: Method) -> Description:
    return _DESCRIPTIONS.get(type(method), Description)(method)


def assumption(analysis: Analysis) -> str:
    """The method's assumption, with the call that probes it."""
    text = description(analysis.method).assumption(analysis.sample, analysis.setting)
    if probe := description(analysis.method).probe(analysis.sample, analysis.setting):
        text += f" The data cannot confirm this; {probe} shows how much it matters."
    return text
