"""The joint uncertainty of a vector theta, from which any function g of it gets an interval.

It is one of three kinds: ``Linearized`` holds a covariance, ``Draws`` holds simulations or
resamples, and ``Pooled`` holds one of those for each imputation. They share these methods:

    table(g, level)     estimates, standard errors, limits and p-values of g(theta)
    point(g)            the estimates alone
    mapped(linear)      the uncertainty of a linear function of theta
    take(positions)     the uncertainty of some of its entries
"""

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
from pymediate.inference.intervals import PercentileLimits, bca_corrections, t_quantile, t_tail
from pymediate.inference.leverage import Correction, joined_corrections

# Acts on the last axis. It must accept complex numbers, which give its exact derivative.
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimates:
    """One entry for each output of a function.

    ``beyond`` marks p-values that are only an upper bound, because no draw crossed zero.
    ``missing_information`` is the fraction of missing information, with imputations. ``freedom``
    has the degrees of freedom behind each interval, infinite for a normal one.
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
    """The Wald interval and its two-sided test, with Student's t on ``freedom`` degrees.

    limits = estimate -+ t((1 + level) / 2) error,    p = 2 P(T > |estimate| / error).
    """
    half_width = t_quantile((1 + level) / 2, freedom) * error
    t = np.where(estimate == 0, 0, np.abs(estimate) / error)
    p_value = 2 * t_tail(t, freedom)
    beyond = np.zeros(t.shape, dtype=bool)
    low, high, freedoms = estimate - half_width, estimate + half_width, np.full(t.shape, freedom)
    return Estimates(estimate, error, low, high, p_value, beyond, freedom=freedoms)


def _complex_step(function: Function, point: Array) -> Array:
    """The Jacobian ``(inputs, outputs)``: Im g(x + i h e_j) / h, exact to rounding for a tiny h."""
    step = 1e-30 * (np.abs(point).max() or 1.0)
    return function(point + 1j * step * np.eye(len(point))).imag / step


@dataclass(frozen=True)
class Linearized:
    """An estimate ``(k,)`` with a normal approximation, whose functions get the delta method.

        Var(theta) = R' R,    std_error(g) = ||R dg/dtheta||,

    where R is ``root``, ``(any, k)``. Intervals are ``wald``'s, on ``freedom`` degrees.

    Roots of one ``space`` have matching rows, such as one for each cluster, so that R_1' R_2 is the
    covariance between two analyses. Those of different spaces are independent. With the space None,
    neither is known.

    A ``correction`` enlarges the error and lowers the degrees of freedom of an output that rests on
    few units. Heavy ``tails`` lower the degrees of freedom too.
    """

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
    def _qr_factor(self) -> Array:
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
        return np.asarray(np.linalg.norm(self._qr_factor @ contrasts, axis=0) * inflation)

    def table(self, function: Function, level: float) -> Estimates:
        with np.errstate(all="ignore"):
            slopes = _complex_step(function, self.estimate)
            error = np.linalg.norm(self._qr_factor @ slopes, axis=0)
            inflation, freedom = _corrected(self, function)
            if self.tails:
                freedom = self.tails.freedom(slopes, error, freedom)
            return wald(function(self.estimate), error * inflation, freedom, level)


@dataclass(frozen=True)
class Draws:
    """An estimate ``(k,)`` with quasi-Bayesian draws or bootstrap resamples of it.

        std_error(g) = inflation * SD over the draws b of g(theta_b),

    and the limits are percentiles of g(theta_b), or BCa limits if there is a ``jackknife``
    ``(groups, k)``. ``PercentileLimits`` has their formulas, and says how ``inflation`` and
    ``freedom`` stretch them, as with clusters. A ``correction`` and heavy ``tails`` act as in
    ``Linearized``.

    ``draws`` is ``(draws, k)``, with NaN where one failed; those are left out. Where g of a draw is
    infinite it counts as such, and where it is undefined it counts against both limits.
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
            bias = acceleration = np.zeros(len(estimate))
            if self.jackknife is not None:
                left_out = function(self.jackknife[np.isfinite(self.jackknife).all(axis=1)])
                bias, acceleration = bca_corrections(estimate, values, left_out)
            inflation, freedom = _corrected(self, function)
            inflation = inflation * self.inflation
            if self.tails:
                slopes = _complex_step(function, self.estimate)
                tangent = (self.draws[self.succeeded] - self.estimate) @ slopes
                freedom = self.tails.freedom(slopes, tangent.std(axis=0) * self.inflation, freedom)
            limits = PercentileLimits(
                estimate, np.sort(values.T), bias, acceleration, freedom, inflation
            )
            low, high = limits.at(special.ndtri((1 + level) / 2))
            finite = np.isfinite(values)
            centre = np.sum(values, axis=0, where=finite) / finite.sum(axis=0)
            squares = np.sum((values - centre) ** 2, axis=0, where=finite)
            error = np.sqrt(squares / (finite.sum(axis=0) - 1)) * inflation
            p_value, beyond = limits.p_value()
        error = np.where(np.isinf(low) | np.isinf(high), np.inf, error)
        freedoms = np.full(len(estimate), freedom)
        return Estimates(estimate, error, low, high, p_value, beyond, freedom=freedoms)


def _corrected(single: Single, function: Function) -> tuple[Array | float, Array | float]:
    """For each output, what multiplies its standard error, and its degrees of freedom."""
    if single.correction is None:
        return 1.0, single.freedom
    return single.correction(_complex_step(function, single.estimate), single.freedom)


@dataclass(frozen=True)
class Pooled:
    """Multiple imputation: the uncertainty of each imputed table, pooled by ``rubin``.

    ``freedom`` is that of the analysis of complete data; an output that rests on few units has
    fewer.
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
        """Rubin's rules on g(theta_m); ``ratio_table`` for outputs with a non-finite draw."""
        by_rubin = self._rubin(function, level)
        drawn = [member for member in self.members if isinstance(member, Draws)]
        with np.errstate(all="ignore"):
            finite = [np.isfinite(function(m.draws[m.succeeded])).all(axis=0) for m in drawn]
        if np.all(finite):
            return by_rubin
        return by_rubin.where(np.all(finite, axis=0), self.ratio_table(function, level))

    def _rubin(self, function: Function, level: float) -> Estimates:
        tables = [member.table(function, level) for member in self.members]
        estimates, errors = np.array([(t.estimate, t.std_error) for t in tables]).swapaxes(0, 1)
        output_freedom = np.minimum(np.array([t.freedom for t in tables]), self.freedom).mean(
            axis=0
        )
        return rubin(estimates, errors, self.freedom, level, output_freedom)

    def ratio_table(self, function: Function, level: float) -> Estimates:
        """Pool first and apply g afterwards, for outputs such as ratios, whose errors are erratic.

        With c the mean of the M estimates theta_m, the estimate is g(c). Analytic errors follow
        Rubin's rules for the tangent of g at c. With draws, the limits are percentiles of g at

            c + inflation (theta_mb - theta_m) + h sum_l z_l (theta_l - c),
            h = sqrt((1 + 1 / M) / (M - 1)),

        over all imputations m and their draws b, with new standard normal z_l for each. These have
        Rubin's total variance, and take the tangent's degrees of freedom. The construction is this
        package's own.
        """
        estimates = np.array([member.estimate for member in self.members])
        centre, count = estimates.mean(axis=0), len(estimates)
        with np.errstate(all="ignore"):
            value, slopes = function(centre), _complex_step(function, centre)

        def tangent(vector: Array) -> Array:
            return value + (vector - centre) @ slopes

        linear = self._rubin(tangent, level)
        drawn = [member for member in self.members if isinstance(member, Draws)]
        if not drawn:
            return linear
        within = np.vstack([(m.draws[m.succeeded] - m.estimate) * m.inflation for m in drawn])
        normal = np.random.default_rng(0).standard_normal((len(within), count))
        between = normal @ (estimates - centre) * np.sqrt((1 + 1 / count) / (count - 1))
        assert linear.freedom is not None
        freedom = np.nan_to_num(linear.freedom, nan=self.freedom)
        with np.errstate(all="ignore"):
            inflation = sum(_corrected(member, tangent)[0] for member in drawn) / len(drawn)
        pooled = Draws(centre, centre + within + between, freedom=freedom, inflation=inflation)
        table = pooled.table(function, level)
        return replace(table, missing_information=linear.missing_information)


def rubin(
    estimates: Array,
    errors: Array,
    freedom: float,
    level: float,
    output_freedom: Array | float = np.inf,
) -> Estimates:
    """Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999).

    ``estimates`` and their standard ``errors`` are ``(M imputations, k)``, and ``freedom`` is
    nu_com, that of the complete data, which must be finite.

        total = mean(errors^2) + (1 + 1 / M) Var(estimates),
        share = (1 + 1 / M) Var(estimates) / total,
        observed = (nu_com + 1) / (nu_com + 3) nu_com (1 - share),
        1 / nu = share^2 / (M - 1) + 1 / observed,
        missing_information = share + 2 (1 - share) / (nu + 3).

    An output may have fewer degrees of freedom of its own, nu_out (``output_freedom``). Its
    interval then adds (1 - share)^2 (1 / nu_out - 1 / nu_com) to 1 / nu, by Satterthwaite's rule,
    so that the loss does not pass for missing information. No interval has under one degree.
    """
    count = len(estimates)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = np.mean(errors**2, axis=0) + between
        share = np.where(total > 0, between / total, 0)
        observed = (freedom + 1) / (freedom + 3) * freedom * (1 - share)
        barnard_rubin = np.maximum(1 / (share**2 / (count - 1) + 1 / observed), 1)
        lost = (1 - share) ** 2 * np.maximum(1 / output_freedom - 1 / freedom, 0)
        reduced = np.maximum(1 / (1 / barnard_rubin + lost), 1)
        table = wald(estimates.mean(axis=0), np.sqrt(total), reduced, level)
    return replace(table, missing_information=share + 2 * (1 - share) / (barnard_rubin + 3))


Single = Linearized | Draws
Uncertainty = Linearized | Draws | Pooled
Kind = TypeVar("Kind", Linearized, Draws)


def with_tails(uncertainty: Kind, parts: Sequence[tuple[int, int, float]]) -> Kind:
    """The uncertainty with its ``HeavyTails``, from the ``parts`` of ``Statistic.heavy_tails``."""
    if not parts:
        return uncertainty
    weighted, plain, freedoms = map(np.array, zip(*parts, strict=True))
    usual = replace(uncertainty, correction=None)
    errors = usual.table(lambda means: means[..., weighted] - means[..., plain], 0.95).std_error
    loadings = errors[:, None] * np.eye(len(uncertainty.estimate))[weighted]
    return replace(uncertainty, tails=HeavyTails(loadings, freedoms))


def with_ratios(
    uncertainty: Uncertainty, function: Function, level: float, ratios: Array
) -> Estimates:
    """A function's table, where ``ratios`` marks the outputs that divide by an estimate."""
    table = uncertainty.table(function, level)
    if not isinstance(uncertainty, Pooled) or not ratios.any():
        return table
    return table.where(~ratios, uncertainty.ratio_table(function, level))


def join(first: Uncertainty, second: Uncertainty) -> Uncertainty:
    """The two vectors end to end, with their joint uncertainty. They must be of one kind."""
    if isinstance(first, Pooled) and isinstance(second, Pooled):
        pairs = zip(first.members, second.members, strict=True)
        return Pooled([_join(*pair) for pair in pairs], min(first.freedom, second.freedom))
    assert not isinstance(first, Pooled) and not isinstance(second, Pooled)
    return _join(first, second)


def _join(first: Single, second: Single) -> Single:
    """Draws are paired by number. Roots stand side by side in one space, else block-diagonal."""
    estimate = np.concatenate([first.estimate, second.estimate])
    freedom = min(first.freedom, second.freedom)
    widths = len(first.estimate), len(second.estimate)
    correction = joined_corrections(first.correction, second.correction, widths)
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
