"""What the estimators that take weighted means share."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.fitting.basis import find_basis
from pymediate.methods.base import Estimator
from pymediate.methods.weighting.support import Support
from pymediate.methods.weighting.weights import Weighting


class WeightedMeans(Estimator):
    weighting: Weighting

    def __init__(self, sample: Sample, weighting: Weighting, support: Support | None) -> None:
        super().__init__(sample)
        self.weighting, self.support = weighting, support
        self.regressions = weighting.regressions
        self._y = sample.outcome.indicators()


def precision_covariates(
    sample: Sample, *excluded: str, rows: Array | None = None
) -> tuple[Array, list[Note]]:
    """The outcome formula's terms without treatment or mediator, centred and orthogonal in the
    ``rows`` whose outcome is known."""
    kept = sample.covariate_terms(sample.outcome_formula.terms, *excluded)
    if not kept.variables:
        return np.empty((len(sample), 0)), []
    matrix = sample.design(kept).matrix
    basis = find_basis(matrix, rows, centred=True)
    names = [matrix.columns[j].name for j in basis.dropped if matrix.columns[j].variables]
    where = "" if rows is None else " in the rows not censored before the horizon"
    cause = f"constant or collinear{where}"
    text = f"Dropped from the precision covariates as {cause}: {listing(names, 10)}."
    return basis.project(matrix.values)[0], [Note(text, warn=True)] if names else []
