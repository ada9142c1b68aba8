"""Turn a column of any dtype into float64 or a categorical."""

from __future__ import annotations

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymediate.arrays import Array
from pymediate.errors import MediationError, counted, listing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}|\d{4}/\d\d/\d\d)([ T].*)?")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)

# Up to these, floats hold every whole number exactly.
FLOAT32_EXACT, FLOAT64_EXACT = 2**24, 2**53


@dataclass(frozen=True)
class TextValues:
    """The distinct ``values`` of a column that is not numeric, each as one of ``numbers`` (or NaN)
    and with its count of rows. It ``is_declared`` if it is a categorical."""

    values: list[Any]
    numbers: Array
    counts: Array
    is_declared: bool

    @property
    def dates(self) -> list[Any]:
        return [
            value
            for value in self.values
            if isinstance(value, _DATE_TYPES) or _DATE.fullmatch(str(value).strip())
        ]


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def numbers_or_codes(column: pd.Series) -> Array:
    return np.asarray(column.array.codes if is_categorical(column) else column.values, dtype=float)


def clean_column(column: pd.Series, name: str, *, as_factor: bool = False) -> pd.Series:
    """The column as float64 or categorical, on a fresh index, with gaps and blanks missing.

    ``as_factor`` says that the user treats the values as labels, even where they look like numbers.
    """
    if types.is_complex_dtype(column):
        raise MediationError(f"Column {name!r} holds complex numbers. Use their real part.")
    if as_factor and _has_long_integers(column):
        exact = clean_labels(column, name)
        return exact.cat.rename_categories([str(level) for level in exact.cat.categories])
    if types.is_numeric_dtype(column) and not is_categorical(column):
        if isinstance(column.dtype, np.dtype):
            return pd.Series(column.to_numpy(dtype=float), copy=False)
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    codes, values = _factorize(column, name)
    if not values:
        return pd.Series(np.full(len(column), np.nan))
    numbers = np.array([as_number(value) for value in values])
    labels = as_factor and any(isinstance(value, str) for value in values)
    if not np.isnan(numbers).any() and not is_categorical(column) and not labels:
        return pd.Series(np.append(numbers, np.nan)[codes])
    _check_distinct(name, values)
    if is_categorical(column):
        ordered = bool(column.dtype.ordered)
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(values), ordered=ordered))
    texts = [str(value) for value in values]
    order = sorted(range(len(texts)), key=texts.__getitem__)
    ranks = np.append(np.argsort(order), -1)
    return pd.Series(pd.Categorical.from_codes(ranks[codes], pd.Index([texts[j] for j in order])))


def clean_labels(column: pd.Series, name: str) -> pd.Series:
    """A column of clusters, sites or subgroups as a categorical; long integers stay exact."""
    codes, values = _factorize(column, name)
    _check_distinct(name, values)
    labels = pd.Categorical.from_codes(codes, pd.Index(values, tupleize_cols=False))
    if not is_categorical(column):
        labels = labels.reorder_categories(sorted(values, key=lambda v: (isinstance(v, str), v)))
    return pd.Series(labels)


def take_rows(column: pd.Series, rows: Array) -> pd.Series:
    """The rows given, without the levels that none of them has."""
    if len(rows) == len(column):
        return column
    column = column.iloc[rows].reset_index(drop=True)
    return column.cat.remove_unused_categories() if is_categorical(column) else column


def check_finite(column: pd.Series, name: str, index: pd.Index) -> None:
    if not is_categorical(column) and (bad := np.isinf(column.to_numpy())).any():
        raise MediationError(
            f"Column {name!r} has {counted(bad.sum(), 'infinite value')} (at index "
            f"{listing(index[bad], 3)}). Non-finite values cannot be analysed: correct them, or "
            "set them to missing."
        )


def _has_long_integers(column: pd.Series) -> bool:
    """Whether floats would fail to tell its whole numbers apart."""
    if column.dtype == object or str(column.dtype).startswith("decimal"):
        whole = types.infer_dtype(column.dropna().astype(object)) in ("integer", "decimal")
        return whole and any(map(_is_long, column.dropna().unique()))
    if not types.is_integer_dtype(column) or column.isna().all():
        return False
    return _is_long(column.min()) or _is_long(column.max())


def _is_long(number: Any) -> bool:
    return abs(float(number)) >= FLOAT64_EXACT


def _factorize(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes (-1 for missing or blank) and the values that occur, in category order if any."""
    try:
        if is_categorical(column):
            codes, values = column.array.codes, column.array.categories.tolist()
        else:
            codes, distinct = pd.factorize(column.astype(object))
            values = list(distinct)
    except TypeError:
        _check_stata_codes(name, column)
        raise MediationError(
            f"Column {name!r} holds lists or other containers. It needs one value a row."
        ) from None
    _check_stata_codes(name, values)
    keep = np.array([not (isinstance(v, str) and not v.strip()) for v in values], dtype=bool)
    keep &= np.bincount(codes.astype(int) + 1, minlength=len(values) + 1)[1:] > 0
    renumber = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
    return renumber[codes], [value for value, kept in zip(values, keep, strict=True) if kept]


def _check_stata_codes(name: str, values: Iterable[Any]) -> None:
    if codes := {str(value) for value in values if type(value).__name__ == "StataMissingValue"}:
        raise MediationError(
            f"Column {name!r} holds Stata's missing-value codes ({listing(sorted(codes))}) as "
            "objects. Read the file without convert_missing=True, which makes them missing."
        )


def as_number(value: Any) -> float:
    """NaN for what is not a number."""
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip().replace("\u2212", "-")):
        return float(text)
    return np.nan


def text_values(column: pd.Series, name: str) -> TextValues | None:
    """None for a numeric column."""
    if types.is_numeric_dtype(column) and not is_categorical(column):
        return None
    codes, values = _factorize(column, name)
    numbers = np.array([as_number(value) for value in values])
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    return TextValues(values, numbers, counts, is_categorical(column))


def largest_exact_integer(column: pd.Series) -> float:
    """Beyond it, the column's floats cannot tell neighbouring whole numbers apart."""
    if column.dtype.kind != "f":
        return np.inf
    return FLOAT32_EXACT if re.search("32|^float\\[", str(column.dtype)) else FLOAT64_EXACT


def _check_distinct(name: str, values: Sequence[Any]) -> None:
    """Refuse levels that would print alike, such as 1 and '1'."""
    if all(type(value) is int for value in values):
        return
    by_text = defaultdict(list)
    for value in values:
        by_text[str(value)].append(value)
    if variants := next((alike for alike in by_text.values() if len(alike) > 1), None):
        raise MediationError(
            f"Column {name!r} has levels that differ only in type: "
            f"{listing(variants)}. Make them one, for example with .astype(str)."
        )
