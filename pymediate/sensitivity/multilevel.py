"""Sensitivity in linear models with groups; rho is the correlation of the row-level errors.

The outcome's error then holds ``slope`` times the mediator's, and the mediator's model says what
that is expected to be in each row. Fitting those expectations as the outcome is fitted gives the
bias of every coefficient, for each unit of the slope. Under random effects that is less than under
absorbed ones, since differences between groups, which the rows' errors hardly reach, count too.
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
from pymediate.sensitivity.r_squared import Based


class RowSpreads(FirstOrder):
    """The log SD of each model's row-level errors, drawn beside the models' parameters."""

    def __init__(self, models: Sequence[Regression]) -> None:
        weights, variances = models[0].weights, np.array([m.row_variance for m in models])
        squares = np.column_stack([model.row_errors() ** 2 for model in models])
        totals = weights @ squares
        super().__init__(np.log(variances) / 2, (squares / totals - 1 / weights.sum()) / 2, weights)
        self.covariance = np.diag(variances / totals / 2)


class RowLevel(Curve):
    def __init__(self, sample: Sample, based: Based, rhos: Array, component: int = 0) -> None:
        super().__init__(sample, based, rhos, component)
        *mediators, outcome = based.regressions
        self.models = [*self.models, RowSpreads(based.regressions)]
        self.row_cost, self._most = 2 * based.row_cost, self.most_rho(sample, based)
        self._outcome = len(mediators)
        self._pulls = self._most * _precision(sample, based)[sample.focus]
        self._biases = outcome.moved_by(np.column_stack([m.row_errors() for m in mediators]))

    @staticmethod
    def most_rho(sample: Sample, based: Based) -> float:
        return float(_precision(sample, based)[sample.focus, sample.focus] ** -0.5)

    def _line(self, params: Sequence[Array], over: Averaging) -> tuple[Array, Array]:
        """``(draws, 4)``: the means, and what they gain for each unit of k."""
        *own, log_sds = params
        means = self.based.averaged(own, over)[:, self.own_means]
        slopes = self._pulls * np.exp(log_sds[:, -1:] - log_sds[:, :-1])
        own[self._outcome] = own[self._outcome] - slopes @ self._biases
        return means, self.based.averaged(own, over)[:, self.own_means] - means

    def _along(self, line: tuple[Array, Array], rhos: Array) -> Array:
        return line[0][:, None] + rho_slope(rhos / self._most)[:, None] * line[1][:, None]

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        return self._along(self._line(params, over), self.rhos).reshape(len(params[0]), -1)

    def at(self, rhos: Array) -> Array:
        return self._along(self._line(self.fitted, self.every_row), rhos)[0]


def _precision(sample: Sample, based: Based) -> Array:
    """The inverse of the correlations of the mediators' row-level errors."""
    errors = np.array([model.row_errors() for model in based.regressions[:-1]])
    products = errors * shares(sample.weights) @ errors.T
    correlations = np.eye(len(errors))
    for j, k in sample.formulas.unlinked:
        found = products[j, k] / np.sqrt(products[j, j] * products[k, k])
        correlations[j, k] = correlations[k, j] = found
    return np.linalg.inv(correlations)
