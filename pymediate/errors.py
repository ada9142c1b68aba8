"""The package's error and warning, and the helpers that word them."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np


class MediationError(ValueError):
    """The data, the formulas or the arguments do not allow the analysis.

    Where a check refused it, ``code`` names that check, which ``accept`` can overrule; otherwise it
    is None.
    """

    code: str | None = None


class NotAvailable(MediationError, AttributeError):
    """The method that was used does not give this; ``hasattr`` says False."""


class MediationWarning(UserWarning):
    """The analysis ran, but its numbers are probably wrong; ``code`` names the check."""

    code: str | None = None


def user_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and how far above the caller it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "pymediate":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say in which subgroup or imputation an error arose."""
    try:
        yield
    except MediationError as error:
        if not place:
            raise
        placed = type(error)(f"{place}: {error}")
        vars(placed).update(vars(error))
        raise placed from error.__cause__


def plain(value: Any) -> Any:
    """A value as the user would type it: no NumPy wrapper, and 1 for 1.0."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value


def listing(values: Iterable[Any], most: int = 6) -> str:
    """The first few values, quoted, for a message."""
    items = [repr(plain(value)) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def examples(values: Iterable[Any], most: int = 3) -> str:
    """``listing`` for data that nobody will type back, so fractions are cut to six digits."""
    return listing(map(_shortened, values), most)


def _shortened(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    short = float(f"{value:.6g}")
    return value if short.is_integer() else short  # 2.0000001 must not pass for a count


def counted(count: int, noun: str) -> str:
    """``1 row`` or ``1,200 rows``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def one_slip(first: str, second: str) -> bool:
    """Whether one character added, dropped or changed, or two swapped, makes one the other."""
    start = 0
    while start < len(first) and first[start] == second[start : start + 1]:
        start += 1
    a, b = first[start:], second[start:]
    swapped = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return a != b and (a[1:] == b or a == b[1:] or a[1:] == b[1:] or swapped)


def bare(name: Any) -> str:
    """Without case, spaces, underscores, dots and hyphens."""
    return re.sub(r"[\s_.-]", "", str(name).casefold())


def misspelt(name: Any, candidates: Iterable[Any]) -> str | None:
    """The candidate that ``name`` is a typing slip for.

    Mere likeness is not enough: 'binomial' is like 'multinomial', and 'treated' like 'untreated'.
    """
    typed, known = bare(name), {bare(candidate): str(candidate) for candidate in candidates}
    if typed in known or len(typed) < 3:
        return known.get(typed)
    for word, candidate in known.items():
        same_digits = re.findall(r"\d", word) == re.findall(r"\d", typed)
        if word[:1] == typed[0] and same_digits and one_slip(typed, word):
            return candidate
    return None


def suggestion(name: Any, candidates: Iterable[Any]) -> str:
    """' Did you mean ...?' for a misspelt candidate, or nothing."""
    meant = misspelt(name, candidates)
    return "" if meant is None else f" Did you mean {meant!r}?"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def uncapitalized(text: str) -> str:
    return text[:1].lower() + text[1:]
