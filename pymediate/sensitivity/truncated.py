"""A standard normal error known to lie in an interval, and a second error correlated with it."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Family
from pymediate.families.latent import normal_density

FAR = 8.0  # stands for infinity


def normal_edges(family: Family, eta: Array, extra: Array) -> Array:
    """``(categories + 1, draws, rows)``: the latent normal error's interval for each category."""
    assert family.latent is not None
    cuts = np.clip(family.latent.to_normal(family.cutpoints(eta, extra)), 1 - FAR, FAR - 1)
    return np.pad(cuts, ((1, 1), (0, 0), (0, 0)), constant_values=(-FAR, FAR))


def moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean (the inverse Mills ratio), and one minus the variance."""
    side = np.copysign(1.0, -low - high)
    mass = np.maximum(side * (special.ndtr(side * high) - special.ndtr(side * low)), 1e-300)
    at_low, at_high = normal_density(low), normal_density(high)
    mean = (at_low - at_high) / mass
    return mean, np.clip(mean**2 - (low * at_low - high * at_high) / mass, 0, 1)


def bivariate_cdf(a: Array, b: Array, r: float) -> Array:
    """By Owen's T; SciPy's multivariate normal takes one point at a time, to five digits."""
    if (b >= FAR).all():
        return special.ndtr(a)
    if (b <= -FAR).all():
        return np.zeros_like(a)
    a, b = (np.where(np.abs(x) < 1e-12, 1e-12, x) for x in (a, b))
    root = np.sqrt(1 - r**2)
    wedges = special.owens_t(a, (b / a - r) / root) + special.owens_t(b, (a / b - r) / root)
    return (special.ndtr(a) + special.ndtr(b)) / 2 - wedges - (a * b < 0) / 2


def joint_mass(level: Array, low: Array, high: Array, r: float) -> tuple[Array, Array]:
    """P(u < level, low < e < high) where corr(u, e) = r, and its slope in ``level``."""
    mass = bivariate_cdf(level, high, r) - bivariate_cdf(level, low, r)
    return mass, normal_density(level) * (given(high, level, r) - given(low, level, r))


def given(limit: Array, other: Array, r: float) -> Array:
    """P(one error < limit | the other equals ``other``)."""
    return special.ndtr((limit - r * other) / np.sqrt(1 - r**2))


def solve_level(chance: Array, low: Array, high: Array, r: float) -> Array:
    """The level at which P(u < level | low < e < high) equals ``chance``."""
    target = np.clip(special.ndtri(chance), -6, 6)
    inside = np.maximum(special.ndtr(high) - special.ndtr(low), 1e-300)
    mean, shrink = moments(low, high)
    level = r * mean + target * np.sqrt(1 - r**2 * shrink)
    least, most = np.full(level.shape, -15.0), np.full(level.shape, 15.0)
    active = np.arange(len(level))
    for _ in range(60):
        own = level[active]
        mass, slope = joint_mass(own, low[active], high[active], r)
        probit = special.ndtri(np.clip(mass / inside[active], 1e-15, 1 - 1e-15))
        excess = probit - target[active]
        least[active] = np.where(excess < 0, own, least[active])
        most[active] = np.where(excess > 0, own, most[active])
        step = excess * normal_density(probit) * inside[active] / np.maximum(slope, 1e-300)
        bracketed = (least[active] <= own - step) & (own - step <= most[active])
        level[active] = np.where(bracketed, own - step, (least[active] + most[active]) / 2)
        active = active[np.abs(level[active] - own) > 1e-6]
        if not len(active):
            break
    return level
