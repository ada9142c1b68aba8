"""Choose the curve for a pair of models, and read values off it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.modelling.method import TREATABLE, has_latent_errors
from pymediate.sensitivity import discrete_mediator, normal_mediator
from pymediate.sensitivity.curve import Curve, rho_slope

DEFAULT_RHOS = np.arange(-9, 10) / 10
_EDGE = 0.95
_MOST_RHOS = 1000


def curve_class(sample: Sample) -> type[Curve]:
    mediator, outcome = sample.mediator.family, sample.outcome.family
    if not has_latent_errors(sample):
        raise MediationError(
            f"{TREATABLE}. This fit has a {mediator} mediator and a {outcome} outcome; "
            "weight_sensitivity() on an RMPW fit takes any."
        )
    if mediator == "gaussian":
        return (
            normal_mediator.LinearOutcome
            if outcome == "gaussian"
            else normal_mediator.BinaryOutcome
        )
    return (
        discrete_mediator.LinearOutcome
        if outcome == "gaussian"
        else discrete_mediator.BinaryOutcome
    )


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


def knots_for(rhos: Array) -> Array:
    """The values of rho between which bands are interpolated."""
    beyond = [rho for rho in (rhos.min(), rhos.max()) if abs(rho) > _EDGE + 0.005]
    return np.unique(np.concatenate([DEFAULT_RHOS, [-_EDGE, _EDGE], beyond]))


def interpolation(knots: Array, rhos: Array) -> Array:
    """``(rhos, knots)``: a cubic spline in k, which is exact for linear models."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(rho_slope(knots), np.eye(len(knots)))(rho_slope(rhos))


def find_zero(effect: Callable[[float], float], knots: Array, values: Array) -> float:
    """The root nearest to zero, or NaN if the effect keeps its sign for every rho."""
    from scipy.optimize import brentq

    if not (values[:-1] * values[1:] <= 0).any():
        knots = np.concatenate([[min(-0.999, knots[0])], knots, [max(0.999, knots[-1])]])
        values = np.concatenate([[effect(knots[0])], values, [effect(knots[-1])]])
    crossings = np.flatnonzero(values[:-1] * values[1:] <= 0)
    if not len(crossings):
        return np.nan
    left = crossings[np.argmin(np.abs(knots[crossings] + knots[crossings + 1]))]
    low, high = float(knots[left]), float(knots[left + 1])
    if effect(low) * effect(high) >= 0:  # the root is a knot, to rounding
        return min((low, high), key=lambda rho: (abs(effect(rho)), abs(rho)))
    return float(brentq(effect, low, high, xtol=1e-10))


def covering_ranges(
    band: Callable[[Array], Array], first: float, last: float
) -> list[tuple[float, float]]:
    """The stretches of rho over which zero lies in the band, whose limits are ``(2, rhos)``."""
    rhos = np.linspace(first, last, 96)
    crossed = np.flatnonzero(np.diff(band(rhos) > 0).any(axis=0))
    rhos = np.unique(
        np.concatenate([rhos, *(np.linspace(rhos[j], rhos[j + 1], 21) for j in crossed)])
    )
    low, high = band(rhos)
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
