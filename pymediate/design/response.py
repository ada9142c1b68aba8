"""The mediator or the outcome: its values, coded for its family."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import TINY, Array
from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.factors import Stated, reference_of, stated
from pymediate.design.formula.inverse import Inverse, Undone, find_inverse
from pymediate.design.formula.names import ALIAS, alias, readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.values import split
from pymediate.design.table.columns import clean_column, is_categorical
from pymediate.design.table.levels import levels_of, order_pair
from pymediate.errors import MediationError, counted, examples, listing, plain

BINARY = ("logit", "probit")
ORDERED = ("ordered_logit", "ordered_probit")
CATEGORICAL = (*BINARY, *ORDERED, "multinomial")
COUNTS = ("poisson", "negative_binomial")
MAX_CATEGORIES = 50
_COLLINEARITY_ROWS = 200_000  # a larger sample is thinned to about this many for the check
_ZERO_EIGENVALUE = 1e-12  # of a correlation matrix
_ZERO_LOADING = 1e-4  # in an eigenvector of length one


@dataclass(frozen=True)
class SurvivalEndpoint:
    """What describes a survival outcome.

    ``time`` and ``rule`` are the time's column and the condition for an event, as text for display.
    The effects compare the ``measure`` (risk, survival or restricted mean) at the ``horizon``.
    """

    time: str
    rule: str
    horizon: float = np.inf
    measure: str = "risk"


@dataclass(frozen=True)
class Labelling:
    """A column's ``labels`` in the order in which they are coded. The user may have stated that
    order, or the column may be plain text, which has none."""

    labels: tuple[Any, ...]
    is_stated: bool
    is_text: bool


@dataclass(frozen=True)
class Response:
    """The left side of a formula, evaluated on the sample's rows.

    ``name`` is the left side as written, such as ``log(M)``, and ``column`` is the column that
    later formulas read, such as ``M``. ``values`` ``(rows,)`` are what the model is fitted to:
    numbers, or positions in ``levels`` for a family with categories. ``companions`` are any further
    columns of the left side: a survival time's ``"event"``, or the ``"totals"`` of a share.

    To set a mediator in a later formula, modelled values are mapped back to ``column``: by
    ``originals``, which has one value for each level, or by the function ``inverse``. Both are None
    where that is impossible. ``spellings`` are the parts of later formulas that repeat the
    transform, and which take the modelled values directly.
    """

    name: str
    column: str
    family: str
    values: Array
    levels: tuple[Any, ...] = ()
    originals: Array | None = None
    inverse: Inverse | None = None
    spellings: Mapping[str, Expression] = field(default_factory=dict)
    companions: Mapping[str, Array] = field(default_factory=dict)
    timed: SurvivalEndpoint | None = None
    labelling: Labelling | None = None  # of two labels, or of ordered ones

    @property
    def categorical(self) -> bool:
        return bool(self.levels)

    @property
    def is_share(self) -> bool:
        """Whether it is a proportion between 0 and 1, with a logit or probit model of its mean."""
        return self.family in BINARY and not self.levels

    @property
    def events(self) -> Array:
        return self.companions["event"]

    @property
    def reversible(self) -> bool:
        """Whether modelled values can be mapped back to ``column``."""
        return self.originals is not None or self.inverse is not None

    @property
    def components(self) -> tuple[Any, ...]:
        """The categories whose probabilities are analysed, if there is a result for each."""
        return self.levels if self.family not in BINARY else ()

    def indicators(self) -> Array:
        """The quantity whose mean is estimated, ``(rows, components)``.

            a number, or two categories    Y
            more categories                1(Y = k), a column for each category k
            risk                           1(Y <= horizon and the event was seen)
            survival                       one minus that
            restricted mean (rmst)         min(Y, horizon)

        For a survival time it is right only in the rows not censored before the horizon.
        """
        if self.timed and self.timed.measure == "rmst":
            return np.minimum(self.values, self.timed.horizon)[:, None]
        if self.timed:
            failed = self.events & (self.values <= self.timed.horizon)
            return (failed == (self.timed.measure == "risk"))[:, None] * 1.0
        if self.components:
            return np.equal.outer(self.values, np.arange(len(self.levels))).astype(float)
        return self.values[:, None]

    def to_column(self, values: Array) -> Any:
        """Modelled values as ``Design.over`` takes them: an array, or an ``Undone``."""
        if self.originals is not None:
            return self.originals[values.astype(int)]
        if self.inverse is None:
            raise MediationError(
                f"The mediator is modelled as {self.name}, from which {self.column!r} cannot be "
                f"recovered. Write {self.name} wherever the outcome formula uses {self.column!r}."
            )
        if self.spellings:
            return Undone(self.inverse(values), values, tuple(self.spellings))
        return self.inverse(values)

    def as_known(self) -> dict[str, tuple[Expression, pd.Series]]:
        """The ``spellings`` with the modelled values, as a ``Design`` takes them."""
        return {text: (part, pd.Series(self.values)) for text, part in self.spellings.items()}

    def take(self, rows: Array) -> Response:
        companions = {name: column[rows] for name, column in self.companions.items()}
        return replace(self, values=self.values[rows], companions=companions)

    def check_varies(self, role: str) -> None:
        """Refuse a response that is constant in these rows, or that lacks one of its levels."""
        present = np.unique(self.values)
        if len(present) == 1:
            value = self.levels[int(present[0])] if self.levels else plain(present[0])
            raise _constant_error(role, self.name, value)
        if absent := [level for code, level in enumerate(self.levels) if code not in present]:
            raise MediationError(
                f"The {role} {self.name!r} never takes the value {listing(absent)} in these rows. "
                "Merge that level with another."
            )


def left_expression(left: str, frame: pd.DataFrame, objects: UserObjects) -> Expression:
    with evaluating(f"Evaluating {readable(left)}"):
        text = ast.unparse(ast.parse(left.strip("{}").strip(), mode="eval"))
        expression = Expression(text, frame, objects)
        if not expression.has_rows or len(split(expression.value)) > 1:
            raise ValueError("the left of a formula needs one value for each row.")
    return expression


def evaluate_left(
    left: str, frame: pd.DataFrame, objects: UserObjects, family: str = "auto"
) -> pd.Series:
    """The left side of a formula as a cleaned column, with what it states of its levels."""
    if re.fullmatch(ALIAS, left):
        return frame[left]
    [value] = split(left_expression(left, frame, objects).value).values()
    given = pd.Series(value)
    column = clean_column(given, readable(left), as_factor=True)
    if is_categorical(column) and (said := stated(value)):
        with evaluating(f"Evaluating {readable(left)}"):
            reference, levels = reference_of(levels_of(given), said), levels_of(column)
        # An ordered family has no baseline, so contrasts leave its order alone.
        is_ordinal = family in ORDERED or (family == "auto" and column.cat.ordered)
        if said.contrasts and is_ordinal and len(levels) > 2:
            said = said if said.levels == "order" else Stated()
        elif said.contrasts and reference in levels[1:]:
            levels.remove(reference)
            column, said = column.cat.reorder_categories([reference, *levels]), Stated("reference")
        column.attrs["stated"] = said
    if is_categorical(column) and (gaps := int(column.isna().sum())):
        raise MediationError(
            f"{readable(left)} has no level in {counted(gaps, 'row')}. Give every row one, or drop "
            "those rows. For cut(), let the breaks run from -Inf to Inf."
        )
    if not is_categorical(column) and (bad := ~np.isfinite(column.to_numpy())).any():
        source = variables(left)[0]
        raise MediationError(
            f"{readable(left)} is not finite in {counted(bad.sum(), 'row')} (where {source} is "
            f"{examples(frame[alias(source)][bad].unique())}). Use a transform that is defined "
            "there, such as log1p, or drop those rows."
        )
    return column


def build_response(
    role: str, left: str, column: pd.Series, frame: pd.DataFrame, family: str, plain_text: bool
) -> Response:
    """Code ``column``, the evaluated left side, for its family, inferring that if ``"auto"``."""
    name, sources = readable(left), variables(left)
    levels = levels_of(column)
    if len(levels) == 1:
        raise _constant_error(role, name, plain(levels[0]))
    said, labelling = stated(column), None
    if len(levels) == 2 and is_categorical(column):
        is_stated = said is not None and said.levels != "nothing"
        levels = levels if is_stated else order_pair(column, plain_text)
        labelling = Labelling(tuple(levels), is_stated, plain_text)
    if family == "auto":
        family = _infer_family(column, len(levels))
    original = frame[alias(sources[0])]
    if family in CATEGORICAL:
        _check_categories(role, name, family, levels)
        if family in ORDERED and is_categorical(column) and len(levels) > 2:
            labelling = _ordered_labels(role, name, family, column, plain_text)
        codes = pd.Index(levels).get_indexer(column)
        originals = original.to_numpy()[np.unique(codes, return_index=True)[1]]
        one_to_one = len(sources) == 1 and original.nunique() == len(levels)
        labels = tuple(map(plain, levels))
        coded = Response(name, sources[0], family, codes.astype(float), labels, labelling=labelling)
        return replace(coded, originals=originals if one_to_one else None)
    values = _as_numbers(role, name, family, column, levels)
    inverse = None
    if left == alias(sources[0]) and not is_categorical(original):
        inverse = Inverse()
    elif len(sources) == 1 and not is_categorical(original):
        inverse = find_inverse(left.strip("{}"), values, original.to_numpy())
    return Response(name, sources[0], family, values, inverse=inverse, labelling=labelling)


def _constant_error(role: str, name: str, value: Any) -> MediationError:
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


def _check_categories(role: str, name: str, family: str, levels: list) -> None:
    has_levels = f"{name!r} has {len(levels):,} ({examples(levels, 4)})"
    if family in BINARY and len(levels) != 2:
        shares = (
            " An outcome may also be a share: divide a percentage by 100."
            if role == "outcome"
            else ""
        )
        raise MediationError(
            f"{role}_family={family!r} needs two values, but {has_levels}. "
            f"Use 'ordered_{family}', 'multinomial' or 'gaussian', or recode the column.{shares}"
        )
    if len(levels) > MAX_CATEGORIES:
        raise MediationError(
            f"The {family} family takes at most {MAX_CATEGORIES} categories, but {has_levels}. "
            "Merge categories, or analyse the column as a number."
        )


def _ordered_labels(
    role: str, name: str, family: str, column: pd.Series, plain_text: bool
) -> Labelling:
    """The labels of an ordinal response, lowest first; an error if they have no order."""
    levels = levels_of(column)
    ordering = (stated(column) or Stated("order" if column.cat.ordered else "nothing")).levels
    if ordering == "reference" or (ordering == "nothing" and plain_text and not column.cat.ordered):
        problem = "has only its first level stated" if ordering == "reference" else "is plain text"
        raise MediationError(
            f"{role}_family={family!r} needs an order, but {name!r} {problem} ({listing(levels)}). "
            "Give one, lowest first, with pd.Categorical(..., categories=[...], ordered=True)."
        )
    return Labelling(tuple(levels), ordering == "order", plain_text)


def _as_numbers(role: str, name: str, family: str, column: pd.Series, levels: list) -> Array:
    """The values for a family without categories, checked against its support."""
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
        f"{examples(np.unique(values[bad]))}. Correct the column, or use 'gaussian'."
    )


def check_not_collinear(responses: Sequence[Response]) -> None:
    """Refuse mediators of which one is a linear function of the others.

    Z ``(rows, columns)`` has the standardized mediators, with a dummy for each category but the
    first. They are collinear if the smallest eigenvalue of Z'Z / n is zero, and its eigenvector
    says which of them take part.
    """
    blocks = [r.indicators()[:, bool(r.components) :] for r in responses]
    z = np.hstack(blocks)[:: max(len(blocks[0]) // _COLLINEARITY_ROWS, 1)]
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + TINY)
    # A rare dummy may be constant in the thinned rows; a one on the diagonal sets it aside.
    eigenvalues, eigenvectors = np.linalg.eigh(z.T @ z + np.diag(z.std(axis=0) == 0))
    if eigenvalues[0] < _ZERO_EIGENVALUE * len(z) and len(z) > z.shape[1]:
        names = [r.name for r, block in zip(responses, blocks, strict=True) for _ in block.T]
        loadings = zip(names, eigenvectors[:, 0], strict=True)
        tied = dict.fromkeys(name for name, loading in loadings if abs(loading) > _ZERO_LOADING)
        raise MediationError(
            f"The mediators {listing(tied, 12)} are collinear: one is a function of the rest, so "
            "their effects cannot be told apart. Leave one out."
        )
