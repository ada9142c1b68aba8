"""What inference needs of a fitted model."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from pymediate.arrays import Array


class Estimated(Protocol):
    """A block of parameters with a normal approximation, such as a regression's."""

    @property
    def params(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def correlated(self) -> bool: ...
    def counted(self, free: Collection[str]) -> int: ...
    def influence(self, rows: slice) -> Array: ...
    def admissible(self, params: Array) -> Array: ...
    def refit(self, weights: Array) -> Array: ...


class FirstOrder:
    """A block whose resamples need be right only to first order in the rows' weights.

    ``by_weight`` ``(rows, q)`` are the parameters' slopes in those.
    """

    correlated = False

    def __init__(self, params: Array, by_weight: Array, weights: Array) -> None:
        self.params, self._by_weight, self._weights = params, by_weight, weights

    def influence(self, rows: slice) -> Array:
        return self._by_weight[rows] * self._weights[rows, None]

    def counted(self, free: Collection[str]) -> int:
        return 0

    def admissible(self, params: Array) -> Array:
        return params

    def refit(self, weights: Array) -> Array:
        return self.params + (weights - self._weights) @ self._by_weight
