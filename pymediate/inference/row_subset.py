"""Quasi-Bayesian draws for large samples, which evaluate each draw on a subset of the rows.

A draw moves the parameters little, so a statistic is nearly linear in the change d:

    f(d) = f(0) + d J + remainder(d).

The value f(0) comes from every row, and so does the Jacobian J, unless the sample is so large that
a much larger subset serves for it. Only the small remainder comes from the subset. The subset is
doubled until it gives the remainder of some trial draws as many more rows do. The device is this
package's own.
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
_WORTHWHILE = 3_000_000  # below this work times the draws, every draw visits every row
_MOST_FOR_SLOPES = 2**21  # the work for J
_MOST_FOR_CHECK = 2**17  # the work for the reference against which a subset is checked
_FIRST_TRY = 2**9  # the work for the first subset
_FEWEST_ROWS = 64
_TRIALS, _PROBES = 48, 12  # draws that give the scale, and those of them that check a subset
_SHORT_STEP = 0.125  # as a share of a draw, or of a standard error


@dataclass(frozen=True)
class Remainder:
    """remainder(d) = f(d) - f(0) - d J, with f the ``statistic`` and J its ``slopes``."""

    statistic: Averaged
    slopes: Array

    def __call__(self, changes: Array) -> Array:
        return moved(self.statistic, changes) - changes @ self.slopes


@dataclass(frozen=True)
class _Expansion:
    """f(0) + d J + remainder(d): ``(draws, k)`` for changes d ``(draws, parameters)``."""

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

    def on_subset(subset: Averaging) -> Averaged:
        return partial(statistic.shifted, over=subset)

    subset = search.smallest(on_subset, cost, statistic.subset_tolerance)
    if subset is statistic.every_row:
        return statistic.shifted
    rows_for_slopes = max(int(_MOST_FOR_SLOPES / cost), 64 * len(subset))
    slopes = (
        statistic.one_sided_jacobian
        if rows <= rows_for_slopes
        else statistic.slopes(search.take(rows_for_slopes))
    )
    return _Expansion(statistic.estimate, slopes, search.remainder(on_subset(subset)))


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
        return robust_sd(self._drawn @ self._contrasts)

    def remainder_of_trials(self, statistic: Averaged, count: int = _TRIALS) -> Array:
        """The remainder of the first ``count`` trial draws, without computing J.

        With m(d) = f(d) - f(0) and a short step h, it is (m(d) - m(h d) / h) / (1 - h), which is
        exact where f is quadratic.
        """
        changes = self._trials[:count]
        far, near = np.split(moved(statistic, np.vstack([changes, _SHORT_STEP * changes])), 2)
        return (far - near / _SHORT_STEP) / (1 - _SHORT_STEP)

    def error(self, actual: Array, expected: Array) -> float:
        """The root mean square of ``actual - expected`` in the worst contrast, in its SDs.

        Where all the means are positive, the contrasts of their logs count too.
        """
        errors = [(actual - expected) @ self._contrasts / self.spread]
        if (self._drawn > 0).all():
            relative = (actual - expected) / self._drawn[: len(actual)] @ self._contrasts
            errors.append(relative / robust_sd(np.log(self._drawn) @ self._contrasts))
        return float(np.sqrt(np.mean(np.hstack(errors) ** 2, axis=0)).max())

    def smallest(
        self, on_subset: Callable[[Averaging], Averaged], cost: float, tolerance: float
    ) -> Averaging:
        """The first subset whose remainder is within ``tolerance`` of that on many more rows.

        ``on_subset`` gives the statistic as averaged over a subset, and ``cost`` is its work on a
        row.
        """
        rows, size = len(self._statistic.weights), max(int(_FIRST_TRY / cost), _FEWEST_ROWS)
        reference_size, expected = 0, np.empty(0)
        while 1.5 * size < rows:
            if reference_size < min(4 * size, rows):
                reference_size = max(int(_MOST_FOR_CHECK / cost), 16 * size)
                expected = self.remainder_of_trials(on_subset(self.take(reference_size)), _PROBES)
            subset = self.take(size)
            if (
                self.error(self.remainder_of_trials(on_subset(subset), _PROBES), expected)
                <= tolerance
            ):
                return subset
            size *= 2
        return self._statistic.every_row

    def remainder(self, statistic: Averaged) -> Remainder:
        """The statistic's remainder, with J by central differences."""
        steps = np.maximum(_SHORT_STEP * np.linalg.norm(self._root, axis=0), 1e-150)  # never zero
        slopes = (differences(statistic, steps) + differences(statistic, -steps)) / 2
        return Remainder(statistic, slopes)

    def take(self, count: int) -> Averaging:
        """A systematic sample of about ``count`` rows, in the order of their predictions.

        Row i's inclusion probability pi_i is proportional to its importance, and at most one. A
        chosen row's share is proportional to a_i / pi_i, with a_i its share of the whole sample.
        """
        share = self._statistic.every_row.share[0]
        if count >= len(share):
            return self._statistic.every_row
        order, importance = self._ranking
        inclusion = count * importance
        for _ in range(5):  # what the certain rows cannot use goes to the others
            certain = inclusion >= 1
            inclusion = np.minimum(
                inclusion * (count - certain.sum()) / inclusion[~certain].sum(), 1
            )
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + 0.5), prepend=0))
        rows = order[chosen]
        return Averaging(shares(share[rows] / inclusion[chosen])[None], rows)

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        """The rows in order of their predictions, and their importance in that order.

            importance_i = a_i (1 + v_i / mean(v)) (1 + |key_i| / mean(|key|)),

        where the last factor applies only under a log link.

        A row's remainder grows with the variance v_i of its linear predictors, which is large in a
        rare level, and under a log link with the prediction itself, its ``sort_key``.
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


def robust_sd(draws: Array) -> Array:
    """A robust SD of each column: the SD, but at most 1.5 times that implied by the middle 68%.

    A column that is constant by design gets 1e-5 of the largest, so that it can be divided by.
    """
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    spread = np.minimum(draws.std(axis=0), 0.75 * (high - low))
    return np.maximum(spread, 1e-5 * spread.max() + TINY)


def _prediction_variance(model: Regression) -> Array:
    """x_i' Cov(beta) x_i, summed over the linear predictors, over the dispersion: ``(rows,)``."""
    design, count = model.data.rows, model.data.coefficient_count
    shape = (model.family.predictors, design.width)
    # p: linear predictors; i, j: columns of the design; r: rows
    covariance = np.einsum("pipj->ij", model.covariance[:count, :count].reshape(shape * 2))
    covariance = covariance / model.family.dispersion(model.params[count:])
    blocks = (design.values[part] for part in row_chunks(design.count, design.width))
    return np.concatenate([np.einsum("rj,rj->r", block @ covariance, block) for block in blocks])
