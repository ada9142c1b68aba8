"""Confounders that a mediator's formula holds and the outcome's lacks.

If the outcome's model is right, nothing that it leaves out predicts its errors. The test asks that
of the one direction that biases a cause's slope: the cause as the absent terms predict it.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import Array, group_sums, residuals
from pymediate.design.associations import treatment_column
from pymediate.design.formula.matrices import Matrix
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import Terms, term_text
from pymediate.design.recoded import some_rows
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.families.quantile import Quantile
from pymediate.fitting.multilevel.absorbed import Absorber
from pymediate.fitting.regression import Regression

_FALSE_ALARMS, _MOST_ALONE = 0.003, 8
_NOTED_BIAS = 0.5  # standard errors of the slope


def unadjusted_cautions(sample: Sample, outcome: Regression) -> list[Note]:
    given = sample.outcome_formula.terms
    held = {frozenset(term.factors) for term in given.items}
    # An arrow into the outcome may be left out on purpose.
    unused = [sample.treatment] if sample.treatment not in given.variables else []
    terms = sample.terms.without(*sample.causes[1:], *unused).without_offsets().items
    absent = [term for term in terms if term.degree and frozenset(term.factors) not in held]
    if not absent:
        return []
    # One by one, where a strong instrument cannot hide a confounder; then together.
    trials = [[term] for term in absent] if 1 < len(absent) <= _MOST_ALONE else []
    scores, alarms = _scores(outcome), _FALSE_ALARMS / (len(trials) + 1)
    found = [own[0] for own in trials if _biases_a_slope(sample, scores, own, alarms)]
    if not found and not _biases_a_slope(sample, scores, absent, alarms):
        return []
    names = listing(readable(term_text(term)) for term in found or absent)
    text = (
        f"The outcome formula leaves out {names}, which predicts {sample.outcome.name!r} as well "
        "as the treatment or a mediator, so the effects can be biased. Add it there too. If it "
        "can reach the outcome only through the mediator, this points instead to a confounder "
        "that is in neither formula."
    )
    return [Note(text, warn=True)]


def _biases_a_slope(sample: Sample, scores: Array, absent: list[Any], alarms: float) -> bool:
    rows, terms = some_rows(sample), Terms.of([]) | Terms(tuple(absent))
    weights, scores = sample.weights[rows], scores[rows]
    groups = [grouping.take(rows) for grouping in sample.absorbed_in(sample.outcome_equation)]
    absorber = Absorber(groups) if groups else None
    held, further = (sample.design(own).matrix for own in (sample.outcome_formula.terms, terms))

    def within(values: Array) -> Array:
        values = values / (np.abs(values).max(axis=0) + 1e-300)
        return absorber.within(values, weights) if absorber else values

    def columns(matrix: Matrix, later: Collection[str]) -> Array:
        kept = [set(later).isdisjoint(column.variables) for column in matrix.columns]
        return np.column_stack([np.ones(len(rows)), matrix.values[rows][:, kept]])

    design = within(columns(held, ()))
    mediators = np.hstack([equation.response.indicators() for equation in sample.modelled])
    for causes, later in (treatment_column(sample), sample.causes), (mediators, sample.causes[1:]):
        causes, before = within(causes[rows]), within(columns(held, later))
        added = within(columns(further, later))
        rest = residuals(causes, np.hstack([before, added]), weights)
        predicted = residuals(causes, before, weights) - rest
        # A slope's bias, in standard errors, is about the test's t times this.
        reach = np.sqrt((weights @ predicted**2) / (weights @ rest**2 + 1e-12))
        evident = special.chdtrc(max(added.shape[1] - 1, 1), len(rows) * reach**2) < _FALSE_ALARMS
        beyond = residuals(predicted, design, weights) * weights[:, None]
        for column, own in zip(beyond.T[evident], reach[evident], strict=True):
            t, chance = _score_test(scores * column[:, None], sample.units[rows])
            if chance < alarms / len(reach) and t * own > _NOTED_BIAS:
                return True
    return False


def _scores(model: Regression) -> Array:
    """``(rows, predictors)``."""
    if not isinstance(model.family, Quantile):
        return model.row_scores().T
    fitted = model.data.predict(model.params[None])[0].reshape(len(model.family.levels), -1)
    return model.family.levels - 1.0 * (model.data.y < fitted).T


def _score_test(terms: Array, units: Array) -> tuple[float, float]:
    """The largest t of the columns' sums within units, and its p-value after Bonferroni."""
    used, units = np.unique(units, return_inverse=True)
    sums, freedom = group_sums(terms, units, len(used)), max(len(used) - 1, 1)
    t = float(np.max(np.abs(sums.mean(axis=0)) / (sums.std(axis=0) + 1e-300))) * freedom**0.5
    return t, 2 * special.stdtr(freedom, -t) * terms.shape[1]
