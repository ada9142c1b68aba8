"""The outcome's means with the mediator held at a value, behind controlled direct effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymediate.effects import graph_paths
from pymediate.effects.modelled_paths import modelled_means
from pymediate.effects.weighted.paths import WeightedPaths, is_by_weights
from pymediate.errors import MediationError
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Fit


def held_means(fit: Fit, m: Any, joinable: bool = False) -> tuple[list[Any], Uncertainty]:
    """The mediator's values ``m`` as a list, and E[Y(0, m)] at each, then E[Y(1, m)]."""
    is_several = np.iterable(m) and not isinstance(m, str | Mapping)
    given = list(m) if is_several else [m]
    if not given:
        raise MediationError("controlled_direct() needs at least one value of the mediator.")
    values: list[Any] = [_held(fit, value) for value in given]
    if not fit.sample.formulas.is_graph:
        values = [value for held in values for value in held.values()]
    fit.method.require("controlled_direct", fit.first.setting)
    held = np.array(values, dtype=object)
    if is_by_weights(fit):
        return given, WeightedPaths(fit).held_means(held)
    if fit.sample.formulas.is_graph:
        return given, graph_paths.held_means(fit, values, joinable)
    return given, modelled_means(fit, held, joinable)


def _held(fit: Fit, given: Any) -> dict[str, Any]:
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
