"""Undo the transform on the left of a mediator formula, such as ``np.log(M + 1)``."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: np.power(10.0, x),
    "sqrt": np.square,
    "exp": np.log,
    "arcsinh": np.sinh,
}


@dataclass(frozen=True)
class Inverse:
    """A map from modelled values back to the column, as ``steps`` applied in turn.

    A function's name stands for that function's inverse, and a pair (a, b) for a + b x.
    """

    steps: tuple[str | tuple[float, float], ...] = ()

    def __call__(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for step in self.steps:
                values = (
                    _INVERSES[step](values) if isinstance(step, str) else step[0] + step[1] * values
                )
        return values


@dataclass(frozen=True)
class Undone:
    """Values of the mediator's column, with the ``modelled`` values that they came from.

    The outcome formula's ``spellings`` of the transform take the modelled values themselves: a
    round trip would fold ``sqrt(M)`` at zero.
    """

    original: Array
    modelled: Array
    spellings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.original)

    def __getitem__(self, position: int) -> float:
        return self.original[position]


def find_inverse(expression: str, transformed: Array, original: Array) -> Inverse | None:
    """The inverse of z = g((x - a) / b), which is x = a + b g^-1(z); None if there is none.

    z is ``transformed`` and x is ``original``, both ``(rows,)``. The identity and each known
    function in ``expression`` are tried as g. The line through the two extreme rows gives a and b,
    and all the other rows must lie on it, but for rounding.
    """
    calls = [node for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Call)]
    names = [ast.unparse(call.func).rpartition(".")[2] for call in calls]
    for steps in [(), *((name,) for name in names if name in _INVERSES)]:
        inner = Inverse(steps)(transformed)
        low, high = np.argmin(inner), np.argmax(inner)
        slope = (original[high] - original[low]) / (inner[high] - inner[low])
        intercept = original[low] - slope * inner[low]
        tolerance = 1e-9 * np.ptp(original)
        if np.allclose(intercept + slope * inner, original, rtol=0, atol=tolerance):
            # A stray 1e-17 would make log(exp(m)) undefined far out in the tail.
            return Inverse((*steps, (intercept if abs(intercept) > tolerance else 0.0, slope)))
    return None
