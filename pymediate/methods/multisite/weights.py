"""Weights for a multisite trial, and which sites can carry them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, counted
from pymediate.families import make_family
from pymediate.fitting.site_effects import SiteRegression, fit_site_regression
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.weighting.propensity import arm_matrices, arm_title, check_cells, fit_by_arm
from pymediate.methods.weighting.weights import LogWeights, RegressionWeighting, Scheme, Weighting


@dataclass(frozen=True)
class Census:
    """Every site of the data: its people by arm, and why it is left out, if it is."""

    labels: tuple[object, ...]
    sizes: Array
    reasons: Array


def take_census(sample: Sample, options: Multisite) -> tuple[Sample, Census]:
    """The rows of the sites that can contribute."""
    assert sample.site is not None
    codes, count = sample.site.codes, len(sample.site.labels)
    sizes = np.bincount(codes * 2 + sample.arm, minlength=2 * count).reshape(count, 2)
    reasons = np.full(count, "", dtype=object)
    if options.propensity == "fixed":
        low, high = np.full(2 * count, np.inf), np.full(2 * count, -np.inf)
        np.minimum.at(low, codes * 2 + sample.arm, sample.mediator.values)
        np.maximum.at(high, codes * 2 + sample.arm, sample.mediator.values)
        reasons[(low >= high).reshape(count, 2).any(axis=1)] = "mediator constant in an arm"
    if options.variance == "corrected":
        reasons[sizes.min(axis=1) < 2] = "only one person in an arm"
    reasons[sizes[:, 0] == 0] = "no control rows"
    reasons[sizes[:, 1] == 0] = "no treated rows"
    reasons[sizes.max(axis=1) == 0] = "no rows"
    used = reasons == ""
    if (used & (sizes.min(axis=1) > 1)).sum() < 3:
        raise MediationError(
            f"Fewer than 3 of the {count:,} sites in {sample.site.column!r} have two people in "
            "each "
            "arm and can contribute. If whole sites were assigned to an arm, pass cluster= "
            "instead of site=; for a few sites, use by=."
        )
    notes = []
    if left_out := int((~used & (sizes.max(axis=1) > 0)).sum()):
        found = zip(
            *np.unique(reasons[~used & (sizes.max(axis=1) > 0)], return_counts=True), strict=True
        )
        text = (
            f"{left_out:,} of {count:,} sites ({counted(sizes[~used].sum(), 'row')}) cannot "
            f"contribute ({'; '.join(f'{reason}: {n}' for reason, n in found)}). See .sites."
        )
        notes.append(Note(text, warn=True))
    return sample.subset(used[codes], *notes), Census(sample.site.labels, sizes, reasons)


class SiteWeighting(Weighting):
    """The treatment weight also carries the site's share of treated and its place in the average,
    so that a plain weighted mean over all rows speaks of the same population."""

    def __init__(self, sample: Sample, options: Multisite, randomized: bool) -> None:
        super().__init__(sample)
        assert sample.site is not None
        self.present, self.first_rows, self.sites = np.unique(
            sample.site.codes, return_index=True, return_inverse=True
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
            self.notes, self.regressions = self.pooled.notes, self.pooled.regressions
        else:
            self.by_arm = self._fit_mediator(sample, options.propensity == "random_intercept")
        self._treatment = None
        if not randomized and (terms := sample.treatment_terms()).variables:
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
        if mediator.family not in ("logit", "probit", "gaussian") or terms.smoothed:
            raise MediationError(
                "Site intercepts need a binary or Gaussian mediator and a formula without s(). "
                "Use Multisite(propensity='pooled')."
            )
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

    def site_counts(self, weights: Array) -> Array:
        """How often each site is drawn, from row weights."""
        return weights[:, self.first_rows] / self.weights[self.first_rows]

    def estimate(self, weights: Array | None) -> LogWeights:
        counts = None if weights is None else self.site_counts(weights)

        def log_density(model: SiteRegression) -> Array:
            return model.everyone.family.log_density(model.everyone.y, *model.predict(counts))

        if self.pooled is not None:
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
