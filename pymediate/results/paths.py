"""The legs of the indirect path, controlled direct effects, and fitted curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing
from pymediate.estimators.marginal_quantile import MarginalQuantile
from pymediate.estimators.mediator_effects import MediatorEffects
from pymediate.estimators.standardized import StandardizedMeans
from pymediate.estimators.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Uncertainty
from pymediate.options import InstrumentalVariable
from pymediate.results.analysis import Analysis, derived
from pymediate.results.effects import as_frame

LEGS = [
    "treatment_on_mediator",
    "mediator_on_outcome_control",
    "mediator_on_outcome_treated",
    "difference",
]


def has_models(analysis: Analysis) -> bool:
    return isinstance(analysis.estimator, ModelStatistic)


def _standardized(
    analyses: Sequence[Analysis],
    role: str,
    held: tuple[str, Array] | None = None,
    settings: Any = None,
) -> Uncertainty:
    def statistic(analysis: Analysis) -> Statistic:
        sample, estimator = analysis.sample, analysis.estimator
        assert isinstance(estimator, ModelStatistic)
        design = sample.design(getattr(sample, f"{role}_formula").terms)
        if isinstance(analysis.method, InstrumentalVariable) and role == "outcome":
            raise MediationError(
                "method='iv' has no model of the outcome given the mediator. Use "
                "method='simulation'."
            )
        if isinstance(estimator, MarginalQuantile) and role == "outcome":
            raise MediationError(
                "This needs conditional quantiles. Use Simulation(quantile_type='conditional')."
            )
        model = getattr(estimator, f"{role}_model")
        return StandardizedMeans(sample, estimator.models, model, design, held, settings)

    return derived(analyses, statistic)


def _weighted(analyses: Sequence[Analysis], component: int) -> tuple[Uncertainty, float, float]:
    """The weighted regressions, with the centre and unit of a numeric mediator."""
    values = analyses[0].sample.mediator.values
    centre, spread = float(values.mean()), float(values.std())

    def statistic(analysis: Analysis) -> Statistic:
        if analysis.weighting is None or not analysis.weighting.has_densities:
            raise MediationError("This needs a model of the mediator, which learners do not give.")
        return MediatorEffects(
            analysis.sample, analysis.method, analysis.weighting, component, centre, spread
        )

    return derived(analyses, statistic), centre, spread


def weighted_legs(analyses: Sequence[Analysis], component: int, level: float) -> pd.DataFrame:
    uncertainty, _, spread = _weighted(analyses, component)
    mediator = analyses[0].sample.mediator

    def legs(values: Array) -> Array:
        means, slopes = np.moveaxis(values.reshape(*values.shape[:-1], 2, 2, -1), -3, 0)
        moved = (means[..., 1, 1:] - means[..., 0, 1:]) * (1 if mediator.categorical else spread)
        slopes = (
            slopes[..., 1:] - slopes[..., :1] if mediator.categorical else slopes[..., 1:] / spread
        )
        control, treated = slopes[..., 0, :], slopes[..., 1, :]
        return np.concatenate([moved, control, treated, treated - control], axis=-1)

    index = pd.Index(LEGS, name="effect")
    if mediator.components:
        index = pd.MultiIndex.from_product([LEGS, mediator.levels[1:]], names=["effect", "level"])
    return as_frame(uncertainty.table(legs, level), index)


def modelled_legs(analyses: Sequence[Analysis], component: int, level: float) -> pd.DataFrame:
    """One unit of a numeric mediator about its mean; otherwise its last level against its first."""
    sample = analyses[0].sample
    mediator = sample.mediator
    first = _standardized(analyses, "mediator").table(lambda v: v[..., -1:] - v[..., -2:-1], level)
    frame = as_frame(first, pd.Index(LEGS[:1]))
    if isinstance(analyses[0].method, InstrumentalVariable) or isinstance(
        analyses[0].estimator, MarginalQuantile
    ):
        return frame
    if mediator.categorical:
        ends, step = np.array([0.0, len(mediator.levels) - 1]), 1.0
    else:
        step = 1e-3 * mediator.values.std()
        ends = np.average(mediator.values, weights=sample.weights) + np.array([-step, step]) / 2
    held = _standardized(analyses, "outcome", (mediator.column, mediator.to_column(ends)))
    second = held.take(4 * component + np.arange(4)).table(
        lambda v: (v[..., 1::2] - v[..., ::2]) / step, level
    )
    return pd.concat([frame, as_frame(second, pd.Index(LEGS[1:3]))])


def legs(analyses: Sequence[Analysis], component: int, level: float) -> pd.DataFrame:
    if has_models(analyses[0]):
        return modelled_legs(analyses, component, level)
    frame = weighted_legs(analyses, component, level)
    mediator = analyses[0].sample.mediator
    return frame.xs(mediator.levels[-1], level="level") if mediator.components else frame


def controlled_direct(
    analyses: Sequence[Analysis], m: Any, component: int, level: float
) -> pd.DataFrame:
    sample = analyses[0].sample
    given = list(m) if np.iterable(m) and not isinstance(m, str) else [m]
    if not given:
        raise MediationError("controlled_direct() needs at least one value of the mediator.")
    name, count = sample.mediator.column, len(given)
    values = np.array(
        [sample.value(name, value, "controlled_direct()") for value in given], dtype=object
    )
    if has_models(analyses[0]):
        held = _standardized(analyses, "outcome", (name, values))
        own = held.take(2 * count * component + np.arange(2 * count))
        found = own.table(lambda v: v[..., count:] - v[..., :count], level)
    else:
        uncertainty, centre, spread = _weighted(analyses, component)
        rows = _mediator_columns(sample, values, centre, spread)
        width = rows.shape[1]
        found = uncertainty.table(
            lambda v: (v[..., -width:] - v[..., -2 * width : -width]) @ rows.T, level
        )
    return as_frame(found, pd.Index(given, name=name))


def _mediator_columns(sample: Sample, values: Array, centre: float, spread: float) -> Array:
    mediator = sample.mediator
    if mediator.originals is not None:
        return np.equal.outer(values, mediator.originals).astype(float)
    if mediator.name != mediator.column:
        raise MediationError(
            f"By weighting, controlled_direct() needs the mediator itself on the left of its "
            f"formula, not {mediator.name}. Add that as a column, or use method='simulation'."
        )
    return np.column_stack([np.ones(len(values)), (values.astype(float) - centre) / spread])


def smooth_curves(
    analyses: Sequence[Analysis], variable: str | None, role: str, component: int, level: float
) -> tuple[str, dict[str, pd.DataFrame]]:
    """The model's mean along a smoothed variable: one curve, or one for each arm if they differ."""
    sample = analyses[0].sample
    terms = getattr(sample, f"{role}_formula").terms
    if not has_models(analyses[0]) or not terms.smoothed:
        raise MediationError(
            f"plot_smooth() needs a model-based fit with an s(...) term in the {role} formula."
        )
    if variable is None:
        variable = (
            sample.mediator.column
            if sample.mediator.column in terms.smoothed
            else terms.smoothed[0]
        )
    if variable not in terms.smoothed:
        raise MediationError(
            f"{variable!r} has no smooth in the {role} formula; {listing(terms.smoothed)} has."
        )
    observed = sample.numbers(variable)
    grid = np.linspace(observed.min(), observed.max(), 40)
    at = {name: value for name, value in sample.at.items() if name != variable}
    settings = {"": at}
    if sample.treatment in terms.partners(variable):
        settings = {
            sample.arm_name(arm): {**at, sample.treatment: sample.contrast[arm]} for arm in (0, 1)
        }
    held = _standardized(analyses, role, (variable, grid), list(settings.values()))
    size = len(grid) * len(settings)
    if role == "mediator":
        component = max(len(sample.mediator.components) - 1, 0)
    frame = as_frame(
        held.take(size * component + np.arange(size)).table(lambda v: v, level),
        pd.Index(np.tile(grid, len(settings))),
    )
    return variable, {
        name: frame.iloc[j * len(grid) : (j + 1) * len(grid)] for j, name in enumerate(settings)
    }
