"""A fitted formula's columns on the rows of another table, for prediction."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.expressions import OtherRowsError
from pymediate.design.formula.matrices import Design, factor_columns
from pymediate.design.formula.names import alias, columns_read, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Terms, term_text
from pymediate.design.sample import Sample
from pymediate.design.table.columns import clean_column, clean_labels, is_categorical
from pymediate.design.table.frames import get_column
from pymediate.errors import MediationError, listing, plain

_TOLERANCE = 1e-9  # of a column's largest value: a smaller change is rounding


class _LazyDesign:
    """A design that is built when it is first needed, and is pickled as its arguments alone."""

    def __init__(
        self, terms: Terms, frame: pd.DataFrame, objects: UserObjects, known: Mapping[str, Any]
    ) -> None:
        self._arguments = terms, frame, objects, known

    def __reduce__(self) -> tuple[Any, ...]:
        return _LazyDesign, self._arguments

    @cached_property
    def design(self) -> Design:
        terms, frame, objects, known = self._arguments
        return Design(terms, frame, objects, known=known)


class NewRows:
    """The design matrix of ``terms``, as it was fitted to ``sample``, on any other table.

    ``held`` are variables that the model sets itself, as an arm's model does the treatment.
    ``needs`` are the columns that a table must have.
    """

    def __init__(self, sample: Sample, terms: Terms, held: Mapping[str, Any]) -> None:
        self._terms, self._held = terms, dict(held)
        self._frame = sample.data.frame[columns_read(" ".join(map(term_text, terms.items)))]
        self._fitted = _LazyDesign(terms, self._frame, sample.data.objects, sample.formulas.known)
        read = [name for name in terms.variables if name not in held]
        self._labels = {name: labels for name in read if (labels := _labels(sample, terms, name))}
        # A mediator transformed on the left may be a column that the user's table does not have.
        lefts = {
            equation.response.column: equation.formula.left for equation in sample.formulas.modelled
        }
        self._derived: dict[str, NewRows] = {}
        for name in read:
            if name not in sample.data.source.columns:
                left = Terms.parse(f"0 + I({lefts[name].strip('{}')})")
                self._derived[name] = NewRows(sample, left, {})
        self.needs: list[str] = [name for name in read if name not in self._derived]
        self.needs += [name for source in self._derived.values() for name in source.needs]

    def columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """The design's columns by name, offsets included; NaN where a row lacks a value."""
        new = {name: self._values(table, name) for name in self._terms.variables}
        complete = ~np.any([pd.isna(values) for values in new.values()], axis=0)
        # The fitted rows are evaluated too: a term that looks at other rows then changes on them.
        stacked = {
            name: np.concatenate([self._frame[alias(name)].to_numpy(), values[complete]])
            for name, values in new.items()
        }
        matrix, fitted = self._fitted.design.matrix, len(self._frame)
        try:
            built = self._fitted.design.on(stacked, fitted + int(complete.sum()))
        except OtherRowsError as error:
            raise _not_for_new_rows(error.term) from None
        tolerance = _TOLERANCE * np.abs(matrix.values).max(axis=0)
        if not (same := (np.abs(built[:fitted] - matrix.values) <= tolerance).all(axis=0)).all():
            raise _not_for_new_rows(matrix.columns[np.argmin(same)].name)
        result = np.full((len(table), len(matrix.columns)), np.nan)
        result[complete] = built[fitted:]
        return pd.DataFrame(result, table.index, [column.name for column in matrix.columns])

    def _values(self, table: pd.DataFrame, name: str) -> Array:
        """The variable on the new rows, as the sample holds it."""
        if name in self._held:
            return np.full(len(table), self._held[name], dtype=self._dtype(name))
        if name in self._derived:
            return self._derive(table, name)
        given = get_column(table, name, "the model")
        if name not in self._labels:
            return _numbers(given, name)
        known, labels = self._labels[name], clean_labels(given, name).array
        keys = [_key(level) for level in labels.categories]
        if unseen := [key for key in keys if key not in known]:
            raise MediationError(
                f"Column {name!r} has {listing(unseen)}, which the model was not fitted to. Its "
                f"levels are {listing(known)}. Leave out those rows."
            )
        values: Array = np.array([*(known[key] for key in keys), np.nan], dtype=self._dtype(name))
        return values[labels.codes]

    def _dtype(self, name: str) -> type:
        return object if is_categorical(self._frame[alias(name)]) else float

    def _derive(self, table: pd.DataFrame, name: str) -> Array:
        """A transformed mediator on the new rows, computed from the columns that it is made of."""
        source, fitted = self._derived[name], self._frame[alias(name)].to_numpy()
        before, new = source._fitted.design.matrix.values, source.columns(table).to_numpy()
        if (
            before.shape[1] == 1
            and self._dtype(name) is float
            and np.allclose(before[:, 0], fitted)
        ):
            return new[:, 0]
        # Categories: each row takes the value of the fitted rows that are coded as it is.
        places = 1 + np.arange(before.shape[1])
        known = dict(zip(before @ places, fitted, strict=True))
        return np.array([known.get(key, np.nan) for key in new @ places], dtype=self._dtype(name))


def _not_for_new_rows(term: str) -> MediationError:
    return MediationError(
        f"The term {term} depends on the other rows of the data, so it has no value on new rows. "
        "Add it to the data as a column, and refit."
    )


def _key(level: Any) -> str:
    return str(plain(int(level) if isinstance(level, bool | np.bool_) else level))


def _labels(sample: Sample, terms: Terms, name: str) -> dict[str, Any]:
    """Each label of a factor, and the value that the sample has for it; nothing for a number."""
    column = sample.data.column(name)
    if is_categorical(column) or name in factor_columns(terms):
        return {_key(level): level for level in column.unique()}
    is_mediator = any(
        name in variables(equation.formula.left) for equation in sample.formulas.modelled
    )
    if is_mediator and column.nunique() == 2:
        # Two labels modelled as a number have become 0 and 1.
        given = sample.data.source[name].iloc[sample.data.positions]
        if is_categorical(clean_column(given, name, as_factor=True)):
            return {_key(label): value for label, value in set(zip(given, column, strict=True))}
    return {}


def _numbers(given: pd.Series, name: str) -> Array:
    column = clean_column(given.astype(object) if is_categorical(given) else given, name)
    if is_categorical(column):
        raise MediationError(
            f"Column {name!r} held numbers in the fit, but here has "
            f"{listing(column.cat.categories, 3)}. Code it as it was coded then."
        )
    return column.to_numpy()
