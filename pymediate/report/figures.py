"""A fit's forest plot, and its plots of smooth terms, moderation and survival."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymediate.checks import on_request
from pymediate.choices import Role
from pymediate.effects.by_mediator import is_joint, main_acme
from pymediate.effects.moderation import clear_of_zero
from pymediate.effects.scales import Scaled
from pymediate.effects.smooth_curves import smooth_curves
from pymediate.effects.survival_curves import is_smooth, survival_curves
from pymediate.errors import capitalized, percent, uncapitalized
from pymediate.inference.effects import CONTRASTS, PROPORTIONS
from pymediate.labels import rounded
from pymediate.methods.analysis import Fit
from pymediate.report.mediator_parts import parts_frame
from pymediate.report.plots import effects
from pymediate.report.plots.effects import survival_plot
from pymediate.report.summaries import default_effects, effect_labels
from pymediate.report.text import survival, wording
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


def plot_forest(fit: Fit, view: View, ax: Target) -> Axes:
    scaled, has_parts = on_request.scaled(fit, view.scale), is_joint(fit.sample)
    default = default_effects(scaled)
    if has_parts and "acme" in scaled.names:  # beside the parts, the arms' averages are enough
        default = ["acme", "ade", "total"]
    labels = effect_labels(forest_effects(view, scaled.names, default), fit.labels)
    frame = scaled.effects().loc[list(labels)].rename(index=labels)
    if has_parts and (view.effects is None or main_acme(fit) in labels):
        place = list(labels).index(main_acme(fit)) + 1
        frame = pd.concat([frame[:place], parts_frame(scaled, "through "), frame[place:]])
    axis = forest_axis([scaled], fit.component)
    return effects.forest({"": frame}, axis, ax, ratios=scaled.is_ratio)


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
    sample, mediator = fit.sample, "mediators" if is_joint(fit.sample) else "mediator"
    if fit.whole and len({other.sample.mediator.name for other in fits.values()}) == 1:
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
    return survival_plot(panels, names, survival.time_label(sample, fit.labels), ax)
