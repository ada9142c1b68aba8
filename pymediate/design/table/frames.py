"""Any supported table as a pandas frame, and its columns by name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pymediate.design.table.misreads import misread_header
from pymediate.errors import MediationError, listing, suggestion

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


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
