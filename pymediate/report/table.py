"""One table behind the text, HTML, Markdown and LaTeX views."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_WIDTH = 92
_LATEX = {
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
}


@dataclass(frozen=True)
class Grid:
    """Cells as plain text; the first ``labels`` columns are words, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    caption: str = ""


@dataclass(frozen=True)
class Report:
    title: str
    facts: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]

    def _fact_lines(self) -> list[str]:
        """A fact with no key continues the one before."""
        lines: list[str] = []
        for key, value in self.facts:
            lines.append(f"{key}: {value}" if key else f"{lines.pop()}; {value}")
        return lines

    def text(self) -> str:
        lines = [self.title, "=" * len(self.title)]
        indent = max(len(key) for key, _ in self.facts) + 2
        lines += [_wrap(value, key.ljust(indent)) for key, value in self.facts]
        for grid in self.grids:
            header, *rows = _aligned(grid, [grid.header, *grid.rows])
            lines += ["", *([grid.caption] if grid.caption else [])]
            lines += ["  ".join(header), "-" * _width("  ".join(header)), *map("  ".join, rows)]
        lines += ["", *(_wrap(note, "- ") for note in self.notes)]
        return "\n".join(line.rstrip() for line in lines).rstrip()

    def html(self) -> str:
        def cell(tag: str, text: str, numeric: bool = False) -> str:
            side = "right" if numeric else "left"
            return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'

        def row(tag: str, cells: Sequence[str], labels: int) -> str:
            return (
                "<tr>" + "".join(cell(tag, c, j >= labels) for j, c in enumerate(cells)) + "</tr>"
            )

        # The classes keep notebooks from reading a pair of dollar signs as mathematics.
        parts = ['<div class="pymediate tex2jax_ignore mathjax_ignore">']
        parts += [f"<p><strong>{html.escape(self.title)}</strong></p>", "<table>"]
        parts += [f"<tr>{cell('th', key)}{cell('td', value)}</tr>" for key, value in self.facts]
        parts.append("</table>")
        for grid in self.grids:
            parts.append(
                "<table>"
                + (f"<caption>{html.escape(grid.caption)}</caption>" if grid.caption else "")
            )
            parts.append(f"<thead>{row('th', grid.header, grid.labels)}</thead><tbody>")
            parts += [row("td", cells, grid.labels) for cells in grid.rows]
            parts.append("</tbody></table>")
        parts += [
            "<ul>",
            *(f"<li>{html.escape(note)}</li>" for note in self.notes),
            "</ul>",
            "</div>",
        ]
        return "\n".join(parts)

    def markdown(self) -> str:
        lines = [f"**{_markdown(self.title)}**", ""]
        lines += [f"- {_markdown(line)}" for line in self._fact_lines()]
        for grid in self.grids:
            escaped = [[_markdown(cell) for cell in row] for row in [grid.header, *grid.rows]]
            header, *rows = _aligned(grid, escaped)
            dashes = ["-" * max(_width(cell) - 1, 2) for cell in header]
            rule = [f":{line}" if j < grid.labels else f"{line}:" for j, line in enumerate(dashes)]
            lines += ["", *([_markdown(grid.caption), ""] if grid.caption else [])]
            lines += ["| " + " | ".join(row) + " |" for row in [header, rule, *rows]]
        return "\n".join([*lines, "", *(f"- {_markdown(note)}" for note in self.notes)]) + "\n"

    def latex(self) -> str:
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            r"\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{_latex(self.title)}}}",
        ]
        for grid in self.grids:
            width = len(grid.header)
            sides = "".join("l" if j < grid.labels else "r" for j in range(width))
            lines += [
                rf"\begin{{tabular}}{{{sides}}}",
                r"\toprule",
            ]
            if grid.caption:
                lines.append(rf"\multicolumn{{{width}}}{{l}}{{{_latex(grid.caption)}}} \\")
            lines += [" & ".join(map(_latex, grid.header)) + r" \\", r"\midrule"]
            for row in grid.rows:
                cells = [_latex(cell) for cell in row]
                cells[grid.labels :] = [re.sub(r"-(?=\d)", "$-$", c) for c in cells[grid.labels :]]
                lines.append(" & ".join(cells) + r" \\")
            lines += [r"\bottomrule", r"\end{tabular}", r"\par\medskip"]
        below = [f"{line}." for line in self._fact_lines()] + list(self.notes)
        lines += [r"\begin{minipage}{0.95\linewidth}", r"\scriptsize", *map(_latex, below)]
        return "\n".join([*lines, r"\end{minipage}", r"\end{table}"]) + "\n"


class Summary(str):
    """The summary's text, which a console prints as it is and a notebook shows as a table."""

    _html: str

    @classmethod
    def of(cls, report: Report) -> Summary:
        summary = cls(report.text())
        summary._html = report.html()
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in _one_line(text)))


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_|$~#])", r"\\\1", html.escape(_one_line(text), quote=False))
    return escaped.replace("](", r"]\(")


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _aligned(grid: Grid, rows: Sequence[Sequence[str]]) -> list[list[str]]:
    rows = [[_one_line(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def pad(j: int, cell: str) -> str:
        space = " " * (widths[j] - _width(cell))
        return cell + space if j < grid.labels else space + cell

    return [[pad(j, cell) for j, cell in enumerate(row)] for row in rows]
