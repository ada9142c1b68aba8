"""The four means as a function of rho, the correlation of the two models' errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.effects import reported_contrasts
from pymediate.inference.statistic import ModelStatistic


class Curve(ModelStatistic):
    """The vector is y00, y01, y10, y11 of one component of the outcome, for each of ``rhos``."""

    based: ModelStatistic
    reach = 0.0  # the largest shift of the outcome, in SDs, that it reads from a table

    def __init__(self, sample: Sample, based: Any, rhos: Array, component: int = 0) -> None:
        super().__init__(sample)
        self.based, self.rhos, self.component = based, rhos, component
        self.models = list(based.models)
        self.own_means = slice(4 * component, 4 * component + 4)

    @staticmethod
    def most_rho(sample: Sample, based: Any) -> float:
        """The strongest correlation that the models leave room for."""
        return 1.0

    def at(self, rhos: Array) -> Array:
        """``(rhos, 4)``: the fitted means at any values."""
        raise NotImplementedError

    def compute(self, weights: Array | None) -> Array:
        return self.at(self.rhos).reshape(1, -1) if weights is None else super().compute(weights)

    @property
    def contrasts(self) -> Array:
        return reported_contrasts(4 * len(self.rhos))

    def sort_key(self) -> Array:
        return self.based.sort_key()


def rho_slope(rho: Array) -> Array:
    """k = rho / sqrt(1 - rho^2), in which the curves are straight or nearly so."""
    return rho / np.sqrt(1 - rho**2)


def with_added(means: Array, added: Any) -> Array:
    """``(4, ...)`` and ``(2, rhos, ...)`` to ``(rhos, 4, ...)``."""
    curves = np.repeat(means[None], len(added[0]), axis=0)
    curves[:, 1] += added[0]
    curves[:, 2] += added[1]
    return curves
