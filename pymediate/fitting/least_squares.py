"""Linear regression for a block of weights at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import Observations
from pymediate.fitting.newton import solve_each


@dataclass(frozen=True)
class Moments:
    """Weighted sums for each draw: X'X, X'e, e'e and of the weights; e are a start's residuals."""

    gram: Array
    cross: Array
    squares: Array
    total: Array


def least_squares(retained: float, data: Observations, start: Array, weights: Array) -> Array:
    """Coefficients and log SD. It fits the residuals from ``start``, so nothing large cancels."""
    residual = data.residuals(start[:-1])
    gram, cross = data.rows.gram(weights), data.rows.cross(weights, residual)
    moments = Moments(gram, cross, weights @ residual**2, weights.sum(axis=1))
    return from_moments(retained, data, start, moments)


def from_moments(retained: float, data: Observations, start: Array, moments: Moments) -> Array:
    base, gram, cross = start[:-1], moments.gram, moments.cross
    if data.penalty is None:
        step = solve_each(gram, cross)
        explained = np.sum(step * cross, axis=1)
    else:
        step = solve_each(gram + data.penalty, cross - data.penalty @ base)
        explained = np.sum(step * (2 * cross - (gram @ step[:, :, None])[:, :, 0]), axis=1)
    variance = np.maximum(moments.squares - explained, TINY) / (moments.total * retained)
    return np.column_stack([base + step, np.log(variance) / 2])
