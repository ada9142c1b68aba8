"""Linear quantile regression, by an interior-point method over a block of weights at once.

statsmodels' reweighted least squares takes no weights and fits one resample at a time;
``benchmarks/speed.py`` measures the difference.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import Observations, Rows
from pymediate.fitting.newton import solve_each

_MOST_STEPS = 100
_CELLS = 2**16


def fit_quantiles(
    levels: Sequence[float], data: Observations, start: Array, weights: Array
) -> Array:
    gap = 1e-11 if len(weights) == 1 else 1e-5
    size = max(16, _CELLS // data.rows.count)
    blocks = np.split(weights, range(size, len(weights), size))
    fits = []
    for level, near in zip(levels, np.split(start, len(levels)), strict=True):
        residual = data.residuals(near)
        scale = np.abs(residual).mean() + TINY
        steps = [_interior_point(data.rows, residual / scale, w, level, gap) for w in blocks]
        fits.append(near + scale * np.vstack(steps))
    return np.hstack(fits)


def _interior_point(rows: Rows, y: Array, weights: Array, level: float, enough: float) -> Array:
    """Mehrotra's predictor-corrector on: max sum w a y, X'W a = (1 - level) X'w, 0 <= a <= 1.

    The coefficients are the multipliers; ``above`` and ``below`` split the residuals.
    """
    x = rows.values
    solution = np.full((len(weights), x.shape[1]), np.nan)
    active = np.arange(len(weights))
    share = weights / weights.sum(axis=1, keepdims=True)
    coefficients = np.zeros_like(solution)
    rank = np.full(weights.shape, 1 - level)
    room = 1 - rank
    above = np.tile(np.maximum(y, 0) + 0.3, (len(weights), 1))
    below = above - y
    for _ in range(_MOST_STEPS):
        gap = np.einsum("bn,bn->b", share, rank * below + room * above)
        # At a degenerate optimum the last steps can be singular; the one before them will do.
        near = (gap <= max(enough, 1e-7)) & np.isfinite(coefficients).all(axis=1)
        solution[active[near]] = coefficients[near]
        if (done := ~(gap > enough)).any():
            state = (active, share, coefficients, rank, room, above, below, gap)
            active, share, coefficients, rank, room, above, below, gap = (
                part[~done] for part in state
            )
            if not len(active):
                break
        low, high = below / rank, above / room
        ease = 1 / (low + high)
        weighted = share * ease
        gram = rows.gram(weighted)
        residual = above - below

        move = solve_each(gram, (weighted * residual) @ x)
        d_rank = ease * (residual - move @ x.T)
        d_below, d_above = -below - low * d_rank, high * d_rank - above
        primal = _longest(-d_rank / rank, d_rank / room)
        dual = _longest(-d_below / below, -d_above / above)
        shifted = primal * d_rank
        reached = (rank + shifted) * (below + dual * d_below)
        reached += (room - shifted) * (above + dual * d_above)
        centre = (gap / 2 * (np.einsum("bn,bn->b", share, reached) / gap) ** 3)[:, None]

        pull_below = (centre - d_rank * d_below) / rank
        pull_above = (centre + d_rank * d_above) / room
        residual += pull_below - pull_above
        move = solve_each(gram, (weighted * residual) @ x)
        d_rank = ease * (residual - move @ x.T)
        d_below = pull_below - below - low * d_rank
        d_above = pull_above - above + high * d_rank
        shifted = _longest(-d_rank / rank, d_rank / room) * d_rank
        dual = _longest(-d_below / below, -d_above / above)
        rank += shifted
        room -= shifted
        below += dual * d_below
        above += dual * d_above
        coefficients += dual * move
    return solution


def _longest(first: Array, second: Array) -> Array:
    """The step, at most one, that stops just short of a bound, given the rates of approach."""
    fastest = np.maximum(first.max(axis=1), second.max(axis=1))
    return (0.99 / np.maximum(fastest, 0.99))[:, None]
