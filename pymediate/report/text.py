"""Breaking text into lines that fit a width on the page."""

from __future__ import annotations

import re

# A short bracket, an interval and "ρ = 0.2" each stay in one piece.
_WORD = re.compile(r"(?:\([^()]{1,15}\)\S*|\[[^ ]{1,10} [^ ]{1,10}\]|ρ = \S+|\S+)\s*")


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
