"""The paths a and b, and controlled means, by weighting (Hong, Deutsch and Hill 2015).

Let w = P(T) / P(T | X) be a row's treatment weight, times its sampling weight, and let x be the
mediator's columns: a dummy for each of its levels, or a one and the mediator. In each arm t,

    mu(t)   = the mean of x, weighted by w
    beta(t) = the least-squares coefficients of Y on x, weighted by w P(M | T) / P(M | T, X)

Path a is mu(1) - mu(0). With dummies, beta(t) holds E[Y(t, m)] at each level m, and path b in arm t
is a level's less the first's. Where those inverse weights do not serve, as for a numeric mediator,
beta(t) is instead the slope of a regression that adjusts for X (``mediator_slopes.py``).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.effects.weighted.controlled import HeldMediator
from pymediate.effects.weighted.inverse_weights import inverse_weights, log_marginals
from pymediate.effects.weighted.mediator_slopes import (
    ArmRegression,
    arm_regressions,
    mediator_columns,
)
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.newton import solve_each
from pymediate.inference.effects import as_frame
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.methods.analysis import Analysis, Fit, weights_of
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.weighting import LogWeights, Weighting

PATH_NAMES = [
    "treatment_on_mediator",
    "mediator_on_outcome_control",
    "mediator_on_outcome_treated",
    "difference",
]


class MediatorEffects(Statistic):
    """The vector is mu(0), mu(1), beta(0) and beta(1), each on the mediator's ``d`` columns.

    ``y`` is the outcome, ``(rows,)``. If ``adjusted``, beta(t) adjusts for the covariates, the
    post-treatment ones ``later`` included, and has zero for its first column.
    """

    def __init__(
        self,
        sample: Sample,
        weighting: Weighting,
        y: Array,
        adjusted: bool,
        later: Sequence[str],
    ) -> None:
        super().__init__(sample)
        columns = mediator_columns(sample.mediator)
        self._weighting, self._columns, self._y = weighting, columns, y
        self._lines: list[ArmRegression] = []
        if not adjusted:
            self._marginal = log_marginals(sample, sample.mediator.values.astype(int))
            return
        self._lines = arm_regressions(sample, weighting, later, columns[:, 1:], y)
        self._to_columns = np.eye(columns.shape[1])[1:]

    def _weights(self, weights: Array | None) -> tuple[LogWeights, Array, Array]:
        """The weights' logs, the row weights, and those times the treatment weights."""
        logs = self._weighting.refit(weights)
        rows = self.weights[None] if weights is None else weights
        return logs, rows, self._weighting.final(logs, rows)[0]

    def _regressions(
        self, logs: LogWeights, rows: Array, treatment_weights: Array
    ) -> Iterator[tuple[bool, Array, Array, Array]]:
        """Whether the mediator's density is in the weights; the weights; the design; a response."""
        arms = [self._weighting.arm == arm for arm in (0, 1)]
        for arm in arms:
            for column in self._columns.T:
                yield False, treatment_weights * arm, np.ones((len(arm), 1)), column
        if not self._lines:
            inverse = inverse_weights(self._weighting, logs, self._marginal - logs.own, rows)
            for arm in arms:
                yield True, inverse * arm, self._columns, self._y

    def compute(self, weights: Array | None) -> Array:
        """``(draws, 4 d)``, for weights ``(draws, rows)``. A mean is a regression on a one."""
        logs, rows, treatment_weights = self._weights(weights)
        weighted = [
            solve_each(CrossProducts(x).gram(w), CrossProducts(x).cross(w, y))
            for _, w, x, y in self._regressions(logs, rows, treatment_weights)
        ]
        return np.hstack(
            weighted + [line.fit(treatment_weights) @ self._to_columns for line in self._lines]
        )

    def influence(self, naive: bool = False) -> Array:
        """``(rows, 4 d)``. With weights v and residuals e, row i adds (x'Vx)^-1 x_i v_i e_i.

        That is also the estimate's derivative in log v_i, and so minus its derivative in the log of
        P(M | T, X), where v has that factor. Unless ``naive``, ``carry`` uses these to add the
        error of the fitted propensity models (Bein et al. 2018).
        """
        logs, rows, treatment_weights = self._weights(None)
        direct, by_density = [], []
        for uses_density, w, x, y in self._regressions(logs, rows, treatment_weights):
            inverse = np.linalg.inv(CrossProducts(x).gram(w)[0])
            residual = y - x @ (inverse @ CrossProducts(x).cross(w, y)[0])
            direct.append((w[0] * residual)[:, None] * (x @ inverse))
            by_density.append(-direct[-1] * uses_density)
        for line in self._lines:
            direct.append(line.influence(treatment_weights[0]) @ self._to_columns)
            by_density.append(0 * direct[-1])
        influence = np.hstack(direct)
        if naive:
            return influence
        self._weighting.carry(influence, np.hstack(by_density), None)
        return influence


def _modelled_weights(analysis: Analysis) -> Weighting:
    if not (weighting := weights_of(analysis)).has_densities:
        raise MediationError("This needs a model of the mediator, which learners do not give.")
    return weighting


class WeightedPaths:
    """Reads a fit's ``MediatorEffects``."""

    def __init__(self, fit: Fit) -> None:
        assert isinstance(fit.method, WeightingMethod)
        self._fit, self._adjusted = fit, fit.method.adjusts_slopes(fit.sample)
        self._mediator, self._level = fit.sample.mediator, fit.level

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        fit = self._fit

        def statistic(analysis: Analysis) -> Statistic:
            sample, later = analysis.sample, fit.method.post_treatment
            y = sample.outcome.indicators()[:, fit.component]
            return MediatorEffects(sample, _modelled_weights(analysis), y, self._adjusted, later)

        return fit.derived(statistic)

    def _paths(self, values: Array) -> tuple[Array, Array, Array]:
        """Path a, and b in each arm: ``(..., d - 1)``, by level after the first, or a slope."""
        mean_control, mean_treated, *coefficients = np.split(values, 4, axis=-1)
        path_a = (mean_treated - mean_control)[..., 1:]
        control, treated = (beta[..., 1:] - beta[..., :1] for beta in coefficients)
        return path_a, control, treated

    def path_effects(self) -> pd.DataFrame:
        """The table of ``mediator_effects()``."""

        def with_difference(values: Array) -> Array:
            path_a, control, treated = self._paths(values)
            return np.concatenate([path_a, control, treated, treated - control], axis=-1)

        index = pd.Index(PATH_NAMES, name="effect")
        if self._mediator.components:
            levels = self._mediator.levels[1:]
            index = pd.MultiIndex.from_product([PATH_NAMES, levels], names=["effect", "level"])
        return as_frame(self._uncertainty.table(with_difference, self._level), index)

    def arrow_estimates(self) -> Estimates:
        """Path a; and path b on average, under control and under treatment.

        Those of a mediator with several levels concern its last.
        """

        def arrows(values: Array) -> Array:
            a, control, treated = (path[..., -1] for path in self._paths(values))
            return np.stack([a, (control + treated) / 2, control, treated], axis=-1)

        return self._uncertainty.table(arrows, self._level)

    def controlled_means(self, values: Array) -> Uncertainty:
        """E[Y(0, m)] at each of the ``values``, then E[Y(1, m)]: beta(t), or else by regression."""
        fit, mediator = self._fit, self._mediator
        if self._adjusted:

            def statistic(analysis: Analysis) -> Statistic:
                sample, later = analysis.sample, fit.method.post_treatment
                return HeldMediator(
                    sample, _modelled_weights(analysis), values, fit.component, later
                )

            return fit.derived(statistic)
        if mediator.originals is None:
            raise MediationError(
                f"By weighting, controlled_direct() needs the mediator itself on the left of its "
                f"formula, not {mediator.name}. Add that as a column, or use method='simulation'."
            )
        levels = np.equal.outer(values, mediator.originals).astype(float)

        def means(vector: Array) -> Array:
            by_arm = np.split(vector, 4, axis=-1)[2:]
            return np.concatenate([arm @ levels.T for arm in by_arm], axis=-1)

        return self._uncertainty.mapped(means)
