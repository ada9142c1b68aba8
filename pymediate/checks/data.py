"""Columns that can be analysed as they are, but may not hold what their user thinks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.checks.check import NOTED_LOSS, Prepared, check, note, refusal, warning
from pymediate.checks.missing_codes import find_codes
from pymediate.checks.spellings import case_variants, stray_levels
from pymediate.design.build import Table
from pymediate.design.formula.names import alias, typed, variables
from pymediate.design.formula.terms import term_text
from pymediate.design.table.columns import (
    TextValues,
    as_number,
    is_categorical,
    largest_exact_integer,
    text_values,
)
from pymediate.design.table.frames import extra_header_rows
from pymediate.errors import bare, counted, listing, plain
from pymediate.findings import Finding

_SHORT_SCALE = 20  # levels
_FEWEST_NUMBERS = 5  # distinct ones, for text or levels to look like a measurement
_MANY_AMOUNTS = 10  # distinct ones with units; fewer may be the labels of bands
_MANY_LEVELS = 12  # of a categorical; fewer may be a scale
_ROWS_PER_CODE = 5  # on average; the values of a measurement seldom repeat so often
_UNEVEN = 4  # the rows of the commonest level over those of the rarest
_MISSING_MARKS = frozenset({"na", "n/a", "#n/a", "nan", "null", "."})
_COUNT_NAMES = frozenset(
    {"freq", "frequency", "count", "counts", "n", "nobs", "npeople", "fweight"}
)
_SEPARATED = re.compile(
    r"[+-]?(\d[\d. \u00a0\u202f']*([,\u00a0\u202f']\d+)+(\.\d+)?|\d{1,3}(\.\d{3}){2,})"
)
_AMOUNT = re.compile(r"-?[$€£]\s?-?[\d.,]+|-?[\d.,]+\s?[%€]")


@dataclass(frozen=True)
class TextColumns:
    """The distinct values of the columns that are not numeric, and not declared to be labels."""

    values: Mapping[str, TextValues]

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> TextColumns:
        by_name = {name: text_values(column, name) for name, column in columns.items()}
        return cls({name: values for name, values in by_name.items() if values})


def _has_labels(table: Table) -> bool:
    return bool(table.groups) or any(map(is_categorical, table.columns.values()))


@check(
    Table,
    tests="whether the first rows hold words above columns of numbers",
    meaning="Survey programs write question texts or units under the header. Read as data, they "
    "turn every column into text.",
    remedies={"skip": "Read the file again with the `skiprows=` that the message gives."},
    for_reader="The first rows of the data looked like headings.",
    applies=_has_labels,
    for_analyst=True,
)
def header_rows(table: Table) -> Iterator[Finding]:
    used = {**table.given, **{name: table.source[name] for name in table.named}}
    if header := extra_header_rows(table.source, used):
        count, name, cells = header
        yield refusal(
            f"The data starts with {counted(count, 'extra header row')}, as a survey export does: "
            f"column {name!r} has {listing(cells)} there.",
            skip=f"read the file with skiprows={list(range(1, count + 1))}",
        )


@check(
    TextColumns,
    tests="whether a text column holds dates, formatted numbers, numbers mixed with words, codes "
    "with leading zeros, or a mark such as 'NA'",
    meaning="Such a column could be a number or a set of labels, and the two give different "
    "answers. If the check is accepted, a column is read as numbers where every value is one, and "
    "otherwise as labels.",
    remedies={
        "convert": "If the column is a measurement, convert it to numbers as the message says.",
        "missing": "If a mark means that the value is missing, set it to missing.",
        "labels": "If the values are labels, write `C(column)` in the formulas.",
    },
    for_reader="The text in {columns} could be read in more than one way.",
    applies=lambda columns: columns.values,
    for_analyst=True,
)
def ambiguous_text(columns: TextColumns) -> Iterator[Finding]:
    for name, values in columns.values.items():
        if ambiguity := _ambiguity(values):
            holds, remedies = ambiguity
            labels = f"write C({typed(name)}) if these are labels"
            yield refusal(f"Column {name!r} {holds}.", [name], **remedies, labels=labels)


def _ambiguity(column: TextValues) -> tuple[str, dict[str, str]] | None:
    """What the column holds, and the remedy unless those are labels."""
    text = [value.strip() for value in column.values if isinstance(value, str)]
    is_short_scale = column.is_declared and len(column.values) <= _SHORT_SCALE
    if column.dates and not is_short_scale:
        remedy = "convert it to a number, such as days since the start"
        return f"holds dates or times ({listing(map(str, column.dates), 2)})", {"convert": remedy}
    if is_short_scale and len(text) == len(column.values):
        return None
    if separated := list(filter(_SEPARATED.fullmatch, text)):
        return (
            f"is text with decimal commas or thousands separators ({listing(separated, 3)})",
            {
                "convert": "read it with decimal=',', thousands=',' or thousands='.', whichever is "
                "meant"
            },
        )
    numeric, counts = ~np.isnan(column.numbers), column.counts
    words = [value for value, flag in zip(column.values, numeric, strict=True) if not flag]
    has_many = numeric.sum() >= _FEWEST_NUMBERS or counts[numeric].sum() > counts.sum() / 3
    if words and numeric.any() and has_many:
        return (
            f"is text, but {counts[numeric].sum():,} of {counts.sum():,} values are numbers "
            f"(not: {listing(words)})",
            {"convert": "convert it with pd.to_numeric(..., errors='coerce')"},
        )
    if column.is_declared:
        return None
    if len(amounts := list(filter(_AMOUNT.fullmatch, text))) > _MANY_AMOUNTS:
        return f"is text with units ({listing(amounts, 3)})", {"convert": "convert it to numbers"}
    if not words and (padded := [value for value in text if re.fullmatch(r"0\d+", value)]):
        return (
            f"is text with leading zeros ({listing(padded, 3)}), as codes have",
            {"convert": "convert it with pd.to_numeric"},
        )
    if marks := [value for value in text if value.casefold() in _MISSING_MARKS]:
        return (
            f"has the text {listing(marks)}, which may mean missing",
            {"missing": "set it to missing"},
        )
    return None


@check(
    Table,
    tests="whether two levels differ only in case, spaces, punctuation, leading zeros or one slip "
    "of typing",
    meaning="One group that is spelt in two ways is analysed as two. Levels that differ only in "
    "case or spaces are refused; the others get a warning.",
    remedies={"merge": "Give the rows one spelling."},
    for_reader="Some levels of {columns} that are spelt almost alike were kept apart.",
    applies=_has_labels,
    for_analyst=True,
)
def level_spellings(table: Table) -> Iterator[Finding]:
    for name, column in {**table.columns, **table.groups}.items():
        if not is_categorical(column):
            continue
        if variants := case_variants(column):
            yield refusal(
                f"Column {name!r} has levels that differ only in case or spaces: "
                f"{listing(variants)}.",
                [name],
                merge="make them one, for example with .str.strip().str.lower()",
            )
        elif strays := stray_levels(column):
            rows = column.value_counts()
            pairs = "; ".join(
                f"{rare!r} ({counted(rows[rare], 'row')}) beside {common!r} ({rows[common]:,})"
                for rare, common in list(strays.items())[:6]
            )
            yield warning(
                f"Column {name!r} has levels that look like two spellings of one: {pairs}. They "
                "are analysed apart.",
                [name],
                merge=f"if they are one, use {_merging(name, strays)}",
            )


def _merging(name: str, strays: Mapping[str, str]) -> str:
    """A line of code. Lost zeros get one for them all, since they can be hundreds."""
    column, (rare, common) = f"data[{name!r}]", next(iter(strays.items()))
    if len(strays) > 1 and all((a + b).isdecimal() for a, b in strays.items()):
        return f"{column} = {column}.map(lambda s: str(s).lstrip('0') or '0', na_action='ignore')"
    more = ", and so on" if len(strays) > 1 else ""
    return f"data.loc[{column} == {rare!r}, {name!r}] = {common!r}{more}"


@check(
    Prepared,
    tests=f"whether over {NOTED_LOSS:.0%} of the rows were dropped for missing values",
    meaning="Rows with a missing value in any column of the analysis are left out. The rows that "
    "remain can differ from those that were lost, which biases the effects. A smaller loss is a "
    "note.",
    remedies={
        "impute": "Impute the missing values several times, and pass the list of tables as "
        "`data`; see [Missing data](missing-data.md)."
    },
    for_reader="Some observations were left out for missing values.",
)
def missing_values(prepared: Prepared) -> Iterator[Finding]:
    gaps = list(prepared.table.gaps.values())
    if not (lost := int(np.any(gaps, axis=0).sum())):
        return
    rows, blank = len(gaps[0]), int(np.all(gaps, axis=0).sum())
    text = f"{lost:,} of {rows:,} rows dropped for missing values ({prepared.table.gap_counts})."
    for_reader = f"{lost:,} of {rows:,} observations were left out for missing values."
    if lost - blank <= NOTED_LOSS * (rows - blank):
        yield note(text, (), for_reader)
        return
    yield warning(
        f"{text} Complete cases can be biased.",
        (),
        for_reader,
        impute="consider multiple imputation, and pass the imputed frames as data=[df1, df2, ...]",
    )


@check(
    Prepared,
    tests="whether any complete row has a weight of zero",
    meaning="Such rows cannot affect the estimates, so they are left out and are not counted.",
    for_reader="Observations with a weight of zero were left out.",
    applies=lambda prepared: prepared.sample.sampling.weight_column,
)
def zero_weights(prepared: Prepared) -> Iterator[Finding]:
    complete = ~np.any(list(prepared.table.gaps.values()), axis=0)
    if count := int(complete.sum()) - len(prepared.sample):
        yield note(
            f"{counted(count, 'row')} dropped for a weight of zero.",
            (),
            f"We left out {counted(count, 'observation')} with a weight of zero.",
        )


@check(
    Prepared,
    tests="whether the weights are whole numbers in a column that is named like a count",
    meaning="`weights=` takes sampling weights, so each row counts as one person, whatever its "
    "weight. A table of frequencies has one row for many people. Its estimates are right, but its "
    "standard errors are far too large.",
    remedies={"expand": "Repeat each row by its count, and leave out `weights=`."},
    for_reader="The weights in {columns} were taken as sampling weights, and not as counts.",
    applies=lambda prepared: prepared.sample.sampling.weight_column,
)
def frequency_weights(prepared: Prepared) -> Iterator[Finding]:
    name, weights = prepared.sample.sampling.weight_column, prepared.sample.sampling.given_weights
    if name and bare(name) in _COUNT_NAMES and weights.max() > 1 and not (weights % 1).any():
        yield warning(
            f"The weights {name!r} look like counts of people, but are taken as sampling weights, "
            f"so the errors are those of {len(weights):,} people and not of {weights.sum():,.0f}.",
            [name],
            expand="if they are counts, leave out weights= and pass "
            f"data=data.iloc[np.repeat(np.arange(len(data)), data[{name!r}].astype(int))]",
        )


def _numbers_in_terms(table: Table, name: str) -> set[float]:
    """Those written in the terms and left sides that hold the column, as in I(x == 99)."""
    formulas = table.parsed.formulas
    texts = [term_text(term) for formula in formulas for term in formula.terms.items]
    holding = " ".join(t for t in [*texts, *(f.left for f in formulas)] if name in variables(t))
    return set(map(float, re.findall(r"(?<![\w.])\d+(?:\.\d+)?", holding)))


def _is_declared(table: Table, name: str) -> bool:
    """Whether a formula makes labels of it."""
    return name in table.factors or any(f"C({alias(name)}" in f.left for f in table.parsed.formulas)


@check(
    Prepared,
    tests="whether a column has a code such as -99 or 999 far from its other values, or a group "
    "has such a label or 'N/A'",
    meaning="Many files mark a missing value by a number. Analysed as a number it is a huge "
    "outlier, and as a group's label it gathers unrelated rows into one more group. A code that "
    "the formula names, or that a covariate flags, is left alone.",
    remedies={"missing": "Set the code to missing, with the line that the message gives."},
    for_reader="Values of {columns} that may be codes for missing were analysed as they are.",
    for_analyst=True,
)
def missing_codes(prepared: Prepared) -> Iterator[Finding]:
    table, sample = prepared.table, prepared.sample
    numeric = {n: sample.data.numbers(n) for n, c in table.columns.items() if not is_categorical(c)}
    if sample.sampling.weight_column:
        numeric[sample.sampling.weight_column] = sample.sampling.given_weights
    for name, values in numeric.items():
        if not (codes := find_codes(values)) or _is_declared(table, name):
            continue
        named = _numbers_in_terms(table, name)
        codes = [plain(code) for code in codes if abs(code) not in named]
        coded = np.isin(values, codes)
        flags = (other for n, other in numeric.items() if n not in table.parsed.families)
        if codes and not any(np.array_equal(flag, coded) for flag in flags):
            uncoded = values[~coded]
            yield warning(
                f"Column {name!r} has {listing(codes)} in {counted(coded.sum(), 'row')}, far from "
                f"its other values ({uncoded.min():g} to {uncoded.max():g}), and this is "
                "analysed as a number.",
                [name],
                missing=f"if it means missing, use data[{name!r}] = "
                f"pd.to_numeric(data[{name!r}]).replace({codes}, np.nan)",
            )
    for name, labels in table.groups.items():
        if name != table.spec.by and (marks := _missing_labels(labels)):
            yield warning(
                f"Column {name!r} has {listing(marks)} in "
                f"{counted(labels.isin(marks).sum(), 'row')}, which are analysed as one more "
                "group.",
                [name],
                missing=f"if it means missing, use data[{name!r}] = "
                f"data[{name!r}].mask(data[{name!r}].isin({marks}))",
            )


def _missing_labels(column: pd.Series) -> list[Any]:
    labels = column.cat.categories.tolist()
    numbers = np.array([as_number(label) for label in labels])
    if np.isnan(numbers).any():  # among names, a negative number is no name
        return [
            plain(label)
            for label, number in zip(labels, numbers, strict=True)
            if str(label).strip().casefold() in _MISSING_MARKS or number in (-9, -99, -999, -9999)
        ]
    codes = column.array.codes
    # A single digit among a few groups is their own number.
    marks = [code for code in find_codes(numbers[codes[codes >= 0]]) if not 0 < code < 10]
    return [plain(label) for label, number in zip(labels, numbers, strict=True) if number in marks]


@check(
    Prepared,
    tests="whether a categorical's levels look like a measurement, or a text column's like codes",
    meaning="The column's type says one thing and its values another. SPSS and Stata files make a "
    "categorical of any number that has a labelled code, and each value then gets its own "
    "coefficient. Whole numbers that are stored as text beside numeric columns are often "
    "identifiers, but they are read as numbers and get one slope.",
    remedies={
        "convert": "If it is a measurement, convert it with `pd.to_numeric`.",
        "labels": "If the values are labels, write `C(column)` in the formulas.",
    },
    for_reader="The type of {columns} left it unclear whether it is a number or a label.",
    applies=lambda prepared: prepared.table.text,
    for_analyst=True,
)
def numbers_or_labels(prepared: Prepared) -> Iterator[Finding]:
    table, sample = prepared.table, prepared.sample
    families = table.parsed.families
    for name, given in table.text.items():
        if name not in table.columns or _is_declared(table, name):
            continue
        column = sample.data.column(name)
        labels = f"write C({typed(name)}) if these are labels"
        if not is_categorical(column):
            is_covariate = name not in families and name != sample.treatment
            # Where every column is text, the file was merely read that way.
            if is_covariate and len(table.text) < len(table.columns) and _like_codes(given):
                yield warning(
                    f"Column {name!r} holds whole numbers as text ({listing(given.values, 3)}), as "
                    "codes are kept, but it is analysed as a number with one slope.",
                    [name],
                    labels=labels,
                    convert="convert it with pd.to_numeric if it is a measurement",
                )
            continue
        is_short_scale = column.dtype.ordered and len(column.dtype.categories) <= _SHORT_SCALE
        if name in families and (families[name] != "auto" or is_short_scale):
            continue
        if given.is_declared and _like_a_measurement(table.given[name], column):
            numbers = [as_number(level) for level in column.cat.categories]
            yield warning(
                f"Column {name!r} is a categorical whose {len(numbers):,} levels are all numbers "
                f"({min(numbers):g} to {max(numbers):g}), so each is a category of its own. SPSS "
                "and Stata files give this for a number with a labelled code, such as 999 = "
                "'Refused'.",
                [name],
                convert="convert it with pd.to_numeric(..., errors='coerce') if it is a "
                "measurement",
                labels=labels,
            )


def _like_codes(column: TextValues) -> bool:
    is_text = all(isinstance(value, str) and value.isdecimal() for value in column.values)
    return is_text and 2 < len(column.values) <= column.counts.sum() / _ROWS_PER_CODE


def _like_a_measurement(given: pd.Series, column: pd.Series) -> bool:
    levels, declared = column.cat.categories, given.cat.categories
    if len(levels) < _FEWEST_NUMBERS or np.isnan(as_number(levels[0])):
        return False
    numbers: Array = np.array([as_number(level) for level in levels])
    if np.isnan(numbers).any():
        return False
    if len(declared) > len(levels) and any(np.isnan(as_number(level)) for level in declared):
        return True  # a labelled code, in rows that were dropped
    if len(numbers) <= _MANY_LEVELS:
        return False
    # The readers give floats, or an ordered categorical; astype('category') on codes does not.
    if column.cat.ordered or any(isinstance(level, float) for level in levels):
        return True
    # Neighbouring values of a measurement are about as frequent; those of an identifier are not.
    counts = np.bincount(column.array.codes)[np.argsort(numbers)]
    centred = counts - counts.mean()
    is_smooth = centred[1:] @ centred[:-1] > centred @ centred / 2  # lag-1 autocorrelation over 0.5
    return bool(counts.max() > _UNEVEN * counts.min() and is_smooth)


@check(
    Table,
    tests="whether labels are floating-point numbers too large to tell neighbours apart",
    meaning="Floating-point numbers keep about 7 or 16 digits. Longer identifiers lose their last "
    "digits, so different groups can become one.",
    remedies={"text": "Read the column from the file as text."},
    for_reader="The identifiers in {columns} were stored with too few digits to be distinct.",
    applies=lambda table: table.groups or table.factors,
    for_analyst=True,
)
def rounded_identifiers(table: Table) -> Iterator[Finding]:
    for name in dict.fromkeys([*table.groups, *sorted(table.factors)]):
        given = table.source[name]
        if np.isinf(exact := largest_exact_integer(given)):
            continue
        if (largest := given.abs().max()) is not pd.NA and largest > exact:
            yield warning(
                f"Column {name!r} holds labels as floating-point numbers as large as "
                f"{largest:.3g}, which lose their last digits, so different labels may have become "
                "one.",
                [name],
                text=f"read it from the file as text, with dtype={{{name!r}: str}}",
            )
