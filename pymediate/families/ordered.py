"""Ordered logit and probit: the cumulative link model (McKelvey and Zavoina 1975).

The response is a code 0, ..., K - 1, and P(Y < k) = F(c_k - eta), where F is the logistic or the
normal distribution function, with density f. The extras are the thresholds c_1 < ... < c_{K-1},
which take the place of an intercept; c_0 and c_K are infinite. A row's latent error lies between L
= c_y - eta (``low``) and H = c_{y+1} - eta (``high``), with probability P = F(H) - F(L) (``mass``).
So l = log P, and

    dl/dH       = f(H) / P                        ``score_high``
    dl/dL       = -f(L) / P                       ``score_low``
    -d2l/dH2    = dl/dH (dl/dH - f'(H) / f(H))    ``info_high``, and likewise ``info_low``
    -d2l/dH dL  = dl/dH dl/dL                     ``info_cross``

The chain rule gives the rest: H and L both fall with eta, and c_k is in H where y = k - 1 and in L
where y = k.
"""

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
        """L, H and P, each ``(draws, rows)``."""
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
        score_high, score_low = self.latent.density(high) / mass, -self.latent.density(low) / mass
        info_high = score_high * (score_high - self.latent.log_density_slope(high))
        info_low = score_low * (score_low - self.latent.log_density_slope(low))
        info_cross = score_high * score_low
        first = [-score_high - score_low]
        second = {(0, 0): info_high + 2 * info_cross + info_low}
        info_high_eta, info_low_eta = -info_high - info_cross, -info_low - info_cross
        for k in range(1, self.categories):
            below, above = y == k - 1, y == k
            first.append(np.where(below, score_high, score_low * above))
            second[0, k] = np.where(below, info_high_eta, info_low_eta * above)
            second[k, k] = np.where(below, info_high, info_low * above)
            if k + 1 < self.categories:
                second[k, k + 1] = info_cross * above
        return Derivatives(np.log(mass), first, second)

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        return extra - eta

    def mean(self, eta: Array, extra: Array) -> Array:
        return np.diff(self.latent.cdf(extra - eta), axis=0, prepend=0, append=1)

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        return np.diff(self.latent.smoothed_cdf(extra - eta, spread), axis=0, prepend=0, append=1)

    def admissible(self, extra: Array) -> Array:
        return np.sort(extra, axis=1)
