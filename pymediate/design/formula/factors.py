"""The functions of a formula that make factors, or read them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from pymediate.arrays import Array
from pymediate.design.formula.limits import check_size
from pymediate.design.formula.names import readable
from pymediate.design.table.columns import is_categorical
from pymediate.errors import examples, listing, plain

TRUTH = {"TRUE": 1, "True": 1, "true": 1, "FALSE": 0, "False": 0, "false": 0}


class UnknownLevelError(Exception):
    """A factor is needed at a value that it did not have when it was fitted."""


@dataclass(frozen=True)
class Stated:
    """What a formula says of a factor. It travels in the Series' ``attrs``.

    ``levels`` says how much of their order was stated: nothing, the reference level, or all of it.
    ``contrasts`` and ``spans_intercept`` are the arguments of ``C()``.
    """

    levels: Literal["nothing", "reference", "order"] = "nothing"
    contrasts: Any = None
    spans_intercept: bool = True


def stated(value: Any) -> Stated | None:
    return value.attrs.get("stated") if isinstance(value, pd.Series) else None


def reference_of(levels: list[Any], said: Stated) -> Any:
    """The level that the formula makes the baseline, or None."""
    if said.levels == "nothing" or not isinstance(said.contrasts, TreatmentContrasts | None):
        return None
    contrasts = said.contrasts or TreatmentContrasts()
    others = contrasts.get_coding_column_names(levels, reduced_rank=True)
    return next(level for level in levels if level not in others)


def _with_statement(values: Any, said: Stated) -> pd.Series:
    column = pd.Series(values)
    column.attrs["stated"] = said
    return column


def _text(value: Any) -> str:
    return str(plain(value))


def _positions(values: Any, among: Any) -> Array:
    """Where each value is, or -1. As in R, the number 2 matches the text '2'."""
    by_value = {TRUTH[level]: j for j, level in enumerate(among) if level in TRUTH}
    by_value |= {level: j for j, level in enumerate(among)}
    by_text = {_text(level): j for j, level in enumerate(among)}
    for j, level in enumerate(among):
        if isinstance(level, bool):
            by_text |= {text: j for text, truth in TRUTH.items() if truth == level}
    return np.array([by_value.get(v, by_text.get(_text(v), -1)) for v in values], dtype=int)


def _as_list(values: Any) -> list[Any]:
    return [values] if np.isscalar(values) else list(values)


def factor(
    x: Any,
    contrasts: Any = None,
    third: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    ordered: Any = None,
    spans_intercept: bool = True,
) -> pd.Series:
    """formulaic's ``C(x, contrasts, levels)`` and R's ``factor(x, levels, labels)`` in one."""
    if isinstance(contrasts, list | tuple | np.ndarray) and np.ndim(contrasts) == 1:
        contrasts, levels, labels = None, contrasts, labels if third is None else third
    elif third is not None:
        levels = third
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if contrasts is not None and not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    values = pd.Categorical(x)
    said = (stated(x) or Stated("order" if values.ordered else "nothing")).levels
    if levels is not None:
        values, said = _with_levels(values, _as_list(levels)), "order"
    if labels is not None:
        values = _with_labels(values, _as_list(labels))
    if said == "nothing" and isinstance(contrasts, TreatmentContrasts):
        said = "reference" if contrasts != TreatmentContrasts() else said
    if ordered is not None:
        values = values.as_ordered() if ordered else values.as_unordered()
    return _with_statement(values, Stated(said, contrasts, spans_intercept))


def _with_levels(values: Any, levels: list[Any]) -> Any:
    values = values.remove_unused_categories()
    places = _positions(values.categories, levels)
    if (places < 0).any():
        raise ValueError(
            f"its levels leave out {listing(values.categories[places < 0])}. Add that to them, or "
            "drop those rows; a mediator with levels needs a mediator_family with categories."
        )
    return pd.Categorical.from_codes(np.append(places, -1)[values.codes], levels, values.ordered)


def _with_labels(values: Any, labels: list[Any]) -> Any:
    if len(labels) != len(values.categories):
        raise ValueError(f"it has {len(labels)} labels for {len(values.categories)} levels.")
    merged, distinct = pd.factorize(pd.Index(labels))
    return pd.Categorical.from_codes(np.append(merged, -1)[values.codes], distinct, values.ordered)


@stateful_transform
def fitted_factor(x: Any, *args: Any, _state: Any = None, **options: Any) -> pd.Series:
    """``factor``, where labels go to the same levels whichever of them occur later."""
    if "labels" in options and "levels" not in options and not args:
        x = recast(x, _state.setdefault("dtype", pd.Categorical(x).dtype))
    return factor(x, *args, **options)


@stateful_transform
def ordered_factor(x: Any, *args: Any, _state: Any = None, **options: Any) -> pd.Series:
    return fitted_factor(x, *args, _state=_state, ordered=True, **options)


def recast(values: Any, dtype: pd.CategoricalDtype) -> Any:
    """``values`` with the levels of ``dtype``."""
    categorical = pd.Categorical(values)
    codes = np.append(dtype.categories.get_indexer(categorical.categories), -1)[categorical.codes]
    if ((codes < 0) & (categorical.codes >= 0)).any():
        raise UnknownLevelError
    return pd.Categorical.from_codes(codes, dtype=dtype)


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    """As in R, text names the reference and a number counts to it from one."""
    values = recast(x, _state.setdefault("dtype", pd.Categorical(x).dtype))
    levels = list(values.categories)
    place = _positions([ref], levels)[0] if isinstance(ref, str) else int(ref) - 1
    if not 0 <= place < len(levels):
        raise ValueError(f"ref={ref!r} is not one of the levels {listing(map(_text, levels))}.")
    levels.insert(0, levels.pop(place))
    return _with_statement(values.reorder_categories(levels, ordered=False), Stated("reference"))


def interaction(*columns: Any, sep: str = ".", drop: bool = False) -> pd.Series:
    """A level for each combination that occurs, so ``drop`` is always in force."""
    factors = [pd.Categorical(column) for column in columns]
    codes = np.column_stack([f.codes for f in reversed(factors)])
    cells, cell = np.unique(codes, axis=0, return_inverse=True)
    if (cells < 0).any():
        raise ValueError("one of its factors has no level in some rows.")
    names = [[_text(level) for level in f.categories] for f in factors]
    labels = [sep.join(n[j] for n, j in zip(names, row[::-1], strict=True)) for row in cells]
    if len(set(labels)) < len(labels):
        raise ValueError(f"two combinations get one name. Pass another sep than {sep!r}.")
    return pd.Series(pd.Categorical.from_codes(cell.ravel(), labels))


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    _state: Any = None,
) -> Any:
    """Intervals between ``breaks``; or that many equal ones, of which the outer two never end."""
    values = np.asarray(x, dtype=float)
    if not _state:
        _state["edges"] = _edges(values, breaks)
    edges = _state["edges"]
    codes = np.searchsorted(edges[1:-1], values, side="left" if right else "right")
    inside = ~np.isnan(values)
    if np.size(breaks) > 1:
        inside = (edges[0] <= values) & (values <= edges[-1])
        if not include_lowest:
            inside &= values != (edges[0] if right else edges[-1])
    if labels is False:
        return np.where(inside, codes + 1.0, np.nan)
    names = _interval_names(edges, right, include_lowest, dig_lab)
    intervals = pd.Categorical.from_codes(
        np.where(inside, codes, -1), names, ordered=ordered_result
    )
    return _with_statement(
        intervals if labels is None else _with_labels(intervals, list(labels)), Stated("order")
    )


def _edges(values: Array, breaks: Any) -> Array:
    """The ends of the intervals of ``cut``, in order."""
    if np.size(breaks) > 1:
        edges = np.sort(np.asarray(breaks, dtype=float))
    else:
        count = int(np.ravel(breaks)[0])
        check_size("cut()", count, 1, "Ask for fewer intervals.")
        edges = np.linspace(values.min(), values.max(), max(count, 0) + 1)
        if count < 2:
            raise ValueError("it needs two or more intervals, or their ends as c(-Inf, 0, Inf).")
    if not (np.diff(edges) > 0).all():
        raise ValueError(f"its breaks are not all different ({examples(edges, 6)}).")
    return edges


def _interval_names(edges: Array, right: bool, include_lowest: bool, digits: int) -> list[str]:
    while len(set(ends := [f"{edge:.{digits}g}" for edge in edges])) < len(edges):
        digits += 1
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest:
        closed = 0 if right else -1
        names[closed] = f"[{names[closed][1:-1]}]"
    return names


def isin(x: Any, values: Any) -> Array:
    """R's ``x %in% values``."""
    categorical = pd.Categorical(x)
    return np.append(_positions(categorical.categories, _as_list(values)) >= 0, False)[
        categorical.codes
    ]


def as_character(x: Any) -> Array:
    categorical = pd.Categorical(x)
    return np.array([*map(_text, categorical.categories), None], dtype=object)[categorical.codes]


@stateful_transform
def as_numeric(x: Any, _context: Any = None) -> Any:
    """As in R, a factor gives the number of each level, counting those that no row has."""
    if not isinstance(x, pd.Series) or not is_categorical(x):
        return np.asarray(x, dtype=float)
    if _context is not None and _context.has(x.name, "text"):
        name = readable(str(x.name))
        raise ValueError(
            f"{name!r} is text, which has no numbers. State their order, as in "
            f"as.numeric(factor({name}, levels=c(...)))."
        )
    levels = x.cat.categories
    declared = levels if _context is None else _context.levels.get(x.name, levels)
    return np.append(_positions(levels, declared) + 1.0, np.nan)[x.cat.codes]


@stateful_transform
def as_integer(x: Any, _context: Any = None) -> Any:
    return np.trunc(as_numeric(x, _context=_context))
