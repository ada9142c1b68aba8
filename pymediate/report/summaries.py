"""The summary of one fit, from the words and numbers of the other layers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pymediate.checks import on_request
from pymediate.effects.random_effects import random_effects
from pymediate.effects.scales import Scaled
from pymediate.findings import for_paper, messages
from pymediate.inference.effects import PROPORTIONS
from pymediate.labels import Labels
from pymediate.methods.analysis import Fit
from pymediate.report.mediator_parts import parts_section
from pymediate.report.tables.cells import Columns, formatter
from pymediate.report.tables.table import Grid, Report
from pymediate.report.text import wording
from pymediate.report.text.descriptions import description
from pymediate.report.text.models import group_label
from pymediate.report.text.summary_header import summary_header
from pymediate.report.view import View

_BY_ARM = (
    "acme_treated",
    "acme_control",
    "acme",
    "ade_treated",
    "ade_control",
    "ade",
    "interaction",
    "total",
)


def default_effects(scaled: Scaled) -> list[str]:
    """The effects worth showing; the average proportion stands for the two arms' own."""
    shown = list(_BY_ARM) if scaled.arms_differ else ["acme", "ade", "total"]
    shown.append("prop_mediated" if "acme" in scaled.names else "prop_mediated_treated")
    return [name for name in shown if name in scaled.names]


def effect_labels(names: Sequence[str], labels: Labels, by_arm: bool = False) -> dict[str, str]:
    """``by_arm`` marks the averages as such, even with no arm's own effect beside them."""
    by_arm |= any(name.endswith(("_treated", "_control")) for name in names)
    return {name: labels.effect(name, by_arm) for name in names}


def columns_for(scaled: Scaled, view: View) -> Columns:
    fit = scaled.fit
    title = (
        wording.ratio_name(fit.sample, scaled.scale).capitalize() if scaled.is_ratio else "Estimate"
    )
    return Columns(title, fit.level, view.digits, not scaled.is_ratio, len(fit.analyses) > 1)


def effect_cells(scaled: Scaled, columns: Columns, errors: Iterable[float]) -> dict[str, list[str]]:
    cells = columns.cells(scaled.estimates, scaled.names, errors)
    assumed = [name for name in scaled.fit.method.assumed_effects if name in cells]
    return cells | {name: columns.assumed(cells[name][0]) for name in assumed}


def random_grids(fits: Mapping[str, Fit], heading: str, view: View) -> list[Grid]:
    """The variance components, if there are any; once, where the ``fits`` share their models."""
    frames = {key: random_effects(fit) for key, fit in fits.items()}
    first, labels = next(iter(frames.values())), next(iter(fits.values())).labels
    if first.empty:
        return []
    if all(frame.equals(first) for frame in frames.values()):
        frames, heading = {"": first}, ""
    rows, header = [], [*filter(None, [heading]), "Random effects", "Group", "Term"]
    columns = ["sd", "correlation"] if first["correlation"].notna().any() else ["sd"]
    for key, frame in frames.items():
        for (model, group, term), values in zip(
            frame.index, frame[columns].to_numpy(), strict=True
        ):
            largest = frame["sd"][frame.index.get_level_values("model") == model].max()
            shows = formatter([largest / 10], view.digits), formatter([0.1], view.digits)
            cells = ["" if np.isnan(v) else show(v) for v, show in zip(values, shows, strict=False)]
            term = ", ".join(map(labels.column, term.split(", ")))
            words = [labels.column(model), group_label(group, labels), term]
            rows.append([*filter(None, [key]), *words, *cells])
    return [Grid([*header, *["SD", "Correlation"][: len(columns)]], rows, len(header))]


def fit_report(fit: Fit, view: View) -> Report:
    scaled = on_request.scaled(fit, view.scale)
    effects, columns = scaled.effects(), columns_for(scaled, view)
    labels = effect_labels(view.choose(scaled.names, default_effects(scaled)), fit.labels)
    errors = effects["std_error"][[name for name in labels if name not in PROPORTIONS]]
    cells = effect_cells(scaled, columns, errors)
    grids = [Grid(["Effect", *columns.header()], [[text, *cells[n]] for n, text in labels.items()])]
    tables = description(fit.method).extra_tables(fit)
    shown = [*labels.values(), *(label for table in tables for label in table.labels)]
    notes = [wording.reading(fit, shown, scaled.is_ratio, view.for_paper)]
    part_grids, part_notes = parts_section({"": scaled}, "", columns)
    grids += part_grids
    notes += part_notes
    if set(labels) & set(PROPORTIONS) and not fit.method.assumes_no_direct_effect:
        notes.append(wording.proportion_caveat(effects, fit.labels, view.for_paper))
    if columns.pooled:
        notes.append(wording.imputation_note(len(fit.analyses), view.for_paper))
    for table in tables:
        title = (
            table.title if view.scale == "difference" else f"{table.title} (of plain differences)"
        )
        plain = Columns("Estimate", fit.level, view.digits, errors=False, pooled=False)
        grids.append(plain.grid(title, table.labels, table.estimates, table.tests))
        notes.append(table.note)
    grids += random_grids({"": fit}, "", view)
    if view.for_paper:
        notes += for_paper(fit.findings, fit.labels)
        notes.append(description(fit.method).assumption(fit.first))
    else:
        notes += [
            *messages(fit.findings),
            description(fit.method).assumption_with_advice(fit.first),
        ]
    header = summary_header(scaled.fit, fit.component, view.scale, view.for_paper)
    title = wording.caption(fit) if view.for_paper else "Causal mediation analysis"
    if fit.whole and not view.for_paper:
        title += f", through {fit.labels.column(fit.sample.mediator.name)}"
    return Report(title, [*header.items()], grids, [*filter(None, notes)])
