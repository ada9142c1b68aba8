"""Columns that a term only summarises, as ``I(X - mean(X[T == 0]))`` does ``T``.

A summary is a constant, so such a term is a covariate like any other. The column gets an alias
that is read like the usual one, but is not among the term's variables.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from dataclasses import replace

import pandas as pd
from formulaic.parser.types import Factor, Term

from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.names import alias, readable, summarised_alias, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.operations import outermost
from pymediate.design.formula.terms import Formula, Terms, term_expressions
from pymediate.errors import MediationError


def mark_summarised(
    formula: Formula, frame: pd.DataFrame, objects: UserObjects, causes: Collection[str]
) -> Formula:
    """The formula, with the other alias for each column that a term only summarises.

    ``causes`` are the columns of the treatment and the mediators.
    """
    texts = {text for term in formula.terms.items for text in term_expressions(term)}
    marked = {text: _mark(text, frame, objects, causes) for text in sorted(texts)}
    if all(text == new for text, new in marked.items()):
        return formula
    items = tuple(
        Term(Factor(marked.get(f.expr, f.expr), eval_method=f.eval_method) for f in term.factors)
        for term in formula.terms.items
    )
    return replace(formula, terms=Terms(items))


def _mark(text: str, frame: pd.DataFrame, objects: UserObjects, causes: Collection[str]) -> str:
    names = variables(text)
    # A summary takes a call, a subscript or an attribute.
    may_summarise = re.search(r"\w\(|\[|[^\d]\.", text.removeprefix("I("))
    if not names or not may_summarise or (len(names) == 1 and "len(" not in text):
        return text
    try:
        with evaluating("The term"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parts = [Expression(part, frame, objects) for part in outermost(text).parts]
    except MediationError:
        return text  # the fit reports it
    varying = {key for part in parts for key in part.varying_columns()}
    if not varying:
        if held := [name for name in names if name in causes]:
            raise MediationError(
                f"The term {readable(text)} uses only a summary of {held[0]!r}, and no column row "
                "by row. Use it inside a term that does, as in I(x - mean(x)), or make it a column."
            )
        return text
    for name in names:
        if alias(name) not in varying:
            text = text.replace(alias(name), summarised_alias(name))
    return text
