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

Point = tuple[float, float]

_FILL: dict[str, Any] = {"facecolor": "#eef3f8", "edgecolor": INK, "linewidth": 0.7}
_BOX = {"boxstyle": "round,pad=0.45", **_FILL}
_SIZE = SMALL - 0.5  # of the arrows' texts
_TEXT_SHARE = 0.96  # of the width, that a line of text may fill
_LINE_WIDTH = 0.8
_LANE, _ALL_LANES = 5, 20  # points between two arrows that skip a row, and for all of them


def draw_triangle(
    names: tuple[str, str, str], paths: tuple[str, str, str], footer: str, ax: Target
) -> Axes:
    """``names`` are treatment, mediator and outcome; ``paths`` the texts of a, b and direct.

    It is laid out in points from the top, so that each band is as high as its text.
    """
    sheet, panel, width = _start(ax)
    boxes = [
        wrapped(n, share * width, FONT_SIZE)
        for n, share in zip(names, (0.3, 0.6, 0.3), strict=True)
    ]
    first, second = (wrapped(text, 0.3 * width, SMALL) for text in paths[:2])
    direct = wrapped(paths[2], _TEXT_SHARE * width, SMALL)
    top, low = _height(FONT_SIZE, boxes[1]) + 10, _height(FONT_SIZE, boxes[0], boxes[2]) + 10
    between = _height(SMALL, first, second) + 24
    places = [(0.18, top + between + low / 2), (0.5, top / 2), (0.82, top + between + low / 2)]
    drawn = [
        panel.text(*place, name, ha="center", va="center", fontsize=FONT_SIZE, bbox=_BOX)
        for place, name in zip(places, boxes, strict=True)
    ]
    for start, end in [(0, 1), (1, 2), (0, 2)]:
        _straight_arrow(
            panel,
            places[start],
            places[end],
            INK,
            mutation_scale=9,
            patchA=drawn[start].get_bbox_patch(),
            patchB=drawn[end].get_bbox_patch(),
            zorder=4,  # drawn after the boxes, which only then know their size
        )
    small: dict[str, Any] = {"fontsize": SMALL, "va": "top"}
    panel.text(0, top + 3, first, ha="left", **small)
    panel.text(1, top + 3, second, ha="right", **small)
    y = top + between + low + 3
    panel.text(0.5, y, direct, ha="center", **small)
    y += _height(SMALL, direct) + 8
    bottom = _footer(panel, y, footer, width)
    return _finish(sheet, 1, bottom, bottom)


@dataclass(frozen=True)
class Row:
    """A mediator, with the texts of its arrows from the treatment and to the outcome."""

    name: str
    before: str
    after: str


def draw_rows(
    ends: tuple[str, str],
    rows: Sequence[Row],
    links: Mapping[tuple[int, int], str],
    direct: str,
    footer: str,
    ax: Target,
) -> Axes:
    """``links`` are between rows. Only the text of one between neighbours is drawn, so the
    ``footer`` must hold the others'. It is laid out in points from the top left."""
    sheet, panel, width = _start(ax)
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
    bottom = _footer(panel, y + 14, footer, width)
    for patch in panel.patches:
        patch.set(in_layout=False, clip_on=False)  # the boxes reach the very edge of the Axes
    return _finish(sheet, width, bottom, bottom + 2)


def _lanes(links: Sequence[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Links from one row share a lane, and those of the first rows lie outermost."""
    sources = sorted({j for j, _ in links}, reverse=True)
    return {pair: sources.index(pair[0]) for pair in links}


def _start(ax: Target) -> tuple[Sheet, Axes, float]:
    """The sheet, its one panel, and the panel's width in points."""
    sheet = Sheet(ax, 1, 0)
    [panel] = sheet.axes
    return sheet, panel, COLUMN_WIDTH * POINTS - 8 if sheet.is_new else sheet.size_of(panel)[0]


def _footer(panel: Axes, top: float, text: str, width: float) -> float:
    """Write the text below the diagram, and return where it ends."""
    text = wrapped(text, _TEXT_SHARE * width, SMALL)
    panel.text(0, top, text, ha="left", va="top", fontsize=SMALL)
    return top + _height(SMALL, text)


def _finish(sheet: Sheet, right: float, bottom: float, height: float) -> Axes:
    """``right`` and ``bottom`` end the axes, and a new figure's panel is ``height`` points high."""
    [panel] = sheet.axes
    sheet.heights[0] = height / POINTS
    panel.set(xlim=(0, right), ylim=(bottom, -2))
    panel.set_axis_off()
    for text in panel.texts:
        text.set_in_layout(False)  # it lies within the Axes, which must not shrink for it
    return sheet.finish()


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


def _arrow(panel: Axes, corners: Sequence[Point], colour: str) -> None:
    """Along the ``corners``, with its head at the last."""
    panel.plot(*zip(*corners[:-1], strict=True), color=colour, linewidth=_LINE_WIDTH)
    _straight_arrow(panel, corners[-2], corners[-1], colour, mutation_scale=7, shrinkA=0, shrinkB=0)


def _straight_arrow(panel: Axes, start: Point, end: Point, colour: str, **style: Any) -> None:
    from matplotlib.patches import FancyArrowPatch

    style |= {"arrowstyle": "-|>", "color": colour, "linewidth": _LINE_WIDTH}
    panel.add_patch(FancyArrowPatch(start, end, **style))
