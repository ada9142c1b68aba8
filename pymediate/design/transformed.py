"""A mediator that is transformed on the left of its formula, as the outcome formula sees it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pymediate.design.formula import Formula, Terms
from pymediate.design.inverse import Inverse
from pymediate.design.names import alias, variables
from pymediate.design.response import Response


def use_as_modelled(
    mediator: Response, left: str, formula: Formula, frame: pd.DataFrame
) -> tuple[Response, Formula]:
    """Where the left side cannot be undone, make it a column that the outcome formula uses."""
    if mediator.reversible:
        return mediator, formula
    name = mediator.name
    right = formula.right.replace(left, alias(name))
    if name != mediator.column and mediator.column in variables(right):
        return mediator, formula
    if name == mediator.column:
        terms = formula.terms
    elif left in formula.right:
        terms = Terms.parse(right)
    else:
        return mediator, formula
    if mediator.categorical:
        codes = mediator.values.astype(int)
        labels = np.array(mediator.levels, dtype=object)
        is_numeric = not any(isinstance(level, str) for level in labels)
        binary = is_numeric and len(labels) == 2
        frame[alias(name)] = (
            labels[codes].astype(float) if binary else pd.Categorical.from_codes(codes, labels)
        )
        mediator = replace(mediator, originals=labels)
    else:
        frame[alias(name)] = mediator.values
        mediator = replace(mediator, inverse=Inverse())
    return replace(mediator, column=name), replace(formula, right=right, terms=terms)
