"""The mediator or the outcome: its values, coded for its family."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from pymediate.arrays import Array
from pymediate.design.columns import clean_column, is_categorical
from pymediate.design.inverse import Inverse, find_inverse
from pymediate.design.levels import levels_of, order_pair
from pymediate.design.matrices import evaluating
from pymediate.design.names import ALIAS, alias, readable, variables
from pymediate.design.transforms import FUNCTIONS
from pymediate.errors import MediationError, Note, counted, listing, plain

BINARY = ("logit", "probit")
ORDERED = ("ordered_logit", "ordered_probit")
CATEGORICAL = (*BINARY, *ORDERED, "multinomial")
COUNTS = ("poisson", "negative_binomial")
MAX_CATEGORIES = 50


@dataclass(frozen=True)
class Response:
    """``values`` are numbers, or positions in ``levels`` for a family with categories.

    ``column`` is what the outcome formula sees of a mediator. ``originals`` (by level) or
    ``inverse`` map modelled values back to it; both are None where nothing does.
    """

    name: str
    column: str
    family: str
    values: Array
    levels: tuple[Any, ...] = ()
    originals: Array | None = None
    inverse: Inverse | None = None

    @property
    def categorical(self) -> bool:
        return self.family in CATEGORICAL

    @property
    def reversible(self) -> bool:
        return self.originals is not None or self.inverse is not None

    @property
    def components(self) -> tuple[Any, ...]:
        """The categories whose probabilities are analysed, if there is a result for each."""
        return self.levels if self.family not in BINARY else ()

    def indicators(self) -> Array:
        """What is averaged, ``(rows, components)``: the value, or a dummy for each category."""
        if self.components:
            return np.equal.outer(self.values, np.arange(len(self.levels))).astype(float)
        return self.values[:, None]

    def to_column(self, values: Array) -> Array:
        if self.originals is not None:
            return self.originals[values.astype(int)]
        if self.inverse is None:
            raise MediationError(
                f"The mediator is modelled as {self.name}, from which {self.column!r} cannot be "
                f"recovered. Write {self.name} wherever the outcome formula uses {self.column!r}."
            )
        return self.inverse(values)

    def take(self, rows: Array) -> Response:
        return replace(self, values=self.values[rows])

    def check_varies(self, role: str) -> None:
        present = np.unique(self.values)
        if len(present) == 1:
            value = self.levels[int(present[0])] if self.levels else plain(present[0])
            raise _constant(role, self.name, value)
        if absent := [level for code, level in enumerate(self.levels) if code not in present]:
            raise MediationError(
                f"The {role} {self.name!r} never takes the value {listing(absent)} in these rows. "
                "Merge that level with another."
            )


def evaluate_left(left: str, frame: pd.DataFrame, objects: Mapping[str, Any]) -> pd.Series:
    """The left side of a formula as a cleaned column."""
    if re.fullmatch(ALIAS, left):
        return frame[left]
    with evaluating(f"Evaluating {readable(left)}"):
        scope = {**FUNCTIONS, **objects, **dict(frame.items())}
        value = stateful_eval(left.strip("{}"), scope, None, {}, None)
        value = getattr(value, "__wrapped__", value)
        column = pd.Series(value, index=frame.index)
    if left.startswith("C("):
        column = column.astype("category")
    column = clean_column(column, readable(left), as_factor=True)
    if not is_categorical(column) and (bad := ~np.isfinite(column.to_numpy())).any():
        source = variables(left)[0]
        raise MediationError(
            f"{readable(left)} is not finite in {counted(bad.sum(), 'row')} (where {source} is "
            f"{listing(frame[alias(source)][bad].unique(), 3)}). Use a transform that is defined "
            "there, such as log1p, or drop those rows."
        )
    return column


def build_response(
    role: str, left: str, column: pd.Series, frame: pd.DataFrame, family: str, plain_text: bool
) -> tuple[Response, list[Note]]:
    """Code ``column``, the evaluated left side, for its family, inferring that if ``"auto"``."""
    name, sources = readable(left), variables(left)
    levels, notes = levels_of(column), list[Note]()
    if len(levels) == 1:
        raise _constant(role, name, plain(levels[0]))
    if len(levels) == 2:
        levels, notes = order_pair(column, name, plain_text)
    if family == "auto":
        family = _infer_family(column, len(levels))
    original = frame[alias(sources[0])]
    if family in CATEGORICAL:
        _check_categories(role, name, family, levels, plain_text)
        codes = pd.Index(levels).get_indexer(column)
        originals = original.to_numpy()[np.unique(codes, return_index=True)[1]]
        one_to_one = len(sources) == 1 and original.nunique() == len(levels)
        labels = tuple(map(plain, levels))
        coded = Response(name, sources[0], family, codes.astype(float), labels)
        return replace(coded, originals=originals if one_to_one else None), notes
    values = _as_numbers(role, name, family, column, levels)
    inverse = None
    if left == alias(sources[0]) and not is_categorical(original):
        inverse = Inverse()
    elif len(sources) == 1 and not is_categorical(original):
        inverse = find_inverse(left.strip("{}"), values, original.to_numpy())
    if is_categorical(column) and len(levels) == 2:
        notes.append(Note(f"{name!r} is coded 0 for {levels[0]!r} and 1 for {levels[1]!r}."))
    return Response(name, sources[0], family, values, inverse=inverse), notes


def _constant(role: str, name: str, value: Any) -> MediationError:
    return MediationError(
        f"The {role} {name!r} is constant: it is {value!r} in every analysed row. "
        "Check the column, and any filter applied to the data."
    )


def _infer_family(column: pd.Series, distinct: int) -> str:
    if distinct == 2:
        return "logit"
    if is_categorical(column):
        return "ordered_logit" if column.cat.ordered else "multinomial"
    return "gaussian"


def _check_categories(role: str, name: str, family: str, levels: list, plain_text: bool) -> None:
    found = f"{name!r} has {len(levels):,} ({listing(levels, 4)})"
    if family in BINARY and len(levels) != 2:
        raise MediationError(
            f"{role}_family={family!r} needs two values, but {found}. "
            f"Use 'ordered_{family}', 'multinomial' or 'gaussian', or recode the column."
        )
    if len(levels) > MAX_CATEGORIES:
        raise MediationError(
            f"The {family} family takes at most {MAX_CATEGORIES} categories, but {found}. "
            "Merge categories, or analyse the column as a number."
        )
    if family in ORDERED and plain_text and len(levels) > 2:
        raise MediationError(
            f"{role}_family={family!r} needs an order, but {name!r} is plain text "
            f"({listing(levels, 4)}). Give one with pd.Categorical(..., categories=[...], "
            "ordered=True)."
        )


def _as_numbers(role: str, name: str, family: str, column: pd.Series, levels: list) -> Array:
    if not is_categorical(column) or not any(isinstance(level, str) for level in levels):
        values = column.to_numpy(dtype=float)
    elif len(levels) == 2:
        values = (column == levels[1]).to_numpy(dtype=float)
    else:
        raise MediationError(
            f"{role}_family={family!r} needs numbers, but {name!r} has categories "
            f"({listing(levels, 4)}). Use 'ordered_logit' or 'multinomial', or score them."
        )
    if family in COUNTS and (bad := (values < 0) | (values != np.round(values))).any():
        needs = "counts (0, 1, 2, ...)"
    elif family == "gamma" and (bad := values <= 0).any():
        needs = "positive numbers"
    else:
        return values
    raise MediationError(
        f"{role}_family={family!r} needs {needs}, but {name!r} has "
        f"{listing(np.unique(values[bad]), 3)}. Correct the column, or use 'gaussian'."
    )
