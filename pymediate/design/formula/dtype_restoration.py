"""What a function that is not ours is given.

The sample holds floats and categoricals on a fresh index, but a function was written for the
columns as its user has them. A *reading* is the set of those traits that are given back. All are
tried on the observed rows, and one is kept only where it matters and does no harm.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.values import has_rows, same, split, take

Trait = Literal["text", "digits", "whole", "flag", "index"]
Reading = frozenset[Trait]
_TRAITS: tuple[Trait, ...] = ("text", "digits", "whole", "flag", "index")
_LABELLED = (pd.Series, pd.DataFrame)
_FAILED = object()


@dataclass(frozen=True)
class Form:
    """How the user has a column. ``spellings`` is the text of each number, for digits."""

    traits: Reading = frozenset()
    spellings: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any) -> Form:
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if kind == "b":
            return cls(frozenset({"flag"}))
        return WHOLE if kind in ("i", "u") or type(value) is int else cls()

    def restore(self, value: Any, reading: Reading, integer: type = np.int64) -> Any:
        """A copy, which a function is free to change. Values such as 0.5 stay floats."""
        if not isinstance(value, (np.ndarray, *_LABELLED)):
            return value
        traits = self.traits & reading
        if "text" in traits:
            return value.astype(object)
        is_digits = "digits" in traits
        if is_digits and isinstance(value, pd.Series) and value.isin(self.spellings.keys()).all():
            return value.map(self.spellings).astype(object)
        if traits and value.ndim == 1 and value.dtype.kind == "f":
            numbers = np.asarray(value)
            if "flag" in traits and ((numbers == 0) | (numbers == 1)).all():
                return value.astype(bool)
            if "whole" in traits and ((numbers % 1 == 0) & (np.abs(numbers) < 2**53)).all():
                fits = np.abs(numbers).max(initial=0) < 2**31 or integer is np.int64
                return value.astype(np.int64).astype(integer if fits else object)
        return value.copy()


WHOLE = Form(frozenset({"whole"}))


@dataclass(frozen=True)
class Call:
    """A function with its observed inputs; ``index`` is the user's, for these rows."""

    function: Callable[[list[Any]], Any]
    inputs: Sequence[Any]
    forms: Sequence[Form]
    index: pd.Index

    def __call__(self, reading: Reading, integer: type = np.int64) -> Any:
        """The result, with its rows in the sample's order."""
        found = self._raw(reading, integer)
        if not isinstance(found, _LABELLED) or not any(map(self._is_column, self.inputs)):
            return found
        if "index" in reading and found.index.equals(self.index):
            return found.reset_index(drop=True)
        # Lined up with another column of the user's table, it may have gained rows, or an order.
        by_label = "index" in reading or (len(found) > len(self.index) and self._is_plain)
        unique = by_label and found.index.is_unique and self.index.is_unique
        if unique and self.index.isin(found.index).all():
            return found.reindex(self.index).reset_index(drop=True)
        return found

    def _raw(self, reading: Reading, integer: type = np.int64) -> Any:
        pairs = zip(self.forms, self.inputs, strict=True)
        given = [form.restore(value, reading, integer) for form, value in pairs]
        if "index" in reading:
            given = [v.set_axis(self.index) if self._is_column(v) else v for v in given]
        return self.function(given)

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, _LABELLED) and value.index.equals(pd.RangeIndex(len(self.index)))

    @property
    def _is_plain(self) -> bool:
        return self.index.equals(pd.RangeIndex(len(self.index)))

    def choose(self, labelled: bool) -> tuple[Reading, Form]:
        """The reading, and the form that the user's own result would have.

        ``labelled`` says that an input, such as a groupby, already bears the user's index.
        """
        traits = {trait for form in self.forms for trait in form.traits}
        if not self._is_plain and (labelled or any(map(self._is_column, self.inputs))):
            traits.add("index")
        if not traits:
            return frozenset(), Form()
        ordered = [trait for trait in _TRAITS if trait in traits]
        for dropped in (d for size in range(len(traits) + 1) for d in combinations(ordered, size)):
            reading = frozenset(traits.difference(dropped))
            if (found := _attempt(self, reading)) is not _FAILED:
                break
        else:
            return frozenset(traits), Form()  # for the error that its user would get
        form = Form.of(found)
        for trait in ordered:
            if trait not in reading or trait == "text" or (trait == "index" and labelled):
                continue
            other = _attempt(self, reading - {trait})
            if other is not _FAILED and not self._needs(trait, reading, found, other):
                reading, found = reading - {trait}, other
        return reading, form

    def _needs(self, trait: Trait, reading: Reading, found: Any, other: Any) -> bool:
        """``found`` is the result with the trait, and ``other`` without it."""
        if not _is_data(found):
            return trait == "index"
        if trait == "index":
            return self._uses_labels(reading, other)
        if _agree(found, other):
            return False
        if trait == "digits":
            return _prefers_text(found, other, self.inputs)
        # The type may only have cut the result short: 2.5 stored as 2, or True + True as True.
        if _is_numbers(other) and _agree(found, _attempt(lambda: other.astype(found.dtype))):
            return False
        # Integers that overflow do so differently at another width.
        return trait == "flag" or _agree(found, _attempt(self, reading, np.int32))

    def _uses_labels(self, reading: Reading, unlabelled: Any) -> bool:
        if _agree(_attempt(self._raw, reading), unlabelled):
            return False
        count = len(self.index)
        if not has_rows(unlabelled, count):
            return True
        # A loop over x[0], x[1], ... means positions: its values move with the rows.
        rows = np.roll(np.arange(count), 1)
        moved = [take(v, rows) if has_rows(v, count) else v for v in self.inputs]
        found = _attempt(replace(self, inputs=moved), reading - {"index"})
        return _is_constant(unlabelled) or not _agree(take(unlabelled, rows), found)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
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
        ones, others = _columns(first), _columns(second)
        return len(ones) == len(others) and all(
            one.shape == other.shape and same(one, other)
            for one, other in zip(ones.values(), others.values(), strict=True)
        )

    return first is not _FAILED and second is not _FAILED and _attempt(compare) is True


def _is_constant(value: Any) -> bool:
    return _attempt(lambda: all(len(pd.unique(c)) == 1 for c in _columns(value).values())) is True


def _prefers_text(as_text: Any, as_numbers: Any, inputs: Sequence[Any]) -> bool:
    """For digits: ``x * 2`` and ``x == 2`` mean the numbers, and ``x == '2'`` the text."""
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
