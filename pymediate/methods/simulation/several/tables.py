"""A graph's arrows, its indirect paths and its controlled effects, with the fit's uncertainty."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.inference.effects import as_frame
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.modelling.joined import Joined
from pymediate.methods.modelling.paths import unit_step
from pymediate.methods.modelling.standardized import StandardizedMeans
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.methods.simulation.several.graph import Graph
from pymediate.methods.simulation.several.paths import MOST_PATHS, Path, SplitPaths, paths_from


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
