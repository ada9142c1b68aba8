"""Plots of the weights, their support and balance, and of site effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.report import canvas
from pymediate.report.canvas import BAND, BLUE, GREY, INK, ORANGE


def weight_histograms(weights: Mapping[str, Array], ax: Any) -> Any:
    [axes] = canvas.panels(ax, 1, 2.5)
    bins = np.histogram_bin_edges(np.concatenate(list(weights.values())), 30)
    steps = []
    for number, values in enumerate(weights.values()):
        share = 100 * np.histogram(values, bins)[0] / len(values)
        style = {"color": canvas.colour(number), "linestyle": canvas.line_style(number)}
        steps.append(axes.stairs(share, bins, linewidth=1.2, **style))
    canvas.label(axes, "Weight (mean 1 in each arm)", "Rows (%)")
    canvas.legend(axes, steps, list(weights), own_figure=ax is None)
    return canvas.finish([axes])


def distribution_bars(panels: Mapping[str, pd.DataFrame], x_label: str, ax: Any) -> Any:
    """Each frame has the mediator's shares: observed, weighted and target."""
    axes = canvas.separate_panels(ax, len(panels), 1.0 + 1.4 * len(panels))
    faces = {"observed": ("white", ""), "weighted": (BLUE, ""), "target": ("white", "/////")}
    for panel, (name, frame) in zip(axes, panels.items(), strict=True):
        x = np.arange(len(frame))
        bars = [
            panel.bar(
                x + 0.27 * (j - 1),
                frame[column],
                0.25,
                facecolor=face,
                hatch=hatch,
                edgecolor=INK,
                linewidth=0.5,
            )
            for j, (column, (face, hatch)) in enumerate(faces.items())
        ]
        panel.set_xticks(x, [canvas.wrapped(level, max(6, 40 // len(x))) for level in frame.index])
        canvas.label(panel, x_label if panel is axes[-1] or ax is not None else "", "Share", name)
    canvas.legend(axes[0], bars, ["Observed", "Weighted", "Target"], own_figure=ax is None)
    return canvas.finish(axes)


def support_boxes(
    panels: Mapping[str, tuple[Mapping[str, Array], float, float]], x_label: str, ax: Any
) -> Any:
    """Each panel has a score by group, and the limits of its common support."""
    rows = sum(len(groups) for groups, _, _ in panels.values())
    axes = canvas.separate_panels(
        ax, len(panels), 0.6 + 0.45 * len(panels) + 0.22 * rows, share=False
    )
    for panel, (name, (groups, lower, upper)) in zip(axes, panels.items(), strict=True):
        entries: dict[str, Any] = {
            "Common support": panel.axvspan(lower, upper, color=BAND, linewidth=0)
        }
        for y, scores in enumerate(groups.values()):
            least, low, middle, high, most = np.quantile(scores, [0, 0.25, 0.5, 0.75, 1])
            panel.hlines([y, y], [least, low], [most, high], color=INK, linewidths=[0.7, 4])
            panel.plot(middle, y, "|", color="white", markersize=4)
            outside = np.unique(scores[(scores < lower) | (scores > upper)])
            [entries["Outside it"]] = panel.plot(
                outside, np.full(len(outside), y), "x", color=ORANGE, markersize=3.5
            )
        panel.set_yticks(range(len(groups)), [canvas.wrapped(group, 26) for group in groups])
        panel.set_ylim(len(groups) - 0.5, -0.5)
        canvas.label(panel, x_label if panel is axes[-1] or ax is not None else "")
        panel.set_title(canvas.wrapped(name, 30), fontsize=canvas.FONT_SIZE, loc="left")
    canvas.legend(axes[0], list(entries.values()), list(entries), own_figure=ax is None)
    return canvas.finish(axes)


def love_plot(balance: pd.DataFrame, ax: Any) -> Any:
    ordered = balance.sort_values("before", ascending=False)
    [axes] = canvas.panels(ax, 1, 1.1 + 0.16 * len(ordered))
    y = np.arange(len(ordered))
    axes.hlines(y, ordered["before"], ordered["after"], color="#c8c8c8", linewidth=0.8, zorder=1)
    marks = axes.plot(ordered["before"], y, "o", color=INK, markerfacecolor="white", markersize=4)
    marks += axes.plot(ordered["after"], y, "s", color=BLUE, markersize=3.5)
    marks.append(axes.axvline(0.25, color=GREY, linestyle="--", linewidth=0.7))
    axes.set_yticks(
        y, [name if len(name) <= 28 else f"{name[:13]}…{name[-14:]}" for name in ordered.index]
    )
    axes.set(ylim=(len(y) - 0.5, -0.5), xlim=(0, None))
    canvas.label(axes, "Largest standardized\ndifference between groups")
    canvas.legend(axes, marks, ["Unweighted", "Weighted", "0.25"], own_figure=ax is None)
    return canvas.finish([axes])


def site_plots(
    sites: pd.DataFrame, averages: Mapping[str, float], kinds: list[str], reach: float, ax: Any
) -> Any:
    """Caterpillars for ``"direct"`` and ``"indirect"``; ``"scatter"`` for one against the other."""
    axes = canvas.separate_panels(ax, len(kinds), 0.5 + 1.9 * len(kinds), share=False)
    size = 3 if len(sites) <= 60 else 1.5
    entries: dict[str, Any] = {}
    for panel, kind in zip(axes, kinds, strict=True):
        if kind == "scatter":
            raw, shrunken = (
                (sites["direct"], sites["indirect"]),
                (sites["direct_shrunken"], sites["indirect_shrunken"]),
            )
            panel.axvline(averages["direct"], color=INK, linestyle="--", linewidth=0.7)
            canvas.label(panel, "Direct effect", "Indirect effect")
        else:
            ordered, x = sites.sort_values(kind), np.arange(1, len(sites) + 1)
            raw, shrunken = (x, ordered[kind]), (x, ordered[f"{kind}_shrunken"])
            margin = reach * ordered[f"{kind}_std_error"]
            panel.vlines(
                x,
                ordered[kind] - margin,
                ordered[kind] + margin,
                color="#b0b0b0",
                linewidth=size / 4,
            )
            canvas.label(panel, "Sites, ranked by estimate", f"{kind.capitalize()} effect")
            panel.set_xticks([])
            if len(sites) <= 20:
                panel.set_xticks(x, [str(name)[:12] for name in ordered.index], rotation=90)
        [entries["Estimate"]] = panel.plot(
            *raw, "o", color=INK, markerfacecolor="white", markeredgewidth=size / 5, markersize=size
        )
        [entries["Shrunken"]] = panel.plot(
            *shrunken, "s", color=BLUE, markersize=size * 0.8, markeredgewidth=0
        )
        average = averages["indirect" if kind == "scatter" else kind]
        entries["Average"] = panel.axhline(average, color=INK, linestyle="--", linewidth=0.7)
        canvas.zero_line(panel)
    canvas.legend(axes[0], list(entries.values()), list(entries), own_figure=ax is None)
    return canvas.finish(axes)
