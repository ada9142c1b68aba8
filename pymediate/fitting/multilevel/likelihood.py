"""What a mixed model maximises, with a count for each independent unit.

mixedlm fits one sample. It has no units' scores, no covariance of the variances, and no way to fit
a block of resamples; ``benchmarks/multilevel.py`` measures a loop of its fits.

The parameters are the coefficients, a Gaussian family's log SD, and ``theta``: the entries of L, in
units of that SD.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.families.base import Derivatives
from pymediate.families.latent import NORMAL
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.multilevel.bfgs import Objective, climb, curvature
from pymediate.fitting.multilevel.random_design import Effects, Structure, System, summed_products
from pymediate.fitting.newton import maximize, solve_each
from pymediate.fitting.site_intercepts import RandomSites

_STEP = 2e-3
_SAFE_MOVE = 1.5  # of a predictor; Newton's step is then sure to go uphill


@dataclass(frozen=True)
class Mode:
    """The most likely ``u``, with the rows' derivatives and the system there."""

    u: Effects
    eta: Array
    row: Derivatives
    system: System
    lowers: Effects


class Laplace:
    """Laplace's approximation, which is exact for a Gaussian family."""

    title = "maximum likelihood with Laplace's approximation"

    def __init__(self, data: Likelihood, structure: Structure) -> None:
        self.data, self.structure = data, structure
        self.own = data.rows.width + len(data.family.extra_names)
        self._near = structure.cross(np.zeros((1, data.rows.count, 1)))

    def scale(self, params: Array) -> Array:
        """``(draws, 1)``: the unit of ``theta``."""
        extra = self.data.split(params[:, : self.own])[1]
        return np.sqrt(self.data.family.dispersion(extra)) * np.ones((len(params), 1))

    def steps(self, params: Array) -> Array:
        steps = _STEP * np.maximum(np.abs(params), 1)
        steps[: self.own] = _STEP
        steps[: self.data.rows.width] *= self.scale(params[None]).item()
        return steps

    def start_near(self, params: Array) -> None:
        self._near = self.mode(params[None]).u

    def mode(self, params: Array) -> Mode:
        data, structure = self.data, self.structure
        fixed, extra = data.predict(params[:, : self.own])
        lowers, u = structure.lowers(params[:, self.own :] * self.scale(params)), self._near
        eta = fixed + structure.expand(Effects(*map(np.matmul, lowers, u)))[:, :, 0]
        for _ in range(100):
            row = data.family.derivatives(data.y, eta, extra)
            system = System(structure, structure.grams(row.second[0, 0]), lowers)
            slope = system.whitened(structure.cross(row.first[0][:, :, None]))
            step = system.solve(Effects(*map(np.subtract, slope, u)))
            move = structure.expand(system.scaled(step))[:, :, 0]
            longest = np.abs(move).max(axis=1, keepdims=True) * (not data.family.identity_link)
            share = _SAFE_MOVE / np.maximum(longest, _SAFE_MOVE)
            u = Effects(*(x + share[:, :, None, None] * s for x, s in zip(u, step, strict=True)))
            eta = eta + share * move
            if not (longest > 1e-9).any():
                break
        return Mode(u, eta, data.family.derivatives(data.y, eta, extra), system, lowers)

    def by_unit(self, params: Array) -> Array:
        """``(draws, units)``: the log likelihoods."""
        structure, mode = self.structure, self.mode(params)
        system = mode.system
        if self.data.family.latent is NORMAL:  # lme4 takes the expected curvature
            up, down = (NORMAL.log_cdf_derivatives(sign * mode.eta[0])[1] for sign in (1, -1))
            system = System(structure, structure.grams(up * down), mode.lowers)
        inner, outer = (np.sum(part**2, axis=(2, 3)) for part in mode.u)
        penalty = structure.groups_by_unit(inner) + outer + system.log_determinant
        return structure.rows_by_unit(mode.row.value) - penalty / 2

    @property
    def cells(self) -> int:
        return self.data.rows.count + self.structure.cells

    def objective(self, counts: Array) -> Objective:
        def total(points: Array, which: Array) -> Array:
            return np.sum(self.by_unit(points) * counts[which], axis=1)

        return partial(_in_chunks, total, self.cells)

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        steps = self.steps(start)
        return climb(self.objective(counts), start, covariance, steps, len(counts), tolerance)

    def covariance(self, params: Array) -> Array:
        objective = self.objective(np.ones((1, self.structure.unit_count)))
        return self._inverse(curvature(objective, params, self.steps(params)), params)

    def _inverse(self, information: Array, params: Array) -> Array:
        """On a boundary some directions of ``theta`` are flat, and change no covariance."""
        strengths, directions = np.linalg.eigh(information)
        floor = 0.01 / (1 + np.max(params[self.own :] ** 2))
        return directions / np.maximum(np.abs(strengths), floor) @ directions.T

    def scores(self, params: Array) -> Array:
        """``(units, q)``."""
        steps = self.steps(params) / 20
        by_unit = partial(_in_chunks, self.by_unit, self.cells)
        above, below = (by_unit(params + sign * np.diag(steps)) for sign in (1, -1))
        return (above - below).T / (2 * steps)


class Restricted(Laplace):
    """REML, from sums by group, with the coefficients at their best for each ``theta``."""

    title = "REML"

    def __init__(self, data: Likelihood, structure: Structure, near: Array) -> None:
        super().__init__(data, structure)
        self._base = near[: data.rows.width]  # fitting the residuals, nothing large cancels
        self._both = Rows(np.column_stack([data.rows.values, data.residuals(self._base)]))
        self._cross = structure.cross(self._both.values[None])
        self._grams = structure.grams(np.ones((1, data.rows.count)))

    def _totals(self, counts: Array) -> tuple[Array, Array]:
        weights = counts[:, self.structure.units]
        return self._both.gram(weights), weights.sum(axis=1) - self.data.rows.width

    def _sums(self, theta: Array, counts: Array, gram: Array) -> tuple[Array, Array]:
        """[X r]' V^-1 [X r] and log |V|, with V in units of the residual variance."""
        system = System(self.structure, self._grams, self.structure.lowers(theta))
        right = system.whitened(self._cross)
        by_block = counts[:, self.structure.inner_units], counts
        for part, solved, own in zip(right, system.solve(right), by_block, strict=True):
            gram = gram - summed_products(part * own[:, :, None, None], solved)
        return gram, np.sum(counts * system.log_determinant, axis=1)

    def objective(self, counts: Array) -> Objective:
        """Of the log SD and ``theta``."""
        grams, freedom = self._totals(counts)

        def total(points: Array, which: Array) -> Array:
            sums, determinant = self._sums(points[:, 1:], counts[which], grams[which])
            design, whole = (np.linalg.slogdet(part)[1] for part in (sums[:, :-1, :-1], sums))
            log_sd = points[:, 0]
            squares = np.exp(whole - design - 2 * log_sd)
            return -(determinant + design + squares) / 2 - freedom[which] * log_sd

        cells = self.structure.cells + sum(part.size for part in self._cross) // 2
        return partial(_in_chunks, total, cells)

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        free = slice(self.own - 1, None)
        steps, own = self.steps(start)[free], covariance[free, free]
        found = climb(self.objective(counts), start[free], own, steps, len(counts), tolerance)
        sums = self._sums(np.nan_to_num(found[:, 1:]), counts, self._totals(counts)[0])[0]
        return np.hstack([self._base + solve_each(sums[:, :-1, :-1], sums[:, :-1, -1]), found])

    def covariance(self, params: Array) -> Array:
        width, once = self.data.rows.width, np.ones((1, self.structure.unit_count))
        sums = self._sums(params[None, self.own :], once, self._totals(once)[0])[0][0]
        information = curvature(self.objective(once), params[width:], self.steps(params)[width:])
        covariance = np.zeros((len(params), len(params)))
        covariance[:width, :width] = np.linalg.inv(sums[:-1, :-1]) * np.exp(2 * params[width])
        covariance[width:, width:] = self._inverse(information, params)
        return covariance


class Quadrature(Laplace):
    """For a single random intercept."""

    title = "maximum likelihood with adaptive quadrature"

    def __init__(self, data: Likelihood, structure: Structure) -> None:
        super().__init__(data, structure)
        self._sites = RandomSites(data, structure.units, structure.unit_count, np.ones(len(data.y)))
        self._once = np.ones((1, structure.unit_count))

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        def fit(own: Array) -> Array:
            return maximize(self._sites.evaluate, start, own, tolerance, 1e-6)[0]

        return _in_chunks(fit, self.cells, counts)

    def covariance(self, params: Array) -> Array:
        return self._inverse(self._sites.integrated(params[None], self._once)[2][0], params)

    def scores(self, params: Array) -> Array:
        return self._sites.integrated(params[None], self._once)[1][0]


def _in_chunks(function: Callable[..., Array], cells: int, *arrays: Array) -> Array:
    """``function`` of a few of the arrays' rows at a time, each of which needs these ``cells``."""
    parts = row_chunks(len(arrays[0]), cells, fewest=1)
    with np.errstate(all="ignore"):
        return np.concatenate([function(*(array[part] for array in arrays)) for part in parts])
