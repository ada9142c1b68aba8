"""``==`` and ``!=`` between numbers and text, which R converts and Python calls unequal."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymediate.design.formula.factors import TRUTH, isin
from pymediate.design.table.columns import as_number


def equal(left: Any, right: Any) -> Any:
    matches = _across_types(left, right)
    return left == right if matches is None else matches


def unequal(left: Any, right: Any) -> Any:
    matches = _across_types(left, right)
    return left != right if matches is None else ~matches


def _across_types(left: Any, right: Any) -> Any:
    """None unless a column of numbers meets one text, or a column of text one number."""
    column, value = (right, left) if np.isscalar(left) else (left, right)
    if not isinstance(column, pd.Series | np.ndarray | pd.Categorical) or column.ndim != 1:
        return None
    holds_numbers = getattr(column.dtype, "categories", column).dtype.kind in "biuf"
    if holds_numbers and isinstance(value, str):
        value = number_in(value)
    elif holds_numbers or not isinstance(value, Real):
        return None
    matches = isin(column, [value])
    return pd.Series(matches, column.index) if isinstance(column, pd.Series) else matches


def number_in(text: str) -> float:
    """NaN, which equals nothing, for text that stands for no number."""
    return TRUTH.get(text, int(text) if text.isdecimal() else as_number(text))
