"""Levels of a column that look like another level, typed differently."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymediate.errors import one_slip

_MOST_LEVELS_COMPARED = 60
_RARER, _RARE = 10, 50  # a slip has at most 1/10 of the right spelling's rows, and 1/50 of all
# Terminal colours, HTML tags, Markdown's stars, accents, apostrophes and invisible characters.
_DRESSING = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|\*\*|[\u0300-\u036f'\u2019\x00-\x08\xad\u200b-\u200f\ufeff]"
)


def case_variants(column: pd.Series) -> list[Any]:
    """The first levels that differ only in case or spaces."""
    spellings = defaultdict(list)
    for level in column.dtype.categories.tolist():
        if isinstance(level, str):
            folded = " ".join(unicodedata.normalize("NFC", level).casefold().split())
            spellings[folded].append(level)
    return next((variants for variants in spellings.values() if len(variants) > 1), [])


def stray_levels(column: pd.Series) -> dict[str, str]:
    """For each stray spelling, the commoner level that it resembles."""
    levels, codes = column.dtype.categories.tolist(), column.array.codes
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    rows = {level: n for level, n in zip(levels, counts, strict=True) if isinstance(level, str)}
    rarest_first = sorted(rows, key=rows.__getitem__)
    commonest = {level.lstrip("0"): level for level in rarest_first if level.isdecimal()}
    strays = {
        level: common
        for level in rarest_first
        if level.isdecimal() and (common := commonest[level.lstrip("0")]) != level
    }
    # Among strings of bits, as for patterns of answers, '01' and '001' are meant to differ.
    if set("".join(commonest)) <= {"0", "1"}:
        strays = {}
    if len(levels) > _MOST_LEVELS_COMPARED:
        return strays
    words = {level: _words(level) for level in rows}
    keys = {level: _key(parts) for level, parts in words.items()}
    for rare, common in combinations(rarest_first, 2):
        alike = keys[rare] == keys[common] and len(keys[rare][0]) > 1
        if not alike and rows[rare] <= min(rows[common] / _RARER, len(column) / _RARE):
            alike = _mistyped(words[rare], words[common]) or _initial(rare, common, rows)
        if alike:
            strays[rare] = common
    return strays


def _words(level: str) -> list[str]:
    """Without case, dressing, a final stop or what joins words. Signs stay, as in 'A-' and '<5'."""
    text = _DRESSING.sub("", unicodedata.normalize("NFKD", level.casefold()))
    return re.sub(r"(?<=[^\W\d_])[-_.](?=[^\W\d_])|(?<=[^\W\d_])\.$|_", " ", text).split()


def _key(words: list[str]) -> tuple[str, list[str]]:
    """The words run together, and their numbers apart: '1 12' is not '11 2'."""
    return "".join(words), re.findall(r"\d+", " ".join(words))


def _mistyped(rare: list[str], common: list[str]) -> bool:
    """One slip in one word, which is long enough for that to be no coincidence."""
    if len(rare) != len(common):
        return False
    differing = [(a, b) for a, b in zip(rare, common, strict=True) if a != b]
    if len(differing) != 1:
        return False
    typed, meant = differing[0]
    if not (typed + meant).isalpha() or typed[0] != meant[0] or set(typed + meant) <= set("ivx"):
        return False
    if len(typed) == len(meant) and sorted(typed) != sorted(meant):
        # A changed letter often makes another word or label: 'lean' and 'loan', 'armA' and 'armB'.
        return len(meant) >= 5 and typed[-1] == meant[-1] and one_slip(typed, meant)
    return len(meant) >= 4 and one_slip(typed, meant)


def _initial(rare: str, common: str, levels: Collection[str]) -> bool:
    """'F' beside 'Female', where no other level starts so."""
    letter = rare.strip().casefold()
    starting = [level for level in levels if level != rare and level.casefold()[:1] == letter]
    is_word = common.isalpha() and (len(common) > 2 or not common.isupper())
    return letter.isalpha() and starting == [common] and is_word and len(levels) <= 6
