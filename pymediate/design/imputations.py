"""Imputed tables must describe the same analysis: the same rows, columns and levels."""

from __future__ import annotations

from typing import Any

from pymediate.design.formula.names import readable
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing


def check_agreement(first: Sample, other: Sample) -> None:
    if odd := set(first.data.source.columns) ^ set(other.data.source.columns):
        raise MediationError(
            f"its columns differ from the first imputation's in {listing(sorted(odd))}. "
            "Give every table the same columns."
        )
    if len(first) != len(other) or len(first.data.source) != len(other.data.source):
        raise MediationError(
            f"it has {len(other):,} complete rows of {len(other.data.source):,}, and the first "
            f"imputation {len(first):,} of {len(first.data.source):,}. Imputations hold the same "
            "rows."
        )
    expected, found = _levels(first), _levels(other)
    for name, levels in expected.items():
        if levels != found[name]:
            here, there = (
                f"levels {listing(v)}" if v else "numbers" for v in (found[name], levels)
            )
            raise MediationError(
                f"column {name!r} has {here}, but {there} in the first imputation. Code it alike "
                "in every table, and impute a categorical column with a categorical model."
            )


def _levels(sample: Sample) -> dict[str, list[Any]]:
    found = {
        name: sample.data.levels(name) or [] for name in map(readable, sample.data.frame.columns)
    }
    for response in (equation.response for equation in sample.formulas.equations):
        found[response.name] = list(response.levels)
    for grouping in (sample.sampling.site, sample.sampling.by):
        if grouping:
            found[grouping.column] = list(grouping.labels)
    return found
