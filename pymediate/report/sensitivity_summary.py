"""The summary of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pymediate.effects.engines import engine
from pymediate.errors import MediationError, listing, percent
from pymediate.findings import for_paper, messages
from pymediate.report.set_views import SetView
from pymediate.report.summaries import effect_labels
from pymediate.report.tables.cells import formatter
from pymediate.report.tables.table import Grid, Report
from pymediate.report.text import wording
from pymediate.report.text.summary_header import summary_header
from pymediate.report.text.wording import names
from pymediate.report.view import View
from pymediate.sensitivity.analysis import VANISHING, RhoAnalysis

_BY_ARM = ("acme_treated", "acme_control", "acme", "ade_treated", "ade_control", "ade")
_TITLE = "Sensitivity to unmeasured confounding"
_NOTED_GAP = 0.01  # between a benchmark's rho and the root of the product of its shares


def sensitivity_report(analysis: RhoAnalysis, view: View) -> Report:
    fit = analysis.fit
    grids, notes = _body({"": analysis}, "", view)
    notes.insert(int(view.for_paper), _meaning(analysis, view))
    header_lines = summary_header(fit, fit.component, for_paper=view.for_paper)
    shown = [line for line in header_lines.items() if line[0] != "Method"]
    title = f"{_TITLE} of {names(fit.sample, fit.labels)[1]}" if engine(fit) == "graph" else _TITLE
    return Report(title, shown, grids, [*notes, *_cautions(analysis, view)])


def sensitivity_set_report(
    analyses: Mapping[str, RhoAnalysis], members: SetView, view: View
) -> Report:
    grids, notes = _body(analyses, members.heading, view)
    notes += members.shared_once({k: _cautions(analysis, view) for k, analysis in analyses.items()})
    header_lines = members.header_lines(without="Method")
    return Report(f"{_TITLE}, by {members.dimensions}", header_lines, grids, notes)


def _symbols(view: View) -> tuple[str, str]:
    return ("ρ", "R²") if view.for_paper else ("rho", "R2")


def _body(
    analyses: Mapping[str, RhoAnalysis], heading: str, view: View
) -> tuple[list[Grid], list[str]]:
    """With a ``heading``, a column says which analysis each row belongs to."""
    if view.scale != "difference":
        raise MediationError(
            "A sensitivity table is of differences: the rho at which an effect vanishes is the "
            "same on every scale. Leave out scale."
        )
    first, rho = next(iter(analyses.values())), _symbols(view)[0]
    by_arm = not heading and first.arms_differ
    effects = view.choose(VANISHING, _BY_ARM if by_arm else ("acme", "ade"))
    averaged = bool(heading) and any(analysis.arms_differ for analysis in analyses.values())
    labels = effect_labels(effects, first.fit.labels, averaged)
    grids = [_effect_grid(analyses, heading, labels, view)]
    if len(first.benchmarks):
        grids.append(_benchmark_grid(analyses, heading, view))
    searched = f"from {first.knots[0]:.3g} to {first.knots[-1]:.3g}"
    if any(analysis.max_rho != first.max_rho for analysis in analyses.values()):
        searched = "over 95% of the possible range"
    notes = [
        f"{rho} is the correlation of the two models' errors; the fit assumes 0. The R-squared "
        "columns give the product of the shares of the two residual, or total, variances that a "
        "confounder must explain to make the effect zero. The last column is where the "
        f"{percent(first.fit.level)} interval covers zero, searched {searched}.",
    ]
    if len(first.benchmarks):
        notes.append(_benchmark_note(analyses, view))
    if engine(first.fit) == "graph":
        notes.append(
            f"Here {rho} concerns one mediator; the others' errors are taken to be unrelated to "
            "the outcome's. Where mediators are correlated, that narrows its range."
        )
    if any(analysis.rho_zero[effects].isna().any() for analysis in analyses.values()):
        notes.append(f"Where there is none, the effect keeps its sign at every {rho}.")
    if view.for_paper:
        notes.insert(0, wording.reading(first.fit, list(labels.values()), False, True))
    return grids, notes


def _cautions(analysis: RhoAnalysis, view: View) -> list[str]:
    if view.for_paper:
        return for_paper(analysis.findings, analysis.fit.labels)
    return messages(analysis.findings)


def _effect_grid(
    analyses: Mapping[str, RhoAnalysis], heading: str, labels: Mapping[str, str], view: View
) -> Grid:
    at_zero = {
        key: analysis.without_confounding(list(labels)) for key, analysis in analyses.items()
    }
    show = formatter(
        np.concatenate([estimates.std_error for estimates in at_zero.values()]), view.digits
    )
    show_rho, show_r2 = (formatter([error], view.digits) for error in (0.01, 0.001))
    origins = {
        analysis.origin_name for analysis in analyses.values() if len(analysis.other_estimates)
    }
    rows = []
    for j, (name, label) in enumerate(labels.items()):
        for number, (key, analysis) in enumerate(analyses.items()):
            row = ["" if number else label, *([key] if heading else [])]
            row.append(show(at_zero[key].estimate[j]))
            if origins:
                row.append(
                    show(analysis.other_estimates[name]) if name in analysis.other_estimates else ""
                )
            if np.isnan(zero := analysis.rho_zero[name]):
                row += ["none", "none", "none"]
            else:
                row += [show_rho(zero), *map(show_r2, analysis.r2_zero.loc[name])]
            ranges = [f"{low:z.2f} to {high:z.2f}" for low, high in analysis.covering(name)]
            rows.append([*row, "; ".join(ranges) or "never"])
    (rho, r2), names = _symbols(view), ["Effect", *filter(None, [heading])]
    header = [*names, f"At {rho} = 0", *(["Own estimate"] if len(origins) > 1 else origins)]
    header += [f"Zero at {rho}", f"Resid. {r2}", f"Total {r2}", f"Covers zero at {rho}"]
    return Grid(header, rows, labels=len(names))


def _benchmark_grid(analyses: Mapping[str, RhoAnalysis], heading: str, view: View) -> Grid:
    show, (rho, r2) = formatter([0.001], view.digits), _symbols(view)
    first = next(iter(analyses.values()))
    if all(analysis.benchmarks.equals(first.benchmarks) for analysis in analyses.values()):
        analyses, heading = {"": first}, ""
    rows = [
        [analysis.fit.labels.column(str(name)), *([key] if heading else []), *map(show, row)]
        for key, analysis in analyses.items()
        for name, row in analysis.benchmarks.iterrows()
    ]
    names = ["Benchmark", *filter(None, [heading])]
    header = [*names, f"Resid. {r2}, mediator", f"Resid. {r2}, outcome", f"Implied {rho}"]
    return Grid(header, rows, labels=len(names))


def _benchmark_note(analyses: Mapping[str, RhoAnalysis], view: View) -> str:
    rho = _symbols(view)[0]
    text = (
        f"A benchmark's {rho} is the one at which the curve without that covariate recovers the "
        "fit with it, apart from any confounding of the treatment."
    )
    apart = dict.fromkeys(
        analysis.fit.labels.column(str(name))
        for analysis in analyses.values()
        for name, row in analysis.benchmarks.iterrows()
        if abs(abs(row["rho"]) - np.sqrt(row["r2_mediator"] * row["r2_outcome"])) > _NOTED_GAP
    )
    if not apart:
        return text
    return (
        f"{text} Judge {listing(apart)} by {rho}, as the plots do: the product of the R-squared "
        f"values equals {rho} squared only where a covariate acts alike on two normal errors."
    )


def _meaning(analysis: RhoAnalysis, view: View) -> str:
    """Of the average ACME, unless the table shows only an arm's."""
    fit, rho = analysis.fit, _symbols(view)[0]
    shown = [name for name in view.choose(VANISHING, ["acme"]) if name.startswith("acme")]
    if shown and "acme" not in shown:
        zero, name = analysis.rho_zero[shown[0]], fit.labels.effect(shown[0], True)
    else:
        zero, name = analysis.rho_zero["acme"], fit.labels.short("acme")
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
