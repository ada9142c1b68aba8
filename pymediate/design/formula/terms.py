"""A parsed formula: its left side, and terms that can be picked by the columns that they use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from pymediate.design.formula.groups import Group, split_groups
from pymediate.design.formula.limits import MAX_COLUMNS
from pymediate.design.formula.names import ALIAS, QUOTED, alias, readable, variables
from pymediate.design.formula.tokens import Vocabulary
from pymediate.errors import MediationError

_DOT = re.compile(r"(?<![\w.)\]'\"])\.(?![\w.])")
_SUM = re.compile(rf"{ALIAS}(\+{ALIAS})+")


def _distinct(terms: Iterable[Term]) -> Any:
    """The terms in order without repeats; an error as soon as there are too many."""
    distinct: dict[Term, None] = {}
    for term in terms:
        distinct[term] = None
        if len(distinct) > MAX_COLUMNS:
            raise MediationError(
                f"The formula expands to more than {MAX_COLUMNS:,} terms, the limit. Keep the "
                "interactions of low order: (a + b + c)^2 has only the pairs."
            )
    return OrderedSet(distinct)


def _interact(left: Any, right: Any) -> Any:
    """``a:b``: each term of a times each term of b."""
    return _distinct(first * second for first in left for second in right)


def _cross(left: Any, right: Any) -> Any:
    """``a*b`` = a + b + a:b."""
    return _distinct([*left, *right, *_interact(left, right)])


def _within(inner: Any, outer: Any) -> Any:
    """``a %in% b``: each term of a times all the factors of b."""
    return _interact(inner, [Term(factor for term in outer for factor in term.factors)])


def _power(terms: Any, exponent: Any) -> Any:
    """``(a + b + c)^k``: the interactions up to order k."""
    order = "+".join(map(str, exponent))
    if not order.isdecimal() or not int(order):
        raise SyntaxError("^ takes a positive whole number; for a power of a column, use I().")
    product = terms
    for _ in range(min(int(order), len(terms)) - 1):
        product = _interact(product, terms)
    return product


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, with R's ``%in%`` and with products that stop at the size limit."""

    @property
    def operators(self) -> list[Operator]:
        # A higher precedence binds tighter; formulaic gives + and - 100, and / 200.
        ours = [
            Operator("*", arity=2, precedence=200, associativity="left", to_terms=_cross),
            Operator("in", arity=2, precedence=250, associativity="left", to_terms=_within),
            Operator(":", arity=2, precedence=300, associativity="left", to_terms=_interact),
            Operator("^", arity=2, precedence=500, associativity="right", to_terms=_power),
            Operator("**", arity=2, precedence=500, associativity="right", to_terms=_power),
        ]
        replaced = {operator.symbol for operator in ours}
        return [*ours, *(other for other in super().operators if other.symbol not in replaced)]


_BRACKETS = {ord(bracket): f"\\x{ord(bracket):x}" for bracket in "()[]{}"}
_PARSER = DefaultFormulaParser(operator_resolver=_Operators())


def expand(text: str) -> tuple[Any, ...]:
    """The terms of a right side, in order of degree."""
    # formulaic would count the brackets within text, as in g == '1) low'.
    escaped = QUOTED.sub(lambda match: match[0].translate(_BRACKETS), text)
    parsed: Any = formulaic.Formula.from_spec(escaped, parser=_PARSER)
    return tuple(parsed)


def term_text(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def term_expressions(term: Any) -> tuple[str, ...]:
    """What a term multiplies together, without any plain number."""
    return tuple(f.expr for f in term.factors if f.eval_method.value != "literal")


def term_variables(term: Any) -> tuple[str, ...]:
    return variables(term_text(term))


def is_offset(term: Any) -> bool:
    return any(factor.expr.startswith("offset(") for factor in term.factors)


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, as formulaic terms on aliased columns."""

    items: tuple[Any, ...]

    @classmethod
    @lru_cache(maxsize=256)
    def parse(cls, text: str, where: str = "the formula") -> Terms:
        try:
            return cls(expand(text))
        except (FormulaicError, SyntaxError) as error:
            cause = readable(str(error).split("\n")[0])
            raise MediationError(
                f"Cannot read {where}, {readable(text)!r}: {cause} "
                "Join terms with +, put arithmetic and comparisons in I(), and a name with "
                "spaces in `backticks`."
            ) from None

    @classmethod
    def of(cls, columns: Iterable[str]) -> Terms:
        """An intercept and the columns' main effects."""
        return cls.parse("+".join(["1", *map(alias, columns)]))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return variables(" ".join(map(term_text, self.items)))

    @property
    def smoothed(self) -> tuple[str, ...]:
        """The first column of each ``s(...)``."""
        factors = [factor.expr for term in self.items for factor in term.factors]
        return tuple(dict.fromkeys(variables(f)[0] for f in factors if re.match(r"s\(.*_v", f)))

    @property
    def has_offset(self) -> bool:
        return any(map(is_offset, self.items))

    def without(self, *columns: str) -> Terms:
        """The terms that use none of the ``columns``."""
        return Terms(tuple(t for t in self.items if not set(columns) & set(term_variables(t))))

    def without_main_effect(self, column: str) -> Terms:
        """For a column that is constant: an intercept replaces the terms in that column alone."""
        kept = tuple(term for term in self.items if term_variables(term) != (column,))
        return self if len(kept) == len(self.items) else Terms.of([]) | Terms(kept)

    def without_offsets(self) -> Terms:
        return Terms(tuple(term for term in self.items if not is_offset(term)))

    def partners(self, column: str) -> tuple[str, ...]:
        """The other columns that share a term with ``column``."""
        shared = [used for used in map(term_variables, self.items) if column in used]
        return tuple(dict.fromkeys(name for used in shared for name in used if name != column))

    def __or__(self, other: Terms) -> Terms:
        return Terms(tuple(dict.fromkeys(self.items + other.items)))


@dataclass(frozen=True)
class RandomTerm:
    """The random effects ``(terms | group)``; with ``||`` they are not ``correlated``."""

    terms: Terms
    group: Group
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    ``text`` is as the user wrote it. ``left`` and ``right`` are its sides on aliased columns,
    without the group terms, and ``terms`` is ``right`` expanded. ``random`` are the random effects,
    and ``absorbed`` the groups whose fixed effects are absorbed.
    """

    text: str
    left: str
    right: str
    terms: Terms
    starts_with_dot: bool
    random: tuple[RandomTerm, ...] = ()
    absorbed: tuple[Group, ...] = ()

    @property
    def groups(self) -> list[Group]:
        return [*(term.group for term in self.random), *self.absorbed]

    def without_main_effect(self, column: str) -> Formula:
        """For a column that is constant."""
        random = (replace(r, terms=r.terms.without_main_effect(column)) for r in self.random)
        return replace(self, terms=self.terms.without_main_effect(column), random=tuple(random))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(variables(self.left) + self.terms.variables))


def split_sides(text: Any, vocabulary: Vocabulary, role: str) -> tuple[str, str]:
    """The aliased left and right sides of the mediator's, outcome's or treatment's formula."""
    where = f"the {role} formula"
    if not isinstance(text, str):
        raise MediationError(
            f"The {role} formula must be text, not {type(text).__name__}. The call is "
            "mediate('M ~ T + X', 'Y ~ T*M + X', data=df)."
        )
    left, tilde, right = vocabulary.rewrite(text, where).partition("~")
    if role == "treatment" and not tilde:
        left, right = "", left
    if not right or not (variables(left) or role == "treatment"):
        raise MediationError(
            f"The {role} formula {text!r} needs the {role}'s column, a ~ and the terms."
        )
    if role != "mediator" and _SUM.fullmatch(left):
        raise MediationError(
            f"Several {role}s at once are not supported. Call mediate() once for each {role}; "
            "for a sum of columns, write I(a + b)."
        )
    if "|" in QUOTED.sub("", left):
        raise MediationError(f"The {role} formula {text!r} has a | before its ~. Put it in I().")
    # The left side is arithmetic, as in R.
    left = "".join(p if j % 2 else p.replace("^", "**") for j, p in enumerate(QUOTED.split(left)))
    if re.search(r"~(?![^(]*\))", QUOTED.sub("", right)):
        raise MediationError(f"The {role} formula {text!r} has more than one ~.")
    return left, right


def build_formula(text: str, sides: tuple[str, str], others: Sequence[str], role: str) -> Formula:
    """Parse the terms; ``others`` are the columns that a ``.`` stands for."""
    left, where = sides[0], f"the {role} formula"
    right, bars, absorbed = split_groups(sides[1], where)
    everything = "(" + ("+".join(map(alias, others)) or "1") + ")"
    expanded = "".join(
        piece if index % 2 else _DOT.sub(everything, piece)
        for index, piece in enumerate(QUOTED.split(right))
    )
    terms = Terms.parse(expanded, where)
    for term in terms.items:
        if is_offset(term) and len(term.factors) > 1:
            raise MediationError(
                f"An offset cannot be part of an interaction: {readable(term_text(term))}."
            )
    # A curve for each level needs that level's own intercept.
    present = {term_variables(term) for term in terms.items}
    groups = re.findall(rf"\bs\([^~]*?by=({ALIAS}|C\({ALIAS}\))", expanded)
    if absent := [group for group, *_ in groups if variables(group) not in present]:
        terms = Terms.parse("+".join(absent)) | terms
    dot_first = bool(_DOT.search(re.split(ALIAS, right)[0]))
    random = [RandomTerm(Terms.parse(b.effects, where), b.group, b.correlated) for b in bars]
    if absorbed:
        terms = Terms.of([]) | terms
    return Formula(text, left, expanded, terms, dot_first, tuple(random), tuple(absorbed))


def group_columns(right: str, role: str) -> set[str]:
    _, bars, absorbed = split_groups(right, f"the {role} formula")
    return {name for group in [*(bar.group for bar in bars), *absorbed] for name in group}


def split_mediators(texts: Any, vocabulary: Vocabulary) -> list[tuple[str, tuple[str, str]]]:
    """The text and the sides of each mediator's formula; ``"M1 + M2 ~ T"`` stands for two."""
    formulas = []
    for text in texts if isinstance(texts, list | tuple) else [texts]:
        left, right = split_sides(text, vocabulary, "mediator")
        if not _SUM.fullmatch(left):
            formulas.append((text, (left, right)))
            continue
        written = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", text, maxsplit=1)[1]
        formulas += [
            (f"{readable(mediator)} ~{written}", (mediator, right)) for mediator in left.split("+")
        ]
    return formulas
