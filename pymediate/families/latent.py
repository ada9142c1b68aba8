"""The normal and logistic errors behind binary and ordered responses."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from pymediate.arrays import Array

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The logistic function as a mixture of Phi(scale x) (Monahan and Stefanski 1992), by least squares.
_AS_NORMALS = (
    (1.1175061440, 0.0464189648),
    (0.7996092805, 0.2999386590),
    (0.5732801260, 0.4273861584),
    (0.4093605296, 0.2035555752),
    (0.2908418527, 0.0227006426),
)


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / ROOT_TWO_PI


def normal_rule(slope: float) -> tuple[Array, Array]:
    """Nodes and weights that average ``expit(a + slope * z)`` over a normal ``z`` to 1e-9."""
    if slope <= 1.5:
        return _hermite(math.ceil(3 + 10 * slope + 8 * slope**2))
    # Gauss-Hermite needs slope^2 nodes for a steep integrand, the trapezoid rule only slope.
    nodes = np.linspace(-6.5, 6.5, math.ceil(16 * min(slope, 200)) + 2)
    weights = normal_density(nodes)
    return nodes, weights / weights.sum()


def rough_normal_rule(slope: float) -> tuple[Array, Array]:
    """The same to 1e-4."""
    return (
        _hermite(math.ceil(1.8 + 2.5 * slope + slope**2)) if slope < 3 else normal_rule(slope / 2)
    )


@cache
def _hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


class Normal:
    name = "probit"
    variance = 1.0
    cdf = staticmethod(special.ndtr)
    quantile = staticmethod(special.ndtri)

    def density(self, x: Array) -> Array:
        return normal_density(x)

    def log_density_slope(self, x: Array) -> Array:
        return -x

    def log_cdf_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """log F, its slope, and minus its second derivative."""
        x = np.maximum(x, -37.0)
        mass = special.ndtr(x)
        ratio = normal_density(x) / mass
        return np.log(mass), ratio, ratio * (ratio + x)

    def smoothed_cdf(self, x: Array, spread: Array) -> Array:
        """F(x + spread * z) averaged over a standard normal z."""
        return special.ndtr(x * (1 + spread**2) ** -0.5)

    def to_normal(self, x: Array) -> Array:
        """The standard normal value with the same probability below it."""
        return x

    roughly_to_normal = to_normal


class Logistic:
    name = "logit"
    variance = math.pi**2 / 3
    quantile = staticmethod(special.logit)

    def cdf(self, x: Array) -> Array:
        # NumPy's exp is vectorised, which makes this three times as fast as special.expit.
        return 1 / (1 + np.exp(np.minimum(-x, 700.0)))

    def density(self, x: Array) -> Array:
        tail = np.exp(-np.abs(x))
        return tail / (1 + tail) ** 2

    def log_density_slope(self, x: Array) -> Array:
        return -np.tanh(x / 2)

    def log_cdf_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(np.minimum(-x, 700.0))
        mass = 1 / (1 + odds)
        rest = odds * mass
        return np.log(mass), rest, mass * rest

    def smoothed_cdf(self, x: Array, spread: Array) -> Array:
        nodes, weights = normal_rule(steepest := float(np.abs(spread).max()))
        if steepest > 40:
            pairs = zip(nodes, weights, strict=True)
            return np.asarray(sum(weight * self.cdf(x + z * spread) for z, weight in pairs))
        # exp(-x - spread z) factors, so one exponential of the rows serves every node.
        odds = np.exp(np.minimum(-x, 400.0))
        total = np.zeros(np.broadcast_shapes(x.shape, spread.shape))
        term = np.empty_like(total)
        for z, weight in zip(nodes, weights, strict=True):
            np.multiply(odds, np.exp(-z * spread), out=term)
            term += 1
            total += np.divide(weight, term, out=term)
        return total

    def quickly_smoothed_cdf(self, x: Array, spread: Array) -> Array:
        """The same to 1e-6, at a cost that does not grow with the spread."""
        parts = (w * special.ndtr(x * (scale**-2 + spread**2) ** -0.5) for scale, w in _AS_NORMALS)
        return np.asarray(sum(parts))

    def to_normal(self, x: Array) -> Array:
        tail = np.exp(-np.abs(x))
        return np.copysign(special.ndtri(tail / (1 + tail)), x)

    def roughly_to_normal(self, x: Array) -> Array:
        """The same to 2e-5 up to 40 either way, in single precision and a sixth of the time."""
        x = np.clip(x, -40, 40).astype(np.float32)
        place, (first, *others) = _flattened(x), _normal_by_logistic()
        ratio = np.full_like(x, first)
        for coefficient in others:
            ratio *= place
            ratio += coefficient
        return ratio * x


def _flattened(x: Array) -> Array:
    return 1 / np.sqrt(np.sqrt(1 + x * x / 16)) - 0.65


@cache
def _normal_by_logistic() -> list[float]:
    """``to_normal(x) / x`` as a polynomial in ``_flattened(x)``, the highest power first."""
    x = np.linspace(0.01, 40, 500)
    return np.polyfit(_flattened(x), LOGISTIC.to_normal(x) / x, 7, w=x + 1).tolist()


Latent = Normal | Logistic
NORMAL, LOGISTIC = Normal(), Logistic()
