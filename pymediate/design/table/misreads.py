"""Signs that a file was read wrongly, named for what they are."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymediate.design.table.columns import as_number
from pymediate.errors import listing

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_MOST_HEADER_ROWS = 3
_ROWS_READ = 100


def misread_header(name: str, columns: Collection[str]) -> str:
    """Why the column ``name`` is absent, if the column names show it; otherwise nothing."""
    if padded := [column for column in columns if column.strip() == name]:
        return (
            f" The column {padded[0]!r} has spaces around its name. Remove them with "
            "data.columns = data.columns.str.strip()."
        )
    if any(column.startswith("sep=") for column in columns):
        return " The file's first line is Excel's 'sep='. Read it with skiprows=1, and that sep."
    for separator, noun in _SEPARATORS.items():
        for column in columns:
            fields = [field.strip(" \"'") for field in column.split(separator)]
            if len(fields) > len(columns) and (name in fields or len(columns) == 1):
                decimal = ", and decimal=',' if it has decimal commas" if separator == ";" else ""
                comma = ", and decimal_comma=True" if decimal else ""
                return (
                    f" The file's columns are separated by {noun}, and were read as one "
                    f"({column[:60]!r}). Read it with sep={separator!r}{decimal}. "
                    f"In polars that is separator={separator!r}{comma}."
                )
    header = " ".join(columns)
    if len(columns) == 1 and name in header.replace('"', "").split():
        return (
            f" The file's columns are separated by spaces, and were read as one "
            f"({header[:60]!r}). Read it with sep=r'\\s+'."
        )
    if sum(bool(re.fullmatch(r"Unnamed: \d+", column)) for column in columns) > len(columns) / 2:
        return (
            f" Most columns have no name ({listing(columns, 3)}), as when a title stands above the "
            "header. Read the file with skiprows= set to the number of lines above the header."
        )
    return ""


def extra_header_rows(
    frame: pd.DataFrame, used: Mapping[str, pd.Series]
) -> tuple[int, str, list[str]] | None:
    """How many rows of question texts or units stand under the header, if they reach the columns
    ``used``; with one such column, and its cells there."""
    top = {name: column.array[: _MOST_HEADER_ROWS + 1] for name, column in used.items()}
    text = {n: list(cells) for n, cells in top.items() if not types.is_numeric_dtype(cells.dtype)}
    if not any(isinstance(cell, str) for cells in text.values() for cell in cells[:1]):
        return None
    starts_with_number = any(_is_number(cells[0]) for cells in top.values())
    if starts_with_number and not any(_is_import_id(c) for cells in text.values() for c in cells):
        return None  # the usual case, which spares reading the other columns
    count = _header_rows(frame.iloc[:_ROWS_READ])
    for name, cells in text.items():
        if found := [cell[:40] for cell in cells[:count] if _is_words(cell)]:
            return count, name, found
    return None


def _header_rows(top: pd.DataFrame) -> int:
    """How many rows have no number, above two or more columns that have only numbers."""
    for count in range(min(_MOST_HEADER_ROWS + 1, len(top))):
        if any(map(_is_import_id, top.iloc[count])):
            return count + 1
    count = 0
    while count < len(top) and not any(map(_is_number, top.iloc[count])):
        count += 1
    if not 0 < count <= _MOST_HEADER_ROWS:
        return 0
    headed = [
        cells
        for cells in top.to_numpy(dtype=object).T
        if any(map(_is_words, cells[:count])) and not any(map(_is_words, cells[count:]))
        if any(map(_is_number, cells[count:]))
    ]
    # One word all along the row, such as 'refused', is a respondent's.
    return count if len({str(cells[:count]) for cells in headed}) > 1 else 0


def _is_import_id(cell: Any) -> bool:
    """As in Qualtrics' last header row."""
    return str(cell).startswith('{"ImportId"')


def _is_number(cell: Any) -> bool:
    return not np.isnan(as_number(cell))


def _is_words(cell: Any) -> bool:
    return isinstance(cell, str) and bool(cell.strip()) and not _is_number(cell)
