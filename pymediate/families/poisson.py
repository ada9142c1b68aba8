"""Poisson regression with a log link, so that the mean and the variance are mu = exp(eta).

l           = y eta - mu - log y!
dl/deta     = y - mu
-d2l/deta2  = mu
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Derivatives, LogLink


class Poisson(LogLink):
    name = "poisson"
    integer_valued = True

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.log([np.average(y, weights=weights)]), np.empty(0)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        mean = np.exp(eta[0])
        return Derivatives(y * eta[0] - mean - special.gammaln(y + 1), [y - mean], {(0, 0): mean})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return y * eta[0] - np.exp(eta[0]) - special.gammaln(y + 1)

    def variance(self, eta: Array, extra: Array) -> Array:
        return np.exp(eta[0])

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        return (special.pdtrc if upper else special.pdtr)(y, np.exp(eta))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        # Seven SDs either way, and 12 more counts for the skew of a small mean.
        least, most = np.exp(eta.min()), np.exp(eta.max())
        return max(least - 7 * np.sqrt(least), 0), most + 7 * np.sqrt(most) + 12, 1.0
