"""What an expression can evaluate to: a column, several columns, or a summary of the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array

_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


def has_rows(value: Any, count: int) -> bool:
    """Whether ``value`` has one entry for each of ``count`` rows."""
    if isinstance(value, dict):
        return bool(value) and all(has_rows(part, count) for part in value.values())
    return isinstance(value, _ARRAYS) and value.shape[:1] == (count,)


def is_summary(value: Any, count: int) -> bool:
    """Whether ``value`` is a number or a short list of them, as a mean or the quartiles are."""
    if isinstance(value, list | tuple):
        return len(value) != count and all(is_summary(part, count) for part in value)
    return count not in value.shape if isinstance(value, _ARRAYS) else bool(np.isscalar(value))


def is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


def take(value: Any, rows: Array) -> Any:
    if isinstance(value, dict):
        return {key: take(part, rows) for key, part in value.items()}
    if isinstance(value, pd.Series):
        return pd.Series(value.array.take(rows), dtype=value.dtype, name=value.name, copy=False)
    if isinstance(value, pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    return value[rows]


def split(value: Any) -> dict[Any, Any]:
    """The columns by their names; a lone column has the name None."""
    if isinstance(value, dict | pd.DataFrame):
        return dict(value.items())
    if value.ndim == 1:
        return {None: value}
    if value.ndim > 2:
        raise ValueError("it has more than two dimensions.")
    return dict(enumerate(value.T))


def same(first: Any, second: Any, tolerance: float = 1e-9) -> bool:
    """Whether two values with rows agree. Numbers may differ by rounding, and gaps match gaps."""
    ones, others = split(first), split(second)
    for name in ones.keys() | others.keys():
        # A function that makes dummies leaves out those of absent levels.
        one, other = np.broadcast_arrays(*(np.asarray(c.get(name, 0)) for c in (ones, others)))
        if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
            one, other = one.astype(float), other.astype(float)
            size = np.abs(one[np.isfinite(one)]).max(initial=0)
            agree = np.isclose(one, other, rtol=0, atol=tolerance * size, equal_nan=True)
        else:
            agree = (one.astype(object) == other.astype(object)) | (pd.isna(one) & pd.isna(other))
        if not agree.all():
            return False
    return True
