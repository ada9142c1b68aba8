"""Separation: a likelihood with its maximum at infinity, as with a cell that has no events.

The fitted probabilities there have a limit, 0 or 1, and so have the effects. The fit is taken at
that limit, and the directions along which it diverged get no variance. They are found as the
eigenvectors D of the information whose eigenvalues are nearly zero, and the divergent part of the
estimate is DD'(theta - start). The rules for when the limit is usable are this package's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.families.survival import Survival
from pymediate.fitting.likelihood import Likelihood

_FLAT = 1e-10  # an eigenvalue of the information, per row, that counts as zero
_CERTAIN = -1e-6  # a row with a log probability above this is predicted perfectly
_ROWS_PER_COEFFICIENT = 4  # the fewest that must remain among the other rows
ONE_SIDED = 0.1  # the share of the rows, or of the events, that a term may set apart
MOVED = 1e-3  # the least change in a predictor that counts as a move


@dataclass(frozen=True)
class Separation:
    """Where a fit diverged, and which rows that concerns.

    ``directions`` is D ``(q, k)``, and ``runaway`` ``(q,)`` is the divergent part of the estimate.
    ``rows`` marks the rows whose predictor it moves, and ``exact`` those of them that are predicted
    perfectly: in a survival model, to have no event.
    """

    directions: Array
    runaway: Array
    rows: Array
    exact: Array

    def has_usable_limit(self, data: Likelihood) -> bool:
        """Not if little is left to fit, or if a term divides much of the sample by its response.

        In the first case the other coefficients are biased; in the second, the data do not say
        where between the two parts the response changes.
        """
        fitted = data.rows.width - self.directions.shape[1] / data.family.predictors
        by_value = np.sort(np.unique(data.y[self.exact], return_counts=True)[1])
        divides = data.family.is_discrete and by_value[:-1].sum() > ONE_SIDED * len(data.y)
        return not divides and (~self.exact).sum() > _ROWS_PER_COEFFICIENT * max(fitted, 1)

    def softened(self, data: Likelihood, params: Array, weights: Array) -> Array:
        """theta - t ``runaway``, with t in [0, 1] such that the separated cells expect about one
        event.

        A cell that expects one event has none with probability 1 / e, so its log-likelihood is 1
        below the limit. The errors of several cells partly cancel, so with k directions t is chosen
        for a fall of sqrt(k), by interpolation on a grid.
        """
        steps = np.linspace(0, 1, 101)
        tried = params - steps[:, None] * self.runaway
        rows = np.flatnonzero(self.rows)
        log_likelihood = np.zeros(len(steps))
        for part in row_chunks(len(rows), len(steps)):
            log_density = data.family.log_density(
                data.y[rows[part]], *data.predict(tried, rows[part])
            )
            log_likelihood += log_density @ weights[rows[part]]
        loss = (log_likelihood[0] - log_likelihood) / weights[rows].mean()
        step = np.interp(np.sqrt(self.directions.shape[1]), np.maximum.accumulate(loss), steps)
        return params - step * self.runaway


def flat_directions(information: Array, rows: int) -> Array:
    """``(q, k)``: an orthonormal basis of the directions that the data say nothing about."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return eigenvectors[:, eigenvalues < _FLAT * rows]


def find_separation(
    data: Likelihood, params: Array, start: Array, information: Array
) -> Separation | None:
    """The separation of a fit that went from ``start`` to ``params``, if it has any."""
    if not (data.family.is_discrete or isinstance(data.family, Survival)):
        return None
    flat = flat_directions(information, len(data.y))
    if not flat.size:
        return None
    runaway = flat @ (flat.T @ (params - start))
    eta, extra = data.predict(np.stack([params, params - runaway]))
    index = data.family.cutpoints(eta, extra) if data.family.latent else eta
    rows = np.asarray((np.abs(index[:, 0] - index[:, 1]) > MOVED).any(axis=0))
    return Separation(flat, runaway, rows, rows & (data.log_density(params[None])[0] > _CERTAIN))
