"""Sensitivity with a Gaussian mediator and outcome (Imai, Keele and Tingley, Theorem 2).

Inside y(t, s) the outcome's standardised error moves by k (mu_s - mu_t) / sd, with mu and sd the
mediator's.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.averaging import Averaging
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.sensitivity.curve import Curve, rho_slope


class ArmSpreads:
    """For each arm, the log ratio of the residual SDs, less that of the whole sample.

    They are drawn beside the models' parameters, so that the band carries their error too.
    """

    correlated = False

    def __init__(self, sample: Sample, based: ModelBased) -> None:
        self._models = based.mediator_model, based.outcome_model
        self._groups = np.column_stack([sample.arm == 0, sample.arm == 1, np.ones(len(sample))])
        self._weights = sample.weights
        fitted = self._squares(based.fitted, self._weights[None])
        self._shares = [part[0] / (part[0] @ self._groups)[:, None] for part in fitted]
        self.params = self.exact(based.fitted, self._weights[None])[0]
        sizes = self._groups.sum(axis=0)
        self.covariance = np.diag(1 / sizes[:2]) - 1 / sizes[2]

    def _squares(self, params: Sequence[Array], weights: Array) -> list[Array]:
        pairs = zip(self._models, params, strict=False)
        return [
            weights * (model.data.y - model.data.predict(own)[0][0]) ** 2 for model, own in pairs
        ]

    def exact(self, params: Sequence[Array], weights: Array) -> Array:
        mediator, outcome = (part @ self._groups for part in self._squares(params, weights))
        logs = np.log(outcome / mediator) / 2
        return logs[:, :2] - logs[:, 2:]

    def influence(self, rows: slice) -> Array:
        own = (self._shares[1][:, rows] - self._shares[0][:, rows]).T * self._groups[rows] / 2
        return own[:, :2] - own[:, 2:]

    def counted(self, free: Collection[str]) -> int:
        return 0

    def admissible(self, params: Array) -> Array:
        return params

    def refit(self, weights: Array) -> Array:
        return np.tile(self.params, (len(weights), 1))  # ``exact`` is used on resamples


class LinearOutcome(Curve):
    based: ModelBased

    def __init__(self, sample: Sample, based: ModelBased, rhos: Array, component: int = 0) -> None:
        super().__init__(sample, based, rhos, component)
        self.row_cost = based.row_cost
        self._arms = ArmSpreads(sample, based) if sample.interaction and sample.has_arms else None
        if self._arms:
            self.models = [*self.models, self._arms]

    def _shift(self, params: Sequence[Array], over: Averaging) -> Array:
        """``(draws, 4)``: what the means lose for each unit of k."""
        based, weights = self.based, over.weights
        centres = based.mediator.average(params[0], based.mediator.column_means(over))
        retained = based.outcome_model.family.retained / based.mediator_model.family.retained
        mediator_log_sd, outcome_log_sd = (own[:, -1:] for own in params[:2])
        log_ratio = outcome_log_sd - mediator_log_sd + np.log(retained) / 2
        if self._arms:
            log_ratio = log_ratio + (
                params[2] if weights is None else self._arms.exact(params, weights)
            )
        shift = np.zeros((len(log_ratio), 4))
        shift[:, 1:3] = np.exp(log_ratio) * (centres[1, 0] - centres[0, 0]) * [1, -1]
        return shift

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        means, shift = self.based.averaged(params, over), self._shift(params, over)
        curves = means[:, None] - rho_slope(self.rhos)[:, None] * shift[:, None]
        return curves.reshape(len(curves), -1)

    @cached_property
    def _fitted_shift(self) -> Array:
        return self._shift(self.fitted, self.every_row)[0]

    def at(self, rhos: Array) -> Array:
        return self.based.estimate - rho_slope(rhos)[:, None] * self._fitted_shift
