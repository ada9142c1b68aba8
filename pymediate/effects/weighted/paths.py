"""The paths through the mediator by weighting (Hong, Deutsch and Hill 2015)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.effects.weighted.controlled import HeldMediator
from pymediate.effects.weighted.inverse_weights import inverse_weights, log_marginals
from pymediate.effects.weighted.mediator_slopes import ArmLine, arm_lines, mediator_columns
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.newton import solve_each
from pymediate.inference.effects import as_frame
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit, weights_of
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.weighting import LogWeights, Weighting

LEGS = [
    "treatment_on_mediator",
    "mediator_on_outcome_control",
    "mediator_on_outcome_treated",
    "difference",
]


class MediatorEffects(Statistic):
    """The vector is ``(2, 2 arms, d)``, flattened, on the mediator's ``d`` columns.

    The ``columns`` are a dummy for each level, or one and the mediator. First come their
    treatment-weighted means; then the coefficients of the outcome ``y`` on them. Those are
    weighted also by P(M | T) / P(M | T, X), or else ``adjusted`` for the covariates, including
    the post-treatment ones ``later``. Adjusted ones are slopes, with zero for the first column.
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
        self._lines: list[ArmLine] = []
        if not adjusted:
            self._marginal = log_marginals(sample, sample.mediator.values.astype(int))
            return
        self._lines = arm_lines(sample, weighting, later, columns[:, 1:], y)
        self._to_columns = np.eye(columns.shape[1])[1:]

    def _weights(self, weights: Array | None) -> tuple[LogWeights, Array, Array]:
        """The weights' logs, the row weights, and those times the treatment weights."""
        logs = self._weighting.refit(weights)
        rows = self.weights[None] if weights is None else weights
        return logs, rows, self._weighting.final(logs, rows)[0]

    def _regressions(
        self, logs: LogWeights, rows: Array, plain: Array
    ) -> Iterator[tuple[bool, Array, Array, Array]]:
        """Whether the mediator's density is in the weights; the weights; the design; a response."""
        arms = [self._weighting.arm == arm for arm in (0, 1)]
        for arm in arms:
            for column in self._columns.T:
                yield False, plain * arm, np.ones((len(arm), 1)), column
        if not self._lines:
            inverse = inverse_weights(self._weighting, logs, self._marginal - logs.own, rows)
            for arm in arms:
                yield True, inverse * arm, self._columns, self._y

    def compute(self, weights: Array | None) -> Array:
        logs, rows, plain = self._weights(weights)
        weighted = [
            solve_each(Rows(x).gram(w), Rows(x).cross(w, y))
            for _, w, x, y in self._regressions(logs, rows, plain)
        ]
        return np.hstack(weighted + [line.fit(plain) @ self._to_columns for line in self._lines])

    def influence(self, naive: bool = False) -> Array:
        logs, rows, plain = self._weights(None)
        direct, by_density = [], []
        for uses_density, w, x, y in self._regressions(logs, rows, plain):
            inverse = np.linalg.inv(Rows(x).gram(w)[0])
            residual = y - x @ (inverse @ Rows(x).cross(w, y)[0])
            direct.append((w[0] * residual)[:, None] * (x @ inverse))
            by_density.append(-direct[-1] * uses_density)
        for line in self._lines:
            direct.append(line.influence(plain[0]) @ self._to_columns)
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


def is_by_weights(fit: Fit) -> bool:
    """Whether its paths come from weights, since it has no model of the outcome."""
    return fit.first.estimator.weighting is not None and fit.first.estimator.outcome_model is None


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

    def _legs(self, values: Array) -> tuple[Array, Array, Array]:
        """On the mediator, and of it under control and treatment: each level's, or the slope."""
        mean_control, mean_treated, *coefficients = np.split(values, 4, axis=-1)
        moved = (mean_treated - mean_control)[..., 1:]
        control, treated = (own[..., 1:] - own[..., :1] for own in coefficients)
        return moved, control, treated

    def legs(self) -> pd.DataFrame:
        def legs(values: Array) -> Array:
            moved, control, treated = self._legs(values)
            return np.concatenate([moved, control, treated, treated - control], axis=-1)

        index = pd.Index(LEGS, name="effect")
        if self._mediator.components:
            levels = self._mediator.levels[1:]
            index = pd.MultiIndex.from_product([LEGS, levels], names=["effect", "level"])
        return as_frame(self._uncertainty.table(legs, self._level), index)

    def arrows(self) -> pd.DataFrame:
        """As ``Method.legs``; those of a mediator with several levels concern its last."""

        def arrows(values: Array) -> Array:
            moved, control, treated = (leg[..., -1] for leg in self._legs(values))
            return np.stack([moved, control, treated, (control + treated) / 2], axis=-1)

        index = pd.Index(["first", "control", "treated", "average"])
        return as_frame(self._uncertainty.table(arrows, self._level), index)

    def held_means(self, values: Array) -> Uncertainty:
        """As ``Method.held_means``: by inverse weights where they serve, and else by regression."""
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
