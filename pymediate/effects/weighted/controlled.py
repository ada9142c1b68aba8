"""The means behind controlled direct effects, by regression and standardization in each arm.

    E[Y(t, m)] = sum_i w_i mu_t(m, x_i) / sum_i w_i,  over the rows i of arm t

Here w is the plain (treatment) weight, and mu_t is a regression within arm t, weighted by w, with
the outcome's family, on the outcome formula and every covariate. It serves where the weights P(M |
T) / P(M | T, X) cannot; see ``mediator_slopes.py``. In a multisite trial the regression also holds
each column's mean in the row's site and arm (Mundlak 1978). In a linear model that equals an
intercept for each site, and in a logit model it avoids the bias that such intercepts have in small
sites.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import TINY, Array, Standardised, group_sums, residualize, shares
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.effects.weighted.mediator_slopes import (
    fitted_mediator,
    mediator_columns,
    not_identified,
    site_cells,
    site_level,
    with_site_level,
)
from pymediate.errors import MediationError, examples
from pymediate.families import Family, make_family
from pymediate.families.binary import Share
from pymediate.families.latent import LOGISTIC
from pymediate.fitting.regression import fit_regression
from pymediate.inference.finite_differences import differences
from pymediate.inference.statistic import Statistic
from pymediate.methods.weights.weighting import Weighting


class HeldMediator(Statistic):
    """The vector has the control arm's mean at each of the mediator's ``values``, then the treated
    arm's."""

    def __init__(
        self,
        sample: Sample,
        weighting: Weighting,
        values: Array,
        component: int,
        post_treatment: Sequence[str],
    ) -> None:
        super().__init__(sample)
        self._sample, self._weighting = sample, weighting
        self._arms = [
            _ArmModel(
                sample,
                arm,
                *_design(sample, weighting, arm, values, post_treatment),
                weighting.plain_weights,
                component,
            )
            for arm in (0, 1)
        ]

    def curvature(self) -> list[tuple[float, float]]:
        """As ``_ArmModel.curvature``, for each arm."""
        return [arm.curvature(self._sample) for arm in self._arms]

    def compute(self, weights: Array | None) -> Array:
        plain = self._weighting.final(self._weighting.refit(weights), weights)[0]
        return np.hstack([arm.means(plain, refit=weights is not None) for arm in self._arms])

    def influence(self, naive: bool = False) -> Array:
        influence = np.hstack([arm.influence(self._weighting.plain_weights) for arm in self._arms])
        if not naive:
            self._weighting.carry(influence, np.zeros_like(influence), None)
        return influence


def _design(
    sample: Sample, weighting: Weighting, arm: int, values: Array, post_treatment: Sequence[str]
) -> tuple[Matrix, Array]:
    """The arm's design on every row, with the mediator's columns last; and what holding the
    mediator changes in those, ``(values, rows of the arm, columns)``."""
    mediator, rows = sample.mediator, np.flatnonzero(sample.arm == arm)
    terms = (
        sample.formulas.pretreatment_terms()
        | Terms.of(post_treatment)
        | sample.outcome_formula.terms
    )
    design = sample.design(terms)
    moved = design.using(mediator.column)
    observed = design.matrix.values[:, moved]
    held = design.over(moved, rows, [{}], mediator.column, values)[0]
    if not np.isfinite(held).all():
        raise MediationError(
            f"The terms in {mediator.column!r} are undefined at {examples(values)}. Choose a value "
            "within its range."
        )
    columns = [design.matrix.columns[j] for j in moved]
    if mediator.originals is not None:  # each level has a mean of its own, as under weights
        observed = np.hstack([observed, mediator_columns(mediator)])
        dummies = np.equal.outer(values, mediator.originals)[:, None].repeat(len(rows), axis=1)
        held = np.concatenate([held, dummies], axis=2)
    fixed = np.setdiff1d(np.arange(len(design.matrix.columns)), moved)
    others = np.hstack([design.matrix.values[:, fixed], fitted_mediator(sample, weighting, arm)])
    if sample.sampling.site:
        cells = site_cells(sample, weighting)
        level = site_level(sample, cells, arm)
        observed, held = with_site_level(observed, level), with_site_level(held, level[rows])
        others = np.hstack([others, cells.mean(np.hstack([others, observed]))[cells.codes]])
    named = [design.matrix.columns[j] for j in fixed]
    named += [Column("the sites" if sample.sampling.site else "Intercept", ())] * (
        others.shape[1] - len(fixed)
    )
    columns += [Column(mediator.name, (mediator.column,))] * (observed.shape[1] - len(moved))
    return Matrix(np.hstack([others, observed]), (*named, *columns)), held - observed[rows]


class _ArmModel:
    """One arm's regression. ``change`` is as ``_design`` gives it; ``weights`` are on all rows."""

    def __init__(
        self,
        sample: Sample,
        arm: int,
        matrix: Matrix,
        change: Array,
        weights: Array,
        component: int,
    ) -> None:
        self._rows, self._change, self._model = np.flatnonzero(sample.arm == arm), change, None
        observed = sample.outcome.indicators()[self._rows, component]
        self._constant = observed[0]
        if not np.ptp(observed):
            return
        family, y, self._component = _coded_outcome(sample, self._rows, component)
        self._model = fit_regression(
            family,
            matrix,
            y,
            weights,
            title=f"the outcome model of the arm {sample.arm_name(arm)}",
            response=sample.outcome.name,
            rows=self._rows,
        )
        basis, count = self._model.basis, change.shape[2]
        if basis.unidentified(change @ basis.null[-count:]):
            raise not_identified(sample, arm)
        self._to_columns = basis.transform[-count:].T

    def _predict(self, params: Array) -> Array:
        """mu_t(m, x_i), ``(draws, values, rows)``. Holding the mediator adds to the linear
        predictor the change in its columns times their coefficients."""
        assert self._model is not None
        data = self._model.data
        eta, extra = data.predict(params)
        slopes = data.split(params)[0] @ self._to_columns
        means = [data.family.mean(eta + slopes @ change.T, extra) for change in self._change]
        return np.stack([mean[self._component] for mean in means], axis=1)

    def curvature(self, sample: Sample) -> tuple[float, float]:
        """For a linear model, a test for curves in the mediator (after Ramsey 1969).

        Let m be the mediator less what the covariates predict of it, and c their prediction of the
        outcome. The added terms u are m^2 and m c. They and the errors e are residualized on the
        design and on c^2, since a curve in the covariates alone does no harm. This returns the
        share of the variance of e that both terms explain, and the larger of their robust score
        statistics

            |sum_i w_i e_i u_i| / sqrt(sum over clusters of (sum w_i e_i u_i)^2).
        """
        model = self._model
        if model is None or not model.family.identity_link:
            return 0.0, 0.0
        design, weights = np.asarray(model.data.rows.values), model.weights
        # The basis takes the columns in turn, and the mediator's come last.
        covariates = design[:, model.basis.kept < len(model.basis.columns) - self._change.shape[2]]
        m = residualize(sample.mediator.values[self._rows], covariates, weights)
        c = model.data.y - residualize(model.data.y, covariates, weights)
        m, c = Standardised(m, np.inf)[:], Standardised(c, np.inf)[:]
        stacked = np.column_stack([model.row_errors(), m * m, m * c])
        stacked = residualize(stacked, np.column_stack([design, c * c]), weights)
        errors, curves = stacked[:, 0], stacked[:, 1:] * (np.abs(stacked[:, 1:]).max(axis=0) > 1e-6)
        scores = curves * (weights * errors)[:, None]
        by_unit = group_sums(scores, sample.sampling.units[self._rows], sample.sampling.unit_count)
        z = np.abs(scores.sum(axis=0)) / (np.linalg.norm(by_unit, axis=0) + TINY)
        unexplained = residualize(errors, curves, weights)
        return 1 - (weights @ unexplained**2) / (weights @ errors**2), float(z.max())

    def means(self, weights: Array, refit: bool) -> Array:
        """``(draws, values)``, for ``weights`` ``(draws, all rows)``."""
        if self._model is None:
            return np.full((len(weights), len(self._change)), self._constant)
        params = self._model.refit(weights) if refit else self._model.params[None]
        return np.sum(self._predict(params) * shares(weights[:, None, self._rows]), axis=2)

    def influence(self, weights: Array) -> Array:
        """``(all rows, values)``, with the weights taken as known.

        Row i adds w_i (mu_i - mean) / sum w, and its influence on the model's parameters times the
        mean's Jacobian in them. That is found by steps of 1e-4 standard errors.
        """
        influence, model = np.zeros((len(weights), len(self._change))), self._model
        if model is None:
            return influence
        share, predicted = shares(weights[self._rows]), self._predict(model.params[None])[0].T
        steps = 1e-4 * np.sqrt(np.maximum(np.diag(model.covariance), TINY))
        jacobian = differences(lambda step: self._predict(model.params + step) @ share, steps)
        influence[self._rows] = share[:, None] * (predicted - share @ predicted)
        influence[self._rows] += model.influence(slice(None)) @ jacobian
        return influence


def _coded_outcome(sample: Sample, rows: Array, component: int) -> tuple[Family, Array, int]:
    """The family, the response and the component's place, without categories that ``rows`` lack."""
    outcome = sample.outcome
    if outcome.is_share:
        return Share(LOGISTIC), outcome.values, 0
    if not outcome.components:
        return make_family(outcome.family), outcome.values, 0
    present = np.unique(outcome.values[rows])
    codes = np.searchsorted(present, outcome.values).astype(float)
    return make_family(outcome.family, len(present)), codes, int(np.sum(present < component))
