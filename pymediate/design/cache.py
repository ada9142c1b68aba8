"""Designs that one call would otherwise build twice."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pymediate.design.formula.matrices import Design
from pymediate.design.formula.terms import Terms, term_text

_MOST_CELLS = 2**24  # beyond this, memory matters more than the time to build a design again


class DesignCache:
    """Shared by a sample and its subsets. It holds nothing outside ``in_use``, so that a result
    does not carry the matrices."""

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
        if self._kept is None:
            return build()
        # A kept design holds its frame, so no other frame can come to have this id.
        key = id(frame), *map(term_text, terms.items)
        design = self._kept.get(key)
        if design is None:
            design = build()
            if self._cells + design.matrix.values.size <= _MOST_CELLS:
                self._kept[key], self._cells = design, self._cells + design.matrix.values.size
        return design
