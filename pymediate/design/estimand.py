"""What the effects compare: the contrast, any covariates held by ``at``, and the horizon."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of, match_value, order_pair
from pymediate.errors import MediationError, listing, plain

_ROUND_NUMBERS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9])
_HORIZON_QUANTILE = 0.9  # of the follow-up times, which leaves a tenth at risk


def with_contrast(sample: Sample, given: Any) -> Sample:
    """The sample with the ``given`` pair (control, treated), or with the default for None."""
    name = sample.treatment
    contrast = _choose_contrast(
        name,
        sample.data.column(name),
        given,
        name in sample.data.plain_text,
        sample.is_factor(name),
    )
    return replace(sample, contrast=contrast)


def _choose_contrast(
    name: str, column: pd.Series, given: Any, plain_text: bool, factor: bool
) -> tuple[Any, Any]:
    """``(control, treated)`` as the cleaned column holds them.

    The default is the two values of a binary treatment, and (0, 1) for a dose.
    """
    levels = levels_of(column)
    if len(levels) == 1:
        raise MediationError(
            f"The treatment {name!r} has one arm only: it is {plain(levels[0])!r} in every "
            "analysed row. Check the column, any filter, and missing values in the other arm."
        )
    discrete = factor or is_categorical(column) or len(levels) == 2
    if given is None and len(levels) == 2:
        control, treated = order_pair(column, plain_text)
        return control, treated
    if given is None and discrete:
        raise MediationError(
            f"The treatment {name!r} has {len(levels)} values ({listing(levels)}). Say which two "
            f"to compare, as contrast=({listing(levels[:2])})."
        )
    control, treated = (
        match_value(column, name, value, "contrast", discrete) for value in given or (0, 1)
    )
    if control == treated:
        raise MediationError(f"contrast compares {plain(control)!r} with itself. Give two values.")
    return control, treated


def held_at(sample: Sample, values: Mapping[str, Any]) -> Sample:
    """The sample with some covariates held at ``values`` in every prediction."""
    if not values:
        return sample
    used = sample.formulas.terms.variables
    covariates = [name for name in used if name not in sample.formulas.causes]
    at = {}
    for name, value in values.items():
        if name not in covariates:
            raise MediationError(
                f"at sets {name!r}, which is not a covariate in the formulas "
                f"({listing(covariates, 12) or 'they have none'}). For the treatment use "
                "contrast=, and for the mediator controlled_direct()."
            )
        at[name] = sample.value(name, value, "at")
    return replace(sample, at=at)


def arms(sample: Sample) -> Iterator[tuple[str, Array]]:
    """The name and the rows of each arm; of the whole sample, for a dose."""
    if sample.has_arms:
        for arm in (0, 1):
            yield f"the arm {sample.arm_name(arm)}", sample.arm == arm
    else:
        yield "the sample", np.ones(len(sample), dtype=bool)


def default_horizon(samples: Sequence[Sample]) -> float:
    """The latest round time at which every arm, of every subgroup, has a tenth still at risk.

    It is the smallest of their 90th percentiles of follow-up time, censored or not, rounded down.
    The rule is this package's own.
    """
    latest = np.inf
    for sample in samples:
        groups = sample.sampling.by.codes if sample.sampling.by else np.zeros(len(sample))
        for _, rows in arms(sample):
            for group in np.unique(groups[rows]):
                times = sample.outcome.values[rows & (groups == group)]
                latest = min(latest, np.quantile(times, _HORIZON_QUANTILE, method="lower"))
    if not latest > 0:
        raise MediationError("Nine in ten of an arm's times are zero. Pass horizon=.")
    return round_down(latest)


def round_down(time: float) -> float:
    """The largest r 10^k that is at most ``time``, for r in ``_ROUND_NUMBERS``."""
    candidates = np.array([float(f"{r}e{int(np.floor(np.log10(time)))}") for r in _ROUND_NUMBERS])
    return float(candidates[candidates <= time * (1 + 1e-12)].max())  # allowing for rounding


def at_horizon(sample: Sample, horizon: float, measure: str) -> Sample:
    """The sample with a horizon, which must lie between each arm's first event and last time."""
    outcome = sample.outcome
    assert outcome.timed is not None
    when = f"{outcome.timed.time} = {horizon:,g}"
    for name, rows in arms(sample):
        times, events = outcome.values[rows], outcome.events[rows]
        if not events.any():
            raise MediationError(
                f"There is no event ({outcome.timed.rule}) in {name}, so its risk cannot be "
                "modelled. Check the coding of the event; or merge groups, or widen the event."
            )
        if horizon > times.max():
            raise MediationError(
                f"The horizon, {when}, is past the follow-up of {name}, which ends at "
                f"{times.max():,g}. Choose an earlier one, in the same unit, or leave horizon out."
            )
        if horizon < times[events].min():
            raise MediationError(
                f"There is no event in {name} by the horizon, {when}; the first is at "
                f"{times[events].min():,g}. Choose a later horizon, in the same unit."
            )
    timed = replace(outcome.timed, horizon=horizon, measure=measure)
    return sample.with_outcome(replace(outcome, timed=timed))
