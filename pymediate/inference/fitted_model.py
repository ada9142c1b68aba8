"""What inference needs of a fitted model."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from pymediate.arrays import Array


class ParameterBlock(Protocol):
    """A block of q parameters with a normal approximation, such as a regression's.

    ``params`` is ``(q,)`` and ``covariance`` ``(q, q)``. Blocks are taken to be independent, except
    those marked ``correlated``.
    """

    @property
    def params(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def correlated(self) -> bool: ...

    def counted(self, free: Collection[str]) -> int:
        """The p of a small-sample factor. Fixed effects of the factors ``free`` do not count."""

    def influence(self, rows: slice) -> Array:
        """``(rows, q)``: the influence function; the estimate's error is about its column sums."""

    def admissible(self, params: Array) -> Array:
        """Drawn parameters ``(draws, q)``, moved into the parameter space if they lie outside."""

    def refit(self, weights: Array) -> Array:
        """``(draws, q)``: the estimates under the row weights ``(draws, rows)``."""


class FirstOrder:
    """A block whose resamples are linearized in the rows' weights instead of being refitted.

    With b_i the derivative of the parameters in row i's weight w_i (``by_weight``, ``(rows, q)``),

        theta(w*) = theta + sum_i (w*_i - w_i) b_i,    influence_i = w_i b_i.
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
