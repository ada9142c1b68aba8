"""Slow refits, kept because every horizon, setting and table of a fit asks for the same ones."""

from __future__ import annotations

from collections.abc import Callable
from hashlib import sha1

import numpy as np

from pymediate.arrays import Array

_MOST_BLOCKS = 256


class RefitCache:
    """The parameters for each block of weights, looked up by a hash of that block."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Array] = {}

    def get(self, weights: Array, refit: Callable[[Array], Array]) -> Array:
        key = sha1(np.ascontiguousarray(weights).data, usedforsecurity=False).digest()
        if (params := self._kept.get(key)) is None:
            params = refit(weights)
            if len(self._kept) < _MOST_BLOCKS:
                self._kept[key] = params
        return params.copy()
