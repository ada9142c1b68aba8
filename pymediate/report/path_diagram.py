"""The diagram of treatment, mediator and outcome."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pymediate.report.canvas import COLUMN_WIDTH, FONT_SIZE, INK
from pymediate.report.sheet import LINE, POINTS, SMALL, Sheet
from pymediate.report.text import line_count, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.canvas import Target

_BOX = {"boxstyle": "round,pad=0.45", "facecolor": "#eef3f8", "edgecolor": INK, "linewidth": 0.7}


def path_diagram(
    names: tuple[str, str, str], paths: tuple[str, str, str], footer: str, ax: Target
) -> Axes:
    """``names`` are treatment, mediator and outcome; ``paths`` the texts of a, b and direct.

    It is laid out in points from the top, so that each band is as high as its text.
    """
    from matplotlib.patches import FancyArrowPatch

    sheet = Sheet(ax, 1, 0)
    [panel] = sheet.axes
    width = COLUMN_WIDTH * POINTS - 8 if sheet.own else sheet.size_of(panel)[0]
    boxes = [
        wrapped(n, share * width, FONT_SIZE)
        for n, share in zip(names, (0.3, 0.6, 0.3), strict=True)
    ]
    first, second = (wrapped(text, 0.3 * width, SMALL) for text in paths[:2])
    direct, footer = (wrapped(text, 0.96 * width, SMALL) for text in (paths[2], footer))

    def height(size: float, *texts: str) -> float:
        return LINE * size * max(map(line_count, texts))

    top, low = height(FONT_SIZE, boxes[1]) + 10, height(FONT_SIZE, boxes[0], boxes[2]) + 10
    between = height(SMALL, first, second) + 24
    places = [(0.18, top + between + low / 2), (0.5, top / 2), (0.82, top + between + low / 2)]
    drawn = [
        panel.text(*place, name, ha="center", va="center", fontsize=FONT_SIZE, bbox=_BOX)
        for place, name in zip(places, boxes, strict=True)
    ]
    for start, end in [(0, 1), (1, 2), (0, 2)]:
        arrow = FancyArrowPatch(
            places[start],
            places[end],
            arrowstyle="-|>",
            mutation_scale=9,
            color=INK,
            linewidth=0.8,
            patchA=drawn[start].get_bbox_patch(),
            patchB=drawn[end].get_bbox_patch(),
            zorder=4,  # drawn after the boxes, which only then know their size
        )
        panel.add_patch(arrow)
    small: dict[str, Any] = {"fontsize": SMALL, "va": "top"}
    panel.text(0, top + 3, first, ha="left", **small)
    panel.text(1, top + 3, second, ha="right", **small)
    y = top + between + low + 3
    panel.text(0.5, y, direct, ha="center", **small)
    y += height(SMALL, direct) + 8
    panel.text(0, y, footer, ha="left", **small)
    bottom = y + height(SMALL, footer)
    sheet.heights[0] = bottom / POINTS
    panel.set(xlim=(0, 1), ylim=(bottom, -2))
    panel.set_axis_off()
    for text in panel.texts:
        text.set_in_layout(False)  # it lies within the Axes, which must not shrink for it
    return sheet.finish()
