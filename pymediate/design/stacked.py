"""Imputations stacked in one table, as mice, SPSS, Stata and SAS export them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pymediate.design.table.columns import as_number
from pymediate.design.table.frames import library_of
from pymediate.errors import Note, counted, plain

# Each program's column of imputation numbers, and its column of row identifiers.
_IDENTIFIERS = {".imp": ".id", "imputation_": None, "_mi_m": "_mi_id", "_imputation_": None}


def stacked_imputations(source: pd.DataFrame, data: Any, by: str | None) -> list[Note]:
    """``source`` is the user's ``data`` in pandas; ``by`` may already split it."""
    for name, column in source.items():
        if name.casefold() not in _IDENTIFIERS or name == by:
            continue
        identifiers = source.get(_IDENTIFIERS[name.casefold()])
        sizes = {plain(value): size for value, size in column.value_counts().items() if size}
        # The incomplete data are number 0, which SPSS labels in words.
        numbers = sorted((value for value in sizes if as_number(value) > 0), key=as_number)
        if not _repeats_rows(sizes, numbers, identifiers):
            continue
        held = counted(len(numbers), "imputation")
        if len(sizes) > len(numbers):
            held += " and the original data"
        text = (
            f"The column {name!r} shows that the table stacks {held}. They are analysed as one "
            "sample, so the standard errors are too small."
        )
        advice = _advice(column, numbers, identifiers, data)
        brief = f"The table stacks {held}, analysed as one sample: the intervals are too narrow."
        return [Note(f"{text} {advice}", warn=True, for_reader=brief)]
    return []


def _repeats_rows(sizes: dict[Any, int], numbers: list[Any], identifiers: pd.Series | None) -> bool:
    """One imputation cut from Stata's mlong has two numbers, since its complete rows keep 0."""
    if not numbers or len(sizes) < 2:
        return False
    if identifiers is not None:
        return not identifiers.is_unique
    return len(numbers) > 1 or len(set(sizes.values())) == 1


def _advice(column: pd.Series, numbers: list[Any], identifiers: pd.Series | None, data: Any) -> str:
    """Code for the user's kind of table."""
    is_polars, is_original = library_of(data) == "polars", ~column.isin(numbers)
    rows = f"df[{column.name!r}] == {'m' if len(numbers) > 1 else repr(numbers[0])}"
    # Stata's mlong has each complete row once only, under number 0.
    if column.name == "_mi_m" and identifiers is None:
        if is_original.sum() > (column == numbers[0]).sum():
            return "Run 'mi convert flong' in Stata and export it again, to split it by '_mi_m'."
    elif column.name == "_mi_m" and identifiers is not None:
        once = ~identifiers.duplicated(keep=False)
        if once.any() and is_original[once].all():
            complete = "df['_mi_id'].is_unique()"
            if not is_polars:
                complete = "~df['_mi_id'].duplicated(keep=False)"
            rows = f"({rows}) | {complete}"
    code = f"df.filter({rows})" if is_polars else f"df[{rows}]"
    if len(numbers) > 1:
        counts_off = numbers == list(range(1, len(numbers) + 1))
        code = f"[{code} for m in {f'range(1, {len(numbers) + 1})' if counts_off else numbers}]"
    first = ""
    if library_of(data) == "pyarrow":
        first = "run df = df.to_pandas() and "
    elif type(data).__name__ == "LazyFrame":
        first = "run df = df.collect() and "
    return f"If the table is df, {first}pass data={code}"
