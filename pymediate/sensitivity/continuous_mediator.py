"""The sensitivity curve for a continuous mediator and any outcome with ordered values.

The two errors are joined by a Gaussian copula with the correlation rho. Let z_t(m) be the
mediator's normal score Phi^-1(F(m | t, x)) under arm t, and k = rho / sqrt(1 - rho^2). Inside y(t,
s), the outcome's fitted distribution function F(y | t, m, x) becomes

    F_rho(y) = Phi(Phi^-1(F(y | t, m, x)) + k gap),    gap = z_t(m) - z_s(m),
    y(t, s; rho) = mean over rows of the integral of (the mean of F_rho) dF(m | s, x).

This file takes the integral over m, by the estimator's own rule, and ``outcome_shift.py`` gives the
mean of F_rho. For a Gaussian mediator and a probit outcome this is Appendix F in the 2009 draft of
Imai, Keele and Tingley. The extension to other families is this package's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import special

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.families.gamma import Gamma
from pymediate.families.survival import Survival
from pymediate.inference.averaging import Averaging
from pymediate.methods.simulation.estimator import ModelBased, Prediction
from pymediate.methods.simulation.quadrature import NodeFinder
from pymediate.sensitivity.curve import Curve, rho_slope, with_added
from pymediate.sensitivity.outcome_shift import (
    FARTHEST,
    CategoryShift,
    MeanTable,
    NormalShift,
    Purpose,
    RiskShift,
    Shift,
    TabledShift,
)

_NEGLIGIBLE = 1e-6  # a node's weight, in a draw
_NEGLIGIBLE_IN_ESTIMATE = 1e-10
_THINNING_ROWS, _THINNING_ERROR = 64, 1e-4  # where a coarser grid is tried, and what it may cost
_HERMITE_NODES, _FEWER_HERMITE_NODES = 20, 6  # for the estimate, and for draws and slopes

# The arm t, a node's weight under the other arm, and the outcome's predictor and the gap there.
Node = tuple[int, Array, Array, Array]


class ContinuousMediatorCurve(Curve):
    estimator: ModelBased

    def __init__(
        self, sample: Sample, estimator: ModelBased, rhos: Array, component: int = 0
    ) -> None:
        super().__init__(sample, estimator, rhos, component)
        family = estimator.outcome_model.family
        self.held, self._for_draws = estimator.held, estimator
        self._is_tabled = not (family.is_bounded or family.identity_link)
        self.row_cost = (16 if self._is_tabled else 4) * max(estimator.row_cost, 1)
        if self._is_tabled:
            self.reach = self._reach(rho_slope(rhos))
        if estimator.nodes is not None:
            self._thin_nodes(sample, len(estimator.nodes.values))

    def _thin_nodes(self, sample: Sample, count: int) -> None:
        """Let the draws use an even grid of the mediator, if a coarse one gives four digits."""
        estimator, design = self.estimator, sample.design(sample.outcome_formula.terms)
        rows = np.unique(np.linspace(0, len(sample) - 1, _THINNING_ROWS).astype(int))
        trial_rows = Averaging(np.full((1, len(rows)), 1 / len(rows)), rows)
        exact = self.averaged(self.fitted, trial_rows)
        size = estimator.outcome_model.family.unit(estimator.outcome_model.data.y)
        finder = NodeFinder(sample.mediator, estimator.mediator, estimator.outcome, design)
        low, high, scale = finder.span()
        for step in scale * np.array([1, 0.7, 0.5]):
            if (high - low) / step < 0.75 * count:
                self._for_draws = copy(estimator)
                self._for_draws.nodes = finder.at(np.arange(low, high + step, step), step)
                if (
                    np.abs(self.averaged(self.fitted, trial_rows) - exact).max()
                    < _THINNING_ERROR * size
                ):
                    return
        self._for_draws = estimator

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        at = self.estimator.predict(params, rows)
        added = [shift.total() for shift in self._shifts(at, self.rhos, "slopes")]
        means = with_added(self._for_draws.means(at)[self.component_means], added)
        return means.reshape(-1, *means.shape[2:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """``by_row``'s average, taken before the work of each rho."""
        added = self._added(params, over, self.rhos, "draws")
        means = with_added(self._for_draws.averaged(params, over).T[self.component_means], added)
        return means.reshape(-1, len(params[0])).T

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        added = self._added(self.fitted, self.every_row, rhos, "estimate")
        return with_added(unconfounded, added[:, :, 0])

    def _added(
        self, params: Sequence[Array], over: Averaging, rhos: Array, purpose: Purpose
    ) -> Array:
        """``(2, rhos, draws)``: what rho adds to y01 and y10, averaged over the rows."""
        total = np.zeros((2, len(rhos), len(params[0])))
        for rows, share in over.chunks(8 * len(params[0]), fewest=32):
            shifts = self._shifts(self.estimator.predict(params, rows), rhos, purpose)
            total += [shift.total(share) for shift in shifts]
        return total

    def _shifts(self, at: Prediction, rhos: Array, purpose: Purpose) -> list[Shift]:
        """For y01 and for y10, the integral over the mediator of what rho adds in each row."""
        estimator, family = self.estimator, self.estimator.mediator_model.family
        shifts = [self._shift(rho_slope(rhos), at.outcome_extra, purpose) for _ in (0, 1)]
        if estimator.line is None:
            for t, weight, eta, gap in self._at_nodes(at, purpose):
                shifts[t].add(weight, eta, gap)
        elif isinstance(family, Gamma):  # and a linear outcome, which needs only the mean gap
            nodes = _HERMITE_NODES if purpose == "estimate" else _FEWER_HERMITE_NODES
            for t, shift in enumerate(shifts):
                shift.add(np.ones(1), np.zeros(1), _mean_gap(family, at, t, nodes))
        else:  # the outcome's predictor is linear in a Gaussian mediator, and so is normal
            for t, shift in enumerate(shifts):
                eta, spread = list(estimator.predictor_moments(at, t))[1 - t]
                shift.add_normal(eta[0], spread[0], self._gap(at, 0.0) * (1 - 2 * t))
        return shifts

    def _gap(self, at: Prediction, value: float) -> Array:
        """z_0(m) - z_1(m) at m = ``value``. For a Gaussian mediator it is (mu_1 - mu_0) / sd."""
        family = self.estimator.mediator_model.family
        if family.identity_link:
            return (at.mediator_eta[1, 0] - at.mediator_eta[0, 0]) * np.exp(-at.mediator_extra[0])
        control, treated = (
            family.normal_score(value, e, at.mediator_extra) for e in at.mediator_eta
        )
        return control - treated

    def _at_nodes(self, at: Prediction, purpose: Purpose) -> Iterator[Node]:
        """The terms of the quadrature over the mediator, without those of negligible weight."""
        estimator, least = (
            (self.estimator, _NEGLIGIBLE_IN_ESTIMATE)
            if purpose == "estimate"
            else (self._for_draws, _NEGLIGIBLE)
        )
        assert estimator.nodes is not None
        for k, weights in enumerate(estimator.node_weights(at)):
            if weights.max() > least:
                etas, gap = estimator.node_eta(at, k), self._gap(at, estimator.nodes.values[k])
                yield 0, weights[1], etas[0, 0], gap
                yield 1, weights[0], etas[1, 0], -gap

    def _shift(self, slopes: Array, extra: Array, purpose: Purpose) -> Shift:
        family = self.estimator.outcome_model.family
        if isinstance(family, Survival):
            return RiskShift(slopes, extra, purpose, family)
        if family.latent:
            return CategoryShift(slopes, extra, purpose, family, self.component)
        if family.identity_link:
            return NormalShift(slopes, extra, purpose)
        fits_table = np.abs(slopes).max() <= np.abs(rho_slope(self.rhos)).max()
        return TabledShift(
            slopes, extra, purpose, self._table if fits_table else self._widest_table
        )

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        """The least and the greatest predictor that has any weight, and the longest gap."""
        etas, gaps = [], [0.0]
        for rows, _ in self.every_row.chunks(8):
            at = self.estimator.predict(self.fitted, rows)
            if self.estimator.line is None:
                for _t, weight, eta, gap in self._at_nodes(at, "estimate"):
                    if (counts := weight > _NEGLIGIBLE).any():
                        etas += [eta[counts].min(), eta[counts].max()]
                        gaps.append(np.abs(gap[counts]).max())
                continue
            gaps.append(np.abs(self._gap(at, 0.0)).max())
            for eta, spread in (
                pair for t in (0, 1) for pair in self.estimator.predictor_moments(at, t)
            ):
                # Four SDs beyond the peak of exp(eta) times the normal density.
                reach = np.abs(spread) * (4 + np.abs(spread))
                etas += [(eta - reach).min(), (eta + reach).max()]
        return min(etas), max(etas), max(gaps)

    def _reach(self, slopes: Array) -> float:
        """The largest shift |k gap| of the outcome's normal score."""
        return float(np.abs(slopes).max() * self._extent[2])

    @cached_property
    def _table(self) -> MeanTable:
        # Draws go further than the fit does.
        reach = 1.25 * self._reach(rho_slope(self.rhos)) + 2 + 40 / np.sqrt(len(self.weights))
        return MeanTable(self.estimator.outcome_model, self._extent[:2], reach)

    @cached_property
    def _widest_table(self) -> MeanTable:
        return MeanTable(self.estimator.outcome_model, self._extent[:2], FARTHEST)


def _mean_gap(family: Gamma, at: Prediction, t: int, nodes: int) -> Array:
    """E[z_t(M) - z_s(M)] under the other arm s, by Gauss-Hermite quadrature over z_s(M)."""
    scores, weights = special.roots_hermitenorm(nodes)
    eta_t, eta_s, extra = at.mediator_eta[t], at.mediator_eta[1 - t], at.mediator_extra
    terms = (
        weight * (family.normal_score(family.at_score(np.array(z), eta_s, extra), eta_t, extra) - z)
        for z, weight in zip(scores, weights / weights.sum(), strict=True)
    )
    return np.asarray(sum(terms))
