"""The summary of a fit and its path diagram, from the words and frames of the other layers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pymediate.errors import percent
from pymediate.inference.effects import PROPORTIONS
from pymediate.methods import wording
from pymediate.methods.analysis import Fit
from pymediate.report import effect_plots
from pymediate.report.cells import (
    LABELS,
    SINGLE_LABELS,
    estimate_cells,
    estimate_header,
    extra_grid,
)
from pymediate.report.numbers import formatter
from pymediate.report.table import Grid, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.canvas import Target


def shown_effects(fit: Fit) -> dict[str, str]:
    """The effects worth showing, with their labels."""
    if not fit.arms_differ:
        return SINGLE_LABELS
    shown = [name for name in LABELS if name in fit.method.effects]
    if "prop_mediated" in shown:  # the average stands for the two arms' proportions
        shown = [name for name in shown if not name.startswith("prop_mediated_")]
    return {name: LABELS[name] for name in shown}


def fit_report(fit: Fit) -> Report:
    effects, labels, imputed = fit.effects(), shown_effects(fit), len(fit.analyses) > 1
    errors = effects["std_error"][[name for name in labels if name not in PROPORTIONS]]
    cells = estimate_cells(fit.estimates, fit.method.effects, errors)
    rows = [[label, *cells[name]] for name, label in labels.items()]
    grids = [Grid(["Effect", *estimate_header(fit.level, imputed)], rows)]
    notes = [wording.reading(fit.sample, fit.arms_differ)]
    if not fit.method.assumes_no_direct_effect:
        notes.append(wording.proportion_caveat(effects))
    if imputed:
        notes.append(wording.imputation_note(len(fit.analyses)))
    for table in fit.method.tables(fit):
        grids.append(extra_grid(table.title, table.labels, table.estimates, table.tests, fit.level))
        notes.append(table.note)
    notes += [*(note.text for note in fit.notes), wording.assumption(fit.first)]
    facts = wording.facts(fit, fit.component) | fit.method.facts(fit.first)
    return Report("Causal mediation analysis", [*facts.items()], grids, [*filter(None, notes)])


def plot_diagram(fit: Fit, ax: Target) -> Axes:
    sample, effects, legs, labels = fit.sample, fit.effects(), fit.legs(), shown_effects(fit)

    def text(name: str, row: pd.Series, errors: Sequence[float], gap: str) -> str:
        show = formatter([row["std_error"], *errors])
        limits = f"[{show(row['conf_low'])}, {show(row['conf_high'])}]"
        return f"{name} = {show(row['estimate'])}{gap}{limits}".replace("-", "−")

    def leg(name: str, position: int) -> str:
        return text(name, legs.iloc[position], [], "\n")

    def effect(name: str, gap: str) -> str:
        # The effects share their digits, so that they can be seen to add up.
        return text(labels[name], effects.loc[name], [effects["std_error"]["acme_treated"]], gap)

    if len(legs) == 1:
        second = ""
    elif fit.arms_differ:
        second = f"{leg('b (treated)', 2)}\n{leg('b (control)', 1)}"
    else:
        second = leg("b", 1)
    indirect, direct = ("acme_treated", "ade_control") if fit.arms_differ else ("acme", "ade")
    footer = [effect(indirect, " "), effect("total", " ")]
    footer.append(f"Brackets hold {percent(fit.level)} intervals.")
    names = sample.treatment, sample.mediator.name, sample.outcome.name
    paths = leg("a", 0), second, effect(direct, "\n")
    return effect_plots.path_diagram(names, paths, "\n".join(footer), ax)
