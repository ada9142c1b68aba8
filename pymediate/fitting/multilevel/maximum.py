"""A mixed model at its maximum: its errors, its refits, and least squares under its covariance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import Array, transposed
from pymediate.errors import MediationError, capitalized
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.multilevel.likelihood import Laplace, Quadrature, Restricted
from pymediate.fitting.multilevel.mixedlm_start import library_fit
from pymediate.fitting.multilevel.random_design import Factor, Structure
from pymediate.fitting.refit_cache import Remembered
from pymediate.fitting.regression import ANCHOR

_FIT_TOLERANCE, _REFIT_TOLERANCE = 1e-9, 1e-3
_RUNAWAY = 15.0  # on the scale of a link


class Maximum:
    """``params`` are those of the ``criterion``; ``near`` are the coefficients without groups."""

    def __init__(
        self, data: Likelihood, factors: Sequence[Factor], near: Array, title: str
    ) -> None:
        self.structure = structure = Structure(factors)
        self.criterion: Laplace
        if data.family.identity_link:
            self.criterion = Restricted(data, structure, near)
        elif len(factors) == 1 and factors[0].names == ("Intercept",):
            self.criterion = Quadrature(data, structure)
        else:
            self.criterion = Laplace(data, structure)
        self._refits = Remembered()
        try:
            self.params = found = library_fit(self.criterion)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise _no_convergence(title) from error
        self._check(title)
        self.criterion.start_near(found)
        self.covariance = self.criterion.covariance(found)
        # The library can stop short, or stick at a variance of zero. Resamples would not.
        self.params = self._maximize(np.ones((1, structure.unit_count)), _FIT_TOLERANCE)[0]
        self._check(title)
        if (np.abs(self.params - found) > 0.02 * np.sqrt(np.diag(self.covariance))).any():
            self.criterion.start_near(self.params)
            self.covariance = self.criterion.covariance(self.params)

    def _check(self, title: str) -> None:
        data, theta = self.criterion.data, self.params[self.criterion.own :]
        most = 1e5 if data.family.identity_link else _RUNAWAY
        if not np.isfinite(self.params).all() or np.abs(theta).max() > most:
            raise _no_convergence(title)

    def _maximize(self, counts: Array, tolerance: float) -> Array:
        # At a variance of zero the slope is zero too, so the search starts a little way off.
        start, own = self.params.copy(), self.criterion.own
        least = np.minimum(np.sqrt(np.diag(self.covariance))[own:], 0.2)
        small = self.structure.diagonal & (np.abs(start[own:]) < least)
        start[own:][small] = least[small]
        with np.errstate(all="ignore"):
            return self.criterion.maximize(start, self.covariance, counts, tolerance)

    def refit(self, weights: Array) -> Array:
        """For row weights that are alike in each unit."""
        counts = weights[:, self.structure.first_rows] + ANCHOR
        return self._refits.get(counts, partial(self._maximize, tolerance=_REFIT_TOLERANCE))

    @cached_property
    def influence(self) -> Array:
        """``(rows, q)``: a unit's rows share its influence evenly."""
        scores, units = self.criterion.scores(self.params), self.structure.units
        by_unit = (scores - scores.mean(axis=0)) @ self.covariance
        return (by_unit / np.bincount(units)[:, None])[units]

    def covariances(self, params: Array) -> list[Array]:
        """``(draws, k, k)`` for each factor."""
        theta = params[:, self.criterion.own :] * self.criterion.scale(params)
        return [lower @ transposed(lower) for lower in self.structure.factor_lowers(theta)]

    def row_scores(self, params: Array) -> Array:
        """``(draws, rows)``: V^-1 times the residuals, which is each row's slope at the mode."""
        return self.criterion.mode(params).row.first[0]

    def weighed(self, values: Array) -> Array:
        """V^-1 times ``(rows, columns)``."""
        mode = self.criterion.mode(self.params[None])
        system, weights = mode.system, mode.row.second[0, 0][0][:, None]
        u = system.solve(system.whitened(self.structure.cross((weights * values)[None])))
        return weights * (values - self.structure.expand(system.scaled(u))[0])

    def regress(self, values: Array) -> Array:
        """``(q, columns)``: how the parameters move if ``values`` are added to the predictor."""
        design = self.criterion.data.rows.values
        weighed = self.weighed(design).T
        moves = np.linalg.solve(weighed @ design, weighed @ values)
        return np.pad(moves, ((0, len(self.params) - len(moves)), (0, 0)))


def _no_convergence(title: str) -> MediationError:
    return MediationError(
        f"{capitalized(title)} did not converge with its random effects. The data may not bear so "
        "many, or the response may hardly vary within the groups. Use fewer random slopes, or "
        "leave the random terms out and pass cluster=."
    )
