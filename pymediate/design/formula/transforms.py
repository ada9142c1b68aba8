"""The functions a formula may call, beyond formulaic's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, scale, stateful_transform
from scipy import special

from pymediate.arrays import Array
from pymediate.design.formula import factors, splines
from pymediate.design.formula.splines import smooth

_LONGEST_SEQUENCE = 1_000_000


def _numbers(x: Any, na_rm: bool) -> Array:
    values = np.asarray(x, dtype=float)
    return values[~np.isnan(values)] if na_rm else values


def _summary(statistic: Callable[[Array], Any]) -> Callable[..., float]:
    def summarise(x: Any, *, na_rm: bool = False) -> float:
        # pandas skips gaps unasked, as in x.where(T == 0).
        return float(statistic(_numbers(x, na_rm or isinstance(x, pd.Series))))

    return summarise


def _extreme(statistic: Callable[[Array], Any], by_row: str) -> Callable[..., Any]:
    """R's ``min`` or ``max``: one number for all the rows."""

    def extreme(*values: Any, na_rm: bool = False) -> Any:
        if len(values) > 1 and any(map(np.ndim, values)):
            raise ValueError(f"it gives one number for all rows. For one a row, write {by_row}().")
        numbers = np.ravel(values)
        return statistic(numbers[~np.isnan(numbers)] if na_rm else numbers).item()

    return extreme


def _parallel(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    """R's ``pmin`` or ``pmax``: one number for each row."""

    def parallel(*values: Any, na_rm: bool = False) -> Any:
        return reduce(skipping if na_rm else strict, (1.0 * value for value in values))

    return parallel


def _quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False, names: bool = True
) -> Any:
    return np.quantile(_numbers(x, na_rm), probs)


def _combine(*values: Any) -> Any:
    items = [item for value in values for item in np.ravel(value).tolist()]
    return items if any(isinstance(item, str) for item in items) else np.array(items)


def _seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    by = by if by is not None else 1 if to >= start else -1
    count = length_out or int(np.floor((to - start) / by + 1e-10)) + 1  # R's tolerance
    if not 0 < count <= _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence must have from 1 to {_LONGEST_SEQUENCE:,} values.")
    if length_out:
        return np.linspace(start, to, count)
    return np.clip(start + by * np.arange(count), min(start, to), max(start, to))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(1.0 * x) / np.log(base)


def _round(x: Any, digits: int | None = None) -> Any:
    return np.round(x, digits or 0) if np.ndim(x) else round(x, digits)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    # As objects, a gap among text does not become the text 'nan'.
    if any(isinstance(value, str) for value in (yes, no)):
        yes, no = np.asarray(yes, dtype=object), np.asarray(no, dtype=object)
    values = np.where(test, yes, no)
    return pd.Series(pd.Categorical(values)) if values.dtype.kind in "UO" else values


@stateful_transform
def _scale_as_sklearn(
    x: Any, with_mean: bool = True, with_std: bool = True, _state: Any = None
) -> Any:
    """(x - mean) / sd, with the observed rows' mean and their variance divided by n."""
    if not _state:
        _state.update(mean=np.mean(x) if with_mean else 0.0, sd=np.std(x) if with_std else 1.0)
    return scale(x, center=_state["mean"], scale=_state["sd"] or 1.0)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "numpy": np,
    # Terms
    "offset": TRANSFORMS["I"],
    "s": smooth,
    "poly": splines.poly,
    "bs": splines.bs,
    "ns": splines.ns,
    "cr": splines.cr,
    "cs": splines.cr,
    "cc": splines.cc,
    # Factors
    "C": factors.fitted_factor,
    "ordered": factors.ordered_factor,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "strata": factors.interaction,
    "cut": factors.cut,
    "isin": factors.isin,
    "as_numeric": factors.as_numeric,
    "as_integer": factors.as_integer,
    "as_character": factors.as_character,
    # Summaries and constants
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "var": _summary(lambda x: np.var(x, ddof=1)),
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "min": _extreme(np.min, "pmin"),
    "max": _extreme(np.max, "pmax"),
    "quantile": _quantile,
    "c": _combine,
    "seq": _seq,
    # Row by row
    "log": _log,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "exp10": lambda x: np.power(10.0, x),
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "round": _round,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "both": np.logical_and,
    "either": np.logical_or,
    "negate": np.logical_not,
    "xor": np.logical_xor,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    # Across rows
    "rank": lambda x: pd.Series(x).rank().to_numpy(),
    "cumsum": lambda x: np.cumsum(np.asarray(x, dtype=float)),
}
ACROSS_ROWS = frozenset({"rank", "cumsum", "c", "lag"})

# These shape the model, so a user's object of the same name never replaces them.
RESERVED = frozenset({"C", "I", "s", "offset"})


def stand_in(name: str, user_object: Any) -> Any:
    """What a formula calls where the caller has an object of this name.

    That is the object itself, unless it is a library's version of one of our functions: those of
    ``math`` take no columns, and those of patsy and scikit-learn would forget their fit. Their
    ``scale`` divides the variance by n, and so does what replaces it.
    """
    library = str(getattr(user_object, "__module__", "")).split(".")[0]
    if name == "scale" and library in ("sklearn", "patsy"):
        return _scale_as_sklearn if library == "sklearn" else FUNCTIONS["standardize"]
    if name in FUNCTIONS and library in ("math", "cmath", "patsy"):
        return FUNCTIONS[name]
    return user_object
