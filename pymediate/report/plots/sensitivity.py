"""Sensitivity plots: by rho, by R-squared, and by the change in the weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymediate.report.plots import canvas
from pymediate.report.plots.canvas import BLUE, FONT_SIZE, GREY, INK, ORANGE
from pymediate.report.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target

_CLEAR = {"facecolor": "white", "edgecolor": "none", "pad": 1}
_MOST_NAMED = 4


@dataclass(frozen=True)
class RhoPanel:
    """``curve`` is indexed by rho, and ``benchmarks`` are values of it; ``other`` is a second
    method's estimate."""

    curve: pd.DataFrame
    estimate: float
    rho_zero: float
    benchmarks: pd.Series
    other: float | None
    other_name: str


@dataclass(frozen=True)
class ContourPanel:
    """``curve`` has the effect by the size of rho, and ``zero`` the size at which it vanishes.

    ``limits`` are the largest shares; rho^2 is the product of the shares over that of the limits.
    """

    curve: pd.Series
    zero: float
    limits: tuple[float, float]
    benchmarks: pd.DataFrame
    labels: tuple[str, str]


def rho_plot(panels: Mapping[str, RhoPanel], y_label: str, ax: Target) -> Panels:
    sheet = Sheet(ax, len(panels), {1: 1.9, 2: 1.5}.get(len(panels), 1.1))
    every = np.concatenate([data.curve.index for data in panels.values()])
    y_label, others = sheet.shared_y(y_label), list[str]()
    axes, overlaid = sheet.axes, sheet.overlaid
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
            others += [] if data.other_name in others else [data.other_name]
            star = "*X"[others.index(data.other_name) % 2]
            [entries[data.other_name]] = panel.plot(
                0, data.other, star, color=INK, markersize=7, zorder=5
            )
        inside = data.benchmarks[data.benchmarks.between(rhos[0], rhos[-1])]
        entries |= _benchmarks(panel, inside, np.ptp(rhos), list(data.benchmarks.index))
        if ax is None and number:
            panel.sharey(axes[0])
            panel.autoscale(axis="y")
        panel.set_xlim(every.min(), every.max())
        panel.locator_params(axis="x", nbins=5)
        x_label = sheet.shared_x(panel, "Correlation of the errors, ρ")
        sheet.label(panel, x_label, y_label, "" if overlaid else name)
    sheet.legend(entries)
    return sheet.finish()


def _benchmarks(panel: Axes, rhos: pd.Series, span: float, every: list[str]) -> dict[str, Any]:
    """Marked along the foot, where they hide no estimate; one above another if they are close."""
    entries, foot = {}, panel.get_xaxis_transform()
    for number, (name, rho) in enumerate(rhos.items()):
        below = int((np.abs(rhos.iloc[:number] - rho) < span / 30).sum())
        panel.axvline(rho, color=ORANGE, linewidth=0.5, linestyle=":", zorder=1)
        entries[str(name)] = _mark(panel, rho, 0.04 + 0.06 * below, every.index(str(name)) + 1)
        entries[str(name)].set_transform(foot)
    return entries


def contour_plot(panels: Mapping[str, ContourPanel], ax: Target) -> Panels:
    from matplotlib.ticker import MaxNLocator

    sheet = Sheet(ax, len(panels), 2.4, share=False, separate=True)
    unit = np.linspace(0, 1, 161) ** 2
    size = np.sqrt(np.outer(unit, unit))
    entries: dict[str, Any] = {}
    for panel, (name, data) in zip(sheet.axes, panels.items(), strict=True):
        sizes, values = data.curve.index.to_numpy(), data.curve.to_numpy()
        zero, limits = data.zero, data.limits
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
            marks.insert(0, (zero, "0", BLUE))
        _label_contours(panel, marks, limits)
        for place, (covariate, (x, y)) in enumerate(data.benchmarks.iterrows()):
            entries[str(covariate)] = _mark(panel, x, y, place + 1)
        panel.set(xlim=(0, limits[0]), ylim=(0, limits[1]))
        sheet.label(panel, *data.labels, name)
    if entries:
        sheet.legend(entries)
    return sheet.finish()


def _label_contours(
    panel: Axes, marks: Sequence[tuple[float, str, str]], limits: tuple[float, float]
) -> None:
    """Level, on the diagonal: a label that lay along its line would lose its minus sign in it."""
    taken: list[float] = []
    for place, text, colour in marks:
        if place > 0.04 and all(abs(place - other) > 0.065 for other in taken):
            taken.append(place)
            panel.text(
                place * limits[0],
                place * limits[1],
                text.replace("-", "−"),
                color=INK if colour == GREY else colour,
                fontsize=FONT_SIZE - 1.5,
                fontweight="normal" if colour == GREY else "bold",
                ha="center",
                va="center",
                bbox=_CLEAR,
            )


def weight_plot(
    points: pd.DataFrame, thresholds: Mapping[str, float], title: str, ax: Target
) -> Axes:
    """``thresholds`` are the products of sigma and rho at which the conclusion changes."""
    sheet = Sheet(ax, 1, 2.4)
    [axes] = sheet.axes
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
    strongest = points.iloc[np.argsort(-points["bias"].abs().to_numpy(), kind="stable")]
    named = len(points) if len(points) <= _MOST_NAMED + 1 else _MOST_NAMED
    for number, (name, row) in enumerate(strongest.iloc[:named].iterrows()):
        omitted = row["kind"] == "omitted"
        mark = _mark(axes, row["sigma"], row["rho"], number, ORANGE if omitted else "white")
        entries[f"{name} (omitted)" if omitted else str(name)] = mark
    if len(rest := strongest.iloc[named:]):
        [entries[f"{len(rest)} weaker covariates"]] = axes.plot(
            rest["sigma"], rest["rho"], ".", color=GREY, markersize=4, clip_on=False
        )
    canvas.zero_line(axes)
    axes.set(xlim=(0, reach), ylim=(-1, 1))
    sheet.label(axes, "SD of the change in the weight, σ", "Correlation with the outcome, ρ", title)
    axes.locator_params(axis="x", nbins=5)
    sheet.legend(entries)
    return sheet.finish()


def _mark(ax: Any, x: float, y: float, series: int, face: str = ORANGE) -> Any:
    """A covariate's marker."""
    style = {"markerfacecolor": face, "markeredgecolor": INK, "markeredgewidth": 0.6}
    return ax.plot(x, y, canvas.marker(series), markersize=4.5, zorder=6, clip_on=False, **style)[0]
