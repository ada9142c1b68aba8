"""Negative binomial regression: variance mu + alpha mu^2; the extra parameter is log alpha."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array, weighted_variance
from pymediate.families.base import Derivatives, LogLink

# Keeps the gamma functions accurate when a resample shows no overdispersion.
LEAST_ALPHA = 1e-6


class NegativeBinomial(LogLink):
    name = "negative_binomial"
    extra_names = ("log_alpha",)
    integer_valued = True
    concave = False

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        mean = np.average(y, weights=weights)
        return np.log([mean]), np.log([max((weighted_variance(y, weights) - mean) / mean**2, 0.1)])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        size = 1 / (np.exp(extra[0]) + LEAST_ALPHA)
        counts, position = np.unique(y, return_inverse=True)
        ways = -special.betaln(size, counts + 1) - np.log(size + counts)
        ratio = eta[0] - np.log(size)
        return ways[:, position] + y * ratio - (size + y) * np.log1p(np.exp(ratio))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        alpha = np.exp(extra[0])
        size, mean = 1 / (alpha + LEAST_ALPHA), np.exp(eta[0])
        total = size + mean
        # The gamma functions are slow, and there are few distinct counts.
        counts, position = np.unique(y, return_inverse=True)
        digamma = (special.digamma(counts + size) - special.digamma(size))[:, position]
        trigamma = (special.zeta(2, counts + size) - special.zeta(2, size))[:, position]
        by_size = digamma - np.log1p(mean / size) + (mean - y) / total
        by_size_twice = trigamma + mean / (size * total) - (mean - y) / total**2
        slope = -alpha * size**2
        bend = slope * (1 - 2 * alpha * size)
        return Derivatives(
            self.log_density(y, eta, extra),
            [size * (y - mean) / total, by_size * slope],
            {
                (0, 0): size * mean * (size + y) / total**2,
                (0, 1): -slope * mean * (y - mean) / total**2,
                (1, 1): -by_size_twice * slope**2 - by_size * bend,
            },
        )

    def variance(self, eta: Array, extra: Array) -> Array:
        return np.exp(eta[0]) + (np.exp(extra[0]) + LEAST_ALPHA) * np.exp(2 * eta[0])

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        size, mean = 1 / (np.exp(extra[0]) + LEAST_ALPHA), np.exp(eta)
        if upper:
            return special.betainc(y + 1, size, mean / (size + mean))
        return special.betainc(size, y + 1, size / (size + mean))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        from scipy.stats import nbinom

        size = np.exp(-extra.item())
        return 0.0, nbinom.isf(1e-11, size, size / (size + np.exp(eta.max()))) + 5, 1.0

    def boundary(self, extra: Array) -> str | None:
        if extra[0] > np.log(10 * LEAST_ALPHA):
            return None
        return "finds no overdispersion. Use the family 'poisson'."
