"""An outcome model whose random effects ``v`` covary with the mediator model's ``u``.

With C = cov(v, u), a group's mediators say that E[v | M] = C g, where g = Z' V^-1 r is that group's
score in the mediator model. So the outcome is fitted given the products of its own Z with g, whose
coefficients are C. That factors the joint likelihood of Bauer, Preacher and Gil (2006) as
f(M) f(Y | M). The error of g is carried as by Murphy and Topel (1985).
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, group_sums, transposed
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.multilevel.maximum import Maximum
from pymediate.fitting.multilevel.mixed import (
    MixedRegression,
    Population,
    as_regression,
    conditional_data,
)
from pymediate.fitting.multilevel.random_design import Factor
from pymediate.fitting.regression import Regression


@dataclass(frozen=True)
class Link:
    """One grouping's factor in each model, and the fitted ``scores`` g ``(groups, k)``."""

    outcome: Factor
    mediator: Factor
    scores: Array

    @property
    def unit(self) -> Array:
        return self.scores.std(axis=0)

    def columns(self, row_scores: Array) -> Array:
        """``(rows, entries of C)``."""
        scores = (_group_scores(self.mediator, row_scores) / self.unit)[self.mediator.codes]
        return (self.outcome.values[:, :, None] * scores[:, None]).reshape(len(scores), -1)


def _group_scores(factor: Factor, row_scores: Array) -> Array:
    return group_sums(factor.values * row_scores[:, None], factor.codes, factor.count)


class LinkedPopulation(Population):
    """Its parameters end with C; ``crossings`` has each entry's column of either model's Z."""

    def __init__(
        self, maximum: Maximum, width: int, mediator: Population, links: Sequence[Link]
    ) -> None:
        super().__init__(maximum, width)
        self.mediator, self.links = mediator, links
        own, other = (
            {factor.group: start for factor, start in zip(p.factors, p.starts, strict=True)}
            for p in (self, mediator)
        )
        self.crossings = [
            (own[link.outcome.group] + a, other[link.outcome.group] + b)
            for link in links
            for a, b in np.ndindex(len(link.outcome.names), len(link.mediator.names))
        ]

    def cross_covariances(self, params: Array) -> list[Array]:
        """C for each link: ``(draws, the outcome's effects, the mediator's)``."""
        found, start = [], self._width
        for link in self.links:
            shape = len(link.outcome.names), len(link.mediator.names)
            own = params[:, start : (start := start + shape[0] * shape[1])]
            found.append(own.reshape(len(params), *shape) / link.unit)
        return found

    def covariances(self, params: Array) -> list[Array]:
        """What the fit leaves, plus the variance of C g."""
        groups = [factor.group for factor in self.factors]
        found = dict(zip(groups, super().covariances(params), strict=True))
        for link, cross in zip(self.links, self.cross_covariances(params), strict=True):
            found[link.outcome.group] += (
                cross @ np.atleast_2d(np.cov(link.scores.T)) @ transposed(cross)
            )
        return list(found.values())

    def __call__(self, params: Array) -> Array:
        crosses = [cross.reshape(len(params), -1) for cross in self.cross_covariances(params)]
        return np.hstack([super().__call__(params), *crosses])

    def _followed(self, first: Array) -> Array:
        """How the outcome's parameters move if the mediator's are ``first``."""
        maximum = self.mediator.maximum
        coefficients = self.maximum.params[self._width : self._width + len(self.crossings)]
        scores = maximum.row_scores(np.vstack([maximum.params, first]))
        added = np.column_stack([_columns(self.links, own) @ coefficients for own in scores])
        return self.maximum.regress(added[:, :1] - added[:, 1:]).T

    @cached_property
    def _following(self) -> Array:
        """``(the mediator's parameters, the outcome's)``: the slopes of that."""
        params = self.mediator.maximum.params
        steps = self.mediator.maximum.criterion.steps(params)
        above, below = (self._followed(params + sign * np.diag(steps)) for sign in (1, -1))
        return (above - below) / (2 * steps[:, None])

    @property
    def covariance(self) -> Array:
        passed_on = self._following.T @ self.mediator.covariance @ self._following
        return self.maximum.covariance + passed_on

    @cached_property
    def influence(self) -> Array:
        return self.maximum.influence + self.mediator.influence @ self._following

    def refit(self, weights: Array) -> Array:
        return self.maximum.refit(weights) + self._followed(self.mediator.refit(weights))

    @property
    def with_previous(self) -> Array:
        return self.mediator.slopes.T @ self.mediator.covariance @ self._following @ self.slopes


def _columns(links: Sequence[Link], row_scores: Array) -> Array:
    return np.hstack([link.columns(row_scores) for link in links])


def fit_linked(
    pooled: Regression,
    factors: Sequence[Factor],
    mediator: MixedRegression,
    groups: Collection[str],
) -> MixedRegression:
    """With the effects of these ``groups`` free to covary between the models."""
    data, row_scores = conditional_data(pooled), mediator.row_scores()[0]
    links = [
        Link(own, other, _group_scores(other, row_scores))
        for own in factors
        for other in mediator.population.factors
        if own.group == other.group and own.group in groups
    ]
    for link in links:
        if link.outcome.count < 2 * len(link.mediator.names) + 3:
            raise MediationError(
                f"The {link.outcome.count} groups of {link.outcome.group!r} are too few to show "
                "how the slopes of the two models covary. Keep random intercepts alone."
            )
    design = np.hstack([data.rows.values, _columns(links, row_scores)])
    near = np.pad(pooled.params[: data.rows.width], (0, design.shape[1] - data.rows.width))
    maximum = Maximum(replace(data, rows=Rows(design)), factors, near, pooled.title)
    population = LinkedPopulation(maximum, data.rows.width, mediator.population, links)
    return as_regression(pooled, population)
