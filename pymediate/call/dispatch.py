"""Hold a call to its method's declarations, and run one analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from pymediate.call.request import DEFAULT_DRAWS, Request
from pymediate.checks.balance import Balance
from pymediate.checks.catalogue import run_checks
from pymediate.checks.requests import Arguments
from pymediate.checks.weights import Weights
from pymediate.design.sample import Sample
from pymediate.findings import Finding
from pymediate.inference.plan import Plan
from pymediate.inference.quantify import TooManyFailures, quantify
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Call, Estimator, Method, Setting
from pymediate.methods.refusals import check_call

Returned = TypeVar("Returned")


def check_arguments(method: Method, sample: Sample, request: Request, reason: str = "") -> None:
    """Refuse what the method cannot take, or would ignore. ``reason`` is why it was chosen."""
    check_call(Call(method, sample, request.setting(), named=not reason), reason)


def make_plan(method: Method, sample: Sample, request: Request, stream: int = 0) -> Plan:
    """The inference to run. The errors are robust (a sandwich) if that was asked for, and wherever
    a model's own cannot be right: with sampling weights, clusters, sites, a share or a 0/1
    count."""
    allowed = method.allowed_inferences(sample, request.setting())
    kind = allowed.kinds[0] if request.inference == "auto" else request.inference
    robust = bool(
        request.robust
        or sample.sampling.weight_column
        or sample.sampling.cluster
        or sample.sampling.site
    )
    robust |= sample.outcome.is_share  # which is seldom as steady as a binomial's
    robust |= sample.is_binary_count and not sample.is_crossed
    return Plan(kind, request.draws, request.seed, robust, request.n_jobs, request.progress, stream)


def with_inference(
    run: Callable[[Request], Returned], method: Method, samples: Sequence[Sample], request: Request
) -> Returned:
    """``run`` with the request; by default with the bootstrap, where the method prefers that.

    All the samples get one kind of inference, so that their results can be pooled and compared.
    """
    kinds = method.allowed_inferences(samples[0], request.setting()).kinds
    may_switch = request.inference == "auto" and "bootstrap" in kinds[1:]
    if may_switch and any(map(method.prefers_resampling, samples)):
        with suppress(TooManyFailures):  # the analytic errors then come with their warning
            return run(replace(request, inference="bootstrap"))
    return run(request)


def estimate(method: Method, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
    """The method's fit. Weights that cannot be right are refused before they are resampled."""
    sample, estimator = method.fit(sample, setting)
    run_checks(Weights(sample, method, setting, estimator.weightings), setting.accept)
    return sample, estimator


def complete(
    sample: Sample,
    estimator: Estimator,
    method: Method,
    plan: Plan,
    setting: Setting,
    reason: str = "",
) -> Analysis:
    """Add the uncertainty, and run the checks of the fit."""
    uncertainty = quantify(estimator, sample, plan)
    analysis = Analysis(
        sample, method, reason, setting, estimator, plan, uncertainty, sample.history.findings
    )
    subjects = analysis, Weights(sample, method, setting, estimator.weightings), Balance(analysis)
    return analysis.noting([f for subject in subjects for f in run_checks(subject, setting.accept)])


def argument_findings(
    request: Request, plans: Sequence[Plan], samples: Sequence[Sample]
) -> list[Finding]:
    """What the checks say of arguments that changed nothing."""
    changed = {"draws": request.draws != DEFAULT_DRAWS, "n_jobs": request.n_jobs != 1}
    arguments = Arguments(
        request.inference,
        [plan.kind for plan in plans],
        [name for name in changed if changed[name]],
        len(samples),
        *request.label_names(samples[0]),
    )
    return run_checks(arguments, request.accept)
