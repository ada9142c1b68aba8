"""The effects as functions of the four means y_ts = E[Y(t, M(s))], and their tables.

In the notation of Imai, Keele and Tingley (2010), with t = 0 for control and 1 for treated,

    acme(t) = y_t1 - y_t0         the average causal mediation (natural indirect) effect,
    ade(t) = y_1t - y_0t          the average (natural) direct effect,
    total = y_11 - y_00,
    interaction = acme(1) - acme(0),
    prop_mediated(t) = acme(t) / total.

Without an arm in its name, an effect is the mean of the two arms'. ``CONTRASTS`` has each effect's
coefficients on y00, y01, y10 and y11.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.inference.uncertainty import Estimates, Function, Uncertainty, with_ratios

_VANISHED = 1e-3  # a draw's mean counts as zero below this share of the fitted mean
_TRACE = 1e-7  # a fitted mean counts as zero below this share of the largest
# An effect is zero by design if its estimate and error are below these shares of the largest error.
_ZERO_ESTIMATE, _ZERO_ERROR = 1e-9, 1e-7
_CONTRAST_ROUNDING = 2e-14  # as a share of the largest mean
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
MEANS = ("y00", "y01", "y10", "y11")
CONTRASTS = {
    "acme_treated": (0, 0, -1, 1),
    "acme_control": (-1, 1, 0, 0),
    "ade_control": (-1, 0, 1, 0),
    "ade_treated": (0, -1, 0, 1),
    "acme": (-0.5, 0.5, -0.5, 0.5),
    "ade": (-0.5, -0.5, 0.5, 0.5),
    "interaction": (1, -1, -1, 1),
    "total": (-1, 0, 0, 1),
}
PROPORTIONS = {
    "prop_mediated": "acme",
    "prop_mediated_treated": "acme_treated",
    "prop_mediated_control": "acme_control",
}
ALL_EFFECTS = (*CONTRASTS, *PROPORTIONS)
TWO_WAY_EFFECTS = ("acme_treated", "ade_control", "total", "prop_mediated_treated")


def effects_of(means: Array, names: Sequence[str]) -> Array:
    """The effects ``names``, ``(..., effects)``, from the four ``means`` ``(..., 4)``."""
    needed = [PROPORTIONS.get(name, name) for name in names]
    needed = list(dict.fromkeys(needed if needed == list(names) else [*needed, "total"]))
    contrasts = np.array([CONTRASTS[name] for name in needed], dtype=float).T
    values = (means - means[..., :1]).reshape(-1, 4) @ contrasts
    values = without_rounding(
        values.reshape(*means.shape[:-1], len(needed)), means, _CONTRAST_ROUNDING
    )
    by_name = dict(zip(needed, np.moveaxis(values, -1, 0), strict=True))
    with np.errstate(all="ignore"):
        columns = [
            by_name[PROPORTIONS[n]] / by_name["total"] if n in PROPORTIONS else by_name[n]
            for n in names
        ]
    return np.stack(columns, axis=-1) + 0.0  # which turns -0.0 into 0.0


def without_rounding(values: Array, source: Array, noise: float = 1e-12) -> Array:
    """Set to zero the ``values`` within ``noise`` times the largest entry of their ``source``.

    Such a value, like the interaction in an additive linear model, is only rounding error. The
    imaginary part is kept, since it carries a complex-step derivative.
    """
    limit = noise * reduce(np.maximum, np.moveaxis(np.abs(source.real), -1, 0))[..., None]
    return values - np.where(np.abs(values.real) <= limit, values.real, 0)


@cache
def main_contrasts(size: int) -> Array:
    """``(size, effects)``: every component's direct, indirect and total effects from its means."""
    of_component = np.array(
        [weights for name, weights in CONTRASTS.items() if name != "interaction"]
    ).T
    contrasts = np.kron(np.eye(size // 4), of_component)
    contrasts.flags.writeable = False  # since it is shared
    return contrasts


def reported_contrasts(size: int) -> Array:
    """``(size, any)``: each four of the means themselves, and all their effects."""
    return np.kron(np.eye(size // 4), np.vstack([np.eye(4), *CONTRASTS.values()]).T)


def with_steps(count: int) -> Array:
    """``(count, any)``: some values themselves, and the step from each to the next."""
    return np.hstack([np.eye(count), np.diff(np.eye(count))])


def as_frame(estimates: Estimates, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({column: getattr(estimates, column) for column in COLUMNS}, index=index)


def effect_table(
    uncertainty: Uncertainty, function: Function, names: Sequence[str], level: float
) -> Estimates:
    """``function`` gives the effects ``names``; those that are zero by design get no error."""
    ratios = np.isin(names, list(PROPORTIONS))
    table = with_ratios(uncertainty, function, level, ratios)
    largest_error = table.std_error[~ratios & np.isfinite(table.std_error)].max(initial=0)
    scale = np.where(ratios, 1.0, largest_error)  # a proportion has no unit
    is_zero = (np.abs(table.estimate) <= _ZERO_ESTIMATE * scale) & (
        table.std_error <= _ZERO_ERROR * scale
    )
    zeroed = {name: np.where(is_zero, 0.0, getattr(table, name)) for name in COLUMNS[:4]}
    return replace(table, p_value=np.where(is_zero, 1.0, table.p_value), **zeroed)


def ratio_table(
    uncertainty: Uncertainty,
    names: Sequence[str],
    level: float,
    odds: bool,
    of: Function = lambda values: values,
) -> Estimates:
    """Risk ratios, rate ratios or odds ratios of the means, or of a function ``of`` them.

    With c an effect's contrast, and g the log, or the logit for ``odds``,

        ratio = exp(sum_ts c_ts g(y_ts)),    std_error = ratio * std_error(log ratio).

    The interval and the p-value are computed for the log ratio, and the limits are exponentiated.
    """
    means = uncertainty.point(of)
    # A model fitted at its limit leaves a trace where the mean is zero.
    trace = _TRACE * np.abs(means).max()
    if means.min() <= trace or (odds and means.max() >= 1 - _TRACE):
        means = np.where(np.abs(means) <= trace, 0, means)
        needs = "probabilities: a binary or categorical outcome" if odds else "positive means"
        raise MediationError(
            f"This scale needs {needs}, but the four means run from {means.min():.3g} to "
            f"{means.max():.3g}. Use scale='difference'."
        )

    def log_contrasts(values: Array) -> Array:
        values = of(values)
        logs = _log(values, means) - (_log(1 - values, 1 - means) if odds else 0)
        infinite = np.where(np.isinf(logs.real), logs.real, 0)
        # An infinite log reaches only the effects that use it; two that cancel leave NaN.
        infinite_part = [
            sum(w * infinite[..., k] for k, w in enumerate(CONTRASTS[n]) if w) for n in names
        ]
        return effects_of(np.where(infinite == 0, logs, 0), names) + np.stack(
            infinite_part, axis=-1
        )

    logs = effect_table(uncertainty, log_contrasts, names, level)
    ratio, low, high = np.exp([logs.estimate, logs.conf_low, logs.conf_high])
    return replace(
        logs, estimate=ratio, std_error=ratio * logs.std_error, conf_low=low, conf_high=high
    )


def _log(values: Array, fitted: Array) -> Array:
    """Minus infinity for a mean at or below zero, or as near it as a fit without events gets."""
    return np.where(values.real > _VANISHED * fitted, np.log(values), -np.inf)
