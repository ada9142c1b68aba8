"""The instrumental-variable estimate (Imai, Keele and Tingley, Appendix B).

With no direct effect, y(t, s) depends on s alone, and the ACME is the adjusted total effect.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.estimators.counterfactual import fit_response
from pymediate.estimators.standardized import StandardizedMeans


class Instrumented(StandardizedMeans):
    def __init__(self, sample: Sample) -> None:
        first = sample.mediator_formula.terms
        self.mediator_model = fit_response(sample, "mediator", sample.design(first))
        reduced = sample.outcome_formula.terms.without(sample.mediator.column)
        design = sample.design(reduced | first.without_offsets())
        self.outcome_model = fit_response(sample, "outcome", design)
        models = [self.mediator_model, self.outcome_model]
        super().__init__(sample, models, self.outcome_model, design)
        self.regressions = models
        self.notes = self.mediator_model.notes + self.outcome_model.notes

    def by_row(self, params: Sequence[Array], rows: slice) -> Array:
        arms = super().by_row(params, rows)
        return np.tile(arms.reshape(-1, 2, *arms.shape[1:]), (1, 2, 1, 1)).reshape(
            -1, *arms.shape[1:]
        )
