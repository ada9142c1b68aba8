"""Plots of a multisite trial's site effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymediate.report.plots import canvas
from pymediate.report.plots.canvas import GREY, INK, ORANGE, wrapped
from pymediate.report.plots.sheet import SMALL, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target

MOST_NAMED = 25
_LEADER = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
_AVERAGE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 0.7}


def site_plots(
    sites: pd.DataFrame,
    averages: Mapping[str, float],
    kinds: Sequence[str],
    reach: float,
    labels: Mapping[str, str],
    ax: Target,
) -> Panels:
    """Caterpillars for ``"direct"`` and ``"indirect"``; ``"scatter"`` for one against the other.

    ``labels`` name those two effects and the ``"sites"``.
    """
    sheet = Sheet(ax, len(kinds), 1.5, share=False, separate=True)
    named, entries = len(sites) <= MOST_NAMED, {}
    for panel, kind in zip(sheet.axes, kinds, strict=True):
        if kind == "scatter":
            raw = sites["direct"], sites["indirect"]
            shrunken = sites["direct_shrunken"], sites["indirect_shrunken"]
            panel.axvline(averages["direct"], **_AVERAGE)
            average = panel.axhline(averages["indirect"], **_AVERAGE)
            panel.margins(0.12)
            sheet.label(panel, labels["direct"], labels["indirect"])
        else:
            ordered = sites.sort_values(kind)
            effect, margin = ordered[kind], reach * ordered[f"{kind}_std_error"]
            bars: dict[str, Any] = {
                "color": "#b8b8b8",
                "linewidth": 0.8 if len(sites) < 100 else 0.3,
            }
            if named:
                y = sheet.rows(panel, list(map(str, ordered.index)), 8, SMALL)
                panel.hlines(y, effect - margin, effect + margin, **bars)
                raw, shrunken = (effect, y), (ordered[f"{kind}_shrunken"], y)
                average = panel.axvline(averages[kind], **_AVERAGE)
                sheet.label(panel, labels[kind])
            else:
                x = np.arange(len(sites))
                panel.vlines(x, effect - margin, effect + margin, **bars)
                raw, shrunken = (x, effect), (x, ordered[f"{kind}_shrunken"])
                average = panel.axhline(averages[kind], **_AVERAGE)
                panel.set_xticks([])
                sheet.label(panel, f"{labels['sites']}, ranked by estimate", labels[kind])
        if named or kind == "scatter":
            panel.locator_params(axis="x", nbins=4)
        canvas.zero_line(panel, vertical=named and kind != "scatter")
        size = 4 if len(sites) <= 60 else 2.4
        [entries["Estimate"]] = panel.plot(
            *raw,
            "o",
            color=GREY,
            markerfacecolor="white",
            markeredgewidth=size / 6,
            markersize=size,
        )
        [entries["Shrunken"]] = panel.plot(
            *shrunken, "D", color=ORANGE, markersize=0.8 * size, markeredgewidth=0, zorder=5
        )
        entries["Average"] = average
    sheet.legend(entries)
    finished = sheet.finish()
    if named and "scatter" in kinds:
        _name_points(sheet.axes[kinds.index("scatter")], sites)
    return finished


def _name_points(panel: Axes, sites: pd.DataFrame) -> None:
    """Name each site beside its point, the outermost first, where that covers no name or point."""
    from matplotlib.transforms import Bbox

    points = sites[["direct", "indirect"]]
    distance = (((points - points.mean()) / points.std()) ** 2).sum(axis=1)
    room = panel.get_window_extent()
    marks = np.vstack([points, sites[["direct_shrunken", "indirect_shrunken"]]])
    taken = [Bbox([mark, mark]) for mark in panel.transData.transform(marks)]
    for name, (x, y) in points.iloc[np.argsort(-distance.to_numpy())].iterrows():
        for across, up in [(1, 1), (-1, 1), (1, -1), (-1, -1)]:
            offset = 6 * across, 5 * up
            text = panel.annotate(
                wrapped(str(name), 60, SMALL - 1),
                (x, y),
                offset,
                textcoords="offset points",
                ha="left" if across > 0 else "right",
                va="bottom" if up > 0 else "top",
                fontsize=SMALL - 1,
                parse_math=False,
                usetex=False,
            )
            box = text.get_window_extent().padded(5)
            if room.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box)
                panel.annotate("", (x, y), offset, textcoords="offset points", arrowprops=_LEADER)
                break
            text.remove()
