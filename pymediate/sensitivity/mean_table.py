"""The mean of a count or gamma outcome whose normal score is lowered by c.

    mean(c) = sum over y of 1 - Phi(z(y) + c),   z(y) = Phi^-1(F(y)),

with an integral for the sum if y is continuous. One such sum for every row, node, draw and rho
would take hours, so they are tabulated once and interpolated, to about four digits of the gain.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Family
from pymediate.fitting.regression import Regression

FARTHEST = 25  # normal tails underflow a little beyond
_COARSE, _FINE = 0.25, 0.025
_LEAST_ETA, _WIDEST_ETA = -20.0, 40.0


class MeanTable:
    """The gain as a share of the mean, over c; by the predictor, c and the family's extra."""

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
        logs = np.log([[_losses(family, eta, e, shifts_at) for eta in etas_at] for e in extras])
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
        moved = np.clip((extra[0] - self._fitted) / self._stride, -2.5, 2.5) if len(extra) else 0
        gains = np.empty((len(slopes), *np.broadcast_shapes(eta.shape, gap.shape)))
        for gain, slope in zip(gains, slopes, strict=True):
            shift = np.clip(slope * gap, -self._reach, self._reach)
            column, across = _locate(shift, self._shifts)
            column = column + row
            loss = self._between(self._values[0], column, up, across)
            if np.any(moved):
                first, second = (self._between(v, column, up, across) for v in self._values[1:])
                loss += moved * (first + moved * second)
            np.multiply(-shift, loss, out=gain)
        return gains

    def _between(self, values: Array, place: Array, up: Array, across: Array) -> Array:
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


def _losses(family: Family, eta: float, extra: Array, shifts: Array) -> Array:
    """(1 - mean(c) / mean(0)) / c, which is positive and smooth."""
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
