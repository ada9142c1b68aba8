"""Many quantile regressions on one resample by ADMM, to a few hundredths of a standard error.

The alternating direction method of multipliers (Boyd et al. 2011, section 6.1) minimises the
weighted check loss of z subject to Xb + z = y. With the multipliers lambda, a penalty rho_i for
each row, the row weights W and G = X'W diag(rho) X, an over-relaxed iteration needs only the one
variable v = rho z + lambda:

    lambda = clip(v, tau - 1, tau),    z = (v - lambda) / rho
    b      = G^-1 X'W (rho (y - z) + lambda)
    v     <- v + alpha rho (y - Xb - z)

The penalties are this package's own. At each stage they are reset from the residuals r, to rho_i =
sqrt(4 tau (1 - tau)) / (size (|r_i| + floor)), so that the rows near the fit get more weight, as in
an interior-point method. That is five times as fast as ``quantile.py``, against which every use of
it is checked first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import Observations

# (size, floor, iterations) of each stage; the first two set the penalties rho_i.
_STAGES = ((2, 0.3, 12), (3, 0.06, 14), (6, 0.01, 14), (12, 0.002, 16))
_RELAXATION = 1.7  # alpha
_RIDGE = 1e-4  # keeps G positive definite in single precision


class Effort(NamedTuple):
    """How much work the iterations do."""

    levels: Array  # marks the levels that go beyond the first stage
    times: int  # multiplies the number of iterations


def admm_quantiles(
    levels: Sequence[float], data: Observations, start: Array, weights: Array, effort: Effort
) -> Array:
    """As ``fit_quantiles``, from the whole sample's fit ``start``; NaN where it breaks down."""
    fitted = start.reshape(len(levels), -1)
    residuals = data.y - data.offset - fitted @ data.rows.values.T
    scale = np.median(np.abs(residuals[len(levels) // 2])) + TINY
    with np.errstate(all="ignore"):
        y, tau = (residuals / scale).astype(np.float32), np.array(levels, np.float32)[:, None]
        steps = [_one_resample(data, y, tau, draw_weights, effort) for draw_weights in weights]
    return start + scale * np.reshape(steps, (len(weights), -1))


def _one_resample(
    data: Observations, residuals: Array, tau: Array, weights: Array, effort: Effort
) -> Array:
    """``(levels, width)``: the change in the coefficients, in single precision.

    ``residuals`` ``(levels, rows)`` are those of the whole sample's fit, and serve as y. ``tau`` is
    ``(levels, 1)`` and ``weights`` ``(rows,)``.
    """
    used = np.flatnonzero(weights)
    x, y = data.rows.values[used].astype(np.float32), np.take(residuals, used, axis=1)
    weight, ridge = weights[used].astype(np.float32), _RIDGE * np.eye(x.shape[1], dtype=np.float32)
    weighted, gram = x * weight[:, None], data.rows.rough_gram_on(used)
    z = residual = y
    multipliers = (tau - (y < 0)) * (np.abs(y) > 1e-6)
    solution, levels = np.empty((len(y), x.shape[1])), np.arange(len(y))
    for stage, (size, floor, iterations) in enumerate(_STAGES):
        if stage == 1:
            state = levels, y, tau, z, multipliers, residual
            levels, y, tau, z, multipliers, residual = (part[effort.levels] for part in state)
        rho = np.sqrt(4 * tau * (1 - tau)) / size / (np.abs(residual) + floor)
        inverse = np.array([_inverse(matrix) for matrix in gram(rho * weight) + ridge])
        # Within a stage, v and the multipliers are held less tau - 1/2, so that one clip to
        # [-1/2, 1/2] serves every level. b_base is G^-1 X'W (rho y - v), updated along with v.
        center = tau - 0.5
        v = rho * z + multipliers - center
        b_center = _solved(center * weighted.sum(axis=0), inverse)
        b_base = _solved((rho * (y - z) - multipliers) @ weighted, inverse)
        for _ in range(iterations * effort.times):
            multipliers = v.clip(-0.5, 0.5)
            b_multipliers = _solved(multipliers @ weighted, inverse) + b_center
            coefficients = b_base + 2 * b_multipliers
            b_base += _RELAXATION * b_multipliers
            residual = coefficients @ x.T
            np.subtract(y, residual, out=residual)
            # In place: v += alpha (lambda - v + rho (y - X b)).
            multipliers -= v
            multipliers += rho * residual
            multipliers *= _RELAXATION
            v += multipliers
        multipliers = v.clip(-0.5, 0.5)
        z, multipliers, solution[levels] = (
            (v - multipliers) / rho,
            multipliers + center,
            coefficients,
        )
    return solution


def _solved(totals: Array, inverse: Array) -> Array:
    """G^-1 times the totals ``(levels, width)``, with each level's own G."""
    return (totals[:, None] @ inverse)[:, 0]


def _inverse(matrix: Array) -> Array:
    """By Cholesky's factor; LAPACK's routines take a third of the time of NumPy's inverse."""
    factor, failed = lapack.spotrf(matrix.T, overwrite_a=True)
    half = lapack.strtri(factor, overwrite_c=True)[0]
    return matrix * np.nan if failed else half @ half.T
