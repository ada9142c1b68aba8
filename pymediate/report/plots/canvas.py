"""What all plots share: one journal column's width, marks that survive grey, and wrapped text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pymediate.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

    Target: TypeAlias = Axes | Sequence[Axes] | NDArray[np.object_] | None
    Panels: TypeAlias = "Axes | AxesArray"

COLUMN_WIDTH = 3.4
FONT_SIZE = 8
INK, GREY, BAND = "#1a1a1a", "#6e6e6e", "#c3d7e8"
# Okabe and Ito's colours, each always with a marker and a line style of its own.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#1a1a1a", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_LINES = ("-", "--", ":", "-.")
BLUE, ORANGE = _COLOURS[:2]
# A short bracket, an interval and "ρ = 0.2" each stay in one piece.
_WORD = re.compile(r"(?:\([^()]{1,15}\)\S*|\[[^ ]{1,10} [^ ]{1,10}\]|ρ = \S+|\S+)\s*")


class AxesArray(np.ndarray[Any, np.dtype[np.object_]]):
    """Several panels, whose figure is reached as that of one panel is."""

    @property
    def figure(self) -> Figure:
        first: Any = self.flat[0]
        return first.figure


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def marker(series: int) -> str:
    return _MARKERS[series % len(_MARKERS)]


def line_style(series: int) -> Any:
    return _LINES[series % len(_LINES)]


def zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.6, zorder=1)


def band(ax: Axes, x: Any, frame: Any, series: int = 0, overlaid: bool = False) -> Any:
    """A curve of estimates with its interval; returns the line."""
    fill: dict[str, Any] = {"color": colour(series), "alpha": 0.16} if overlaid else {"color": BAND}
    ax.fill_between(x, frame["conf_low"], frame["conf_high"], linewidth=0, zorder=0.5, **fill)
    style = series if overlaid else 0
    return ax.plot(
        x, frame["estimate"], color=colour(style), linestyle=line_style(style), linewidth=1.3
    )[0]


def rug(ax: Axes, values: Array) -> None:
    """Where the data lie, along the foot of the plot; evenly spaced quantiles, if many."""
    shown = np.quantile(values, np.linspace(0, 1, min(len(values), 300)), method="nearest")
    ax.vlines(
        shown, 0, 0.035, transform=ax.get_xaxis_transform(), color=INK, linewidth=0.4, alpha=0.5
    )


def ratio_axis(ax: Axes, which: str) -> None:
    """A log axis with a few plain numbers, 1 among them."""
    from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 5:
        candidates = np.array(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        candidates = np.outer(powers, [1, 2, 5]).ravel()
    ticks, gap = [1.0], np.log(high / low) / 6
    for tick in sorted(candidates[candidates > 0], key=lambda value: abs(np.log(value))):
        if low <= tick <= high and np.abs(np.log(tick / np.array(ticks))).min() >= gap:
            ticks.append(float(tick))
    axis.set(major_locator=FixedLocator(sorted(ticks)), minor_locator=NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def width_of(text: str, size: float) -> float:
    """In points, in the current font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] if text else 0.0


def wrapped(text: str, points: float, size: float) -> str:
    """Broken at spaces; a word that is too long, after an underscore, or failing that anywhere."""
    lines: list[str] = []
    for paragraph in str(text).split("\n"):
        line = ""
        for word in _WORD.findall(paragraph):
            for piece in _pieces(word, points, size):
                if line and width_of((line + piece).rstrip(), size) > points:
                    lines.append(line.rstrip())
                    line = ""
                line += piece
        lines.append(line.rstrip())
    return "\n".join(lines)


def _pieces(word: str, points: float, size: float) -> list[str]:
    if width_of(word.rstrip(), size) <= points:
        return [word]
    parts = re.split(r"(?<=[_:(\[ -])(?<!\de-)(?=\S)", word)
    return [bit for part in parts for bit in (part if width_of(part, size) > points else [part])]


def line_count(text: str) -> int:
    return text.count("\n") + 1
