"""Logit and probit regression."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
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
        return np.log(np.maximum(self.latent.cdf((2 * y - 1) * eta[0]), 1e-300))

    def mean(self, eta: Array, extra: Array) -> Array:
        return self.latent.cdf(eta)

    def probabilities(self, eta: Array, extra: Array) -> Array:
        chance = self.latent.cdf(eta[0])
        return np.stack([1 - chance, chance])

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return -eta

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        return self.latent.smoothed_cdf(eta, spread)
