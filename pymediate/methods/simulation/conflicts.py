"""The formulas and arguments that the simulation method's models cannot take together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pymediate.design.formula.groups import group_name
from pymediate.design.formula.terms import Formula, RandomTerm, Terms
from pymediate.design.multilevel import MIXED_FAMILIES
from pymediate.design.response import COUNTS
from pymediate.errors import listing
from pymediate.methods.base import Call, Change, Conflict
from pymediate.methods.conflicts import (
    as_gaussian,
    leave_out,
    without_groups,
    without_offset,
    without_smooths,
)
from pymediate.methods.simulation.several.estimator import MOST_NONLINEAR, too_many_mediators


def model_conflicts(call: Call) -> Iterator[Conflict]:
    if call.gives("quantile"):
        yield from _with_quantile(call)
    if call.sample.sampling.groups:
        yield from _with_groups(call)
    if call.sample.outcome.timed:
        yield from _with_survival(call)
    if len(call.sample.formulas.modelled) > MOST_NONLINEAR:
        yield from _with_many_mediators(call)


def _with_quantile(call: Call) -> Iterator[Conflict]:
    outcome, no_quantile = call.sample.outcome, leave_out(call, "quantile")
    if outcome.family != "gaussian":
        is_numeric = outcome.family in (*COUNTS, "gamma") or outcome.is_share
        yield Conflict(
            f"quantile= needs a continuous outcome, but {outcome.name!r} has the family "
            f"{outcome.family!r}.",
            [no_quantile, *(as_gaussian(call, "outcome") if is_numeric else [])],
        )
    if call.sample.sampling.groups:
        yield Conflict(
            "quantile= does not go with groups in the formulas.",
            [without_groups(call), no_quantile],
        )
    if call.sample.outcome_formula.terms.smoothed:
        yield Conflict(
            "quantile= does not take s() in the outcome formula.",
            [without_smooths(call), no_quantile],
        )


def _with_groups(call: Call) -> Iterator[Conflict]:
    sample, ungrouped = call.sample, without_groups(call)
    if sample.outcome.timed or sample.outcome.is_share:
        yield Conflict(
            f"The outcome {sample.outcome.name} takes no | terms in either formula.", [ungrouped]
        )
    for equation in sample.formulas.equations:
        formula, name, family = equation.formula, equation.response.name, equation.response.family
        if formula.absorbed and family != "gaussian":
            role = "outcome" if equation is sample.formulas.outcome else "mediator"
            mixed = [_absorbed_as_random(call)] if family in MIXED_FAMILIES else []
            yield Conflict(
                f"Absorbed effects need a linear model, and {name!r} has the family {family!r}.",
                [*as_gaussian(call, role), *mixed, ungrouped],
            )
        if formula.random and family not in MIXED_FAMILIES:
            yield Conflict(
                f"Random effects work with the families {listing(MIXED_FAMILIES)}, and {name!r} "
                f"has {family!r}.",
                [ungrouped],
            )
    if sample.sampling.weight_column and sample.random_groups:
        yield Conflict(
            "weights= does not go with random effects, which would need a weight at each level.",
            [ungrouped],
        )
    if sample.formulas.is_graph and sample.formulas.has_random_slopes:
        yield Conflict(
            "Several mediators, and post_treatment, take random intercepts but no random slopes.",
            [_without_slopes(call), ungrouped],
        )


def _absorbed_as_random(call: Call) -> Change:
    def mixed(formula: Formula) -> Formula:
        added = (RandomTerm(Terms.of([]), group, True) for group in formula.absorbed)
        return replace(formula, random=(*formula.random, *added), absorbed=())

    after = call.with_formulas(mixed)
    if not call.gives("cluster"):  # absorbing had made its groups the clusters
        after = after.with_sampling(cluster=None)
    groups = dict.fromkeys(g for e in call.sample.formulas.equations for g in e.formula.absorbed)
    terms = " + ".join(f"(1 | {group_name(group)})" for group in groups)
    return Change("groups", f"write {terms} in place of the absorbed effects", after)


def _without_slopes(call: Call) -> Change:
    def intercepts(formula: Formula) -> Formula:
        return replace(
            formula, random=tuple(replace(term, terms=Terms.of([])) for term in formula.random)
        )

    text = "keep only (1 | group) of each random term"
    if not call.sample.is_crossed:
        text += " (robust=True gives intervals that allow for varying slopes)"
    return Change("groups", text, call.with_formulas(intercepts))


def _with_survival(call: Call) -> Iterator[Conflict]:
    terms = call.sample.outcome_formula.terms
    if terms.smoothed:
        yield Conflict("A model of a survival outcome takes no s().", [without_smooths(call)])
    if terms.has_offset:
        yield Conflict("A model of a survival outcome takes no offset().", [without_offset(call)])


def _with_many_mediators(call: Call) -> Iterator[Conflict]:
    """Curves and products are found only in the fit, which has the same refusal for them."""
    sample = call.sample
    cause, used = too_many_mediators(sample), sample.outcome_formula.terms.variables
    fewer = call.with_equations(mediators=sample.formulas.mediators[:MOST_NONLINEAR])
    scores = Change("mediators", f"combine the mediators into at most {MOST_NONLINEAR}", fewer)
    nonlinear = {
        "outcome": sample.outcome.family != "gaussian",
        "mediator": any(
            e.response.family != "gaussian" and e.response.column in used
            for e in sample.formulas.mediators
        ),
    }
    for role in filter(nonlinear.__getitem__, nonlinear):
        linear = as_gaussian(call, role)
        if not sample.is_crossed:  # such a model's errors seldom have one variance
            linear = [replace(change, text=f"{change.text} with robust=True") for change in linear]
        yield Conflict(cause, [*linear, scores])
