"""Linear regression with normal errors and the identity link; the extra is s = log sigma.

With z = (y - eta) / sigma, the log density is -z^2 / 2 - s - log sqrt(2 pi). For fitting, the
constant is dropped and s is multiplied by r = (n - p) / n (``retained``), so that the maximum is at
the unbiased variance RSS / (n - p). With r = 1 it is the maximum likelihood estimate.

    l           = -z^2 / 2 - r s
    dl/deta     = z / sigma         dl/ds        = z^2 - r
    -d2l/deta2  = 1 / sigma^2       -d2l/deta ds = 2 z / sigma       -d2l/ds2 = 2 z^2
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymediate.arrays import TINY, Array, weighted_variance
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import NORMAL_REACH, ROOT_TWO_PI


class Gaussian(Family):
    name = "gaussian"
    extra_names = ("log_sd",)
    identity_link = True
    concave = False

    def __init__(self, retained: float = 1.0) -> None:
        self.retained = retained

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        log_sd = np.log(weighted_variance(y, weights) + TINY) / 2
        return np.array([np.average(y, weights=weights)]), np.array([log_sd])

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        z = (y - eta[0]) * np.exp(-extra[0])
        return -0.5 * z * z - (extra[0] + np.log(ROOT_TWO_PI))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        inverse_sd = np.exp(-extra[0])
        z = (y - eta[0]) * inverse_sd
        z_squared = z * z
        return Derivatives(
            -0.5 * z_squared - self.retained * extra[0],
            [z * inverse_sd, z_squared - self.retained],
            {
                (0, 0): np.broadcast_to(inverse_sd**2, z.shape),
                (0, 1): 2 * z * inverse_sd,
                (1, 1): 2 * z_squared,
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
        return eta.min() - NORMAL_REACH * sd, eta.max() + NORMAL_REACH * sd, sd

    def dispersion(self, extra: Array) -> Any:
        return np.exp(2 * extra[0])
