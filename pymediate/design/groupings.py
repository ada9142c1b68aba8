"""Rows in groups: clusters, sites, subgroups, and the levels of multilevel data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import MediationError


@dataclass(frozen=True)
class Grouping:
    """Each row's position in ``labels``, which are those of the whole data."""

    column: str
    codes: Array
    labels: tuple[Any, ...]

    def take(self, rows: Array) -> Grouping:
        return replace(self, codes=self.codes[rows])

    @cached_property
    def _used(self) -> tuple[Array, Array, Array]:
        _, first, compact, sizes = np.unique(self.codes, True, True, True)
        return first, compact, sizes

    @property
    def first(self) -> Array:
        """A row of each group that has any."""
        return self._used[0]

    @property
    def compact(self) -> Array:
        """The codes, counting only those groups."""
        return self._used[1]

    @property
    def sizes(self) -> Array:
        return self._used[2]

    def is_constant(self, values: Array) -> bool:
        """Whether ``values`` are the same, but for rounding, throughout each group."""
        return bool(np.abs(values - values[self.first][self.compact]).max() <= 1e-9 * values.std())

    def holds(self, other: Grouping) -> bool:
        """Whether each of the ``other`` groups lies within one of these."""
        return other.is_constant(self.codes)

    def is_same(self, other: Grouping) -> bool:
        return self is other or (len(self.sizes) == len(other.sizes) and self.holds(other))

    def check_is_a_level(self) -> None:
        if len(self.sizes) == 1:
            raise MediationError(
                f"The group column {self.column!r} has one level only in the analysed rows, so "
                "nothing varies between its groups. Leave its term out of the formulas."
            )
        if self.sizes.max() == 1:
            raise MediationError(
                f"The group column {self.column!r} has one row in every group, so its groups "
                "cannot be told from the rows. Name a coarser grouping, or leave its term out; "
                "repeated measures need a row for each occasion."
            )


def combined(parts: Sequence[Grouping]) -> Grouping:
    """The combinations that occur."""
    if len(parts) == 1:
        return parts[0]
    used, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    labels = (tuple(p.labels[j] for p, j in zip(parts, own, strict=True)) for own in used.T)
    return Grouping(":".join(part.column for part in parts), codes.ravel(), tuple(labels))


def coarsest(groupings: Iterable[Grouping]) -> Grouping | None:
    return min(groupings, key=lambda grouping: len(grouping.labels), default=None)
