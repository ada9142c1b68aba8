"""The counterfactual variables of a graph, and their models at some parameters.

A scenario a gives each variable its own arm, as in Y(t, M1(s1), M2(s2, M1(s1))). Its mean is the
edge g-formula (Shpitser and Tchetgen Tchetgen 2016),

    y(a) = mean over rows i of the integral of
           E[Y | a_Y, m, x_i] product over j of dF_j(m_j | a_j, the parents of j, x_i),

except that a copula joins the F_j of mediators that have no path between them.

A confounder L that the treatment affects appears twice. One copy causes the outcome, and follows
its arm t. An independent copy causes the mediator, which so has its distribution under s given the
covariates alone. That gives interventional effects (VanderWeele, Vansteelandt and Robins 2014):

    y(t, s) = mean over rows i of the integral of
              E[Y | t, l, m, x_i] dF(l | t, x_i) dF(m | s, l', x_i) dF(l' | s, x_i).
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.methods.regressions.predictor import ColumnMeans
from pymediate.methods.simulation.several.models import GraphModels, MediatorTerms

Scenario = tuple[int, ...]  # an arm for each variable, the outcome's last


@dataclass(frozen=True)
class Variable:
    """``model`` is its place among the sample's equations; ``parents`` maps columns to variables.

    ``is_outcome_copy`` marks the copy of a confounder that causes the outcome.
    """

    model: int
    column: str
    parents: Mapping[str, int]
    is_outcome_copy: bool = False


class Graph:
    """The ``variables`` in causal order, with the outcome last, and the ``terms`` of each equation.

    Mediators that are ``held`` at a value are no variables: they are set as covariates are.
    """

    def __init__(
        self, sample: Sample, fitted: GraphModels, held: Mapping[str, Any] | None = None
    ) -> None:
        self.sample, self.fitted = sample, fitted
        settings = [{**setting, **(held or {})} for setting in sample.settings]
        self.terms = [
            MediatorTerms(sample, j, m, settings) for j, m in enumerate(fitted.regressions)
        ]
        self.set_columns = [*sample.settings[0], *sample.formulas.causes]
        self.variables: list[Variable] = []
        copies = self._add(range(len(sample.formulas.confounders)), {}, is_outcome_copy=True)
        places = [
            j
            for j, e in enumerate(sample.formulas.modelled)
            if e.response.column not in settings[0]
        ]
        self._add([len(sample.formulas.modelled)], self._add(places, {}) | copies)

    def _add(
        self, models: Sequence[int], known: dict[str, int], is_outcome_copy: bool = False
    ) -> dict[str, int]:
        """Append a variable for each model, with its parents from ``known``, which gains them."""
        for j in models:
            column = self.sample.formulas.equations[j].response.column
            parents = {name: known[name] for name in self.terms[j].free}
            known[column] = len(self.variables)
            self.variables.append(Variable(j, column, parents, is_outcome_copy))
        return known

    def scenario(self, t: int, s: int, switched: Collection[int] | None = None) -> Scenario:
        """With the models ``switched``, by default all, under s, and the rest under t."""
        arms = (
            t if v.is_outcome_copy or (switched is not None and v.model not in switched) else s
            for v in self.variables[:-1]
        )
        return *arms, t

    def terms_of(self, variable: int) -> MediatorTerms:
        return self.terms[self.variables[variable].model]

    def with_ancestors(self, variables: Collection[int]) -> list[int]:
        ancestors = set(variables)
        for j in reversed(range(len(self.variables))):
            if j in ancestors:
                ancestors.update(self.variables[j].parents.values())
        return sorted(ancestors)

    def are_correlated(self, first: int, second: int) -> bool:
        """Whether the copula joins them. The outcome's copies are independent of the rest."""
        a, b = self.variables[first], self.variables[second]
        return (
            a.is_outcome_copy == b.is_outcome_copy
            and (min(a.model, b.model), max(a.model, b.model)) in self.fitted.pairs
        )


class GraphAtParameters:
    """The models' predictions at some draws of the parameters, on some rows.

    With ``means`` they are for one row that has the mean of each design column. ``params`` holds
    ``(draws, q)`` for each regression, and then for the copula if it is used.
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
        """``(predictors, draws, columns)``: the coefficients of the mediators' terms."""
        j = self._graph.variables[variable].model
        if j not in self._coefficients:
            self._coefficients[j] = self._graph.terms[j].base.free_coefficients(self.params[j])
        return self._coefficients[j]

    def extra(self, variable: int) -> Array:
        """``(extras, draws, 1)``: the family's other parameters, such as a Gaussian's log SD."""
        j = self._graph.variables[variable].model
        return self._graph.terms[j].model.data.split(self.params[j])[1]

    def correlations(self, variables: Sequence[int]) -> Array:
        """``(draws, k, k)``: of these variables' normal scores."""
        copula, params = self._graph.fitted.copula, self.params[len(self._graph.terms)]
        chosen = [self._graph.variables[j] for j in variables]
        among_copies, among_others = (
            copula.correlations(
                params, [v.model if v.is_outcome_copy == side else None for v in chosen]
            )
            for side in (True, False)
        )
        return among_copies + among_others - np.eye(len(chosen))
