"""How a result is asked to be shown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pymediate.choices import Scale, check_count, settle_choices
from pymediate.errors import MediationError, listing, suggestion


@dataclass(frozen=True)
class View:
    """How a table is to be shown. One ``for_paper`` speaks to a reader, who runs no code."""

    scale: str = "difference"
    digits: int | None = None
    effects: Sequence[str] | None = None
    for_paper: bool = False

    def __post_init__(self) -> None:
        settle_choices(self, scale=Scale)
        if self.digits is not None:
            check_count("digits", self.digits, 0, 15)

    def choose(self, available: Sequence[str], default: Sequence[str]) -> list[str]:
        if self.effects is None:
            return list(default)
        chosen = [self.effects] if isinstance(self.effects, str) else self.effects
        if not isinstance(chosen, Iterable) or not (chosen := list(dict.fromkeys(chosen))):
            raise MediationError("effects takes names of effects, such as ['acme', 'ade'].")
        if unknown := [name for name in chosen if name not in available]:
            raise MediationError(
                f"effects names {listing(unknown)}, but the effects here are "
                f"{listing(available, 12)}.{suggestion(unknown[0], available)}"
            )
        return chosen
