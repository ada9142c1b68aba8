"""Linear regression with absorbed fixed effects: an intercept for each group, and no dummies.

By the theorem of Frisch and Waugh (1933) and Lovell (1963), the slopes are those of the regression
of My on MX, where M takes the weighted residuals from all the groups' dummies (the within
transformation, or demeaning). The grand means are put back, so the model keeps an intercept, and
what was taken from y stands in each row's offset.

M is applied by block elimination, not by alternating projections. Let D1 be the dummies of the
factor with the most groups, M1 the subtraction of its groups' means, and D2 the dummies of the
other factors. Then

    Mx = M1 x - M1 D2 a,    where (D2'W M1 D2) a = D2'W M1 x

A pseudoinverse solves that system if it is small, and otherwise the conjugate gradient method with
a diagonal preconditioner.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from pymediate.arrays import TINY, Array, shares
from pymediate.design.formula.matrices import Matrix
from pymediate.design.sampling import Grouping
from pymediate.errors import MediationError, listing
from pymediate.families.gaussian import Gaussian
from pymediate.fitting.cross_products import group_sum_matrix
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR, Regression, fit_regression

_MOST_DENSE = 400  # levels beyond the largest factor's
_SOLVER_TOLERANCE = 1e-11  # of the system scaled by its groups' weights
_CONSTANT = 1e-12  # a column's spread, as a share of its mean
_ABSORBED = 1e-8  # a column's spread within the groups, as a share of its whole spread


class Absorber:
    """The within transformation M for these groupings."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.groupings = groupings
        largest, *others = sorted(groupings, key=lambda grouping: -len(grouping.sizes))
        self._codes, self._largest = largest.compact, _indicators(largest)
        self._others = sparse.vstack([*map(_indicators, others)], "csr") if others else None

    def within(self, values: Array, weights: Array) -> Array:
        """M times ``values`` ``(rows, k)``, for the row weights W ``(rows,)``."""
        by_group = (self._largest * weights).tocsr()
        totals = by_group.sum(axis=1)

        def demeaned(column: Array) -> Array:
            return column - (by_group @ column / totals)[self._codes]

        # A column at a time, since fresh memory for all of them costs more than the sums.
        residuals = np.array(values, order="F")
        for column in residuals.T:
            column[:] = demeaned(column)
        if self._others is not None:
            by_other = (self._others * weights).tocsr()
            overlap = (by_other @ self._largest.T * totals**-0.5).tocsr()
            right = np.column_stack([by_other @ column for column in residuals.T])
            effects = self._solve((by_other @ self._others.T).tocsr(), overlap, right)
            for column, column_effects in zip(residuals.T, effects.T, strict=True):
                column -= demeaned(column_effects @ self._others)
        return residuals

    def _solve(self, gram: sparse.csr_array, overlap: sparse.csr_array, right: Array) -> Array:
        """Any solution a of the singular system ``(gram - overlap overlap') a = right``.

        ``gram`` is D2'WD2 and ``overlap`` is D2'WD1 (D1'WD1)^-1/2, so the matrix is D2'W M1 D2.
        """
        scale = gram.diagonal() ** -0.5
        right = right * scale[:, None]
        if len(right) <= _MOST_DENSE:
            system = (gram - overlap @ overlap.T).toarray() * np.outer(scale, scale)
            return scale[:, None] * (linalg.pinvh(system, atol=_SOLVER_TOLERANCE) @ right)
        overlap_t = overlap.T.tocsr()
        operator = LinearOperator(
            gram.shape,
            lambda x: scale * (gram @ (scale * x) - overlap @ (overlap_t @ (scale * x))),
            dtype=float,
        )
        solved = [
            cg(operator, column, rtol=_SOLVER_TOLERANCE, atol=_SOLVER_TOLERANCE)
            for column in right.T
        ]
        if any(failed for _, failed in solved):
            raise MediationError(
                f"The effects of {listing(g.column for g in self.groupings)} could not be absorbed "
                "together: their groups hardly overlap. Absorb fewer."
            )
        return scale[:, None] * np.column_stack([x for x, _ in solved])


def _indicators(grouping: Grouping) -> sparse.csr_array:
    return group_sum_matrix(grouping.compact, len(grouping.sizes))


@dataclass(frozen=True, kw_only=True)
class Absorbed(Regression):
    """A within regression. ``nested`` says of each factor whether it lies within the clusters."""

    absorber: Absorber
    nested: tuple[bool, ...]

    @property
    def _levels(self) -> list[int]:
        return [len(grouping.sizes) - 1 for grouping in self.absorber.groupings]

    def counted(self, free: Collection[str]) -> int:
        """The coefficients, and the absorbed levels of factors not nested in the clusters."""
        costly = (n for n, nested in zip(self._levels, self.nested, strict=True) if not nested)
        return super().counted(free) + sum(costly)

    @property
    def row_variance(self) -> float:
        """RSS / (n - p - absorbed levels), where each factor counts its groups less one."""
        freedom = len(self.weights) - self.data.rows.width - sum(self._levels)
        return float(self.weights @ self.row_errors() ** 2 / max(freedom, 1))

    def refit(self, weights: Array) -> Array:
        if all(self.nested):  # a cluster's deviations are then the same in every resample
            return super().refit(weights)
        return np.array([self._refit(draw + ANCHOR) for draw in weights])

    def _refit(self, weights: Array) -> Array:
        """The coefficients and log sigma of one resample, demeaned afresh with its weights."""
        data, share = self.data, shares(weights)
        design, y = np.asarray(data.rows.values), data.y - data.offset
        demeaned = self.absorber.within(np.column_stack([design[:, 1:], y]), weights)
        sums = demeaned.T * share @ demeaned
        slopes = solve_each(sums[None, :-1, :-1], sums[None, :-1, -1])[0]
        intercept = share @ (y - design[:, 1:] @ slopes) / design[0, 0]
        variance = (sums[-1, -1] - slopes @ sums[:-1, -1]) / self.family.retained
        return np.array([intercept, *slopes, np.log(variance) / 2])


def fit_absorbed(
    matrix: Matrix,
    y: Array,
    weights: Array,
    groupings: Sequence[Grouping],
    cluster: Grouping,
    *,
    title: str,
    response: str,
) -> Absorbed:
    """The regression of My on MX; the design's first column is the intercept.

    A column that is constant within the groups becomes constant, and is dropped as collinear.
    """
    absorber, share = Absorber(groupings), shares(weights)
    xy = np.vstack([np.asarray(matrix.values).T, y]).T
    means = share @ xy
    xy -= means
    # Each column's root mean square; i: rows, j: columns.
    spreads = np.sqrt(np.einsum("ij,ij->j", xy, xy) / len(y))
    spreads[spreads <= _CONSTANT * np.abs(means)] = np.inf
    xy /= spreads + TINY
    xy = absorber.within(xy, weights)
    is_left = np.sqrt(np.einsum("ij,ij->j", xy, xy) / len(y)) > _ABSORBED
    xy *= np.where(is_left, spreads, 0)
    xy += means
    within = replace(matrix, values=xy[:, :-1])
    model = fit_regression(Gaussian(), within, xy[:, -1], weights, title=title, response=response)
    data = replace(model.data, y=y, offset=model.data.offset + y - xy[:, -1])
    nested = tuple(map(cluster.holds, groupings))
    return Absorbed.from_fit(model, data=data, absorber=absorber, nested=nested)
