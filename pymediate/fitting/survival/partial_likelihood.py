"""Cox's partial likelihood with Efron's ties, for a block of row weights; and its limit.

statsmodels takes no weights, and it and lifelines fit one resample at a time. Every sum here runs
once down the sorted times, so nothing grows as rows times event times. Arrays have the rows, the
events or the distinct event times first, and the draws last.

That is so where a level has no events: its hazard ratio runs off to zero, and its rows leave the
risk sets. A stratum without events has a baseline of zero, which comes to the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymediate.arrays import Array, row_chunks, transposed
from pymediate.fitting.cross_products import Rows, summing
from pymediate.fitting.newton import Curvature, maximize
from pymediate.fitting.refit_cache import Remembered
from pymediate.fitting.regression import ANCHOR, RESAMPLE_TOLERANCE
from pymediate.fitting.separation import MOVED, flat_directions


class RiskSets:
    """``times`` are the distinct event times, stratum after stratum, as ``strata`` slices them.

    ``last`` is the last of them at which each row is at risk; one past the end, if none.
    """

    def __init__(self, times: Array, events: Array, strata: Array) -> None:
        distinct, ranks = np.unique(times, return_inverse=True)
        keys = strata * len(distinct) + ranks
        own, self.sizes = np.unique(keys[events], return_counts=True)
        self.times, self.events, count = distinct[own % len(distinct)], events, len(own)
        ends = np.searchsorted(own, len(distinct) * np.arange(strata.max() + 2))
        self.strata = [slice(*pair) for pair in pairwise(ends)]
        last = np.searchsorted(own, keys, side="right") - 1
        self.last = np.where(last >= ends[strata], last, count)
        # The j-th of d tied events sees j / d of their risk gone.
        self.time_of_event = np.repeat(np.arange(count), self.sizes)
        place = np.arange(events.sum()) - (np.cumsum(self.sizes) - self.sizes)[self.time_of_event]
        self.gone = (place / self.sizes[self.time_of_event])[:, None]
        self.by_last = summing(self.last, count + 1)[:count]
        self.by_tie = summing(self.last, count + 1, events * 1.0)[:count]
        self.by_tie.eliminate_zeros()
        self.by_time = summing(self.time_of_event, count)

    def accumulated(self, values: Array, backwards: bool = False) -> Array:
        total, order = np.empty_like(values), slice(None, None, -1 if backwards else 1)
        for stratum in self.strata:
            np.cumsum(values[stratum][order], axis=0, out=total[stratum][order])
        return total

    def remaining(self, values: Array) -> Array:
        """For each event, the sum of the rows' ``values`` over those at risk."""
        at_risk = self.accumulated(self.by_last @ values, backwards=True)[self.time_of_event]
        return at_risk - self.gone * (self.by_tie @ values)[self.time_of_event]

    def by_row(self, values: Array) -> Array:
        """Of values at the event times, the one at each row's last."""
        return np.vstack([values, np.zeros_like(values[:1])])[self.last]

    def exposure(self, values: Array) -> Array:
        """For each row, the sum of the events' ``values`` over those at which it is at risk."""
        whole = self.by_row(self.accumulated(self.by_time @ values))
        return whole - self.by_tie.T @ (self.by_time @ (self.gone * values))


@dataclass(frozen=True)
class Sums:
    """Each row's weighted ``risk``; for each event the risk ``left``, and its ties' mean weight."""

    risk: Array
    left: Array
    weight: Array

    @property
    def hazard(self) -> Array:
        """The baseline's step for each event."""
        return self.weight / self.left


class Partial:
    """The fit. ``params`` are NaN where it does not converge."""

    def __init__(self, design: Array, sets: RiskSets, weights: Array) -> None:
        self.rows, self.sets, self.weights = Rows(design), sets, weights
        self.information, self._refits = np.empty(0), Remembered()
        self.params = np.zeros(design.shape[1])
        if design.shape[1]:
            self.params = maximize(self._evaluate, self.params, weights[None], 1e-12)[0][0]
        with np.errstate(all="ignore"):
            self.information = self._evaluate(self.params[None], weights[None], "exact")[2][0]
            self.fitted = self.sums(self.params[None], weights[None])

    def sums(self, params: Array, weights: Array) -> Sums:
        sets, by_row = self.sets, np.ascontiguousarray(weights.T)
        risk = by_row * np.exp(self.rows.values @ params.T)
        weight = (sets.by_tie @ by_row / sets.sizes[:, None])[sets.time_of_event]
        return Sums(risk, sets.remaining(risk), weight)

    def _centres(self, sums: Sums) -> Array:
        """``(columns, events, draws)``: the design's mean over those at risk."""
        centres = np.empty((self.rows.width, *sums.left.shape))
        for centre, column in zip(centres, self.rows.values.T, strict=True):
            np.divide(self.sets.remaining(sums.risk * column[:, None]), sums.left, out=centre)
        return centres

    def _evaluate(
        self, params: Array, weights: Array, curvature: Curvature
    ) -> tuple[Array, Array, Array]:
        design, sums = self.rows.values, self.sums(params, weights)
        observed = (weights * self.sets.events) @ design
        expected = (sums.risk * self.sets.exposure(sums.hazard)).T
        value = np.sum(observed * params, axis=1) - np.sum(sums.weight * np.log(sums.left), axis=0)
        if curvature == "exact":
            centres = self._centres(sums).transpose(2, 0, 1) * np.sqrt(sums.weight.T)[:, None]
            information = self.rows.gram(expected) - centres @ transposed(centres)
        else:  # the fit's own is near enough to steer a resample's first steps
            information = np.tile(self.information, (len(weights), 1, 1))
        ridge = 1e-13 * self.rows.count * np.eye(self.rows.width)
        return value, observed - expected @ design, information + ridge

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """The coefficients ``(draws, width)``, and the baseline's steps ``(times, draws)``."""
        params = self._refits.get(weights, self._refit)
        return params, self.sets.by_time @ self.sums(params, weights + ANCHOR).hazard

    def _refit(self, weights: Array) -> Array:
        if not self.rows.width:
            return np.zeros((len(weights), 0))
        parts = row_chunks(len(weights), self.rows.count // 2, fewest=2)
        return np.vstack(
            [
                maximize(self._evaluate, self.params, weights[part] + ANCHOR, RESAMPLE_TOLERANCE)[0]
                for part in parts
            ]
        )

    # The rest concerns the fit alone.

    @cached_property
    def hazard(self) -> Array:
        return (self.sets.by_time @ self.fitted.hazard)[:, 0]

    @cached_property
    def hazard_variance(self) -> Array:
        """At known coefficients."""
        return (self.sets.by_time @ (self.fitted.hazard / self.fitted.left))[:, 0]

    @cached_property
    def flat_directions(self) -> Array:
        """``(width, k)``: those in which the fit is at its limit, as for a level without events."""
        return flat_directions(self.information, self.rows.count)

    @cached_property
    def covariance(self) -> Array:
        """The flat directions get no variance."""
        flat = self.flat_directions @ self.flat_directions.T
        firm = np.eye(len(flat)) - flat
        return firm @ np.linalg.inv(self.information + self.rows.count * flat) @ firm

    @cached_property
    def centres(self) -> Array:
        return self._centres(self.fitted)[:, :, 0].T

    @cached_property
    def hazard_slopes(self) -> Array:
        """``(times, width)``: of the baseline's steps in the coefficients."""
        return -(self.sets.by_time @ (self.fitted.hazard * self.centres))

    def schoenfeld(self) -> Array:
        """``(rows, width)``: an event's design less the mean of those at risk; zero for others."""
        sets = self.sets
        means = sets.by_row(sets.by_time @ self.centres / sets.sizes[:, None])
        return (self.rows.values - means) * (self.weights * sets.events)[:, None]

    @cached_property
    def influence(self) -> Array:
        """``(rows, width)``, on the coefficients (Lin and Wei 1989)."""
        sets, hazard = self.sets, self.fitted.hazard
        expected = self.rows.values * sets.exposure(hazard) - sets.exposure(hazard * self.centres)
        return (self.schoenfeld() - self.fitted.risk * expected) @ self.covariance

    def hazard_influence(self, slopes: Array) -> Array:
        """``(rows, k)``: at known coefficients, on functions with these ``slopes`` ``(times, k)``
        in the steps of the row's own stratum."""
        sets, fitted = self.sets, self.fitted
        by_weight = slopes * (self.hazard / (sets.by_tie @ self.weights))[:, None]
        by_risk = slopes[sets.time_of_event] * (fitted.hazard / fitted.left)
        own = (self.weights * sets.events)[:, None] * sets.by_row(by_weight)
        return own - fitted.risk * sets.exposure(by_risk)


def fit_to_limit(
    design: Array, times: Array, events: Array, strata: Array, weights: Array
) -> Partial:
    """The fit, also where all of a level's rows are censored before the first event.

    They are in no risk set, so nothing moves their coefficient. Counting them in the first takes it
    to the limit of any other level without events, where they change no estimate.
    """
    partial = Partial(design, RiskSets(times, events, strata), weights)
    if not np.isfinite(partial.information).all():
        return partial
    adrift = _adrift(partial, strata)
    if not adrift.any():
        return partial
    first = np.full(strata.max() + 1, np.inf)
    np.minimum.at(first, strata[events], times[events])
    counted = RiskSets(np.where(adrift, first[strata], times), events, strata)
    found = Partial(design, counted, weights)
    # Rows that keep some risk are no level of their own, and would bias the fit.
    expected = found.fitted.risk * counted.exposure(found.fitted.hazard)
    return found if expected[adrift].sum() < 1e-6 else partial


def _adrift(partial: Partial, strata: Array) -> Array:
    """``(rows,)``: those in no risk set whose hazard ratio the fit leaves open."""
    sets, adrift = partial.sets, np.zeros(len(strata), dtype=bool)
    moves = partial.rows.values @ partial.flat_directions  # (rows, flat directions)
    for stratum in np.unique(strata[sets.events]) if moves.size else ():
        own = strata == stratum
        typical = np.median(moves[own & sets.events], axis=0)
        adrift[own] = (np.abs(moves[own] - typical) > MOVED).any(axis=1)
    return adrift & (sets.last == len(sets.times))
