"""The likelihoods of mixed models: Laplace's approximation, REML and adaptive quadrature.

The predictor is eta = X beta + offset + Z L u, where u is standard normal, so that the random
effects L u have the covariance L L' (Bates et al. 2015). The parameters are beta, a Gaussian
family's log sigma, and from ``theta_start`` on theta: the free entries of L / sigma, with sigma = 1
in other families. The rows fall into independent units, such as schools, and a resample gives each
unit a count (``counts``, ``(draws, units)``).

mixedlm fits one sample. It has no units' scores, no covariance of the variances, and no way to fit
a block of resamples; ``benchmarks/multilevel.py`` measures a loop of its fits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.families.base import Derivatives
from pymediate.families.latent import NORMAL
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.multilevel.bfgs import (
    GRADIENT_STEP_DIVISOR,
    Objective,
    maximize_bfgs,
    numerical_information,
)
from pymediate.fitting.multilevel.random_design import (
    EffectBlocks,
    PenalizedSystem,
    RandomDesign,
    summed_products,
)
from pymediate.fitting.newton import maximize, solve_each
from pymediate.fitting.site_intercepts import SLACK, RandomSites

_STEP = 2e-3  # of second differences
_MODE_TOLERANCE = 1e-9  # of a predictor
_SAFE_MOVE = 1.5  # of a predictor; Newton's step is then sure to go uphill


@dataclass(frozen=True)
class ConditionalMode:
    """The conditional mode of u, with the rows' derivatives, I + L'Z'WZL and L there.

    ``eta`` is ``(1 predictor, draws, rows)``. ``u`` has two blocks, the inner factor's effects by
    group and the other factors' by unit (see ``random_design.py``).
    """

    u: EffectBlocks
    eta: Array
    row: Derivatives
    system: PenalizedSystem
    cholesky: EffectBlocks


class Laplace:
    """Laplace's approximation, which is exact for a Gaussian family. BFGS maximises it.

    With the rows' log densities l_i, W = diag(-d2l_i/deta2), and u at its conditional mode, a unit
    has

        log-likelihood = sum_i l_i - u'u / 2 - log det(I + L'Z'WZL) / 2

    For a probit, W in the determinant is the expected information phi^2 / (Phi (1 - Phi)).
    """

    title = "maximum likelihood with Laplace's approximation"

    def __init__(self, data: Likelihood, structure: RandomDesign) -> None:
        self.data, self.structure = data, structure
        self.theta_start = data.rows.width + len(data.family.extra_names)
        self._start_u = structure.cross(np.zeros((1, data.rows.count, 1)))

    def scale(self, params: Array) -> Array:
        """``(draws, 1)``: the unit of ``theta``."""
        extra = self.data.split(params[:, : self.theta_start])[1]
        return np.sqrt(self.data.family.dispersion(extra)) * np.ones((len(params), 1))

    def steps(self, params: Array) -> Array:
        """``(q,)``: the step of each parameter in finite differences."""
        steps = _STEP * np.maximum(np.abs(params), 1)
        steps[: self.theta_start] = _STEP
        steps[: self.data.rows.width] *= self.scale(params[None]).item()
        return steps

    def start_near(self, params: Array) -> None:
        """Start later searches for the mode from the mode at these parameters."""
        self._start_u = self.mode(params[None]).u

    def mode(self, params: Array) -> ConditionalMode:
        """The maximiser of sum_i l_i - u'u / 2, by penalised iteratively reweighted least squares.

        Newton's step d solves (I + L'Z'WZL) d = L'Z' dl/deta - u. One step is exact for a Gaussian
        family.
        """
        data, structure = self.data, self.structure
        fixed, extra = data.predict(params[:, : self.theta_start])
        cholesky, u = (
            structure.cholesky(params[:, self.theta_start :] * self.scale(params)),
            self._start_u,
        )
        eta = fixed + structure.expand(EffectBlocks(*map(np.matmul, cholesky, u)))[:, :, 0]
        for _ in range(100):
            row = data.family.derivatives(data.y, eta, extra)
            system = PenalizedSystem(structure, structure.grams(row.second[0, 0]), cholesky)
            score = system.transposed_scaled(structure.cross(row.first[0][:, :, None]))
            step = system.solve(EffectBlocks(*map(np.subtract, score, u)))
            move = structure.expand(system.scaled(step))[:, :, 0]
            longest = np.abs(move).max(axis=1, keepdims=True) * (not data.family.identity_link)
            step_length = _SAFE_MOVE / np.maximum(longest, _SAFE_MOVE)
            u = EffectBlocks(
                *(x + step_length[:, :, None, None] * s for x, s in zip(u, step, strict=True))
            )
            eta = eta + step_length * move
            if not (longest > _MODE_TOLERANCE).any():
                break
        return ConditionalMode(
            u, eta, data.family.derivatives(data.y, eta, extra), system, cholesky
        )

    def by_unit(self, params: Array) -> Array:
        """``(draws, units)``: the log likelihoods."""
        structure, mode = self.structure, self.mode(params)
        system = mode.system
        if self.data.family.latent is NORMAL:  # lme4 takes the expected curvature
            up, down = (NORMAL.log_cdf_derivatives(sign * mode.eta[0])[1] for sign in (1, -1))
            system = PenalizedSystem(structure, structure.grams(up * down), mode.cholesky)
        inner, outer = (np.sum(part**2, axis=(2, 3)) for part in mode.u)
        penalty = structure.groups_by_unit(inner) + outer + system.log_determinant
        return structure.rows_by_unit(mode.row.value) - penalty / 2

    @property
    def cells(self) -> int:
        """The size of the arrays that one draw needs."""
        return self.data.rows.count + self.structure.cells

    def objective(self, counts: Array) -> Objective:
        """The sum of the units' log-likelihoods, each times its count."""

        def total(points: Array, which: Array) -> Array:
            return np.sum(self.by_unit(points) * counts[which], axis=1)

        return partial(_in_chunks, total, self.cells)

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        steps = self.steps(start)
        return maximize_bfgs(
            self.objective(counts), start, covariance, steps, len(counts), tolerance
        )

    def covariance(self, params: Array) -> Array:
        """``(q, q)``: the inverse of the observed information."""
        objective = self.objective(np.ones((1, self.structure.unit_count)))
        return self._inverse(numerical_information(objective, params, self.steps(params)), params)

    def _inverse(self, information: Array, params: Array) -> Array:
        """The inverse, with each eigenvalue replaced by its absolute value or by a floor.

        On a boundary some directions of ``theta`` are flat and change no covariance, so finite
        differences give them a tiny curvature of either sign.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        # No direction gets a standard error above about ten times the largest theta, or ten.
        floor = 0.01 / (1 + np.max(params[self.theta_start :] ** 2))
        return eigenvectors / np.maximum(np.abs(eigenvalues), floor) @ eigenvectors.T

    def scores(self, params: Array) -> Array:
        """``(units, q)``: the gradient of each unit's log-likelihood, by central differences."""
        steps = self.steps(params) / GRADIENT_STEP_DIVISOR
        by_unit = partial(_in_chunks, self.by_unit, self.cells)
        above, below = (by_unit(params + sign * np.diag(steps)) for sign in (1, -1))
        return (above - below).T / (2 * steps)


class Reml(Laplace):
    """Restricted maximum likelihood (REML) for a linear mixed model, with beta profiled out.

    The response has the covariance sigma^2 V, with V = I + Z L L' Z' / sigma^2. For n
    rows and p coefficients, BFGS maximises over log sigma and theta

        -[log det V + log det(X'V^-1 X) + RSS / sigma^2] / 2 - (n - p) log sigma

    Here beta is the generalised least squares estimate, and RSS = e'V^-1 e for its residuals e.
    With the residuals r of any other coefficients, RSS = det([X r]'V^-1 [X r]) / det(X'V^-1 X).

    ``near`` is any parameter vector close to the maximum. ``scores`` remain those of the
    unrestricted likelihood, which is a sum over the units.
    """

    title = "REML"

    def __init__(self, data: Likelihood, structure: RandomDesign, near: Array) -> None:
        super().__init__(data, structure)
        self._base = near[: data.rows.width]  # fitting the residuals, nothing large cancels
        self._design_and_residuals = CrossProducts(
            np.column_stack([data.rows.values, data.residuals(self._base)])
        )
        self._cross = structure.cross(self._design_and_residuals.values[None])
        self._grams = structure.grams(np.ones((1, data.rows.count)))

    def _totals(self, counts: Array) -> tuple[Array, Array]:
        """[X r]'[X r] and n - p, for each resample."""
        weights = counts[:, self.structure.units]
        return self._design_and_residuals.gram(weights), weights.sum(axis=1) - self.data.rows.width

    def _sums(self, theta: Array, counts: Array, gram: Array) -> tuple[Array, Array]:
        """[X r]'V^-1 [X r] ``(draws, p + 1, p + 1)`` and log det V ``(draws,)``.

        By Woodbury's identity V^-1 = I - ZL (I + L'Z'ZL)^-1 L'Z', and det V = det(I + L'Z'ZL).
        """
        system = PenalizedSystem(self.structure, self._grams, self.structure.cholesky(theta))
        right = system.transposed_scaled(self._cross)
        by_block = counts[:, self.structure.inner_units], counts
        for part, solved, block_counts in zip(right, system.solve(right), by_block, strict=True):
            gram = gram - summed_products(part * block_counts[:, :, None, None], solved)
        return gram, np.sum(counts * system.log_determinant, axis=1)

    def objective(self, counts: Array) -> Objective:
        """The restricted log-likelihood, as a function of log sigma and ``theta``."""
        grams, residual_df = self._totals(counts)

        def total(points: Array, which: Array) -> Array:
            sums, log_det_v = self._sums(points[:, 1:], counts[which], grams[which])
            log_det_design, log_det_whole = (
                np.linalg.slogdet(part)[1] for part in (sums[:, :-1, :-1], sums)
            )
            log_sd = points[:, 0]
            scaled_rss = np.exp(log_det_whole - log_det_design - 2 * log_sd)
            return -(log_det_v + log_det_design + scaled_rss) / 2 - residual_df[which] * log_sd

        cells = self.structure.cells + sum(part.size for part in self._cross) // 2
        return partial(_in_chunks, total, cells)

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        free = slice(self.theta_start - 1, None)
        steps, free_covariance = self.steps(start)[free], covariance[free, free]
        variance_params = maximize_bfgs(
            self.objective(counts), start[free], free_covariance, steps, len(counts), tolerance
        )
        sums = self._sums(np.nan_to_num(variance_params[:, 1:]), counts, self._totals(counts)[0])[0]
        return np.hstack(
            [self._base + solve_each(sums[:, :-1, :-1], sums[:, :-1, -1]), variance_params]
        )

    def covariance(self, params: Array) -> Array:
        """Block diagonal: sigma^2 (X'V^-1 X)^-1 for beta, the inverse information for the rest."""
        width, once = self.data.rows.width, np.ones((1, self.structure.unit_count))
        sums = self._sums(params[None, self.theta_start :], once, self._totals(once)[0])[0][0]
        information = numerical_information(
            self.objective(once), params[width:], self.steps(params)[width:]
        )
        covariance = np.zeros((len(params), len(params)))
        covariance[:width, :width] = np.linalg.inv(sums[:-1, :-1]) * np.exp(2 * params[width])
        covariance[width:, width:] = self._inverse(information, params)
        return covariance


class AdaptiveQuadrature(Laplace):
    """Adaptive Gauss-Hermite quadrature and Newton-Raphson, for a single random intercept.

    ``RandomSites``, in ``site_intercepts.py``, has the likelihood and its derivatives; theta is
    the intercepts' SD.
    """

    title = "maximum likelihood with adaptive quadrature"

    def __init__(self, data: Likelihood, structure: RandomDesign) -> None:
        super().__init__(data, structure)
        self._sites = RandomSites(data, structure.units, structure.unit_count, np.ones(len(data.y)))
        self._once = np.ones((1, structure.unit_count))

    def maximize(self, start: Array, covariance: Array, counts: Array, tolerance: float) -> Array:
        def fit(block: Array) -> Array:
            return maximize(self._sites.evaluate, start, block, tolerance, SLACK)[0]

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
