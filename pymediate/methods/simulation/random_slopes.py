"""The four means where either model has random slopes, averaged over the population of groups.

A row's spread then depends on its treatment and its mediator. With slopes on both paths, the
outcome's random part also covaries with the mediator's; in linear models that adds cov(a_j, b_j)
to the ACME (Kenny, Korchmaros and Bolger 2003).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.design.multilevel import groups_with_slope, linked_groups
from pymediate.design.sample import Sample
from pymediate.families.latent import LOGISTIC, normal_density, normal_rule
from pymediate.families.marginal import Marginal, MarginalGaussian
from pymediate.fitting.multilevel.correlated_effects import LinkedPopulation
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.methods.simulation.estimator import ModelBased, Prediction


class _Normal(NamedTuple):
    """A Gaussian mediator itself, or else the random part of a mediator's predictor.

    Given the mediator its standard score has the mean ``score`` and the variance ``left``. Taking
    it to be normal is exact if either model is linear, and otherwise good to about four digits.
    """

    sd: Array
    score: Array | float = 0.0
    left: Array | float = 0.0


class RandomSlopes(ModelBased):
    """With ``crossings``, the four means are followed by those of slopes that did not covary."""

    def __init__(self, sample: Sample) -> None:
        self._slope_varies = bool(
            groups_with_slope(sample.formulas.outcome, sample.formulas.causes[1])
        )
        first_path = groups_with_slope(sample.formulas.modelled[0], sample.treatment)
        self.has_both_paths = bool(set(first_path) & set(linked_groups(sample)))
        # Under a log link a rare value can carry much of the mean.
        self._negligible = 1e-9 if sample.outcome.categorical else 0.0
        super().__init__(sample)

    @property
    def _linear(self) -> bool:
        return False

    @cached_property
    def crossings(self) -> Sequence[tuple[int, int]]:
        model = self.outcome_model
        if isinstance(model, MixedRegression) and isinstance(model.population, LinkedPopulation):
            return model.population.crossings
        return []

    def _row_cost(self) -> float:
        is_linear = self.outcome_model.family.identity_link
        cost = (2.0 if is_linear else 40.0) if self.nodes is None else float(len(self.nodes.values))
        if not self.crossings:
            return cost
        return cost * (2 if self.mediator_model.family.identity_link else 4)

    def means(self, at: Prediction) -> Array:
        covarying = [True, False] if self.crossings else [False]
        cases = [(covary, t) for covary in covarying for t in (0, 1)]
        by_arm: list[Array] | list[list[Array]]
        if self.line is None:
            by_arm = [self._summed(at, s, cases) for s in (0, 1)]
        else:
            by_arm = [[self._straight(at, t, s, covary) for covary, t in cases] for s in (0, 1)]
        rows = at.outcome_eta.shape[2:]
        means = np.array(by_arm).reshape(2, len(cases) // 2, 2, -1, *rows)
        return np.einsum("shtcdr->hctsdr", means).reshape(-1, *rows)

    def _mediator_sd(self, at: Prediction, s: int) -> Array:
        family, extra = self.mediator_model.family, at.mediator_extra
        if isinstance(family, MarginalGaussian):
            return np.exp(family.log_sd(at.mediator_eta[s], extra))
        return np.exp(extra)

    def _covariance(self, at: Prediction, s: int, outcome: Array) -> Array:
        """Of the random parts of the mediator's predictor and of this one of the outcome's."""
        entries = zip(self.crossings, at.outcome_extra[-len(self.crossings) :], strict=True)
        mediator = at.mediator_eta[s]
        return np.asarray(sum(c * outcome[1 + a] * mediator[1 + b] for (a, b), c in entries))

    def _straight(self, at: Prediction, t: int, s: int, covary: bool) -> Array:
        """``(components, draws, rows)``, with the outcome's predictor a line in the mediator."""
        assert self.line is not None
        mediator, outcome = self.mediator_model.family, self.outcome_model.family
        intercept, slope = (
            self.outcome.free_part(at.coefficients, entry, at.rows) for entry in self.line[t]
        )
        centre = mediator.mean(at.mediator_eta[s], at.mediator_extra)
        eta = at.outcome_eta[t] + intercept + slope * centre
        if outcome.identity_link and not covary:
            return eta[:1]
        if outcome.identity_link:
            # Stein's lemma: the covariance with a count is that with its log mean, times its mean.
            factor = 1 if mediator.identity_link else centre
            return eta[:1] + self._covariance(at, s, slope) * factor
        sd = self._mediator_sd(at, s)
        if not self._slope_varies:
            return outcome.mean_over_normal(eta, slope[: outcome.predictors] * sd, at.outcome_extra)

        def at_score(score: float) -> Array:
            return self._given(at, s, eta + slope * sd * score, covary, _Normal(sd, score))

        if outcome.latent:
            steepest = np.abs(slope[0] * sd).max() + 2 * np.sqrt(
                self._slope_variance(at, slope * sd)
            )
            rule = zip(*normal_rule(float(steepest) / 2), strict=True)
            return np.asarray(sum(weight * at_score(score) for score, weight in rule))
        # A count's log mean is quadratic in the score. If it bends too much there is no mean.
        low, middle, high = (np.log(at_score(score)) for score in (-1, 0, 1))
        room = 1 - (low + high - 2 * middle)
        return np.exp(middle + (high - low) ** 2 / (8 * room)) / np.sqrt(room)

    def _slope_variance(self, at: Prediction, slope: Array) -> float:
        family = self.outcome_model.family
        assert isinstance(family, Marginal)
        return float(family.random_variance(slope, at.outcome_extra).max())

    def _summed(self, at: Prediction, s: int, cases: Sequence[tuple[bool, int]]) -> Array:
        """The same over nodes, for each case."""
        assert self.nodes is not None
        total: Array = np.zeros(1)
        mass: Array = np.zeros(1)
        for k, (weight, normal) in enumerate(self._at_nodes(at, s)):
            if weight.max() > self._negligible:
                eta = self.node_eta(at, k)
                values = [self._given(at, s, eta[t], covary, normal) for covary, t in cases]
                total, mass = total + weight * np.array(values), mass + weight
        return total / mass

    def _given(self, at: Prediction, s: int, eta: Array, covary: bool, normal: _Normal) -> Array:
        """The outcome's mean at one value of the mediator."""
        family, extra = self.outcome_model.family, at.outcome_extra
        if not isinstance(family, Marginal):
            return family.mean(eta, extra)
        pull = self._covariance(at, s, eta) / normal.sd if covary else np.zeros(1)
        if family.identity_link:
            return eta[:1] + pull * normal.score
        variance = family.random_variance(eta, extra)
        pull = np.clip(pull, -np.sqrt(variance), np.sqrt(variance))  # a draw's need not fit
        centre = eta[:1] + pull * normal.score
        rest = np.sqrt(np.maximum(variance - pull**2 * (1 - normal.left), 0))
        if family.latent is LOGISTIC:
            return LOGISTIC.quickly_smoothed_cdf(centre, rest)
        return family.given.mean_over_normal(centre, rest, extra)

    def _at_nodes(self, at: Prediction, s: int) -> Iterator[tuple[Array, _Normal]]:
        """Each node's weight, and what it says of the mediator's normal part."""
        assert self.nodes is not None
        family, eta, extra = self.mediator_model.family, at.mediator_eta[s], at.mediator_extra
        nodes = zip(self.nodes.values[:, None], self.nodes.weights, strict=True)
        if family.identity_link:
            sd = self._mediator_sd(at, s)
            for value, weight in nodes:
                score = (value - eta[0]) / sd[0]
                yield weight * normal_density(score) / sd[0], _Normal(sd[0], score)
        elif isinstance(family, Marginal):
            sd = np.sqrt(family.random_variance(eta, extra) + 1e-8)
            points, chances = normal_rule(float(sd.max()))
            given, powers = eta[:1, None] + sd * points[:, None, None], np.vander(points, 3, True).T
            for value, _ in nodes:
                density = np.exp(family.given.log_density(value, given, extra))
                mass, first, second = np.tensordot(powers * chances, density, 1)
                score = first / (mass + TINY)
                yield mass, _Normal(sd, score, second / (mass + TINY) - score**2)
        else:
            yield from ((weights[s], _Normal(np.ones(1))) for weights in self.node_weights(at))
