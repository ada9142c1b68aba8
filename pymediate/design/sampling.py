"""Rows in groups: clusters, sites, subgroups, and the levels of multilevel data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymediate.arrays import Array, group_sums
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


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled: their weights, and the groups that they lie in.

    ``units`` numbers the independent units (rows, clusters or sites) of the whole data, so that
    analyses of different subsets can share resamples. ``groups`` are those that the formulas name
    after a ``|``.
    """

    given_weights: Array
    weight_column: str | None
    units: Array
    unit_count: int
    cluster: Grouping | None = None
    site: Grouping | None = None
    by: Grouping | None = None
    groups: Mapping[str, Grouping] = field(default_factory=dict)

    @cached_property
    def weights(self) -> Array:
        """Sampling weights with mean one."""
        if self.weight_column is None:
            return self.given_weights
        return self.given_weights / self.given_weights.mean()

    @property
    def unit_grouping(self) -> Grouping | None:
        """That of the ``units``, unless they are the rows."""
        return self.cluster or self.site or coarsest(self.groups.values())

    @cached_property
    def rows_are_units(self) -> bool:
        return len(self.units) == self.unit_count and bool((np.diff(self.units) == 1).all())

    def by_unit(self, values: Array) -> Array:
        """``(rows, k)`` summed to ``(units, k)``; the same array if that changes nothing."""
        return values if self.rows_are_units else group_sums(values, self.units, self.unit_count)

    def take(self, rows: Array) -> Sampling:
        return replace(
            self,
            given_weights=self.given_weights[rows],
            units=self.units[rows],
            cluster=self.cluster and self.cluster.take(rows),
            site=self.site and self.site.take(rows),
            by=self.by and self.by.take(rows),
            groups={name: grouping.take(rows) for name, grouping in self.groups.items()},
        )
