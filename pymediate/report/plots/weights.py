"""Plots of the weights, their support and balance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.report.plots import canvas
from pymediate.report.plots.canvas import BAND, BLUE, GREY, INK, ORANGE
from pymediate.report.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target


def weight_histograms(weights: Mapping[str, Array], ax: Target) -> Axes:
    sheet = Sheet(ax, 1, 1.8)
    [axes] = sheet.axes
    every = np.concatenate(list(weights.values()))
    bins = np.histogram_bin_edges(every, 30)
    if skewed := every.max() > 15:  # a few large weights would put all the others in one bar
        bins = np.geomspace(max(every.min(), every.max() / 1e6), every.max(), 31)
    steps = []
    for number, values in enumerate(weights.values()):
        share = 100 * np.histogram(np.maximum(values, bins[0]), bins)[0] / len(values)
        style = {"color": canvas.colour(number), "linestyle": canvas.line_style(number)}
        steps.append(axes.stairs(share, bins, linewidth=1.2, **style))
    if skewed:
        axes.set_xlim(bins[0] / 1.2, bins[-1] * 1.2)
        canvas.ratio_axis(axes, "x")
    sheet.label(axes, "Weight (mean 1 in each arm)", "Rows (%)")
    sheet.legend(dict(zip(weights, steps, strict=True)))
    return sheet.finish()


def distribution_bars(panels: Mapping[str, pd.DataFrame], mediator: str, ax: Target) -> Panels:
    """Each frame has the mediator's shares: observed, weighted and target."""
    sheet = Sheet(ax, len(panels), 1.1, separate=True)
    faces = {"observed": ("white", ""), "weighted": (BLUE, ""), "target": ("white", "/////")}
    for panel, (name, frame) in zip(sheet.axes, panels.items(), strict=True):
        y = sheet.rows(panel, list(frame.index), 20)
        bars = {
            column.capitalize(): panel.barh(
                y + 5 * (j - 1),
                frame[column],
                4.6,
                facecolor=face,
                hatch=hatch,
                edgecolor=INK,
                linewidth=0.5,
            )
            for j, (column, (face, hatch)) in enumerate(faces.items())
        }
        panel.locator_params(axis="x", nbins=5)
        sheet.label(panel, sheet.shared_x(panel, "Share"), mediator, name)
    sheet.legend(bars)
    return sheet.finish()


def support_boxes(
    panels: Mapping[str, tuple[Mapping[str, Array], float, float]],
    x_label: str,
    legend_title: str,
    ax: Target,
) -> Panels:
    """Each panel has a score by group, and the limits of its common support."""
    sheet = Sheet(ax, len(panels), 0, share=False, separate=True)
    for panel, (name, (groups, lower, upper)) in zip(sheet.axes, panels.items(), strict=True):
        entries: dict[str, Any] = {
            "Common support": panel.axvspan(lower, upper, color=BAND, linewidth=0)
        }
        for y, scores in zip(sheet.rows(panel, list(groups), 14), groups.values(), strict=True):
            least, low, middle, high, most = np.quantile(scores, [0, 0.25, 0.5, 0.75, 1])
            panel.hlines([y, y], [least, low], [most, high], color=INK, linewidths=[0.7, 4])
            panel.plot(middle, y, "|", color="white", markersize=4)
            outside = np.unique(scores[(scores < lower) | (scores > upper)])
            [entries["Outside it"]] = panel.plot(
                outside, np.full(len(outside), y), "x", color=ORANGE, markersize=3.5
            )
        panel.locator_params(axis="x", nbins=4)
        sheet.label(panel, sheet.shared_x(panel, x_label), title=name)
    sheet.legend(entries, legend_title)
    return sheet.finish()


def love_plot(balance: pd.DataFrame, ax: Target) -> Axes:
    ordered = balance.sort_values("before", ascending=False)
    sheet = Sheet(ax, 1, 0)
    [axes] = sheet.axes
    y = sheet.rows(axes, list(ordered.index), 11)
    axes.hlines(y, ordered["before"], ordered["after"], color="#c8c8c8", linewidth=0.8, zorder=1)
    entries: dict[str, Any] = {}
    [entries["Unweighted"]] = axes.plot(
        ordered["before"], y, "o", color=INK, markerfacecolor="white", markersize=4, clip_on=False
    )
    [entries["Weighted"]] = axes.plot(
        ordered["after"], y, "s", color=BLUE, markersize=3.5, clip_on=False
    )
    entries["0.25"] = axes.axvline(0.25, color=GREY, linestyle="--", linewidth=0.7)
    axes.set_xlim(0, None)
    axes.locator_params(axis="x", nbins=4)
    sheet.label(axes, "Largest standardized difference between groups")
    sheet.legend(entries)
    return sheet.finish()
