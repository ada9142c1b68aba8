"""The sensitivity curve for linear models with random or fixed effects of groups.

Here rho is the correlation of the row-level errors of the outcome and of the mediator in focus, f.
Let P be the inverse of the correlation matrix of the mediators' row-level errors, which is 1 for a
single mediator, and let sd be the fitted row-level SDs. The outcome's error then holds each
mediator's error e_j with the coefficient

    b_j = rho P_fj / sqrt(1 - rho^2 P_ff) * sd_Y / sd_j,
    beta(rho) = beta(0) - sum_j b_j B_j.

B_j (``_biases``) are the coefficients from fitting the predicted e_j as the outcome is fitted. The
curve is the four means at beta(rho). It is linear in k = r / sqrt(1 - r^2), where r = rho
sqrt(P_ff). This extension is this package's own.

The band carries the error of the coefficients and of the SDs, but takes P and B_j as known.

Under random effects the bias is less than under fixed ones. The slope then draws on differences
between the groups' means too, and row-level errors largely average out of those means.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.fitted_model import FirstOrder
from pymediate.sensitivity.curve import Curve, rho_slope
from pymediate.sensitivity.r_squared import ModelEstimator


class RowLogSds(FirstOrder):
    """The log SD of each model's row-level errors, drawn beside the models' parameters.

    With e_i the predicted errors and S = sum_i w_i e_i^2, a log SD has the variance sd^2 / (2 S),
    and the derivative (e_i^2 / S - 1 / sum_i w_i) / 2 in row i's weight.
    """

    def __init__(self, models: Sequence[Regression]) -> None:
        weights, variances = models[0].weights, np.array([m.row_variance for m in models])
        squares = np.column_stack([model.row_errors() ** 2 for model in models])
        totals = weights @ squares
        super().__init__(np.log(variances) / 2, (squares / totals - 1 / weights.sum()) / 2, weights)
        self.covariance = np.diag(variances / totals / 2)


class MultilevelCurve(Curve):
    def __init__(
        self, sample: Sample, estimator: ModelEstimator, rhos: Array, component: int = 0
    ) -> None:
        super().__init__(sample, estimator, rhos, component)
        *mediators, outcome = estimator.regressions
        self.models = [*self.models, RowLogSds(estimator.regressions)]
        self.row_cost, self._max_rho = 2 * estimator.row_cost, self.max_rho(sample, estimator)
        self._outcome = len(mediators)
        self._loadings = self._max_rho * _precision(sample, estimator)[sample.focus]
        self._biases = outcome.moved_by(np.column_stack([m.row_errors() for m in mediators]))

    @staticmethod
    def max_rho(sample: Sample, estimator: ModelEstimator) -> float:
        return float(_precision(sample, estimator)[sample.focus, sample.focus] ** -0.5)

    def _line(self, params: Sequence[Array], over: Averaging) -> tuple[Array, Array]:
        """``(draws, 4)``: the means, and what they gain for each unit of k."""
        *model_params, log_sds = params
        means = self.estimator.averaged(model_params, over)[:, self.component_means]
        slopes = self._loadings * np.exp(log_sds[:, -1:] - log_sds[:, :-1])
        model_params[self._outcome] = model_params[self._outcome] - slopes @ self._biases
        return means, self.estimator.averaged(model_params, over)[:, self.component_means] - means

    def _along(self, means: Array, gains: Array, rhos: Array) -> Array:
        """``(draws, rhos, 4)``, from the two parts of ``_line``."""
        return means[:, None] + rho_slope(rhos / self._max_rho)[:, None] * gains[:, None]

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        return self._along(*self._line(params, over), self.rhos).reshape(len(params[0]), -1)

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        gains = self._line(self.fitted, self.every_row)[1]
        return self._along(unconfounded[None], gains, rhos)[0]


def _precision(sample: Sample, estimator: ModelEstimator) -> Array:
    """P. Two mediators' errors are taken to be uncorrelated if one mediator causes the other."""
    errors = np.array([model.row_errors() for model in estimator.regressions[:-1]])
    products = errors * shares(sample.weights) @ errors.T
    correlations = np.eye(len(errors))
    for j, k in sample.formulas.unlinked:
        correlation = products[j, k] / np.sqrt(products[j, j] * products[k, k])
        correlations[j, k] = correlations[k, j] = correlation
    return np.linalg.inv(correlations)
