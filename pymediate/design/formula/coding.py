"""From the values of a formula's expressions to the columns of its terms.

Each expression has a coding: its numbers, or a factor's dummies or contrasts. A factor's coding is
*full*, with a column for each level, or *reduced*, with one fewer. The columns of an interaction
are all the products of one column from each of its expressions.

To keep the matrix of full rank, terms are coded by patsy's and formulaic's rule. A full factor
spans the same space as a constant and the reduced factor, g = 1 + g-. So a term is a sum of
products (``CodedProduct``), such as

    x:g:h = x + x:g- + x:h- + x:g-:h-

The products that earlier terms already have are dropped, and the rest are joined again where
possible: x + x:g- = x:g.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from pymediate.arrays import Array
from pymediate.design.formula.expressions import Expression
from pymediate.design.formula.factors import Stated, recast, stated
from pymediate.design.formula.limits import check_size
from pymediate.design.formula.names import ALIAS, readable
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.values import is_boolean, split
from pymediate.design.table.columns import is_categorical
from pymediate.errors import MediationError, counted, examples

FEWER_LEVELS = "Merge levels, drop interactions, or pass a grouping as cluster= or site=."
_MOST_MERGED = 64  # products of one term; joining more would be slow, and changes no fit

# A product of expressions: each one's text, and whether it is reduced by a column.
CodedProduct = tuple[tuple[str, bool], ...]


class Numbers:
    """One column of numbers or several. A basis that sums to one can be reduced."""

    def __init__(self, expression: Expression) -> None:
        self.expression, metadata = expression, expression.metadata
        self._keys = list(split(expression.value))
        self._labels = dict(zip(self._keys, self._keys, strict=True))
        if metadata and metadata.column_names and isinstance(expression.value, np.ndarray):
            self._labels = dict(zip(self._keys, metadata.column_names, strict=True))
        self.spans_intercept = bool(metadata and metadata.spans_intercept)

    def _kept(self, reduced: bool) -> list[Any]:
        return [k for k in self._keys if not reduced or k != self.expression.metadata.drop_field]

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        return [text if k is None else f"{text}[{self._labels[k]}]" for k in self._kept(reduced)]

    def columns(self, value: Any, reduced: bool) -> Array:
        """``(columns, rows)``."""
        by_key = split(value)
        if None in by_key:
            return np.asarray(value, dtype=float)[None]
        absent = np.zeros(len(next(iter(by_key.values()))))
        return np.array([np.asarray(by_key.get(k, absent), float) for k in self._kept(reduced)])


class Flag:
    """A boolean: a factor whose one dummy bears its plain name, and that can be set to a share."""

    spans_intercept = True

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        return [text] if reduced else [f"{text}[False]", f"{text}[True]"]

    def columns(self, value: Any, reduced: bool) -> Array:
        true = np.asarray(value, dtype=float)
        return true[None] if reduced else np.array([1 - true, true])


class FactorCoding:
    """A factor, by dummies or by the contrasts that the formula gives it."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        column = expression.value
        if not (isinstance(column, pd.Series) and is_categorical(column)):
            column = pd.Series(column).astype("category")
        self.stated = stated(expression.value) or Stated()
        self.spans_intercept = self.stated.spans_intercept
        counts = np.bincount(
            column.array.codes.astype(int) + 1, minlength=len(column.dtype.categories) + 1
        )
        _check_levels(expression, column, counts[1:], int(counts[0]))
        self.dtype = column.dtype
        # Contrasts are written for all the levels stated.
        if not self.stated.contrasts and not counts[1:].all():
            self.dtype = pd.CategoricalDtype(self.dtype.categories[counts[1:] > 0])
        self.levels = self.dtype.categories.tolist()

    def names(self, reduced: bool) -> list[str]:
        contrasts = self.stated.contrasts or TreatmentContrasts()
        if reduced and len(self.levels) == 1:
            return []
        layout = contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)
        return [layout.format(name=self.expression.text, field=field) for field in fields]

    def columns(self, value: Any, reduced: bool) -> Array:
        is_fitted = isinstance(value, pd.Series) and value.dtype is self.dtype
        codes = (value.array if is_fitted else recast(value, self.dtype)).codes
        if self.stated.contrasts is None or len(self.levels) == 1:
            coded = (codes == np.arange(int(reduced), len(self.levels))[:, None]).astype(float)
        else:
            table = self.stated.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
            coded = np.asarray(table, dtype=float).T[:, codes]
        coded[:, codes < 0] = np.nan
        return coded


Coding = Numbers | Flag | FactorCoding


def choose_coding(expression: Expression, objects: UserObjects, flags: bool = True) -> Coding:
    """The coding that suits the value. Without ``flags``, booleans are plain numbers."""
    text, value = expression.text, expression.value
    if not expression.has_rows:
        raise MediationError(
            f"The term {readable(text)} does not have one value for each row. Use it inside a "
            "term that has, as in I(x - mean(x)) or I(x %in% c(1, 2))."
        )
    if expression.metadata and expression.metadata.kind.value == "categorical":
        return FactorCoding(expression)
    if list(split(value)) != [None]:
        return Numbers(expression)
    kind = pd.api.types.infer_dtype(value) if value.dtype.kind in "OUST" else ""
    if is_categorical(value) or kind in ("string", "bytes", "mixed", "mixed-integer"):
        return FactorCoding(expression)
    if value.dtype.kind in "cmM":
        raise MediationError(f"The term {readable(text)} must give real numbers or labels.")
    column = re.sub(rf"^I\(({ALIAS})\)$", r"\1", text)
    truth = is_boolean(value) or kind == "boolean" or objects.has(column, "boolean")
    if truth and flags and not text.startswith("offset("):
        return Flag(expression)
    return Numbers(expression)


def _check_levels(expression: Expression, column: pd.Series, counts: Array, gaps: int) -> None:
    """Refuse a factor with missing levels, one that looks like an identifier, or a huge one."""
    bare = re.match(rf"(?:C\()?({ALIAS})($|[,)])", expression.text)
    what = f"Column {readable(bare[1])!r}" if bare else f"The term {readable(expression.text)}"
    if gaps:
        where = "; ".join(
            f"{readable(key)} is {examples(source[column.isna().to_numpy()].unique())}"
            for key, source in expression.columns.items()
        )
        raise MediationError(
            f"{what} has no level in {counted(gaps, 'row')} (where {where}). Give every row one, "
            "or drop those rows. For cut(), let the breaks run from -Inf to Inf."
        )
    used = int(np.count_nonzero(counts))
    if used > 20 and (counts == 1).sum() > len(column) / 2:
        raise MediationError(
            f"{what} is used as a factor, but has {used:,} different values in {len(column):,} "
            f"rows ({examples(column.unique()[:3])}, ...), as an identifier has. Leave it out of "
            "the formulas, or pass it as cluster=."
        )
    check_size(f"{what}, as a factor,", used - 1, len(column), FEWER_LEVELS)


def full_rank_products(
    terms: Sequence[Sequence[str]], codings: Mapping[str, Coding], rows: int, every_level: bool
) -> list[list[CodedProduct]]:
    """For each term, the products that span what it adds to the terms before it."""
    sizes = {
        (text, reduced): len(coding.names(reduced))
        for text, coding in codings.items()
        for reduced in {False, coding.spans_intercept}
    }
    spanned: set[frozenset[str]] = set()
    layout, width = [], 0
    for term in terms:
        reducible = [text for text in term if codings[text].spans_intercept]
        # The model has at least this many columns, and finding its products takes as many steps.
        cells = math.prod(max(sizes[text, False], 1 + (text in reducible)) for text in term)
        check_size("The formula", cells - 1, 0 if len(term) < 2 else rows, FEWER_LEVELS)
        if every_level:
            products = [tuple((text, False) for text in term)]
        else:
            choices = [[(t, True), None] if t in reducible else [(t, False)] for t in term]
            margins = [tuple(filter(None, choice)) for choice in itertools.product(*choices)]
            products = [m for m in margins if frozenset(dict(m)) not in spanned]
            spanned.update(frozenset(dict(product)) for product in products)
            products = _merge(products) if len(products) <= _MOST_MERGED else products
        layout.append(products)
        width += sum(math.prod(sizes[part] for part in product) for product in products)
        check_size("The formula", width, rows, FEWER_LEVELS)
    return layout


def _merge(products: Sequence[CodedProduct]) -> list[CodedProduct]:
    """``x`` and ``x:g`` with ``g`` reduced are together ``x:g`` with all its levels."""
    merged: list[CodedProduct] = []
    for product in sorted(products, key=len):
        for margin in merged:
            added = set(product) - set(margin)
            if len(product) == len(margin) + 1 and len(added) == 1 and next(iter(added))[1]:
                whole = tuple((part[0], False) if part in added else part for part in product)
                merged = _merge([*(other for other in merged if other != margin), whole])
                break
        else:
            merged.append(product)
    return merged


def product_names(product: CodedProduct, codings: Mapping[str, Coding]) -> list[str]:
    """The names of a product's columns, with the first factor's levels running fastest."""
    names = [codings[text].names(reduced) for text, reduced in reversed(product)]
    return [":".join(reversed(parts)) or "Intercept" for parts in itertools.product(*names)]


def product_columns(
    product: CodedProduct, codings: Mapping[str, Coding], values: Mapping[str, Any], rows: int
) -> Array:
    """``(columns, rows)``, in the order of ``product_names``."""
    blocks = [codings[text].columns(values[text], reduced) for text, reduced in product]
    columns = blocks[0] if blocks else np.broadcast_to(1.0, (1, rows))
    for block in blocks[1:]:
        columns = (block[:, None] * columns).reshape(-1, rows)
    return columns
