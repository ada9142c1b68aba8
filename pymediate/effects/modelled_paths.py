"""The legs of the indirect path, controlled direct effects, and fitted curves, from the models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing
from pymediate.inference.effects import as_frame
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.regressions.standardization import StandardizedMeans


def _standardized(
    fit: Fit,
    role: Role,
    held: tuple[str, Array] | None = None,
    settings: Sequence[Mapping[str, Any]] | None = None,
    joinable: bool = False,
) -> Uncertainty:
    if role == "outcome":
        fit.method.require("controlled_direct", fit.first.setting)

    def statistic(analysis: Analysis) -> Statistic:
        sample, estimator = analysis.sample, analysis.estimator
        model = estimator.model(role)
        assert isinstance(estimator, ModelStatistic) and model is not None
        design = sample.design(sample.equation(role).formula.terms)
        return StandardizedMeans(sample, estimator.models, model, design, held, settings)

    return fit.derived(statistic, joinable)


def unit_step(sample: Sample, mediator: Response) -> tuple[Array, float]:
    """Two values and their distance: about a numeric mean, or the first and last level."""
    if mediator.categorical:
        return np.array([0.0, len(mediator.levels) - 1]), 1.0
    step = 1e-3 * mediator.values.std()
    return np.average(mediator.values, weights=sample.weights) + np.array([-step, step]) / 2, step


def modelled_legs(fit: Fit) -> pd.DataFrame:
    sample, mediator = fit.sample, fit.sample.mediator

    def moved(means: Array) -> Array:
        *_, control, treated = np.split(means, means.shape[-1], axis=-1)
        return treated - control

    frame = as_frame(_standardized(fit, "mediator").table(moved, fit.level), pd.Index(["first"]))
    if fit.method.refusal("controlled_direct", fit.first.setting):
        return frame
    ends, step = unit_step(sample, mediator)

    def slopes(means: Array) -> Array:
        low, high = means[..., ::2], means[..., 1::2]
        by_arm = (high - low) / step
        return np.concatenate([by_arm, by_arm.mean(axis=-1, keepdims=True)], axis=-1)

    held = _standardized(fit, "outcome", (mediator.column, mediator.to_column(ends)))
    second = fit.four_means(held).table(slopes, fit.level)
    return pd.concat([frame, as_frame(second, pd.Index(["control", "treated", "average"]))])


def modelled_means(fit: Fit, values: Array, joinable: bool) -> Uncertainty:
    held = _standardized(fit, "outcome", (fit.sample.mediator.column, values), joinable=joinable)
    size = 2 * len(values)
    return held.take(size * fit.component + np.arange(size))


def smooth_curves(fit: Fit, variable: str | None, role: Role) -> tuple[str, list[pd.DataFrame]]:
    """The model's mean along a smoothed variable: one curve, or one for each arm if they differ."""
    sample, component = fit.sample, fit.component
    terms = sample.equation(role).formula.terms
    if fit.first.estimator.model(role) is None or not terms.smoothed:
        raise MediationError(
            f"plot_smooth() needs a model-based fit with an s(...) term in the {role} formula."
        )
    if variable is None:
        mediators = [equation.response.column for equation in sample.in_focus]
        variable = next((name for name in mediators if name in terms.smoothed), terms.smoothed[0])
    if variable not in terms.smoothed:
        raise MediationError(
            f"{variable!r} has no smooth in the {role} formula; {listing(terms.smoothed)} has."
        )
    observed = sample.data.numbers(variable)
    grid = np.linspace(observed.min(), observed.max(), 40)
    at = {name: value for name, value in sample.at.items() if name != variable}
    settings = [at]
    if sample.treatment in terms.partners(variable):
        settings = [{**at, sample.treatment: value} for value in sample.contrast]
    held = _standardized(fit, role, (variable, grid), settings)
    size = len(grid) * len(settings)
    if role == "mediator":
        component = max(len(sample.mediator.components) - 1, 0)
    frame = as_frame(
        held.take(size * component + np.arange(size)).table(lambda v: v, fit.level),
        pd.Index(np.tile(grid, len(settings))),
    )
    return variable, [frame.iloc[start : start + len(grid)] for start in range(0, size, len(grid))]
