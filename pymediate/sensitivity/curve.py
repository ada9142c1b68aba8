"""The four means as a function of rho, the correlation of the two models' errors."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.simulation.estimator import ModelBased


class Curve(ModelStatistic):
    """The vector is y00, y01, y10, y11 for each of ``rhos`` in turn."""

    def __init__(self, sample: Sample, based: ModelBased, rhos: Array) -> None:
        super().__init__(sample)
        self.based, self.rhos = based, rhos
        self.models = list(based.models)

    def at(self, rho: float) -> Array:
        """The four fitted means at any one rho."""
        raise NotImplementedError


def rho_slope(rho: Array) -> Array:
    """k = rho / sqrt(1 - rho^2), in which the curves are straight or nearly so."""
    return rho / np.sqrt(1 - rho**2)
