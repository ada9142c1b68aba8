"""The four means through several mediators together, and through each.

    y(t, s) = mean over rows i of I_i(a),

with the integral I_i of ``integral.py``. The scenario a puts the outcome under arm t. For the joint
means all mediators are under s; for mediator k's, it alone is under s and the rest are under t.
Under an identity link, I_i is the predictor without the mediators' terms plus one integral for each
group of those terms.

With one mediator this is the quantity of ``simulation/estimator.py``. Both exist because that one
adapts its nodes to a single mediator and keeps about eight digits in every draw, at less cost,
while this one takes any graph, on rules that may keep only three or four.
``tests/methods/simulation/test_engines.py`` holds each against the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families import Family
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging, average
from pymediate.inference.effects import reported_contrasts, with_steps
from pymediate.inference.finite_differences import chained_differences
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.base import Estimator
from pymediate.methods.simulation.several.graph import Graph, GraphAtParameters, Scenario
from pymediate.methods.simulation.several.integral import Integral
from pymediate.methods.simulation.several.joint_distribution import SobolRule
from pymediate.methods.simulation.several.models import GraphModels

MOST_NONLINEAR = 8
_STEP = 1e-3  # of finite differences, in standard errors


def too_many_mediators(sample: Sample) -> str:
    return (
        f"There are {len(sample.formulas.modelled)} mediators. Over {MOST_NONLINEAR} need linear "
        "models: Gaussian, with no curve in a mediator and no product of two."
    )


class OnGraph(ModelStatistic):
    """A statistic made of ``integrals``, which it prepares for the ``scenarios``.

    Where the draws use only a few of Sobol's points, each row's value gains the linear correction

        (theta - fit)' (the Jacobian on the rule for slopes - the Jacobian on the rule for draws),

    so that the draws' spread is right to first order.
    """

    def __init__(
        self, graph: Graph, integrals: Sequence[Integral], scenarios: Sequence[Scenario]
    ) -> None:
        super().__init__(graph.sample)
        self.graph, self.integrals = graph, integrals
        self.models = list(graph.fitted.regressions)
        if any(integral.uses_copula for integral in integrals):
            self.models = [*self.models, graph.fitted.copula]
        for integral in integrals:
            integral.prepare(self.fitted, scenarios)
        self.is_exact = all(integral.is_exact for integral in integrals)
        self._uses_sobol = any(
            isinstance(integral.rules.draws, SobolRule) for integral in integrals
        )
        self._sizes = [max(integral.size(integral.rules.draws), 1) for integral in integrals]
        self.row_cost = len(set(scenarios)) * sum(self._sizes) / (4 if self.is_exact else 2)
        self.row_cost *= graph.fitted.regressions[-1].family.cost
        if self._uses_sobol:
            self.subset_tolerance = 0.06  # the points' own error is of that order
        else:
            self.held = graph.set_columns

    def values(self, at: GraphAtParameters, purpose: str) -> Array:
        """``(k, draws, rows)``, on the rules for "estimate", "slopes" or "draws"."""
        raise NotImplementedError

    def _values_by_rule(self, params: Sequence[Array], rows: Selection, purpose: str) -> Array:
        """``values``, with the fit put in as the first draw where the integrals need that."""
        if self.is_exact:
            return self.values(GraphAtParameters(self.graph, params, rows), purpose)
        with_fit = [np.vstack(pair) for pair in zip(self.fitted, params, strict=False)]
        return self.values(GraphAtParameters(self.graph, with_fit, rows), purpose)[:, 1:]

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        values = self._values_by_rule(params, rows, "draws")
        if not self._uses_sobol:
            return values
        changes = np.hstack(params[: len(self.models)]) - np.hstack(self.fitted)
        return (
            values + (changes @ self._slope_correction).T[:, :, None] if changes.any() else values
        )

    @cached_property
    def _slope_correction(self) -> Array:
        """``(all parameters, k)``: the difference of the two Jacobians."""

        def difference(changes: Array, rows: Selection) -> Array:
            params = self.changed(changes)
            return self._values_by_rule(params, rows, "slopes") - self._values_by_rule(
                params, rows, "draws"
            )

        points = int(max(integral.size(integral.rules.slopes) for integral in self.integrals))
        if all(integral.rules.slopes == integral.rules.draws for integral in self.integrals):
            return np.zeros((sum(len(model.params) for model in self.models), len(self.estimate)))
        with np.errstate(all="ignore"):
            return chained_differences(
                difference, self.models, self.graph.set_columns, self.every_row, _STEP, points
            )

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        # Terms that differ by row are evaluated anew for each chunk, which should so be large.
        width = len(params[0]) * max(max(self._sizes) / 4, 2)
        chunks = over.chunks(int(width), fewest=32)
        return np.transpose(
            sum(average(self.by_row(params, rows), share) for rows, share in chunks)
        )


class GraphMeans(OnGraph, Estimator):
    """The vector runs over ``groups`` of scenarios, the outcome's components, and the scenarios.

    If the groups are some of those of a ``whole``, this shares its integrals, rules and row cost.
    """

    mediator_model: Regression  # where one mediator is meant
    outcome_model: Regression

    def __init__(
        self, graph: Graph, groups: Sequence[Sequence[Scenario]], whole: GraphMeans | None = None
    ) -> None:
        self._groups, outcome = groups, graph.terms[-1]
        self._is_linear = outcome.model.family.identity_link
        integrals = _integrals(graph) if whole is None else whole.integrals
        all_linear = self._is_linear and not any(integral.summed for integral in integrals)
        if not all_linear and len(graph.sample.formulas.modelled) > MOST_NONLINEAR:
            raise MediationError(
                f"{too_many_mediators(graph.sample)} Combine the mediators into at most "
                f"{MOST_NONLINEAR}."
            )
        super().__init__(graph, integrals, (whole or self).scenarios)
        # The mean of the rows' values is then the value at the mean of their design rows.
        self._averages_design = all_linear and all(t.base.pattern_count == 1 for t in graph.terms)
        if self._averages_design:
            self.row_cost, self.held = 0.0, None
        self.regressions, self.outcome_model = graph.fitted.regressions, outcome.model
        if whole is None and not np.isfinite(self.estimate).all():
            raise MediationError("The outcome has no finite mean at the fitted values.")

    @classmethod
    def of(cls, sample: Sample, outcome_family: Family | None = None) -> GraphMeans:
        """The joint means, and with several mediators each one's; or those of the one in focus."""
        graph, formulas = Graph(sample, GraphModels(sample, outcome_family)), sample.formulas
        singly = [] if formulas.confounders else [[k] for k in range(len(formulas.mediators))]
        groups = [
            [graph.scenario(t, s, switched) for t, s in np.ndindex(2, 2)]
            for switched in [None, *singly]
        ]
        means = cls(graph, groups)
        if formulas.confounders:
            means.mediator_model = means.regressions[-2]
            return means
        return means if sample.focus is None else means.part(sample.focus)

    def part(self, mediator: int) -> GraphMeans:
        part = GraphMeans(self.graph, [self._groups[1 + mediator]], whole=self)
        part.mediator_model = self.regressions[mediator]
        return part

    def integrated_anew(self) -> GraphMeans:
        """The same means after a change to the graph, since integrals keep their fitted values."""
        means = GraphMeans(self.graph, self._groups)
        means.mediator_model = self.mediator_model
        return means

    @cached_property
    def needs_only_means(self) -> bool:
        """Whether nothing else of the mediators' distribution bears on the effects."""
        return self._averages_design or all(
            (terms.model.family.identity_link or not terms.free)
            and all(len(used) == 1 for used in terms.uses)
            and all(terms.is_affine(terms.using(name), [name]) for name in terms.numeric)
            for terms in self.graph.terms
        )

    @property
    def scenarios(self) -> list[Scenario]:
        return [scenario for group in self._groups for scenario in group]

    @property
    def contrasts(self) -> Array:
        size = len(self.estimate) // len(self._groups)
        if len(self._groups[0]) != 4:  # the two arms of a controlled effect
            return np.kron(np.eye(len(self.estimate) // 2), with_steps(2))
        return np.kron(with_steps(len(self._groups)), reported_contrasts(size))

    def values(self, at: GraphAtParameters, purpose: str) -> Array:
        scenarios = self.scenarios
        parts = [
            integral(at, scenarios, getattr(integral.rules, purpose)) for integral in self.integrals
        ]
        if self._is_linear:
            parts.append([at.base(-1)[scenario[-1]] for scenario in scenarios])
        means = np.array([sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)])
        # From (scenarios, components, ...) to (groups, components, scenarios of a group, ...).
        means = means.reshape(len(self._groups), -1, *means.shape[1:]).swapaxes(1, 2)
        return means.reshape(-1, *means.shape[3:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if not self._averages_design:
            return super().averaged(params, over)
        means = [terms.base.column_means(over) for terms in self.graph.terms]
        return self.values(GraphAtParameters(self.graph, params, slice(None), means), "draws")[
            :, :, 0
        ].T


def _integrals(graph: Graph) -> list[Integral]:
    """Under an identity link, each group of terms needs only the mediators that it holds."""
    outcome, target = graph.terms[-1], len(graph.variables) - 1
    if not outcome.model.family.identity_link:
        return [Integral(graph, target, None)]
    whole = Integral(graph, target, outcome.all_columns)
    if not whole.summed or len(graph.sample.formulas.modelled) > MOST_NONLINEAR:
        return [whole]
    return [
        Integral(graph, target, tuple(j for j, used in enumerate(outcome.uses) if used == names))
        for names in dict.fromkeys(outcome.uses)
    ]
