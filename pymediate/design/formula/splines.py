"""Bases for nonlinear terms: polynomials, regression splines and the penalised spline ``s(x)``.

Each is one of formulaic's stateful transforms. The first call, on the observed rows, stores the
knots in ``_state``, and later calls evaluate the same basis at other values.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.transforms import stateful_transform

from pymediate.arrays import Array
from pymediate.design.formula.limits import check_size
from pymediate.errors import examples, plain

_PENALISED = re.compile(r"curve \d+\]")


def _check_width(name: str, width: Any, x: Any, state: Any) -> None:
    if not state:
        check_size(f"{name}()", int(width or 0), len(x), "Ask for fewer, or use s().")


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """R's ``poly``: polynomials orthogonal on the observed rows, or with ``raw`` the powers."""
    if np.ndim(degree):
        raise ValueError("it takes one column. Write poly(a, 2) * poly(b, 2) for a surface.")
    _check_width("poly", degree, x, _state)
    degree = int(degree)
    if not raw and not _state and degree >= len(distinct := np.unique(x)):
        _state["distinct"] = distinct.astype(float)
    if "distinct" not in _state:
        return transforms.poly(x, degree=degree, raw=raw, _state=_state)
    # With d distinct values only d - 1 degrees are identified. The other columns are the distance
    # to the nearest of them, so a model drops those, and refuses a prediction that needs them.
    distinct = _state["distinct"]
    distance = np.abs(np.asarray(x, dtype=float)[:, None] - distinct).min(axis=1)
    identified = np.asarray(transforms.poly(x, degree=len(distinct) - 1, _state=_state)).T
    surplus = [distance / (np.ptp(distinct) or 1.0)] * (degree - len(identified))
    return dict(enumerate([*identified, *surplus], start=1))


@stateful_transform
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    *bounds: Any,
    Boundary_knots: Any = None,
    _state: Any = None,
    **options: Any,
) -> Any:
    """R's ``bs``: a B-spline basis, with inner knots at quantiles unless they are given."""
    _check_width("bs", max(df or 0, degree + np.size(knots)), x, _state)
    intercept = options.pop("include_intercept", intercept)
    if Boundary_knots is not None:
        bounds = tuple(np.sort(Boundary_knots))
        if knots is None and df:
            knots, df = _quantile_knots(x, df - degree - intercept, *bounds), None
    if knots is not None:
        knots = np.sort(np.ravel(knots)).tolist()
    # Integrating over the mediator goes beyond its observed range; R extends the spline too.
    options.setdefault("extrapolation", "extend")
    return transforms.basis_spline(
        x, df, knots, degree, intercept, *bounds, _state=_state, **options
    )


@stateful_transform
def ns(
    x: Any,
    df: int = 1,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, Array]:
    """A natural cubic spline, with the knots and the span of R's ``ns``.

    Column j is the natural spline that is one at knot j and zero at the others. Without
    ``intercept`` the first is left out, so coefficient j is f(knot j) - f(first knot).
    """
    from scipy.interpolate import CubicSpline

    values = np.asarray(x, dtype=float)
    _check_width("ns", df if knots is None else np.size(knots), x, _state)
    if not _state:
        ends = (values.min(), values.max()) if Boundary_knots is None else Boundary_knots
        low, high = np.sort(ends)
        if knots is None:
            knots = _quantile_knots(values, df - 1 - intercept, low, high)
        knots = np.concatenate([[low], np.sort(np.ravel(knots)), [high]])
        if not (np.diff(knots) > 0).all():
            raise ValueError(
                f"its knots ({examples(knots, 6)}) must differ and lie between the outer two. "
                "Lower df, or give knots=c(...)."
            )
        _state["spline"] = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    basis = extend_linearly(values, _state["spline"]).T
    return dict(enumerate(basis if intercept else basis[1:], start=1))


def _quantile_knots(x: Any, count: int, low: float, high: float) -> Array:
    """The quantiles j / (count + 1), j = 1, ..., count, of the values within the bounds."""
    values = np.asarray(x, dtype=float)
    inside = values[(low <= values) & (values <= high)]
    return np.quantile(inside, np.linspace(0, 1, max(int(count), 0) + 2)[1:-1])


@stateful_transform
def cr(x: Any, df: int | None = None, *args: Any, _state: Any = None, **options: Any) -> Any:
    """mgcv's cubic regression spline, as a fixed basis with no penalty."""
    _check_width("cr", df, x, _state)
    return transforms.natural_cubic_spline(x, df, *args, _state=_state, **options)


@stateful_transform
def cc(x: Any, df: int | None = None, *args: Any, _state: Any = None, **options: Any) -> Any:
    """mgcv's cyclic cubic spline, as a fixed basis with no penalty."""
    _check_width("cc", df, x, _state)
    return transforms.cyclic_cubic_spline(x, df, *args, _state=_state, **options)


def penalty_group(column: str) -> str | None:
    """The smooth that a design column belongs to, or None for an unpenalised column."""
    return _PENALISED.sub("", column) if _PENALISED.search(column) else None


@stateful_transform
def smooth(
    x: Any, by: Any = None, k: int = 10, *, bs: str = "cr", _state: Any = None
) -> dict[str, Array]:
    """The columns of the penalised cubic regression spline ``s(x)``, each ``(rows,)``.

        f(x) = a u + sum_j b_j B_j(u),    j = 1, ..., k - 2,    u = (x - min x) / (max x - min x)

    u is the column "line" and B_j the column "curve j". They are scaled so that the roughness
    penalty is a ridge penalty: the integral of f''(u)^2 over [0, 1] is sum_j b_j^2.

    With ``by`` there is one such curve for each of its levels. A numeric ``by`` with more than two
    values multiplies the curve instead.
    """
    values = np.asarray(x, dtype=float)
    # In one dimension mgcv's two usual bases approximate the same cubic smoothing spline.
    if bs not in ("cr", "tp"):
        raise ValueError(
            f"bs={bs!r} is not available, only 'cr' and 'tp'. Leave it out; for a cycle use "
            "cc(x, df=5), and for groups C(x) or cluster=."
        )
    if not _state:
        k, levels = 10 if k == -1 else k, _by_levels(by)
        width = min(k, len(np.unique(values))) * len(levels or [0])
        check_size("s()", width, len(values), "Lower k, or merge the levels of by.")
        _state.update(_penalised_basis(values, k), levels=levels)
    basis = extend_linearly((values - _state["low"]) / _state["span"], _state["spline"])
    names = ["line", *(f"curve {index}" for index in range(1, basis.shape[1]))]
    if by is None:
        masks = {"": np.ones(len(values))}
    elif _state["levels"] is None:
        masks = {"": np.asarray(by, dtype=float)}
    else:
        masks = {f"{plain(level)}, ": np.asarray(by == level) for level in _state["levels"]}
        if not np.sum(list(masks.values()), axis=0).all():
            raise ValueError("the by variable is set to a value that does not occur in the data")
    return {
        prefix + name: mask * column
        for prefix, mask in masks.items()
        for name, column in zip(names, basis.T, strict=True)
    }


def _by_levels(by: Any) -> list[Any] | None:
    """The levels of ``by`` that each get a curve; None if it multiplies a single curve."""
    if by is None:
        return None
    series = pd.Series(by)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return list(series.cat.categories)
    distinct = sorted(series.unique())
    return distinct if len(distinct) <= 2 else None


def _penalised_basis(values: Array, k: int) -> dict[str, Any]:
    """The functions u and B_j of ``smooth``, as one ``spline`` of u = (x - low) / span.

    The k knots are at evenly spaced quantiles of the distinct values. With N_i the natural cubic
    spline that is one at knot i and zero at the others, the penalty matrix ``(k, k)`` is

        S_il = integral of N_i''(u) N_l''(u) du,    S = V diag(d) V'

    Its two zero eigenvalues belong to the straight lines. The others give the penalised functions,
    B_j = sum_i N_i V_ij / sqrt(d_j).
    """
    from scipy.interpolate import CubicSpline

    distinct = np.unique(values)
    if len(distinct) < 4 or k < 3:
        raise ValueError("a smooth needs 4 or more distinct values and k >= 3; use a plain term")
    low, span = distinct[0], distinct[-1] - distinct[0]
    knots = np.quantile((distinct - low) / span, np.linspace(0, 1, min(k, len(distinct))))
    second_derivatives = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    # N'' is linear between knots, so Simpson's rule integrates the products exactly:
    # width / 6 times (left + 4 middle + right).
    left, right = second_derivatives[:-1], second_derivatives[1:]  # (intervals, functions)
    sixth = np.diff(knots)[:, None] / 6
    simpson = [(left, 1), ((left + right) / 2, 4), (right, 1)]
    penalty = sum(weight * (sixth * point).T @ point for point, weight in simpson)
    eigenvalues, eigenvectors = np.linalg.eigh(penalty)
    penalised = eigenvectors[:, 2:] / np.sqrt(eigenvalues[2:])
    spline = CubicSpline(knots, np.column_stack([knots, penalised]), bc_type="natural")
    return {"low": low, "span": span, "spline": spline}


def extend_linearly(values: Array, spline: Any) -> Array:
    """f(c) + (x - c) f'(c), for c = x clipped to the outer knots: ``(values, functions)``."""
    inside = np.clip(values, spline.x[0], spline.x[-1])
    return spline(inside) + (values - inside)[:, None] * spline(inside, 1)
