"""The points at which mediators without a closed form are integrated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from pymediate.arrays import Array

_SEQUENCE = 2**18


@dataclass(frozen=True)
class Product:
    """Every level of each discrete mediator, and ``order`` Gauss-Hermite nodes for each normal
    score. Each dimension has an axis of its own."""

    order: int
    dimensions: int

    @property
    def axes(self) -> int:
        return self.dimensions

    @property
    def reach(self) -> float:
        """The normal score up to which counts are summed."""
        return 3.6 + self.order / 4

    def along(self, dimension: int, values: Array) -> Array:
        return values.reshape(-1, *[1] * (self.dimensions - dimension + 1))[(None,) * dimension]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        """Standard normal points and their weights, as ``(cells..., 1, rows or 1)``."""
        nodes, weights = special.roots_hermitenorm(self.order)
        return self.along(dimension, nodes), self.along(dimension, weights / weights.sum())


@dataclass(frozen=True)
class QuasiRandom:
    """Sobol's points, all on one axis. Each row has ``count`` of its own, a power of two, so that
    the errors of the rows cancel. They are the same for every seed."""

    count: int
    dimensions: int
    axes = 1

    def uniform(self, dimension: int, ranks: Array) -> Array:
        blocks = _sobol(self.dimensions, self.count)
        laps, places = np.divmod(ranks, blocks.shape[1])
        points = (blocks[dimension, places].T + laps * np.sqrt(dimension + 2.5)) % 1
        return np.clip(points, 1e-9, 1 - 1e-9)[:, None]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        return special.ndtri(self.uniform(dimension, ranks)), np.ones(1)

    @classmethod
    def of(cls, points: int, rows: int, least: int, dimensions: int) -> QuasiRandom:
        """With about that many ``points`` over all the ``rows``."""
        return cls(2 ** int(np.ceil(np.log2(max(points / rows, least)))), dimensions)


Rule = Product | QuasiRandom


@lru_cache(maxsize=4)
def _sobol(dimensions: int, count: int) -> Array:
    """``(dimensions, blocks, count)``. The blocks of each stretch are shuffled, so that evenly
    spaced rows do not get like ones."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random(_SEQUENCE).T.astype(np.float32)
    places = np.arange(_SEQUENCE // count)
    shuffled = np.argsort(places // 64 + np.random.default_rng(0).random(len(places)))
    return points.reshape(dimensions, -1, count)[:, shuffled]
