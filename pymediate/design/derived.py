"""Covariates that were computed from the treatment or a mediator before the call.

A counterfactual sets those variables and evaluates the formula again. A product or a square that
is stored as a column would stay as observed, and the effects would be wrong. Only a product of the
treatment and a covariate still has a meaning: it gives the effect where that covariate is zero.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymediate.arrays import Array, residuals
from pymediate.design.formula.names import alias, readable, typed
from pymediate.design.formula.terms import term_expressions, term_text
from pymediate.design.multilevel import level_of
from pymediate.design.recoded import (
    check_recoded,
    harm,
    is_curve_in,
    level_at,
    one_arm_columns,
    remedy,
    some_rows,
)
from pymediate.design.sample import Sample, StoredProduct
from pymediate.design.table.columns import numbers_or_codes
from pymediate.errors import MediationError, Note

# Shares of what is not linear in a term, that a column leaves unexplained.
_EXACT, _NEAR = 1e-6, 0.1
_FEWEST = 12  # rows or values that must bear a match out: rare dummies and outliers match by chance
_FEWEST_FOR_PRODUCT = 4  # of the treatment and a covariate, which only warns: a series may be short
_MOST_LEVELS, _FEW_GROUPS, _HIGHEST_POWER = 10, 24, 4


class Variable(NamedTuple):
    """A column, one of its dummies, or a transform of it that the left of a formula has."""

    name: str
    text: str
    values: Array
    level: float | None = None  # of a factor with more than two


class Term(NamedTuple):
    pattern: str
    parents: tuple[Variable, ...]
    values: Array
    fewest_values: int = _FEWEST

    @property
    def text(self) -> str:
        return self.pattern.format(*(parent.text for parent in self.parents))

    @property
    def key(self) -> Hashable:
        return self.text, *(parent.level for parent in self.parents)


def check_derived(sample: Sample) -> Sample:
    """The sample with its stored products of the treatment and a covariate.

    An exact copy of any other term is an error; a near one, as rounding leaves, gets a warning.
    """
    rows, names = some_rows(sample), {*sample.causes, *sample.terms.variables}
    read = {name: numbers_or_codes(sample.frame[alias(name)])[rows] for name in names}
    notes, products = check_recoded(sample, rows, read)
    causes, covariates = _variables(sample, rows, read)
    # A dummy of a larger factor may be multiplied, but is no stored column.
    columns = [one for one in covariates if one.level is None]
    doubtful = []
    # Where each of two columns is the treatment times the other, the longer name is the product.
    matches = _matches(sample, causes, covariates, columns)
    for gap, column, term in sorted(matches, key=lambda match: -len(match[1].name)):
        treatment, covariate = term.parents[0], term.parents[-1]
        if treatment.name != sample.treatment or covariate.name in sample.causes:
            doubtful.append((gap, column, term))
        elif covariate.name in (product.column for product in products):
            continue
        elif _is_certain(gap, column, term, sample):
            products += _with_powers(sample, column, term, columns)
        elif not _is_curve_at_cutoff(column, covariate, columns):
            doubtful.append((gap, column, term))
    products = [one for one in products if not _is_by_stored_power(one, products, read)]
    stored = {product.column for product in products}
    doubtful = [match for match in doubtful if match[0] < _EXACT or match[1].name not in stored]
    if doubtful:
        verdict = _verdict(*min(doubtful, key=lambda match: match[0]), sample)
        notes = notes or [verdict]
    if not notes:
        names = {sample.treatment, *sample.pretreatment_terms().variables} - stored
        names &= {sample.treatment, *sample.terms.without_offsets().variables}
        notes = list(one_arm_columns(sample, {n: read[n] for n in sorted(names)}, rows))[:1]
    return replace(sample, stored_products=tuple(products)).noting(*notes)


def _is_curve_at_cutoff(column: Variable, covariate: Variable, columns: list[Variable]) -> bool:
    """Whether both are powers of one variable. If it sets T, then x^2 is near T * x, and so on."""
    return any(
        is_curve_in(column.values, base.values) and is_curve_in(covariate.values, base.values)
        for base in columns
    )


def _is_by_stored_power(
    product: StoredProduct, products: list[StoredProduct], columns: Mapping[str, Array]
) -> bool:
    """Whether it is T times a stored x^2, say, and is also among the ``products`` as T * x^2."""
    own = columns[product.covariate]
    bases = {other.covariate for other in products if other.column == product.column}
    return any(
        is_curve_in(own, columns[name])
        and _counts(products, name) > _counts(products, product.covariate)
        for name in bases - {product.covariate}
    )


def _counts(products: list[StoredProduct], covariate: str) -> int:
    return sum(product.covariate == covariate for product in products)


def _matches(
    sample: Sample, causes: list[Variable], covariates: list[Variable], columns: list[Variable]
) -> list[tuple[float, Variable, Term]]:
    """Each term that one of the ``columns`` copies, with that column and the gap between them."""
    if not (suspects := _suspects(causes, covariates, sample.treatment)):
        return []
    matches = [
        (*match, term)
        for term in _terms(causes, covariates, sample.treatment)
        if term.key in suspects and (match := _closest(term, columns))
    ]
    # Inside a function, a near copy is rather a lagged value: last year's M, beside this log(M).
    plain = {factor for term in sample.terms.items for factor in term_expressions(term)}
    return [
        (gap, column, term)
        for gap, column, term in matches
        if gap < _EXACT or (alias(column.name) in plain and not _of_few_groups(column, sample))
    ]


def _with_powers(
    sample: Sample, column: Variable, term: Term, columns: list[Variable]
) -> list[StoredProduct]:
    """The product, and any with the covariate's powers, as a curve on each side of a cutoff has."""
    treatment, covariate = term.parents
    t, x = treatment.values, covariate.values
    u = (x - x.mean()) / x.std()
    slopes = _treatment_slopes(column.values, t, u, 1)
    root = -slopes[0] / slopes[1]
    arms = () if treatment.level is None else (level_at(sample, treatment.name, treatment.level),)
    zeros = _zeros(sample, covariate, x.mean() + root * x.std())
    formulas = [e.formula.terms for e in sample.equations]
    holding = [terms for terms in formulas if column.name in terms.variables]
    # Beside poly(x, 2), say, T*x would repeat a column.
    is_plain = all(covariate.name in map(readable, map(term_text, own.items)) for own in holding)
    text = term.text
    if not is_plain and not sample.is_factor(covariate.name):
        text = f"{treatment.text}:{covariate.text}"
    found = [StoredProduct(column.name, covariate.name, text, zeros, arms)]
    lower = [*term.parents, column]
    for power in range(2, min(_HIGHEST_POWER + 1, len(np.unique(x)))):
        lower.append(covariate._replace(values=u**power))
        match = _closest(Term("", tuple(lower), t * u**power, term.fewest_values), columns)
        if match is None or match[0] >= _EXACT:
            break
        lower.append(stored := match[1])
        slopes = _treatment_slopes(stored.values, t, u, power)
        vanishes = abs(np.polynomial.polynomial.polyval(root, slopes)) < 1e-4 * np.abs(slopes).max()
        text = f"{treatment.text}:I({covariate.text}^{power})"
        shared = zeros if vanishes else ()
        found.append(StoredProduct(stored.name, covariate.name, text, shared, arms))
    return found


def _treatment_slopes(values: Array, t: Array, u: Array, degree: int) -> Array:
    """The coefficients of q, in values = p(u) + t * q(u) with polynomials p and q."""
    powers, standardized = np.vander(u, degree + 1, increasing=True), (t - t.mean()) / t.std()
    design = np.hstack([powers, standardized[:, None] * powers])
    return np.asarray(np.linalg.lstsq(design, values - values.mean(), rcond=None)[0][degree + 1 :])


def _zeros(sample: Sample, covariate: Variable, root: float) -> tuple[Any, ...]:
    """The covariate's values at which its number, code or dummy equals ``root``."""
    root = round(root, 4 - int(np.floor(np.log10(covariate.values.std())))) + 0.0
    if not sample.is_factor(covariate.name):
        return (root,)
    codes = np.unique(numbers_or_codes(sample.frame[alias(covariate.name)]))
    values = codes if covariate.level is None else codes == covariate.level
    return tuple(level_at(sample, covariate.name, code) for code in codes[values == root])


def _suspects(causes: list[Variable], covariates: list[Variable], treatment: str) -> set[Hashable]:
    """The terms that the covariates nearly span in a few rows, which is quick to see."""
    few = 200 + 2 * len(covariates)
    causes, covariates = (
        [one._replace(values=one.values[:few]) for one in own] for own in (causes, covariates)
    )
    if not covariates or not (terms := list(_terms(causes, covariates, treatment))):
        return set()
    values = np.column_stack([term.values for term in terms])
    left = np.var(_beyond(values, [*causes, *covariates]), axis=0)
    spanned = left < 2 * _NEAR * np.var(_beyond(values, causes), axis=0)
    return {term.key for term, flag in zip(terms, spanned, strict=True) if flag}


def _verdict(gap: float, column: Variable, term: Term, sample: Sample) -> Note:
    names = list(dict.fromkeys(parent.name for parent in term.parents))
    function = f"function of {' and '.join(map(repr, names))}"
    finding = f"The column {column.name!r} is {'a' if gap < _EXACT else 'nearly a'} {function}."
    advice = f"{harm(names[0])} {remedy(sample, column.name, names, term.text)}"
    if _is_certain(gap, column, term, sample):
        raise MediationError(f"{finding} It {advice}")
    text = f"{finding} If it was computed that way, it {advice}"
    return Note(text, warn=not _is_crossover(column, term, sample))


def _is_certain(gap: float, column: Variable, term: Term, sample: Sample) -> bool:
    """Whether the column can only have been computed as the term."""
    return gap < _EXACT and not (
        _is_crossover(column, term, sample) or _of_few_groups(column, sample)
    )


def _of_few_groups(column: Variable, sample: Sample) -> bool:
    """A trait of a few clusters can equal a product by chance, however many rows they have."""
    groupings = [*sample.groups.values(), *filter(None, [sample.cluster, sample.site])]
    few = [own for own in groupings if len(own.sizes) < _FEW_GROUPS]
    return level_of(sample, column.name, few) is not None


def _is_crossover(column: Variable, term: Term, sample: Sample) -> bool:
    """As sequence, period and treatment are in a crossover: each is the product of the others."""
    variables = column, *term.parents
    flips = sum(one.values != one.values[0] for one in variables)
    causes = {one.name for one in variables} & set(sample.causes)
    return causes == {sample.treatment} and len(variables) == 3 and not np.any(flips % 2)


def _variables(
    sample: Sample, rows: Array, columns: Mapping[str, Array]
) -> tuple[list[Variable], list[Variable]]:
    """The causes and the covariates."""
    causes, covariates = list[Variable](), list[Variable]()
    for name in sample.terms.variables:
        values, text = columns[name], typed(name)
        levels = np.unique(values) if sample.is_factor(name) else np.empty(0)
        if len(levels) > _MOST_LEVELS:
            continue
        own = [Variable(name, text, values)]
        if len(levels) > 2:
            text = f"C({text})" if name in sample.written_factors else text
            own = [Variable(name, text, 1.0 * (values == level), level) for level in levels]
        (causes if name in sample.causes else covariates).extend(own)
    for response in (equation.response for equation in sample.modelled):
        if response.name != response.column and not response.categorical:
            causes.append(Variable(response.column, response.name, response.values[rows]))
    return causes, covariates


def _terms(causes: list[Variable], covariates: list[Variable], treatment: str) -> Iterator[Term]:
    for number, cause in enumerate(causes):
        values, centred = cause.values, cause.values - cause.values.mean()
        for other in [*causes[number + 1 :], *covariates]:
            if other.name != cause.name:
                is_mild = cause.name == treatment and all(other is not one for one in causes)
                product = centred * (other.values - other.values.mean())
                yield Term(
                    "{}*{}", (cause, other), product, _FEWEST_FOR_PRODUCT if is_mild else _FEWEST
                )
        # If three doses go with three sites, any trait of the sites is a parabola in the dose.
        if len(np.unique(values)) <= (3 if cause.name == treatment else 2):
            continue
        yield Term("I({}^2)", (cause,), centred**2)
        if np.abs(values).max() < 50:
            yield Term("exp({})", (cause,), np.exp(values))
        if values.min() > 0:
            yield Term("log({})", (cause,), np.log(values))
        if values.min() >= 0:
            yield Term("log1p({})", (cause,), np.log1p(values))
            yield Term("sqrt({})", (cause,), np.sqrt(values))


def _beyond(values: Array, variables: Sequence[Variable]) -> Array:
    """What a constant and the ``variables`` leave unexplained of each column of ``values``."""
    design = np.column_stack([one.values for one in variables])
    design = (design - design.mean(axis=0)) / (design.std(axis=0) + 1e-300)
    return residuals(values - values.mean(axis=0), design)


def _closest(term: Term, covariates: list[Variable]) -> tuple[float, Variable] | None:
    """The covariate that is the term, but for a straight line in its parents; and the gap."""
    own = _beyond(term.values, term.parents)
    others = [one for one in covariates if one.name not in {p.name for p in term.parents}]
    if not others or own.var() <= 1e-12 * term.values.var():
        return None
    own /= np.linalg.norm(own)
    rest = _beyond(np.column_stack([one.values for one in others]), term.parents)
    gaps = 1 - (own @ rest) ** 2 / (np.sum(rest**2, axis=0) + 1e-300)
    gap, best = float(gaps.min()), others[int(gaps.argmin())]
    in_many_rows = _FEWEST * np.sum(own**4) < 1
    in_many_values = gap < _EXACT and len(np.unique(best.values)) > term.fewest_values
    # Rounded, so that of two exact forms the first and plainer one is named.
    return (round(gap, 9), best) if gap < _NEAR and (in_many_rows or in_many_values) else None
