"""The array type, and the operations on rows that every layer needs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Selection = slice | Array  # of rows

TINY = 1e-300  # added to a divisor that may be zero, so that 0 / 0 is 0; it changes no other digit
_CHUNK_CELLS = 2**16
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
    """Variance over the rows (first axis), with no degrees-of-freedom factor."""
    share = shares(weights)
    return share @ (values - share @ values) ** 2


def residuals(values: Array, others: Array, weights: Array | None = None) -> Array:
    """What a constant and the columns of ``others`` leave unexplained, by least squares."""
    others = np.column_stack([others, np.ones(len(others))])
    root = np.ones(len(others)) if weights is None else np.sqrt(weights)
    slopes = np.linalg.lstsq(others * root[:, None], (values.T * root).T, rcond=1e-10)[0]
    return values - others @ slopes


class Standardised:
    """A column in SDs from its mean, up to ``limit``. No copy of it is kept."""

    def __init__(self, values: Array, limit: float = _CLIPPED) -> None:
        self._values, self._limit, self._mean, spread = values, limit, values.mean(), values.std()
        self._scale = 1 / spread if spread > 1e-12 * np.abs(values).max() else 0.0

    def __getitem__(self, rows: Selection) -> Array:
        return np.clip((self._values[rows] - self._mean) * self._scale, -self._limit, self._limit)


def group_sums(values: Array, groups: Array, count: int) -> Array:
    """Sum ``values`` ``(rows, k)`` within groups, giving ``(count, k)``."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)
