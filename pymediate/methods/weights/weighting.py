"""Each row's weights, from the propensity score models (Hong 2010).

Let y(t, s) be E[Y(t, M(s))]. A row of arm t, with the sampling or resampling weight v, has two:

    plain = v P(t) / P(t | X)                                     for y(t, t),
    cross = v P(t) / P(t | X) * f(M | 1 - t, X) / f(M | t, X)     for y(t, 1 - t).

P(t) / P(t | X) is the stabilised inverse probability of treatment weight, and is 1 without a
treatment model. The last factor is the ratio of mediator probabilities. Trimming caps each product
before v multiplies it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import Array, row_chunks, shares, weighted_variance
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.methods.weights.propensity import (
    MediatorModels,
    ModelOnRows,
    Unmatched,
    add_estimation_error,
    linear_scores,
    log_densities,
    parameter_jacobians,
)
from pymediate.methods.weights.strata import Strata, log_proportions, nest, stratify

_IMPOSSIBLE = np.log(1e-8)  # under separation, a log density below this stands for zero density


@dataclass(frozen=True)
class LogWeights:
    """The factors of the weights, as logs, each ``(draws, rows)``.

    ``own`` is log f(M | T, X), ``other`` is log f(M | 1 - T, X), and ``treatment`` is log(P(T) /
    P(T | X)). One that is the same in every draw may have a single row.
    """

    own: Array
    other: Array
    treatment: Array


@dataclass(frozen=True)
class WeightScheme:
    """How models become weights: directly, unless there are strata."""

    strata: int | None = None
    nested: bool = True
    treatment_strata: int | None = None
    trim: float | None = None
    post_treatment: bool = False
    weighted_arms: tuple[int, ...] = (1, 0)


@dataclass(frozen=True)
class Concentration:
    """How unequal one arm's cross weights w are, when scaled to mean one. ``effective`` is the
    effective sample size, (sum w)^2 / sum w^2."""

    rows: int
    effective: float
    largest: float


class Weighting:
    """What every source of weights shares, and what the diagnostics read.

    An argument ``weights`` is v for a block of resamples, ``(draws, rows)``, or None for the
    sample.
    """

    unmatched: Sequence[Unmatched] = ()
    regressions: Sequence[Regression] = ()
    mediator: MediatorModels | None = None  # where one regression serves each arm
    treatment: Regression | None = None
    trim: float | None = None
    has_densities = True  # rather than only their ratio

    def __init__(self, sample: Sample) -> None:
        self.arm, self.weights = sample.arm, sample.weights

    @cached_property
    def fitted(self) -> LogWeights:
        return self.estimate(None)

    @property
    def cross_weights(self) -> Array:
        """The fitted weights for y(t, 1 - t), with mean one in each arm."""
        cross = self.final(self.fitted, None)[1][0]
        return cross / (np.bincount(self.arm, cross) / np.bincount(self.arm))[self.arm]

    @cached_property
    def concentration(self) -> list[Concentration]:
        weights = self.cross_weights
        by_arm = [weights[self.arm == arm] for arm in (0, 1)]
        return [Concentration(len(w), w.sum() ** 2 / np.sum(w**2), w.max()) for w in by_arm]

    @cached_property
    def plain_weights(self) -> Array:
        """The fitted weights for y(t, t): the treatment's, times any sampling weights."""
        return self.final(self.fitted, None)[0][0]

    def plain_size(self, arm: int) -> float:
        """The arm's effective size under the treatment's and the sampling weights alone."""
        return float(1 / np.sum(shares(self.plain_weights[self.arm == arm]) ** 2))

    def refit(self, weights: Array | None) -> LogWeights:
        return self.fitted if weights is None else self.estimate(weights)

    def estimate(self, weights: Array | None) -> LogWeights:
        """Fit the models under these row weights, and evaluate them on every row."""
        raise NotImplementedError

    def scores(self) -> Array:
        """``(2 arms, scores, rows)``: every row's propensity scores on the linear scale."""
        raise NotImplementedError

    def carry(self, influence: Array, by_density: Array | None, by_ratio: Array | None) -> None:
        """Add the error of the estimated weights to a statistic's ``influence``, in place.

        All three arrays are ``(rows, k)``. On entry ``influence`` takes the weights as known, so it
        is also the statistic's derivative in each row's log treatment weight. ``by_density`` is the
        derivative in log f(M | T, X), and ``by_ratio`` that in the log ratio of the densities.
        """
        raise NotImplementedError

    def final(self, logs: LogWeights, weights: Array | None) -> tuple[Array, Array]:
        """The plain and the cross weights, each ``(draws, rows)``."""
        weights = self.weights[None] if weights is None else weights
        plain = np.exp(logs.treatment)
        cross = np.exp(logs.treatment + logs.other - logs.own)
        return self.capped(plain, weights) * weights, self.capped(cross, weights) * weights

    def capped(self, values: Array, weights: Array) -> Array:
        """``values`` ``(draws, rows)``, trimmed within each arm and draw.

        If ``trim`` is above 1 the cap is that multiple of their mean, and otherwise it is that
        quantile. The mean and the quantile are weighted by ``weights``.
        """
        if self.trim is None:
            return values
        values = np.broadcast_to(values, weights.shape).copy()
        for arm in (0, 1):
            in_arm, share = values[:, self.arm == arm], shares(weights[:, self.arm == arm])
            if self.trim > 1:
                cap = self.trim * np.sum(in_arm * share, axis=1, keepdims=True)
            else:
                order = np.argsort(in_arm, axis=1)
                below = np.cumsum(np.take_along_axis(share, order, 1), axis=1) < self.trim - 1e-12
                cap = np.take_along_axis(
                    in_arm, np.take_along_axis(order, below.sum(1)[:, None], 1), 1
                )
            values[:, self.arm == arm] = np.minimum(in_arm, cap)
        return values


class SharedRefits:
    """Lets weightings that have models in common refit each once for a block of resamples."""

    def __init__(self) -> None:
        self._shared: dict[int, dict[int, Array]] = {}

    @contextmanager
    def sharing(self, weights: Array | None) -> Iterator[None]:
        self._shared[id(weights)] = {}
        try:
            yield
        finally:
            self._shared.pop(id(weights), None)

    def params(self, model: Regression, weights: Array | None) -> Array:
        if weights is None:
            return model.params[None]
        known = self._shared.get(id(weights), {})
        if id(model) not in known:
            known[id(model)] = model.refit(weights)
        return known[id(model)]


class RegressionWeighting(Weighting):
    """Weights from regressions, used directly or to form strata."""

    mediator: MediatorModels

    def __init__(
        self,
        sample: Sample,
        mediator: MediatorModels,
        treatment: Regression | None,
        scheme: WeightScheme,
    ) -> None:
        super().__init__(sample)
        self.mediator, self.treatment, self.scheme = mediator, treatment, scheme
        self.trim, self.refits = scheme.trim, SharedRefits()
        self._level_count = len(sample.mediator.levels)
        self._levels = sample.mediator.values.astype(int) if scheme.strata else np.empty(0)
        self.regressions = [*mediator.models, *filter(None, [treatment])]
        self.unmatched = [*mediator.unmatched, *self._ruled_out(sample)]
        self.fitted_strata: dict[str, Sequence[Strata]] = {}  # on the "treatment" and "mediator"

    @cached_property
    def shifts(self) -> list[float]:
        """For each arm, the SD of its log ratio over the other arm's rows, which it must resemble.

        For a normal mediator that is the treatment's effect in residual SDs. It is zero where the
        weights are bounded: by a cap, or because the mediators are categorical.
        """
        if self.trim or all(model.family.categories for model in self.mediator.models):
            return [0.0, 0.0]
        log_ratio, plain = (self.fitted.own - self.fitted.other)[0], self.plain_weights
        return [weighted_variance(log_ratio, plain * (self.arm != arm)) ** 0.5 for arm in (0, 1)]

    def tail_freedom(self, arm: int) -> float:
        """The degrees of freedom of the variance of that arm's cross-weighted mean.

        They are (sum w^2)^2 / sum w^4 (Bell and McCaffrey 2002), but a sample understates the
        fourth moment. For lognormal weights whose log has the SD d, the ratio is n exp(-4 d^2),
        with n the arm's effective size. This package's own rule is twice that, with d from
        ``shifts``; the factor 2 was chosen by simulation, for 95% coverage.
        """
        return 2 * self.plain_size(arm) * float(np.exp(-4 * self.shifts[arm] ** 2))

    def _ruled_out(self, sample: Sample) -> Iterator[Unmatched]:
        """Rows whose arm, or whose mediator under the other arm, a model at its limit rules out."""
        models = self.mediator.models
        if any(model.separation for model in models):
            other = log_densities(self.mediator.other, [m.params[None] for m in models])[0]
            for arm in sorted(1 - weighted for weighted in self.scheme.weighted_arms):
                yield Unmatched(arm, other[self.arm == arm] < _IMPOSSIBLE, sample.mediator.name)
        if self.treatment and self.treatment.separation:
            for arm in (0, 1):
                rows = self.treatment.separation.exact[self.arm == arm]
                yield Unmatched(arm, rows, sample.treatment)

    def estimate(self, weights: Array | None) -> LogWeights:
        params_of = partial(self.refits.params, weights=weights)
        rows = self.weights[None] if weights is None else weights
        record = self.fitted_strata if weights is None else {}
        treatment = np.zeros((1, len(self.arm)))
        if self.treatment is not None:
            treatment = self._treatment_weights(params_of(self.treatment), rows, record)
        params = [params_of(model) for model in self.mediator.models]
        if self.scheme.strata:
            own, other = self._stratified(params, rows, rows * np.exp(treatment), record)
        else:
            own = log_densities(self.mediator.own, params)
            other = log_densities(self.mediator.other, params)
        return LogWeights(own, other, treatment)

    def _treatment_weights(
        self, params: Array, weights: Array, record: dict[str, Sequence[Strata]]
    ) -> Array:
        """log(P(T) / P(T | X)), ``(draws, rows)``. With strata, P(T | X) is the arm's proportion in
        the row's stratum, which gives marginal mean weighting through stratification."""
        assert self.treatment is not None
        treated = shares(weights) @ self.arm
        marginal = np.log(np.column_stack([1 - treated, treated]))[:, self.arm]
        count = self.scheme.treatment_strata
        if count is None:
            return marginal - self.treatment.data.log_density(params)
        log_weights = np.full(weights.shape, np.nan)
        for draw, score in enumerate(self.treatment.data.predict(params)[0][0]):
            if np.isfinite(score).all():
                strata = stratify(score, weights[draw], count, self.arm, 2)
                log_weights[draw] = marginal[draw] - log_proportions(
                    strata, self.arm, 2, weights[draw]
                )
                record["treatment"] = [strata]
        return log_weights

    def _stratified(
        self,
        params: Sequence[Array],
        weights: Array,
        balanced: Array,
        record: dict[str, Sequence[Strata]],
    ) -> tuple[Array, Array]:
        """log f(M | T, X) and log f(M | 1 - T, X) as proportions in strata, each ``(draws, rows)``.

        f(m | a, X) is the share of level m among the rows of arm a in the row's stratum, weighted
        by ``balanced``, the plain weights. Nested strata cut on the score under treatment and then
        on that under control, and serve both arms. Separate strata cut on arm a's score alone. With
        post-treatment covariates, the denominator has strata of its own within each arm.
        """
        arm, levels, level_count = self.arm, self._levels, self._level_count
        count = self.scheme.strata or 0
        scores = self._scores(params)[:, 0]
        own_scores = linear_scores(self.mediator.own, params)[0]
        # The first axis: under control, under treatment, and under the row's own arm.
        log_shares = np.full((3, *weights.shape), np.nan)
        usable = np.isfinite(np.hstack([*params, balanced])).all(axis=1)
        for draw in np.flatnonzero(usable):
            weight, cells = weights[draw], [np.where(arm == a, levels, -1) for a in (0, 1)]
            if self.scheme.nested:
                crossed = arm * level_count + levels
                used = [
                    nest(scores[1, draw], scores[0, draw], weight, count, crossed, 2 * level_count)
                ]
            else:
                used = [
                    stratify(scores[a, draw], weight, count, cells[a], level_count) for a in (0, 1)
                ]
            for a in (0, 1):
                within = balanced[draw] * (arm == a)
                log_shares[a, draw] = log_proportions(
                    used[a % len(used)], levels, level_count, within
                )
            log_shares[2, draw] = np.where(arm == 1, log_shares[1, draw], log_shares[0, draw])
            if self.scheme.post_treatment:
                for a in (0, 1):
                    rows = arm == a
                    used.append(
                        stratify(
                            own_scores[draw, rows], weight[rows], count, levels[rows], level_count
                        )
                    )
                    log_shares[2, draw, rows] = log_proportions(
                        used[-1], levels[rows], level_count, balanced[draw, rows]
                    )
            record["mediator"] = used
        return log_shares[2], np.where(arm == 1, log_shares[0], log_shares[1])

    def _scores(self, params: Sequence[Array]) -> Array:
        """``(2 arms, scores, draws, rows)``, without any post-treatment covariates."""
        own = linear_scores(self.mediator.baseline, params)
        other = linear_scores(self.mediator.other, params)
        return np.stack([np.where(self.arm == arm, own, other) for arm in (0, 1)])

    def scores(self) -> Array:
        return self._scores([model.params[None] for model in self.mediator.models])[:, :, 0]

    def carry(self, influence: Array, by_density: Array | None, by_ratio: Array | None) -> None:
        """Two-step estimation (Bein et al. 2018), for the mediator and the treatment models.

        The numerator P(t) is estimated too. With p the share treated, row i moves p by v_i (T_i -
        p) / sum v, and log P(t) has the derivative 1 / p or -1 / (1 - p).
        """
        mediator, slopes = self.mediator, []
        if by_density is not None:
            slopes += [(mediator.own, by_density, 1.0)]
        if by_ratio is not None:
            slopes += [(mediator.own, by_ratio, -1.0), (mediator.other, by_ratio, 1.0)]
        jacobians = parameter_jacobians(mediator.models, slopes)
        if self.treatment is not None:
            everyone = ModelOnRows(0, self.treatment.data, np.arange(len(self.arm)))
            jacobians += parameter_jacobians([self.treatment], [([everyone], influence, -1.0)])
            total = self.weights.sum()
            treated = self.weights @ self.arm / total
            by_share = np.where(self.arm == 1, 1 / treated, -1 / (1 - treated)) @ influence / total
            for part in row_chunks(len(influence), 8):
                influence[part] += np.outer(
                    self.weights[part] * (self.arm[part] - treated), by_share
                )
        add_estimation_error(influence, jacobians)
