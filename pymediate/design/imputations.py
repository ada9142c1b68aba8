"""A sample for each imputed table, checked to describe the same analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pymediate.design.build import Specification, build_sample
from pymediate.design.names import readable
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing, located


def build_samples(spec: Specification, data: Any, namespace: Mapping[str, Any]) -> list[Sample]:
    """One sample for a table; one for each table of a list."""
    if not isinstance(data, list | tuple):
        return [build_sample(spec, data, namespace)]
    if len(data) < 2:
        raise MediationError(
            f"A list as data is a set of imputations, and needs two or more tables, not "
            f"{len(data)}. Pass a single table without the list."
        )
    samples: list[Sample] = []
    for number, table in enumerate(data, start=1):
        with located(f"Imputation {number}"):
            samples.append(build_sample(spec, table, namespace))
            _check_agreement(samples[0], samples[-1])
    return samples


def _check_agreement(first: Sample, other: Sample) -> None:
    if odd := set(first.source.columns) ^ set(other.source.columns):
        raise MediationError(
            f"its columns differ from the first imputation's in {listing(sorted(odd))}. "
            "Give every table the same columns."
        )
    if len(first) != len(other) or len(first.source) != len(other.source):
        raise MediationError(
            f"it has {len(other):,} complete rows of {len(other.source):,}, and the first "
            f"imputation {len(first):,} of {len(first.source):,}. Imputations hold the same rows."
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
    found = {name: sample.levels(name) or [] for name in map(readable, sample.frame.columns)}
    for response in (sample.mediator, sample.outcome):
        found[response.name] = list(response.levels)
    for grouping in (sample.site, sample.by):
        if grouping:
            found[grouping.column] = list(grouping.labels)
    return found
