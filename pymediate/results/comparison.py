"""Several methods on the same rows, with tests of their gaps."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from pymediate.errors import Note
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.inference.sandwich import stacked
from pymediate.inference.uncertainty import Estimates, Single, Uncertainty
from pymediate.options import Multisite
from pymediate.report.table import Grid
from pymediate.results import wording
from pymediate.results.analysis import Analysis, four_means, pooled
from pymediate.results.effects import LABELS
from pymediate.results.result import MediationResult
from pymediate.results.result_set import Position, ResultSet

_TESTED = ("acme_treated", "acme_control")


class Comparison(ResultSet):
    def __init__(
        self,
        members: Sequence[tuple[tuple[Position, ...], MediationResult]],
        left_out: Mapping[str, str],
        notes: Sequence[Note],
    ) -> None:
        super().__init__(members)
        self._left_out, self._own_notes = dict(left_out), list(notes)
        analyses = [result._analyses[0] for result in self._results.values()]
        self._resampled = any(
            a.plan.kind in RESAMPLED or isinstance(a.method, Multisite) for a in analyses
        )

    @cached_property
    def _joints(self) -> dict[Hashable, Uncertainty]:
        """Shared resamples if any method needs them; otherwise stacked influence functions."""

        def shared(analysis: Analysis) -> Single:
            if not self._resampled:
                return stacked(analysis.estimator, analysis.sample)
            if analysis.plan.kind in RESAMPLED:
                return analysis.uncertainty
            return quantify(
                analysis.estimator, analysis.sample, replace(analysis.plan, kind="bootstrap")
            )

        whole: dict[Hashable, Uncertainty] = {}
        for label, result in self._results.items():
            method = self._places[label][0].label
            if method not in whole:
                whole[method] = pooled(result._analyses, [shared(a) for a in result._analyses])
        return {
            label: four_means(whole[self._places[label][0].label], result._component)
            for label, result in self._results.items()
        }

    def _joint(self, label: Hashable) -> Uncertainty:
        return self._joints[label]

    @cached_property
    def _gaps(self) -> dict[tuple[Hashable, Hashable], tuple[list[str], Estimates]]:
        return {pair: self._difference(*pair, self._first._level) for pair in self._pairs()}

    def _extra_grids(self) -> list[Grid]:
        rows = []
        errors = [
            found.std_error[names.index("acme_treated")] for names, found in self._gaps.values()
        ]
        errors.append(self._first.effects["std_error"]["acme_treated"])
        for (first, second), (names, found) in self._gaps.items():
            cells = wording.estimate_cells(found, names, errors)
            for j, name in enumerate(name for name in _TESTED if name in names):
                gap, _, interval, p_value = cells[name][:4]
                rows.append(
                    [f"{second} - {first}" * (j == 0), LABELS[name], gap, interval, p_value]
                )
        header = wording.estimate_header(self._first._level, False)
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
            (
                frozenset(self._results[label].method for label in pair),
                found.p_value[names.index(name)],
            )
            for pair, (names, found) in self._gaps.items()
            for name in _TESTED
            if name in names
        ]
        apart = {
            methods for methods, p_value in tests if p_value < (1 - self._first._level) / len(tests)
        }
        if not apart:
            return (
                "No gap in the ACME is beyond chance, allowing for the number of tests, so the "
                "data give no sign of a wrong model. Agreement does not rule out unmeasured "
                "confounding, which would mislead every method alike."
            )
        if all("iv" in methods for methods in apart):
            return (
                "Only iv differs beyond chance: there is a direct effect, or unmeasured "
                "confounding."
            )
        outcome = frozenset({"simulation", "multiply_robust"}) in apart
        weights = frozenset({"rmpw", "multiply_robust"}) in apart
        if outcome and not weights:
            cause = (
                "Simulation stands apart from the multiply robust estimate, which points to the "
                "outcome model: try nonlinear terms or interactions there."
            )
        elif weights and not outcome:
            cause = (
                "RMPW stands apart from the multiply robust estimate, which points to the weights: "
                "check the mediator and treatment models, and balance()."
            )
        else:
            cause = (
                "Simulation leans on the outcome and mediator models, and weighting on the "
                "mediator "
                "and treatment models. The multiply robust estimate survives any one being wrong."
            )
        return f"The methods' ACMEs differ beyond chance, so at least one model is wrong. {cause}"
