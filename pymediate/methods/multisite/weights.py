"""Weights for a multisite trial."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.families import make_family
from pymediate.fitting.site_intercepts import SiteRegression, fit_site_regression
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.weights.propensity import (
    arm_matrices,
    arm_title,
    check_cells,
    fit_by_arm,
    lacking_columns,
)
from pymediate.methods.weights.site_arms import Cells
from pymediate.methods.weights.weighting import LogWeights, RegressionWeighting, Scheme, Weighting


class SiteWeighting(Weighting):
    """The treatment weight also carries the site's share of treated and its place in the average,
    so that a plain weighted mean over all rows speaks of the same population."""

    def __init__(self, sample: Sample, options: Multisite, randomized: bool) -> None:
        super().__init__(sample)
        assert sample.sampling.site is not None
        self.present, self.first_rows, self.sites = np.unique(
            sample.sampling.site.codes, return_index=True, return_inverse=True
        )
        totals = np.bincount(self.sites, self.weights)
        self.importance = (
            totals if options.weighting == "size" else np.full(len(totals), totals.mean())
        )
        self.cells = cells = self.sites * 2 + self.arm
        self._log_share = np.log(np.bincount(cells, self.weights)[cells] / totals[self.sites])
        overall = np.bincount(self.arm, self.weights)[self.arm] / self.weights.sum()
        self._log_scale = np.log(overall * (self.importance / totals)[self.sites])
        self.pooled: RegressionWeighting | None = None
        self.by_arm: list[SiteRegression] = []
        if not options._site_intercepts:
            self.pooled = RegressionWeighting(sample, fit_by_arm(sample), None, Scheme())
            self.mediator = self.pooled.mediator
            self.unmatched, self.regressions = self.pooled.unmatched, self.pooled.regressions
        else:
            self.by_arm = self._fit_mediator(sample, options.propensity == "random_intercept")
            self.unmatched = [
                lacking_columns(sample, arm, model.basis, model.along_null[self.arm != arm])
                for arm, model in enumerate(self.by_arm)
            ]
        self._within: tuple[Array, Array] | None = None
        if options._calibrated and sample.mediator.family == "gaussian":
            self._within = self._densities_within_sites(sample.mediator.values)
        self._treatment = None
        if not randomized and (terms := sample.formulas.treatment_terms()).variables:
            self._treatment = fit_site_regression(
                make_family("logit"),
                sample.design(terms).matrix,
                self.arm.astype(float),
                self.weights,
                self.sites,
                random=False,
                rows=np.arange(len(sample)),
                title="the treatment model",
                response=sample.treatment,
            )

    def _fit_mediator(self, sample: Sample, random: bool) -> list[SiteRegression]:
        mediator, terms = sample.mediator, sample.mediator_formula.terms
        check_cells(sample)
        return [
            fit_site_regression(
                make_family(mediator.family),
                matrix,
                mediator.values,
                self.weights,
                self.sites,
                random=random,
                rows=np.flatnonzero(self.arm == arm),
                title=arm_title(sample, arm),
                response=mediator.name,
            )
            for arm, matrix in enumerate(arm_matrices(sample, terms))
        ]

    def _densities_within_sites(self, mediator: Array) -> tuple[Array, Array]:
        """Normal log densities under the own arm and the other, about each site's own level.

        Pooled ones would be too wide by the spread between sites. A site's shift is shrunk by its
        reliability, since the calibration that follows makes up the rest.
        """
        cells, rows = Cells(self.cells, self.weights), np.arange(len(mediator))
        predicted = self.scores()[:, 0]
        residual = mediator - predicted[self.arm, rows]
        own = cells.centred(residual)
        freedom = (cells.sizes - 1).reshape(-1, 2).sum(axis=0)
        variances = np.bincount(self.arm, own**2) / freedom + 1e-12 * mediator.var()
        shift = cells.contrast(residual)
        noise = cells.inverse_size.reshape(-1, 2) @ variances
        spread = max(shift.var() - noise.mean(), 0)
        shift = shift.mean() + spread / (spread + noise) * (shift - shift.mean())
        other = own + (2 * self.arm - 1) * (predicted[1] - predicted[0] + shift[self.sites])

        def log_density(gap: Array, variance: Array) -> Array:
            return -(gap**2 / variance + np.log(2 * np.pi * variance))[None] / 2

        return log_density(own, variances[self.arm]), log_density(other, variances[1 - self.arm])

    def site_counts(self, weights: Array) -> Array:
        """How often each site is drawn, from row weights."""
        return weights[:, self.first_rows] / self.weights[self.first_rows]

    def estimate(self, weights: Array | None) -> LogWeights:
        counts = None if weights is None else self.site_counts(weights)

        def log_density(model: SiteRegression) -> Array:
            return model.everyone.family.log_density(model.everyone.y, *model.predict(counts))

        if self._within is not None:
            own, other = self._within
        elif self.pooled is not None:
            logs = self.pooled.refit(weights)
            own, other = logs.own, logs.other
        else:
            control, treated = map(log_density, self.by_arm)
            own, other = np.where(self.arm, treated, control), np.where(self.arm, control, treated)
        assigned = log_density(self._treatment) if self._treatment else self._log_share[None]
        return LogWeights(own, other, self._log_scale - assigned)

    def scores(self) -> Array:
        if self.pooled is not None:
            return self.pooled.scores()
        return np.stack([model.predict(None)[0][:, 0] for model in self.by_arm])
