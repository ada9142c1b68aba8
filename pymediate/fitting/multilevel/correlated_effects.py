"""An outcome model whose random effects v covary with the mediator model's random effects u.

Let C = Cov(v, u). In a group, let the mediator model have the random design Z, the residuals r and
their covariance V, and call g = Z'V^-1 r the group's score. By joint normality

    E[v | M] = C g,    Var(v) = Var(v | M) + C Var(g) C'

So the outcome is fitted with the products of its own Z and g as further covariates, whose
coefficients are C. That factors the joint likelihood of Bauer, Preacher and Gil (2006) as f(M) f(Y
| M).

Since g depends on the mediator model's estimates p1, their error passes to the outcome model's
estimates p2, as in the two-step variance of Murphy and Topel (1985). With D = dp2/dp1,
``(p1, p2)``,

    Cov(p2) = Cov(p2 | p1) + D' Cov(p1) D,    Cov(p1, p2) = Cov(p1) D
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, group_sums, transposed
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.multilevel.maximum import MixedFit
from pymediate.fitting.multilevel.mixed import (
    MixedRegression,
    Population,
    as_regression,
    conditional_data,
)
from pymediate.fitting.multilevel.random_design import Factor
from pymediate.fitting.regression import Regression


@dataclass(frozen=True)
class LinkedFactors:
    """One grouping's factor in each model, and the fitted ``scores`` g ``(groups, k)``."""

    outcome: Factor
    mediator: Factor
    scores: Array

    @property
    def unit(self) -> Array:
        """The SD of each column of g, by which it is divided for the fit."""
        return self.scores.std(axis=0)

    def columns(self, row_scores: Array) -> Array:
        """``(rows, entries of C)``: the further covariates, each column of Z times each of g."""
        scores = (_group_scores(self.mediator, row_scores) / self.unit)[self.mediator.codes]
        return (self.outcome.values[:, :, None] * scores[:, None]).reshape(len(scores), -1)


def _group_scores(factor: Factor, row_scores: Array) -> Array:
    """``(groups, k)``: g, from the rows' V^-1 r."""
    return group_sums(factor.values * row_scores[:, None], factor.codes, factor.count)


class LinkedPopulation(Population):
    """The marginal parameters, followed by the entries of C.

    ``crossings`` gives each entry's column in the outcome model's Z and in the mediator model's.
    """

    def __init__(
        self, maximum: MixedFit, width: int, mediator: Population, links: Sequence[LinkedFactors]
    ) -> None:
        super().__init__(maximum, width)
        self.mediator, self.links = mediator, links
        outcome_starts, mediator_starts = (
            {factor.group: start for factor, start in zip(p.factors, p.starts, strict=True)}
            for p in (self, mediator)
        )
        self.crossings = [
            (outcome_starts[link.outcome.group] + a, mediator_starts[link.outcome.group] + b)
            for link in links
            for a, b in np.ndindex(len(link.outcome.names), len(link.mediator.names))
        ]

    def cross_covariances(self, params: Array) -> list[Array]:
        """C for each link: ``(draws, the outcome's effects, the mediator's)``."""
        crosses, start = [], self._width
        for link in self.links:
            shape = len(link.outcome.names), len(link.mediator.names)
            entries = params[:, start : (start := start + shape[0] * shape[1])]
            crosses.append(entries.reshape(len(params), *shape) / link.unit)
        return crosses

    def covariances(self, params: Array) -> list[Array]:
        """Var(v) for each factor, where Var(g) is the sample covariance of the groups' scores."""
        groups = [factor.group for factor in self.factors]
        by_group = dict(zip(groups, super().covariances(params), strict=True))
        for link, cross in zip(self.links, self.cross_covariances(params), strict=True):
            by_group[link.outcome.group] += (
                cross @ np.atleast_2d(np.cov(link.scores.T)) @ transposed(cross)
            )
        return list(by_group.values())

    def __call__(self, params: Array) -> Array:
        crosses = [cross.reshape(len(params), -1) for cross in self.cross_covariances(params)]
        return np.hstack([super().__call__(params), *crosses])

    def _outcome_shift(self, mediator_params: Array) -> Array:
        """``(draws, p2)``: the first-order change in p2 if p1 were ``mediator_params``.

        It is the generalised least squares fit of the fall in Z C g that the new scores cause.
        """
        maximum = self.mediator.maximum
        coefficients = self.maximum.params[self._width : self._width + len(self.crossings)]
        scores = maximum.row_scores(np.vstack([maximum.params, mediator_params]))
        added = np.column_stack(
            [_columns(self.links, row_scores) @ coefficients for row_scores in scores]
        )
        return self.maximum.regress(added[:, :1] - added[:, 1:]).T

    @cached_property
    def _outcome_jacobian(self) -> Array:
        """D, by central differences."""
        params = self.mediator.maximum.params
        steps = self.mediator.maximum.criterion.steps(params)
        above, below = (self._outcome_shift(params + sign * np.diag(steps)) for sign in (1, -1))
        return (above - below) / (2 * steps[:, None])

    @property
    def covariance(self) -> Array:
        passed_on = self._outcome_jacobian.T @ self.mediator.covariance @ self._outcome_jacobian
        return self.maximum.covariance + passed_on

    @cached_property
    def influence(self) -> Array:
        return self.maximum.influence + self.mediator.influence @ self._outcome_jacobian

    def refit(self, weights: Array) -> Array:
        """The outcome is refitted at the sample's g, then shifted for the mediator's refit."""
        return self.maximum.refit(weights) + self._outcome_shift(self.mediator.refit(weights))

    @property
    def with_previous(self) -> Array:
        """Cov(p1, p2), carried to both models' marginal parameters."""
        return (
            self.mediator.slopes.T @ self.mediator.covariance @ self._outcome_jacobian @ self.slopes
        )


def _columns(links: Sequence[LinkedFactors], row_scores: Array) -> Array:
    return np.hstack([link.columns(row_scores) for link in links])


def fit_correlated_effects(
    pooled: Regression,
    factors: Sequence[Factor],
    mediator: MixedRegression,
    groups: Collection[str],
) -> MixedRegression:
    """With the effects of these ``groups`` free to covary between the models."""
    data, row_scores = conditional_data(pooled), mediator.row_scores()[0]
    links = [
        LinkedFactors(of_outcome, of_mediator, _group_scores(of_mediator, row_scores))
        for of_outcome in factors
        for of_mediator in mediator.population.factors
        if of_outcome.group == of_mediator.group and of_outcome.group in groups
    ]
    for link in links:
        if link.outcome.count < 2 * len(link.mediator.names) + 3:
            raise MediationError(
                f"The {link.outcome.count} groups of {link.outcome.group!r} are too few to show "
                "how the slopes of the two models covary. Keep random intercepts alone."
            )
    design = np.hstack([data.rows.values, _columns(links, row_scores)])
    near = np.pad(pooled.params[: data.rows.width], (0, design.shape[1] - data.rows.width))
    maximum = MixedFit(replace(data, rows=CrossProducts(design)), factors, near, pooled.title)
    population = LinkedPopulation(maximum, data.rows.width, mediator.population, links)
    return as_regression(pooled, population)
