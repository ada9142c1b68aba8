"""The counterfactual variables of a graph, and their models at some parameters.

A scenario gives each variable its own arm: Y(t, M1(s1), M2(s2, M1(s1)), ...), the edge g-formula
of Shpitser and Tchetgen Tchetgen (2016).

A confounder L that the treatment affects appears twice. One L causes the outcome, and follows its
arm. An independent copy causes the mediator, which so has its distribution under s given the
covariates alone (VanderWeele, Vansteelandt and Robins 2014).
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.methods.regressions.predictor import ColumnMeans
from pymediate.methods.simulation.several.models import Fitted, Terms

Scenario = tuple[int, ...]  # an arm for each variable, the outcome's last


@dataclass(frozen=True)
class Variable:
    """``model`` is its place among the sample's equations, and ``parents`` are by column.

    ``is_apart`` marks a confounder as the outcome sees it.
    """

    model: int
    column: str
    parents: Mapping[str, int]
    is_apart: bool = False


class Graph:
    """``variables`` are in causal order, with the outcome last. Mediators ``held`` at a value are
    set as covariates are."""

    def __init__(
        self, sample: Sample, fitted: Fitted, held: Mapping[str, Any] | None = None
    ) -> None:
        self.sample, self.fitted = sample, fitted
        settings = [{**setting, **(held or {})} for setting in sample.settings]
        self.terms = [Terms(sample, j, m, settings) for j, m in enumerate(fitted.regressions)]
        self.set_columns = [*sample.settings[0], *sample.formulas.causes]
        self.variables: list[Variable] = []
        apart = self._add(range(len(sample.formulas.confounders)), {}, is_apart=True)
        places = [
            j
            for j, e in enumerate(sample.formulas.modelled)
            if e.response.column not in settings[0]
        ]
        self._add([len(sample.formulas.modelled)], self._add(places, {}) | apart)

    def _add(
        self, models: Sequence[int], known: dict[str, int], is_apart: bool = False
    ) -> dict[str, int]:
        for j in models:
            column = self.sample.formulas.equations[j].response.column
            parents = {name: known[name] for name in self.terms[j].free}
            known[column] = len(self.variables)
            self.variables.append(Variable(j, column, parents, is_apart))
        return known

    def scenario(self, t: int, s: int, switched: Collection[int] | None = None) -> Scenario:
        """With the models ``switched``, by default all, under s, and the rest under t."""
        own = (
            t if v.is_apart or (switched is not None and v.model not in switched) else s
            for v in self.variables[:-1]
        )
        return *own, t

    def terms_of(self, variable: int) -> Terms:
        return self.terms[self.variables[variable].model]

    def with_ancestors(self, variables: Collection[int]) -> list[int]:
        found = set(variables)
        for j in reversed(range(len(self.variables))):
            if j in found:
                found.update(self.variables[j].parents.values())
        return sorted(found)

    def are_joined(self, first: int, second: int) -> bool:
        """By the copula."""
        a, b = self.variables[first], self.variables[second]
        return (
            a.is_apart == b.is_apart
            and (min(a.model, b.model), max(a.model, b.model)) in self.fitted.pairs
        )


class Drawn:
    """The models at some parameters on some rows; or with ``means``, on one average row.

    The copula's parameters, if it is used, follow those of the regressions.
    """

    def __init__(
        self,
        graph: Graph,
        params: Sequence[Array],
        rows: Selection,
        means: Sequence[ColumnMeans] | None = None,
    ) -> None:
        self._graph, self.params, self.rows, self._means = graph, params, rows, means
        self._bases: dict[int, Array] = {}
        self._coefficients: dict[int, Array] = {}

    def base(self, variable: int) -> Array:
        """``(2 arms, predictors, draws, rows)``: the predictor without the mediators' terms."""
        j = self._graph.variables[variable].model
        if j not in self._bases:
            base, params = self._graph.terms[j].base, self.params[j]
            if self._means is None:
                self._bases[j] = base.predict(params, self.rows)[0]
            else:
                self._bases[j] = base.average(params, self._means[j])
        return self._bases[j]

    def coefficients(self, variable: int) -> Array:
        """``(predictors, draws, columns)``, of those terms."""
        j = self._graph.variables[variable].model
        if j not in self._coefficients:
            self._coefficients[j] = self._graph.terms[j].base.free_coefficients(self.params[j])
        return self._coefficients[j]

    def extra(self, variable: int) -> Array:
        j = self._graph.variables[variable].model
        return self._graph.terms[j].model.data.split(self.params[j])[1]

    def correlations(self, variables: Sequence[int]) -> Array:
        """``(draws, k, k)``: of these variables' normal scores."""
        copula, params = self._graph.fitted.copula, self.params[len(self._graph.terms)]
        own = [self._graph.variables[j] for j in variables]
        apart, rest = (
            copula.correlations(params, [v.model if v.is_apart == side else None for v in own])
            for side in (True, False)
        )
        return apart + rest - np.eye(len(own))
