"""Propensity score models: the mediator's density in each arm, and the treatment's probability.

The mediator has one regression in each arm t, which gives f(M | t, X). A row's weight needs the
density of its observed mediator twice: under its *own* arm, f(M | T, X), and under the *other* arm,
f(M | 1 - T, X). The treatment has a logistic regression, which gives P(T | X).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.design.formula.matrices import Matrix
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing
from pymediate.families import make_family
from pymediate.fitting.basis import Basis
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.regression import Regression, fit_regression

Jacobians = list[
    tuple[Regression, Array]
]  # each model, and a statistic's Jacobian in its parameters
_LEAST_PROBABILITY = 1e-15  # keeps a logit finite


@dataclass(frozen=True)
class ModelOnRows:
    """The model at the position ``model`` of a list, with its likelihood ``data`` on these
    ``rows``."""

    model: int
    data: Likelihood
    rows: Array


@dataclass(frozen=True)
class Unmatched:
    """The ``rows`` of an arm that the other arm's model of ``variable`` cannot give a probability:
    they need ``columns`` that it had to drop, or else it is at its limit and rules them out."""

    arm: int
    rows: Array
    variable: str
    columns: Sequence[str] = ()


def lacking_columns(sample: Sample, arm: int, basis: Basis, along_null: Array) -> Unmatched:
    """The other arm's rows that need a column which the mediator model of ``arm`` dropped."""
    rows = basis.undetermined(along_null)
    columns = basis.unidentified(along_null) if rows.any() else []
    return Unmatched(1 - arm, rows, sample.mediator.name, columns)


@dataclass(frozen=True)
class MediatorModels:
    """The mediator's ``models``, and the rows on which each is evaluated.

    ``own`` gives f(M | T, X) for every row, and ``other`` gives f(M | 1 - T, X). With
    post-treatment covariates, ``own`` is conditional on them too and ``baseline`` is not; otherwise
    they are equal.
    """

    models: Sequence[Regression]
    own: Sequence[ModelOnRows]
    other: Sequence[ModelOnRows]
    baseline: Sequence[ModelOnRows]
    unmatched: Sequence[Unmatched] = ()


def log_densities(pieces: Sequence[ModelOnRows], params: Sequence[Array]) -> Array:
    """The log density of each row's mediator, ``(draws, rows)``, for each model's ``params``
    ``(draws, q)``. Where several pieces hold a row, their densities multiply."""
    logs = np.empty((len(params[0]), 1 + max(piece.rows[-1] for piece in pieces)))
    filled = np.zeros(logs.shape[1], dtype=bool)
    for piece in pieces:
        density = piece.data.log_density(params[piece.model])
        logs[:, piece.rows] = density + logs[:, piece.rows] if filled[piece.rows[0]] else density
        filled[piece.rows] = True
    return logs


def linear_scores(pieces: Sequence[ModelOnRows], params: Sequence[Array]) -> Array:
    """``(scores, draws, rows)``: the linear predictor, or each nominal category's logit."""
    parts = []
    for piece in pieces:
        eta, extra = piece.data.predict(params[piece.model])
        family = piece.data.family
        if family.predictors > 1:
            probabilities = np.clip(
                family.probabilities(eta, extra), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY
            )
            eta = np.log(probabilities / (1 - probabilities))
        parts.append(eta if family.has_intercept else eta - extra.mean(axis=0))
    order = np.argsort(np.concatenate([piece.rows for piece in pieces]))
    return np.concatenate(parts, axis=2)[:, :, order]


def parameter_jacobians(
    models: Sequence[Regression], slopes: Sequence[tuple[Sequence[ModelOnRows], Array, float]]
) -> Jacobians:
    """A statistic's Jacobian ``(q, k)`` in each model's parameters, through the weights.

        J = sum_i (d log f_i / d parameters) (d statistic / d log f_i)'

    The first factor is the row's score. Each entry of ``slopes`` has some pieces, the second factor
    ``(rows, k)`` for their densities, and a sign to give it.
    """
    jacobians = [np.zeros((len(model.params), slopes[0][1].shape[1])) for model in models]
    for pieces, slope, sign in slopes:
        for piece in pieces:
            for part in row_chunks(len(piece.rows), 8):
                scores = piece.data.scores(models[piece.model].params, part)
                jacobians[piece.model] += sign * scores.T @ slope[piece.rows[part]]
    return list(zip(models, jacobians, strict=True))


def add_estimation_error(influence: Array, jacobians: Jacobians) -> None:
    """Add to ``influence`` ``(rows, k)``, in place, each row's influence on the parameters times J.
    This is the correction of two-step estimation (Bein et al. 2018)."""
    for model, jacobian in jacobians:
        for part in row_chunks(len(model.weights), 8):
            rows = part if isinstance(model.members, slice) else model.members[part]
            influence[rows] += model.influence(part) @ jacobian


def arm_matrices(sample: Sample, terms: Terms) -> list[Matrix]:
    """The mediator formula within each arm: the treatment set, so its own columns drop out."""
    design = sample.design(terms)
    moved = design.using(sample.treatment)
    if all(design.matrix.columns[j].variables == (sample.treatment,) for j in moved):
        kept = np.setdiff1d(np.arange(len(design.matrix.columns)), moved)
        if any(not design.matrix.columns[j].variables for j in kept):
            columns = tuple(design.matrix.columns[j] for j in kept)
            return [Matrix(np.take(design.matrix.values, kept, axis=1), columns)] * 2
    values = design.at(moved, sample.settings)
    matrices = [Matrix(design.matrix.values.copy(), design.matrix.columns) for _ in values]
    for matrix, value in zip(matrices, values, strict=True):
        matrix.values[:, moved] = value
    return matrices


def check_levels_in_arms(sample: Sample) -> None:
    """Weights need every level of the mediator in both arms."""
    mediator = sample.mediator
    for arm in (0, 1):
        present = np.unique(mediator.values[sample.arm == arm])
        absent = [level for code, level in enumerate(mediator.levels) if code not in present]
        if absent or len(present) == 1:
            problem = f"never takes the value {listing(absent)}" if absent else "is constant"
            raise MediationError(
                f"The mediator {mediator.name!r} {problem} in the arm {sample.arm_name(arm)}, so "
                "that arm cannot be weighted to resemble the other. Merge levels, or use "
                "method='simulation' without the treatment-by-mediator interaction."
            )


def arm_title(sample: Sample, arm: int) -> str:
    name = sample.mediator.name if sample.formulas.is_graph else "mediator"
    return f"the {name} model of the arm {sample.arm_name(arm)}"


def fit_by_arm(sample: Sample, post_treatment: Sequence[str] = ()) -> MediatorModels:
    """Post-treatment covariates enter only the denominator (Hong 2010, Theorem 2)."""
    check_levels_in_arms(sample)
    mediator, terms = sample.mediator, sample.mediator_formula.terms
    members = [np.flatnonzero(sample.arm == arm) for arm in (0, 1)]

    def fit(arm: int, matrix: Matrix, suffix: str = "") -> Regression:
        return fit_regression(
            make_family(mediator.family, len(mediator.levels)),
            matrix,
            mediator.values,
            sample.weights,
            title=arm_title(sample, arm) + suffix,
            response=mediator.name,
            rows=members[arm],
        )

    models, other, unmatched = [], [], []
    for arm, matrix in enumerate(arm_matrices(sample, terms.without(*post_treatment))):
        models.append(fit(arm, matrix))
        data, along_null = models[arm].on(matrix, mediator.values, members[1 - arm])
        unmatched.append(lacking_columns(sample, arm, models[arm].basis, along_null))
        other.append(ModelOnRows(arm, data, members[1 - arm]))
    own = baseline = [ModelOnRows(arm, models[arm].data, members[arm]) for arm in (0, 1)]
    if post_treatment:
        terms |= Terms.of(name for name in post_treatment if name not in terms.variables)
        models += [
            fit(arm, matrix, ", with the post-treatment covariates")
            for arm, matrix in enumerate(arm_matrices(sample, terms))
        ]
        own = [ModelOnRows(2 + arm, models[2 + arm].data, members[arm]) for arm in (0, 1)]
    return MediatorModels(models, own, other, baseline, unmatched)


def fit_treatment(sample: Sample, terms: Terms) -> Regression:
    return fit_regression(
        make_family("logit"),
        sample.design(terms).matrix,
        sample.arm.astype(float),
        sample.weights,
        title="the treatment model",
        response=sample.treatment,
    )
