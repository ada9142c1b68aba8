"""The path diagram: a fit's arrows as text, in a triangle or in a row for each mediator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymediate.design.multilevel import linked_groups
from pymediate.effects.arrows import PATH_A, PATH_B, Arrow, arrows
from pymediate.effects.engines import engine
from pymediate.effects.scales import Scaled
from pymediate.errors import percent
from pymediate.methods.analysis import Fit
from pymediate.report.mediator_parts import parts_frame
from pymediate.report.plots.diagrams import Row, draw_rows, draw_triangle
from pymediate.report.tables.cells import formatter
from pymediate.report.text import survival
from pymediate.report.text.wording import contrast, held_at, mediator_quantity, names, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Target

Arrows = Mapping[Arrow, pd.Series]


def path_figure(fit: Fit, ax: Target) -> Axes:
    """One mediator's part of a graph is shown as the whole graph."""
    fit = fit.whole or fit
    if engine(fit) == "graph":
        return _rows(fit, arrows(fit), ax)
    return _triangle(fit, arrows(fit, always_by_arm=True), ax)


def _numbers(row: pd.Series, gap: str, *other_errors: float) -> str:
    """An estimate and its interval, with the digits that the smallest of the errors deserves."""
    show = formatter([row["std_error"], *other_errors])
    text = f"{show(row['estimate'])}{gap}[{show(row['conf_low'])}, {show(row['conf_high'])}]"
    return text.replace("-", "−")


def _triangle(fit: Fit, estimates: Arrows, ax: Target) -> Axes:
    effects, by_arm = fit.effects(), fit.arms_differ

    def path(name: str, arrow: Arrow) -> str:
        return f"{name} = " + _numbers(estimates[arrow], "\n")

    def effect(name: str) -> str:
        label = fit.labels.effect(name, by_arm)
        if name in fit.method.assumed_effects:
            return f"{label} = 0, by assumption"
        # The effects share their digits, so that they can be seen to add up.
        return f"{label} = {_numbers(effects.loc[name], ' ', effects['std_error']['acme_treated'])}"

    if PATH_B not in estimates:
        path_b = ""
    elif by_arm:
        arms = "treated", "control"
        path_b = "\n".join(path(f"b ({arm})", replace(PATH_B, arm=arm)) for arm in arms)
    else:
        path_b = path("b", PATH_B)
    indirect, direct = ("acme_treated", "ade_control") if by_arm else ("acme", "ade")
    footer = [effect(indirect), effect("total"), _triangle_note(fit, estimates, indirect)]
    texts = path("a", PATH_A), path_b, f"c′: {effect(direct)}"
    return draw_triangle(names(fit.sample, fit.labels), texts, "\n".join(footer), ax)


def _triangle_note(fit: Fit, estimates: Arrows, indirect: str) -> str:
    """The intervals and units of the arrows, and why a times b may not be the indirect effect."""
    sample, labels, mediator = fit.sample, fit.labels, fit.sample.mediator
    name = labels.column(mediator.name)
    text = (
        f"Brackets hold {percent(fit.level)} intervals. For {contrast(sample)}, a is the change in "
        f"{mediator_quantity(sample, labels)}, and c′ that in {quantity(fit.first, fit.component)}."
    )
    if until := survival.until(labels, sample):
        text = f"{text[:-1]} {until}."
    if sample.at:
        text = f"All at {held_at(sample, labels)}. {text}"
    if PATH_B not in estimates:
        return text
    step = f"per unit of {name}"
    if mediator.levels:
        first, *_, last = (sample.data.label(mediator.name, level) for level in mediator.levels)
        step = f"from {name} = {first} to {last}"
    text = f"{text[:-1]}; b is the latter {step}."
    product = estimates[PATH_A]["estimate"] * estimates[replace(PATH_B, arm="treated")]["estimate"]
    if np.isclose(product, fit.effects()["estimate"][indirect], rtol=1e-4):
        return text
    if mediator.components:
        reason = "it sums over all the mediator's levels"
    elif linked_groups(sample):
        reason = "it includes the covariance of the groups' random effects"
    elif fit.first.conditional_estimator:
        reason = (
            "the paths are not the same straight lines for everyone, and it averages over people"
        )
    else:
        reason = "it is estimated by weighting, apart from a and b"
    return f"{text} The {labels.short('acme')} is not a × b, because {reason}."


def _rows(fit: Fit, estimates: Arrows, ax: Target) -> Axes:
    formulas, labels = fit.sample.formulas, fit.labels
    shown = [labels.column(equation.response.name) for equation in formulas.equations]
    outcome, effects, by_arm = len(formulas.modelled), fit.effects(), fit.arms_differ

    def text(cause: int | None, effect: int, gap: str = "\n") -> str:
        arrow = Arrow(cause, effect)
        return _numbers(estimates[arrow], gap) if arrow in estimates else ""

    boxes = [
        f"{n} (confounder)" if k < len(formulas.confounders) else n for k, n in enumerate(shown)
    ]
    rows = [Row(boxes[k], text(None, k), text(k, outcome)) for k in range(outcome)]
    links = {(j, k): text(j, k) for k in range(outcome) for j in formulas.parents[k]}
    footer = [f"{shown[j]} → {shown[k]}: {text(j, k, ' ')}" for j, k in links if k > j + 1]
    direct = text(None, outcome, " ")
    if formulas.confounders:  # the direct arrow is then not the ADE
        listed = ["acme", "ade", "total"]
    else:
        listed, direct = ["acme", "total"], f"{labels.effect('ade', by_arm)} = {direct}"
        parts = parts_frame(Scaled(fit, "difference"), f"{labels.short('acme')} through ")
        footer += [f"{label} = {_numbers(row, ' ')}" for label, row in parts.iterrows()]
    footer += [f"{labels.effect(n, by_arm)} = {_numbers(effects.loc[n], ' ')}" for n in listed]
    ends = labels.column(fit.sample.treatment), shown[-1]
    return draw_rows(ends, rows, links, direct, "\n".join([*footer, _rows_note(fit)]), ax)


def _rows_note(fit: Fit) -> str:
    sample = fit.sample
    text = (
        f"Brackets hold {percent(fit.level)} intervals. Each arrow is the average effect of the "
        f"treatment ({contrast(sample)}) or of one unit of a mediator, with the other "
        "variables as observed"
    )
    if any(equation.response.categorical for equation in sample.formulas.equations):
        text += ". Categories enter as their last level against their first, and as its probability"
    if fit.arms_differ:
        text += ". The arms are averaged"
    if until := survival.until(fit.labels, sample):
        text += f". The outcome is {quantity(fit.first, 0)} {until}"
    if sample.at:
        text += f". All at {held_at(sample, fit.labels)}"
    return f"{text}."
