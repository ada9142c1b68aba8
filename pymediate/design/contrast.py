"""What the effects compare: two values of the treatment, with any covariates held by ``at``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pymediate.design.sample import Sample
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of, match_value, order_pair
from pymediate.errors import MediationError, listing, plain


def with_contrast(sample: Sample, given: Any) -> Sample:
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
    """``(control, treated)`` as the cleaned column holds them."""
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
