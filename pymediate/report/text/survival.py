"""The words for a survival outcome. For any other outcome, each function gives nothing."""

from __future__ import annotations

import numpy as np

from pymediate.design.estimand import arms
from pymediate.design.response import SurvivalEndpoint
from pymediate.design.sample import Sample
from pymediate.labels import Labels
from pymediate.methods.weights.censoring import Censoring

_MEASURES = {
    "risk": "risk of the event",
    "survival": "chance of survival",
    "rmst": "restricted mean survival time",
}


def measure(sample: Sample) -> str:
    timed = sample.outcome.timed
    return _MEASURES[timed.measure] if timed else ""


def is_risk(sample: Sample) -> bool:
    return measure(sample) == _MEASURES["risk"]


def time_label(sample: Sample, labels: Labels) -> str:
    timed = sample.outcome.timed
    return labels.column(timed.time) if timed else ""


def _horizon(timed: SurvivalEndpoint, labels: Labels) -> str:
    return f"{labels.column(timed.time)} = {timed.horizon:,g}"


def until(labels: Labels, *samples: Sample) -> str:
    """Such as "by time = 2", if all the samples share their measure and horizon."""
    timed = samples[0].outcome.timed
    if timed is None or any(sample.outcome.timed != timed for sample in samples):
        return ""
    return f"{'by' if timed.measure == 'risk' else 'up to'} {_horizon(timed, labels)}"


def event_count(sample: Sample) -> str:
    """To follow the number of rows."""
    return f", with {sample.outcome.events.sum():,} events" if sample.outcome.timed else ""


def censoring_assumption(sample: Sample, mediator: str) -> str:
    if not sample.outcome.timed:
        return ""
    return f"It also assumes random censoring, given the arm, {mediator} and the covariates."


def censoring_weights(censoring: Censoring | None) -> str:
    """Where a model had fewer terms, its check's sentence says which."""
    if censoring is None:
        return ""
    terms = "" if censoring.reduced else ", on the mediator and the covariates"
    return (
        f"Weights for censoring came from a Cox model in each arm{terms} (Robins and Finkelstein, "
        "2000)."
    )


def header_lines(sample: Sample, labels: Labels) -> dict[str, str]:
    outcome = sample.outcome
    if outcome.timed is None:
        return {}
    names = [" control", " treated"] if sample.has_arms else [""]
    events, spans, at_risk = [], [], []
    for name, (_, rows) in reversed(list(zip(names, arms(sample), strict=True))):
        times = outcome.values[rows]
        events.append(f"{outcome.events[rows].sum():,} of {len(times):,}{name}")
        median, longest = (f"{float(f'{v:.4g}'):,g}" for v in (np.median(times), times.max()))
        span = f"median {median} and at most {longest}"
        spans.append(f"{span} ({name.strip()})" if name else span)
        at_risk.append(f"{(times >= outcome.timed.horizon).sum():,}{name}")
    rule = labels.column(outcome.timed.rule) or "every time"
    return {
        "Event": f"{rule}, in {' and '.join(events)} rows",
        "Follow-up": "; ".join(spans),
        "Horizon": f"{_horizon(outcome.timed, labels)}, with {' and '.join(at_risk)} still at risk",
    }
