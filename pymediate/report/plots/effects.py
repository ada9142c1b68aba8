"""Plots of effects: forests, curves and survival curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.report.plots import canvas
from pymediate.report.plots.canvas import BLUE, GREY, ORANGE
from pymediate.report.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target

_STYLES = {
    "y00": (BLUE, "-", 1.3),
    "y01": (BLUE, (0, (4, 2)), 1.1),
    "y10": (ORANGE, (0, (1, 1.2)), 1.3),
    "y11": (ORANGE, "-", 1.9),
}


def forest(
    series: Mapping[str, pd.DataFrame],
    axis_label: str,
    ax: Target,
    title: str = "",
    *,
    ratios: bool = False,
) -> Axes:
    """Each frame is indexed by the rows' labels; several frames stand side by side."""
    names = list(dict.fromkeys(name for frame in series.values() for name in frame.index))
    sheet = Sheet(ax, 1, 0)
    [panel] = sheet.axes
    places = sheet.rows(panel, names, 12 + 7 * len(series))
    ends = _visible_range(pd.concat(series.values()), ratios)
    entries = {}
    for number, (name, frame) in enumerate(series.items()):
        y = places[[names.index(row) for row in frame.index]] + 6 * (number - (len(series) - 1) / 2)
        colour, limits = canvas.colour(number), frame[["conf_low", "conf_high"]].to_numpy().T
        panel.hlines(y, *limits.clip(*ends), color=colour, linewidth=1.2)
        [entries[name]] = panel.plot(
            frame["estimate"], y, canvas.marker(number), color=colour, markersize=4
        )
        for end, beyond, arrow in zip(
            ends, (limits[0] < ends[0], limits[1] > ends[1]), "<>", strict=True
        ):
            if beyond.any():  # an interval without a limit runs off the plot
                panel.plot(np.full(beyond.sum(), end), y[beyond], arrow, color=colour, markersize=4)
    panel.axvline(1 if ratios else 0, color=GREY, linewidth=0.6, zorder=1)
    if ratios:
        canvas.ratio_axis(panel, "x")
    else:
        panel.locator_params(axis="x", nbins=4)
        if not 1e-4 < max(map(abs, ends)) < 1e6:  # a shared multiplier would cover the label
            panel.xaxis.set_major_formatter("{x:g}")
    sheet.label(panel, axis_label)
    if len(series) > 1:
        sheet.legend(entries, title)
    return sheet.finish()


def _visible_range(frame: pd.DataFrame, ratios: bool) -> tuple[float, float]:
    """A little beyond every finite limit."""
    values = frame[["estimate", "conf_low", "conf_high"]].to_numpy()
    if ratios:
        values = values[np.isfinite(values) & (values > 0)]
        return values.min() / 1.3, values.max() * 1.3
    values = values[np.isfinite(values)]
    return values.min() - 0.1 * np.ptp(values), values.max() + 0.1 * np.ptp(values)


def effect_curves(
    panels: Mapping[str, pd.DataFrame], x_label: str, y_label: str, ax: Target, *, ratios: bool
) -> Panels:
    """A panel for each effect, whose frame is indexed by dose or quantile."""
    sheet = Sheet(ax, len(panels), 1.4)
    lines = _bands(sheet, panels, x_label, y_label)
    for number, (panel, line) in enumerate(zip(sheet.axes, lines, strict=True)):
        line.set(marker=canvas.marker(number if sheet.overlaid else 0), markersize=3)
        panel.axhline(1 if ratios else 0, color=GREY, linewidth=0.6, zorder=1)
        if ratios:
            canvas.ratio_axis(panel, "y")
    return sheet.finish()


def smooth_curves(
    panels: Mapping[str, pd.DataFrame],
    rugs: Sequence[Array],
    x_label: str,
    y_label: str,
    ax: Target,
) -> Panels:
    sheet = Sheet(ax, len(panels), 1.6)
    _bands(sheet, panels, x_label, y_label)
    for panel, values in zip(sheet.axes, rugs, strict=True):
        if sheet.is_new and panel is not sheet.axes[0]:
            panel.sharey(sheet.axes[0])
            panel.autoscale()
        canvas.rug(panel, values)
    return sheet.finish()


def moderation_curves(
    panels: Mapping[str, pd.DataFrame],
    regions: Sequence[Sequence[tuple[float, float]]],
    observed: Array,
    labels: tuple[str, str, str],
    ax: Target,
) -> Panels:
    """``regions`` are where each band leaves out zero; ``labels`` name x, y and those regions."""
    x_label, y_label, region_label = labels
    sheet = Sheet(ax, len(panels), 1.6, separate=True)
    _bands(sheet, panels, x_label, y_label)
    entries = {}
    for panel, frame, stretches in zip(sheet.axes, panels.values(), regions, strict=True):
        for start, stop in stretches:
            entries[region_label] = panel.axvspan(
                start, stop, color="#f6e3c5", linewidth=0, zorder=0
            )
            for edge in {start, stop} - {frame.index[0], frame.index[-1]}:
                panel.axvline(edge, color=ORANGE, linestyle="--", linewidth=0.7)
        canvas.zero_line(panel)
        canvas.rug(panel, observed)
        panel.margins(x=0.02)
    if entries:
        sheet.legend(entries)
    return sheet.finish()


def _bands(
    sheet: Sheet, panels: Mapping[str, pd.DataFrame], x_label: str, y_label: str
) -> list[Any]:
    """Each frame's curve and band; in one Axes they are overlaid."""
    lines = []
    for number, (panel, (name, frame)) in enumerate(zip(sheet.axes, panels.items(), strict=True)):
        lines.append(canvas.band(panel, frame.index, frame, number, sheet.overlaid))
        panel.locator_params(axis="x", nbins=5)
        sheet.label(panel, sheet.shared_x(panel, x_label), y_label, "" if sheet.overlaid else name)
    if sheet.overlaid:
        sheet.legend(dict(zip(panels, lines, strict=True)))
    return lines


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
        if sheet.is_new and panel is not sheet.axes[0]:
            panel.sharey(sheet.axes[0])
            panel.autoscale()
        panel.margins(x=0)
        panel.locator_params(axis="x", nbins=5)
        sheet.label(panel, sheet.shared_x(panel, time), "Chance of survival", title)
    sheet.legend(entries)
    return sheet.finish()
