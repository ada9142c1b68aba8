"""What a call says of its variables, read before any row is looked at."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymediate.design.causal_order import column_of, in_causal_order, shared_treatment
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
    """The formulas of a call, parsed and put in causal order.

    ``modelled`` has the post-treatment confounders, of which there are ``confounders``, and then
    the mediators. ``families`` gives each modelled column's family, or ``"auto"``.
    """

    modelled: list[Formula]
    confounders: int
    outcome: Formula
    treatment_formula: Formula | None
    treatment: str
    families: Mapping[str, str]

    @property
    def formulas(self) -> list[Formula]:
        return [*self.modelled, self.outcome, *filter(None, [self.treatment_formula])]


def parse(spec: Specification, vocabulary: Vocabulary) -> Parsed:
    """Parse every formula, and find the treatment.

    A ``.`` stands for the columns that have no other role; in the outcome's formula, for the
    mediators too.
    """
    by_role = [split_mediators(t, vocabulary) for t in (spec.confounders, spec.mediator_formula)]
    if not by_role[1]:
        raise MediationError("The list of mediator formulas is empty. Give at least one.")
    outcome_sides = split_sides(spec.outcome_formula, vocabulary, "outcome")
    taken = {spec.weights, spec.cluster, spec.site, spec.by, *variables(outcome_sides[0])}
    taken |= group_columns(outcome_sides[1], "outcome").union(
        *(group_columns(sides[1], "mediator") for formulas in by_role for _, sides in formulas)
    )
    with_mediators = [name for name in vocabulary.columns if name not in taken]
    lefts = {name for formulas in by_role for _, sides in formulas for name in variables(sides[0])}
    without_mediators = [name for name in with_mediators if name not in lefts]
    confounders, mediators = (
        in_causal_order(
            [build_formula(text, sides, without_mediators, "mediator") for text, sides in formulas]
        )
        for formulas in by_role
    )
    outcome = build_formula(spec.outcome_formula, outcome_sides, with_mediators, "outcome")
    _check_confounders(confounders, mediators, outcome)
    modelled = [*confounders, *mediators]
    treatment = shared_treatment(modelled, outcome, spec.treatment, spec.direct_path)
    treatment_formula = None
    if spec.treatment_formula is not None:
        sides = split_sides(spec.treatment_formula, vocabulary, "treatment")
        covariates = [
            name for name in without_mediators if name not in (treatment, *spec.post_treatment)
        ]
        treatment_formula = build_formula(spec.treatment_formula, sides, covariates, "treatment")
    families = _families(spec.mediator_family, confounders, mediators)
    families[column_of(outcome)] = spec.outcome_family
    parsed = Parsed(modelled, len(confounders), outcome, treatment_formula, treatment, families)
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
    """Each modelled column's family. A dict names a column, or a formula's whole left side."""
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
    if parsed.treatment_formula and parsed.treatment_formula.groups:
        raise MediationError(
            "treatment_formula takes no | terms. Write C(group) for an intercept in each group."
        )
    left = parsed.treatment_formula.left if parsed.treatment_formula else ""
    if left and variables(left) != (parsed.treatment,):
        raise MediationError(
            f"treatment_formula has {readable(left)!r} on its left, but the treatment is "
            f"{parsed.treatment!r}."
        )
