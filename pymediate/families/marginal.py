"""The population-averaged (marginal) family of a mixed model, with its random effects integrated
out.

Given normal random effects b with covariance G, the response follows the family ``given`` at eta +
z'b. Since z'b is normal with variance v = z'Gz, for a standard normal U

    E[Y | eta, z] = E[given.mean(eta + sqrt(v) U)]

With random slopes, ``eta[0]`` is the fixed part and ``eta[1:]`` are the columns z. The extras are
those of ``given``, and then the entry G[a, b] for each (a, b) in ``pairs``, which cover one
triangle of G. With intercepts alone there is no z, and one extra: their summed variance v.

These families only predict. ``fitting/multilevel/`` has the likelihood that is maximised.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Family, LogLink
from pymediate.families.gaussian import Gaussian
from pymediate.families.latent import NORMAL_REACH, Latent, normal_rule
from pymediate.families.poisson import Poisson

Pairs = Sequence[tuple[int, int]]


class Marginal(Family):
    def __init__(self, given: Family, pairs: Pairs) -> None:
        self.given, self.pairs = given, pairs
        self.name, self.categories, self.latent = given.name, given.categories, given.latent
        self.identity_link, self.integer_valued = given.identity_link, given.integer_valued

    def random_variance(self, eta: Array, extra: Array) -> Array:
        """v = z'Gz, cut off at zero, since a normal draw of G need not be positive definite."""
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
    """Y is normal with mean eta and variance sigma^2 + v."""

    def log_sd(self, eta: Array, extra: Array) -> Array:
        return np.log(np.exp(2 * extra[:1]) + self.random_variance(eta, extra)) / 2

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return self.given.log_density(y, eta, self.log_sd(eta, extra))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        sd = np.exp(self.log_sd(eta, extra)[0])
        return (eta[0] - NORMAL_REACH * sd).min(), (eta[0] + NORMAL_REACH * sd).max(), sd.min()

    def dispersion(self, extra: Array) -> Any:
        return self.given.dispersion(extra)


class MarginalBinary(Marginal):
    """P(Y = 1) = E[F(eta + sqrt(v) U)], for the logistic or the normal distribution function F."""

    latent: Latent

    def probabilities(self, eta: Array, extra: Array) -> Array:
        probability = self.mean(eta, extra)[0]
        return np.stack([1 - probability, probability])

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        """-F^-1(P(Y = 1)): the cutpoint at which an error of distribution F gives that mean."""
        return -self.latent.quantile(np.clip(self.mean(eta, extra), 1e-15, 1 - 1e-15))


class MarginalPoisson(Marginal, LogLink):
    """The Poisson-lognormal mixture, with mean m = exp(eta + v / 2).

        P(Y = y) = sum_j w_j Poisson(y; exp(eta + sqrt(v) u_j)),    Var(Y) = m + m^2 (exp(v) - 1)

    The nodes u_j and the weights w_j are those of ``normal_rule``.
    """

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
        # Up to the largest count of a group whose effect is 4.5 SDs above the average.
        highest = eta[0] + 4.5 * np.sqrt(self.random_variance(eta, extra))
        return 0.0, self.given.span(highest, extra)[1], 1.0


def marginal_family(given: Family, pairs: Pairs) -> Family:
    """Normal intercepts leave a Gaussian family Gaussian, with the log of the whole SD."""
    if given.identity_link:
        return MarginalGaussian(given, pairs) if pairs else Gaussian()
    return (MarginalBinary if given.categories else MarginalPoisson)(given, pairs)
