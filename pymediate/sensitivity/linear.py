"""The sensitivity curve for a Gaussian mediator and a Gaussian outcome.

    y(t, s; rho) = y(t, s; 0) - k (sd_Y,t / sd_M,t) (mu_s - mu_t),    k = rho / sqrt(1 - rho^2).

Here y(t, s) is the mean outcome under treatment t with the mediator as under s, and mu_t is the
mediator's mean under arm t. sd_Y,t / sd_M,t is the square root of the ratio of the two models'
residual sums of squares. It is taken within arm t if the treatment has arms and interacts with the
mediator, and otherwise over the whole sample. So

    acme(t; rho) = acme(t; 0) - k (sd_Y,t / sd_M,t) (mu_1 - mu_0),

which is Theorem 2 in the 2009 draft of Imai, Keele and Tingley, written with the residuals of the
outcome model that includes the mediator.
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


class ArmSdRatios:
    """Two parameters, log(sd_Y,t / sd_M,t) - log(sd_Y / sd_M) for the arms t = 0 and 1.

    They are drawn beside the models' parameters, so that the band carries their error too. Under
    normal errors, with n_t of the n rows in arm t, their covariance is diag(1 / n_t) - 1 / n. A
    row's influence on a log SD is half its share of that residual sum of squares, less a constant
    that cancels in the ratio.
    """

    correlated = False

    def __init__(self, sample: Sample, estimator: ModelBased) -> None:
        self._models = estimator.mediator_model, estimator.outcome_model
        self._groups = np.column_stack([sample.arm == 0, sample.arm == 1, np.ones(len(sample))])
        self._weights = sample.weights
        fitted = self._squares(estimator.fitted, self._weights[None])
        self._shares = [part[0] / (part[0] @ self._groups)[:, None] for part in fitted]
        self.params = self.exact(estimator.fitted, self._weights[None])[0]
        sizes = self._groups.sum(axis=0)
        self.covariance = np.diag(1 / sizes[:2]) - 1 / sizes[2]

    def _squares(self, params: Sequence[Array], weights: Array) -> list[Array]:
        """The weighted squared residuals of the mediator and of the outcome: ``(draws, rows)``."""
        pairs = zip(self._models, params, strict=False)
        return [
            weights * (model.data.y - model.data.predict(model_params)[0][0]) ** 2
            for model, model_params in pairs
        ]

    def exact(self, params: Sequence[Array], weights: Array) -> Array:
        """``(draws, 2)``: the two parameters, from the residuals at ``params``."""
        mediator, outcome = (part @ self._groups for part in self._squares(params, weights))
        logs = np.log(outcome / mediator) / 2
        return logs[:, :2] - logs[:, 2:]

    def influence(self, rows: slice) -> Array:
        by_group = (self._shares[1][:, rows] - self._shares[0][:, rows]).T * self._groups[rows] / 2
        return by_group[:, :2] - by_group[:, 2:]

    def counted(self, free: Collection[str]) -> int:
        return 0

    def admissible(self, params: Array) -> Array:
        return params

    def refit(self, weights: Array) -> Array:
        return np.tile(self.params, (len(weights), 1))  # ``exact`` is used on resamples


class LinearCurve(Curve):
    estimator: ModelBased

    def __init__(
        self, sample: Sample, estimator: ModelBased, rhos: Array, component: int = 0
    ) -> None:
        super().__init__(sample, estimator, rhos, component)
        self.row_cost = estimator.row_cost
        self._arms = (
            ArmSdRatios(sample, estimator) if sample.interaction and sample.has_arms else None
        )
        if self._arms:
            self.models = [*self.models, self._arms]

    def _shift(self, params: Sequence[Array], over: Averaging) -> Array:
        """``(draws, 4)``: what the means lose for each unit of k."""
        estimator, weights = self.estimator, over.weights
        mediator_means = estimator.mediator.average(  # (2 arms, 1 predictor, draws, 1)
            params[0], estimator.mediator.column_means(over)
        )
        # The fitted SDs divide by n - p; this factor turns their ratio into that of the sums.
        retained = (
            estimator.outcome_model.family.retained / estimator.mediator_model.family.retained
        )
        mediator_log_sd, outcome_log_sd = (model_params[:, -1:] for model_params in params[:2])
        log_ratio = outcome_log_sd - mediator_log_sd + np.log(retained) / 2
        if self._arms:
            log_ratio = log_ratio + (
                params[2] if weights is None else self._arms.exact(params, weights)
            )
        shift = np.zeros((len(log_ratio), 4))
        shift[:, 1:3] = np.exp(log_ratio) * (mediator_means[1, 0] - mediator_means[0, 0]) * [1, -1]
        return shift

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        means, shift = self.estimator.averaged(params, over), self._shift(params, over)
        curves = means[:, None] - rho_slope(self.rhos)[:, None] * shift[:, None]
        return curves.reshape(len(curves), -1)

    @cached_property
    def _fitted_shift(self) -> Array:
        return self._shift(self.fitted, self.every_row)[0]

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        return unconfounded - rho_slope(rhos)[:, None] * self._fitted_shift
