"""A few points that stand for many rows, in a costly function f of two or three numbers a row.

    f(x_i) ~ sum_p L_p(x_i) f(point_p),    sum_i a_i f(x_i) ~ sum_p weight_p f(point_p),

where weight_p = sum_i a_i L_p(x_i), and a_i is row i's share. The L_p are the weights of cubic
Lagrange interpolation on an even grid, with four knots in each coordinate. Where the distinct rows
are few, they are the points themselves and the result is exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymediate.arrays import Array, Selection, row_chunks

_MOST_CELLS = 2**21  # of the whole grid
_FEW_ROWS = 1000  # up to this many distinct rows, nothing is interpolated


class RowGrid:
    """``coordinates`` are the x_i, ``(coordinates, rows)``, and ``step`` is the grid's spacing.

    ``points`` is ``(coordinates, points)``, and ``weights`` ``(points,)`` give the rows' average.
    """

    def __init__(self, coordinates: Array, share: Array, step: float) -> None:
        self._coordinates, self._step = coordinates, step
        self._low = coordinates.min(axis=1) - step
        extent = np.ptp(coordinates, axis=1)
        self._varies = extent > 1e-9
        self._shape = np.where(self._varies, extent / step + 4, 1).astype(int)
        # Irrational multipliers give distinct rows distinct keys.
        key = np.round(np.sqrt([1, 2, 3])[: len(coordinates)] @ coordinates, 11)
        _, first, self._position = np.unique(key, return_index=True, return_inverse=True)
        self.points, self.weights = coordinates[:, first], np.bincount(self._position, share)
        self._knots: Array | None = None
        if len(first) > _FEW_ROWS and self._shape.astype(float).prod() <= _MOST_CELLS:
            self._interpolate(share)

    def _interpolate(self, share: Array) -> None:
        weights, used = np.zeros(self._shape.prod()), np.zeros(self._shape.prod(), dtype=bool)
        for part in row_chunks(len(share), 1):
            for cells, weight in self._neighbours(part):
                weights += np.bincount(cells, weight * share[part], len(weights))
                used[cells] = True
        if used.sum() < len(self.weights) / 1.5:
            self._knots = np.cumsum(used) - 1
            places = np.array(np.unravel_index(np.flatnonzero(used), self._shape))
            places[~self._varies] = 1
            self.points, self.weights = self._low[:, None] + self._step * places, weights[used]

    def _neighbours(self, rows: Selection) -> Iterator[tuple[Array, Array]]:
        """Each of the rows' surrounding knots, with Lagrange's weights."""
        places = (self._coordinates[:, rows] - self._low[:, None]) / self._step
        sides = []
        for place, size in zip(places[self._varies], self._shape[self._varies], strict=True):
            cell = np.clip(place.astype(int), 1, size - 3)
            a, b, c, d = (place - cell - j for j in (-1, 0, 1, 2))
            sides.append(
                (size, cell, [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
            )
        for offsets in np.ndindex(*[4] * len(sides)):
            cells, weight = np.zeros(places.shape[1], dtype=int), np.ones(places.shape[1])
            for (size, cell, weights), j in zip(sides, offsets, strict=True):
                cells, weight = cells * size + cell + j - 1, weight * weights[j]
            yield cells, weight

    def on_rows(self, values: Array, rows: Selection) -> Array:
        """Interpolate ``values`` of f from the points, ``(points, ...)``, to ``(rows, ...)``."""
        if self._knots is None:
            return values[self._position[rows]]
        cells, weights = (np.array(part).T for part in zip(*self._neighbours(rows), strict=True))
        starts = np.arange(len(cells) + 1) * cells.shape[1]
        layout = weights.ravel(), self._knots[cells].ravel(), starts
        interpolation = sparse.csr_array(layout, shape=(len(cells), len(values)))
        return (interpolation @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
