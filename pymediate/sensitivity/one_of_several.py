"""Sensitivity of one Gaussian mediator's part, among several.

``rho`` is the correlation of its error with the outcome's; the other mediators' is zero. With R the
correlations of the mediators' errors z, the outcome's error then has the mean rho (R^-1 z)_k and
the variance 1 - rho^2 v, where v is the k-th diagonal entry of R^-1. Switching the k-th mediator
changes only its own error as the outcome's model sees it. So the shift is that of one mediator,
with the slope

    rho v / sqrt(1 - rho^2 v),

and rho cannot pass 1 / sqrt(v).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.inference.averaging import Averaging, average
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.methods.simulation.several.graph import Drawn
from pymediate.sensitivity.curve import Curve, rho_slope, with_added
from pymediate.sensitivity.outcome_shift import CategoryShift, Purpose


class OneOfSeveral(Curve):
    based: GraphMeans

    def __init__(self, sample: Sample, based: GraphMeans, rhos: Array, component: int = 0) -> None:
        super().__init__(sample, based, rhos, component)
        self._graph, self._own = based.graph, sample.focus or 0
        if self._graph.fitted.pairs:
            self.models = [*based.regressions, self._graph.fitted.copula]
        self._is_linear = based.outcome_model.family.identity_link
        self.held, self.subset_tolerance = based.held, based.subset_tolerance
        self.row_cost = based.row_cost * (1 if self._is_linear else 4)

    @staticmethod
    def most_rho(sample: Sample, based: GraphMeans) -> float:
        fitted = based.graph.fitted
        if not fitted.pairs:
            return 1.0
        matrix = fitted.copula.correlations(
            fitted.copula.params[None], range(len(sample.formulas.mediators))
        )
        return float(np.linalg.inv(matrix)[0, sample.focus, sample.focus] ** -0.5)

    def _slopes(self, at: Drawn, rhos: Array) -> Array:
        """``(rhos, draws)``. In a draw whose correlations rule a rho out, it is at their limit."""
        root = np.ones(len(at.params[0]))
        if self._graph.fitted.pairs:
            inverse = np.linalg.inv(at.correlations(range(len(self._graph.variables) - 1)))
            root = np.sqrt(inverse[:, self._own, self._own])
        return root * rho_slope(np.clip(rhos[:, None] * root, -0.9995, 0.9995))

    def _gap(self, at: Drawn) -> Array:
        """What the treatment adds to the mediator, in its SDs: ``(draws, rows)``."""
        control, treated = at.base(self._own)[:, 0]
        return (treated - control) * np.exp(-at.extra(self._own)[0])

    def _added(self, at: Drawn, rhos: Array, purpose: Purpose) -> Array:
        """``(2, rhos, draws, rows)``: to y01 and y10."""
        based, slopes, gap = self.based, self._slopes(at, rhos), self._gap(at)
        if self._is_linear:
            retained = based.outcome_model.family.retained / based.mediator_model.family.retained
            lost = slopes[:, :, None] * gap * np.exp(at.extra(-1)[0]) * np.sqrt(retained)
            return np.array([-lost, lost])
        [integral] = based.integrals
        walk = integral.walk(
            at, integral.rules.estimate if purpose == "estimate" else integral.rules.draws
        )
        found = []
        for sign, mixture in zip(
            (1, -1), integral.mixtures(walk, based.scenarios[1:3]), strict=True
        ):
            spread = np.zeros(1) if mixture.spread is None else mixture.spread[0]
            cells = np.broadcast_arrays(mixture.weight, mixture.eta[0], spread, sign * gap)
            # The cells stand beside the rows, as further ones.
            weight, eta, spread, moved = (np.hstack(list(c.reshape(-1, *gap.shape))) for c in cells)
            shift = CategoryShift(
                slopes, at.extra(-1), purpose, based.outcome_model.family, self.component
            )
            shift.add_normal(eta, spread, moved)
            found.append(
                (shift.total() * weight).reshape(*slopes.shape, -1, gap.shape[1]).sum(axis=2)
            )
        return np.array(found)

    def at(self, rhos: Array) -> Array:
        added = np.zeros((2, len(rhos)))
        cells = max(one.size(one.rules.estimate) for one in self.based.integrals)
        for rows, share in self.every_row.chunks(
            8 * (1 if self._is_linear else int(cells)), fewest=4
        ):
            added += (
                self._added(Drawn(self._graph, self.fitted, rows), rhos, "estimate")[:, :, 0]
                @ share[0]
            )
        return with_added(self.based.estimate[self.own_means], added)

    def _added_by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        if self._is_linear or self.based.is_exact:
            return self._added(Drawn(self._graph, params, rows), self.rhos, "slopes")
        with_fit = [np.vstack(pair) for pair in zip(self.fitted, params, strict=True)]
        added = self._added(Drawn(self._graph, with_fit, rows), self.rhos, "slopes")
        return added[:, :, 1:] - added[:, :, :1] + self._fitted_added

    @cached_property
    def _fitted_added(self) -> Array:
        added = self.estimate.reshape(-1, 4)[:, 1:3] - self.based.estimate[self.own_means][1:3]
        return added.T[:, :, None, None]

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        means = self.based.by_row(params, rows)[self.own_means]
        return with_added(means, self._added_by_row(params, rows)).reshape(-1, *means.shape[1:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        if self._is_linear:
            means = [terms.base.column_means(over) for terms in self._graph.terms]
            added = self._added(
                Drawn(self._graph, params, slice(None), means), self.rhos, "slopes"
            )[..., 0]
        else:
            chunks = over.chunks(8 * len(params[0]), fewest=16)
            added = np.sum(
                [average(self._added_by_row(params, rows), share) for rows, share in chunks], axis=0
            )
        curves = with_added(self.based.averaged(params, over).T[self.own_means], added)
        return curves.reshape(-1, len(params[0])).T
