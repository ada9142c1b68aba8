"""A mixed model as a regression for the population, with the random effects integrated out.

The model is fitted in its conditional parameters p = (beta, log sigma, theta). The families of
``families/marginal.py`` predict from other ones, g(p): the same beta and log sigma, and the entries
of the random effects' covariance G = L L'. With the Jacobian J = dg/dp, ``(p, g)``, the delta
method gives the covariance J' Cov(p) J, and a row's influence is that on p times J.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import MediationError, capitalized
from pymediate.families.gaussian import Gaussian
from pymediate.families.marginal import Pairs, marginal_family
from pymediate.fitting.likelihood import Likelihood, LikelihoodWithColumns
from pymediate.fitting.multilevel.maximum import MixedFit
from pymediate.fitting.multilevel.random_design import Factor
from pymediate.fitting.regression import Regression


class Population:
    """The map g from a fit's conditional parameters to those of the marginal family.

    ``width`` is the number of coefficients in beta. Intercepts alone need only their summed
    variance v, unless they are wanted ``by_column``; in a linear model it then joins the residual
    variance, and the one extra is log sqrt(sigma^2 + v).
    """

    def __init__(self, maximum: MixedFit, width: int, by_column: bool = True) -> None:
        self.maximum, self._width, self.factors = maximum, width, maximum.structure.factors
        self.starts = np.cumsum([0, *(len(factor.names) for factor in self.factors)])[:-1]
        self.pairs: Pairs = []
        if by_column or any(factor.names != ("Intercept",) for factor in self.factors):
            by_factor = zip(self.factors, self.starts, strict=True)
            self.pairs = [(j + a, j + b) for factor, j in by_factor for a, b in factor.entries]

    def covariances(self, params: Array) -> list[Array]:
        return self.maximum.covariances(params)

    def __call__(self, params: Array) -> Array:
        criterion = self.maximum.criterion
        by_factor = zip(self.factors, self.covariances(params), strict=True)
        entries = np.column_stack([cov[:, a, b] for f, cov in by_factor for a, b in f.entries])
        log_sd = params[:, criterion.data.rows.width : criterion.theta_start]
        extras = np.hstack([log_sd, entries]) if self.pairs else entries.sum(axis=1, keepdims=True)
        if log_sd.size and not self.pairs:
            extras = np.log(np.exp(2 * log_sd) + extras) / 2
        return np.hstack([params[:, : self._width], extras])

    @cached_property
    def slopes(self) -> Array:
        """The Jacobian J, by central differences."""
        params = self.maximum.params
        steps = self.maximum.criterion.steps(params)
        return (self(params + np.diag(steps)) - self(params - np.diag(steps))) / (
            2 * steps[:, None]
        )

    # The next three are in the conditional model's parameters.

    @property
    def covariance(self) -> Array:
        return self.maximum.covariance

    @property
    def influence(self) -> Array:
        return self.maximum.influence

    def refit(self, weights: Array) -> Array:
        return self.maximum.refit(weights)

    @property
    def with_previous(self) -> Array | None:
        return None


@dataclass(frozen=True, kw_only=True)
class MixedRegression(Regression):
    """A regression whose ``params`` are g(p), and whose family is the marginal one."""

    population: Population

    @property
    def maximum(self) -> MixedFit:
        return self.population.maximum

    @cached_property
    def covariance(self) -> Array:
        return self.population.slopes.T @ self.population.covariance @ self.population.slopes

    @property
    def with_previous(self) -> Array | None:
        return self.population.with_previous

    def influence(self, rows: slice) -> Array:
        return self.population.influence[rows] @ self.population.slopes

    def refit(self, weights: Array) -> Array:
        return self.population(self.population.refit(weights))

    def row_scores(self) -> Array:
        return self.maximum.row_scores(self.maximum.params[None])

    @property
    def row_variance(self) -> float:
        return self.maximum.criterion.scale(self.maximum.params[None]).item() ** 2

    def row_errors(self) -> Array:
        return self.row_scores()[0] * self.row_variance

    def moved_by(self, values: Array) -> Array:
        return self.maximum.regress(values).T @ self.population.slopes


def conditional_data(pooled: Regression) -> Likelihood:
    """The likelihood given the random effects, from the data of the fit without groups."""
    if pooled.separation is not None:
        raise MediationError(
            f"{capitalized(pooled.title)} has separation: a term predicts {pooled.response!r} "
            "perfectly in some rows, and a model with random effects then has no maximum. Merge "
            "rare levels, or drop that term."
        )
    data = pooled.data
    data.rows.values = np.asarray(data.rows.values)
    return replace(data, family=Gaussian()) if data.family.identity_link else data


def fit_mixed(pooled: Regression, factors: Sequence[Factor], by_column: bool) -> MixedRegression:
    """Add the random effects of ``factors`` to a regression that was fitted without them."""
    data = conditional_data(pooled)
    maximum = MixedFit(data, factors, pooled.params, pooled.title)
    return as_regression(pooled, Population(maximum, data.rows.width, by_column))


def as_regression(pooled: Regression, population: Population) -> MixedRegression:
    """The marginal regression. The columns of Z must lie in the span of X, to be read from it."""
    given, rows = population.maximum.criterion.data.family, pooled.data.rows
    data = replace(pooled.data, family=marginal_family(given, population.pairs))
    if population.pairs:
        z = np.hstack([factor.values for factor in population.factors])
        columns = z.T @ rows.values / rows.count
        if np.abs(rows.values @ columns.T - z).max() > 1e-6:
            raise MediationError(
                f"{capitalized(pooled.title)} has random effects without their averages. Give it "
                "an intercept, and code each random slope as its term outside the brackets."
            )
        data = LikelihoodWithColumns(rows, data.y, data.offset, data.family, columns)
    params = population(population.maximum.params[None])[0]
    return MixedRegression.from_fit(pooled, data=data, params=params, population=population)
