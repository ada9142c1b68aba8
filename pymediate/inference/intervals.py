"""Confidence limits and p-values on plain arrays: Student's t, percentile and BCa."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import Array

_LEAST_DENOMINATOR = 1e-9  # keeps the BCa transformation increasing under a large acceleration
_BISECTIONS = 20


def t_quantile(probability: Array | float, freedom: Array | float) -> Array:
    """The quantile of Student's t, or of the normal where ``freedom`` is infinite."""
    return np.where(
        np.isinf(freedom), special.ndtri(probability), special.stdtrit(freedom, probability)
    )


def t_tail(t: Array, freedom: Array | float) -> Array:
    """P(T > t) for Student's t, or for the normal where ``freedom`` is infinite."""
    return np.where(np.isinf(freedom), special.ndtr(-t), special.stdtr(freedom, -t))


def bca_corrections(estimate: Array, values: Array, left_out: Array) -> tuple[Array, Array]:
    """The bias correction z0 and the acceleration a of a BCa interval (Efron 1987).

        z0 = Phi^-1(the share of resamples below the estimate, with ties counting half),
        a = sum_g d_g^3 / (6 (sum_g d_g^2)^(3/2)),    d_g = mean(theta_(.)) - theta_(g).

    ``values`` ``(draws, outputs)`` are the resamples, and ``left_out`` ``(groups, outputs)`` the
    jackknife's theta_(g). The share is kept half a resample away from 0 and 1.
    """
    below = (np.sum(values < estimate, axis=0) + np.sum(values <= estimate, axis=0)) / 2
    bias = special.ndtri(np.clip(below, 0.5, len(values) - 0.5) / len(values))
    deviations = left_out.mean(axis=0) - left_out
    return bias, np.nan_to_num(
        np.sum(deviations**3, axis=0) / (6 * np.sum(deviations**2, axis=0) ** 1.5)
    )


@dataclass(frozen=True)
class PercentileLimits:
    """Percentile or BCa limits (Efron 1987), and the p-values that agree with them.

    With Q the quantile function of the draws and z the normal critical value, the limits are

        L = Q(Phi(z0 + (z0 -+ z) / (1 - a (z0 -+ z)))).

    ``bias`` is z0 and ``acceleration`` is a; both are zero for percentile limits. Where the degrees
    of freedom nu are finite, the limits are then stretched about the estimate:

        estimate + inflation * t_nu(Phi(z)) / z * (L - estimate),

    with t_nu Student's quantile. ``ordered`` is ``(outputs, draws)``, sorted, with NaN last. An
    undefined draw counts as lying beyond both limits.
    """

    estimate: Array
    ordered: Array
    bias: Array
    acceleration: Array
    freedom: Any
    inflation: Array | float

    def at(self, critical: Any) -> tuple[Array, Array]:
        """The lower and upper limits for the normal ``critical`` value z, such as 1.96."""
        low, high = (
            (self.ordered.shape[1] - 1)
            * np.nan_to_num(
                special.ndtr(
                    self.bias + z / np.maximum(1 - self.acceleration * z, _LEAST_DENOMINATOR)
                )
            )
            for z in (self.bias - critical, self.bias + critical)
        )
        undefined = np.isnan(self.ordered).sum(axis=1)
        low, high = (
            self._order_statistic(low - undefined, -np.inf),
            self._order_statistic(high, np.inf),
        )
        if self._stretched.any():
            stretch = self.inflation * t_quantile(special.ndtr(critical), self.freedom) / critical
            low, high = (self.estimate + stretch * (x - self.estimate) for x in (low, high))
        defined = ~np.isnan(self.estimate)
        return np.where(defined, low, np.nan), np.where(defined, high, np.nan)

    @property
    def _stretched(self) -> Array:
        return np.asarray(np.isfinite(self.freedom))

    def _order_statistic(self, position: Array, unbounded: float) -> Array:
        """Each output's draw at a fractional ``position``, interpolated as in NumPy's quantiles."""
        below, above = (
            self.ordered[np.arange(len(position)), np.maximum(end, 0).astype(int)]
            for end in (np.floor(position), np.ceil(position))
        )
        value = below + (position % 1) * (above - below)
        return np.where(np.isfinite(value) & (position >= 0), value, unbounded)

    def p_value(self) -> tuple[Array, Array]:
        """The two-sided p-value, and whether it is only a bound because no draw crossed zero.

        It is one minus the level at which a limit reaches zero. For percentile limits from B draws,

            p = 2 (min(#{draws <= 0}, #{draws >= 0}) + 1) / (B + 1), at most 1.

        For BCa limits that tail goes through the inverse of the BCa transformation. No p-value is
        below 2 / (B + 1).
        """
        count = self.ordered.shape[1]
        least = min(2 / (count + 1), 1)
        below, above = count - np.sum(self.ordered > 0, 1), count - np.sum(self.ordered < 0, 1)
        tail = np.minimum((np.minimum(below, above) + 1) / (count + 1), 0.5)
        z = np.where(below < above, 1, -1) * special.ndtri(tail) - self.bias
        critical = np.abs(z / np.maximum(1 + self.acceleration * z, _LEAST_DENOMINATOR) - self.bias)
        p_value, beyond = (
            np.maximum(2 * special.ndtr(-critical), least),
            np.minimum(below, above) == 0,
        )
        if not self._stretched.any():
            return p_value, beyond
        stretched, stretched_beyond = self._stretched_p_value(least)
        return np.where(self._stretched, stretched, p_value), np.where(
            self._stretched, stretched_beyond, beyond
        )

    def _stretched_p_value(self, least: float) -> tuple[Array, Array]:
        """The stretch grows with the level, so the level is found by bisection."""
        excluding = np.zeros(len(self.estimate))
        covering = excluding - special.ndtri(least / 2) + 1e-6  # just past the least p-value
        for _ in range(_BISECTIONS):
            middle = (excluding + covering) / 2
            low, high = self.at(middle)
            excludes_zero = (low > 0) | (high < 0)
            excluding, covering = (
                np.where(excludes_zero, middle, excluding),
                np.where(excludes_zero, covering, middle),
            )
        beyond = 2 * special.ndtr(-covering) < least
        return np.where(beyond, least, 2 * special.ndtr(-excluding)), beyond
