"""An expression of a formula, fitted to a frame so that it can be evaluated at other values.

Each part is evaluated once. A summary of the rows, such as ``np.percentile(M, 90)``, is a
constant from then on, and a part whose columns are not changed keeps its rows' values. What is
left must work row by row.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from pymediate.arrays import Array
from pymediate.design.formula.comparisons import equal, unequal
from pymediate.design.formula.dtype_restoration import (
    INTEGER,
    OriginalType,
    Traits,
    UserCall,
    choose_traits,
)
from pymediate.design.formula.factors import UnknownLevelError, recast
from pymediate.design.formula.names import ANY_ALIAS, alias, columns_read, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.operations import Operation, outermost
from pymediate.design.formula.rowwise import works_row_by_row
from pymediate.design.formula.transforms import ACROSS_ROWS, FUNCTIONS
from pymediate.design.formula.values import has_rows, is_boolean, is_summary, same, take
from pymediate.errors import MediationError

_MOST_LEVELS = 50  # of an input that may be passed to a function as a categorical


class OtherRowsError(MediationError):
    """A ``term`` is needed at other values, but does not work row by row."""

    term = ""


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
                "its fitted levels. In strata(), merge levels or bands until every combination "
                "occurs. For a mediator, give a mediator_family with categories, such as "
                "'ordered_logit', or drop the C(); otherwise use values that occur in the data."
            ) from None
        except Exception as error:
            # Python starts a complaint about arguments with the function's internal name.
            cause = re.sub(r"^[\w.<>]+\(\) ", "", readable(str(error))) or type(error).__name__
            raise MediationError(f"{what} failed: {cause}") from error


class Expression:
    """A tree of operations: ``parts`` are the expressions that the outermost one works on.

    ``value`` is the expression on the frame, and ``metadata`` is formulaic's description of a
    basis. ``known`` maps the texts of parts that were fitted on a larger frame to those fitted
    parts and their values on this one.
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
        self.has_rows = True
        self._is_summary = False  # a summary of the rows, which stays as it was fitted
        self._is_rowwise = True  # known to work row by row, so that it needs no test
        self._objects, self._state = objects, dict[str, Any]()
        # For each set of changed columns that was verified, the parts to pass as factors.
        self._verified: dict[frozenset[str], dict[int, pd.CategoricalDtype]] = {}
        self._type = OriginalType()  # that the value would have on the user's table
        self._restored: Traits = frozenset()  # the traits that the function's inputs get back
        self._fitted_elsewhere: Expression | None = None
        if known and text in known:
            self._fitted_elsewhere, value = known[text]
            self.value = value == 1 if is_boolean(self._fitted_elsewhere.value) else value
        elif re.fullmatch(ANY_ALIAS, text):
            [key] = columns_read(text)
            self.value = self.columns[key] if key in self.columns else frame[key]
            self._type = objects.types.get(key, self._type)
            if key in objects.exact:
                self.value = pd.Series(objects.exact[key], name=key)
        else:
            self.parts = [Expression(p, frame, objects, known) for p in outermost(text).parts]
            self._fit(len(frame))

    def _fit(self, count: int) -> None:
        """Evaluate the outermost operation on the ``count`` observed rows, and classify it."""
        operation, function = outermost(self.text), self._function()
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        _check_output(operation, function if is_ufunc else None)
        aligned = all(_in_order(part.value) for part in self.parts)
        one_input = sum(part.has_rows for part in self.parts) == 1
        is_built_in = self._is_built_in() and operation.callee not in ACROSS_ROWS
        self._is_rowwise = aligned and (
            operation.operator or is_ufunc or (is_built_in and one_input)
        )
        inputs = [part._observed() for part in self.parts]
        if self._is_user_code():
            if operation.node is ast.Subscript and len(inputs) == 2:
                self._check_selection(inputs[1], count)
            indexed = any("index" in p._restored and not p.has_rows for p in self.parts)
            self._restored, self._type = choose_traits(self._call(inputs, trial=True), indexed)
        elif operation.keeps_integers and all(
            "integer" in part._type.traits for part in self.parts
        ):
            self._type = INTEGER
        elif operation.callee == "I" and self.parts and "text" not in self.parts[0]._type.traits:
            self._type = self.parts[0]._type
        value = self._on_observed(inputs)
        if isinstance(value, FactorValues):
            self.metadata, value = value.__formulaic_metadata__, value.__wrapped__
        elif operation.callee == "I" and self.parts:
            self.metadata = self.parts[0].metadata
        value = _as_array(value, count)
        self.has_rows = has_rows(value, count)
        self._is_summary = not self.has_rows and is_summary(value, count)
        # Anything else, such as a groupby, is made afresh whenever it is needed.
        self.value = value if self.has_rows or self._is_summary else None

    def _observed(self) -> Any:
        if self.has_rows or self._is_summary:
            return self.value
        return self._on_observed([part._observed() for part in self.parts])

    def _on_observed(self, inputs: list[Any]) -> Any:
        if self._is_user_code():
            return self._call(inputs).run_aligned(self._restored)
        return self._apply(inputs)

    def _call(self, inputs: list[Any], trial: bool = False) -> UserCall:
        """The outermost operation on ``inputs``. A ``trial`` leaves the fitted state alone."""

        def function(given: list[Any]) -> Any:
            result = self._run(given, {} if trial else self._state)
            return result.__wrapped__ if trial and isinstance(result, FactorValues) else result

        return UserCall(function, inputs, [part._type for part in self.parts], self._objects.index)

    def _check_selection(self, selector: Any, count: int) -> None:
        """Refuse ``x[b]`` where ``b`` holds the numbers 0 and 1, and was meant as a mask."""
        source, part = self.parts
        if (
            not source.columns
            or not isinstance(selector, pd.Series)
            or "boolean" in part._type.traits
        ):
            return
        is_rows = source.has_rows or source.text.endswith("loc")
        numbers = len(selector) == count and selector.dtype.kind in "iuf"
        if is_rows and numbers and selector.isin([0, 1]).all():
            name = readable(part.text)
            raise ValueError(
                f"{name} holds the numbers 0 and 1, which would pick rows 0 and 1. To pick the "
                f"rows where it is 1, write [{name} == 1]."
            )

    def at(self, changes: Mapping[str, Any], rows: Array) -> Any:
        """The value on ``rows``, where ``changes`` has new values for some columns or parts."""
        if self.text in changes:
            return changes[self.text]
        if self._is_summary:
            return self.value
        changed = frozenset(self.columns.keys() & changes.keys())
        if self.has_rows and (not changed or self._is_constant_column()):
            return take(self.value, rows)
        if self._fitted_elsewhere is not None:
            return self._fitted_elsewhere.at(changes, rows)
        inputs = [part.at(changes, rows) for part in self.parts]
        if self.has_rows and not self._is_rowwise and changed not in self._verified:
            self._verify_rowwise(changed)
        factors = self._verified.get(changed, {})
        return self._like_observed(self._apply(inputs, factors), len(rows))

    def _verify_rowwise(self, changed: frozenset[str]) -> None:
        """Refuse an operation that looks at other rows of the ``changed`` columns."""
        columns = {key: self.columns[key] for key in sorted(changed)}

        def passes(factors: dict[int, pd.CategoricalDtype]) -> bool:
            def evaluate(changes: Mapping[str, Any], rows: Array) -> Any:
                inputs = [part.at(changes, rows) for part in self.parts]
                return self._like_observed(self._apply(inputs, factors), len(rows))

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return works_row_by_row(evaluate, columns, self.value)

        if passes({}):
            self._verified[changed] = {}
        # A function that only needs to know all the levels, as pd.get_dummies does.
        elif (factors := self._as_factors(changed)) and passes(factors):
            self._verified[changed] = factors
        else:
            error = OtherRowsError(
                f"The term {readable(self.text)} depends on the other rows of the data, so it "
                f"cannot be evaluated at other values of {readable(' and '.join(columns))}. "
                "Write its summaries in the formula, which keeps them as fitted: "
                "pmin(x, quantile(x, 0.95)), scale(x), cut(x, 3); and pass a function every column "
                "that it uses. Or make it a column, and use that column in every formula."
            )
            error.term = readable(self.text)
            raise error

    def _as_factors(self, changed: frozenset[str]) -> dict[int, pd.CategoricalDtype]:
        return {
            j: part.value.astype("category").dtype
            for j, part in enumerate(self.parts)
            if changed & part.columns.keys() and part.has_rows
            if isinstance(part.value, pd.Series) and part.value.nunique() <= _MOST_LEVELS
        }

    def _is_constant_column(self) -> bool:
        """A constant spread over the rows, as ``np.zeros(len(x))`` is."""
        if not self.parts or not all(part._is_summary for part in self.parts):
            return False
        return same(self.value, take(self.value, np.zeros(1, dtype=int)))

    def _like_observed(self, value: Any, count: int) -> Any:
        """A new value in the shape of the observed one, and with its levels if it is a factor."""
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

    def _is_built_in(self) -> bool:
        callee = outermost(self.text).callee
        return callee in FUNCTIONS and self._function() is FUNCTIONS[callee]

    def _is_arithmetic(self) -> bool:
        """Whether it needs booleans as floats: NumPy would do logic, or use half precision."""
        function = self._function()
        if isinstance(function, np.ufunc):
            return not function.__name__.startswith(("logical", "bitwise", "invert"))
        return outermost(self.text).arithmetic

    def _is_user_code(self) -> bool:
        """Whether it is a function, method or subscript that may need the original types."""
        return not (outermost(self.text).operator or self._is_built_in() or self._is_arithmetic())

    def _apply(
        self, inputs: list[Any], factors: Mapping[int, pd.CategoricalDtype] | None = None
    ) -> Any:
        """The outermost operation, with each input converted to the type that it needs."""
        operation = outermost(self.text)
        if self._is_arithmetic():
            inputs = [_as_float(v, operation) for v in inputs[: operation.positional]] + [
                OriginalType().restore(value, frozenset())
                for value in inputs[operation.positional :]
            ]
        elif self._is_user_code():
            pairs = zip(self.parts, inputs, strict=True)
            given = [part._type.restore(value, self._restored) for part, value in pairs]
            for j, dtype in (factors or {}).items():
                given[j] = pd.Series(recast(inputs[j], dtype), name=self.parts[j].value.name)
            inputs = given
        return self._run(inputs, self._state)

    def _run(self, inputs: list[Any], state: dict[str, Any]) -> Any:
        function, extra = self._function(), {}
        if getattr(function, "__is_stateful_transform__", False):
            extra = {"_state": state, "_context": self._objects}
        scope = {**FUNCTIONS, **self._objects, "_callee": function, "_extra": extra}
        scope |= {"_equal": equal, "_unequal": unequal}
        scope |= {f"_{j}": value for j, value in enumerate(inputs)}
        return eval(outermost(self.text).code, scope)

    def varying_columns(self) -> set[str]:
        """The columns that are used outside summaries."""
        if self._is_summary:
            return set()
        if re.fullmatch(ANY_ALIAS, self.text):
            return set(self.columns)
        return {key for part in self.parts for key in part.varying_columns()}

    def unverified_parts(self, changed: Collection[str]) -> Iterator[Any]:
        """The values of parts that stay as observed and may differ between rows that agree."""
        if self.has_rows and not self._is_rowwise and self.columns.keys().isdisjoint(changed):
            yield self.value
        elif not self._is_summary:
            for part in self.parts:
                yield from part.unverified_parts(changed)


def _check_output(operation: Operation, ufunc: np.ufunc | None) -> None:
    """Refuse a call that would overwrite a column, or leave some rows without a value."""
    positional = ufunc is not None and operation.arguments > ufunc.nin
    if positional or re.fullmatch(ANY_ALIAS, operation.keywords.get("out", "")):
        raise ValueError(
            f"{operation.callee or 'it'} would write its result over its last argument. Leave that "
            "out; pmin() and pmax() take any number of columns, and log() takes a base."
        )
    if ufunc is not None and "where" in operation.keywords and "out" not in operation.keywords:
        raise ValueError(
            "where= leaves the other rows without a value. Give them one, as with "
            "out=np.zeros_like(x)."
        )


def _as_float(value: Any, operation: Operation) -> Any:
    """Truth values as numbers, and a column of integers where it could overflow."""
    if is_boolean(value):
        return 1.0 * value
    if not isinstance(value, pd.Series) or operation.node in (ast.Mod, ast.FloorDiv, ast.Sub):
        return value
    is_integers = value.dtype.kind in "iuO" and pd.api.types.infer_dtype(value) == "integer"
    return value.astype(float) if is_integers else value


def _in_order(value: Any) -> bool:
    """pandas lines Series up by their labels, which is row by row only if those are in order."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return True
    return value.index.equals(pd.RangeIndex(len(value)))


def _as_array(value: Any, count: int) -> Any:
    return np.array(value) if isinstance(value, list) and len(value) == count else value
