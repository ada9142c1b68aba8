"""A mapping that finds its members by their labels, or by what the user passed for them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from pymediate.errors import MediationError, listing
from pymediate.report.set_views import Place, Position, shown_label

Member = TypeVar("Member")


class UnknownLabel(MediationError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Labelled(Mapping[Hashable, Member]):
    def __init__(self, members: Sequence[tuple[Place, Member]]) -> None:
        self._places = {_label(place): place for place, _ in members}
        self._results = {_label(place): result for place, result in members}
        self._first = members[0][1]

    def __getitem__(self, label: Any) -> Member:
        for key, place in self._places.items():
            parts = [label] if len(place) == 1 else label if isinstance(label, tuple) else ()
            if _same(label, key) or (
                len(parts) == len(place)
                and all(
                    _same(part, p.label) or _same(part, p.given)
                    for part, p in zip(parts, place, strict=True)
                )
            ):
                return self._results[key]
        for key, place in self._places.items():
            if _same(label, shown_label(place)):
                return self._results[key]
        raise UnknownLabel(f"No result is labelled {label!r}. The labels are {listing(self, 20)}.")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)


def _label(place: Sequence[Position]) -> Hashable:
    return (
        place[0].label if len(place) == 1 else ", ".join(str(position.label) for position in place)
    )


def _same(asked: Any, known: Any) -> bool:
    asked = tuple(asked) if isinstance(asked, list) else asked
    return (
        known is not None
        and isinstance(asked, tuple) == isinstance(known, tuple)
        and bool(asked == known)
    )
