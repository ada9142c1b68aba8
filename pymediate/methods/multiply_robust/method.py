"""What the multiply robust method declares."""

from __future__ import annotations

from collections.abc import Iterator

from pymediate.design.sample import Sample
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.base import Call, Conflict, Estimator, Inferences, Setting
from pymediate.methods.conflicts import leave_out, reset_options
from pymediate.methods.multiply_robust.cross_fit import CrossFitted
from pymediate.methods.multiply_robust.estimator import MultiplyRobustMeans
from pymediate.methods.multiply_robust.options import MultiplyRobust
from pymediate.methods.weighted import SMALL_ARM, WeightingMethod
from pymediate.methods.weights.propensity import fit_by_arm
from pymediate.methods.weights.weighting import RegressionWeighting, Weighting, WeightScheme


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
    has_influence = is_reference_method = True

    @property
    def is_learned(self) -> bool:
        return self.options.learner is not None

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        for family in filter(call.gives, ("mediator_family", "outcome_family")):
            if self.is_learned:
                yield Conflict(
                    f"A learner takes the place of {family}.",
                    [leave_out(call, family), reset_options(call, "learner", "folds")],
                )

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        return (
            Inferences(("delta",), "a learner") if self.is_learned else Inferences(self.inferences)
        )

    def with_every_covariate(self, sample: Sample) -> Sample:
        # A learner is given the covariates of both formulas in any case.
        return sample if self.is_learned else super().with_every_covariate(sample)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        if self.is_learned:
            return sample, CrossFitted(sample, self.options, setting.randomized)
        return sample, MultiplyRobustMeans(sample, setting.randomized)

    def reweigh(self, sample: Sample) -> Weighting:
        return RegressionWeighting(sample, fit_by_arm(sample), None, WeightScheme())

    def describe(self) -> str:
        if self.is_learned:
            return f"multiply robust, learners cross-fitted in {self.options.folds} folds"
        return "multiply robust"
