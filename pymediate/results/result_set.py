"""A labelled collection of results."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymediate.choices import Scale, check_share
from pymediate.errors import MediationError, listing, percent
from pymediate.inference.effects import COLUMNS, PROPORTIONS
from pymediate.inference.gaps import as_contrasts, gap_table
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.methods import wording
from pymediate.report import effect_plots
from pymediate.report.cells import LABELS, SINGLE_LABELS, estimate_cells, estimate_header
from pymediate.report.table import Grid, Report
from pymediate.results.result import MediationResult
from pymediate.results.views import Reported

if TYPE_CHECKING:
    from pymediate.report.canvas import Panels, Target

MOST_PAIRS = 125_000  # 500 subgroups, and over a minute


class UnknownLabel(MediationError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Position:
    """Where a result stands along one dimension of a set.

    ``given`` is what the user passed, which finds it too; ``x`` places it on a curve.
    """

    dimension: str
    label: Hashable
    given: Any = None
    x: float | None = None
    x_label: str = ""


class ResultSet(Reported, Mapping[Hashable, MediationResult]):
    """Results by subgroup, contrast, setting, quantile, outcome category or method.

    It is a read-only mapping from label to ``MediationResult``.
    """

    def __init__(self, members: Sequence[tuple[tuple[Position, ...], MediationResult]]) -> None:
        self._places = {_label(place): place for place, _ in members}
        self._results = {_label(place): result for place, result in members}
        self._first = members[0][1]
        self._dimensions = ", ".join(position.dimension for position in members[0][0])

    def __getitem__(self, label: Any) -> MediationResult:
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
        raise UnknownLabel(f"No result is labelled {label!r}. The labels are {listing(self, 20)}.")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def effects(self) -> pd.DataFrame:
        """Every result's ``effects``, indexed by label and effect."""
        return _labelled(
            {label: result.effects for label, result in self._results.items()}, "label"
        )

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """Every result's ``tidy()``, with a ``label`` column."""
        frames = {
            label: r.tidy(level, scale).set_index("effect") for label, r in self._results.items()
        }
        return _labelled(frames, "label").reset_index()

    def _joint(self, label: Hashable) -> Uncertainty:
        """The result's uncertainty, in a form that joins with the others'."""
        return self._results[label]._uncertainty

    @cached_property
    def _contrasts(self) -> dict[Hashable, Uncertainty]:
        return dict(zip(self, as_contrasts([self._joint(label) for label in self]), strict=True))

    def _pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Results that differ in one dimension; in the category only if nothing else varies."""
        labels = list(self._places)
        alike: dict[Hashable, list[int]] = {}
        for number, place in enumerate(self._places.values()):
            compared = len(place) - 1 if len(place) > 1 and self._by_category else len(place)
            for free in range(compared):
                others = tuple(position.label for position in place[:free] + place[free + 1 :])
                alike.setdefault((free, others), []).append(number)
        count = sum(math.comb(len(numbers), 2) for numbers in alike.values())
        if count > MOST_PAIRS:
            raise MediationError(
                f"{len(self):,} results make {count:,} pairs, and differences() compares at most "
                f"{MOST_PAIRS:,}. Merge subgroups, or refit on the rows of those to be compared; "
                "tidy() gives every result's own effects."
            )
        pairs = sorted(pair for numbers in alike.values() for pair in combinations(numbers, 2))
        return [(labels[first], labels[second]) for first, second in pairs]

    @property
    def _by_category(self) -> bool:
        return bool(self._first._fit.first.sample.outcome.components)

    def _difference(
        self, first: Hashable, second: Hashable, level: float
    ) -> tuple[list[str], Estimates]:
        names = [
            name
            for name in self._results[first]._fit.method.effects
            if name in self._results[second]._fit.method.effects
        ]
        return names, gap_table(self._contrasts[first], self._contrasts[second], names, level)

    def differences(self, level: float | None = None) -> pd.DataFrame:
        """Each effect's difference between pairs of results, with their joint uncertainty.

        Indexed by comparison (``"b - a"``) and effect. The p-values are not adjusted for the
        number of pairs.
        """
        level = self._first._fit.level if level is None else level
        check_share("level", level, 0.95)
        if len(self) < 2:
            raise MediationError("differences() needs two results, and this set has one.")
        if not (pairs := self._pairs()):
            raise MediationError(
                "These results differ only in the outcome's category, so there is no pair to test."
            )
        index, tables = [], []
        for first, second in pairs:
            names, found = self._difference(first, second, level)
            index += [(f"{second} - {first}", name) for name in names]
            tables.append(found)
        return pd.DataFrame(
            {name: np.concatenate([getattr(table, name) for table in tables]) for name in COLUMNS},
            pd.MultiIndex.from_tuples(index, names=["comparison", "effect"]),
        )

    @cached_property
    def _labels(self) -> dict[str, str]:
        results = self._results.values()
        if not any(result._fit.arms_differ for result in results):
            return {name: label for name, label in SINGLE_LABELS.items() if name not in PROPORTIONS}
        shown = ("acme_treated", "acme_control", "ade_treated", "ade_control", "total")
        return {
            name: LABELS[name]
            for name in shown
            if any(name in r._fit.method.effects for r in results)
        }

    def plot(self, ax: Target = None) -> Panels:
        """A forest plot; for quantiles or doses, the average ACME and ADE as curves."""
        analysis = self._first._fit.first
        axis = wording.axis_label(analysis, None)
        places = list(self._places.values())
        x = [place[0].x for place in places if len(place) == 1 and place[0].x is not None]
        if len(x) == len(places) > 1 and "acme" in self._first._fit.method.effects:
            panels = {
                label: self.effects.xs(name, level="effect").set_axis(x).sort_index()
                for name, label in list(SINGLE_LABELS.items())[:2]
            }
            return effect_plots.curves(panels, places[0][0].x_label, axis, ax, effects=True)
        series = {
            str(label): result.effects.loc[
                [n for n in self._labels if n in result._fit.method.effects]
            ].rename(index=self._labels)
            for label, result in self._results.items()
        }
        axis += f"\n({percent(self._first._fit.level)} intervals)"
        return effect_plots.forest(series, axis, ax, self._dimensions)

    def _shared_and_own(self, entries: Mapping[Hashable, Sequence[str]]) -> list[str]:
        """Lines that every result has stand once; the others carry their labels."""
        holders: dict[str, list[Hashable]] = {}
        for label, lines in entries.items():
            for line in lines:
                holders.setdefault(line, []).append(label)
        return [
            line if len(labels) == len(self) else f"({'; '.join(map(str, labels))}) {line}"
            for line, labels in holders.items()
        ]

    def _extra_grids(self) -> list[Grid]:
        return []

    def _extra_notes(self) -> list[str]:
        return ["differences() tests each effect between the results."] if len(self) > 1 else []

    def _report(self) -> Report:
        first, results = self._first._fit.first, self._results
        imputations = len(self._first._fit.analyses)
        errors = [r.effects["std_error"].get(n, 0) for r in results.values() for n in self._labels]
        cells = {
            label: estimate_cells(r._fit.estimates, r._fit.method.effects, errors)
            for label, r in results.items()
        }
        rows = []
        for name, effect in self._labels.items():
            labels = [label for label in results if name in cells[label]]
            rows += [
                [effect if label == labels[0] else "", str(label), *cells[label][name]]
                for label in labels
            ]
        header = [
            "Effect",
            self._dimensions,
            *estimate_header(self._first._fit.level, imputations > 1),
        ]
        fits = {label: result._fit for label, result in results.items()}
        by_label = {
            label: wording.facts(fit, None) | fit.method.facts(fit.first)
            for label, fit in fits.items()
        }
        facts = []
        for key in dict.fromkeys(key for own in by_label.values() for key in own):
            lines = self._shared_and_own(
                {label: [own[key]] for label, own in by_label.items() if key in own}
            )
            if len(lines) > 6:
                lines = [*lines[:5], f"and {len(lines) - 5} more"]
            facts += [("" if j else key, line) for j, line in enumerate(lines)]
        notes = [wording.reading(first.sample, "acme" not in self._labels), *self._extra_notes()]
        if imputations > 1:
            notes.append(wording.imputation_note(imputations))
        notes += self._shared_and_own({k: [n.text for n in fit.notes] for k, fit in fits.items()})
        notes += self._shared_and_own(
            {k: [fit.method.assumption(fit.sample, fit.first.setting)] for k, fit in fits.items()}
        )
        grids = [Grid(header, rows, labels=2), *self._extra_grids()]
        return Report(f"Causal mediation analysis by {self._dimensions}", facts, grids, notes)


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


def _labelled(frames: Mapping[Any, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(frames, names=[name, "effect"])
