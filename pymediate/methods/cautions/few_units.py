"""Where one unit carries an effect, so that no correction makes a robust interval valid."""

from __future__ import annotations

import numpy as np

from pymediate.design.multilevel import is_constant
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.inference.few_units import FewUnits

_MOST_FROM_ONE = 0.9  # of an effect's variance; two treated clusters of like size give 0.5 each
_FEWEST_FOR_WEIGHTING = 15  # clusters in an arm, or degrees of freedom
_NOTED_WIDENING = 1.08  # an uncorrected 95% interval then covers 93%
_INVALID = "No robust or resampled interval is valid then, and these may be far too narrow."


def one_unit_notes(sample: Sample, found: FewUnits | None) -> list[Note]:
    """``found`` is None where the errors are the model's own, or leverage is even."""
    if found is None:
        return []
    lone = [
        arm for arm in (0, 1) if sample.has_arms and not np.ptp(sample.units[sample.arm == arm])
    ]
    if lone:
        unit = _unit_name(sample, sample.units[sample.arm == lone[0]][0])
        finding = f"The arm {sample.arm_name(lone[0])} lies wholly in {unit}"
    elif found.largest > _MOST_FROM_ONE:
        unit = _unit_name(sample, found.unit)
        finding = f"{found.largest:.0%} of an effect's variance comes from {unit}"
    else:
        return []
    text = f"{finding}, so the data cannot show how much such units vary. {_INVALID}"
    for_reader = "A single unit carried an effect, so its interval may be far too narrow."
    return [Note(f"{text} {_remedy(sample)}", warn=True, for_reader=for_reader)]


def _unit_name(sample: Sample, unit: int) -> str:
    row = np.argmax(sample.units == unit)
    if grouping := sample.unit_grouping:
        return f"one group of {grouping.column!r} ({grouping.labels[grouping.codes[row]]})"
    return f"one row (index {sample.index[row]})"


def _remedy(sample: Sample) -> str:
    if sample.weight_column and not sample.unit_grouping:
        return f"Check that row, and cap the largest weights in {sample.weight_column!r}."
    if grouping := sample.unit_grouping:
        if not is_constant(sample, sample.treatment, grouping):  # a random intercept cancels out
            return (
                "Only more such groups can mend that: report the estimates without these intervals."
            )
        return (
            "If you can assume that it varies as the other groups do, take the errors from a "
            f"model: write (1 | {grouping.column}) in each formula, with method='simulation' and "
            "without absorbed effects, cluster=, robust= or resampling."
        )
    if "totals" in sample.outcome.companions:
        return "Check that row, or let all rows count alike: model the share itself, not cbind()."
    return (
        "Check that row. If you can assume that it varies as the others do, use "
        "method='simulation' without robust= or resampling."
    )


def weighting_notes(sample: Sample, found: FewUnits | None) -> list[Note]:
    """For a method that weights, whose correction is an approximate one."""
    if sample.cluster is None or sample.site:
        return []
    fewest = min(len(np.unique(sample.units[sample.arm == arm])) for arm in (0, 1))
    if min(fewest, found.freedom if found else np.inf) >= _FEWEST_FOR_WEIGHTING:
        return []
    text = (
        f"In one arm, fewer than {_FEWEST_FOR_WEIGHTING} groups of {sample.cluster.column!r} carry "
        "the effects. With weights fitted to so few, the indirect effect's interval can be too "
        "narrow. Prefer method='simulation', with analytic or quasi-Bayesian intervals."
    )
    for_reader = "Few clusters carried the effects, so the intervals may be somewhat too narrow."
    return [Note(text, warn=True, for_reader=for_reader)]


def export_notes(found: FewUnits | None) -> list[Note]:
    """statsmodels has one covariance and one number of degrees of freedom for all coefficients."""
    if found is None or found.widening < _NOTED_WIDENING:
        return []
    text = (
        "A few units carry this fit's effects, and the exported model's errors do not allow for "
        "that. Take errors and intervals from coefficients(), which does."
    )
    return [Note(text, warn=True)]
