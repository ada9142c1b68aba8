"""What a call says of its variables, read before any row is looked at."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymediate.design.causal_order import column_of, in_order, shared_treatment
from pymediate.design.formula.names import readable, variables
from pymediate.design.formula.terms import (
    Formula,
    build_formula,
    group_columns,
    split_mediators,
    split_sides,
)
from pymediate.design.formula.tokens import Vocabulary
from pymediate.errors import MediationError, listing, suggestion


@dataclass(frozen=True)
class Specification:
    """The arguments that decide which rows and columns are analysed."""

    mediator_formula: str | Sequence[str]
    outcome_formula: str
    treatment_formula: str | None = None
    treatment: str | None = None
    mediator_family: str | Mapping[str, str] = "auto"
    outcome_family: str = "auto"
    weights: str | None = None
    cluster: str | None = None
    site: str | None = None
    by: str | None = None
    post_treatment: Sequence[str] = ()
    direct_path: bool = True
    contrasts: Sequence[tuple[Any, Any]] = ()
    held: Sequence[str] = ()
    confounders: Sequence[str] = ()  # the formulas of those that the treatment affects


@dataclass(frozen=True)
class Parsed:
    """``modelled`` is in causal order: that many ``confounders``, and then the mediators.

    ``families`` are by column, and ``assignment`` is the treatment's formula.
    """

    modelled: list[Formula]
    confounders: int
    outcome: Formula
    assignment: Formula | None
    treatment: str
    families: Mapping[str, str]

    @property
    def formulas(self) -> list[Formula]:
        return [*self.modelled, self.outcome, *filter(None, [self.assignment])]


def parse(spec: Specification, vocabulary: Vocabulary) -> Parsed:
    groups = [split_mediators(t, vocabulary) for t in (spec.confounders, spec.mediator_formula)]
    if not groups[1]:
        raise MediationError("The list of mediator formulas is empty. Give at least one.")
    last = split_sides(spec.outcome_formula, vocabulary, "outcome")
    taken = {spec.weights, spec.cluster, spec.site, spec.by, *variables(last[0])}
    taken |= group_columns(last[1], "outcome").union(
        *(group_columns(sides[1], "mediator") for group in groups for _, sides in group)
    )
    with_mediators = [name for name in vocabulary.columns if name not in taken]
    lefts = {name for group in groups for _, sides in group for name in variables(sides[0])}
    before = [name for name in with_mediators if name not in lefts]
    confounders, mediators = (
        in_order([build_formula(text, sides, before, "mediator") for text, sides in group])
        for group in groups
    )
    outcome = build_formula(spec.outcome_formula, last, with_mediators, "outcome")
    _check_confounders(confounders, mediators, outcome)
    modelled = [*confounders, *mediators]
    treatment = shared_treatment(modelled, outcome, spec.treatment, spec.direct_path)
    assignment = None
    if spec.treatment_formula is not None:
        sides = split_sides(spec.treatment_formula, vocabulary, "treatment")
        covariates = [name for name in before if name not in (treatment, *spec.post_treatment)]
        assignment = build_formula(spec.treatment_formula, sides, covariates, "treatment")
    families = _families(spec.mediator_family, confounders, mediators)
    families[column_of(outcome)] = spec.outcome_family
    parsed = Parsed(modelled, len(confounders), outcome, assignment, treatment, families)
    _check_arguments(spec, parsed)
    return parsed


def _check_confounders(
    confounders: Sequence[Formula], mediators: Sequence[Formula], outcome: Formula
) -> None:
    if confounders and len(mediators) > 1:
        raise MediationError(
            "post_treatment takes one mediator, since each of several would need its own draw of "
            "the confounders. List the confounder among the mediators, or analyse one at a time."
        )
    mediator = column_of(mediators[0])
    for formula in confounders:
        name = column_of(formula)
        if name == mediator:
            raise MediationError(f"post_treatment has a formula for {name!r}, the mediator.")
        if mediator in formula.terms.variables:
            raise MediationError(
                f"{name!r} depends on the mediator {mediator!r}, so it is a later mediator and no "
                "confounder. List it among the mediators, or leave it out of every formula."
            )
        if name not in outcome.terms.variables:
            raise MediationError(
                f"The post-treatment confounder {name!r} is missing from the outcome formula. Add "
                f"it: '{outcome.text} + {name}'."
            )


def _families(
    given: str | Mapping[str, str], confounders: Sequence[Formula], mediators: Sequence[Formula]
) -> dict[str, str]:
    """One name is for every mediator; a dict goes by the column, or by the whole left side."""
    families = dict.fromkeys(map(column_of, [*confounders, *mediators]), "auto")
    if isinstance(given, str):
        return families | dict.fromkeys(map(column_of, mediators), given)
    columns = {readable(f.left): column_of(f) for f in [*confounders, *mediators]}
    for name, family in given.items():
        if name not in families and name not in columns:
            raise MediationError(
                f"mediator_family names {name!r}, but the mediators are {listing(families, 12)}."
                f"{suggestion(name, families)}"
            )
        families[columns.get(name, name)] = family
    return families


def _check_arguments(spec: Specification, parsed: Parsed) -> None:
    roles = {parsed.treatment: "treatment"} | dict.fromkeys(
        map(column_of, parsed.modelled), "mediator"
    )
    roles[column_of(parsed.outcome)] = "outcome"
    others = [("by", spec.by), ("site", spec.site), ("weights", spec.weights)]
    for argument, name in others + [("post_treatment", name) for name in spec.post_treatment]:
        if name in roles:
            raise MediationError(f"{argument} names {name!r}, which is the {roles[name]}.")
    if parsed.assignment and parsed.assignment.groups:
        raise MediationError(
            "treatment_formula takes no | terms. Write C(group) for an intercept in each group."
        )
    left = parsed.assignment.left if parsed.assignment else ""
    if left and variables(left) != (parsed.treatment,):
        raise MediationError(
            f"treatment_formula has {readable(left)!r} on its left, but the treatment is "
            f"{parsed.treatment!r}."
        )
