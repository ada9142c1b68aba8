"""Linear regression with normal errors; the extra parameter is the log of their SD."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymediate.arrays import TINY, Array, weighted_variance
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import ROOT_TWO_PI


class Gaussian(Family):
    name = "gaussian"
    extra_names = ("log_sd",)
    identity_link = True
    concave = False

    def __init__(self, retained: float = 1.0) -> None:
        # (n - p) / n: the score then has the unbiased variance as its root.
        self.retained = retained

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        spread = np.log(weighted_variance(y, weights) + TINY) / 2
        return np.array([np.average(y, weights=weights)]), np.array([spread])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        z = (y - eta[0]) * np.exp(-extra[0])
        return -0.5 * z * z - (extra[0] + np.log(ROOT_TWO_PI))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        inverse = np.exp(-extra[0])
        z = (y - eta[0]) * inverse
        squared = z * z
        return Derivatives(
            -0.5 * squared - self.retained * extra[0],
            [z * inverse, squared - self.retained],
            {
                (0, 0): np.broadcast_to(inverse**2, z.shape),
                (0, 1): 2 * z * inverse,
                (1, 1): 2 * squared,
            },
        )

    def mean(self, eta: Array, extra: Array) -> Array:
        return eta

    def normal_score(self, y: Array | float, eta: Array, extra: Array) -> Array:
        return (y - eta[0]) * np.exp(-extra[0])

    def at_score(self, score: Array, eta: Array, extra: Array) -> Array:
        return eta[0] + score * np.exp(extra[0])

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        sd = float(np.exp(extra.item()))
        return eta.min() - 6.5 * sd, eta.max() + 6.5 * sd, sd

    def dispersion(self, extra: Array) -> Any:
        return np.exp(2 * extra[0])
