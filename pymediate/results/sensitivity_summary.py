"""The summary of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pymediate.errors import MediationError, first_sentence, percent
from pymediate.methods import wording
from pymediate.methods.base import names
from pymediate.report.numbers import formatter
from pymediate.report.table import Grid, Report
from pymediate.results.summaries import effect_labels
from pymediate.results.views import View
from pymediate.sensitivity.analysis import VANISHING, RhoAnalysis

_BY_ARM = ("acme_treated", "acme_control", "acme", "ade_treated", "ade_control", "ade")


def sensitivity_report(analysis: RhoAnalysis, origin: str, view: View) -> Report:
    """``origin`` names the method of the fit that it was called on."""
    if view.scale != "difference":
        raise MediationError(
            "A sensitivity table is of differences: the rho at which an effect vanishes is the "
            "same on every scale. Leave out scale."
        )
    fit, rho = analysis.fit, "ρ" if view.for_paper else "rho"
    effects = view.choose(VANISHING, _BY_ARM if analysis.arms_differ else ("acme", "ade"))
    labels = effect_labels(effects, fit.labels)
    grids = [_effect_grid(analysis, labels, origin, view)]
    if len(analysis.benchmarks):
        show = formatter([0.001], view.digits)
        rows = [
            [fit.labels.column(str(name)), *map(show, row)]
            for name, row in analysis.benchmarks.iterrows()
        ]
        r2 = "R²" if view.for_paper else "R2"
        header = ["Benchmark", f"Resid. {r2}, mediator", f"Resid. {r2}, outcome", f"Implied {rho}"]
        grids.append(Grid(header, rows))
    notes = [
        _meaning(analysis, rho),
        f"{rho} is the correlation of the two models' errors; the fit assumes 0. The R-squared "
        "columns give the product of the shares of the two residual, or total, variances that a "
        "confounder must explain to make the effect zero. The last column is where the "
        f"{percent(fit.level)} interval covers zero, searched from {analysis.knots[0]:g} to "
        f"{analysis.knots[-1]:g}.",
    ]
    if analysis.rho_zero[effects].isna().any():
        notes.append(f"Where there is none, the effect keeps its sign at every {rho}.")
    title = "Sensitivity to unmeasured confounding"
    facts = wording.facts(fit, 0, for_paper=view.for_paper)
    if view.for_paper:
        notes.insert(0, wording.reading(fit, list(labels.values()), False, True))
        if len(analysis.other_estimates):
            notes.append(f"The analysis is model-based; the {origin} estimates stand beside it.")
        notes += [fit.labels.reword(first_sentence(n.text)) for n in analysis.notes if n.warn]
    else:
        notes += [note.text for note in analysis.notes]
    return Report(title, [fact for fact in facts.items() if fact[0] != "Method"], grids, notes)


def _effect_grid(analysis: RhoAnalysis, labels: Mapping[str, str], origin: str, view: View) -> Grid:
    first, original = analysis.without_confounding(list(labels)), analysis.other_estimates
    show, products = formatter(first.std_error, view.digits), analysis.r2_zero
    show_rho, show_r2 = (formatter([error], view.digits) for error in (0.01, 0.001))
    rows = []
    for (name, label), estimate in zip(labels.items(), first.estimate, strict=True):
        row, zero = [label, show(estimate)], analysis.rho_zero[name]
        if len(original):
            row.append(show(original[name]) if name in original else "")
        if np.isnan(zero):
            row += ["none", "none", "none"]
        else:
            row += [show_rho(zero), *map(show_r2, products.loc[name])]
        ranges = [f"{low:z.2f} to {high:z.2f}" for low, high in analysis.covering[name]]
        rows.append([*row, "; ".join(ranges) or "never"])
    rho, r2 = ("ρ", "R²") if view.for_paper else ("rho", "R2")
    header = ["Effect", f"At {rho} = 0", *([origin] if len(original) else []), f"Zero at {rho}"]
    return Grid([*header, f"Resid. {r2}", f"Total {r2}", f"Covers zero at {rho}"], rows)


def _meaning(analysis: RhoAnalysis, rho: str) -> str:
    fit, zero = analysis.fit, analysis.rho_zero["acme"]
    name = fit.labels.short("acme")
    if analysis.arms_differ:
        name = f"average {name}"
    if np.isnan(zero):
        return f"The {name} keeps its sign at every {rho}, so no such confounder makes it zero."
    _, mediator, outcome = names(fit.sample, fit.labels)
    return (
        f"To make the {name} zero, a confounder would have to explain {abs(zero):.1%} of the "
        f"remaining variance of both {mediator} and {outcome} (or more of one and less of the "
        f"other, with a product of {zero**2:.3g}), and move them "
        f"{'the same way' if zero > 0 else 'opposite ways'}."
    )
