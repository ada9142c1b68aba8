"""A fitted mixed model: its estimates, their errors, its refits, and generalised least squares.

The criterion is REML for a linear model, adaptive Gauss-Hermite quadrature for another family with
a single random intercept, and otherwise Laplace's approximation; ``likelihood.py`` beside this file
states each. mixedlm gives the start, and the criterion's own maximiser finishes the fit.

Below, V = W^-1 + Z L L' Z' is the covariance of the (working) response, where W holds the rows'
working weights at the conditional mode. For a linear model W = I / sigma^2.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import Array, transposed
from pymediate.errors import MediationError, capitalized
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.multilevel.likelihood import AdaptiveQuadrature, Laplace, Reml
from pymediate.fitting.multilevel.mixedlm_start import mixedlm_fit
from pymediate.fitting.multilevel.random_design import Factor, RandomDesign
from pymediate.fitting.refit_cache import RefitCache
from pymediate.fitting.regression import ANCHOR

_FIT_TOLERANCE, _REFIT_TOLERANCE = 1e-9, 1e-3
# A theta beyond these has diverged: on the scale of a link, or in units of the residual SD.
_RUNAWAY, _LINEAR_RUNAWAY = 15.0, 1e5
_NEGLIGIBLE_MOVE = 0.02  # standard errors; a longer move calls for a new covariance
_START_OFF_ZERO = 0.2  # the most by which a small diagonal entry of L is moved for the start


class MixedFit:
    """``params`` are those of the ``criterion``; ``near`` are those of the fit without groups."""

    def __init__(
        self, data: Likelihood, factors: Sequence[Factor], near: Array, title: str
    ) -> None:
        self.structure = structure = RandomDesign(factors)
        self.criterion: Laplace
        if data.family.identity_link:
            self.criterion = Reml(data, structure, near)
        elif len(factors) == 1 and factors[0].names == ("Intercept",):
            self.criterion = AdaptiveQuadrature(data, structure)
        else:
            self.criterion = Laplace(data, structure)
        self._refits = RefitCache()
        try:
            self.params = start = mixedlm_fit(self.criterion)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise _no_convergence(title) from error
        self._check(title)
        self.criterion.start_near(start)
        self.covariance = self.criterion.covariance(start)
        # The library can stop short, or stick at a variance of zero. Resamples would not.
        self.params = self._maximize(np.ones((1, structure.unit_count)), _FIT_TOLERANCE)[0]
        self._check(title)
        if (
            np.abs(self.params - start) > _NEGLIGIBLE_MOVE * np.sqrt(np.diag(self.covariance))
        ).any():
            self.criterion.start_near(self.params)
            self.covariance = self.criterion.covariance(self.params)

    def _check(self, title: str) -> None:
        data, theta = self.criterion.data, self.params[self.criterion.theta_start :]
        most = _LINEAR_RUNAWAY if data.family.identity_link else _RUNAWAY
        if not np.isfinite(self.params).all() or np.abs(theta).max() > most:
            raise _no_convergence(title)

    def _maximize(self, counts: Array, tolerance: float) -> Array:
        # At a variance of zero the slope is zero too, so the search starts a little way off.
        start, theta_start = self.params.copy(), self.criterion.theta_start
        least = np.minimum(np.sqrt(np.diag(self.covariance))[theta_start:], _START_OFF_ZERO)
        small = self.structure.diagonal & (np.abs(start[theta_start:]) < least)
        start[theta_start:][small] = least[small]
        with np.errstate(all="ignore"):
            return self.criterion.maximize(start, self.covariance, counts, tolerance)

    def refit(self, weights: Array) -> Array:
        """``(draws, q)``, for row weights ``(draws, rows)`` that are constant within each unit."""
        counts = weights[:, self.structure.first_rows] + ANCHOR
        return self._refits.get(counts, partial(self._maximize, tolerance=_REFIT_TOLERANCE))

    @cached_property
    def influence(self) -> Array:
        """``(rows, q)``: a unit's centred score times the covariance, shared evenly by its rows."""
        scores, units = self.criterion.scores(self.params), self.structure.units
        by_unit = (scores - scores.mean(axis=0)) @ self.covariance
        return (by_unit / np.bincount(units)[:, None])[units]

    def covariances(self, params: Array) -> list[Array]:
        """The random effects' covariance L L', ``(draws, k, k)``, for each factor."""
        theta = params[:, self.criterion.theta_start :] * self.criterion.scale(params)
        return [
            cholesky @ transposed(cholesky) for cholesky in self.structure.cholesky_factors(theta)
        ]

    def row_scores(self, params: Array) -> Array:
        """``(draws, rows)``: dl/deta at the conditional mode, which is V^-1 times the residuals."""
        return self.criterion.mode(params).row.first[0]

    def times_inverse_covariance(self, values: Array) -> Array:
        """V^-1 ``values`` ``(rows, columns)``, by V^-1 = W - WZL (I + L'Z'WZL)^-1 L'Z'W."""
        mode = self.criterion.mode(self.params[None])
        system, weights = mode.system, mode.row.second[0, 0][0][:, None]
        u = system.solve(system.transposed_scaled(self.structure.cross((weights * values)[None])))
        return weights * (values - self.structure.expand(system.scaled(u))[0])

    def regress(self, values: Array) -> Array:
        """``(q, columns)``: the generalised least squares fit (X'V^-1 X)^-1 X'V^-1 ``values``.

        That is how beta moves if a column of ``values`` is added to the predictor. The rows of the
        other parameters are zero.
        """
        design = self.criterion.data.rows.values
        weighted_design = self.times_inverse_covariance(design).T
        shifts = np.linalg.solve(weighted_design @ design, weighted_design @ values)
        return np.pad(shifts, ((0, len(self.params) - len(shifts)), (0, 0)))


def _no_convergence(title: str) -> MediationError:
    return MediationError(
        f"{capitalized(title)} did not converge with its random effects. The data may not bear so "
        "many, or the response may hardly vary within the groups. Use fewer random slopes, or "
        "leave the random terms out and pass cluster=."
    )
