"""Design matrices: as observed, and with some columns set to other values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.deferred import SideBySide, is_worth_deferring
from pymediate.design.formula.coding import (
    Coding,
    choose_coding,
    full_rank_products,
    product_columns,
    product_names,
)
from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.inverse import Undone
from pymediate.design.formula.limits import MAX_CELLS
from pymediate.design.formula.names import ALIAS, alias, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.splines import penalty_group
from pymediate.design.formula.terms import (
    Terms,
    is_offset,
    term_expressions,
    term_text,
    term_variables,
)
from pymediate.design.formula.values import split
from pymediate.design.table.columns import is_categorical
from pymediate.errors import MediationError, counted, examples, listing


@dataclass(frozen=True)
class Column:
    """One column of a design matrix, with the ``variables`` that it depends on.

    An ``offset`` has its coefficient fixed at one. ``penalty`` names the smooth whose roughness
    penalty applies to the column's coefficient, if there is one.
    """

    name: str
    variables: tuple[str, ...]
    offset: bool = False
    penalty: str | None = None


@dataclass(frozen=True)
class Matrix:
    """``values`` is ``(rows, columns)``; offsets are columns whose coefficient is one."""

    values: Array
    columns: tuple[Column, ...]

    def take(self, rows: Array) -> Matrix:
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Shifted:
    """As a setting: each row's own value of the variable, plus ``by``."""

    by: float


class Design:
    """A formula's design matrix, with the fitted state to rebuild it at other values.

    ``matrix`` is as observed. ``at``, ``over`` and ``together`` give counterfactual columns, in
    which some variables are set and the others stay as observed; ``on`` gives those of new rows.
    Knots, levels and summaries such as ``mean(x)`` stay as they were fitted. A *setting* maps
    variables to their new values, and ``columns`` are positions in the matrix, which must make up
    whole terms.

    With ``every_level`` no factor loses its reference level. ``known`` is as for ``Expression``.
    """

    def __init__(
        self,
        terms: Terms,
        frame: pd.DataFrame,
        objects: UserObjects,
        *,
        every_level: bool = False,
        known: Mapping[str, tuple[Expression, Any]] | None = None,
    ) -> None:
        self._frame = frame
        ordered = sorted(terms.items, key=lambda term: term.degree)
        texts = [term_expressions(term) for term in ordered]
        self._codings: dict[str, Coding] = {}
        for text in dict.fromkeys(text for term in texts for text in term):
            with evaluating(f"Evaluating {readable(text)}"):
                expression = Expression(text, frame, objects, known)
                self._codings[text] = choose_coding(expression, objects, flags=not every_level)
        with evaluating("Evaluating the formula"):
            layout = full_rank_products(texts, self._codings, len(frame), every_level)
            self._products = dict(zip(ordered, layout, strict=True))
            named = [
                (term, name)
                for term, products in self._products.items()
                for product in products
                for name in product_names(product, self._codings)
            ]
            self._terms = [term for term, _ in named]
            observed = {text: coding.expression.value for text, coding in self._codings.items()}
            values: Any
            if is_worth_deferring(len(frame), len(named)):
                values = SideBySide(list(self._columns(ordered, observed, len(frame))))
            else:
                values = self._build(ordered, observed, len(frame), len(named))
        columns = tuple(
            Column(
                re.sub(r"\.0\]", "]", readable(name)),
                term_variables(term),
                is_offset(term),
                penalty_group(name),
            )
            for term, name in named
        )
        self.matrix = Matrix(values, columns)
        self._check_finite(values, np.arange(len(columns)), "")

    def _columns(self, terms: list[Any], values: Mapping[str, Any], rows: int) -> Iterator[Array]:
        """The terms' columns, from the values of their expressions, which they do not copy."""
        for term in terms:
            factor = math.prod(float(f.expr) for f in term.factors if f.expr not in values)
            for product in self._products[term]:
                block = product_columns(product, self._codings, values, rows)
                yield from block if factor == 1 else block * factor

    def _build(self, terms: list[Any], values: Mapping[str, Any], rows: int, width: int) -> Array:
        """The same as one matrix, ``(rows, width)``."""
        built = np.empty((width, rows))
        for place, column in zip(built, self._columns(terms, values, rows), strict=True):
            place[:] = column
        return built.T

    def using(self, *names: str) -> Array:
        """The positions of the columns that depend on any of the variables."""
        return np.flatnonzero([bool(set(names) & set(c.variables)) for c in self.matrix.columns])

    def at(self, columns: Array, settings: Sequence[Mapping[str, Any]]) -> Array:
        """The columns on every row under each setting: ``(settings, rows, columns)``."""
        rows = np.arange(len(self._frame))
        values = self._evaluate(columns, rows, settings)
        self._check_finite(
            values.reshape(len(settings) * len(rows), -1), columns, " at the values compared"
        )
        return values

    def on(self, values: Mapping[str, Array], count: int) -> Array:
        """Every column on ``count`` other rows, given each variable's values there."""
        columns = np.arange(len(self.matrix.columns))
        return self._evaluate(columns, np.zeros(count, dtype=int), [values])[0]

    def patterns(self, columns: Array, ignoring: Sequence[str]) -> tuple[Array, Array]:
        """The covariate patterns: groups of rows that agree on all but the variables ignored.

        Such rows have the same ``columns`` once those variables are set, so one can stand for all.
        Returns each row's pattern ``(rows,)`` and the first row of each ``(patterns,)``.
        """
        names = {n for j in columns for n in self.matrix.columns[j].variables} - set(ignoring)
        keys = [self._frame[alias(name)] for name in sorted(names)]
        changed = [alias(name) for name in ignoring]
        for text in dict.fromkeys(t for j in columns for t in term_expressions(self._terms[j])):
            for part in self._codings[text].expression.unverified_parts(changed):
                keys += [pd.factorize(column)[0] for column in split(part).values()]
        if not keys:
            return np.broadcast_to(0, len(self._frame)), np.zeros(1, dtype=int)
        groups = self._frame.groupby(keys, observed=True).ngroup().to_numpy()
        return groups, np.unique(groups, return_index=True)[1]

    def over(
        self,
        columns: Array,
        rows: Array,
        settings: Sequence[Mapping[str, Any]],
        name: str,
        values: Array | Undone,
    ) -> Array:
        """The columns as ``name`` runs over ``values``: ``(settings, values, rows, columns)``.

        Where a transform is undefined the result is not finite.
        """
        if len(settings) * len(values) * len(rows) * len(columns) > MAX_CELLS // 4:
            raise MediationError(
                f"The terms in {name!r} are nonlinear and interact with covariates that have "
                f"{len(rows):,} distinct values, which is too large to tabulate. Round or group "
                "those covariates, or let only a linear term interact with them."
            )
        parts = {}
        if isinstance(values, Undone):
            modelled = np.tile(np.repeat(values.modelled, len(rows)), len(settings))
            parts = dict.fromkeys(values.spellings, pd.Series(modelled))
            values = values.original
        stacked = [{**setting, name: np.repeat(values, len(rows))} for setting in settings]
        table = self._evaluate(columns, np.tile(rows, len(values)), stacked, parts)
        return table.reshape(len(settings), len(values), len(rows), len(columns))

    def together(
        self,
        columns: Array,
        rows: Array,
        setting: Mapping[str, Any],
        values: Mapping[str, Array | Undone],
    ) -> Array:
        """``(rows, columns)``, with each variable of ``values`` at its own value in each row."""
        parts, changed = dict[str, pd.Series](), dict(setting)
        for name, value in values.items():
            if isinstance(value, Undone):
                parts |= dict.fromkeys(value.spellings, pd.Series(value.modelled))
            changed[name] = value.original if isinstance(value, Undone) else value
        return self._evaluate(columns, rows, [changed], parts)[0]

    def _evaluate(
        self,
        columns: Array,
        rows: Array,
        settings: Sequence[Mapping],
        parts: Mapping[str, pd.Series] | None = None,
    ) -> Array:
        """``(settings, rows, columns)``; ``parts`` sets parts of expressions, by their text."""
        if not len(columns):
            return np.zeros((len(settings), len(rows), 0))
        terms = list(dict.fromkeys(self._terms[j] for j in columns))
        changes = dict(parts or {})
        for name in variables(" ".join(map(term_text, terms))):
            if any(name in setting for setting in settings):
                changes[alias(name)] = self._set(name, rows, settings)
        stacked, values = np.tile(rows, len(settings)), {}
        for text in dict.fromkeys(text for term in terms for text in term_expressions(term)):
            with evaluating(f"Evaluating {readable(text)}"):
                values[text] = self._codings[text].expression.at(changes, stacked)
        with evaluating(f"Evaluating {listing(readable(term_text(term)) for term in terms)}"):
            built = self._build(terms, values, len(stacked), len(columns))
        return built.reshape(len(settings), len(rows), len(columns))

    def _set(self, name: str, rows: Array, settings: Sequence[Mapping]) -> pd.Series:
        """A column on the rows under each setting, end to end."""
        observed = self._frame[alias(name)]
        factor = is_categorical(observed)
        source = observed.array.codes if factor else observed.to_numpy()
        blocks = []
        for setting in settings:
            if name not in setting:
                blocks.append(source[rows])
                continue
            if isinstance(setting[name], Shifted):
                blocks.append(source[rows] + setting[name].by)
                continue
            value = np.atleast_1d(setting[name])
            coded = observed.dtype.categories.get_indexer(value) if factor else value
            blocks.append(np.broadcast_to(coded, len(rows)).astype(source.dtype))
        joined = np.concatenate(blocks)
        values = pd.Categorical.from_codes(joined, dtype=observed.dtype) if factor else joined
        return pd.Series(values, name=observed.name, copy=False)

    def _check_finite(self, values: Array, columns: Array, when: str) -> None:
        for position in np.flatnonzero(~np.isfinite(_column_sums(values))):
            column = self.matrix.columns[columns[position]]
            bad = np.flatnonzero(~np.isfinite(values[:, position])) % len(self._frame)
            if when:  # the observed values have passed already
                raise MediationError(
                    f"The term {column.name} is not finite{when}. Choose values at which it is, "
                    "with contrast=(control, treated) or at=; a numeric treatment's default is 0 "
                    "and 1."
                )
            where = "; ".join(
                f"{name} is {examples(self._frame[alias(name)].iloc[bad].unique())}"
                for name in column.variables
            )
            raise MediationError(
                f"The term {column.name} is not finite in {counted(len(set(bad)), 'row')} (where "
                f"{where}). Use a transform that is defined there, such as log1p, or drop those "
                "rows."
            )


def _column_sums(values: Array) -> Array:
    """A sum is finite only if its whole column is, and takes no copy to find."""
    with np.errstate(all="ignore"):
        return np.ones(len(values)) @ values


def factor_columns(terms: Terms) -> tuple[str, ...]:
    """The columns used as labels: made a factor, as by ``C(column)``, or compared with text."""
    text = " ".join(map(term_text, terms.items))
    matches = re.finditer(
        rf"\b(C|ordered|relevel)\({ALIAS}[,)]|\b(interaction|strata)\(({ALIAS}(, |\)))+"
        rf"|{ALIAS} [=!]= ['\"]|\bisin\({ALIAS}, (c\(|\[)?['\"]",
        text,
    )
    return variables(" ".join(match[0] for match in matches))
