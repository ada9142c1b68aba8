"""The user's own functions and constants, and what cleaning forgets of their table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.dtype_restoration import BOOLEAN, INTEGER, TEXT, OriginalType, Trait
from pymediate.design.formula.names import alias
from pymediate.design.formula.transforms import FUNCTIONS, RESERVED
from pymediate.design.table.columns import FLOAT64_EXACT, as_number, is_categorical


class UserObjects(dict[str, Any]):
    """The user's own functions and constants that the formulas name, by name.

    It also records what cleaning takes from the table, by each column's alias: its original type
    (``types``), all the declared ``levels`` of a categorical, and the ``exact`` values of integers
    that floats would round. ``exact`` and the user's ``index`` are for the sample's rows.
    """

    def __init__(self, *items: Any) -> None:
        super().__init__(*items)
        self.types: dict[str, OriginalType] = {}
        self.levels: dict[str, pd.Index] = {}
        self.exact: dict[str, Array] = {}
        self.index: pd.Index = pd.RangeIndex(0)

    def note_types(
        self, given: Mapping[str, pd.Series], cleaned: Mapping[str, pd.Series], rows: Array
    ) -> None:
        """Record how the ``given`` columns differ from the ``cleaned`` on the sample's ``rows``."""
        for name, column in given.items():
            key = alias(name)
            if is_categorical(column):
                self.levels[key] = column.cat.categories
            elif is_categorical(cleaned[name]):
                self.types[key] = TEXT
            elif column.dtype.kind != "f":
                self._note_numbers(key, column.values[rows], cleaned[name].values[rows])

    def _note_numbers(self, key: str, given: Any, numbers: Array) -> None:
        kind = pd.api.types.infer_dtype(given if given.dtype.kind != "O" else np.asarray(given))
        if kind == "boolean":
            self.types[key] = BOOLEAN
            return
        if kind not in ("integer", "string", "decimal"):
            return
        whole = kind == "integer" or not (numbers % 1).any()
        if whole and np.abs(numbers).max() >= FLOAT64_EXACT:
            integers = [int(v) if str(v).strip().isdigit() else int(as_number(v)) for v in given]
            fits = max(map(abs, integers)) <= np.iinfo(np.int64).max
            self.exact[key] = numbers = np.array(integers, dtype=np.int64 if fits else object)
        if kind == "string":
            traits: set[Trait] = {"digits", "integer"} if whole else {"digits"}
            digits = dict(zip(numbers, given, strict=True))
            self.types[key] = OriginalType(frozenset(traits), digits)
        elif kind == "integer":
            self.types[key] = INTEGER

    def has(self, key: Any, trait: Trait) -> bool:
        return key in self.types and trait in self.types[key].traits

    def take(self, rows: Array) -> UserObjects:
        subset = UserObjects(self)
        subset.types, subset.levels, subset.index = self.types, self.levels, self.index[rows]
        subset.exact = {key: values[rows] for key, values in self.exact.items()}
        return subset

    def function(self, name: str) -> Any:
        """As in R, a value of the same name does not hide a function."""
        user_object = self.get(name)
        if callable(user_object) and name not in RESERVED:
            return user_object
        return FUNCTIONS.get(name)

    def __reduce__(self) -> tuple[Any, ...]:
        # Lambdas and local functions are beyond plain pickle.
        from joblib import wrap_non_picklable_objects

        items = wrap_non_picklable_objects(dict(self), keep_wrapper=False)
        return UserObjects, (items,), vars(self)
