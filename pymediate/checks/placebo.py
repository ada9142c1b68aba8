"""Placebo outcomes, whose effects are known to be zero, for testing whether weights did their job.

In each arm t a flexible regression predicts the outcome: g_t(X) from the covariates, and q_t(M, X)
from the mediator too. The treatment has no effect at all on g_t, and no direct effect on q_t. What
the fit's own estimator finds for those effects is therefore its error on the predictable part of
the outcome. With y(t, s)[v] its mean for the outcome v, and s = 1 - t,

    treatment weights:  y(1, 1)[g] - y(0, 0)[g],  g = P(T = 0) g_1 + P(T = 1) g_0
    mediator weights:   (y(t, s) - y(s, s))[q_t] - (y(t, t) - y(s, s))[g_t]

The first is the error of the total effect; each arm's g_t counts by the other's share because the
smaller arm has the larger imbalance. The second is that of y(t, s) - y(t, t), the indirect effect.

The treatment and mediator models are thus judged by the bias that they leave, and not by the
balance of each covariate. The method is this package's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from pymediate.arrays import (
    TINY,
    Array,
    Selection,
    Standardised,
    residualize,
    row_chunks,
    shares,
)
from pymediate.checks.check import critical_z
from pymediate.checks.score_tests import demean, robust_z
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.formula.names import typed
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.basis import find_basis
from pymediate.inference.effects import CONTRASTS
from pymediate.inference.intervals import t_quantile
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import TooManyFailures, quantify
from pymediate.methods.analysis import Analysis

PLACEBOS = 4  # for each component of the outcome: g_0, g_1, q_0 and q_1
_MOST_ROWS = 20_000  # on which a regression is fitted
_MOST_CROSSED = 8  # columns whose products are tried
_ROWS_PER_PRODUCT = 10
_KEPT_COEFFICIENT = 2.0  # standard errors
_RESAMPLES = 96
_POWERS = (2, 3)  # of a column, as its curves
_ROUNDING = 1e-11  # of a column's largest value; a smaller deviation from a mean is rounding error
_COLLINEAR = 1e-6  # SDs; a column whose residuals are all smaller is already in the model
_EFFECTS = ("total", "acme_control", "acme_treated")  # which each of the three biases falls on


@dataclass(frozen=True)
class Regressor:
    """A product of standardised columns; ``term`` is how a formula would add it, if it can."""

    factors: tuple[Standardised, ...]
    term: str = ""


def _evaluate(regressors: Sequence[Regressor], rows: Selection) -> list[Array]:
    """Each regressor's values in the ``rows``. A factor that several share is standardised once."""
    factors = {factor for regressor in regressors for factor in regressor.factors}
    columns = {factor: factor[rows] for factor in factors}
    return [reduce(np.multiply, (columns[f] for f in r.factors)) for r in regressors]


class Placebos:
    """The predictions g_0, g_1, q_0 and q_1 for every row, each centred.

    ``values`` is ``(rows, components, PLACEBOS)``. ``y`` is the outcome, ``(rows, components)``,
    and ``later`` are any post-treatment covariates, which are left out. Insignificant coefficients
    are set to zero, so that weights are not blamed for an imbalance that has no bearing on the
    outcome.
    """

    def __init__(self, sample: Sample, y: Array, later: Sequence[str]) -> None:
        self._sample, self._weights = sample, sample.weights
        terms = sample.formulas.pretreatment_terms(*later) | sample.formulas.treatment_terms(*later)
        self._covariates = sample.design(terms).matrix
        self._rows = np.arange(len(sample))
        if len(sample) > _MOST_ROWS:  # not every k-th, since the rows may cycle through the arms
            self._rows = np.random.default_rng(0).choice(len(sample), _MOST_ROWS, replace=False)
        self._singles = _single_columns(sample, terms, self._covariates)
        self._of_covariates, self._of_mediators = self._regressors(y)
        by_arm = [self._fit(y, arm) for arm in (0, 1)]
        self.values = np.empty((len(sample), y.shape[1], PLACEBOS))
        for rows in row_chunks(len(sample), 8):
            columns = self._columns(rows)
            for arm, (g, q) in enumerate(by_arm):
                self.values[rows, :, arm], self.values[rows, :, 2 + arm] = columns @ g, columns @ q
        self.values -= self.values.mean(axis=0)

    def _regressors(self, y: Array) -> tuple[list[Regressor], list[Regressor]]:
        """What the regressions add to the covariates' design: those for g and q, and those for q
        alone.

        The first are the squares and cubes of the outcome's linear prediction (``index``) and of
        each numeric covariate, and the products of the covariates that go most with the outcome and
        the arm. The second are the mediators, their squares and cubes, and their products with the
        index and with the first of those covariates. The smaller arm's size limits the number of
        curves and products.
        """
        sample, rows = self._sample, self._rows
        design, outcome = self._covariates.values[rows], y[rows] @ np.arange(1, y.shape[1] + 1)
        basis = find_basis(Matrix(design, self._covariates.columns), centred=True)
        slopes = basis.transform @ (basis.project(design)[0].T @ outcome)
        # A curve in the outcome's own index is what a link function makes of straight terms.
        index = Standardised(self._covariates.values @ slopes)
        of_covariates = [Regressor((index,) * power) for power in _POWERS]
        for single in self._singles:
            if _has_curve(single.factors[0][rows]):
                of_covariates += [
                    Regressor(single.factors * k, f"I({single.term}^{k})") for k in _POWERS
                ]
        targets = np.column_stack([Standardised(v)[:] for v in (outcome, sample.arm[rows])])
        ranked = sorted(
            self._singles, key=lambda single: -np.abs(single.factors[0][rows] @ targets).sum()
        )
        crossed = ranked[:_MOST_CROSSED]
        of_covariates += [
            Regressor(a.factors + b.factors, f"{a.term}:{b.term}")
            for a, b in combinations(crossed, 2)
            if a.term != b.term
        ]
        of_mediators, curves = [], []
        for equation in sample.formulas.mediators:
            mediator, clipped = equation.response, Standardised(equation.response.values)
            if mediator.categorical:
                columns = [
                    Standardised(mediator.values == k) for k in range(1, len(mediator.levels))
                ]
            else:
                columns = [Standardised(mediator.values, np.inf)]
                curves += [Regressor((clipped,) * k) for k in _POWERS]
            of_mediators += [Regressor((column,)) for column in columns]
            moderators = [index, *(single.factors[0] for single in crossed[: _MOST_CROSSED // 2])]
            curves += [Regressor((clipped, moderator)) for moderator in moderators]
        most = np.bincount(sample.arm).min() // _ROWS_PER_PRODUCT
        return of_covariates[:most], of_mediators + curves[:most]

    def _columns(self, rows: Selection) -> Array:
        """``(rows, columns)``: the design of q, whose first columns are those of g."""
        regressors = [*self._of_covariates, *self._of_mediators]
        return np.vstack([self._covariates.values[rows].T, *_evaluate(regressors, rows)]).T

    def _demeaned(self, values: Array, rows: Array) -> Array:
        """``(rows, k)``: less their weighted means in each site, or else in all of ``rows``."""
        site, weights = self._sample.sampling.site, self._weights[rows]
        if site:
            centred = demean(values, weights, site.codes[rows])
        else:
            centred = values - shares(weights) @ values
        return centred * (np.abs(centred) > _ROUNDING * np.abs(values).max(axis=0))

    def _fit(self, y: Array, arm: int) -> tuple[Array, Array]:
        """The coefficients of g and of q in one arm, each ``(columns, components)``.

        This is weighted least squares with hard thresholding. The n rows are demeaned and
        multiplied by the roots of their weights. The columns are then made orthogonal in turn, the
        covariates' first, giving p columns Z (``orthogonal``) with Z'Z = n I. With the residuals
        e = y - Z b,

            b = Z'y / n,    var(b_j) = max(sum_i Z_ij^2 e_i^2 / (n (n - p)), mean(e^2) / n),

        and b_j is set to zero unless it is over ``_KEPT_COEFFICIENT`` standard errors. Then
        q = Z b, and g is the part of it in the covariates' columns.
        """
        rows = self._rows[self._sample.arm[self._rows] == arm]
        root_weights = np.sqrt(len(rows) * shares(self._weights[rows]))[:, None]
        columns, response = (
            self._demeaned(v, rows) * root_weights for v in (self._columns(rows), y[rows])
        )
        count, used = columns.shape[1], np.flatnonzero(columns.any(axis=0))
        if not len(used):
            return np.zeros((count, y.shape[1])), np.zeros((count, y.shape[1]))
        columns = columns[:, used]
        basis = find_basis(Matrix(columns, (Column("", ()),) * len(used)))
        orthogonal = columns @ basis.transform
        coefficients = orthogonal.T @ response / len(rows)
        squared_residuals = (response - orthogonal @ coefficients) ** 2
        df = max(len(rows) - len(basis.kept), 1)
        variances = (orthogonal**2).T @ squared_residuals / len(rows) / df
        # A column that rests on a few rows fits them exactly, so its own residuals say too little.
        variances = np.maximum(variances, squared_residuals.mean(axis=0) / len(rows))
        coefficients *= coefficients**2 > _KEPT_COEFFICIENT**2 * variances
        is_covariate = used[basis.kept] < count - len(self._of_mediators)
        g, q = np.zeros((2, count, y.shape[1]))
        g[used] = basis.transform[:, is_covariate] @ coefficients[is_covariate]
        q[used] = basis.transform @ coefficients
        return g, q

    def missing_terms(
        self, response: Array, terms: Terms, most: int = 3
    ) -> tuple[list[str], Array]:
        """The covariates, powers and products that evidently predict ``response`` ``(rows,)``
        beyond ``terms``; and its residuals on all of those, in the rows that the regressions use.

        This is forward selection, of ``most`` terms at most. At each step let e and r_j be the
        least-squares residuals of the response and of candidate j on the design so far. The largest

            |z_j| = |sum_i r_ij e_i| / sqrt(sum_i r_ij^2 e_i^2)

        enters if it is over Bonferroni's critical value. The rows count as independent.
        """
        sample, rows = self._sample, self._rows
        regressors = [
            regressor for regressor in (*self._singles, *self._of_covariates) if regressor.term
        ]
        if not regressors:
            return [], response
        design = self._demeaned(sample.design(terms).matrix.values[rows], rows)
        design /= np.maximum(np.abs(design).max(axis=0), TINY)
        tried = np.column_stack([response[rows], *_evaluate(regressors, rows)])
        tried, selected = self._demeaned(tried, rows), []
        for _ in range(most):
            residual = residualize(tried, design)
            is_new = np.abs(residual[:, 1:]).max(axis=0) > _COLLINEAR
            scores = residual[:, 1:] * residual[:, :1] * is_new
            z = np.abs(robust_z(scores))
            if z.max() < critical_z(len(z)):
                break
            selected.append(regressors[z.argmax()].term)
            design = np.column_stack([design, tried[:, 1 + z.argmax()]])
        return list(dict.fromkeys(selected)), residualize(tried[:, 0], design)


class PlaceboBiases:
    """The errors that the module's docstring defines.

    ``biases`` is ``(components, 3)``: of the treatment weights, and of the mediator weights in the
    control and in the treated arm. ``effect_errors`` are the fit's standard errors of the effects
    that they fall on, and ``sizes`` = |biases| / effect_errors. Both have that shape too.
    """

    def __init__(self, analysis: Analysis, placebos: Placebos) -> None:
        sample, components = analysis.sample, placebos.values.shape[1]
        self._analysis = analysis
        self._means = analysis.estimator.on_placebos(placebos.values.reshape(len(sample), -1))
        treated = float(shares(sample.weights) @ sample.arm)
        self._contrasts = np.kron(np.eye(components), _bias_contrasts(treated))
        self.biases = (self._means.estimate @ self._contrasts).reshape(components, -1)
        effects = np.kron(np.eye(components), np.transpose([CONTRASTS[n] for n in _EFFECTS]))
        errors = analysis.uncertainty.take(np.arange(4 * components)).std_errors(effects)
        self.effect_errors = np.where(errors > 0, errors, np.inf).reshape(components, -1)
        self.sizes = np.abs(self.biases) / self.effect_errors

    def lower_bounds(self, alpha: float) -> Array:
        """``(components, 3)``: lower confidence limits of the ``sizes``,

            (|bias| - t(1 - alpha / 2, df) se(bias)) / effect_errors.

        The bias's standard error is of the fit's own kind, with fewer resamples.
        """
        plan = self._analysis.plan
        if plan.kind in RESAMPLED:
            plan = replace(plan, kind="bootstrap", draws=_RESAMPLES, n_jobs=1, progress=False)
        try:
            uncertainty = quantify(self._means, self._analysis.sample, plan)
        except TooManyFailures:  # of which the fit's own resamples warn
            return np.zeros(self.sizes.shape)
        table = uncertainty.table(lambda means: means @ self._contrasts, 0.95)
        assert table.freedom is not None
        margin = t_quantile(1 - alpha / 2, table.freedom) * table.std_error
        return self.sizes - margin.reshape(self.sizes.shape) / self.effect_errors


def _bias_contrasts(treated_share: float) -> Array:
    """``(4 PLACEBOS, 3)``: from one component's placebo means to its three biases.

    Below, each row is a bias, and its entries are contrasts of the four means of g_0, g_1, q_0 and
    q_1.
    """
    y00, y01, y10, y11 = np.eye(4)
    total, none = y11 - y00, np.zeros(4)
    contrasts = [
        [treated_share * total, (1 - treated_share) * total, none, none],
        [total, none, y01 - y11, none],
        [none, -total, none, y10 - y00],
    ]
    return np.reshape(contrasts, (3, -1)).T


def _single_columns(sample: Sample, terms: Terms, matrix: Matrix) -> list[Regressor]:
    """Each numeric covariate, and each dummy of a factor."""
    singles = []
    for name in terms.variables:
        if not sample.is_factor(name):
            singles.append(Regressor((Standardised(sample.data.numbers(name)),), typed(name)))
            continue
        term = f"C({typed(name)})" if name in sample.formulas.written_factors else typed(name)
        dummies = [j for j, column in enumerate(matrix.columns) if column.variables == (name,)]
        singles += [Regressor((Standardised(matrix.values[:, j]),), term) for j in dummies]
    return singles


def _has_curve(values: Array) -> bool:
    """Whether there are three or more distinct values."""
    return bool(((values > values.min()) & (values < values.max())).any())
