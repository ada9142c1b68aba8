"""Weighted least squares, with any quadratic penalty, for a block of weights at once.

It minimises sum_i w_i (y_i - offset_i - x_i'b)^2 + b'Sb by the normal equations. These are written
for the step d = b - b0 from a start b0 with residuals e, so that nothing large cancels:

    (X'WX + S) d = X'We - S b0
    RSS          = e'We - 2 d'X'We + d'X'WX d
    sigma^2      = RSS / (r sum_i w_i)

Here r is ``retained``, the share (n - p) / n of the degrees of freedom that is left.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import Observations
from pymediate.fitting.newton import solve_each


@dataclass(frozen=True)
class Moments:
    """Each draw's X'WX ``(draws, width, width)``, X'We ``(draws, width)``, e'We and sum(w)."""

    gram: Array
    cross: Array
    squares: Array
    total: Array


def least_squares(retained: float, data: Observations, start: Array, weights: Array) -> Array:
    """``(draws, width + 1)``: b and log sigma. ``start`` is one such vector."""
    residual = data.residuals(start[:-1])
    gram, cross = data.rows.gram(weights), data.rows.cross(weights, residual)
    moments = Moments(gram, cross, weights @ residual**2, weights.sum(axis=1))
    return from_moments(retained, data, start, moments)


def from_moments(retained: float, data: Observations, start: Array, moments: Moments) -> Array:
    """As ``least_squares``, from sums that are already at hand."""
    base, gram, cross = start[:-1], moments.gram, moments.cross
    if data.penalty is None:
        step = solve_each(gram, cross)
        explained = np.sum(step * cross, axis=1)
    else:
        step = solve_each(gram + data.penalty, cross - data.penalty @ base)
        explained = np.sum(step * (2 * cross - (gram @ step[:, :, None])[:, :, 0]), axis=1)
    variance = np.maximum(moments.squares - explained, TINY) / (moments.total * retained)
    return np.column_stack([base + step, np.log(variance) / 2])
