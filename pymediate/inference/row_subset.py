"""Draws that do not visit every row.

A draw moves the parameters little, so a statistic is nearly straight in the change ``d``:

    f(d) = f(0) + d J + remainder(d).

The value and the slopes ``J`` come from every row, and only the small remainder from a subset. The
subset is doubled until it gives the remainder of some trial draws as the whole sample does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import TINY, Array, row_chunks, shares
from pymediate.families.base import LogLink
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.finite_differences import Averaged, differences, moved
from pymediate.inference.statistic import ModelStatistic

# Work is counted in rows times ``ModelStatistic.row_cost``.
_WORTHWHILE = 3_000_000  # times the draws
_MOST_FOR_SLOPES, _MOST_FOR_CHECK, _FIRST_TRY = 2**21, 2**17, 2**9
_FEWEST_ROWS = 64
_TRIALS, _PROBES = 48, 12  # draws that give the scale, and those of them that check a subset
_NEAR = 0.125


@dataclass(frozen=True)
class Remainder:
    """What ``statistic`` has beyond its value and its ``slopes`` at the fit."""

    statistic: Averaged
    slopes: Array

    def __call__(self, changes: Array) -> Array:
        return moved(self.statistic, changes) - changes @ self.slopes


@dataclass(frozen=True)
class _Expansion:
    value: Array
    slopes: Array
    remainder: Remainder

    def __call__(self, changes: Array) -> Array:
        return self.value + changes @ self.slopes + self.remainder(changes)


def for_draws(statistic: ModelStatistic, root: Array, draws: int) -> Averaged:
    """``statistic.shifted``, or where that pays, its expansion. ``root`` is the parameters'."""
    rows, cost = len(statistic.weights), statistic.row_cost
    if rows * cost * draws < _WORTHWHILE or draws < 4 * _PROBES + 2 * root.shape[1]:
        return statistic.shifted
    search = SubsetSearch(statistic, root)

    def on(subset: Averaging) -> Averaged:
        return partial(statistic.shifted, over=subset)

    subset = search.smallest(on, cost, statistic.subset_tolerance)
    if subset is statistic.every_row:
        return statistic.shifted
    most = max(int(_MOST_FOR_SLOPES / cost), 64 * len(subset))
    slopes = statistic.one_sided_jacobian if rows <= most else statistic.slopes(search.take(most))
    return _Expansion(statistic.estimate, slopes, search.remainder(on(subset)))


class SubsetSearch:
    """Subsets of a statistic's rows, for changes to its parameters with this ``root``."""

    def __init__(self, statistic: ModelStatistic, root: Array) -> None:
        self._statistic, self._root, self._contrasts = statistic, root, statistic.contrasts
        # The checks are the same for every seed, and for any number of draws.
        self._trials = np.random.default_rng(0).standard_normal((_TRIALS, len(root))) @ root

    @cached_property
    def _drawn(self) -> Array:
        return self._statistic.shifted(self._trials, self.take(_FEWEST_ROWS))

    @cached_property
    def spread(self) -> Array:
        """Roughly, the SD of each of the statistic's ``contrasts``."""
        return bulk_spread(self._drawn @ self._contrasts)

    def remainder_of_trials(self, statistic: Averaged, count: int = _TRIALS) -> Array:
        """Of some draws, with the slope along each taken from a short step."""
        changes = self._trials[:count]
        far, near = np.split(moved(statistic, np.vstack([changes, _NEAR * changes])), 2)
        return (far - near / _NEAR) / (1 - _NEAR)

    def error(self, found: Array, expected: Array) -> float:
        """The largest root mean square among the contrasts, in their SDs; for ratios too."""
        gaps = [(found - expected) @ self._contrasts / self.spread]
        if (self._drawn > 0).all():
            relative = (found - expected) / self._drawn[: len(found)] @ self._contrasts
            gaps.append(relative / bulk_spread(np.log(self._drawn) @ self._contrasts))
        return float(np.sqrt(np.mean(np.hstack(gaps) ** 2, axis=0)).max())

    def smallest(
        self, on: Callable[[Averaging], Averaged], cost: float, tolerance: float
    ) -> Averaging:
        """The first subset on which ``on`` has the remainder that it has on many more rows."""
        rows, size = len(self._statistic.weights), max(int(_FIRST_TRY / cost), _FEWEST_ROWS)
        judge, expected = 0, np.empty(0)
        while 1.5 * size < rows:
            if judge < min(4 * size, rows):
                judge = max(int(_MOST_FOR_CHECK / cost), 16 * size)
                expected = self.remainder_of_trials(on(self.take(judge)), _PROBES)
            subset = self.take(size)
            if self.error(self.remainder_of_trials(on(subset), _PROBES), expected) <= tolerance:
                return subset
            size *= 2
        return self._statistic.every_row

    def remainder(self, statistic: Averaged) -> Remainder:
        steps = np.maximum(_NEAR * np.linalg.norm(self._root, axis=0), 1e-150)
        slopes = (differences(statistic, steps) + differences(statistic, -steps)) / 2
        return Remainder(statistic, slopes)

    def take(self, count: int) -> Averaging:
        """A systematic sample with chances in proportion to the rows' importance."""
        share = self._statistic.every_row.share[0]
        if count >= len(share):
            return self._statistic.every_row
        order, importance = self._ranking
        chance = count * importance
        for _ in range(5):  # what the certain rows cannot use goes to the others
            certain = chance >= 1
            chance = np.minimum(chance * (count - certain.sum()) / chance[~certain].sum(), 1)
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        rows = order[chosen]
        return Averaging(shares(share[rows] / chance[chosen])[None], rows)

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        """The rows in order of their predictions, and their importance in that order.

        A row's remainder grows with the variance of its predictions, which is large in a rare
        level, and under a log link with the predictions themselves.
        """
        statistic = self._statistic
        key, share = statistic.sort_key(), statistic.every_row.share[0]
        models = [model for model in statistic.models if isinstance(model, Regression)]
        variance = sum(map(_prediction_variance, models))
        importance = share * (1 + variance / (share @ variance + TINY))
        if any(isinstance(model.family, LogLink) for model in models):
            importance *= 1 + np.abs(key) / (share @ np.abs(key) + TINY)
        order = np.argsort(key)
        return order, shares(importance[order])


def bulk_spread(draws: Array) -> Array:
    """Each column's SD, unless a few far draws make that. What is zero by design gets a floor."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    spread = np.minimum(draws.std(axis=0), 0.75 * (high - low))
    return np.maximum(spread, 1e-5 * spread.max() + TINY)


def _prediction_variance(model: Regression) -> Array:
    """Of each row's linear predictors, in units of the error's variance."""
    design, count = model.data.rows, model.data.coefficient_count
    shape = (model.family.predictors, design.width)
    covariance = np.einsum("pipj->ij", model.covariance[:count, :count].reshape(shape * 2))
    covariance = covariance / model.family.dispersion(model.params[count:])
    blocks = (design.values[part] for part in row_chunks(design.count, design.width))
    return np.concatenate([np.einsum("ij,ij->i", block @ covariance, block) for block in blocks])
