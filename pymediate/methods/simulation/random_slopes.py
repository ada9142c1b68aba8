"""The four means where either model has random slopes, averaged over the population of groups.

The mediator's predictor has the random part U = z_M' u, and the outcome's V = z_Y(t, m)' v, where u
and v are a group's normal random effects and the z are the columns that they multiply. With h the
outcome's inverse link,

    y(t, s) = mean over rows i of E h(eta(t, M, x_i) + V),    M drawn under s, given U.

Without a covariance between u and v, the marginal families integrate U and V out separately.
Otherwise the mediator's value says something about V. Let Z be the standard score of the mediator
itself if it is Gaussian, and otherwise of U. Then V given M = m is taken to be normal, with

    mean = lambda E[Z | m],    variance = var(V) - lambda^2 (1 - var(Z | m)),    lambda = cov(V, Z).

That is exact for a Gaussian mediator or a linear outcome, and otherwise good to about four digits.
In linear models it adds cov(a_j, b_j), the covariance of the groups' slopes on the two paths, to
the ACME (Kenny, Korchmaros and Bolger 2003). The extension to other families is this package's own.

An ``eta`` here holds the fixed predictor in ``eta[0]``, and the columns z in ``eta[1:]``.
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


class _MediatorScore(NamedTuple):
    """The SD by which Z is standardized, with E[Z | m] and var(Z | m)."""

    sd: Array
    mean: Array | float = 0.0
    variance: Array | float = 0.0


class RandomSlopes(ModelBased):
    """If u and v covary, the four means are followed by the four with that covariance at zero."""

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
        """The pairs (a, b) for which cov(v_a, u_b) is among the outcome's last parameters."""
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
            by_arm = [self._mean_over_nodes(at, s, cases) for s in (0, 1)]
        else:
            by_arm = [[self._mean_on_line(at, t, s, covary) for covary, t in cases] for s in (0, 1)]
        rows = at.outcome_eta.shape[2:]
        means = np.array(by_arm).reshape(2, len(cases) // 2, 2, -1, *rows)
        # s: mediator's arm, h: with or without the covariance, t: outcome's arm, c: component,
        # d: draw, r: row.
        return np.einsum("shtcdr->hctsdr", means).reshape(-1, *rows)

    def _mediator_sd(self, at: Prediction, s: int) -> Array:
        """Of a Gaussian mediator: the root of its error's variance plus var(U)."""
        family, extra = self.mediator_model.family, at.mediator_extra
        if isinstance(family, MarginalGaussian):
            return np.exp(family.log_sd(at.mediator_eta[s], extra))
        return np.exp(extra)

    def _covariance(self, at: Prediction, s: int, outcome: Array) -> Array:
        """cov(V, U) = sum of cov(v_a, u_b) z_Ya z_Mb, with z_Y from the predictor ``outcome``."""
        entries = zip(self.crossings, at.outcome_extra[-len(self.crossings) :], strict=True)
        mediator = at.mediator_eta[s]
        return np.asarray(sum(c * outcome[1 + a] * mediator[1 + b] for (a, b), c in entries))

    def _mean_on_line(self, at: Prediction, t: int, s: int, covary: bool) -> Array:
        """Each row's mean ``(components, draws, rows)``, where eta and z_Y are linear in m."""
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
            return self._conditional_mean(
                at, s, eta + slope * sd * score, covary, _MediatorScore(sd, score)
            )

        if outcome.latent:
            steepest = np.abs(slope[0] * sd).max() + 2 * np.sqrt(
                self._slope_variance(at, slope * sd)
            )
            rule = zip(*normal_rule(float(steepest) / 2), strict=True)
            return np.asarray(sum(weight * at_score(score) for score, weight in rule))
        # A count's log mean is c + b z + a z^2 / 2, found here from three values. The count then
        # has the mean exp(c + b^2 / (2 (1 - a))) / sqrt(1 - a), and none if a >= 1.
        low, middle, high = (np.log(at_score(score)) for score in (-1, 0, 1))
        precision = 1 - (low + high - 2 * middle)
        return np.exp(middle + (high - low) ** 2 / (8 * precision)) / np.sqrt(precision)

    def _slope_variance(self, at: Prediction, slope: Array) -> float:
        family = self.outcome_model.family
        assert isinstance(family, Marginal)
        return float(family.random_variance(slope, at.outcome_extra).max())

    def _mean_over_nodes(self, at: Prediction, s: int, cases: Sequence[tuple[bool, int]]) -> Array:
        """``(cases, components, draws, rows)``; a case is whether u and v covary, and the arm t."""
        assert self.nodes is not None
        total: Array = np.zeros(1)
        mass: Array = np.zeros(1)
        for k, (weight, score) in enumerate(self._at_nodes(at, s)):
            if weight.max() > self._negligible:
                eta = self.node_eta(at, k)
                values = [
                    self._conditional_mean(at, s, eta[t], covary, score) for covary, t in cases
                ]
                total, mass = total + weight * np.array(values), mass + weight
        return total / mass

    def _conditional_mean(
        self, at: Prediction, s: int, eta: Array, covary: bool, score: _MediatorScore
    ) -> Array:
        """E[h(eta + V) | M = m]; ``loading`` is lambda."""
        family, extra = self.outcome_model.family, at.outcome_extra
        if not isinstance(family, Marginal):
            return family.mean(eta, extra)
        loading = self._covariance(at, s, eta) / score.sd if covary else np.zeros(1)
        if family.identity_link:
            return eta[:1] + loading * score.mean
        variance = family.random_variance(eta, extra)
        loading = np.clip(loading, -np.sqrt(variance), np.sqrt(variance))  # a draw may overshoot
        centre = eta[:1] + loading * score.mean
        residual_sd = np.sqrt(np.maximum(variance - loading**2 * (1 - score.variance), 0))
        if family.latent is LOGISTIC:
            return LOGISTIC.quickly_smoothed_cdf(centre, residual_sd)
        return family.given.mean_over_normal(centre, residual_sd, extra)

    def _at_nodes(self, at: Prediction, s: int) -> Iterator[tuple[Array, _MediatorScore]]:
        """Each node's weight, and the moments of Z there.

        For a binary or count mediator with random effects these come from Bayes' rule: the
        integrals of z^j P(m | U = sd z) phi(z), for j = 0, 1, 2.
        """
        assert self.nodes is not None
        family, eta, extra = self.mediator_model.family, at.mediator_eta[s], at.mediator_extra
        nodes = zip(self.nodes.values[:, None], self.nodes.weights, strict=True)
        if family.identity_link:
            sd = self._mediator_sd(at, s)
            for value, weight in nodes:
                score = (value - eta[0]) / sd[0]
                yield weight * normal_density(score) / sd[0], _MediatorScore(sd[0], score)
        elif isinstance(family, Marginal):
            sd = np.sqrt(family.random_variance(eta, extra) + 1e-8)  # a divisor, so never zero
            points, point_weights = normal_rule(float(sd.max()))
            given, powers = eta[:1, None] + sd * points[:, None, None], np.vander(points, 3, True).T
            for value, _ in nodes:
                density = np.exp(family.given.log_density(value, given, extra))
                mass, first, second = np.tensordot(powers * point_weights, density, 1)
                score = first / (mass + TINY)
                yield mass, _MediatorScore(sd, score, second / (mass + TINY) - score**2)
        else:
            yield from (
                (weights[s], _MediatorScore(np.ones(1))) for weights in self.node_weights(at)
            )
