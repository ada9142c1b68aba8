"""What the methods that weight rows declare alike."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.inference.uncertainty import Uncertainty
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Method, OwnOptions, Setting
from pymediate.methods.model_words import model_words
from pymediate.methods.modelling.method import TREATABLE
from pymediate.methods.weighting.paths import WeightedPaths, weights_of
from pymediate.methods.weighting.weights import Weighting

NO_OFFSET = "Weighting has no outcome model to take an offset."
NO_RHO = (
    f"{TREATABLE}. It takes no sites and no post-treatment covariates. Use "
    "weight_sensitivity() for this fit."
)
SMALL_ARM = 150


class WeightingMethod(Method[OwnOptions]):
    @property
    def weighted_arms(self) -> tuple[int, ...]:
        """The arms whose rows are weighted to resemble the other."""
        return (1, 0)

    def reweigh(self, sample: Sample) -> Weighting:
        """Its mediator weights alone, for a sample with other terms."""
        raise NotImplementedError

    def adjusts_slopes(self, sample: Sample) -> bool:
        """Whether the mediator's effect is found by adjustment, rather than by inverse weights."""
        return not sample.mediator.categorical

    def prefers_resampling(self, sample: Sample) -> bool:
        return bool(np.bincount(sample.arm).min() < SMALL_ARM)

    def with_every_covariate(self, sample: Sample) -> Sample:
        """A covariate of the outcome formula alone still confounds, unless the weights hold it."""
        if sample.focus is None:
            for k in range(len(sample.formulas.mediators)):
                sample = self.with_every_covariate(sample.through(k))
            return sample.through(None)
        later = (
            *self.post_treatment,
            *(product.column for product in sample.history.stored_products),
        )
        added = sample.left_out_covariates(*later)
        if not added:
            return sample
        covariates = sample.formulas.pretreatment_terms(*later)
        others = covariates.without(*added).items
        terms = Terms(tuple(term for term in covariates.items if term not in others))
        widened = sample.with_mediator_terms(sample.mediator_formula.terms | terms)
        every = tuple(dict.fromkeys([*sample.history.added_covariates, *added]))
        return widened.with_history(added_covariates=every)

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
        found = {("control", "treated")[arm]: by_arm[arm] for arm in self.weighted_arms}
        sizes = [f"{own.effective:,.0f} of {own.rows:,} {name}" for name, own in found.items()]
        largest = max(own.largest for own in found.values())
        return f"effective sample size {' and '.join(sizes)}; largest weight {largest:.1f}"

    def _treatment_covariates(self, analysis: Analysis) -> tuple[str, ...]:
        if analysis.setting.randomized:
            return ()
        return analysis.sample.formulas.treatment_terms(*self.post_treatment).variables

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

    def paths(self, fit: Fit) -> WeightedPaths:
        return WeightedPaths(fit, self.adjusts_slopes(fit.sample))

    def legs(self, fit: Fit) -> pd.DataFrame:
        return self.paths(fit).arrows()

    def held_means(self, fit: Fit, values: Array, joinable: bool) -> Uncertainty:
        return self.paths(fit).held_means(values)

    def model_terms(self, sample: Sample, role: Role) -> Terms:
        terms = super().model_terms(sample, role)
        if role == "outcome" or not self.post_treatment:
            return terms
        return terms | Terms.of(n for n in self.post_treatment if n not in terms.variables)

    def export(self, analysis: Analysis, role: Role) -> Any:
        """The mediator's model in each arm."""
        sample, by_arm = analysis.sample, weights_of(analysis).mediator
        if role == "outcome" or by_arm is None:
            return None
        name = sample.treatment
        return {
            sample.data.label(name, value): analysis.export(
                by_arm.models[piece.model], self.model_terms(sample, role), {name: value}
            )
            for value, piece in zip(sample.contrast, by_arm.own, strict=True)
        }
