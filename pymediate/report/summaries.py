"""The summary of one fit, from the words and numbers of the other layers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pymediate.checks import on_request
from pymediate.effects.by_mediator import REMAINDER, main_acme, part_estimates
from pymediate.effects.random_effects import random_effects
from pymediate.effects.scales import Scaled
from pymediate.findings import for_paper, messages
from pymediate.inference.effects import PROPORTIONS
from pymediate.labels import Labels
from pymediate.methods.analysis import Fit
from pymediate.report.tables.cells import Columns, formatter
from pymediate.report.tables.table import Grid, Report
from pymediate.report.text import wording
from pymediate.report.text.descriptions import assumption, description
from pymediate.report.text.models import group_label
from pymediate.report.text.summary_header import summary_facts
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


def parts_grid(members: Mapping[str, Scaled], heading: str, columns: Columns) -> Grid:
    """Each mediator's ACME; with a ``heading``, a column says in which of the ``members``."""
    found = {key: part_estimates(scaled) for key, scaled in members.items()}
    count = len(next(iter(members.values())).fit.parts)
    errors = np.concatenate([estimates.std_error[:count] for _, estimates in found.values()])
    by_part: dict[str, list[list[str]]] = {}
    for key, (labels, estimates) in found.items():
        cells = columns.cells(estimates, list(map(str, range(len(labels)))), errors)
        for label, own in zip(labels, cells.values(), strict=True):
            rows = by_part.setdefault(label, [])
            rows.append(["" if rows else label, *([key] if heading else []), *own])
    first = next(iter(members.values()))
    name = main_acme(first.fit)
    acme = (
        first.fit.labels.effect(name, True) if first.arms_differ else first.fit.labels.short(name)
    )
    names = [f"{acme} through", *filter(None, [heading])]
    return Grid(
        [*names, *columns.header()], [r for own in by_part.values() for r in own], len(names)
    )


def parts_note(scaled: Scaled, grid: Grid) -> str:
    fit, sentences = scaled.fit, []
    if any(fit.sample.formulas.parents[:-1]):
        treatment = fit.labels.column(fit.sample.treatment)
        sentences.append(
            f"A mediator's part holds every path that begins with the effect of {treatment} on it."
        )
    if any(row[0] == REMAINDER for row in grid.rows):
        sentences.append(
            f"The remainder is what the parts leave of the joint {fit.labels.short('acme')}: one "
            "mediator's effect depends on another, or on this scale."
        )
        if fit.first.estimator.weighting:
            sentences.append("With weights it also takes up chance.")
    return " ".join(sentences)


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
    tables = description(fit.method).tables(fit)
    shown = [*labels.values(), *(label for table in tables for label in table.labels)]
    notes = [wording.reading(fit, shown, scaled.is_ratio, view.for_paper)]
    if fit.sample.focus is None:
        grids.append(parts_grid({"": scaled}, "", columns))
        notes.append(parts_note(scaled, grids[-1]))
    if set(labels) & set(PROPORTIONS) and not fit.method.assumes_no_direct_effect:
        notes.append(wording.proportion_caveat(effects, fit.labels, view.for_paper))
    if columns.pooled:
        notes.append(wording.imputation_note(len(fit.analyses), view.for_paper))
    for table in tables:
        title = (
            table.title if view.scale == "difference" else f"{table.title} (of plain differences)"
        )
        own = Columns("Estimate", fit.level, view.digits, errors=False, pooled=False)
        grids.append(own.grid(title, table.labels, table.estimates, table.tests))
        notes.append(table.note)
    grids += random_grids({"": fit}, "", view)
    if view.for_paper:
        notes += for_paper(fit.findings, fit.labels)
        notes.append(description(fit.method).assumption(fit.sample, fit.first.setting))
    else:
        notes += [*messages(fit.findings), assumption(fit.first)]
    facts = summary_facts(scaled.fit, fit.component, view.scale, view.for_paper)
    title = wording.caption(fit) if view.for_paper else "Causal mediation analysis"
    if fit.whole and not view.for_paper:
        title += f", through {fit.labels.column(fit.sample.mediator.name)}"
    return Report(title, [*facts.items()], grids, [*filter(None, notes)])
