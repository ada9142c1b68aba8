"""Covariates that were computed from another variable before the call.

A counterfactual sets a variable and evaluates the formula again. A product or a square that is
stored as a column stays as observed, so the effects are wrong. ``stored_terms.py`` finds them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pymediate.checks.check import check, refusal, warning
from pymediate.checks.stored_terms import FEWEST, NEAR, StoredTerm, is_curve_in, some_rows
from pymediate.design.formula.names import alias, readable, typed
from pymediate.design.formula.terms import term_text
from pymediate.design.multilevel import is_constant
from pymediate.design.sample import Sample
from pymediate.design.table.columns import numbers_or_codes
from pymediate.errors import listing, plain
from pymediate.findings import Finding
from pymediate.labels import in_words

_GROUP_MEAN_R_SQUARED = 0.999  # of a covariate with the groups' means; it allows for rounding


@dataclass(frozen=True)
class Stored:
    """A sample, and its covariates that copy a term in the treatment or a mediator.

    ``held`` are the columns that ``at`` sets, which therefore do not stay as observed.
    """

    sample: Sample
    terms: Sequence[StoredTerm]
    held: Sequence[str]


@dataclass(frozen=True)
class Varied:
    """Covariates that are about to be set or left out, and the ``harm`` if others stay behind."""

    sample: Sample
    names: Sequence[str]
    harm: str


def _has_covariates(sample: Sample) -> bool:
    return not set(sample.formulas.terms.variables) <= set(sample.formulas.causes)


def _would_stay(cause: str) -> str:
    return f"would stay as observed when {cause!r} is changed, and the effects would be wrong."


@check(
    Stored,
    tests="whether a covariate is a copy, split, curve, product or group mean of the treatment or "
    f"a mediator, to within {NEAR:.0%} of that term's variance",
    meaning="The effects come from setting the treatment and the mediator and evaluating the "
    "formulas again. A column such as `TM = T * M` stays as observed when that is done, so the "
    "effects are wrong. An exact match is refused, and one that could be chance gets a warning.",
    remedies={
        "write": "Write the term in the formula, such as `T*M` or `I(M^2)`, in the column's place. "
        "A mediator's log or root goes on the left of its formula too, and its dummy needs an "
        "ordered family.",
        "drop": "If the formula already has the variable that it copies, leave the column out.",
        "mediator": "Make a group's mean of the mediator a further mediator.",
    },
    for_reader="The covariate {columns} is a function of the treatment or a mediator, and was held "
    "at its observed values.",
    applies=lambda stored: _has_covariates(stored.sample),
)
def stored_function(stored: Stored) -> Iterator[Finding]:
    sample = stored.sample
    if not stored.terms:
        yield from _group_means(sample)
        return
    term = min(stored.terms, key=lambda term: (not term.is_certain, term.gap))
    harm = _would_stay(term.parents[0])
    text = f"The column {term.column!r} {term.relation}. "
    text += f"It {harm}" if term.is_certain else f"If it was computed that way, it {harm}"
    yield (refusal if term.is_certain else warning)(text, [term.column], **_remedy(sample, term))


def _remedy(sample: Sample, stored: StoredTerm) -> dict[str, str]:
    holding = [e for e in sample.formulas.equations if stored.column in e.formula.terms.variables]
    is_there = all(
        stored.term in (readable(term_text(term)) for term in equation.formula.terms.items)
        or equation.response.column in stored.parents
        for equation in holding
    )
    is_plain = all(
        term_text(term) == alias(stored.column)
        for term in sample.formulas.terms.items
        if term not in sample.formulas.terms.without(stored.column).items
    )
    if is_there and is_plain and holding[-1].response.column not in stored.parents:
        return {"drop": f"leave it out of the formulas, which have {stored.term} already"}
    written, model = _term_and_model(sample, stored)
    for equation in holding:  # a mediator's term cannot stand in its own formula
        if equation.response.column in stored.parents:
            return {
                "write": f"leave it out of the formula of {equation.response.name!r}, and write "
                f"{written} in its place in the outcome formula{model}"
            }
    return {"write": f"write {written} in its place in the formulas{model}"}


def _term_and_model(sample: Sample, stored: StoredTerm) -> tuple[str, str]:
    """The term to write, and what it needs if a Gaussian mediator's draws do not suit it."""
    parent, term = stored.parents[0], stored.term
    responses = (equation.response for equation in sample.formulas.modelled)
    is_gaussian = any(
        response.name == parent and response.family == "gaussian" for response in responses
    )
    if term == f"I({typed(parent)}^2)" and (dummy := _dummy(sample, stored.column, parent)):
        family = f", and pass mediator_family={{{parent!r}: 'ordered_probit'}}"
        return dummy, family if is_gaussian else ""
    if is_gaussian and term in (f"{name}({typed(parent)})" for name in ("log", "log1p", "sqrt")):
        return term, f", and model the mediator on that scale too, as '{term} ~ ...'"
    return term, ""


def _dummy(sample: Sample, column: str, parent: str) -> str:
    """The term of a column that marks one value of ``parent``; otherwise nothing."""
    flags, values = (numbers_or_codes(sample.data.column(name)) for name in (column, parent))
    sides = np.unique(flags)
    for side in sides if len(sides) == 2 else ():
        if not np.ptp(marked := values[flags == side]):
            return f"I({typed(parent)} == {plain(marked[0])})"
    return ""


def _group_means(sample: Sample) -> Iterator[Finding]:
    """Where whole groups are treated, a group's mean holds all of the effect on the mediator."""
    groupings = [*sample.sampling.groups.values(), *filter(None, [sample.sampling.cluster])]
    for grouping, equation in product(groupings, sample.formulas.mediators):
        mediator = equation.response
        if not FEWEST <= len(grouping.sizes) < len(sample) or mediator.family == "multinomial":
            continue
        if not is_constant(sample, sample.treatment, grouping):
            continue
        means = (np.bincount(grouping.compact, mediator.values) / grouping.sizes)[grouping.compact]
        for name in sample.formulas.pretreatment_terms().variables:
            column = numbers_or_codes(sample.data.column(name))
            varies = np.ptp(means) and np.ptp(column)
            if varies and np.corrcoef(means, column)[0, 1] ** 2 > _GROUP_MEAN_R_SQUARED:
                yield warning(
                    f"The column {name!r} is the mean of {mediator.name!r} in each group of "
                    f"{grouping.column!r}. As a covariate it {_would_stay(sample.treatment)}",
                    [name],
                    mediator=f"leave it out of the formula of {mediator.name!r}, and make it a "
                    f"further mediator: '{typed(name)} ~ {typed(sample.treatment)} + ...'",
                )
                return


@check(
    Stored,
    tests="whether a covariate is the treatment times another, or is zero throughout one arm",
    meaning="Such a column stays as observed when the treatment is changed, so the effects are not "
    "the average ones. In additive linear models that all hold it, they are the effects where the "
    "product vanishes. That is what a regression discontinuity or an interrupted series wants; "
    "accept the check there.",
    remedies={
        "write": "For the average effects, write the product in the formulas, as `T*x`.",
        "drop": "If the treatment causes the column, as it does attendance, leave it out.",
    },
    for_reader="The product of the treatment and a covariate in {columns} was held at its observed "
    "values, so the effects are not averages over that covariate.",
    applies=lambda stored: _has_covariates(stored.sample),
)
def stored_product(stored: Stored) -> Iterator[Finding]:
    sample = stored.sample
    products = [
        stored_term
        for stored_term in sample.history.stored_products
        if stored_term.column not in stored.held
    ]
    if not sample.history.stored_products and not stored.terms:
        yield from _zero_in_one_arm(sample)
    if not products:
        return
    columns, treatment = (
        list(dict.fromkeys(stored_term.column for stored_term in products)),
        repr(sample.treatment),
    )
    names = in_words([repr(name) for name in columns])
    roots: dict[str, set[float | None]] = {}
    for stored_term in products:
        roots.setdefault(stored_term.covariate, set()).add(stored_term.root)
    where = f"the terms in {names} do not depend on {treatment}"
    if all(len(values) == 1 and None not in values for values in roots.values()):
        where = in_words([f"{name!r} is {values.pop():.10g}" for name, values in roots.items()])
    verb, pronoun = ("stays", "it") if len(columns) == 1 else ("stay", "them")
    terms = dict.fromkeys(
        f"{stored_term.term} in place of {stored_term.column!r}" for stored_term in products
    )
    yield warning(
        f"{names} {verb} as observed when {treatment} is changed, though the formulas use "
        f"{pronoun} for {treatment} times {in_words([repr(name) for name in roots])}. So the "
        f"effects are not the average ones: in additive linear models that all hold {pronoun}, "
        f"they are those where {where}.",
        columns,
        write=f"for the average effects, write {in_words(list(terms))}",
    )


def _zero_in_one_arm(sample: Sample) -> Iterator[Finding]:
    """As T * x is, where x itself is in no formula."""
    doses = numbers_or_codes(sample.data.column(sample.treatment))
    arms = doses == doses.min(), doses == doses.max()
    if not (arms[0] ^ arms[1]).all():  # each row lies in one of two arms
        return
    names = [
        n
        for n in sample.formulas.terms.without_offsets().variables
        if n not in sample.formulas.causes
    ]
    columns = {name: sample.data.numbers(name) for name in names if not sample.is_factor(name)}
    for (name, values), arm in product(columns.items(), arms):
        if values[arm].any():
            continue
        others = values[~arm]
        # The units of this arm that would not be zero, were it like the other.
        expected = len(np.unique(sample.sampling.units[arm])) * np.mean(others != 0)
        if expected >= FEWEST:
            treatment = sample.treatment
            yield warning(
                f"The column {name!r} is zero throughout one arm of {treatment!r}, as a product "
                f"with it is. It stays as observed when {treatment!r} is changed, so the effects "
                f"are not the average ones: in linear models, they are those where {name!r} is "
                "zero in both arms.",
                [name],
                write="for the average effects, write the product in the formulas, as "
                f"{typed(treatment)}*x for a covariate x, or "
                f"{typed(treatment)}*{typed(sample.formulas.causes[1])} for the mediator",
                drop=f"if {treatment!r} causes it, leave it out",
            )
            return


@check(
    Varied,
    tests="whether another covariate was computed from one that `at=`, `moderation()` or a "
    "benchmark changes",
    meaning="A stored square or log of a covariate stays as observed when that covariate is set to "
    "a value or left out, so only a part of its influence is changed.",
    remedies={"write": "Write the term in the formulas, such as `I(x^2)`, in the column's place."},
    for_reader="A covariate computed from {columns} was held at its observed values.",
    applies=lambda varied: varied.names,
)
def stored_curve(varied: Varied) -> Iterator[Finding]:
    sample, rows = varied.sample, some_rows(varied.sample)
    numeric = [n for n in sample.formulas.pretreatment_terms().variables if not sample.is_factor(n)]
    for name in (name for name in varied.names if name in numeric):
        values = sample.data.numbers(name)[rows]
        terms = {
            other: _dummy(sample, other, name)
            for other in numeric
            if other != name and is_curve_in(sample.data.numbers(other)[rows], values)
        }
        terms |= {
            stored_term.column: stored_term.term
            for stored_term in sample.history.stored_products
            if stored_term.covariate == name
        }
        if stored := [other for other in terms if other not in sample.at]:
            remedy = f"write its term in the formulas instead, as I({typed(name)}^2) for a square"
            if all(terms[other] for other in stored):
                remedy = f"write {in_words([f'{terms[n]} in place of {n!r}' for n in stored])}"
            yield warning(
                f"{listing(stored)} is computed from {name!r}, and stays as observed when that is "
                f"{varied.harm}.",
                [name],
                write=remedy,
            )
