"""One level of a discrete mediator in one arm, and what it gives the mean under the other arm.

The outcome is 1 where a normal error u lies below a structural ``level``; the mediator takes this
level where its own error e lies in an interval; corr(u, e) = r = -rho. The level is found from

    P(u < level, low < e < high) = chance * P(low < e < high),

and the cross-world mean sums P(u < level, low' < e < high') over the other arm's intervals.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.bivariate import bivariate_cdf, is_finite
from pymediate.families.latent import normal_density
from pymediate.sensitivity.truncated import given, solve_levels

SIGNS = (-1, 1)  # of an interval's lower and upper edge
PAIRS = list(combinations_with_replacement(range(3), 2))


class Crossing:
    """``own`` and ``other`` are the two arms' intervals, ``(2 edges, rows)``; no rho is zero."""

    def __init__(self, chance: Array, own: Array, other: Array, rhos: Array) -> None:
        self.chance, self.own, self.other, self.r = chance, own, other, -rhos[:, None]
        self.levels = solve_levels(chance, own[0], own[1], -rhos)

    @cached_property
    def added(self) -> Array:
        """``(rows, rhos)``: what rho adds to the cross-world mean."""
        crossed = [
            bivariate_cdf(level, self.other[1], r) - bivariate_cdf(level, self.other[0], r)
            for level, r in zip(self.levels, self.r[:, 0], strict=True)
        ]
        return (crossed - self.chance * _mass(self.other)).T.copy()

    def _inside(self, edges: Array) -> Array:
        """P(e is in the interval | u = level)."""
        return given(edges[1], self.levels, self.r) - given(edges[0], self.levels, self.r)

    @cached_property
    def _own_inside(self) -> Array:
        return np.maximum(self._inside(self.own), 1e-12)

    @cached_property
    def slopes(self) -> Array:
        """``(rows, slopes, rhos)``: of ``added``, in the chance and in Phi of each finite edge."""
        ratio = np.minimum(self._inside(self.other) / self._own_inside, 1e3)
        found = [ratio * _mass(self.own) - _mass(self.other)]
        for factor, edges in [(-ratio, self.own), (np.ones(1), self.other)]:
            for sign, edge in zip(SIGNS, edges, strict=True):
                if is_finite(edge):
                    found.append(sign * factor * (given(self.levels, edge, self.r) - self.chance))
        return np.einsum("skr->rsk", found).copy()

    @cached_property
    def level_series(self) -> Array:
        """``(rows, rhos, 10)``: the level's Taylor series in the probit q of the chance and the two
        own edges. It has the value, three slopes, and the coefficients of the ``PAIRS``.

        By implicit differentiation of G = P(u < level, low < e < high) - Phi(q) P(low < e < high).
        """
        level, r, root = self.levels, self.r, np.sqrt(1 - self.r**2)
        q = np.clip(special.ndtri(self.chance), -6, 6)
        # G's derivatives, in the order level, q, low, high.
        first, second = np.zeros((4, *level.shape)), np.zeros((4, 4, *level.shape))
        first[0] = normal_density(level) * self._own_inside
        first[1] = -normal_density(q) * _mass(self.own)
        second[0, 0], second[1, 1] = -level * first[0], -q * first[1]
        for j, sign, edge in zip((2, 3), SIGNS, self.own, strict=True):
            density = sign * normal_density(edge)
            joint = density * normal_density((level - r * edge) / root) / root
            first[j] = density * (given(level, edge, r) - self.chance)
            second[0, 0] -= r * joint
            second[0, j] = second[j, 0] = joint
            second[1, j] = second[j, 1] = -density * normal_density(q)
            second[j, j] = -edge * first[j] - r * joint
        slopes = -first[1:] / first[0]
        mixed = second[0, 1:, None] * slopes[None]
        bends = second[1:, 1:] + mixed + mixed.swapaxes(0, 1)
        bends += second[0, 0] * slopes[:, None] * slopes[None]
        # Cells that are certain, or impossible, have no weight and no meaningful derivatives.
        halved = [-bends[i, j] / first[0] / (1 + (i == j)) for i, j in PAIRS]
        series = [level, *np.clip([*slopes, *halved], -3, 3)]
        return np.einsum("ckr->rkc", series).astype(np.float32, order="C")


def _mass(edges: Array) -> Array:
    return special.ndtr(edges[1]) - special.ndtr(edges[0])
