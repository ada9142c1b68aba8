"""The mean of one variable, or of some of its terms, over the mediators before it.

Gaussian mediators that reach it only along straight lines leave its predictor normal, which has a
closed form. The others are summed over (``cells.py``): on a product rule where that is small
enough and converges, and otherwise on quasi-random points.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.errors import MediationError, listing
from pymediate.methods.simulation.several.graph import Drawn, Graph, Scenario
from pymediate.methods.simulation.several.joint_distribution import (
    Cells,
    Product,
    QuasiRandom,
    Rule,
    Walk,
    counts_up_to,
    dimensions,
)

_ORDERS = (2, 3, 5, 8, 12, 18, 27, 40)
_CONVERGED, _ENOUGH, _FOR_DRAWS = 1e-6, 2e-4, 2e-3  # a row's error, in SDs of the response
_MOST_CELLS, _MOST_LEVELS = 4096, 128  # for each row
_ESTIMATE_POINTS, _SLOPE_POINTS, _DRAW_POINTS = 2**17, 2**15, 2**11  # over all the rows


@dataclass(frozen=True)
class Rules:
    """From the finest to the cheapest."""

    estimate: Rule
    slopes: Rule
    draws: Rule


@dataclass(frozen=True)
class Mixture:
    """In cells of this ``weight``, the predictor is normal about ``eta``."""

    weight: Array
    eta: Array
    spread: Array | None


class Integral:
    """Of the ``columns`` of the variable ``target``; or if None, of its mean with all its terms."""

    def __init__(self, graph: Graph, target: int, columns: tuple[int, ...] | None) -> None:
        self._graph, self._target, self._is_mean = graph, target, columns is None
        self._terms = terms = graph.terms_of(target)
        self._columns = terms.every if columns is None else columns
        parents = graph.variables[target].parents
        self.involved = graph.with_ancestors(
            [parents[n] for j in self._columns for n in terms.uses[j]]
        )
        self._straight = self._find_straight()
        self.summed = [j for j in self.involved if j not in self._straight]
        self._order = self.summed + self._straight
        joined = [pair for pair in combinations(self._order, 2) if graph.are_joined(*pair)]
        if not self._is_mean:
            joined = [pair for pair in joined if pair[0] in self.summed]
        self.uses_copula = bool(joined)
        self._joined = [j for j in self._order if any(j in pair for pair in joined)]
        self._latent = [j for j in self._joined[:-1] if j in self.summed]
        self._dimensions = sum(dimensions(graph, self.summed, self._latent))
        self._families = [graph.terms_of(j).model.family for j in self.summed]
        self.is_exact = not self._latent and all(family.categories for family in self._families)
        self._by_row: dict[Scenario, Array] = {}
        self.rules = Rules(*[Product(1, self._dimensions)] * 3)
        self.is_exact &= self.size(self.rules.draws) <= _MOST_LEVELS

    def _find_straight(self) -> list[int]:
        graph, gaussian = self._graph, list[int]()
        for j in reversed(self.involved):
            if graph.terms_of(j).model.family.identity_link and self._children(j) <= set(gaussian):
                gaussian.insert(0, j)
        # With several predictors, one normal variable serves for only one mediator.
        most = 1 if self._is_mean and self._terms.model.family.predictors > 1 else len(gaussian)
        if len(gaussian) <= most and self._are_straight(gaussian):
            return gaussian
        straight: list[int] = []
        for j in reversed(gaussian):
            fits = len(straight) < most and self._children(j) <= set(straight)
            if fits and self._are_straight([j, *straight]):
                straight.insert(0, j)
        return straight

    def _children(self, j: int) -> set[int]:
        return {c for c in self.involved if j in self._graph.variables[c].parents.values()}

    def _are_straight(self, variables: Sequence[int]) -> bool:
        for j in [self._target, *variables]:
            terms, parents = self._graph.terms_of(j), self._graph.variables[j].parents
            columns = self._columns if j == self._target else terms.every
            if not terms.is_affine(columns, [n for n, p in parents.items() if p in variables]):
                return False
        return True

    def key(self, scenario: Scenario) -> Scenario:
        """All of a scenario that matters here."""
        return tuple(scenario[j] for j in [*self.involved, self._target])

    def size(self, rule: Rule) -> float:
        """The cells of one row."""
        if isinstance(rule, QuasiRandom):
            return rule.count
        size = float(rule.order) ** (self._dimensions - len(self.summed))
        for j, family in zip(self.summed, self._families, strict=True):
            if family.integer_valued:
                model = self._graph.terms_of(j).model
                eta, extra = model.data.predict(model.params[None])
                size *= len(counts_up_to(family, min(eta.max() + 0.5, 9), extra, rule))
            else:
                size *= family.categories or rule.order
        return size

    # The integral itself.

    def walk(self, at: Drawn, rule: Rule) -> Walk:
        lower = {}
        if self._joined:
            factor = np.linalg.cholesky(at.correlations(self._joined))
            for b, a in zip(*np.tril_indices(len(self._joined)), strict=True):
                lower[self._joined[b], self._joined[a]] = factor[:, b, a, None]
        ranks = self._ranks[at.rows] if isinstance(rule, QuasiRandom) else np.empty(0)
        return Walk(self._graph, at, rule, self.summed, self._latent, lower, ranks)

    @cached_property
    def _ranks(self) -> Array:
        """The rows' places in an order that does not depend on the table's."""
        bases = [self._graph.terms_of(j).base for j in [*self.involved, self._target]]
        etas = (base.predict(base.model.params[None], slice(None))[0][0, 0, 0] for base in bases)
        return np.argsort(np.argsort(np.round(sum(etas), 9), kind="stable"))

    def mixtures(self, walk: Walk, scenarios: Sequence[Scenario]) -> Iterator[Mixture]:
        lines: dict[tuple[int, int, Scenario], tuple[Array, dict[int, Array]]] = {}
        for scenario in scenarios:
            cells = walk.cells(key := walk.key(scenario))
            for j in [self._target, *self._straight]:
                if (j, scenario[j], key) not in lines:
                    lines[j, scenario[j], key] = self._line(walk, cells, j, scenario[j])
            eta, slopes = lines[self._target, scenario[self._target], key]
            slopes, loads = dict(slopes), {}
            # Backwards, so that each mediator's slope gathers those through its descendants.
            for j in reversed(self._straight):
                mean, by_parent = lines[j, scenario[j], key]
                eta = eta + slopes[j] * mean
                for parent, slope in by_parent.items():
                    slopes[parent] = slopes.get(parent, 0) + slopes[j] * slope
                if self._is_mean or j in self._joined:
                    loads[j] = slopes[j] * np.exp(walk.at.extra(j)[0])
            by_innovation = {
                i: sum(load * walk.lower[j, i] for j, load in loads.items() if (j, i) in walk.lower)
                if i in self._joined
                else loads[i]
                for i in [*cells.innovations, *loads]
            }
            for i, innovation in cells.innovations.items():
                eta = eta + by_innovation.pop(i) * innovation
            spread: Any = None
            if self._is_mean and by_innovation:
                first, *others = by_innovation.values()
                spread = np.sqrt(first**2 + sum(x**2 for x in others)) if others else first
            yield Mixture(cells.weight, eta, spread)

    def _line(self, walk: Walk, cells: Cells, j: int, arm: int) -> tuple[Array, dict[int, Array]]:
        """A predictor with the straight mediators at their sample means, and its slope in each.

        A mediator's own predictor is taken from its sample mean too.
        """
        graph, terms = self._graph, self._graph.terms_of(j)
        columns = self._columns if j == self._target else terms.every
        parents = {n: p for n, p in graph.variables[j].parents.items() if p in self._straight}
        one = walk.spread(np.ones((1, 1, 1)))[0]
        values = {**cells.values, **{p: self._moments[p][0] * one for p in parents.values()}}
        eta = walk.terms(j, columns, arm, values, cells.weight)
        if j != self._target:
            eta = eta - self._moments[j][0]
        if j != self._target or self._is_mean:
            eta = eta + walk.spread(walk.at.base(j)[arm])
        slopes = {}
        for name, p in parents.items():
            if own := tuple(k for k in terms.using(name) if k in columns):
                step = self._moments[p][1]
                low, high = (
                    walk.terms(j, own, arm, {**values, p: values[p] + by}, cells.weight)
                    for by in (0, step)
                )
                slopes[p] = (high - low) / step
        return eta, slopes

    @cached_property
    def _moments(self) -> dict[int, tuple[float, float]]:
        values = {j: self._graph.terms_of(j).model.data.y for j in self._straight}
        return {j: (float(y.mean()), float(y.std())) for j, y in values.items()}

    def _sums(
        self, at: Drawn, rule: Rule, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[Array, Array]]:
        """By scenario, the weighted sum ``(components, draws, rows)`` and the total weight."""
        walk, family = self.walk(at, rule), self._terms.model.family
        extra, axes = walk.spread(at.extra(self._target)), tuple(range(-2 - rule.axes, -2))
        for mixture in self.mixtures(walk, scenarios):
            values = mixture.eta
            if self._is_mean and mixture.spread is not None:
                values = family.mean_over_normal(values, mixture.spread, extra)
            elif self._is_mean:
                values = family.mean(values, extra)
            if not axes:
                yield values, mixture.weight
                continue
            weight = mixture.weight
            if isinstance(rule, QuasiRandom):
                weight = np.broadcast_to(weight, (rule.count, *weight.shape[1:]))
            alike = tuple(axis for axis in axes if values.shape[axis] == 1)
            weight = weight.sum(axis=alike, keepdims=True)
            yield np.sum(values * weight, axis=axes), weight.sum(axis=axes)

    def __call__(self, at: Drawn, scenarios: Sequence[Scenario], rule: Rule) -> list[Array]:
        """``(components, draws, rows)`` for each scenario.

        Unless it ``is_exact``, the first draw must be the fit: each row then has its value on the
        finest rule, plus its change on this one.
        """
        distinct = {self.key(scenario): scenario for scenario in scenarios}
        found = {}
        for key, (total, mass) in zip(
            distinct, self._sums(at, rule, [*distinct.values()]), strict=True
        ):
            if not self.is_exact:
                fitted = self._by_row[key][:, None, at.rows]
                change = total - mass * fitted
                total = fitted + (change - change[:, :1])
            found[key] = total
        return [found[self.key(scenario)] for scenario in scenarios]

    # The choice of rules.

    def prepare(self, params: Sequence[Array], scenarios: Sequence[Scenario]) -> None:
        """Choose the rules, and take every row's integral at the fitted ``params``."""
        if self.is_exact:
            return
        distinct = {self.key(scenario): scenario for scenario in scenarios}
        with np.errstate(all="ignore"):
            self.rules = self._choose_rules(params, [*distinct.values()])
            rows = np.arange(len(self._graph.sample))
            values = self._at_fit(params, [*distinct.values()], self.rules.estimate, rows)
        if not np.isfinite(values).all():
            raise self._no_finite_mean()
        self._by_row = dict(zip(distinct, values, strict=True))

    def _at_fit(
        self, params: Sequence[Array], scenarios: Sequence[Scenario], rule: Rule, rows: Array
    ) -> Array:
        """``(scenarios, components, rows)``."""
        found = []
        for part in row_chunks(len(rows), int(self.size(rule)), fewest=4):
            sums = self._sums(Drawn(self._graph, params, rows[part]), rule, scenarios)
            means = [(total / mass)[:, 0] for total, mass in sums]
            found.append([np.broadcast_to(m, (len(m), len(rows[part]))) for m in means])
        return np.concatenate(found, axis=2)

    def _choose_rules(self, params: Sequence[Array], scenarios: Sequence[Scenario]) -> Rules:
        count, model = len(self._graph.sample), self._terms.model
        scale = model.family.unit(model.data.y)
        rows = np.argsort(self._ranks)[np.linspace(0, count - 1, 16).astype(int)]
        tried: dict[Product, Array] = {}
        gaps = [np.inf]
        for order in _ORDERS:
            rule = Product(order, self._dimensions)
            if self.size(rule) > min(_MOST_CELLS, max(2**23 / count, 128)) or gaps[-1] < _CONVERGED:
                break
            previous = [*tried.values()][-1:]
            tried[rule] = self._at_fit(params, scenarios, rule, rows) / scale
            gaps += [np.abs(tried[rule] - values).mean(axis=2).max() for values in previous]
        if len(gaps) > 3 and not gaps[-1] < max(gaps[-2], 0.5):
            raise self._no_finite_mean()
        estimate, slopes, draws = (
            QuasiRandom.of(points, count, least, self._dimensions)
            for points, least in [(_ESTIMATE_POINTS, 32), (_SLOPE_POINTS, 2), (_DRAW_POINTS, 2)]
        )
        if not gaps[-1] < _ENOUGH:
            self._check_tails(params, scenarios, rows)
            return Rules(estimate, slopes, draws)
        finest = [*tried][-1]
        # A continuous mediator's nodes must also follow its density as a draw moves it.
        least = 5 if any(not f.is_discrete for f in self._families) else 2
        errors = {r: np.abs(v - tried[finest]).mean(axis=2).max() for r, v in tried.items()}
        rough = next((r for r in tried if r.order >= least and errors[r] < _FOR_DRAWS), None)
        rough = rough or Product(least, self._dimensions)
        if self.size(rough) * min(count, 512) <= 4 * _DRAW_POINTS:  # a subset serves many rows
            return Rules(finest, rough, rough)
        return Rules(
            finest, rough if self.size(rough) * count <= 8 * _SLOPE_POINTS else slopes, draws
        )

    def _check_tails(
        self, params: Sequence[Array], scenarios: Sequence[Scenario], rows: Array
    ) -> None:
        """Quasi-random points always give a number; without a mean, a few of them make it."""
        if not self._is_mean or self._terms.model.family.is_bounded:
            return
        walk = self.walk(Drawn(self._graph, params, rows), QuasiRandom(2**13, self._dimensions))
        for mixture in self.mixtures(walk, scenarios):
            values = np.exp(mixture.eta[0, :, 0] - mixture.eta.max())
            if not np.median(values.max(axis=0) / values.sum(axis=0)) < 0.05:
                raise self._no_finite_mean()

    def _no_finite_mean(self) -> MediationError:
        names = listing(dict.fromkeys(self._graph.variables[j].column for j in self.summed))
        return MediationError(
            f"The outcome has no finite mean at the fitted values: its prediction grows faster in "
            f"{names} than the mediators' tails fall. Let them enter the outcome formula through "
            "log1p() or another slowly growing term, or use outcome_family='gaussian'."
        )
