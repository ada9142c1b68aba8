"""The sensitivity curve for the effect through one Gaussian mediator among several.

Here rho is the correlation of the outcome's error with that of the mediator in focus, f; with the
other mediators' it is zero. Let R be the correlation matrix of the mediators' standardized errors
z, and v the f-th diagonal entry of R^-1. Given z, the outcome's standardized error has the mean rho
(R^-1 z)_f and the variance 1 - rho^2 v. Switching mediator f to the other arm changes only z_f as
the outcome's model sees it. So the outcome's normal score shifts as in ``continuous_mediator.py``,
by

    k gap,    k = rho v / sqrt(1 - rho^2 v),    gap = (mu_s - mu_t) / sd_M,

where mu_t is that mediator's predictor under arm t. A Gaussian outcome's y(t, s) then loses k sd_Y
gap, where both SDs have the divisor n (the factor ``retained`` undoes the models' n - p). No |rho|
can pass 1 / sqrt(v). The gap leaves out the terms of earlier mediators, which cancel because
``choice.py`` refuses their interactions with the treatment. This extension is this package's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.inference.averaging import Averaging, average
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.methods.simulation.several.graph import GraphAtParameters
from pymediate.sensitivity.curve import Curve, rho_slope, with_added
from pymediate.sensitivity.outcome_shift import CategoryShift, Purpose

_NEARLY_ONE = 0.9995  # the largest |rho| sqrt(v) in a draw


class OneOfSeveralCurve(Curve):
    estimator: GraphMeans

    def __init__(
        self, sample: Sample, estimator: GraphMeans, rhos: Array, component: int = 0
    ) -> None:
        super().__init__(sample, estimator, rhos, component)
        self._graph, self._focus = estimator.graph, sample.focus or 0
        if self._graph.fitted.pairs:
            self.models = [*estimator.regressions, self._graph.fitted.copula]
        self._is_linear = estimator.outcome_model.family.identity_link
        self.held, self.subset_tolerance = estimator.held, estimator.subset_tolerance
        self.row_cost = estimator.row_cost * (1 if self._is_linear else 4)

    @staticmethod
    def max_rho(sample: Sample, estimator: GraphMeans) -> float:
        fitted = estimator.graph.fitted
        if not fitted.pairs:
            return 1.0
        matrix = fitted.copula.correlations(
            fitted.copula.params[None], range(len(sample.formulas.mediators))
        )
        return float(np.linalg.inv(matrix)[0, sample.focus, sample.focus] ** -0.5)

    def _slopes(self, at: GraphAtParameters, rhos: Array) -> Array:
        """k, ``(rhos, draws)``. A rho that a draw's correlations rule out is at their limit."""
        root_v = np.ones(len(at.params[0]))
        if self._graph.fitted.pairs:
            inverse = np.linalg.inv(at.correlations(range(len(self._graph.variables) - 1)))
            root_v = np.sqrt(inverse[:, self._focus, self._focus])
        return root_v * rho_slope(np.clip(rhos[:, None] * root_v, -_NEARLY_ONE, _NEARLY_ONE))

    def _gap(self, at: GraphAtParameters) -> Array:
        """What the treatment adds to the mediator, in its SDs: ``(draws, rows)``."""
        control, treated = at.base(self._focus)[:, 0]
        return (treated - control) * np.exp(-at.extra(self._focus)[0])

    def _added(self, at: GraphAtParameters, rhos: Array, purpose: Purpose) -> Array:
        """``(2, rhos, draws, rows)``: what rho adds to y01 and y10.

        For a binary or ordinal outcome, the estimator's integral over the mediators gives the
        outcome's predictor as a mixture of normals (``Integral.mixtures``), with these weights,
        means ``eta`` and SDs ``spread``. ``CategoryShift`` shifts each component by k gap.
        """
        estimator, slopes, gap = self.estimator, self._slopes(at, rhos), self._gap(at)
        if self._is_linear:
            retained = (
                estimator.outcome_model.family.retained / estimator.mediator_model.family.retained
            )
            lost = slopes[:, :, None] * gap * np.exp(at.extra(-1)[0]) * np.sqrt(retained)
            return np.array([-lost, lost])
        [integral] = estimator.integrals
        joint = integral.joint_distribution(
            at, integral.rules.estimate if purpose == "estimate" else integral.rules.draws
        )
        added = []
        for sign, mixture in zip(
            (1, -1), integral.mixtures(joint, estimator.scenarios[1:3]), strict=True
        ):
            spread = np.zeros(1) if mixture.spread is None else mixture.spread[0]
            cells = np.broadcast_arrays(mixture.weight, mixture.eta[0], spread, sign * gap)
            # The mixture's components are laid out as further rows.
            weight, eta, spread, signed_gap = (
                np.hstack(list(c.reshape(-1, *gap.shape))) for c in cells
            )
            shift = CategoryShift(
                slopes, at.extra(-1), purpose, estimator.outcome_model.family, self.component
            )
            shift.add_normal(eta, spread, signed_gap)
            added.append(
                (shift.total() * weight).reshape(*slopes.shape, -1, gap.shape[1]).sum(axis=2)
            )
        return np.array(added)

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        added = np.zeros((2, len(rhos)))
        cells = max(integral.size(integral.rules.estimate) for integral in self.estimator.integrals)
        for rows, share in self.every_row.chunks(
            8 * (1 if self._is_linear else int(cells)), fewest=4
        ):
            added += (
                self._added(GraphAtParameters(self._graph, self.fitted, rows), rhos, "estimate")[
                    :, :, 0
                ]
                @ share[0]
            )
        return with_added(unconfounded, added)

    def _added_by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        """``_added`` for draws. An inexact rule gives only the change from the fitted value."""
        if self._is_linear or self.estimator.is_exact:
            return self._added(GraphAtParameters(self._graph, params, rows), self.rhos, "slopes")
        with_fit = [np.vstack(pair) for pair in zip(self.fitted, params, strict=True)]
        added = self._added(GraphAtParameters(self._graph, with_fit, rows), self.rhos, "slopes")
        return added[:, :, 1:] - added[:, :, :1] + self._fitted_added

    @cached_property
    def _fitted_added(self) -> Array:
        added = (
            self.estimate.reshape(-1, 4)[:, 1:3]
            - self.estimator.estimate[self.component_means][1:3]
        )
        return added.T[:, :, None, None]

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        means = self.estimator.by_row(params, rows)[self.component_means]
        return with_added(means, self._added_by_row(params, rows)).reshape(-1, *means.shape[1:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if self._is_linear:
            means = [terms.base.column_means(over) for terms in self._graph.terms]
            added = self._added(
                GraphAtParameters(self._graph, params, slice(None), means), self.rhos, "slopes"
            )[..., 0]
        else:
            chunks = over.chunks(8 * len(params[0]), fewest=16)
            added = np.sum(
                [average(self._added_by_row(params, rows), share) for rows, share in chunks], axis=0
            )
        curves = with_added(self.estimator.averaged(params, over).T[self.component_means], added)
        return curves.reshape(-1, len(params[0])).T
