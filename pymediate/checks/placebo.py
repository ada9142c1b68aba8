"""Placebo outcomes, whose effects are known to be zero, for testing whether weights did their job.

In each arm t a flexible regression predicts the outcome: g_t(X) from the covariates, and q_t(M, X)
from the mediator too. The treatment has no effect at all on g_t, and no direct effect on q_t. What
the fit's own estimator finds for those effects is therefore its error on the predictable part of
the outcome. With y(t, s)[v] its mean for the outcome v, and s = 1 - t,

    treatment weights:  y(1, 1)[g] - y(0, 0)[g],  g = P(T = 0) g_1 + P(T = 1) g_0
    mediator weights:   (y(t, s) - y(s, s))[q_t] - (y(t, t) - y(s, s))[g_t]

The first is the error of the total effect; each arm's g_t counts by the other's share because the
smaller arm has the larger imbalance. The second is that of y(t, s) - y(t, t), the indirect effect.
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
    group_sums,
    residuals,
    row_chunks,
    shares,
)
from pymediate.checks.check import critical_z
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
_EFFECTS = ("total", "acme_control", "acme_treated")  # which each of the three gaps biases


@dataclass(frozen=True)
class Feature:
    """A product of standardised columns; ``term`` is how a formula would add it, if it can."""

    factors: tuple[Standardised, ...]
    term: str = ""


def _evaluate(features: Sequence[Feature], rows: Selection) -> list[Array]:
    columns = {factor: factor[rows] for factor in {f for one in features for f in one.factors}}
    return [reduce(np.multiply, (columns[factor] for factor in one.factors)) for one in features]


class Placebos:
    """``values`` is ``(rows, components, PLACEBOS)``.

    ``y`` is the outcome, ``(rows, components)``, and ``later`` are any post-treatment covariates.
    Coefficients within chance are set to zero, so that weights are not blamed for an imbalance
    that has no bearing on the outcome.
    """

    def __init__(self, sample: Sample, y: Array, later: Sequence[str]) -> None:
        self._sample, self._weights = sample, sample.weights
        terms = sample.formulas.pretreatment_terms(*later) | sample.formulas.treatment_terms(*later)
        self._covariates = sample.design(terms).matrix
        self._rows = np.arange(len(sample))
        if len(sample) > _MOST_ROWS:  # not every k-th, since the rows may cycle through the arms
            self._rows = np.random.default_rng(0).choice(len(sample), _MOST_ROWS, replace=False)
        self._singles = _single_columns(sample, terms, self._covariates)
        self._of_covariates, self._of_mediators = self._features(y)
        by_arm = [self._fit(y, arm) for arm in (0, 1)]
        self.values = np.empty((len(sample), y.shape[1], PLACEBOS))
        for rows in row_chunks(len(sample), 8):
            columns = self._columns(rows)
            for arm, (g, q) in enumerate(by_arm):
                self.values[rows, :, arm], self.values[rows, :, 2 + arm] = columns @ g, columns @ q
        self.values -= self.values.mean(axis=0)

    def _features(self, y: Array) -> tuple[list[Feature], list[Feature]]:
        """Curves and products of the covariates; then the mediators, with theirs."""
        sample, rows = self._sample, self._rows
        design, score = self._covariates.values[rows], y[rows] @ np.arange(1, y.shape[1] + 1)
        basis = find_basis(Matrix(design, self._covariates.columns), centred=True)
        slopes = basis.transform @ (basis.project(design)[0].T @ score)
        # A curve in the outcome's own index is what a link function makes of straight terms.
        index = Standardised(self._covariates.values @ slopes)
        of_covariates = [Feature((index,) * power) for power in (2, 3)]
        for one in self._singles:
            if _has_curve(one.factors[0][rows]):
                of_covariates += [Feature(one.factors * k, f"I({one.term}^{k})") for k in (2, 3)]
        targets = np.column_stack([Standardised(one)[:] for one in (score, sample.arm[rows])])
        ranked = sorted(
            self._singles, key=lambda one: -np.abs(one.factors[0][rows] @ targets).sum()
        )
        crossed = ranked[:_MOST_CROSSED]
        of_covariates += [
            Feature(a.factors + b.factors, f"{a.term}:{b.term}")
            for a, b in combinations(crossed, 2)
            if a.term != b.term
        ]
        of_mediators, curves = [], []
        for equation in sample.formulas.mediators:
            mediator, clipped = equation.response, Standardised(equation.response.values)
            if mediator.categorical:
                own = [Standardised(mediator.values == k) for k in range(1, len(mediator.levels))]
            else:
                own = [Standardised(mediator.values, np.inf)]
                curves += [Feature((clipped,) * k) for k in (2, 3)]
            of_mediators += [Feature((column,)) for column in own]
            moderators = [index, *(one.factors[0] for one in crossed[: _MOST_CROSSED // 2])]
            curves += [Feature((clipped, one)) for one in moderators]
        room = np.bincount(sample.arm).min() // _ROWS_PER_PRODUCT
        return of_covariates[:room], of_mediators + curves[:room]

    def _columns(self, rows: Selection) -> Array:
        features = [*self._of_covariates, *self._of_mediators]
        return np.vstack([self._covariates.values[rows].T, *_evaluate(features, rows)]).T

    def _within_sites(self, values: Array, rows: Array) -> Array:
        """Less their means in each site, or else in all of ``rows``."""
        site, weights = self._sample.sampling.site, self._weights[rows]
        if site:
            codes = site.codes[rows]
            totals = np.maximum(np.bincount(codes, weights), TINY)
            means = group_sums(values * weights[:, None], codes, len(totals)) / totals[:, None]
            centred = values - means[codes]
        else:
            centred = values - shares(weights) @ values
        return centred * (np.abs(centred) > 1e-11 * np.abs(values).max(axis=0))

    def _fit(self, y: Array, arm: int) -> tuple[Array, Array]:
        """The coefficients of g and of q, each ``(columns, components)``.

        The columns are made orthogonal in turn, the covariates' first, so g is a part of q.
        """
        rows = self._rows[self._sample.arm[self._rows] == arm]
        root = np.sqrt(len(rows) * shares(self._weights[rows]))[:, None]
        columns, response = (
            self._within_sites(v, rows) * root for v in (self._columns(rows), y[rows])
        )
        count, used = columns.shape[1], np.flatnonzero(columns.any(axis=0))
        if not len(used):
            return np.zeros((count, y.shape[1])), np.zeros((count, y.shape[1]))
        columns = columns[:, used]
        basis = find_basis(Matrix(columns, (Column("", ()),) * len(used)))
        orthogonal = columns @ basis.transform
        coefficients = orthogonal.T @ response / len(rows)
        errors = (response - orthogonal @ coefficients) ** 2
        variances = (orthogonal**2).T @ errors / len(rows) / max(len(rows) - len(basis.kept), 1)
        # A column that rests on a few rows fits them exactly, so its own residuals say too little.
        variances = np.maximum(variances, errors.mean(axis=0) / len(rows))
        coefficients *= coefficients**2 > _KEPT_COEFFICIENT**2 * variances
        is_covariate = used[basis.kept] < count - len(self._of_mediators)
        g, q = np.zeros((2, count, y.shape[1]))
        g[used] = basis.transform[:, is_covariate] @ coefficients[is_covariate]
        q[used] = basis.transform @ coefficients
        return g, q

    def missing_terms(
        self, response: Array, terms: Terms, most: int = 3
    ) -> tuple[list[str], Array]:
        """The covariates, powers and products that evidently predict ``response`` beyond
        ``terms``, by forward selection on robust score tests; and what they leave of it."""
        sample, rows = self._sample, self._rows
        features = [one for one in (*self._singles, *self._of_covariates) if one.term]
        if not features:
            return [], response
        held = self._within_sites(sample.design(terms).matrix.values[rows], rows)
        held /= np.maximum(np.abs(held).max(axis=0), TINY)
        tried = np.column_stack([response[rows], *_evaluate(features, rows)])
        tried, found = self._within_sites(tried, rows), []
        for _ in range(most):
            left = residuals(tried, held)
            scores = left[:, 1:] * left[:, :1] * (np.abs(left[:, 1:]).max(axis=0) > 1e-6)
            z = np.abs(scores.sum(axis=0)) / (np.linalg.norm(scores, axis=0) + TINY)
            if z.max() < critical_z(len(z)):
                break
            found.append(features[z.argmax()].term)
            held = np.column_stack([held, tried[:, 1 + z.argmax()]])
        return list(dict.fromkeys(found)), residuals(tried[:, 0], held)


class Gaps:
    """The module's errors, each ``(components, 3)``: of the treatment weights, and of the mediator
    weights in the control and in the treated arm.

    ``effect_errors`` are the standard errors of the effects that they bias, and ``sizes`` are in
    units of those.
    """

    def __init__(self, analysis: Analysis, placebos: Placebos) -> None:
        sample, components = analysis.sample, placebos.values.shape[1]
        self._analysis = analysis
        self._means = analysis.estimator.on_placebos(placebos.values.reshape(len(sample), -1))
        treated = float(shares(sample.weights) @ sample.arm)
        self._contrasts = np.kron(np.eye(components), _gap_contrasts(treated))
        self.biases = (self._means.estimate @ self._contrasts).reshape(components, -1)
        effects = np.kron(np.eye(components), np.transpose([CONTRASTS[n] for n in _EFFECTS]))
        errors = analysis.uncertainty.take(np.arange(4 * components)).std_errors(effects)
        self.effect_errors = np.where(errors > 0, errors, np.inf).reshape(components, -1)
        self.sizes = np.abs(self.biases) / self.effect_errors

    def least_sizes(self, alpha: float) -> Array:
        """The ``sizes`` less what chance could add, at this two-sided level."""
        plan = self._analysis.plan
        if plan.kind in RESAMPLED:
            plan = replace(plan, kind="bootstrap", draws=_RESAMPLES, n_jobs=1, progress=False)
        try:
            uncertainty = quantify(self._means, self._analysis.sample, plan)
        except TooManyFailures:  # of which the fit's own resamples warn
            return np.zeros(self.sizes.shape)
        found = uncertainty.table(lambda means: means @ self._contrasts, 0.95)
        assert found.freedom is not None
        chance = t_quantile(1 - alpha / 2, found.freedom) * found.std_error
        return self.sizes - chance.reshape(self.sizes.shape) / self.effect_errors


def _gap_contrasts(treated_share: float) -> Array:
    """``(4 PLACEBOS, 3)``: from one component's placebo means to its three gaps."""
    y00, y01, y10, y11 = np.eye(4)
    total, none = y11 - y00, np.zeros(4)
    gaps = [
        [treated_share * total, (1 - treated_share) * total, none, none],
        [total, none, y01 - y11, none],
        [none, -total, none, y10 - y00],
    ]
    return np.reshape(gaps, (3, -1)).T


def _single_columns(sample: Sample, terms: Terms, matrix: Matrix) -> list[Feature]:
    """Each numeric covariate, and each dummy of a factor."""
    found = []
    for name in terms.variables:
        if not sample.is_factor(name):
            found.append(Feature((Standardised(sample.data.numbers(name)),), typed(name)))
            continue
        term = f"C({typed(name)})" if name in sample.formulas.written_factors else typed(name)
        own = [j for j, column in enumerate(matrix.columns) if column.variables == (name,)]
        found += [Feature((Standardised(matrix.values[:, j]),), term) for j in own]
    return found


def _has_curve(values: Array) -> bool:
    return bool(((values > values.min()) & (values < values.max())).any())
