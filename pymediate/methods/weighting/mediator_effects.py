"""The two legs of the indirect path, by weighting (Hong, Deutsch and Hill, Step 5)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.fitting.newton import solve_each
from pymediate.fitting.rows import Rows
from pymediate.inference.statistic import Statistic
from pymediate.methods.weighting.inverse import inverse_weights, log_marginals
from pymediate.methods.weighting.mediator_slopes import ArmLine, arm_lines, mediator_columns
from pymediate.methods.weighting.weights import LogWeights, Weighting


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
