"""The normal errors behind categories, and two such errors together."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Family

FAR = 8.0  # stands for infinity


def normal_edges(family: Family, eta: Array, extra: Array) -> Array:
    """``(categories + 1, draws, rows)``: the latent normal error's interval for each category."""
    assert family.latent is not None
    cuts = np.clip(family.latent.to_normal(family.cutpoints(eta, extra)), 1 - FAR, FAR - 1)
    return np.pad(cuts, ((1, 1), (0, 0), (0, 0)), constant_values=(-FAR, FAR))


def is_finite(edge: Array) -> bool:
    return bool(abs(edge.flat[0]) < FAR or np.ptp(edge))


def bivariate_cdf(a: Array, b: Array, r: float) -> Array:
    """Phi(a) Phi(b), plus the density integrated over the correlation, to about ten digits.

    That is four times as fast as Owen's T, and SciPy's multivariate normal is slower still.
    """
    if not is_finite(b):
        return special.ndtr(a) * (b > 0)
    reach = np.arctanh(r)
    points, weights = legendre_rule(math.ceil(3 + 5 * abs(reach)))
    z = reach * (1 + points) / 2  # the correlation is tanh(z)
    factors = np.column_stack([-(np.cosh(z) ** 2), np.sinh(2 * z)]) / 2
    exponents = factors @ np.array([a * a + b * b, a * b])
    densities = (weights * reach / (4 * np.pi * np.cosh(z))) @ np.exp(exponents, out=exponents)
    return special.ndtr(a) * special.ndtr(b) + densities


legendre_rule = cache(special.roots_legendre)
