"""The model of an outcome that is a time to an event, or a share."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.binary import Share
from pymediate.families.latent import LOGISTIC, NORMAL
from pymediate.families.survival import SURVIVAL_FAMILIES, Cox
from pymediate.fitting.regression import Regression, fit_regression
from pymediate.fitting.survival.cox import CoxFit, cox_regression


def is_stratum(column: Column) -> bool:
    """Whether it is a level of a ``strata()`` term, and no product of one."""
    return bool(re.fullmatch(r"strata\([^\[]*\)\[(?!.*\]:).*\]", column.name))


def fit_timed(sample: Sample, matrix: Matrix, title: str) -> Regression:
    outcome, terms = sample.outcome, sample.outcome_formula.terms
    assert outcome.timed is not None
    if terms.smoothed or terms.has_offset or matrix.columns[0].variables:
        raise MediationError(
            "A survival outcome's formula takes no s(), no offset() and no '- 1'. For a curve use "
            "a fixed spline, cr(x, df=4)."
        )
    family = SURVIVAL_FAMILIES[outcome.family](outcome.timed.horizon, outcome.timed.measure)
    places = [j for j, column in enumerate(matrix.columns) if is_stratum(column)]
    if isinstance(family, Cox):
        if outcome.column not in sample.data.slow_fits:
            strata = _strata(matrix, places)
            fit = CoxFit(matrix, outcome.values, outcome.events, strata, sample.weights)
            sample.data.slow_fits[outcome.column] = fit
        return cox_regression(sample.data.slow_fits[outcome.column], family, title, outcome.name)
    if places:
        raise MediationError(
            f"strata() belongs to Cox models, not to the {family.name} family. Write C() for it."
        )
    y = np.where(outcome.events, outcome.values, -outcome.values)
    return fit_regression(family, matrix, y, sample.weights, title=title, response=outcome.name)


def _strata(matrix: Matrix, places: list[int]) -> Array:
    if len({matrix.columns[j].name.partition("[")[0] for j in places}) > 1:
        raise MediationError("Write one strata() term, with all of its columns: strata(a, b).")
    codes = np.zeros(len(matrix.values))
    for code, j in enumerate(places, start=1):
        codes += code * matrix.values[:, j]
    return np.unique(codes, return_inverse=True)[1]


@dataclass(frozen=True, kw_only=True)
class OutOfTotals(Regression):
    """In the fit each row counts by its total; in the effects, all count alike."""

    totals: Array

    def refit(self, weights: Array) -> Array:
        return super().refit(weights * self.totals)


def fit_share(sample: Sample, matrix: Matrix, title: str) -> Regression:
    outcome = sample.outcome
    totals = outcome.companions.get("totals", np.ones(len(sample)))
    totals = totals / np.average(totals, weights=sample.weights)
    family = Share(LOGISTIC if outcome.family == "logit" else NORMAL)
    weights = sample.weights * totals
    model = fit_regression(
        family, matrix, outcome.values, weights, title=title, response=outcome.name
    )
    return OutOfTotals.from_fit(model, totals=totals)
