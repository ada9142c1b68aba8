"""From the user's table or imputations to checked samples."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from pymediate.call.request import Request
from pymediate.checks.catalogue import run_checks
from pymediate.checks.check import Prepared, Question
from pymediate.checks.data import TextColumns
from pymediate.checks.imputations import Imputations
from pymediate.checks.stored_columns import Stored, Varied
from pymediate.checks.stored_terms import find_stored
from pymediate.design.build import build_sample, check_agreement, read_table
from pymediate.design.estimand import held_at, with_contrast
from pymediate.design.sample import Sample
from pymediate.design.specification import Specification
from pymediate.errors import MediationError, located


def prepare(
    spec: Specification, data: Any, namespace: Mapping[str, Any], request: Request
) -> list[Sample]:
    """One sample for a table; one for each table of a list."""
    if not isinstance(data, list | tuple):
        return [_prepare_one(spec, data, namespace, request)]
    if len(data) < 2:
        raise MediationError(
            f"A list as data is a set of imputations, and needs two or more tables, not "
            f"{len(data)}. Pass a single table without the list."
        )
    samples: list[Sample] = []
    for number, table in enumerate(data, start=1):
        with located(f"Imputation {number}"):
            samples.append(_prepare_one(spec, table, namespace, request))
            check_agreement(samples[0], samples[-1])
    findings = run_checks(Imputations(samples), request.accept)
    for sample in samples[1:]:
        sample.data.designs = samples[0].data.designs  # one limit on the cells that are kept
    return [sample.noting(findings) for sample in samples]


def _prepare_one(
    spec: Specification, data: Any, namespace: Mapping[str, Any], request: Request
) -> Sample:
    """A table that was misread is judged first, since building from it would fail obscurely."""
    table, accept = read_table(spec, data, namespace), request.accept
    findings = run_checks(table, accept) + run_checks(TextColumns(table.text), accept)
    sample = build_sample(table)
    findings += run_checks(Prepared(table, sample, request.randomized), accept)
    products, terms = find_stored(sample)
    sample = sample.with_history(stored_products=tuple(products))
    return sample.noting(findings + run_checks(Stored(sample, terms, spec.held), accept))


def with_question(
    sample: Sample, contrast: Any, at: Mapping[str, Any] | None, accept: Collection[str]
) -> Sample:
    """The sample with its contrast and any held covariates, and what the checks say of those."""
    sample = held_at(with_contrast(sample, contrast), at or {})
    held = Varied(sample, list(sample.at), "set, so the effects need not be those at that value")
    question = Question(sample, chosen=contrast is not None)
    return sample.noting(run_checks(question, accept) + run_checks(held, accept))
