"""The values of rho at which a curve is computed, and those at which it or its band is zero.

Between the knots, curves are interpolated by cubic splines in k = rho / sqrt(1 - rho^2), in which
they are nearly linear. The way back is rho = k / sqrt(1 + k^2).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.sensitivity.curve import rho_slope

DEFAULT_RHOS = np.arange(-9, 10) / 10
_EDGE = 0.95  # the outermost knot, unless the user asks for more
_FARTHEST_ROOT = 0.999
_MOST_RHOS = 1000
_SPLINE_STEPS, _EXACT_STEPS, _LAST_STEP = 8, 3, 1e-7  # of Newton's method for a root
_BAND_POINTS, _FINER_POINTS = 77, 21  # over all rho, and within a step where a limit changes sign


def read_rhos(given: Any) -> Array:
    if given is None:
        return DEFAULT_RHOS
    try:
        rhos = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        rhos = np.empty(0)
    if rhos.ndim != 1 or not 0 < len(rhos) <= _MOST_RHOS or not (np.abs(rhos) < 1).all():
        raise MediationError(
            f"rho takes up to {_MOST_RHOS:,} correlations strictly between -1 and 1, such as "
            f"np.linspace(-0.5, 0.5, 11), not {given!r}."
        )
    return np.unique(np.round(rhos, 12)) + 0.0


def possible_rhos(rhos: Array, max_rho: float, chosen: bool) -> Array:
    """The default values that lie well within ``max_rho``; ``chosen`` values must all fit."""
    if not chosen:
        return rhos[np.abs(rhos) <= _EDGE * max_rho]
    if np.abs(rhos).max() >= max_rho:
        raise MediationError(
            f"rho must lie within ±{np.floor(100 * max_rho) / 100:g} here. This mediator's error "
            "is correlated with the other mediators', which are taken to be unrelated to the "
            "outcome's, and that leaves no room for more."
        )
    return rhos


def knots_for(rhos: Array) -> Array:
    """The values of rho between which bands are interpolated."""
    beyond = [rho for rho in (rhos.min(), rhos.max()) if abs(rho) > _EDGE + 0.005]
    return np.unique(np.concatenate([DEFAULT_RHOS, [-_EDGE, _EDGE], beyond]))


def interpolation(knots: Array, rhos: Array) -> Array:
    """The matrix ``(rhos, knots)`` of a cubic spline in k, which is exact for linear models."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(rho_slope(knots), np.eye(len(knots)))(rho_slope(rhos))


def find_zeros(effects: Callable[[Array], Array], knots: Array, values: Array) -> Array:
    """For each effect the root nearest to zero, or NaN if it keeps its sign for every rho.

    ``effects`` maps rhos to ``(rhos, effects)``, and ``values`` are its results at the ``knots``.
    It visits every row, so it is called seldom. Newton's method first finds the spline's roots, and
    then polishes them together on ``effects`` with the spline's slopes. Brent's method takes any
    root that has not settled.
    """
    from scipy.interpolate import CubicSpline

    spline, inner = CubicSpline(rho_slope(knots), values), knots
    if not (values[:-1] * values[1:] <= 0).any(axis=0).all():
        ends = np.array([min(-_FARTHEST_ROOT, knots[0]), max(_FARTHEST_ROOT, knots[-1])])
        knots, outer = np.insert(ends, 1, knots), effects(ends)
        values = np.vstack([outer[0], values, outer[1]])
    brackets = np.array([_nearest_crossing(knots, column) for column in values.T])
    roots = np.full(len(brackets), np.nan)
    active = np.flatnonzero((brackets[:, 0] >= inner[0]) & (brackets[:, 1] <= inner[-1]))
    low, high = rho_slope(brackets[active]).T
    diagonal = np.arange(len(active)), active
    k, slope = (low + high) / 2, np.ones(len(active))
    with np.errstate(all="ignore"):
        for _ in range(_SPLINE_STEPS):
            slope = spline(k, 1)[diagonal]
            k = np.fmax(np.fmin(k - spline(k)[diagonal] / slope, high), low)
        for _ in range(_EXACT_STEPS if len(active) else 0):
            step = effects(k / np.hypot(1, k))[diagonal] / slope
            k = np.fmax(np.fmin(k - step, high), low)
            if (settled := np.abs(step) < _LAST_STEP).all():
                break
        if len(active):
            roots[active[settled]] = (k / np.hypot(1, k))[settled]
    for j in np.flatnonzero(np.isnan(roots) & np.isfinite(brackets[:, 0])):
        roots[j] = _bracketed_root(effects, int(j), *brackets[j])
    return np.where(values.any(axis=0), roots, np.nan)  # an effect may be zero by design


def _nearest_crossing(knots: Array, values: Array) -> Array:
    """The two adjacent knots nearest to zero between which the values change sign, or NaN."""
    crossings = np.flatnonzero(values[:-1] * values[1:] <= 0)
    if not len(crossings):
        return np.full(2, np.nan)
    left = crossings[np.argmin(np.abs(knots[crossings] + knots[crossings + 1]))]
    return knots[left : left + 2]


def _bracketed_root(effects: Callable[[Array], Array], j: int, low: float, high: float) -> float:
    from scipy.optimize import brentq

    @cache
    def effect(rho: float) -> float:
        return float(effects(np.array([rho]))[0, j])

    if effect(low) * effect(high) >= 0:  # the root is a knot, to rounding
        return min((low, high), key=lambda rho: (abs(effect(rho)), abs(rho)))
    return float(brentq(effect, low, high, xtol=1e-10))


def covering_ranges(
    band: Callable[[Array], Array], first: float, last: float
) -> list[tuple[float, float]]:
    """The ranges of rho over which zero lies in the band, whose limits are ``(2, rhos)``.

    Their ends are where a limit crosses zero, by linear interpolation on a fine grid.
    """
    rhos = np.linspace(first, last, _BAND_POINTS)
    limits = band(rhos)
    if len(crossed := np.flatnonzero(np.diff(limits > 0).any(axis=0))):
        finer = np.concatenate(
            [np.linspace(rhos[j], rhos[j + 1], _FINER_POINTS)[1:-1] for j in crossed]
        )
        order = np.argsort(rhos := np.concatenate([rhos, finer]))
        rhos, limits = rhos[order], np.hstack([limits, band(finer)])[:, order]
    low, high = limits
    ends = [first, last]
    for limit in (low, high):
        for j in np.flatnonzero(np.diff(limit > 0)):
            ends.append(rhos[j] + (rhos[j + 1] - rhos[j]) * limit[j] / (limit[j] - limit[j + 1]))
    ranges: list[tuple[float, float]] = []
    for start, stop in pairwise(sorted(ends)):
        middle = (start + stop) / 2
        if np.interp(middle, rhos, low) <= 0 <= np.interp(middle, rhos, high):
            joined = ranges and ranges[-1][1] == start
            ranges.append((ranges.pop()[0] if joined else float(start), float(stop)))
    return ranges
