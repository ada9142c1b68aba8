"""Cox's stratified partial likelihood, with the correction for ties of Efron (1977).

Row i has the weight w_i and the weighted risk r_i = w_i exp(x_i'b). At an event time of a stratum,
let d events be tied, with mean weight m. For each of those events e = 0, ..., d - 1,

    S_e    = (sum of r_i over the rows at risk) - (e / d) (sum of r_i over the tied events)
    xbar_e = (the same sums of r_i x_i) / S_e
    h_e    = m / S_e,   the event's step in the baseline cumulative hazard

Let A_i be the sum of h_e over the events at which row i is at risk, where a row among the tied
events counts 1 - e / d of the step. With delta_i = 1 if row i has an event, and sums over rows i
and events e,

    log-likelihood = sum w_i delta_i x_i'b - sum m log S_e
    gradient       = sum (w_i delta_i - r_i A_i) x_i
    information    = sum r_i A_i x_i x_i' - sum m xbar_e xbar_e'

Newton-Raphson maximises it. Where a level has no events, its hazard ratio goes to zero and its rows
leave the risk sets; the fit is taken at that limit, as in ``fitting/separation.py``.

statsmodels takes no weights, and it and lifelines fit one resample at a time. Every sum here runs
once down the sorted times, so nothing grows as rows times event times. Arrays have the rows, the
events or the distinct event times first, and the draws last.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymediate.arrays import Array, row_chunks, transposed
from pymediate.fitting.cross_products import CrossProducts, group_sum_matrix
from pymediate.fitting.newton import Curvature, maximize
from pymediate.fitting.refit_cache import RefitCache
from pymediate.fitting.regression import ANCHOR, FIT_TOLERANCE, RESAMPLE_TOLERANCE
from pymediate.fitting.separation import MOVED, flat_directions

_RIDGE = 1e-13  # per row; keeps the information invertible at a limit
_NO_EVENTS = 1e-6  # an expected number of events that counts as none


class RiskSets:
    """Who is at risk at each event time, and the sums over those sets.

    ``times`` are the distinct event times, stratum after stratum, as ``strata`` slices them, and
    ``sizes`` their numbers d of tied events. ``last`` is the last of them at which each row is at
    risk; one past the end, if none. ``tie_fraction`` is each event's e / d.

    Three sparse matrices sum into the event times: ``by_last`` the rows last at risk there,
    ``by_tie`` the rows with an event there, and ``by_time`` values that are given for each event.
    """

    def __init__(self, times: Array, events: Array, strata: Array) -> None:
        distinct, ranks = np.unique(times, return_inverse=True)
        keys = strata * len(distinct) + ranks
        event_keys, self.sizes = np.unique(keys[events], return_counts=True)
        self.times, self.events, count = (
            distinct[event_keys % len(distinct)],
            events,
            len(event_keys),
        )
        ends = np.searchsorted(event_keys, len(distinct) * np.arange(strata.max() + 2))
        self.strata = [slice(*pair) for pair in pairwise(ends)]
        last = np.searchsorted(event_keys, keys, side="right") - 1
        self.last = np.where(last >= ends[strata], last, count)
        self.time_of_event = np.repeat(np.arange(count), self.sizes)
        place = np.arange(events.sum()) - (np.cumsum(self.sizes) - self.sizes)[self.time_of_event]
        self.tie_fraction = (place / self.sizes[self.time_of_event])[:, None]
        self.by_last = group_sum_matrix(self.last, count + 1)[:count]
        self.by_tie = group_sum_matrix(self.last, count + 1, events * 1.0)[:count]
        self.by_tie.eliminate_zeros()
        self.by_time = group_sum_matrix(self.time_of_event, count)

    def accumulated(self, values: Array, backwards: bool = False) -> Array:
        """Cumulative sums over the event times, within each stratum."""
        total, order = np.empty_like(values), slice(None, None, -1 if backwards else 1)
        for stratum in self.strata:
            np.cumsum(values[stratum][order], axis=0, out=total[stratum][order])
        return total

    def sum_at_risk(self, values: Array) -> Array:
        """For each event, the sum of the rows' ``values`` over its risk set, as in S_e."""
        at_risk = self.accumulated(self.by_last @ values, backwards=True)[self.time_of_event]
        return at_risk - self.tie_fraction * (self.by_tie @ values)[self.time_of_event]

    def by_row(self, values: Array) -> Array:
        """Of values at the event times, the one at each row's last."""
        return np.vstack([values, np.zeros_like(values[:1])])[self.last]

    def exposure(self, values: Array) -> Array:
        """For each row, the sum of the events' ``values`` while it is at risk, as in A_i."""
        whole = self.by_row(self.accumulated(self.by_time @ values))
        return whole - self.by_tie.T @ (self.by_time @ (self.tie_fraction * values))


@dataclass(frozen=True)
class RiskSums:
    """``risk`` is r_i ``(rows, draws)``; ``denominator`` is S_e and ``weight`` m,
    ``(events, draws)``.
    """

    risk: Array
    denominator: Array
    weight: Array

    @property
    def hazard(self) -> Array:
        """h_e, the baseline's step for each event."""
        return self.weight / self.denominator


class PartialLikelihood:
    """The maximum of the partial likelihood. ``params`` are b, or NaN if it does not converge."""

    def __init__(self, design: Array, sets: RiskSets, weights: Array) -> None:
        self.rows, self.sets, self.weights = CrossProducts(design), sets, weights
        self.information, self._refits = np.empty(0), RefitCache()
        self.params = np.zeros(design.shape[1])
        if design.shape[1]:
            self.params = maximize(self._evaluate, self.params, weights[None], FIT_TOLERANCE)[0][0]
        with np.errstate(all="ignore"):
            self.information = self._evaluate(self.params[None], weights[None], "exact")[2][0]
            self.fitted = self.sums(self.params[None], weights[None])

    def sums(self, params: Array, weights: Array) -> RiskSums:
        sets, by_row = self.sets, np.ascontiguousarray(weights.T)
        risk = by_row * np.exp(self.rows.values @ params.T)
        weight = (sets.by_tie @ by_row / sets.sizes[:, None])[sets.time_of_event]
        return RiskSums(risk, sets.sum_at_risk(risk), weight)

    def _risk_set_means(self, sums: RiskSums) -> Array:
        """``(columns, events, draws)``: xbar_e."""
        risk_set_means = np.empty((self.rows.width, *sums.denominator.shape))
        for mean, column in zip(risk_set_means, self.rows.values.T, strict=True):
            np.divide(
                self.sets.sum_at_risk(sums.risk * column[:, None]), sums.denominator, out=mean
            )
        return risk_set_means

    def _evaluate(
        self, params: Array, weights: Array, curvature: Curvature
    ) -> tuple[Array, Array, Array]:
        design, sums = self.rows.values, self.sums(params, weights)
        observed = (weights * self.sets.events) @ design
        expected = (sums.risk * self.sets.exposure(sums.hazard)).T
        log_likelihood = np.sum(observed * params, axis=1) - np.sum(
            sums.weight * np.log(sums.denominator), axis=0
        )
        if curvature == "exact":
            risk_set_means = (
                self._risk_set_means(sums).transpose(2, 0, 1) * np.sqrt(sums.weight.T)[:, None]
            )
            information = self.rows.gram(expected) - risk_set_means @ transposed(risk_set_means)
        else:  # the fit's own is near enough to steer a resample's first steps
            information = np.tile(self.information, (len(weights), 1, 1))
        ridge = _RIDGE * self.rows.count * np.eye(self.rows.width)
        return log_likelihood, observed - expected @ design, information + ridge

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

    # The rest concerns the whole sample's fit, not resamples.

    @cached_property
    def hazard(self) -> Array:
        """``(times,)``: the steps of the baseline cumulative hazard, each a sum of h_e."""
        return (self.sets.by_time @ self.fitted.hazard)[:, 0]

    @cached_property
    def hazard_variance(self) -> Array:
        """``(times,)``: each step's variance at known coefficients, the sum of m / S_e^2."""
        return (self.sets.by_time @ (self.fitted.hazard / self.fitted.denominator))[:, 0]

    @cached_property
    def flat_directions(self) -> Array:
        """``(width, k)``: those in which the fit is at its limit, as for a level without events."""
        return flat_directions(self.information, self.rows.count)

    @cached_property
    def covariance(self) -> Array:
        """The inverse information, with no variance in the flat directions."""
        flat = self.flat_directions @ self.flat_directions.T
        identified = np.eye(len(flat)) - flat
        return identified @ np.linalg.inv(self.information + self.rows.count * flat) @ identified

    @cached_property
    def risk_set_means(self) -> Array:
        """``(events, width)``: xbar_e at the fit."""
        return self._risk_set_means(self.fitted)[:, :, 0].T

    @cached_property
    def hazard_slopes(self) -> Array:
        """``(times, width)``: each step's derivative in b, minus the sum of h_e xbar_e."""
        return -(self.sets.by_time @ (self.fitted.hazard * self.risk_set_means))

    def schoenfeld(self) -> Array:
        """``(rows, width)``: Schoenfeld residuals, w_i delta_i (x_i - its ties' mean xbar_e)."""
        sets = self.sets
        means = sets.by_row(sets.by_time @ self.risk_set_means / sets.sizes[:, None])
        return (self.rows.values - means) * (self.weights * sets.events)[:, None]

    @cached_property
    def influence(self) -> Array:
        """``(rows, width)``: the score residuals times the covariance (Lin and Wei 1989).

        Row i's score residual is its Schoenfeld residual less r_i sum_e (x_i - xbar_e) h_e, over
        the events at which it is at risk.
        """
        sets, hazard = self.sets, self.fitted.hazard
        expected = self.rows.values * sets.exposure(hazard) - sets.exposure(
            hazard * self.risk_set_means
        )
        return (self.schoenfeld() - self.fitted.risk * expected) @ self.covariance

    def hazard_influence(self, slopes: Array) -> Array:
        """``(rows, k)``: each row's influence, at known b, on k functions of its stratum's
        baseline.

        ``slopes`` ``(times, k)`` are their derivatives in the steps. The influence is w_i times the
        derivative in w_i: a row with an event raises m, and every row at risk raises S_e.
        """
        sets, fitted = self.sets, self.fitted
        by_weight = slopes * (self.hazard / (sets.by_tie @ self.weights))[:, None]
        by_risk = slopes[sets.time_of_event] * (fitted.hazard / fitted.denominator)
        through_events = (self.weights * sets.events)[:, None] * sets.by_row(by_weight)
        return through_events - fitted.risk * sets.exposure(by_risk)


def fit_to_limit(
    design: Array, times: Array, events: Array, strata: Array, weights: Array
) -> PartialLikelihood:
    """The fit, also where all of a level's rows are censored before the first event.

    They are in no risk set, so nothing moves their coefficient. Counting them in the first takes it
    to the limit of any other level without events, where they change no estimate.
    """
    partial = PartialLikelihood(design, RiskSets(times, events, strata), weights)
    if not np.isfinite(partial.information).all():
        return partial
    undetermined = _undetermined_rows(partial, strata)
    if not undetermined.any():
        return partial
    first = np.full(strata.max() + 1, np.inf)
    np.minimum.at(first, strata[events], times[events])
    counted = RiskSets(np.where(undetermined, first[strata], times), events, strata)
    refitted = PartialLikelihood(design, counted, weights)
    # Rows that keep some risk are no level of their own, and would bias the fit.
    expected = refitted.fitted.risk * counted.exposure(refitted.fitted.hazard)
    return refitted if expected[undetermined].sum() < _NO_EVENTS else partial


def _undetermined_rows(partial: PartialLikelihood, strata: Array) -> Array:
    """``(rows,)``: those in no risk set whose hazard ratio the fit leaves open."""
    sets, undetermined = partial.sets, np.zeros(len(strata), dtype=bool)
    moves = partial.rows.values @ partial.flat_directions  # (rows, flat directions)
    for stratum in np.unique(strata[sets.events]) if moves.size else ():
        in_stratum = strata == stratum
        typical = np.median(moves[in_stratum & sets.events], axis=0)
        undetermined[in_stratum] = (np.abs(moves[in_stratum] - typical) > MOVED).any(axis=1)
    return undetermined & (sets.last == len(sets.times))
