"""Fits whose likelihood has its maximum at infinity, as with a cell that has no events.

The fitted probabilities there have a limit, 0 or 1, and so have the effects. The fit is taken at
that limit, and the directions along which it ran off get no variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.families.survival import Survival
from pymediate.fitting.likelihood import Likelihood

_FLAT = 1e-10  # information per row
_ROWS_PER_COEFFICIENT = 4
ONE_SIDED = 0.1  # the share of the rows, or of the events, that a term may set apart
MOVED = 1e-3  # of a predictor


@dataclass(frozen=True)
class Separation:
    """``directions`` ``(q, k)`` span the flat parameters, and ``runaway`` is how far the fit went
    along them. They move the ``rows`` marked, and those marked ``exact`` are predicted perfectly:
    in a survival model, to have no event.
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
        """The parameters, moved back from the limit until its cells expect about one event.

        The chance of seeing none is then 1/e. The errors of several cells partly cancel, so k of
        them get sqrt(k) events between them.
        """
        steps = np.linspace(0, 1, 101)
        tried = params - steps[:, None] * self.runaway
        rows = np.flatnonzero(self.rows)
        likelihood = np.zeros(len(steps))
        for part in row_chunks(len(rows), len(steps)):
            density = data.family.log_density(data.y[rows[part]], *data.predict(tried, rows[part]))
            likelihood += density @ weights[rows[part]]
        loss = (likelihood[0] - likelihood) / weights[rows].mean()
        step = np.interp(np.sqrt(self.directions.shape[1]), np.maximum.accumulate(loss), steps)
        return params - step * self.runaway


def flat_directions(information: Array, rows: int) -> Array:
    """``(q, k)``: an orthonormal basis of the directions that the data say nothing about."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return eigenvectors[:, eigenvalues < _FLAT * rows]


def find_separation(
    data: Likelihood, params: Array, start: Array, information: Array
) -> Separation | None:
    if not (data.family.is_discrete or isinstance(data.family, Survival)):
        return None
    flat = flat_directions(information, len(data.y))
    if not flat.size:
        return None
    runaway = flat @ (flat.T @ (params - start))
    eta, extra = data.predict(np.stack([params, params - runaway]))
    index = data.family.cutpoints(eta, extra) if data.family.latent else eta
    rows = np.asarray((np.abs(index[:, 0] - index[:, 1]) > MOVED).any(axis=0))
    return Separation(flat, runaway, rows, rows & (data.log_density(params[None])[0] > -1e-6))
