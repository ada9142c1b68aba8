"""Survival curves: an arm has a colour, and is dashed where its mediator is the other arm's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from pymediate.report.canvas import BLUE, ORANGE
from pymediate.report.sheet import Sheet

if TYPE_CHECKING:
    from pymediate.report.canvas import Panels, Target

_STYLES = {
    "y00": (BLUE, "-", 1.3),
    "y01": (BLUE, (0, (4, 2)), 1.1),
    "y10": (ORANGE, (0, (1, 1.2)), 1.3),
    "y11": (ORANGE, "-", 1.9),
}


def survival_plot(
    panels: Mapping[str, tuple[pd.DataFrame, bool]], names: Mapping[str, str], time: str, ax: Target
) -> Panels:
    """Each panel has its curves by mean, and whether they are smooth rather than steps."""
    sheet, entries = Sheet(ax, len(panels), 1.9 if len(panels) == 1 else 1.4, separate=True), {}
    for panel, (title, (curves, smooth)) in zip(sheet.axes, panels.items(), strict=True):
        for mean, (colour, dashes, width) in _STYLES.items():
            if mean in curves:
                [entries[names[mean]]] = panel.plot(
                    curves[mean],
                    color=colour,
                    linestyle=dashes,
                    linewidth=width,
                    drawstyle="default" if smooth else "steps-post",
                )
        if sheet.own and panel is not sheet.axes[0]:
            panel.sharey(sheet.axes[0])
            panel.autoscale()
        panel.margins(x=0)
        panel.locator_params(axis="x", nbins=5)
        sheet.label(panel, sheet.shared_x(panel, time), "Chance of survival", title)
    sheet.legend(entries)
    return sheet.finish()
