"""The groups that formulas name, and how a variable stands to them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pymediate.design.equations import Equation
from pymediate.design.formula.groups import Group, group_name
from pymediate.design.groupings import Grouping, coarsest
from pymediate.design.sample import Sample
from pymediate.design.table.columns import numbers_or_codes


def with_one_name_each(
    equations: Sequence[Equation], groupings: Mapping[str, Grouping]
) -> tuple[list[Equation], dict[str, Grouping]]:
    """The same groups may be written in several ways, as ``a:b`` and ``b:a``. The first stands."""
    written = [group for equation in equations for group in equation.formula.groups]

    def first(group: Group) -> Group:
        own = groupings[group_name(group)]
        return next(other for other in written if own.is_same(groupings[group_name(other)]))

    renamed = []
    for equation in equations:
        random = tuple(replace(term, group=first(term.group)) for term in equation.formula.random)
        absorbed = tuple(dict.fromkeys(map(first, equation.formula.absorbed)))
        formula = replace(equation.formula, random=random, absorbed=absorbed)
        renamed.append(replace(equation, formula=formula))
    used = (group_name(group) for equation in renamed for group in equation.formula.groups)
    return renamed, {name: groupings[name] for name in used}


def groups_with_slope(equation: Equation, column: str) -> list[str]:
    terms = equation.formula.random
    return list(dict.fromkeys(group_name(t.group) for t in terms if column in t.terms.variables))


def linked_groups(sample: Sample) -> list[str]:
    """Those whose random effects covary between the models, since the outcome's slope in the
    mediator is one of them."""
    own = [group_name(term.group) for term in sample.formulas.modelled[0].formula.random]
    shared = [
        n for n in groups_with_slope(sample.formulas.outcome, sample.formulas.causes[1]) if n in own
    ]
    return (
        shared
        if shared and not level_of(sample, sample.formulas.causes[1], sample.random_groups)
        else []
    )


def is_constant(sample: Sample, name: str, grouping: Grouping) -> bool:
    return grouping.is_constant(numbers_or_codes(sample.data.column(name)))


def level_of(sample: Sample, name: str, groupings: Collection[Grouping]) -> Grouping | None:
    """The coarsest grouping within which a column is constant; None if it varies by row."""
    return coarsest(grouping for grouping in groupings if is_constant(sample, name, grouping))
