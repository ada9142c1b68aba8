"""Tall matrices that are put together a few rows at a time, so that they take no memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pymediate.arrays import Array, Selection, row_chunks

MOST_CELLS = 2**25  # of a matrix that is simply kept
_WIDEST = 64  # wider ones would take too long to put together again
_CHUNK_WIDTH = 32  # wider matrices get no shorter chunks, since each has a cost for each column


def is_worth_deferring(rows: int, columns: int) -> bool:
    return rows * columns > MOST_CELLS and 0 < columns <= _WIDEST


class Deferred(NDArrayOperatorsMixin):
    """A matrix ``(rows, columns)`` whose rows are computed on demand, by ``block(rows)``.

    Taking rows, X B and A X never hold the whole of it: X B is stacked from chunks of rows X_c B,
    and A X is the sum of A_c X_c. Any other use makes the whole array.
    """

    ndim = 2

    def __init__(self, shape: tuple[int, int], block: Callable[[Selection], Array]) -> None:
        self.shape, self.size, self._block = shape, shape[0] * shape[1], block

    def __len__(self) -> int:
        return self.shape[0]

    def _row_chunks(self) -> list[slice]:
        return list(row_chunks(len(self), min(self.shape[1], _CHUNK_WIDTH)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty(self.shape, dtype)
        for chunk in self._row_chunks():
            whole[chunk] = self._block(chunk)
        return whole

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, slice) or (isinstance(key, np.ndarray) and key.dtype.kind == "i"):
            return self._block(key)
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and not options:
            left, right = inputs
            if left is self and isinstance(right, np.ndarray) and right.ndim <= 2:
                product = np.empty((len(self), *right.shape[1:]))
                for chunk in self._row_chunks():
                    product[chunk] = self._block(chunk) @ right
                return product
            if isinstance(left, np.ndarray):
                return sum(left[..., chunk] @ self._block(chunk) for chunk in self._row_chunks())
        arrays = (np.asarray(item) if isinstance(item, Deferred) else item for item in inputs)
        return getattr(ufunc, method)(*arrays, **options)


class SideBySide(Deferred):
    """A matrix of separate ``columns``, which stay where they are, as in the user's table."""

    def __init__(self, columns: Sequence[Array]) -> None:
        super().__init__((len(columns[0]), len(columns)), self._stacked)
        self._columns = columns

    def _stacked(self, rows: Selection) -> Array:
        return np.array([column[rows] for column in self._columns]).T

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, tuple) and isinstance(key[0], slice) and np.ndim(key[1]) == 1:
            chosen = np.arange(self.shape[1])[key[1]]
            if len(chosen):
                return np.array([self._columns[j][key[0]] for j in chosen]).T
            return np.empty((len(self), 0))[key[0]]
        return super().__getitem__(key)

    def take(self, indices: Array, axis: int, **options: Any) -> Any:
        if axis == 1 and len(indices):
            return SideBySide([self._columns[j] for j in indices])
        return np.asarray(self).take(indices, axis, **options)
