"""A regression for a response that is constant within groups (a between-groups regression).

It is fitted on one row for each group j, with the predictor xbar_j'b, where xbar_j is the mean of
the design over the group's n_j rows. Each of those rows gets the group's prediction, and 1 / n_j of
its influence.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, group_sums
from pymediate.design.sampling import Grouping
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.regression import Regression


def group_means(values: Array, grouping: Grouping) -> Array:
    """The groups' unweighted means ``(groups, k)`` of ``values`` ``(rows, k)``."""
    if not values.shape[1]:
        return values[grouping.first]
    return group_sums(values, grouping.compact, len(grouping.sizes)) / grouping.sizes[:, None]


@dataclass(frozen=True, kw_only=True)
class GroupLevelRegression(Regression):
    """The regression ``fitted`` on the groups, presented as one on the sample's rows."""

    fitted: Regression
    grouping: Grouping

    @classmethod
    def of(cls, fitted: Regression, grouping: Grouping) -> GroupLevelRegression:
        group_data, rows = fitted.data, grouping.compact
        data = replace(
            group_data,
            rows=CrossProducts(group_data.rows.values[rows]),
            y=group_data.y[rows],
            offset=group_data.offset[rows],
        )
        if separation := fitted.separation:
            separation = replace(
                separation, rows=separation.rows[rows], exact=separation.exact[rows]
            )
        return cls.from_fit(
            fitted,
            data=data,
            weights=np.ones(len(rows)),
            separation=separation,
            fitted=fitted,
            grouping=grouping,
        )

    @cached_property
    def covariance(self) -> Array:
        return self.fitted.covariance

    @cached_property
    def finite_params(self) -> Array:
        return self.fitted.finite_params

    @cached_property
    def _influence(self) -> Array:
        return self.fitted.influence(slice(None)) / self.grouping.sizes[:, None]

    def influence(self, rows: slice) -> Array:
        return self._influence[self.grouping.compact[rows]]

    def refit(self, weights: Array) -> Array:
        return self.fitted.refit(weights[:, self.grouping.first])

    def row_scores(self) -> Array:
        return self.fitted.row_scores()[:, self.grouping.compact]

    def as_modelled(self, columns: Array) -> Array:
        return np.stack(
            [group_means(setting, self.grouping)[self.grouping.compact] for setting in columns]
        )
