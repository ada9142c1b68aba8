"""The instrumental-variable estimate (Imai, Keele and Tingley 2010, Appendix B).

The treatment is the instrument: it is assumed to reach the outcome only through the mediator. Then
y(t, s) depends on s alone, the direct effect is zero, and the ACME is the adjusted total effect:

    y(t, s) = mean over rows i of E[Y | T = s, x_i].

The expectation comes from the reduced form, a regression of the outcome on the terms of both
formulas without the mediator. The mediator's model, the first stage, does not enter these means. It
is fitted for the paths and the checks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.choices import Role
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import reported_contrasts
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.base import TREATABLE, Estimator, Method, Options, Setting
from pymediate.methods.regressions.predictor import fit_response
from pymediate.methods.regressions.standardization import StandardizedMeans


class InstrumentedMeans(StandardizedMeans, Estimator):
    mediator_model: Regression
    outcome_model: Regression

    def __init__(self, sample: Sample) -> None:
        mediator_terms = sample.mediator_formula.terms
        self.mediator_model = fit_response(sample, "mediator", sample.design(mediator_terms))
        design = sample.design(_reduced_terms(sample))
        self.outcome_model = fit_response(sample, "outcome", design)
        models = [self.mediator_model, self.outcome_model]
        super().__init__(sample, models, self.outcome_model, design)
        self.regressions = models

    @property
    def contrasts(self) -> Array:
        return reported_contrasts(len(self.estimate))

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        """``(4 x components, draws, rows)``: y00 = y10 under control, y01 = y11 under treatment."""
        by_arm = super().by_row(params, rows)
        control, treated = by_arm[::2], by_arm[1::2]
        return np.stack([control, treated, control, treated], axis=1).reshape(-1, *by_arm.shape[1:])


def _reduced_terms(sample: Sample) -> Terms:
    """The reduced form's: those of both formulas, without the mediator or its offset."""
    without = sample.outcome_formula.terms.without(sample.mediator.column)
    return without | sample.mediator_formula.terms.without_offsets()


@dataclass(frozen=True)
class Instrument(Options):
    """What ``method="iv"`` stands for; it has no options."""


class InstrumentMethod(Method[Instrument]):
    name, title = "iv", "Instrumental variable"
    synonyms = ("instrumental_variable", "instrumental_variables")
    has_influence = True
    options_class = Instrument
    arguments = ("outcome_family", "at")
    inferences = ("delta", "quasi_bayes", *RESAMPLED)
    offers = ("categories", "continuous_treatment", "offset", "paths")
    reasons: ClassVar = {
        "sensitivity": f"{TREATABLE}, if they were fitted by simulation or weighting. The iv "
        "estimate does not assume uncorrelated errors, so rho does not bear on it.",
        "controlled_direct": "method='iv' has no model of the outcome given the mediator. Use "
        "method='simulation', with the treatment in the outcome formula.",
    }
    assumes_no_direct_effect = True

    @classmethod
    def left_out(cls, setting: Setting) -> str:
        return (
            "It assumes that there is no direct effect, a different question; name it in methods "
            "to include it."
        )

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        return sample, InstrumentedMeans(sample)

    def describe(self) -> str:
        return "IV (the treatment as instrument)"

    def model_terms(self, sample: Sample, role: Role) -> Terms:
        return _reduced_terms(sample) if role == "outcome" else super().model_terms(sample, role)
