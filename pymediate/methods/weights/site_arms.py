"""Means, contrasts and regressions within the cells of a trial: its sites' arms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Matrix
from pymediate.fitting.basis import Basis, find_basis
from pymediate.fitting.cross_products import Rows, summing
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR


class Cells:
    """``codes`` is twice the site plus the arm. Values are ``(rows,)`` or ``(rows, k)``."""

    def __init__(self, codes: Array, weights: Array) -> None:
        self.codes, self.weights = codes, weights
        self.sizes = np.bincount(codes)
        self.share = weights / np.bincount(codes, weights)[codes]
        self._members = summing(codes, len(self.sizes))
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
        varies = self.mean(centred**2) > 1e-22 * np.mean(values**2)
        return centred * varies[self.codes]

    def contrast(self, values: Array) -> Array:
        """Each site's treated mean less its control mean."""
        means = self.mean(values)
        return means[1::2] - means[::2]

    def covariance(self, first: Array, second: Array) -> Array:
        """The sampling covariance of two contrasts in each site."""
        by_cell = self.total(self.error_scale**2 * self.centred(first) * self.centred(second))
        return by_cell[::2] + by_cell[1::2]

    def basis(self, matrix: Matrix, rows: Array | None = None) -> Basis:
        """For the columns that vary within the cells of these rows."""
        return _basis_of(matrix, self.centred(matrix.values), rows)


def _basis_of(matrix: Matrix, within: Array, rows: Array | None) -> Basis:
    within[np.abs(within) <= 1e-11 * np.abs(matrix.values).max(axis=0)] = 0
    return find_basis(replace(matrix, values=within), rows)


class WithinRegression:
    """Least squares with an intercept for each cell, on the rows that ``used`` marks.

    ``residuals`` takes out of any columns what each cell has of its own: at least its mean.
    ``columns`` holds the design for all rows, in the basis that the coefficients refer to.
    """

    def __init__(
        self, cells: Cells, matrix: Matrix, used: Array, residuals: Callable[[Array], Array]
    ) -> None:
        self._cells, self._rows, self._residuals = cells, np.flatnonzero(used), residuals
        self.transform = _basis_of(matrix, residuals(matrix.values), self._rows).transform
        self.columns = (matrix.values - matrix.values.mean(axis=0)) @ self.transform
        self._within = Rows(residuals(self.columns)[self._rows])

    def responses(self, values: Array) -> Array:
        """``(rows, k)`` as ``fit`` takes them."""
        return self._residuals(values)[self._rows]

    def fit(self, responses: Array, counts: Array | None = None) -> Array:
        """``(draws, columns, responses)``, with each row counted ``counts`` times."""
        weights = self._cells.weights[None, self._rows]
        if counts is not None:
            weights = weights * (counts[:, self._rows] + ANCHOR)
        gram = self._within.gram(weights)
        return np.stack([solve_each(gram, self._within.cross(weights, y)) for y in responses.T], 2)
