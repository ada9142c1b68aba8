"""The sensitivity curve for a binary or ordinal mediator and a binary outcome.

The mediator takes the level m under arm t where its standard normal error e lies in an interval
I(t, m). The outcome is 1 where a standard normal error u lies below a structural threshold c(t, m),
and corr(u, e) = r = -rho. In each row, c is the value that reproduces the outcome model's fitted
probability p(t, m):

    P(u < c(t, m), e in I(t, m)) = p(t, m) P(e in I(t, m)).

The means then take the mediator's intervals from arm s:

    y(t, s; rho) = mean over rows of sum_m P(u < c(t, m), e in I(s, m)).

A logit's probabilities and cutpoints are carried to the normal scale first. Each pair of an arm t
and a level m is a cell. This curve is this package's own.

At the fit, c is solved from the bivariate normal (``CrossWorldCell``). Solving it for every draw
would cost a thousand times more, so a draw has two parts: the tangent in the fitted probabilities,
and the ``Curvature`` away from it, for which c follows the draw to second order.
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
from pymediate.sensitivity.row_grid import RowGrid
from pymediate.sensitivity.truncated_normal import (
    LARGEST_PROBIT,
    conditional_cdf,
    quick_cdf,
    solve_thresholds,
)

SIGNS = (-1, 1)  # of an interval's lower and upper edge
PAIRS = list(combinations_with_replacement(range(3), 2))  # the second-order terms in 3 arguments
# Bounds for cells that are nearly certain or impossible, whose derivatives mean nothing.
_LEAST_PROBABILITY, _LARGEST_RATIO, _LARGEST_COEFFICIENT = 1e-12, 1e3, 3
_QUADRATIC_RANGE = 1.5  # in probits; beyond it, as with an empty cell, the series goes on linearly
_MOST_NODES = 12
_CURVATURE_TOLERANCE = 0.025  # in SDs of the draws


class CellPredictions:
    """Both models' predictions in every cell, on some rows.

    ``outcome_eta``, ``probabilities`` p and their ``probits`` are
    ``(2 arms, levels, draws, rows)``. ``edges``, the ends of the intervals I, has one level more.
    ``below``, the mediator's probability below each inner edge, has one fewer.
    """

    def __init__(self, estimator: ModelBased, params: Sequence[Array], rows: Selection) -> None:
        self._at = at = estimator.predict(params, rows)
        self._mediator, self._outcome = (model.family for model in estimator.regressions)
        self.mediator_eta = at.mediator_eta[:, 0]
        etas = [estimator.node_eta(at, k)[:, 0] for k in range(self._mediator.categories)]
        self.outcome_eta = np.stack(etas, axis=1)

    @cached_property
    def probabilities(self) -> Array:
        return self._outcome.mean(self.outcome_eta, self._at.outcome_extra)

    @cached_property
    def probits(self) -> Array:
        assert self._outcome.latent is not None
        return np.clip(
            self._outcome.latent.to_normal(self.outcome_eta), -LARGEST_PROBIT, LARGEST_PROBIT
        )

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
        """``(3, draws, rows)``: the probit of p and the two edges, which determine c."""
        return np.concatenate([self.probits[t, m][None], self.edges[t, m : m + 2]])


class CrossWorldCell:
    """One cell's part in the cross-world mean y(t, 1 - t), at the fit. No rho may be zero.

    ``probability`` is p, ``(rows,)``. ``observed_edges`` are the ends of I(t, m) and
    ``other_edges`` those of I(1 - t, m), ``(2, rows)`` each. ``thresholds`` are c,
    ``(rhos, rows)``.
    """

    def __init__(
        self, probability: Array, observed_edges: Array, other_edges: Array, rhos: Array
    ) -> None:
        self.probability, self.r = probability, -rhos[:, None]
        self.observed_edges, self.other_edges = observed_edges, other_edges
        self.thresholds = solve_thresholds(probability, observed_edges[0], observed_edges[1], -rhos)

    @cached_property
    def added(self) -> Array:
        """``(rows, rhos)``: P(u < c, e in the other interval) - p P(e in the other interval)."""
        crossed = [
            bivariate_cdf(threshold, self.other_edges[1], r)
            - bivariate_cdf(threshold, self.other_edges[0], r)
            for threshold, r in zip(self.thresholds, self.r[:, 0], strict=True)
        ]
        return (crossed - self.probability * _mass(self.other_edges)).T.copy()

    def _inside(self, edges: Array) -> Array:
        """P(e is in the interval | u = c)."""
        low, high = (conditional_cdf(edge, self.thresholds, self.r) for edge in edges)
        return high - low

    @cached_property
    def _observed_inside(self) -> Array:
        return np.maximum(self._inside(self.observed_edges), _LEAST_PROBABILITY)

    @cached_property
    def slopes(self) -> Array:
        """``(rows, slopes, rhos)``: the derivatives of ``added``, with c solved anew.

        With ratio = P(e in the other interval | u = c) / P(e in the observed interval | u = c),
        they are, in this order and for finite edges only,

            in p:                       ratio P(observed interval) - P(other interval),
            in Phi(an observed edge):   -sign ratio (P(u < c | e = edge) - p),
            in Phi(another edge):       sign (P(u < c | e = edge) - p),

        where the sign is -1 for a lower edge and 1 for an upper one.
        """
        ratio = np.minimum(self._inside(self.other_edges) / self._observed_inside, _LARGEST_RATIO)
        derivatives = [ratio * _mass(self.observed_edges) - _mass(self.other_edges)]
        for factor, edges in [(-ratio, self.observed_edges), (np.ones(1), self.other_edges)]:
            for sign, edge in zip(SIGNS, edges, strict=True):
                if is_finite(edge):
                    at_edge = conditional_cdf(self.thresholds, edge, self.r)
                    derivatives.append(sign * factor * (at_edge - self.probability))
        return np.einsum("skr->rsk", derivatives).copy()  # s: slopes, k: rhos, r: rows

    @cached_property
    def threshold_series(self) -> Array:
        """``(rows, rhos, 10)``: the Taylor series of c in q = Phi^-1(p) and the observed edges.

        It has the value, three slopes, and the coefficients of the six ``PAIRS``. They come from
        implicit differentiation of G = P(u < c, low < e < high) - Phi(q) P(low < e < high) = 0:

            c_i = -G_i / G_c,    c_ij = -(G_ij + G_ci c_j + G_cj c_i + G_cc c_i c_j) / G_c.
        """
        threshold, r, root = self.thresholds, self.r, np.sqrt(1 - self.r**2)
        q = np.clip(special.ndtri(self.probability), -LARGEST_PROBIT, LARGEST_PROBIT)
        # G's derivatives, in the order c, q, low, high.
        gradient, hessian = np.zeros((4, *threshold.shape)), np.zeros((4, 4, *threshold.shape))
        gradient[0] = normal_density(threshold) * self._observed_inside
        gradient[1] = -normal_density(q) * _mass(self.observed_edges)
        hessian[0, 0], hessian[1, 1] = -threshold * gradient[0], -q * gradient[1]
        for j, sign, edge in zip((2, 3), SIGNS, self.observed_edges, strict=True):
            density = sign * normal_density(edge)
            joint = density * normal_density((threshold - r * edge) / root) / root
            gradient[j] = density * (conditional_cdf(threshold, edge, r) - self.probability)
            hessian[0, 0] -= r * joint
            hessian[0, j] = hessian[j, 0] = joint
            hessian[1, j] = hessian[j, 1] = -density * normal_density(q)
            hessian[j, j] = -edge * gradient[j] - r * joint
        slopes = -gradient[1:] / gradient[0]
        mixed = hessian[0, 1:, None] * slopes[None]
        numerators = hessian[1:, 1:] + mixed + mixed.swapaxes(0, 1)
        numerators += hessian[0, 0] * slopes[:, None] * slopes[None]
        quadratic = [-numerators[i, j] / gradient[0] / (1 + (i == j)) for i, j in PAIRS]
        series = [
            threshold,
            *np.clip([*slopes, *quadratic], -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT),
        ]
        # c: coefficients, k: rhos, r: rows
        return np.einsum("ckr->rkc", series).astype(np.float32, order="C")


def _mass(edges: Array) -> Array:
    """P(e is in the interval)."""
    return special.ndtr(edges[1]) - special.ndtr(edges[0])


class BothDiscreteCurve(Curve):
    """Each cell is solved at the points of a ``RowGrid``, and interpolated to the rows."""

    estimator: ModelBased

    def __init__(
        self, sample: Sample, estimator: ModelBased, rhos: Array, component: int = 0
    ) -> None:
        super().__init__(sample, estimator, rhos, component)
        self.cells = list(product((0, 1), range(estimator.mediator_model.family.categories)))
        self.nonzero = rhos != 0
        self.row_cost = len(self.cells)

    def _grids(self, rhos: Array) -> Iterator[RowGrid]:
        """A grid for each cell, over the three numbers by which its rows differ.

        They are the mediator's predictor under arm t, its change under the other arm, and the
        outcome's predictor. The step is a quarter of the SD of u given e, at a rho of at least
        0.95.
        """
        fitted = CellPredictions(self.estimator, self.fitted, slice(None))
        step = 0.25 * np.sqrt(1 - max(np.abs(rhos).max(), 0.95) ** 2)
        for t, m in self.cells:
            eta_t, eta_s = fitted.mediator_eta[t, 0], fitted.mediator_eta[1 - t, 0]
            coordinates = np.array([eta_t, eta_s - eta_t, fitted.outcome_eta[t, m, 0]])
            yield RowGrid(coordinates / self._latent_sds, self.every_row.share[0], step)

    @property
    def _latent_sds(self) -> Array:
        """The SDs of the latent errors, by coordinate."""
        mediator, outcome = (model.family.latent for model in self.estimator.regressions)
        assert mediator is not None and outcome is not None
        return np.sqrt([[mediator.variance], [mediator.variance], [outcome.variance]])

    def _cross_world(self, grids: Sequence[RowGrid], rhos: Array) -> Iterator[CrossWorldCell]:
        mediator, outcome = self.estimator.regressions
        extra = mediator.data.split(self.fitted[0])[1]
        for (_, m), grid in zip(self.cells, grids, strict=True):
            mediator_eta, change, outcome_eta = grid.points * self._latent_sds
            observed_edges, other_edges = (
                normal_edges(mediator.family, e[None, None], extra)[m : m + 2, 0]
                for e in (mediator_eta, mediator_eta + change)
            )
            yield CrossWorldCell(
                outcome.family.mean(outcome_eta, np.empty(0)), observed_edges, other_edges, rhos
            )

    @cached_property
    def grids(self) -> list[RowGrid]:
        return list(self._grids(self.rhos))

    @cached_property
    def cross_world(self) -> list[CrossWorldCell]:
        return list(self._cross_world(self.grids, self.rhos[self.nonzero]))

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        means, nonzero = np.tile(unconfounded, (len(rhos), 1)), rhos != 0
        if not nonzero.any():
            return means
        fits_grids = np.abs(rhos).max() <= np.abs(self.rhos).max()
        grids = self.grids if fits_grids else list(self._grids(rhos))
        cross_world = (
            self.cross_world if rhos is self.rhos else self._cross_world(grids, rhos[nonzero])
        )
        for (t, _), grid, cell in zip(self.cells, grids, cross_world, strict=True):
            means[nonzero, 1 + t] += grid.weights @ cell.added
        return means

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """The curve with what rho adds taken to first order; ``refinement`` has the rest."""
        added = np.zeros((2, len(params[0]), self.nonzero.sum()))
        for rows, share in over.chunks(len(params[0])):
            added += self.along_tangent(CellPredictions(self.estimator, params, rows), rows, share)
            for (t, _), grid, cell in zip(self.cells, self.grids, self.cross_world, strict=True):
                added[t] += share @ grid.on_rows(cell.added, rows)
        means = np.tile(self.estimator.averaged(params, over), len(self.rhos))
        return means + self.placed(added)

    def along_tangent(self, drawn: CellPredictions, rows: Selection, share: Array) -> Array:
        """``(2 arms, draws, nonzero rhos)``: the first-order change in what rho adds.

        It is the sum over rows and cells of ``CrossWorldCell.slopes`` times the changes from the
        fit in p and in the mediator's cumulative probabilities.
        """
        fitted = CellPredictions(self.estimator, self.fitted, rows)
        probabilities = drawn.probabilities - fitted.probabilities
        below = drawn.below - fitted.below
        probabilities *= share
        below *= share
        change = np.zeros((2, probabilities.shape[2], self.nonzero.sum()))
        for (t, m), grid, cell in zip(self.cells, self.grids, self.cross_world, strict=True):
            slopes = grid.on_rows(cell.slopes, rows)
            inner = [end - 1 for end in (m, m + 1) if 0 < end <= below.shape[1]]
            moves = [probabilities[t, m], *(below[arm, j] for arm in (t, 1 - t) for j in inner)]
            change[t] += sum(move @ slopes[:, j] for j, move in enumerate(moves))
        return change

    def placed(self, added: Array) -> Array:
        """``(2 arms, draws, nonzero rhos)`` at their places in the vector."""
        vector = np.zeros((added.shape[1], len(self.rhos), 4))
        vector[:, self.nonzero, 1], vector[:, self.nonzero, 2] = added
        return vector.reshape(len(vector), -1)

    @cached_property
    def _curvature(self) -> Remainder:
        """On the fewest rows that give it to within the tolerance."""
        search, curvature = SubsetSearch(self, model_root(self)), partial(Curvature, self)
        return search.remainder(
            curvature(search.smallest(curvature, 32 * self.row_cost, _CURVATURE_TOLERANCE))
        )

    def refinement(self, changes: Array) -> Array:
        return self._curvature(changes)


class Curvature:
    """What rho adds on some rows at changed parameters, less its tangent.

    What rho adds in a cell is a sum over its two edges, with the sign -1 for the lower one:

        sum of sign * the integral of phi(e) (P(u < c | e) - p) de,

    from that edge under arm t to the same edge under the other arm. Those lie near each other, so a
    few Gauss-Legendre nodes do. The threshold c comes from its Taylor series.
    """

    def __init__(self, curve: BothDiscreteCurve, over: Averaging) -> None:
        self._curve, self._over = curve, over
        self._r = -curve.rhos[curve.nonzero]
        self._root = np.sqrt(1 - self._r**2)
        edges = CellPredictions(
            curve.estimator, curve.fitted, slice(None) if over.rows is None else over.rows
        ).edges
        # The longest integral, with room for the draws; about a node for each SD of u given e.
        longest = np.abs(edges[1] - edges[0]).max() + 6 / np.sqrt(len(curve.weights))
        self._nodes = np.minimum(np.ceil(0.4 + longest / self._root), _MOST_NODES).astype(int)

    def __call__(self, changes: Array) -> Array:
        curve, params = self._curve, self._curve.changed(changes)
        added = np.zeros((2, len(changes), len(self._r)))
        for rows, share in self._over.chunks(4 * len(changes), fewest=32):
            drawn, fitted = (
                CellPredictions(curve.estimator, at, rows) for at in (params, curve.fitted)
            )
            added -= curve.along_tangent(drawn, rows, share)
            for (t, m), grid, cell in zip(curve.cells, curve.grids, curve.cross_world, strict=True):
                series = grid.on_rows(cell.threshold_series, rows)
                thresholds = self._thresholds(
                    series, drawn.arguments(t, m) - fitted.arguments(t, m)
                )
                for sign, end in zip(SIGNS, (m, m + 1), strict=True):
                    if is_finite(drawn.edges[t, end]):
                        start, stop = drawn.edges[t, end].T, drawn.edges[1 - t, end].T
                        mass = (drawn.below[1 - t, end - 1] - drawn.below[t, end - 1]) * share
                        at_rho_zero = np.sum(
                            drawn.probabilities[t, m] * mass, axis=1, keepdims=True
                        )
                        integral = self._integral(thresholds, start, stop, mass.T)
                        added[t] += sign * (integral - at_rho_zero)
        return curve.placed(added)

    def _thresholds(self, series: Array, moves: Array) -> Array:
        """``(rhos, rows, draws)``: c / sqrt(1 - rho^2), after the ``moves`` of its arguments."""
        moves = moves.swapaxes(1, 2).astype(np.float32, order="C")
        near = np.clip(moves, -_QUADRATIC_RANGE, _QUADRATIC_RANGE)
        terms = [np.ones_like(moves[0]), *moves, *(near[i] * near[j] for i, j in PAIRS)]
        scaled = (series / self._root[:, None]).astype(np.float32)
        return (scaled @ np.stack(terms, axis=1)).swapaxes(0, 1)

    def _integral(self, thresholds: Array, start: Array, stop: Array, mass: Array) -> Array:
        """``(draws, rhos)``: the integral of phi(e) P(u < c | e), summed over the rows.

        The rule's weights are scaled so that phi(e) alone integrates to ``mass``, which includes
        the rows' shares. ``start``, ``stop`` and ``mass`` are ``(rows, draws)``.
        """
        total = np.zeros((start.shape[1], len(self._r)))
        start, stop, mass = (part.astype(np.float32, order="C") for part in (start, stop, mass))
        for count in np.unique(self._nodes):
            points, weights = (
                part.astype(np.float32)[:, None, None] for part in legendre_rule(count)
            )
            errors = start + (1 + points) / 2 * (stop - start)
            weights = weights * normal_density(errors)
            weights *= mass / weights.sum(axis=0)
            for j in np.flatnonzero(self._nodes == count):
                probabilities = quick_cdf(
                    thresholds[j] - np.float32(self._r[j] / self._root[j]) * errors
                )
                # n: nodes, r: rows, d: draws
                total[:, j] = np.einsum("nrd,nrd->d", probabilities, weights)
        return total
