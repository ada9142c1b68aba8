"""The two legs of the indirect path, by weighting (Hong, Deutsch and Hill, Step 5)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.design.sample import Sample
from pymediate.estimators.statistic import Statistic
from pymediate.estimators.weighting import LogWeights, Weighting
from pymediate.families.newton import solve_each
from pymediate.families.rows import Rows


class MediatorEffects(Statistic):
    """The vector is ``(2, 2 arms, d)``, flattened, on the mediator's ``d`` columns.

    The columns are a dummy for each level, or one and ``(m - centre) / spread``. First come their
    treatment-weighted means; then the coefficients of the outcome on them, weighted also by
    P(M | T) / P(M | T, X).
    """

    def __init__(
        self, sample: Sample, weighting: Weighting, component: int, centre: float, spread: float
    ) -> None:
        super().__init__(sample)
        self._weighting = weighting
        self._y = sample.outcome.indicators()[:, component]
        values = sample.mediator.values
        self._marginal = _log_marginals(sample)
        if sample.mediator.categorical:
            self._columns = np.equal.outer(values, np.arange(len(sample.mediator.levels))) * 1.0
        else:
            self._columns = np.column_stack([np.ones(len(values)), (values - centre) / spread])

    def _regressions(self, weights: Array | None) -> Iterator[tuple[bool, Array, Array, Array]]:
        """Whether the mediator's density is in the weights; the weights; the design; a response."""
        logs = self._weighting.refit(weights)
        rows = self.weights[None] if weights is None else weights
        plain = self._weighting.capped(np.exp(logs.treatment), rows) * rows
        inverse = _inverse_weights(self._weighting, logs, self._marginal, rows)
        arms = [self._weighting.arm == arm for arm in (0, 1)]
        for arm in arms:
            for column in self._columns.T:
                yield False, plain * arm, np.ones((len(arm), 1)), column
        for arm in arms:
            yield True, inverse * arm, self._columns, self._y

    def compute(self, weights: Array | None) -> Array:
        return np.hstack(
            [
                solve_each(Rows(x).gram(w), Rows(x).cross(w, y))
                for _, w, x, y in self._regressions(weights)
            ]
        )

    def influence(self, naive: bool = False) -> Array:
        direct, by_density = [], []
        for uses_density, w, x, y in self._regressions(None):
            inverse = np.linalg.inv(Rows(x).gram(w)[0])
            residual = y - x @ (inverse @ Rows(x).cross(w, y)[0])
            direct.append((w[0] * residual)[:, None] * (x @ inverse))
            by_density.append(-direct[-1] * uses_density)
        influence = np.hstack(direct)
        if naive:
            return influence
        return influence + self._weighting.carry(np.hstack(by_density), 0 * influence, influence)


def balancing_weights(sample: Sample, weighting: Weighting) -> Array:
    """The weights under which the covariates predict neither treatment nor mediator (Step 4)."""
    return _inverse_weights(
        weighting, weighting.fitted, _log_marginals(sample), sample.weights[None]
    )[0]


def _inverse_weights(weighting: Weighting, logs: LogWeights, marginal: Array, rows: Array) -> Array:
    return weighting.capped(np.exp(logs.treatment + marginal - logs.own), rows) * rows


def _log_marginals(sample: Sample) -> Array:
    found = np.empty(len(sample))
    for rows in (sample.arm == 0, sample.arm == 1):
        found[rows] = _log_marginal(
            sample.mediator.values[rows], sample.weights[rows], sample.mediator.family
        )
    return found


def _log_marginal(values: Array, weights: Array, family: str) -> Array:
    """A rough density of the mediator within one arm, to stabilise the inverse weights."""
    if family not in ("gaussian", "gamma"):
        position = np.unique(values, return_inverse=True)[1]
        return np.log(np.bincount(position, weights) / weights.sum())[position]
    mean, variance = np.average(values, weights=weights), weighted_variance(values, weights)
    if family == "gamma":
        from scipy.stats import gamma

        return gamma.logpdf(values, mean**2 / variance, scale=variance / mean)
    return -((values - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
