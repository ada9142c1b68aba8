"""The joint distribution of some of a graph's mediators, as points with weights.

This is step 2 of ``integral.py``. The mediators are taken in causal order. Mediator j has the
fitted distribution F_j, with density f_j, given its arm, its parents and the row's covariates.
Under the Gaussian copula its normal score Z_j = Phi^-1(F_j(M_j)), given the innovations e_k of the
earlier mediators, is normal:

    Z_j = nu_j + L_jj e_j,    nu_j = sum_{k < j} L_jk e_k.

So, given the earlier mediators, M_j has the distribution function and the density

    C_j(m) = Phi(e_j(m)),    e_j(m) = (z_j(m) - nu_j) / L_jj,    z_j(m) = Phi^-1(F_j(m)),
    q_j(m) = f_j(m) phi(e_j(m)) / (L_jj phi(z_j(m))).

For a discrete mediator, q_j(m) = C_j(m) - C_j(m - 1). A point's weight is the product over j of

    q_j(m | theta)                      for every level of a discrete mediator, in a product rule;
    v q_j(m | theta) / q_j(m | fit)     otherwise, at m = C_j^-1(Phi(u) | fit),

where u and v are the rule's standard normal nodes and their weights. The values m are thus placed
once, at the first draw, which must be the fit. Other draws theta change only the weights, as in
importance sampling. So the formulas are evaluated once for all the draws, and the integral is
smooth in theta even if a term has a jump.

A discrete value fixes only an interval for its innovation. If a later mediator needs that, it has
a dimension of its own, with further nodes u: e_j = Phi^-1(C_j(m - 1) + q_j(m) Phi(u)).

Arrays are ``(points..., draws, rows)``, after any axis of predictors. An axis along which an array
is constant may have length one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array
from pymediate.errors import MediationError, listing
from pymediate.families.base import Family, LogLink
from pymediate.methods.simulation.several.graph import Graph, GraphAtParameters, Scenario

_SOBOL_LENGTH = 2**18
_SHUFFLED_BLOCKS = 64
_LARGEST_RATIO = 50.0  # of q(m | theta) to q(m | fit), for one of Sobol's points
_NEGLIGIBLE_WEIGHT = 1e-9  # of a point, in deciding how far counts must be summed
_MOST_UNDEFINED = 1e-8  # the probability that may lie where a term is undefined


@dataclass(frozen=True)
class ProductRule:
    """Every level of each discrete mediator, and ``order`` Gauss-Hermite nodes for each innovation.

    Each dimension has an axis of its own, and all rows have the same nodes.
    """

    order: int
    dimensions: int

    @property
    def axes(self) -> int:
        return self.dimensions

    @property
    def largest_score(self) -> float:
        """The normal score up to which counts are summed, further for a finer rule."""
        return 3.6 + self.order / 4

    def along(self, dimension: int, values: Array) -> Array:
        """The ``values`` on that dimension's axis of ``(points..., 1, 1)``."""
        return values.reshape(-1, *[1] * (self.dimensions - dimension + 1))[(None,) * dimension]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        """Standard normal nodes u and their weights v."""
        nodes, weights = special.roots_hermitenorm(self.order)
        return self.along(dimension, nodes), self.along(dimension, weights / weights.sum())


@dataclass(frozen=True)
class SobolRule:
    """Quasi-Monte Carlo on a scrambled Sobol sequence, with all dimensions on one axis.

    Each row has its own block of ``count`` points, a power of two, so that the rows' errors cancel
    in their average. The points are the same for every seed.
    """

    count: int
    dimensions: int
    axes = 1

    @classmethod
    def of(cls, points: int, rows: int, least: int, dimensions: int) -> SobolRule:
        """With about that many ``points`` over all the ``rows``, and ``least`` or more for each."""
        return cls(2 ** int(np.ceil(np.log2(max(points / rows, least)))), dimensions)

    def uniform(self, dimension: int, ranks: Array) -> Array:
        """``(count, 1, rows)``, strictly inside (0, 1), for the rows of these ``ranks``."""
        blocks = _sobol_blocks(self.dimensions, self.count)
        laps, places = np.divmod(ranks, blocks.shape[1])
        # When the blocks run out they serve again, shifted by an irrational step modulo one.
        points = (blocks[dimension, places].T + laps * np.sqrt(dimension + 2.5)) % 1
        return np.clip(points, 1e-9, 1 - 1e-9)[:, None]

    def normal(self, dimension: int, ranks: Array) -> tuple[Array, Array]:
        """Standard normal nodes u, and v = 1: the factor 1 / count enters once for all of them."""
        return special.ndtri(self.uniform(dimension, ranks)), np.ones(1)


Rule = ProductRule | SobolRule


@lru_cache(maxsize=4)
def _sobol_blocks(dimensions: int, count: int) -> Array:
    """``(dimensions, blocks, count)``.

    Neighbouring blocks are shuffled, so that evenly spaced rows do not get similar ones.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random(_SOBOL_LENGTH).T.astype(np.float32)
    places = np.arange(_SOBOL_LENGTH // count)
    order = np.argsort(places // _SHUFFLED_BLOCKS + np.random.default_rng(0).random(len(places)))
    return points.reshape(dimensions, -1, count)[:, order]


@dataclass(frozen=True)
class WeightedPoints:
    """The weights w_p; and by variable, the values m_j and the innovations e_j that are needed."""

    weight: Array
    values: Mapping[int, Array] = field(default_factory=dict)
    innovations: Mapping[int, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class _ConditionalScore:
    """The normal distribution of Z_j given the earlier mediators: nu_j and L_jj."""

    mean: Array
    sd: Array

    def innovation(self, score: Array) -> Array:
        return (score - self.mean) / self.sd

    def score_at_fit(self, innovation: Array) -> Array:
        return _at_fit(self.mean) + _at_fit(self.sd) * innovation


class JointDistribution:
    """Of the variables ``summed``, at the draws and rows of ``at``.

    ``conditioning`` are those whose innovations a later variable needs. ``cholesky[j, k]`` is L_jk,
    and lacks the variables that are correlated with no other. ``ranks`` choose the rows' blocks of
    Sobol's points.
    """

    def __init__(
        self,
        graph: Graph,
        at: GraphAtParameters,
        rule: Rule,
        summed: Sequence[int],
        conditioning: Sequence[int],
        cholesky: Mapping[tuple[int, int], Array],
        ranks: Array,
    ) -> None:
        self._graph, self.at, self._rule, self.cholesky = graph, at, rule, cholesky
        self._summed, self._conditioning, self._ranks = summed, conditioning, ranks
        self._first_dimension = np.cumsum([0, *dimensions(graph, summed, conditioning)])
        weight = np.full((1, 1, 1), 1.0 if isinstance(rule, ProductRule) else 1 / rule.count)
        self._points: dict[Scenario, WeightedPoints] = {
            (): WeightedPoints(self.with_point_axes(weight)[0])
        }

    def with_point_axes(self, values: Array) -> Array:
        """``(k, draws, rows)`` as ``(k, points..., draws, rows)``."""
        return values[(slice(None), *[None] * self._rule.axes)]

    def points(self, arms: Scenario) -> WeightedPoints:
        """For the first ``len(arms)`` of the summed variables, under these arms."""
        if arms not in self._points:
            self._points[arms] = self._extend(self.points(arms[:-1]), len(arms) - 1, arms[-1])
        return self._points[arms]

    def sum_of_terms(
        self,
        variable: int,
        columns: tuple[int, ...],
        arm: int,
        values: Mapping[int, Array],
        weight: Array,
    ) -> Array:
        """What some columns add to a variable's predictor, at these values of its parents.

        An undefined term counts as zero if its points have next to no ``weight``, and is refused
        otherwise.
        """
        if not columns:
            return self.with_point_axes(np.zeros((1, 1, 1)))
        terms, parents = self._graph.terms_of(variable), self._graph.variables[variable].parents
        parent_values = {name: values[j] for name, j in parents.items() if j in values}
        table = terms.table(columns, arm, parent_values, self.at.rows)
        if not (defined := np.isfinite(table)).all():
            lost = (weight[..., 0, :, None] * ~defined).sum(axis=tuple(range(self._rule.axes)))
            if lost.mean(axis=0).max() > _MOST_UNDEFINED:
                j = columns[int(np.argmax(lost.mean(axis=0)))]
                raise _undefined(terms.names[j], terms.uses[j], terms.model.title)
            table = np.where(defined, table, 0)
        coefficients = self.with_point_axes(self.at.coefficients(variable)[:, :, list(columns)])
        if len(columns) == 1:
            return coefficients * table.swapaxes(-1, -2)
        return coefficients @ table.swapaxes(-1, -2)

    def _extend(self, points: WeightedPoints, place: int, arm: int) -> WeightedPoints:
        """The points with one more variable: its values, its factor of the weight, and its e_j."""
        j, dimension = self._summed[place], int(self._first_dimension[place])
        terms = self._graph.terms_of(j)
        family, extra = terms.model.family, self.with_point_axes(self.at.extra(j))
        from_parents = self.sum_of_terms(j, terms.all_columns, arm, points.values, points.weight)
        eta = self.with_point_axes(self.at.base(j)[arm]) + from_parents
        given = self._conditional_score(j, points)
        if not family.is_discrete:
            value, weight, innovation = self._continuous(family, eta, extra, given, dimension)
        else:
            value, below, probability = (
                self._categorical(family, eta, extra, given, dimension)
                if family.categories
                else self._count(family, eta, extra, given, dimension, points.weight)
            )
            weight, innovation = probability, None
            if isinstance(self._rule, SobolRule):
                weight = np.minimum(weight / np.maximum(_at_fit(weight), TINY), _LARGEST_RATIO)
            if j in self._conditioning:
                nodes, node_weights = self._rule.normal(dimension + 1, self._ranks)
                uniform = below + probability * special.ndtr(nodes)
                weight = weight * node_weights
                innovation = special.ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))
        innovations = points.innovations
        if j in self._conditioning and innovation is not None:
            innovations = {**innovations, j: innovation}
        return WeightedPoints(points.weight * weight, {**points.values, j: value}, innovations)

    def _conditional_score(self, j: int, points: WeightedPoints) -> _ConditionalScore | None:
        """None if Z_j is independent of the earlier scores, so that nu_j = 0 and L_jj = 1."""
        cholesky = self.cholesky
        parts = [cholesky[j, k] * e for k, e in points.innovations.items() if (j, k) in cholesky]
        return _ConditionalScore(sum(parts[1:], parts[0]), cholesky[j, j]) if parts else None

    def _continuous(
        self,
        family: Family,
        eta: Array,
        extra: Array,
        given: _ConditionalScore | None,
        dimension: int,
    ) -> tuple[Array, Array, Array]:
        """The values m, their weights v q(m | theta) / q(m | fit), and e(m)."""
        nodes, node_weights = self._rule.normal(dimension, self._ranks)
        score = given.score_at_fit(nodes) if given else nodes
        value = family.at_score(score, _at_fit(eta), _at_fit(extra))
        log_density, innovation = family.log_density(value, eta, extra), np.zeros(1)
        if given or self._conditioning:
            innovation = z = family.normal_score(value, eta, extra)
        if given:
            innovation = given.innovation(z)
            log_density = log_density + (z * z - innovation * innovation) / 2 - np.log(given.sd)
        ratio = np.exp(log_density - _at_fit(log_density))
        if isinstance(self._rule, SobolRule):
            ratio = np.minimum(ratio, _LARGEST_RATIO)
        return value, node_weights * ratio, innovation

    def _categorical(
        self,
        family: Family,
        eta: Array,
        extra: Array,
        given: _ConditionalScore | None,
        dimension: int,
    ) -> tuple[Array, Array, Array]:
        """The levels m, with C(m - 1) and q(m)."""
        if family.latent is None:
            cdf = np.cumsum(family.probabilities(eta, extra), axis=0)[:-1]
        elif given:
            scores = family.latent.to_normal(family.cutpoints(eta, extra))
            cdf = special.ndtr(given.innovation(scores))
        else:
            cdf = family.latent.cdf(family.cutpoints(eta, extra))
        cdf = np.concatenate([np.zeros_like(cdf[:1]), cdf, np.ones_like(cdf[:1])])
        if isinstance(self._rule, ProductRule):
            # The axis of levels moves to this dimension's place.
            low, high = (part.swapaxes(0, 1 + dimension)[0] for part in (cdf[:-1], cdf[1:]))
            return self._rule.along(dimension, np.arange(family.categories * 1.0)), low, high - low
        level = np.sum(self._rule.uniform(dimension, self._ranks) > _at_fit(cdf[1:-1]), axis=0)
        low, high = (np.take_along_axis(cdf, level[None] + end, axis=0)[0] for end in (0, 1))
        return level * 1.0, low, high - low

    def _count(
        self,
        family: Family,
        eta: Array,
        extra: Array,
        given: _ConditionalScore | None,
        dimension: int,
        weight: Array,
    ) -> tuple[Array, Array, Array]:
        """The counts m, with C(m - 1) and q(m). ``weight`` is that of the points so far."""
        assert isinstance(family, LogLink)
        if isinstance(self._rule, ProductRule):
            log_means, matters = np.broadcast_arrays(
                _at_fit(eta[0]), _at_fit(weight) > _NEGLIGIBLE_WEIGHT
            )
            counts = counts_up_to(family, log_means[matters].max(), extra, self._rule)
            value = self._rule.along(dimension, counts)
        else:
            nodes = self._rule.normal(dimension, self._ranks)[0]
            score = given.score_at_fit(nodes) if given else nodes
            value = family.at_score(score, _at_fit(eta), _at_fit(extra))
        scores = family.interval(value, eta, extra)
        low, high = (given.innovation(z) if given else z for z in scores)
        # Taken in the nearer tail, to keep its digits: under a log link far counts can matter.
        side = np.copysign(1.0, -low)
        probability = side * (special.ndtr(side * high) - special.ndtr(side * low))
        return value, special.ndtr(low), probability


def _at_fit(values: Array) -> Array:
    """The first draw, with its axis kept."""
    return values[..., :1, :]


def dimensions(graph: Graph, summed: Sequence[int], conditioning: Sequence[int]) -> list[int]:
    """For each variable, one for its value, and one more for a discrete one's innovation."""
    return [1 + (graph.terms_of(j).model.family.is_discrete and j in conditioning) for j in summed]


def counts_up_to(family: Family, log_mean: float, extra: Array, rule: ProductRule) -> Array:
    """0, 1, ..., up to the count with the rule's largest normal score, at the fitted extras."""
    fitted = extra.reshape(len(extra), extra.size // max(len(extra), 1))[:, :1]
    largest = family.at_score(np.array(rule.largest_score), np.array([[log_mean]]), fitted)
    return np.arange(largest.item() + 1)


def _undefined(term: str, names: frozenset[str], title: str) -> MediationError:
    return MediationError(
        f"The term {term} of {title} is undefined at values of {listing(sorted(names))} that the "
        "mediators' models give. Model the transformed mediator itself (log(M) ~ ... for a log), "
        "use the family 'gamma' for a positive mediator, or choose a transform that is defined "
        "everywhere."
    )
