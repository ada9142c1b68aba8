"""Parts of a call that do not go together, and the changes to the call that would mend them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace

from pymediate.design.equations import Equation
from pymediate.design.formula.names import typed
from pymediate.design.multilevel import level_of
from pymediate.design.response import Response
from pymediate.design.sample import MOST_ARMS
from pymediate.design.sampling import coarsest
from pymediate.errors import listing
from pymediate.methods.base import Call, Change, Conflict, Feature

_FEWEST_IN_ARM = 20  # for a dose's value to be advised as an arm


def leave_out(call: Call, argument: str) -> Change:
    """The call without one of its arguments."""
    after = call.with_setting(given=call.setting.given - {argument})
    if argument in ("randomized", "robust"):
        after = after.with_setting(**{argument: False})
    elif argument == "measure":
        after = after.with_setting(measure="risk")
    elif argument == "site":
        after = after.with_sampling(site=None)
    elif argument == "treatment_formula":
        after = after.with_equations(treatment_formula=None)
    return Change(argument, f"leave out {argument}", after)


def reset_options(call: Call, *names: str) -> Change:
    """Those of the method's options back at their defaults."""
    options = call.method.options
    defaults = {f.name: f.default for f in fields(options) if f.name in names}
    changed = [name for name in names if getattr(options, name) != defaults[name]]
    text = f"leave {' and '.join(changed)} out of {type(options).__name__}()"
    return Change(names[0], text, call.with_options(**defaults))


def site_as_cluster(call: Call) -> Change:
    """For a method that has no sites: they become the clusters, unless there are others."""
    sample, dropped = call.sample, leave_out(call, "site")
    if sample.sampling.site is None or sample.sampling.groups or call.gives("cluster"):
        return dropped
    name = sample.sampling.site.column
    term = name if name.isidentifier() else f"`{name}`"
    adjusted = f"C({term}) in the formulas adjusts"
    has_strata = "strata(" in sample.outcome_formula.right
    if sample.outcome.family == "cox" and call.setting.measure != "rmst" and not has_strata:
        adjusted = f"strata({term}) in the outcome formula and C({term}) in the rest adjust"
    text = f"pass cluster={name!r} in place of site ({adjusted} for the sites)"
    after = dropped.after.with_argument("cluster").with_sampling(cluster=sample.sampling.site)
    return Change("site", text, after)


def without_groups(call: Call) -> Change:
    """The groups become the clusters, unless the call has other independent units.

    Absorbed groups may confound the effects, which clusters do not mend, so they stay as dummies.
    """
    sample, text = call.sample, "leave the | terms out"
    site = sample.sampling.site and (sample.sampling.site.column,)  # which is adjusted for anyway
    absorbed = {g: None for e in sample.formulas.equations for g in e.formula.absorbed if g != site}
    # Dummies of groups that each lie in one arm would separate the arms.
    lie_in_arms = level_of(sample, sample.treatment, sample.sampling.groups.values()) is not None
    if absorbed and not lie_in_arms:
        dummies = (":".join(f"C({typed(name)})" for name in group) for group in absorbed)
        text = f"write {' + '.join(dummies)} in place of the | terms"
    after = call.with_formulas(lambda formula: replace(formula, random=(), absorbed=()))
    after = after.with_sampling(groups={})
    if call.gives("cluster"):
        return Change("groups", text, after)
    if sample.sampling.site or call.gives("site"):
        return Change("groups", text, after.with_sampling(cluster=None))
    widest = sample.sampling.cluster or coarsest(sample.sampling.groups.values())
    assert widest is not None
    name = widest.column
    if name not in sample.data.source.columns:  # a:b, whose groups lie within those of a
        name = next(group[0] for e in sample.formulas.equations for group in e.formula.groups)
    after = after.with_argument("cluster").with_sampling(cluster=widest)
    text += f" and pass cluster={name!r}"
    if lie_in_arms:
        text += " (which is right only if the groups do not confound the mediator and the outcome)"
    elif not absorbed:
        text += f" (with C({typed(name)}) in the formulas if the groups may be confounders)"
    return Change("groups", text, after)


def without_offset(call: Call) -> Change:
    outcome, text = call.sample.outcome, "leave the offset out"
    if not (outcome.categorical or outcome.companions):
        text += " (for a rate, divide the outcome by the exposure)"
    terms = call.sample.outcome_formula.terms.without_offsets()
    return Change("offset", text, call.with_outcome_terms(terms))


def without_smooths(call: Call) -> Change:
    terms = call.sample.outcome_formula.terms
    text = "write a fixed spline, cr(x, df=4), for each s(x) of the outcome formula"
    return Change("smooths", text, call.with_outcome_terms(terms.without(*terms.smoothed)))


def as_gaussian(call: Call, role: str) -> list[Change]:
    """Nothing unless the outcome, or every mediator, is a number or has two values."""

    def is_numeric(response: Response) -> bool:
        return len(response.levels) <= 2 and not response.companions

    def linear(equation: Equation) -> Equation:
        return replace(equation, response=replace(equation.response, family="gaussian", levels=()))

    sample, argument = call.sample, f"{role}_family"
    equations = sample.formulas.mediators if role == "mediator" else (sample.formulas.outcome,)
    if not all(is_numeric(equation.response) for equation in equations):
        return []
    if role == "mediator":
        after = call.with_equations(mediators=tuple(map(linear, equations)))
    else:
        after = call.with_equations(outcome=linear(sample.formulas.outcome))
    return [Change(argument, f"pass {argument}='gaussian'", after.with_argument(argument))]


def dose_conflicts(call: Call) -> Iterator[Conflict]:
    """For a method that compares two arms."""
    sample, name = call.sample, call.sample.treatment
    if sample.has_arms:
        return
    doses = sample.data.column(name)
    if sample.sampling.by and doses.groupby(sample.sampling.by.codes).nunique().max() <= MOST_ARMS:
        return  # each subgroup may have arms of its own
    counts = doses.value_counts()
    changes = []
    if counts.iloc[1] >= _FEWEST_IN_ARM:
        pair = tuple(sorted(counts.index[:2]))
        text = f"write C({name}) and compare two values that occur, as contrast=({listing(pair)})"
        data = replace(sample.data, categorical=sample.data.categorical | {name})
        after = replace(call, sample=replace(sample, data=data, contrast=pair))
        changes.append(Change("treatment", text, after))
    yield Conflict(sample.why_no_arms(), changes)


def unoffered(call: Call) -> Iterator[Conflict]:
    """The features of the call that its method does not offer."""
    sample = call.sample

    def unless_offered(feature: Feature, *changes: Change) -> list[Conflict]:
        reason = call.method.refusal(feature, call.setting)
        return [Conflict(reason, changes)] if reason else []

    if len(sample.formulas.mediators) > 1:
        yield from unless_offered("several_mediators")
    if sample.outcome.timed:
        yield from unless_offered("survival")
    if sample.sampling.groups:
        yield from unless_offered("multilevel", without_groups(call))
    if "continuous_treatment" not in call.method.offers:
        yield from dose_conflicts(call)
    if sample.outcome.components:
        yield from unless_offered("categories")
    if sample.outcome_formula.terms.has_offset:
        yield from unless_offered("offset", without_offset(call))
