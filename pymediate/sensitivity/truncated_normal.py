"""The truncated normal: a standard normal error e known to lie in an interval (low, high).

A second standard normal error u has the correlation r with e.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.families.bivariate_normal import FAR, bivariate_cdf
from pymediate.families.latent import normal_density

# logit(Phi(x)) / x in powers of x^2, fitted by least squares; Phi is then within 1e-5.
_LOGIT_SERIES = (1.59563913, 7.3078614e-2, -3.6299270e-4, -3.7026042e-5, 8.9894332e-7)

LARGEST_PROBIT = 6  # probabilities are kept within Phi(-6) = 1e-9 of 0 and 1
_LARGEST_THRESHOLD = 15.0
_MOST_ITERATIONS = 60
_LAST_STEP = 1e-4  # of Newton's method, whose error is then about the square of this


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of e in the interval (the inverse Mills ratio), and one minus its variance.

    mean = (phi(low) - phi(high)) / mass,    mass = Phi(high) - Phi(low),
    1 - variance = mean^2 - (low phi(low) - high phi(high)) / mass.
    """
    side = np.copysign(1.0, -low - high)  # the mass is taken in the nearer tail
    mass = np.maximum(side * (special.ndtr(side * high) - special.ndtr(side * low)), TINY)
    at_low, at_high = normal_density(low), normal_density(high)
    mean = (at_low - at_high) / mass
    return mean, np.clip(mean**2 - (low * at_low - high * at_high) / mass, 0, 1)


def quick_cdf(x: Array) -> Array:
    """Phi in single precision, as the logistic of a polynomial: five times SciPy's speed."""
    x = np.clip(x, -LARGEST_PROBIT, LARGEST_PROBIT)
    squared = x * x
    exponent = squared * -_LOGIT_SERIES[-1]
    for coefficient in _LOGIT_SERIES[-2:0:-1]:
        exponent -= coefficient
        exponent *= squared
    exponent -= _LOGIT_SERIES[0]
    exponent *= x
    np.exp(exponent, out=exponent)
    exponent += 1
    return np.reciprocal(exponent, out=exponent)


def conditional_cdf(limit: Array, other: Array, r: Array | float) -> Array:
    """P(u < limit | e = other) = Phi((limit - r other) / sqrt(1 - r^2)); or with u, e swapped."""
    if limit.ndim == 1 and (np.abs(limit) == FAR).all():
        return np.broadcast_to(limit > 0, other.shape).astype(float)
    return special.ndtr((limit - r * other) / np.sqrt(1 - r**2))


def solve_thresholds(probability: Array, low: Array, high: Array, rs: Array) -> Array:
    """``(rs, rows)``: the c at which P(u < c | low < e < high) equals ``probability``.

    ``rs`` are the values of r, none of them zero, and the other arguments are ``(rows,)``.
    """
    target = np.clip(special.ndtri(probability), -LARGEST_PROBIT, LARGEST_PROBIT)
    mean, shrink = truncated_moments(low, high)
    thresholds = np.empty((len(rs), len(probability)))
    # The start takes u to be normal, and adds what its skewness came to at the last correlation.
    skewness = {side: np.zeros(len(probability)) for side in (-1, 1)}
    for j in np.argsort(np.abs(rs)):
        r, variance = rs[j], 1 - rs[j] ** 2 * shrink
        start, scale = r * mean + target * np.sqrt(variance), r**3 / variance
        thresholds[j] = _newton(start + scale * skewness[np.sign(r)], target, low, high, r)
        if abs(r) > 0.05:
            skewness[np.sign(r)] = np.clip((thresholds[j] - start) / scale, -1, 1)
    return thresholds


def _newton(threshold: Array, target: Array, low: Array, high: Array, r: float) -> Array:
    """Solve Phi^-1(P(u < c | low < e < high)) = ``target`` for c, by Newton's method.

    On this probit scale the equation is nearly linear. A step that leaves the bracket is replaced
    by bisection.
    """
    inside = np.maximum(special.ndtr(high) - special.ndtr(low), TINY)
    least, most = (
        np.full(threshold.shape, -_LARGEST_THRESHOLD),
        np.full(threshold.shape, _LARGEST_THRESHOLD),
    )
    active = np.arange(len(threshold))
    for _ in range(_MOST_ITERATIONS):
        current, lower, upper = threshold[active], low[active], high[active]
        mass = bivariate_cdf(current, upper, r) - bivariate_cdf(current, lower, r)
        slope = normal_density(current) * (
            conditional_cdf(upper, current, r) - conditional_cdf(lower, current, r)
        )
        probit = special.ndtri(np.clip(mass / inside[active], 1e-15, 1 - 1e-15))
        excess = probit - target[active]
        least[active] = np.where(excess < 0, current, least[active])
        most[active] = np.where(excess > 0, current, most[active])
        step = excess * normal_density(probit) * inside[active] / np.maximum(slope, TINY)
        bracketed = (least[active] <= current - step) & (current - step <= most[active])
        threshold[active] = np.where(bracketed, current - step, (least[active] + most[active]) / 2)
        active = active[np.abs(threshold[active] - current) > _LAST_STEP]
        if not len(active):
            break
    return threshold
