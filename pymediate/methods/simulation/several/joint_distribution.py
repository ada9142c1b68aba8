"""The joint distribution of some of a graph's variables, as points with weights.

The variables are taken in causal order, each given the normal scores of those before it. Their
values are placed at the first draw, which is the fit; the other draws change only the weights.
So the formulas are evaluated once for all the draws, and a jump in a term keeps its slope.

Arrays are ``(cells..., draws, rows)``, after any axis of predictors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.errors import MediationError, listing
from pymediate.families.base import Family, LogLink
from pymediate.methods.simulation.several.graph import Drawn, Graph, Scenario

_SEQUENCE = 2**18
_HEAVIEST = 50.0  # times its weight at the fit, for a quasi-random point


@dataclass(frozen=True)
class Product:
    """Every level of each discrete mediator, and ``order`` Gauss-Hermite nodes for each normal
    score. Each dimension has an axis of its own."""

    order: int
    dimensions: int

    @property
    def axes(self) -> int:
        return self.dimensions

    @property
    def reach(self) -> float:
        """The normal score up to which counts are summed."""
        return 3.6 + self.order / 4

    def along(self, dimension: int, values: Array) -> Array:
        return values.reshape(-1, *[1] * (self.dimensions - dimension + 1))[(None,) * dimension]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        """Standard normal points and their weights, as ``(cells..., 1, rows or 1)``."""
        nodes, weights = special.roots_hermitenorm(self.order)
        return self.along(dimension, nodes), self.along(dimension, weights / weights.sum())


@dataclass(frozen=True)
class QuasiRandom:
    """Sobol's points, all on one axis. Each row has ``count`` of its own, a power of two, so that
    the errors of the rows cancel. They are the same for every seed."""

    count: int
    dimensions: int
    axes = 1

    def uniform(self, dimension: int, ranks: Array) -> Array:
        blocks = _sobol(self.dimensions, self.count)
        laps, places = np.divmod(ranks, blocks.shape[1])
        points = (blocks[dimension, places].T + laps * np.sqrt(dimension + 2.5)) % 1
        return np.clip(points, 1e-9, 1 - 1e-9)[:, None]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        return special.ndtri(self.uniform(dimension, ranks)), np.ones(1)

    @classmethod
    def of(cls, points: int, rows: int, least: int, dimensions: int) -> QuasiRandom:
        """With about that many ``points`` over all the ``rows``."""
        return cls(2 ** int(np.ceil(np.log2(max(points / rows, least)))), dimensions)


Rule = Product | QuasiRandom


@lru_cache(maxsize=4)
def _sobol(dimensions: int, count: int) -> Array:
    """``(dimensions, blocks, count)``. The blocks of each stretch are shuffled, so that evenly
    spaced rows do not get like ones."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random(_SEQUENCE).T.astype(np.float32)
    places = np.arange(_SEQUENCE // count)
    shuffled = np.argsort(places // 64 + np.random.default_rng(0).random(len(places)))
    return points.reshape(dimensions, -1, count)[:, shuffled]


@dataclass(frozen=True)
class Cells:
    """``innovations`` are the independent normal variables behind the scores, where they matter."""

    weight: Array
    values: Mapping[int, Array] = field(default_factory=dict)
    innovations: Mapping[int, Array] = field(default_factory=dict)


class Walk:
    """One pass through the variables ``summed``; ``lower`` is their correlations' Cholesky factor.

    ``latent`` are those whose normal scores a later variable needs.
    """

    def __init__(
        self,
        graph: Graph,
        at: Drawn,
        rule: Rule,
        summed: Sequence[int],
        latent: Sequence[int],
        lower: Mapping[tuple[int, int], Array],
        ranks: Array,
    ) -> None:
        self.graph, self.at, self._rule, self.lower = graph, at, rule, lower
        self._summed, self._latent, self._ranks = summed, latent, ranks
        self._first = np.cumsum([0, *dimensions(graph, summed, latent)])
        share = 1.0 if isinstance(rule, Product) else 1 / rule.count
        self._known: dict[Scenario, Cells] = {(): Cells(self.spread(np.full((1, 1, 1), share))[0])}

    def spread(self, values: Array) -> Array:
        """``(k, draws, rows)`` with the cells' axes put in."""
        return values[(slice(None), *[None] * self._rule.axes)]

    def key(self, scenario: Scenario) -> Scenario:
        return tuple(scenario[j] for j in self._summed)

    def cells(self, arms: Scenario) -> Cells:
        """For the first of the summed variables, under these arms."""
        if arms not in self._known:
            self._known[arms] = self._with_next(self.cells(arms[:-1]), len(arms) - 1, arms[-1])
        return self._known[arms]

    def terms(
        self,
        variable: int,
        columns: tuple[int, ...],
        arm: int,
        values: Mapping[int, Array],
        weight: Array,
    ) -> Array:
        """What some columns add to a variable's predictor, at these values of its parents."""
        if not columns:
            return self.spread(np.zeros((1, 1, 1)))
        terms, parents = self.graph.terms_of(variable), self.graph.variables[variable].parents
        point = {name: values[j] for name, j in parents.items() if j in values}
        table = terms.table(columns, arm, point, self.at.rows)
        if not (defined := np.isfinite(table)).all():
            lost = (weight[..., 0, :, None] * ~defined).sum(axis=tuple(range(self._rule.axes)))
            if lost.mean(axis=0).max() > 1e-8:
                j = columns[int(np.argmax(lost.mean(axis=0)))]
                raise _undefined(terms.names[j], terms.uses[j], terms.model.title)
            table = np.where(defined, table, 0)
        coefficients = self.spread(self.at.coefficients(variable)[:, :, list(columns)])
        if len(columns) == 1:
            return coefficients * table.swapaxes(-1, -2)
        return coefficients @ table.swapaxes(-1, -2)

    def _with_next(self, cells: Cells, place: int, arm: int) -> Cells:
        j, dimension = self._summed[place], int(self._first[place])
        terms = self.graph.terms_of(j)
        family, extra = terms.model.family, self.spread(self.at.extra(j))
        added = self.terms(j, terms.every, arm, cells.values, cells.weight)
        eta = self.spread(self.at.base(j)[arm]) + added
        pulls = [self.lower[j, i] * x for i, x in cells.innovations.items() if (j, i) in self.lower]
        given = _Normal(sum(pulls[1:], pulls[0]), self.lower[j, j]) if pulls else None
        if not family.is_discrete:
            value, weight, innovation = self._continuous(family, eta, extra, given, dimension)
        else:
            if family.categories:
                value, low, chance = self._category(family, eta, extra, given, dimension)
            else:
                value, low, chance = self._count(family, eta, extra, given, dimension, cells.weight)
            weight, innovation = chance, None
            if not isinstance(self._rule, Product):
                weight = np.minimum(weight / np.maximum(_at_fit(weight), TINY), _HEAVIEST)
            if j in self._latent:
                nodes, node_weights = self._rule.normal(dimension + 1, self._ranks)
                inside = low + chance * special.ndtr(nodes)
                weight = weight * node_weights
                innovation = special.ndtri(np.clip(inside, 1e-15, 1 - 1e-15))
        found = replace(cells, weight=cells.weight * weight, values={**cells.values, j: value})
        if j not in self._latent or innovation is None:
            return found
        return replace(found, innovations={**cells.innovations, j: innovation})

    def _continuous(
        self, family: Family, eta: Array, extra: Array, given: _Normal | None, dimension: int
    ) -> tuple[Array, Array, Array]:
        nodes, weights = self._rule.normal(dimension, self._ranks)
        score = given.at_fit(nodes) if given else nodes
        value = family.at_score(score, _at_fit(eta), _at_fit(extra))
        density, innovation = family.log_density(value, eta, extra), np.zeros(1)
        if given or self._latent:
            innovation = z = family.normal_score(value, eta, extra)
        if given:
            innovation = given.standard(z)
            density = density + (z * z - innovation * innovation) / 2 - np.log(given.sd)
        ratio = np.exp(density - _at_fit(density))
        if not isinstance(self._rule, Product):
            ratio = np.minimum(ratio, _HEAVIEST)
        return value, weights * ratio, innovation

    def _category(
        self, family: Family, eta: Array, extra: Array, given: _Normal | None, dimension: int
    ) -> tuple[Array, Array, Array]:
        """The levels, the probability below each, and its own."""
        if family.latent is None:
            below = np.cumsum(family.probabilities(eta, extra), axis=0)[:-1]
        elif given:
            below = special.ndtr(
                given.standard(family.latent.to_normal(family.cutpoints(eta, extra)))
            )
        else:
            below = family.latent.cdf(family.cutpoints(eta, extra))
        below = np.concatenate([np.zeros_like(below[:1]), below, np.ones_like(below[:1])])
        if isinstance(self._rule, Product):
            low, high = (part.swapaxes(0, 1 + dimension)[0] for part in (below[:-1], below[1:]))
            return self._rule.along(dimension, np.arange(family.categories * 1.0)), low, high - low
        level = np.sum(self._rule.uniform(dimension, self._ranks) > _at_fit(below[1:-1]), axis=0)
        low, high = (np.take_along_axis(below, level[None] + end, axis=0)[0] for end in (0, 1))
        return level * 1.0, low, high - low

    def _count(
        self,
        family: Family,
        eta: Array,
        extra: Array,
        given: _Normal | None,
        dimension: int,
        weight: Array,
    ) -> tuple[Array, Array, Array]:
        assert isinstance(family, LogLink)
        if isinstance(self._rule, Product):
            means, counts = np.broadcast_arrays(_at_fit(eta[0]), _at_fit(weight) > 1e-9)
            value = self._rule.along(
                dimension, counts_up_to(family, means[counts].max(), extra, self._rule)
            )
        else:
            nodes = self._rule.normal(dimension, self._ranks)[0]
            value = family.at_score(
                given.at_fit(nodes) if given else nodes, _at_fit(eta), _at_fit(extra)
            )
        low, high = (given.standard(z) if given else z for z in family.interval(value, eta, extra))
        # A log link may find much far in the upper tail, so that keeps its digits.
        side = np.copysign(1.0, -low)
        return (
            value,
            special.ndtr(low),
            side * (special.ndtr(side * high) - special.ndtr(side * low)),
        )


@dataclass(frozen=True)
class _Normal:
    """A variable's normal score, given those before it."""

    mean: Array
    sd: Array

    def standard(self, score: Array) -> Array:
        return (score - self.mean) / self.sd

    def at_fit(self, innovation: Array) -> Array:
        return _at_fit(self.mean) + _at_fit(self.sd) * innovation


def _at_fit(values: Array) -> Array:
    return values[..., :1, :]


def dimensions(graph: Graph, summed: Sequence[int], latent: Sequence[int]) -> list[int]:
    """One for each variable's value, and one more for a discrete one's score."""
    families = [graph.terms_of(j).model.family for j in summed]
    is_discrete = [family.is_discrete for family in families]
    return [1 + (discrete and j in latent) for j, discrete in zip(summed, is_discrete, strict=True)]


def counts_up_to(family: Family, eta: float, extra: Array, rule: Product) -> Array:
    fitted = extra.reshape(len(extra), extra.size // max(len(extra), 1))[:, :1]
    return np.arange(family.at_score(np.array(rule.reach), np.array([[eta]]), fitted).item() + 1)


def _undefined(term: str, names: frozenset[str], title: str) -> MediationError:
    return MediationError(
        f"The term {term} of {title} is undefined at values of {listing(sorted(names))} that the "
        "mediators' models give. Model the transformed mediator itself (log(M) ~ ... for a log), "
        "use the family 'gamma' for a positive mediator, or choose a transform that is defined "
        "everywhere."
    )
