"""A mediator that is transformed on the left of its formula, as later formulas see it.

With ``log(M) ~ T`` and ``Y ~ T + log(M)``, the mediator's model gives values of log(M), and the
outcome's formula must take them in place of its own ``log(M)``, however it spells that.
"""

from __future__ import annotations

import ast
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from pymediate.design.formula.dtype_restoration import BOOLEAN
from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.inverse import Inverse
from pymediate.design.formula.names import alias, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula, Terms, term_expressions
from pymediate.design.formula.values import is_boolean, same, split
from pymediate.design.response import Response, evaluate_left, left_expression
from pymediate.design.table.columns import is_categorical


def use_as_modelled(
    mediator: Response, left: str, later: list[Formula], frame: pd.DataFrame, objects: UserObjects
) -> tuple[Response, list[Formula]]:
    """Let the ``later`` formulas take the modelled values wherever they repeat the left side.

    A left side that cannot be undone becomes a column of ``frame``.
    """
    key = alias(mediator.name)
    if mediator.name == mediator.column:
        if mediator.reversible:
            return mediator, later
        frame[key] = mediator.values
        return replace(mediator, inverse=Inverse()), later
    if mediator.originals is not None:
        return mediator, later
    modelled = left_expression(left, frame, objects)
    spellings = _find_spellings(modelled, reduce(or_, (f.terms for f in later)), frame, objects)
    if mediator.reversible:
        spellings.pop(alias(mediator.column), None)
        return replace(mediator, spellings=spellings), later
    terms = [
        Terms(tuple(dict.fromkeys(_substitute(t, spellings, key) for t in formula.terms.items)))
        for formula in later
    ]
    if not spellings or any(mediator.column in new_terms.variables for new_terms in terms):
        return mediator, later
    if mediator.categorical:
        frame[key] = evaluate_left(left, frame, objects, mediator.family).array
        first_rows = np.unique(mediator.values, return_index=True)[1]
        mediator = replace(mediator, originals=frame[key].to_numpy()[first_rows])
    else:
        frame[key] = mediator.values
        mediator = replace(mediator, inverse=Inverse())
    if all(is_boolean(part.value) for part in spellings.values()):
        objects.types[key] = BOOLEAN
    # From here on the text serves only to tell in which order the columns were written.
    return replace(mediator, column=mediator.name), [
        replace(formula, right=formula.right.replace(alias(mediator.column), key), terms=new_terms)
        for formula, new_terms in zip(later, terms, strict=True)
    ]


def _find_spellings(
    modelled: Expression, terms: Terms, frame: pd.DataFrame, objects: UserObjects
) -> dict[str, Expression]:
    """The innermost parts of the terms that have the left side's values, however written."""
    [wanted] = split(modelled.value).values()

    def search(part: Expression) -> list[Expression]:
        if part.text == modelled.text:
            return [part]
        if not part.has_rows:
            return []
        inner = [match for child in part.parts for match in search(child)]
        if inner and part.text != f"I({inner[0].text})":
            return inner
        if part.columns.keys() != modelled.columns.keys() or list(split(part.value)) != [None]:
            return []
        same_kind = is_categorical(part.value) == is_categorical(wanted)
        return [part] if same_kind and same(wanted, part.value, 1e-12) else []

    spellings: dict[str, Expression] = {}
    for text in dict.fromkeys(text for term in terms.items for text in term_expressions(term)):
        if set(variables(modelled.text)) <= set(variables(text)):
            with evaluating(f"Evaluating {readable(text)}"):
                spellings |= {p.text: p for p in search(Expression(text, frame, objects))}
    return spellings


def _substitute(term: Any, spellings: dict[str, Expression], key: str) -> Any:
    """The term with the column ``key`` in place of each of the ``spellings``."""

    class Substitute(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if isinstance(node, ast.expr) and ast.unparse(node) in spellings:
                return ast.Name(key, ast.Load())
            return self.generic_visit(node)

    return Term(
        Factor(ast.unparse(Substitute().visit(ast.parse(f.expr))), eval_method=f.eval_method)
        for f in term.factors
    )
