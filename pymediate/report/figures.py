"""A fit's figures, from the words and numbers of the other layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymediate.checks import on_request
from pymediate.choices import Role
from pymediate.effects.by_mediator import REMAINDER, main_acme, part_estimates
from pymediate.effects.modelled_paths import smooth_curves
from pymediate.effects.moderation import clear_of_zero
from pymediate.effects.paths import path_effects
from pymediate.effects.scales import Scaled
from pymediate.effects.survival_curves import is_smooth, survival_curves
from pymediate.errors import capitalized, percent, uncapitalized
from pymediate.inference.effects import CONTRASTS, PROPORTIONS, as_frame
from pymediate.labels import rounded
from pymediate.methods.analysis import Fit
from pymediate.report.plots import effects
from pymediate.report.plots.diagrams import path_diagram
from pymediate.report.plots.effects import survival_plot
from pymediate.report.summaries import default_effects, effect_labels
from pymediate.report.tables.cells import formatter
from pymediate.report.text import wording
from pymediate.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target


def forest_effects(view: View, available: Sequence[str], default: Sequence[str]) -> list[str]:
    """Proportions are not on the effects' axis."""
    drawable = [name for name in available if name not in PROPORTIONS]
    return view.choose(drawable, [n for n in default if n in drawable and n != "interaction"])


def forest_axis(members: Sequence[Scaled], component: int | None) -> str:
    """With the conditions that all the ``members`` share."""
    first, shared = members[0], wording.shared_conditions([scaled.fit for scaled in members])
    label = ", ".join([wording.axis_label(first.fit.first, component, first.scale), *shared])
    return f"{label} ({percent(first.fit.level)} intervals)"


def _drawn(scaled: Scaled) -> list[str]:
    """Beside several mediators' parts, the averages of the arms are enough."""
    if scaled.fit.sample.focus is None and "acme" in scaled.names:
        return ["acme", "ade", "total"]
    return default_effects(scaled)


def _with_parts(scaled: Scaled, frame: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    """They follow the joint ACME."""
    names, found = part_estimates(scaled)
    index = pd.Index([name if name == REMAINDER else f"through {name}" for name in names])
    place = list(labels).index(main_acme(scaled.fit)) + 1
    return pd.concat([frame[:place], as_frame(found, index), frame[place:]])


def plot_forest(fit: Fit, view: View, ax: Target) -> Axes:
    scaled = on_request.scaled(fit, view.scale)
    labels = effect_labels(forest_effects(view, scaled.names, _drawn(scaled)), fit.labels)
    frame = scaled.effects().loc[list(labels)].rename(index=labels)
    if fit.sample.focus is None and (view.effects is None or main_acme(fit) in labels):
        frame = _with_parts(scaled, frame, labels)
    axis = forest_axis([scaled], fit.component)
    return effects.forest({"": frame}, axis, ax, ratios=scaled.is_ratio)


def plot_diagram(fit: Fit, ax: Target) -> Axes:
    effects, legs, by_arm = fit.effects(), path_effects(fit), fit.arms_differ

    def text(name: str, row: pd.Series, errors: Sequence[float], gap: str) -> str:
        show = formatter([row["std_error"], *errors])
        numbers = f"{show(row['estimate'])}{gap}[{show(row['conf_low'])}, {show(row['conf_high'])}]"
        return f"{name} = {numbers.replace('-', '−')}"

    def leg(name: str, row: str) -> str:
        return text(name, legs.loc[row], [], "\n")

    def effect(name: str) -> str:
        if name in fit.method.assumed_effects:
            return f"{fit.labels.effect(name, by_arm)} = 0, by assumption"
        # The effects share their digits, so that they can be seen to add up.
        errors = [effects["std_error"]["acme_treated"]]
        return text(fit.labels.effect(name, by_arm), effects.loc[name], errors, " ")

    indirect, direct = ("acme_treated", "ade_control") if by_arm else ("acme", "ade")
    second = ""
    if "average" in legs.index:
        second = (
            f"{leg('b (treated)', 'treated')}\n{leg('b (control)', 'control')}"
            if by_arm
            else leg("b", "average")
        )
    footer = [effect(indirect), effect("total"), wording.diagram_note(fit, legs, indirect)]
    paths = leg("a", "first"), second, f"c′: {effect(direct)}"
    return path_diagram(wording.names(fit.sample, fit.labels), paths, "\n".join(footer), ax)


def plot_smooth(fit: Fit, variable: str | None, role: Role, ax: Target) -> Panels:
    name, curves = smooth_curves(fit, variable, role)
    sample, values = fit.sample, fit.sample.data.numbers(name)
    quantity = wording.quantity(fit.first, fit.component)
    if role == "mediator":
        quantity = wording.mediator_quantity(sample, fit.labels)
    if len(curves) == 1:
        panels, rugs = {"": curves[0]}, [values]
    else:
        panels = {wording.arm_name(sample, arm, fit.labels): curves[arm] for arm in (0, 1)}
        rugs = [values[sample.arm == arm] if sample.has_arms else values for arm in (0, 1)]
    y_label = f"{capitalized(quantity.removeprefix('the '))} ({percent(fit.level)} band)"
    return effects.smooth_curves(panels, rugs, fit.labels.column(name), y_label, ax)


def plot_moderation(fits: Mapping[str, Fit], name: str, view: View, ax: Target) -> Panels:
    """A panel for each effect of each fit; ``fits`` are keyed by what their titles start with."""
    panels: dict[str, pd.DataFrame] = {}
    for prefix, fit in fits.items():
        moderation = on_request.moderation(fit, name)
        names = forest_effects(view, list(CONTRASTS), ["acme"])
        labels = effect_labels(names, fit.labels, fit.arms_differ)
        for effect, curve in moderation.curves(names).items():
            panels[": ".join(filter(None, [prefix, labels[effect]]))] = curve
    axis = wording.axis_label(fit.first, fit.component if len(fits) == 1 else None)
    if len(fits) == 1:
        others = {column: value for column, value in fit.sample.at.items() if column != name}
        along = replace(fit.first, sample=replace(fit.sample, at=others))
        axis = ", ".join([axis, *wording.conditions(along)])
    level, shown = percent(fit.level), fit.labels.column(name)
    if moderation.levels is not None:
        rows = {
            value: f"{shown} = {rounded(fit.sample.data.label(name, value))}"
            for value in moderation.levels
        }
        series = {title: frame.rename(index=rows) for title, frame in panels.items()}
        if len(series) == 1:
            axis = f"{next(iter(series))}: {uncapitalized(axis)}"
        return effects.forest(series, f"{axis} ({level} intervals)", ax)
    regions = [clear_of_zero(curve) for curve in panels.values()]
    observed = np.concatenate([fit.sample.data.numbers(name) for fit in fits.values()])
    words = shown, f"{axis} ({level} band)", f"The {level} interval leaves out zero"
    return effects.moderation_curves(panels, regions, observed, words, ax)


def plot_survival(fits: Mapping[str, Fit], ax: Target) -> Panels:
    """``fits`` are keyed by their panels' titles."""
    panels = {title: (survival_curves(fit), is_smooth(fit)) for title, fit in fits.items()}
    fit = next(iter(fits.values()))
    sample, mediator = fit.sample, "mediators" if fit.sample.focus is None else "mediator"
    assert sample.outcome.timed is not None
    if fit.whole and all(other.sample.focus == sample.focus for other in fits.values()):
        mediator = fit.labels.column(sample.mediator.name)
    names = {
        "y00": "Control",
        "y01": f"Control, with the treated arm's {mediator}",
        "y10": f"Treated, with the control arm's {mediator}",
        "y11": "Treated",
    }
    if all(other.sample.contrast == sample.contrast for other in fits.values()):
        for arm, mean in enumerate(("y00", "y11")):
            names[mean] += f" ({wording.arm_name(sample, arm, fit.labels)})"
    return survival_plot(panels, names, fit.labels.column(sample.outcome.timed.time), ax)
