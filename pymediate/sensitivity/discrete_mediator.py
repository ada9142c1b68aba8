"""Sensitivity with a binary or ordinal mediator and a Gaussian outcome."""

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
from pymediate.sensitivity.truncated_normal import moments


@dataclass(frozen=True)
class Gls:
    """At one rho, for each draw: the steps that the residuals and the Mills ratio give the
    coefficients, the error's SD, and the penalised Gram matrix."""

    rho: float
    by_residual: Array
    by_mills: Array
    sd: Array
    gram: Array

    @property
    def step(self) -> Array:
        return self.by_residual - self.rho * self.sd * self.by_mills


class LinearOutcome(Curve):
    """Feasible GLS with the inverse Mills ratio (Imai, Keele and Tingley, section 6.2).

    A resample is refitted in full. A parameter draw keeps the GLS weights of the fit, and moves
    the coefficients, the error's SD and the Mills ratio.
    """

    based: ModelBased
    row_cost = 6.0

    def _mills(self, params: Array, rows: Selection) -> tuple[Array, Array]:
        data = self.based.mediator_model.data
        edges = normal_edges(data.family, *data.predict(params, rows))
        codes = data.y[rows].astype(int)[None, None]
        return moments(*(np.take_along_axis(edges, codes + end, axis=0)[0] for end in (0, 1)))

    def _gls(
        self, params: Sequence[Array], weights: Array, ratios: tuple[Array, Array], rhos: Array
    ) -> list[Gls]:
        """``ratios`` are the Mills ratios at these parameters, and the variance they remove."""
        data, (mills, shrink) = self.based.outcome_model.data, ratios
        columns = data.y - data.predict(params[1])[0][0], mills
        freedom = weights.sum(axis=1) * data.family.retained
        found = []
        for rho in rhos:
            precise = weights / (1 - rho**2 * shrink)
            gram = data.rows.gram(precise)
            weighted = [precise * column for column in columns]
            totals = [part @ data.rows.values for part in weighted]
            penalised, pulled = gram, totals[0]
            if data.penalty is not None:
                penalised, pulled = gram + data.penalty, pulled - params[1][:, :-1] @ data.penalty
            steps = [solve_each(penalised, total) for total in (pulled, totals[1])]
            yy, ym, mm = (
                _dot(weighted[i], columns[j])
                - _dot(steps[i], totals[j])
                - _dot(steps[j], totals[i] - (gram @ steps[i][:, :, None])[:, :, 0])
                for i, j in [(0, 0), (0, 1), (1, 1)]
            )
            # The SD solves sum w (y - rho sd mills)^2 = freedom sd^2, a quadratic.
            sd = yy / (rho * ym + np.sqrt((rho * ym) ** 2 + yy * (freedom - rho**2 * mm)))
            found.append(Gls(rho, steps[0], steps[1], sd[:, None], penalised))
        return found

    @cached_property
    def _fitted_mills(self) -> tuple[Array, Array]:
        return self._mills(self.fitted[0], slice(None))

    @cached_property
    def _fitted_gls(self) -> list[Gls]:
        return self._gls(self.fitted, self.weights[None], self._fitted_mills, self.rhos)

    @cached_property
    def _fitted_design(self) -> Array:
        return self._mean_design(self.fitted, self.every_row)[0]

    def at(self, rhos: Array) -> Array:
        if rhos is self.rhos:
            fits = self._fitted_gls
        else:
            fits = self._gls(self.fitted, self.weights[None], self._fitted_mills, rhos)
        return self.based.estimate + np.vstack([fit.step for fit in fits]) @ self._fitted_design.T

    def sort_key(self) -> Array:
        return self._fitted_mills[0][0]

    def _drawn_steps(self, params: Sequence[Array], over: Averaging) -> list[Array]:
        fitted_mills, fitted_shrink = (part[0] for part in self._fitted_mills)
        design = self.based.outcome_model.data.rows.values
        # Both hold changes from the fit.
        totals = np.zeros((len(self.rhos), len(params[0]), design.shape[1]))
        shrink = np.zeros((len(params[0]), 1))
        for rows, share in over.chunks(len(params[0])):
            mills, own = self._mills(params[0], rows)
            shrink += (own - fitted_shrink[rows]) @ share.T
            moved = (mills - fitted_mills[rows]) * (share * len(self.weights))
            for total, rho in zip(totals, self.rhos, strict=True):
                total += moved @ (design[rows] / (1 - rho**2 * fitted_shrink[rows, None]))
        removed = self.every_row.share[0] @ fitted_shrink
        log_sd, fitted_log_sd = (outcome[:, -1:] for outcome in (params[1], self.fitted[1]))
        steps = []
        for total, fit in zip(totals, self._fitted_gls, strict=True):
            left = (1 - fit.rho**2 * removed) / (1 - fit.rho**2 * (removed + shrink))
            sd = fit.sd * np.exp(log_sd - fitted_log_sd) * np.sqrt(left)
            by_mills = fit.by_mills + np.linalg.solve(fit.gram[0], total.T).T
            steps.append(fit.by_residual - fit.rho * sd * by_mills)
        return steps

    def _mean_design(self, params: Sequence[Array], over: Averaging) -> Array:
        """``(draws, 4, width)``: the four means' slopes in the outcome's coefficients."""
        based = self.based
        assert based.nodes is not None
        free = np.zeros((2, 2, len(params[0]), len(based.outcome.free_columns)))
        for rows, share in over.chunks(len(params[0])):
            entries = based.nodes.table[:, :, based.outcome.pattern[rows]]
            for k, chance in enumerate(based.node_weights(based.predict(params, rows))):
                free += (chance * share)[None] @ entries[:, k, None]
        fixed = based.outcome.average_design(based.outcome.column_means(over))
        design = (
            fixed[:, None] + free @ based.outcome_model.basis.transform[based.outcome.free_columns]
        )
        return np.stack([design[t, s] for t, s in np.ndindex(2, 2)], axis=1)

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if over.weights is None:
            steps = self._drawn_steps(params, over)
        else:
            ratios = self._mills(params[0], slice(None))
            steps = [
                fit.step for fit in self._gls(params, over.weights + ANCHOR, ratios, self.rhos)
            ]
        moved = np.stack(steps, axis=1) @ transposed(self._mean_design(params, over))
        return (self.based.averaged(params, over)[:, None] + moved).reshape(len(moved), -1)


def _dot(first: Array, second: Array) -> Array:
    return np.sum(first * second, axis=1)
