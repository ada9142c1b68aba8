"""Quantiles of the marginal distribution of Y(t, M(s)) (Imai, Keele and Tingley 2010, section 5.1).

The quantile y(t, s) at the ``level`` asked for is the root of

    sum over rows i and nodes k of w_ik(s) F(y | t, m_k, x_i) = level,

where w_ik(s) is the row's share of the sample times the mediator's probability at node m_k under s.
Quantile regressions at 21 levels tau_l give the knots q_l(t, m, x), between which F is linear:

    F(y | t, m, x) = sum_l (tau_{l+1} - tau_l) clip(u_l, 0, 1),
    u_l = (y - min(q_l, q_{l+1})) / |q_{l+1} - q_l|.

This is a distribution function even where the regressions cross. One extrapolated knot at each end
stands for tau = 0 and tau = 1. This way of computing the quantile is this package's own.

The estimate uses exact regressions. Bootstrap resamples of a large sample use approximate ones
(``fitting/quantile_admm.py``), if those match the exact ones on some trial resamples.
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
from pymediate.fitting.quantile_admm import Effort, admm_quantiles
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.row_subset import robust_sd
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.quadrature import NodeFinder, Nodes

# The levels tau of the quantile regressions, evenly spaced in their normal scores.
_LEVELS = special.ndtr(np.linspace(-2.5, 2.5, 21))
# The mass between neighbouring levels; the two tails are spread like the segments beside them.
_MASSES = np.diff(_LEVELS, prepend=0, append=1)
_KEPT_CELLS = 2**22  # beyond so many, the segments are computed anew for each value of y
_TRIALS, _PROBES = 24, 12  # resamples that give the scale, and those also fitted exactly
_TOLERANCE = 0.03  # of their error, in SDs
_FEWEST_ROWS, _MOST_TIED = 300, 0.12  # for the shortcuts; the second is a share of the rows
_NEEDED_SHARE = 0.04  # of the rows, for a level's regression to be refitted in full
_NORMAL_PEAK, _FLAT = 0.4, 0.02  # a standardized density: a first guess, and too low to divide by


@dataclass(frozen=True)
class Segments:
    """The linear pieces of F, in SDs of the outcome. A cell is one row at one node."""

    lower: Array  # min(q_l, q_{l+1}): (2 arms t, segments, cells)
    inverse_length: Array  # 1 / |q_{l+1} - q_l|, of the same shape
    weights: Array  # w_ik(s): (2 arms s, cells)


class MarginalQuantile(ModelBased):
    """The vector holds the four quantiles y00, y01, y10 and y11."""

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
        """The least with which ADMM matches the exact regressions on trial resamples, if any."""
        rows, every = len(self.weights), np.ones(len(_LEVELS), dtype=bool)
        counts = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), _TRIALS)
        exact = super().compute(counts[:_PROBES] * self.weights) @ self.contrasts
        for effort in [Effort(self._needed_levels, 1), Effort(every, 1), Effort(every, 2)]:
            quick = self._by_admm(counts * self.weights, effort) @ self.contrasts
            errors = np.sqrt(np.mean((quick[:_PROBES] - exact) ** 2, axis=0))
            if (errors <= _TOLERANCE * robust_sd(quick)).all():
                return effort
        return None

    @cached_property
    def _needed_levels(self) -> Array:
        """Marks the levels whose knots lie next to the estimates in a fair share of the rows."""
        knots = self.outcome_model.data.predict(self.fitted[1])[0][:, 0]
        segment = np.concatenate([np.sum(knots < value, axis=0) for value in self.estimate])
        shares = np.bincount(segment, minlength=len(_MASSES)) / len(segment)
        return shares[:-1] + shares[1:] > _NEEDED_SHARE

    def _by_admm(self, weights: Array, effort: Effort) -> Array:
        """``(draws, 4)`` for resamples, from the approximate quantile regressions."""
        mediator, outcome = self.mediator_model, self.outcome_model
        params = [
            mediator.refit(weights),
            admm_quantiles(list(_LEVELS), outcome.data, outcome.params, weights, effort),
        ]
        return self.at_refits(params, weights)

    def compute(self, weights: Array | None) -> Array:
        # The jackknife's changes are too small for the quicker regressions; it leaves few rows out.
        is_resample = weights is not None and np.mean(weights == 0) > 0.2
        if weights is None or not (is_resample and self._is_smooth) or self._effort is None:
            return super().compute(weights)
        quantiles = self._by_admm(weights, self._effort)
        if (failed := np.isnan(quantiles).any(axis=1)).any():
            quantiles[failed] = super().compute(weights[failed])
        return quantiles

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        share = np.broadcast_to(over.share, (len(params[0]), len(self.weights)))
        quantiles = np.empty((len(share), 4))
        for draw, row_share in enumerate(share):
            draw_params = [part[draw : draw + 1] for part in params]
            exactly = over.weights is None or not self._is_smooth
            segments = partial(self._segments, draw_params, row_share, exactly)
            assert self.nodes is not None
            small = len(row_share) * len(self.nodes.values) * len(_LEVELS) <= _KEPT_CELLS
            mixture = _MixtureCdf(
                partial(iter, list(segments())) if small else segments, self._level
            )
            # In units of the outcome's SD, from the sample's quantile.
            near, error = (self._near - self._centre) / self._spread, len(row_share) ** -0.5
            for t, s in np.ndindex(2, 2):
                root = mixture.root(t, s, near[2 * t + s], error, exactly)
                quantiles[draw, 2 * t + s] = self._centre + self._spread * root
        return quantiles

    def _segments(self, params: Sequence[Array], share: Array, exactly: bool) -> Iterator[Segments]:
        """For one draw, by chunks of rows; unless ``exactly``, in float32 and on likely nodes."""
        assert self.nodes is not None
        family, nodes, used = self.mediator_model.family, self.nodes, np.flatnonzero(share)
        dtype, least_share = (float, 0.0) if exactly else (np.float32, 1e-4)
        for part in row_chunks(len(used), len(nodes.values) * 4):
            at = self.predict(params, rows := used[part])
            if family.categories:
                weights = np.stack(list(self.node_weights(at)), axis=1)[:, :, 0]
            else:
                by_row, extra = at.mediator_eta[:, :, 0, :, None], at.mediator_extra
                logs = np.array([family.log_density(nodes.values, e, extra).T for e in by_row])
                weights = np.exp(logs) * nodes.weights[:, None]
            weights *= share[rows] / weights.sum(axis=1, keepdims=True)
            likely = weights.sum(axis=2).max(axis=0) > least_share * share[rows].sum()
            weights, table = weights[:, likely], nodes.table[:, likely]
            if self.outcome.pattern_count > 1:
                table = table[:, :, self.outcome.pattern[rows]]
            # t: outcome's arm, k: node, r: row, c: column, l: level.
            mediator_terms = np.einsum("tkrc,lc->tlkr", table, at.coefficients[:, 0])
            base = at.outcome_eta - self._centre
            # The knots at the two ends are extrapolated, to hold the tails.
            base, mediator_terms = (
                _with_tail_knots(term / self._spread).astype(dtype)
                for term in (base, mediator_terms)
            )
            knots: Array = (base + mediator_terms).reshape(2, len(_LEVELS) + 2, -1)
            inverse_length = np.abs(np.diff(knots, axis=1))
            np.reciprocal(np.maximum(inverse_length, 1e-9, out=inverse_length), out=inverse_length)
            lower = np.minimum(knots[:, :-1], knots[:, 1:])
            yield Segments(lower, inverse_length, weights.reshape(2, -1).astype(dtype))


def _with_tail_knots(knots: Array) -> Array:
    first, last = 2 * knots[:, :1] - knots[:, 1:2], 2 * knots[:, -1:] - knots[:, -2:-1]
    return np.concatenate([first, knots, last], axis=1)


class _MixtureCdf:
    """The distribution functions of the four Y(t, M(s)), less the ``level``."""

    def __init__(self, segments: Callable[[], Iterator[Segments]], level: float) -> None:
        self._segments, self._level = segments, level
        self._known: list[dict[float, Array]] = [{}, {}]

    def excess(self, t: int, s: int, value: float) -> float:
        """P(Y(t, M(s)) <= value) - level. One pass gives it for both s."""
        if value not in self._known[t]:
            below, mass = np.zeros((2, 2))
            for chunk in self._segments():
                part = float(value) - chunk.lower[t]
                part *= chunk.inverse_length[t]
                below += chunk.weights @ (_MASSES.astype(part.dtype) @ part.clip(0, 1, out=part))
                mass += chunk.weights.sum(axis=1)
            self._known[t][value] = below / mass - self._level
        return self._known[t][value][s]

    def root(self, t: int, s: int, near: float, error: float, exactly: bool) -> float:
        """The quantile, by Brent's method from a bracket about ``near``, or by secants.

        ``error`` is the order of a standard error. A resample needs a thousandth of it.
        """
        from scipy.optimize import brentq

        if not exactly and np.isfinite(root := self._by_secants(t, s, near, error)):
            return root
        excess, radius = partial(self.excess, t, s), 3 * error
        while excess(near - radius) > 0 or excess(near + radius) < 0:
            radius *= 3
        return brentq(excess, near - radius, near + radius, xtol=1e-10 if exactly else 1e-3 * error)

    def _by_secants(self, t: int, s: int, value: float, error: float) -> float:
        """Through the two best values known, of either mediator's arm; NaN if that stalls."""
        known = self._known[t]
        for _ in range(6):
            if len(known) > 1:
                first, second = sorted(known, key=lambda x: abs(known[x][s]))[:2]
                slope = (known[second][s] - known[first][s]) / (second - first)
                if not slope > _FLAT:
                    break
                value = first - known[first][s] / slope
                # The secant's error is of the order of this product.
                if abs((value - first) * (value - second)) < 0.004 * error**2:
                    return value
            elif known:
                value -= self.excess(t, s, value) / _NORMAL_PEAK
            self.excess(t, s, value)
        return np.nan


def _mediator_signal(model: Regression, design: Array, columns: Array) -> float:
    """The SD that the mediator's terms give the outcome's median, over that of its noise."""
    middle = len(_LEVELS) // 2
    coefficients = model.data.split(model.params[None])[0][middle, 0]
    noise = model.data.y - model.data.offset - model.data.rows.values @ coefficients
    signal = design[:, columns] @ (model.basis.transform[columns] @ coefficients)
    return float(signal.std() / (noise.std() + TINY))
