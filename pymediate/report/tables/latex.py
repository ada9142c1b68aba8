"""A report as a LaTeX table, which needs only the booktabs package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pymediate.errors import MediationError
from pymediate.report.tables.table import Grid, Report

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # pdflatex knows these only as mathematics.
    **{
        sign: f"${name}$"
        for sign, name in zip("≥≤−′∞", (r"\geq", r"\leq", "-", "'", r"\infty"), strict=True)
    },
    **{
        letter: "$\\"
        + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        + "$"
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    "²": "$^2$",
    "×": r"$\times$",
    "Δ": r"$\Delta$",
}
# In points: a page's text in the article class, a character, and the space between columns.
_PAGE, _CHARACTER, _GAP = 345, 4.3, 8


def latex_table(report: Report, label: str | None) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering", r"\footnotesize\setlength{\tabcolsep}{4pt}"]
    if report.title or label:
        lines.append(rf"\caption{{{_escaped(report.title)}}}")
    if label is not None:
        if not isinstance(label, str) or not re.fullmatch(r"[\w:./+-]+", label, re.ASCII):
            raise MediationError(
                f"label takes letters, digits and : . _ -, such as 'tab:mediation', not {label!r}."
            )
        lines.append(rf"\label{{{label}}}")
    for grid in report.grids:
        sides = "".join("l" if j < grid.labels else "r" for j in range(len(grid.header)))
        lines += [r"\smallskip", rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
        rooms = _label_rooms(grid)
        lines += [_row(grid.header, rooms), r"\midrule", *(_row(row, rooms) for row in grid.rows)]
        lines += [r"\bottomrule", r"\end{tabular}", r"\par\smallskip"]
    if report.notes:
        lines += [r"\begin{minipage}{0.95\linewidth}", r"\scriptsize\sloppy\textit{Note.}"]
        lines += [*map(_escaped, report.notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}"]) + "\n"


def _label_rooms(grid: Grid) -> list[float]:
    """How many characters each column of labels may hold in a line, beside the numbers."""
    longest = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]
    left = (_PAGE - _GAP * len(longest)) / _CHARACTER - 0.92 * sum(longest[grid.labels :])
    fair = left / grid.labels
    spare = sum(max(fair - size, 0) for size in longest[: grid.labels])
    return [max(fair + spare, 13)] * grid.labels


def _row(cells: Sequence[str], rooms: Sequence[float]) -> str:
    escaped_cells = []
    for j, cell in enumerate(cells):
        text = _escaped(cell)
        if j >= len(rooms):
            text = re.sub(r"-(?=\d)", "$-$", text)
        elif len(cell) > rooms[j]:
            if max(map(len, cell.split())) > rooms[j]:
                text = text.replace(r"\_", r"\_\allowbreak{}")
            share = rooms[j] * _CHARACTER / _PAGE
            text = rf"\parbox[t]{{{share:.2f}\linewidth}}{{\raggedright {text}\strut}}"
        escaped_cells.append(text)
    return " & ".join(escaped_cells) + r" \\"


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(c, c) for c in " ".join(text.split())))
