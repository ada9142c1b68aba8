"""What the methods that weight rows share: their estimators, and their declarations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.formula.matrices import Column
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.basis import find_basis
from pymediate.inference.statistic import Statistic
from pymediate.methods.base import TREATABLE, Estimator, Method, OwnOptions
from pymediate.methods.weights.common_support import Support
from pymediate.methods.weights.weighting import Weighting

NO_OFFSET = "Weighting has no outcome model to take an offset."
NO_RHO = (
    f"{TREATABLE}. It takes no sites and no post-treatment covariates. Use "
    "weight_sensitivity() for this fit."
)
SMALL_ARM = 150  # with fewer rows in an arm, the default inference is the bootstrap


class OnSameRows(Estimator):
    """An estimator on the rows of another statistic, with the same weights and resamples.

    It needs no ``Sample``, which would be sent with it to every parallel worker.
    """

    def __init__(self, rows: Statistic) -> None:
        self.weights, self._cells = rows.weights, rows._cells


class WeightedMeans(OnSameRows):
    """An estimator whose means are weighted means of the outcome ``y`` ``(rows, components)``."""

    weighting: Weighting
    dropped_covariates: Sequence[Column] = ()  # of those for precision

    def __init__(
        self, rows: Statistic, y: Array, weighting: Weighting, support: Support | None
    ) -> None:
        super().__init__(rows)
        self._y, self.weighting, self.support = y, weighting, support
        self.regressions = weighting.regressions


def precision_covariates(
    sample: Sample, *excluded: str, rows: Array | None = None
) -> tuple[Array, list[Column]]:
    """The outcome formula's terms without the treatment or the mediator, ``(rows, columns)``, and
    the columns dropped as collinear. They are centred and orthogonal in the given ``rows``."""
    kept = sample.formulas.covariate_terms(sample.outcome_formula.terms, *excluded)
    if not kept.variables:
        return np.empty((len(sample), 0)), []
    matrix = sample.design(kept).matrix
    basis = find_basis(matrix, rows, centred=True)
    return basis.project(matrix.values)[0], [matrix.columns[j] for j in basis.dropped]


class WeightingMethod(Method[OwnOptions]):
    """The declarations that RMPW, the multiply robust and the multisite method share."""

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
        post_treatment = (
            *self.post_treatment,
            *(product.column for product in sample.history.stored_products),
        )
        added = sample.left_out_covariates(*post_treatment)
        if not added:
            return sample
        covariates = sample.formulas.pretreatment_terms(*post_treatment)
        others = covariates.without(*added).items
        terms = Terms(tuple(term for term in covariates.items if term not in others))
        widened = sample.with_mediator_terms(sample.mediator_formula.terms | terms)
        all_added = tuple(dict.fromkeys([*sample.history.added_covariates, *added]))
        return widened.with_history(added_covariates=all_added)

    def model_terms(self, sample: Sample, role: Role) -> Terms:
        terms = super().model_terms(sample, role)
        if role == "outcome" or not self.post_treatment:
            return terms
        return terms | Terms.of(n for n in self.post_treatment if n not in terms.variables)
