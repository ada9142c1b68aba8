"""Linear regression with normal errors; the extra parameter is the log of their SD."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import ROOT_TWO_PI
from pymediate.families.newton import solve_each
from pymediate.families.rows import Observations


class Gaussian(Family):
    name = "gaussian"
    extra_names = ("log_sd",)
    identity_link = True
    concave = False

    def __init__(self, retained: float = 1.0) -> None:
        # (n - p) / n: the score then has the unbiased variance as its root.
        self.retained = retained

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        spread = np.log(weighted_variance(y, weights) + 1e-300) / 2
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

    def span(self, eta: Array, extra: Array) -> tuple[float, float, float]:
        sd = float(np.exp(extra.item()))
        return eta.min() - 6.5 * sd, eta.max() + 6.5 * sd, sd

    def dispersion(self, extra: Array) -> Any:
        return np.exp(2 * extra[0])

    def solve(self, data: Observations, start: Array, weights: Array) -> Array:
        # Least squares on the residuals from the start, so that nothing large cancels.
        base = start[:-1]
        residual = data.y - data.offset - data.rows.values @ base
        gram = data.rows.gram(weights)
        moments = data.rows.cross(weights, residual)
        if data.penalty is None:
            step = solve_each(gram, moments)
            explained = np.sum(step * moments, axis=1)
        else:
            step = solve_each(gram + data.penalty, moments - data.penalty @ base)
            explained = np.sum(step * (2 * moments - (gram @ step[:, :, None])[:, :, 0]), axis=1)
        squares = np.maximum(weights @ residual**2 - explained, 1e-300)
        variance = squares / (weights.sum(axis=1) * self.retained)
        return np.column_stack([base + step, np.log(variance) / 2])

    def statsmodels_model(self, api: Any, y: Any, x: Any, offset: Any, weights: Any) -> Any:
        y = y if offset is None else y - offset
        return api.OLS(y, x) if weights is None else api.WLS(y, x, weights=weights)
