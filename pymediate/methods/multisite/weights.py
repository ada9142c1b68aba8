"""The weights of a multisite trial. A row of arm t in site j has

    plain = v * P(t) (N_j / n_j) / P(t | j, X),    cross = plain * f(M | 1 - t, X) / f(M | t, X).

Here v is the sampling weight, n_j its sum in the site, and N_j the site's ``importance`` in the
average: n_j, or the mean of all n_j. So a weighted mean over all rows of an arm describes the same
population as the average over sites. P(t | j, X) is the arm's share of the site or, if the
treatment is not randomized, comes from a logistic regression with site intercepts.

The density f comes from a regression in each arm that is pooled over sites (Qin and Hong 2014), or
has random (Qin and Hong 2017) or fixed site intercepts. For a Gaussian mediator the default
estimator uses ``_densities_within_sites``, which is this package's own.
"""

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
    check_levels_in_arms,
    fit_by_arm,
    lacking_columns,
)
from pymediate.methods.weights.site_arms import SiteArms
from pymediate.methods.weights.weighting import (
    LogWeights,
    RegressionWeighting,
    Weighting,
    WeightScheme,
)


class SiteWeighting(Weighting):
    """``sites`` ``(rows,)`` numbers the sites in use, and ``present`` gives their original codes.
    ``cells`` ``(rows,)`` is twice the site plus the arm."""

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
            self.pooled = RegressionWeighting(sample, fit_by_arm(sample), None, WeightScheme())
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
        check_levels_in_arms(sample)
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
        """Normal log densities ``(1, rows)`` under the own arm and the other, about the site's
        level.

        Pooled densities would be too wide by the variance between sites. Let mu_t(X) be the pooled
        prediction, and r the residual from it, centred in the row's cell, with the variance s_t^2
        in arm t. A row of arm t has

            own = N(r; 0, s_t^2),    other = N(r + (2t - 1) (mu_1 - mu_0 + shift_j); 0, s_(1-t)^2).

        shift_j is the site's treated less control mean of the uncentred residuals. It is shrunk to
        the mean over sites by its reliability, between / (between + sampling variance), since the
        calibration that follows makes up the rest.
        """
        cells, rows = SiteArms(self.cells, self.weights), np.arange(len(mediator))
        predicted = self.scores()[:, 0]
        residual = mediator - predicted[self.arm, rows]
        centred = cells.centred(residual)
        freedom = (cells.sizes - 1).reshape(-1, 2).sum(axis=0)
        variances = np.bincount(self.arm, centred**2) / freedom + 1e-12 * mediator.var()
        shift = cells.contrast(residual)
        sampling = cells.inverse_size.reshape(-1, 2) @ variances
        between = max(shift.var() - sampling.mean(), 0)
        shift = shift.mean() + between / (between + sampling) * (shift - shift.mean())
        under_other = centred + (2 * self.arm - 1) * (
            predicted[1] - predicted[0] + shift[self.sites]
        )

        def log_density(gap: Array, variance: Array) -> Array:
            return -(gap**2 / variance + np.log(2 * np.pi * variance))[None] / 2

        return log_density(centred, variances[self.arm]), log_density(
            under_other, variances[1 - self.arm]
        )

    def site_counts(self, weights: Array | None) -> Array:
        """How often each site is drawn, ``(draws, sites)``, from row weights ``(draws, rows)``."""
        if weights is None:
            return np.ones((1, len(self.first_rows)))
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
