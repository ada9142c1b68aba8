"""The values of a discrete column: their order, and finding the one a user means."""

from __future__ import annotations

import re
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymediate.design.table.columns import is_categorical
from pymediate.errors import MediationError, listing, plain, suggestion

_FLOAT32_RANGE = 1e38
_BASELINE = frozenset(
    {"no", "n", "false", "control", "ctrl", "ctl", "placebo", "sham", "none", "absent", "off"}
    | {"untreated", "unexposed", "negative", "failure", "low", "never", "waitlist", "baseline"}
    | {"comparison", "usual care", "standard", "standard care", "before", "pre"}
)
_ACTIVE = frozenset(
    {"yes", "y", "true", "treated", "treatment", "treat", "intervention", "experimental"}
    | {"exposed", "active", "drug", "present", "on", "positive", "success", "high"}
)


def levels_of(column: pd.Series) -> list[Any]:
    if is_categorical(column):
        return list(column.cat.categories)
    return list(np.unique(column.to_numpy()))


def is_alphabetical_only(levels: list[Any]) -> bool:
    """Whether labels are sorted as text, and do not count themselves off as '1 low' or 'b' do."""
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return False
    lettered = [re.fullmatch(r"(.*\s|\(|)([A-Za-z])(|[.):].*)", level) for level in levels]
    numbered = [re.match(r"(\D*?)(-?\d+(?:\.\d+)?)", level) for level in levels]
    for matches, place in [(lettered, ord), (numbered, float)]:
        keys = [(match[1], place(match[2])) for match in matches if match]
        if len(keys) == len(levels) and all(a[0] == b[0] and a < b for a, b in pairwise(keys)):
            return False
    return True


def order_pair(column: pd.Series, plain_text: bool) -> list[Any]:
    """The two values of a column, the baseline first. Only plain text has no order of its own."""
    pair = levels_of(column)
    return (plain_text and usual_order(pair)) or pair


def usual_order(pair: list[Any]) -> list[str] | None:
    """Two labels with the baseline first, if their words say which it is, as 'no' and 'yes' do."""
    if len(pair) != 2 or not all(isinstance(value, str) for value in pair):
        return None
    words = [" ".join(value.casefold().replace("_", " ").split()) for value in pair]

    def rank(word: str, other: str) -> int:
        negations = [prefix + other for prefix in ("un", "non", "non-", "non ", "not ", "no ")]
        return (word in _ACTIVE) - (word in _BASELINE or word in negations)

    gap = rank(words[1], words[0]) - rank(words[0], words[1])
    return None if gap == 0 else pair if gap > 0 else pair[::-1]


def match_value(column: pd.Series, name: str, value: Any, argument: str, discrete: bool) -> Any:
    """``value`` as the cleaned column holds it; a discrete column must have it."""
    is_number = isinstance(value, Real | np.bool_) and np.isfinite(float(value))
    if not discrete and not is_categorical(column):
        if not is_number:
            raise MediationError(
                f"{argument} sets {name!r} to {value!r}, but it takes a finite number."
            )
        # Single-precision files hold 0.1 as 0.100000001.
        stored = float(np.float32(value)) if abs(value) < _FLOAT32_RANGE else value
        return stored if (column.to_numpy() == stored).any() else float(value)
    levels = levels_of(column)
    for level in levels:
        if is_number and isinstance(level, Real | np.bool_):
            if float(level) in (float(value), float(np.float32(value))):
                return level
        elif str(plain(level)) == str(value):
            return level
    raise MediationError(
        f"{argument} sets {name!r} to {plain(value)!r}, which does not occur in the analysed rows. "
        f"Its values are {listing(levels)}."
        + (suggestion(value, levels) if isinstance(value, str) else "")
    )
