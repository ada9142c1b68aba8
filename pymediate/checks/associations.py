"""Which covariates evidently go with the treatment or the mediator, by robust score tests."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pymediate.arrays import TINY, Array, group_sums, row_chunks
from pymediate.checks.check import critical_z
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample

_WEAKEST_CORRELATION = 0.05
_MOST_ROWS = 50_000  # which show a correlation that weak at 11 standard errors


def treatment_column(sample: Sample) -> Array:
    """``(rows, 1)``: the dose, or 1 and -1 in the arms compared and 0 in any others."""
    if not sample.has_arms:
        return sample.data.numbers(sample.treatment)[:, None]
    return np.where(sample.arm < 0, 0.0, 2.0 * sample.arm - 1)[:, None]


def associated(
    sample: Sample, targets: Array, names: Collection[str], given: Terms, tests: int = 1
) -> list[str]:
    """Those of the covariates ``names`` that predict a column of ``targets`` beyond ``given``.

    Within any sites or absorbed groups; ``tests`` is the number of such calls in the check.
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
    held = np.ones((len(rows), 1))
    if given.variables:
        held = np.hstack([held, sample.design(given).matrix.values[rows]])
    both = _within_groups(
        sample, rows, np.hstack([targets[rows], matrix.values[rows][:, tested]]), held
    )
    ys, xs = np.split(both, [targets.shape[1]], axis=1)
    limit = critical_z(tests * ys.shape[1] * max(len(tested), 1))
    evident = np.zeros(len(tested), dtype=bool)
    for y in ys.T:
        for part in row_chunks(len(tested), len(rows)):
            scores = xs[:, part] * y[:, None]
            if sample.sampling.unit_grouping:
                scores = group_sums(scores, sample.sampling.units[rows], sample.sampling.unit_count)
            total = np.abs(scores.sum(axis=0))
            strong = total > _WEAKEST_CORRELATION * np.linalg.norm(y) * np.linalg.norm(
                xs[:, part], axis=0
            )
            evident[part] |= strong & (total > limit * np.linalg.norm(scores, axis=0))
    found = [name for j in np.array(tested)[evident] for name in matrix.columns[j].variables]
    return list(dict.fromkeys(found))


def _within_groups(sample: Sample, rows: Array, values: Array, held: Array) -> Array:
    """Times the root of the weights; zero for a column that ``held`` or the sites explain."""
    weights, both = sample.weights[rows], np.hstack([held, values])
    within = sample.sampling.site or next(
        iter(sample.absorbed_in(sample.formulas.modelled[0])), None
    )
    groups = within.codes[rows] if within else np.zeros(len(rows), dtype=int)
    sizes = np.abs(both).max(axis=0) + TINY
    totals = np.bincount(groups, weights)
    means = group_sums(both * weights[:, None], groups, len(totals)) / (totals[:, None] + TINY)
    both = (both - means[groups]) / sizes * np.sqrt(weights)[:, None]
    both[:, np.abs(both).max(axis=0) < 1e-10] = 0
    held, values = np.split(both, [held.shape[1]], axis=1)
    if held.any():
        values = values - held @ np.linalg.lstsq(held, values, rcond=1e-10)[0]
    return values * (np.abs(values).max(axis=0) > 1e-10)
