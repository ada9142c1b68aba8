"""An equation's model in a sample with groups. This chooses it; ``fitting/multilevel/`` fits it.

    y ~ x | g          absorbed: eta = x'beta + alpha_g, with a fixed effect for each group
    y ~ x + (z | g)    mixed: eta = x'beta + z'u_g, with normal random effects u_g

A response that is constant within groups is fitted on one row for each group, with the groups'
means of the design. It keeps only the random effects of higher levels. Where the outcome's random
effects may covary with the mediator's, the outcome's model is linked to the mediator's fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pymediate.arrays import Array
from pymediate.design.equations import Equation
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.matrices import Matrix
from pymediate.design.formula.terms import RandomTerm
from pymediate.design.multilevel import is_constant, level_of, linked_groups
from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping
from pymediate.errors import MediationError, capitalized, listing
from pymediate.families import make_family
from pymediate.fitting.basis import find_basis
from pymediate.fitting.multilevel.absorbed import fit_absorbed
from pymediate.fitting.multilevel.correlated_effects import fit_correlated_effects
from pymediate.fitting.multilevel.group_level import GroupLevelRegression, group_means
from pymediate.fitting.multilevel.mixed import fit_mixed
from pymediate.fitting.multilevel.random_design import Factor
from pymediate.fitting.regression import Regression, fit_regression


def fit_grouped(sample: Sample, equation: Equation, matrix: Matrix, title: str) -> Regression:
    """Fitted once for all contrasts and settings. The mediator's must come before the outcome's."""
    key = equation.response.column
    if key not in sample.data.slow_fits:
        sample.data.slow_fits[key] = _fit(sample, equation, matrix, title)
    return sample.data.slow_fits[key]


def _fit(sample: Sample, equation: Equation, matrix: Matrix, title: str) -> Regression:
    response, formula = equation.response, equation.formula
    names = {"title": title, "response": response.name}
    if formula.absorbed:
        assert sample.sampling.cluster is not None
        absorbed = sample.absorbed_in(equation)
        return fit_absorbed(
            matrix, response.values, sample.weights, absorbed, sample.sampling.cluster, **names
        )
    y, weights, random = response.values, sample.weights, formula.random
    if level := level_of(sample, response.column, sample.random_groups):
        _check_causes(sample, equation, level)
        matrix = replace(matrix, values=group_means(np.asarray(matrix.values), level))
        y, weights = y[level.first], np.ones(len(level.first))
        random = tuple(term for term in random if _is_above(sample, term, level))
    family = make_family(response.family, len(response.levels))
    model = fit_regression(family, matrix, y, weights, **names)  # type: ignore[arg-type]
    if random:
        factors = _factors(sample, random, level, title)
        if family.identity_link:
            _check_rows_are_left(factors, title)
        linked = linked_groups(sample)
        if linked and equation is sample.formulas.outcome:
            model = fit_correlated_effects(
                model, factors, sample.data.slow_fits[sample.formulas.causes[1]], linked
            )
        else:
            model = fit_mixed(model, factors, by_column=bool(linked))
    return GroupLevelRegression.of(model, level) if level else model


def _is_above(sample: Sample, term: RandomTerm, level: Grouping) -> bool:
    """Whether the term's groups are strictly coarser than those of ``level``."""
    grouping = sample.sampling.groups[group_name(term.group)]
    return grouping.holds(level) and not level.holds(grouping)


def _check_causes(sample: Sample, equation: Equation, level: Grouping) -> None:
    """Refuse a group-level response whose formula has a row-level mediator."""
    for name in sample.formulas.causes[1:]:
        if name in equation.formula.terms.variables and not is_constant(sample, name, level):
            raise MediationError(
                f"{equation.response.name!r} is constant within each group of {level.column!r}, so "
                f"it cannot depend on a row's own {name!r}. Use the group's mean of {name!r}."
            )


def _factors(
    sample: Sample, terms: Sequence[RandomTerm], level: Grouping | None, title: str
) -> list[Factor]:
    """The columns z of each grouping, in blocks whose random effects are correlated.

    A term is one block, or with ``||`` one for each column.
    """
    by_group: dict[str, list[Matrix]] = {}
    for term in terms:
        matrix = sample.design(term.terms).matrix
        values = np.asarray(matrix.values)
        values = group_means(values, level) if level else values
        places = np.arange(len(matrix.columns))
        by_group.setdefault(group_name(term.group), []).extend(
            Matrix(values[:, block], tuple(matrix.columns[j] for j in block))
            for block in ([places] if term.correlated else places[:, None])
        )
    groupings = [sample.sampling.groups[name] for name in by_group]
    for j, first in enumerate(groupings):
        if same := [g.column for g in groupings[:j] if g.is_same(first)]:
            raise MediationError(
                f"{same[0]!r} and {first.column!r} are the same groups, so their random effects "
                "cannot be told apart. Keep one of the terms."
            )
    return [
        _factor(grouping.take(level.first) if level else grouping, blocks, title)
        for grouping, blocks in zip(groupings, by_group.values(), strict=True)
    ]


def _factor(grouping: Grouping, blocks: Sequence[Matrix], title: str) -> Factor:
    """Each block is put in an orthogonal basis, so that no scale reaches the fitting."""
    columns = tuple(column for block in blocks for column in block.columns)
    names = tuple(column.name for column in columns)
    values: Array = np.hstack([block.values for block in blocks])
    if not names or find_basis(Matrix(values, columns)).dropped.size:
        raise MediationError(
            f"The random effects of {grouping.column!r} in {title} ({listing(names) or 'none'}) "
            f"are empty or collinear. Write each once, as in (1 + x | {grouping.column})."
        )
    scaling = block_diag(*(find_basis(block).transform for block in blocks))
    sizes = tuple(len(block.columns) for block in blocks)
    return Factor(grouping.column, grouping.compact, names, values @ scaling, scaling, sizes)


def _check_rows_are_left(factors: Sequence[Factor], title: str) -> None:
    for factor in factors:
        if np.bincount(factor.codes).max() <= len(factor.names):
            raise MediationError(
                f"{capitalized(title)} has {len(factor.names)} random effects for each group of "
                f"{factor.group!r}, and no group has more rows than that, so they cannot be told "
                f"from the rows' errors. Keep (1 | {factor.group})."
            )
