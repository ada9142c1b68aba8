"""Ordered logit and probit: P(Y <= k) = F(threshold_k - eta)."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import Latent

_FAR = 1e3  # stands for the infinite outer thresholds, and keeps 0 * inf away


class Ordered(Family):
    has_intercept = False
    latent: Latent

    def __init__(self, latent: Latent, categories: int) -> None:
        self.latent = latent
        self.name = f"ordered_{latent.name}"
        self.categories = categories
        self.extra_names = tuple(f"threshold_{k}" for k in range(1, categories))

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        below = np.cumsum(np.bincount(y.astype(int), weights))[:-1] / weights.sum()
        return np.zeros(1), self.latent.quantile(below)

    def _interval(self, y: Array, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        edges = np.pad(extra[:, :, 0].T, ((0, 0), (1, 1)), constant_values=(-_FAR, _FAR))
        codes = y.astype(int)
        low, high = edges[:, codes] - eta[0], edges[:, codes + 1] - eta[0]
        # Take the difference in the nearer tail, where it keeps its digits.
        side = np.copysign(1.0, -low - high)
        return low, high, side * (self.latent.cdf(side * high) - self.latent.cdf(side * low))

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return np.log(np.maximum(self._interval(y, eta, extra)[2], TINY))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        low, high, mass = self._interval(y, eta, extra)
        upper, lower = self.latent.density(high) / mass, -self.latent.density(low) / mass
        upper_upper = upper * (upper - self.latent.log_density_slope(high))
        lower_lower = lower * (lower - self.latent.log_density_slope(low))
        mixed = upper * lower
        first = [-upper - lower]
        second = {(0, 0): upper_upper + 2 * mixed + lower_lower}
        upper_eta, lower_eta = -upper_upper - mixed, -lower_lower - mixed
        for k in range(1, self.categories):
            below, above = y == k - 1, y == k
            first.append(np.where(below, upper, lower * above))
            second[0, k] = np.where(below, upper_eta, lower_eta * above)
            second[k, k] = np.where(below, upper_upper, lower_lower * above)
            if k + 1 < self.categories:
                second[k, k + 1] = mixed * above
        return Derivatives(np.log(mass), first, second)

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return extra - eta

    def mean(self, eta: Array, extra: Array) -> Array:
        return np.diff(self.latent.cdf(extra - eta), axis=0, prepend=0, append=1)

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        return np.diff(self.latent.smoothed_cdf(extra - eta, spread), axis=0, prepend=0, append=1)

    def admissible(self, extra: Array) -> Array:
        return np.sort(extra, axis=1)
