"""What the multiply robust method declares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.sample import Sample
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.uncertainty import Uncertainty
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Estimator, Inferences, Method, Setting
from pymediate.methods.conflicts import Call, Conflict, leave_out, reset_options
from pymediate.methods.model_words import model_words
from pymediate.methods.modelling.paths import modelled_legs, modelled_means
from pymediate.methods.multiply_robust.cross_fit import CrossFitted
from pymediate.methods.multiply_robust.estimator import MultiplyRobustMeans
from pymediate.methods.multiply_robust.options import MultiplyRobust
from pymediate.methods.weighting.method import SMALL_ARM, WeightingMethod
from pymediate.methods.weighting.propensity import fit_by_arm
from pymediate.methods.weighting.weights import RegressionWeighting, Scheme, Weighting


class MultiplyRobustMethod(WeightingMethod[MultiplyRobust]):
    name, title = "multiply_robust", "Multiply robust"
    synonyms = ("triply_robust",)
    options_class = MultiplyRobust
    arguments = ("outcome_family", "treatment_formula")
    inferences = ("delta", *RESAMPLED)
    offers = ("categories", "offset", "sensitivity", "controlled_direct", "paths", "diagnostics")
    limits = (
        f"The default is the bootstrap where an arm has under {SMALL_ARM} rows.",
        'A learner gives only `inference="delta"`, takes no families, and of the diagnostics gives '
        "only the weights and the mediator's distribution.",
    )
    has_influence = is_referee = True

    @property
    def _learned(self) -> bool:
        return self.options.learner is not None

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        for family in filter(call.gives, ("mediator_family", "outcome_family")):
            if self._learned:
                yield Conflict(
                    f"A learner takes the place of {family}.",
                    [leave_out(call, family), reset_options(call, "learner", "folds")],
                )
        yield from super().conflicts(call)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        return Inferences(("delta",), "a learner") if self._learned else Inferences(self.inferences)

    def with_every_covariate(self, sample: Sample) -> Sample:
        # A learner is given the covariates of both formulas in any case.
        return sample if self._learned else super().with_every_covariate(sample)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        if self._learned:
            return sample, CrossFitted(sample, self.options, setting.randomized)
        return sample, MultiplyRobustMeans(sample, setting.randomized)

    def reweigh(self, sample: Sample) -> Weighting:
        return RegressionWeighting(sample, fit_by_arm(sample), None, Scheme())

    def describe(self) -> str:
        if self._learned:
            return f"multiply robust, learners cross-fitted in {self.options.folds} folds"
        return "multiply robust"

    def describe_inference(self, kind: str) -> str:
        if kind != "delta":
            return super().describe_inference(kind)
        return "influence function" if self._learned else "delta method (stacked sandwich)"

    def account(self, analysis: Analysis) -> list[str]:
        sample, learner = analysis.sample, self.options.learner
        opening = "The multiply robust estimator (Tchetgen Tchetgen and Shpitser, 2012) combined"
        if not self._learned:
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
            f"cross-fitted in {self.options.folds} folds.",
            self.treatment_account(analysis, "the same learning"),
        ]

    def has_family(self, role: Role) -> bool:
        return not self._learned

    def legs(self, fit: Fit) -> pd.DataFrame:
        return super().legs(fit) if self._learned else modelled_legs(fit)

    def held_means(self, fit: Fit, values: Array, joinable: bool) -> Uncertainty:
        if self._learned:
            return super().held_means(fit, values, joinable)
        return modelled_means(fit, values, joinable)

    def export(self, analysis: Analysis, role: Role) -> Any:
        return Method.export(self, analysis, role)  # one model of each, not one for each arm
