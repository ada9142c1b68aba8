"""The analysed rows of the user's table, and the cache of design matrices built from them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Design
from pymediate.design.formula.names import alias
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Terms, term_text
from pymediate.design.table.columns import check_finite, clean_column, is_categorical, take_rows
from pymediate.design.table.frames import get_column
from pymediate.design.table.levels import levels_of
from pymediate.errors import MediationError, counted, plain

_MOST_CACHED_CELLS = 2**24  # beyond this, memory matters more than the time to build again


class DesignCache:
    """Design matrices by their frame and terms, so that a call builds each of them once.

    A sample shares it with its subsets. It holds nothing outside ``in_use``, and nothing when it is
    pickled, so that a result does not carry the matrices.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, Design] | None = None
        self._cells = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return DesignCache, ()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._kept, self._cells = {}, 0
        try:
            yield
        finally:
            self._kept = None

    def get(self, frame: pd.DataFrame, terms: Terms, build: Callable[[], Design]) -> Design:
        """The design that is kept, or else a new one from ``build``."""
        if self._kept is None:
            return build()
        # A kept design holds its frame, so no other frame can come to have this id.
        key = id(frame), *map(term_text, terms.items)
        design = self._kept.get(key)
        if design is None:
            design = build()
            if self._cells + design.matrix.values.size <= _MOST_CACHED_CELLS:
                self._kept[key], self._cells = design, self._cells + design.matrix.values.size
        return design


@dataclass(eq=False)
class Data:
    """The complete rows of the columns that the analysis uses.

    ``frame`` holds each column as floats or as a categorical, under its alias
    (``formula/names.py``). ``source`` is the user's whole table, and ``positions`` ``(rows,)``
    locates the analysed rows in it. ``objects`` are the user's functions and constants that the
    formulas name. ``categorical`` names the categorical columns, and ``plain_text`` those of them
    that were given as strings, with no order of their own.

    Two caches are the only parts of a sample that change. ``designs`` keeps the design matrices
    during a call. ``slow_fits`` keeps the Cox and mixed models by their response's column, for all
    contrasts and horizons to share.
    """

    frame: pd.DataFrame
    source: pd.DataFrame
    positions: Array
    objects: UserObjects
    categorical: frozenset[str]
    plain_text: frozenset[str]
    designs: DesignCache = field(default_factory=DesignCache)
    slow_fits: dict[str, Any] = field(default_factory=dict)

    @property
    def index(self) -> pd.Index:
        """The user's labels for the analysed rows."""
        return self.source.index[self.positions]

    def column(self, name: str) -> pd.Series:
        return self.frame[alias(name)]

    def numbers(self, name: str) -> Array:
        return self.column(name).to_numpy(dtype=float)

    def levels(self, name: str) -> list[Any] | None:
        """A factor's levels; None for a numeric column."""
        column = self.column(name)
        return levels_of(column) if is_categorical(column) else None

    def label(self, name: str, value: Any) -> Any:
        """A cleaned value as the user's table spells it."""
        is_flag = name in self.source.columns and self.source[name].dtype.kind == "b"
        return bool(value) if is_flag else plain(value)

    def with_columns(self, names: Sequence[str], argument: str) -> Data:
        """The same rows, with further columns of the user's table; ``argument`` named them."""
        added = {}
        for name in names:
            column = get_column(self.source, name, argument).iloc[self.positions]
            added[alias(name)] = cleaned = clean_column(column, name)
            if gaps := int(cleaned.isna().sum()):
                raise MediationError(
                    f"Column {name!r} is missing in {counted(gaps, 'analysed row')}. Fill it in, "
                    "or drop those rows before the fit."
                )
            check_finite(cleaned, name, self.index)
        categorical = self.categorical | {n for n in names if is_categorical(added[alias(n)])}
        return replace(self, frame=self.frame.assign(**added), categorical=categorical)

    def take(self, rows: Array) -> Data:
        """Some of the rows. Models that were fitted to all of them are left behind."""
        return replace(
            self,
            frame=pd.DataFrame(
                {key: take_rows(column, rows) for key, column in self.frame.items()}
            ),
            positions=self.positions[rows],
            objects=self.objects.take(rows),
            slow_fits={},
        )
