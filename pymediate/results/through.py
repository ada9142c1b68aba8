"""The results of one fit's mediators."""

from __future__ import annotations

from pymediate.methods.analysis import Fit
from pymediate.report.set_views import MEDIATOR, Position
from pymediate.report.text.methods_text import methods_text
from pymediate.results.result import MediationResult
from pymediate.results.result_set import ResultSet


class Through(ResultSet):
    @classmethod
    def of(cls, fit: Fit) -> Through:
        return cls(
            [
                (
                    (
                        Position(
                            MEDIATOR, name, fit.labels.column(name), part.sample.mediator.column
                        ),
                    ),
                    MediationResult(part),
                )
                for name, part in fit.parts.items()
            ]
        )

    def methods_text(self) -> str:
        """A paragraph for a paper: the formulas, sample, method, inference and assumptions."""
        return methods_text({"": self._first._fit.whole or self._first._fit})
