"""Logit and probit regression, of a 0/1 response or of a share.

The link is F^-1, where F is the logistic or the normal distribution function (``latent``), so E[Y]
= F(eta). F is symmetric, and so with s = 2 y - 1 (``sign``) a 0/1 response has

    l           = log F(s eta)
    dl/deta     = s (log F)'(s eta)
    -d2l/deta2  = -(log F)''(s eta)

For a logit the last two are y - F(eta) and F(eta) (1 - F(eta)).
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import Latent


class Binary(Family):
    """A Bernoulli response: Y = 1 if eta + error > 0, where the error has the distribution F."""

    categories = 2
    latent: Latent

    def __init__(self, latent: Latent) -> None:
        self.latent = latent
        self.name = latent.name

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.array([self.latent.quantile(np.average(y, weights=weights))]), np.empty(0)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        sign = 2 * y - 1
        value, score, information = self.latent.log_cdf_derivatives(sign * eta[0])
        return Derivatives(value, [sign * score], {(0, 0): information})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return np.log(np.maximum(self.latent.cdf((2 * y - 1) * eta[0]), TINY))

    def mean(self, eta: Array, extra: Array) -> Array:
        return self.latent.cdf(eta)

    def probabilities(self, eta: Array, extra: Array) -> Array:
        probability = self.latent.cdf(eta[0])
        return np.stack([1 - probability, probability])

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return -eta

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        return self.latent.smoothed_cdf(eta, spread)


class Share(Binary):
    """A fractional response in [0, 1], by quasi-likelihood (Papke and Wooldridge 1996).

        l = y log F(eta) + (1 - y) log F(-eta)

    Its derivatives are the same mixture of those of a success and of a failure.
    """

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        success, failure = (self.latent.log_cdf_derivatives(sign * eta[0]) for sign in (1, -1))
        value, score, information = (
            y * of_success + sign * (1 - y) * of_failure
            for of_success, of_failure, sign in zip(success, failure, (1, -1, 1), strict=True)
        )
        return Derivatives(value, [score], {(0, 0): information})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return self.derivatives(y, eta, extra).value
