"""Gamma regression with a log link; the extra parameter is a = log k, the log of the shape.

The mean is mu = exp(eta) and the variance mu^2 / k. With r = y / mu (``ratio``), the digamma
function psi, and the trigamma function psi'(k) = zeta(2, k):

    l            = k (log r - r) + k log k - log Gamma(k) - log y
    dl/deta      = k (r - 1)
    dl/da        = k (log r - r + log k + 1 - psi(k))
    -d2l/deta2   = k r
    -d2l/deta da = -dl/deta
    -d2l/da2     = k (k psi'(k) - 1) - dl/da
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, weighted_variance
from pymediate.families.base import Derivatives, LogLink

_TAIL_MASS = 1e-11  # left beyond each limit of integration


class Gamma(LogLink):
    name = "gamma"
    extra_names = ("log_shape",)
    concave = False

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        mean = np.average(y, weights=weights)
        return np.log([mean]), np.log([mean**2 / weighted_variance(y, weights)])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        shape, log_ratio = np.exp(extra[0]), np.log(y) - eta[0]
        return (
            shape * (log_ratio - np.exp(log_ratio))
            + (shape * extra[0] - special.gammaln(shape))
            - np.log(y)
        )

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        shape, log_ratio = np.exp(extra[0]), np.log(y) - eta[0]
        ratio = np.exp(log_ratio)
        shape_score = shape * (log_ratio - ratio + (extra[0] + 1 - special.digamma(shape)))
        eta_score = shape * (ratio - 1)
        return Derivatives(
            self.log_density(y, eta, extra),
            [eta_score, shape_score],
            {
                (0, 0): shape * ratio,
                (0, 1): -eta_score,
                (1, 1): shape * (shape * special.zeta(2, shape) - 1) - shape_score,
            },
        )

    def variance(self, eta: Array, extra: Array) -> Array:
        return np.exp(2 * eta[0] - extra[0])

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        """The regularised incomplete gamma function of k, at k y / mu."""
        incomplete = special.gammaincc if upper else special.gammainc
        return incomplete(np.exp(extra[0]), y * np.exp(extra[0] - eta))

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        shape, tail = np.exp(extra[0]), special.ndtr(-np.abs(score))
        low, high = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        return np.maximum(np.where(score > 0, high, low), TINY) * np.exp(eta[0] - extra[0])

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        shape = float(np.exp(extra.item()))
        # A small shape's lower quantile underflows, and its log must stay finite.
        low = np.log(max(special.gammaincinv(shape, _TAIL_MASS), 1e-250) / shape)
        high = np.log(special.gammainccinv(shape, _TAIL_MASS) / shape)
        return eta.min() + low, eta.max() + high, min(shape**-0.5, 0.6)

    def from_coordinate(self, points: Array) -> tuple[Array, Array]:
        """Integrals over the response are taken in log y, where the density is smooth."""
        return np.exp(points), np.exp(points)
