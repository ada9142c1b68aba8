"""The four means through the mediators together, and through each."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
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
from pymediate.methods.simulation.several.graph import Drawn, Graph, Scenario
from pymediate.methods.simulation.several.integral import Integral
from pymediate.methods.simulation.several.joint_distribution import QuasiRandom
from pymediate.methods.simulation.several.models import Fitted

MOST_NONLINEAR = 8


def too_many_mediators(sample: Sample) -> str:
    return (
        f"There are {len(sample.formulas.modelled)} mediators. Over {MOST_NONLINEAR} need linear "
        "models: Gaussian, with no curve in a mediator and no product of two."
    )


class OnGraph(ModelStatistic):
    """A statistic made of ``integrals``."""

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
        self._is_sampled = any(isinstance(one.rules.draws, QuasiRandom) for one in integrals)
        self._sizes = [max(integral.size(integral.rules.draws), 1) for integral in integrals]
        self.row_cost = len(set(scenarios)) * sum(self._sizes) / (4 if self.is_exact else 2)
        self.row_cost *= graph.fitted.regressions[-1].family.cost
        if self._is_sampled:
            self.subset_tolerance = 0.06  # the points' own error is of that order
        else:
            self.held = graph.set_columns

    def values(self, at: Drawn, purpose: str) -> Array:
        """``(k, draws, rows)``, with each integral's rule for that purpose."""
        raise NotImplementedError

    def _on_rules(self, params: Sequence[Array], rows: Selection, purpose: str) -> Array:
        if self.is_exact:
            return self.values(Drawn(self.graph, params, rows), purpose)
        with_fit = [np.vstack(pair) for pair in zip(self.fitted, params, strict=False)]
        return self.values(Drawn(self.graph, with_fit, rows), purpose)[:, 1:]

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        values = self._on_rules(params, rows, "draws")
        if not self._is_sampled:
            return values
        changes = np.hstack(params[: len(self.models)]) - np.hstack(self.fitted)
        return values + (changes @ self._missed_slopes).T[:, :, None] if changes.any() else values

    @cached_property
    def _missed_slopes(self) -> Array:
        """What the few points of the draws miss of the slopes."""

        def gap(changes: Array, rows: Selection) -> Array:
            params = self.changed(changes)
            return self._on_rules(params, rows, "slopes") - self._on_rules(params, rows, "draws")

        cells = int(max(integral.size(integral.rules.slopes) for integral in self.integrals))
        if all(one.rules.slopes == one.rules.draws for one in self.integrals):
            return np.zeros((sum(len(model.params) for model in self.models), len(self.estimate)))
        with np.errstate(all="ignore"):
            return chained_differences(
                gap, self.models, self.graph.set_columns, self.every_row, 1e-3, cells
            )

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        # Terms that differ by row are evaluated anew for each chunk, which should so be large.
        width = len(params[0]) * max(max(self._sizes) / 4, 2)
        chunks = over.chunks(int(width), fewest=32)
        return np.transpose(
            sum(average(self.by_row(params, rows), share) for rows, share in chunks)
        )


class GraphMeans(OnGraph, Estimator):
    """The vector runs over ``groups`` of scenarios, the outcome's components, and the scenarios."""

    mediator_model: Regression  # where one mediator is meant
    outcome_model: Regression

    def __init__(self, graph: Graph, groups: Sequence[Sequence[Scenario]]) -> None:
        self._groups, outcome = groups, graph.terms[-1]
        self._is_linear = outcome.model.family.identity_link
        integrals = _integrals(graph)
        self._on_average = self._is_linear and not any(integral.summed for integral in integrals)
        if not self._on_average and len(graph.sample.formulas.modelled) > MOST_NONLINEAR:
            raise MediationError(
                f"{too_many_mediators(graph.sample)} Combine the mediators into at most "
                f"{MOST_NONLINEAR}."
            )
        super().__init__(graph, integrals, [scenario for group in groups for scenario in group])
        self._on_average &= all(terms.base.pattern_count == 1 for terms in graph.terms)
        if self._on_average:
            self.row_cost, self.held = 0.0, None
        self.regressions, self.outcome_model = graph.fitted.regressions, outcome.model
        if not np.isfinite(self.estimate).all():
            raise MediationError("The outcome has no finite mean at the fitted values.")

    @classmethod
    def of(cls, sample: Sample, outcome_family: Family | None = None) -> GraphMeans:
        """The joint means, and with several mediators each one's; or those of the one in focus."""
        graph = Graph(sample, Fitted(sample, outcome_family))
        switched = [
            None,
            *(
                [k]
                for k in range(len(sample.formulas.mediators))
                if not sample.formulas.confounders
            ),
        ]
        found = cls(
            graph, [[graph.scenario(t, s, own) for t, s in np.ndindex(2, 2)] for own in switched]
        )
        if sample.formulas.confounders:
            found.mediator_model = found.regressions[-2]
            return found
        return found if sample.focus is None else found.part(sample.focus)

    def part(self, mediator: int) -> GraphMeans:
        part = copy(self)
        for name in ("estimate", "jacobian", "one_sided_jacobian", "_missed_slopes"):
            vars(part).pop(name, None)
        part._groups, part.mediator_model = [self._groups[1 + mediator]], self.regressions[mediator]
        return part

    @cached_property
    def needs_only_means(self) -> bool:
        """Whether nothing else of the mediators' distribution bears on the effects."""
        return self._on_average or all(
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
        if len(self._groups[0]) != 4:
            return np.kron(np.eye(len(self.estimate) // 2), with_steps(2))
        return np.kron(with_steps(len(self._groups)), reported_contrasts(size))

    def values(self, at: Drawn, purpose: str) -> Array:
        scenarios = self.scenarios
        parts = [one(at, scenarios, getattr(one.rules, purpose)) for one in self.integrals]
        if self._is_linear:
            parts.append([at.base(-1)[scenario[-1]] for scenario in scenarios])
        means = np.array([sum(own[1:], own[0]) for own in zip(*parts, strict=True)])
        means = means.reshape(len(self._groups), -1, *means.shape[1:]).swapaxes(1, 2)
        return means.reshape(-1, *means.shape[3:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if not self._on_average:
            return super().averaged(params, over)
        means = [terms.base.column_means(over) for terms in self.graph.terms]
        return self.values(Drawn(self.graph, params, slice(None), means), "draws")[:, :, 0].T


def _integrals(graph: Graph) -> list[Integral]:
    """Under an identity link, each group of terms needs only the mediators that it holds."""
    outcome, target = graph.terms[-1], len(graph.variables) - 1
    if not outcome.model.family.identity_link:
        return [Integral(graph, target, None)]
    whole = Integral(graph, target, outcome.every)
    if not whole.summed or len(graph.sample.formulas.modelled) > MOST_NONLINEAR:
        return [whole]
    return [
        Integral(graph, target, tuple(j for j, used in enumerate(outcome.uses) if used == names))
        for names in dict.fromkeys(outcome.uses)
    ]
