"""Gamma regression with a log link; the extra parameter is the log of the shape."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, weighted_variance
from pymediate.families.base import Derivatives, LogLink


class Gamma(LogLink):
    name = "gamma"
    extra_names = ("log_shape",)
    concave = False

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        mean = np.average(y, weights=weights)
        return np.log([mean]), np.log([mean**2 / weighted_variance(y, weights)])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        shape, gap = np.exp(extra[0]), np.log(y) - eta[0]
        return shape * (gap - np.exp(gap)) + (shape * extra[0] - special.gammaln(shape)) - np.log(y)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        shape, gap = np.exp(extra[0]), np.log(y) - eta[0]
        ratio = np.exp(gap)
        by_shape = shape * (gap - ratio + (extra[0] + 1 - special.digamma(shape)))
        by_eta = shape * (ratio - 1)
        return Derivatives(
            self.log_density(y, eta, extra),
            [by_eta, by_shape],
            {
                (0, 0): shape * ratio,
                (0, 1): -by_eta,
                (1, 1): shape * (shape * special.zeta(2, shape) - 1) - by_shape,
            },
        )

    def variance(self, eta: Array, extra: Array) -> Array:
        return np.exp(2 * eta[0] - extra[0])

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        incomplete = special.gammaincc if upper else special.gammainc
        return incomplete(np.exp(extra[0]), y * np.exp(extra[0] - eta))

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        shape, tail = np.exp(extra[0]), special.ndtr(-np.abs(score))
        low, high = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        return np.maximum(np.where(score > 0, high, low), TINY) * np.exp(eta[0] - extra[0])

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        shape = float(np.exp(extra.item()))
        low = np.log(max(special.gammaincinv(shape, 1e-11), 1e-250) / shape)
        high = np.log(special.gammainccinv(shape, 1e-11) / shape)
        return eta.min() + low, eta.max() + high, min(shape**-0.5, 0.6)

    def from_coordinate(self, points: Array) -> tuple[Array, Array]:
        return np.exp(points), np.exp(points)
