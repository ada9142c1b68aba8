"""Terms that cannot do what they seem written to do."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymediate.design.formula.names import ALIAS, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula, term_expressions
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import is_alphabetical_only, levels_of, order_pair
from pymediate.errors import Note, counted, listing

_FOR_GAPS = frozenset(
    {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
    | {"is_na", "isna", "isnull", "isnan", "notna", "notnull"}
)
_SCORED = re.compile(rf"\bas_(?:numeric|integer)\((?:{ALIAS}|C\({ALIAS}\))\)")


def doubt_terms(
    formulas: Sequence[Formula], columns: Mapping[str, pd.Series], objects: UserObjects
) -> list[Note]:
    """``columns`` are all that decide which rows are complete, cleaned, on every row."""
    lefts = [formula.left.strip("{}") for formula in formulas]
    rights = [text for f in formulas for term in f.terms.items for text in term_expressions(term)]
    calls = [text for text in dict.fromkeys(lefts + rights) if "(" in text]
    notes = _unfilled(calls, columns, objects)
    for text in calls:
        for match in _SCORED.finditer(text):
            [name] = variables(match[0])
            notes += _unstated_order(name, columns[name], text in lefts)
    return notes


def _unfilled(
    texts: Sequence[str], columns: Mapping[str, pd.Series], objects: UserObjects
) -> list[Note]:
    filled = {name: text for text in texts for name in _filled_columns(text, objects)}
    if not filled:
        return []
    gaps = {name: pd.isna(column.array) for name, column in columns.items()}
    lost_anyway = np.any([gap for name, gap in gaps.items() if name not in filled], axis=0)
    return [
        Note(
            f"{readable(text)} handles missing values, but never sees them: {name!r} is missing "
            f"in {counted(lost, 'row')}, dropped before any term is evaluated. To keep them, fill "
            "the column in the data first, and add any indicator of the gaps as a column too.",
            warn=True,
        )
        for name, text in filled.items()
        if (lost := int((gaps[name] & ~lost_anyway).sum()))
    ]


def _filled_columns(text: str, objects: UserObjects) -> list[str]:
    if not objects and not any(name in text for name in _FOR_GAPS):
        return []
    try:
        calls = [node for node in ast.walk(ast.parse(text.strip())) if isinstance(node, ast.Call)]
    except SyntaxError:
        return []  # the fit reports it
    found: list[str] = []
    for call in calls:
        callee = ast.unparse(call.func)
        code = getattr(objects.get(callee), "__code__", None)
        if _FOR_GAPS & {callee.rpartition(".")[2], *(code.co_names if code else ())}:
            found += variables(callee) or variables(" ".join(map(ast.unparse, call.args[:1])))
    return found


def _unstated_order(name: str, column: pd.Series, is_response: bool) -> list[Note]:
    if not is_categorical(column) or column.cat.ordered:
        return []
    levels = levels_of(column)
    # The order of two levels matters only for the sign of a response.
    matters = len(levels) > 2 or (
        is_response and len(levels) == 2 and bool(order_pair(column, name, False)[1])
    )
    if not matters or not is_alphabetical_only(levels):
        return []
    text = (
        f"as.numeric() numbers the labels of {name!r} in alphabetical order ({listing(levels)}). "
        f"State their order, lowest first: as.numeric(factor({name}, levels=c(...)))."
    )
    return [Note(text, warn=True)]
