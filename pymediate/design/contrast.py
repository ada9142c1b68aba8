"""What the effects compare: two values of the treatment, with any covariates held by ``at``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pymediate.design.formula.names import alias
from pymediate.design.recoded import left_behind, stored_functions
from pymediate.design.sample import Sample
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of, match_value, order_pair
from pymediate.design.written_treatment import doubt_contrast
from pymediate.errors import MediationError, Note, listing, plain

_SMALLEST_STEP = 1e-10  # SDs of the treatment


def with_contrast(sample: Sample, given: Any) -> Sample:
    name = sample.treatment
    contrast, notes = _choose_contrast(
        name, sample.frame[alias(name)], given, name in sample.plain_text, sample.is_factor(name)
    )
    if given is None:
        formulas = sample.modelled[0].formula.terms, sample.outcome_formula.terms
        labels = sample.label(name, contrast[0]), sample.label(name, contrast[1])
        notes += doubt_contrast(name, contrast, labels, formulas, sample.frame, sample.objects)
    return replace(sample, contrast=contrast).noting(*notes)


def _choose_contrast(
    name: str, column: pd.Series, given: Any, plain_text: bool, factor: bool
) -> tuple[tuple[Any, Any], list[Note]]:
    """``(control, treated)`` as the cleaned column holds them."""
    levels = levels_of(column)
    if len(levels) == 1:
        raise MediationError(
            f"The treatment {name!r} has one arm only: it is {plain(levels[0])!r} in every "
            "analysed row. Check the column, any filter, and missing values in the other arm."
        )
    discrete = factor or is_categorical(column) or len(levels) == 2
    if given is None and len(levels) == 2:
        pair, notes = order_pair(column, name, plain_text)
        return (pair[0], pair[1]), notes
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
    if not discrete and not (
        levels[0] <= min(control, treated) < max(control, treated) <= levels[-1]
    ):
        text = (
            f"The contrast of {name!r}, {control:g} to {treated:g}, lies outside the data "
            f"({levels[0]:g} to {levels[-1]:g}), so the effects are extrapolated. "
            "Choose values with contrast=(control, treated)."
        )
        return (control, treated), [Note(text, warn=True)]
    return (control, treated), [] if discrete else _lost_in_rounding(name, column, control, treated)


def _lost_in_rounding(name: str, column: pd.Series, control: float, treated: float) -> list[Note]:
    """An effect is a difference of two means, which have about 16 digits."""
    sd = column.std()
    if abs(treated - control) >= _SMALLEST_STEP * sd:
        return []
    text = (
        f"The contrast of {name!r}, {control:g} to {treated:g}, is so small beside its SD "
        f"({sd:.3g}) that the effects lose their digits to rounding, and may show as zero. Pass a "
        f"larger step, such as contrast=({column.mean():.6g}, {column.mean() + sd:.6g})."
    )
    return [Note(text, warn=True)]


def held_at(sample: Sample, values: Mapping[str, Any]) -> Sample:
    if not values:
        return sample
    used = sample.terms.variables
    covariates = [name for name in used if name not in sample.causes]
    at, notes = {}, []
    for name, value in values.items():
        if name not in covariates:
            raise MediationError(
                f"at sets {name!r}, which is not a covariate in the formulas "
                f"({listing(covariates, 12) or 'they have none'}). For the treatment use "
                "contrast=, and for the mediator controlled_direct()."
            )
        at[name] = held = sample.value(name, value, "at")
        if sample.levels(name) is None:
            low, high = sample.numbers(name).min(), sample.numbers(name).max()
            if not low <= held <= high:
                text = f"at sets {name!r} to {held:g}, outside the data ({low:g} to {high:g})."
                notes.append(Note(f"{text} The effects are extrapolated.", warn=True))
            stored = [other for other in stored_functions(sample, name) if other not in values]
            notes += left_behind(stored, name, "set", "the effects need not be those at that value")
    return replace(sample, at=at).noting(*notes)
