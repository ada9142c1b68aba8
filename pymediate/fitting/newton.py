"""Newton's method for a block of weightings of one likelihood.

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


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve ``(draws, q, q)`` systems; a singular one gives NaN."""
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
    """The maximum for each row of ``weights`` (NaN if not reached), and the value there.

    It stops once a step is shorter than ``sqrt(tolerance)`` standard errors, and takes that step.
    ``slack`` is the relative noise in the objective's value.
    """
    count = len(weights)
    solution = np.full((count, len(start)), np.nan)
    best, previous = np.full(count, -np.inf), np.full(count, np.inf)
    accepted, step = np.tile(start, (count, 1)), np.zeros_like(solution)
    active, trial, information = np.arange(count), start[None], np.empty(0)
    with np.errstate(all="ignore"):
        for number in range(_MOST_STEPS):
            # Two rough steps bring most resamples so near that the third reuses the information.
            curvature: Curvature = "exact"
            if count > 1 and number < 3:
                curvature = "none" if number == 2 and np.median(previous) < 1 else "rough"
            value, gradient, found = objective(trial, weights, curvature)
            information = found if found.size else information
            proposal = solve_each(information, gradient)
            decrement = np.sum(proposal * gradient, axis=1)
            improved = np.isfinite(value + decrement)
            improved &= value >= best[active] - slack * (1 + np.abs(value))
            done = improved & (np.abs(decrement) < tolerance)
            if number > 3 and count > 1:
                # A separated resample creeps outwards at a steady pace; longer strides get there.
                proposal[~done & (np.abs(decrement / previous[active] - 0.35) < 0.2)] *= 4
            moved = active[improved]
            accepted[moved] += step[moved]
            best[moved], previous[moved] = value[improved], decrement[improved]
            step[moved] = proposal[improved]
            step[active[~improved]] /= 2
            solution[active[done]] = accepted[active[done]] + proposal[done]
            going = ~done & (improved | (np.abs(step[active]).max(axis=1) > 1e-13))
            if not going.any():
                break
            if not going.all():
                active, weights, information = active[going], weights[going], information[going]
            trial = accepted[active] + step[active]
    return solution, best
