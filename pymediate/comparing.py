"""Run several methods on the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from pymediate import dispatch
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, issue_warnings, located
from pymediate.estimators.statistic import Statistic
from pymediate.expansion import Member, by_component
from pymediate.options import RMPW, Method, MultiplyRobust, Multisite, Simulation
from pymediate.request import Request, read_method
from pymediate.results.analysis import Analysis
from pymediate.results.comparison import Comparison
from pymediate.results.result_set import Position

_LEFT_OUT = {
    "iv": (
        "It assumes that there is no direct effect, a different question; name it in methods to "
        "include it."
    ),
    "multisite": "It needs site=.",
}


def read_methods(methods: Any, request: Request) -> dict[str, Method]:
    """The methods by label: their name, with any options that tell two of a kind apart."""
    if methods is None:
        methods = [
            Simulation(),
            RMPW(),
            MultiplyRobust(),
            *[Multisite()] * (request.site is not None),
        ]
    found = [read_method(method) for method in methods] if isinstance(methods, list | tuple) else []
    chosen = [method for method in found if method is not None]
    if not chosen or len(chosen) < len(found):
        raise MediationError(
            "methods takes a list of methods, such as ['simulation', RMPW(strata=3)]."
        )
    labelled = {}
    for method in chosen:
        changed = [
            f
            for f in fields(method)
            if getattr(method, f.name) is not f.default and getattr(method, f.name) != f.default
        ]
        options = ", ".join(f"{f.name}={getattr(method, f.name)}" for f in changed)
        repeated = sum(type(other) is type(method) for other in chosen) > 1
        labelled[method._name + f"({options})" * bool(repeated and options)] = method
    if len(labelled) < len(chosen):
        raise MediationError("methods lists one method twice. Give each once.")
    return labelled


def run(
    samples: Sequence[Sample], methods: dict[str, Method], request: Request, chosen: bool
) -> Comparison:
    """Unless the methods were ``chosen`` by the user, one that cannot run is left out."""
    if request.by is not None or any(
        isinstance(x, list) for x in (request.contrast, request.at, request.quantile)
    ):
        raise MediationError(
            "compare() takes one contrast, setting and quantile, and no by. Call it once for each."
        )
    samples = [
        sample.with_contrast(request.contrast).held_at(request.at or {}) for sample in samples
    ]
    left_out = (
        {} if chosen else {name: why for name, why in _LEFT_OUT.items() if name not in methods}
    )
    requests = {
        label: _own_request(method, request, list(methods.values()))
        for label, method in methods.items()
    }
    fits: dict[str, list[tuple[Sample, Statistic]]] = {}
    failures = []
    for label, method in methods.items():
        try:
            with located(f"For {label}" * chosen):
                dispatch.check_arguments(method, requests[label])
                dispatch.make_plan(method, samples[0], requests[label])
                _check_post_treatment(method, methods, samples[0])
                fits[label] = [
                    dispatch.estimate(
                        dispatch.with_every_covariate(s, method),
                        method,
                        request.randomized,
                        request.quantile,
                    )
                    for s in samples
                ]
        except MediationError as error:
            if chosen:
                raise
            left_out[label] = str(error)
            failures.append(error)
    if not fits:
        raise failures[0]
    for argument in ("treatment_formula", "outcome_family"):
        if dispatch.is_given(request, argument) and not any(
            dispatch.is_given(requests[k], argument) for k in fits
        ):
            raise MediationError(
                f"None of the methods that can run here uses {argument}. Leave it out."
            )

    notes = _share_rows(fits, methods, request)
    if request.site is not None and any(
        not isinstance(methods[label], Multisite) for label in fits
    ):
        notes.append(
            Note(
                f"The single-site methods take {request.site} only as a cluster; add "
                f"C({request.site}) to the formulas to adjust for it."
            )
        )
    members: list[Member] = []
    for label, own in fits.items():
        method = methods[label]
        with located(f"For {label}"):
            analyses = dispatch.with_inference(
                partial(_complete, own, method), method, [kept for kept, _ in own], requests[label]
            )
        members += by_component((Position("method", label, method),), analyses, request.level)
    idle = dispatch.idle_arguments(
        [result._analyses[0].plan for _, result in members], request, len(samples)
    )
    issue_warnings([*idle, *(note for _, result in members for note in result._notes)])
    return Comparison(members, left_out, notes)


def _complete(
    imputations: Sequence[tuple[Sample, Statistic]], method: Method, request: Request
) -> list[Analysis]:
    return [
        dispatch.complete(
            kept,
            estimator,
            method,
            dispatch.make_plan(method, kept, request),
            request,
            quantile=request.quantile,
        )
        for kept, estimator in imputations
    ]


def _own_request(method: Method, request: Request, everyone: Sequence[Method]) -> Request:
    """The request without what only the other methods need."""
    changes: dict[str, Any] = {}
    for argument, default in [
        ("outcome_family", "auto"),
        ("treatment_formula", None),
        ("site", None),
    ]:
        users = dispatch.USERS[argument]
        if method._name not in users and any(other._name in users for other in everyone):
            changes[argument] = default
    if request.inference == "delta" and isinstance(method, RMPW):
        changes["inference"] = "two_step"
    if request.inference == "two_step" and not isinstance(method, RMPW):
        changes["inference"] = "delta"
    return replace(request, **changes)


def _check_post_treatment(method: Method, methods: dict[str, Method], sample: Sample) -> None:
    used = (sample.mediator_formula.terms | sample.outcome_formula.terms).variables
    declared = [name for other in methods.values() for name in getattr(other, "post_treatment", ())]
    for name in declared:
        if name in used and name not in getattr(method, "post_treatment", ()):
            raise MediationError(
                f"{name!r} is post-treatment, but this method would take it for a pretreatment "
                "covariate. Leave it out of the formulas; RMPW(post_treatment=...) adds it itself."
            )


def _share_rows(
    fits: dict[str, list[tuple[Sample, Statistic]]], methods: dict[str, Method], request: Request
) -> list[Note]:
    """Refit, in place, until every method has only the rows that all of them kept."""
    notes = []
    for number in range(len(next(iter(fits.values())))):
        while len({own[number][0].positions.tobytes() for own in fits.values()}) > 1:
            kept = [own[number][0] for own in fits.values()]
            common = min(kept, key=len)
            for other in kept:
                common = common.subset(np.isin(common.positions, other.positions))
            for label, own in fits.items():
                if len(own[number][0]) > len(common):
                    method: Any = methods[label]
                    method = (
                        replace(method, common_support=False)
                        if hasattr(method, "common_support")
                        else method
                    )
                    rows = own[number][0]  # each method keeps its own mediator terms
                    rows = rows.subset(np.isin(rows.positions, common.positions))
                    own[number] = dispatch.estimate(
                        rows, method, request.randomized, request.quantile
                    )
            notes = [Note("Rows that one method set aside were set aside for all.")]
    return notes
