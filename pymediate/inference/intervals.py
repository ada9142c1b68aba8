"""The arithmetic of limits and p-values, on plain arrays: Student's, percentile and BCa."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import Array


def t_quantile(probability: Array | float, freedom: Array | float) -> Array:
    return np.where(
        np.isinf(freedom), special.ndtri(probability), special.stdtrit(freedom, probability)
    )


def t_tail(size: Array, freedom: Array | float) -> Array:
    return np.where(np.isinf(freedom), special.ndtr(-size), special.stdtr(freedom, -size))


def bca_corrections(estimate: Array, values: Array, left_out: Array) -> tuple[Array, Array]:
    """Efron's bias correction from the resamples' ``values``, and the jackknife's acceleration."""
    share = (np.sum(values < estimate, axis=0) + np.sum(values <= estimate, axis=0)) / 2
    bias = special.ndtri(np.clip(share, 0.5, len(values) - 0.5) / len(values))
    gaps = left_out.mean(axis=0) - left_out
    return bias, np.nan_to_num(np.sum(gaps**3, axis=0) / (6 * np.sum(gaps**2, axis=0) ** 1.5))


@dataclass(frozen=True)
class Limits:
    """Percentile or BCa limits at any level. ``ordered`` is ``(outputs, draws)``, NaN last."""

    estimate: Array
    ordered: Array
    bias: Array
    skew: Array
    freedom: Any
    inflation: Array | float

    def at(self, reach: Any) -> tuple[Array, Array]:
        """At the level at which a normal interval reaches ``reach`` standard errors."""
        low, high = (
            (self.ordered.shape[1] - 1)
            * np.nan_to_num(special.ndtr(self.bias + z / np.maximum(1 - self.skew * z, 1e-9)))
            for z in (self.bias - reach, self.bias + reach)
        )
        undefined = np.isnan(self.ordered).sum(axis=1)
        low, high = self._between(low - undefined, -np.inf), self._between(high, np.inf)
        if self._stretched.any():
            stretch = self.inflation * t_quantile(special.ndtr(reach), self.freedom) / reach
            low, high = (self.estimate + stretch * (x - self.estimate) for x in (low, high))
        defined = ~np.isnan(self.estimate)
        return np.where(defined, low, np.nan), np.where(defined, high, np.nan)

    @property
    def _stretched(self) -> Array:
        return np.asarray(np.isfinite(self.freedom))

    def _between(self, position: Array, unbounded: float) -> Array:
        """A different position in each row, interpolated as NumPy's quantiles are."""
        below, above = (
            self.ordered[np.arange(len(position)), np.maximum(end, 0).astype(int)]
            for end in (np.floor(position), np.ceil(position))
        )
        found = below + (position % 1) * (above - below)
        return np.where(np.isfinite(found) & (position >= 0), found, unbounded)

    def p_value(self) -> tuple[Array, Array]:
        """The level at which a limit reaches zero, and whether that is beyond the draws."""
        count = self.ordered.shape[1]
        least = min(2 / (count + 1), 1)
        below, above = count - np.sum(self.ordered > 0, 1), count - np.sum(self.ordered < 0, 1)
        tail = np.minimum((np.minimum(below, above) + 1) / (count + 1), 0.5)
        z = np.where(below < above, 1, -1) * special.ndtri(tail) - self.bias
        size = np.abs(z / np.maximum(1 + self.skew * z, 1e-9) - self.bias)
        p_value, beyond = np.maximum(2 * special.ndtr(-size), least), np.minimum(below, above) == 0
        if not self._stretched.any():
            return p_value, beyond
        own, own_beyond = self._stretched_p_value(least)
        return np.where(self._stretched, own, p_value), np.where(
            self._stretched, own_beyond, beyond
        )

    def _stretched_p_value(self, least: float) -> tuple[Array, Array]:
        """The stretch grows with the level, so the level is found by bisection."""
        inside = np.zeros(len(self.estimate))
        outside = inside - special.ndtri(least / 2) + 1e-6
        for _ in range(20):
            middle = (inside + outside) / 2
            low, high = self.at(middle)
            apart = (low > 0) | (high < 0)
            inside, outside = np.where(apart, middle, inside), np.where(apart, outside, middle)
        beyond = 2 * special.ndtr(-outside) < least
        return np.where(beyond, least, 2 * special.ndtr(-inside)), beyond
