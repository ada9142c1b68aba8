"""Arguments that change nothing, and what a result is asked for after the fit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.checks.check import NOTED_WIDENING, check, critical_z, note, warning
from pymediate.design.formula.names import typed
from pymediate.design.response import Response
from pymediate.effects.weighted.controlled import HeldMediator
from pymediate.errors import listing, suggestion
from pymediate.findings import Finding
from pymediate.inference.plan import DRAWN
from pymediate.methods.analysis import Analysis, Fit, weights_of
from pymediate.methods.weighted import WeightingMethod

_NOTED_CURVATURE = 0.005  # a share of the errors' variance
_CURVATURE_TESTS = 4  # two curves in each arm


@dataclass(frozen=True)
class Arguments:
    """The ``inference`` asked for and the ``kinds`` used; which of draws and n_jobs were
    ``changed``; and the keys of ``labels``, beside the ``names`` that they may have."""

    inference: str
    kinds: Sequence[str]
    changed: Sequence[str]
    imputations: int
    labels: Sequence[str]
    names: Sequence[str]


@dataclass(frozen=True)
class Ratios:
    """The outcome whose effects are asked for as ratios."""

    outcome: Response


@dataclass(frozen=True)
class Counterpart:
    """A fit that cannot give the ``member`` asked for, because of what it ``lacks``."""

    fit: Fit
    member: str
    lacks: str


@dataclass(frozen=True)
class Controlled:
    """A fit whose controlled direct effects are asked for."""

    fit: Fit


@dataclass(frozen=True)
class Exported:
    """An analysis whose model is handed to statsmodels."""

    analysis: Analysis


@dataclass(frozen=True)
class Unanswered:
    """The results of a set that refused a request, each with its reason."""

    reasons: Mapping[str, str]


@check(
    Arguments,
    tests='whether `draws`, `n_jobs` or `inference="bca"` can change the result',
    meaning="Analytic intervals make no draws, and imputations are pooled from standard errors "
    "alone. It is a note where the package chose the analytic intervals itself.",
    remedies={"bootstrap": 'For resampling, pass `inference="bootstrap"`.'},
    for_reader="An argument of the call had no bearing on the results.",
    applies=lambda given: given.changed or given.inference == "bca",
    for_analyst=True,
)
def idle_argument(given: Arguments) -> Iterator[Finding]:
    if given.imputations > 1 and given.inference == "bca":
        yield warning(
            "Rubin's rules pool standard errors, so with imputations 'bca' is the same as "
            "'bootstrap'.",
            bootstrap="pass inference='bootstrap'",
        )
    elif given.changed and not any(kind in DRAWN for kind in given.kinds):
        yield (note if given.inference == "auto" else warning)(
            f"inference={given.kinds[0]!r} makes no draws, so the effects do not depend on "
            f"{' or '.join(given.changed)}.",
            bootstrap="for resampling, pass inference='bootstrap'",
        )


@check(
    Arguments,
    tests="whether every key of `labels` names a column, an effect or a method",
    meaning="A label under any other name is never shown. Most often the name is misspelt.",
    remedies={"correct": "Correct the name."},
    for_reader="A label was given for a name that the analysis does not have.",
    applies=lambda given: given.labels,
    for_analyst=True,
)
def unknown_label(given: Arguments) -> Iterator[Finding]:
    if unknown := [name for name in given.labels if name not in given.names]:
        yield warning(
            f"labels has {listing(unknown)}, but the data have no such column, and there is no "
            f"such effect or method.{suggestion(unknown[0], given.names)}",
            correct="correct the name",
        )


@check(
    Ratios,
    tests="whether ratios are asked of an outcome whose name says that it is a logarithm",
    meaning="A ratio of two mean logs changes with the unit of the outcome, so it means nothing. "
    "The ratio of geometric means is the exponential of the difference.",
    remedies={"exp": 'Take `np.exp` of the estimates and limits of `scale="difference"`.'},
    for_reader="The ratios are those of mean logarithms.",
    applies=lambda ratios: not ratios.outcome.categorical and not ratios.outcome.timed,
)
def ratio_of_logs(ratios: Ratios) -> Iterator[Finding]:
    name = ratios.outcome.name
    if re.search(r"(?i)(\b|_)(log(1p|2|10)?|ln)(\b|_)", name):
        yield warning(
            f"{name!r} is a logarithm, so these are ratios of mean logs, which change with the "
            "outcome's unit.",
            [name],
            exp="for ratios of geometric means, undo the log on the estimates and limits of "
            "scale='difference', with np.exp for a natural log",
        )


@check(
    Counterpart,
    tests="whether a weighting fit is asked for what only models can give",
    meaning="Moderation, and the paths of several mediators or of a survival time, need a model of "
    "the outcome. They are taken from the simulation method on the same formulas and rows, so they "
    "need not agree with the fit's own effects.",
    remedies={"simulation": 'For results that all agree, fit with `method="simulation"`.'},
    for_reader="These results are model-based.",
)
def model_based_counterpart(asked: Counterpart) -> Iterator[Finding]:
    yield warning(
        f"The fit used {asked.fit.method.name}, which {asked.lacks}. {asked.member} describes its "
        "model-based counterpart, with the same formulas and rows.",
        simulation="for effects that agree with it, use method='simulation'",
    )


def _is_held_by_regression(controlled: Controlled) -> bool:
    """With no outcome model of its own, a weighting fit makes one for controlled effects."""
    method, analysis = controlled.fit.method, controlled.fit.first
    if not isinstance(method, WeightingMethod) or analysis.estimator.outcome_model:
        return False
    return weights_of(analysis).has_densities and method.adjusts_slopes(analysis.sample)


@check(
    Controlled,
    tests=f"whether curves in the mediator evidently explain over {_NOTED_CURVATURE:.1%} of the "
    "errors of the model behind a weighting fit's controlled effects",
    meaning="A weighting fit's own effects need no model of the outcome, but its controlled direct "
    "effects do. They come from the outcome formula, and are wrong if that is too straight.",
    remedies={
        "curve": "Give the outcome formula a curve in a numeric mediator.",
        "products": "Give it products of a categorical mediator and the covariates.",
        "count": 'For a count, use `method="simulation"` with a count family.',
    },
    for_reader="The controlled effects come from a linear model that does not fit {columns}.",
    applies=_is_held_by_regression,
)
def curved_outcome(controlled: Controlled) -> Iterator[Finding]:
    """A RESET test (after Ramsey 1969) in each arm, which ``HeldMediator.curvature`` computes.

    With m the mediator's residual on the covariates, and c their prediction of the outcome, z is
    the larger robust score test for adding m^2 or m c. ``share`` is the partial R^2 of the two.
    """
    fit, sample = controlled.fit, controlled.fit.sample
    observed = np.array([sample.data.column(sample.mediator.column).iloc[0]], dtype=object)
    held = HeldMediator(
        sample, weights_of(fit.first), observed, fit.component, fit.method.post_treatment
    )
    if not any(
        share > _NOTED_CURVATURE and z > critical_z(_CURVATURE_TESTS)
        for share, z in held.curvature()
    ):
        return
    values, curve = sample.outcome.values, f"ns({typed(sample.mediator.column)}, 4)"
    remedies = {"curve": f"give the outcome formula a curve, as {typed(sample.treatment)}*{curve}"}
    if sample.mediator.categorical:
        remedies = {"products": "add products of the mediator and the covariates to its formula"}
    if (values >= 0).all() and (values == np.round(values)).all():
        count = (
            "for a count, use method='simulation' with outcome_family='poisson', or "
            "'negative_binomial' if it is overdispersed"
        )
        remedies = {"count": count, **remedies}
    yield warning(
        f"The controlled effects come from a linear model of {sample.outcome.name!r}, which is "
        "curved beyond its formula, so they can be far off.",
        [sample.outcome.name],
        **remedies,
    )


@check(
    Exported,
    tests=f"whether the correction for few units widened the effects' errors by over "
    f"{NOTED_WIDENING - 1:.0%}",
    meaning="A statsmodels result has one covariance and one number of degrees of freedom for all "
    "its coefficients, so it cannot carry that correction, and its errors are too small.",
    remedies={"coefficients": "Take errors and intervals from `coefficients()`."},
    for_reader="The exported models' standard errors do not allow for the few units behind them.",
    applies=lambda exported: exported.analysis.plan.robust,
)
def exported_errors(exported: Exported) -> Iterator[Finding]:
    few_units = exported.analysis.few_units
    if few_units and few_units.widening >= NOTED_WIDENING:
        yield warning(
            "A few units carry this fit's effects, and the exported model's errors do not allow "
            "for that.",
            coefficients="take errors and intervals from coefficients(), which does",
        )


@check(
    Unanswered,
    tests="whether every result of a set can answer a request",
    meaning="In a comparison, a method that does not offer what was asked is left out of the "
    "answer, and the warning gives its reason.",
    for_reader="Some of the analyses could not give these results.",
)
def result_left_out(unanswered: Unanswered) -> Iterator[Finding]:
    for label, reason in unanswered.reasons.items():
        yield warning(f"Left out: {label}. {reason}")
