"""Several methods on the same rows, with tests of their gaps."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

from pymediate.effects.comparison import TESTED, joinable, needs_resamples
from pymediate.inference.effects import ALL_EFFECTS
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.report.set_views import Place, shown_label
from pymediate.report.summaries import effect_labels
from pymediate.report.tables.cells import Columns
from pymediate.report.tables.table import Grid, Report
from pymediate.report.text.methods_text import verdict
from pymediate.report.view import View
from pymediate.results.result import MediationResult, ResultSet


class Comparison(ResultSet):
    def __init__(
        self,
        members: Sequence[tuple[Place, MediationResult]],
        left_out: Mapping[str, str],
        notes: Sequence[tuple[str, str]],
    ) -> None:
        """Each of ``notes`` is a statement about the comparison, and any advice."""
        super().__init__(members)
        self._left_out, self._notes = dict(left_out), list(notes)
        self._resampled = needs_resamples(result._fit for result in self._results.values())

    def _like(self, members: Sequence[tuple[Place, MediationResult]]) -> ResultSet:
        return Comparison(members, self._left_out, self._notes)

    @cached_property
    def _joints(self) -> dict[Hashable, Uncertainty]:
        fits = {label: result._fit for label, result in self._results.items()}
        # The categories of one outcome share their method's vector.
        by_method = {fit.method: fit for fit in fits.values()}
        whole = {method: joinable(fit, self._resampled) for method, fit in by_method.items()}
        return {label: fit.four_means(whole[fit.method]) for label, fit in fits.items()}

    def _joint(self, label: Hashable) -> Uncertainty:
        return self._joints[label]

    @cached_property
    def _gaps(self) -> dict[tuple[Hashable, Hashable], tuple[list[str], Estimates]]:
        return {pair: self._difference(*pair, self._first._fit.level) for pair in self._pairs()}

    def _gap_grid(self, view: View) -> Grid:
        fit, rows = self._first._fit, []
        columns = Columns("Estimate", fit.level, view.digits, errors=False, pooled=False)
        errors = [gaps.std_error[names.index(TESTED[0])] for names, gaps in self._gaps.values()]
        errors.append(fit.effects()["std_error"][TESTED[0]])
        shown = effect_labels(view.choose(ALL_EFFECTS, TESTED), fit.labels)
        for pair, (names, estimates) in self._gaps.items():
            cells = columns.cells(estimates, names, errors)
            first, second = (shown_label(self._places[label]) for label in pair)
            for j, name in enumerate(name for name in shown if name in names):
                gap = "" if j else f"{second} - {first}"
                rows.append([gap, shown[name], *cells[name]])
        title = "Gap between methods" if view.scale == "difference" else "Gap in plain differences"
        return Grid([title, "Effect", *columns.header()], rows, labels=2)

    def _closing_sentences(self, for_paper: bool = True) -> list[str]:
        notes = [_worded(*note, for_paper) for note in self._notes]
        if not self._gaps:
            return notes
        how = "shared resamples" if self._resampled else "stacked influence functions"
        return [f"The errors of the gaps between methods come from {how}.", *notes]

    def _report(self, view: View) -> Report:
        grids, notes = [], self._closing_sentences(view.for_paper)
        if not view.for_paper:
            notes += [f"Left out: {name}. {reason}" for name, reason in self._left_out.items()]
        if self._gaps:
            grids = [grid for grid in [self._gap_grid(view)] if grid.rows]
            notes.insert(0, _worded(*self._verdict(), view.for_paper))
        return self._view(view).report(grids, notes)

    def _verdict(self) -> tuple[str, str]:
        tests = [
            (self[first]._fit.method, self[second]._fit.method, gaps.p_value[names.index(name)])
            for (first, second), (names, gaps) in self._gaps.items()
            for name in TESTED
            if name in names
        ]
        return verdict(tests, self._first._fit.level, self._first._fit.labels.short("acme"))


def _worded(statement: str, comment: str, for_paper: bool) -> str:
    return statement if for_paper else f"{statement} {comment}".strip()
