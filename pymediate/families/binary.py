"""Logit and probit regression, of a 0/1 response or of a share (Papke and Wooldridge 1996)."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import Latent


class Binary(Family):
    categories = 2
    latent: Latent

    def __init__(self, latent: Latent) -> None:
        self.latent = latent
        self.name = latent.name

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.array([self.latent.quantile(np.average(y, weights=weights))]), np.empty(0)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        sign = 2 * y - 1
        value, slope, curvature = self.latent.log_cdf_derivatives(sign * eta[0])
        return Derivatives(value, [sign * slope], {(0, 0): curvature})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return np.log(np.maximum(self.latent.cdf((2 * y - 1) * eta[0]), TINY))

    def mean(self, eta: Array, extra: Array) -> Array:
        return self.latent.cdf(eta)

    def probabilities(self, eta: Array, extra: Array) -> Array:
        chance = self.latent.cdf(eta[0])
        return np.stack([1 - chance, chance])

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return -eta

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        return self.latent.smoothed_cdf(eta, spread)


class Share(Binary):
    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        up, down = (self.latent.log_cdf_derivatives(sign * eta[0]) for sign in (1, -1))
        value, slope, curvature = (
            y * one + sign * (1 - y) * other
            for one, other, sign in zip(up, down, (1, -1, 1), strict=True)
        )
        return Derivatives(value, [slope], {(0, 0): curvature})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return self.derivatives(y, eta, extra).value
