"""The functions a formula may call, beyond formulaic's own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, poly, stateful_transform

from pymediate.design.smooth import smooth


@stateful_transform
def _bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # Integrating over the mediator goes beyond its observed range; R extends the spline too.
    options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    return poly(x, degree=degree, raw=raw, _state=_state)


@stateful_transform
def _mean(x: Any, _state: Any = None) -> float:
    return _state.setdefault("value", float(np.mean(x)))


@stateful_transform
def _median(x: Any, _state: Any = None) -> float:
    return _state.setdefault("value", float(np.median(x)))


@stateful_transform
def _sd(x: Any, _state: Any = None) -> float:
    return _state.setdefault("value", float(np.std(x, ddof=1)))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    values = np.where(test, yes, no)
    return pd.Series(pd.Categorical(values)) if values.dtype.kind in "UO" else values


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "bs": _bs,
    "poly": _poly,
    "s": smooth,
    "offset": TRANSFORMS["I"],
    "mean": _mean,
    "median": _median,
    "sd": _sd,
    "log": _log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp10": lambda x: np.power(10.0, x),
    "ifelse": _ifelse,
    "both": np.logical_and,
    "either": np.logical_or,
    "negate": np.logical_not,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "numpy": np,
}

# These shape the model, so a user's object of the same name never replaces them.
RESERVED = frozenset({"C", "I", "s", "offset"})


class UserObjects(dict[str, Any]):
    """The user's own functions and constants that the formulas name."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Lambdas and local functions are beyond plain pickle.
        from joblib import wrap_non_picklable_objects

        return UserObjects, (wrap_non_picklable_objects(dict(self), keep_wrapper=False),)
