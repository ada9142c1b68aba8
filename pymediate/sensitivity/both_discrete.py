"""Sensitivity with a binary or ordinal mediator and a binary outcome.

The outcome is 1 where a normal error u lies below a structural ``level``; the mediator takes this
level where its own error e lies in an interval; corr(u, e) = r = -rho. The level is found from

    P(u < level, low < e < high) = chance * P(low < e < high),

and the cross-world mean sums P(u < level, low' < e < high') over the other arm's intervals.

The bivariate normal is inverted at the fit (``crossing.py``). Inverting it for every draw would
cost a thousand times more, so a draw has two parts: the tangent in the fitted probabilities, and
the ``Bend`` away from it, for which the structural level follows the draw to second order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import special

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.families.bivariate_normal import (
    bivariate_cdf,
    is_finite,
    legendre_rule,
    normal_edges,
)
from pymediate.families.latent import normal_density
from pymediate.inference.averaging import Averaging
from pymediate.inference.row_subset import Remainder, SubsetSearch
from pymediate.inference.sandwich import model_root
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.row_grid import Grid
from pymediate.sensitivity.truncated_normal import given, quick_cdf, solve_levels

SIGNS = (-1, 1)  # of an interval's lower and upper edge
PAIRS = list(combinations_with_replacement(range(3), 2))
_BEND_TOLERANCE = 0.025  # in SDs of the draws


class Cells:
    """The outcome's arrays are ``(2 arms, levels, draws, rows)``. ``edges`` has one level more,
    and ``below``, the probability below each inner edge, one fewer."""

    def __init__(self, based: ModelBased, params: Sequence[Array], rows: Selection) -> None:
        self._at = at = based.predict(params, rows)
        self._mediator, self._outcome = (model.family for model in based.regressions)
        self.mediator_eta = at.mediator_eta[:, 0]
        etas = [based.node_eta(at, k)[:, 0] for k in range(self._mediator.categories)]
        self.outcome_eta = np.stack(etas, axis=1)

    @cached_property
    def chances(self) -> Array:
        return self._outcome.mean(self.outcome_eta, self._at.outcome_extra)

    @cached_property
    def probits(self) -> Array:
        assert self._outcome.latent is not None
        return np.clip(self._outcome.latent.to_normal(self.outcome_eta), -6, 6)

    @cached_property
    def edges(self) -> Array:
        family, extra = self._mediator, self._at.mediator_extra
        return np.array([normal_edges(family, eta, extra) for eta in self._at.mediator_eta])

    @cached_property
    def below(self) -> Array:
        family, extra = self._mediator, self._at.mediator_extra
        assert family.latent is not None
        return family.latent.cdf(
            np.array([family.cutpoints(e, extra) for e in self._at.mediator_eta])
        )

    def arguments(self, t: int, m: int) -> Array:
        """``(3, draws, rows)``, as for ``Crossing.level_series``."""
        return np.concatenate([self.probits[t, m][None], self.edges[t, m : m + 2]])


class Crossing:
    """``own`` and ``other`` are the two arms' intervals, ``(2 edges, rows)``; no rho is zero."""

    def __init__(self, chance: Array, own: Array, other: Array, rhos: Array) -> None:
        self.chance, self.own, self.other, self.r = chance, own, other, -rhos[:, None]
        self.levels = solve_levels(chance, own[0], own[1], -rhos)

    @cached_property
    def added(self) -> Array:
        """``(rows, rhos)``: what rho adds to the cross-world mean."""
        crossed = [
            bivariate_cdf(level, self.other[1], r) - bivariate_cdf(level, self.other[0], r)
            for level, r in zip(self.levels, self.r[:, 0], strict=True)
        ]
        return (crossed - self.chance * _mass(self.other)).T.copy()

    def _inside(self, edges: Array) -> Array:
        """P(e is in the interval | u = level)."""
        return given(edges[1], self.levels, self.r) - given(edges[0], self.levels, self.r)

    @cached_property
    def _own_inside(self) -> Array:
        return np.maximum(self._inside(self.own), 1e-12)

    @cached_property
    def slopes(self) -> Array:
        """``(rows, slopes, rhos)``: of ``added``, in the chance and in Phi of each finite edge."""
        ratio = np.minimum(self._inside(self.other) / self._own_inside, 1e3)
        found = [ratio * _mass(self.own) - _mass(self.other)]
        for factor, edges in [(-ratio, self.own), (np.ones(1), self.other)]:
            for sign, edge in zip(SIGNS, edges, strict=True):
                if is_finite(edge):
                    found.append(sign * factor * (given(self.levels, edge, self.r) - self.chance))
        return np.einsum("skr->rsk", found).copy()

    @cached_property
    def level_series(self) -> Array:
        """``(rows, rhos, 10)``: the level's Taylor series in the probit q of the chance and the two
        own edges. It has the value, three slopes, and the coefficients of the ``PAIRS``.

        By implicit differentiation of G = P(u < level, low < e < high) - Phi(q) P(low < e < high).
        """
        level, r, root = self.levels, self.r, np.sqrt(1 - self.r**2)
        q = np.clip(special.ndtri(self.chance), -6, 6)
        # G's derivatives, in the order level, q, low, high.
        first, second = np.zeros((4, *level.shape)), np.zeros((4, 4, *level.shape))
        first[0] = normal_density(level) * self._own_inside
        first[1] = -normal_density(q) * _mass(self.own)
        second[0, 0], second[1, 1] = -level * first[0], -q * first[1]
        for j, sign, edge in zip((2, 3), SIGNS, self.own, strict=True):
            density = sign * normal_density(edge)
            joint = density * normal_density((level - r * edge) / root) / root
            first[j] = density * (given(level, edge, r) - self.chance)
            second[0, 0] -= r * joint
            second[0, j] = second[j, 0] = joint
            second[1, j] = second[j, 1] = -density * normal_density(q)
            second[j, j] = -edge * first[j] - r * joint
        slopes = -first[1:] / first[0]
        mixed = second[0, 1:, None] * slopes[None]
        bends = second[1:, 1:] + mixed + mixed.swapaxes(0, 1)
        bends += second[0, 0] * slopes[:, None] * slopes[None]
        # Cells that are certain, or impossible, have no weight and no meaningful derivatives.
        halved = [-bends[i, j] / first[0] / (1 + (i == j)) for i, j in PAIRS]
        series = [level, *np.clip([*slopes, *halved], -3, 3)]
        return np.einsum("ckr->rkc", series).astype(np.float32, order="C")


def _mass(edges: Array) -> Array:
    return special.ndtr(edges[1]) - special.ndtr(edges[0])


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
