"""The effect along each directed path, where the later models make it a product of slopes.

A mediator's part holds every path that begins with its arrow from the treatment. To split it, its
descendants and the outcome must be linear, and additive in the mediators. A path's effect in a row
is then what the mediator's change adds to its child, times the slopes of the further arrows.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.simulation.several.estimator import OnGraph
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
