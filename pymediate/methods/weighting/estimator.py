"""What the estimators that take weighted means share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Column
from pymediate.design.sample import Sample
from pymediate.fitting.basis import find_basis
from pymediate.methods.base import Estimator
from pymediate.methods.weighting.support import Support
from pymediate.methods.weighting.weights import Weighting


class WeightedMeans(Estimator):
    weighting: Weighting
    dropped_covariates: Sequence[Column] = ()  # of those for precision

    def __init__(self, sample: Sample, weighting: Weighting, support: Support | None) -> None:
        super().__init__(sample)
        self.weighting, self.support = weighting, support
        self.regressions = weighting.regressions
        self._y = sample.outcome.indicators()


def precision_covariates(
    sample: Sample, *excluded: str, rows: Array | None = None
) -> tuple[Array, list[Column]]:
    """The outcome formula's terms without treatment or mediator, centred and orthogonal in the
    ``rows`` whose outcome is known; and the columns dropped as collinear."""
    kept = sample.formulas.covariate_terms(sample.outcome_formula.terms, *excluded)
    if not kept.variables:
        return np.empty((len(sample), 0)), []
    matrix = sample.design(kept).matrix
    basis = find_basis(matrix, rows, centred=True)
    return basis.project(matrix.values)[0], [matrix.columns[j] for j in basis.dropped]
