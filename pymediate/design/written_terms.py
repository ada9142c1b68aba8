"""Terms that cannot do what they seem written to do."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import TypeVar

import numpy as np
import pandas as pd

from pymediate.design.formula.comparisons import number_in
from pymediate.design.formula.names import ALIAS, QUOTED, alias, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula, term_expressions, term_variables
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import is_alphabetical_only, levels_of, order_pair
from pymediate.errors import Note, counted, listing

Node = TypeVar("Node", bound=ast.AST)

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
    for formula in formulas:
        notes += _unnamed_by(formula, columns)
    for text in calls:
        notes += _numbers_against_text(text, columns)
        for match in _SCORED.finditer(text):
            [name] = variables(match[0])
            notes += _unstated_order(name, columns[name], text in lefts)
    return notes


def _nodes(text: str, kind: type[Node]) -> list[Node]:
    try:
        return [node for node in ast.walk(ast.parse(text.strip())) if isinstance(node, kind)]
    except SyntaxError:
        return []  # the fit reports it


def _unnamed_by(formula: Formula, columns: Mapping[str, pd.Series]) -> Iterator[Note]:
    """In ``s(x, z)`` the second column is ``by``, but only ``by=z`` adds z's own term."""
    own_terms = {term_variables(term) for term in formula.terms.items}
    for text in (text for term in formula.terms.items for text in term_expressions(term)):
        if not text.startswith("s(") or len(arguments := _nodes(text, ast.Call)[0].args) < 2:
            continue
        x, by = (ast.unparse(argument) for argument in arguments[:2])
        if by.isdecimal():
            advice = f"For that many basis functions, write s({readable(x)}, k={by})."
            yield Note(f"In {readable(text)} the {by} is read as by=, not k=. {advice}", warn=True)
        if not (names := variables(by)):
            continue
        column = columns[names[0]]
        if by == alias(names[0]) and not is_categorical(column) and column.nunique() > 2:
            found = f"multiplies a curve in {readable(x)} by {names[0]!r}, and is no surface"
        elif names not in own_terms:
            found = f"gives each level of {readable(by)!r} a curve, but no intercept of its own"
        else:
            continue
        advice = f"Write s({readable(x)}, by={readable(by)}), which also adds that column's term."
        yield Note(f"{readable(text)} {found}. {advice}", warn=True)


def _numbers_against_text(text: str, columns: Mapping[str, pd.Series]) -> Iterator[Note]:
    for node in _nodes(text, ast.Compare) if QUOTED.search(text) else []:
        for one, other in permutations([node.left, node.comparators[0]]):
            label = other.value if isinstance(other, ast.Constant) else None
            if not isinstance(label, str) or not re.fullmatch(ALIAS, ast.unparse(one)):
                continue
            [name] = variables(ast.unparse(one))
            if pd.isna(number_in(label)) and not is_categorical(columns[name]):
                yield Note(
                    f"{readable(text)} compares the numbers of {name!r} with the text {label!r}, "
                    "which none can equal. Compare with the number that stands for it.",
                    warn=True,
                )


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
    found: list[str] = []
    for call in _nodes(text, ast.Call):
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
