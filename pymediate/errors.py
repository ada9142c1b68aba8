"""The package's error and warning, and the helpers that word them."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np


class MediationError(ValueError):
    """The data, the formulas or the arguments do not allow the analysis."""


class MediationWarning(UserWarning):
    """The analysis ran, but something about it deserves a look."""


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; with ``warn``, also issued as a warning."""

    text: str
    warn: bool = False


def user_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and how far above the caller it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "pymediate":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def issue_warnings(notes: Iterable[Note]) -> None:
    """Warn once for each distinct warning note, pointing at the user's line."""
    _, depth = user_frame()
    for note in dict.fromkeys(notes):
        if note.warn:
            warnings.warn(note.text, MediationWarning, stacklevel=depth + 1)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say in which subgroup or imputation an error arose."""
    try:
        yield
    except MediationError as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from error.__cause__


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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: Any, candidates: Iterable[Any]) -> str:
    """' Did you mean ...?' for the nearest candidate, or nothing."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
