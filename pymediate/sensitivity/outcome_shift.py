"""What an outcome's mean gains when its distribution function F becomes Phi(Phi^-1(F) + c).

The shift is c = k gap, with k = rho / sqrt(1 - rho^2) (the ``slopes``) and the gap of
``continuous_mediator.py``. With z(y) = Phi^-1(F(y)), the gain is

    Gaussian outcome      -sd c                                             NormalShift
    P(Y <= y)             Phi(z(y) + c) - Phi(z(y))                         ProbabilityShift
    count or gamma        mean(c) - mean(0),                                TabledShift
                          mean(c) = sum over y >= 0 of 1 - Phi(z(y) + c),

with an integral for the sum if y is continuous. One such sum for every row, node, draw and rho
would take hours, so they are tabulated once and interpolated, to about four digits of the gain.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.families.base import Family
from pymediate.families.latent import NORMAL, normal_density, normal_rule, rough_normal_rule
from pymediate.families.survival import Survival
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import average

FARTHEST = 25  # the largest shift c in a table; normal tails underflow a little beyond
_COARSE, _FINE = 0.25, 0.025  # the steps at which a table is computed, and at which it is stored
_LEAST_ETA, _WIDEST_ETA = -20.0, 40.0  # the range of a table's log mean
_LARGEST_SCORE = 37  # the normal density underflows beyond
_LONGEST_SERIES_SHIFT = 5  # beyond this the Hermite series cancels away its digits
# Estimates need nine digits, and draws four. So do slopes, but with no noise from rounding.
Purpose = Literal["estimate", "slopes", "draws"]
_TERMS_IN_SINGLE_PRECISION = 24


class MeanTable:
    """A table of loss = (1 - mean(c) / mean(0)) / c for a count or gamma outcome.

    It runs over the linear predictor (between the two ``etas``) and the shift c (within ``reach``
    of zero). The log of the loss is computed on a coarse grid, refined by cubic splines, and read
    by bilinear interpolation. If the family has an extra parameter, such as a dispersion, the loss
    is a parabola in it through the fit and about two standard errors on either side.
    """

    def __init__(self, model: Regression, etas: tuple[float, float], reach: float) -> None:
        from scipy.interpolate import CubicSpline

        family, fitted = model.family, model.params[model.data.coefficient_count :]
        low, high = 0.0, 0.0  # the shape of a gamma does not depend on its mean
        if family.integer_valued:
            high = min(etas[1], _WIDEST_ETA) + 1
            low = min(max(etas[0] - 1, _LEAST_ETA), high - 1)
        self._reach = min(reach, FARTHEST)
        etas_at = np.arange(low, high + 2 * _COARSE, _COARSE)
        half = np.arange(_COARSE / 2, self._reach + 2 * _COARSE, _COARSE)
        shifts_at = np.concatenate([-half[::-1], half])
        self._fitted = fitted
        self._stride = float(np.clip(2 * np.sqrt(model.covariance[-1, -1]), 0.02, 1))
        extras = [fitted + self._stride * j for j in (-1, 0, 1)] if len(fitted) else [fitted]
        logs = np.log(
            [[_relative_losses(family, eta, e, shifts_at) for eta in etas_at] for e in extras]
        )
        self._etas, self._shifts = (np.arange(x[0], x[-1], _FINE) for x in (etas_at, shifts_at))
        logs = CubicSpline(etas_at, logs, axis=1)(self._etas)
        values = np.exp(CubicSpline(shifts_at, logs, axis=2)(self._shifts)).reshape(len(extras), -1)
        if len(fitted):  # a parabola in the extra
            below, middle, above = values
            values = np.array([middle, (above - below) / 2, (above + below) / 2 - middle])
        self._values = values

    def relative_gains(self, eta: Array, extra: Array, slopes: Array, gap: Array) -> Array:
        """``(slopes, draws, rows)``: mean(slope * gap) / mean(0) - 1."""
        row, up = _locate(eta, self._etas)
        row *= len(self._shifts)
        strides = np.clip((extra[0] - self._fitted) / self._stride, -2.5, 2.5) if len(extra) else 0
        gains = np.empty((len(slopes), *np.broadcast_shapes(eta.shape, gap.shape)))
        for gain, slope in zip(gains, slopes, strict=True):
            shift = np.clip(slope * gap, -self._reach, self._reach)
            column, across = _locate(shift, self._shifts)
            column = column + row
            loss = self._bilinear(self._values[0], column, up, across)
            if np.any(strides):
                first, second = (self._bilinear(v, column, up, across) for v in self._values[1:])
                loss += strides * (first + strides * second)
            np.multiply(-shift, loss, out=gain)
        return gains

    def _bilinear(self, values: Array, place: Array, up: Array, across: Array) -> Array:
        """Bilinear; SciPy's interpolators take several times as long."""
        width = len(self._shifts)
        corner, right, above, beyond = (values[k:].take(place) for k in (0, 1, width, width + 1))
        corner += across * (right - corner)
        return corner + up * (above + across * (beyond - above) - corner)


def _locate(values: Array, grid: Array) -> tuple[Array, Array]:
    """The cell of an even grid, and how far across it each value lies."""
    place = np.fmax(np.fmin((values - grid[0]) / _FINE, len(grid) - 1.000001), 0)
    cell = place.astype(np.intp)
    return cell, place - cell


def _relative_losses(family: Family, eta: float, extra: Array, shifts: Array) -> Array:
    """(1 - mean(c) / mean(0)) / c for each of the ``shifts`` c, which is positive and smooth.

    The sum or integral of Phi(z(y) + c) - Phi(z(y)) over y is taken by the trapezoid rule, up to a
    y whose normal score is about 7 beyond the longest shift.
    """
    predictor, mean, furthest = np.array([eta]), np.exp(eta), shifts[-1] + 7
    variance = float(family.variance(predictor, extra))
    top = mean + furthest * np.sqrt(variance) + furthest**2 * variance / mean
    # Points close together about the mean, and near zero; for modest counts, every one.
    outwards = np.sqrt(variance) * np.sinh(np.arange(-8, 8, 0.025))
    points = np.concatenate([mean + outwards, np.geomspace(1e-9 * top, top, 300)])
    points = points[(points > 0) & (points <= top)]
    points = np.unique(np.append(np.floor(points), 0) if family.integer_valued else points)
    widths = np.diff(points, prepend=points[0] - family.integer_valued, append=points[-1])
    z = family.normal_score(points, predictor, extra)
    side = np.copysign(1, z)  # differences are taken in the nearer tail
    lost = side * (special.ndtr(-side * z) - special.ndtr(-side * (z + shifts[:, None])))
    return lost @ (widths[:-1] + widths[1:]) / (2 * mean * shifts)


class Shift:
    """Accumulates sum_m weight_m gain(eta_m, k gap_m) over values m of the mediator.

    There is one sum for each k in ``slopes``. Those of a ``ProbabilityShift`` may differ by draw,
    as ``(slopes, draws)``. ``extra`` holds the outcome family's extra parameters.
    """

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose) -> None:
        self.slopes, self.extra, self.purpose = slopes, extra, purpose
        self.sum: Any = 0.0

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        """``eta`` is the outcome's predictor; all three broadcast to ``(draws, rows)``."""
        raise NotImplementedError

    def add_normal(self, eta: Array, spread: Array, gap: Array) -> None:
        """Add the gain's mean over a normal predictor, with mean ``eta`` and SD ``spread``."""
        rule = normal_rule if self.purpose == "estimate" else rough_normal_rule
        for z, weight in zip(*rule(float(np.abs(spread).max())), strict=True):
            self.add(weight, eta + z * spread, gap)

    def total(self, share: Array | None = None) -> Array:
        """``(slopes, draws, rows)``; or with the rows' ``share``, their sum ``(slopes, draws)``."""
        return self.sum if share is None else average(self.sum, share)


class NormalShift(Shift):
    """A Gaussian outcome gains -sd c. Its extra parameter is log(sd)."""

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        self.sum = self.sum - self.slopes[:, None, None] * (weight * gap * np.exp(self.extra[0]))


class TabledShift(Shift):
    """A count or gamma outcome gains exp(eta) (mean(c) / mean(0) - 1), read from a table."""

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose, table: MeanTable) -> None:
        super().__init__(slopes, extra, purpose)
        self._table = table

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        gains = self._table.relative_gains(eta, self.extra, self.slopes, gap)
        self.sum = self.sum + gains * (weight * np.exp(eta))


class ProbabilityShift(Shift):
    """A probability Phi(z), which becomes Phi(z + c).

    A short shift is expanded in the Hermite polynomials He:

        Phi(z + c) - Phi(z) = -phi(z) sum over j >= 1 of He_(j-1)(z) (-c)^j / j!.

    Since c^j = k^j gap^j, the sums over the mediator are taken once for each j, at the steepest k,
    and then serve every k. A long shift is computed directly.
    """

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose) -> None:
        super().__init__(slopes, extra, purpose)
        self._by_draw = slopes.reshape(len(slopes), -1)
        self._steepest = np.abs(self._by_draw).max(axis=0)[:, None] + TINY
        self._moments: list[Array] = []

    def _add_cut(self, weight: Array, z: Array, gap: Array) -> None:
        """Add weight (Phi(z + k gap) - Phi(z))."""
        z, step = np.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE), -self._steepest * gap
        terms = _terms_needed(np.abs(step).max(), 1e-10 if self.purpose == "estimate" else 1e-4)
        if not 0 < terms <= 8 * len(self.slopes):
            shifted = special.ndtr(z + self._by_draw[:, :, None] * gap)
            self.sum = self.sum + weight * (shifted - special.ndtr(z))
            return
        if self.purpose == "draws" and terms <= _TERMS_IN_SINGLE_PRECISION:
            weight, z, step = (np.asarray(part, np.float32) for part in (weight, z, step))
        else:
            z = np.asarray(z, float)
        term = -weight * normal_density(z) * step
        self._moments += [np.zeros_like(term) for _ in range(terms - len(self._moments))]
        before, rise, squared = np.zeros_like(term), z * step, step * step
        self._moments[0] += term
        spare = np.empty_like(term)
        # He_(j+1)(z) = z He_j(z) - j He_(j-1)(z), in place.
        for order, moment in enumerate(self._moments[1:terms]):
            before *= squared
            before *= -order
            before += np.multiply(rise, term, out=spare)
            before, term = term, before
            moment += term

    def total(self, share: Array | None = None) -> Array:
        direct = super().total(share) if np.ndim(self.sum) else 0.0
        moments = [m if share is None else average(m, share) for m in self._moments]
        if not moments:
            return np.asarray(direct)
        orders = np.arange(1, len(moments) + 1)
        powers = (self._by_draw.T / self._steepest)[:, :, None] ** orders / special.factorial(
            orders
        )
        if len(powers) == 1:
            return direct + np.tensordot(powers[0], np.array(moments), 1)
        return direct + (powers @ np.stack(moments, axis=1)).swapaxes(0, 1)


class CategoryShift(ProbabilityShift):
    """One category's probability, P(Y <= its upper cutpoint) - P(Y <= its lower cutpoint)."""

    def __init__(
        self, slopes: Array, extra: Array, purpose: Purpose, family: Family, component: int
    ) -> None:
        super().__init__(slopes, extra, purpose)
        assert family.latent is not None
        self._family, self._latent = family, family.latent
        category = component if family.extra_names else 1  # a binary outcome has one component
        cuts = [(category - 1, -1.0), (category, 1.0)]
        self._cuts = [(cut, sign) for cut, sign in cuts if 0 <= cut < family.categories - 1]

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        cutpoints = self._family.cutpoints(eta[None], self.extra)
        latent = self._latent
        to_normal = latent.roughly_to_normal if self.purpose == "draws" else latent.to_normal
        for cut, sign in self._cuts:
            self._add_cut(sign * weight, to_normal(cutpoints[cut]), gap)

    def add_normal(self, eta: Array, spread: Array, gap: Array) -> None:
        """For a probit, in closed form: E Phi(a + spread Z) = Phi(a / sqrt(1 + spread^2))."""
        if self._latent.name != NORMAL.name:
            super().add_normal(eta, spread, gap)
            return
        scale = (1 + spread**2) ** -0.5
        cutpoints = self._family.cutpoints(eta[None], self.extra)
        for cut, sign in self._cuts:
            self._add_cut(np.array(sign), cutpoints[cut] * scale, gap * scale)


class RiskShift(ProbabilityShift):
    """The risk by a horizon, or the survival to it: p becomes Phi(Phi^-1(p) - c)."""

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose, family: Survival) -> None:
        super().__init__(slopes, extra, purpose)
        self._family = family

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        self._add_cut(-weight, -special.ndtri(self._family.mean(eta[None], self.extra)[0]), gap)


def _terms_needed(longest: float, tolerance: float) -> int:
    """The first j at which longest^j / sqrt((j + 2)!), about the series' error, is tolerable.

    It is zero where the shift is too long for the series.
    """
    if not longest < _LONGEST_SERIES_SHIFT:
        return 0
    orders = np.arange(1, 150)
    sizes = orders * np.log(longest + TINY) - special.gammaln(orders + 3) / 2
    return int(orders[sizes < np.log(tolerance)][0])
