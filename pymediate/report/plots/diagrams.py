"""Path diagrams: a triangle for one mediator, and a row for each of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pymediate.report.plots.canvas import BLUE, COLUMN_WIDTH, FONT_SIZE, INK, line_count, wrapped
from pymediate.report.plots.sheet import LINE, POINTS, SMALL, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Target

_BOX = {"boxstyle": "round,pad=0.45", "facecolor": "#eef3f8", "edgecolor": INK, "linewidth": 0.7}
_FILL: dict[str, Any] = {"facecolor": "#eef3f8", "edgecolor": INK, "linewidth": 0.7}
_SIZE = SMALL - 0.5  # of the arrows' texts
_LANE, _ALL_LANES = 5, 20  # points between two arrows that skip a row, and for all of them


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


@dataclass(frozen=True)
class Row:
    """A mediator, with the texts of its arrows from the treatment and to the outcome."""

    name: str
    before: str
    after: str


def graph_diagram(
    ends: tuple[str, str],
    rows: Sequence[Row],
    links: Mapping[tuple[int, int], str],
    direct: str,
    footer: str,
    ax: Target,
) -> Axes:
    """``links`` are between rows. Only the text of one between neighbours is drawn, so the
    ``footer`` must hold the others'. It is laid out in points from the top left."""
    sheet = Sheet(ax, 1, 0)
    [panel] = sheet.axes
    width = COLUMN_WIDTH * POINTS - 8 if sheet.own else sheet.size_of(panel)[0]
    lanes = _lanes([pair for pair in links if pair[1] - pair[0] > 1])
    lane_count = max(lanes.values(), default=-1) + 1
    spacing = min(_LANE, _ALL_LANES / max(lane_count, 1))
    margin = spacing * lane_count + (4 if lanes else 0)
    reach = max(30 * len(rows) + 10, 90)
    ends = wrapped(ends[0], reach, FONT_SIZE), wrapped(ends[1], reach, FONT_SIZE)
    left, right = (_height(FONT_SIZE, name) + 5 for name in ends)
    room = width - left - right - margin
    side = 0.33 * room
    start, stop = left + side + margin, width - right - side
    top, spans = 0.0, list[tuple[float, float, float]]()
    for j, row in enumerate(rows):
        name = wrapped(row.name, stop - start - 5, SMALL)
        before, after = (wrapped(text, side - 2, _SIZE) for text in (row.before, row.after))
        half = _height(SMALL, name) / 2 + 4
        link = wrapped(links.get((j - 1, j), ""), (stop - start) * 0.9, _SIZE)
        above = _height(_SIZE, link) + 8 if link else 8 * bool(j)
        middle = max(
            top + above + half, (spans[-1][1] if spans else 0) + _height(_SIZE, before, after) + 6
        )
        spans.append((middle - half, middle, middle + half))
        _box(panel, (start, middle - half, stop, middle + half), name, SMALL)
        for text, x0, x1, centre in [
            (before, left, start, left + side / 2),
            (after, stop, width - right, stop + side / 2),
        ]:
            if text:
                _arrow(panel, [(x0, middle), (x1, middle)], INK)
                _text(panel, centre, middle - 2, text, "center", "bottom")
        if link:
            _arrow(panel, [(start + 6, top), (start + 6, middle - half)], BLUE)
            _text(panel, start + 10, (top + middle - half) / 2, link, "left", "center")
        top = middle + half
    for (j, k), lane in lanes.items():
        x, leaving, entering = start - 6 - spacing * lane, spans[j][2] - 2, spans[k][0] + 2.5
        _arrow(panel, [(start, leaving), (x, leaving), (x, entering), (start, entering)], BLUE)
    direct = wrapped(direct, width - left - right - 8, _SIZE)
    y = max(top + _height(_SIZE, direct) + 8, reach - 6)
    _arrow(panel, [(left, y), (width - right, y)], INK)
    _text(panel, (left + width - right) / 2, y - 2, direct, "center", "bottom")
    for name, x0, x1 in [(ends[0], 0, left), (ends[1], width - right, width)]:
        _box(panel, (x0, 0, x1, y + 6), name, FONT_SIZE, rotation=90)
    footer = wrapped(footer, 0.96 * width, SMALL)
    panel.text(0, y + 14, footer, ha="left", va="top", fontsize=SMALL)
    bottom = y + 14 + _height(SMALL, footer)
    sheet.heights[0] = (bottom + 2) / POINTS
    panel.set(xlim=(0, width), ylim=(bottom, -2))
    panel.set_axis_off()
    for artist in [*panel.texts, *panel.patches]:
        artist.set(in_layout=False, clip_on=False)  # they lie within the Axes
    return sheet.finish()


def _lanes(links: Sequence[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Links from one row share a lane, and those of the first rows lie outermost."""
    sources = sorted({j for j, _ in links}, reverse=True)
    return {pair: sources.index(pair[0]) for pair in links}


def _height(size: float, *texts: str) -> float:
    return LINE * size * max(map(line_count, texts))


def _text(panel: Axes, x: float, y: float, text: str, ha: str, va: str) -> None:
    panel.text(x, y, text, ha=ha, va=va, fontsize=_SIZE)


def _box(panel: Axes, edges: tuple[float, ...], name: str, size: float, **style: Any) -> None:
    from matplotlib.patches import FancyBboxPatch

    x0, y0, x1, y1 = edges
    shape = "round,pad=0,rounding_size=3"
    panel.add_patch(FancyBboxPatch((x0, y0), x1 - x0, y1 - y0, boxstyle=shape, **_FILL))
    panel.text((x0 + x1) / 2, (y0 + y1) / 2, name, ha="center", va="center", fontsize=size, **style)


def _arrow(panel: Axes, corners: Sequence[tuple[float, float]], colour: str) -> None:
    from matplotlib.patches import FancyArrowPatch

    style: dict[str, Any] = {"color": colour, "linewidth": 0.8}
    panel.plot(*zip(*corners[:-1], strict=True), **style)
    head: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 7, "shrinkA": 0, "shrinkB": 0}
    panel.add_patch(FancyArrowPatch(corners[-2], corners[-1], **head, **style))
