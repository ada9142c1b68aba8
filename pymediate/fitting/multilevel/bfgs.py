"""The BFGS quasi-Newton method and a numerical Hessian, for likelihoods without derivatives.

Each iteration moves x by B g, where g is the gradient by central differences and B approximates the
inverse of minus the Hessian. A step that does not raise the objective is cut to a quarter. After a
step s that lowers the gradient by y,

    B <- (I - s y' / s'y) B (I - y s' / s'y) + s s' / s'y

SciPy's optimisers take one resample at a time, and spend most of it in Python.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymediate.arrays import Array, transposed

# (points (draws, q), the resample to which each belongs) -> values
Objective = Callable[[Array, Array], Array]

_MOST_STEPS = 200
_LONGEST = 500  # a step's limit, in multiples of ``steps``: about one unit
GRADIENT_STEP_DIVISOR = 20  # first differences bear shorter steps than second ones
_STALLED = 1e-3  # a step length, and a decrement, at which rounding may hide an improvement
_SHORTEST = 1e-9  # the line search gives up at this step length


def maximize_bfgs(
    objective: Objective,
    start: Array,
    covariance: Array,
    steps: Array,
    count: int,
    tolerance: float,
) -> Array:
    """``(count, q)``: the maximiser for each of ``count`` resamples, or NaN if it is not reached.

    B starts as ``covariance``, and ``steps`` ``(q,)`` set the scale of the differences. It stops
    when the decrement g'Bg, the squared length of the step in standard errors, is below
    ``tolerance``.
    """
    solution, active = np.full((count, len(start)), np.nan), np.arange(count)
    x, inverse = np.tile(start, (count, 1)), np.tile(covariance, (count, 1, 1))
    value, gradient = _with_gradient(objective, x, active, steps)
    length = np.ones(count)
    for _ in range(_MOST_STEPS):
        direction = (inverse @ gradient[:, :, None])[:, :, 0]
        decrement = np.sum(direction * gradient, axis=1)
        # A step that rounding keeps from succeeding is at the top too, if it promised little.
        done = (decrement < tolerance) | ((length < _STALLED) & (decrement < _STALLED))
        solution[active[done]] = (x + direction * length[:, None])[done]
        going = ~done & np.isfinite(decrement) & (length > _SHORTEST)
        if not going.any():
            break
        active, x, value, gradient, inverse, direction, length = (
            part[going] for part in (active, x, value, gradient, inverse, direction, length)
        )
        reach = np.abs(direction / steps).max(axis=1) / _LONGEST
        step = direction * (length / np.maximum(reach, 1))[:, None]
        new_value, new_gradient = _with_gradient(objective, x + step, active, steps)
        better = (new_value >= value) & np.isfinite(new_gradient).all(axis=1)
        inverse[better] = _bfgs_update(
            inverse[better], step[better], (gradient - new_gradient)[better]
        )
        x[better] += step[better]
        value[better], gradient[better] = new_value[better], new_gradient[better]
        length = np.where(better, 1, length / 4)
    return solution


def _with_gradient(
    objective: Objective, x: Array, which: Array, steps: Array
) -> tuple[Array, Array]:
    """The objective ``(draws,)`` and its gradient ``(draws, q)``, by central differences."""
    short = steps / GRADIENT_STEP_DIVISOR
    moves = np.vstack([np.zeros(len(steps)), np.diag(short), -np.diag(short)])
    points = (x[:, None] + moves).reshape(-1, len(steps))
    values = objective(points, np.repeat(which, len(moves))).reshape(len(x), -1)
    above, below = np.split(values[:, 1:], 2, axis=1)
    return values[:, 0], (above - below) / (2 * short)


def _bfgs_update(inverse: Array, s: Array, y: Array) -> Array:
    """The update of B. Where s'y <= 0, as near a variance of zero, B is doubled instead."""
    s_dot_y = np.sum(s * y, axis=1)[:, None, None]
    left = np.eye(s.shape[1]) - s[:, :, None] * y[:, None] / s_dot_y
    updated = left @ inverse @ transposed(left) + s[:, :, None] * s[:, None] / s_dot_y
    return np.where(s_dot_y > 0, updated, 2 * inverse)


def numerical_information(objective: Objective, x: Array, steps: Array) -> Array:
    """``(q, q)``: minus the Hessian H of the first resample's objective f, by central differences.

    With D(v) = f(x + v) + f(x - v) - 2 f(x), and a step h_i e_i along each axis, H_ii = D(h_i e_i)
    / h_i^2 and H_ij = [D(h_i e_i + h_j e_j) - D(h_i e_i) - D(h_j e_j)] / (2 h_i h_j).
    """
    axes, (first, second) = np.diag(steps), np.triu_indices(len(x), 1)
    moves = np.vstack([np.zeros(len(x)), axes, axes[first] + axes[second]])
    above, below = (objective(x + m, np.zeros(len(moves), dtype=int)) for m in (moves, -moves))
    second_differences = (above + below)[1:] - 2 * above[0]
    single, paired = second_differences[: len(x)], second_differences[len(x) :]
    hessian = np.diag(single)
    hessian[first, second] = hessian[second, first] = (paired - single[first] - single[second]) / 2
    return -hessian / np.outer(steps, steps)
