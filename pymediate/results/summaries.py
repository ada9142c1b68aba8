"""The summary of one fit, from the words and numbers of the other layers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pymediate.errors import first_sentence
from pymediate.inference.effects import PROPORTIONS
from pymediate.labels import Labels
from pymediate.methods import wording
from pymediate.methods.analysis import Fit
from pymediate.methods.scales import Scaled
from pymediate.report.cells import Columns
from pymediate.report.table import Grid, Report
from pymediate.results.views import View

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


def effect_labels(names: Sequence[str], labels: Labels) -> dict[str, str]:
    by_arm = any(name.endswith(("_treated", "_control")) for name in names)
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


def fit_report(fit: Fit, view: View) -> Report:
    scaled = Scaled.of(fit, view.scale)
    effects, columns = scaled.effects(), columns_for(scaled, view)
    labels = effect_labels(view.choose(scaled.names, default_effects(scaled)), fit.labels)
    errors = effects["std_error"][[name for name in labels if name not in PROPORTIONS]]
    cells = effect_cells(scaled, columns, errors)
    grids = [Grid(["Effect", *columns.header()], [[text, *cells[n]] for n, text in labels.items()])]
    tables = fit.method.tables(fit)
    shown = [*labels.values(), *(label for table in tables for label in table.labels)]
    notes = [wording.reading(fit, shown, scaled.is_ratio, view.for_paper)]
    if set(labels) & set(PROPORTIONS) and not fit.method.assumes_no_direct_effect:
        caveat = wording.proportion_caveat(effects)
        notes.append(fit.labels.reword(first_sentence(caveat) if view.for_paper else caveat))
    if columns.pooled:
        notes.append(wording.imputation_note(len(fit.analyses), view.for_paper))
    for table in tables:
        title = (
            table.title if view.scale == "difference" else f"{table.title} (of plain differences)"
        )
        own = Columns("Estimate", fit.level, view.digits, errors=False, pooled=False)
        grids.append(own.grid(title, table.labels, table.estimates, table.tests))
        notes.append(table.note)
    if view.for_paper:
        notes += [*wording.reader_notes(fit), fit.method.assumption(fit.sample, fit.first.setting)]
    else:
        notes += [*(note.text for note in fit.notes), wording.assumption(fit.first)]
    facts = wording.facts(scaled.fit, fit.component, view.scale, view.for_paper)
    title = wording.caption(fit) if view.for_paper else "Causal mediation analysis"
    return Report(title, [*facts.items()], grids, [*filter(None, notes)])
