"""Hold a call to its method's declarations, and run one analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from pymediate.call.request import DEFAULT_DRAWS, Request
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.inference.plan import DRAWN, RESAMPLED, Plan
from pymediate.inference.quantify import TooManyFailures, quantify
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Estimator, Method, Setting
from pymediate.methods.cautions.binary_counts import binary_count_notes, is_binary_count
from pymediate.methods.cautions.covariates import covariate_cautions
from pymediate.methods.cautions.intervals import interval_cautions
from pymediate.methods.cautions.separation import separation_notes
from pymediate.methods.conflicts import Call
from pymediate.methods.refusals import check_call

Outcome = TypeVar("Outcome")


def check_arguments(method: Method, sample: Sample, request: Request, reason: str = "") -> None:
    """Refuse what the method cannot take, or would ignore. ``reason`` is why it was chosen."""
    check_call(Call(method, sample, request.setting(), named=not reason), reason)


def make_plan(method: Method, sample: Sample, request: Request, stream: int = 0) -> Plan:
    allowed = method.allowed_inferences(sample, request.setting())
    kind = allowed.kinds[0] if request.inference == "auto" else request.inference
    robust = bool(request.robust or sample.weight_column or sample.cluster or sample.site)
    robust |= sample.outcome.is_share  # which is seldom as steady as a binomial's
    robust |= is_binary_count(sample) and not sample.is_crossed
    return Plan(kind, request.draws, request.seed, robust, request.n_jobs, request.progress, stream)


def with_inference(
    run: Callable[[Request], Outcome], method: Method, samples: Sequence[Sample], request: Request
) -> Outcome:
    """``run`` with the request; by default with the bootstrap, where the method prefers that.

    All the samples get one kind of inference, so that their results can be pooled and compared.
    """
    kinds = method.allowed_inferences(samples[0], request.setting()).kinds
    may_switch = request.inference == "auto" and "bootstrap" in kinds[1:]
    if may_switch and any(map(method.prefers_resampling, samples)):
        with suppress(TooManyFailures):  # the analytic errors then come with their warning
            return run(replace(request, inference="bootstrap"))
    return run(request)


def complete(
    sample: Sample,
    estimator: Estimator,
    method: Method,
    plan: Plan,
    setting: Setting,
    reason: str = "",
) -> Analysis:
    """Add the uncertainty, and gather what the user should be told."""
    uncertainty = quantify(estimator, sample, plan)
    analysis = Analysis(sample, method, reason, setting, estimator, plan, uncertainty)
    notes = [*sample.notes, *estimator.notes]
    if analysis.conditional_estimator and plan.kind not in RESAMPLED:
        notes += binary_count_notes(sample, plan.robust)
    for cautions in (covariate_cautions, separation_notes, method.cautions, interval_cautions):
        notes += cautions(analysis)
    return replace(analysis, notes=tuple(notes))


def idle_arguments(plans: list[Plan], request: Request, imputations: int) -> list[Note]:
    """A warning for an argument that is allowed, but cannot change the effects."""
    changed = {"draws": request.draws != DEFAULT_DRAWS, "n_jobs": request.n_jobs != 1}
    idle = [name for name in changed if changed[name]]
    if imputations > 1 and request.inference == "bca":
        text = (
            "Rubin's rules pool standard errors, so with imputations 'bca' is the same as "
            "'bootstrap'."
        )
    elif idle and not any(plan.kind in DRAWN for plan in plans):
        text = (
            f"inference={plans[0].kind!r} makes no draws, so the effects do not depend on "
            f"{' or '.join(idle)}. For resampling, pass inference='bootstrap'."
        )
    else:
        return []
    return [Note(text, warn=True)]
