"""Sensitivity with a binary or ordinal mediator, through its latent normal error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymediate.arrays import Array, row_chunks, transposed
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.simulation.estimator import Prediction
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.truncated import given, joint_mass, moments, normal_edges, solve_level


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

    def _mills(self, params: Array, rows: slice) -> tuple[Array, Array]:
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
        return self._mean_design(self.fitted, None)[0]

    def at(self, rho: float) -> Array:
        [fit] = self._gls(self.fitted, self.weights[None], self._fitted_mills, np.array([rho]))
        return self.based.estimate + self._fitted_design @ fit.step[0]

    def _drawn_steps(self, params: Sequence[Array]) -> list[Array]:
        fitted_shrink = self._fitted_mills[1][0]
        design, share = self.based.outcome_model.data.rows.values, self.row_shares(None)[0]
        totals = np.zeros((len(self.rhos), len(params[0]), design.shape[1]))
        shrink = np.zeros((len(params[0]), 1))
        for part in row_chunks(len(share), len(params[0])):
            mills, own = self._mills(params[0], part)
            shrink[:, 0] += own @ share[part]
            for total, rho in zip(totals, self.rhos, strict=True):
                total += (
                    mills * (self.weights[part] / (1 - rho**2 * fitted_shrink[part]))
                ) @ design[part]
        log_sd, fitted_log_sd = (outcome[:, -1:] for outcome in (params[1], self.fitted[1]))
        steps = []
        for total, fit in zip(totals, self._fitted_gls, strict=True):
            left = (1 - fit.rho**2 * (share @ fitted_shrink)) / (1 - fit.rho**2 * shrink)
            sd = fit.sd * np.exp(log_sd - fitted_log_sd) * np.sqrt(left)
            steps.append(fit.by_residual - fit.rho * sd * np.linalg.solve(fit.gram[0], total.T).T)
        return steps

    def _mean_design(self, params: Sequence[Array], weights: Array | None) -> Array:
        """``(draws, 4, width)``: the four means' slopes in the outcome's coefficients."""
        based, share = self.based, self.row_shares(weights)
        assert based.nodes is not None
        free = np.zeros((2, 2, len(params[0]), len(based.outcome.free_columns)))
        for part in row_chunks(len(self.weights), len(params[0])):
            entries = based.nodes.table[:, :, based.outcome.pattern[part]]
            for k, chance in enumerate(based.node_weights(based.predict(params, part))):
                free += (chance * share[:, part])[None] @ entries[:, k, None]
        fixed = based.outcome.average_design(None if weights is None else share)
        design = (
            fixed[:, None] + free @ based.outcome_model.basis.transform[based.outcome.free_columns]
        )
        return np.stack([design[t, s] for t, s in np.ndindex(2, 2)], axis=1)

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        if weights is None:
            steps = self._drawn_steps(params)
        else:
            ratios = self._mills(params[0], slice(None))
            steps = [fit.step for fit in self._gls(params, weights + ANCHOR, ratios, self.rhos)]
        moved = np.stack(steps, axis=1) @ transposed(self._mean_design(params, weights))
        return (self.based.evaluate(params, weights)[:, None] + moved).reshape(len(moved), -1)


class BinaryOutcome(Curve):
    """The outcome's structural threshold is found by inverting the bivariate normal.

    That is done exactly at the fit. Across draws, what rho adds to each row follows the fitted
    probabilities to first order: inverting for every draw would cost a thousand times more.
    """

    def _features(self, at: Prediction) -> tuple[Array, Array]:
        """P(Y = 1 | t, m, x) as ``(2, levels, draws, rows)``; P(M <= m | t, x), one level fewer."""
        family = self.based.outcome_model.family
        below = np.cumsum(np.stack(list(self.based.node_weights(at)), axis=1), axis=1)
        etas = [self.based.node_eta(at, k)[:, 0] for k in range(below.shape[1])]
        return family.mean(np.stack(etas, axis=1), at.outcome_extra), below[:, :-1]

    @cached_property
    def _at_fit(self) -> tuple[Array, Array, list[Array]]:
        """The features, and each arm's edges of the mediator's latent error."""
        at = self.based.predict(self.fitted, slice(None))
        chances, below = (part[:, :, 0] for part in self._features(at))
        family = self.based.mediator_model.family
        edges = [normal_edges(family, eta, at.mediator_extra)[:, 0] for eta in at.mediator_eta]
        return chances, below, edges

    def at(self, rho: float) -> Array:
        chances, _, edges = self._at_fit
        means, share = self.based.estimate.copy(), self.row_shares(None)[0]
        if rho == 0:
            return means
        means[1:3] = 0
        for t, m in np.ndindex(chances.shape[:2]):
            level = solve_level(chances[t, m], edges[t][m], edges[t][m + 1], -rho)
            means[1 + t] += share @ joint_mass(level, edges[1 - t][m], edges[1 - t][m + 1], -rho)[0]
        return means

    @cached_property
    def _expansion(self) -> tuple[Array, Array, Array, Array, Array]:
        """The features at the fit; what rho adds ``(rhos, 2, rows)``; its slopes in each."""
        chances, below, edges = self._at_fit
        mass = np.diff(special.ndtr(edges), axis=1)
        added = np.zeros((len(self.rhos), 2, chances.shape[2]))
        by_chance = np.zeros((len(self.rhos), *chances.shape))
        by_edge = np.zeros((len(self.rhos), 2, 2, *edges[0].shape))
        for (j, rho), t, m in (
            (pair, t, m) for pair in enumerate(self.rhos) for t, m in np.ndindex(chances.shape[:2])
        ):
            if rho == 0:
                continue
            s, chance = 1 - t, chances[t, m]
            # Y = 1 where minus its error lies below the level, hence -rho.
            level = solve_level(chance, edges[t][m], edges[t][m + 1], -rho)
            crossed, slope = joint_mass(level, edges[s][m], edges[s][m + 1], -rho)
            own_slope = joint_mass(level, edges[t][m], edges[t][m + 1], -rho)[1]
            ratio = np.minimum(slope / np.maximum(own_slope, 1e-12), 1e3)
            added[j, t] += crossed - chance * mass[s, m]
            by_chance[j, t, m] = ratio * mass[t, m] - mass[s, m]
            for end, sign in [(m, -1), (m + 1, 1)]:
                by_edge[j, t, t, end] += sign * ratio * (chance - given(level, edges[t][end], -rho))
                by_edge[j, t, s, end] += sign * (given(level, edges[s][end], -rho) - chance)
        return chances, below, added, by_chance, by_edge[:, :, :, 1:-1].copy()

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        chances, below, added, by_chance, by_below = self._expansion
        share = self.row_shares(weights)
        means = np.repeat(self.based.evaluate(params, weights)[:, None], len(self.rhos), axis=1)
        for part in row_chunks(len(self.weights), len(params[0])):
            drawn = self._features(self.based.predict(params, part))
            d_chances, d_below = (
                (new - old[:, :, None, part]) * share[:, part]
                for new, old in zip(drawn, (chances, below), strict=True)
            )
            for t in (0, 1):
                means[:, :, 1 + t] += (
                    share[:, part] @ added[:, t, part].T
                    + np.tensordot(d_chances[t], by_chance[:, t, :, part], ([0, 2], [1, 2]))
                    + np.tensordot(d_below, by_below[:, t, :, :, part], ([0, 1, 3], [1, 2, 3]))
                )
        return means.reshape(len(means), -1)


def _dot(first: Array, second: Array) -> Array:
    return np.sum(first * second, axis=1)
