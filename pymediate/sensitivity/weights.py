"""Weighting-based sensitivity (Hong, Qin and Yang 2018).

A confounder left out of the weights biases an effect by the covariance, in the weighted arm, of
the outcome with the change that it makes to the weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.design.formula import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, suggestion
from pymediate.estimators.rmpw import weigh
from pymediate.estimators.site_weighting import SiteWeighting
from pymediate.estimators.weighting import Weighting
from pymediate.options import RMPW, Method, Multisite


@dataclass(frozen=True)
class WeightChange:
    """In one arm: the SD of the change in the weight, its correlation with the outcome, and the
    outcome's SD. Their product is what the covariate adds to the cross-world mean."""

    sigma: float
    rho: float
    outcome_sd: float


class WeightComparison:
    """The fit's weights beside those of a mediator model with one covariate more, or fewer."""

    def __init__(
        self, sample: Sample, method: Method, weighting: Weighting, component: int
    ) -> None:
        self._sample, self._method = sample, method
        self._y = sample.outcome.indicators()[:, component]
        self._plain = weighting.final(weighting.fitted, None)[0][0]
        self._log_treatment = weighting.fitted.treatment
        self._cells = sample.arm + (2 * sample.site.codes if sample.site else 0)
        self._current = self._ratio(sample)

    def _ratio(self, sample: Sample) -> Array:
        """The mediator's weight, with mean one in each arm of each site."""
        weighting: Weighting
        if isinstance(self._method, Multisite):
            weighting = SiteWeighting(sample, self._method, randomized=True)
        else:
            options = self._method if isinstance(self._method, RMPW) else RMPW()
            weighting = weigh(sample, options, randomized=True)
        logs = replace(weighting.fitted, treatment=self._log_treatment)
        cross, cells = weighting.final(logs, None)[1][0], self._cells
        return (
            cross
            / self._plain
            * np.bincount(cells, self._plain)[cells]
            / np.bincount(cells, cross)[cells]
        )

    def _with_terms(self, sample: Sample, terms: Terms) -> Array:
        return self._ratio(
            replace(sample, mediator_formula=replace(sample.mediator_formula, terms=terms))
        )

    def adding(self, name: str) -> list[WeightChange]:
        sample, terms = self._sample, self._sample.mediator_formula.terms
        if name in (*terms.variables, sample.mediator.column, sample.outcome.column):
            raise MediationError(
                f"omitted takes covariates that the mediator formula leaves out, not {name!r}. "
                "List the covariates it holds under benchmarks."
            )
        wider = sample.with_columns([name], "omitted")
        return self._changes(self._with_terms(wider, terms | Terms.of([name])) - self._current)

    def dropping(self, name: str) -> list[WeightChange]:
        sample, terms = self._sample, self._sample.mediator_formula.terms
        covariates = [other for other in terms.variables if other != sample.treatment]
        if name not in covariates:
            raise MediationError(
                f"benchmarks takes covariates of the mediator formula, not {name!r}. List other "
                f"columns under omitted.{suggestion(name, covariates)}"
            )
        return self._changes(self._current - self._with_terms(sample, terms.without(name)))

    def _changes(self, change: Array) -> list[WeightChange]:
        found = []
        for arm in (0, 1):
            rows = self._sample.arm == arm
            share, y = shares(self._plain[rows]), self._y[rows]
            sigma, spread = (np.sqrt(weighted_variance(part, share)) for part in (change[rows], y))
            covariance = share @ (change[rows] * (y - share @ y))
            found.append(WeightChange(sigma, covariance / (sigma * spread + 1e-300), spread))
        return found
