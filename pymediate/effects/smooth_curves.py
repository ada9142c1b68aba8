"""The fitted curve of a smooth term s(x): mean(E[V | x, rest]) over the rows, on a grid of x.

V is the mediator or the outcome, and the rest of its model's variables stay as observed.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymediate.choices import Role
from pymediate.effects.engines import standardized_means
from pymediate.errors import MediationError, listing
from pymediate.inference.effects import as_frame
from pymediate.methods.analysis import Fit

_GRID_POINTS = 40


def smooth_curves(fit: Fit, variable: str | None, role: Role) -> tuple[str, list[pd.DataFrame]]:
    """The model's mean along a smoothed variable: one curve, or one for each arm if they differ."""
    sample, component = fit.sample, fit.component
    equation = sample.equation(role)
    terms = equation.formula.terms
    if fit.first.estimator.model(role) is None or not terms.smoothed:
        raise MediationError(
            f"plot_smooth() needs a model-based fit with an s(...) term in the {role} formula."
        )
    if variable is None:
        mediators = [mediator.response.column for mediator in sample.in_focus]
        variable = next((name for name in mediators if name in terms.smoothed), terms.smoothed[0])
    if variable not in terms.smoothed:
        raise MediationError(
            f"{variable!r} has no smooth in the {role} formula; {listing(terms.smoothed)} has."
        )
    observed = sample.data.numbers(variable)
    grid = np.linspace(observed.min(), observed.max(), _GRID_POINTS)
    at = {name: value for name, value in sample.at.items() if name != variable}
    settings = [at]
    if sample.treatment in terms.partners(variable):
        settings = [{**at, sample.treatment: value} for value in sample.contrast]
    if role == "outcome":
        fit.method.require("controlled_direct", fit.first.setting)
    place = [other is equation for other in sample.formulas.equations].index(True)
    held = variable, grid
    means = fit.derived(lambda analysis: standardized_means(analysis, place, held, settings))
    size = len(grid) * len(settings)
    if role == "mediator":
        component = max(len(sample.mediator.components) - 1, 0)
    frame = as_frame(
        means.take(size * component + np.arange(size)).table(lambda v: v, fit.level),
        pd.Index(np.tile(grid, len(settings))),
    )
    return variable, [frame.iloc[start : start + len(grid)] for start in range(0, size, len(grid))]
