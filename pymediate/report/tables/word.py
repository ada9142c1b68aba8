"""A report as a Word document, with a journal's three rules and no grid."""

from __future__ import annotations

import re
from typing import IO, TYPE_CHECKING, Any

from pymediate.errors import MediationError
from pymediate.report.tables.table import Grid, Report

if TYPE_CHECKING:
    from os import PathLike

_UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # which XML cannot hold
# Nor these, but they stand for text that was wrongly decoded, so dropping them would hide a loss.
_UNDECODED = re.compile(r"[\ud800-\udfff\ufffe\uffff]")
_TEXT_WIDTH = 6.0  # inches, between the template's margins


def write_docx(report: Report, path: str | PathLike[str] | IO[bytes]) -> None:
    try:
        import docx
    except ImportError:
        raise MediationError(
            "Word tables need python-docx. Install it: python -m pip install python-docx"
        ) from None
    from docx.shared import Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style: Any = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(9)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(2), 1
    if report.title:
        caption = document.add_paragraph()
        run = caption.add_run(_clean(report.title))
        run.bold, run.font.size = True, Pt(10)
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.space_after = Pt(6)
    for number, grid in enumerate(report.grids):
        if number:
            document.add_paragraph()
        _add_table(document, grid)
    if report.notes:
        note = document.add_paragraph()
        note.paragraph_format.space_before = Pt(4)
        note.add_run("Note. ").italic = True
        note.add_run(_clean(" ".join(report.notes)))
        for run in note.runs:
            run.font.size = Pt(8)
    document.save(path if hasattr(path, "write") else str(path))  # type: ignore[arg-type]


def _add_table(document: Any, grid: Grid) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches

    rows = [grid.header, *grid.rows]
    table = document.add_table(len(rows), len(grid.header))
    table.autofit = False
    for column, width in zip(table.columns, _widths(grid), strict=True):
        column.width = Inches(width)
    for i, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width, paragraph = table.columns[j].width, cell.paragraphs[0]
            is_number = i > 0 and j >= grid.labels
            paragraph.add_run(_clean(re.sub(r"-(?=\d)", "−", text) if is_number else text))
            if j >= grid.labels:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if i == 0:
                _rule(cell, top=8, bottom=4)
            elif i == len(rows) - 1:
                _rule(cell, bottom=8)
    table.rows[0]._tr.get_or_add_trPr().append(_element("w:tblHeader"))  # repeats on each page


def _widths(grid: Grid) -> list[float]:
    """In inches. Numbers get the room they need even in a wider font; labels share the rest."""
    longest = [max(map(len, column)) for column in zip(*grid.rows, strict=True)]
    numbers = [
        0.24 + 0.07 * max(size, *map(len, title.split() or [""]), min(len(title), 10))
        for size, title in zip(longest[grid.labels :], grid.header[grid.labels :], strict=True)
    ]
    words = [min(max(size, 10), 30) for size in longest[: grid.labels]]
    left = max(_TEXT_WIDTH - sum(numbers), 0.9 * grid.labels)
    return [left * size / sum(words) for size in words] + numbers


def _rule(cell: Any, **eighths_of_a_point: int) -> None:
    borders = _element("w:tcBorders")
    for side, size in eighths_of_a_point.items():
        borders.append(_element(f"w:{side}", val="single", sz=str(size), color="000000"))
    cell._tc.get_or_add_tcPr().append(borders)


def _element(tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(tag, {qn(f"w:{name}"): value for name, value in attributes.items()})


def _clean(text: str) -> str:
    if match := _UNDECODED.search(text):
        nearby = text[max(match.start() - 40, 0) : match.end() + 40]
        raise MediationError(
            f"A Word file cannot hold the character U+{ord(match[0]):04X}, in {nearby!r}. Remove "
            "it from the label, column name, caption or note; it often means that a file was read "
            "with the wrong encoding."
        )
    return _UNWRITABLE.sub("", " ".join(text.split()))
