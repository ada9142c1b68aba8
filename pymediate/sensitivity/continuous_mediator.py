"""Sensitivity with a continuous mediator and any ordered outcome.

With z_t(m) the mediator's normal score under arm t, the outcome's distribution function inside
y(t, s) becomes

    Phi(Phi^-1(F(y | t, m, x)) + k (z_t(m) - z_s(m))).

For a Gaussian mediator and a binary outcome this is Appendix F of Imai, Keele and Tingley.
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

# The arm t, a node's weight under the other arm, and the outcome's predictor and the gap there.
Node = tuple[int, Array, Array, Array]


class AnyOutcome(Curve):
    based: ModelBased

    def __init__(self, sample: Sample, based: ModelBased, rhos: Array, component: int = 0) -> None:
        super().__init__(sample, based, rhos, component)
        family = based.outcome_model.family
        self.held, self._for_draws = based.held, based
        self._is_tabled = not (family.is_bounded or family.identity_link)
        self.row_cost = (16 if self._is_tabled else 4) * max(based.row_cost, 1)
        if self._is_tabled:
            self.reach = self._reach(rho_slope(rhos))
        if based.nodes is not None:
            self._thin_nodes(sample, len(based.nodes.values))

    def _thin_nodes(self, sample: Sample, count: int) -> None:
        """Let the draws use an even grid of the mediator, if a coarse one gives four digits."""
        based, design = self.based, sample.design(sample.outcome_formula.terms)
        rows = np.unique(np.linspace(0, len(sample) - 1, 64).astype(int))
        some = Averaging(np.full((1, len(rows)), 1 / len(rows)), rows)
        exact = self.averaged(self.fitted, some)
        size = based.outcome_model.family.unit(based.outcome_model.data.y)
        finder = NodeFinder(sample.mediator, based.mediator, based.outcome, design)
        low, high, scale = finder.span()
        for step in scale * np.array([1, 0.7, 0.5]):
            if (high - low) / step < 0.75 * count:
                self._for_draws = copy(based)
                self._for_draws.nodes = finder.at(np.arange(low, high + step, step), step)
                if np.abs(self.averaged(self.fitted, some) - exact).max() < 1e-4 * size:
                    return
        self._for_draws = based

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        at = self.based.predict(params, rows)
        added = [shift.total() for shift in self._shifts(at, self.rhos, "slopes")]
        means = with_added(self._for_draws.means(at)[self.own_means], added)
        return means.reshape(-1, *means.shape[2:])

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """``by_row``'s average, taken before the work of each rho."""
        added = self._added(params, over, self.rhos, "draws")
        means = with_added(self._for_draws.averaged(params, over).T[self.own_means], added)
        return means.reshape(-1, len(params[0])).T

    def at(self, rhos: Array) -> Array:
        added = self._added(self.fitted, self.every_row, rhos, "estimate")
        return with_added(self.based.estimate[self.own_means], added[:, :, 0])

    def _added(
        self, params: Sequence[Array], over: Averaging, rhos: Array, purpose: Purpose
    ) -> Array:
        total = np.zeros((2, len(rhos), len(params[0])))
        for rows, share in over.chunks(8 * len(params[0]), fewest=32):
            shifts = self._shifts(self.based.predict(params, rows), rhos, purpose)
            total += [shift.total(share) for shift in shifts]
        return total

    def _shifts(self, at: Prediction, rhos: Array, purpose: Purpose) -> list[Shift]:
        """What rho adds to y01 and to y10."""
        based, family = self.based, self.based.mediator_model.family
        shifts = [self._shift(rho_slope(rhos), at.outcome_extra, purpose) for _ in (0, 1)]
        if based.line is None:
            for t, weight, eta, gap in self._at_nodes(at, purpose):
                shifts[t].add(weight, eta, gap)
        elif isinstance(family, Gamma):  # and a linear outcome, which needs only the mean gap
            for t, shift in enumerate(shifts):
                shift.add(
                    np.ones(1),
                    np.zeros(1),
                    _mean_gap(family, at, t, 20 if purpose == "estimate" else 6),
                )
        else:
            for t, shift in enumerate(shifts):
                eta, spread = list(based.straight(at, t))[1 - t]
                shift.add_normal(eta[0], spread[0], self._gap(at, 0.0) * (1 - 2 * t))
        return shifts

    def _gap(self, at: Prediction, value: float) -> Array:
        """z_0(m) - z_1(m), which for a Gaussian mediator is the same at every m."""
        family = self.based.mediator_model.family
        if family.identity_link:
            return (at.mediator_eta[1, 0] - at.mediator_eta[0, 0]) * np.exp(-at.mediator_extra[0])
        control, treated = (
            family.normal_score(value, e, at.mediator_extra) for e in at.mediator_eta
        )
        return control - treated

    def _at_nodes(self, at: Prediction, purpose: Purpose) -> Iterator[Node]:
        based, least = (
            (self.based, 1e-10) if purpose == "estimate" else (self._for_draws, _NEGLIGIBLE)
        )
        assert based.nodes is not None
        for k, weights in enumerate(based.node_weights(at)):
            if weights.max() > least:
                etas, gap = based.node_eta(at, k), self._gap(at, based.nodes.values[k])
                yield 0, weights[1], etas[0, 0], gap
                yield 1, weights[0], etas[1, 0], -gap

    def _shift(self, slopes: Array, extra: Array, purpose: Purpose) -> Shift:
        family = self.based.outcome_model.family
        if isinstance(family, Survival):
            return RiskShift(slopes, extra, purpose, family)
        if family.latent:
            return CategoryShift(slopes, extra, purpose, family, self.component)
        if family.identity_link:
            return NormalShift(slopes, extra, purpose)
        is_usual = np.abs(slopes).max() <= np.abs(rho_slope(self.rhos)).max()
        return TabledShift(slopes, extra, purpose, self._table if is_usual else self._widest_table)

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        """The least and the greatest predictor that has any weight, and the longest gap."""
        etas, gaps = [], [0.0]
        for rows, _ in self.every_row.chunks(8):
            at = self.based.predict(self.fitted, rows)
            if self.based.line is None:
                for _t, weight, eta, gap in self._at_nodes(at, "estimate"):
                    if (counts := weight > _NEGLIGIBLE).any():
                        etas += [eta[counts].min(), eta[counts].max()]
                        gaps.append(np.abs(gap[counts]).max())
                continue
            gaps.append(np.abs(self._gap(at, 0.0)).max())
            for eta, spread in (pair for t in (0, 1) for pair in self.based.straight(at, t)):
                reach = np.abs(spread) * (4 + np.abs(spread))
                etas += [(eta - reach).min(), (eta + reach).max()]
        return min(etas), max(etas), max(gaps)

    def _reach(self, slopes: Array) -> float:
        return float(np.abs(slopes).max() * self._extent[2])

    @cached_property
    def _table(self) -> MeanTable:
        # Draws go further than the fit does.
        reach = 1.25 * self._reach(rho_slope(self.rhos)) + 2 + 40 / np.sqrt(len(self.weights))
        return MeanTable(self.based.outcome_model, self._extent[:2], reach)

    @cached_property
    def _widest_table(self) -> MeanTable:
        return MeanTable(self.based.outcome_model, self._extent[:2], FARTHEST)


def _mean_gap(family: Gamma, at: Prediction, t: int, nodes: int) -> Array:
    """The mean of z_t(M) - z_s(M) under the other arm s, in which z_s(M) is standard normal."""
    scores, weights = special.roots_hermitenorm(nodes)
    own, other, extra = at.mediator_eta[t], at.mediator_eta[1 - t], at.mediator_extra
    terms = (
        weight * (family.normal_score(family.at_score(np.array(z), other, extra), own, extra) - z)
        for z, weight in zip(scores, weights / weights.sum(), strict=True)
    )
    return np.asarray(sum(terms))
