"""Path-specific effects: the indirect effect along each directed path T -> M1 -> ... -> Y.

A mediator's part of the indirect effect holds every path that begins with its arrow from the
treatment. To split that part, the mediator's descendants and the outcome must be linear, and
additive in the mediators. The effect along T -> M1 -> V2 -> ... -> Y is then

    mean over the rows, and over t = 0 and 1, of d(t) b3(t) b4(t) ...

Here d(t) is the change in the expected terms of V2's model that hold M1, as M1 alone goes from its
distribution under control to that under treatment, with all else in arm t. Each b(t) is the row's
slope along one of the further arrows, in arm t. In models with no interaction this is the product
of the path's coefficients (Hayes 2022).
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.effects.by_mediator import main_acme
from pymediate.effects.engines import graph_of
from pymediate.errors import MediationError
from pymediate.inference.effects import COLUMNS, as_frame
from pymediate.methods.analysis import Fit
from pymediate.methods.simulation.several.estimator import OnGraph
from pymediate.methods.simulation.several.graph import Graph, GraphAtParameters
from pymediate.methods.simulation.several.integral import Integral

MOST_PATHS = 2000

Path = tuple[int, ...]  # places among the sample's equations, ending with the outcome's


def needs_models(sample: Sample) -> bool:
    """Whether a mediator affects another, so that its part must be split."""
    return any(sample.formulas.parents[:-1]) and not sample.formulas.confounders


def indirect_paths(fit: Fit) -> pd.DataFrame:
    """A row for each path. ``fit`` must be model-based if its sample ``needs_models``."""
    sample, paths = fit.sample, _paths(fit.sample)
    names = [equation.response.name for equation in sample.formulas.equations]
    branching = {path[0] for path in paths if len(path) > 2}
    # The effect along a mediator's only path is that mediator's part.
    rows = {
        path: fit.parts[names[path[0]]].effects().loc[main_acme(fit)]
        for path in paths
        if path[0] not in branching
    }
    if split := [path for path in paths if path[0] in branching]:
        uncertainty = fit.derived(lambda analysis: SplitPaths(graph_of(analysis), split))
        frame = as_frame(uncertainty.table(lambda v: v, fit.level), pd.RangeIndex(len(split)))
        rows |= {path: frame.loc[j] for j, path in enumerate(split)}
    labels = [" -> ".join([sample.treatment, *(names[j] for j in path)]) for path in paths]
    return pd.DataFrame([rows[path] for path in paths], pd.Index(labels, name="path"), COLUMNS)


def _paths(sample: Sample) -> list[Path]:
    """Those that begin with a mediator in focus."""
    formulas = sample.formulas
    if len(formulas.mediators) == 1:  # a modelled confounder's paths are not told apart
        return [(len(formulas.confounders), len(formulas.modelled))]
    in_focus = {equation.response.name for equation in sample.in_focus}
    starts = [
        k
        for k, equation in enumerate(formulas.mediators)
        if equation.response.name in in_focus
        and sample.treatment in equation.formula.terms.variables
    ]
    paths = list(islice((path for k in starts for path in _paths_from(sample, k)), MOST_PATHS + 1))
    if len(paths) > MOST_PATHS:
        raise MediationError(
            f"The graph has over {MOST_PATHS:,} indirect paths. fit.through has them together, by "
            "their first mediator, and fit.paths() has the arrows."
        )
    return paths


def _paths_from(sample: Sample, place: int) -> Iterator[Path]:
    """The path straight to the outcome comes first."""
    if place == len(sample.formulas.modelled):
        yield (place,)
    children = [j for j, parents in enumerate(sample.formulas.parents) if place in parents]
    for child in children[-1:] + children[:-1]:
        yield from ((place, *rest) for rest in _paths_from(sample, child))


class SplitPaths(OnGraph):
    """The vector has the effect along each of the ``paths``, by the formula above."""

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
        super().__init__(
            graph, integrals, [scenario for group in self._scenarios.values() for scenario in group]
        )

    def values(self, at: GraphAtParameters, purpose: str) -> Array:
        """``(paths, draws, rows)``. ``changes`` holds d(0) and d(1), and ``slopes`` each b(t)."""
        changes, slopes = {}, {}
        for (k, child), integral in zip(self._first, self.integrals, strict=True):
            means = integral(at, self._scenarios[k], getattr(integral.rules, purpose))
            changes[k, child] = [means[1] - means[0], means[3] - means[2]]
        effects = np.zeros((len(self._paths), *at.base(-1).shape[2:]))
        for total, path in zip(effects, self._paths, strict=True):
            for t in (0, 1):
                effect = changes[path[0], path[1]][t][0]
                for parent, child in pairwise(path[1:]):
                    if (parent, child, t) not in slopes:
                        slopes[parent, child, t] = self._slope(at, parent, child, t)
                    effect = effect * slopes[parent, child, t]
                total += effect / 2
        return effects

    def _slope(self, at: GraphAtParameters, parent: int, child: int, arm: int) -> Array:
        """``(draws, rows)``. The child's model is a line in the parent, so two values give it."""
        terms, name = self.graph.terms[child], self.graph.variables[parent].column
        values, columns = terms.free[name].values, terms.using(name)
        ends = values.mean() + np.array([0, values.std()])
        low, high = terms.table(columns, arm, {name: ends[:, None, None]}, at.rows)
        return at.coefficients(child)[0][:, list(columns)] @ (high - low).T / values.std()


def _check_product(graph: Graph, path: Path) -> None:
    """Refuse a path whose effect is no such product, and so is not identified."""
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
