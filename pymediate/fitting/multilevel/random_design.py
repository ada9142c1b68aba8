"""The random effects' design Z, and the system I + L'Z'WZL for many draws at once.

The effects are L u, with u standard normal and L a block-diagonal Cholesky factor (Bates et al.
2015). The factor with the most effects is the inner one, and the others are outer. A unit is a set
of rows that shares no group with any other row: a school, or with crossed groups the whole sample.
Within a unit, with the inner effects first,

    I + L'Z'WZL = [A  B]      A has a small block for each inner group
                  [B' C]      C is one dense block for the outer effects

A is eliminated first, which leaves the Schur complement S = C - B'A^-1 B. The log determinant is
log det A + log det S, and the solution for a right-hand side (f, g) is

    outer = S^-1 (g - B'A^-1 f),    inner = A^-1 f - A^-1 B outer
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymediate.arrays import Array, transposed
from pymediate.errors import MediationError, listing
from pymediate.fitting.cross_products import group_sum_matrix

_MOST_CELLS = 2**25  # in the blocks of one draw's system
_FEW_UNITS = 16  # up to here, a loop over the units is faster than a sparse sum


@dataclass(frozen=True)
class Factor:
    """One grouping's k random effects, which are correlated within ``blocks`` of these sizes.

    ``codes`` ``(rows,)`` give each row's group. ``values`` ``(rows, k)`` are its columns of Z: the
    columns ``names`` times ``scaling``, which makes them orthonormal within a block.
    """

    group: str
    codes: Array
    names: tuple[str, ...]
    values: Array
    scaling: Array
    blocks: tuple[int, ...]

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The free places of L, row by row."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return [(a, b) for a in range(len(block)) for b in range(a + 1) if block[a] == block[b]]

    def cholesky(self, theta: Array) -> Array:
        """``(draws, k, k)``: a group's lower-triangular block of L, from its free entries."""
        matrix = np.zeros((len(theta), len(self.names), len(self.names)))
        rows, columns = np.transpose(self.entries)
        matrix[:, rows, columns] = theta
        return matrix


class EffectBlocks(NamedTuple):
    """An array with a row for each random effect, in two parts.

    ``inner`` is ``(draws, groups, k, columns)`` and ``outer``
    ``(draws, units, outer effects, columns)``.
    """

    inner: Array
    outer: Array


class RandomDesign:
    """The sparse design Z, with its products and its partition into independent units.

    ``units`` gives each row's unit, and ``inner_units`` each inner group's. Every unit has as many
    places for outer effects as the largest one needs; an unused place has a column of zeros in Z.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self._inner = inner = max(factors, key=lambda factor: factor.count * len(factor.names))
        self._outer = [factor for factor in factors if factor is not inner]
        self.inner_units = _components(inner, self._outer)
        self.units = self.inner_units[inner.codes]
        self.unit_count = count = int(self.inner_units.max()) + 1
        self.first_rows = np.unique(self.units, return_index=True)[1]
        rows, k = inner.values.shape
        places, values, width = [np.zeros((rows, 0), int)], [np.zeros((rows, 0))], 0
        self._slots: list[int] = []
        for factor in self._outer:
            ranks, size = _ranks_in_units(factor.codes, self.units), len(factor.names)
            places.append(width + ranks[:, None] * size + np.arange(size))
            values.append(factor.values)
            self._slots.append(int(ranks.max()) + 1)
            width += self._slots[-1] * size
        self.cells = (inner.count * k + count * width) * (width + k)
        if self.cells > _MOST_CELLS:
            raise MediationError(
                f"The groups of {listing(factor.group for factor in factors)} are crossed, and too "
                "many for random effects. Absorb them, as in '| a + b', or keep one random term."
            )
        self._shapes = (inner.count, k), (count, width)
        place, outer = np.hstack(places), np.hstack(values)
        inner_places = inner.codes[:, None] * k + np.arange(k)
        outer_places = self.units[:, None] * width + place
        self._by_effect = (
            group_sum_matrix(inner_places, inner.count * k, inner.values),
            group_sum_matrix(outer_places, count * width, outer),
        )
        self._by_pair = (
            _summing_pairs(
                inner_places, inner.values, inner_places % k, inner.values, inner.count * k, k
            ),
            _summing_pairs(inner_places, inner.values, place, outer, inner.count * k, width),
            _summing_pairs(outer_places, outer, place, outer, count * width, width),
        )
        self._rows_by_unit = group_sum_matrix(self.units, count)
        self._by_unit = group_sum_matrix(self.inner_units, count)

    @property
    def diagonal(self) -> Array:
        """Which of the parameters ``theta`` lie on the diagonal of L."""
        return np.array([a == b for factor in self.factors for a, b in factor.entries])

    def cholesky_factors(self, theta: Array) -> list[Array]:
        """Each factor's block of L, ``(draws, k, k)``, from ``theta`` ``(draws, entries)``."""
        ends = np.cumsum([len(factor.entries) for factor in self.factors])
        parts = np.split(theta, ends[:-1], axis=1)
        return [factor.cholesky(part) for factor, part in zip(self.factors, parts, strict=True)]

    def cholesky(self, theta: Array) -> EffectBlocks:
        """L, as the block that all inner groups share and the one that all units share."""
        by_group = {
            f.group: x for f, x in zip(self.factors, self.cholesky_factors(theta), strict=True)
        }
        width, start = self._shapes[1][1], 0
        outer = np.zeros((len(theta), width, width))
        for factor, slots in zip(self._outer, self._slots, strict=True):
            stop = start + slots * len(factor.names)
            outer[:, start:stop, start:stop] = np.kron(np.eye(slots), by_group[factor.group])
            start = stop
        return EffectBlocks(by_group[self._inner.group][:, None], outer[:, None])

    def cross(self, values: Array) -> EffectBlocks:
        """Z' times ``(draws, rows, columns)``."""
        parts = zip(self._by_effect, self._shapes, strict=True)
        return EffectBlocks(
            *(_applied(by, values).reshape(len(values), *s, values.shape[2]) for by, s in parts)
        )

    def expand(self, effects: EffectBlocks) -> Array:
        """Z times the effects: ``(draws, rows, columns)``."""
        inner, outer = (
            _applied(by.T, part.reshape(len(part), by.shape[0], part.shape[3]))
            for by, part in zip(self._by_effect, effects, strict=True)
        )
        return inner + outer

    def grams(self, weights: Array) -> list[Array]:
        """Z'WZ for row weights ``(draws, rows)``: its inner, mixed and outer blocks."""
        (groups, k), (units, width) = self._shapes
        shapes = (groups, k, k), (groups, k, width), (units, width, width)
        pairs = zip(self._by_pair, shapes, strict=True)
        return [_applied(by, weights).reshape(len(weights), *shape) for by, shape in pairs]

    def rows_by_unit(self, values: Array) -> Array:
        return _applied(self._rows_by_unit, values)

    def groups_by_unit(self, values: Array) -> Array:
        return _applied(self._by_unit, values)

    def products_by_unit(self, first: Array, second: Array) -> Array:
        """``first' second``, summed over each unit's inner groups."""
        if not first.size:
            return np.zeros((len(first), self.unit_count, 0, second.shape[3]))
        if self.unit_count > _FEW_UNITS:
            return self.groups_by_unit(times(transposed(first), second))
        members = [self.inner_units == unit for unit in range(self.unit_count)]
        return np.stack([summed_products(first[:, m], second[:, m]) for m in members], axis=1)


class PenalizedSystem:
    """I + L'Z'WZL, factorised. ``log_determinant`` is ``(draws, units)``.

    ``_inner`` is A^-1, ``_eliminated`` is A^-1 B and ``_outer`` is S^-1.
    """

    def __init__(
        self, structure: RandomDesign, grams: Sequence[Array], cholesky: EffectBlocks
    ) -> None:
        self._structure, self._cholesky = structure, cholesky
        inner, outer = cholesky
        inner_block, cross_block, outer_block = (
            times(times(transposed(left), gram), right)
            for left, gram, right in zip(
                (inner, inner, outer), grams, (inner, outer, outer), strict=True
            )
        )
        self._inner, by_group = _inverted(inner_block + np.eye(inner_block.shape[-1]))
        self._eliminated = times(self._inner, cross_block)
        schur = (
            outer_block
            + np.eye(outer_block.shape[-1])
            - structure.products_by_unit(cross_block, self._eliminated)
        )
        self._outer, by_unit = _inverted(schur)
        self.log_determinant = structure.groups_by_unit(by_group) + by_unit

    def scaled(self, effects: EffectBlocks) -> EffectBlocks:
        """L times the effects."""
        return EffectBlocks(*map(times, self._cholesky, effects))

    def transposed_scaled(self, effects: EffectBlocks) -> EffectBlocks:
        """L' times the effects."""
        return EffectBlocks(*map(times, map(transposed, self._cholesky), effects))

    def solve(self, right: EffectBlocks) -> EffectBlocks:
        """(I + L'Z'WZL)^-1 times ``right``."""
        inner = times(self._inner, right.inner)
        if not right.outer.size:
            return EffectBlocks(inner, right.outer)
        reduced = right.outer - self._structure.products_by_unit(self._eliminated, right.inner)
        outer = times(self._outer, reduced)
        by_group = outer if outer.shape[1] == 1 else outer[:, self._structure.inner_units]
        return EffectBlocks(inner - times(self._eliminated, by_group), outer)


def times(first: Array, second: Array) -> Array:
    """The product of two stacks of matrices, without a call to BLAS for each small one."""
    if first.shape[-1] == 1:
        return first * second
    if second.shape[1] == 1 and first.shape[:2] > (len(second), 1):
        flat = first.reshape(len(first), first.shape[1] * first.shape[2], first.shape[3])
        return (flat @ second[:, 0]).reshape(*first.shape[:3], second.shape[3])
    return first @ second


def summed_products(first: Array, second: Array) -> Array:
    """``first' second``, summed over the second axis."""
    left, right = (x.reshape(len(x), x.shape[1] * x.shape[2], x.shape[3]) for x in (first, second))
    return transposed(left) @ right


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses and the log determinants of a stack of matrices."""
    if matrices.shape[-1] <= 1:
        return 1 / matrices, np.log(matrices).sum(axis=(-1, -2))
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def _applied(matrix: sparse.sparray, values: Array) -> Array:
    """The sparse matrix times ``values``, along their second axis."""
    flat = values.swapaxes(0, 1).reshape(
        values.shape[1], len(values) * int(np.prod(values.shape[2:]))
    )
    return (matrix @ flat).reshape(matrix.shape[0], len(values), *values.shape[2:]).swapaxes(0, 1)


def _summing_pairs(
    cells: Array, values: Array, columns: Array, others: Array, size: int, width: int
) -> sparse.csr_array:
    """The matrix that takes row weights to a block of Z'WZ, flattened from ``(size, width)``."""
    shape = len(cells), cells.shape[1] * columns.shape[1]
    places = (cells[:, :, None] * width + columns[:, None]).reshape(shape)
    return group_sum_matrix(
        places, size * width, (values[:, :, None] * others[:, None]).reshape(shape)
    )


def _components(inner: Factor, outer: Sequence[Factor]) -> Array:
    """Each inner group's unit: groups that share a row are in the same one."""
    links = sparse.hstack(
        [sparse.csr_array((inner.count, 0))]
        + [sparse.csr_array((np.ones(len(f.codes)), (inner.codes, f.codes))) for f in outer]
    )
    graph = sparse.block_diag([sparse.csr_array((0, inner.count)), links])
    graph = sparse.vstack([graph, sparse.csr_array((links.shape[1], graph.shape[1]))])
    return csgraph.connected_components(graph, directed=False)[1][: inner.count]


def _ranks_in_units(codes: Array, units: Array) -> Array:
    """For each row, its group's place among the groups of its unit."""
    group_units = np.zeros(codes.max() + 1, dtype=int)
    group_units[codes] = units
    order = np.argsort(group_units, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(group_units)) - np.searchsorted(
        group_units[order], group_units[order]
    )
    return ranks[codes]
