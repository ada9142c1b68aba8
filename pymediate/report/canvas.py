"""What all plots share: one journal column's width, and marks that survive greyscale."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pymediate.errors import MediationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    # What a plot may be drawn on, and what one with several panels returns.
    Target: TypeAlias = Axes | Sequence[Axes] | NDArray[np.object_] | None
    Panels: TypeAlias = Axes | NDArray[np.object_]

COLUMN_WIDTH = 3.4
FONT_SIZE = 8
INK, GREY, BAND = "#1a1a1a", "#6e6e6e", "#c3d7e8"
# Okabe and Ito's colours, each always with a marker and a line style of its own.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#1a1a1a", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_LINES = ("-", "--", ":", "-.")
BLUE, ORANGE = _COLOURS[:2]


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def marker(series: int) -> str:
    return _MARKERS[series % len(_MARKERS)]


def line_style(series: int) -> Any:
    return _LINES[series % len(_LINES)]


def panels(ax: Any, count: int, height: float, *, share: bool = True) -> list[Axes]:
    """``count`` Axes, stacked in a new figure or taken from the user.

    One Axes from the user is returned ``count`` times, for plots that can overlay their panels.
    """
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    if ax is None:
        size = (COLUMN_WIDTH, height)
        grid = plt.subplots(
            count, 1, figsize=size, dpi=150, layout="constrained", sharex=share, squeeze=False
        )
        return list(grid[1][:, 0])
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) not in (1, count) or not all(isinstance(item, Axes) for item in given):
        several = f", or a sequence of {count}" if count > 1 else ""
        raise MediationError(f"ax must be a matplotlib Axes{several}.")
    return given * (count // len(given))


def separate_panels(ax: Any, count: int, height: float, *, share: bool = True) -> list[Axes]:
    axes = panels(ax, count, height, share=share)
    if len(set(axes)) < count:
        raise MediationError(f"This plot has {count} panels: pass {count} Axes as ax, or none.")
    return axes


def wrapped(text: str, width: int = 44) -> str:
    """Lines of at most ``width``; a long name is broken after an underscore if it has one."""
    lines = []
    for line in str(text).split("\n"):
        breakable = re.sub(rf"\S{{{width + 1},}}", lambda m: m[0].replace("_", "_\0 "), line)
        filled = textwrap.fill(breakable, width, break_on_hyphens=False)
        lines.append(filled.replace("\0 ", "").replace("\0", ""))
    return "\n".join(lines)


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    ax.set_xlabel(wrapped(x, 40), fontsize=FONT_SIZE)
    ax.set_ylabel(wrapped(y, 40), fontsize=FONT_SIZE)
    if title:
        ax.set_title(wrapped(title), fontsize=FONT_SIZE, loc="left")


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], *, own_figure: bool, title: str = ""
) -> None:
    """Above the plot where the figure is ours, so that it covers nothing."""
    blank = [" "] * len(labels)  # matplotlib would hide a label that starts with an underscore
    longest = max(map(len, labels))
    options: dict[str, Any] = {
        "fontsize": FONT_SIZE - 1,
        "title_fontsize": FONT_SIZE - 1,
        "title": title or None,
    }
    if own_figure:
        one_row = sum(len(words) + 7 for words in labels) <= 56
        columns = len(labels) if one_row else max(1, 60 // (longest + 7))
        box = ax.figure.legend(
            handles,
            blank,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            columnspacing=1.2,
            **options,
        )
    else:
        box = ax.legend(handles, blank, edgecolor="none", **options)
    for text, words in zip(box.get_texts(), labels, strict=True):
        text.set_text(wrapped(words, 52))


def finish(axes: Sequence[Axes]) -> Any:
    """Style the Axes and keep all their text literal; return one Axes, or an array of several."""
    from matplotlib.text import Text

    distinct = list(dict.fromkeys(axes))
    for ax in distinct:
        ax.tick_params(labelsize=FONT_SIZE - 0.5, length=2.5, width=0.6)
        for side, spine in ax.spines.items():
            spine.set(linewidth=0.6, visible=side in ("left", "bottom"))
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(FONT_SIZE - 1)
        words = [*ax.texts, ax.xaxis.label, ax.yaxis.label, *ax.get_children(), *ax.figure.legends]
        named = [axis for axis in (ax.xaxis, ax.yaxis) if _has_names(axis)]
        words += [tick for axis in named for tick in axis.get_ticklabels()]
        for artist in words:
            if artist not in (ax.xaxis, ax.yaxis):
                for text in artist.findobj(Text):
                    text.set(parse_math=False, usetex=False)
    return distinct[0] if len(distinct) == 1 else np.array(distinct, dtype=object)


def _has_names(axis: Any) -> bool:
    """Whether the ticks are words of ours; numeric ticks may need mathtext."""
    return type(axis.get_major_formatter()).__name__ in ("FuncFormatter", "FixedFormatter")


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
