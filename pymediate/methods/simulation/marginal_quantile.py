"""Quantiles of the marginal distribution of Y(t, M(s)) (Imai, Keele and Tingley, section 5.1).

Quantile regressions at many levels give each row a piecewise-linear distribution function at
each value of the mediator. Their mixture is inverted at the level asked for: y(t, s) solves

    mean over rows i of the integral of F(y | t, m, x_i) dF(m | s, x_i) = level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, row_chunks
from pymediate.design.formula.matrices import Design
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.quantile import Quantile
from pymediate.fitting.quantile_admm import Effort, split_quantiles
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.row_subset import bulk_spread
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.quadrature import NodeFinder, Nodes

_LEVELS = special.ndtr(np.linspace(-2.5, 2.5, 21))
# The mass between neighbouring levels; the two tails are spread like the segments beside them.
_MASSES = np.diff(_LEVELS, prepend=0, append=1)
_KEPT_CELLS = 2**22
_TRIALS, _PROBES = 24, 12  # resamples that give the scale, and those also fitted exactly
_TOLERANCE = 0.03  # of their error, in SDs
_FEWEST_ROWS, _MOST_TIED = 300, 0.12


@dataclass(frozen=True)
class Segments:
    """Of the distribution functions, for some cells: rows at values of the mediator."""

    lower: Array  # (2 arms, segments, cells)
    steepness: Array  # one over the length
    chances: Array  # (2 arms of the mediator, cells)


class MarginalQuantile(ModelBased):
    block = 48

    def __init__(self, sample: Sample, level: float) -> None:
        if not 0.02 <= level <= 0.98:
            raise MediationError(f"Marginal quantiles run from 0.02 to 0.98, not {level}.")
        self._level, self._spread = level, float(sample.outcome.values.std())
        self._centre = float(np.quantile(sample.outcome.values, level))
        self._near = np.full(4, self._centre)
        # With few rows or many ties the quantiles move in jumps, which only exact work follows.
        commonest = np.unique(sample.outcome.values, return_counts=True)[1].max() / len(sample)
        self._is_smooth = len(sample) >= _FEWEST_ROWS and commonest <= _MOST_TIED
        super().__init__(sample, Quantile(*_LEVELS))
        self._near = self.estimate

    def _choose_rule(
        self, sample: Sample, design: Design, finder: NodeFinder
    ) -> tuple[None, Nodes]:
        family = self.mediator_model.family
        if family.is_discrete:
            return None, finder.exact()
        # An even grid is exact enough once it is finer than both the mediator's density and
        # the outcome's noise, seen through the mediator's slope.
        low, high, scale = finder.span()
        low, high = low + 2 * scale, high - 2 * scale
        signal = _mediator_signal(
            self.outcome_model, design.matrix.values, self.outcome.free_columns
        )
        count = int(np.clip((high - low) / scale * max(1, signal), 8, 400)) + 1
        return None, finder.at(np.linspace(low, high, count), 1.0)

    @cached_property
    def _effort(self) -> Effort | None:
        """The least with which the quicker regressions match the exact ones on trial resamples."""
        rows, every = len(self.weights), np.ones(len(_LEVELS), dtype=bool)
        counts = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), _TRIALS)
        exact = super().compute(counts[:_PROBES] * self.weights) @ self.contrasts
        for effort in [Effort(self._needed, 1), Effort(every, 1), Effort(every, 2)]:
            quick = self._split(counts * self.weights, effort) @ self.contrasts
            errors = np.sqrt(np.mean((quick[:_PROBES] - exact) ** 2, axis=0))
            if (errors <= _TOLERANCE * bulk_spread(quick)).all():
                return effort
        return None

    @cached_property
    def _needed(self) -> Array:
        """The levels between which the quantile lies for any number of rows."""
        knots = self.outcome_model.data.predict(self.fitted[1])[0][:, 0]
        segment = np.concatenate([np.sum(knots < value, axis=0) for value in self.estimate])
        shares = np.bincount(segment, minlength=len(_MASSES)) / len(segment)
        return shares[:-1] + shares[1:] > 0.04

    def _split(self, weights: Array, effort: Effort) -> Array:
        mediator, outcome = self.mediator_model, self.outcome_model
        params = [
            mediator.refit(weights),
            split_quantiles(list(_LEVELS), outcome.data, outcome.params, weights, effort),
        ]
        return self.at_refits(params, weights)

    def compute(self, weights: Array | None) -> Array:
        # The jackknife's changes are too small for the quicker regressions; it leaves few rows out.
        is_resample = weights is not None and np.mean(weights == 0) > 0.2
        if weights is None or not (is_resample and self._is_smooth) or self._effort is None:
            return super().compute(weights)
        found = self._split(weights, self._effort)
        if (failed := np.isnan(found).any(axis=1)).any():
            found[failed] = super().compute(weights[failed])
        return found

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        share = np.broadcast_to(over.share, (len(params[0]), len(self.weights)))
        found = np.empty((len(share), 4))
        for draw, row_share in enumerate(share):
            own = [part[draw : draw + 1] for part in params]
            exactly = over.weights is None or not self._is_smooth
            segments = partial(self._segments, own, row_share, exactly)
            assert self.nodes is not None
            small = len(row_share) * len(self.nodes.values) * len(_LEVELS) <= _KEPT_CELLS
            mixture = _Mixture(partial(iter, list(segments())) if small else segments, self._level)
            # In units of the outcome's SD, from the sample's quantile.
            near, error = (self._near - self._centre) / self._spread, len(row_share) ** -0.5
            for t, s in np.ndindex(2, 2):
                root = mixture.root(t, s, near[2 * t + s], error, exactly)
                found[draw, 2 * t + s] = self._centre + self._spread * root
        return found

    def _segments(self, params: Sequence[Array], share: Array, exactly: bool) -> Iterator[Segments]:
        assert self.nodes is not None
        family, nodes, used = self.mediator_model.family, self.nodes, np.flatnonzero(share)
        dtype, least = (float, 0.0) if exactly else (np.float32, 1e-4)
        for part in row_chunks(len(used), len(nodes.values) * 4):
            at = self.predict(params, rows := used[part])
            if family.categories:
                chances = np.stack(list(self.node_weights(at)), axis=1)[:, :, 0]
            else:
                by_row, extra = at.mediator_eta[:, :, 0, :, None], at.mediator_extra
                logs = np.array([family.log_density(nodes.values, e, extra).T for e in by_row])
                chances = np.exp(logs) * nodes.weights[:, None]
            chances *= share[rows] / chances.sum(axis=1, keepdims=True)
            likely = chances.sum(axis=2).max(axis=0) > least * share[rows].sum()
            chances, table = chances[:, likely], nodes.table[:, likely]
            if self.outcome.pattern_count > 1:
                table = table[:, :, self.outcome.pattern[rows]]
            free = np.einsum("tkrc,lc->tlkr", table, at.coefficients[:, 0])
            base = at.outcome_eta - self._centre
            # The knots at the two ends are extrapolated, to hold the tails.
            base, free = (_with_ends(term / self._spread).astype(dtype) for term in (base, free))
            knots: Array = (base + free).reshape(2, len(_LEVELS) + 2, -1)
            steepness = np.abs(np.diff(knots, axis=1))
            np.reciprocal(np.maximum(steepness, 1e-9, out=steepness), out=steepness)
            lower = np.minimum(knots[:, :-1], knots[:, 1:])
            yield Segments(lower, steepness, chances.reshape(2, -1).astype(dtype))


def _with_ends(knots: Array) -> Array:
    first, last = 2 * knots[:, :1] - knots[:, 1:2], 2 * knots[:, -1:] - knots[:, -2:-1]
    return np.concatenate([first, knots, last], axis=1)


class _Mixture:
    """The distribution functions of the four Y(t, M(s)), less the ``level``."""

    def __init__(self, segments: Callable[[], Iterator[Segments]], level: float) -> None:
        self._segments, self._level = segments, level
        self._known: list[dict[float, Array]] = [{}, {}]

    def excess(self, t: int, s: int, value: float) -> float:
        if value not in self._known[t]:
            below, mass = np.zeros((2, 2))
            for chunk in self._segments():
                part = float(value) - chunk.lower[t]
                part *= chunk.steepness[t]
                below += chunk.chances @ (_MASSES.astype(part.dtype) @ part.clip(0, 1, out=part))
                mass += chunk.chances.sum(axis=1)
            self._known[t][value] = below / mass - self._level
        return self._known[t][value][s]

    def root(self, t: int, s: int, near: float, error: float, exactly: bool) -> float:
        """``error`` is the order of a standard error. A resample needs a thousandth of it."""
        from scipy.optimize import brentq

        if not exactly and np.isfinite(found := self._by_secants(t, s, near, error)):
            return found
        excess, reach = partial(self.excess, t, s), 3 * error
        while excess(near - reach) > 0 or excess(near + reach) < 0:
            reach *= 3
        return brentq(excess, near - reach, near + reach, xtol=1e-10 if exactly else 1e-3 * error)

    def _by_secants(self, t: int, s: int, value: float, error: float) -> float:
        """Through the two best values known, of either mediator's arm; NaN if that stalls."""
        known = self._known[t]
        for _ in range(6):
            if len(known) > 1:
                first, second = sorted(known, key=lambda x: abs(known[x][s]))[:2]
                slope = (known[second][s] - known[first][s]) / (second - first)
                if not slope > 0.02:
                    break
                value = first - known[first][s] / slope
                if abs((value - first) * (value - second)) < 0.004 * error**2:
                    return value
            elif known:
                value -= self.excess(t, s, value) / 0.4
            self.excess(t, s, value)
        return np.nan


def _mediator_signal(model: Regression, design: Array, columns: Array) -> float:
    """The SD that the mediator's terms give the outcome's median, over that of its noise."""
    middle = len(_LEVELS) // 2
    coefficients = model.data.split(model.params[None])[0][middle, 0]
    noise = model.data.y - model.data.offset - model.data.rows.values @ coefficients
    signal = design[:, columns] @ (model.basis.transform[columns] @ coefficients)
    return float(signal.std() / (noise.std() + TINY))
