"""Weighted cross-products of one design, and sums within groups, for many rows of weights.

The Gram matrix X'WX has the entries sum_i w_i x_ij x_ik. The products x_ij x_ik for j <= k are the
same in every resample, so one matrix product of the weights with a table of them gives the Gram
matrices of a whole block.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymediate.arrays import Array, row_chunks

_KEPT_CELLS = 2**23  # the largest table of column products that is stored
_WIDEST_PAIRED = 100  # columns; with more, a product for each draw is faster
_FEWEST_PAIRED = 12  # draws; with fewer, the table does not repay its cost


class CrossProducts:
    """A design X ``(rows, columns)`` with its cross-products; weights are ``(draws, rows)``."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.count, self.width = values.shape

    def __getstate__(self) -> dict[str, Any]:
        """Without the private tables, which are large and are made again on demand."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def cross(self, weights: Array, column: Array) -> Array:
        """X' diag(w) column for each row of weights: ``(draws, width)``."""
        total = np.zeros((len(weights), self.width))
        for part in row_chunks(self.count, self.width):
            total += weights[:, part] @ (self.values[part] * column[part, None])
        return total

    def gram(self, weights: Array, rows: slice = slice(None)) -> Array:
        """X' diag(w) X over ``rows`` for each row of weights: ``(draws, width, width)``."""
        values = self.values if rows == slice(None) else self.values[rows]
        if len(weights) < _FEWEST_PAIRED or self.width > _WIDEST_PAIRED:
            total = np.zeros((len(weights), self.width, self.width))
            for part in row_chunks(len(values), min(self.width, 32)):
                block = values[part]
                for draw, weight in enumerate(weights[:, part]):
                    total[draw] += (block.T * weight) @ block
            return total
        # One matrix product of the weights with the products of column pairs gives every Gram.
        if self._keeps_pairs:
            packed = weights @ self._kept_pairs[:, rows].T
        else:
            packed = np.zeros((len(weights), self.width * (self.width + 1) // 2))
            for part in row_chunks(len(values), self.width * 4):
                packed += weights[:, part] @ _pair_products(values[part]).T
        return self.unpacked(packed)

    @property
    def pairs(self) -> Array:
        """The products of every two columns, ``(pairs, rows)``."""
        return self._kept_pairs

    def unpacked(self, packed: Array) -> Array:
        """Sums of the ``pairs`` as Gram matrices."""
        return np.take(packed, self._unpacking, axis=1)

    def rough_gram(self, weights: Array, rows: slice) -> Array:
        """``gram`` to five digits in half the time, which is enough to steer Newton's method."""
        if len(weights) < _FEWEST_PAIRED or not self._keeps_pairs:
            return self.gram(weights, rows)
        packed = weights.astype(np.float32) @ self._single_pairs[:, rows].T
        gram = self.unpacked(packed.astype(float))
        diagonal = np.einsum("dii->di", gram)  # d: draws, i: columns; a writable view
        diagonal *= 1 + 1e-5  # above the rounding error, so a singular matrix stays positive
        return gram

    def rough_gram_on(self, rows: Array) -> Callable[[Array], Array]:
        """Grams in single precision, as a function of weights on just these rows."""
        if not self._keeps_pairs:
            values = self.values[rows].astype(np.float32)
            return lambda weights: np.array([(values.T * weight) @ values for weight in weights])
        pairs = self._single_pairs_by_row[rows]
        return lambda weights: self.unpacked(weights @ pairs)

    @cached_property
    def _single_pairs_by_row(self) -> Array:
        return self._single_pairs.T.copy()

    @property
    def _keeps_pairs(self) -> bool:
        return self.width <= _WIDEST_PAIRED and self.count * self.width**2 <= 2 * _KEPT_CELLS

    @cached_property
    def _single_pairs(self) -> Array:
        return _pair_products(self.values).astype(np.float32)

    @cached_property
    def _kept_pairs(self) -> Array:
        return _pair_products(self.values)

    @cached_property
    def _unpacking(self) -> Array:
        """``(width, width)``: the place of each entry of a Gram matrix among the ``pairs``."""
        upper = np.triu_indices(self.width)
        position = np.zeros((self.width, self.width), dtype=int)
        position[upper] = position.T[upper] = np.arange(len(upper[0]))
        return position


@dataclass(frozen=True)
class Observations:
    """What a regression is fitted to: the design X (``rows``), the response and the offset.

    ``penalty`` is the matrix S ``(width, width)`` of any smoothness penalty b'Sb.
    """

    rows: CrossProducts
    y: Array
    offset: Array
    penalty: Array | None = field(default=None, kw_only=True)

    def residuals(self, coefficients: Array) -> Array:
        """y - offset - X b, for a linear model."""
        return self.y - self.offset - self.rows.values @ coefficients


def _pair_products(values: Array) -> Array:
    """``(pairs, rows)``: x_j x_k for j <= k, in the order of ``np.triu_indices``."""
    columns = np.ascontiguousarray(values.T)
    width = len(columns)
    products = np.empty((width * (width + 1) // 2, len(values)))
    start = 0
    for j in range(width):
        np.multiply(columns[j:], columns[j], out=products[start : start + width - j])
        start += width - j
    return products


def group_sum_matrix(cells: Array, size: int, values: Array | None = None) -> sparse.csr_array:
    """The sparse matrix A ``(size, rows)`` for which A @ x sums x within groups.

    Row i of x, times ``values[i]`` if given, is added to the group ``cells[i]``. ``cells`` and
    ``values`` are both ``(rows,)``, or both ``(rows, k)`` if each row adds to k groups.
    """
    rows = np.repeat(np.arange(len(cells)), cells.size // len(cells))
    entries = np.ones(cells.size) if values is None else values.ravel()
    return sparse.csr_array((entries, (cells.ravel(), rows)), shape=(size, len(cells)))
