"""Outcomes of two columns, ``Surv(time, event)`` and ``cbind(successes, failures)``, and shares."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import get_args

import numpy as np
import pandas as pd
from pandas.api import types

from pymediate.arrays import Array
from pymediate.choices import SurvivalFamily
from pymediate.design.formula.names import readable, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula
from pymediate.design.response import BINARY, Response, SurvivalEndpoint, evaluate_left
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of
from pymediate.errors import MediationError, counted, examples, listing

SURVIVAL = get_args(SurvivalFamily)

NamedColumn = tuple[str, pd.Series]


def _arguments(left: str) -> list[str]:
    """The texts of the arguments of ``Surv()`` or ``cbind()``, in R's order."""
    try:
        call = ast.parse(left, mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise MediationError(
            f"Cannot read {readable(left)!r}. Do any arithmetic inside the brackets."
        )
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if "type" in named and ast.unparse(named.pop("type")) != "'right'":
        raise MediationError("Surv() takes only times that are censored on the right.")
    order = [named.pop(name) for name in ("time", "time2", "event") if name in named]
    if named:
        raise MediationError(f"{call.func.id}() has no argument {listing(named)}.")
    return [ast.unparse(argument) for argument in [*call.args, *order]]


def _is_survival(left: str) -> bool:
    return left.startswith("Surv(")


def check_durations(formula: Formula, source: pd.DataFrame) -> None:
    """Refuse dates in ``Surv()``, before cleaning would refuse them with other advice."""
    for name in variables(formula.left) if _is_survival(formula.left) else ():
        column = source[name]
        if (kind := types.infer_dtype(column)).startswith(("date", "timedelta", "period")):
            remedy = f"data[{name!r}].dt.days" if "delta" in kind else "(end - start).dt.days"
            raise MediationError(
                f"Surv() needs durations as numbers, and {name!r} holds dates or times. Add a "
                f"column such as {remedy}."
            )


def paired_response(
    formula: Formula, frame: pd.DataFrame, objects: UserObjects, family: str
) -> Response | None:
    """The response of ``Surv()`` or ``cbind()``; None for an outcome of one column."""
    if family in SURVIVAL and not _is_survival(formula.left):
        raise MediationError(
            f"outcome_family={family!r} needs Surv(time, event) on the outcome formula's left. "
            "For the mean of an outcome that is not censored, leave out outcome_family; a model "
            "of a positive one may also have 'gamma'."
        )
    if not re.match(r"(Surv|cbind)\(", formula.left):
        return None
    texts = _arguments(formula.left)
    columns = [(readable(text), evaluate_left(text, frame, objects)) for text in texts]
    name = readable(formula.left).replace(" ", "").replace(",", ", ").replace("==", " == ")
    return (_survival_response if _is_survival(formula.left) else _binomial_response)(
        formula, name, columns, family
    )


def _nonnegative(name: str, column: pd.Series, what: str) -> Array:
    if is_categorical(column):
        raise MediationError(f"{what} must be numbers, and {name!r} has categories. Recode it.")
    if (negative := column[column < 0]).size:
        raise MediationError(
            f"{what} cannot be negative, and {name!r} is in {counted(negative.size, 'row')} "
            f"({examples(negative.unique())}). Correct them, or set them to missing."
        )
    return column.to_numpy()


def _survival_response(
    formula: Formula, name: str, columns: Sequence[NamedColumn], family: str
) -> Response:
    """Right-censored times. With no second column every row had the event."""
    if len(columns) not in (1, 2):
        raise MediationError(
            f"{name} has delayed entry, or several rows a person, which is not supported. Give "
            "each person one row, timed from when the mediator was measured: "
            "Surv(stop - start, event)."
        )
    if family not in ("auto", *SURVIVAL):
        raise MediationError(
            f"Surv() takes outcome_family={listing(SURVIVAL)}, not {family!r}. Leave out "
            "outcome_family for the default, which suits every method that takes Surv()."
        )
    if later := [n for n in variables(formula.left) if n in formula.terms.variables]:
        raise MediationError(f"{later[0]!r} is in Surv() and on the right too. Remove it there.")
    (time_name, time), *status = columns
    if status and time.nunique() <= 2 < status[0][1].nunique():
        raise MediationError(f"{name} looks swapped. Write Surv({status[0][0]}, {time_name}).")
    times = _nonnegative(time_name, time, "Survival times")
    if family not in ("auto", "cox") and (zeros := int((times == 0).sum())):
        raise MediationError(
            f"The {family} family needs times above zero, and {time_name!r} is zero in "
            f"{counted(zeros, 'row')}. Set those to half the time's unit, or use 'cox'."
        )
    event, rule = _events(time_name, *status[0]) if status else (np.ones(len(times), bool), "")
    return Response(
        name,
        variables(formula.left)[0],
        "cox" if family == "auto" else family,
        times,
        companions={"event": event},
        timed=SurvivalEndpoint(time_name, rule),
    )


def _events(time: str, name: str, column: pd.Series) -> tuple[Array, str]:
    """Which rows had the event, and the condition in words.

    As in R's ``Surv``, the event is 1 in a column of 0 and 1, and 2 in a column of 1 and 2.
    """
    levels = levels_of(column)
    for none, event in [(0, 1), (1, 2)]:
        if set(levels) <= {none, event}:
            is_condition = bool(re.search(r"[=<>]|\bnot\b|isin\(", name))
            if is_condition and levels == [event]:
                raise MediationError(
                    f"{name} holds in every row, so nobody is censored. Check its spelling; if "
                    f"that is right, write Surv({time})."
                )
            return (column == event).to_numpy(), name if is_condition else f"{name} = {event}"
    # No label is guessed: the wrong one would run, and reverse every effect.
    example = f"Surv({time}, {name} == <the event's label>)"
    if len(levels) <= 2:
        raise MediationError(
            f"It is unclear which of {listing(levels)} in {name!r} is the event. Say so, as in "
            f"{example}."
        )
    raise MediationError(
        f"{name!r} has {len(levels)} values ({examples(levels, 8)}), as with several causes. Write "
        f"Surv({time}, {name} != <the label for censored>) for an event of any cause. {example} "
        "counts the other causes as censoring, which gives the risk had they been prevented, not "
        "the cumulative incidence."
    )


def _binomial_response(
    formula: Formula, name: str, columns: Sequence[NamedColumn], family: str
) -> Response:
    """The share successes / (successes + failures), with those totals beside it."""
    if len(columns) != 2 or family not in ("auto", *BINARY):
        raise MediationError(
            "cbind(successes, failures) takes two counts, and outcome_family 'logit' or 'probit'. "
            "Analyse several outcomes one at a time."
        )
    successes, failures = (_nonnegative(*pair, "The counts of cbind()") for pair in columns)
    totals = successes + failures
    if not np.allclose([successes, failures], np.round([successes, failures]), rtol=0, atol=1e-8):
        raise MediationError(
            f"{name} needs whole numbers of successes and failures. Put a share on the left alone, "
            "with outcome_family='logit'; analyse several outcomes one at a time."
        )
    if empty := int((totals == 0).sum()):
        raise MediationError(
            f"{name} has a total of zero in {counted(empty, 'row')}, with no share. Drop them."
        )
    family = "logit" if family == "auto" else family
    column = variables(formula.left)[0]
    return Response(name, column, family, successes / totals, companions={"totals": totals})


def share_response(left: str, column: pd.Series, family: str) -> Response | None:
    """A fractional response; None unless a binary family is asked of numbers in [0, 1]."""
    if family not in BINARY or is_categorical(column):
        return None
    if column.nunique() <= 2 or not column.between(0, 1).all():
        return None
    return Response(readable(left), variables(left)[0], family, column.to_numpy())
