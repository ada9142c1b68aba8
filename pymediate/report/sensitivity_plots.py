"""Sensitivity plots: by rho, by R-squared, and by the change in the weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymediate.report import canvas
from pymediate.report.canvas import BLUE, FONT_SIZE, GREY, INK, ORANGE

_CLEAR = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}


@dataclass(frozen=True)
class RhoPanel:
    """``curve`` is indexed by rho; ``other`` is a second method's estimate."""

    curve: pd.DataFrame
    estimate: float
    rho_zero: float
    other: float | None


def rho_plot(
    panels: Mapping[str, RhoPanel], benchmarks: pd.Series, other_name: str, y_label: str, ax: Any
) -> Any:
    axes = canvas.panels(ax, len(panels), 1.3 + 1.7 * len(panels))
    overlaid = len(set(axes)) < len(panels)
    entries: dict[str, Any] = {}
    for number, (panel, (name, data)) in enumerate(zip(axes, panels.items(), strict=True)):
        rhos = data.curve.index.to_numpy()
        line = canvas.band(panel, rhos, data.curve, number, overlaid)
        canvas.zero_line(panel)
        canvas.zero_line(panel, vertical=True)
        if overlaid:
            entries[name] = line
        entries["Estimate at ρ = 0"] = panel.axhline(
            data.estimate, color=INK, linestyle="--", linewidth=0.7
        )
        if rhos[0] <= data.rho_zero <= rhos[-1]:
            panel.plot(
                data.rho_zero, 0, "o", color=INK, markerfacecolor="white", markersize=4, zorder=4
            )
            name += f": zero at ρ = {data.rho_zero:.2f}".replace("-", "−")
        if data.other is not None:
            [entries[other_name]] = panel.plot(
                0, data.other, "*", color=INK, markersize=7, zorder=5
            )
        for place, (covariate, rho) in enumerate(benchmarks.items()):
            height = np.interp(rho, rhos, data.curve["estimate"])
            if rhos[0] <= rho <= rhos[-1]:
                entries[f"As strong as {covariate}"] = _mark(panel, rho, height, place + 1)
        if ax is None and number:
            panel.sharey(axes[0])
            panel.autoscale(axis="y")
        panel.set_xlim(rhos[0], rhos[-1])
        panel.locator_params(axis="x", nbins=5)
        last = ax is not None or number == len(axes) - 1
        canvas.label(
            panel, "Correlation of the errors, ρ" if last else "", y_label, "" if overlaid else name
        )
    canvas.legend(axes[0], list(entries.values()), list(entries), own_figure=ax is None)
    return canvas.finish(axes)


def contour_plot(
    panels: Mapping[str, tuple[pd.Series, float]],
    limits: tuple[float, float],
    benchmarks: pd.DataFrame,
    labels: tuple[str, str],
    ax: Any,
) -> Any:
    """Each panel has the effect by the size of rho, and the size at which it is zero.

    ``limits`` are the largest shares; rho^2 is the product of the shares over that of the limits.
    """
    from matplotlib.ticker import MaxNLocator

    axes = canvas.separate_panels(ax, len(panels), 0.9 + 2.7 * len(panels), share=False)
    unit = np.linspace(0, 1, 161) ** 2
    size = np.sqrt(np.outer(unit, unit))
    entries: dict[str, Any] = {}
    for panel, (name, (curve, zero)) in zip(axes, panels.items(), strict=True):
        sizes, values = curve.index.to_numpy(), curve.to_numpy()
        surface = np.interp(size, sizes, values, right=np.nan)
        shown = values[(sizes > 0.06) & (sizes < 0.85)]
        levels = np.asarray(MaxNLocator(8).tick_values(shown.min(), shown.max()))
        levels = levels[
            (levels >= shown.min())
            & (levels <= shown.max())
            & (np.abs(levels) > 1e-9 * np.ptp(shown))
        ]
        grid = unit * limits[0], unit * limits[1], surface
        if len(levels):
            panel.contour(*grid, levels=levels, colors=GREY, linewidths=0.7, linestyles="solid")
        marks = [
            (sizes[np.argmin(np.abs(values - level))], f"{level:.4g}", GREY) for level in levels
        ]
        if zero < sizes[-1]:
            x = np.linspace(zero, 1, 300) ** 2
            [entries["The effect is zero"]] = panel.plot(
                x * limits[0], zero**2 / x * limits[1], color=BLUE, linewidth=2
            )
            marks = [mark for mark in marks if abs(mark[0] - zero) > 0.035] + [(zero, "0", BLUE)]
        for place, text, colour in marks:
            panel.text(
                place * limits[0],
                place * limits[1],
                text.replace("-", "−"),
                color=INK if colour == GREY else colour,
                fontsize=FONT_SIZE - (1.5 if colour == GREY else 0),
                fontweight="normal" if colour == GREY else "bold",
                rotation=-40 if colour == GREY else 0,
                rotation_mode="anchor",
                ha="center",
                va="center",
                bbox=_CLEAR,
            )
        for place, (covariate, (x, y)) in enumerate(benchmarks.iterrows()):
            entries[str(covariate)] = _mark(panel, x, y, place + 1)
        panel.set(xlim=(0, limits[0]), ylim=(0, limits[1]))
        canvas.label(panel, *labels, name)
    if entries:
        canvas.legend(axes[0], list(entries.values()), list(entries), own_figure=ax is None)
    return canvas.finish(axes)


def weight_plot(points: pd.DataFrame, thresholds: Mapping[str, float], title: str, ax: Any) -> Any:
    """``thresholds`` are the products of sigma and rho at which the conclusion changes."""
    [axes] = canvas.panels(ax, 1, 3.2)
    nearest = min(map(abs, thresholds.values()))
    reach = max(
        1.3 * points["sigma"].max(), 4 * abs(next(iter(thresholds.values()))), 4 * nearest, 0.05
    )
    sigma = np.linspace(0, np.sqrt(reach), 400)[1:] ** 2
    entries = {}
    for number, (name, product) in enumerate(thresholds.items()):
        [entries[name]] = axes.plot(
            sigma,
            product / sigma,
            color=BLUE,
            linestyle=canvas.line_style(number),
            linewidth=1.6 - 0.6 * number,
        )
    for number, (name, row) in enumerate(points.iterrows()):
        face = ORANGE if row["kind"] == "omitted" else "white"
        entries[f"{name} ({row['kind']})"] = _mark(axes, row["sigma"], row["rho"], number, face)
    canvas.zero_line(axes)
    axes.set(xlim=(0, reach), ylim=(-1, 1))
    canvas.label(
        axes, "SD of the change in the weight, σ", "Correlation with the outcome, ρ", title
    )
    canvas.legend(axes, list(entries.values()), list(entries), own_figure=ax is None)
    return canvas.finish([axes])


def _mark(ax: Any, x: float, y: float, series: int, face: str = ORANGE) -> Any:
    """A covariate's marker."""
    style = {"markerfacecolor": face, "markeredgecolor": INK, "markeredgewidth": 0.6}
    return ax.plot(x, y, canvas.marker(series), markersize=4.5, zorder=6, clip_on=False, **style)[0]
