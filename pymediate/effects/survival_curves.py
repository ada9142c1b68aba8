"""The four counterfactual survival curves S_ts(u) = P(Y(t, M(s)) > u), up to the horizon.

A weighting method takes its four weighted means of the indicator of being alive at u. A model-based
one evaluates its four means with the horizon moved to u, through the parameters: a Cox model takes
its baseline hazard at u, and a Weibull model of shape k has k log(u / horizon) added to its log
cumulative hazard. With imputations the curves are averaged.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.families.survival import Weibull
from pymediate.fitting.survival.cox import CoxRegression
from pymediate.inference.effects import MEANS
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.analysis import Analysis, Fit

_MOST_TIMES = 120
_TIMES_AT_ONCE = 8  # which bounds the memory


def survival_curves(fit: Fit) -> pd.DataFrame:
    """By time, a column for each of the means that the fit has."""
    outcome = fit.sample.outcome
    if outcome.timed is None:
        raise MediationError("plot_survival() needs a survival outcome, Surv(time, event).")
    horizon = outcome.timed.horizon
    times = np.linspace(0, horizon, _MOST_TIMES + 1)[1:-1] if is_smooth(fit) else _steps(fit)
    times = np.append(times, horizon)
    curves = np.mean([_curves(analysis, times) for analysis in fit.analyses], axis=0)
    frame = pd.DataFrame(np.vstack([np.ones(4), curves]), np.append(0, times), list(MEANS))
    return frame[fit.mean_table().index]


def _steps(fit: Fit) -> Array:
    """The times of the events before the horizon."""
    outcome = fit.sample.outcome
    assert outcome.timed is not None
    return np.unique(outcome.values[outcome.events & (outcome.values < outcome.timed.horizon)])


def is_smooth(fit: Fit) -> bool:
    """Whether the curves have no steps, or too many to see."""
    model = fit.first.estimator.outcome_model
    return bool(model and isinstance(model.family, Weibull)) or len(_steps(fit)) > _MOST_TIMES


def _curves(analysis: Analysis, times: Array) -> Array:
    """``(times, 4)``. Each time takes the place of one draw of the parameters."""
    sample, equation = analysis.sample, analysis.sample.formulas.outcome
    assert equation.response.timed is not None
    response = replace(
        equation.response, timed=replace(equation.response.timed, measure="survival")
    )
    sample = sample.with_outcome(response)
    estimator = analysis.method.keeping_every_row().estimate(sample, analysis.setting)[1]
    if not isinstance(estimator, ModelStatistic):
        # Every row that counts is followed to its event or to the horizon.
        parts = np.array_split(times, len(times) // _TIMES_AT_ONCE + 1)
        alive = (~response.events[:, None] | (response.values[:, None] > part) for part in parts)
        return np.vstack([estimator.means_of(indicators * 1.0) for indicators in alive])
    model = estimator.outcome_model
    assert model is not None
    params = [np.repeat(fitted, len(times), axis=0) for fitted in estimator.fitted]
    outcome_params = params[[other is model for other in estimator.models].index(True)]
    if isinstance(model, CoxRegression):
        outcome_params[:] = model.at_times(times)
    else:
        assert isinstance(model.family, Weibull)
        shifts = model.family.shape(model.data.split(model.params[None])[1]).item() * np.log(
            times / times[-1]
        )
        outcome_params[:, : model.data.rows.width] += np.outer(shifts, model.basis.restore[:, 0])
    return estimator.evaluate(params, None)[:, :4]
