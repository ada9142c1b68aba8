"""Columns that can be analysed as they are, but probably do not hold what their user thinks."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import combinations

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.table.columns import as_number, is_categorical
from pymediate.design.table.missing_codes import find_codes
from pymediate.errors import Note, counted, listing, one_slip, plain

_MOST_LEVELS_COMPARED = 60
# Terminal colours, HTML tags, Markdown's stars, accents, apostrophes and invisible characters.
_DRESSING = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|\*\*|[\u0300-\u036f'\u2019\x00-\x08\xad\u200b-\u200f\ufeff]"
)


def missing_codes(
    name: str, values: Array, terms: str = "", covariates: Iterable[pd.Series] = ()
) -> list[Note]:
    """Silent where the model allows for a code: its ``terms`` name it, or a covariate flags it."""
    named = {float(number) for number in re.findall(r"(?<![\w.])\d+(?:\.\d+)?", terms)}
    codes = [plain(code) for code in find_codes(values) if abs(code) not in named]
    if not codes:
        return []
    coded = np.isin(values, codes)
    if any(not is_categorical(other) and np.array_equal(other, coded) for other in covariates):
        return []
    rest = values[~coded]
    text = (
        f"Column {name!r} has {listing(codes)} in {counted(coded.sum(), 'row')}, far from its "
        f"other values ({rest.min():g} to {rest.max():g}), and this is analysed as a number. If it "
        f"means missing, use data[{name!r}] = pd.to_numeric(data[{name!r}]).replace({codes}, "
        "np.nan)."
    )
    return [Note(text, warn=True)]


def numbers_as_levels(name: str, given: pd.Series, column: pd.Series) -> list[Note]:
    """A measurement that is a categorical, as SPSS and Stata files make one with any label."""
    levels = column.cat.categories
    if not is_categorical(given) or len(levels) < 5 or np.isnan(as_number(levels[0])):
        return []
    numbers = np.array([as_number(level) for level in levels])
    if np.isnan(numbers).any():
        return []
    declared = given.cat.categories
    labelled = len(declared) > len(levels) and any(np.isnan(as_number(v)) for v in declared)
    if not labelled and not _like_a_measurement(column, numbers):
        return []
    text = (
        f"Column {name!r} is a categorical whose {len(levels):,} levels are all numbers "
        f"({numbers.min():g} to {numbers.max():g}), so each is a category of its own. SPSS and "
        "Stata files give this for a number with a labelled code, such as 999 = 'Refused'. "
        f"Convert it with pd.to_numeric(..., errors='coerce'), or write C({name}) if the levels "
        "are meant."
    )
    return [Note(text, warn=True)]


def _like_a_measurement(column: pd.Series, numbers: Array) -> bool:
    if len(numbers) <= 12:
        return False
    # The readers give floats, or an ordered categorical; astype('category') on codes does not.
    if column.cat.ordered or any(isinstance(level, float) for level in column.cat.categories):
        return True
    # Neighbouring values of a measurement are about as frequent; those of an identifier are not.
    counts = np.bincount(column.array.codes)[np.argsort(numbers)]
    spread = counts - counts.mean()
    return bool(counts.max() > 4 * counts.min() and spread[1:] @ spread[:-1] > spread @ spread / 2)


def stray_spellings(name: str, column: pd.Series) -> list[Note]:
    """Levels that look like another level, typed differently."""
    if len(column.dtype.categories) > _MOST_LEVELS_COMPARED:
        return []
    levels = column.dtype.categories.tolist()
    counts = np.bincount(column.array.codes, minlength=len(levels))
    rows = {
        level: int(count)
        for level, count in zip(levels, counts, strict=True)
        if isinstance(level, str)
    }
    words = {level: _words(level) for level in rows}
    strays = {}
    for rare, common in combinations(sorted(rows, key=rows.__getitem__), 2):
        alike = _same_words(words[rare], words[common])
        if not alike and rows[rare] <= min(rows[common] / 10, len(column) / 50):
            alike = _mistyped(words[rare], words[common]) or _initial(rare, common, rows)
        if alike:
            strays[rare] = common
    if not strays:
        return []
    found = "; ".join(
        f"{rare!r} ({counted(rows[rare], 'row')}) beside {common!r} ({rows[common]:,})"
        for rare, common in strays.items()
    )
    rare, common = next(iter(strays.items()))
    text = (
        f"Column {name!r} has levels that look like two spellings of one: {found}. They are "
        f"analysed apart. If they are one, use "
        f"data.loc[data[{name!r}] == {rare!r}, {name!r}] = {common!r}."
    )
    return [Note(text, warn=True)]


def _words(level: str) -> list[str]:
    """Without case, dressing, a final stop or what joins words. Signs stay, as in 'A-' and '<5'."""
    text = _DRESSING.sub("", unicodedata.normalize("NFKD", level.casefold()))
    return re.sub(r"(?<=[^\W\d_])[-_.](?=[^\W\d_])|(?<=[^\W\d_])\.$|_", " ", text).split()


def _same_words(first: list[str], second: list[str]) -> bool:
    joined = "".join(first)
    same_digits = re.findall(r"\d+", " ".join(first)) == re.findall(r"\d+", " ".join(second))
    return joined == "".join(second) and len(joined) > 1 and same_digits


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


def doubt_labels(name: str, given: pd.Series, column: pd.Series) -> list[Note]:
    """For groupings and what is inside ``C()``; ``column`` is ``given``, cleaned."""
    strays = stray_spellings(name, column) if is_categorical(column) else []
    return strays + _rounded_identifiers(name, given)


def _rounded_identifiers(name: str, given: pd.Series) -> list[Note]:
    """Labels stored as floats too large to tell neighbouring whole numbers apart."""
    if given.dtype.kind != "f":
        return []
    exact = 2**24 if re.search("32|^float\\[", str(given.dtype)) else 2**53
    largest = np.nanmax(np.abs(given.to_numpy(dtype=float, na_value=np.nan)))
    if largest <= exact:
        return []
    text = (
        f"Column {name!r} holds labels as floating-point numbers as large as {largest:.3g}, which "
        "lose their last digits, so different labels may have become one. Read it from the file "
        f"as text, with dtype={{{name!r}: str}}."
    )
    return [Note(text, warn=True)]
