"""Estimates as the cells of a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import percent
from pymediate.inference.effects import PROPORTIONS
from pymediate.inference.uncertainty import Estimates
from pymediate.report.numbers import format_p, formatter
from pymediate.report.table import Grid


@dataclass(frozen=True)
class Columns:
    """``title`` heads the estimates. ``errors`` adds their standard errors, and ``pooled`` the
    fraction of missing information."""

    title: str
    level: float
    digits: int | None
    errors: bool
    pooled: bool

    def header(self) -> list[str]:
        return self._row(self.title, "Std. error", f"{percent(self.level)} interval", "p", "FMI")

    def _row(self, estimate: str, error: str, interval: str, p_value: str, fmi: str) -> list[str]:
        cells = (
            [estimate, error, interval, p_value] if self.errors else [estimate, interval, p_value]
        )
        return [*cells, fmi] if self.pooled else cells

    def assumed(self, value: str) -> list[str]:
        return self._row(value, "", "by assumption", "", "")

    def cells(
        self, found: Estimates, names: Sequence[str], errors: Iterable[float]
    ) -> dict[str, list[str]]:
        """Each effect's numbers as text; ``errors``, those of the whole table, set the digits."""
        plain, share = formatter(errors, self.digits), formatter([0.01], self.digits)
        missing, cells = found.missing_information, {}
        for j, name in enumerate(names):
            show = share if name in PROPORTIONS else plain
            cells[name] = self._row(
                show(found.estimate[j]),
                "" if name in PROPORTIONS else show(found.std_error[j]),  # a ratio has none
                f"[{show(found.conf_low[j])}, {show(found.conf_high[j])}]",
                format_p(found.p_value[j], found.beyond[j]),
                "" if missing is None else f"{np.nan_to_num(missing[j]):.2f}",
            )
        return cells

    def grid(
        self, title: str, labels: Sequence[str], found: Estimates, tests: Mapping[str, Array]
    ) -> Grid:
        """With further p-values by their column's title, which are blank where NaN."""
        cells = self.cells(found, labels, found.std_error)
        rows = [
            [
                label,
                *cells[label],
                *("" if np.isnan(p[j]) else format_p(p[j]) for p in tests.values()),
            ]
            for j, label in enumerate(labels)
        ]
        return Grid([title, *self.header(), *tests], rows)
