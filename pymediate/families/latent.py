"""The normal and logistic errors behind probit and logit links, and integrals over a normal.

Each error has a distribution function F (``cdf``), a density f, and the derivatives of log F from
which the binary, ordered and survival families are built. ``smoothed_cdf`` is E[F(x + spread Z)]
for a standard normal Z, the mean of a binary response whose predictor has a normal part. All
functions work element by element.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from pymediate.arrays import Array

ROOT_TWO_PI = math.sqrt(2 * math.pi)
NORMAL_REACH = 6.5  # SDs; less than 1e-10 of a normal distribution lies further out
LOWEST_SCORE = -37.0  # Phi underflows soon after this
MAX_EXPONENT = 700.0  # exp overflows soon after this
# (scale, weight): the logistic function as the sum of weight Phi(scale x), the form of Monahan and
# Stefanski (1992). These values are fitted by least squares.
_NORMAL_MIXTURE = (
    (1.1175061440, 0.0464189648),
    (0.7996092805, 0.2999386590),
    (0.5732801260, 0.4273861584),
    (0.4093605296, 0.2035555752),
    (0.2908418527, 0.0227006426),
)


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / ROOT_TWO_PI


def normal_rule(slope: float) -> tuple[Array, Array]:
    """Nodes z_j and weights w_j such that E[g(Z)] = sum_j w_j g(z_j) for a standard normal Z.

    It is Gauss-Hermite quadrature for a gentle ``slope`` and the trapezoid rule for a steep one.
    The numbers of nodes are empirical: they give about 1e-9 for g(z) = expit(a + slope z).
    """
    if slope <= 1.5:
        return _gauss_hermite(math.ceil(3 + 10 * slope + 8 * slope**2))
    # Gauss-Hermite needs slope^2 nodes for a steep integrand, the trapezoid rule only slope.
    nodes = np.linspace(-NORMAL_REACH, NORMAL_REACH, math.ceil(16 * min(slope, 200)) + 2)
    weights = normal_density(nodes)
    return nodes, weights / weights.sum()


def rough_normal_rule(slope: float) -> tuple[Array, Array]:
    """As ``normal_rule``, with fewer nodes and an error of about 1e-4."""
    return (
        _gauss_hermite(math.ceil(1.8 + 2.5 * slope + slope**2))
        if slope < 3
        else normal_rule(slope / 2)
    )


@cache
def _gauss_hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


class Normal:
    """The standard normal error: F = Phi and f = phi."""

    name = "probit"
    variance = 1.0
    cdf = staticmethod(special.ndtr)
    quantile = staticmethod(special.ndtri)

    def density(self, x: Array) -> Array:
        return normal_density(x)

    def log_density_slope(self, x: Array) -> Array:
        """f'(x) / f(x)."""
        return -x

    def log_cdf_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """log F, its derivative m = phi / Phi, and minus its second derivative, m (m + x)."""
        x = np.maximum(x, LOWEST_SCORE)
        mass = special.ndtr(x)
        inverse_mills = normal_density(x) / mass
        return np.log(mass), inverse_mills, inverse_mills * (inverse_mills + x)

    def smoothed_cdf(self, x: Array, spread: Array) -> Array:
        """E[Phi(x + spread Z)] = Phi(x / sqrt(1 + spread^2))."""
        return special.ndtr(x * (1 + spread**2) ** -0.5)

    def to_normal(self, x: Array) -> Array:
        """Phi^-1(F(x)): the standard normal value with the same probability below it."""
        return x

    roughly_to_normal = to_normal


class Logistic:
    """The standard logistic error: F(x) = 1 / (1 + exp(-x)) and f = F (1 - F)."""

    name = "logit"
    variance = math.pi**2 / 3
    quantile = staticmethod(special.logit)

    def cdf(self, x: Array) -> Array:
        # NumPy's exp is vectorised, which makes this three times as fast as special.expit.
        return 1 / (1 + np.exp(np.minimum(-x, MAX_EXPONENT)))

    def density(self, x: Array) -> Array:
        tail = np.exp(-np.abs(x))
        return tail / (1 + tail) ** 2

    def log_density_slope(self, x: Array) -> Array:
        """f'(x) / f(x) = 1 - 2 F(x)."""
        return -np.tanh(x / 2)

    def log_cdf_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """log F, its derivative 1 - F, and minus its second derivative, F (1 - F)."""
        odds = np.exp(np.minimum(-x, MAX_EXPONENT))
        mass = 1 / (1 + odds)
        complement = odds * mass
        return np.log(mass), complement, mass * complement

    def smoothed_cdf(self, x: Array, spread: Array) -> Array:
        """The logistic-normal integral E[F(x + spread Z)], by ``normal_rule``."""
        nodes, weights = normal_rule(steepest := float(np.abs(spread).max()))
        if steepest > 40:  # the factored form below would overflow
            pairs = zip(nodes, weights, strict=True)
            return np.asarray(sum(weight * self.cdf(x + z * spread) for z, weight in pairs))
        # exp(-x - spread z) factors, so one exponential of the rows serves every node.
        odds = np.exp(np.minimum(-x, 400.0))  # leaves room for exp(40 * NORMAL_REACH)
        total = np.zeros(np.broadcast_shapes(x.shape, spread.shape))
        term = np.empty_like(total)
        for z, weight in zip(nodes, weights, strict=True):
            np.multiply(odds, np.exp(-z * spread), out=term)
            term += 1
            total += np.divide(weight, term, out=term)
        return total

    def quickly_smoothed_cdf(self, x: Array, spread: Array) -> Array:
        """``smoothed_cdf`` to 1e-6, at a cost that does not grow with the spread.

        With F(x) = sum_j w_j Phi(s_j x), it is sum_j w_j Phi(x / sqrt(1 / s_j^2 + spread^2)).
        """
        parts = (
            w * special.ndtr(x * (scale**-2 + spread**2) ** -0.5) for scale, w in _NORMAL_MIXTURE
        )
        return np.asarray(sum(parts))

    def to_normal(self, x: Array) -> Array:
        """Phi^-1(F(x)), computed in the lower tail, where it keeps its digits."""
        tail = np.exp(-np.abs(x))
        return np.copysign(special.ndtri(tail / (1 + tail)), x)

    def roughly_to_normal(self, x: Array) -> Array:
        """``to_normal`` to 2e-5 for |x| <= 40, by Horner's rule in a sixth of the time."""
        x = np.clip(x, -40, 40).astype(np.float32)
        place, (first, *others) = _flattened(x), _normal_by_logistic()
        ratio = np.full_like(x, first)
        for coefficient in others:
            ratio *= place
            ratio += coefficient
        return ratio * x


def _flattened(x: Array) -> Array:
    """A change of variable in which ``to_normal(x) / x`` is nearly linear; 0.65 centres it."""
    return 1 / np.sqrt(np.sqrt(1 + x * x / 16)) - 0.65


@cache
def _normal_by_logistic() -> list[float]:
    """``to_normal(x) / x`` as a polynomial in ``_flattened(x)``, the highest power first."""
    x = np.linspace(0.01, 40, 500)
    return np.polyfit(_flattened(x), LOGISTIC.to_normal(x) / x, 7, w=x + 1).tolist()


Latent = Normal | Logistic
NORMAL, LOGISTIC = Normal(), Logistic()
