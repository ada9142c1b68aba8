"""Weighted means, contrasts and regressions within the arms of a trial's sites.

A *cell* is one arm of one site. Row i has the share p_i = w_i / (sum of w in its cell), so that a
cell's mean of v is sum p_i v_i. D_j(v) is the treated mean less the control mean in site j.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Matrix
from pymediate.fitting.basis import Basis, find_basis
from pymediate.fitting.cross_products import CrossProducts, group_sum_matrix
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR

# Relative to the values, variation within a cell that is below this is rounding error.
_ROUNDING = 1e-11


class SiteArms:
    """The cells. ``codes`` ``(rows,)`` is twice the site plus the arm, and ``share`` is p.

    Values are ``(rows,)`` or ``(rows, k)``. Totals, means and centring work for any other grouping
    of the rows too; only ``contrast`` and ``covariance`` need the two arms.
    """

    def __init__(self, codes: Array, weights: Array) -> None:
        self.codes, self.weights = codes, weights
        self.sizes = np.bincount(codes)
        self.share = weights / np.bincount(codes, weights)[codes]
        self._members = group_sum_matrix(codes, len(self.sizes))
        self.inverse_size = self.total(self.share**2)  # one over a cell's effective size
        # A residual from a weighted mean keeps this much of its variance: 1 - 1/n for equal ones.
        kept = 1 - 2 * self.share + self.inverse_size[codes]
        self.error_scale = self.share / np.sqrt(np.maximum(kept, 1e-12))

    def total(self, values: Array) -> Array:
        return self._members @ values

    def mean(self, values: Array) -> Array:
        return self.total((values.T * self.share).T)

    def centred(self, values: Array) -> Array:
        return values - self.mean(values)[self.codes]

    def centred_exactly(self, values: Array) -> Array:
        """With zeros, not rounding errors, in a cell where the values are constant."""
        centred = self.centred(values)
        varies = self.mean(centred**2) > _ROUNDING**2 * np.mean(values**2)
        return centred * varies[self.codes]

    def contrast(self, values: Array) -> Array:
        """D_j(values), with one row for each site."""
        means = self.mean(values)
        return means[1::2] - means[::2]

    def covariance(self, u: Array, v: Array) -> Array:
        """The sampling covariance of D_j(u) and D_j(v), ``(sites,)``.

            sum over the site's rows of p_i^2 u_i v_i / (1 - 2 p_i + sum_k p_k^2)

        Here u and v are centred in their cells, and k runs over row i's cell. With equal weights
        this is the usual s_uv / n of one arm plus that of the other.
        """
        by_cell = self.total(self.error_scale**2 * self.centred(u) * self.centred(v))
        return by_cell[::2] + by_cell[1::2]

    def basis(self, matrix: Matrix, rows: Array | None = None) -> Basis:
        """For the columns that vary within the cells of these rows."""
        return _basis_of(matrix, self.centred(matrix.values), rows)


def _basis_of(matrix: Matrix, within: Array, rows: Array | None) -> Basis:
    within[np.abs(within) <= _ROUNDING * np.abs(matrix.values).max(axis=0)] = 0
    return find_basis(replace(matrix, values=within), rows)


class WithinRegression:
    """Weighted least squares with cell fixed effects, on the rows that ``used`` marks.

        b = (X~' W X~)^-1 X~' W y~    (Frisch and Waugh 1933; Lovell 1963)

    A tilde marks what ``residualize`` leaves: it takes out each cell's mean, and may take out more,
    such as the cell's line in the mediator. ``columns`` ``(rows, columns)`` is X on all rows,
    centred overall, in the basis that b refers to.
    """

    def __init__(
        self, cells: SiteArms, matrix: Matrix, used: Array, residualize: Callable[[Array], Array]
    ) -> None:
        self._cells, self._rows, self._residualize = cells, np.flatnonzero(used), residualize
        self.transform = _basis_of(matrix, residualize(matrix.values), self._rows).transform
        self.columns = (matrix.values - matrix.values.mean(axis=0)) @ self.transform
        self._within = CrossProducts(residualize(self.columns)[self._rows])

    def responses(self, values: Array) -> Array:
        """y~ on the rows used, from ``values`` ``(rows, k)``."""
        return self._residualize(values)[self._rows]

    def fit(self, responses: Array, counts: Array | None = None) -> Array:
        """b, ``(draws, columns, k)``, with each row counted ``counts`` ``(draws, rows)`` times."""
        weights = self._cells.weights[None, self._rows]
        if counts is not None:
            weights = weights * (counts[:, self._rows] + ANCHOR)
        gram = self._within.gram(weights)
        return np.stack([solve_each(gram, self._within.cross(weights, y)) for y in responses.T], 2)
