"""Imputed tables that are stacked in one, or that are not imputations of one sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.checks.check import check, warning
from pymediate.design.build import Table
from pymediate.design.sample import Sample
from pymediate.design.table.columns import as_number, numbers_or_codes
from pymediate.design.table.frames import library_of
from pymediate.errors import counted, plain
from pymediate.findings import Finding

# Each program's column of imputation numbers, and its column of row identifiers.
_IDENTIFIERS = {
    ".imp": ".id",
    "imputation_": None,
    "_mi_m": "_mi_id",
    "_imputation_": None,
}
_MANY_CELLS = 20  # that differ between two tables
_MANY_VALUES = 20  # of a column, so that two samples cannot share them all by chance
_LEAST_KAPPA, _LEAST_CORRELATION = 0.2, 0.5  # between two imputations of one column


@dataclass(frozen=True)
class Imputations:
    """A sample for each of two or more tables."""

    samples: Sequence[Sample]


@check(
    Table,
    tests="whether the table has the column that numbers the imputations of mice, SPSS, Stata or "
    "SAS, and repeats its rows",
    meaning="Those programs export all imputations in one long table. Analysed as one sample, "
    "every person counts several times, and the standard errors are too small.",
    remedies={
        "split": "Split the table into a list, with the code that the message gives.",
        "export": "Stata's `mlong` style without `_mi_id` cannot be split. Export it as `flong`, "
        "and split that.",
    },
    for_reader="The table stacks several imputations, analysed as one sample: the intervals are "
    "too narrow.",
)
def stacked_imputations(table: Table) -> Iterator[Finding]:
    source = table.source
    for name in source.columns:
        if name.casefold() not in _IDENTIFIERS or name == table.spec.by:
            continue
        column, identifiers = source[name], source.get(_IDENTIFIERS[name.casefold()])
        sizes = {plain(value): size for value, size in column.value_counts().items() if size}
        # The incomplete data are number 0, which SPSS labels in words.
        numbers = sorted((value for value in sizes if as_number(value) > 0), key=as_number)
        if not _repeats_rows(sizes, numbers, identifiers):
            continue
        held = counted(len(numbers), "imputation")
        if len(sizes) > len(numbers):
            held += " and the original data"
        yield warning(
            f"The column {name!r} shows that the table stacks {held}. They are analysed as one "
            "sample, so the standard errors are too small.",
            (),
            f"The table stacks {held}, analysed as one sample: the intervals are too narrow.",
            **_splitting(column, numbers, identifiers, table.data),
        )
        return


def _repeats_rows(sizes: dict[Any, int], numbers: list[Any], identifiers: pd.Series | None) -> bool:
    """One imputation cut from Stata's mlong has two numbers, since its complete rows keep 0."""
    if not numbers or len(sizes) < 2:
        return False
    if identifiers is not None:
        return not identifiers.is_unique
    return len(numbers) > 1 or len(set(sizes.values())) == 1


def _splitting(
    column: pd.Series, numbers: list[Any], identifiers: pd.Series | None, data: Any
) -> dict[str, str]:
    """Code for the user's kind of table."""
    is_polars, is_original = library_of(data) == "polars", ~column.isin(numbers)
    rows = f"df[{column.name!r}] == {'m' if len(numbers) > 1 else repr(numbers[0])}"
    # Stata's mlong has each complete row once only, under number 0.
    needs_export = False
    if column.name == "_mi_m" and identifiers is None:
        needs_export = is_original.sum() > (column == numbers[0]).sum()
    elif column.name == "_mi_m" and identifiers is not None:
        once = ~identifiers.duplicated(keep=False)
        if once.any() and is_original[once].all():
            complete = "df['_mi_id'].is_unique()"
            if not is_polars:
                complete = "~df['_mi_id'].duplicated(keep=False)"
            rows = f"({rows}) | {complete}"
    code = f"df.filter({rows})" if is_polars else f"df[{rows}]"
    if len(numbers) > 1:
        counts_off = numbers == list(range(1, len(numbers) + 1))
        code = f"[{code} for m in {f'range(1, {len(numbers) + 1})' if counts_off else numbers}]"
    first = ""
    if library_of(data) == "pyarrow":
        first = "run df = df.to_pandas() and "
    elif type(data).__name__ == "LazyFrame":
        first = "run df = df.collect() and "
    split = f"if the table is df, {first}pass data={code}"
    if needs_export:
        return {"export": f"run 'mi convert flong' in Stata and export it again; then, {split}"}
    return {"split": split}


@check(
    Imputations,
    tests="whether the tables are copies of one another, unrelated, or incomplete in different "
    "rows",
    meaning="Imputations share every observed value and differ in the imputed ones. Copies leave "
    "the uncertainty of the missing values out of the intervals, and separate samples must not be "
    "pooled by Rubin's rules.",
    remedies={
        "copy": "If the imputer changes one frame in place, keep a `.copy()` of each round.",
        "join": "Join separate samples into one table, and compare them with `by=`.",
        "complete": "Impute every column that the analysis uses.",
    },
    for_reader="The pooled tables did not look like different imputations of one sample.",
)
def not_imputations(imputations: Imputations) -> Iterator[Finding]:
    samples = imputations.samples
    first, others = samples[0], samples[1:]
    copies = sum(a.data.source.equals(b.data.source) for a, b in pairwise(samples))
    # Two imputations of a few categorical values can agree by chance, but hardly most of them.
    if copies == len(others) or (copies and _many_cells_differ(samples)):
        which = "All" if copies == len(others) else "Some of the"
        yield warning(
            f"{which} {len(samples)} imputations are the same table, so the intervals leave out "
            "the uncertainty of the missing values.",
            copy="if the imputer changes one frame in place, as statsmodels' MICEData does, keep a "
            ".copy() of each",
        )
    if any(_unrelated(first, other) for other in others):
        yield warning(
            "The tables do not look like imputations of one sample: their rows hardly agree, where "
            "imputations share every observed value. Pooling them is then wrong.",
            join="join separate samples with pd.concat, and compare them with by=",
        )
    elif any(
        set(first.data.index) != set(sample.data.index)
        for sample in others
        if len(sample) < len(sample.data.source)
    ):
        yield warning(
            "The imputations lack values in different rows, so they are not of one sample.",
            complete="impute every column that the analysis uses",
        )


def _many_cells_differ(samples: Sequence[Sample]) -> bool:
    names = samples[0].data.frame.columns
    return any(
        sum(np.sum(numbers_or_codes(a[name]) != numbers_or_codes(b[name])) for name in names)
        > _MANY_CELLS
        for a, b in pairwise(sample.data.frame for sample in samples)
    )


def _unrelated(first: Sample, other: Sample) -> bool:
    """Whether the mediator and the outcome, or the treatment and either, agree only by chance."""
    if _reordered(first, other):
        return False
    treatments = (numbers_or_codes(s.data.column(s.treatment)) for s in (first, other))
    pairs = [
        tuple(treatments),
        (first.formulas.mediators[0].response.values, other.formulas.mediators[0].response.values),
        (first.outcome.values, other.outcome.values),
    ]
    return sum(_agree_by_chance(*pair) for pair in pairs) >= 2


def _reordered(first: Sample, other: Sample) -> bool:
    """Whether some column has the same values in another order, as a complete one would."""
    for name in first.data.source.select_dtypes("number").columns.drop_duplicates(keep=False):
        a, b = (s.data.source[name] for s in (first, other))
        same = a.sort_values(ignore_index=True).equals(b.sort_values(ignore_index=True))
        if same and a.nunique() > _MANY_VALUES and not np.array_equal(a.dropna(), b.dropna()):
            return True
    return False


def _agree_by_chance(a: Array, b: Array) -> bool:
    """Whether two columns ``(rows,)`` have neither many equal values, nor the correlation of
    plausible values.

    The first is Cohen's kappa, with both columns given the shares p_v of the values of ``a``:

        kappa = (mean(a = b) - sum p_v^2) / (1 - sum p_v^2).
    """
    expected = np.sum((np.unique(a, return_counts=True)[1] / len(a)) ** 2)
    if expected == 1 or not np.ptp(b):
        return False
    kappa = (np.mean(a == b) - expected) / (1 - expected)
    return bool(kappa < _LEAST_KAPPA and np.corrcoef(a, b)[0, 1] < _LEAST_CORRELATION)
