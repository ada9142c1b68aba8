"""Weights for censoring, from a Cox model in each arm on the mediators and the covariates.

A row whose state at the horizon is known counts by one over its chance of not being censored
first, and the others not at all. Without covariates the weighted share of events is the
Kaplan-Meier estimate (Satten and Datta 2001). An event comes before a censoring at its own time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array, shares
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.basis import find_basis
from pymediate.fitting.survival.partial_likelihood import Partial, RiskSets

CENSORINGS_PER_COLUMN = 5


@dataclass(frozen=True)
class Reduced:
    """An arm whose model lacks the covariates. Its ``censored`` rows ``are_too_few`` for them, or
    else the model had no maximum."""

    arm: int
    censored: int
    are_too_few: bool
    has_mediators: bool


class Censoring:
    def __init__(self, sample: Sample, post_treatment: Sequence[str]) -> None:
        self._sample, outcome, self.reduced = sample, sample.outcome, list[Reduced]()
        assert outcome.timed is not None
        self._known = outcome.events | (outcome.values >= outcome.timed.horizon)
        # Ranks, with the rows that are known just before any censored at the same time.
        ranks = np.unique(np.minimum(outcome.values, outcome.timed.horizon), return_inverse=True)[1]
        self._arms = []
        for arm in (0, 1):
            rows = np.flatnonzero(sample.arm == arm)
            if (censored := ~self._known[rows]).any():
                sets = RiskSets(2 * ranks[rows] + censored, censored, np.zeros(len(rows), int))
                self._arms.append((rows, self._fit(sample, arm, rows, sets, post_treatment)))
        self.fitted = self._inverse([(p.params[None], p.hazard[:, None]) for _, p in self._arms], 1)
        self._latest: tuple[Array | None, Array] = None, self.fitted

    def _fit(
        self, sample: Sample, arm: int, rows: Array, sets: RiskSets, post_treatment: Sequence[str]
    ) -> Partial:
        """With the most terms that the arm's censorings can bear."""
        mediators = Terms.of(equation.response.column for equation in sample.formulas.mediators)
        every = (
            sample.outcome_formula.terms.without(sample.treatment)
            | sample.formulas.pretreatment_terms()
        )
        count, weights = int(sets.events.sum()), sample.weights[rows]

        def fit(terms: Terms) -> tuple[Partial | None, bool]:
            """The model if there is one, and whether the censorings are too few for it."""
            matrix = sample.design(terms).matrix
            basis = find_basis(matrix, rows, centred=True)
            if count < CENSORINGS_PER_COLUMN * len(basis.kept):
                return None, True
            found = Partial(np.asarray(basis.project(matrix.values, rows)[0]), sets, weights)
            return found if np.isfinite(found.information).all() else None, False

        whole, are_too_few = fit(mediators | every | Terms.of(post_treatment))
        if whole:
            return whole
        smaller = fit(mediators)[0]
        self.reduced.append(Reduced(arm, count, are_too_few, smaller is not None))
        return smaller or Partial(np.zeros((len(rows), 0)), sets, weights)

    def _inverse(self, fits: Sequence[tuple[Array, Array]], draws: int) -> Array:
        weights = np.tile(self._known * 1.0, (draws, 1))
        for (rows, partial), (params, hazard) in zip(self._arms, fits, strict=True):
            so_far = partial.sets.by_row(partial.sets.accumulated(hazard)) * self._known[rows, None]
            # A row that a resample leaves out may lie past all of those that it holds.
            weights[:, rows] *= np.exp(
                np.minimum(so_far * np.exp(partial.rows.values @ params.T), 30)
            ).T
        return weights

    def weights(self, weights: Array | None) -> Array:
        """``(draws, rows)``, for the sample or for resamples of it."""
        if weights is None:
            return self.fitted
        given, found = self._latest  # each of several mediators asks for the same
        if given is not weights:
            fits = [partial.refit(weights[:, rows]) for rows, partial in self._arms]
            self._latest = weights, (found := self._inverse(fits, len(weights)))
        return found

    def carried(self, slopes: Array) -> Array:
        """What estimating these weights adds to the influence of a statistic that has these
        ``slopes`` ``(rows, k)`` in the rows' log weights."""
        added = np.zeros_like(slopes)
        for rows, partial in self._arms:
            sets, design = partial.sets, partial.rows.values
            by_hazard = slopes[rows] * np.exp(design @ partial.params)[:, None]
            by_step = sets.accumulated(sets.by_last @ by_hazard, backwards=True)
            so_far = sets.by_row(sets.accumulated(partial.hazard[:, None]))
            by_coefficient = design.T @ (by_hazard * so_far) + partial.hazard_slopes.T @ by_step
            added[rows] = partial.hazard_influence(by_step) + partial.influence @ by_coefficient
        return added

    def imbalance(self, arm: int, values: Array) -> tuple[Array, Array]:
        """For ``values`` ``(rows, k)``: the arm's mean of (weight - 1) * value, which right weights
        make zero, and its standard error."""
        share = shares(self._sample.weights * (self._sample.arm == arm))[:, None]
        weighted = share * self.fitted.T * values
        terms = weighted - share * values
        gaps = terms.sum(axis=0)
        influence = terms - share * gaps + self.carried(weighted)
        return gaps, np.linalg.norm(self._sample.sampling.by_unit(influence), axis=0)

    def completed_outcome(self) -> Array:
        """``(rows, 1)``: the outcome, with each censored row given the Kaplan-Meier mean of its
        arm's rows that outlast it (Buckley and James 1979)."""
        sample, censored = self._sample, ~self._known
        outcome, completed = sample.outcome, sample.outcome.indicators()[:, 0].copy()
        assert outcome.timed is not None
        times = np.minimum(outcome.values, outcome.timed.horizon)
        for arm in (0, 1):
            rows = np.flatnonzero(sample.arm == arm)
            rows = rows[np.lexsort([censored[rows], times[rows]])]
            weights, lost = sample.weights[rows], censored[rows]
            followed = np.cumprod(1 - lost * weights / _from_here_on(weights))
            mass = ~lost * weights / np.maximum(followed, TINY)
            later = _from_here_on(mass * completed[rows]) / np.maximum(_from_here_on(mass), TINY)
            completed[rows[lost]] = later[lost]
        return completed[:, None]


def _from_here_on(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]
