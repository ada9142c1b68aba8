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
    """Some rows of any value that has rows, on an index from 0."""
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
    """Whether two values with rows agree: |a - b| <= tolerance * max |a| in every column.

    Labels must be equal, and missing values match missing values.
    """
    firsts, seconds = split(first), split(second)
    for name in firsts.keys() | seconds.keys():
        # A function that makes dummies leaves out those of absent levels.
        a, b = np.broadcast_arrays(*(np.asarray(c.get(name, 0)) for c in (firsts, seconds)))
        if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
            a, b = a.astype(float), b.astype(float)
            size = np.abs(a[np.isfinite(a)]).max(initial=0)
            agree = np.isclose(a, b, rtol=0, atol=tolerance * size, equal_nan=True)
        else:
            agree = (a.astype(object) == b.astype(object)) | (pd.isna(a) & pd.isna(b))
        if not agree.all():
            return False
    return True
