"""Ratio-of-mediator-probability weighting (Hong 2010; Hong, Deutsch and Hill 2015).

    y(t, s) = sum(w Y) / sum(w) over arm t,  w = P(t) / P(t | X) * P(M | s, X) / P(M | t, X)

With precision covariates it is a coefficient of one weighted regression over the duplicated arms,
which is solved here from each arm's moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from pymediate.arrays import Array, row_chunks, shares, transposed
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.inference.heavy_tails import ORDINARY_FREEDOM
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.weighted import WeightedMeans, precision_covariates
from pymediate.methods.weights.censoring import Censoring
from pymediate.methods.weights.common_support import Support
from pymediate.methods.weights.weighting import RegressionWeighting, Weighting

_LEAST_FREEDOM = 4.0  # with fewer the intervals are needlessly wide, and a warning takes over


def _check_apart_from_arms(within: Array, rows: int, sample: Sample, weighting: Weighting) -> None:
    if not within.size or np.linalg.eigvalsh(within)[0] >= 1e-9 * rows:
        return
    for arm, own in enumerate(weighting.concentration):
        if own.largest > 0.99 * own.rows:
            raise MediationError(
                f"One row has all the weight of the arm {sample.arm_name(arm)}, so weighting "
                f"cannot estimate the effects. If {sample.mediator.name!r} is skewed, model its "
                "log, or give it the family 'gamma'; otherwise use method='simulation'."
            )
    raise MediationError(
        f"The effects are not identified: the outcome formula's covariates are collinear with "
        f"the treatment {sample.treatment!r}. Remove the covariate that duplicates it."
    )


@dataclass(frozen=True)
class Moments:
    """Of the duplicated arms. The first axis is the draw; ``within`` and ``cross`` are the pooled
    within-arm products of the covariates with themselves and with the outcome."""

    totals: Array  # (draws, arms)
    y_means: Array  # (draws, arms, components)
    x_means: Array  # (draws, arms, covariates)
    within: Array  # (draws, covariates, covariates)
    cross: Array  # (draws, covariates, components)


class Rmpw(WeightedMeans):
    weighting: RegressionWeighting

    def __init__(
        self, sample: Sample, weighting: RegressionWeighting, options: RMPW, support: Support | None
    ) -> None:
        super().__init__(sample, weighting, support)
        self._cells_used = [0, 2, 3] if options.decomposition == "two_way" else [0, 1, 2, 3]
        known = None
        if sample.outcome.timed:
            self.censoring = Censoring(sample, options.post_treatment)
            known = np.flatnonzero(self.uncensored)
        covariates, self.dropped_covariates = precision_covariates(
            sample, *options.post_treatment, rows=known
        )
        self._covariates = Rows(covariates)
        # Centring keeps the digits of a small effect on a large outcome.
        self._level = self._y.mean(axis=0)
        self._y = self._y - self._level
        _check_apart_from_arms(self._fitted_moments.within[0], len(sample), sample, weighting)

    def with_weighting(self, weighting: RegressionWeighting) -> Rmpw:
        """The same rows and precision covariates, with other weights."""
        other = self._copy()
        other.weighting = weighting
        return other

    def means_of(self, values: Array) -> Array:
        return self._with_outcome(values, self.censoring).estimate.reshape(-1, 4)

    def on_placebos(self, values: Array) -> Rmpw:
        return self._with_outcome(values, None)

    def _with_outcome(self, values: Array, censoring: Censoring | None) -> Rmpw:
        other = self._copy()
        other._y, other._level, other.censoring = values, np.zeros(1), censoring
        return other

    def _copy(self) -> Rmpw:
        other = copy(self)
        for name in ("estimate", "_fitted_moments"):
            vars(other).pop(name, None)
        return other

    def _final(self, weights: Array | None) -> tuple[Array, Array]:
        plain, cross = self.weighting.final(self.weighting.refit(weights), weights)
        if self.censoring is None:
            return plain, cross
        uncensored = self.censoring.weights(weights)
        return plain * uncensored, cross * uncensored

    def _copies(self, final: tuple[Array, Array], rows: slice = slice(None)) -> Iterator[Array]:
        """The row weights of each duplicated arm."""
        for cell in self._cells_used:
            t, s = divmod(cell, 2)
            yield final[t != s][:, rows] * (self.weighting.arm[rows] == t)

    @cached_property
    def _fitted_moments(self) -> Moments:
        return self._moments(None)

    def _moments(self, weights: Array | None) -> Moments:
        copies, x = list(self._copies(self._final(weights))), self._covariates
        totals = np.stack([one.sum(axis=1) for one in copies], axis=1)
        y_means = np.stack([one @ self._y for one in copies], axis=1) / totals[:, :, None]
        x_means = np.stack([one @ x.values for one in copies], axis=1) / totals[:, :, None]
        pooled = reduce(np.add, copies)
        between = transposed(x_means * totals[:, :, None])
        cross = np.stack([x.cross(pooled, column) for column in self._y.T], axis=2)
        return Moments(
            totals,
            y_means,
            x_means,
            x.gram(pooled) - between @ x_means,
            cross - between @ y_means,
        )

    def _solve(self, weights: Array | None) -> tuple[Array, Array, Array]:
        """The adjusted means ``(draws, arms, components)``, the slopes, and the arms' gaps in x."""
        moments = self._fitted_moments if weights is None else self._moments(weights)
        within = moments.within
        if weights is not None:
            within = within + ANCHOR * len(self.weights) * np.eye(within.shape[1])
        components = range(self._y.shape[1])
        slopes = np.stack([solve_each(within, moments.cross[:, :, c]) for c in components], axis=2)
        centre = (
            shares(self.weights[None] if weights is None else weights) @ self._covariates.values
        )
        gaps = moments.x_means - centre[:, None]
        return moments.y_means - gaps @ slopes, slopes, gaps

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        starts = range(0, 4 * self._y.shape[1], 4)
        return [
            (start + 1 + arm, start + 3 * arm, freedom)
            for arm, freedom in self.tail_freedoms().items()
            for start in starts
        ]

    def tail_freedoms(self) -> dict[int, float]:
        """By arm, where the mediator's weights have so long a tail that it widens an interval."""
        arms = [arm for arm in (0, 1) if 1 + arm in self._cells_used and self.weighting.shifts[arm]]
        found = {arm: max(self.weighting.tail_freedom(arm), _LEAST_FREEDOM) for arm in arms}
        return {arm: freedom for arm, freedom in found.items() if freedom < ORDINARY_FREEDOM}

    def adjustment(self) -> Array:
        """``(rows, components)``: what the precision covariates predict, about its mean."""
        x = self._covariates.values
        slopes = self._solve(None)[1][0]
        return x @ slopes - shares(self.weights) @ x @ slopes

    def compute(self, weights: Array | None) -> Array:
        adjusted = self._solve(weights)[0] + self._level
        # The two-way decomposition has no y01; y00 fills its place and is never reported.
        means = np.repeat(adjusted[:, :1], 4, axis=1)
        means[:, self._cells_used] = adjusted
        return transposed(means).reshape(len(means), -1)

    def influence(self, naive: bool = False) -> Array:
        """Bein et al. (2018). Row i, with weight w and residual e in the duplicated arm a, moves
        arm b's adjusted mean by w e (1(a = b) / total_a - (x_i - mean_a x)' W^-1 gap_b), with W the
        within-arm products and gap_b that arm's mean x less the sample's. The sample's mean x adds
        a term, and ``carry`` adds the error of the fitted weights."""
        means, _, gaps = (part[0] for part in self._solve(None))
        totals, within = self._fitted_moments.totals[0], self._fitted_moments.within[0]
        x, total = self._covariates.values, self.weights.sum()
        centre, solved_gaps = self.weights @ x / total, np.linalg.solve(within, gaps.T)
        arm_parts = gaps @ solved_gaps + np.diag(1 / totals)
        influence, ratio = (np.zeros((len(x), self._y.shape[1], 4)) for _ in range(2))
        final, explained = self._final(None), self.adjustment()
        for part in row_chunks(len(x), 8):
            row_part = (x[part] - centre) @ solved_gaps
            copies = zip(self._cells_used, self._copies(final, part), strict=True)
            for a, (cell, weight) in enumerate(copies):
                residual = weight.T * (self._y[part] - explained[part] - means[a])
                moved = residual[:, :, None] * (arm_parts[a] - row_part)[:, None]
                for target in [influence] if cell in (0, 3) else [influence, ratio]:
                    target[part, :, self._cells_used] += moved
        if not naive:
            flat = influence.reshape(len(x), -1)  # a view, changed in place
            added = self.censoring.carried(flat) if self.censoring else 0
            self.weighting.carry(flat, None, ratio.reshape(len(x), -1))
            flat += added
        explained *= self.weights[:, None] / total
        influence += explained[:, :, None]
        if 1 not in self._cells_used:
            influence[:, :, 1] = influence[:, :, 0]
        return influence.reshape(len(x), -1)
