"""Rewrite the text of an R-style formula as one that formulaic reads rightly."""

from __future__ import annotations

import ast
import builtins
import difflib
import keyword
import re
import unicodedata
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymediate.design.formula.names import ALIAS, alias
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.r_operators import rewrite_infix, rewrite_logic
from pymediate.design.formula.transforms import FUNCTIONS, RESERVED, stand_in
from pymediate.design.table.frames import unknown_column
from pymediate.errors import MediationError, user_frame

_NAME_CHARACTER = r"[^\s+\-*/:^~()\[\]{},=<>!&|%'\"`$]"
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]*)`
    |Q\(\s*(?P<mark>['"])(?P<patsy>.*?)(?P=mark)\s*\)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_NAME_CHARACTER}))
    |(?P<name>{_NAME_CHARACTER}+)
    |(?P<symbol>%in%|%/?%|&&|\|\||[!=<>]=|\*\*|//|\S)""",
    re.VERBOSE,
)
_BINDING = re.compile(r"\blambda\b([^:]*):|\bfor\b(.+?)\bin\b")
_TYPES = ("int", "float", "bool", "str", "object")
_R_FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "as.ordered": "ordered",
    "as.numeric": "as_numeric",
    "as.double": "as_numeric",
    "as.integer": "as_integer",
    "as.character": "as_character",
    "is.na": "is_na",
    "np.mean": "mean",
    "np.median": "median",
}
_R_OPERATORS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
_R_NUMBERS = {"Inf": "np.inf", "NA": "np.nan", "pi": "np.pi"}
# After these, T and F are R's TRUE and FALSE even where they are also columns.
_R_SWITCHES = {
    "na_rm",
    "raw",
    "include_lowest",
    "right",
    "ordered",
    "ordered_result",
    "intercept",
    "drop",
    "center",
    "scale",
}
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!=", "&", "&&", "!"}
_STATEFUL_METHODS = {"mean": "mean", "median": "median", "std": "sd"}
_SEVERAL = "Write several mediators as 'M1 + M2 ~ T + X', and analyse outcomes one at a time."
_PAIRED, _OUTCOME = ("Surv", "cbind"), "the outcome formula"
_REFUSED = {
    "Surv": "Surv() belongs on the left of the outcome formula. A mediator cannot be a censored "
    "time: use whether its event came by a fixed time.",
    "cbind": _SEVERAL,
    "lag": "lag() depends on the order of the rows. Add the lagged column to the data instead.",
    "cluster": "cluster() is an argument here, not a term. Leave it out of the formula, and pass "
    "its column's name as cluster=.",
    **dict.fromkeys(
        ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"),
        "Frailty models are not supported. Leave frailty() out of the formula, and pass its "
        "column's name as cluster=, for population effects with errors that allow for the groups.",
    ),
    **dict.fromkeys(
        ("weights", "weight"),
        "Weights are an argument here, not a term. Leave weights() out of the formula, and pass "
        "its column's name as weights=.",
    ),
}


def caller_namespace() -> Mapping[str, Any]:
    """The variables that the user's calling line can see."""
    frame, _ = user_frame()
    scopes, code, outer = [frame.f_locals], frame.f_code, frame.f_back
    # A comprehension, lambda or nested function also sees the running function that defines it.
    while outer is not None:
        if any(constant is code for constant in outer.f_code.co_consts):
            scopes.append(outer.f_locals)
            code = outer.f_code
        outer = outer.f_back
    return ChainMap(*scopes, frame.f_globals)


@dataclass
class Vocabulary:
    """What the names in formulas can mean: the table's ``columns``, or the caller's variables.

    It records those of the caller's that are used: as ``vectors`` if they have a value for each of
    the table's ``rows``, and otherwise as ``objects``.
    """

    columns: Sequence[str]
    rows: int
    namespace: Mapping[str, Any]
    objects: UserObjects = field(default_factory=UserObjects)
    vectors: dict[str, Any] = field(default_factory=dict)

    def column(self, name: str) -> str | None:
        """The column of this name, however its accents are encoded; None if there is none."""
        if name in self.columns:
            return name
        composed = unicodedata.normalize("NFC", name)
        return next((c for c in self.columns if unicodedata.normalize("NFC", c) == composed), None)

    def rewrite(self, text: str, where: str) -> str:
        """``text`` with aliases for columns, and Python for R's spellings inside calls."""
        pieces: list[str] = []
        calls: list[bool] = []  # for each open bracket, whether it encloses Python and not terms
        previous, call_start = None, 0
        bound = {name for name in _bound_names(text) if self.column(name) is None}
        for match in _TOKEN.finditer(text):
            kind = "quoted" if match["patsy"] is not None else str(match.lastgroup)
            token = match["patsy"] if match["patsy"] is not None else match[kind]
            inside, rest = any(calls), text[match.end() :].lstrip()
            is_group = kind == "symbol" and token == "(" and not inside and previous != "name"
            if is_group and _opens_condition(rest):
                pieces.append("I")
                previous = "name"
            if kind == "quoted":
                column = self.column(token)
                if column is None:
                    raise unknown_column(token, self.columns, where)
                token = alias(column)
            elif token in ("T", "F") and inside and pieces[-1] == "=" and pieces[-2] in _R_SWITCHES:
                token = str(token == "T")
            elif (
                kind == "name"
                and token in _PAIRED
                and not pieces
                and where == _OUTCOME
                and rest[:1] == "("
            ):
                pass  # the left side reads it
            elif kind == "name" and not (inside and token.split(".")[0] in bound):
                token = self._name(token, inside, rest, where)
            elif kind == "symbol" and token in "([{":
                calls.append(token != "(" or previous == "name")
                if not inside:
                    call_start = len(pieces) - (token == "(")
            elif kind == "symbol" and token in ")]}":
                if not calls:
                    raise MediationError(f"{where.capitalize()} has an unmatched {token!r}.")
                calls.pop()
            elif inside and kind == "symbol":
                token = _R_OPERATORS.get(token, token)
            if kind != "symbol" and previous not in (None, "symbol"):
                pieces.append(" ")
            pieces.append(token)
            if inside and not any(calls):
                call = rewrite_logic(rewrite_infix(pieces[call_start:]))
                self._check_subscripts(call)
                pieces[call_start:] = [call]
            previous = kind
        if calls:
            raise MediationError(f"{where.capitalize()} has a bracket that is never closed.")
        return re.sub(
            rf"({ALIAS})\.(mean|median|std)\(\)",
            lambda match: f"{_STATEFUL_METHODS[match[3]]}({match[1]})",
            "".join(pieces),
        )

    def _check_subscripts(self, call: str) -> None:
        try:
            nodes = list(ast.walk(ast.parse(call))) if "[" in call else []
        except SyntaxError:
            return  # formulaic reports it
        for node in nodes:
            if isinstance(node, ast.Subscript) and isinstance(node.value, ast.Call):
                name = ast.unparse(node.value.func)
                if name in ("c", "seq", "quantile") and name not in self.objects:
                    raise MediationError(
                        f"{name}(...)[...] is ambiguous: R counts from 1 and Python from 0. Write "
                        "the value itself, as in quantile(x, 0.25)."
                    )

    def _name(self, name: str, inside: bool, rest: str, where: str) -> str:
        """What to write for a name, which may be ``inside`` a call. ``rest`` follows it."""
        if name == "." or (inside and name[0] == "." and self.column(name) is None):
            return name
        if inside and rest.startswith("=") and not rest.startswith("=="):
            return {"from": "start"}.get(name, name.replace(".", "_"))
        called = rest.startswith("(")
        if not called and (column := self.column(name)) is not None:
            return alias(column)
        owner, _, attribute = name.rpartition(".")
        is_module = called and owner in ("np", "numpy") and hasattr(np, attribute)
        if (inside or called) and not is_module and not (called and name in _R_FUNCTIONS):
            while owner and self.column(owner) is None:
                owner = owner.rpartition(".")[0]
            if owner and (column := self.column(owner)) is not None:
                return alias(column) + name[len(owner) :]
        if called and name in ("np.mean", "np.median") and "axis" in rest:
            return name
        return self._function(name, where) if called else self._value(name, inside, where)

    def _remember(self, name: str, user_object: Any) -> None:
        used = stand_in(name, user_object)
        if name not in FUNCTIONS or used is not FUNCTIONS[name]:
            self.objects[name] = used

    def _function(self, name: str, where: str) -> str:
        """What to write for a name that is called."""
        root = name.split(".")[0]
        user_object = self.namespace.get(root)
        if not root:
            raise MediationError(f"{where.capitalize()} chains {name}(). Put that term in I().")
        if name in _R_FUNCTIONS and not callable(user_object):
            return _R_FUNCTIONS[name]
        if (
            root not in RESERVED
            and user_object is not None
            and (callable(user_object) or root != name)
        ):
            self._remember(root, user_object)
        elif name in _REFUSED:
            raise MediationError(_REFUSED[name])
        elif root not in FUNCTIONS and not hasattr(builtins, root) and not keyword.iskeyword(name):
            raise MediationError(
                f"{where.capitalize()} calls {name}(), which is not defined where mediate() is "
                f"called.{_misspelling(name)}"
            )
        return name

    def _value(self, name: str, inside: bool, where: str) -> str:
        """What to write for a name that is no column and is not called."""
        root = name.split(".")[0]
        user_object: Any = self.namespace.get(root)
        if isinstance(user_object, pd.DataFrame):
            raise MediationError(
                f"{where.capitalize()} names the frame {root!r}. Write the column's name alone."
            )
        is_vector = (
            isinstance(user_object, list | np.ndarray | pd.Series) and np.ndim(user_object) == 1
        )
        if root == name and is_vector and np.size(user_object) == self.rows:
            self.vectors[name] = user_object
            return alias(name)
        if inside:
            if re.fullmatch(r"\d+L", name):
                return name[:-1]
            if name in _R_CONSTANTS:
                return _R_CONSTANTS[name]
            if root in self.namespace:
                self._remember(root, user_object)
                return name
            if name in _R_NUMBERS:
                return _R_NUMBERS[name]
            if root in FUNCTIONS or keyword.iskeyword(name) or name in _TYPES:
                return name
        raise unknown_column(name, self.columns, where)


def _bound_names(text: str) -> list[str]:
    """The variables of the lambdas and comprehensions, without what gives them defaults."""
    lists = ",".join(part for binding in _BINDING.findall(text) for part in binding)
    return re.findall(r"\w+", re.sub(r"=[^,]*", "", lists))


def _opens_condition(rest: str) -> bool:
    """Whether the bracket just before ``rest`` holds a condition, as R's ``(x > 0)`` does."""
    depth, after_bar = 0, False
    for match in _TOKEN.finditer(rest):
        symbol = match["symbol"]
        depth += (symbol in ("(", "[", "{")) - (symbol in (")", "]", "}"))
        if depth < 0:
            break
        after_bar |= depth == 0 and symbol == "|"
        if symbol in _COMPARISONS and (depth == 0 or after_bar):
            return True
    return False


def _misspelling(name: str) -> str:
    """A hint only for a slip of the keys: a short name is near to many unrelated ones."""
    known = [*FUNCTIONS, *_R_FUNCTIONS]
    alike = [other for other in known if len(other) > 2 and abs(len(other) - len(name)) < 2]
    nearest = difflib.get_close_matches(name.lower(), alike, n=1, cutoff=0.75)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
