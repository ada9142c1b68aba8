"""Weighting-based sensitivity (Hong, Qin and Yang 2018).

A confounder left out of the weights biases an effect by the covariance, in the weighted arm, of
the outcome with the change that it makes to the weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.design.formula import Terms
from pymediate.design.names import variables
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, suggestion
from pymediate.estimators.multiply_robust import MultiplyRobustMeans
from pymediate.estimators.multisite import estimate_multisite
from pymediate.estimators.rmpw import WeightedMeans, estimate_rmpw, weigh
from pymediate.estimators.site_weighting import SiteWeighting
from pymediate.estimators.weighting import Weighting
from pymediate.options import RMPW, Method, Multisite


@dataclass(frozen=True)
class WeightChange:
    """What a covariate in the weights changes: in each arm, the SD of the weight's change and the
    outcome's SD; and the four means, as those without it less those with it."""

    sigma: Array
    outcome_sd: Array
    bias: Array


class WeightComparison:
    """The fit's weights beside those of a mediator model with one covariate more, or fewer."""

    def __init__(
        self,
        sample: Sample,
        method: Method,
        randomized: bool,
        weighting: Weighting,
        estimate: Array,
        component: int,
    ) -> None:
        self._sample, self._method, self._randomized = sample, method, randomized
        self._means = slice(4 * component, 4 * component + 4)
        self._estimate = estimate[self._means]
        self._y = sample.outcome.indicators()[:, component]
        self._plain = weighting.final(weighting.fitted, None)[0][0]
        self._log_treatment = weighting.fitted.treatment
        self._cells = sample.arm + (2 * sample.site.codes if sample.site else 0)
        self._weighting = weighting

    def _ratio(self, weighting: Weighting, log_treatment: Array) -> Array:
        """The whole weight over the fit's treatment weight, with mean one in each cell."""
        logs = replace(weighting.fitted, treatment=log_treatment)
        cross, cells = weighting.final(logs, None)[1][0], self._cells
        scale = np.bincount(cells, self._plain)[cells] / np.bincount(cells, cross)[cells]
        return cross / self._plain * scale

    def _mediator_ratio(self, sample: Sample) -> Array:
        """With the mediator model refitted on the sample's terms, and the treatment model kept."""
        weighting: Weighting
        if isinstance(self._method, Multisite):
            weighting = SiteWeighting(sample, self._method, randomized=True)
        else:
            options = self._method if isinstance(self._method, RMPW) else RMPW()
            weighting = weigh(sample, options, randomized=True)
        return self._ratio(weighting, self._log_treatment)

    def _refit(self, sample: Sample) -> WeightedMeans | MultiplyRobustMeans:
        """On the same rows, so without looking for the common support again."""
        method, randomized = self._method, self._randomized
        if isinstance(method, Multisite):
            return estimate_multisite(sample, replace(method, common_support=False), randomized)[1]
        if isinstance(method, RMPW):
            return estimate_rmpw(sample, replace(method, common_support=False), randomized)[1]
        return MultiplyRobustMeans(sample, randomized)

    def adding(self, name: str) -> WeightChange:
        """By refitting, since the fit may already remove some of the bias in other ways."""
        sample, formula = self._sample, self._sample.mediator_formula
        if name in (*variables(formula.right), sample.mediator.column, sample.outcome.column):
            raise MediationError(
                f"omitted takes covariates that the mediator formula leaves out, not {name!r}. "
                "List the covariates it holds under benchmarks."
            )
        if name in formula.terms.variables:  # the default put it in the weights already
            return WeightChange(np.zeros(2), self._spreads(self._y), np.zeros(4))
        if name not in sample.outcome_formula.terms.variables:
            sample = sample.with_columns([name], "omitted")
        wider = self._refit(sample.with_mediator_terms(formula.terms | Terms.of([name])))
        change = self._ratio(wider.weighting, wider.weighting.fitted.treatment)
        change -= self._ratio(self._weighting, self._log_treatment)
        bias = self._estimate - wider.estimate[self._means]
        return WeightChange(self._spreads(change), self._spreads(self._y), bias)

    def dropping(self, name: str) -> WeightChange:
        """As if it were unmeasured, so that nothing else adjusts for it either."""
        sample, terms = self._sample, self._sample.mediator_formula.terms
        covariates = [other for other in terms.variables if other != sample.treatment]
        if name not in covariates:
            raise MediationError(
                f"benchmarks takes covariates of the mediator formula, not {name!r}. List other "
                f"columns under omitted.{suggestion(name, covariates)}"
            )
        narrower = sample.with_mediator_terms(terms.without(name))
        change = self._mediator_ratio(narrower) - self._current
        bias = np.zeros(4)
        for arm in (0, 1):
            rows = sample.arm == arm
            share, y = shares(self._plain[rows]), self._y[rows]
            bias[1 + arm] = share @ (change[rows] * (y - share @ y))  # y01, then y10
        return WeightChange(self._spreads(change), self._spreads(self._y), bias)

    @cached_property
    def _current(self) -> Array:
        return self._mediator_ratio(self._sample)

    def _spreads(self, values: Array) -> Array:
        arms = [self._sample.arm == arm for arm in (0, 1)]
        return np.sqrt([weighted_variance(values[rows], self._plain[rows]) for rows in arms])
