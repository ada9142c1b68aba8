"""The robust score test that most checks rest on, and its use to screen covariates.

To test whether a model lacks a column x, take each row's score u_i = w_i r_i e_i. Here w is the
sampling weight, e is the model's residual (the slope of the row's log likelihood in its linear
predictor), and r is x less its regression on the model's own columns. With U_g the sum of the
scores in the independent unit g, which is a row or a cluster,

    z = sum_g U_g / sqrt(sum_g U_g^2)

is about standard normal if the model is right, whatever the variances are. This is the generalized
score test (Boos 1992). It needs no refit.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, group_sums, row_chunks
from pymediate.checks.check import critical_z
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample

_WEAKEST_CORRELATION = 0.05
_MOST_ROWS = 50_000  # which show a correlation that weak at 11 standard errors
_ROUNDING = 1e-10  # of a column's largest value; a smaller residual is rounding error


def robust_z(scores: Array) -> Array:
    """The module's z for each column of U, ``(units, k)`` or ``(units,)``; zero if all U are."""
    return scores.sum(axis=0) / (np.linalg.norm(scores, axis=0) + TINY)


def max_t_test(scores: Array, units: Array) -> tuple[float, float]:
    """The score test as a one-sample t test, which suits few units: the largest t, and its p-value.

    ``scores`` is ``(rows, k)``, and ``units`` ``(rows,)`` numbers each row's unit. With G units,

        t = max over the k columns of sqrt(G - 1) |mean(U_g)| / sd(U_g),

    where the SD has the divisor G. The p-value is 2 k P(T > t) on G - 1 degrees of freedom, which
    is Bonferroni's bound and may exceed one.
    """
    used, units = np.unique(units, return_inverse=True)
    sums, df = group_sums(scores, units, len(used)), max(len(used) - 1, 1)
    t = float(np.max(np.abs(sums.mean(axis=0)) / (sums.std(axis=0) + TINY))) * df**0.5
    return t, 2 * special.stdtr(df, -t) * scores.shape[1]


def demean(values: Array, weights: Array, groups: Array) -> Array:
    """``values`` ``(rows, k)`` less their weighted means in the ``groups`` ``(rows,)``."""
    totals = np.bincount(groups, weights)
    means = group_sums(values * weights[:, None], groups, len(totals)) / (totals[:, None] + TINY)
    return values - means[groups]


def standardize(columns: Array) -> Array:
    """Each of ``(rows, k)`` in SDs from its mean, so that least squares loses none to its scale."""
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + TINY)


def treatment_column(sample: Sample) -> Array:
    """``(rows, 1)``: the dose, or 1 and -1 in the arms compared and 0 in any others."""
    if not sample.has_arms:
        return sample.data.numbers(sample.treatment)[:, None]
    return np.where(sample.arm < 0, 0.0, 2.0 * sample.arm - 1)[:, None]


def associated(
    sample: Sample, targets: Array, names: Collection[str], given: Terms, tests: int = 1
) -> list[str]:
    """Those of the covariates ``names`` that predict a column of ``targets`` beyond ``given``.

    ``targets`` is ``(rows, k)``. Let y be one of its columns and x a column of a term in ``names``,
    both as ``_residualize`` leaves them. The covariate counts if the score test on u_i = x_i y_i
    rejects, and the partial correlation is not trivial:

        |z| > critical_z(tests * pairs of x and y)  and  |x'y| / (|x| |y|) > _WEAKEST_CORRELATION.

    ``tests`` is the number of such calls in the check.
    """
    if not names:
        return []
    terms = sample.formulas.pretreatment_terms()
    others = [name for name in terms.variables if name not in names]
    matrix = sample.design(terms.without(*others) | Terms.of(names)).matrix
    tested = [j for j, column in enumerate(matrix.columns) if column.variables]
    rows = np.arange(len(sample))
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    controls = np.ones((len(rows), 1))
    if given.variables:
        controls = np.hstack([controls, sample.design(given).matrix.values[rows]])
    columns = np.hstack([targets[rows], matrix.values[rows][:, tested]])
    ys, xs = np.split(_residualize(sample, rows, columns, controls), [targets.shape[1]], axis=1)
    limit = critical_z(tests * ys.shape[1] * max(len(tested), 1))
    evident = np.zeros(len(tested), dtype=bool)
    for y in ys.T:
        for part in row_chunks(len(tested), len(rows)):
            scores = xs[:, part] * y[:, None]
            if sample.sampling.unit_grouping:
                scores = group_sums(scores, sample.sampling.units[rows], sample.sampling.unit_count)
            norms = np.linalg.norm(y) * np.linalg.norm(xs[:, part], axis=0)
            is_strong = np.abs(scores.sum(axis=0)) > _WEAKEST_CORRELATION * norms
            evident[part] |= is_strong & (np.abs(robust_z(scores)) > limit)
    predictors = [name for j in np.array(tested)[evident] for name in matrix.columns[j].variables]
    return list(dict.fromkeys(predictors))


def _residualize(sample: Sample, rows: Array, values: Array, controls: Array) -> Array:
    """``(rows, k)``: sqrt(w) times the weighted least-squares residuals of ``values`` on the
    ``controls`` and on a dummy for each site or absorbed group.

    Each column is in units of its largest value, and is exactly zero if they explain it.
    """
    weights, columns = sample.weights[rows], np.hstack([controls, values])
    grouping = sample.sampling.site or next(
        iter(sample.absorbed_in(sample.formulas.modelled[0])), None
    )
    groups = grouping.codes[rows] if grouping else np.zeros(len(rows), dtype=int)
    sizes = np.abs(columns).max(axis=0) + TINY
    columns = demean(columns, weights, groups) / sizes * np.sqrt(weights)[:, None]
    columns[:, np.abs(columns).max(axis=0) < _ROUNDING] = 0
    controls, values = np.split(columns, [controls.shape[1]], axis=1)
    if controls.any():
        values = values - controls @ np.linalg.lstsq(controls, values, rcond=_ROUNDING)[0]
    return values * (np.abs(values).max(axis=0) > _ROUNDING)
