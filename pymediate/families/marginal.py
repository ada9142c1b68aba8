"""A family with its normal random effects integrated out, as the population has it.

With random slopes, ``eta[1:]`` are the columns ``z`` that the effects multiply. The extras are the
``given`` family's, and then a covariance for each of ``pairs`` of those columns. With intercepts
alone there is no ``z``, and one extra: their summed variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Family, LogLink
from pymediate.families.gaussian import Gaussian
from pymediate.families.latent import Latent, normal_rule
from pymediate.families.poisson import Poisson

Pairs = Sequence[tuple[int, int]]


class Marginal(Family):
    def __init__(self, given: Family, pairs: Pairs) -> None:
        self.given, self.pairs = given, pairs
        self.name, self.categories, self.latent = given.name, given.categories, given.latent
        self.identity_link, self.integer_valued = given.identity_link, given.integer_valued

    def random_variance(self, eta: Array, extra: Array) -> Array:
        """Of what the random effects add to the predictor. A draw may fall below zero."""
        if not self.pairs:
            return np.maximum(extra[0], 0)
        entries = zip(self.pairs, extra[len(self.given.extra_names) :], strict=False)
        terms = ((1 + (a != b)) * entry * eta[1 + a] * eta[1 + b] for (a, b), entry in entries)
        return np.maximum(sum(terms), 0)

    def mean(self, eta: Array, extra: Array) -> Array:
        return self.mean_over_normal(eta, np.zeros(1), extra)

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        if self.identity_link:
            return eta[:1]
        spread = np.sqrt(spread**2 + self.random_variance(eta, extra))
        return self.given.mean_over_normal(eta[:1], spread, extra)


class MarginalGaussian(Marginal):
    def log_sd(self, eta: Array, extra: Array) -> Array:
        return np.log(np.exp(2 * extra[:1]) + self.random_variance(eta, extra)) / 2

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return self.given.log_density(y, eta, self.log_sd(eta, extra))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        sd = np.exp(self.log_sd(eta, extra)[0])
        return (eta[0] - 6.5 * sd).min(), (eta[0] + 6.5 * sd).max(), sd.min()

    def dispersion(self, extra: Array) -> Any:
        return self.given.dispersion(extra)


class MarginalBinary(Marginal):
    latent: Latent

    def probabilities(self, eta: Array, extra: Array) -> Array:
        chance = self.mean(eta, extra)[0]
        return np.stack([1 - chance, chance])

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return -self.latent.quantile(np.clip(self.mean(eta, extra), 1e-15, 1 - 1e-15))


class MarginalPoisson(Marginal, LogLink):
    """A mixture of Poisson counts, over nodes of the normal effect."""

    given: Poisson

    def _mixture(self, eta: Array, extra: Array) -> list[tuple[Array, Array]]:
        sd = np.sqrt(self.random_variance(eta, extra))
        nodes, weights = normal_rule(2 * float(sd.max(initial=0)))
        return [(weight, eta[:1] + sd * node) for node, weight in zip(nodes, weights, strict=True)]

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        parts = self._mixture(eta, extra)
        return np.log(sum(w * np.exp(self.given.log_density(y, e, extra)) for w, e in parts) + TINY)

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        parts = self._mixture(eta[None], extra)
        return np.asarray(sum(w * self.given.tail(upper, y, e[0], extra) for w, e in parts))

    def variance(self, eta: Array, extra: Array) -> Array:
        mean = self.mean(eta, extra)[0]
        return mean + mean**2 * np.expm1(self.random_variance(eta, extra))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        highest = eta[0] + 4.5 * np.sqrt(self.random_variance(eta, extra))
        return 0.0, self.given.span(highest, extra)[1], 1.0


def marginal_family(given: Family, pairs: Pairs) -> Family:
    """Normal intercepts leave a Gaussian family Gaussian, with the log of the whole SD."""
    if given.identity_link:
        return MarginalGaussian(given, pairs) if pairs else Gaussian()
    return (MarginalBinary if given.categories else MarginalPoisson)(given, pairs)
