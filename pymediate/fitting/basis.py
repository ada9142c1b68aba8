"""An orthogonal basis for a design, so that no scale or collinearity reaches the fitting.

The QR decomposition (X - center) / sqrt(n) = Q R is accumulated over blocks of rows, keeping only
R. Gram-Schmidt on the columns of R then drops each column that the earlier ones span, so that of
collinear columns the last goes, as in R's ``lm``. With R1 the triangular factor of the kept
columns, models are fitted on (X - center)[:, kept] R1^-1, and coefficients b in that basis are
R1^-1 b in the design's own columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymediate.arrays import Array, Selection, row_chunks
from pymediate.deferred import Deferred
from pymediate.design.formula.matrices import Column, Matrix

_COLLINEAR = 1e-10  # a column is dropped if the earlier ones leave less than this share of its size
_UNIDENTIFIED = 1e-6  # a row further than this along a null direction has no determined prediction


@dataclass(frozen=True)
class Basis:
    """``(X - center) @ transform`` has orthogonal columns with mean square one.

    ``kept`` are the indices of the columns that span it. ``restore`` is R1, and ``transform``
    ``(columns, kept)`` is R1^-1 with rows of zeros for the other columns. Each column of ``null``
    ``(columns, dropped)`` is a direction in which the data say nothing about the coefficients; it
    belongs to the column at the same place in ``dropped``. ``offsets`` is one for the columns that
    are offsets, and zero for the others.
    """

    columns: tuple[Column, ...]
    kept: Array
    dropped: Array
    center: Array
    transform: Array
    restore: Array
    null: Array
    offsets: Array

    @property
    def kept_columns(self) -> list[Column]:
        return [self.columns[j] for j in self.kept]

    def project(self, values: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """The design's rows in this basis, and their offsets."""
        shape = len(values if rows is None else rows), self.transform.shape[1]
        projected: Any = Deferred(shape, partial(self._projected, values, rows))
        offset = np.broadcast_to(0.0, shape[0])
        if self.offsets.any():
            offset = (values @ self.offsets)[slice(None) if rows is None else rows]
        return projected if isinstance(values, Deferred) else np.asarray(projected), offset

    def _projected(self, values: Array, rows: Array | None, part: Selection) -> Array:
        block = values[part if rows is None else rows[part]]
        return (block - self.center if self.center.any() else block) @ self.transform

    def original(self, projected: Array) -> Array:
        """The kept columns, back from the basis; dummies and counts come back exact."""
        values = projected @ self.restore + self.center[self.kept]
        rounded = np.round(values)
        is_whole = np.abs(values - rounded) <= 1e-10 * np.abs(values).max(axis=0, initial=0)
        return np.where(is_whole.all(axis=0), rounded + 0.0, values)

    def culprits(self, runaway: Array, projected: Array) -> list[str]:
        """The columns that move most where a fit diverges along ``(predictors, width)``."""
        coefficients = runaway @ self.transform[self.kept].T
        sizes = np.abs(coefficients).max(axis=0) * self.original(projected).std(axis=0)
        columns = self.kept_columns
        return [columns[j].name for j in np.argsort(-sizes) if sizes[j] > sizes.max() / 5]

    def undetermined(self, along_null: Array) -> Array:
        """Which rows' predictions hang on a dropped column, given ``design @ null``."""
        return np.asarray((np.abs(along_null) > _UNIDENTIFIED).any(axis=1))

    def unidentified(self, along_null: Array) -> list[str]:
        """The dropped columns on which a prediction would hang, given ``design @ null``."""
        reach = np.abs(along_null).reshape(-1, max(len(self.dropped), 1)).max(axis=0, initial=0)
        return [
            self.columns[j].name for j in self.dropped[reach[: len(self.dropped)] > _UNIDENTIFIED]
        ]


def find_basis(matrix: Matrix, rows: Array | None = None, *, centred: bool = False) -> Basis:
    """Keep each column that the earlier ones do not span; ``centred`` leaves the constant out."""
    values, width = matrix.values, len(matrix.columns)
    count = len(values) if rows is None else len(rows)
    offsets = np.array([column.offset for column in matrix.columns], dtype=float)
    blocks = [
        part if rows is None else rows[part] for part in row_chunks(count, min(width // 4, 8))
    ]
    center = np.zeros(width)
    if centred:
        center = sum(values[block].sum(axis=0) for block in blocks) / count * (1 - offsets)
    r_factor: Any = np.zeros((0, width))
    for block in blocks:
        stacked = np.vstack([r_factor, values[block] - center])
        r_factor = np.linalg.qr(stacked, mode="r")
    r_factor /= np.sqrt(count)
    sizes = np.sqrt(np.sum(r_factor**2, axis=0) + center**2)
    directions = np.zeros((width, len(r_factor)))
    # Up to the first column that is dropped, the directions are the triangle's own axes.
    diagonal = np.diag(r_factor)
    is_independent = (np.abs(diagonal) > _COLLINEAR * sizes[: len(diagonal)]) & (
        offsets[: len(diagonal)] == 0
    )
    kept = list(range(int(np.argmin([*is_independent, False]))))
    directions[kept, kept] = np.sign(diagonal[kept])
    for j in len(kept) + np.flatnonzero(offsets[len(kept) :] == 0):
        residual, earlier = r_factor[:, j], directions[: len(kept)]
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            residual = residual - (earlier @ residual) @ earlier
        if (length := np.linalg.norm(residual)) > _COLLINEAR * sizes[j]:
            directions[len(kept)] = residual / length
            kept.append(int(j))
    coordinates = directions[: len(kept)] @ r_factor
    restore = np.triu(coordinates[:, kept])
    transform = np.zeros((width, len(kept)))
    # NumPy's solver, not SciPy's: each has its own pool of BLAS threads, and the two would fight.
    transform[kept] = np.linalg.inv(restore)
    dropped = np.array(sorted({*np.flatnonzero(offsets == 0)} - {*kept}), dtype=int)
    null = -transform @ coordinates[:, dropped]
    null[dropped, np.arange(len(dropped))] = 1
    null /= [sizes[j] or _size_of_zeros(matrix, sizes, j) for j in dropped]
    return Basis(
        matrix.columns,
        np.array(kept, dtype=int),
        dropped,
        center,
        transform,
        restore,
        null,
        offsets,
    )


def _size_of_zeros(matrix: Matrix, sizes: Array, j: int) -> float:
    """A unit for a column that is zero in the fitted rows: its size in the other rows, or else
    that of the smallest column that shares a variable with it."""
    if size := np.abs(matrix.values[:, [j]]).max():
        return float(size)
    names = set(matrix.columns[j].variables)
    related = np.array([not names.isdisjoint(column.variables) for column in matrix.columns])
    return float(sizes[related & (sizes > 0)].min(initial=1))
