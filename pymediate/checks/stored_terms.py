"""Finding the covariates that copy a term in the treatment or a mediator, the *causes*.

A candidate term v is a curve in one cause, or the product of a cause and another variable. With r()
the residual from a straight line in the term's variables, the gap to a covariate c is

    gap = 1 - corr(r(v), r(c))^2,

which no centring or scaling of the variables changes. A copy or a split of a cause is found by
sorting the rows on that cause.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymediate.arrays import TINY, Array, residualize
from pymediate.checks.score_tests import standardize
from pymediate.design.formula.names import alias, readable, typed
from pymediate.design.formula.terms import term_expressions, term_text, term_variables
from pymediate.design.multilevel import level_of
from pymediate.design.sample import Sample, StoredProduct
from pymediate.design.table.columns import numbers_or_codes

EXACT, NEAR = 1e-6, 0.1  # gaps; rounding leaves a near one
_NEAR_AT_CUTOFF = 0.02  # for T * x, since x^2 is fairly near it where x decides T
FEWEST = 12  # rows, values or groups that must bear a match out: fewer match by chance
_FEWEST_FOR_PRODUCT = 4  # values of a treatment's product, which only warns: a series may be short
_MOST_ROWS, _SCREENED_ROWS = 20_000, 200  # for the decision, and for a first screen
_NEAR_IN_SCREEN = 2.5 * NEAR  # wider, since the gap in so few rows is noisy
_MOST_LEVELS = 10  # of a factor whose dummies are tried, and of a split
_HIGHEST_POWER = 4  # of a polynomial
_SMOOTH = 1e-4  # the share of a curve's variance that such a polynomial may leave
_STRAIGHT = 1e-10  # 1 - r^2 for a linear recoding
_COLLINEAR = 1e-9  # 1 - r^2 for a term's two variables, if they are one
_NO_VARIANCE = 1e-12  # the share of a variance that is left by rounding alone
_LARGEST_EXPONENT = 50  # of a cause whose exp() is tried
_CURVES: dict[str, Callable[[Array], Array]] = {
    "I({}^2)": lambda values: (values - values.mean()) ** 2,
    "exp({})": np.exp,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
}


@dataclass(frozen=True)
class StoredTerm:
    """A ``column`` that a formula would write as ``term``, in the variables ``parents``."""

    column: str
    relation: str
    parents: tuple[str, ...]
    term: str
    gap: float
    is_certain: bool


class NamedColumn(NamedTuple):
    """A column, one of its dummies, or a transform of it that the left of a formula has."""

    name: str
    text: str
    values: Array
    is_dummy: bool = False  # of a factor with more than two levels


class Candidate(NamedTuple):
    text: str
    parents: tuple[NamedColumn, ...]
    values: Array
    fewest_values: int = FEWEST


def some_rows(sample: Sample) -> Array:
    """Enough to decide, in a random order."""
    return np.random.default_rng(0).choice(len(sample), min(_MOST_ROWS, len(sample)), replace=False)


def is_curve_in(values: Array, other: Array) -> bool:
    """Whether ``values`` are a smooth function of ``other``, as its square or its log is."""
    if not np.ptp(values) or not np.ptp(other):
        return False
    powers = np.vander((other - other.mean()) / other.std(), _HIGHEST_POWER + 1)
    return bool(residualize(values - values.mean(), powers).var() < _SMOOTH * values.var())


def find_stored(sample: Sample) -> tuple[list[StoredProduct], list[StoredTerm]]:
    """The exact products of the treatment and a covariate, and all other stored terms."""
    if set(sample.formulas.terms.variables) <= set(sample.formulas.causes):
        return [], []
    rows, names = some_rows(sample), {*sample.formulas.causes, *sample.formulas.terms.variables}
    values = {name: numbers_or_codes(sample.data.column(name))[rows] for name in names}
    products, stored = _recodings(sample, values, sample.sampling.units[rows])
    causes, covariates = _variables(sample, rows, values)
    columns = [covariate for covariate in covariates if not covariate.is_dummy]
    # Inside a function, a near copy is rather a lagged value: last year's M, beside this log(M).
    plain = {factor for term in sample.formulas.terms.items for factor in term_expressions(term)}
    matches = [
        (*match, term)
        for term in _screened_candidates(causes, covariates, sample.treatment)
        if (match := _closest(term, columns))
        and (match[0] < EXACT or alias(match[1].name) in plain)
    ]
    # Where each of two columns is the treatment times the other, the longer name is the product.
    for gap, column, term in sorted(matches, key=lambda match: -len(match[1].name)):
        parents = tuple(dict.fromkeys(parent.name for parent in term.parents))
        of_treatment = parents[0] == sample.treatment and parents[-1] not in sample.formulas.causes
        known = {product.column for product in products}
        if of_treatment and (parents[-1] in known or _is_crossover(column, term)):
            continue
        if of_treatment and gap > _NEAR_AT_CUTOFF:
            continue
        is_certain = gap < EXACT and not _of_few_groups(sample, column.name)
        if of_treatment and is_certain:
            products += _with_powers(sample, column, term, columns)
        elif gap < EXACT or not (column.name in known or _of_few_groups(sample, column.name)):
            relation = f"is {'a' if gap < EXACT else 'nearly a'} function of "
            relation += " and ".join(map(repr, parents))
            stored.append(StoredTerm(column.name, relation, parents, term.text, gap, is_certain))
    # T * x^2 is also the product with a stored square; the variable with more products is x.
    counts = Counter(product.covariate for product in products)
    most = {
        product.column: counts[product.covariate]
        for product in sorted(products, key=lambda p: counts[p.covariate])
    }
    return [p for p in products if counts[p.covariate] == most[p.column]], stored


def _recodings(
    sample: Sample, values: Mapping[str, Array], units: Array
) -> tuple[list[StoredProduct], list[StoredTerm]]:
    """Copies and splits of a cause. A copy of the treatment that only multiplies covariates is as
    good as a stored product.

    With the rows sorted by the cause, ``rises`` ``(rows - 1,)`` marks where it changes, and
    ``steps`` ``(covariates, rows - 1)`` where each covariate does. One that changes only where the
    cause does is a function of it.
    """
    # An offset is meant to stay: the arms may be followed for different times.
    names = [
        n
        for n in sample.formulas.terms.without_offsets().variables
        if n not in sample.formulas.causes
    ]
    products, stored = list[StoredProduct](), list[StoredTerm]()
    for cause in sample.formulas.causes if names else ():
        # On its own, a grouping of the arms is collinear with them, which the models judge.
        has_dummies = cause == sample.treatment and sample.is_factor(cause)
        order = np.argsort(values[cause])
        ordered, columns = values[cause][order], np.stack([values[name][order] for name in names])
        rises, steps = ordered[1:] > ordered[:-1], columns[:, 1:] != columns[:, :-1]
        follows = steps.any(axis=1) & ~(steps & ~rises).any(axis=1)
        is_line = (
            _squared_correlations(ordered - ordered.mean(), columns.T - columns.mean(1))
            > 1 - _STRAIGHT
        )
        is_label = sample.is_factor(cause) or rises.sum() == 1
        for j in np.flatnonzero(follows | is_line):
            name = names[j]
            if has_dummies and not sample.formulas.terms.partners(name):
                continue
            is_copy = (is_line[j] and not sample.is_factor(name)) or (follows[j] and is_label)
            if is_copy and cause == sample.treatment and _only_multiplies_covariates(sample, name):
                products += _multiplied(sample, name)
            elif is_copy:
                relation = f"is {cause!r} in another coding"
                stored.append(StoredTerm(name, relation, (cause,), typed(cause), 0, True))
            elif follows[j] and _is_split(columns[j], steps[j].sum(), rises.sum(), units[order]):
                cuts = (ordered[1:] + ordered[:-1])[steps[j]] / 2
                term = " + ".join(f"I({typed(cause)} > {cut:.8g})" for cut in cuts)
                relation = f"splits the rows by their {cause!r}"
                stored.append(StoredTerm(name, relation, (cause,), term, 0, False))
    return products, stored


def _only_multiplies_covariates(sample: Sample, name: str) -> bool:
    terms = [names for names in map(term_variables, sample.formulas.terms.items) if name in names]
    return all(len(names) > 1 and set(names).isdisjoint(sample.formulas.causes) for names in terms)


def _multiplied(sample: Sample, copy: str) -> Iterator[StoredProduct]:
    """A product with a covariate as it is vanishes at zero."""
    terms = [term for term in sample.formulas.terms.items if copy in term_variables(term)]
    for name in sample.formulas.terms.partners(copy):
        is_plain = all(
            alias(name) in term_expressions(t) for t in terms if name in term_variables(t)
        )
        root = 0.0 if is_plain and not sample.is_factor(name) else None
        yield StoredProduct(copy, name, typed(sample.treatment), root)


def _is_split(column: Array, steps: int, rises: int, units: Array) -> bool:
    """Whether each of its few values takes one stretch of the cause, and that is no accident.

    If each of a few sites has its own dose, every trait of the sites follows from the dose.
    """
    if steps >= _MOST_LEVELS or rises < 2 * steps + 1:
        return False
    values, counts = np.unique(column, return_counts=True)
    others = np.unique(units[column != values[counts.argmax()]])
    return len(values) == steps + 1 and len(others) >= FEWEST * steps


def _variables(
    sample: Sample, rows: Array, columns: Mapping[str, Array]
) -> tuple[list[NamedColumn], list[NamedColumn]]:
    """The causes and the covariates."""
    causes, covariates = list[NamedColumn](), list[NamedColumn]()
    for name in sample.formulas.terms.variables:
        values, text = columns[name], typed(name)
        levels = np.unique(values) if sample.is_factor(name) else ()
        if len(levels) > _MOST_LEVELS:
            continue
        coded = [NamedColumn(name, text, values)]
        if len(levels) > 2:
            text = f"C({text})" if name in sample.formulas.written_factors else text
            coded = [NamedColumn(name, text, 1.0 * (values == level), True) for level in levels]
        (causes if name in sample.formulas.causes else covariates).extend(coded)
    for response in (equation.response for equation in sample.formulas.modelled):
        if response.name != response.column and not response.categorical:
            causes.append(NamedColumn(response.column, response.name, response.values[rows]))
    return causes, covariates


def _curves(cause: NamedColumn, treatment: str) -> list[str]:
    """Those that are defined for the cause, and that it has enough values to tell from a line."""
    low, high = cause.values.min(), cause.values.max()
    inner = cause.values[(cause.values > low) & (cause.values < high)]
    # If three doses go with three sites, any trait of the sites is a parabola in the dose.
    if not len(inner) or (cause.name == treatment and not np.ptp(inner)):
        return []
    is_defined = [True, max(high, -low) < _LARGEST_EXPONENT, low > 0, low >= 0, low >= 0]
    return [pattern for pattern, flag in zip(_CURVES, is_defined, strict=True) if flag]


def _screened_candidates(
    causes: list[NamedColumn], covariates: list[NamedColumn], treatment: str
) -> Iterator[Candidate]:
    """The candidates that some covariate is near to in a few rows, which is quick to see."""
    variables = [*causes, *covariates]
    columns = [
        j for j, variable in enumerate(variables) if j >= len(causes) and not variable.is_dummy
    ]
    products = [
        (j, k)
        for j, cause in enumerate(causes)
        for k in range(j + 1, len(variables))
        if variables[k].name != cause.name
    ]
    curves = [(j, text) for j, cause in enumerate(causes) for text in _curves(cause, treatment)]
    if not columns or not products:
        return
    z = _unit_rows(np.stack([variable.values[:_SCREENED_ROWS] for variable in variables]))
    first, second = np.transpose([*products, *((j, j) for j, _ in curves)])
    terms = z[first] * z[second]
    for row, (j, text) in enumerate(curves, start=len(products)):
        terms[row] = _CURVES[text](causes[j].values[:_SCREENED_ROWS])
    is_near = _gaps(_unit_rows(terms), z, first, second, columns).min(axis=1) < _NEAR_IN_SCREEN
    for row in np.flatnonzero(is_near).tolist():
        cause, other = variables[first[row]], variables[second[row]]
        if row >= len(products):
            text = curves[row - len(products)][1]
            yield Candidate(text.format(cause.text), (cause,), _CURVES[text](cause.values))
            continue
        values = (cause.values - cause.values.mean()) * (other.values - other.values.mean())
        is_mild = cause.name == treatment and second[row] >= len(causes)
        fewest = _FEWEST_FOR_PRODUCT if is_mild else FEWEST
        yield Candidate(f"{cause.text}*{other.text}", (cause, other), values, fewest)


def _unit_rows(values: Array) -> Array:
    """Each row of ``(variables, rows)`` centred and of length one, so products are correlations."""
    centred = values - values.mean(axis=1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + TINY)


def _gaps(terms: Array, z: Array, first: Array, second: Array, columns: list[int]) -> Array:
    """``(terms, columns)``: the module's gap, from correlations alone; one where it is undefined.

    ``terms`` is ``(terms, rows)`` and ``z`` is ``(variables, rows)``, both from ``_unit_rows``. A
    term v has the variables a and b, the rows ``first`` and ``second`` of ``z``, with the
    correlation r. An orthonormal basis for them is e_1 = a and e_2 = (b - r a) / sqrt(1 - r^2); for
    a curve, a = b and e_2 = 0. With v_k = v'e_k (``term_k``) and c_k = c'e_k (``column_k``) for a
    covariate c,

        gap = 1 - (v'c - v_1 c_1 - v_2 c_2)^2 / ((1 - v_1^2 - v_2^2) (1 - c_1^2 - c_2^2)).
    """
    among, with_terms, each = z @ z.T, terms @ z.T, np.arange(len(terms))
    r = among[first, second][:, None]
    scale = (r**2 < 1 - _COLLINEAR) / np.sqrt(np.maximum(1 - r**2, _COLLINEAR))
    term_1, column_1 = with_terms[each, first][:, None], among[first][:, columns]
    term_2 = (with_terms[each, second][:, None] - r * term_1) * scale
    column_2 = (among[second][:, columns] - r * column_1) * scale
    covariance = with_terms[:, columns] - term_1 * column_1 - term_2 * column_2
    term_variance, column_variance = 1 - term_1**2 - term_2**2, 1 - column_1**2 - column_2**2
    is_defined = (term_variance > _NO_VARIANCE) & (column_variance > _NO_VARIANCE)
    return 1 - is_defined * covariance**2 / np.maximum(term_variance * column_variance, TINY)


def _residualize(values: Array, variables: Sequence[NamedColumn]) -> Array:
    """What a constant and the ``variables`` leave unexplained of each column of ``values``."""
    design = standardize(np.column_stack([variable.values for variable in variables]))
    return residualize(values - values.mean(axis=0), design)


def _squared_correlations(values: Array, columns: Array) -> Array:
    """Of centred ``values`` ``(rows,)`` with each of centred ``columns`` ``(rows, k)``."""
    return (values @ columns) ** 2 / ((values @ values) * np.sum(columns**2, axis=0) + TINY)


def _closest(term: Candidate, columns: list[NamedColumn]) -> tuple[float, NamedColumn] | None:
    """The smallest gap and its column, if that is near and does not rest on a few rows.

    With the term's residual r scaled to length one, the effective number of rows is 1 / sum r^4.
    """
    term_residual = _residualize(term.values, term.parents)
    others = [column for column in columns if column.name not in {p.name for p in term.parents}]
    if not others or term_residual.var() <= _NO_VARIANCE * term.values.var():
        return None
    term_residual /= np.linalg.norm(term_residual)
    column_residuals = _residualize(
        np.column_stack([column.values for column in others]), term.parents
    )
    gaps = 1 - _squared_correlations(term_residual, column_residuals)
    gap, best = float(gaps.min()), others[int(gaps.argmin())]
    in_many_rows = FEWEST * np.sum(term_residual**4) < 1
    in_many_values = gap < EXACT and len(np.unique(best.values)) > term.fewest_values
    # Rounded, so that of two exact forms the first and plainer one is named.
    return (round(gap, 9), best) if gap < NEAR and (in_many_rows or in_many_values) else None


def _of_few_groups(sample: Sample, name: str) -> bool:
    """A trait of a few clusters can equal a product by chance, however many rows they have."""
    groupings = [
        *sample.sampling.groups.values(),
        *filter(None, [sample.sampling.cluster, sample.sampling.site]),
    ]
    return level_of(sample, name, [g for g in groupings if len(g.sizes) < 2 * FEWEST]) is not None


def _is_crossover(column: NamedColumn, term: Candidate) -> bool:
    """As sequence, period and treatment are in a crossover: each is the product of the others."""
    flips = sum(variable.values != variable.values[0] for variable in (column, *term.parents))
    return not np.any(flips % 2)


def _with_powers(
    sample: Sample, column: NamedColumn, term: Candidate, columns: list[NamedColumn]
) -> Iterator[StoredProduct]:
    """The product, and any with the covariate's powers, as a curve on each side of a cutoff has.

    Such a column is p(x) + T q(x) for polynomials p and q; the first one's ``root`` is that of q.
    """
    treatment, covariate = term.parents
    t, x = treatment.values, covariate.values
    u = (x - x.mean()) / x.std()
    root = None
    if not sample.is_factor(covariate.name):
        design = np.column_stack([np.ones(len(u)), u, (t - t.mean()), (t - t.mean()) * u])
        *_, constant, slope = np.linalg.lstsq(design, column.values, rcond=None)[0]
        digits = 4 - int(np.floor(np.log10(x.std())))
        root = round(x.mean() - constant / slope * x.std(), digits) + 0.0
    holding = [
        e.formula.terms
        for e in sample.formulas.equations
        if column.name in e.formula.terms.variables
    ]
    is_plain = all(
        covariate.name in map(readable, map(term_text, terms.items)) for terms in holding
    )
    # Beside poly(x, 2), say, T*x would repeat a column.
    text = term.text if is_plain or root is None else f"{treatment.text}:{covariate.text}"
    yield StoredProduct(column.name, covariate.name, text, root)
    lower_terms = [*term.parents, column]
    for power in range(2, min(_HIGHEST_POWER + 1, len(np.unique(x)))):
        lower_terms.append(covariate._replace(values=u**power))
        match = _closest(
            Candidate("", tuple(lower_terms), t * u**power, term.fewest_values), columns
        )
        if match is None or match[0] >= EXACT:
            return
        lower_terms.append(match[1])
        text = f"{treatment.text}:I({covariate.text}^{power})"
        yield StoredProduct(match[1].name, covariate.name, text, root)
