"""How the rows were sampled: their weights, and their clusters, sites and other groups.

A ``Grouping`` is one partition of the rows. ``Sampling`` holds all those of an analysis, and says
which units are independent.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymediate.arrays import Array, group_sums
from pymediate.errors import MediationError

_ROUNDING = 1e-9  # in standard deviations: smaller differences within a group are no variation


@dataclass(frozen=True)
class Sampling:
    """The rows' weights, the independent units, and the groupings.

    ``given_weights`` ``(rows,)`` are those of ``weight_column``, or ones if there is none.
    ``units`` ``(rows,)`` numbers each row's independent unit (a row, a cluster or a site) among the
    ``unit_count`` of the whole data, so that analyses of different subsets can share resamples.
    ``cluster``, ``site`` and ``by`` come from the arguments of those names, and ``groups`` are the
    groupings that the formulas name after a ``|``.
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
        """The sampling weights scaled to a mean of one, w_i / mean(w), ``(rows,)``."""
        if self.weight_column is None:
            return self.given_weights
        return self.given_weights / self.given_weights.mean()

    @property
    def unit_grouping(self) -> Grouping | None:
        """The grouping whose groups are the ``units``; None if the rows are."""
        return self.cluster or self.site or coarsest(self.groups.values())

    @cached_property
    def rows_are_units(self) -> bool:
        """Whether row i is unit i, for every unit of the whole data."""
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


@dataclass(frozen=True)
class Grouping:
    """A partition of the rows by the values of ``column``.

    ``codes`` ``(rows,)`` gives each row's position in ``labels``. The labels are those of the whole
    data, so in a subset some groups may be empty. ``first``, ``compact`` and ``sizes`` count only
    the groups that have rows.
    """

    column: str
    codes: Array
    labels: tuple[Any, ...]

    @property
    def first(self) -> Array:
        """The first row of each group, ``(groups,)``."""
        return self._occupied[0]

    @property
    def compact(self) -> Array:
        """Each row's group, numbered from 0 with no gaps, ``(rows,)``."""
        return self._occupied[1]

    @property
    def sizes(self) -> Array:
        """The number of rows in each group, ``(groups,)``."""
        return self._occupied[2]

    @cached_property
    def _occupied(self) -> tuple[Array, Array, Array]:
        _, first, compact, sizes = np.unique(
            self.codes, return_index=True, return_inverse=True, return_counts=True
        )
        return first, compact, sizes

    def is_constant(self, values: Array) -> bool:
        """Whether ``values`` are the same, but for rounding, throughout each group."""
        differences = values - values[self.first][self.compact]
        return bool(np.abs(differences).max() <= _ROUNDING * values.std())

    def holds(self, other: Grouping) -> bool:
        """Whether ``other`` is nested in this: each of its groups lies within one of these."""
        return other.is_constant(self.codes)

    def is_same(self, other: Grouping) -> bool:
        """Whether both divide the rows alike, whatever their labels."""
        return self is other or (len(self.sizes) == len(other.sizes) and self.holds(other))

    def check_is_a_level(self) -> None:
        """Refuse a grouping that cannot be a level of a multilevel model."""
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

    def take(self, rows: Array) -> Grouping:
        return replace(self, codes=self.codes[rows])


def combined(parts: Sequence[Grouping]) -> Grouping:
    """The grouping ``a:b``, with a group for each combination of labels that occurs."""
    if len(parts) == 1:
        return parts[0]
    used, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    labels = (
        tuple(p.labels[j] for p, j in zip(parts, combination, strict=True))
        for combination in used.T
    )
    return Grouping(":".join(part.column for part in parts), codes.ravel(), tuple(labels))


def coarsest(groupings: Iterable[Grouping]) -> Grouping | None:
    """The grouping with the fewest groups; None if there is none."""
    return min(groupings, key=lambda grouping: len(grouping.labels), default=None)
