"""Sensitivity with a binary or ordinal mediator and a binary outcome.

The bivariate normal is inverted at the fit (``crossing.py``). Inverting it for every draw would
cost a thousand times more, so a draw has two parts: the tangent in the fitted probabilities, and
the ``Bend`` away from it, for which the structural level follows the draw to second order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import product

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.families.bivariate import is_finite, legendre_rule, normal_edges
from pymediate.families.latent import normal_density
from pymediate.inference.averaging import Averaging
from pymediate.inference.row_subset import Remainder, SubsetSearch
from pymediate.inference.sandwich import model_root
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.sensitivity.cells import Cells
from pymediate.sensitivity.crossing import PAIRS, SIGNS, Crossing
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.grid import Grid
from pymediate.sensitivity.truncated import quick_cdf

_BEND_TOLERANCE = 0.025  # in SDs of the draws


class BinaryOutcome(Curve):
    based: ModelBased

    def __init__(self, sample: Sample, based: ModelBased, rhos: Array, component: int = 0) -> None:
        super().__init__(sample, based, rhos, component)
        self.cells = list(product((0, 1), range(based.mediator_model.family.categories)))
        self.moved = rhos != 0
        self.row_cost = len(self.cells)

    def _grids(self, rhos: Array) -> Iterator[Grid]:
        """For each cell, in the mediator's predictor, its change by arm, and the outcome's."""
        fitted = Cells(self.based, self.fitted, slice(None))
        step = 0.25 * np.sqrt(1 - max(np.abs(rhos).max(), 0.95) ** 2)
        for t, m in self.cells:
            own, other = fitted.mediator_eta[t, 0], fitted.mediator_eta[1 - t, 0]
            coordinates = np.array([own, other - own, fitted.outcome_eta[t, m, 0]])
            yield Grid(coordinates / self._units, self.every_row.share[0], step)

    @property
    def _units(self) -> Array:
        """The SDs of the latent errors, by coordinate."""
        mediator, outcome = (model.family.latent for model in self.based.regressions)
        assert mediator is not None and outcome is not None
        return np.sqrt([[mediator.variance], [mediator.variance], [outcome.variance]])

    def _crossings(self, grids: Sequence[Grid], rhos: Array) -> Iterator[Crossing]:
        mediator, outcome = self.based.regressions
        extra = mediator.data.split(self.fitted[0])[1]
        for (_, m), grid in zip(self.cells, grids, strict=True):
            own, change, eta = grid.points * self._units
            here, there = (
                normal_edges(mediator.family, e[None, None], extra)[m : m + 2, 0]
                for e in (own, own + change)
            )
            yield Crossing(outcome.family.mean(eta, np.empty(0)), here, there, rhos)

    @cached_property
    def grids(self) -> list[Grid]:
        return list(self._grids(self.rhos))

    @cached_property
    def crossings(self) -> list[Crossing]:
        return list(self._crossings(self.grids, self.rhos[self.moved]))

    def at(self, rhos: Array) -> Array:
        means, moved = np.tile(self.based.estimate, (len(rhos), 1)), rhos != 0
        if not moved.any():
            return means
        is_usual = np.abs(rhos).max() <= np.abs(self.rhos).max()
        grids = self.grids if is_usual else list(self._grids(rhos))
        crossings = self.crossings if rhos is self.rhos else self._crossings(grids, rhos[moved])
        for (t, _), grid, crossing in zip(self.cells, grids, crossings, strict=True):
            means[moved, 1 + t] += grid.weights @ crossing.added
        return means

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """With the tangent alone."""
        added = np.zeros((2, len(params[0]), self.moved.sum()))
        for rows, share in over.chunks(len(params[0])):
            added += self.along_tangent(Cells(self.based, params, rows), rows, share)
            for (t, _), grid, crossing in zip(self.cells, self.grids, self.crossings, strict=True):
                added[t] += share @ grid.on_rows(crossing.added, rows)
        means = np.tile(self.based.averaged(params, over), len(self.rhos))
        return means + self.placed(added)

    def along_tangent(self, drawn: Cells, rows: Selection, share: Array) -> Array:
        """``(2 arms, draws, rhos but zero)``: the change from the fit in what rho adds."""
        fitted = Cells(self.based, self.fitted, rows)
        chances, below = (drawn.chances - fitted.chances), (drawn.below - fitted.below)
        chances *= share
        below *= share
        change = np.zeros((2, chances.shape[2], self.moved.sum()))
        for (t, m), grid, crossing in zip(self.cells, self.grids, self.crossings, strict=True):
            slopes = grid.on_rows(crossing.slopes, rows)
            inner = [end - 1 for end in (m, m + 1) if 0 < end <= below.shape[1]]
            moves = [chances[t, m], *(below[arm, j] for arm in (t, 1 - t) for j in inner)]
            change[t] += sum(move @ slopes[:, j] for j, move in enumerate(moves))
        return change

    def placed(self, added: Array) -> Array:
        """``(2 arms, draws, rhos but zero)`` at their places in the vector."""
        vector = np.zeros((added.shape[1], len(self.rhos), 4))
        vector[:, self.moved, 1], vector[:, self.moved, 2] = added
        return vector.reshape(len(vector), -1)

    @cached_property
    def _bend(self) -> Remainder:
        """On the fewest rows that give it to within the tolerance."""
        search, bend = SubsetSearch(self, model_root(self)), partial(Bend, self)
        return search.remainder(bend(search.smallest(bend, 32 * self.row_cost, _BEND_TOLERANCE)))

    def refinement(self, changes: Array) -> Array:
        return self._bend(changes)


class Bend:
    """What rho adds on some rows, less its tangent.

    It adds, at each edge, the integral of phi(e) (P(u < level | e) - chance) from the own arm's
    edge to the other's. Those lie near each other, so a few nodes do.
    """

    def __init__(self, curve: BinaryOutcome, over: Averaging) -> None:
        self._curve, self._over = curve, over
        self._r = -curve.rhos[curve.moved]
        self._root = np.sqrt(1 - self._r**2)
        edges = Cells(
            curve.based, curve.fitted, slice(None) if over.rows is None else over.rows
        ).edges
        longest = np.abs(edges[1] - edges[0]).max() + 6 / np.sqrt(len(curve.weights))
        self._nodes = np.minimum(np.ceil(0.4 + longest / self._root), 12).astype(int)

    def __call__(self, changes: Array) -> Array:
        curve, params = self._curve, self._curve.changed(changes)
        added = np.zeros((2, len(changes), len(self._r)))
        for rows, share in self._over.chunks(4 * len(changes), fewest=32):
            drawn, fitted = (Cells(curve.based, own, rows) for own in (params, curve.fitted))
            added -= curve.along_tangent(drawn, rows, share)
            for (t, m), grid, crossing in zip(
                curve.cells, curve.grids, curve.crossings, strict=True
            ):
                series = grid.on_rows(crossing.level_series, rows)
                levels = self._levels(series, drawn.arguments(t, m) - fitted.arguments(t, m))
                for sign, end in zip(SIGNS, (m, m + 1), strict=True):
                    if is_finite(drawn.edges[t, end]):
                        own, other = drawn.edges[t, end].T, drawn.edges[1 - t, end].T
                        mass = (drawn.below[1 - t, end - 1] - drawn.below[t, end - 1]) * share
                        plain = np.sum(drawn.chances[t, m] * mass, axis=1, keepdims=True)
                        added[t] += sign * (self._integral(levels, own, other, mass.T) - plain)
        return curve.placed(added)

    def _levels(self, series: Array, moves: Array) -> Array:
        """``(rhos, rows, draws)``: the structural level over sqrt(1 - rho^2)."""
        moves = moves.swapaxes(1, 2).astype(np.float32, order="C")
        near = np.clip(moves, -1.5, 1.5)  # beyond, as in a resample with an empty cell: straight
        terms = [np.ones_like(moves[0]), *moves, *(near[i] * near[j] for i, j in PAIRS)]
        scaled = (series / self._root[:, None]).astype(np.float32)
        return (scaled @ np.stack(terms, axis=1)).swapaxes(0, 1)

    def _integral(self, levels: Array, own: Array, other: Array, mass: Array) -> Array:
        """``(draws, rhos)``: of phi(e) P(u < level | e), where that of phi(e) is ``mass``.

        The edges and the mass are ``(rows, draws)``.
        """
        total = np.zeros((own.shape[1], len(self._r)))
        own, other, mass = (part.astype(np.float32, order="C") for part in (own, other, mass))
        for count in np.unique(self._nodes):
            points, weights = (
                part.astype(np.float32)[:, None, None] for part in legendre_rule(count)
            )
            errors = own + (1 + points) / 2 * (other - own)
            weights = weights * normal_density(errors)
            weights *= mass / weights.sum(axis=0)
            for j in np.flatnonzero(self._nodes == count):
                chances = quick_cdf(levels[j] - np.float32(self._r[j] / self._root[j]) * errors)
                total[:, j] = np.einsum("nrd,nrd->d", chances, weights)
        return total
