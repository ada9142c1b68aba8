"""Whether the weights for censoring did their job.

Right ones sum to the arm's size, and give the rows that count the whole arm's covariates. They
cannot where some rows have no chance of being followed to the horizon, as with late entrants to a
study that closes on one date.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array, residuals
from pymediate.design.horizon import round_down
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.inference.uncertainty import Estimates
from pymediate.methods.survival.censoring import Censoring
from pymediate.methods.weighting.weight_checks import FALSE_ALARMS, NOTED_BIAS, Gap, one_of

_TESTS = 6  # three in each arm
_HEAVIEST = 0.05  # one row's share of its arm
_SOONEST_CENSORED = 0.02  # the share of the rows whose follow-up sets the advised horizon
_NAMED_CORRELATION = 0.3  # of a covariate with the length of follow-up
_NOTED_SHORTFALL = 0.02  # of an arm


def censoring_checks(
    sample: Sample, censoring: Censoring, predicted: Array, adjustment: Array, means: Estimates
) -> list[Note]:
    """``predicted`` ``(rows, 2)`` is the outcome as each arm's regression predicts it, and
    ``adjustment`` ``(rows,)`` the part of it that the precision covariates take out. An imbalance
    in either is an error of that size. ``means`` are y00 and y11."""
    outcome = sample.outcome
    assert outcome.timed is not None
    survivor = {"risk": 0.0, "survival": 1.0, "rmst": outcome.timed.horizon}[outcome.timed.measure]
    for arm in (0, 1):
        values = np.column_stack([predicted[:, arm], adjustment])
        values -= values[sample.arm == arm].mean(axis=0)
        excess, *biases = _evident(censoring, arm, np.column_stack([np.ones(len(values)), values]))
        # The rows that the weights fail to stand for are those who outlast their follow-up.
        biases.append(excess * (means.estimate[arm] - survivor))
        gap = Gap(max(biases, key=abs), means.std_error[arm])
        if abs(gap.bias) > NOTED_BIAS * gap.effect_error:
            return [_unrepresented(sample, arm, excess * (gap.bias == biases[-1]), gap)]
    return _heavy_row(sample, censoring)


def _evident(censoring: Censoring, arm: int, values: Array) -> Array:
    """``Censoring.imbalance``, with zero for what is within chance."""
    gaps, errors = censoring.imbalance(arm, values)
    return gaps * (np.abs(gaps) > -special.ndtri(FALSE_ALARMS / (2 * _TESTS)) * errors)


def _unrepresented(sample: Sample, arm: int, excess: float, gap: Gap) -> Note:
    name, horizon = _early_censoring(sample, arm)
    finding = "do not make the rows that were followed resemble the whole arm"
    if excess:
        finding = f"stand for {1 + excess:.0%} of its rows"
    cause = "Some rows may have no chance of being followed to the horizon"
    remedies = ["use method='simulation', whose model carries on past a row's follow-up"]
    remedies.append(f"choose horizon={horizon:g}" if horizon else "choose an earlier horizon")
    if name:
        cause = f"At some values of {name!r}, few rows or none can be followed to the horizon"
        remedies.append(f"if {name!r} does not predict the event, leave it out of the formulas")
    return Note(
        f"In the arm {sample.arm_name(arm)}, the weights for censoring {finding}, so its mean is "
        f"off by {gap}. {cause}. {one_of(*remedies)}",
        warn=True,
        for_reader="The weights for censoring did not represent all rows at the horizon, so the "
        "effects may be biased.",
    )


def _early_censoring(sample: Sample, arm: int) -> tuple[str, float | None]:
    """The covariate that says most about when a row is censored, if one stands out; and a round
    horizon that the rows censored soonest can reach, if that leaves a tenth of the present one."""
    outcome, matrix = sample.outcome, sample.design(sample.pretreatment_terms()).matrix
    assert outcome.timed is not None
    horizon = outcome.timed.horizon
    rows = np.flatnonzero((sample.arm == arm) & ~(outcome.events & (outcome.values <= horizon)))
    follow_up = np.minimum(outcome.values[rows], horizon)
    times = follow_up - follow_up.mean()
    best, name, predicted = _NAMED_CORRELATION**2 * times @ times, "", None
    for candidate in sample.pretreatment_terms().variables:
        own = [j for j, column in enumerate(matrix.columns) if column.variables == (candidate,)]
        fitted = times - residuals(times, _standardised(matrix.values[rows][:, own]))
        if fitted @ fitted > best:
            best, name, predicted = fitted @ fitted, candidate, fitted
    if predicted is None:
        return "", None
    soonest = predicted <= np.quantile(predicted, _SOONEST_CENSORED) + 1e-9 * np.ptp(predicted)
    reach = float(np.quantile(follow_up[soonest], 0.25))
    return name, round_down(reach) if horizon / 10 < reach < horizon else None


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def weighting_advice(sample: Sample) -> str:
    """How a warning about a survival model may send its user to RMPW; empty if it should not."""
    if not sample.has_arms:
        return ""
    censoring = Censoring(sample, ())
    for arm in (0, 1):
        if _evident(censoring, arm, np.ones((len(sample), 1)))[0] < -_NOTED_SHORTFALL:
            name, horizon = _early_censoring(sample, arm)
            if horizon is None:
                return ""
            return f"method='rmpw' with horizon={horizon:g}, which rows at every {name!r} can reach"
    return "method='rmpw'"


def _heavy_row(sample: Sample, censoring: Censoring) -> list[Note]:
    for arm in (0, 1):
        own = (censoring.fitted[0] * sample.weights)[sample.arm == arm]
        if (share := own.max() / own.sum()) > max(_HEAVIEST, 10 / len(own)):
            text = (
                f"So many rows are censored that one stands for {share:.0%} of the arm "
                f"{sample.arm_name(arm)}, and the intervals can be too narrow. Choose an earlier "
                "horizon, or use method='simulation'."
            )
            return [Note(text, warn=True)]
    return []
