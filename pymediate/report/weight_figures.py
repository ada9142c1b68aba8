"""A weighting fit's diagnostics, with the names that its figures show."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import TYPE_CHECKING

import pandas as pd

from pymediate.effects.weighted.balance import WeightTables
from pymediate.methods.analysis import Fit
from pymediate.report.plots import weights
from pymediate.report.text.wording import arm_name, names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target


def histograms(fit: Fit, tables: WeightTables, ax: Target) -> Axes:
    by_arm = tables.weights_by_arm().items()
    named = {arm_name(fit.sample, arm, fit.labels): weights for arm, weights in by_arm}
    return weights.weight_histograms(named, ax)


def distributions(fit: Fit, tables: WeightTables, ax: Target) -> Panels:
    sample, table, panels = fit.sample, tables.mediator_distribution(), {}
    for arm in (1, 0):
        if sample.arm_name(arm) in table.index:
            frame = table.loc[sample.arm_name(arm)]
            if not sample.mediator.categorical:
                frame = frame.set_axis(_ranges(list(frame.index)))
            panels[arm_name(sample, arm, fit.labels)] = frame
    return weights.distribution_bars(panels, fit.labels.column(sample.mediator.name), ax)


def _ranges(bins: list[str]) -> list[str]:
    """The frame names a bin by its upper end alone, which in a figure would read as cumulative."""
    cuts = [name.removeprefix("up to ") for name in bins[:-1]]
    names = [bins[0], *(f"{low} to {high}" for low, high in pairwise(cuts)), bins[-1]]
    return [name.replace("-", "−") for name in names]


def support(fit: Fit, tables: WeightTables, ax: Target) -> Panels:
    """The rows name only values, and the legend says once of which columns they are."""
    sample, region = fit.sample, tables.supports()[0]
    treatment, mediator, _ = names(sample, fit.labels)
    arms = [str(sample.data.label(sample.treatment, value)) for value in sample.contrast]
    levels = [
        str(sample.data.label(sample.mediator.name, level)) for level in sample.mediator.levels
    ]
    groups = [f"{arm}; {level}" for arm in arms for level in levels] or arms
    per_arm, panels = len(region.scores) // 2, {}
    for j, scores in enumerate(region.scores):
        title = f"Score of {levels[j % per_arm]}" if per_arm > 1 else "Score"
        by_group = {group: scores[region.groups == g] for g, group in enumerate(groups)}
        title += f" under {arm_name(sample, j // per_arm, fit.labels)}"
        panels[title] = by_group, region.lower[j], region.upper[j]
    legend = f"Rows: {treatment}; {mediator}" if levels else f"Rows: {treatment}"
    return weights.support_boxes(panels, "Propensity score (linear scale)", legend, ax)


def balance(fit: Fit, table: pd.DataFrame, ax: Target) -> Axes:
    """The two levels of a binary have one balance, so only the second is shown."""
    stems = table.index.str.replace(r"\[[^\[]*\]$", "", regex=True)
    is_binary = stems.map(stems.value_counts()) == 2
    twins = table[["before", "after"]].round(9).assign(stem=stems).duplicated(keep="last")
    shown = table[~(is_binary & twins.to_numpy())]

    def label(term: str) -> str:
        level = re.fullmatch(r"(?:C\((\w+)\)|([^\[]+))\[([^\[]*)\]", term)
        if level is None:
            return fit.labels.column(term)
        return f"{fit.labels.column(level[1] or level[2])}: {level[3]}"

    return weights.love_plot(shown.rename(index=label), ax)
