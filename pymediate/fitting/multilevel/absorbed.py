"""A linear regression with an intercept for each group of one or more factors, and no dummies.

The fit is that of the deviations from the groups' effects (Frisch, Waugh and Lovell), with the
grand means put back. Each row's effects then stand in its offset.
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
from pymediate.fitting.cross_products import summing
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR, Regression, fit_regression

_MOST_DENSE = 400  # levels beyond the largest factor's
_ABSORBED = 1e-8  # a column's spread within the groups, as a share of its whole spread


class Absorber:
    """The largest factor is removed by its means; the others' effects solve what that leaves."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.groupings = groupings
        largest, *others = sorted(groupings, key=lambda grouping: -len(grouping.sizes))
        self._codes, self._largest = largest.compact, _indicators(largest)
        self._others = sparse.vstack([*map(_indicators, others)], "csr") if others else None

    def within(self, values: Array, weights: Array) -> Array:
        """What the groups leave of ``(rows, k)``."""
        by_group = (self._largest * weights).tocsr()
        totals = by_group.sum(axis=1)

        def centred(column: Array) -> Array:
            return column - (by_group @ column / totals)[self._codes]

        # A column at a time, since fresh memory for all of them costs more than the sums.
        rest = np.array(values, order="F")
        for column in rest.T:
            column[:] = centred(column)
        if self._others is not None:
            by_other = (self._others * weights).tocsr()
            tied = (by_other @ self._largest.T * totals**-0.5).tocsr()
            right = np.column_stack([by_other @ column for column in rest.T])
            effects = self._solve((by_other @ self._others.T).tocsr(), tied, right)
            for column, own in zip(rest.T, effects.T, strict=True):
                column -= centred(own @ self._others)
        return rest

    def _solve(self, gram: sparse.csr_array, tied: sparse.csr_array, right: Array) -> Array:
        """Any solution of ``(gram - tied tied') x = right``, which is singular."""
        scale = gram.diagonal() ** -0.5
        right = right * scale[:, None]
        if len(right) <= _MOST_DENSE:
            system = (gram - tied @ tied.T).toarray() * np.outer(scale, scale)
            return scale[:, None] * (linalg.pinvh(system, atol=1e-11) @ right)
        back = tied.T.tocsr()
        operator = LinearOperator(
            gram.shape,
            lambda x: scale * (gram @ (scale * x) - tied @ (back @ (scale * x))),
            dtype=float,
        )
        solved = [cg(operator, column, rtol=1e-11, atol=1e-11) for column in right.T]
        if any(failed for _, failed in solved):
            raise MediationError(
                f"The effects of {listing(g.column for g in self.groupings)} could not be absorbed "
                "together: their groups hardly overlap. Absorb fewer."
            )
        return scale[:, None] * np.column_stack([x for x, _ in solved])


def _indicators(grouping: Grouping) -> sparse.csr_array:
    return summing(grouping.compact, len(grouping.sizes))


@dataclass(frozen=True, kw_only=True)
class Absorbed(Regression):
    """``nested`` says of each factor whether its groups lie within the clusters."""

    absorber: Absorber
    nested: tuple[bool, ...]

    @property
    def _levels(self) -> list[int]:
        return [len(grouping.sizes) - 1 for grouping in self.absorber.groupings]

    def counted(self, free: Collection[str]) -> int:
        costly = (n for n, nested in zip(self._levels, self.nested, strict=True) if not nested)
        return super().counted(free) + sum(costly)

    @property
    def row_variance(self) -> float:
        freedom = len(self.weights) - self.data.rows.width - sum(self._levels)
        return float(self.weights @ self.row_errors() ** 2 / max(freedom, 1))

    def refit(self, weights: Array) -> Array:
        if all(self.nested):  # a cluster's deviations are then the same in every resample
            return super().refit(weights)
        return np.array([self._refit(own + ANCHOR) for own in weights])

    def _refit(self, weights: Array) -> Array:
        data, share = self.data, shares(weights)
        design, y = np.asarray(data.rows.values), data.y - data.offset
        rest = self.absorber.within(np.column_stack([design[:, 1:], y]), weights)
        sums = rest.T * share @ rest
        slopes = solve_each(sums[None, :-1, :-1], sums[None, :-1, -1])[0]
        level = share @ (y - design[:, 1:] @ slopes) / design[0, 0]
        variance = (sums[-1, -1] - slopes @ sums[:-1, -1]) / self.family.retained
        return np.array([level, *slopes, np.log(variance) / 2])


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
    """The design's first column is the intercept."""
    absorber, share = Absorber(groupings), shares(weights)
    both = np.vstack([np.asarray(matrix.values).T, y]).T
    means = share @ both
    both -= means
    spreads = np.sqrt(np.einsum("ij,ij->j", both, both) / len(y))
    spreads[spreads <= 1e-12 * np.abs(means)] = np.inf
    both /= spreads + TINY
    both = absorber.within(both, weights)
    is_left = np.sqrt(np.einsum("ij,ij->j", both, both) / len(y)) > _ABSORBED
    both *= np.where(is_left, spreads, 0)
    both += means
    within = replace(matrix, values=both[:, :-1])
    model = fit_regression(Gaussian(), within, both[:, -1], weights, title=title, response=response)
    data = replace(model.data, y=y, offset=model.data.offset + y - both[:, -1])
    nested = tuple(map(cluster.holds, groupings))
    return Absorbed.from_fit(model, data=data, absorber=absorber, nested=nested)
