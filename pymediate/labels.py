"""The names under which columns, effects and methods appear in tables and plots."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pymediate.errors import plain

_EFFECTS = {"acme": "ACME", "ade": "ADE", "prop_mediated": "Prop. mediated"}
_ALONE = {"acme": "Indirect (ACME)", "ade": "Direct (ADE)", "prop_mediated": "Proportion mediated"}
_OTHERS = {"interaction": "Interaction", "total": "Total effect"}


@dataclass(frozen=True)
class Labels:
    """The user's ``labels``, sorted by what they name."""

    columns: Mapping[str, str] = field(default_factory=dict)
    effects: Mapping[str, str] = field(default_factory=dict)
    methods: Mapping[str, str] = field(default_factory=dict)

    def column(self, name: str) -> str:
        """A column's label; in a term such as ``log(age)`` or ``g[a]``, its columns' labels."""
        if name in self.columns or not self.columns:
            return self.columns.get(name, name)
        keys = "|".join(map(re.escape, sorted(self.columns, key=len, reverse=True)))
        # A level stands in square brackets, and a function before a round one: both stay.
        pattern = rf"\[[^\]]*\]|(?<![\w.])({keys})(?![\w(])"
        return re.sub(pattern, lambda match: self.columns.get(match[1], match[0]), name)

    def effect(self, name: str, by_arm: bool) -> str:
        """``by_arm`` says that each arm's effects are shown too, so this one is their average."""
        stem = name.removesuffix("_treated").removesuffix("_control")
        if stem in _OTHERS:
            return self.effects.get(name, _OTHERS[name])
        if name == stem and not by_arm:
            return self.effects.get(name, _ALONE[name])
        if name != stem and name in self.effects:
            return self.effects[name]
        return f"{self.short(stem)} ({name.removeprefix(stem)[1:] or 'average'})"

    def short(self, stem: str) -> str:
        """What a sentence calls ``"acme"`` or ``"ade"``."""
        return self.effects.get(stem, _EFFECTS[stem])

    def method(self, name: str, title: str) -> str:
        return self.methods.get(name, title)


def rounded(value: Any, others: Iterable[Any] = ()) -> str:
    """A value for display: a fraction to three digits, or as many as tell it from ``others``."""
    value = plain(value)
    if not isinstance(value, float):
        return str(value)
    rivals = [other for other in map(plain, others) if isinstance(other, Real) and other != value]
    digits = max(3, len(f"{abs(value):.0f}"))
    while digits < 17 and any(f"{other:.{digits}g}" == f"{value:.{digits}g}" for other in rivals):
        digits += 1
    return f"{value:.{digits}g}"


def in_words(items: Sequence[str]) -> str:
    """``a, b and c``."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
