"""Which column is the treatment, and which two of its values are compared."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Formula
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of, match_value, order_pair
from pymediate.errors import MediationError, Note, listing, plain, suggestion


def check_roles(mediator_formula: Formula, outcome_formula: Formula) -> None:
    mediator, outcome = variables(mediator_formula.left)[0], variables(outcome_formula.left)[0]
    before, after = mediator_formula.terms.variables, outcome_formula.terms.variables
    if mediator == outcome:
        raise MediationError(
            f"Both formulas have {mediator!r} on the left. The first models the mediator and the "
            "second the outcome: mediate('M ~ T + X', 'Y ~ T*M + X', data=df)."
        )
    if outcome in before and mediator not in after:
        raise MediationError(
            f"The formulas look swapped: {outcome!r} is on the right of the first and the left of "
            "the second. Give the mediator formula first, then the outcome formula."
        )
    for name, used, role, formula in [
        (outcome, before, "outcome", "mediator"),
        (mediator, before, "mediator", "mediator"),
        (outcome, after, "outcome", "outcome"),
    ]:
        if name in used:
            raise MediationError(
                f"The {role} {name!r} is on the right of the {formula} formula. Remove it there."
            )
    if mediator not in after:
        raise MediationError(
            f"The mediator {mediator!r} is missing from the outcome formula. Add it: "
            f"'{outcome_formula.text} + {mediator}'."
        )


def find_treatment(
    mediator_formula: Formula, outcome_formula: Formula, given: str | None, direct_path: bool
) -> str:
    """The treatment's column, once the formulas are seen to fit together.

    ``direct_path`` says whether the outcome formula must hold the treatment.
    """
    check_roles(mediator_formula, outcome_formula)
    before, after = mediator_formula.terms.variables, outcome_formula.terms.variables
    if given is None and (not before or mediator_formula.starts_with_dot):
        raise MediationError(
            f"The mediator formula {mediator_formula.text!r} names no treatment. Write the "
            "treatment first on its right, as in 'M ~ T + X'."
        )
    written = [name for name in variables(mediator_formula.right) if name in before]
    treatment = written[0] if given is None else given
    for formula, used in [("mediator", before), ("outcome", after if direct_path else before)]:
        if treatment not in used:
            text = (mediator_formula if formula == "mediator" else outcome_formula).text
            guess = " (the first variable in the mediator formula)" if given is None else ""
            raise MediationError(
                f"The treatment {treatment!r}{guess} is missing from the {formula} formula, "
                f"{text!r}. Add it there, or name the treatment with treatment=."
                + (suggestion(treatment, used) if given else "")
            )
    return treatment


def choose_contrast(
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
    return (control, treated), []
