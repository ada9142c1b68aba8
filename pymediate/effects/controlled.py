"""Controlled direct effects, and the four-way decomposition that builds on them.

Both need the controlled means E[Y(t, m)], of the outcome with the treatment set to t and the
mediators in focus held at m. With mean() the weighted mean over the rows, and X the covariates,

    E[Y(t, m)] = mean(E[Y | T = t, M = m, X])

In a graph, any modelled variable that is not held is first integrated out over its own model, given
t, m and X (the g-formula; Hernán and Robins 2020). The controlled direct effect is
CDE(m) = E[Y(1, m)] - E[Y(0, m)]. ``scales.py`` takes that contrast, on any scale.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.effects.engines import Joined, engine, graph_of, standardized_means
from pymediate.effects.weighted.paths import WeightedPaths
from pymediate.errors import MediationError
from pymediate.inference.effects import as_frame, effect_table, effects_of, without_rounding
from pymediate.inference.uncertainty import Uncertainty, join
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.methods.simulation.several.graph import Graph

FOUR_WAY = (
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
    "pure_indirect",
    "total",
)


def controlled_means(fit: Fit, m: Any, joinable: bool = False) -> tuple[list[Any], Uncertainty]:
    """The user's ``m`` as a list; and the vector of E[Y(0, m)] at each value, then E[Y(1, m)].

    ``joinable`` means can be joined with the fit's four means, to covary with them.
    """
    is_several = np.iterable(m) and not isinstance(m, str | Mapping)
    given = list(m) if is_several else [m]
    if not given:
        raise MediationError("controlled_direct() needs at least one value of the mediator.")
    settings = [_by_column(fit, value) for value in given]
    fit.method.require("controlled_direct", fit.first.setting)
    if engine(fit) == "graph":
        return given, _on_graph(fit, settings, joinable)
    values = np.array([setting[fit.sample.mediator.column] for setting in settings], dtype=object)
    if engine(fit) == "weights":
        return given, WeightedPaths(fit).controlled_means(values)
    return given, _by_outcome_model(fit, values, joinable)


def _by_column(fit: Fit, given: Any) -> dict[str, Any]:
    """A value of each mediator in focus, by column."""
    columns = [equation.response.column for equation in fit.sample.in_focus]
    if len(columns) == 1 and not isinstance(given, Mapping):
        given = {columns[0]: given}
    if not isinstance(given, Mapping) or set(given) != set(columns):
        example = ", ".join(f"{column!r}: ..." for column in columns[:8])
        raise MediationError(
            f"Give a value for each mediator, as {{{example}}}. To hold only one of several, "
            f"ask its own result in fit.through."
        )
    return {c: fit.sample.value(c, given[c], "controlled_direct()") for c in columns}


def _by_outcome_model(fit: Fit, values: Array, joinable: bool) -> Uncertainty:
    held, size = (fit.sample.mediator.column, values), 2 * len(values)
    means = fit.derived(lambda analysis: standardized_means(analysis, -1, held), joinable)
    return means.take(size * fit.component + np.arange(size))


def _on_graph(fit: Fit, settings: Sequence[Mapping[str, Any]], joinable: bool) -> Uncertainty:
    def statistic(analysis: Analysis) -> Joined:
        parts = []
        for held in settings:
            graph = Graph(analysis.sample, graph_of(analysis).fitted, held)
            parts.append(GraphMeans(graph, [[graph.scenario(t, t) for t in (0, 1)]]))
        return Joined(analysis.sample, parts, slice(2 * fit.component, 2 * fit.component + 2))

    arm_by_arm = np.arange(2 * len(settings)).reshape(-1, 2).T.ravel()
    return fit.derived(statistic, joinable).take(arm_by_arm)


def four_way(fit: Fit, m: Any) -> pd.DataFrame:
    """The total effect in four parts (VanderWeele 2014), at the mediator's reference value ``m``.

    With yts = E[Y(t, M(s))], they are

        controlled direct       CDE(m)
        reference interaction   y10 - y00 - CDE(m)
        mediated interaction    y11 - y10 - y01 + y00
        pure indirect           y01 - y00
    """
    if "interaction" not in fit.method.effects:
        raise MediationError(
            "four_way() needs all four means, and this fit has three. "
            "Use decomposition='three_way'."
        )
    given, held = controlled_means(fit, m, joinable=True)
    if len(given) != 1:
        raise MediationError("four_way() takes one value of the mediator, its reference.")

    def parts(values: Array) -> Array:
        """``values`` is ``(..., 6)``: the four means, E[Y(0, m)] and E[Y(1, m)]."""
        natural = effects_of(
            values[..., :4], ["ade_control", "interaction", "acme_control", "total"]
        )
        controlled = values[..., 5:] - values[..., 4:5]
        rest = without_rounding(natural[..., :1] - controlled, values)
        return np.concatenate([controlled, rest, natural[..., 1:]], axis=-1)

    estimates = effect_table(join(fit.means, held), parts, FOUR_WAY, fit.level)
    return as_frame(estimates, pd.Index(FOUR_WAY, name="effect"))
