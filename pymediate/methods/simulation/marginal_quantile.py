"""Quantiles of the marginal distribution of Y(t, M(s)) (Imai, Keele and Tingley, section 5.1).

Quantile regressions at many levels give each row a piecewise-linear distribution function at
each value of the mediator. Their mixture is inverted at the level asked for: y(t, s) solves

    mean over rows i of the integral of F(y | t, m, x_i) dF(m | s, x_i) = level.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import special

from pymediate.arrays import Array, row_chunks
from pymediate.design.formula.matrices import Design
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.nodes import NodeFinder, Nodes

_LEVELS = special.ndtr(np.linspace(-2.5, 2.5, 21))
# The mass between neighbouring levels; the two tails are spread like the segments beside them.
_MASSES = np.diff(_LEVELS, prepend=0, append=1)
_KEPT_CELLS = 2**22

Segments = tuple[Array, Array, Array]


class MarginalQuantile(ModelBased):
    block = 48

    def __init__(self, sample: Sample, level: float) -> None:
        if not 0.02 <= level <= 0.98:
            raise MediationError(f"Marginal quantiles run from 0.02 to 0.98, not {level}.")
        self._level, self._spread = level, float(sample.outcome.values.std())
        self._near = np.full(4, np.quantile(sample.outcome.values, level))
        super().__init__(sample, Quantile(*_LEVELS))
        self._near = self.estimate

    def _choose_rule(
        self, sample: Sample, design: Design, finder: NodeFinder
    ) -> tuple[None, Nodes]:
        family = self.mediator_model.family
        if family.categories or family.integer_valued:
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

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        share = np.broadcast_to(self.row_shares(weights), (len(params[0]), len(self.weights)))
        found = np.empty((len(share), 4))
        for draw, row_share in enumerate(share):
            own = [part[draw : draw + 1] for part in params]
            for t in (0, 1):
                found[draw, 2 * t : 2 * t + 2] = self._invert(own, row_share, t, weights is None)
        return found

    def _segments(self, params: Sequence[Array], share: Array, t: int) -> Iterator[Segments]:
        """Chunks of (lower ends, inverse lengths, the two arms' weights of each row and node)."""
        assert self.nodes is not None
        count = len(self.nodes.values)
        for part in row_chunks(len(share), count * 4):
            at = self.predict(params, part)
            used = share[part] > 0
            chances = np.stack(list(self.node_weights(at)), axis=1)[:, :, 0, used]
            chances *= share[part][used] / chances.sum(axis=1, keepdims=True)
            knots = np.stack([self.node_eta(at, k)[t, :, 0][:, used] for k in range(count)], axis=1)
            likely = chances.max(axis=0) > 1e-7 * share.max()
            knots = knots[:, likely]
            knots = np.vstack([2 * knots[0] - knots[1], knots, 2 * knots[-1] - knots[-2]])
            lengths = np.maximum(np.abs(np.diff(knots, axis=0)), 1e-9 * self._spread)
            yield np.minimum(knots[:-1], knots[1:]), 1 / lengths, chances[:, likely]

    def _invert(self, params: Sequence[Array], share: Array, t: int, exactly: bool) -> list[float]:
        from scipy.optimize import brentq

        assert self.nodes is not None
        small = len(share) * len(self.nodes.values) * len(_LEVELS) <= _KEPT_CELLS
        kept = list(self._segments(params, share, t)) if small else None
        known: dict[float, Array] = {}

        def excess(s: int, value: float) -> float:
            if value not in known:
                below, mass = np.zeros(2), np.zeros(2)
                for lower, steepness, chances in kept or self._segments(params, share, t):
                    part = value - lower
                    part *= steepness
                    below += chances @ (_MASSES @ np.clip(part, 0, 1, out=part))
                    mass += chances.sum(axis=1)
                known[value] = below / mass - self._level
            return known[value][s]

        roots = []
        near = self._near[2 * t : 2 * t + 2]
        for s in (0, 1):
            reach = 3 * self._spread / np.sqrt(len(share))
            while excess(s, near.min() - reach) > 0 or excess(s, near.max() + reach) < 0:
                reach *= 3
            tolerance = self._spread * (1e-10 if exactly else 3e-3 / np.sqrt(len(share)))
            roots.append(
                brentq(partial(excess, s), near.min() - reach, near.max() + reach, xtol=tolerance)
            )
        return roots


def _mediator_signal(model: Regression, design: Array, columns: Array) -> float:
    """The SD that the mediator's terms give the outcome's median, over that of its noise."""
    middle = len(_LEVELS) // 2
    coefficients = model.data.split(model.params[None])[0][middle, 0]
    noise = model.data.y - model.data.offset - model.data.rows.values @ coefficients
    signal = design[:, columns] @ (model.basis.transform[columns] @ coefficients)
    return float(signal.std() / (noise.std() + 1e-300))
