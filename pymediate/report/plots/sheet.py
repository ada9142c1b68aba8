"""One figure: its panels, and text that is fitted to the room they turn out to have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.report.plots.canvas import (
    COLUMN_WIDTH,
    FONT_SIZE,
    AxesArray,
    line_count,
    width_of,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

    from pymediate.report.plots.canvas import Target

POINTS = 72  # in an inch
LINE = 1.32  # a line's height, in font sizes
TICK_SIZE, SMALL = FONT_SIZE - 0.5, FONT_SIZE - 1
_ROW_LABELS = 1.45 * POINTS


class Sheet:
    """``count`` Axes, stacked in a new figure or taken from the user.

    A new figure grows until each panel is as high as ``heights`` says, in inches, so that long
    labels never squeeze the data. Unless the panels must be ``separate``, one Axes from the user
    stands for them all.
    """

    def __init__(
        self, ax: Target, count: int, height: float, *, share: bool = True, separate: bool = False
    ) -> None:
        import matplotlib.pyplot as plt

        self.is_new, self.heights = ax is None, [height] * count
        self._fitted: list[tuple[Axes, Text, str, bool]] = []
        if ax is None:
            figure = plt.figure(figsize=(COLUMN_WIDTH, 20), dpi=150, layout="constrained")
            self.axes = list(figure.subplots(count, 1, sharex=share, squeeze=False)[:, 0])
        else:
            self.axes = _given_axes(ax, count)
        self.overlaid = len(set(self.axes)) < count
        if self.overlaid and separate:
            raise MediationError(f"This plot has {count} panels: pass {count} Axes as ax, or none.")
        self.figure: Any = self.axes[0].figure

    def size_of(self, panel: Axes) -> tuple[float, float]:
        """Its width and height in points."""
        box, scale = panel.get_window_extent(), POINTS / self.figure.dpi
        return box.width * scale, box.height * scale

    def label(self, panel: Axes, x: str = "", y: str = "", title: str = "") -> None:
        texts = [(panel.set_xlabel("", fontsize=FONT_SIZE), x, False)]
        texts.append((panel.set_ylabel("", fontsize=FONT_SIZE), y, True))
        if title:
            texts.append((panel.set_title("", fontsize=FONT_SIZE, loc="left"), title, False))
        self._fitted += [(panel, *text) for text in texts]

    def shared_x(self, panel: Axes, text: str) -> str:
        """The x label under the last of our own stacked panels, and under each of the user's."""
        return text if not self.is_new or panel is self.axes[-1] else ""

    def shared_y(self, text: str) -> str:
        """The y label of each panel; or nothing, where many of our own get one between them."""
        if not self.is_new or len(self.axes) < 3:
            return text
        words = wrapped(text, 0.9 * POINTS * sum(self.heights), FONT_SIZE)
        self.figure.supylabel(
            words, fontsize=FONT_SIZE, ha="left", multialignment="center"
        ).set_parse_math(False)
        return ""

    def rows(
        self, panel: Axes, names: Sequence[str], least: float, size: float = TICK_SIZE
    ) -> Array:
        """Name the rows from the top down, each ``least`` points high or as its name needs.

        Returns their places, in points.
        """
        room = _ROW_LABELS if self.is_new else max(_ROW_LABELS, 0.6 * self.size_of(panel)[0])
        names = [wrapped(name, room, size) for name in names]
        heights = np.array([max(least, LINE * size * line_count(name) + 2) for name in names])
        places = np.cumsum(heights) - heights / 2
        panel.set_yticks(places, names, fontsize=size)
        panel.set_ylim(heights.sum() + 2, -2)
        self.heights[self.axes.index(panel)] = max((heights.sum() + 4) / POINTS, 0.7)
        return places

    def legend(self, entries: Mapping[str, Any], title: str = "") -> None:
        """Above the plot where the figure is ours, so that it covers nothing."""
        room = COLUMN_WIDTH * POINTS - 12 if self.is_new else self.size_of(self.axes[0])[0] - 12
        handle, gap = 2.1 * SMALL, SMALL
        names = [wrapped(name, room - handle, SMALL) for name in entries]
        widths = [handle + max(width_of(line, SMALL) for line in n.split("\n")) for n in names]
        options: dict[str, Any] = {
            "fontsize": SMALL,
            "title_fontsize": SMALL,
            "title": wrapped(title, room, SMALL) or None,
            "handlelength": 1.6,
            "handletextpad": 0.5,
            "labelspacing": 0.3,
        }
        blank = [" "] * len(names)  # matplotlib would hide a label that starts with an underscore
        if self.is_new:
            options |= {"loc": "outside upper center", "frameon": False, "columnspacing": 1}
            columns = _most_columns(widths, gap, room)
            box = self.figure.legend(entries.values(), blank, ncols=columns, **options)
        else:
            box = self.axes[0].legend(list(entries.values()), blank, edgecolor="none", **options)
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set_text(name)

    def finish(self) -> Any:
        """Style the panels and fit their text; return one Axes, or an array of several."""
        distinct = list(dict.fromkeys(self.axes))
        for panel in distinct:
            _style(panel)
        if self.is_new:
            distinct[0].get_subplotspec().get_gridspec().set_height_ratios(self.heights)
        for _ in range(2 if self.is_new else 1):  # text takes room, which changes how it must break
            self._lay_out()
            for panel, text, words, upright in self._fitted:
                width, height = self.size_of(panel)
                text.set_text(wrapped(words, height + 12 if upright else 0.95 * width, FONT_SIZE))
        self._lay_out()
        return distinct[0] if len(distinct) == 1 else np.array(distinct, object).view(AxesArray)

    def _lay_out(self) -> None:
        if not self.is_new:
            return
        for _ in range(2):
            self.figure.get_layout_engine().execute(self.figure)
            lacking = sum(self.heights) - sum(self.size_of(p)[1] for p in self.axes) / POINTS
            if abs(lacking) < 0.01:
                break
            self.figure.set_figheight(self.figure.get_figheight() + lacking)


def _given_axes(ax: Any, count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) not in (1, count) or not all(isinstance(item, Axes) for item in given):
        several = f", or a sequence of {count}" if count > 1 else ""
        raise MediationError(f"ax must be a matplotlib Axes{several}.")
    return given * (count // len(given))


def _most_columns(widths: Sequence[float], gap: float, room: float) -> int:
    for count in range(len(widths), 1, -1):
        columns = np.array_split(widths, count)  # as matplotlib divides them
        if sum(column.max() for column in columns) + gap * (count - 1) <= room:
            return count
    return 1


def _style(panel: Axes) -> None:
    """Thin lines and small type; and all text literal, so that a user's $ is no mathematics."""
    from matplotlib.text import Text

    panel.tick_params(which="both", length=2.5, width=0.6)
    for side, spine in panel.spines.items():
        spine.set(linewidth=0.6, visible=side in ("left", "bottom"))
    words: list[Any] = [panel.xaxis.label, panel.yaxis.label, *panel.figure.legends]
    words += [child for child in panel.get_children() if child not in (panel.xaxis, panel.yaxis)]
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_offset_text().set_fontsize(SMALL)
        if type(axis.get_major_formatter()).__name__ in ("FuncFormatter", "FixedFormatter"):
            words += axis.get_ticklabels()
        else:
            axis.set_tick_params(labelsize=TICK_SIZE)  # numbers, which may need mathtext
    for text in (text for artist in words for text in artist.findobj(Text)):
        text.set(parse_math=False, usetex=False)
