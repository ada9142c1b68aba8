"""Many quantile regressions on one resample, to a few hundredths of a standard error.

The alternating direction method of multipliers (Boyd et al. 2011, section 6.1) takes cheap steps
for all the levels at once. Between stages, the rows near a fit get more weight in its projection,
as in an interior-point method. That is five times as fast as ``quantile.py``, against which every
use of it is checked first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import Observations

# For each stage: a row's step is the first number times its residual plus the second; the steps.
_STAGES = ((2, 0.3, 12), (3, 0.06, 14), (6, 0.01, 14), (12, 0.002, 16))
_RELAXATION = 1.7


class Effort(NamedTuple):
    levels: Array  # marks those that go beyond the first stage
    times: int  # multiplies the steps


def split_quantiles(
    levels: Sequence[float], data: Observations, start: Array, weights: Array, effort: Effort
) -> Array:
    """As ``fit_quantiles``, from the whole sample's fit ``start``; NaN where it breaks down."""
    fitted = start.reshape(len(levels), -1)
    residuals = data.y - data.offset - fitted @ data.rows.values.T
    scale = np.median(np.abs(residuals[len(levels) // 2])) + TINY
    with np.errstate(all="ignore"):
        y, tau = (residuals / scale).astype(np.float32), np.array(levels, np.float32)[:, None]
        steps = [_one_resample(data, y, tau, own, effort) for own in weights]
    return start + scale * np.reshape(steps, (len(weights), -1))


def _one_resample(
    data: Observations, residuals: Array, tau: Array, weights: Array, effort: Effort
) -> Array:
    """Minimise the check loss of z, given X b + z = y. ``rank`` holds the multipliers."""
    used = np.flatnonzero(weights)
    x, y = data.rows.values[used].astype(np.float32), np.take(residuals, used, axis=1)
    weight, ridge = weights[used].astype(np.float32), 1e-4 * np.eye(x.shape[1], dtype=np.float32)
    weighted, gram = x * weight[:, None], data.rows.rough_gram_on(used)
    z = residual = y
    rank = (tau - (y < 0)) * (np.abs(y) > 1e-6)
    found, levels = np.empty((len(y), x.shape[1])), np.arange(len(y))
    for stage, (size, floor, steps) in enumerate(_STAGES):
        if stage == 1:
            state = levels, y, tau, z, rank, residual
            levels, y, tau, z, rank, residual = (part[effort.levels] for part in state)
        pull = np.sqrt(4 * tau * (1 - tau)) / size / (np.abs(residual) + floor)
        inverse = np.array([_inverse(matrix) for matrix in gram(pull * weight) + ridge])
        # The method's one variable, centred so that the multipliers are it clipped to a half.
        middle = tau - 0.5
        both = pull * z + rank - middle
        of_middle = _projected(middle * weighted.sum(axis=0), inverse)
        rest = _projected((pull * (y - z) - rank) @ weighted, inverse)
        for _ in range(steps * effort.times):
            rank = both.clip(-0.5, 0.5)
            of_rank = _projected(rank @ weighted, inverse) + of_middle
            coefficients = rest + 2 * of_rank
            rest += _RELAXATION * of_rank
            residual = coefficients @ x.T
            np.subtract(y, residual, out=residual)
            rank -= both
            rank += pull * residual
            rank *= _RELAXATION
            both += rank
        rank = both.clip(-0.5, 0.5)
        z, rank, found[levels] = (both - rank) / pull, rank + middle, coefficients
    return found


def _projected(totals: Array, inverse: Array) -> Array:
    return (totals[:, None] @ inverse)[:, 0]


def _inverse(matrix: Array) -> Array:
    """LAPACK's own routines take a third of the time of NumPy's general inverse."""
    factor, failed = lapack.spotrf(matrix.T, overwrite_a=True)
    half = lapack.strtri(factor, overwrite_c=True)[0]
    return matrix * np.nan if failed else half @ half.T
