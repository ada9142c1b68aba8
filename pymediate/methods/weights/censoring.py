"""Inverse probability of censoring weights (Robins and Finkelstein 2000).

In each arm, the time to censoring has a Cox model with the coefficients b and the cumulative
baseline hazard L. Its columns x are the mediators and the covariates; if that model cannot be
fitted, they are the mediators alone, or else none. A row with the time t_i has the weight

    w_i = K_i exp(L(min(t_i, horizon)-) exp(x_i'b)),

where K_i is 1 if its state at the horizon is known, and 0 if it was censored first. L(t-) leaves
out the step at t, so an event comes before a censoring at the same time. Without covariates, the
weighted share of events is close to the Kaplan-Meier estimate (Satten and Datta 2001); it would be
equal with the product-limit estimate in place of exp(-L). A cap on log w prevents overflow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array, shares
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.basis import find_basis
from pymediate.fitting.survival.partial_likelihood import PartialLikelihood, RiskSets

CENSORINGS_PER_COLUMN = 5  # the fewest censored rows for each coefficient of the Cox model
_MAX_LOG_WEIGHT = 30


@dataclass(frozen=True)
class ReducedModel:
    """An arm whose Cox model had to leave out the covariates.

    Either its ``censored`` rows ``are_too_few`` for them, or the partial likelihood had no maximum.
    """

    arm: int
    censored: int
    are_too_few: bool
    has_mediators: bool


class Censoring:
    """The weights w. ``fitted`` ``(1, rows)`` has those of the sample, and ``_known`` is K."""

    def __init__(self, sample: Sample, post_treatment: Sequence[str]) -> None:
        self._sample, outcome, self.reduced = sample, sample.outcome, list[ReducedModel]()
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
        self.fitted = self._inverse_probabilities(
            [(p.params[None], p.hazard[:, None]) for _, p in self._arms], 1
        )
        self._latest: tuple[Array | None, Array] = None, self.fitted

    def _fit(
        self, sample: Sample, arm: int, rows: Array, sets: RiskSets, post_treatment: Sequence[str]
    ) -> PartialLikelihood:
        """The arm's Cox model: on all terms if it can be fitted, else on the mediators, else on
        none."""
        mediators = Terms.of(equation.response.column for equation in sample.formulas.mediators)
        covariates = (
            sample.outcome_formula.terms.without(sample.treatment)
            | sample.formulas.pretreatment_terms()
        )
        count, weights = int(sets.events.sum()), sample.weights[rows]

        def fit(terms: Terms) -> tuple[PartialLikelihood | None, bool]:
            """The model if there is one, and whether the censorings are too few for it."""
            matrix = sample.design(terms).matrix
            basis = find_basis(matrix, rows, centred=True)
            if count < CENSORINGS_PER_COLUMN * len(basis.kept):
                return None, True
            model = PartialLikelihood(
                np.asarray(basis.project(matrix.values, rows)[0]), sets, weights
            )
            return model if np.isfinite(model.information).all() else None, False

        full, are_too_few = fit(mediators | covariates | Terms.of(post_treatment))
        if full:
            return full
        smaller = fit(mediators)[0]
        self.reduced.append(ReducedModel(arm, count, are_too_few, smaller is not None))
        return smaller or PartialLikelihood(np.zeros((len(rows), 0)), sets, weights)

    def _inverse_probabilities(self, fits: Sequence[tuple[Array, Array]], draws: int) -> Array:
        """w, ``(draws, rows)``, from each arm's b ``(draws, columns)`` and steps of L
        ``(times, draws)``."""
        weights = np.tile(self._known * 1.0, (draws, 1))
        for (rows, cox), (params, hazard) in zip(self._arms, fits, strict=True):
            cumulative = cox.sets.by_row(cox.sets.accumulated(hazard)) * self._known[rows, None]
            # A row that a resample leaves out may lie past all of those that it holds.
            weights[:, rows] *= np.exp(
                np.minimum(cumulative * np.exp(cox.rows.values @ params.T), _MAX_LOG_WEIGHT)
            ).T
        return weights

    def weights(self, weights: Array | None) -> Array:
        """``(draws, rows)``, for the sample or for resamples of it."""
        if weights is None:
            return self.fitted
        given, inverse = self._latest  # each of several mediators asks for the same
        if given is not weights:
            fits = [cox.refit(weights[:, rows]) for rows, cox in self._arms]
            self._latest = weights, (inverse := self._inverse_probabilities(fits, len(weights)))
        return inverse

    def carried(self, slopes: Array) -> Array:
        """What estimating b and L adds to a statistic's influence, ``(rows, k)``.

        ``slopes`` ``(rows, k)`` has g_i, the statistic's derivative in log w_i = L(t_i-)
        exp(x_i'b). By the chain rule its derivatives in the step of L at time u, and in b, are

            by_step(u) = sum of g_i exp(x_i'b) over the rows that outlast u,
            by_coefficient = sum_i g_i L(t_i-) exp(x_i'b) x_i + sum_u by_step(u) d step(u) / db.

        They multiply each row's influence on the steps at a known b, and its influence on b.
        ``by_last`` sums the rows by their last step, and ``hazard_slopes`` is d step(u) / db.
        """
        added = np.zeros_like(slopes)
        for rows, cox in self._arms:
            sets, design = cox.sets, cox.rows.values
            by_hazard = slopes[rows] * np.exp(design @ cox.params)[:, None]
            by_step = sets.accumulated(sets.by_last @ by_hazard, backwards=True)
            cumulative = sets.by_row(sets.accumulated(cox.hazard[:, None]))
            by_coefficient = design.T @ (by_hazard * cumulative) + cox.hazard_slopes.T @ by_step
            added[rows] = cox.hazard_influence(by_step) + cox.influence @ by_coefficient
        return added

    def imbalance(self, arm: int, values: Array) -> tuple[Array, Array]:
        """The arm's mean of (w - 1) v for each column v of ``values`` ``(rows, k)``, and its
        standard error. The mean is zero in expectation if the Cox model is right."""
        share = shares(self._sample.weights * (self._sample.arm == arm))[:, None]
        weighted = share * self.fitted.T * values
        terms = weighted - share * values
        gaps = terms.sum(axis=0)
        influence = terms - share * gaps + self.carried(weighted)
        return gaps, np.linalg.norm(self._sample.sampling.by_unit(influence), axis=0)

    def completed_outcome(self) -> Array:
        """``(rows, 1)``: the outcome, with each censored row given the Kaplan-Meier mean of its
        arm's rows that outlast it (Buckley and James 1979), or 0 if none does. It serves only to
        size an imbalance."""
        sample, censored = self._sample, ~self._known
        outcome, completed = sample.outcome, sample.outcome.indicators()[:, 0].copy()
        assert outcome.timed is not None
        times = np.minimum(outcome.values, outcome.timed.horizon)
        for arm in (0, 1):
            rows = np.flatnonzero(sample.arm == arm)
            rows = rows[np.lexsort([censored[rows], times[rows]])]
            weights, lost = sample.weights[rows], censored[rows]
            not_censored = np.cumprod(1 - lost * weights / _reverse_cumsum(weights))
            mass = ~lost * weights / np.maximum(not_censored, TINY)
            mean_of_later = _reverse_cumsum(mass * completed[rows]) / np.maximum(
                _reverse_cumsum(mass), TINY
            )
            completed[rows[lost]] = mean_of_later[lost]
        return completed[:, None]


def _reverse_cumsum(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]
