"""Multilevel designs: the level at which a variable varies, and what group effects need."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pymediate.design.equations import Equation
from pymediate.design.formula.groups import Group, group_name
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import Formula, term_text
from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping, coarsest
from pymediate.design.table.columns import numbers_or_codes
from pymediate.errors import MediationError

MIXED_FAMILIES = ("gaussian", "logit", "probit", "poisson")


def with_one_name_each(
    equations: Sequence[Equation], groupings: Mapping[str, Grouping]
) -> tuple[list[Equation], dict[str, Grouping]]:
    """Give groupings that divide the rows alike, as ``a:b`` and ``b:a`` do, the first name."""
    written = [group for equation in equations for group in equation.formula.groups]

    def first(group: Group) -> Group:
        grouping = groupings[group_name(group)]
        return next(other for other in written if grouping.is_same(groupings[group_name(other)]))

    renamed = []
    for equation in equations:
        random = tuple(replace(term, group=first(term.group)) for term in equation.formula.random)
        absorbed = tuple(dict.fromkeys(map(first, equation.formula.absorbed)))
        formula = replace(equation.formula, random=random, absorbed=absorbed)
        renamed.append(replace(equation, formula=formula))
    used = (group_name(group) for equation in renamed for group in equation.formula.groups)
    return renamed, {name: groupings[name] for name in used}


def groups_with_slope(equation: Equation, column: str) -> list[str]:
    """The groupings by which ``column`` has a random slope."""
    terms = equation.formula.random
    return list(dict.fromkeys(group_name(t.group) for t in terms if column in t.terms.variables))


def linked_groups(sample: Sample) -> list[str]:
    """The groupings whose random effects covary between the mediator's model and the outcome's.

    They have random effects in the first, and a random slope for the mediator in the second. There
    are none if the mediator is constant within groups.
    """
    formulas = sample.formulas
    mediator = formulas.causes[1]
    in_mediator_model = [group_name(term.group) for term in formulas.modelled[0].formula.random]
    shared = [n for n in groups_with_slope(formulas.outcome, mediator) if n in in_mediator_model]
    return shared if shared and not level_of(sample, mediator, sample.random_groups) else []


def is_constant(sample: Sample, name: str, grouping: Grouping) -> bool:
    """Whether a column is constant within each group."""
    return grouping.is_constant(numbers_or_codes(sample.data.column(name)))


def level_of(sample: Sample, name: str, groupings: Collection[Grouping]) -> Grouping | None:
    """The coarsest grouping within which a column is constant; None if it varies by row."""
    return coarsest(grouping for grouping in groupings if is_constant(sample, name, grouping))


def check_formulas(formulas: Sequence[Formula], causes: Collection[str]) -> None:
    """Refuse group terms that cannot be fitted, whatever the data.

    ``causes`` are the columns of the treatment, the mediators and the outcome.
    """
    for formula in formulas:
        if misplaced := [name for group in formula.groups for name in group if name in causes]:
            raise MediationError(
                f"{formula.text!r} has {misplaced[0]!r} after a |, where a column of groups "
                f"belongs. For a random slope write (1 + {misplaced[0]} | group)."
            )
        if formula.random and formula.absorbed:
            raise MediationError(
                f"{formula.text!r} has both random and absorbed effects. Write the absorbed groups "
                f"as C({formula.absorbed[0][0]}), or absorb them all."
            )
        if formula.groups and formula.terms.smoothed:
            raise MediationError(
                f"{formula.text!r} has both s() and groups. Use a fixed spline, cr(x, df=4)."
            )
        held = {frozenset(term.factors) for term in formula.terms.items}
        for term in (term for random in formula.random for term in random.terms.items):
            if term.degree and frozenset(term.factors) not in held:
                name = readable(term_text(term))
                raise MediationError(
                    f"{formula.text!r} has a random slope for {name} but no average one, which "
                    f"would force that to be zero. Add {name} outside the brackets too."
                )


def check_sample(sample: Sample) -> None:
    """Refuse group terms that these rows cannot identify."""
    for grouping in sample.sampling.groups.values():
        grouping.check_is_a_level()
    for equation in sample.formulas.equations:
        for grouping in sample.absorbed_in(equation):
            _check_varies_within(sample, equation, grouping)
        for random in equation.formula.random:
            _check_slopes(
                sample, random.terms.variables, sample.sampling.groups[group_name(random.group)]
            )
    if sample.sampling.cluster:
        _check_clusters(sample, sample.sampling.cluster)
    if sample.formulas.has_random_slopes:
        _check_both_paths(sample)
    if sample.formulas.unlinked and sample.is_crossed:
        raise MediationError(
            "With crossed groups no independent units show how parallel mediators' errors go "
            "together. Absorb the groups, as in '| a + b', or keep one random term."
        )


def _check_varies_within(sample: Sample, equation: Equation, grouping: Grouping) -> None:
    needed = [name for name in sample.formulas.causes if name in equation.formula.terms.variables]
    for name in [*needed, equation.response.column]:
        if is_constant(sample, name, grouping):
            raise MediationError(
                f"{name!r} is constant within each group of {grouping.column!r}, so absorbing "
                f"those groups leaves nothing of it. Write (1 | {grouping.column}) instead."
            )


def _check_slopes(sample: Sample, names: Sequence[str], grouping: Grouping) -> None:
    for name in names:
        if is_constant(sample, name, grouping):
            raise MediationError(
                f"{name!r} is constant within each group of {grouping.column!r}, so no group has a "
                f"slope of its own in it. Leave it out of the term for {grouping.column!r}."
            )


def _check_clusters(sample: Sample, cluster: Grouping) -> None:
    for grouping in sample.random_groups:
        if not cluster.holds(grouping):
            raise MediationError(
                f"The errors are clustered by {cluster.column!r}, which splits the groups of "
                f"{grouping.column!r}, and those have random effects. Give cluster= a column that "
                "holds whole groups, or use only random or only absorbed effects and no cluster."
            )


def _check_both_paths(sample: Sample) -> None:
    """Random slopes on both T -> M and M -> Y need a mediator that varies within groups."""
    mediator, name = sample.formulas.modelled[0], sample.formulas.causes[1]
    if level := level_of(sample, name, sample.random_groups):
        varied = groups_with_slope(sample.formulas.outcome, name)
        if set(varied) & set(groups_with_slope(mediator, sample.treatment)):
            raise MediationError(
                f"Slopes on both paths need a mediator that varies by row, and {name!r} is "
                f"constant within the groups of {level.column!r}. Analyse those groups' means, "
                "one row for each."
            )
