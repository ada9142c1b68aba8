"""Ratio-of-mediator-probability weighting (Hong 2010; Hong, Deutsch and Hill; Bein et al.).

y(t, s) is the mean of Y in arm t with weight P(M | s, X) / P(M | t, X), times the treatment
weight. With precision covariates it is a coefficient of one weighted regression over the
duplicated arms, which is solved here from each arm's moments.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import Array, row_chunks, shares
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, listing
from pymediate.estimators.propensity import fit_by_arm, fit_treatment
from pymediate.estimators.statistic import Statistic
from pymediate.estimators.support import Support, find_support, restrict
from pymediate.estimators.weighting import RegressionWeighting, Weighting
from pymediate.families.basis import find_basis
from pymediate.families.newton import solve_each
from pymediate.families.regression import ANCHOR
from pymediate.families.rows import Rows
from pymediate.options import RMPW


class WeightedMeans(Statistic):
    """``support`` is that of the rows before any were dropped for lying outside it."""

    def __init__(self, sample: Sample, weighting: Weighting, support: Support | None) -> None:
        super().__init__(sample)
        self.weighting, self.support = weighting, support
        self.regressions = weighting.regressions
        self._y = sample.outcome.indicators()


def refuse_offset(sample: Sample) -> None:
    if sample.outcome_formula.terms.has_offset:
        raise MediationError(
            "Weighting has no outcome model to take an offset. Divide the outcome by the "
            "exposure, or use method='simulation' with a count family."
        )


def precision_covariates(sample: Sample, *excluded: str) -> tuple[Array, list[Note]]:
    """The outcome formula's terms without treatment or mediator, centred and orthogonal."""
    refuse_offset(sample)
    kept = sample.covariate_terms(sample.outcome_formula.terms, *excluded)
    if not kept.variables:
        return np.empty((len(sample), 0)), []
    matrix = sample.design(kept).matrix
    basis = find_basis(matrix, centred=True)
    names = [matrix.columns[j].name for j in basis.dropped if matrix.columns[j].variables]
    text = f"Dropped from the precision covariates as constant or collinear: {listing(names, 10)}."
    return basis.project(matrix.values)[0], [Note(text, warn=True)] if names else []


def check_apart_from_arms(within: Array, rows: int, sample: Sample) -> None:
    if within.size and np.linalg.eigvalsh(within)[0] < 1e-9 * rows:
        raise MediationError(
            f"The effects are not identified: the outcome formula's covariates are collinear with "
            f"the treatment {sample.treatment!r}. Remove the covariate that duplicates it."
        )


class Rmpw(WeightedMeans):
    weighting: RegressionWeighting

    def __init__(
        self, sample: Sample, weighting: RegressionWeighting, options: RMPW, support: Support | None
    ) -> None:
        super().__init__(sample, weighting, support)
        self._cells_used = [0, 2, 3] if options.decomposition == "two_way" else [0, 1, 2, 3]
        covariates, notes = precision_covariates(sample, *options.post_treatment)
        self._covariates = Rows(covariates)
        # Centring keeps the digits of a small effect on a large outcome.
        self._level = self._y.mean(axis=0)
        self._y = self._y - self._level
        check_apart_from_arms(self._moments(None)[3][0], len(sample), sample)
        self.notes = [*weighting.notes, *notes]

    def _copies(self, weights: Array | None) -> Iterator[Array]:
        """The row weights of each duplicated arm."""
        plain, cross = self.weighting.final(self.weighting.refit(weights), weights)
        for cell in self._cells_used:
            t, s = divmod(cell, 2)
            yield (plain if t == s else cross) * (self.weighting.arm == t)

    def _moments(self, weights: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        """Each arm's total weight and means of y and x, then the pooled within-arm moments."""
        copies, x = list(self._copies(weights)), self._covariates
        totals = np.stack([copy.sum(axis=1) for copy in copies], axis=1)
        y_means = np.stack([copy @ self._y for copy in copies], axis=1) / totals[:, :, None]
        x_means = np.stack([copy @ x.values for copy in copies], axis=1) / totals[:, :, None]
        pooled = np.sum(copies, axis=0)
        between = (x_means * totals[:, :, None]).transpose(0, 2, 1)
        cross = np.stack([x.cross(pooled, column) for column in self._y.T], axis=2)
        return (
            totals,
            y_means,
            x_means,
            x.gram(pooled) - between @ x_means,
            cross - between @ y_means,
        )

    def _solve(self, weights: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        """The adjusted means ``(draws, arms, components)``, the slopes, and what gave them."""
        totals, y_means, x_means, within, cross = self._moments(weights)
        if weights is not None:
            within += ANCHOR * len(self.weights) * np.eye(within.shape[1])
        slopes = np.stack([solve_each(within, part) for part in cross.transpose(2, 0, 1)], axis=2)
        centre = (
            shares(self.weights[None] if weights is None else weights) @ self._covariates.values
        )
        gaps = x_means - centre[:, None]
        return y_means - gaps @ slopes, slopes, totals, gaps, within

    def compute(self, weights: Array | None) -> Array:
        adjusted = self._solve(weights)[0] + self._level
        # The two-way decomposition has no y01; y00 fills its place and is never reported.
        means = np.repeat(adjusted[:, :1], 4, axis=1)
        means[:, self._cells_used] = adjusted
        return means.transpose(0, 2, 1).reshape(len(means), -1)

    def influence(self, naive: bool = False) -> Array:
        means, slopes, totals, gaps, within = (part[0] for part in self._solve(None))
        x, share = self._covariates.values, shares(self.weights)
        centre = share @ x
        explained = x @ slopes - centre @ slopes
        pull = np.linalg.solve(within, gaps.T)
        leverage = x @ pull - centre @ pull
        shape = (len(x), self._y.shape[1], 4)
        plain, cross = np.zeros(shape), np.zeros(shape)
        for a, (cell, weight) in enumerate(zip(self._cells_used, self._copies(None), strict=True)):
            target = plain if cell in (0, 3) else cross
            reach = gaps[a] @ pull + (np.arange(len(totals)) == a) / totals
            for part in row_chunks(len(x), 8):
                residual = weight[0, part, None] * (self._y[part] - explained[part] - means[a])
                moved = residual[:, :, None] * (reach - leverage[part])[:, None]
                target[part, :, self._cells_used] += moved
        plain += cross
        influence = (plain + (share[:, None] * explained)[:, :, None]).reshape(len(x), -1)
        if not naive:
            ratio = cross.reshape(len(x), -1)
            influence += self.weighting.carry(-ratio, ratio, plain.reshape(len(x), -1))
        if 1 not in self._cells_used:
            influence[:, 1::4] = influence[:, ::4]
        return influence


def weigh(sample: Sample, options: RMPW, randomized: bool) -> RegressionWeighting:
    mediator = fit_by_arm(sample, options.post_treatment)
    treatment = None
    if not randomized:
        treatment = fit_treatment(sample, sample.treatment_terms(*options.post_treatment))
    return RegressionWeighting(sample, mediator, treatment, options)


def estimate_rmpw(sample: Sample, options: RMPW, randomized: bool) -> tuple[Sample, Rmpw]:
    sample = sample.two_arms()
    weighting, support = weigh(sample, options, randomized), None
    if options.common_support:
        support = find_support(sample, weighting)
        sample = restrict(sample, support)
        weighting = weigh(sample, options, randomized)
    return sample, Rmpw(sample, weighting, options, support)
