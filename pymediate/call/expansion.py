"""Run one method for every subgroup, contrast, setting, quantile and horizon that was asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

from pymediate.call import dispatch
from pymediate.call.preparing import with_question
from pymediate.call.request import Request, each
from pymediate.design.estimand import with_contrast
from pymediate.design.sample import Sample
from pymediate.errors import located
from pymediate.findings import Finding, issue_warnings
from pymediate.labels import Labels, rounded
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Estimator, Method, Setting
from pymediate.methods.registry import choose_method
from pymediate.report.set_views import CATEGORY, HORIZON, Place, Position
from pymediate.results.result import MediationResult, ResultSet

_SAME_STEP = 1e-9  # the relative difference between two steps in the dose that are equal

Member = tuple[Place, MediationResult]


@dataclass(frozen=True)
class _Case:
    """One subgroup, contrast, setting and quantile: its rows and estimator in each imputation."""

    group: int | None
    contrast: Any
    at: Any
    quantile: float | None
    imputations: list[tuple[str, Setting, Sample, Estimator]]
    shared: set[Finding]  # those of the whole sample, which no subgroup's name precedes


def run(
    samples: Sequence[Sample], named: Method | None, request: Request
) -> MediationResult | ResultSet:
    """``samples`` has one entry for each imputation; ``named`` is None for ``"auto"``."""
    method, reason = (named, "") if named else choose_method(samples[0], request.setting())
    first = with_contrast(samples[0], each(request.contrast)[0])
    dispatch.check_arguments(method, first, request, reason)
    by, cases, settings = samples[0].sampling.by, [], request.settings(samples)
    for group, contrast, at, quantile, horizon in product(
        range(len(by.labels)) if by else [None],
        each(request.contrast),
        each(request.at),
        each(request.quantile),
        request.horizons(samples),
    ):
        cases.append(_Case(group, contrast, at, quantile, [], set()))
        for number, whole in enumerate(samples, start=1):
            sample, where = with_question(whole, contrast, at, request.accept), []
            cases[-1].shared.update(sample.history.findings)
            if len(samples) > 1:
                where.append(f"imputation {number}")
            if by and group is not None:
                where.append(f"the subgroup {by.column} = {by.labels[group]}")
            setting = replace(settings[number - 1], quantile=quantile)
            location = f"In {', '.join(where)}" if where else ""
            with located(location):
                if group is not None:
                    sample = sample.subgroup(group)
                sample = request.timed(sample, horizon)
                if not named:
                    sample = method.with_every_covariate(sample)
                fitted = dispatch.estimate(method, sample, setting)
            cases[-1].imputations.append((location, setting, *fitted))

    def complete(settled: Request) -> list[list[Analysis]]:
        return [_complete(case, method, settled, reason) for case in cases]

    kept = [sample for case in cases for _, _, sample, _ in case.imputations]
    completed = dispatch.with_inference(complete, method, kept, request)
    of_call = dispatch.argument_findings(request, [completed[0][0].plan], samples)
    members: list[Member] = []
    findings = list(of_call)
    for case, analyses in zip(cases, completed, strict=True):
        place = _place(analyses[0].sample, request, case, settings[0].labels)
        members += by_component(
            place, [analysis.noting(of_call) for analysis in analyses], request.level
        )
        prefix = f"In the subgroup {by.column} = {place[0].label}: " if by else ""
        findings += [
            finding if finding in case.shared else replace(finding, text=prefix + finding.text)
            for finding in Fit(analyses, 0, request.level).findings
            if finding.status == "warning"
        ]
    issue_warnings(findings)
    return ResultSet(members) if members[0][0] else members[0][1]


def _complete(case: _Case, method: Method, request: Request, reason: str) -> list[Analysis]:
    """The inference and the checks of one case, in each imputation."""
    analyses = []
    for location, setting, sample, estimator in case.imputations:
        with located(location):
            plan = dispatch.make_plan(method, sample, request, case.group or 0)
            analyses.append(dispatch.complete(sample, estimator, method, plan, setting, reason))
    return analyses


def by_component(place: Place, analyses: Sequence[Analysis], level: float) -> list[Member]:
    """One result, or one for each category of an ordinal or nominal outcome."""
    outcome = analyses[0].sample.outcome
    if not outcome.components:
        return [(place, MediationResult(Fit(analyses, 0, level)))]
    return [
        (
            (*place, Position(CATEGORY, category, str(category))),
            MediationResult(Fit(analyses, component, level)),
        )
        for component, category in enumerate(outcome.components)
    ]


def _place(sample: Sample, request: Request, case: _Case, labels: Labels) -> Place:
    """The case's position on each axis of the result set: one for each argument that is a list."""
    place = []
    if sample.sampling.by and case.group is not None:
        level = sample.sampling.by.labels[case.group]
        place.append(
            Position(
                labels.column(sample.sampling.by.column),
                level,
                rounded(level, sample.sampling.by.labels),
            )
        )
    if isinstance(request.contrast, list):
        control, treated = (sample.data.label(sample.treatment, value) for value in sample.contrast)
        doses = [value for pair in request.contrast for value in pair]
        shown = f"{rounded(treated, doses)} vs {rounded(control, doses)}"
        position = Position("contrast", f"{treated} vs {control}", shown, case.contrast)
        place.append(_on_curve(position, labels.column(sample.treatment), request.contrast))
    if isinstance(request.at, list):
        values = {name: sample.data.label(name, value) for name, value in case.at.items()}
        shown = ", ".join(
            f"{labels.column(name)}={rounded(value, (other.get(name) for other in request.at))}"
            for name, value in values.items()
        )
        label = ", ".join(f"{name}={value}" for name, value in values.items())
        place.append(Position("setting", label, shown, case.at))
    if isinstance(request.quantile, list):
        level, axis = case.quantile, f"Quantile of {labels.column(sample.outcome.name)}"
        place.append(
            Position("quantile", level, rounded(level, request.quantile), None, level, axis)
        )
    if isinstance(request.horizon, list) and (timed := sample.outcome.timed):
        shown, axis = f"{timed.horizon:,g}", f"Horizon ({labels.column(timed.time)})"
        place.append(Position(HORIZON, timed.horizon, shown, None, timed.horizon, axis, 0.0))
    return tuple(place)


def _on_curve(position: Position, treatment: str, contrasts: list[tuple]) -> Position:
    """A contrast's place on a dose-response curve, if the contrasts form one."""
    if not all(isinstance(value, Real) for pair in contrasts for value in pair):
        return position
    control, treated = map(float, position.given)
    if all(pair[0] == control for pair in contrasts):
        axis = f"{treatment} (against {rounded(control)})"
        return replace(position, x=treated, x_label=axis, x_nil=control)
    if all(abs((pair[1] - pair[0]) / (treated - control) - 1) < _SAME_STEP for pair in contrasts):
        side = "less" if treated > control else "more"
        axis = f"{treatment} (against {rounded(abs(treated - control))} {side})"
        return replace(position, x=treated, x_label=axis)
    return position
