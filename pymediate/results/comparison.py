"""Several methods on the same rows, with tests of their gaps."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

from pymediate.errors import Note
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.methods.comparison import TESTED, joinable, needs_resamples, verdict
from pymediate.report.cells import LABELS, estimate_cells, estimate_header
from pymediate.report.table import Grid
from pymediate.results.result import MediationResult
from pymediate.results.result_set import Position, ResultSet


class Comparison(ResultSet):
    def __init__(
        self,
        members: Sequence[tuple[tuple[Position, ...], MediationResult]],
        left_out: Mapping[str, str],
        notes: Sequence[Note],
    ) -> None:
        super().__init__(members)
        self._left_out, self._own_notes = dict(left_out), list(notes)
        self._resampled = needs_resamples(result._fit for result in self._results.values())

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

    def _extra_grids(self) -> list[Grid]:
        rows = []
        errors = [
            found.std_error[names.index("acme_treated")] for names, found in self._gaps.values()
        ]
        errors.append(self._first.effects["std_error"]["acme_treated"])
        for (first, second), (names, found) in self._gaps.items():
            cells = estimate_cells(found, names, errors)
            for j, name in enumerate(name for name in TESTED if name in names):
                gap, _, interval, p_value = cells[name][:4]
                rows.append(
                    ["" if j else f"{second} - {first}", LABELS[name], gap, interval, p_value]
                )
        header = estimate_header(self._first._fit.level, False)
        return (
            [Grid(["Gap between methods", "Effect", header[0], *header[2:]], rows, labels=2)]
            if rows
            else []
        )

    def _extra_notes(self) -> list[str]:
        how = "shared resamples" if self._resampled else "stacked influence functions"
        notes = [self._verdict(), f"The gaps' errors come from {how}."] if self._gaps else []
        notes += [f"Left out: {name}. {reason}" for name, reason in self._left_out.items()]
        return notes + [note.text for note in self._own_notes]

    def _verdict(self) -> str:
        tests = [
            (self[first]._fit.method, self[second]._fit.method, found.p_value[names.index(name)])
            for (first, second), (names, found) in self._gaps.items()
            for name in TESTED
            if name in names
        ]
        return verdict(tests, self._first._fit.level)
