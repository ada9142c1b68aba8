"""One table behind the text, HTML and Markdown views, and the LaTeX and Word ones."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_WIDTH = 92


@dataclass(frozen=True)
class Grid:
    """Cells as plain text; the first ``labels`` columns are words, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Report:
    """A title, lines such as ``("Rows", "400")``, the tables, and the notes below them."""

    title: str
    header_lines: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]

    def header_sentences(self) -> list[str]:
        """A line with no key continues the one before."""
        lines: list[str] = []
        for key, value in self.header_lines:
            lines.append(f"{key}: {value}" if key else f"{lines.pop()}; {value}")
        return lines

    def text(self) -> str:
        lines = [self.title, "=" * len(self.title)]
        indent = max(len(key) for key, _ in self.header_lines) + 2
        lines += [_wrap(value, key.ljust(indent)) for key, value in self.header_lines]
        for grid in self.grids:
            header, *rows = _aligned(grid, [grid.header, *grid.rows])
            lines += [""]
            lines += ["  ".join(header), "-" * _width("  ".join(header)), *map("  ".join, rows)]
        lines += ["", *(_wrap(note, "- ") for note in self.notes)]
        return "\n".join(line.rstrip() for line in lines).rstrip()

    def html(self) -> str:
        """With header lines, a notebook's summary; without, a paper's table and its note."""
        title, notes = html.escape(self.title), [html.escape(note) for note in self.notes]
        # The classes keep notebooks from reading a pair of dollar signs as mathematics.
        parts = ['<div class="pymediate tex2jax_ignore mathjax_ignore">']
        if self.header_lines:
            parts += [f"<p><strong>{title}</strong></p>", "<table>"]
            parts += [
                f"<tr>{_cell('th', key)}{_cell('td', value)}</tr>"
                for key, value in self.header_lines
            ]
            parts.append("</table>")
        for number, grid in enumerate(self.grids):
            parts.append("<table>")
            if title and not self.header_lines and not number:
                parts.append(f"<caption>{title}</caption>")
            parts.append(f"<thead>{_row('th', grid.header, grid.labels)}</thead><tbody>")
            parts += [_row("td", cells, grid.labels) for cells in grid.rows]
            parts.append("</tbody></table>")
        if self.header_lines:
            parts += ["<ul>", *(f"<li>{note}</li>" for note in notes), "</ul>"]
        elif notes:
            parts.append(f"<p><small><em>Note.</em> {' '.join(notes)}</small></p>")
        return "\n".join([*parts, "</div>"])

    def markdown(self) -> str:
        blocks = [f"**{_markdown(self.title)}**"] if self.title else []
        for grid in self.grids:
            escaped = [[_markdown(cell) for cell in row] for row in [grid.header, *grid.rows]]
            header, *rows = _aligned(grid, escaped)
            dashes = ["-" * max(_width(cell) - 1, 2) for cell in header]
            rule = [f":{line}" if j < grid.labels else f"{line}:" for j, line in enumerate(dashes)]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]))
        if self.notes:
            blocks.append(f"*Note.* {_markdown(' '.join(self.notes))}")
        return "\n\n".join(blocks) + "\n"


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


def _cell(tag: str, text: str, numeric: bool = False) -> str:
    side = "right" if numeric else "left"
    return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'


def _row(tag: str, cells: Sequence[str], labels: int) -> str:
    return f"<tr>{''.join(_cell(tag, cell, j >= labels) for j, cell in enumerate(cells))}</tr>"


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
