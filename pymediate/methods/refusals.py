"""Refuse a call that has a conflict, with remedies that leave it none.

A remedy is found by making one change after another, until the methods' declarations object to
nothing. So it suits the whole call, and names every change that is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import get_args

from pymediate.errors import MediationError, capitalized
from pymediate.methods.analysis import Fit
from pymediate.methods.base import Argument, Call, Change, Conflict, Method
from pymediate.methods.conflicts import leave_out, site_as_cluster, unoffered, without_groups
from pymediate.methods.registry import METHODS, choose_method

Remedy = tuple[Change, ...]


def check_call(call: Call, reason: str = "") -> None:
    """Raise the call's first conflict, with the two shortest remedies and any other method that
    would do. ``reason`` is why ``"auto"`` chose the method."""
    # The column of by is constant in each subgroup, and so loses its own terms.
    if by := call.sample.sampling.by:
        call = call.with_formulas(lambda formula: formula.without_main_effect(by.column))
    conflict = next(_conflicts(call, reason), None)
    if conflict is None:
        return
    remedies = sorted(_remedies(call), key=len)
    remedies = [remedy for j, remedy in enumerate(remedies) if not _repeats(remedy, remedies[:j])][
        :2
    ]
    # Another method would misread the confounders that the treatment affects.
    stays = remedies and (call.method.post_treatment or call.method.confounders)
    others = [] if stays else _with_other_methods(call, lambda method: True)
    sentences = [_in_words([change.text for change in remedy]) for remedy in remedies]
    if ready := [method.name for method, remedy in others if not remedy]:
        sentences.insert(0, f"it works with method={_either(ready)}")
    elif useful := [
        (method, remedy) for method, remedy in others if not _repeats(remedy, remedies)
    ]:
        method, remedy = useful[0]
        sentences.append(_in_words([f"use method={method.name!r}", *(c.text for c in remedy)]))
    raise MediationError(f"{conflict.cause} {capitalized('. Or '.join(sentences))}.")


def refit_advice(fit: Fit, suits: Callable[[Method], bool]) -> str:
    """How to refit by a method that ``suits``; empty if none takes these formulas."""
    call = Call(fit.method, fit.sample, fit.first.setting)
    alternatives = [] if fit.method.confounders else _with_other_methods(call, suits)
    if not alternatives:
        return ""
    method, remedy = alternatives[0]
    texts = [f"Refit with method={method.name!r}", *(change.text for change in remedy)]
    return f"{_in_words(texts)}."


def site_advice(fit: Fit) -> str:
    """How to refit as a trial in many sites."""
    call = Call(fit.method, fit.sample, fit.first.setting).with_argument("site")
    alternatives = [] if fit.method.confounders else _with_other_methods(call, _takes_sites)
    if not alternatives:
        return "No multisite analysis takes these formulas; by= gives each of a few sites' effects."
    method, remedy = alternatives[0]
    texts = [f"Refit with method={method.name!r}", "pass site='column'"]
    return f"{_in_words([*texts, *(change.text for change in remedy)])}."


def _takes_sites(method: Method) -> bool:
    return "site" in method.arguments


def _conflicts(call: Call, reason: str = "") -> Iterator[Conflict]:
    """The inference comes last, since most other changes bear on which kinds work."""
    method, sample, setting = call.method, call.sample, call.setting
    if setting.randomized and sample.formulas.treatment_formula:
        yield Conflict(
            "randomized=True uses no treatment model, and so no treatment_formula.",
            [leave_out(call, "treatment_formula"), leave_out(call, "randomized")],
        )
    if sample.sampling.groups and (sample.sampling.site or call.gives("site")):
        yield Conflict(
            "site= does not go with groups in the formulas: it is for a trial run in many sites, "
            "and they are for mixed or absorbed models.",
            [without_groups(call), leave_out(call, "site")],
        )
    for_survival = {"horizon": call.gives("horizon"), "measure": setting.measure != "risk"}
    for argument, is_given in for_survival.items():
        if is_given and not sample.outcome.timed:
            yield Conflict(
                "horizon and measure need a survival outcome, with Surv(time, event) on the left "
                "of the outcome formula.",
                [leave_out(call, argument)],
            )
    subject = f"method={method.name!r}" + (f" (chosen because {reason})" if reason else "")
    for argument in get_args(Argument):
        if call.gives(argument) and argument not in method.arguments:
            change = site_as_cluster(call) if argument == "site" else leave_out(call, argument)
            yield Conflict(f"{subject} does not use {argument}.", [change])
    yield from method.conflicts(call)
    yield from unoffered(call)
    if setting.robust and sample.is_crossed and not sample.sampling.cluster:
        yield Conflict(
            "robust=True needs independent groups, and crossed random effects leave none unless a "
            "cluster holds whole groups of every kind.",
            [leave_out(call, "robust")],
        )
    allowed = method.allowed_inferences(sample, setting)
    if setting.inference not in ("auto", *allowed.kinds):
        narrowed = f" and {allowed.narrowed_by}" if allowed.narrowed_by else ""
        # Naive errors only reproduce published figures, and so are never advised.
        kinds = [kind for kind in allowed.kinds if kind != "naive"]
        after = call.with_setting(inference=kinds[0])
        yield Conflict(
            f"inference={setting.inference!r} does not work with method={method.name!r}{narrowed}.",
            [Change("inference", f"use inference={_either(kinds)}", after)],
        )


def _remedies(call: Call, made: Remedy = ()) -> Iterator[Remedy]:
    """Each series of further changes after which the call has no conflict."""
    if not call.named:
        call = replace(call, method=choose_method(call.sample, call.setting)[0])
    conflict = next(_conflicts(call), None)
    if conflict is None:
        yield made
        return
    for change in conflict.changes:
        if all(change.subject != earlier.subject for earlier in made):
            yield from _remedies(change.after, (*made, change))


def _with_other_methods(call: Call, suits: Callable[[Method], bool]) -> list[tuple[Method, Remedy]]:
    """The methods that could take the call, each with its shortest remedy, shortest first."""
    start: Remedy = ()
    sample = call.sample
    terms = sample.outcome_formula.terms
    if call.method.assumes_no_direct_effect and sample.treatment not in terms.variables:
        start = (Change("direct path", f"add {sample.treatment} to the outcome formula", call),)
    alternatives = []
    for kind in METHODS:
        method = kind(kind.options_class())
        # One that compare() would not run unasked answers another question, or needs other data.
        if isinstance(call.method, kind) or kind.left_out(call.setting) or not suits(method):
            continue
        if remedies := list(_remedies(replace(call, method=method, named=True), start)):
            alternatives.append((method, min(remedies, key=len)))
    return sorted(alternatives, key=lambda pair: len(pair[1]))


def _repeats(remedy: Remedy, others: Sequence[Remedy]) -> bool:
    """Whether it holds all the changes of another, which is then the simpler way."""
    texts = {change.text for change in remedy}
    return any(texts >= {change.text for change in other} for other in others)


def _either(names: Sequence[str]) -> str:
    *first, last = map(repr, names)
    return " or ".join(filter(None, [", ".join(first), last]))


def _in_words(changes: Sequence[str]) -> str:
    """Semicolons part them, since a change may hold commas and an "and" of its own."""
    return "; and ".join(filter(None, ["; ".join(changes[:-1]), changes[-1]]))
