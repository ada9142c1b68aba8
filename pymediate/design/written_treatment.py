"""Whether the way the treatment is written suggests another contrast than the default one.

The contrast is always between two values of the treatment's column, whatever its terms are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.design.formula.coding import Coding, Flag, Levels, choose_coding
from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.factors import reference_of
from pymediate.design.formula.inverse import find_inverse
from pymediate.design.formula.names import alias, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Terms, is_offset, term_expressions
from pymediate.design.formula.values import same, split, take
from pymediate.design.table.columns import is_categorical
from pymediate.errors import MediationError, Note


def doubt_contrast(
    name: str,
    contrast: tuple[Any, Any],
    labels: tuple[Any, Any],
    formulas: Sequence[Terms],
    frame: pd.DataFrame,
    objects: UserObjects,
) -> list[Note]:
    """A warning about the default ``contrast``, whose values the user knows as ``labels``."""
    column = frame[alias(name)]
    control, treated = labels
    for terms in formulas:
        texts = [t for term in terms.items if not is_offset(term) for t in term_expressions(term)]
        texts = [text for text in dict.fromkeys(texts) if name in variables(text)]
        mains = [t for t in texts if variables(t) == (name,) and t in map(str, terms.items)]
        if not mains or alias(name) in mains:
            continue
        changes = {alias(name): pd.Series(contrast, dtype=column.dtype, name=column.name)}
        try:
            with evaluating("The treatment"):
                codings = [choose_coding(Expression(t, frame, objects), objects) for t in mains]
                pairs = [coding.expression.at(changes, np.zeros(2, int)) for coding in codings]
                backwards = [_runs_backwards(*c, column) for c in zip(codings, pairs, strict=True)]
        except MediationError:
            continue  # the fit reports it, if it needs these terms
        written = " + ".join(map(readable, mains))
        if all(backwards):
            text = (
                f"The treatment is written {written}, whose baseline is {name} = {treated!r}, but "
                f"the effects are those of {treated!r} against {control!r}. For the other way "
                f"round, pass contrast=({treated!r}, {control!r}); to keep this way, "
                f"contrast=({control!r}, {treated!r})."
            )
        elif mains == texts and all(same(p, take(p, np.array([1, 0]))) for p in pairs):
            text = (
                f"The treatment is written {written}, which is the same at the values compared, "
                f"{name} = {control!r} and {treated!r}, so it has no effect between them. Choose "
                f"values of {name!r} with contrast=(control, treated)."
            )
        elif _is_standardized(codings[0].expression.value, column):
            mean, sd = column.mean(), column.std()
            digits = max(0, 4 - int(np.floor(np.log10(sd))))
            text = (
                f"The treatment is written {written}, but the effects are those of one raw unit "
                f"of {name!r}, from 0 to 1. For one SD of it ({sd:.4g}) from its mean, pass "
                f"contrast=({mean:.{digits}f}, {mean + sd:.{digits}f})."
            )
        elif unit := _one_unit(codings[0].expression, pairs[0], column, alone=len(mains) == 1):
            text = (
                f"The treatment is written {written}, but the effects are those of one raw unit "
                f"of {name!r}, from 0 to 1. For one unit of {readable(mains[0])}, pass "
                f"contrast=({unit[0]:.10g}, {unit[1]:.10g}); to keep this one, contrast=(0, 1)."
            )
        else:
            continue
        return [Note(text, warn=True)]
    return []


def _runs_backwards(coding: Coding, pair: Any, column: pd.Series) -> bool:
    """Whether the term's baseline is the treated value; ``pair`` is at control, then treated."""
    if list(split(pair)) != [None]:
        return False
    at_control, at_treated = np.asarray(pair)
    if isinstance(coding, Levels) and not isinstance(at_control, bool | np.bool_):
        return at_control != at_treated == reference_of(coding.levels, coding.stated)
    if isinstance(coding, Levels):
        reference = reference_of(coding.levels, coding.stated) or False
        return at_control != at_treated == reference
    return (isinstance(coding, Flag) or column.nunique() == 2) and at_treated < at_control


def _one_unit(
    term: Expression, pair: Any, column: pd.Series, alone: bool
) -> tuple[float, float] | None:
    """For a rescaled dose, values one unit of the term apart, unless those of ``pair`` are."""
    if is_categorical(column) or column.nunique() <= 2 or list(split(term.value)) != [None]:
        return None
    if term.value.dtype.kind not in "fiu":
        return None
    values, (low, high) = np.asarray(term.value, dtype=float), np.asarray(pair, dtype=float)
    if not np.isfinite([low, high, values.sum()]).all() or abs(high - low - 1) < 0.005:
        return None
    with np.errstate(all="ignore"):
        inverse = find_inverse(term.text, values, column.to_numpy())
    # Beside other terms, a curved one is part of a basis and no unit.
    if inverse is None or (len(inverse.steps) > 1 and not alone):
        return None
    start = 0.0 if values.min() <= 0 <= values.max() - 1 else values.min()
    control, treated = inverse(np.array([start, start + 1]))
    return float(control), float(treated)


def _is_standardized(value: Any, column: pd.Series) -> bool:
    """Whether a term has an SD of one, with n or n - 1, and a treatment that is a dose has not."""
    if is_categorical(column) or column.nunique() <= 2 or list(split(value)) != [None]:
        return False
    if value.dtype.kind != "f" or abs(column.std() - 1) < 0.005:
        return False
    return any(abs(np.std(np.asarray(value), ddof=ddof) - 1) < 1e-9 for ddof in (0, 1))
