"""The Newton-Raphson method with step halving, for a block of weightings of one likelihood.

With the gradient g and the information H (minus the Hessian), each iteration moves the parameters
by H^-1 g. A step that lowers the objective, or makes it undefined, is halved. The measure of
convergence is the Newton decrement g'H^-1 g, the squared length of the step in standard errors. All
resamples move together, and each leaves the block when it has converged.

statsmodels fits one resample at a time, and takes no weights in several families.
``benchmarks/speed.py`` measures the difference, and the tests compare the answers.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np

from pymediate.arrays import Array

# (params (draws, q) or (1, q), weights (draws, ...), how good the information must be)
#     -> value, gradient, information
Curvature = Literal["exact", "rough", "none"]
Objective = Callable[[Array, Array, Curvature], tuple[Array, Array, Array]]

_MOST_STEPS = 200
_SHORTEST_STEP = 1e-13  # step halving gives up here


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve A x = b for each A ``(draws, q, q)`` and b ``(draws, q)``; a singular A gives NaN."""
    try:
        return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        solved = np.full(vectors.shape, np.nan)
        for draw, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
            with suppress(np.linalg.LinAlgError):
                solved[draw] = np.linalg.solve(matrix, vector)
        return solved


def maximize(
    objective: Objective, start: Array, weights: Array, tolerance: float, slack: float = 1e-9
) -> tuple[Array, Array]:
    """The maximiser ``(draws, q)`` for each row of ``weights`` (NaN if not reached), and the value
    there.

    It stops once the Newton decrement is below ``tolerance``, and takes that last step. ``slack``
    is the relative noise in the objective's value, by which a step may lower it and yet be
    accepted.
    """
    count = len(weights)
    solution = np.full((count, len(start)), np.nan)
    best_value, last_decrement = np.full(count, -np.inf), np.full(count, np.inf)
    accepted, step = np.tile(start, (count, 1)), np.zeros_like(solution)
    active, trial, information = np.arange(count), start[None], np.empty(0)
    with np.errstate(all="ignore"):
        for iteration in range(_MOST_STEPS):
            # Two rough steps bring most resamples so near that the third reuses the information.
            curvature: Curvature = "exact"
            if count > 1 and iteration < 3:
                curvature = "none" if iteration == 2 and np.median(last_decrement) < 1 else "rough"
            value, gradient, new_information = objective(trial, weights, curvature)
            information = new_information if new_information.size else information
            newton_step = solve_each(information, gradient)
            decrement = np.sum(newton_step * gradient, axis=1)
            improved = np.isfinite(value + decrement)
            improved &= value >= best_value[active] - slack * (1 + np.abs(value))
            done = improved & (np.abs(decrement) < tolerance)
            if iteration > 3 and count > 1:
                # Under separation each step cuts the decrement by a steady factor near 1 / e.
                # Steps four times as long reach the limit sooner.
                newton_step[~done & (np.abs(decrement / last_decrement[active] - 0.35) < 0.2)] *= 4
            moved = active[improved]
            accepted[moved] += step[moved]
            best_value[moved], last_decrement[moved] = value[improved], decrement[improved]
            step[moved] = newton_step[improved]
            step[active[~improved]] /= 2
            solution[active[done]] = accepted[active[done]] + newton_step[done]
            going = ~done & (improved | (np.abs(step[active]).max(axis=1) > _SHORTEST_STEP))
            if not going.any():
                break
            if not going.all():
                active, weights, information = active[going], weights[going], information[going]
            trial = accepted[active] + step[active]
    return solution, best_value
