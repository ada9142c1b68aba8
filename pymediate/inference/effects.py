"""The effects as functions of the four means, and their tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.inference.uncertainty import Estimates, Function, Uncertainty, with_ratios

_VANISHED, _TRACE = 1e-3, 1e-7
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
    """``(..., 4)`` to ``(..., effects)``."""
    needed = [PROPORTIONS.get(name, name) for name in names]
    needed = list(dict.fromkeys(needed if needed == list(names) else [*needed, "total"]))
    contrasts = np.array([CONTRASTS[name] for name in needed], dtype=float).T
    values = (means - means[..., :1]).reshape(-1, 4) @ contrasts
    values = without_rounding(values.reshape(*means.shape[:-1], len(needed)), means, 2e-14)
    found = dict(zip(needed, np.moveaxis(values, -1, 0), strict=True))
    with np.errstate(all="ignore"):
        columns = [
            found[PROPORTIONS[n]] / found["total"] if n in PROPORTIONS else found[n] for n in names
        ]
    return np.stack(columns, axis=-1) + 0.0


def without_rounding(values: Array, source: Array, noise: float = 1e-12) -> Array:
    """What is zero but for the rounding of ``source``, such as a linear interaction, is zero."""
    limit = noise * reduce(np.maximum, np.moveaxis(np.abs(source.real), -1, 0))[..., None]
    return values - np.where(np.abs(values.real) <= limit, values.real, 0)


@cache
def main_contrasts(size: int) -> Array:
    """``(size, effects)``: every component's direct, indirect and total effects from its means."""
    one = np.array([weights for name, weights in CONTRASTS.items() if name != "interaction"]).T
    contrasts = np.kron(np.eye(size // 4), one)
    contrasts.flags.writeable = False  # since it is shared
    return contrasts


def reported_contrasts(size: int) -> Array:
    """``(size, any)``: each four of the means themselves, and all their effects."""
    return np.kron(np.eye(size // 4), np.vstack([np.eye(4), *CONTRASTS.values()]).T)


def with_steps(count: int) -> Array:
    """``(count, any)``: some values themselves, and the step from each to the next."""
    return np.hstack([np.eye(count), np.diff(np.eye(count))])


def as_frame(found: Estimates, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({column: getattr(found, column) for column in COLUMNS}, index=index)


def effect_table(
    uncertainty: Uncertainty, function: Function, names: Sequence[str], level: float
) -> Estimates:
    """``function`` gives the effects ``names``; those that are zero by design get no error."""
    ratios = np.isin(names, list(PROPORTIONS))
    found = with_ratios(uncertainty, function, level, ratios)
    largest_error = found.std_error[~ratios & np.isfinite(found.std_error)].max(initial=0)
    scale = np.where(ratios, 1.0, largest_error)  # a proportion has no unit
    null = (np.abs(found.estimate) <= 1e-9 * scale) & (found.std_error <= 1e-7 * scale)
    zeroed = {name: np.where(null, 0.0, getattr(found, name)) for name in COLUMNS[:4]}
    return replace(found, p_value=np.where(null, 1.0, found.p_value), **zeroed)


def ratio_table(
    uncertainty: Uncertainty,
    names: Sequence[str],
    level: float,
    odds: bool,
    of: Function = lambda values: values,
) -> Estimates:
    """Ratios or odds ratios of the means, or of a function ``of`` them."""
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
        endless = np.where(np.isinf(logs.real), logs.real, 0)
        # An infinite log reaches only the effects that use it; two that cancel leave NaN.
        reach = [sum(w * endless[..., k] for k, w in enumerate(CONTRASTS[n]) if w) for n in names]
        return effects_of(np.where(endless == 0, logs, 0), names) + np.stack(reach, axis=-1)

    logs = effect_table(uncertainty, log_contrasts, names, level)
    ratio, low, high = np.exp([logs.estimate, logs.conf_low, logs.conf_high])
    return replace(
        logs, estimate=ratio, std_error=ratio * logs.std_error, conf_low=low, conf_high=high
    )


def _log(values: Array, fitted: Array) -> Array:
    """Minus infinity for a mean at or below zero, or as near it as a fit without events gets."""
    return np.where(values.real > _VANISHED * fitted, np.log(values), -np.inf)
