"""The interface of a family: a response's distribution, given its linear predictors.

A regression has eta = X beta + offset, and a family gives each row's log density l(y; eta, extra),
its first two derivatives, and the mean E[Y | eta] (the inverse link). ``extra`` holds the
parameters beyond the coefficients, such as a log SD or the thresholds of an ordered response.

``eta`` is ``(predictors, draws, rows)`` and ``extra`` is ``(extras, draws, 1)``. The response ``y``
broadcasts against ``(draws, rows)``. Throughout, Phi and phi are the standard normal distribution
function and density.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.families.latent import LOWEST_SCORE, Latent, normal_rule

_BELOW_ONE = 1 - 1e-16  # keeps the normal quantile of a probability finite


@dataclass(frozen=True)
class Derivatives:
    """Each row's log density l and its derivatives in t = ``(*eta, *extra)``.

        value        = l, apart from any terms that are free of the parameters
        first[i]     = dl / dt_i             (the score)
        second[i, j] = -d2l / dt_i dt_j      (the observed information)

    Each broadcasts to ``(draws, rows)``. ``second`` holds only the entries with i <= j that are not
    zero.
    """

    value: Array
    first: list[Array]
    second: Mapping[tuple[int, int], Array]


class Family:
    """A distribution and its link. A subclass implements the methods that apply to it."""

    name: str
    predictors = 1  # the number of linear predictors
    extra_names: tuple[str, ...] = ()
    categories = 0  # 0 for a numeric response
    latent: Latent | None = None  # the error behind ordered or binary categories
    has_intercept = True
    identity_link = False
    retained = 1.0  # the share of the degrees of freedom left for a Gaussian variance
    integer_valued = False
    cost = 1.0  # of its mean over a normal predictor, where a logit's is one
    steepness = 2.0  # of its mean, in choosing the nodes for that; again a logit's is one
    concave = True  # otherwise the extras must be orthogonal to the coefficients

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Starting values: a constant for each predictor, and the extras."""
        raise NotImplementedError

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        """The log density, the score and the observed information of each row."""
        raise NotImplementedError

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        """``(draws, rows)``: the log density, or the log probability of a discrete response."""
        return self.derivatives(y, eta, extra).value

    def mean(self, eta: Array, extra: Array) -> Array:
        """``(components, draws, rows)``: the mean, or the probability of each category."""
        raise NotImplementedError

    def probabilities(self, eta: Array, extra: Array) -> Array:
        """``(categories, draws, rows)``, for a family with categories."""
        return self.mean(eta, extra)

    def cutpoints(self, eta: Array, extra: Array) -> Array:
        """``(categories - 1, draws, rows)``: where the latent error changes category."""
        raise NotImplementedError

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        """E[mean(eta + spread Z)] for a standard normal Z, by the quadrature of ``normal_rule``."""
        nodes, weights = normal_rule(self.steepness * float(np.abs(spread).max()))
        terms = (
            w * self.mean(eta + z * spread, extra) for z, w in zip(nodes, weights, strict=True)
        )
        return np.asarray(sum(terms))

    def variance(self, eta: Array, extra: Array) -> Array:
        """``(draws, rows)``: Var(Y | eta), for a family with a log link."""
        raise NotImplementedError

    def normal_score(self, y: Array | float, eta: Array, extra: Array) -> Array:
        """For a numeric response: Phi^-1(P(Y <= y))."""
        raise NotImplementedError

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        """The quantile function at Phi(score): the least y whose ``normal_score`` reaches it."""
        raise NotImplementedError

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        """For a numeric response: the limits of integration, and the scale of the density.

        The limits hold nearly all of every row's mass. All three numbers are on the coordinate of
        ``from_coordinate``.
        """
        raise NotImplementedError

    def from_coordinate(self, points: Array) -> tuple[Array, Array]:
        """The response at points of the coordinate of integration, and its derivative."""
        return points, np.ones_like(points)

    @property
    def is_discrete(self) -> bool:
        return bool(self.categories) or self.integer_valued

    @property
    def is_bounded(self) -> bool:
        """Whether the mean has limits."""
        return bool(self.categories)

    def unit(self, y: Array) -> float:
        """Roughly how far the mean can range."""
        return 1.0 if self.categories else float(y.std())

    def dispersion(self, extra: Array) -> Any:
        """What divides a smoothness penalty, to put it in log-likelihood units."""
        return 1.0

    def admissible(self, extra: Array) -> Array:
        """Normal draws of the extras ``(draws, extras)``, moved to where they make sense."""
        return extra

    def boundary(self, extra: Array) -> str | None:
        """Why the fitted extras are on the edge of their range, with the remedy."""
        return None


class LogLink(Family):
    """A family whose mean is ``exp(eta)``."""

    def mean(self, eta: Array, extra: Array) -> Array:
        return np.exp(eta)

    def mean_over_normal(self, eta: Array, spread: Array, extra: Array) -> Array:
        """The lognormal mean: E[exp(eta + spread Z)] = exp(eta + spread^2 / 2)."""
        return np.exp(eta + spread**2 / 2)

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        """P(Y > y) if ``upper``, or else P(Y <= y); here ``eta`` is the one predictor itself."""
        raise NotImplementedError

    def normal_score(self, y: Array | float, eta: Array, extra: Array) -> Array:
        y, eta, *extras = np.broadcast_arrays(y, eta[0], *extra)
        upper, tails = y + self.integer_valued > np.exp(eta), np.empty(y.shape)
        for side, in_tail in [(True, upper), (False, ~upper)]:  # each tail keeps its own digits
            tails[in_tail] = self.tail(
                side, y[in_tail], eta[in_tail], np.array([e[in_tail] for e in extras])
            )
        scores = special.ndtri(np.clip(tails, TINY, _BELOW_ONE))
        return np.where(upper, -scores, scores)

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        """The quantile of a count, by bisection; SciPy's quantiles stop short of the far tail."""
        mean, variance = np.exp(eta[0]), self.variance(eta, extra)
        reach = np.abs(score) + 1
        high = np.ceil(mean + reach * np.sqrt(variance) + reach**2 * variance / mean)
        low = np.full(high.shape, -1.0)
        while (wide := high - low > 1).any():
            middle = np.where(wide, np.floor((low + high) / 2), high)
            enough = (self.normal_score(middle, eta, extra) >= score) | ~wide
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def interval(self, y: Array, eta: Array, extra: Array) -> tuple[Array, Array]:
        """Phi^-1(P(Y < y)) and Phi^-1(P(Y <= y)): the normal scores between which a count is y."""
        below = self.normal_score(np.maximum(y - 1, 0), eta, extra)
        return np.where(y > 0, below, LOWEST_SCORE), self.normal_score(y, eta, extra)
