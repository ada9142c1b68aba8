"""Each mediator's part of a joint indirect effect, as tables and figures show it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymediate.effects.by_mediator import is_joint, main_acme, part_estimates
from pymediate.effects.scales import Scaled
from pymediate.inference.effects import as_frame
from pymediate.inference.uncertainty import Estimates
from pymediate.methods.analysis import Fit
from pymediate.report.tables.cells import Columns
from pymediate.report.tables.table import Grid

_REMAINDER = "Remainder"


def parts_frame(scaled: Scaled, prefix: str) -> pd.DataFrame:
    """The parts, each labelled by ``prefix`` and its mediator, and then any remainder."""
    estimates = part_estimates(scaled)
    return as_frame(estimates, pd.Index(_labels(scaled.fit, estimates, prefix)))


def parts_section(
    members: Mapping[str, Scaled], heading: str, columns: Columns
) -> tuple[list[Grid], list[str]]:
    """The table of the parts and its note; nothing, unless the effects are joint.

    With a ``heading``, a column says to which of the ``members`` each row belongs.
    """
    first = next(iter(members.values()))
    if not is_joint(first.fit.sample):
        return [], []
    grid = _grid(members, heading, columns)
    return [grid], [_note(first.fit, grid)]


def _labels(fit: Fit, estimates: Estimates, prefix: str = "") -> list[str]:
    labels = [prefix + fit.labels.column(mediator) for mediator in fit.parts]
    return [*labels, _REMAINDER][: len(estimates.estimate)]


def _grid(members: Mapping[str, Scaled], heading: str, columns: Columns) -> Grid:
    first = next(iter(members.values()))
    fit, by_member = first.fit, {key: part_estimates(scaled) for key, scaled in members.items()}
    errors = np.concatenate([parts.std_error[: len(fit.parts)] for parts in by_member.values()])
    by_part: dict[str, list[list[str]]] = {}
    for key, estimates in by_member.items():
        labels = _labels(members[key].fit, estimates)
        cells = columns.cells(estimates, list(map(str, range(len(labels)))), errors)
        for label, numbers in zip(labels, cells.values(), strict=True):
            rows = by_part.setdefault(label, [])
            rows.append(["" if rows else label, *([key] if heading else []), *numbers])
    name = main_acme(fit)
    acme = fit.labels.effect(name, True) if first.arms_differ else fit.labels.short(name)
    names = [f"{acme} through", *filter(None, [heading])]
    body = [row for rows in by_part.values() for row in rows]
    return Grid([*names, *columns.header()], body, len(names))


def _note(fit: Fit, grid: Grid) -> str:
    sentences = []
    if any(fit.sample.formulas.parents[:-1]):
        treatment = fit.labels.column(fit.sample.treatment)
        sentences.append(
            f"A mediator's part holds every path that begins with the effect of {treatment} on it."
        )
    if any(row[0] == _REMAINDER for row in grid.rows):
        sentences.append(
            f"The remainder is what the parts leave of the joint {fit.labels.short('acme')}: one "
            "mediator's effect depends on another, or on this scale."
        )
        if fit.first.estimator.weighting:
            sentences.append("With weights it also takes up chance.")
    return " ".join(sentences)
