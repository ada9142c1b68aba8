"""Giving a user's function its columns in the types that the user has them in.

Cleaning turns every column into floats or a categorical, on an index from 0. A function in a
formula was written for the user's table, so it may need what cleaning took away. There are five
such traits:

    trait      the function gets                  and without the trait
    text       strings                            a categorical
    digits     strings, such as '12'              numbers
    integer    integers                           floats
    boolean    True and False                     floats
    index      the index of the user's table      an index from 0

``choose_traits`` decides which to restore, by calling the function on the observed rows.

1. Restore every trait that the inputs have. If the function fails, leave out as few as will let it
   run. It may fail on any of them and need any other, so no combination can be skipped. Most calls
   have one or two traits, and run at the first attempt.
2. Leave out each remaining trait in turn, and keep it only if the result needs it. Floats are the
   safer type: they do not overflow, and they can be set to any value.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.values import has_rows, same, split, take
from pymediate.design.table.columns import FLOAT64_EXACT

Trait = Literal["text", "digits", "integer", "boolean", "index"]
Traits = frozenset[Trait]
_INDEXED = (pd.Series, pd.DataFrame)
_FAILED = object()


@dataclass(frozen=True)
class OriginalType:
    """The type that the user has a column in. ``digits`` maps each number to its text."""

    traits: Traits = frozenset()
    digits: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any) -> OriginalType:
        """The type of a function's result, which may be the input of another function."""
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if kind == "b":
            return BOOLEAN
        return INTEGER if kind in ("i", "u") or type(value) is int else cls()

    def restore(self, value: Any, wanted: Traits, integer: type = np.int64) -> Any:
        """A copy of ``value``, which a function is free to change, with the ``wanted`` traits.

        Values that the type cannot hold, such as 0.5 in a column of booleans, stay floats.
        """
        if not isinstance(value, (np.ndarray, *_INDEXED)):
            return value
        traits = self.traits & wanted
        if "text" in traits:
            return value.astype(object)
        is_digits = "digits" in traits
        if is_digits and isinstance(value, pd.Series) and value.isin(self.digits.keys()).all():
            return value.map(self.digits).astype(object)
        if traits and value.ndim == 1 and value.dtype.kind == "f":
            numbers = np.asarray(value)
            if "boolean" in traits and ((numbers == 0) | (numbers == 1)).all():
                return value.astype(bool)
            if "integer" in traits and ((numbers % 1 == 0) & (abs(numbers) < FLOAT64_EXACT)).all():
                fits = integer is np.int64 or abs(numbers).max(initial=0) <= np.iinfo(np.int32).max
                return value.astype(np.int64).astype(integer if fits else object)
        return value.copy()


TEXT = OriginalType(frozenset({"text"}))
INTEGER = OriginalType(frozenset({"integer"}))
BOOLEAN = OriginalType(frozenset({"boolean"}))


@dataclass(frozen=True)
class UserCall:
    """A function with its cleaned ``inputs``, their original ``types``, and the user's index."""

    function: Callable[[list[Any]], Any]
    inputs: Sequence[Any]
    types: Sequence[OriginalType]
    index: pd.Index

    def run(self, traits: Traits, integer: type = np.int64) -> Any:
        """What the function returns when its inputs have these traits."""
        pairs = zip(self.types, self.inputs, strict=True)
        given = [original.restore(value, traits, integer) for original, value in pairs]
        if "index" in traits:
            given = [v.set_axis(self.index) if self._is_column(v) else v for v in given]
        return self.function(given)

    def run_aligned(self, traits: Traits, integer: type = np.int64) -> Any:
        """The same, with its rows in the sample's order and on an index from 0."""
        result = self.run(traits, integer)
        if not isinstance(result, _INDEXED) or not self.takes_column:
            return result
        if "index" in traits and result.index.equals(self.index):
            return result.reset_index(drop=True)
        # Lined up with another column of the user's table, it may have gained rows, or an order.
        by_label = "index" in traits or (len(result) > len(self.index) and self.index_is_default)
        unique = by_label and result.index.is_unique and self.index.is_unique
        if unique and self.index.isin(result.index).all():
            return result.reindex(self.index).reset_index(drop=True)
        return result

    @property
    def takes_column(self) -> bool:
        return any(map(self._is_column, self.inputs))

    @property
    def index_is_default(self) -> bool:
        return self.index.equals(pd.RangeIndex(len(self.index)))

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, _INDEXED) and value.index.equals(pd.RangeIndex(len(self.index)))


def choose_traits(call: UserCall, has_indexed_input: bool) -> tuple[Traits, OriginalType]:
    """The traits to restore, and the type that the result would have on the user's own table.

    ``has_indexed_input`` says that an input, such as a groupby, already bears the user's index.
    """
    available = frozenset(trait for original in call.types for trait in original.traits)
    if not call.index_is_default and (has_indexed_input or call.takes_column):
        available |= {"index"}
    if not available:
        return available, OriginalType()
    traits, result = _most_traits_that_run(call, available)
    result_type = OriginalType.of(result)
    if result is _FAILED:
        return traits, result_type  # the caller then meets the error that the user would
    # Text is kept wherever the function runs on it.
    optional: list[Trait] = ["digits", "integer", "boolean"]
    if not has_indexed_input:
        optional.append("index")
    for trait in optional:
        if trait in traits:
            without = _attempt(call.run_aligned, traits - {trait})
            if without is not _FAILED and not _is_needed(call, trait, traits, result, without):
                traits, result = traits - {trait}, without
    return traits, result_type


def _most_traits_that_run(call: UserCall, available: Traits) -> tuple[Traits, Any]:
    """Operation 1: those traits and the result; or all of them and ``_FAILED``, if nothing runs."""
    ordered = [trait for trait in get_args(Trait) if trait in available]
    for count in range(len(ordered) + 1):
        for left_out in combinations(ordered, count):
            traits = available.difference(left_out)
            if (result := _attempt(call.run_aligned, traits)) is not _FAILED:
                return traits, result
    return available, _FAILED


def _is_needed(call: UserCall, trait: Trait, traits: Traits, result: Any, without: Any) -> bool:
    """Step 2: whether to prefer the ``result`` with ``traits`` to that ``without`` this one."""
    if not _is_data(result):  # a groupby, say, which cannot be compared
        return trait == "index"
    if trait == "index":
        return _needs_index(call, traits, without)
    if _agree(result, without):
        return False
    if trait == "digits":
        return _needs_digits(result, without, call.inputs)
    # The type may only have cut the result short: 2.5 stored as 2, or True + True as True.
    if _is_numbers(without) and _agree(result, _attempt(lambda: without.astype(result.dtype))):
        return False
    # Integers that overflow do so differently at another width.
    return trait == "boolean" or _agree(result, _attempt(call.run_aligned, traits, np.int32))


def _needs_index(call: UserCall, traits: Traits, without: Any) -> bool:
    """Whether the function looks rows up by label, as one that uses the user's table does."""
    if _agree(_attempt(call.run, traits), without):
        return False
    count = len(call.index)
    if not has_rows(without, count):
        return True
    # A loop over x[0], x[1], ... means positions: its values move with the rows.
    rows = np.roll(np.arange(count), 1)
    rolled = replace(call, inputs=[take(v, rows) if has_rows(v, count) else v for v in call.inputs])
    on_rolled = _attempt(rolled.run_aligned, traits - {"index"})
    return _is_constant(without) or not _agree(take(without, rows), on_rolled)


def _needs_digits(as_text: Any, as_numbers: Any, inputs: Sequence[Any]) -> bool:
    """Of two results that differ: ``x * 2`` and ``x == 2`` mean numbers, and ``x == '2'`` text."""
    if _is_constant(as_text) != _is_constant(as_numbers):
        return _is_constant(as_numbers)
    if not _is_numbers(as_numbers):
        return True
    if not _is_numbers(as_text):
        parsed = _attempt(np.asarray, as_text, float)
        # A recoding such as x.replace('9', '0') finds nothing to do among numbers.
        if any(_agree(value, as_numbers) for value in inputs):
            return not _agree(parsed, as_numbers)
        if parsed is not _FAILED:
            return False
    raise ValueError(
        "it takes a column of digits stored as text, and gives other values for the text than "
        "for the numbers. Convert the column with pd.to_numeric, or make the term a column."
    )


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or ``_FAILED`` in place of any error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(*arguments)
        except Exception:
            return _FAILED


def _is_data(value: Any) -> bool:
    return np.isscalar(value) or isinstance(value, list | tuple | dict) or hasattr(value, "shape")


def _is_numbers(value: Any) -> bool:
    return _attempt(lambda: np.asarray(value).dtype.kind in "biuf") is True


def _columns(value: Any) -> dict[Any, Array]:
    value = value if isinstance(value, dict | pd.DataFrame) else np.atleast_1d(np.asarray(value))
    return {key: np.atleast_1d(np.asarray(column)) for key, column in split(value).items()}


def _agree(first: Any, second: Any) -> bool:
    def compare() -> bool:
        firsts, seconds = _columns(first), _columns(second)
        return len(firsts) == len(seconds) and all(
            a.shape == b.shape and same(a, b)
            for a, b in zip(firsts.values(), seconds.values(), strict=True)
        )

    return first is not _FAILED and second is not _FAILED and _attempt(compare) is True


def _is_constant(value: Any) -> bool:
    return _attempt(lambda: all(len(pd.unique(c)) == 1 for c in _columns(value).values())) is True
