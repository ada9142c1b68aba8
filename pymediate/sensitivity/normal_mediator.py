"""Sensitivity with a Gaussian mediator (Imai, Keele and Tingley, Theorem 2 and Appendix F).

Inside y(t, s) the outcome's standardised error moves by k (mu_s - mu_t) / sd, with mu and sd the
mediator's.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.families.latent import NORMAL, normal_density
from pymediate.methods.simulation.estimator import ModelBased, Prediction
from pymediate.sensitivity.curve import Curve, rho_slope


class ArmSpreads:
    """For each arm, the log ratio of the residual SDs, less that of the whole sample.

    They are drawn beside the models' parameters, so that the band carries their error too.
    """

    def __init__(self, sample: Sample, based: ModelBased) -> None:
        self._models = based.mediator_model, based.outcome_model
        self._groups = np.column_stack([sample.arm == 0, sample.arm == 1, np.ones(len(sample))])
        self._weights = sample.weights
        fitted = self._squares(based.fitted, self._weights[None])
        self._shares = [part[0] / (part[0] @ self._groups)[:, None] for part in fitted]
        self.params = self.exact(based.fitted, self._weights[None])[0]
        sizes = self._groups.sum(axis=0)
        self.covariance = np.diag(1 / sizes[:2]) - 1 / sizes[2]

    def _squares(self, params: Sequence[Array], weights: Array) -> list[Array]:
        pairs = zip(self._models, params, strict=False)
        return [
            weights * (model.data.y - model.data.predict(own)[0][0]) ** 2 for model, own in pairs
        ]

    def exact(self, params: Sequence[Array], weights: Array) -> Array:
        mediator, outcome = (part @ self._groups for part in self._squares(params, weights))
        logs = np.log(outcome / mediator) / 2
        return logs[:, :2] - logs[:, 2:]

    def influence(self, rows: slice) -> Array:
        own = (self._shares[1][:, rows] - self._shares[0][:, rows]).T * self._groups[rows] / 2
        return own[:, :2] - own[:, 2:]

    def counted(self, free: Collection[str]) -> int:
        return 0

    def admissible(self, params: Array) -> Array:
        return params

    def refit(self, weights: Array) -> Array:
        return np.tile(self.params, (len(weights), 1))  # ``exact`` is used on resamples


class LinearOutcome(Curve):
    def __init__(self, sample: Sample, based: ModelBased, rhos: Array) -> None:
        super().__init__(sample, based, rhos)
        self._arms = ArmSpreads(sample, based) if sample.interaction and sample.has_arms else None
        if self._arms:
            self.models = [*self.models, self._arms]

    def _shift(self, params: Sequence[Array], weights: Array | None) -> Array:
        """``(draws, 4)``: what the means lose for each unit of k."""
        based = self.based
        centres = based.mediator.average(
            params[0], None if weights is None else self.row_shares(weights)
        )
        retained = based.outcome_model.family.retained / based.mediator_model.family.retained
        mediator_log_sd, outcome_log_sd = (own[:, -1:] for own in params[:2])
        log_ratio = outcome_log_sd - mediator_log_sd + np.log(retained) / 2
        if self._arms:
            log_ratio = log_ratio + (
                params[2] if weights is None else self._arms.exact(params, weights)
            )
        shift = np.zeros((len(log_ratio), 4))
        shift[:, 1:3] = np.exp(log_ratio) * (centres[1, 0] - centres[0, 0]) * [1, -1]
        return shift

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        means, shift = self.based.evaluate(params, weights), self._shift(params, weights)
        curves = means[:, None] - rho_slope(self.rhos)[:, None] * shift[:, None]
        return curves.reshape(len(curves), -1)

    @cached_property
    def _fitted_shift(self) -> Array:
        return self._shift(self.fitted, None)[0]

    def at(self, rho: float) -> Array:
        return self.based.estimate - rho_slope(np.array(rho)) * self._fitted_shift


class BinaryOutcome(Curve):
    def by_row(self, params: Sequence[Array], rows: slice) -> Array:
        at = self.based.predict(params, rows)
        means = np.repeat(self.based.means(at)[None], len(self.rhos), axis=0)
        means[:, 1], means[:, 2] = self._cross_world(at, rho_slope(self.rhos))
        return means.reshape(-1, *means.shape[2:])

    def _cross_world(self, at: Prediction, slopes: Array) -> Iterator[Array]:
        """y01, then y10: ``(slopes, draws, rows)``."""
        based, latent = self.based, self.based.outcome_model.family.latent
        assert latent is not None
        gap = (at.mediator_eta[1, 0] - at.mediator_eta[0, 0]) * np.exp(-at.mediator_extra[0])
        for t, s in [(0, 1), (1, 0)]:
            moved = gap if s else -gap
            if based.line is not None and latent.name == NORMAL.name:
                eta, spread = list(based.straight(at, t))[s]
                yield NORMAL.smoothed_cdf(eta - slopes[:, None, None] * moved, spread)
            else:
                probits = ((w, latent.to_normal(eta[0])) for w, eta in based.scenarios(at, t, s))
                yield shifted_mixture(probits, slopes, moved)

    @cached_property
    def _fitted_prediction(self) -> Prediction:
        return self.based.predict(self.fitted, slice(None))

    def at(self, rho: float) -> Array:
        means, share = self.based.estimate.copy(), self.row_shares(None)[0]
        crossed = self._cross_world(self._fitted_prediction, rho_slope(np.array([rho])))
        means[1:3] = [by_row[0, 0] @ share for by_row in crossed]
        return means


def shifted_mixture(probits: Iterable[tuple[Array, Array]], slopes: Array, gap: Array) -> Array:
    """The weighted mean of Phi(probit - slope * gap), for each slope.

    A short shift is expanded in Hermite polynomials, whose sums then serve every slope.
    """
    steepest = np.abs(slopes).max() + 1e-300
    longest = steepest * np.abs(gap).max()
    orders = np.arange(1, 8 * len(slopes) if longest < 4 else 1)
    small = orders * np.log(longest + 1e-300) - special.gammaln(orders + 1) / 2 < np.log(1e-10)
    terms = int(orders[small][0]) if small.any() else 0
    total, mass = np.zeros((terms + 1 if terms else len(slopes), *gap.shape)), np.zeros(1)
    for weight, probit in probits:
        mass = mass + weight
        if not terms:
            total += weight * special.ndtr(probit - slopes[:, None, None] * gap)
            continue
        probit = np.clip(probit, -37, 37)
        total[0] += weight * special.ndtr(probit)
        before, hermite = np.zeros(1), weight * normal_density(probit)
        for order in range(terms):
            total[order + 1] -= hermite
            before, hermite = hermite, probit * hermite - order * before
    if terms:
        factor = np.ones(1)
        for order in range(1, terms + 1):
            factor = factor * gap * (steepest / order)
            total[order] *= factor
        total = np.tensordot(np.vander(slopes / steepest, terms + 1, increasing=True), total, 1)
    return total / mass
