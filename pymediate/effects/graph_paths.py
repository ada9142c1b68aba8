"""A graph's arrows, its indirect paths and its controlled effects.

A mediator's part holds every path that begins with its arrow from the treatment. To split it, its
descendants and the outcome must be linear, and additive in the mediators. A path's effect in a row
is then what the mediator's change adds to its child, times the slopes of the further arrows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.effects.joined import Joined
from pymediate.effects.modelled_paths import unit_step
from pymediate.errors import MediationError
from pymediate.inference.effects import as_frame
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.regressions.standardization import StandardizedMeans
from pymediate.methods.simulation.several.estimator import GraphMeans, OnGraph
from pymediate.methods.simulation.several.graph import Drawn, Graph
from pymediate.methods.simulation.several.integral import Integral

MOST_PATHS = 2000

Path = tuple[int, ...]  # places among the sample's equations, ending with the outcome's


def children(sample: Sample, place: int) -> list[int]:
    """The outcome comes first."""
    later = [j for j, parents in enumerate(sample.formulas.parents) if place in parents]
    return later[-1:] + later[:-1]


def paths_from(sample: Sample, place: int) -> Iterator[Path]:
    if place == len(sample.formulas.modelled):
        yield (place,)
    for child in children(sample, place):
        yield from ((place, *rest) for rest in paths_from(sample, child))


class SplitPaths(OnGraph):
    """The vector has each of the ``paths``, averaged over the arm of everything else."""

    def __init__(self, graph: Graph, paths: list[Path]) -> None:
        self._paths, self._first = paths, dict.fromkeys((path[0], path[1]) for path in paths)
        for path in paths:
            _check_product(graph, path)
        integrals = [
            Integral(graph, child, graph.terms[child].using(graph.variables[k].column))
            for k, child in self._first
        ]
        self._scenarios = {
            k: [graph.scenario(t, s, [k]) for t, s in np.ndindex(2, 2)] for k, _ in self._first
        }
        super().__init__(graph, integrals, [one for own in self._scenarios.values() for one in own])

    def values(self, at: Drawn, purpose: str) -> Array:
        moved, slopes = {}, {}
        for (k, child), integral in zip(self._first, self.integrals, strict=True):
            means = integral(at, self._scenarios[k], getattr(integral.rules, purpose))
            moved[k, child] = [means[1] - means[0], means[3] - means[2]]
        found = np.zeros((len(self._paths), *at.base(-1).shape[2:]))
        for total, path in zip(found, self._paths, strict=True):
            for t in (0, 1):
                effect = moved[path[0], path[1]][t][0]
                for parent, child in pairwise(path[1:]):
                    if (parent, child, t) not in slopes:
                        slopes[parent, child, t] = self._slope(at, parent, child, t)
                    effect = effect * slopes[parent, child, t]
                total += effect / 2
        return found

    def _slope(self, at: Drawn, parent: int, child: int, arm: int) -> Array:
        terms, name = self.graph.terms[child], self.graph.variables[parent].column
        values, columns = terms.free[name].values, terms.using(name)
        ends = values.mean() + np.array([0, values.std()])
        low, high = terms.table(columns, arm, {name: ends[:, None, None]}, at.rows)
        return at.coefficients(child)[0][:, list(columns)] @ (high - low).T / values.std()


def _check_product(graph: Graph, path: Path) -> None:
    equations = graph.sample.formulas.equations
    for step, (parent, child) in enumerate(pairwise(path)):
        terms, name = graph.terms[child], graph.variables[parent].column
        columns, response = terms.using(name), equations[child].response
        if not terms.model.family.identity_link:
            reason = f"{response.name!r} has the family {response.family!r}"
        elif mixed := [j for j in columns if len(terms.uses[j]) > 1]:
            reason = f"{terms.model.title} has the term {terms.names[mixed[0]]}"
        elif step and not terms.is_affine(columns, [name]):
            reason = f"{terms.model.title} is not a straight line in {name!r}"
        else:
            continue
        first = equations[path[0]].response.name
        raise MediationError(
            f"The paths through {first!r} cannot be told apart, because {reason}. That would need "
            f"{first!r} under both arms in one person, unless the later models are linear and "
            f"additive in the mediators. fit.through[{first!r}] has those paths together."
        )


def graph_of(analysis: Analysis) -> Graph:
    assert isinstance(analysis.estimator, GraphMeans)
    return analysis.estimator.graph


def held_means(fit: Fit, values: Sequence[Mapping[str, Any]], joinable: bool) -> Uncertainty:
    """As ``Method.held_means``. What is not held follows the arm, and the values that are."""

    def statistic(analysis: Analysis) -> Joined:
        parts = []
        for held in values:
            graph = Graph(analysis.sample, graph_of(analysis).fitted, held)
            parts.append(GraphMeans(graph, [[graph.scenario(t, t) for t in (0, 1)]]))
        return Joined(analysis.sample, parts, slice(2 * fit.component, 2 * fit.component + 2))

    return fit.derived(statistic, joinable).take(
        np.arange(2 * len(values)).reshape(-1, 2).T.ravel()
    )


@dataclass(frozen=True)
class Arrow:
    """Between places among the sample's equations; a ``cause`` of None is the treatment."""

    cause: int | None
    effect: int
    arm: str = ""  # where it is that of one arm only

    def ends(self, sample: Sample) -> tuple[str, str]:
        names = [equation.response.name for equation in sample.formulas.equations]
        return sample.treatment if self.cause is None else names[self.cause], names[self.effect]


def _arrows(sample: Sample) -> Iterator[Arrow]:
    for place, equation in enumerate(sample.formulas.equations):
        is_ade = equation is sample.formulas.outcome and not sample.formulas.confounders
        if sample.treatment in equation.formula.terms.variables and not is_ade:
            yield Arrow(None, place)
        yield from (Arrow(parent, place) for parent in sample.formulas.parents[place])


def arrow_effects(fit: Fit) -> dict[Arrow, pd.Series]:
    """Each is an average effect in one model, with its other variables as observed.

    Where an arrow differs by arm, each arm's follows their average.
    """
    sample = fit.sample
    arrows = list(_arrows(sample))
    steps = [
        None if a.cause is None else unit_step(sample, sample.formulas.modelled[a.cause].response)
        for a in arrows
    ]

    def statistic(analysis: Analysis) -> Joined:
        own, estimator, parts = analysis.sample, analysis.estimator, []
        assert isinstance(estimator, GraphMeans)
        designs = [own.design(equation.formula.terms) for equation in own.formulas.equations]
        for arrow, step in zip(arrows, steps, strict=True):
            held = None
            if arrow.cause is not None and step:
                cause = own.formulas.modelled[arrow.cause].response
                held = cause.column, cause.to_column(step[0])
            model, design = estimator.regressions[arrow.effect], designs[arrow.effect]
            parts.append(StandardizedMeans(own, estimator.models, model, design, held))
        return Joined(own, parts)

    shown: dict[Arrow, tuple[int, Array]] = {}
    size = 0
    for arrow, step in zip(arrows, steps, strict=True):
        equation, width = sample.formulas.equations[arrow.effect], 4 if step else 2
        components = max(len(equation.response.components), 1)
        start = size + width * (
            fit.component if equation is sample.formulas.outcome else components - 1
        )
        size += width * components
        if arrow.cause is None or not step:
            shown[arrow] = start, np.array([-1, 1])
            continue
        by_arm = np.kron(np.eye(2), [-1, 1]) / step[1]
        shown[arrow] = start, by_arm.mean(axis=0)
        if sample.formulas.modelled[arrow.cause].response.column in equation.formula.terms.partners(
            sample.treatment
        ):
            for arm, weights in zip(("control", "treated"), by_arm, strict=True):
                shown[Arrow(arrow.cause, arrow.effect, arm)] = start, weights
    mix = np.column_stack(
        [np.pad(w, (start, size - start - len(w))) for start, w in shown.values()]
    )
    found = fit.derived(statistic).mapped(lambda means: means @ mix).table(lambda v: v, fit.level)
    frame = as_frame(found, pd.RangeIndex(len(shown)))
    return {arrow: frame.loc[j] for j, arrow in enumerate(shown)}


def indirect_paths(fit: Fit) -> dict[Path, pd.Series | None]:
    """None for the only path of a mediator, whose effect is that mediator's part."""
    sample = fit.sample
    starts = [
        k
        for k, equation in enumerate(sample.formulas.mediators)
        if sample.focus in (None, k) and sample.treatment in equation.formula.terms.variables
    ]
    paths = list(islice((path for k in starts for path in paths_from(sample, k)), MOST_PATHS + 1))
    if len(paths) > MOST_PATHS:
        raise MediationError(
            f"The graph has over {MOST_PATHS:,} indirect paths. fit.through has them together, by "
            "their first mediator, and fit.paths() has the arrows."
        )
    found: dict[Path, pd.Series | None] = dict.fromkeys(paths)
    branching = {path[0] for path in paths if len(path) > 2}
    if split := [path for path in paths if path[0] in branching]:
        uncertainty = fit.derived(lambda analysis: SplitPaths(graph_of(analysis), split))
        frame = as_frame(uncertainty.table(lambda v: v, fit.level), pd.RangeIndex(len(split)))
        found |= {path: frame.loc[j] for j, path in enumerate(split)}
    return found
