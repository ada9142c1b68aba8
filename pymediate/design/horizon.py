"""The time by which a survival outcome is judged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError

_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9])


def arms(sample: Sample) -> Iterator[tuple[str, Array]]:
    """The name and the rows of each arm; of the whole sample, for a dose."""
    if sample.has_arms:
        for arm in (0, 1):
            yield f"the arm {sample.arm_name(arm)}", sample.arm == arm
    else:
        yield "the sample", np.ones(len(sample), dtype=bool)


def default_horizon(samples: Sequence[Sample]) -> float:
    """The latest round time at which every arm, of every subgroup, has a tenth still at risk."""
    latest = np.inf
    for sample in samples:
        groups = sample.sampling.by.codes if sample.sampling.by else np.zeros(len(sample))
        for _, rows in arms(sample):
            for group in np.unique(groups[rows]):
                times = sample.outcome.values[rows & (groups == group)]
                latest = min(latest, np.quantile(times, 0.9, method="lower"))
    if not latest > 0:
        raise MediationError("Nine in ten of an arm's times are zero. Pass horizon=.")
    return round_down(latest)


def round_down(time: float) -> float:
    candidates = np.array([float(f"{r}e{int(np.floor(np.log10(time)))}") for r in _ROUND])
    return float(candidates[candidates <= time * (1 + 1e-12)].max())


def at_horizon(sample: Sample, horizon: float, measure: str) -> Sample:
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
