"""What a family provides.

``eta`` is ``(predictors, draws, rows)`` and ``extra``, the parameters beyond the coefficients, is
``(extras, draws, 1)``. The response ``y`` broadcasts against ``(draws, rows)``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.families.latent import Latent, normal_rule


@dataclass(frozen=True)
class Derivatives:
    """Each row's log density, its slopes in ``(*eta, *extra)``, and minus its second derivatives.

    ``second`` holds the entries ``(i, j)`` with ``i <= j`` that are not zero.
    """

    value: Array
    first: list[Array]
    second: Mapping[tuple[int, int], Array]


class Family:
    name: str
    predictors = 1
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
        raise NotImplementedError

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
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
        """The mean at ``eta + spread * z``, averaged over a standard normal ``z``."""
        nodes, weights = normal_rule(self.steepness * float(np.abs(spread).max()))
        terms = (
            w * self.mean(eta + z * spread, extra) for z, w in zip(nodes, weights, strict=True)
        )
        return np.asarray(sum(terms))

    def variance(self, eta: Array, extra: Array) -> Array:
        """For a family with a log link."""
        raise NotImplementedError

    def normal_score(self, y: Array | float, eta: Array, extra: Array) -> Array:
        """For a numeric response: Phi^-1(P(Y <= y))."""
        raise NotImplementedError

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        """The least value whose ``normal_score`` is at least this."""
        raise NotImplementedError

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        """For a numeric response: where all rows' mass lies, and the scale of the density.

        All three are on the coordinate of ``from_coordinate``.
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
        return np.exp(eta + spread**2 / 2)

    def tail(self, upper: bool, y: Array, eta: Array, extra: Array) -> Array:
        """P(Y > y) if ``upper``, or else P(Y <= y); here ``eta`` is the one predictor itself."""
        raise NotImplementedError

    def normal_score(self, y: Array | float, eta: Array, extra: Array) -> Array:
        y, eta, *rest = np.broadcast_arrays(y, eta[0], *extra)
        upper, tails = y + self.integer_valued > np.exp(eta), np.empty(y.shape)
        for side, own in [(True, upper), (False, ~upper)]:  # each tail keeps its own digits
            tails[own] = self.tail(side, y[own], eta[own], np.array([e[own] for e in rest]))
        scores = special.ndtri(np.clip(tails, TINY, 1 - 1e-16))
        return np.where(upper, -scores, scores)

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        """For counts, by bisection; SciPy's quantiles stop short of the far tail."""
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
        """The normal scores between which a count is ``y``."""
        below = self.normal_score(np.maximum(y - 1, 0), eta, extra)
        return np.where(y > 0, below, -37.0), self.normal_score(y, eta, extra)
