"""The array type, and the operations on rows that every layer needs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Selection = slice | Array  # of rows

TINY = 1e-300  # added to a divisor that may be zero, so that 0 / 0 is 0; it changes no other digit
_CHUNK_CELLS = 2**16  # half a megabyte of floats, which a processor's cache holds
_CONSTANT_SD = 1e-12  # of the largest value: a column with a smaller SD is constant
_RANK_TOLERANCE = 1e-10  # of the largest singular value: smaller ones count as zero
_CLIPPED = 3.0  # SDs, so that no outlier dominates a power or a product


def row_chunks(rows: int, width: int, fewest: int = 256) -> Iterator[slice]:
    """Slices of the rows, each small enough that ``(width, rows)`` temporaries stay cached."""
    size = max(fewest, _CHUNK_CELLS // max(width, 1))
    for start in range(0, rows, size):
        yield slice(start, min(start + size, rows))


def shares(weights: Array) -> Array:
    """Weights scaled to sum to one along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)


def weighted_variance(values: Array, weights: Array) -> Any:
    """sum_i p_i (x_i - m)^2, where p_i = w_i / sum(w) and m = sum_i p_i x_i.

    ``values`` is ``(rows,)`` or ``(rows, k)``. There is no degrees-of-freedom factor.
    """
    share = shares(weights)
    return share @ (values - share @ values) ** 2


def residualize(values: Array, others: Array, weights: Array | None = None) -> Array:
    """Residualize ``values`` on a constant and the columns of ``others``.

        y - X b,    where X = [others, 1] and b minimises sum_i w_i (y_i - x_i'b)^2

    ``values`` (y) is ``(rows,)`` or ``(rows, k)``, and the result has its shape. ``others`` may be
    collinear.
    """
    others = np.column_stack([others, np.ones(len(others))])
    root_weights = np.ones(len(others)) if weights is None else np.sqrt(weights)
    coefficients = np.linalg.lstsq(
        others * root_weights[:, None], (values.T * root_weights).T, rcond=_RANK_TOLERANCE
    )[0]
    return values - others @ coefficients


class Standardised:
    """(x - mean) / sd, clipped to [-limit, limit]; zero for a constant column.

    It is computed for the rows asked for, so that no copy of the column is kept.
    """

    def __init__(self, values: Array, limit: float = _CLIPPED) -> None:
        self._values, self._limit, self._mean, spread = values, limit, values.mean(), values.std()
        self._scale = 1 / spread if spread > _CONSTANT_SD * np.abs(values).max() else 0.0

    def __getitem__(self, rows: Selection) -> Array:
        return np.clip((self._values[rows] - self._mean) * self._scale, -self._limit, self._limit)


def group_sums(values: Array, groups: Array, count: int) -> Array:
    """Sum ``values`` ``(rows, k)`` within groups, giving ``(count, k)``."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)
