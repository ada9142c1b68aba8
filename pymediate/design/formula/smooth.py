"""``s(x)``: a natural cubic spline, laid out so that its penalty is a plain ridge."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from pymediate.arrays import Array
from pymediate.design.formula.limits import check_size
from pymediate.errors import plain

_PENALISED = re.compile(r"curve \d+\]")


def penalty_group(column: str) -> str | None:
    """The curve that a design column bends, or None for an unpenalised column."""
    return _PENALISED.sub("", column) if _PENALISED.search(column) else None


@stateful_transform
def smooth(
    x: Any, by: Any = None, k: int = 10, *, bs: str = "cr", _state: Any = None
) -> dict[str, Array]:
    """A line and ``k - 2`` bends, whose squared coefficients sum to the integral of f''^2.

    With ``by``, one curve for each of its levels; a ``by`` with many values scales the curve.
    """
    values = np.asarray(x, dtype=float)
    # In one dimension mgcv's two usual bases approximate the same cubic smoothing spline.
    if bs not in ("cr", "tp"):
        raise ValueError(
            f"bs={bs!r} is not available, only 'cr' and 'tp'. Leave it out; for a cycle use "
            "cc(x, df=5), and for groups C(x) or cluster=."
        )
    if not _state:
        k, levels = 10 if k == -1 else k, _levels(by)
        width = min(k, len(np.unique(values))) * len(levels or [0])
        check_size("s()", width, len(values), "Lower k, or merge the levels of by.")
        _state.update(_fit_basis(values, k), levels=levels)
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


def _levels(by: Any) -> list[Any] | None:
    if by is None:
        return None
    series = pd.Series(by)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return list(series.cat.categories)
    distinct = sorted(series.unique())
    return distinct if len(distinct) <= 2 else None


def _fit_basis(values: Array, k: int) -> dict[str, Any]:
    from scipy.interpolate import CubicSpline

    distinct = np.unique(values)
    if len(distinct) < 4 or k < 3:
        raise ValueError("a smooth needs 4 or more distinct values and k >= 3; use a plain term")
    low, span = distinct[0], distinct[-1] - distinct[0]
    knots = np.quantile((distinct - low) / span, np.linspace(0, 1, min(k, len(distinct))))
    second = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    # f'' is linear between knots, so Simpson's rule integrates its square exactly.
    width = np.diff(knots)[:, None] / 6
    parts = [(second[:-1], 1), ((second[:-1] + second[1:]) / 2, 4), (second[1:], 1)]
    roughness, directions = np.linalg.eigh(sum(w * (width * f).T @ f for f, w in parts))
    bends = directions[:, 2:] / np.sqrt(roughness[2:])
    spline = CubicSpline(knots, np.column_stack([knots, bends]), bc_type="natural")
    return {"low": low, "span": span, "spline": spline}


def extend_linearly(values: Array, spline: Any) -> Array:
    """A natural spline is straight beyond its outer knots."""
    inside = np.clip(values, spline.x[0], spline.x[-1])
    return spline(inside) + (values - inside)[:, None] * spline(inside, 1)
