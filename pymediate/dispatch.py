"""Choose the method and the inference, refuse what cannot work, and run one analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from pymediate.design.formula import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, listing
from pymediate.estimators.cross_fit import CrossFitted
from pymediate.estimators.iv import Instrumented
from pymediate.estimators.marginal_quantile import MarginalQuantile
from pymediate.estimators.multiply_robust import MultiplyRobustMeans
from pymediate.estimators.multisite import estimate_multisite
from pymediate.estimators.rmpw import estimate_rmpw
from pymediate.estimators.simulation import ModelBased, require_numeric_outcome
from pymediate.estimators.statistic import Statistic
from pymediate.families.quantile import Quantile
from pymediate.inference.plan import DRAWN, RESAMPLED, Plan
from pymediate.inference.quantify import TooManyFailures, quantify
from pymediate.options import (
    RMPW,
    InstrumentalVariable,
    Method,
    MultiplyRobust,
    Multisite,
    Simulation,
)
from pymediate.request import DEFAULT_DRAWS, Request
from pymediate.results.analysis import Analysis
from pymediate.results.cautions import cautions, has_small_arm

Outcome = TypeVar("Outcome")

# The arguments that only some methods use.
USERS = {
    "outcome_family": ("simulation", "multiply_robust", "iv"),
    "quantile": ("simulation",),
    "at": ("simulation", "iv"),
    "treatment_formula": ("rmpw", "multisite", "multiply_robust"),
    "site": ("multisite",),
}


def choose_method(sample: Sample, request: Request) -> tuple[Method, str]:
    """What ``method="auto"`` means here, and why."""
    if request.site is not None:
        return Multisite(), "site was given"
    asked = [name for name in ("outcome_family", "quantile", "at") if is_given(request, name)]
    if sample.treatment_values > 2:
        return Simulation(), "the treatment has more than two values"
    if not sample.mediator.categorical:
        return Simulation(), "the mediator is not categorical"
    if not sample.interaction:
        return Simulation(), "the outcome formula has no treatment-by-mediator interaction"
    if asked or request.inference in ("quasi_bayes", "delta"):
        return (
            Simulation(),
            f"{asked[0] if asked else f'inference={request.inference!r}'} was given",
        )
    if sample.outcome_formula.terms.has_offset:
        return Simulation(), "the outcome formula has an offset"
    return RMPW(), "the treatment has two values, and interacts with a categorical mediator"


def is_given(request: Request, argument: str) -> bool:
    return getattr(request, argument) not in (None, "auto")


def check_arguments(method: Method, request: Request, reason: str = "") -> None:
    """Refuse an argument that the method would ignore."""
    name = method._name
    subject = f"method={name!r}" + f" (chosen because {reason})" * bool(reason)
    for argument, users in USERS.items():
        if is_given(request, argument) and name not in users:
            raise MediationError(
                f"{subject} does not use {argument}. It works with method={listing(users)}."
            )
    if isinstance(method, Multisite) and request.site is None:
        raise MediationError(
            "method='multisite' needs site=, the column that names each row's site."
        )
    if (
        isinstance(method, Simulation)
        and method.quantile_type == "marginal"
        and request.quantile is None
    ):
        raise MediationError("quantile_type='marginal' needs quantile=, such as quantile=0.5.")
    if isinstance(method, RMPW) and method.treatment_strata and request.randomized:
        raise MediationError(
            "randomized=True uses no treatment model. Leave out it or treatment_strata."
        )
    if isinstance(method, MultiplyRobust) and method.learner is not None:
        for argument in ("mediator_family", "outcome_family"):
            if is_given(request, argument):
                raise MediationError(
                    f"A learner takes the place of {argument}. Leave out one of them."
                )


def allowed_inferences(
    method: Method, sample: Sample, quantile: bool
) -> tuple[tuple[str, ...], str]:
    """The inferences that work, the default first, and what narrows them."""
    if isinstance(method, Simulation):
        if quantile:
            return RESAMPLED, " and quantile"
        if (sample.mediator_formula.terms | sample.outcome_formula.terms).smoothed:
            return (*RESAMPLED, "quasi_bayes", "delta"), ""
        return ("quasi_bayes", *RESAMPLED, "delta"), ""
    if isinstance(method, RMPW):
        if method.strata or method.treatment_strata or method.trim:
            return (*RESAMPLED, "naive"), " and strata or trimming"
        return ("two_step", *RESAMPLED, "naive"), ""
    if isinstance(method, Multisite):
        return (RESAMPLED, " and cluster") if sample.cluster else ((*RESAMPLED, "naive"), "")
    if isinstance(method, MultiplyRobust):
        return (
            (("delta", *RESAMPLED), "")
            if method.learner is None
            else (("delta",), " and a learner")
        )
    return ("delta", "quasi_bayes", *RESAMPLED), ""


def make_plan(method: Method, sample: Sample, request: Request, stream: int = 0) -> Plan:
    allowed, narrowed = allowed_inferences(method, sample, request.quantile is not None)
    kind = allowed[0] if request.inference == "auto" else request.inference
    if kind not in allowed:
        other = " For two-step or naive errors, pass method='rmpw'." * (
            kind in ("two_step", "naive") and not isinstance(method, RMPW)
        )
        raise MediationError(
            f"inference={kind!r} does not work with method={method._name!r}{narrowed}. "
            f"Use {listing(allowed)}.{other}"
        )
    robust = bool(request.robust or sample.weight_column or sample.cluster or sample.site)
    return Plan(kind, request.draws, request.seed, robust, request.n_jobs, request.progress, stream)


def with_every_covariate(sample: Sample, method: Method) -> Sample:
    """A covariate of the outcome formula alone still confounds, unless the weights hold it."""
    learned = isinstance(method, MultiplyRobust) and method.learner is not None
    later = method.post_treatment if isinstance(method, RMPW) else ()
    added = sample.left_out_covariates(*later)
    if learned or not added or not isinstance(method, RMPW | Multisite | MultiplyRobust):
        return sample
    covariates = sample.pretreatment_terms(*later)
    others = covariates.without(*added).items
    terms = Terms(tuple(term for term in covariates.items if term not in others))
    text = (
        "The weights adjust for every covariate of both formulas, so also for "
        f"{listing(added, 12)}."
    )
    return sample.with_mediator_terms(sample.mediator_formula.terms | terms).noting(Note(text))


def with_inference(
    run: Callable[[Request], Outcome], method: Method, samples: Sequence[Sample], request: Request
) -> Outcome:
    """``run`` with the request; by default with the bootstrap, where weights have a small arm.

    All the samples get one kind of inference, so that their results can be pooled and compared.
    """
    allowed = allowed_inferences(method, samples[0], request.quantile is not None)[0]
    analytic = isinstance(method, RMPW | MultiplyRobust) and allowed[0] not in RESAMPLED
    free = request.inference == "auto" and analytic and "bootstrap" in allowed
    if free and any(map(has_small_arm, samples)):
        with suppress(TooManyFailures):  # the analytic errors then come with their warning
            return run(replace(request, inference="bootstrap"))
    return run(request)


def estimate(
    sample: Sample, method: Method, randomized: bool, quantile: float | None
) -> tuple[Sample, Statistic]:
    """The rows that the method can use, and its four means on them."""
    if isinstance(method, RMPW):
        return estimate_rmpw(sample, method, randomized)
    if isinstance(method, Multisite):
        return estimate_multisite(sample, method, randomized)
    if isinstance(method, MultiplyRobust):
        sample = sample.two_arms()
        if method.learner is None:
            return sample, MultiplyRobustMeans(sample, randomized)
        return sample, CrossFitted(sample, method, randomized)
    if isinstance(method, InstrumentalVariable):
        return sample, Instrumented(sample)
    if quantile is None:
        return sample, ModelBased(sample)
    require_numeric_outcome(sample)
    if method.quantile_type == "marginal":
        return sample, MarginalQuantile(sample, quantile)
    return sample, ModelBased(sample, Quantile(quantile))


def complete(
    sample: Sample,
    estimator: Statistic,
    method: Method,
    plan: Plan,
    request: Request,
    reason: str = "",
    quantile: float | None = None,
) -> Analysis:
    """Add the uncertainty, and gather what the user should be told."""
    uncertainty = quantify(estimator, sample, plan)
    notes = (
        *sample.notes,
        *estimator.notes,
        *cautions(sample, estimator, method, request.randomized, plan, uncertainty),
    )
    return Analysis(
        sample, method, reason, request.randomized, quantile, estimator, plan, uncertainty, notes
    )


def idle_arguments(plans: list[Plan], request: Request, imputations: int) -> list[Note]:
    """A warning for an argument that is allowed, but cannot change the effects."""
    idle = ["draws"] * (request.draws != DEFAULT_DRAWS) + ["n_jobs"] * (request.n_jobs != 1)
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
