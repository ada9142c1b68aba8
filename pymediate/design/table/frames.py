"""Any supported table as a pandas frame, its columns by name, and signs that it was misread."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymediate.design.table.columns import as_number
from pymediate.errors import MediationError, listing, suggestion

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_MOST_HEADER_ROWS = 3
_ROWS_READ = 100
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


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
        if words := [cell[:40] for cell in cells[:count] if _is_words(cell)]:
            return count, name, words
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


def library_of(data: Any) -> str:
    return type(data).__module__.split(".")[0]


def as_frame(data: Any) -> pd.DataFrame:
    """A private copy with text column names, which later edits to ``data`` do not reach."""
    library = library_of(data)
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPY_ON_WRITE)
    elif library == "polars" and hasattr(data, "lazy"):
        columns = data.lazy().collect().get_columns()
        frame = pd.DataFrame({column.name: _from_polars(column) for column in columns})
    elif library == "pyarrow" and hasattr(data, "column_names"):
        # By default integers with a null become floats, which round long identifiers.
        nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
        frame = data.to_pandas(types_mapper=lambda kind: nullable.get(str(kind)))
    else:
        raise MediationError(
            f"data must be a pandas, polars or Arrow table, or a list of imputed tables, not "
            f"{type(data).__name__}."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        raise MediationError("The data's column names have several levels. Flatten them to one.")
    if not len(frame):
        raise MediationError("The data has no rows.")
    frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
    return frame


def _from_polars(column: Any) -> Any:
    # Column by column, because polars' own conversion needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_integer() and "128" in str(column.dtype):
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        # NumPy would make these floats, which round long identifiers.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def get_column(frame: pd.DataFrame, name: Any, where: str) -> pd.Series:
    if not isinstance(name, str):
        raise MediationError(
            f"{where.capitalize()} takes a column's name, not {type(name).__name__}. "
            "Add the values to the data as a column."
        )
    if name not in frame.columns:
        if name in frame.index.names:
            raise MediationError(f"{name!r} is in the data's index. Use data.reset_index().")
        raise unknown_column(name, frame.columns, where)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise MediationError(
            f"The data has {column.shape[1]} columns named {name!r}. Rename or drop all but one."
        )
    return column


def unknown_column(name: str, columns: Iterable[str], where: str) -> MediationError:
    known = list(columns)
    spaced = [c for c in known if name in c.replace("-", " ").split()]
    if misread := misread_header(name, known):
        hint = misread
    elif spaced and "formula" in where:
        hint = f" For the column {spaced[0]!r}, write `{spaced[0]}` in backticks."
    else:
        nearest = difflib.get_close_matches(name, known, n=len(known) or 1, cutoff=0)
        shown = nearest if len(known) > 12 else known
        hint = suggestion(name, known) or f" The columns are {listing(shown, 12)}."
    return MediationError(f"Column {name!r}, named in {where}, is not in the data.{hint}")
