"""Ratio-of-mediator-probability weighting, RMPW (Hong 2010; Hong, Deutsch and Hill 2015).

    y(t, s) = sum(w Y) / sum(w) over arm t,  w = P(t) / P(t | X) * f(M | s, X) / f(M | t, X)

Here y(t, s) is E[Y(t, M(s))], and w also holds any sampling and censoring weights. Each arm is used
twice, once for each s; a *copy* a = (t, s) is arm t under those weights.

With precision covariates x, the means come from one weighted regression of Y on x over the stacked
copies, with an intercept for each. It is solved from the copies' weighted means Y_a and x_a:

    y(a) = Y_a - (x_a - x_all)' b,    b = W^-1 C,
    W = sum_a sum_i w_ai (x_i - x_a)(x_i - x_a)',    C = sum_a sum_i w_ai (x_i - x_a)(Y_i - Y_a).

x_all is the whole sample's mean. In the code x_a - x_all is ``gaps``, and b is ``slopes``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pymediate.arrays import Array, row_chunks, shares, transposed
from pymediate.design.formula.matrices import Column
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.inference.heavy_tails import ORDINARY_FREEDOM
from pymediate.inference.statistic import Statistic
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.weighted import WeightedMeans, precision_covariates
from pymediate.methods.weights.censoring import Censoring
from pymediate.methods.weights.common_support import Support
from pymediate.methods.weights.weighting import RegressionWeighting, Weighting

_LEAST_FREEDOM = 4.0  # with fewer the intervals are needlessly wide, and a warning takes over


def _check_identified(within: Array, sample: Sample, weighting: Weighting) -> None:
    """Refuse a singular W, and name its cause."""
    if not within.size or np.linalg.eigvalsh(within)[0] >= 1e-9 * len(sample):
        return
    for arm, concentration in enumerate(weighting.concentration):
        if concentration.largest > 0.99 * concentration.rows:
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
class RmpwInputs:
    """All that the estimator needs besides the treatment and mediator weights."""

    rows: Statistic  # has the sampling weights
    means_used: list[int]  # the copies, each as 2 t + s
    y: Array  # (rows, components), less ``level``
    level: Array  # (components,)
    covariates: CrossProducts
    dropped_covariates: Sequence[Column]
    censoring: Censoring | None


@dataclass(frozen=True)
class CopyMoments:
    """The weighted moments that the regression needs."""

    totals: Array  # sum of w: (draws, copies)
    y_means: Array  # Y_a: (draws, copies, components)
    x_means: Array  # x_a: (draws, copies, covariates)
    within: Array  # W: (draws, covariates, covariates)
    cross: Array  # C: (draws, covariates, components)


class Rmpw(WeightedMeans):
    """The vector has y00, y01, y10 and y11 for each component of the outcome."""

    weighting: RegressionWeighting

    def __init__(
        self, inputs: RmpwInputs, weighting: RegressionWeighting, support: Support | None
    ) -> None:
        super().__init__(inputs.rows, inputs.y, weighting, support)
        self._inputs, self._means_used = inputs, inputs.means_used
        self._covariates = inputs.covariates
        self.dropped_covariates, self.censoring = inputs.dropped_covariates, inputs.censoring

    @classmethod
    def fit(
        cls, sample: Sample, weighting: RegressionWeighting, options: RMPW, support: Support | None
    ) -> Rmpw:
        """The estimator for the sample's own outcome."""
        means_used = [0, 2, 3] if options.decomposition == "two_way" else [0, 1, 2, 3]
        censoring, known = None, None
        if sample.outcome.timed:
            censoring = Censoring(sample, options.post_treatment)
            known = np.flatnonzero(censoring.fitted[0])
        x, dropped = precision_covariates(sample, *options.post_treatment, rows=known)
        y = sample.outcome.indicators()
        level = y.mean(axis=0)  # centring keeps the digits of a small effect on a large outcome
        inputs = RmpwInputs(
            Statistic(sample), means_used, y - level, level, CrossProducts(x), dropped, censoring
        )
        estimator = cls(inputs, weighting, support)
        _check_identified(estimator._fitted_moments.within[0], sample, weighting)
        return estimator

    def with_weighting(self, weighting: RegressionWeighting) -> Rmpw:
        """The same rows and precision covariates, with other weights."""
        return Rmpw(self._inputs, weighting, self.support)

    def means_of(self, values: Array) -> Array:
        return self._with_outcome(values, self.censoring).estimate.reshape(-1, 4)

    def on_placebos(self, values: Array) -> Rmpw:
        return self._with_outcome(values, None)

    def _with_outcome(self, values: Array, censoring: Censoring | None) -> Rmpw:
        inputs = replace(self._inputs, y=values, level=np.zeros(1), censoring=censoring)
        return Rmpw(inputs, self.weighting, self.support)

    def _row_weights(self, weights: Array | None) -> tuple[Array, Array]:
        """The plain and the cross weights ``(draws, rows)``, times any censoring weights."""
        plain, cross = self.weighting.final(self.weighting.refit(weights), weights)
        if self.censoring is None:
            return plain, cross
        uncensored = self.censoring.weights(weights)
        return plain * uncensored, cross * uncensored

    def _copies(
        self, row_weights: tuple[Array, Array], rows: slice = slice(None)
    ) -> Iterator[Array]:
        """w_a ``(draws, rows)`` for each copy in turn. It is zero outside the copy's arm."""
        for position in self._means_used:
            t, s = divmod(position, 2)
            yield row_weights[t != s][:, rows] * (self.weighting.arm[rows] == t)

    @cached_property
    def _fitted_moments(self) -> CopyMoments:
        return self._moments(None)

    def _moments(self, weights: Array | None) -> CopyMoments:
        copies, x = list(self._copies(self._row_weights(weights))), self._covariates
        totals = np.stack([w.sum(axis=1) for w in copies], axis=1)
        y_means = np.stack([w @ self._y for w in copies], axis=1) / totals[:, :, None]
        x_means = np.stack([w @ x.values for w in copies], axis=1) / totals[:, :, None]
        pooled = reduce(np.add, copies)
        between = transposed(x_means * totals[:, :, None])
        cross = np.stack([x.cross(pooled, column) for column in self._y.T], axis=2)
        return CopyMoments(
            totals,
            y_means,
            x_means,
            x.gram(pooled) - between @ x_means,
            cross - between @ y_means,
        )

    def _solve(self, weights: Array | None) -> tuple[Array, Array, Array]:
        """y(a) ``(draws, copies, components)``, b ``(draws, covariates, components)``, and the gaps
        ``(draws, copies, covariates)``."""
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
        arms = [arm for arm in (0, 1) if 1 + arm in self._means_used and self.weighting.shifts[arm]]
        by_arm = {arm: max(self.weighting.tail_freedom(arm), _LEAST_FREEDOM) for arm in arms}
        return {arm: freedom for arm, freedom in by_arm.items() if freedom < ORDINARY_FREEDOM}

    def adjustment(self) -> Array:
        """(x_i - x_all)' b, ``(rows, components)``: what the precision covariates predict."""
        x = self._covariates.values
        slopes = self._solve(None)[1][0]
        return x @ slopes - shares(self.weights) @ x @ slopes

    def compute(self, weights: Array | None) -> Array:
        adjusted = self._solve(weights)[0] + self._inputs.level
        # The two-way decomposition has no y01; y00 fills its place and is never reported.
        means = np.repeat(adjusted[:, :1], 4, axis=1)
        means[:, self._means_used] = adjusted
        return transposed(means).reshape(len(means), -1)

    def influence(self, naive: bool = False) -> Array:
        """Each row's influence ``(rows, 4 components)``, for the sandwich of Bein et al. (2018).

        With e_ai = Y_i - y(a) - (x_i - x_all)' b, row i moves the mean of copy c by

            sum_a w_ai e_ai [1(a = c) / sum(w_a) - (x_i - x_a)' W^-1 (x_c - x_all)]
                + v_i (x_i - x_all)' b / sum(v).

        The last term is the error of x_all, with v the sampling weights. The first is also the
        derivative in the row's log weight, and its part from the copies with s != t is the
        derivative in the log ratio of densities, ``by_ratio``. From these, ``carry`` adds the error
        of the fitted weights, unless ``naive``.
        """
        means, _, gaps = (part[0] for part in self._solve(None))
        totals, within = self._fitted_moments.totals[0], self._fitted_moments.within[0]
        x, total = self._covariates.values, self.weights.sum()
        centre, solved_gaps = self.weights @ x / total, np.linalg.solve(within, gaps.T)
        copy_parts = gaps @ solved_gaps + np.diag(1 / totals)
        influence, by_ratio = (np.zeros((len(x), self._y.shape[1], 4)) for _ in range(2))
        row_weights, explained = self._row_weights(None), self.adjustment()
        for part in row_chunks(len(x), 8):
            row_part = (x[part] - centre) @ solved_gaps
            copies = zip(self._means_used, self._copies(row_weights, part), strict=True)
            for a, (position, weight) in enumerate(copies):
                residual = weight.T * (self._y[part] - explained[part] - means[a])
                term = residual[:, :, None] * (copy_parts[a] - row_part)[:, None]
                for target in [influence] if position in (0, 3) else [influence, by_ratio]:
                    target[part, :, self._means_used] += term
        if not naive:
            flat = influence.reshape(len(x), -1)  # a view, changed in place
            added = self.censoring.carried(flat) if self.censoring else 0
            self.weighting.carry(flat, None, by_ratio.reshape(len(x), -1))
            flat += added
        explained *= self.weights[:, None] / total
        influence += explained[:, :, None]
        if 1 not in self._means_used:
            influence[:, :, 1] = influence[:, :, 0]
        return influence.reshape(len(x), -1)
