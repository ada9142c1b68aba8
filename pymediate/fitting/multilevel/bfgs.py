"""Maxima and curvature of a likelihood that has no formula for its derivatives.

SciPy's optimisers take one resample at a time, and spend most of it in Python.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymediate.arrays import Array, transposed

# (points (draws, q), the resample to which each belongs) -> values
Objective = Callable[[Array, Array], Array]

_MOST_STEPS = 200
_LONGEST = 500  # times the steps of the differences, so about one unit


def climb(
    objective: Objective,
    start: Array,
    covariance: Array,
    steps: Array,
    count: int,
    tolerance: float,
) -> Array:
    """BFGS for ``count`` resamples at once; NaN where it does not reach ``sqrt(tolerance)`` SEs."""
    solution, active = np.full((count, len(start)), np.nan), np.arange(count)
    x, inverse = np.tile(start, (count, 1)), np.tile(covariance, (count, 1, 1))
    value, gradient = _with_gradient(objective, x, active, steps)
    size = np.ones(count)
    for _ in range(_MOST_STEPS):
        direction = (inverse @ gradient[:, :, None])[:, :, 0]
        gain = np.sum(direction * gradient, axis=1)
        # A step that rounding keeps from succeeding is at the top too, if it promised little.
        done = (gain < tolerance) | ((size < 1e-3) & (gain < 1e-3))
        solution[active[done]] = (x + direction * size[:, None])[done]
        going = ~done & np.isfinite(gain) & (size > 1e-9)
        if not going.any():
            break
        active, x, value, gradient, inverse, direction, size = (
            part[going] for part in (active, x, value, gradient, inverse, direction, size)
        )
        reach = np.abs(direction / steps).max(axis=1) / _LONGEST
        step = direction * (size / np.maximum(reach, 1))[:, None]
        found, slope = _with_gradient(objective, x + step, active, steps)
        better = (found >= value) & np.isfinite(slope).all(axis=1)
        inverse[better] = _updated(inverse[better], step[better], (gradient - slope)[better])
        x[better] += step[better]
        value[better], gradient[better] = found[better], slope[better]
        size = np.where(better, 1, size / 4)
    return solution


def _with_gradient(
    objective: Objective, x: Array, which: Array, steps: Array
) -> tuple[Array, Array]:
    short = steps / 20
    moves = np.vstack([np.zeros(len(steps)), np.diag(short), -np.diag(short)])
    points = (x[:, None] + moves).reshape(-1, len(steps))
    values = objective(points, np.repeat(which, len(moves))).reshape(len(x), -1)
    above, below = np.split(values[:, 1:], 2, axis=1)
    return values[:, 0], (above - below) / (2 * short)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """Where the likelihood curves upwards, as it does near a variance of zero, steps just grow."""
    curved = np.sum(step * change, axis=1)[:, None, None]
    left = np.eye(step.shape[1]) - step[:, :, None] * change[:, None] / curved
    updated = left @ inverse @ transposed(left) + step[:, :, None] * step[:, None] / curved
    return np.where(curved > 0, updated, 2 * inverse)


def curvature(objective: Objective, x: Array, steps: Array) -> Array:
    """Minus the second derivatives, for the first resample."""
    axes, (first, second) = np.diag(steps), np.triu_indices(len(x), 1)
    moves = np.vstack([np.zeros(len(x)), axes, axes[first] + axes[second]])
    above, below = (objective(x + m, np.zeros(len(moves), dtype=int)) for m in (moves, -moves))
    bends = (above + below)[1:] - 2 * above[0]
    own, paired = bends[: len(x)], bends[len(x) :]
    found = np.diag(own)
    found[first, second] = found[second, first] = (paired - own[first] - own[second]) / 2
    return -found / np.outer(steps, steps)
