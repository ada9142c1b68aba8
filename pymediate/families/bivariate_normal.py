"""The bivariate normal distribution function, and categories as intervals of a normal error."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Family

FAR = 8.0  # stands for infinity


def normal_edges(family: Family, eta: Array, extra: Array) -> Array:
    """``(categories + 1, draws, rows)``: Phi^-1(P(Y < k)) for k = 0, ..., categories.

    Category k is observed when a standard normal error lies between edges k and k + 1.
    """
    assert family.latent is not None
    cutpoints = np.clip(family.latent.to_normal(family.cutpoints(eta, extra)), 1 - FAR, FAR - 1)
    return np.pad(cutpoints, ((1, 1), (0, 0), (0, 0)), constant_values=(-FAR, FAR))


def is_finite(edge: Array) -> bool:
    """False for an outer edge, which is ``FAR`` or ``-FAR`` in every row."""
    return bool(abs(edge.flat[0]) < FAR or np.ptp(edge))


def bivariate_cdf(a: Array, b: Array, r: float) -> Array:
    """P(A <= a, B <= b) for standard normals with correlation r; ``a`` and ``b`` are ``(rows,)``.

    Its derivative in r is the bivariate density (Plackett's identity). Integrating that over the
    correlation tanh(z), for z from 0 to artanh(r), gives

        Phi(a) Phi(b) + integral of exp(-[(a^2 + b^2) cosh(z)^2 - a b sinh(2 z)] / 2)
                                    / (2 pi cosh(z)) dz

    Gauss-Legendre quadrature gives it to about ten digits. That is four times as fast as Owen's T,
    and SciPy's multivariate normal is slower still.
    """
    if not is_finite(b):
        return special.ndtr(a) * (b > 0)
    fisher_z = np.arctanh(r)
    points, weights = legendre_rule(math.ceil(3 + 5 * abs(fisher_z)))
    z = fisher_z * (1 + points) / 2  # the correlation is tanh(z)
    factors = np.column_stack([-(np.cosh(z) ** 2), np.sinh(2 * z)]) / 2
    exponents = factors @ np.array([a * a + b * b, a * b])
    densities = (weights * fisher_z / (4 * np.pi * np.cosh(z))) @ np.exp(exponents, out=exponents)
    return special.ndtr(a) * special.ndtr(b) + densities


legendre_rule = cache(special.roots_legendre)
