"""Linear conditional quantiles, which stand where a family would.

There is one predictor for each of the ``levels`` tau, with P(Y <= eta_tau | X) = tau, and ``mean``
returns those quantiles. There is no density: ``fitting/quantile.py`` minimises the check loss
instead.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.families.base import Family


class Quantile(Family):
    name = "quantile"
    identity_link = True

    def __init__(self, *levels: float) -> None:
        self.levels = levels
        self.predictors = len(levels)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.quantile(y, self.levels), np.empty(0)

    def mean(self, eta: Array, extra: Array) -> Array:
        return eta
