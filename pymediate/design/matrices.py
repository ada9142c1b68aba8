"""Design matrices: as observed, and with some columns set to other values."""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from pymediate.arrays import Array
from pymediate.design.columns import is_categorical
from pymediate.design.formula import Terms, is_offset, term_text, term_variables
from pymediate.design.names import ALIAS, alias, readable, variables
from pymediate.design.smooth import penalty_group
from pymediate.design.transforms import FUNCTIONS
from pymediate.errors import MediationError, counted, listing

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000


@dataclass(frozen=True)
class Column:
    """One column of a design. ``penalty`` names the smooth that it bends, if any."""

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


@contextmanager
def evaluating(what: str) -> Iterator[None]:
    """Report whatever goes wrong in a user's expression in the user's own names."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning:
            raise MediationError(
                f"{what} treats a column as a factor, but needs it at a value that is not among "
                "its fitted levels. For a mediator, give a mediator_family with categories, such "
                "as 'ordered_logit', or drop the C(); otherwise use values that occur in the data."
            ) from None
        except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise MediationError(f"{what} failed: {readable(str(error))}") from error


class Design:
    """A formula's matrix on a frame, with the fitted state to rebuild it at other values."""

    def __init__(
        self,
        terms: Terms,
        frame: pd.DataFrame,
        objects: Mapping[str, Any],
        *,
        every_level: bool = False,
    ) -> None:
        _check_size(terms, frame)
        self._frame = frame
        self._context = {**FUNCTIONS, **objects}
        plain = [] if every_level else _plain_terms(terms)
        spec = ModelSpec(
            formula=SimpleFormula([term for term in terms.items if term not in plain]),
            output="numpy",
            na_action="ignore",
            ensure_full_rank=not every_level,
        )
        with evaluating("Evaluating the formula"):
            built: Any = spec.get_model_matrix(frame, context=self._context)
            values = np.asarray(built, dtype=float).reshape(len(frame), -1)
        self._spec = built.model_spec
        _check_levels(self._spec)
        blocks = {term: _plain_columns(frame[term_text(term)]) for term in plain}
        for term, positions in self._spec.term_indices.items():
            blocks[term] = {self._spec.column_names[j]: values[:, j] for j in positions}
        ordered = sorted(terms.items, key=lambda term: term.degree)
        named = [(term, *item) for term in ordered for item in blocks[term].items()]
        self._terms, self._plain = [term for term, _, _ in named], plain
        columns = tuple(
            Column(
                re.sub(r"\.0\]", "]", readable(name)),
                term_variables(term),
                is_offset(term),
                penalty_group(name),
            )
            for term, name, _ in named
        )
        stacked = np.array([values for _, _, values in named], dtype=float)
        self.matrix = Matrix(stacked.reshape(len(columns), len(frame)).T, columns)
        self._check_finite(self.matrix.values, np.arange(len(columns)), "")

    def using(self, *names: str) -> Array:
        """The positions of the columns that depend on any of the variables."""
        return np.flatnonzero([bool(set(names) & set(c.variables)) for c in self.matrix.columns])

    def at(self, columns: Array, settings: Sequence[Mapping[str, Any]]) -> Array:
        """The columns on every row under each setting: ``(settings, rows, columns)``."""
        rows = np.arange(len(self._frame))
        values = self._evaluate(columns, rows, settings)
        self._check_finite(np.vstack(list(values)), columns, " at the values compared")
        return values

    def on(self, values: Mapping[str, Array], count: int) -> Array:
        """Every column on ``count`` other rows, given each variable's values there."""
        columns = np.arange(len(self.matrix.columns))
        return self._evaluate(columns, np.zeros(count, dtype=int), [values])[0]

    def patterns(self, columns: Array, ignoring: Sequence[str]) -> tuple[Array, Array]:
        """Group the rows that agree on the columns' other variables.

        Returns each row's group and one row of each group.
        """
        names = {n for j in columns for n in self.matrix.columns[j].variables} - set(ignoring)
        if not names:
            return np.zeros(len(self._frame), dtype=int), np.zeros(1, dtype=int)
        keys = [alias(name) for name in sorted(names)]
        groups = self._frame.groupby(keys, observed=True).ngroup().to_numpy()
        return groups, np.unique(groups, return_index=True)[1]

    def over(
        self,
        columns: Array,
        rows: Array,
        settings: Sequence[Mapping[str, Any]],
        name: str,
        values: Array,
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
        stacked = [{**setting, name: np.repeat(values, len(rows))} for setting in settings]
        table = self._evaluate(columns, np.tile(rows, len(values)), stacked)
        return table.reshape(len(settings), len(values), len(rows), len(columns))

    def _evaluate(self, columns: Array, rows: Array, settings: Sequence[Mapping]) -> Array:
        if not len(columns):
            return np.zeros((len(settings), len(rows), 0))
        terms = list(dict.fromkeys(self._terms[j] for j in columns))
        # A few observed rows ride along: a transform without state gives them other values.
        probes = np.linspace(0, len(self._frame) - 1, 9).astype(int)
        stacked = {}
        for name in variables(" ".join(map(term_text, terms))):
            observed = self._frame[alias(name)]
            factor = is_categorical(observed)
            source = observed.cat.codes.to_numpy() if factor else observed.to_numpy()
            pieces = []
            for setting in settings:
                if name not in setting:
                    pieces.append(source[rows])
                    continue
                value = np.atleast_1d(setting[name])
                coded = observed.cat.categories.get_indexer(value) if factor else value
                pieces.append(np.broadcast_to(coded, len(rows)).astype(source.dtype))
            joined = np.concatenate([*pieces, source[probes]])
            stacked[alias(name)] = (
                pd.Categorical.from_codes(joined, dtype=observed.dtype) if factor else joined
            )
        described = listing(readable(term_text(term)) for term in terms)
        with evaluating(f"Evaluating {described}"):
            frame = pd.DataFrame(stacked, copy=False)
            blocks = {t: _plain_columns(frame[term_text(t)]) for t in terms if t in self._plain}
            if rest := [term for term in terms if term not in blocks]:
                spec = self._spec.subset(SimpleFormula(rest))
                built = np.asarray(spec.get_model_matrix(frame, context=self._context), dtype=float)
                blocks |= {
                    t: {str(j): built[:, j] for j in js} for t, js in spec.term_indices.items()
                }
            values = np.array([c for term in terms for c in blocks[term].values()], dtype=float).T
        expected = self.matrix.values[probes][:, columns]
        tolerance = 1e-9 * np.abs(expected).max(axis=0) + 1e-300
        if not (same := np.abs(values[-len(probes) :] - expected) <= tolerance).all():
            term = readable(term_text(self._terms[columns[np.argmin(same.all(axis=0))]]))
            raise MediationError(
                f"The term {term} depends on the other rows of the data, so it cannot be evaluated "
                "at other values. Use center(), scale(), mean() or sd(), which remember their "
                "fit, or write its constants as numbers."
            )
        return values[: -len(probes)].reshape(len(settings), len(rows), len(columns))

    def _check_finite(self, values: Array, columns: Array, when: str) -> None:
        for position in np.flatnonzero(~np.isfinite(values.sum(axis=0))):
            column = self.matrix.columns[columns[position]]
            bad = np.flatnonzero(~np.isfinite(values[:, position])) % len(self._frame)
            found = "; ".join(
                f"{name} is {listing(self._frame[alias(name)].iloc[bad].unique(), 3)}"
                for name in column.variables
            )
            raise MediationError(
                f"The term {column.name} is not finite{when} in {counted(len(set(bad)), 'row')}"
                + ("" if when else f" (where {found})")
                + ". Use a transform that is defined there, such as log1p, or drop those rows."
            )


def _plain_terms(terms: Terms) -> list[Any]:
    """Bare columns that no other term uses, in a formula with an intercept.

    Their coding cannot depend on the other terms, and writing them out directly saves most of the
    time that formulaic takes on a typical formula.
    """
    if not any(term.degree == 0 for term in terms.items):
        return []
    uses = Counter(name for term in terms.items for name in term_variables(term))
    bare = [term for term in terms.items if re.fullmatch(ALIAS, term_text(term))]
    return [term for term in bare if uses[term_variables(term)[0]] == 1]


def _plain_columns(column: pd.Series) -> dict[str, Array]:
    if not is_categorical(column):
        return {str(column.name): column.to_numpy()}
    codes, levels = column.array.codes, column.array.categories
    return {f"{column.name}[T.{level}]": codes == j for j, level in enumerate(levels) if j}


def _check_levels(spec: Any) -> None:
    """formulaic takes a level that starts with two underscores for metadata, and skips it."""
    for factor, (_, state) in spec.encoder_state.items():
        if hidden := [v for v in state.get("categories", ()) if str(v).startswith("__")]:
            raise MediationError(
                f"{readable(factor)} has levels that start with two underscores "
                f"({listing(hidden)}), which formulas cannot code. Rename them."
            )


def factor_columns(terms: Terms) -> tuple[str, ...]:
    """The columns used as labels: written as ``C(column)``, or compared with text."""
    text = " ".join(map(term_text, terms.items))
    found = re.finditer(rf"\bC\({ALIAS}[,)]|{ALIAS} [=!]= ['\"]", text)
    return variables(" ".join(match[0] for match in found))


def _check_size(terms: Terms, frame: pd.DataFrame) -> None:
    """Refuse identifiers and oversized designs before any dummy is built."""
    widths = {}
    for factor in {factor.expr for term in terms.items for factor in term.factors}:
        match = re.match(rf"(C\()?({ALIAS})($|[,)])", factor)
        if match and (match[1] or is_categorical(frame[match[2]])):
            column = frame[match[2]]
            levels = len(column.dtype.categories) if is_categorical(column) else column.nunique()
            widths[factor] = levels
            if levels > 20 and (column.value_counts() == 1).sum() > len(frame) / 2:
                raise MediationError(
                    f"Column {readable(match[2])!r} is used as a factor, but has {levels:,} "
                    f"different values in {len(frame):,} rows ({listing(column.unique()[:3])}, "
                    "...), as an identifier has. Leave it out of the formulas, or pass it as "
                    "cluster=."
                )
    width = sum(
        math.prod(max(widths.get(factor.expr, 2) - 1, 1) for factor in term.factors)
        for term in terms.items
    )
    if width > MAX_COLUMNS or width * len(frame) > MAX_CELLS:
        raise MediationError(
            f"The formula needs about {width:,} columns on {len(frame):,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Merge levels, drop interactions, or "
            "pass a grouping as cluster= or site=."
        )
