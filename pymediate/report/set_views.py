"""The summary and the plot of a set of results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymediate.checks import on_request
from pymediate.errors import capitalized
from pymediate.findings import for_paper, messages
from pymediate.inference.effects import ALL_EFFECTS, PROPORTIONS
from pymediate.methods.analysis import Fit
from pymediate.report.figures import forest_axis, forest_effects
from pymediate.report.mediator_parts import parts_section
from pymediate.report.plots import effects
from pymediate.report.summaries import (
    columns_for,
    effect_cells,
    effect_labels,
    random_grids,
)
from pymediate.report.tables.cells import Columns
from pymediate.report.tables.table import Grid, Report
from pymediate.report.text import wording
from pymediate.report.text.descriptions import description
from pymediate.report.text.summary_header import summary_header
from pymediate.report.view import View

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target

_MOST_HEADER_LINES = 6
CATEGORY, MEDIATOR, HORIZON = "outcome category", "mediator", "horizon"
_BUILT_IN_DIMENSIONS = ("method", "contrast", "setting", "quantile", CATEGORY, MEDIATOR, HORIZON)


@dataclass(frozen=True)
class Position:
    """Where a result stands along one dimension of a set.

    ``label`` is its key, and ``given`` what the user passed, which finds it too. ``shown`` is the
    label for display, and ``dimension`` the heading above it. ``x`` places it on a curve, whose
    effects are nil at ``x_nil``, if anywhere.
    """

    dimension: str
    label: Hashable
    shown: str
    given: Any = None
    x: float | None = None
    x_label: str = ""
    x_nil: float | None = None

    @property
    def titled(self) -> str:
        """``shown`` where no heading stands above it."""
        if self.dimension == HORIZON:
            return f"{HORIZON} {self.shown}"
        if self.dimension == CATEGORY:
            return f"Category {self.shown}"
        return (
            self.shown
            if self.dimension in _BUILT_IN_DIMENSIONS
            else f"{self.dimension} = {self.shown}"
        )


Place = tuple[Position, ...]


def shown_label(place: Place) -> str:
    return ", ".join(position.shown for position in place)


class SetView:
    """The results of a set on one scale, by their labels for display."""

    def __init__(self, members: Sequence[tuple[Place, Fit]], view: View) -> None:
        self._view, self._places = view, [place for place, _ in members]
        self._fits = {shown_label(place): fit for place, fit in members}
        self._scaled = {
            label: on_request.scaled(fit, view.scale) for label, fit in self._fits.items()
        }
        self._first = next(iter(self._scaled.values()))
        self.dimensions = ", ".join(position.dimension for position in self._places[0])
        is_column = self._places[0][0].dimension not in _BUILT_IN_DIMENSIONS
        self.heading = self.dimensions if is_column else capitalized(self.dimensions)
        every = {name for scaled in self._scaled.values() for name in scaled.names}
        self._available = [name for name in ALL_EFFECTS if name in every]
        default = ["acme", "ade", "total"]
        if any(scaled.arms_differ for scaled in self._scaled.values()):
            default = ["acme_treated", "acme_control", "ade_treated", "ade_control", "total"]
        self._default = [name for name in default if name in every]

    def report(self, grids: Sequence[Grid], notes: Sequence[str]) -> Report:
        """With any further ``grids`` and ``notes``."""
        view, first = self._view, self._first.fit
        labels = effect_labels(view.choose(self._available, self._default), first.labels)
        columns, each = columns_for(self._first, view), self.dimensions == MEDIATOR
        notes = [
            wording.reading(first, [*labels.values()], self._first.is_ratio, view.for_paper, each),
            *notes,
        ]
        if columns.pooled:
            notes.append(wording.imputation_note(len(first.analyses), view.for_paper))
        cautions = {label: messages(fit.findings) for label, fit in self._fits.items()}
        if view.for_paper:
            cautions = {
                label: for_paper(fit.findings, fit.labels) for label, fit in self._fits.items()
            }
        notes += self.shared_once(cautions)
        notes += self.shared_once(
            {k: [description(fit.method).assumption(fit.first)] for k, fit in self._fits.items()}
        )
        whole = first.whole if each and first.whole else first
        title = wording.caption(whole) + "," if view.for_paper else "Causal mediation analysis"
        part_grids, part_notes = parts_section(self._scaled, self.heading, columns)
        grids = [*part_grids, *grids]
        notes[1:1] = part_notes
        grids = [self._grid(labels, columns), *grids, *random_grids(self._fits, self.heading, view)]
        return Report(
            f"{title} by {self.dimensions}", self.header_lines(), grids, [*filter(None, notes)]
        )

    def _grid(self, labels: Mapping[str, str], columns: Columns) -> Grid:
        sized = [name for name in labels if name not in PROPORTIONS]
        errors = [s.effects()["std_error"].get(n, 0) for s in self._scaled.values() for n in sized]
        cells = {k: effect_cells(s, columns, errors) for k, s in self._scaled.items()}
        rows = []
        for name, effect in labels.items():
            holders = [label for label in cells if name in cells[label]]
            rows += [["" if j else effect, k, *cells[k][name]] for j, k in enumerate(holders)]
        return Grid(["Effect", self.heading, *columns.header()], rows, labels=2)

    def header_lines(self, without: str = "") -> list[tuple[str, str]]:
        view, merged = self._view, []
        by_label = {
            label: summary_header(scaled.fit, None, view.scale, view.for_paper)
            for label, scaled in self._scaled.items()
        }
        for key in dict.fromkeys(
            key for header in by_label.values() for key in header if key != without
        ):
            lines = self.shared_once(
                {k: [header[key]] for k, header in by_label.items() if key in header}
            )
            if key == "Held at" and self.dimensions == "setting":
                continue  # the labels say it
            if key == "Method" and view.for_paper and self.dimensions == "method":
                lines = [header[key] for header in by_label.values()]
            if len(lines) > _MOST_HEADER_LINES:
                lines = [
                    *lines[: _MOST_HEADER_LINES - 1],
                    f"and {len(lines) - _MOST_HEADER_LINES + 1} more",
                ]
            merged += [("" if j else key, line) for j, line in enumerate(lines)]
        return merged

    def shared_once(self, entries: Mapping[str, Sequence[str]]) -> list[str]:
        """Lines that every result has stand once; the others carry their labels."""
        holders: dict[str, list[str]] = {}
        for label, lines in entries.items():
            for line in lines:
                holders.setdefault(line, []).append(label)
        return [
            line if len(labels) == len(self._fits) else f"({'; '.join(labels)}) {line}"
            for line, labels in holders.items()
        ]

    def plot(self, ax: Target) -> Panels:
        on_curve = all(len(place) == 1 and place[0].x is not None for place in self._places)
        if on_curve and len(self._places) > 1 and "acme" in self._available:
            return self._curves(ax)
        names = forest_effects(self._view, self._available, self._default)
        labels = effect_labels(names, self._first.fit.labels)
        series = {
            label: scaled.effects()
            .loc[[n for n in names if n in scaled.names]]
            .rename(index=labels)
            for label, scaled in self._scaled.items()
        }
        axis, title = forest_axis([*self._scaled.values()], None), self.heading
        return effects.forest(series, axis, ax, title, ratios=self._first.is_ratio)

    def _curves(self, ax: Target) -> Panels:
        first, ratios = self._places[0][0], self._first.is_ratio
        names = forest_effects(self._view, self._available, ["acme", "ade"])
        tables, panels = [scaled.effects() for scaled in self._scaled.values()], {}
        # Per SD of the treatment, the effect does not vanish as the two doses meet.
        per_sd = self._view.scale == "standardized" and self._first.fit.first.setting.sds.treatment
        by_arm = any(scaled.arms_differ for scaled in self._scaled.values())
        for name, label in effect_labels(names, self._first.fit.labels, by_arm).items():
            curve = pd.DataFrame(
                [table.loc[name] for table in tables], [p[0].x for p in self._places]
            )
            if (
                first.x_nil is not None
                and not per_sd
                and not (ratios and first.dimension == HORIZON)
            ):
                curve.loc[first.x_nil] = 1.0 if ratios else 0.0
            panels[label] = curve.sort_index()
        axis = forest_axis([*self._scaled.values()], None)
        return effects.effect_curves(panels, first.x_label, axis, ax, ratios=ratios)
