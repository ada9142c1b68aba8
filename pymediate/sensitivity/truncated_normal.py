"""A standard normal error known to lie in an interval, and a second error correlated with it."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.families.bivariate_normal import FAR, bivariate_cdf
from pymediate.families.latent import normal_density

# logit(Phi(x)) / x in powers of x^2, fitted by least squares; Phi is then within 1e-5.
_LOGIT_SERIES = (1.59563913, 7.3078614e-2, -3.6299270e-4, -3.7026042e-5, 8.9894332e-7)


def moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean (the inverse Mills ratio), and one minus the variance."""
    side = np.copysign(1.0, -low - high)
    mass = np.maximum(side * (special.ndtr(side * high) - special.ndtr(side * low)), TINY)
    at_low, at_high = normal_density(low), normal_density(high)
    mean = (at_low - at_high) / mass
    return mean, np.clip(mean**2 - (low * at_low - high * at_high) / mass, 0, 1)


def quick_cdf(x: Array) -> Array:
    """Phi in single precision, as the logistic of a polynomial: five times SciPy's speed."""
    x = np.clip(x, -6, 6)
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


def given(limit: Array, other: Array, r: Array | float) -> Array:
    """P(one error < limit | the other equals ``other``)."""
    if limit.ndim == 1 and (np.abs(limit) == FAR).all():
        return np.broadcast_to(limit > 0, other.shape).astype(float)
    return special.ndtr((limit - r * other) / np.sqrt(1 - r**2))


def solve_levels(chance: Array, low: Array, high: Array, rs: Array) -> Array:
    """``(rs, rows)``: the level at which P(u < level | low < e < high) equals ``chance``."""
    target = np.clip(special.ndtri(chance), -6, 6)
    mean, shrink = moments(low, high)
    levels = np.empty((len(rs), len(chance)))
    # The start takes u to be normal, and adds what its skewness came to at the last correlation.
    skewness = {side: np.zeros(len(chance)) for side in (-1, 1)}
    for j in np.argsort(np.abs(rs)):
        r, variance = rs[j], 1 - rs[j] ** 2 * shrink
        start, scale = r * mean + target * np.sqrt(variance), r**3 / variance
        levels[j] = _newton(start + scale * skewness[np.sign(r)], target, low, high, r)
        if abs(r) > 0.05:
            skewness[np.sign(r)] = np.clip((levels[j] - start) / scale, -1, 1)
    return levels


def _newton(level: Array, target: Array, low: Array, high: Array, r: float) -> Array:
    """On the probit scale, where the equation is nearly straight; bisection keeps it in bounds."""
    inside = np.maximum(special.ndtr(high) - special.ndtr(low), TINY)
    least, most = np.full(level.shape, -15.0), np.full(level.shape, 15.0)
    active = np.arange(len(level))
    for _ in range(60):
        own, lower, upper = level[active], low[active], high[active]
        mass = bivariate_cdf(own, upper, r) - bivariate_cdf(own, lower, r)
        slope = normal_density(own) * (given(upper, own, r) - given(lower, own, r))
        probit = special.ndtri(np.clip(mass / inside[active], 1e-15, 1 - 1e-15))
        excess = probit - target[active]
        least[active] = np.where(excess < 0, own, least[active])
        most[active] = np.where(excess > 0, own, most[active])
        step = excess * normal_density(probit) * inside[active] / np.maximum(slope, TINY)
        bracketed = (least[active] <= own - step) & (own - step <= most[active])
        level[active] = np.where(bracketed, own - step, (least[active] + most[active]) / 2)
        active = active[np.abs(level[active] - own) > 1e-4]  # the error is about its square
        if not len(active):
            break
    return level
