"""Estimates as text, with the digits that their precision deserves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import percent
from pymediate.inference.effects import PROPORTIONS
from pymediate.inference.uncertainty import Estimates
from pymediate.report.tables.table import Grid


def formatter(errors: Iterable[float], digits: int | None = None) -> Callable[[float], str]:
    """One format for a table: ``digits`` decimals, or those that the smallest error deserves."""
    smallest = min((e for e in errors if e > 0 and math.isfinite(e)), default=0.1)
    decimals = 1 - math.floor(math.log10(smallest))
    if decimals in (0, 1, 2):
        decimals += 1

    def format_number(value: float) -> str:
        if not math.isfinite(value):
            return "undefined" if math.isnan(value) else str(float(value))
        if digits is None and not -6 <= decimals <= 7:
            if not value:
                return "0"
            # A precise estimate needs more than three digits, or its limits would look alike.
            needed = math.floor(math.log10(abs(value))) + decimals
            return f"{value:.{min(max(needed, 2), 15)}e}"
        return f"{value:z,.{max(decimals, 0) if digits is None else digits}f}"

    return format_number


def format_p(p_value: float, beyond: bool = False) -> str:
    """``beyond`` says that the draws bound the p-value but do not resolve it."""
    if not math.isfinite(p_value):
        return "undefined"
    if beyond:
        return f"<{max(math.ceil(p_value * 1000), 1) / 1000:.3f}"
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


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
        self, estimates: Estimates, names: Sequence[str], errors: Iterable[float]
    ) -> dict[str, list[str]]:
        """Each effect's numbers as text; ``errors``, those of the whole table, set the digits."""
        plain, share = formatter(errors, self.digits), formatter([0.01], self.digits)
        missing, cells = estimates.missing_information, {}
        for j, name in enumerate(names):
            show = share if name in PROPORTIONS else plain
            cells[name] = self._row(
                show(estimates.estimate[j]),
                "" if name in PROPORTIONS else show(estimates.std_error[j]),  # a ratio has none
                f"[{show(estimates.conf_low[j])}, {show(estimates.conf_high[j])}]",
                format_p(estimates.p_value[j], estimates.beyond[j]),
                "" if missing is None else f"{np.nan_to_num(missing[j]):.2f}",
            )
        return cells

    def grid(
        self, title: str, labels: Sequence[str], estimates: Estimates, tests: Mapping[str, Array]
    ) -> Grid:
        """With further p-values by their column's title, which are blank where NaN."""
        cells = self.cells(estimates, labels, estimates.std_error)
        rows = [
            [
                label,
                *cells[label],
                *("" if np.isnan(p[j]) else format_p(p[j]) for p in tests.values()),
            ]
            for j, label in enumerate(labels)
        ]
        return Grid([title, *self.header(), *tests], rows)
