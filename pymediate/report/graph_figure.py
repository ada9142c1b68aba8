"""The path diagram of several mediators, from the words and numbers of the other layers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pymediate.effects import by_mediator
from pymediate.effects.graph_paths import Arrow
from pymediate.effects.scales import Scaled
from pymediate.errors import percent
from pymediate.methods.analysis import Fit
from pymediate.report.plots.diagrams import Row, graph_diagram
from pymediate.report.tables.cells import formatter
from pymediate.report.text import wording
from pymediate.report.text.wording import until

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Target


def plot_graph(fit: Fit, ax: Target) -> Axes:
    fit = fit.whole or fit
    sample, labels, arrows = fit.sample, fit.labels, by_mediator.arrows(fit)
    names = [labels.column(equation.response.name) for equation in sample.formulas.equations]
    outcome, effects = len(sample.formulas.modelled), fit.effects()

    def text(cause: int | None, effect: int, gap: str = "\n") -> str:
        arrow = Arrow(cause, effect)
        return _numbers(arrows[arrow], gap) if arrow in arrows else ""

    boxes = [
        f"{n} (confounder)" if k < len(sample.formulas.confounders) else n
        for k, n in enumerate(names)
    ]
    rows = [Row(boxes[k], text(None, k), text(k, outcome)) for k in range(outcome)]
    links = {(j, k): text(j, k) for k in range(outcome) for j in sample.formulas.parents[k]}
    footer = [f"{names[j]} → {names[k]}: {text(j, k, ' ')}" for j, k in links if k > j + 1]
    if not sample.formulas.confounders:
        shown, found = by_mediator.part_estimates(Scaled(fit, "difference"))
        frame = pd.DataFrame({column: getattr(found, column) for column in effects}, shown)
        for name, row in frame.iterrows():
            lead = (
                name if name == by_mediator.REMAINDER else f"{labels.short('acme')} through {name}"
            )
            footer.append(f"{lead} = {_numbers(row, ' ')}")
    by_arm = fit.arms_differ
    listed = ("acme", "ade", "total") if sample.formulas.confounders else ("acme", "total")
    footer += [f"{labels.effect(n, by_arm)} = {_numbers(effects.loc[n], ' ')}" for n in listed]
    direct = text(None, outcome, " ")
    if not sample.formulas.confounders:
        direct = f"{labels.effect('ade', by_arm)} = {direct}"
    ends = labels.column(sample.treatment), names[-1]
    return graph_diagram(ends, rows, links, direct, "\n".join([*footer, _note(fit)]), ax)


def _numbers(row: pd.Series, gap: str) -> str:
    show = formatter([row["std_error"]])
    text = f"{show(row['estimate'])}{gap}[{show(row['conf_low'])}, {show(row['conf_high'])}]"
    return text.replace("-", "−")


def _note(fit: Fit) -> str:
    sample = fit.sample
    text = (
        f"Brackets hold {percent(fit.level)} intervals. Each arrow is the average effect of the "
        f"treatment ({wording.contrast(sample)}) or of one unit of a mediator, with the other "
        "variables as observed"
    )
    if any(equation.response.categorical for equation in sample.formulas.equations):
        text += ". Categories enter as their last level against their first, and as its probability"
    if fit.arms_differ:
        text += ". The arms are averaged"
    if timed := sample.outcome.timed:
        text += f". The outcome is {wording.quantity(fit.first, 0)} {until(timed, fit.labels)}"
    if sample.at:
        text += f". All at {wording.held_at(sample, fit.labels)}"
    return f"{text}."
