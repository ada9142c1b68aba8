"""Estimates as the cells of a table, and the labels of the effects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import percent
from pymediate.inference.effects import PROPORTIONS
from pymediate.inference.uncertainty import Estimates
from pymediate.report.numbers import format_p, formatter
from pymediate.report.table import Grid

LABELS = {
    "acme_treated": "ACME (treated)",
    "acme_control": "ACME (control)",
    "acme": "ACME (average)",
    "ade_treated": "ADE (treated)",
    "ade_control": "ADE (control)",
    "ade": "ADE (average)",
    "interaction": "Interaction",
    "total": "Total effect",
    "prop_mediated_treated": "Prop. mediated (treated)",
    "prop_mediated_control": "Prop. mediated (control)",
    "prop_mediated": "Prop. mediated (average)",
}
SINGLE_LABELS = {
    "acme": "Indirect (ACME)",
    "ade": "Direct (ADE)",
    "total": "Total effect",
    "prop_mediated": "Proportion mediated",
}


def estimate_header(level: float, pooled: bool) -> list[str]:
    header = ["Estimate", "Std. error", f"{percent(level)} interval", "p"]
    return [*header, "FMI"] if pooled else header


def estimate_cells(
    found: Estimates, names: Sequence[str], errors: Iterable[float]
) -> dict[str, list[str]]:
    """Each effect's numbers as text; ``errors``, those of the whole table, set the digits."""
    plain = formatter(errors)
    cells = {}
    for j, name in enumerate(names):
        show = formatter([0.01]) if name in PROPORTIONS else plain
        cells[name] = [
            show(found.estimate[j]),
            show(found.std_error[j]),
            f"[{show(found.conf_low[j])}, {show(found.conf_high[j])}]",
            format_p(found.p_value[j], found.beyond[j]),
        ]
        if found.missing_information is not None:
            cells[name].append(f"{np.nan_to_num(found.missing_information[j]):.2f}")
    return cells


def extra_grid(
    title: str, labels: Sequence[str], found: Estimates, tests: Mapping[str, Array], level: float
) -> Grid:
    """Estimates without their errors, and further p-values, which are blank where NaN."""
    cells = estimate_cells(found, labels, found.std_error)
    rows = []
    for j, label in enumerate(labels):
        estimate, _, interval, p_value = cells[label][:4]
        further = ["" if np.isnan(p[j]) else format_p(p[j]) for p in tests.values()]
        rows.append([label, estimate, interval, p_value, *further])
    return Grid([title, "Estimate", f"{percent(level)} interval", "p", *tests], rows)
