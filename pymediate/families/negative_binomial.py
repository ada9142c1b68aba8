"""Negative binomial (NB2) regression with a log link: mean mu = exp(eta), variance mu + mu^2 / k.

The extra parameter is a = log alpha, the log of the overdispersion, and k = 1 / (alpha +
``LEAST_ALPHA``) is the ``size``. With the digamma function psi:

    l            = log[Gamma(y + k) / (Gamma(k) y!)] + y log(mu / k) - (y + k) log(1 + mu / k)
    dl/deta      = k (y - mu) / (k + mu)
    dl/dk        = psi(y + k) - psi(k) - log(1 + mu / k) + (mu - y) / (k + mu)
    -d2l/deta2   = k mu (k + y) / (k + mu)^2
    d2l/deta dk  = mu (y - mu) / (k + mu)^2
    d2l/dk2      = psi'(y + k) - psi'(k) + mu / (k (k + mu)) - (mu - y) / (k + mu)^2

The chain rule carries these to a, with dk/da = -alpha k^2 and d2k/da2 = (1 - 2 alpha k) dk/da.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array, weighted_variance
from pymediate.families.base import Derivatives, LogLink

# Keeps the gamma functions accurate when a resample shows no overdispersion.
LEAST_ALPHA = 1e-6
_TAIL_MASS = 1e-11  # left beyond the last count of a sum over the response


class NegativeBinomial(LogLink):
    name = "negative_binomial"
    extra_names = ("log_alpha",)
    integer_valued = True
    concave = False

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The method of moments, with alpha at least 0.1."""
        mean = np.average(y, weights=weights)
        return np.log([mean]), np.log([max((weighted_variance(y, weights) - mean) / mean**2, 0.1)])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        size = 1 / (np.exp(extra[0]) + LEAST_ALPHA)
        counts, position = np.unique(y, return_inverse=True)
        log_binomial = -special.betaln(size, counts + 1) - np.log(size + counts)
        log_odds = eta[0] - np.log(size)
        return log_binomial[:, position] + y * log_odds - (size + y) * np.log1p(np.exp(log_odds))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        alpha = np.exp(extra[0])
        size, mean = 1 / (alpha + LEAST_ALPHA), np.exp(eta[0])
        total = size + mean
        # The gamma functions are slow, and there are few distinct counts.
        counts, position = np.unique(y, return_inverse=True)
        digamma = (special.digamma(counts + size) - special.digamma(size))[:, position]
        trigamma = (special.zeta(2, counts + size) - special.zeta(2, size))[:, position]
        dl_dk = digamma - np.log1p(mean / size) + (mean - y) / total
        d2l_dk2 = trigamma + mean / (size * total) - (mean - y) / total**2
        dk_da = -alpha * size**2
        d2k_da2 = dk_da * (1 - 2 * alpha * size)
        return Derivatives(
            self.log_density(y, eta, extra),
            [size * (y - mean) / total, dl_dk * dk_da],
            {
                (0, 0): size * mean * (size + y) / total**2,
                (0, 1): -dk_da * mean * (y - mean) / total**2,
                (1, 1): -d2l_dk2 * dk_da**2 - dl_dk * d2k_da2,
            },
        )

    def variance(self, eta: Array, extra: Array) -> Array:
        return np.exp(eta[0]) + (np.exp(extra[0]) + LEAST_ALPHA) * np.exp(2 * eta[0])

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        """P(Y <= y) is the regularised incomplete beta function of (k, y + 1) at k / (k + mu)."""
        size, mean = 1 / (np.exp(extra[0]) + LEAST_ALPHA), np.exp(eta)
        if upper:
            return special.betainc(y + 1, size, mean / (size + mean))
        return special.betainc(size, y + 1, size / (size + mean))

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        from scipy.stats import nbinom

        size = np.exp(-extra.item())
        return 0.0, nbinom.isf(_TAIL_MASS, size, size / (size + np.exp(eta.max()))) + 5, 1.0

    def boundary(self, extra: Array) -> str | None:
        if extra[0] > np.log(10 * LEAST_ALPHA):
            return None
        return "finds no overdispersion. Use the family 'poisson'."
