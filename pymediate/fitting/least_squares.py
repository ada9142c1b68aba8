"""Linear regression for a block of weights at once."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.fitting.newton import solve_each
from pymediate.fitting.rows import Observations


def least_squares(retained: float, data: Observations, start: Array, weights: Array) -> Array:
    """Coefficients and log SD. It fits the residuals from ``start``, so nothing large cancels."""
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
    variance = squares / (weights.sum(axis=1) * retained)
    return np.column_stack([base + step, np.log(variance) / 2])
