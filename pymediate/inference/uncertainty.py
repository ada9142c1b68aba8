"""A vector's uncertainty, kept whole so that any function of it gets an interval."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.errors import MediationError

# Acts on the last axis. It must accept complex numbers, which give its exact derivative.
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimates:
    """One entry for each output of a function.

    ``beyond`` marks p-values that are only an upper bound, no draw having crossed zero.
    """

    estimate: Array
    std_error: Array
    conf_low: Array
    conf_high: Array
    p_value: Array
    beyond: Array
    missing_information: Array | None = None


def _t_quantile(probability: float, freedom: Array | float) -> Array:
    return np.where(
        np.isinf(freedom), special.ndtri(probability), special.stdtrit(freedom, probability)
    )


def _t_tail(size: Array, freedom: Array | float) -> Array:
    return np.where(np.isinf(freedom), special.ndtr(-size), special.stdtr(freedom, -size))


def wald(estimate: Array, error: Array, freedom: Array | float, level: float) -> Estimates:
    reach = _t_quantile((1 + level) / 2, freedom) * error
    size = np.where(estimate == 0, 0, np.abs(estimate) / error)
    p_value = 2 * _t_tail(size, freedom)
    return Estimates(estimate, error, estimate - reach, estimate + reach, p_value, size < 0)


@dataclass(frozen=True)
class Linearized:
    """The covariance is ``root.T @ root``. Roots of one ``space`` have matching rows, so they
    give covariances between analyses; those of different spaces are independent. With the space
    None, neither is known."""

    estimate: Array
    root: Array
    space: Hashable
    freedom: float = np.inf

    def take(self, positions: Array) -> Linearized:
        return replace(self, estimate=self.estimate[positions], root=self.root[:, positions])

    def point(self, function: Function) -> Array:
        return function(self.estimate)

    def table(self, function: Function, level: float) -> Estimates:
        with np.errstate(all="ignore"):
            step = 1e-30 * (np.abs(self.estimate).max() or 1.0)
            slopes = function(self.estimate + 1j * step * np.eye(len(self.estimate))).imag / step
            # A QR factor keeps the digits that forming the covariance would lose.
            error = np.linalg.norm(np.linalg.qr(self.root, mode="r") @ slopes, axis=0)
            return wald(function(self.estimate), error, self.freedom, level)


@dataclass(frozen=True)
class Draws:
    """``draws`` is ``(draws, k)``, NaN where one failed. A ``jackknife`` makes intervals BCa.

    With clusters, the draws count as stretched about the estimate: by ``inflation``, and by how
    much further Student's t reaches than the normal.
    """

    estimate: Array
    draws: Array
    jackknife: Array | None = None
    freedom: float = np.inf
    inflation: float = 1.0

    @property
    def succeeded(self) -> Array:
        return np.asarray(np.isfinite(self.draws).all(axis=1))

    def take(self, positions: Array) -> Draws:
        jackknife = None if self.jackknife is None else self.jackknife[:, positions]
        return replace(
            self,
            estimate=self.estimate[positions],
            draws=self.draws[:, positions],
            jackknife=jackknife,
        )

    def point(self, function: Function) -> Array:
        return function(self.estimate)

    def table(self, function: Function, level: float) -> Estimates:
        with np.errstate(all="ignore"):
            estimate, values = function(self.estimate), function(self.draws[self.succeeded])
            ordered = np.sort(values.T, axis=1)
            count = np.isfinite(ordered).sum(axis=1)
            first = np.isneginf(ordered).sum(axis=1)
            bias, skew = self._corrections(function, estimate, values)
            reach = special.ndtri((1 + level) / 2)
            low, high = (
                _quantiles(
                    ordered, first, count, special.ndtr(bias + z / np.maximum(1 - skew * z, 1e-9))
                )
                for z in (bias - reach, bias + reach)
            )
            if (stretch := self._stretch(level)) != 1:
                low, high = (estimate + stretch * (limit - estimate) for limit in (low, high))
            finite = np.isfinite(values)
            centre = np.sum(values, axis=0, where=finite) / count
            error = np.sqrt(np.sum((values - centre) ** 2, axis=0, where=finite) / (count - 1))

            # The level at which a limit of the interval would reach zero.
            zero = estimate * (1 - 1 / self._stretch(0.95))
            below, above = np.sum(values <= zero, axis=0), np.sum(values >= zero, axis=0)
            tail = np.minimum((np.minimum(below, above) + 1) / (count + 1), 0.5)
            z = np.where(below < above, 1, -1) * special.ndtri(tail) - bias
            size = np.abs(z / np.maximum(1 + skew * z, 1e-9) - bias)
            p_value = np.maximum(2 * special.ndtr(-size), np.minimum(2 / (count + 1), 1))
        beyond = np.minimum(below, above) == 0
        return Estimates(estimate, error * self.inflation, low, high, p_value, beyond)

    def _stretch(self, level: float) -> float:
        upper = (1 + level) / 2
        return float(self.inflation * _t_quantile(upper, self.freedom) / special.ndtri(upper))

    def _corrections(
        self, function: Function, estimate: Array, values: Array
    ) -> tuple[Array, Array]:
        """Efron's bias correction and acceleration."""
        if self.jackknife is None:
            return np.zeros(len(estimate)), np.zeros(len(estimate))
        share = (np.sum(values < estimate, axis=0) + np.sum(values <= estimate, axis=0)) / 2
        bias = special.ndtri(np.clip(share, 0.5, len(values) - 0.5) / len(values))
        left_out = function(self.jackknife[np.isfinite(self.jackknife).all(axis=1)])
        gaps = left_out.mean(axis=0) - left_out
        return bias, np.nan_to_num(np.sum(gaps**3, axis=0) / (6 * np.sum(gaps**2, axis=0) ** 1.5))


def _quantiles(ordered: Array, first: Array, count: Array, probability: Array) -> Array:
    """A different quantile of each sorted row's finite values, interpolated as NumPy does."""
    position = np.nan_to_num(probability) * np.maximum(count - 1, 0)
    below, above = (
        ordered[np.arange(len(ordered)), np.minimum(first + end.astype(int), ordered.shape[1] - 1)]
        for end in (np.floor(position), np.ceil(position))
    )
    return below + (position % 1) * (above - below)


@dataclass(frozen=True)
class Pooled:
    """Rubin's rules over imputations, with the Barnard-Rubin degrees of freedom.

    ``freedom`` is that of the analysis of complete data.
    """

    members: Sequence[Linearized | Draws]
    freedom: float

    def take(self, positions: Array) -> Pooled:
        return replace(self, members=[member.take(positions) for member in self.members])

    def point(self, function: Function) -> Array:
        return np.mean([member.point(function) for member in self.members], axis=0)

    def table(self, function: Function, level: float) -> Estimates:
        tables = [member.table(function, level) for member in self.members]
        estimates = np.array([table.estimate for table in tables])
        return rubin(
            estimates, np.array([table.std_error for table in tables]), self.freedom, level
        )


def rubin(estimates: Array, errors: Array, freedom: float, level: float) -> Estimates:
    """Pool ``(imputations, k)`` estimates and standard errors."""
    count = len(estimates)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = np.mean(errors**2, axis=0) + between
        share = np.where(total > 0, between / total, 0)
        observed = (freedom + 1) / (freedom + 3) * freedom * (1 - share)
        pooled = np.maximum(1 / (share**2 / (count - 1) + 1 / observed), 1)
        found = wald(estimates.mean(axis=0), np.sqrt(total), pooled, level)
    return replace(found, missing_information=share + 2 * (1 - share) / (pooled + 3))


Single = Linearized | Draws
Uncertainty = Linearized | Draws | Pooled


def join(first: Uncertainty, second: Uncertainty) -> Uncertainty:
    """The two vectors end to end, with their joint uncertainty. They must be of one kind."""
    if isinstance(first, Pooled) and isinstance(second, Pooled):
        pairs = zip(first.members, second.members, strict=True)
        return Pooled([_join(*pair) for pair in pairs], min(first.freedom, second.freedom))
    assert not isinstance(first, Pooled) and not isinstance(second, Pooled)
    return _join(first, second)


def _join(first: Single, second: Single) -> Single:
    estimate = np.concatenate([first.estimate, second.estimate])
    freedom = min(first.freedom, second.freedom)
    if isinstance(first, Draws) and isinstance(second, Draws):
        jackknife = None
        if first.jackknife is not None and second.jackknife is not None:
            jackknife = np.hstack([first.jackknife, second.jackknife])
        inflation = max(first.inflation, second.inflation)
        return Draws(
            estimate, np.hstack([first.draws, second.draws]), jackknife, freedom, inflation
        )
    assert isinstance(first, Linearized) and isinstance(second, Linearized)
    if first.space is None or second.space is None:
        raise MediationError(
            "Naive multisite errors say nothing of how two results covary, so they cannot test "
            "differences. Refit with inference='bootstrap'."
        )
    if first.space == second.space:
        return Linearized(estimate, np.hstack([first.root, second.root]), first.space, freedom)
    widths = len(first.estimate), len(second.estimate)
    root = np.vstack(
        [
            np.pad(first.root, ((0, 0), (0, widths[1]))),
            np.pad(second.root, ((0, 0), (widths[0], 0))),
        ]
    )
    return Linearized(estimate, root, (first.space, second.space), freedom)
