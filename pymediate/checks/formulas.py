"""Terms that cannot do what they seem written to do, and labels in an order that was guessed."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from itertools import permutations
from typing import TypeVar

import numpy as np
import pandas as pd

from pymediate.checks.check import Prepared, check, note, warning
from pymediate.design.build import Table
from pymediate.design.formula.comparisons import number_in
from pymediate.design.formula.names import ALIAS, QUOTED, alias, readable, typed, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import term_expressions, term_variables
from pymediate.design.response import ORDERED
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import is_alphabetical_only, levels_of, usual_order
from pymediate.errors import counted, listing
from pymediate.findings import Finding

Node = TypeVar("Node", bound=ast.AST)

_FOR_GAPS = frozenset(
    {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
    | {"is_na", "isna", "isnull", "isnan", "notna", "notnull"}
)
_SCORED = re.compile(rf"\bas_(?:numeric|integer)\((?:{ALIAS}|C\({ALIAS}\))\)")


def _calls(table: Table) -> list[str]:
    """The left sides and the terms' expressions that have brackets."""
    formulas = table.parsed.formulas
    lefts = [formula.left.strip("{}") for formula in formulas]
    rights = [text for f in formulas for term in f.terms.items for text in term_expressions(term)]
    return [text for text in dict.fromkeys(lefts + rights) if "(" in text]


def _nodes(text: str, kind: type[Node]) -> list[Node]:
    try:
        return [node for node in ast.walk(ast.parse(text.strip())) if isinstance(node, kind)]
    except SyntaxError:
        return []  # the fit reports it


@check(
    Table,
    tests="whether `s()` has a second argument without a name",
    meaning="In `s(x, z)` the second argument is read as `by`. It is neither a surface in two "
    "variables nor the number of basis functions, and only `by=z` adds z's own term. It is a "
    "warning for a z with many values. A constant or a group changes the fit little, and gets a "
    "note.",
    remedies={
        "k": "For the number of basis functions, write `s(x, k=4)`.",
        "by": "For a curve that varies with z, write `s(x, by=z)`; for a numeric z, beside `s(x)`.",
    },
    for_reader="The second argument of a smooth term was taken as the variable that it varies by.",
    applies=lambda table: any(text.startswith("s(") for text in _calls(table)),
    for_analyst=True,
)
def smooth_arguments(table: Table) -> Iterator[Finding]:
    for formula in table.parsed.formulas:
        main_terms = {term_variables(term) for term in formula.terms.items}
        for text in (text for term in formula.terms.items for text in term_expressions(term)):
            if not text.startswith("s(") or len(arguments := _nodes(text, ast.Call)[0].args) < 2:
                continue
            x, by = (ast.unparse(argument) for argument in arguments[:2])
            if by.isdecimal():
                yield note(
                    f"In {readable(text)} the {by} is read as by=, not k=.",
                    k=f"for that many basis functions, write s({readable(x)}, k={by})",
                )
            if not (names := variables(by)):
                continue
            column = table.columns[names[0]]
            scales = by == alias(names[0]) and not is_categorical(column) and column.nunique() > 2
            if scales:
                effect = f"multiplies a curve in {readable(x)} by {names[0]!r}, and is no surface"
            elif names not in main_terms:
                effect = (
                    f"gives each level of {readable(by)!r} a curve, but no intercept of its own"
                )
            else:
                continue
            curve = f"s({readable(x)}, by={readable(by)})"
            if scales and tuple(variables(x)) not in main_terms:
                curve = f"s({readable(x)}) + {curve}"
            yield (warning if scales else note)(
                f"{readable(text)} {effect}.",
                by=f"write {curve}, which also adds that column's term",
            )


@check(
    Table,
    tests="whether a term compares a numeric column with a word",
    meaning="No number equals a word, so the term is the same in every row. This happens when a "
    "file keeps the codes and the formula names their labels.",
    remedies={"number": "Compare the column with the number that stands for the label."},
    for_reader="A term compared the numbers of {columns} with text.",
    applies=lambda table: any(map(QUOTED.search, _calls(table))),
    for_analyst=True,
)
def number_against_text(table: Table) -> Iterator[Finding]:
    for text in _calls(table):
        for node in _nodes(text, ast.Compare):
            for side, other in permutations([node.left, node.comparators[0]]):
                label = other.value if isinstance(other, ast.Constant) else None
                if not isinstance(label, str) or not re.fullmatch(ALIAS, ast.unparse(side)):
                    continue
                [name] = variables(ast.unparse(side))
                if pd.isna(number_in(label)) and not is_categorical(table.columns[name]):
                    yield warning(
                        f"{readable(text)} compares the numbers of {name!r} with the text "
                        f"{label!r}, which none can equal.",
                        [name],
                        number="compare with the number that stands for it",
                    )


@check(
    Prepared,
    tests="whether a term fills or flags missing values in rows that were dropped",
    meaning="Incomplete rows are dropped before any term is evaluated, so a term such as "
    "`x.fillna(0)` never sees them.",
    remedies={"fill": "Fill the column in the data, and add any indicator of the gaps there too."},
    for_reader="Observations without {columns} were left out, though a term would have filled it.",
    applies=lambda prepared: _calls(prepared.table),
    for_analyst=True,
)
def fill_in_formula(prepared: Prepared) -> Iterator[Finding]:
    table, objects = prepared.table, prepared.table.vocabulary.objects
    filled = {name: text for text in _calls(table) for name in _filled_columns(text, objects)}
    if not filled:
        return
    lost_anyway = np.any([gap for name, gap in table.gaps.items() if name not in filled], axis=0)
    for name, text in filled.items():
        if lost := int((table.gaps[name] & ~lost_anyway).sum()):
            yield warning(
                f"{readable(text)} handles missing values, but never sees them: {name!r} is "
                f"missing in {counted(lost, 'row')}, dropped before any term is evaluated.",
                [name],
                fill="to keep them, fill the column in the data first, and add any indicator of "
                "the gaps as a column too",
            )


def _filled_columns(text: str, objects: UserObjects) -> list[str]:
    if not objects and not any(name in text for name in _FOR_GAPS):
        return []
    filled: list[str] = []
    for call in _nodes(text, ast.Call):
        callee = ast.unparse(call.func)
        code = getattr(objects.get(callee), "__code__", None)
        if _FOR_GAPS & {callee.rpartition(".")[2], *(code.co_names if code else ())}:
            filled += variables(callee) or variables(" ".join(map(ast.unparse, call.args[:1])))
    return filled


def _has_ordered_labels(prepared: Prepared) -> bool:
    responses = (equation.response for equation in prepared.sample.formulas.equations)
    is_ordinal = any(response.family in ORDERED and response.labelling for response in responses)
    return is_ordinal or any(map(_SCORED.search, _calls(prepared.table)))


@check(
    Prepared,
    tests="whether labels that are modelled or scored in order stand in alphabetical order",
    meaning="An ordered family and `as.numeric()` take the labels in the order in which they "
    "stand. Reading a file often sorts them as text, which puts 'high' before 'low'. Any other "
    "order is stated in a note.",
    remedies={
        "categorical": "State the order in the data, with an ordered `pd.Categorical`.",
        "factor": "State it in the formula, with `factor(x, levels=c(...))`.",
    },
    for_reader="The labels of {columns} were scored in alphabetical order.",
    applies=_has_ordered_labels,
)
def level_order(prepared: Prepared) -> Iterator[Finding]:
    for response in (equation.response for equation in prepared.sample.formulas.equations):
        labelling = response.labelling
        if response.family not in ORDERED or not labelling or len(labelling.labels) == 2:
            continue
        order = " < ".join(map(repr, response.levels))
        text = f"The order of {response.name!r} is {order}."
        about = [response.name], f"The order of {{columns}} is {order}."
        if labelling.is_stated or not is_alphabetical_only(list(labelling.labels)):
            yield note(text, *about)
            continue
        yield warning(
            f"{text} That is alphabetical, as pd.read_spss and astype('category') leave labels, "
            "and the effects are wrong unless it is also their true order.",
            *about,
            categorical="confirm or change it, lowest first, with pd.Categorical(..., "
            "categories=[...], ordered=True)",
        )
    lefts = [formula.left.strip("{}") for formula in prepared.table.parsed.formulas]
    for text in _calls(prepared.table):
        for name in (variables(match[0])[0] for match in _SCORED.finditer(text)):
            column = prepared.table.columns[name]
            if not is_categorical(column) or column.cat.ordered:
                continue
            levels = levels_of(column)
            # The order of two levels matters only for the sign of a response.
            matters = len(levels) > 2 or (text in lefts and usual_order(levels) == levels[::-1])
            if matters and is_alphabetical_only(levels):
                yield warning(
                    f"as.numeric() numbers the labels of {name!r} in alphabetical order "
                    f"({listing(levels)}).",
                    [name],
                    factor="state their order, lowest first: "
                    f"as.numeric(factor({typed(name)}, levels=c(...)))",
                )
