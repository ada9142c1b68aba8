"""A vector's uncertainty, kept whole so that any function of it gets an interval."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import special

from pymediate.arrays import Array, row_chunks
from pymediate.errors import MediationError
from pymediate.inference.heavy_tails import HeavyTails, joined_tails
from pymediate.inference.intervals import Limits, bca_corrections, t_quantile, t_tail
from pymediate.inference.leverage import Correction, joined

# Acts on the last axis. It must accept complex numbers, which give its exact derivative.
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimates:
    """One entry for each output of a function.

    ``beyond`` marks p-values that are only an upper bound, no draw having crossed zero.
    ``freedom`` has the degrees of freedom behind each interval, infinite for a normal one.
    """

    estimate: Array
    std_error: Array
    conf_low: Array
    conf_high: Array
    p_value: Array
    beyond: Array
    missing_information: Array | None = None
    freedom: Array | None = None

    def where(self, keep: Array, other: Estimates) -> Estimates:
        """These entries where ``keep`` holds, and the other's elsewhere."""
        names = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        return replace(
            self, **{n: np.where(keep, getattr(self, n), getattr(other, n)) for n in names}
        )


def wald(estimate: Array, error: Array, freedom: Array | float, level: float) -> Estimates:
    reach = t_quantile((1 + level) / 2, freedom) * error
    size = np.where(estimate == 0, 0, np.abs(estimate) / error)
    p_value = 2 * t_tail(size, freedom)
    beyond = np.zeros(size.shape, dtype=bool)
    low, high, each = estimate - reach, estimate + reach, np.full(size.shape, freedom)
    return Estimates(estimate, error, low, high, p_value, beyond, freedom=each)


def _slopes(function: Function, point: Array) -> Array:
    """``(inputs, outputs)``, by a complex step."""
    step = 1e-30 * (np.abs(point).max() or 1.0)
    return function(point + 1j * step * np.eye(len(point))).imag / step


@dataclass(frozen=True)
class Linearized:
    """The covariance is ``root.T @ root``. Roots of one ``space`` have matching rows, so they
    give covariances between analyses; those of different spaces are independent. With the space
    None, neither is known. A ``correction`` enlarges each output's error, and lowers its degrees
    of freedom, where few units carry it. Heavy ``tails`` lower them too."""

    estimate: Array
    root: Array
    space: Hashable
    freedom: float = np.inf
    correction: Correction | None = None
    tails: HeavyTails | None = None

    def take(self, positions: Array) -> Linearized:
        if np.array_equal(positions, np.arange(len(self.estimate))):
            return self
        return self.mapped(lambda values: values[..., positions])

    @cached_property
    def _triangle(self) -> Array:
        """A QR factor, which keeps the digits that forming the covariance would lose."""
        chunks = row_chunks(len(self.root), 2)
        parts: list[Any] = [np.linalg.qr(self.root[part], mode="r") for part in chunks]
        return parts[0] if len(parts) == 1 else np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))

    def mapped(self, linear: Function) -> Linearized:
        return replace(
            self,
            estimate=linear(self.estimate),
            root=linear(self.root),
            correction=self.correction and self.correction.mapped(linear),
            tails=self.tails and self.tails.mapped(linear),
        )

    def point(self, function: Function) -> Array:
        return function(self.estimate)

    def std_errors(self, contrasts: Array) -> Array:
        """Those of ``table`` for the linear ``contrasts`` ``(k, any)``, without its limits."""
        inflation = _corrected(self, lambda values: values @ contrasts)[0]
        return np.asarray(np.linalg.norm(self._triangle @ contrasts, axis=0) * inflation)

    def table(self, function: Function, level: float) -> Estimates:
        with np.errstate(all="ignore"):
            slopes = _slopes(function, self.estimate)
            error = np.linalg.norm(self._triangle @ slopes, axis=0)
            inflation, freedom = _corrected(self, function)
            if self.tails:
                freedom = self.tails.freedom(slopes, error, freedom)
            return wald(function(self.estimate), error * inflation, freedom, level)


@dataclass(frozen=True)
class Draws:
    """``draws`` is ``(draws, k)``, NaN where one failed. A ``jackknife`` makes intervals BCa.

    With clusters, the draws count as stretched about the estimate: by ``inflation``, and by how
    much further Student's t reaches than the normal. Where a function of a draw is infinite it
    counts as such, and where it is undefined it counts against both limits. A ``correction``
    stretches further those outputs that few units carry, and heavy ``tails`` those that lean on
    them.
    """

    estimate: Array
    draws: Array
    jackknife: Array | None = None
    freedom: Any = np.inf  # one number, or one for each output
    inflation: Any = 1.0  # likewise
    correction: Correction | None = None
    tails: HeavyTails | None = None

    @property
    def succeeded(self) -> Array:
        return np.asarray(np.isfinite(self.draws).all(axis=1))

    def take(self, positions: Array) -> Draws:
        return self.mapped(lambda values: values[..., positions])

    def mapped(self, linear: Function) -> Draws:
        jackknife = None if self.jackknife is None else linear(self.jackknife)
        return replace(
            self,
            estimate=linear(self.estimate),
            draws=linear(self.draws),
            jackknife=jackknife,
            correction=self.correction and self.correction.mapped(linear),
            tails=self.tails and self.tails.mapped(linear),
        )

    def point(self, function: Function) -> Array:
        return function(self.estimate)

    def std_errors(self, contrasts: Array) -> Array:
        """As ``Linearized.std_errors``."""
        inflation = _corrected(self, lambda values: values @ contrasts)[0] * self.inflation
        values = contrasts.T @ self.draws[self.succeeded].T
        return np.asarray(values.std(axis=1, ddof=1) * inflation)

    def table(self, function: Function, level: float) -> Estimates:
        with np.errstate(all="ignore"):
            estimate, values = function(self.estimate), function(self.draws[self.succeeded])
            bias = skew = np.zeros(len(estimate))
            if self.jackknife is not None:
                left_out = function(self.jackknife[np.isfinite(self.jackknife).all(axis=1)])
                bias, skew = bca_corrections(estimate, values, left_out)
            inflation, freedom = _corrected(self, function)
            inflation = inflation * self.inflation
            if self.tails:
                slopes = _slopes(function, self.estimate)
                tangent = (self.draws[self.succeeded] - self.estimate) @ slopes
                freedom = self.tails.freedom(slopes, tangent.std(axis=0) * self.inflation, freedom)
            limits = Limits(estimate, np.sort(values.T), bias, skew, freedom, inflation)
            low, high = limits.at(special.ndtri((1 + level) / 2))
            finite = np.isfinite(values)
            centre = np.sum(values, axis=0, where=finite) / finite.sum(axis=0)
            squares = np.sum((values - centre) ** 2, axis=0, where=finite)
            error = np.sqrt(squares / (finite.sum(axis=0) - 1)) * inflation
            p_value, beyond = limits.p_value()
        error = np.where(np.isinf(low) | np.isinf(high), np.inf, error)
        each = np.full(len(estimate), freedom)
        return Estimates(estimate, error, low, high, p_value, beyond, freedom=each)


def _corrected(single: Single, function: Function) -> tuple[Array | float, Array | float]:
    """For each output, what multiplies its standard error, and its degrees of freedom."""
    if single.correction is None:
        return 1.0, single.freedom
    return single.correction(_slopes(function, single.estimate), single.freedom)


@dataclass(frozen=True)
class Pooled:
    """Rubin's rules over imputations, with the Barnard-Rubin degrees of freedom.

    ``freedom`` is that of the analysis of complete data; an output that few units carry has fewer.
    """

    members: Sequence[Linearized | Draws]
    freedom: float

    def take(self, positions: Array) -> Pooled:
        return replace(self, members=[member.take(positions) for member in self.members])

    def mapped(self, linear: Function) -> Pooled:
        return replace(self, members=[member.mapped(linear) for member in self.members])

    def point(self, function: Function) -> Array:
        return function(np.mean([member.estimate for member in self.members], axis=0))

    def table(self, function: Function, level: float) -> Estimates:
        found = self._rubin(function, level)
        drawn = [member for member in self.members if isinstance(member, Draws)]
        with np.errstate(all="ignore"):
            finite = [np.isfinite(function(m.draws[m.succeeded])).all(axis=0) for m in drawn]
        if np.all(finite):
            return found
        return found.where(np.all(finite, axis=0), self.ratio_table(function, level))

    def _rubin(self, function: Function, level: float) -> Estimates:
        tables = [member.table(function, level) for member in self.members]
        estimates, errors = np.array([(t.estimate, t.std_error) for t in tables]).swapaxes(0, 1)
        own = np.minimum(np.array([t.freedom for t in tables]), self.freedom).mean(axis=0)
        return rubin(estimates, errors, self.freedom, level, own)

    def ratio_table(self, function: Function, level: float) -> Estimates:
        """The function of the pooled vector, for outputs whose own standard errors are erratic."""
        estimates = np.array([member.estimate for member in self.members])
        centre, count = estimates.mean(axis=0), len(estimates)
        with np.errstate(all="ignore"):
            value, slopes = function(centre), _slopes(function, centre)

        def tangent(vector: Array) -> Array:
            return value + (vector - centre) @ slopes

        linear = self._rubin(tangent, level)
        drawn = [member for member in self.members if isinstance(member, Draws)]
        if not drawn:
            return linear
        # Rubin's total variance, as draws: each imputation's own, plus a normal part between them.
        within = np.vstack([(m.draws[m.succeeded] - m.estimate) * m.inflation for m in drawn])
        normal = np.random.default_rng(0).standard_normal((len(within), count))
        between = normal @ (estimates - centre) * np.sqrt((1 + 1 / count) / (count - 1))
        assert linear.freedom is not None
        freedom = np.nan_to_num(linear.freedom, nan=self.freedom)
        with np.errstate(all="ignore"):
            inflation = sum(_corrected(member, tangent)[0] for member in drawn) / len(drawn)
        pooled = Draws(centre, centre + within + between, freedom=freedom, inflation=inflation)
        found = pooled.table(function, level)
        return replace(found, missing_information=linear.missing_information)


def rubin(
    estimates: Array, errors: Array, freedom: float, level: float, own: Array | float = np.inf
) -> Estimates:
    """Pool ``(imputations, k)`` estimates and standard errors.

    ``freedom`` is that of the complete data. An output with fewer of its ``own`` loses the rest by
    Satterthwaite's rule, so that they do not pass for missing information.
    """
    count = len(estimates)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = np.mean(errors**2, axis=0) + between
        share = np.where(total > 0, between / total, 0)
        observed = (freedom + 1) / (freedom + 3) * freedom * (1 - share)
        pooled = np.maximum(1 / (share**2 / (count - 1) + 1 / observed), 1)
        lost = (1 - share) ** 2 * np.maximum(1 / own - 1 / freedom, 0)
        fewer = np.maximum(1 / (1 / pooled + lost), 1)
        found = wald(estimates.mean(axis=0), np.sqrt(total), fewer, level)
    return replace(found, missing_information=share + 2 * (1 - share) / (pooled + 3))


Single = Linearized | Draws
Uncertainty = Linearized | Draws | Pooled
Kind = TypeVar("Kind", Linearized, Draws)


def with_tails(found: Kind, parts: Sequence[tuple[int, int, float]]) -> Kind:
    """``parts`` are as ``Statistic.heavy_tails`` gives them."""
    if not parts:
        return found
    weighted, plain, freedoms = map(np.array, zip(*parts, strict=True))
    usual = replace(found, correction=None)
    errors = usual.table(lambda means: means[..., weighted] - means[..., plain], 0.95).std_error
    loadings = errors[:, None] * np.eye(len(found.estimate))[weighted]
    return replace(found, tails=HeavyTails(loadings, freedoms))


def with_ratios(
    uncertainty: Uncertainty, function: Function, level: float, ratios: Array
) -> Estimates:
    """A function's table, where ``ratios`` marks the outputs that divide by an estimate."""
    found = uncertainty.table(function, level)
    if not isinstance(uncertainty, Pooled) or not ratios.any():
        return found
    return found.where(~ratios, uncertainty.ratio_table(function, level))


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
    widths = len(first.estimate), len(second.estimate)
    correction = joined(first.correction, second.correction, widths)
    tails = joined_tails(first.tails, second.tails, widths)
    if isinstance(first, Draws) and isinstance(second, Draws):
        jackknife = None
        if first.jackknife is not None and second.jackknife is not None:
            jackknife = np.hstack([first.jackknife, second.jackknife])
        inflation = max(first.inflation, second.inflation)
        draws = np.hstack([first.draws, second.draws])
        return Draws(estimate, draws, jackknife, freedom, inflation, correction, tails)
    assert isinstance(first, Linearized) and isinstance(second, Linearized)
    if first.space is None or second.space is None:
        raise MediationError(
            "These analytic errors say nothing of how two results covary, so they cannot test "
            "differences. Refit with inference='bootstrap'."
        )
    if first.space == second.space:
        root = np.hstack([first.root, second.root])
        return Linearized(estimate, root, first.space, freedom, correction, tails)
    root = np.vstack(
        [
            np.pad(first.root, ((0, 0), (0, widths[1]))),
            np.pad(second.root, ((0, 0), (widths[0], 0))),
        ]
    )
    return Linearized(estimate, root, (first.space, second.space), freedom, correction, tails)
