"""The sensitivity curve for a binary or ordinal mediator and a Gaussian outcome.

The mediator's level says that its standard normal latent error e lies in an interval. Let lambda_i
be the mean of e there (the inverse Mills ratio), and delta_i one minus its variance. If the
outcome's error has the SD sigma and the correlation rho with e, then

    E[Y_i | T, M, X] = x_i' beta + rho sigma lambda_i,
    Var[Y_i | T, M, X] = sigma^2 (1 - rho^2 delta_i).

At each rho, beta and sigma are fitted by feasible generalized least squares (GLS), as in section
6.2 of the 2009 draft of Imai, Keele and Tingley. The means are linear in beta, so

    y(t, s; rho) = y(t, s; 0) + xbar(t, s)' (beta(rho) - beta(0)),

where xbar(t, s) is the outcome's design under arm t, averaged over the rows and over the mediator's
distribution under arm s. In the code lambda is ``mills`` and delta is ``shrink``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection, transposed
from pymediate.families.bivariate_normal import normal_edges
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.inference.averaging import Averaging
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.truncated_normal import truncated_moments


@dataclass(frozen=True)
class GlsFit:
    """The GLS fit at one rho, for each draw.

    ``by_residual`` and ``by_mills`` ``(draws, width)`` are the GLS coefficients of the ordinary
    residuals and of lambda on the design. ``sd`` is sigma, ``(draws, 1)``, and ``gram`` is X' W X
    plus any penalty.
    """

    rho: float
    by_residual: Array
    by_mills: Array
    sd: Array
    gram: Array

    @property
    def step(self) -> Array:
        """beta(rho) - beta(0): ``(draws, width)``."""
        return self.by_residual - self.rho * self.sd * self.by_mills


class DiscreteMediatorCurve(Curve):
    """A bootstrap resample is refitted in full.

    A parameter draw keeps the GLS weights of the fit, and moves the coefficients, sigma and lambda.
    """

    estimator: ModelBased
    row_cost = 6.0

    def _mills(self, params: Array, rows: Selection) -> tuple[Array, Array]:
        """lambda and delta at the mediator's parameters: ``(draws, rows)`` each."""
        data = self.estimator.mediator_model.data
        edges = normal_edges(data.family, *data.predict(params, rows))
        codes = data.y[rows].astype(int)[None, None]
        return truncated_moments(
            *(np.take_along_axis(edges, codes + end, axis=0)[0] for end in (0, 1))
        )

    def _gls(
        self,
        params: Sequence[Array],
        weights: Array,
        mills_moments: tuple[Array, Array],
        rhos: Array,
    ) -> list[GlsFit]:
        """The fit at each rho, with the weights W_i = w_i / (1 - rho^2 delta_i).

        Let y be the outcome's ordinary residuals and m be lambda, both less their GLS projection on
        the design, and ``yy``, ``ym`` and ``mm`` their weighted cross-products. With ``freedom``
        the residual degrees of freedom, sigma is the positive root of

            yy - 2 rho sigma ym + rho^2 sigma^2 mm = freedom sigma^2,

        so no iteration is needed. ``mills_moments`` are lambda and delta at these parameters.
        """
        data, (mills, shrink) = self.estimator.outcome_model.data, mills_moments
        columns = data.y - data.predict(params[1])[0][0], mills
        freedom = weights.sum(axis=1) * data.family.retained
        fits = []
        for rho in rhos:
            gls_weights = weights / (1 - rho**2 * shrink)
            gram = data.rows.gram(gls_weights)
            weighted = [gls_weights * column for column in columns]
            totals = [part @ data.rows.values for part in weighted]
            penalised, penalised_total = gram, totals[0]
            if data.penalty is not None:
                penalised, penalised_total = (
                    gram + data.penalty,
                    penalised_total - params[1][:, :-1] @ data.penalty,
                )
            steps = [solve_each(penalised, total) for total in (penalised_total, totals[1])]
            yy, ym, mm = (
                _dot(weighted[i], columns[j])
                - _dot(steps[i], totals[j])
                - _dot(steps[j], totals[i] - (gram @ steps[i][:, :, None])[:, :, 0])
                for i, j in [(0, 0), (0, 1), (1, 1)]
            )
            sd = yy / (rho * ym + np.sqrt((rho * ym) ** 2 + yy * (freedom - rho**2 * mm)))
            fits.append(GlsFit(rho, steps[0], steps[1], sd[:, None], penalised))
        return fits

    @cached_property
    def _fitted_mills(self) -> tuple[Array, Array]:
        return self._mills(self.fitted[0], slice(None))

    @cached_property
    def _fitted_gls(self) -> list[GlsFit]:
        return self._gls(self.fitted, self.weights[None], self._fitted_mills, self.rhos)

    @cached_property
    def _fitted_design(self) -> Array:
        return self._mean_design(self.fitted, self.every_row)[0]

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        if rhos is self.rhos:
            fits = self._fitted_gls
        else:
            fits = self._gls(self.fitted, self.weights[None], self._fitted_mills, rhos)
        return unconfounded + np.vstack([fit.step for fit in fits]) @ self._fitted_design.T

    def sort_key(self) -> Array:
        return self._fitted_mills[0][0]

    def _drawn_steps(self, params: Sequence[Array], over: Averaging) -> list[Array]:
        """beta(rho) - beta(0) for parameter draws: ``(draws, width)`` for each rho.

        With a star for a draw's value, s the outcome model's SD, and bars for means over the rows,

            by_mills* = by_mills + (X' W X)^-1 X' W (lambda* - lambda),
            sigma* = sigma (s* / s) sqrt((1 - rho^2 deltabar) / (1 - rho^2 deltabar*)).
        """
        fitted_mills, fitted_shrink = (part[0] for part in self._fitted_mills)
        design = self.estimator.outcome_model.data.rows.values
        # Both hold changes from the fit.
        totals = np.zeros((len(self.rhos), len(params[0]), design.shape[1]))
        shrink_change = np.zeros((len(params[0]), 1))
        for rows, share in over.chunks(len(params[0])):
            mills, drawn_shrink = self._mills(params[0], rows)
            shrink_change += (drawn_shrink - fitted_shrink[rows]) @ share.T
            mills_change = (mills - fitted_mills[rows]) * (share * len(self.weights))
            for total, rho in zip(totals, self.rhos, strict=True):
                total += mills_change @ (design[rows] / (1 - rho**2 * fitted_shrink[rows, None]))
        mean_shrink = self.every_row.share[0] @ fitted_shrink
        log_sd, fitted_log_sd = (outcome[:, -1:] for outcome in (params[1], self.fitted[1]))
        steps = []
        for total, fit in zip(totals, self._fitted_gls, strict=True):
            variance_ratio = (1 - fit.rho**2 * mean_shrink) / (
                1 - fit.rho**2 * (mean_shrink + shrink_change)
            )
            sd = fit.sd * np.exp(log_sd - fitted_log_sd) * np.sqrt(variance_ratio)
            by_mills = fit.by_mills + np.linalg.solve(fit.gram[0], total.T).T
            steps.append(fit.by_residual - fit.rho * sd * by_mills)
        return steps

    def _mean_design(self, params: Sequence[Array], over: Averaging) -> Array:
        """xbar(t, s), ``(draws, 4, width)``: the means' slopes in the outcome's coefficients."""
        estimator = self.estimator
        assert estimator.nodes is not None
        free = np.zeros((2, 2, len(params[0]), len(estimator.outcome.free_columns)))
        for rows, share in over.chunks(len(params[0])):
            entries = estimator.nodes.table[:, :, estimator.outcome.pattern[rows]]
            for k, probability in enumerate(
                estimator.node_weights(estimator.predict(params, rows))
            ):
                free += (probability * share)[None] @ entries[:, k, None]
        fixed = estimator.outcome.average_design(estimator.outcome.column_means(over))
        design = (
            fixed[:, None]
            + free @ estimator.outcome_model.basis.transform[estimator.outcome.free_columns]
        )
        return np.stack([design[t, s] for t, s in np.ndindex(2, 2)], axis=1)

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if over.weights is None:
            steps = self._drawn_steps(params, over)
        else:
            mills_moments = self._mills(params[0], slice(None))
            steps = [
                fit.step
                for fit in self._gls(params, over.weights + ANCHOR, mills_moments, self.rhos)
            ]
        added = np.stack(steps, axis=1) @ transposed(self._mean_design(params, over))
        return (self.estimator.averaged(params, over)[:, None] + added).reshape(len(added), -1)


def _dot(first: Array, second: Array) -> Array:
    return np.sum(first * second, axis=1)
