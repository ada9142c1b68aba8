"""The default multisite estimator: pooled weights, calibrated to each site's own mediator.

It extends Qin and Hong (2014), whose sites share one mediator model, by the augmentation of
Tchetgen Tchetgen and Shpitser (2012). The calibration is this package's own.

In site j, with D the treated mean less the control mean, the indirect effect in arm t is

    D(q) + sum_i d_i e_i + (D(M) - sum_i d_i M_i) b_j.

Here q is a pooled regression of arm t's outcome, fitted about each site's own line in M, and e is
the outcome less q; d is what the pooled RMPW weights change a row's share by; and b_j is the site's
own slope of e on M. The first two terms are the multiply robust estimator's. The last makes the
weights reproduce the site's own, unshrunk, difference in the mediator, so both paths may differ by
site. Every D is adjusted for covariates.

Given the mediators, the error of b_j is independent of that of D(M). So the sampling variance of
their product has an unbiased estimate within the site.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.methods.multisite.means import (
    INDIRECT,
    MultisiteMeans,
    SiteEstimates,
    Trial,
    split_sampling,
)
from pymediate.methods.multisite.slopes import SiteSlopes
from pymediate.methods.multisite.spline_terms import with_bends
from pymediate.methods.weights.propensity import arm_matrices
from pymediate.methods.weights.site_arms import Cells, WithinRegression


class Adjustment:
    """Analysis of covariance within sites: one set of slopes for both arms of all of them."""

    def __init__(self, sample: Sample, cells: Cells) -> None:
        matrix = sample.design(
            sample.formulas.pretreatment_terms() | sample.formulas.treatment_terms()
        ).matrix
        self.regression = WithinRegression(cells, matrix, np.ones(len(sample)), cells.centred)
        self.about_site = Cells(cells.codes // 2, sample.weights).centred(self.regression.columns)
        self.imbalance = cells.contrast(self.about_site)

    def __call__(self, values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        if not columns.size:
            return values
        slopes = self.regression.fit(self.regression.responses(columns))[0]
        return values - (self.about_site @ slopes).reshape(values.shape)


@dataclass(frozen=True)
class Arm:
    """What the indirect effect in one arm needs, whatever the outcome.

    ``weights`` give the equation's last two terms as a weighted sum of the residuals.
    """

    outcome: WithinRegression
    slopes: SiteSlopes
    weights: Array


class IndirectEffect:
    """The equation above for one arm and one outcome."""

    def __init__(self, arm: Arm, y: Array, cells: Cells, adjust: Adjustment, moved: Array) -> None:
        self.arm, self._y, self._moved = arm, arm.outcome.responses(y[:, None]), moved
        self._coefficients = arm.outcome.fit(self._y)[0, :, 0]
        self.predicted = arm.outcome.columns @ self._coefficients
        self.residual = y - self.predicted
        self._moments = arm.slopes.moments(self.residual)
        self._own = cells.contrast(adjust(self.predicted))
        self._own += arm.slopes.total(arm.weights * self.residual)
        # The effect's slope in each coefficient, which raises q and lowers e.
        columns = arm.outcome.columns
        self._by_coefficient = cells.contrast(adjust(columns))
        self._by_coefficient -= arm.slopes.total(arm.weights[:, None] * columns)
        once = np.ones((1, len(moved)))
        for k, moments in enumerate(arm.slopes.moments(columns).T):
            self._by_coefficient[:, k] -= self._lent(arm.slopes.borrowed(moments, once))[0]

    def _lent(self, slopes: Array) -> Array:
        return slopes * self._moved * ~self.arm.slopes.own.has_slope

    def borrowed_slopes(self, counts: Array) -> Array:
        return self.arm.slopes.borrowed(self._moments, counts)

    def by_site(self, counts: Array) -> Array:
        """``(draws, sites)``, with the pooled regressions as fitted."""
        return self._own + self._lent(self.borrowed_slopes(counts))

    def drift(self, row_counts: Array, site_shares: Array) -> Array:
        """``(draws, 1)``: how refitting the outcome model moves the average over sites."""
        change = self.arm.outcome.fit(self._y, row_counts)[:, :, 0] - self._coefficients
        return np.sum(site_shares @ self._by_coefficient * change, axis=1, keepdims=True)


class SamplingMoments:
    """What sampling within a site adds to the squares and the product of its total effect and its
    indirect effect under treatment. ``y``, ``q`` and ``m`` are adjusted for the covariates."""

    def __init__(self, effect: IndirectEffect, cells: Cells, y: Array, q: Array, m: Array) -> None:
        self._effect, self._slopes = effect, effect.arm.slopes
        self._total, self._moved = cells.contrast(y), cells.contrast(m)
        self.yy, self._yq, self._ym = (cells.covariance(y, other) for other in (y, q, m))
        self._qq, self._qm = (cells.covariance(q, other) for other in (q, m))
        self._mm = cells.covariance(m, m)

        variances = self._slopes.error_variances(effect.residual)

        def noise(first: Array, second: Array) -> Array:
            """The covariance of two weighted sums of the residuals, given the mediators."""
            return self._slopes.total(first * second * variances)

        for_slope, for_effect = self._slopes.own.weights, effect.arm.weights
        self._slope = self._slopes.total(for_slope * effect.residual)
        self._slope_noise = noise(for_slope, for_slope)
        self._effect_noise = noise(for_effect, for_effect)
        self._slope_with_direct = noise(for_slope, cells.share - for_effect)
        # The slope and the covariance of y with m come from the same residuals.
        shared = noise(for_slope, cells.error_scale**2 * cells.centred(m))
        self._with_total = noise(cells.share, for_effect) - shared

    def _through_mediator(self, slope: Array) -> tuple[Array, Array]:
        """For a known slope: the indirect effect's variance, and its covariance with the total."""
        return self._qq + 2 * slope * self._qm + slope**2 * self._mm, self._yq + slope * self._ym

    def _slope_spread(self, counts: Array, indirect: Array) -> tuple[Array, Array, Array]:
        """The borrowed slopes, the variance about them, and the covariance with direct effects."""
        borrowed, pooled = self._effect.borrowed_slopes(counts), self._slopes.pooled
        gap, direct = self._slope - borrowed, self._total - indirect
        with_direct = gap * (direct - pooled(direct, counts)) - self._slope_with_direct
        return borrowed, pooled(gap**2 - self._slope_noise, counts), pooled(with_direct, counts)

    def unbiased(self, counts: Array, indirect: Array) -> dict[tuple[int, int], Array]:
        borrowed, variance, with_direct = self._slope_spread(counts, indirect)
        has_slope = self._slopes.own.has_slope
        own, with_total = self._through_mediator(np.where(has_slope, self._slope, borrowed))
        own = own + self._effect_noise - self._slope_noise * self._mm
        with_total = with_total + self._with_total
        # A borrowed slope lacks the site's own part, so the spread that it hides is given back.
        hidden = variance * (self._moved**2 - self._mm) * ~has_slope
        own = own - hidden
        with_total = with_total - hidden - with_direct * self._moved * ~has_slope
        return split_sampling(self.yy, own, with_total)

    def plug_in(self, contrast: int) -> Array:
        """A site's squared standard error: never negative, and a little too large."""
        once = np.ones((1, len(self.yy)))
        borrowed, variance, _ = self._slope_spread(once, self._effect.by_site(once))
        has_slope = self._slopes.own.has_slope
        own, with_total = self._through_mediator(np.where(has_slope, self._slope, borrowed[0]))
        by_mediator = own if contrast == INDIRECT else self.yy - 2 * with_total + own
        by_slope = np.where(has_slope, self._effect_noise, max(variance.item(), 0) * self._moved**2)
        return np.maximum(by_mediator, 0) + np.maximum(by_slope, 0)


class SiteOutcome:
    """The four contrasts of one outcome in every site."""

    def __init__(
        self, y: Array, m: Array, arms: list[Arm], cells: Cells, adjust: Adjustment
    ) -> None:
        self._adjust = adjust
        self._effects = [IndirectEffect(arm, y, cells, adjust, cells.contrast(m)) for arm in arms]
        responses = np.column_stack([y, *(effect.predicted for effect in self._effects)])
        self._responses = adjust.regression.responses(responses)
        self._slopes = adjust.regression.fit(self._responses)[0]
        adjusted_y, _, adjusted_q = adjust(responses).T
        self._control, self._total = cells.mean(adjusted_y)[::2], cells.contrast(adjusted_y)
        self._control_covariates = cells.mean(adjust.about_site)[::2]
        self.moments = SamplingMoments(self._effects[1], cells, adjusted_y, adjusted_q, m)

    def estimates(self, counts: Array, row_counts: Array | None, share: Array) -> SiteEstimates:
        """Refitting the pooled regressions barely moves the spread, so it moves all sites alike."""
        control, total = self._control[None], self._total[None]
        pure, indirect = (effect.by_site(counts) for effect in self._effects)
        sampling = self.moments.unbiased(counts, indirect)
        if row_counts is not None:
            change = self._adjust.regression.fit(self._responses, row_counts) - self._slopes
            by_y, by_pure, by_indirect = np.einsum(
                "dk,dkr->rd", share @ self._adjust.imbalance, change
            )[:, :, None]
            control = (
                control - np.sum(share @ self._control_covariates * change[:, :, 0], 1)[:, None]
            )
            total = total - by_y
            pure = pure - by_pure + self._effects[0].drift(row_counts, share)
            indirect = indirect - by_indirect + self._effects[1].drift(row_counts, share)
        return SiteEstimates(np.stack([control, total - indirect, indirect, pure]), sampling)


class CalibratedSites(MultisiteMeans):
    """A resample refits the linear models and keeps the weights, which multiply only residuals."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial)
        sample, weighting = trial.sample, trial.weighting
        plain, cross = (part[0] for part in weighting.final(weighting.fitted, None))
        cells, mediator = Cells(weighting.cells, plain), mediator_index(sample)
        adjust = Adjustment(sample, cells)
        adjusted = adjust(mediator)
        towards_treated = (cells.share - Cells(cells.codes, cross).share) * (2 * sample.arm - 1)
        terms = sample.outcome_formula.terms | sample.formulas.pretreatment_terms()
        arms, shared = [], _shared_by_groups(sample, cells)
        for arm, matrix in enumerate(
            arm_matrices(sample, terms | sample.formulas.treatment_terms())
        ):
            slopes = SiteSlopes(cells, arm, mediator, adjusted)
            d = towards_treated * (sample.arm == arm) * slopes.own.has_slope[weighting.sites]
            missed = cells.contrast(adjusted) - slopes.total(d * mediator)
            weights = d + missed[weighting.sites] * slopes.own.weights
            rows = sample.arm == arm
            design = matrix if shared else with_bends(matrix, sample, cells, rows)
            outcome = WithinRegression(cells, design, rows, slopes.about_lines)
            arms.append(Arm(outcome, slopes, weights))
        self._site_outcome = partial(SiteOutcome, m=adjusted, arms=arms, cells=cells, adjust=adjust)
        self._outcomes = [self._site_outcome(y) for y in self._y.T]
        self._inverse_size = cells.inverse_size.reshape(-1, 2).sum(axis=1)
        self.has_slope, self.is_shared = arms[1].slopes.own.has_slope, shared

    def on_placebos(self, values: Array) -> Self:
        other = super().on_placebos(values)
        other._outcomes = [self._site_outcome(y) for y in values.T]
        return other

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        counts = self.once if weights is None else self.weighting.site_counts(weights)
        row_counts = None if weights is None else weights / self.weights
        share = shares(counts * self.weighting.importance)
        return [outcome.estimates(counts, row_counts, share) for outcome in self._outcomes]

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        own = self._outcomes[component].moments.plug_in(contrast)
        unbiased = self.fitted_sites[component].sampling[contrast, contrast][0]
        # The unbiased ones are noisy enough to average below zero.
        per_size = max(
            np.mean(unbiased / self._inverse_size), np.mean(own / self._inverse_size) / 4
        )
        return own, per_size * self._inverse_size

    def chi_square_variances(self, component: int, contrast: int) -> Array:
        """A product's own error rises with the product, so the typical ones are used."""
        return self.site_variances(component, contrast)[1]

    def means_covariance(self, component: int) -> Array:
        share = shares(self.weighting.importance)
        contrasts = self.fitted_sites[component].contrasts[:, 0]
        deviations = (contrasts - (contrasts @ share)[:, None]) * share
        return deviations @ deviations.T / (1 - share @ share)


def _shared_by_groups(sample: Sample, cells: Cells) -> bool:
    """Whether two people of one cell often have the same mediator, though others seldom do."""
    values = np.unique(sample.mediator.values, return_inverse=True)[1]

    def pairs(codes: Array) -> float:
        counts = np.unique(codes, return_counts=True)[1]
        return float(np.sum(counts * (counts - 1.0)))

    within = pairs(cells.codes * (values.max() + 1) + values) / pairs(cells.codes)
    return within > max(0.3, 3 * pairs(values) / len(values) ** 2)


def mediator_index(sample: Sample) -> Array:
    """The one number whose slope may differ by site: the mediator, or the position of its level.

    Nominal levels have no position, so each scores by how far the treatment moves its share.
    """
    values = sample.mediator.values
    if sample.mediator.family != "multinomial":
        return values - values.mean()
    codes = values.astype(int)
    control, treated = (
        shares(np.bincount(codes, sample.weights * (sample.arm == arm))) for arm in (0, 1)
    )
    return ((treated - control) / (treated + control))[codes]
