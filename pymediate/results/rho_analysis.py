"""Run the rho sensitivity analysis on a fit, across its imputations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula import term_text
from pymediate.design.names import readable
from pymediate.errors import MediationError, Note, issue_warnings, listing, located
from pymediate.estimators.simulation import ModelBased
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.inference.uncertainty import Uncertainty
from pymediate.options import RMPW, InstrumentalVariable, Multisite, Simulation, column_names
from pymediate.results.analysis import Analysis, pooled
from pymediate.results.effects import effects_of
from pymediate.sensitivity import strength
from pymediate.sensitivity.rho import TREATABLE, curve_class, find_zero, knots_for, read_rhos

VANISHING = ("acme_treated", "acme_control", "ade_control", "ade_treated", "acme", "ade")


@dataclass(frozen=True)
class RhoAnalysis:
    """``uncertainty`` covers the four means at each of ``computed``, which holds ``rhos``, the
    values asked for, and ``knots``. ``origin`` is the method of the fit it was called on."""

    analyses: Sequence[Analysis]
    origin: str
    rhos: Array
    knots: Array
    computed: Array
    uncertainty: Uncertainty
    rho_zero: pd.Series
    r_squared: tuple[float, float]
    benchmarks: pd.DataFrame
    notes: Sequence[Note]

    def at(self, rhos: Array) -> Uncertainty:
        places = np.searchsorted(self.computed, rhos)
        return self.uncertainty.take((4 * places[:, None] + np.arange(4)).ravel())


def analyse_rho(fitted: Sequence[Analysis], rho: Any, benchmarks: Sequence[str]) -> RhoAnalysis:
    rhos, names = read_rhos(rho), column_names("benchmarks", benchmarks)
    _check_treatable(fitted[0], names)
    curve = curve_class(fitted[0].sample)
    mediator = fitted[0].sample.mediator.column
    analyses = [_model_based(analysis) for analysis in fitted]
    models = [a.estimator for a in analyses if isinstance(a.estimator, ModelBased)]
    strengths = np.mean(
        [[strength.benchmark(m, name, mediator) for name in names] for m in models], axis=0
    )
    knots = knots_for(rhos)
    computed = np.union1d(rhos, knots)
    members = []
    for analysis, model in zip(analyses, models, strict=True):
        statistic = curve(analysis.sample, model, computed)
        with np.errstate(invalid="ignore"):
            defined = np.isfinite(statistic.estimate).reshape(-1, 4).all(axis=1)
        if not defined.all():
            raise MediationError(
                f"No outcome model fits these data at rho = {listing(computed[~defined], 3)}. Add "
                "the mediator formula's covariates to the outcome formula."
            )
        members.append(quantify(statistic, analysis.sample, analysis.plan))
    uncertainty = pooled(analyses, members)

    @cache
    def exactly(value: float) -> Array:
        pairs = zip(analyses, models, strict=True)
        with np.errstate(invalid="ignore"):
            means = [curve(a.sample, model, np.array([value])).estimate for a, model in pairs]
        return effects_of(np.mean(means, axis=0), VANISHING)

    def one_effect(position: int, value: float) -> float:
        return float(exactly(value)[position])

    on_grid = effects_of(uncertainty.point(lambda v: v).reshape(-1, 4), VANISHING)
    zeros = [
        find_zero(partial(one_effect, j), computed, on_grid[:, j]) for j in range(len(VANISHING))
    ]
    fits = np.mean(
        [
            [strength.r_squared(m.mediator_model), strength.r_squared(m.outcome_model)]
            for m in models
        ],
        axis=0,
    )
    notes = _notes(fitted[0], models[0])
    issue_warnings(notes)
    return RhoAnalysis(
        analyses,
        fitted[0].method._name,
        rhos,
        knots,
        computed,
        uncertainty,
        pd.Series(zeros, pd.Index(VANISHING, name="effect"), name="rho_zero"),
        (float(fits[0]), float(fits[1])),
        pd.DataFrame(
            strengths.reshape(-1, 3),
            pd.Index(names, name="covariate"),
            ["r2_mediator", "r2_outcome", "rho"],
        ),
        notes,
    )


def _check_treatable(analysis: Analysis, benchmarks: Sequence[str]) -> None:
    method, sample = analysis.method, analysis.sample
    if analysis.quantile is not None:
        raise MediationError(f"{TREATABLE}, not its quantiles. Refit without quantile.")
    if isinstance(method, InstrumentalVariable):
        raise MediationError(
            f"{TREATABLE}, fitted by simulation or weighting. The iv estimate does not assume "
            "uncorrelated errors, so rho does not bear on it."
        )
    if isinstance(method, Multisite) or (isinstance(method, RMPW) and method.post_treatment):
        raise MediationError(
            f"{TREATABLE}, in a single site and without post-treatment covariates. Use "
            "weight_sensitivity() for this fit."
        )
    for name in {sample.treatment, sample.mediator.column} & set(benchmarks):
        raise MediationError(f"A benchmark must be a covariate, not {name!r}.")


def _model_based(analysis: Analysis) -> Analysis:
    """The analysis itself, or the model-based counterpart of a weighting fit."""
    if isinstance(analysis.method, Simulation):
        return analysis
    with located("In the model-based counterpart that sensitivity() analyses"):
        estimator = ModelBased(analysis.sample)
    kind = analysis.plan.kind if analysis.plan.kind in RESAMPLED else "quasi_bayes"
    plan = replace(analysis.plan, kind=kind)
    return replace(analysis, method=Simulation(), reason="", estimator=estimator, plan=plan)


def _notes(analysis: Analysis, based: ModelBased) -> list[Note]:
    sample, notes = analysis.sample, []
    if not isinstance(analysis.method, Simulation):
        text = (
            f"The fit used {analysis.method._name}. This is the sensitivity of its model-based "
            "counterpart, with the same formulas and rows; the fit's own estimates stand beside it."
        )
        notes.append(Note(text))
    if not strength.spans_mediator_model(based, sample.mediator.column):
        held = sample.outcome_formula.terms.items
        absent = [
            readable(term_text(t)) for t in sample.mediator_formula.terms.items if t not in held
        ]
        text = (
            f"The outcome formula leaves out {listing(absent)} of the mediator formula, so these "
            "curves can be far off. Add those terms to the outcome formula, and fit again."
        )
        notes.append(Note(text, warn=True))
    return notes
