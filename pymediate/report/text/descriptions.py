"""What is said of each method, in a summary and in the methods paragraph.

``Description`` has words that fit any method. A subclass for each method replaces some of them,
and ``description`` finds it. A sentence that does not apply is an empty string.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.effects.between_sites import SiteTables
from pymediate.effects.by_mediator import is_joint
from pymediate.effects.random_effects import acme_by_slopes
from pymediate.inference.plan import INFERENCE_NAMES
from pymediate.inference.uncertainty import Estimates
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, Fit, weights_of
from pymediate.methods.base import Method
from pymediate.methods.iv import InstrumentMethod
from pymediate.methods.multiply_robust.method import MultiplyRobustMethod
from pymediate.methods.multisite.method import MultisiteMethod
from pymediate.methods.rmpw.method import RmpwMethod
from pymediate.methods.simulation.method import SimulationMethod
from pymediate.methods.weighted import WeightingMethod
from pymediate.report.text import survival
from pymediate.report.text.models import (
    formula_words,
    graph_sentences,
    group_header_lines,
    group_sentences,
    interventional,
    model_words,
)
from pymediate.report.text.wording import assignment, graph_assumption, names
from pymediate.sensitivity.choice import why_no_curve

AnyMethod = TypeVar("AnyMethod", bound=Method)
AnyWeighting = TypeVar("AnyWeighting", bound=WeightingMethod)


@dataclass(frozen=True)
class ExtraTable:
    """Estimates that a method adds to the summary, with any further p-values by column title."""

    title: str
    labels: Sequence[str]
    estimates: Estimates
    tests: Mapping[str, Array]
    note: str


def description(method: Method) -> Description[Any]:
    return _DESCRIPTIONS.get(type(method), Description)(method)


class Description(Generic[AnyMethod]):
    # For compare(): what to suspect when this method alone differs from the reference method.
    if_it_disagrees: ClassVar[str] = ""

    def __init__(self, method: AnyMethod) -> None:
        self.method = method

    # For the head and the tables of a summary.

    def describe_inference(self, kind: str) -> str:
        return INFERENCE_NAMES[kind]

    def has_family(self, role: Role) -> bool:
        """Whether it fits a model of that variable's family, which the summary then names."""
        return False

    def header_lines(self, analysis: Analysis) -> dict[str, str]:
        return {}

    def extra_tables(self, fit: Fit) -> list[ExtraTable]:
        return []

    # For the methods paragraph.

    def estimation(self, analysis: Analysis) -> list[str]:
        """Sentences on what was fitted, to which formulas, and after which authors."""
        return [f"The effects were estimated by the method {self.method.title}."]

    def weight_diagnostics(self, analysis: Analysis) -> str:
        """How its weights turned out, if it has any."""
        return ""

    # For both.

    def assumption(self, analysis: Analysis) -> str:
        sample, setting = analysis.sample, analysis.setting
        _, mediator, outcome = names(sample, setting.labels)
        several = len(sample.formulas.mediators) > 1
        return _joined(
            f"Assumes sequential ignorability: {assignment(sample, setting)}, and no unmeasured "
            f"variable affects both {'a mediator' if several else mediator} and {outcome}.",
            survival.censoring_assumption(sample, mediator),
            graph_assumption(sample, setting.labels) if several else "",
        )

    def sensitivity_call(self, analysis: Analysis) -> str:
        """The call that shows how much the assumption matters, if there is one."""
        return ""

    def assumption_with_advice(self, analysis: Analysis) -> str:
        text = self.assumption(analysis)
        if call := self.sensitivity_call(analysis):
            text += f" The data cannot confirm this; {call} shows how much it matters."
        return text


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


class _Simulation(Description[SimulationMethod]):
    if_it_disagrees = (
        "Simulation stands apart from the multiply robust estimate, which points to the outcome "
        "model: try nonlinear terms or interactions there."
    )

    def has_family(self, role: Role) -> bool:
        return True

    def header_lines(self, analysis: Analysis) -> dict[str, str]:
        return group_header_lines(analysis) if analysis.sample.sampling.groups else {}

    def extra_tables(self, fit: Fit) -> list[ExtraTable]:
        if (parts := acme_by_slopes(fit)) is None:
            return []
        acme = fit.labels.short("acme")
        note = (
            "Where groups with a larger effect on the mediator also have a larger effect of it, "
            f"the {acme} is more than the average slopes give; that is the covariance's part. In "
            "the random effects marked 'both', the first term is the mediator model's."
        )
        labels = ["From the average slopes", "From the slopes' covariance"]
        return [ExtraTable(f"Parts of the average {acme}", labels, parts, {}, note)]

    def estimation(self, analysis: Analysis) -> list[str]:
        formulas, is_quantile = analysis.sample.formulas, analysis.setting.quantile is not None
        outcome = model_words(formulas.outcome, "quantile" if is_quantile else None)
        groups = group_sentences(analysis) if analysis.sample.sampling.groups else ()
        if formulas.is_graph:
            return [*graph_sentences(analysis, outcome), *groups]
        return [
            f"For the mediator we fitted {model_words(formulas.mediators[0])}, and for the "
            f"outcome {outcome}.",
            "The effects were obtained by averaging the outcome model's predictions over the "
            "mediator model and the observations (Imai, Keele and Tingley, 2010).",
            *groups,
        ]

    def assumption(self, analysis: Analysis) -> str:
        return _joined(
            super().assumption(analysis), interventional(analysis.sample, analysis.setting)
        )

    def sensitivity_call(self, analysis: Analysis) -> str:
        if why_no_curve(analysis.sample) or self.method.refusal("sensitivity", analysis.setting):
            return ""
        return "through.sensitivity()" if is_joint(analysis.sample) else "sensitivity()"


class _Instrument(Description[InstrumentMethod]):
    def has_family(self, role: Role) -> bool:
        return True

    def assumption(self, analysis: Analysis) -> str:
        sample, setting = analysis.sample, analysis.setting
        _, mediator, outcome = names(sample, setting.labels)
        return (
            f"Assumes that {assignment(sample, setting)}, and that it acts on {outcome} only "
            f"through {mediator}: the {setting.labels.short('ade')} is zero by assumption, and the "
            "outcome formula's terms in the mediator are not used."
        )

    def estimation(self, analysis: Analysis) -> list[str]:
        model = model_words(
            analysis.sample.equation("outcome"),
            terms=self.method.model_terms(analysis.sample, "outcome"),
        )
        return [
            "With the treatment as an instrument, the indirect effect is the adjusted total effect "
            f"(Imai, Keele and Tingley, 2010), from {model}."
        ]


class _Weighting(Description[AnyWeighting]):
    """What the methods that weight have in common."""

    def has_family(self, role: Role) -> bool:
        return role == "mediator"

    def sensitivity_call(self, analysis: Analysis) -> str:
        call = "weight_sensitivity()"
        return f"each part's {call}" if is_joint(analysis.sample) else call

    def header_lines(self, analysis: Analysis) -> dict[str, str]:
        text = self.weight_diagnostics(analysis)
        if self._treatment_covariates(analysis):
            text = f"treatment weights fitted too; {text}"
        return {"Weights": text}

    def weight_diagnostics(self, analysis: Analysis) -> str:
        by_arm = weights_of(analysis).concentration
        weighted = {("control", "treated")[arm]: by_arm[arm] for arm in self.method.weighted_arms}
        sizes = [
            f"{spread.effective:,.0f} of {spread.rows:,} {name}"
            for name, spread in weighted.items()
        ]
        largest = max(spread.largest for spread in weighted.values())
        return f"effective sample size {' and '.join(sizes)}; largest weight {largest:.1f}"

    def _treatment_covariates(self, analysis: Analysis) -> tuple[str, ...]:
        if analysis.setting.randomized:
            return ()
        return analysis.sample.formulas.treatment_terms(*self.method.post_treatment).variables

    def _treatment_weights(self, analysis: Analysis, model: str = "a logit model") -> str:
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

    def _mediator_weights(self, analysis: Analysis, where: str = "in each arm") -> str:
        """The sentence on the mediator's weights."""
        models = [model_words(equation) for equation in analysis.sample.formulas.mediators]
        whose = "mediator's" if len(models) == 1 else "mediators'"
        return f"The {whose} weights came from {'; '.join(models)}, fitted {where}."


class _Rmpw(_Weighting[RmpwMethod]):
    if_it_disagrees = (
        "RMPW stands apart from the multiply robust estimate, which points to the weights: check "
        "the mediator and treatment models, and balance()."
    )

    def estimation(self, analysis: Analysis) -> list[str]:
        options, sample = self.method.options, analysis.sample
        sentences = [
            "Ratio-of-mediator-probability weighting (Hong, 2010; Hong, Deutsch and Hill, 2015) "
            "estimated the effects without a model of the outcome.",
            self._mediator_weights(analysis),
            self._treatment_weights(analysis),
        ]
        if sample.formulas.is_graph:
            sentences.append(
                "A mediator's part used its own ratio, and the joint effect the product of each "
                "mediator's ratio given the earlier ones (Lange, Rasmussen and Thygesen, 2014)."
            )
        sentences.append(survival.censoring_weights(analysis.estimator.censoring))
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

    def assumption(self, analysis: Analysis) -> str:
        sample, setting = analysis.sample, analysis.setting
        text = super().assumption(analysis)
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


class _MultiplyRobust(_Weighting[MultiplyRobustMethod]):
    def describe_inference(self, kind: str) -> str:
        if kind != "delta":
            return super().describe_inference(kind)
        return "influence function" if self.method.is_learned else "delta method (stacked sandwich)"

    def estimation(self, analysis: Analysis) -> list[str]:
        sample, learner = analysis.sample, self.method.options.learner
        opening = "The multiply robust estimator (Tchetgen Tchetgen and Shpitser, 2012) combined"
        if not self.method.is_learned:
            return [
                f"{opening} {model_words(sample.equation('mediator'))}, for the mediator with "
                f"{model_words(sample.equation('outcome'))}, for the outcome.",
                self._treatment_weights(analysis),
            ]
        given = learner if isinstance(learner, list | tuple) else [learner]
        covariates = [
            analysis.setting.labels.column(n)
            for n in sample.formulas.pretreatment_terms().variables
        ]
        return [
            f"{opening} predictions by {in_words([type(model).__name__ for model in given])} from "
            f"{in_words(['the mediator', *covariates])}, "
            f"cross-fitted in {self.method.options.folds} folds.",
            self._treatment_weights(analysis, "the same learning"),
        ]

    def has_family(self, role: Role) -> bool:
        return not self.method.is_learned


class _Multisite(_Weighting[MultisiteMethod]):
    def estimation(self, analysis: Analysis) -> list[str]:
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
            self._mediator_weights(analysis, where),
            variant,
            self._treatment_weights(analysis, "a logit model with an intercept for each site"),
        ]

    def extra_tables(self, fit: Fit) -> list[ExtraTable]:
        sites = fit.derive_once(SiteTables)
        effects = [fit.labels.effect(name, True) for name in ("ade_control", "acme_treated")]
        labels = [*(f"Variance of {effect}" for effect in effects), "Covariance"]
        tests = {"p (chi-square)": sites.between["chi2_p_value"].to_numpy()}
        note = (
            "For a between-site variance, p is the resampling test that it is zero. The "
            "chi-square test needs large sites, and rejects far too often in small ones."
        )
        return [ExtraTable("Between sites", labels, sites.between_estimates, tests, note)]


_DESCRIPTIONS: dict[type[Method], type[Description[Any]]] = {
    SimulationMethod: _Simulation,
    InstrumentMethod: _Instrument,
    RmpwMethod: _Rmpw,
    MultiplyRobustMethod: _MultiplyRobust,
    MultisiteMethod: _Multisite,
}
