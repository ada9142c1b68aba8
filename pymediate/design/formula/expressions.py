"""An expression of a formula, fitted to a frame so that it can be evaluated at other values.

Each part is evaluated once. A summary of the rows, such as ``np.percentile(M, 90)``, is a
constant from then on, and a part whose columns are not changed keeps its rows' values. What is
left must work row by row.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from pymediate.arrays import Array
from pymediate.design.formula.factors import UnknownLevelError, recast
from pymediate.design.formula.names import ALIAS, alias, readable, variables
from pymediate.design.formula.rowwise import works_row_by_row
from pymediate.design.formula.steps import outermost
from pymediate.design.formula.transforms import ACROSS_ROWS, FUNCTIONS, UserObjects
from pymediate.design.formula.values import has_rows, is_boolean, is_summary, same, take
from pymediate.errors import MediationError


@contextmanager
def evaluating(what: str) -> Iterator[None]:
    """Report whatever goes wrong in a user's expression in the user's own names."""
    with np.errstate(all="ignore"):
        try:
            yield
        except MediationError:
            raise
        except UnknownLevelError:
            raise MediationError(
                f"{what} treats a column as a factor, but needs it at a value that is not among "
                "its fitted levels. For a mediator, give a mediator_family with categories, such "
                "as 'ordered_logit', or drop the C(); otherwise use values that occur in the data."
            ) from None
        except Exception as error:
            # Python starts a complaint about arguments with the function's internal name.
            cause = re.sub(r"^[\w.<>]+\(\) ", "", readable(str(error))) or type(error).__name__
            raise MediationError(f"{what} failed: {cause}") from error


class Expression:
    """``value`` is the expression on the frame; ``metadata`` is formulaic's, for a basis.

    ``known`` holds parts that were fitted on a larger frame, with their values on this one.
    """

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        objects: UserObjects,
        known: Mapping[str, tuple[Expression, Any]] | None = None,
    ) -> None:
        self.text = text
        self.columns = {key: frame[key] for key in map(alias, variables(text))}
        self.parts: list[Expression] = []
        self.metadata: Any = None
        self.value: Any = None
        self.has_rows, self._frozen, self._trusted = True, False, True
        self._objects, self._state = objects, dict[str, Any]()
        self._verified: set[frozenset[str]] = set()
        self._fitted_elsewhere: Expression | None = None
        if known and text in known:
            self._fitted_elsewhere, value = known[text]
            self.value = value == 1 if is_boolean(self._fitted_elsewhere.value) else value
        elif re.fullmatch(ALIAS, text):
            self.value = self.columns[text]
        else:
            self.parts = [Expression(p, frame, objects, known) for p in outermost(text).parts]
            self._fit(len(frame))

    def _fit(self, count: int) -> None:
        step, function = outermost(self.text), self._function()
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        if "out" in step.keywords or (is_ufunc and step.arguments > function.nin):
            raise ValueError(
                f"{step.callee or 'it'} would write its result over its last argument. Leave that "
                "out; pmin() and pmax() take any number of columns, and log() takes a base."
            )
        aligned = all(_in_order(part.value) for part in self.parts)
        one_input = sum(part.has_rows for part in self.parts) == 1
        is_ours = self._is_ours() and step.callee not in ACROSS_ROWS
        self._trusted = aligned and (step.operator or is_ufunc or (is_ours and one_input))
        value = self._apply([part._observed() for part in self.parts])
        if isinstance(value, FactorValues):
            self.metadata, value = value.__formulaic_metadata__, value.__wrapped__
        elif step.callee == "I" and self.parts:
            self.metadata = self.parts[0].metadata
        value = _as_array(value, count)
        self.has_rows = has_rows(value, count)
        self._frozen = not self.has_rows and is_summary(value, count)
        # Anything else, such as a groupby, is made afresh whenever it is needed.
        self.value = value if self.has_rows or self._frozen else None

    def _observed(self) -> Any:
        if self.has_rows or self._frozen:
            return self.value
        return self._apply([part._observed() for part in self.parts])

    def at(self, changes: Mapping[str, Any], rows: Array) -> Any:
        """The value on ``rows``, where ``changes`` has new values for some columns or parts."""
        if self.text in changes:
            return changes[self.text]
        if self._frozen:
            return self.value
        changed = frozenset(self.columns.keys() & changes.keys())
        if self.has_rows and (not changed or self._is_filler()):
            return take(self.value, rows)
        if self._fitted_elsewhere is not None:
            return self._fitted_elsewhere.at(changes, rows)
        inputs = [part.at(changes, rows) for part in self.parts]
        if self.has_rows and not self._trusted and changed not in self._verified:
            self._verify(changed)
        return self._like_observed(self._apply(inputs), len(rows))

    def _verify(self, changed: frozenset[str]) -> None:
        def evaluate(changes: Mapping[str, Any], rows: Array) -> Any:
            inputs = [part.at(changes, rows) for part in self.parts]
            return self._like_observed(self._apply(inputs), len(rows))

        columns = {key: self.columns[key] for key in sorted(changed)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not works_row_by_row(evaluate, columns, self.value):
                raise MediationError(
                    f"The term {readable(self.text)} depends on the other rows of the data, so it "
                    f"cannot be evaluated at other values of {readable(' and '.join(columns))}. "
                    "Write its summaries in the formula, which keeps them as fitted: "
                    "pmin(x, quantile(x, 0.95)), scale(x), cut(x, 3). Or make it a column, and use "
                    "that column in every formula."
                )
        self._verified.add(changed)

    def _is_filler(self) -> bool:
        """A constant spread over the rows, as ``np.zeros(len(x))`` is."""
        if not self.parts or not all(part._frozen for part in self.parts):
            return False
        return same(self.value, take(self.value, np.zeros(1, dtype=int)))

    def _like_observed(self, value: Any, count: int) -> Any:
        value = _as_array(value.__wrapped__ if isinstance(value, FactorValues) else value, count)
        dtype = getattr(self.value, "dtype", None)
        if not isinstance(dtype, pd.CategoricalDtype):
            return value
        levels = recast(value, dtype)
        return pd.Series(levels, name=self.value.name) if hasattr(self.value, "name") else levels

    def _function(self) -> Any:
        callee = outermost(self.text).callee
        if not callee:
            return None
        return self._objects.function(callee) or eval(callee, {**FUNCTIONS, **self._objects})

    def _is_ours(self) -> bool:
        callee = outermost(self.text).callee
        return callee in FUNCTIONS and self._function() is FUNCTIONS[callee]

    def _apply(self, inputs: list[Any]) -> Any:
        step, function = outermost(self.text), self._function()
        if step.arithmetic or (isinstance(function, np.ufunc) and _computes(function)):
            inputs = [1.0 * value if is_boolean(value) else value for value in inputs]
        elif not step.operator and not self._is_ours():
            inputs = [self._as_given(*pair) for pair in zip(self.parts, inputs, strict=True)]
        extra = {}
        if getattr(function, "__is_stateful_transform__", False):
            extra = {"_state": self._state, "_context": self._objects}
        scope = {**FUNCTIONS, **self._objects, "_callee": function, "_extra": extra}
        return eval(step.code, scope | {f"_{j}": value for j, value in enumerate(inputs)})

    def _as_given(self, part: Expression, value: Any) -> Any:
        """What a user's function gets: text as text, and a copy, which it is free to change."""
        if part.text in self._objects.plain_text and not self.text.endswith(".cat"):
            return value.astype(object)
        return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value

    def unverified_parts(self, changed: Collection[str]) -> Iterator[Any]:
        """The values of parts that stay as observed and may differ between rows that agree."""
        if self.has_rows and not self._trusted and self.columns.keys().isdisjoint(changed):
            yield self.value
        elif not self._frozen:
            for part in self.parts:
                yield from part.unverified_parts(changed)


def _computes(ufunc: np.ufunc) -> bool:
    """On truth values NumPy's arithmetic would be logic, or have half precision."""
    return not ufunc.__name__.startswith(("logical", "bitwise", "invert"))


def _in_order(value: Any) -> bool:
    """pandas lines Series up by their labels, which is row by row only if those are in order."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return True
    return value.index.equals(pd.RangeIndex(len(value)))


def _as_array(value: Any, count: int) -> Any:
    return np.array(value) if isinstance(value, list) and len(value) == count else value
