"""The model of a survival outcome, or of a share (a fractional response)."""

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


def fit_survival(sample: Sample, matrix: Matrix, title: str) -> Regression:
    """A Cox model, or a parametric one, whose mean is the outcome's measure at its horizon.

    The Cox fit is kept, for every horizon and measure. A parametric family reads a censored time
    from its negative sign.
    """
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
            strata = _stratum_codes(matrix, places)
            fit = CoxFit(matrix, outcome.values, outcome.events, strata, sample.weights)
            sample.data.slow_fits[outcome.column] = fit
        return cox_regression(sample.data.slow_fits[outcome.column], family, title, outcome.name)
    if places:
        raise MediationError(
            f"strata() belongs to Cox models, not to the {family.name} family. Write C() for it."
        )
    y = np.where(outcome.events, outcome.values, -outcome.values)
    return fit_regression(family, matrix, y, sample.weights, title=title, response=outcome.name)


def _stratum_codes(matrix: Matrix, places: list[int]) -> Array:
    """Each row's stratum 0, 1, ..., from the dummy columns at ``places``."""
    if len({matrix.columns[j].name.partition("[")[0] for j in places}) > 1:
        raise MediationError("Write one strata() term, with all of its columns: strata(a, b).")
    codes = np.zeros(len(matrix.values))
    for code, j in enumerate(places, start=1):
        codes += code * matrix.values[:, j]
    return np.unique(codes, return_inverse=True)[1]


@dataclass(frozen=True, kw_only=True)
class ShareRegression(Regression):
    """In the fit each row counts by its total; in the effects, all count alike."""

    totals: Array

    def refit(self, weights: Array) -> Array:
        return super().refit(weights * self.totals)


def fit_share(sample: Sample, matrix: Matrix, title: str) -> Regression:
    """Fractional logit or probit (Papke and Wooldridge 1996). It maximises the quasi-likelihood

        sum_i w_i n_i (y_i log p_i + (1 - y_i) log(1 - p_i)),    p_i = h(x_i' beta),

    where y_i is the share, w_i the row's weight, and n_i its total over the weighted mean total.
    """
    outcome = sample.outcome
    totals = outcome.companions.get("totals", np.ones(len(sample)))
    totals = totals / np.average(totals, weights=sample.weights)
    family = Share(LOGISTIC if outcome.family == "logit" else NORMAL)
    weights = sample.weights * totals
    model = fit_regression(
        family, matrix, outcome.values, weights, title=title, response=outcome.name
    )
    return ShareRegression.from_fit(model, totals=totals)
