"""The mean of one variable of a graph, or of some of its terms, over the mediators before it.

For row i and a scenario a, which gives each variable an arm, the integral is

    I_i(a) = integral of h(eta(a, m, x_i)) dF(m | a, x_i).

Here eta is the target variable's linear predictor and h its inverse link. For some terms alone,
eta is the sum of those terms and h is the identity. The mediators' joint distribution F is that of

    M_j = F_j^-1(Phi(Z_j) | a_j, the parents of j, x_i),    Z = L e,

where F_j is the fitted model of mediator j, e are independent standard normal innovations, and L is
the Cholesky factor of the copula's correlations (``copula.py``). The integral is the g-formula of
``graph.py``; the way of taking it, in five steps, is this package's own.

1. Split the mediators into G and S (``_find_linear_gaussian``). G holds Gaussian ones,
   M_j = mu_j + sigma_j Z_j, whose children are in G or are the target, and whose children's
   predictors are linear in them. S, called ``summed``, holds the rest.

2. Replace the distribution of S by points p with weights w_p (``joint_distribution``). Each point
   has values m_k and innovations e_k for k in S.

3. At a point, eta is linear in the mediators of G, and so normal (``_normal_predictor``):

       mean_p = eta(mbar) + sum_{j in G} b_j (mu_j(mbar) - mbar_j) + sum_{k in S} c_k e_k
       sd_p^2 = sum_{k in G} c_k^2,    with    c_k = sum_{j in G} b_j sigma_j L_jk.

   Here mbar are the sample means of G, and b_j is the total slope of eta in M_j, directly and
   through the descendants of j.

4. Sum over the points (``_sum_over_points``), with z standard normal:

       I_i(a) = sum_p w_p h_p / sum_p w_p,    h_p = E h(mean_p + sd_p z).

5. Unless that sum is exact, ``prepare`` takes it once on a fine rule at the fitted parameters,
   which gives J_i. At other parameters theta a cheap rule gives only the change (``__call__``):

       I_i(theta) = J_i + D_i(theta) - D_i(fit),
       D_i(theta) = sum_p w_p(theta) (h_p(theta) - J_i).

Variables are known by their places in ``graph.variables``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.errors import MediationError, listing
from pymediate.methods.simulation.several.graph import Graph, GraphAtParameters, Scenario
from pymediate.methods.simulation.several.joint_distribution import (
    JointDistribution,
    ProductRule,
    Rule,
    SobolRule,
    WeightedPoints,
    counts_up_to,
    dimensions,
)

_ORDERS = (2, 3, 5, 8, 12, 18, 27, 40)  # of the Gauss-Hermite rules that are tried in turn
# A row's error, in SDs of the response, at which a product rule needs no refining, will do for the
# estimate, and will do for the draws.
_CONVERGED, _FOR_ESTIMATE, _FOR_DRAWS = 1e-6, 2e-4, 2e-3
_PROBED_ROWS = 16  # on which that error is measured
_MOST_ROW_POINTS, _MOST_POINTS = 4096, 2**23  # of a product rule, for one row and for all
_FEW_POINTS = 128  # for one row; so many are affordable in a sample of any size
_ESTIMATE_POINTS, _SLOPE_POINTS, _DRAW_POINTS = 2**17, 2**15, 2**11  # Sobol's, over all the rows
_SUBSET_ROWS = 512  # the draws of a larger sample are taken on about so many of its rows
_TAIL_POINTS, _LARGEST_SHARE = 2**13, 0.05  # of so many points, none may hold more of the mean


@dataclass(frozen=True)
class RulesByPurpose:
    """The rules for the estimate, for its derivatives and for the draws, from fine to cheap."""

    estimate: Rule
    slopes: Rule
    draws: Rule


@dataclass(frozen=True)
class NormalMixture:
    """The distribution of the target's predictor: w_p, mean_p and sd_p of step 3.

    ``weight`` is ``(points..., draws, rows)``, and the others have an axis of predictors before
    those. ``spread`` is None if sd_p is zero or does not matter; its sign is arbitrary.
    """

    weight: Array
    eta: Array
    spread: Array | None


class _LinearPredictor(NamedTuple):
    """A predictor as a linear function of the mediators of G."""

    at_means: Array  # eta(mbar) for the target, and mu_j(mbar) - mbar_j for a mediator
    slopes: dict[int, Array]  # in each of its parents in G


class Integral:
    """I_i(a) for the terms ``columns`` of the variable ``target``; or if None, for its mean.

    ``involved`` are the mediators on which it depends: G and S together.
    """

    def __init__(self, graph: Graph, target: int, columns: tuple[int, ...] | None) -> None:
        self._graph, self._target, self._is_mean = graph, target, columns is None
        self._terms = terms = graph.terms_of(target)
        self._columns = terms.all_columns if columns is None else columns
        parents = graph.variables[target].parents
        self.involved = graph.with_ancestors(
            [parents[name] for j in self._columns for name in terms.uses[j]]
        )
        self._gaussian = self._find_linear_gaussian()
        self.summed = [j for j in self.involved if j not in self._gaussian]
        order = self.summed + self._gaussian  # that of the rows of L
        pairs = [pair for pair in combinations(order, 2) if graph.are_correlated(*pair)]
        if not self._is_mean:  # correlations within G change only sd_p
            pairs = [pair for pair in pairs if pair[0] in self.summed]
        self.uses_copula = bool(pairs)
        self._correlated = [j for j in order if any(j in pair for pair in pairs)]
        self._conditioning = [j for j in self._correlated[:-1] if j in self.summed]
        self._dimensions = sum(dimensions(graph, self.summed, self._conditioning))
        self._families = [graph.terms_of(j).model.family for j in self.summed]
        self._fitted_integrals: dict[Scenario, Array] = {}  # J_i, as (components, rows)
        self.rules = RulesByPurpose(*[ProductRule(1, self._dimensions)] * 3)
        self.is_exact = (
            not self._conditioning
            and all(family.categories for family in self._families)
            and self.size(self.rules.draws) <= _FEW_POINTS
        )

    def _relevant_arms(self, scenario: Scenario) -> Scenario:
        """Scenarios that agree in these have the same integral."""
        return tuple(scenario[j] for j in [*self.involved, self._target])

    # Step 1: the mediators that have a closed form.

    def _find_linear_gaussian(self) -> list[int]:
        """G, in causal order: all the candidates if they qualify, or else the latest that do."""
        graph, candidates = self._graph, list[int]()
        for j in reversed(self.involved):
            is_gaussian = graph.terms_of(j).model.family.identity_link
            if is_gaussian and self._children(j) <= set(candidates):
                candidates.insert(0, j)
        # With several predictors, one normal variable serves for only one mediator.
        most = 1 if self._is_mean and self._terms.model.family.predictors > 1 else len(candidates)
        if len(candidates) <= most and self._enter_linearly(candidates):
            return candidates
        chosen: list[int] = []
        for j in reversed(candidates):
            may_join = len(chosen) < most and self._children(j) <= set(chosen)
            if may_join and self._enter_linearly([j, *chosen]):
                chosen.insert(0, j)
        return chosen

    def _children(self, j: int) -> set[int]:
        return {c for c in self.involved if j in self._graph.variables[c].parents.values()}

    def _enter_linearly(self, variables: Sequence[int]) -> bool:
        """Whether the target's predictor, and each of theirs, is linear in them jointly."""
        for j in [self._target, *variables]:
            terms, parents = self._graph.terms_of(j), self._graph.variables[j].parents
            columns = self._columns if j == self._target else terms.all_columns
            if not terms.is_affine(columns, [n for n, p in parents.items() if p in variables]):
                return False
        return True

    # Step 2: points and weights for the other mediators.

    def joint_distribution(self, at: GraphAtParameters, rule: Rule) -> JointDistribution:
        """The distribution of S on this rule, with the entries of L, each ``(draws, 1)``."""
        cholesky = {}
        if self._correlated:
            factor = np.linalg.cholesky(at.correlations(self._correlated))
            for j, k in zip(*np.tril_indices(len(self._correlated)), strict=True):
                cholesky[self._correlated[j], self._correlated[k]] = factor[:, j, k, None]
        ranks = self._ranks[at.rows] if isinstance(rule, SobolRule) else np.empty(0)
        return JointDistribution(
            self._graph, at, rule, self.summed, self._conditioning, cholesky, ranks
        )

    @cached_property
    def _ranks(self) -> Array:
        """The rows' ranks by their summed predictors, which do not depend on the table's order."""
        bases = [self._graph.terms_of(j).base for j in [*self.involved, self._target]]
        etas = (base.predict(base.model.params[None], slice(None))[0][0, 0, 0] for base in bases)
        return np.argsort(np.argsort(np.round(sum(etas), 9), kind="stable"))

    def size(self, rule: Rule) -> float:
        """About how many points the rule has for one row."""
        if isinstance(rule, SobolRule):
            return rule.count
        size = float(rule.order) ** (self._dimensions - len(self.summed))
        for j, family in zip(self.summed, self._families, strict=True):
            if family.integer_valued:
                model = self._graph.terms_of(j).model
                eta, extra = model.data.predict(model.params[None])
                # A scenario may pass the largest fitted log mean; e^9 is beyond any product rule.
                size *= len(counts_up_to(family, min(eta.max() + 0.5, 9), extra, rule))
            else:
                size *= family.categories or rule.order
        return size

    # Step 3: the normal distribution of the predictor at each point.

    def mixtures(
        self, joint: JointDistribution, scenarios: Sequence[Scenario]
    ) -> Iterator[NormalMixture]:
        """One for each scenario. Scenarios share the predictors in which they agree."""
        known: dict[tuple[int, int, Scenario], _LinearPredictor] = {}
        for scenario in scenarios:
            arms = tuple(scenario[j] for j in self.summed)
            points, predictors = joint.points(arms), {}
            for j in [self._target, *self._gaussian]:
                if (key := (j, scenario[j], arms)) not in known:
                    known[key] = self._linear_predictor(joint, points, j, scenario[j])
                predictors[j] = known[key]
            yield NormalMixture(points.weight, *self._normal_predictor(joint, points, predictors))

    def _normal_predictor(
        self,
        joint: JointDistribution,
        points: WeightedPoints,
        predictors: Mapping[int, _LinearPredictor],
    ) -> tuple[Array, Array | None]:
        """mean_p and sd_p."""
        mean, direct_slopes = predictors[self._target]
        total_slopes = dict(direct_slopes)  # b_j
        score_slopes = {}  # b_j sigma_j
        # Backwards, so that each mediator's slope has gathered those through its descendants.
        for j in reversed(self._gaussian):
            mean = mean + total_slopes[j] * predictors[j].at_means
            for parent, slope in predictors[j].slopes.items():
                total_slopes[parent] = total_slopes.get(parent, 0) + total_slopes[j] * slope
            if self._is_mean or j in self._correlated:
                score_slopes[j] = total_slopes[j] * np.exp(joint.at.extra(j)[0])
        cholesky = joint.cholesky
        loadings = {  # c_k
            k: sum(
                slope * cholesky[j, k] for j, slope in score_slopes.items() if (j, k) in cholesky
            )
            if k in self._correlated
            else score_slopes[k]
            for k in [*points.innovations, *score_slopes]
        }
        for k, innovation in points.innovations.items():
            mean = mean + loadings.pop(k) * innovation
        sd: Any = None
        if self._is_mean and loadings:
            # A lone loading keeps its signs, which may differ between a multinomial's predictors.
            first, *others = loadings.values()
            sd = np.sqrt(first**2 + sum(c**2 for c in others)) if others else first
        return mean, sd

    def _linear_predictor(
        self, joint: JointDistribution, points: WeightedPoints, j: int, arm: int
    ) -> _LinearPredictor:
        """That of variable j. A slope is a difference over one SD, which is exact for a line."""
        graph, terms = self._graph, self._graph.terms_of(j)
        columns = self._columns if j == self._target else terms.all_columns
        parents = {n: p for n, p in graph.variables[j].parents.items() if p in self._gaussian}
        ones = joint.with_point_axes(np.ones((1, 1, 1)))[0]
        values = {**points.values, **{p: self._mean_and_sd[p][0] * ones for p in parents.values()}}
        eta = joint.sum_of_terms(j, columns, arm, values, points.weight)
        if j != self._target:
            eta = eta - self._mean_and_sd[j][0]
        if j != self._target or self._is_mean:
            eta = eta + joint.with_point_axes(joint.at.base(j)[arm])
        slopes = {}
        for name, p in parents.items():
            if in_parent := tuple(k for k in terms.using(name) if k in columns):
                step = self._mean_and_sd[p][1]
                low, high = (
                    joint.sum_of_terms(j, in_parent, arm, values | {p: value}, points.weight)
                    for value in (values[p], values[p] + step)
                )
                slopes[p] = (high - low) / step
        return _LinearPredictor(eta, slopes)

    @cached_property
    def _mean_and_sd(self) -> dict[int, tuple[float, float]]:
        """Of each mediator of G, in the sample."""
        values = {j: self._graph.terms_of(j).model.data.y for j in self._gaussian}
        return {j: (float(y.mean()), float(y.std())) for j, y in values.items()}

    # Step 4: the sum over the points.

    def _sum_over_points(
        self, at: GraphAtParameters, rule: Rule, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[Array, Array]]:
        """For each scenario, sum_p w_p h_p ``(components, draws, rows)`` and sum_p w_p."""
        joint, family = self.joint_distribution(at, rule), self._terms.model.family
        extra = joint.with_point_axes(at.extra(self._target))
        point_axes = tuple(range(-2 - rule.axes, -2))
        for mixture in self.mixtures(joint, scenarios):
            values, weight = mixture.eta, mixture.weight
            if self._is_mean and mixture.spread is not None:
                values = family.mean_over_normal(values, mixture.spread, extra)
            elif self._is_mean:
                values = family.mean(values, extra)
            if not point_axes:
                yield values, weight
                continue
            if isinstance(rule, SobolRule):
                weight = np.broadcast_to(weight, (rule.count, *weight.shape[1:]))
            constant_axes = tuple(axis for axis in point_axes if values.shape[axis] == 1)
            weight = weight.sum(axis=constant_axes, keepdims=True)
            yield np.sum(values * weight, axis=point_axes), weight.sum(axis=point_axes)

    # Step 5: a fine rule at the fit, and a cheap one for the changes.

    def __call__(
        self, at: GraphAtParameters, scenarios: Sequence[Scenario], rule: Rule
    ) -> list[Array]:
        """I_i(a) as ``(components, draws, rows)``, for each scenario.

        Unless the integral ``is_exact``, the first draw must be the fit.
        """
        distinct = {self._relevant_arms(scenario): scenario for scenario in scenarios}
        sums = self._sum_over_points(at, rule, [*distinct.values()])
        integrals = {}
        for arms, (total, mass) in zip(distinct, sums, strict=True):
            if self.is_exact:
                integrals[arms] = total
            else:
                fitted = self._fitted_integrals[arms][:, None, at.rows]
                deviation = total - mass * fitted  # D_i
                integrals[arms] = fitted + (deviation - deviation[:, :1])
        return [integrals[self._relevant_arms(scenario)] for scenario in scenarios]

    def prepare(self, params: Sequence[Array], scenarios: Sequence[Scenario]) -> None:
        """Choose the rules and take every row's J_i at the fitted ``params``, if not yet done."""
        if self.is_exact:
            return
        distinct = {self._relevant_arms(scenario): scenario for scenario in scenarios}
        if distinct.keys() <= self._fitted_integrals.keys():
            return
        with np.errstate(all="ignore"):
            self.rules = self._choose_rules(params, [*distinct.values()])
            rows = np.arange(len(self._graph.sample))
            values = self._integrate_at_fit(params, [*distinct.values()], self.rules.estimate, rows)
        if not np.isfinite(values).all():
            raise self._no_finite_mean()
        self._fitted_integrals = dict(zip(distinct, values, strict=True))

    def _integrate_at_fit(
        self, params: Sequence[Array], scenarios: Sequence[Scenario], rule: Rule, rows: Array
    ) -> Array:
        """The ratio of step 4, as ``(scenarios, components, rows)``."""
        chunks = []
        for part in row_chunks(len(rows), int(self.size(rule)), fewest=4):
            sums = self._sum_over_points(
                GraphAtParameters(self._graph, params, rows[part]), rule, scenarios
            )
            means = [(total / mass)[:, 0] for total, mass in sums]
            chunks.append([np.broadcast_to(m, (len(m), len(rows[part]))) for m in means])
        return np.concatenate(chunks, axis=2)

    def _choose_rules(
        self, params: Sequence[Array], scenarios: Sequence[Scenario]
    ) -> RulesByPurpose:
        """Product rules if they converge while they are affordable, and otherwise Sobol's points.

        The order rises until the integrals of a few rows stop changing.
        """
        row_count, model = len(self._graph.sample), self._terms.model
        scale = model.family.unit(model.data.y)
        rows = np.argsort(self._ranks)[np.linspace(0, row_count - 1, _PROBED_ROWS).astype(int)]
        affordable = min(_MOST_ROW_POINTS, max(_MOST_POINTS / row_count, _FEW_POINTS))
        tried: dict[ProductRule, Array] = {}
        changes = [np.inf]  # from each order to the next
        for order in _ORDERS:
            rule = ProductRule(order, self._dimensions)
            if self.size(rule) > affordable or changes[-1] < _CONVERGED:
                break
            previous = [*tried.values()][-1:]
            tried[rule] = self._integrate_at_fit(params, scenarios, rule, rows) / scale
            changes += [_distance(tried[rule], values) for values in previous]
        if len(changes) > 3 and not changes[-1] < max(changes[-2], 0.5):  # large, and growing
            raise self._no_finite_mean()
        sobol = RulesByPurpose(
            estimate=SobolRule.of(_ESTIMATE_POINTS, row_count, 32, self._dimensions),
            slopes=SobolRule.of(_SLOPE_POINTS, row_count, 2, self._dimensions),
            draws=SobolRule.of(_DRAW_POINTS, row_count, 2, self._dimensions),
        )
        if not changes[-1] < _FOR_ESTIMATE:
            self._check_tails(params, scenarios, rows)
            return sobol
        finest = [*tried][-1]
        # A continuous mediator's nodes must also follow its density as a draw moves it.
        least_order = 5 if any(not family.is_discrete for family in self._families) else 2
        accurate = (r for r in tried if _distance(tried[r], tried[finest]) < _FOR_DRAWS)
        coarse = next(
            (r for r in accurate if r.order >= least_order),
            ProductRule(least_order, self._dimensions),
        )
        # The coarse product rule is preferred while it has only a few times Sobol's points.
        if self.size(coarse) * min(row_count, _SUBSET_ROWS) <= 4 * _DRAW_POINTS:
            return RulesByPurpose(finest, coarse, coarse)
        slopes = coarse if self.size(coarse) * row_count <= 8 * _SLOPE_POINTS else sobol.slopes
        return RulesByPurpose(finest, slopes, sobol.draws)

    def _check_tails(
        self, params: Sequence[Array], scenarios: Sequence[Scenario], rows: Array
    ) -> None:
        """Refuse a log link's mean if, in the median row, one point makes up much of it.

        Sobol's points give a number even for an infinite integral, and that is how it shows.
        """
        if not self._is_mean or self._terms.model.family.is_bounded:
            return
        rule = SobolRule(_TAIL_POINTS, self._dimensions)
        for mixture in self.mixtures(
            self.joint_distribution(GraphAtParameters(self._graph, params, rows), rule), scenarios
        ):
            means = np.exp(mixture.eta[0, :, 0] - mixture.eta.max())  # (points, rows)
            if not np.median(means.max(axis=0) / means.sum(axis=0)) < _LARGEST_SHARE:
                raise self._no_finite_mean()

    def _no_finite_mean(self) -> MediationError:
        names = listing(dict.fromkeys(self._graph.variables[j].column for j in self.summed))
        return MediationError(
            f"The outcome has no finite mean at the fitted values: its prediction grows faster in "
            f"{names} than the mediators' tails fall. Let them enter the outcome formula through "
            "log1p() or another slowly growing term, or use outcome_family='gaussian'."
        )


def _distance(first: Array, second: Array) -> float:
    """The mean absolute difference over rows, in the worst scenario and component."""
    return float(np.abs(first - second).mean(axis=2).max())
