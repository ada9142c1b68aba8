"""Model-based mediation with one mediator (Imai, Keele and Tingley 2010, Theorem 1).

    y(t, s) = mean over rows i of the integral of h(eta(t, m, x_i)) dF(m | s, x_i)

Here eta is the outcome model's linear predictor, h its inverse link, and F the mediator model's
distribution. Their algorithm samples the mediator; here ``means`` takes each row's integral in one
of three ways. The first two need eta = alpha + beta m, where alpha and beta depend on t and x_i.

    h is the identity    alpha + beta E[M | s, x_i]
    M is Gaussian        E h(alpha + beta mu(s, x_i) + beta sigma z), with z standard normal
    otherwise            sum_k w_k h(eta(t, m_k, x_i)) / sum_k w_k,  with w_k = v_k f(m_k | s, x_i)

The nodes m_k are the mediator's levels, with v_k = 1, or those of ``quadrature.py``. ``averaged``
takes the mean over rows. If both models are linear it averages the design first, which is equal.

``several/estimator.py`` gives the same means for any graph of mediators, so also for one. Both
exist because this one keeps about eight digits in every draw, and has shortcuts that make it
faster; the rules for a graph may keep only three or four.
``tests/methods/simulation/test_engines.py`` holds each against the other.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.formula.matrices import Design
from pymediate.design.sample import Sample
from pymediate.families import Family
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.effects import reported_contrasts
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.base import Estimator
from pymediate.methods.regressions.predictor import ColumnMeans, Predictor, fit_response
from pymediate.methods.simulation.linear_resamples import LinearResamples
from pymediate.methods.simulation.quadrature import (
    NodeFinder,
    Nodes,
    chebyshev_compress,
    no_finite_mean,
)

_ROUNDING = 1e-11  # the relative distance from a line that is put down to rounding
_UNDERFLOW = 1e-290  # below this, a density has too few digits to compare


@dataclass(frozen=True)
class Prediction:
    """Both models at some draws of the parameters, on some rows.

    Each ``eta`` is ``(2 arms, predictors, draws, rows)``, and each ``extra`` holds the family's
    other parameters, ``(extras, draws, 1)``; a Gaussian's is log sigma. ``outcome_eta`` lacks the
    mediator's terms, whose ``coefficients`` are ``(predictors, draws, columns)``.
    """

    mediator_eta: Array
    mediator_extra: Array
    outcome_eta: Array
    outcome_extra: Array
    coefficients: Array
    rows: Selection


class ModelBased(ModelStatistic, Estimator):
    """y00, y01, y10 and y11, for each component of the outcome.

    Where a closed form applies, ``line`` holds the intercept and slope of the outcome's columns in
    the mediator. Otherwise ``nodes`` holds their values at the m_k. The other is None.
    """

    mediator_model: Regression
    outcome_model: Regression

    def __init__(self, sample: Sample, outcome_family: Family | None = None) -> None:
        super().__init__(sample)
        design = sample.design(sample.mediator_formula.terms)
        self.mediator_model = fit_response(sample, "mediator", design)
        self.mediator = Predictor(self.mediator_model, design, sample.settings)
        design = sample.design(sample.outcome_formula.terms)
        self.outcome_model = fit_response(sample, "outcome", design, outcome_family)
        self.outcome = Predictor(
            self.outcome_model, design, sample.settings, [sample.mediator.column]
        )
        self.models = self.regressions = [self.mediator_model, self.outcome_model]
        finder = NodeFinder(sample.mediator, self.mediator, self.outcome, design)
        self.line, self.nodes = self._choose_rule(sample, design, finder)
        if not self._linear:
            self.held = [*sample.settings[0], sample.mediator.column]
        self.row_cost = self._row_cost()
        if self.row_cost == 0 and len(self.mediator_model.params) < 8:
            self.block = 512  # so little is fitted that the calls themselves would take most time
        with np.errstate(all="ignore"):
            if not np.isfinite(self.estimate).all() or self._diverges():
                raise no_finite_mean(sample.mediator)

    @property
    def _linear(self) -> bool:
        """Whether the outcome's design can be averaged before any draw."""
        families = self.mediator_model.family, self.outcome_model.family
        return all(f.identity_link for f in families) and self.outcome.pattern_count == 1

    @property
    def needs_only_means(self) -> bool:
        """Whether nothing else of the mediator's distribution bears on the effects."""
        return self.line is not None and self.outcome_model.family.identity_link

    def _row_cost(self) -> float:
        """The work for one row and draw, where a logit's closed form takes 1."""
        if self._linear:
            return 0.0 if self.nodes is None else 0.5
        components = len(self.outcome_model.params) - self.outcome_model.data.coefficient_count
        cost = max(components, 1) * self.outcome_model.family.cost
        return cost * (1.0 if self.nodes is None else len(self.nodes.values) / 3)

    @property
    def contrasts(self) -> Array:
        return reported_contrasts(len(self.estimate))

    def sort_key(self) -> Array:
        if self._linear:
            return self.mediator.predict(self.fitted[0], slice(None))[0][0, 0, 0]
        return super().sort_key()

    def _choose_rule(
        self, sample: Sample, design: Design, finder: NodeFinder
    ) -> tuple[Array | None, Nodes | None]:
        """``line`` and ``nodes``."""
        mediator, outcome = self.mediator_model.family, self.outcome_model.family
        if not mediator.categories and (mediator.identity_link or outcome.identity_link):
            line = self._find_line(sample, design, finder)
            if line is not None:
                return line, None
        return None, finder.exact()

    def _find_line(self, sample: Sample, design: Design, finder: NodeFinder) -> Array | None:
        """``(arms, intercept and slope, patterns, columns)`` if the columns are linear in m.

        They are tested across the observed range, at two quantiles, and in the model's far tails.
        """
        low, high, _ = finder.span()
        ends = self.mediator_model.family.from_coordinate(np.array([low, high]))[0]
        observed = sample.mediator.values
        count = 40 if self.outcome.pattern_count < 1000 else 3
        inside = np.linspace(observed.min(), observed.max(), count)
        probes = np.concatenate([inside, ends, np.quantile(observed, [0.37, 0.5])])
        table = self.outcome.tabulate(design, sample.mediator.to_column(probes))
        if not np.isfinite(table).all():
            return None
        slope = (table[:, count - 1] - table[:, 0]) / (inside[-1] - inside[0])
        intercept = table[:, 0] - slope * inside[0]
        on_line = intercept[:, None] + probes[:, None, None] * slope[:, None]
        if (np.abs(table - on_line) > _ROUNDING * np.abs(table).max(axis=(0, 1, 2))).any():
            return None
        self.outcome.check_identified(table[:, [0, count - 1]])
        return np.stack([intercept, slope], axis=1)

    def _diverges(self) -> bool:
        """Whether any row's integrand still grows at the last node; the rule saw only some rows."""
        outcome = self.outcome_model.family
        bounded = self.mediator_model.family.categories or outcome.is_bounded
        if self.nodes is None or bounded or outcome.identity_link:
            return False
        at = self.predict(self.fitted, slice(None))
        before, after = (
            self._node_weight(at, k) / self.nodes.weights[k] * self._node_mean(at, k).max(axis=0)
            for k in (-2, -1)
        )
        return bool((after > np.maximum(before, _UNDERFLOW)).any())

    def predict(self, params: Sequence[Array], rows: Selection) -> Prediction:
        return Prediction(
            *self.mediator.predict(params[0], rows),
            *self.outcome.predict(params[1], rows),
            self.outcome.free_coefficients(params[1]),
            rows,
        )

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """``(draws, 4 x components)``: the mean over rows of ``means``."""
        if not self._linear:
            return super().averaged(params, over)
        predictors = self.mediator, self.outcome
        at_means = self._predict_at_means(
            params, [predictor.column_means(over) for predictor in predictors]
        )
        if self.line is not None:
            return self.means(at_means)[:, :, 0].T
        # What is left is a smooth function of the mediator's mean: a few points stand for the rows.
        total = np.zeros((2, 2, len(params[0])))
        sd = float(np.exp(at_means.mediator_extra.min()))
        for rows, row_share in over.chunks(len(params[0]) // 4):
            centres = self.mediator.predict(params[0], rows)[0]
            points, point_weights = chebyshev_compress(centres[:, 0], row_share, sd)
            means = self.means(replace(at_means, mediator_eta=points[:, None]))
            total += np.sum(means.reshape(2, *points.shape) * point_weights, axis=-1)
        return total.reshape(4, -1).T

    def _predict_at_means(
        self, params: Sequence[Array], means: Sequence[ColumnMeans]
    ) -> Prediction:
        """For one row that has the mean of each design column."""
        return Prediction(
            self.mediator.average(params[0], means[0]),
            self.mediator_model.data.split(params[0])[1],
            self.outcome.average(params[1], means[1]),
            np.empty(0),
            self.outcome.free_coefficients(params[1]),
            slice(None),
        )

    @cached_property
    def _linear_resamples(self) -> LinearResamples | None:
        """The shortcut for resamples, if both models are plain least squares and small."""
        predictors = self.mediator, self.outcome
        is_plain = (
            self._linear and self.line is not None and self.outcome_model.family.name == "gaussian"
        )
        is_plain &= all(type(model) is Regression for model in self.regressions)
        if is_plain and LinearResamples.is_small(predictors):
            return LinearResamples(predictors, self.weights)
        return None

    def from_counts(self, counts: Array) -> Array:
        if self._linear_resamples is None:
            return super().from_counts(counts)
        return self.means(self._predict_at_means(*self._linear_resamples.refit(counts)))[:, :, 0].T

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        return self.means(self.predict(params, rows))

    def means(self, at: Prediction) -> Array:
        """Each row's integral, ``(4 x components, draws, rows)``, in the order component, t, s."""
        outcome = self.outcome_model.family
        if self.line is not None:
            means = np.stack(list(self._closed_form_means(at)), axis=1)
            return means.reshape(-1, *at.outcome_eta.shape[2:])
        total: Array = np.zeros(1)
        mass: Array = np.zeros(1)
        for k, weight in enumerate(self.node_weights(at)):
            # An identity link lets the rest of the predictor stay outside the sum.
            value = self._mediator_terms(at, k) if outcome.identity_link else self._node_mean(at, k)
            term = value[:, None] * weight[None, :, None]
            total = term if k == 0 else np.add(total, term, out=total)
            mass = mass + weight
        total /= mass[None, :, None]
        if outcome.identity_link:
            total += at.outcome_eta[:, None]
        # t: outcome's arm, s: mediator's arm, c: component, d: draw, r: row.
        return np.einsum("tscdr->ctsdr", total).reshape(-1, *total.shape[3:])

    def _closed_form_means(self, at: Prediction) -> Iterator[Array]:
        family = self.outcome_model.family
        for t in (0, 1):
            for eta, sd in self.predictor_moments(at, t):
                yield (
                    eta
                    if family.identity_link
                    else family.mean_over_normal(eta, sd, at.outcome_extra)
                )

    def predictor_moments(self, at: Prediction, t: int) -> Iterator[tuple[Array, Array]]:
        """For s = 0, 1: alpha + beta E[M | s, x], and beta sigma, the predictor's signed SD.

        Under an identity link the SD is not needed, and the second value is beta alone.
        """
        assert self.line is not None
        intercept, slope = (
            self.outcome.free_part(at.coefficients, e, at.rows) for e in self.line[t]
        )
        base = at.outcome_eta[t] + intercept
        linear = self.outcome_model.family.identity_link
        spread = slope if linear else slope * np.exp(at.mediator_extra)
        for eta in at.mediator_eta:
            centre = slope * self.mediator_model.family.mean(eta, at.mediator_extra)
            yield np.add(centre, base, out=centre), spread

    def node_weights(self, at: Prediction) -> Iterator[Array]:
        """For each node, w_k under each arm s: ``(2, draws, rows)``."""
        assert self.nodes is not None
        family = self.mediator_model.family
        if family.categories:
            by_arm = [family.probabilities(eta, at.mediator_extra) for eta in at.mediator_eta]
            return iter(np.stack(by_arm, axis=1))
        return (self._node_weight(at, k) for k in range(len(self.nodes.values)))

    def _node_weight(self, at: Prediction, k: int) -> Array:
        assert self.nodes is not None
        family, value = self.mediator_model.family, self.nodes.values[[k]]
        density = np.empty((2, *at.mediator_eta.shape[2:]))
        for out, eta in zip(density, at.mediator_eta, strict=True):
            np.exp(family.log_density(value, eta, at.mediator_extra), out=out)
        density *= self.nodes.weights[k]
        return density

    def _mediator_terms(self, at: Prediction, k: int) -> Array:
        """What the mediator's terms add to the outcome's predictor at node k, in each arm t."""
        assert self.nodes is not None
        entries = self.nodes.table[:, k]
        return np.stack([self.outcome.free_part(at.coefficients, e, at.rows) for e in entries])

    def node_eta(self, at: Prediction, k: int) -> Array:
        """The outcome's predictor at a node: ``(2 arms, predictors, draws, rows)``."""
        return at.outcome_eta + self._mediator_terms(at, k)

    def _node_mean(self, at: Prediction, k: int) -> Array:
        """h(eta) at node k: ``(2 arms, components, draws, rows)``."""
        family = self.outcome_model.family
        return np.stack([family.mean(eta, at.outcome_extra) for eta in self.node_eta(at, k)])
