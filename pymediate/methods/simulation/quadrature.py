"""Adaptive quadrature over one mediator: nodes m_k and weights v_k such that

    integral of g(m) f(m | s, x_i) dm = sum_k v_k f(m_k | s, x_i) g(m_k),

where f is the mediator's density and g the outcome's mean. For categories the nodes are the levels,
and for counts the integers until the tail is negligible; both have v_k = 1. A continuous mediator
has Gauss-Lobatto panels on its family's coordinate u, such as log m, and v_k includes dm/du.

All rows, arms and draws share the nodes. They are adapted once, to the fitted models on a spread of
rows; a draw changes only f and g at them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from pymediate.arrays import Array, row_chunks
from pymediate.design.formula.matrices import Design
from pymediate.design.response import Response
from pymediate.errors import MediationError
from pymediate.methods.regressions.predictor import Predictor

_MOST_NODES = 20_000
_TOLERANCE = 2e-8  # for one panel or tail, in SDs of the outcome
_PROBED_ROWS = 200
_MOST_UNDEFINED = 1e-8  # the probability that may lie where a term is undefined
_MOST_WIDENINGS, _MOST_HALVINGS, _MOST_UNSETTLED = 12, 30, 128

# The Gauss-Lobatto rule of n = 9 points on [0, 1], with weights 1 / (n (n - 1) P_8(x)^2). It
# includes a panel's ends, so no jump can hide from it.
_LEGENDRE = legendre.Legendre.basis(8)
_POINTS = np.concatenate([[-1], np.real(_LEGENDRE.deriv().roots()), [1]])
_POINTS, _WEIGHTS = (_POINTS + 1) / 2, 1 / (72 * _LEGENDRE(_POINTS) ** 2)

Integrand = Callable[[Array], Array]


@dataclass(frozen=True)
class Nodes:
    """m_k and v_k, each ``(nodes,)``.

    ``table`` holds the outcome's columns in the mediator, ``(arms, nodes, patterns, columns)``.
    """

    values: Array
    weights: Array
    table: Array


class NodeFinder:
    """Places the nodes. "Points" are on the coordinate u, and "values" are the mediator's."""

    def __init__(
        self, response: Response, mediator: Predictor, outcome: Predictor, design: Design
    ) -> None:
        self._response, self._outcome, self._design = response, outcome, design
        self._family = mediator.model.family
        self._mediator = mediator
        self._extra = mediator.model.data.split(mediator.model.params[None])[1]

    @cached_property
    def _eta(self) -> Array:
        return self._predicted(slice(None))

    def _predicted(self, rows: slice) -> Array:
        return self._mediator.predict(self._mediator.model.params[None], rows)[0]

    @cached_property
    def _rows(self) -> Array:
        """The probed rows, evenly spaced in the order of the mediator's predictor."""
        order = np.argsort(self._eta.sum(axis=(0, 1, 2)), kind="stable")
        return np.unique(order[np.linspace(0, len(order) - 1, _PROBED_ROWS).astype(int)])

    def span(self) -> tuple[float, float, float]:
        """On the coordinate u: the ends of all rows' mass, and the narrowest density's scale."""
        chunks = map(self._predicted, row_chunks(len(self._response.values), 2))
        lows, highs, scales = np.transpose(
            [self._family.span(eta.swapaxes(0, 1), self._extra) for eta in chunks]
        )
        return lows.min(), highs.max(), scales.min()

    def exact(self) -> Nodes:
        """Nodes that integrate the outcome's mean to about eight digits."""
        if self._family.categories:
            return self.at(np.arange(self._family.categories, dtype=float), 1.0)
        low, high, scale = self.span()
        if self._family.integer_valued:
            return self.at(self._count_nodes(int(low), int(high)), 1.0)
        # The panels start about three SDs of the mediator wide, with eight new nodes each.
        edges = np.linspace(low, high, self._limited(int((high - low) / (3 * scale)) + 2, 8))
        return self.at(*_refine(self._integrand, self._widen(edges)))

    def at(self, points: Array, weights: Array | float) -> Nodes:
        """The nodes of a rule on the coordinate u, less those at which a term is undefined."""
        values, jacobian = self._family.from_coordinate(points)
        table, defined = self._table(values)
        self._outcome.check_identified(table[:, defined])
        if not defined.all() and not self._family.categories:
            self._require_defined(values, defined, self._density(values) * weights * jacobian)
        elif not defined.all():
            self._require_defined(values, defined, np.ones((1, 1, len(values))))
        return Nodes(values[defined], (weights * jacobian)[defined], table[:, defined])

    def _table(self, values: Array) -> tuple[Array, Array]:
        """The outcome's columns at the values, and for each value whether all are defined."""
        table = self._outcome.tabulate(self._design, self._response.to_column(values))
        return table, np.asarray(np.isfinite(table).all(axis=(0, 2, 3)))

    def _density(self, values: Array) -> Array:
        """``(settings, probed rows, values)``."""
        by_row = self._eta[:, :, 0, self._rows, None]
        return np.exp([self._family.log_density(values, eta, self._extra) for eta in by_row])

    def _integrand(self, points: Array) -> Array:
        """``(points, each t, s and component)``: what the rule must integrate well.

        It is the probed rows' mean of f(m | s, x_i) (g(m) - the row's fitted mean) dm/du, in
        SDs of the outcome. Centring keeps the outcome's level out of the tolerance.
        """
        values, jacobian = self._family.from_coordinate(points)
        model = self._outcome.model
        table, defined = self._table(values)
        density = self._density(values) * jacobian
        self._require_defined(values, defined, density / density.sum(axis=2, keepdims=True).max())
        base, extra = self._outcome.predict(model.params[None], self._rows)
        coefficients = self._outcome.free_coefficients(model.params[None])[:, 0]
        # t: outcome's arm, k: point, u: pattern of covariates, v: column, l: predictor.
        mediator_terms = np.einsum(
            "tkuv,lv->tluk", np.where(np.isfinite(table), table, 0), coefficients
        )
        if mediator_terms.shape[2] > 1:
            mediator_terms = mediator_terms[:, :, self._outcome.pattern[self._rows]]
        fitted_means = model.family.mean(
            model.data.predict(model.params[None], self._rows)[0], extra
        )
        with np.errstate(all="ignore"):
            means = np.array(
                [model.family.mean(eta, extra) for eta in base.swapaxes(2, 3) + mediator_terms]
            )
            means = (means - fitted_means.swapaxes(1, 2)) * defined
            # s: mediator's arm, c: component, r: probed row, over which it sums.
            integrand = np.einsum("tcrk,srk->ktsc", means, density).reshape(len(points), -1)
        if not np.isfinite(integrand).all():
            raise no_finite_mean(self._response)
        return integrand / (len(self._rows) * model.family.unit(model.data.y))

    def _require_defined(self, values: Array, defined: Array, mass: Array) -> None:
        lost = mass[:, :, ~defined].sum(axis=2).mean()
        if lost > _MOST_UNDEFINED:
            name = self._response.column
            columns = self._design.matrix.columns
            table = self._table(values[~defined])[0]
            term = columns[self._outcome.free_columns[np.argmin(np.isfinite(table).all((0, 1, 2)))]]
            raise MediationError(
                f"The outcome's term {term.name} is undefined at values of {name!r} that the "
                f"{self._response.family} mediator model gives (such as "
                f"{self._response.to_column(values[~defined])[-1]:.3g}). Model the transformed "
                f"mediator itself (log({name}) ~ ... for a log), use mediator_family='gamma' for a "
                "positive mediator, or choose a transform that is defined everywhere."
            )

    def _count_nodes(self, low: int, high: int) -> Array:
        """The counts from ``low``, extended until the last tenth of them adds nothing."""
        while True:
            counts = np.arange(low, low + self._limited(high - low + 1, 1), dtype=float)
            tail = np.abs(self._integrand(counts)).max(axis=1)[-max(2, len(counts) // 10) :]
            if tail.sum() < _TOLERANCE:
                return counts
            if high - low > _MOST_NODES / 1.5 and tail[-1] >= tail[0]:
                raise no_finite_mean(self._response)
            high += (high - low) // 2

    def _widen(self, edges: Array) -> Array:
        """Add panels until the integrand has died out at both ends."""
        width = edges[1] - edges[0]
        for _ in range(_MOST_WIDENINGS):
            left, right = np.abs(self._integrand(edges)).max(axis=1)[[0, -1]] * width > _TOLERANCE
            if not (left or right):
                return edges
            if left:
                edges = np.insert(edges, 0, edges[0] - width)
            if right:
                edges = np.append(edges, edges[-1] + width)
        raise no_finite_mean(self._response)

    def _limited(self, count: int, nodes_each: int) -> int:
        if count * nodes_each > _MOST_NODES:
            raise MediationError(
                f"Integrating the outcome over {self._response.name!r} would take more than "
                f"{_MOST_NODES:,} values of it. Use a continuous family for large counts, or keep "
                "the outcome formula linear in the mediator."
            )
        return count


def chebyshev_compress(values: Array, share: Array, scale: float) -> tuple[Array, Array]:
    """A few points and weights that stand for the rows in the average of a smooth function g.

    With the ``values`` mapped to x_i in [-1, 1], g is replaced by its interpolant at n Chebyshev
    points cos(a_k), a_k = (k + 1/2) pi / n. Then sum_i share_i g(x_i) = sum_k w_k g(cos a_k), for

        w_k = (2 / n) sum_{j < n} c_j cos(j a_k),    c_j = sum_i share_i T_j(x_i), with c_0 halved.

    The T_j come from the recurrence T_{j+1} = 2 x T_j - T_{j-1}. The number n grows with the
    values' range over ``scale``, the distance over which g is smooth. ``values`` are
    ``(..., draws, rows)``, and both results ``(..., draws, points)``.
    """
    low, high = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
    half = np.maximum(high - low, 1e-9 * scale) / 2
    count = int(12 + 6 * np.nan_to_num(half.max() / scale))
    if count >= values.shape[-1] / 2:
        return values, np.broadcast_to(share, values.shape)
    doubled = 2 * ((values - low) / half - 1)
    before, current = np.broadcast_to(share, values.shape).copy(), share * doubled / 2
    moments = [before.sum(axis=-1) / 2]
    for _ in range(1, count):
        moments.append(current.sum(axis=-1))
        before, current = current, np.subtract(doubled * current, before, out=before)
    angles = (np.arange(count) + 0.5) * np.pi / count
    weights = np.stack(moments, axis=-1) @ np.cos(np.outer(np.arange(count), angles)) * (2 / count)
    return low + half * (1 + np.cos(angles)), weights


def no_finite_mean(mediator: Response) -> MediationError:
    return MediationError(
        f"The outcome has no finite mean at the fitted values: its prediction grows faster in "
        f"{mediator.name!r} than the tail of the {mediator.family} mediator model falls. Let the "
        f"mediator enter the outcome formula as log1p({mediator.column}) or another slowly growing "
        "term, or use outcome_family='gaussian'."
    )


def _refine(integrand: Integrand, edges: Array) -> tuple[Array, Array]:
    """Halve each panel until its halves agree with it; return the nodes and their weights."""
    starts, widths = edges[:-1], np.diff(edges)
    settled: list[tuple[Array, Array]] = []
    for depth in range(_MOST_HALVINGS):
        pieces = [(starts, widths), (starts, widths / 2), (starts + widths / 2, widths / 2)]
        points, weights = _lobatto_rule(pieces)
        # The first edges ride along, to show the integrand where the mass lies.
        values = integrand(np.concatenate([points, edges]))[: len(points)] * weights[:, None]
        whole, left, right = values.reshape(3, len(starts), len(_POINTS), -1).sum(axis=2)
        unsettled = np.abs(left + right - whole).max(axis=1) > _TOLERANCE
        if depth == _MOST_HALVINGS - 1 or unsettled.sum() > _MOST_UNSETTLED:
            settled += pieces[1:]
            break
        settled.append((starts[~unsettled], widths[~unsettled]))
        if not unsettled.any():
            break
        starts, widths = (
            np.concatenate([half[i][unsettled] for half in pieces[1:]]) for i in (0, 1)
        )
    points, weights = _lobatto_rule(settled)
    # Neighbouring panels share an end, which becomes one node with both weights.
    keys = np.round((points - edges[0]) / (edges[1] - edges[0]), 13)
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return points[first], np.bincount(position, weights)


def _lobatto_rule(panels: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The nodes and weights of panels, which are given as pairs of starts and widths."""
    starts, widths = (np.concatenate(part)[:, None] for part in zip(*panels, strict=True))
    return (starts + widths * _POINTS).ravel(), (widths * _WEIGHTS).ravel()
