"""Run several methods on the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pymediate.call import dispatch
from pymediate.call.expansion import Member, by_component
from pymediate.call.preparing import with_question
from pymediate.call.request import Request
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, located
from pymediate.findings import issue_warnings
from pymediate.labels import Labels
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Estimator, Method, Options, Setting
from pymediate.methods.registry import METHODS, read_method
from pymediate.report.set_views import Position
from pymediate.results.comparison import Comparison

# Arguments that go only to the methods that use them, and their values for the others.
_SHARED = {"outcome_family": "auto", "treatment_formula": None, "site": None}
_ANALYTIC = ("delta", "two_step")

ByImputation = list[tuple[Sample, Estimator]]


def read_methods(methods: Any, request: Request) -> dict[str, Method]:
    """The methods by label: their name, with any options that tell two of a kind apart."""
    if methods is None:
        methods = [kind.name for kind in METHODS if not kind.left_out(request.setting())]
    given = [read_method(method) for method in methods] if isinstance(methods, list | tuple) else []
    chosen = [method for method in given if method is not None]
    if not chosen or len(chosen) < len(given):
        raise MediationError(
            "methods takes a list of methods, such as ['simulation', RMPW(strata=3)]."
        )
    if any(method.confounders for method in chosen):
        raise MediationError(
            "Simulation(post_treatment=...) estimates interventional effects, which no other "
            "method does, so a gap would not show a wrong model. Use mediate() for it."
        )
    labelled = {}
    for method in chosen:
        label, changed = method.name, _changed_options(method.options)
        if changed and sum(other.name == method.name for other in chosen) > 1:
            label += f"({changed})"
        labelled[label] = method
    if len(labelled) < len(chosen):
        raise MediationError("methods lists one method twice. Give each once.")
    return labelled


def _changed_options(options: Options) -> str:
    values = [(field, getattr(options, field.name)) for field in fields(options)]
    return ", ".join(f"{f.name}={v}" for f, v in values if v is not f.default and v != f.default)


def run(
    samples: Sequence[Sample], methods: dict[str, Method], request: Request, chosen: bool
) -> Comparison:
    """Unless the methods were ``chosen`` by the user, one that cannot run is left out."""
    if request.by is not None or any(
        isinstance(x, list)
        for x in (request.contrast, request.at, request.quantile, request.horizon)
    ):
        raise MediationError(
            "compare() takes one contrast, setting, quantile and horizon, and no by. Call it once "
            "for each."
        )
    [horizon] = request.horizons(samples)
    samples = [
        request.timed(with_question(sample, request.contrast, request.at, request.accept), horizon)
        for sample in samples
    ]
    settings = [replace(s, quantile=request.quantile) for s in request.settings(samples)]
    setting = settings[0]
    unasked = [] if chosen else [kind for kind in METHODS if kind.name not in methods]
    left_out = {kind.name: kind.left_out(setting) for kind in unasked}
    requests = {
        label: _request_for(method, request, list(methods.values()))
        for label, method in methods.items()
    }
    fits: dict[str, ByImputation] = {}
    failures = []
    for label, method in methods.items():
        try:
            with located(f"For {label}" if chosen else ""):
                dispatch.check_arguments(method, samples[0], requests[label])
                _check_post_treatment(method, methods, samples[0])
                fits[label] = [
                    dispatch.estimate(method, method.with_every_covariate(s), setting)
                    for s in samples
                ]
        except MediationError as error:
            if chosen:
                raise
            left_out[label] = str(error)
            failures.append(error)
    if not fits:
        raise failures[0]
    used = {argument for label in fits for argument in methods[label].arguments}
    if unused := sorted(setting.given & {"treatment_formula", "outcome_family"} - used):
        raise MediationError(
            f"None of the methods that can run here uses {unused[0]}. Leave it out."
        )

    notes = _share_rows(fits, methods, setting)
    if request.site is not None and any("site" not in methods[k].arguments for k in fits):
        notes.append(
            (
                f"The single-site methods take {setting.labels.column(request.site)} only as a "
                "cluster.",
                f"Add C({request.site}) to the formulas to adjust for it.",
            )
        )
    completed = {}
    for label, imputations in fits.items():
        with located(f"For {label}"):
            completed[label] = dispatch.with_inference(
                partial(_complete, imputations, settings, methods[label]),
                methods[label],
                [kept for kept, _ in imputations],
                requests[label],
            )
    plans = [analyses[0].plan for analyses in completed.values()]
    of_call = dispatch.argument_findings(request, plans, samples)
    members: list[Member] = []
    for label, analyses in completed.items():
        method = methods[label]
        place = (Position("method", label, _shown(label, method, setting.labels), method.options),)
        members += by_component(
            place, [analysis.noting(of_call) for analysis in analyses], request.level
        )
    issue_warnings(finding for _, result in members for finding in result._fit.findings)
    return Comparison(members, left_out, notes)


def _shown(label: str, method: Method, labels: Labels) -> str:
    """The method's title, with any options that tell it from another of its kind."""
    title = labels.method(method.name, method.title)
    options = (
        label.removeprefix(method.name).replace("=True", "").replace("=", " ").replace("_", " ")
    )
    return labels.method(label, f"{title} {options}".strip())


def _complete(
    imputations: ByImputation, settings: Sequence[Setting], method: Method, request: Request
) -> list[Analysis]:
    """The inference and the checks of one method, in each imputation."""
    return [
        dispatch.complete(
            kept, estimator, method, dispatch.make_plan(method, kept, request), setting
        )
        for (kept, estimator), setting in zip(imputations, settings, strict=True)
    ]


def _request_for(method: Method, request: Request, everyone: Sequence[Method]) -> Request:
    """The request without what only the other methods need, and with its own analytic errors."""
    changes: dict[str, Any] = {
        argument: default
        for argument, default in _SHARED.items()
        if argument not in method.arguments and any(argument in m.arguments for m in everyone)
    }
    if request.inference in _ANALYTIC:
        changes["inference"] = next((k for k in _ANALYTIC if k in method.inferences), "delta")
    return replace(request, **changes)


def _check_post_treatment(method: Method, methods: dict[str, Method], sample: Sample) -> None:
    """Refuse a method that would adjust for a column that another declares post-treatment."""
    declared = {name for other in methods.values() for name in other.post_treatment}
    misread = [
        n
        for n in sample.formulas.terms.variables
        if n in declared and n not in method.post_treatment
    ]
    if misread:
        raise MediationError(
            f"{misread[0]!r} is post-treatment, but this method would take it for a pretreatment "
            "covariate. Leave it out of the formulas; RMPW(post_treatment=...) adds it itself."
        )


def _share_rows(
    fits: dict[str, ByImputation], methods: dict[str, Method], setting: Setting
) -> list[tuple[str, str]]:
    """Refit, in place, until every method has only the rows that all of them kept."""
    notes = []
    for number in range(len(next(iter(fits.values())))):
        while (
            len({imputations[number][0].data.positions.tobytes() for imputations in fits.values()})
            > 1
        ):
            common = reduce(
                np.intersect1d,
                (imputations[number][0].data.positions for imputations in fits.values()),
            )
            for label, imputations in fits.items():
                sample = imputations[number][0]
                if len(sample) > len(common):
                    sample = sample.subset(np.isin(sample.data.positions, common))
                    imputations[number] = methods[label].keeping_every_row().fit(sample, setting)
            notes = [("Rows that one method set aside were set aside for all.", "")]
    return notes
