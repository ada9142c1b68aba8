"""Plots of effects: forests, curves and the path diagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymediate.report import canvas
from pymediate.report.canvas import FONT_SIZE, INK


def forest(series: Mapping[str, pd.DataFrame], axis_label: str, ax: Any, title: str = "") -> Any:
    """Each frame is indexed by the rows' labels; several frames stand side by side."""
    rows = list(dict.fromkeys(name for frame in series.values() for name in frame.index))
    height = 0.9 + len(rows) * (0.17 + 0.11 * len(series)) + 0.3 * (len(series) > 1)
    [axes] = canvas.panels(ax, 1, height)
    handles = []
    for number, frame in enumerate(series.values()):
        dodge = (number - (len(series) - 1) / 2) * min(0.22, 0.7 / len(series))
        y = np.array([rows.index(name) for name in frame.index]) + dodge
        colour = canvas.colour(number)
        axes.hlines(y, frame["conf_low"], frame["conf_high"], color=colour, linewidth=1.2)
        handles += axes.plot(
            frame["estimate"], y, canvas.marker(number), color=colour, markersize=4
        )
    canvas.zero_line(axes, vertical=True)
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
    canvas.label(axes, canvas.wrapped(axis_label, 34))
    if len(series) > 1:
        canvas.legend(axes, handles, list(series), own_figure=ax is None, title=title)
    return canvas.finish([axes])


def curves(
    panels: Mapping[str, pd.DataFrame], x_label: str, y_label: str, ax: Any, *, effects: bool
) -> Any:
    """A panel for each frame, which is indexed by x; in one Axes they are overlaid."""
    axes = canvas.panels(ax, len(panels), 0.6 + 1.7 * len(panels))
    overlaid = len(set(axes)) < len(panels)
    lines = []
    for number, (panel, (name, frame)) in enumerate(zip(axes, panels.items(), strict=True)):
        lines.append(canvas.band(panel, frame.index, frame, number, overlaid))
        if effects:
            lines[-1].set(marker=canvas.marker(number * overlaid), markersize=3)
            canvas.zero_line(panel)
        elif ax is None and number:
            panel.sharey(axes[0])
            panel.autoscale()
        last = ax is not None or number == len(axes) - 1
        canvas.label(panel, x_label if last else "", y_label, "" if overlaid else name)
    if overlaid:
        canvas.legend(axes[0], lines, list(panels), own_figure=False)
    return canvas.finish(axes)


def path_diagram(
    names: tuple[str, str, str], paths: tuple[str, str, str], footer: str, ax: Any
) -> Any:
    """``names`` are treatment, mediator and outcome; ``paths`` the texts of a, b and direct."""
    from matplotlib.patches import FancyArrowPatch

    [axes] = canvas.panels(ax, 1, 2.35 + 0.13 * footer.count("\n"))
    places = [(0.13, 0.42), (0.5, 0.92), (0.87, 0.42)]
    frame = {
        "boxstyle": "round,pad=0.45",
        "facecolor": "#eef3f8",
        "edgecolor": INK,
        "linewidth": 0.7,
    }
    boxes = [
        axes.text(
            *place,
            canvas.wrapped(name, 14),
            ha="center",
            va="center",
            fontsize=FONT_SIZE,
            bbox=frame,
        )
        for place, name in zip(places, names, strict=True)
    ]
    for start, end in [(0, 1), (1, 2), (0, 2)]:
        arrow = FancyArrowPatch(
            places[start],
            places[end],
            arrowstyle="-|>",
            mutation_scale=9,
            color=INK,
            linewidth=0.8,
            patchA=boxes[start].get_bbox_patch(),
            patchB=boxes[end].get_bbox_patch(),
            zorder=4,  # drawn after the boxes, which only then know their size
        )
        axes.add_patch(arrow)
    small = FONT_SIZE - 1
    axes.text(0.29, 0.68, paths[0], ha="right", va="bottom", ma="center", fontsize=small)
    axes.text(0.71, 0.68, paths[1], ha="left", va="bottom", ma="center", fontsize=small)
    axes.text(0.5, 0.39, paths[2], ha="center", va="top", fontsize=small)
    axes.text(0.5, 0.2, footer, ha="center", va="top", fontsize=small, linespacing=1.5)
    axes.set(xlim=(0, 1), ylim=(-0.08, 1.05))
    axes.set_axis_off()
    return canvas.finish([axes])
