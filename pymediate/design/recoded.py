"""Covariates that are the treatment or a mediator over again: centred, relabelled, split, or
averaged within groups. Like a stored product, they would stay as observed in a counterfactual."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from pymediate.arrays import Array, residuals
from pymediate.design.formula.names import alias, typed
from pymediate.design.formula.terms import term_expressions, term_variables
from pymediate.design.multilevel import is_constant
from pymediate.design.sample import Sample, StoredProduct
from pymediate.design.table.columns import numbers_or_codes
from pymediate.errors import MediationError, Note, listing

_MOST_ROWS, _MOST_STEPS = 20_000, 9
_FEWEST = 12  # units that must bear each step out, and groups a mean: fewer match by chance
_EXACT, _NEAR, _SMOOTH = 1e-10, 1e-3, 1e-4  # gaps


def check_recoded(
    sample: Sample, rows: Array, columns: Mapping[str, Array]
) -> tuple[list[Note], list[StoredProduct]]:
    """An error where a column can only be a copy; a warning where it may be one by chance.

    A copy of the treatment that only multiplies covariates is as good as a stored product.
    ``columns`` has the causes and the covariates, in the ``rows``.
    """
    # An offset is meant to stay: the arms may be followed for different times.
    used, notes = sample.terms.without_offsets().variables, list[Note]()
    covariates = [name for name in used if name not in sample.causes]
    products = list[StoredProduct]()
    for cause in sample.causes:
        order, is_factor = np.argsort(columns[cause]), sample.is_factor(cause)
        own = columns[cause][order]
        rises = own[1:] > own[:-1]
        is_label = is_factor or rises.sum() == 1
        # On its own, a grouping of the arms is collinear with them, which the models judge.
        has_dummies = cause == sample.treatment and is_factor
        for name in filter(sample.terms.partners, covariates) if has_dummies else covariates:
            column = columns[name][order]
            steps = column[1:] != column[:-1]
            follows = steps.any() and not (steps & ~rises).any()
            is_line = _gap(own, column) < _EXACT and not sample.is_factor(name)
            is_copy = is_line or (follows and is_label)
            if is_copy and cause == sample.treatment and _only_multiplies_covariates(sample, name):
                products += _products(sample, name, own, column)
            elif is_copy:
                raise MediationError(
                    f"The column {name!r} is {cause!r} in another coding. It {harm(cause)} "
                    f"{remedy(sample, name, [cause], typed(cause))}"
                )
            elif follows and _is_split(column, steps.sum(), rises.sum(), sample.units[rows[order]]):
                notes.append(_split(sample, name, cause, (own[1:] + own[:-1])[steps] / 2))
    return [*notes, *_group_means(sample, covariates)][:1], products


def _only_multiplies_covariates(sample: Sample, name: str) -> bool:
    terms = [names for names in map(term_variables, sample.terms.items) if name in names]
    return all(len(names) > 1 and set(names).isdisjoint(sample.causes) for names in terms)


def _products(sample: Sample, name: str, treatment: Array, copy: Array) -> Iterator[StoredProduct]:
    arms: tuple[Any, ...] = ()
    if sample.is_factor(sample.treatment) and len(np.unique(copy)) == 2:
        codes = np.unique(treatment[copy == copy.max()])
        arms = tuple(level_at(sample, sample.treatment, code) for code in codes)
    terms = [term for term in sample.terms.items if name in term_variables(term)]
    for covariate in sample.terms.partners(name):
        is_plain = not sample.is_factor(covariate) and all(
            alias(covariate) in term_expressions(term)
            for term in terms
            if covariate in term_variables(term)
        )
        zeros = (0.0,) if is_plain else ()
        yield StoredProduct(name, covariate, typed(sample.treatment), zeros, arms)


def level_at(sample: Sample, name: str, code: float) -> Any:
    """The value of a factor that ``numbers_or_codes`` gives as ``code``."""
    levels = sample.levels(name)
    return code if levels is None else levels[int(code)]


def some_rows(sample: Sample) -> Array:
    """Enough to decide, in a random order."""
    return np.random.default_rng(0).choice(len(sample), min(_MOST_ROWS, len(sample)), replace=False)


def harm(cause: str) -> str:
    return f"would stay as observed when {cause!r} is changed, and the effects would be wrong."


def remedy(sample: Sample, column: str, parents: list[str], term: str) -> str:
    """A mediator's term cannot stand in its own formula."""
    for own in sample.modelled:
        if own.response.column in parents and column in own.formula.terms.variables:
            return (
                f"Leave it out of the formula of {own.response.name!r}, and write {term} in its "
                "place in the outcome formula."
            )
    return f"Write {term} in its place in the formulas."


def is_curve_in(values: Array, other: Array) -> bool:
    """Whether ``values`` are a smooth function of ``other``, as its square or its log is."""
    if not np.ptp(values) or not np.ptp(other):
        return False
    powers = np.vander((other - other.mean()) / other.std(), 5)
    return bool(residuals(values - values.mean(), powers).var() < _SMOOTH * values.var())


def stored_functions(sample: Sample, name: str) -> list[str]:
    """The other covariates that were computed from this one, as a stored square was."""
    stored = [one.column for one in sample.stored_products if one.covariate == name]
    numeric = [n for n in sample.pretreatment_terms().variables if not sample.is_factor(n)]
    if name in numeric:
        rows = some_rows(sample)
        own = sample.numbers(name)[rows]
        stored += [n for n in numeric if n != name and is_curve_in(sample.numbers(n)[rows], own)]
    return list(dict.fromkeys(stored))


def left_behind(stored: list[str], name: str, change: str, consequence: str) -> list[Note]:
    """A warning, if there are ``stored_functions`` that would have to change with ``name``."""
    text = (
        f"{listing(stored)} is computed from {name!r}, and stays as observed when that is "
        f"{change}, so {consequence}. Write its term in the formulas instead, as in "
        f"I({typed(name)}^2)."
    )
    return [Note(text, warn=True)] if stored else []


def benchmark_notes(sample: Sample, names: Iterable[str]) -> list[Note]:
    consequence = "the benchmark looks far too weak"
    return [
        note
        for name in names
        for note in left_behind(stored_functions(sample, name), name, "left out", consequence)
    ]


def one_arm_columns(sample: Sample, columns: Mapping[str, Array], rows: Array) -> Iterator[Note]:
    """Those that are zero throughout one arm and vary in the other, as T * x is without its x."""
    if sample.treatment_values != 2:
        return
    is_first = columns[sample.treatment] == columns[sample.treatment].min()
    for name, arm in product(columns, (is_first, ~is_first)):
        if name == sample.treatment or sample.is_factor(name) or columns[name][arm].any():
            continue
        others = columns[name][~arm]
        # The units of this arm that would not be zero, were it like the other.
        expected = len(np.unique(sample.units[rows[arm]])) * np.mean(others != 0)
        if len(np.unique(others)) > _FEWEST and expected >= _FEWEST:
            treatment = sample.treatment
            text = (
                f"The column {name!r} is zero throughout one arm of {treatment!r}, as a product "
                f"with it is. It stays as observed when {treatment!r} is changed, so the effects "
                f"are not the average ones: in linear models, they are those where {name!r} is "
                "zero in both arms. For the average effects, write the product in the formulas, as "
                f"{typed(treatment)}*x for a covariate x. If {treatment!r} causes the column, "
                "leave it out."
            )
            yield Note(text, warn=True)


def _gap(first: Array, second: Array) -> float:
    """One less the squared correlation."""
    first, second = first - first.mean(), second - second.mean()
    return float(1 - (first @ second) ** 2 / ((first @ first) * (second @ second) + 1e-300))


def _is_split(column: Array, steps: int, rises: int, units: Array) -> bool:
    """Whether each of its few values takes one stretch of the cause, and that is no accident.

    If each of a few sites has its own dose, every trait of the sites follows from the dose.
    """
    if steps > _MOST_STEPS or rises < 2 * steps + 1:
        return False
    values, counts = np.unique(column, return_counts=True)
    others = np.unique(units[column != values[counts.argmax()]])
    return len(values) == steps + 1 and len(others) >= _FEWEST * steps


def _split(sample: Sample, name: str, cause: str, cuts: Array) -> Note:
    term = " + ".join(f"I({typed(cause)} > {cut:.8g})" for cut in cuts)
    text = (
        f"The column {name!r} splits the rows by their {cause!r}. If it was computed that way, it "
        f"{harm(cause)} {remedy(sample, name, [cause], term)}"
    )
    return Note(text, warn=True)


def _group_means(sample: Sample, covariates: list[str]) -> Iterator[Note]:
    """Where whole groups are treated, a group's mean holds all of the effect on the mediator."""
    groupings = [*sample.groups.values(), *filter(None, [sample.cluster])]
    for grouping, equation in product(groupings, sample.mediators):
        mediator = equation.response
        if not _FEWEST <= len(grouping.sizes) < len(sample) or mediator.family == "multinomial":
            continue
        if not is_constant(sample, sample.treatment, grouping):
            continue
        means = (np.bincount(grouping.compact, mediator.values) / grouping.sizes)[grouping.compact]
        for name in covariates:
            if _gap(means, numbers_or_codes(sample.frame[alias(name)])) < _NEAR:
                text = (
                    f"The column {name!r} is the mean of {mediator.name!r} in each group of "
                    f"{grouping.column!r}. As a covariate it {harm(sample.treatment)} Leave it "
                    f"out of the formula of {mediator.name!r}, and make it a further mediator: "
                    f"'{typed(name)} ~ {typed(sample.treatment)} + ...'."
                )
                yield Note(text, warn=True)
