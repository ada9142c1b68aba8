"""The two entry points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from pymediate.call import comparing, expansion
from pymediate.call.keywords import check_keywords, explains_keywords
from pymediate.call.preparing import prepare
from pymediate.call.request import DEFAULT_DRAWS, Request
from pymediate.choices import FamilyName, Inference, Measure, OutcomeFamily, SurvivalFamily
from pymediate.design.formula.tokens import caller_namespace
from pymediate.methods.base import Options
from pymediate.methods.registry import read_method
from pymediate.progress import waiting
from pymediate.results.result import MediationResult, ResultSet

MethodName = Literal["auto", "simulation", "rmpw", "multiply_robust", "multisite", "iv"]
MethodArgument = MethodName | Options


class _Keywords(TypedDict, total=False):
    """The arguments of ``mediate()`` that have no bearing on the type of its result."""

    treatment: str | None
    method: MethodArgument
    inference: Inference
    mediator_family: FamilyName | Mapping[str, FamilyName]
    randomized: bool
    treatment_formula: str | None
    weights: str | None
    cluster: str | None
    site: str | None
    robust: bool
    draws: int
    level: float
    seed: int | np.random.Generator | None
    n_jobs: int
    progress: bool | Literal["auto"]
    labels: Mapping[str, str] | None
    measure: Measure
    accept: Sequence[str]


@overload
def mediate(
    mediator_formula: str | Sequence[str],
    outcome_formula: str,
    data: Any,
    *,
    contrast: tuple[Any, Any] | list[float] | list[int] | list[str] | None = None,
    outcome_family: Literal[
        "auto", "gaussian", "logit", "probit", "poisson", "negative_binomial", "gamma"
    ]
    | SurvivalFamily = "auto",
    quantile: float | None = None,
    horizon: float | None = None,
    at: Mapping[str, Any] | None = None,
    by: None = None,
    **keywords: Unpack[_Keywords],
) -> MediationResult: ...


# With by, a list, or a family that has a result for each category.
@overload
def mediate(
    mediator_formula: str | Sequence[str],
    outcome_formula: str,
    data: Any,
    *,
    contrast: Sequence[Any] | None = None,
    outcome_family: OutcomeFamily = "auto",
    quantile: float | Sequence[float] | None = None,
    horizon: float | Sequence[float] | None = None,
    at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    by: str | None = None,
    **keywords: Unpack[_Keywords],
) -> ResultSet: ...


@explains_keywords
def mediate(
    mediator_formula: str | Sequence[str],
    outcome_formula: str,
    data: Any,
    *,
    treatment: str | None = None,
    contrast: Sequence[Any] | None = None,
    method: MethodArgument = "auto",
    inference: Inference = "auto",
    mediator_family: FamilyName | Mapping[str, FamilyName] = "auto",
    outcome_family: OutcomeFamily = "auto",
    randomized: bool = False,
    treatment_formula: str | None = None,
    quantile: float | Sequence[float] | None = None,
    horizon: float | Sequence[float] | None = None,
    measure: Measure = "risk",
    at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    by: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    site: str | None = None,
    robust: bool = False,
    draws: int = DEFAULT_DRAWS,
    level: float = 0.95,
    seed: int | np.random.Generator | None = None,
    n_jobs: int = 1,
    progress: bool | Literal["auto"] = "auto",
    labels: Mapping[str, str] | None = None,
    accept: Sequence[str] = (),
) -> MediationResult | ResultSet:
    """Split a treatment's effect into the part that runs through a mediator, and the rest.

    Parameters
    ----------
    mediator_formula, outcome_formula
        R-style formulas, such as ``"M ~ T + X"`` and ``"Y ~ T*M + X"``. Several mediators take
        a list, in any order; one on the right of another's formula comes before it. Either may
        have random effects, ``(1 | g)``, or absorbed ones, ``| g``. The outcome may be
        ``Surv(time, event)`` or ``cbind(successes, failures)``. Formulas are code: never take
        them from people you do not trust.
    data
        A pandas, polars or Arrow table; a list of tables is a set of imputations.
    treatment
        The treatment's column; by default the first variable on the right of the mediator formula.
    contrast
        ``(control, treated)``; by default the treatment's two values in order. A list of pairs
        gives a ``ResultSet``.
    method
        ``"simulation"``, ``"rmpw"``, ``"multisite"``, ``"multiply_robust"``, ``"iv"``, or an
        options object. The summary says what ``"auto"`` chose, and why.
    inference
        ``"quasi_bayes"``, ``"bootstrap"``, ``"bca"``, ``"delta"``, ``"two_step"`` or ``"naive"``.
        By default the method's own.
    mediator_family, outcome_family
        ``"gaussian"``, ``"logit"``, ``"probit"``, ``"ordered_logit"``, ``"ordered_probit"``,
        ``"multinomial"``, ``"poisson"``, ``"negative_binomial"`` or ``"gamma"``. By default logit
        for two values and for ``cbind()``, ordered logit for an ordered categorical, multinomial
        for other categories, and Gaussian for other numbers. Several mediators take a dict by
        name. ``Surv()`` takes ``"cox"`` (the default), ``"weibull"``, ``"exponential"``,
        ``"lognormal"`` or ``"loglogistic"``.
    randomized
        The treatment was assigned at random, so weighting needs no treatment model.
    treatment_formula
        The treatment model; by default on the pretreatment covariates of both formulas.
    quantile
        Effects on this quantile of the outcome; a list gives a ``ResultSet``.
    horizon, measure
        With ``Surv(time, event)`` as the outcome: effects on the ``"risk"``, the ``"survival"`` or
        the restricted mean time (``"rmst"``) by this time; a list gives a ``ResultSet``.
    at
        Covariates held at values, as ``{"age": 60}``; a list gives a ``ResultSet``.
    by
        A column whose subgroups are analysed apart, giving a ``ResultSet``.
    weights, cluster, site
        Columns of sampling weights, clusters and trial sites.
    robust
        A heteroskedasticity-robust covariance; implied by ``weights`` and ``cluster``.
    draws, level, seed
        The number of draws or resamples, the confidence level, and the seed (an int or a NumPy
        ``Generator``). The estimates depend on none of them.
    n_jobs, progress
        joblib workers, and a progress bar. By default it shows on a long wait, in the result's
        methods too, but only in a terminal or a notebook; ``True`` always shows it.
    labels
        Names for columns, effects and methods in every table and plot, as
        ``{"job_seek": "Self-efficacy", "acme": "NIE"}``. Frames keep the plain names.
    accept
        Codes of checks that you have judged and overrule, as ``["few_clusters"]``. They neither
        warn nor refuse, and the summary, ``diagnostics()`` and ``methods_text()`` record it.

    Returns
    -------
    MediationResult or ResultSet
        A ``ResultSet`` for ``by``, for lists, and for an ordinal or nominal outcome. Editors
        see the last only where ``outcome_family`` names it.

    Raises
    ------
    MediationError
        For anything wrong in the call or the data. For an unknown argument it is a ``TypeError``
        too, and gives our name for one of R's.

    Notes
    -----
    Choices take their usual synonyms, in any case: ``"binomial"`` for ``"logit"``, or ``"negbin"``.

    Examples
    --------
    >>> from pymediate import datasets, mediate
    >>> df = datasets.simulate(500, seed=1).data
    >>> fit = mediate("M ~ T + X", "Y ~ T*M + X", data=df, seed=1)
    >>> fit.method, fit.nobs
    ('simulation', 500)
    """
    request = Request(
        mediator_formula=mediator_formula,
        outcome_formula=outcome_formula,
        treatment=treatment,
        contrast=contrast,
        inference=inference,
        mediator_family=mediator_family,
        outcome_family=outcome_family,
        randomized=randomized,
        treatment_formula=treatment_formula,
        quantile=quantile,
        horizon=horizon,
        measure=measure,
        at=at,
        by=by,
        weights=weights,
        cluster=cluster,
        site=site,
        robust=robust,
        draws=draws,
        level=level,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        labels=labels,
        accept=accept,
    )
    named = read_method(method)
    specification = request.specification([named] if named else [])
    with waiting("mediate", request.progress):
        samples = prepare(specification, data, caller_namespace(), request)
        with samples[0].data.designs.in_use():
            return expansion.run(samples, named, request)


def compare(
    mediator_formula: str | Sequence[str],
    outcome_formula: str,
    data: Any,
    methods: Sequence[MethodArgument] | None = None,
    **arguments: Any,
) -> ResultSet:
    """Run several methods on the same rows, and test the gaps between them.

    Parameters
    ----------
    mediator_formula, outcome_formula, data
        As for ``mediate()``.
    methods
        Names or options objects. By default simulation, RMPW, the multiply robust method and,
        with ``site``, the multisite one; the summary names any that cannot run, with the reason.
    **arguments
        Those of ``mediate()``, except ``method``, ``by`` and lists. ``outcome_family`` and
        ``treatment_formula`` go to the methods that use them. ``inference="delta"`` or
        ``"two_step"`` gives each method its analytic errors.

    Returns
    -------
    ResultSet
        Labelled by method.

    Examples
    --------
    >>> from pymediate import compare, datasets
    >>> df = datasets.simulate(500, mediator="logit", seed=1).data
    >>> list(compare("M ~ T + X", "Y ~ T*M + X", data=df, seed=1))
    ['simulation', 'rmpw', 'multiply_robust']
    """
    check_keywords("compare", arguments, ["methods", *(field.name for field in fields(Request))])
    request = Request(mediator_formula, outcome_formula, **arguments)
    labelled = comparing.read_methods(methods, request)
    specification = request.specification([*labelled.values()])
    with waiting("compare", request.progress):
        samples = prepare(specification, data, caller_namespace(), request)
        with samples[0].data.designs.in_use():
            return comparing.run(samples, labelled, request, chosen=methods is not None)
