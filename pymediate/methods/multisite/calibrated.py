"""The default multisite estimator: pooled weights, calibrated to each site's own mediator.

This estimator is the package's own. From Qin and Hong (2014) it keeps the estimands, the RMPW
weights and the averaging in ``means.py``, and from Tchetgen Tchetgen and Shpitser (2012) it takes
the augmentation by an outcome regression.

In site j, let D(v) be the treated mean less the control mean of v, adjusted for the covariates. The
total effect is D(Y). The indirect effect in arm t is

    D(q) + sum_i d_i e_i + (D(M) - sum_i d_i M_i) b_j  =  D(q) + sum_i a_i e_i,

with sums over the site's rows of arm t, where

- q is a pooled regression of arm t's outcome, fitted about each site's own line in M, and e is the
  outcome less q;
- d_i = (2t - 1)(p_i - c_i), with p and c the row's shares of the plain and the cross weights;
- b_j = sum_i l_i e_i is the site's own slope of e on M, from ``slopes.py``;
- a_i = d_i + (D(M) - sum d M) l_i is the calibrated weight.

The first two terms are the multiply robust estimator's. The last makes the weights reproduce the
site's own, unshrunk, difference in the mediator, sum a M = D(M), so both paths may differ by site.
A site without a slope of its own has a = 0, and the effect D(q) + D(M) times a borrowed slope. The
direct effect is the total less the indirect effect in arm 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.methods.multisite.means import (
    INDIRECT,
    MultisiteMeans,
    SiteAverages,
    SiteEstimates,
    Trial,
    split_sampling,
)
from pymediate.methods.multisite.slopes import SiteSlopes
from pymediate.methods.multisite.spline_terms import with_splines
from pymediate.methods.weights.propensity import arm_matrices
from pymediate.methods.weights.site_arms import SiteArms, WithinRegression

# A mediator belongs to groups if this share of the pairs in a cell have the same value of it, and
# that is this many times the share among all pairs.
_TIED_SHARE, _TIED_RATIO = 0.3, 3


class Adjustment:
    """Analysis of covariance within sites, with one set of slopes for both arms of all of them.

    Called on v, it gives v - (x - the site's mean of x)'g, where g are the slopes of v on the
    covariates x within cells. ``imbalance`` ``(sites, columns)`` is the treated less control mean
    of x.
    """

    def __init__(self, sample: Sample, cells: SiteArms) -> None:
        matrix = sample.design(
            sample.formulas.pretreatment_terms() | sample.formulas.treatment_terms()
        ).matrix
        self.regression = WithinRegression(cells, matrix, np.ones(len(sample)), cells.centred)
        self.about_site = SiteArms(cells.codes // 2, sample.weights).centred(
            self.regression.columns
        )
        self.imbalance = cells.contrast(self.about_site)

    def __call__(self, values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        if not columns.size:
            return values
        slopes = self.regression.fit(self.regression.responses(columns))[0]
        return values - (self.about_site @ slopes).reshape(values.shape)


@dataclass(frozen=True)
class ArmCalibration:
    """What the indirect effect in one arm needs, whatever the outcome: the regression for q, the
    site slopes, and the calibrated ``weights`` a ``(rows,)``."""

    outcome: WithinRegression
    slopes: SiteSlopes
    weights: Array


class IndirectEffect:
    """The equation above for one arm and one outcome. ``predicted`` is q, ``residual`` is e, and
    ``mediator_effect`` is D(M)."""

    def __init__(
        self,
        arm: ArmCalibration,
        y: Array,
        cells: SiteArms,
        adjust: Adjustment,
        mediator_effect: Array,
    ) -> None:
        self.arm, self._y, self._mediator_effect = (
            arm,
            arm.outcome.responses(y[:, None]),
            mediator_effect,
        )
        self._coefficients = arm.outcome.fit(self._y)[0, :, 0]
        self.predicted = arm.outcome.columns @ self._coefficients
        self.residual = y - self.predicted
        self._moments = arm.slopes.moments(self.residual)
        self._within_site = cells.contrast(adjust(self.predicted))
        self._within_site += arm.slopes.total(arm.weights * self.residual)
        # The effect's slope in each coefficient, which raises q and lowers e.
        columns = arm.outcome.columns
        self._by_coefficient = cells.contrast(adjust(columns))
        self._by_coefficient -= arm.slopes.total(arm.weights[:, None] * columns)
        once = np.ones((1, len(mediator_effect)))
        for k, moments in enumerate(arm.slopes.moments(columns).T):
            self._by_coefficient[:, k] -= self._borrowed_part(arm.slopes.borrowed(moments, once))[0]

    def _borrowed_part(self, slopes: Array) -> Array:
        """D(M) times these slopes, in the sites that have none of their own."""
        return slopes * self._mediator_effect * ~self.arm.slopes.within.has_slope

    def borrowed_slopes(self, counts: Array) -> Array:
        return self.arm.slopes.borrowed(self._moments, counts)

    def by_site(self, counts: Array) -> Array:
        """``(draws, sites)``, with the pooled regressions as fitted."""
        return self._within_site + self._borrowed_part(self.borrowed_slopes(counts))

    def refit_change(self, row_counts: Array, site_shares: Array) -> Array:
        """``(draws, 1)``: how refitting q moves the average over sites, which is linear in q's
        coefficients."""
        change = self.arm.outcome.fit(self._y, row_counts)[:, :, 0] - self._coefficients
        return np.sum(site_shares @ self._by_coefficient * change, axis=1, keepdims=True)


class SamplingMoments:
    """The sampling covariance V_j of a site's total effect and its indirect effect in arm 1.

    ``y``, ``q`` and ``m`` are adjusted for the covariates. S_uv is the sampling covariance of D(u)
    and D(v), v_i is a row's error variance, and b is the site's slope. Given the mediators, the
    error of b is independent of that of D(M), so these are unbiased:

        var(total) = S_yy,
        var(indirect) = S_qq + 2 b S_qm + (b^2 - sum l^2 v) S_mm + sum a^2 v,
        cov(total, indirect) = S_yq + b S_ym + sum p a v - sum l k m v.

    The last sum is the covariance of b with S_ym, in which k_i is row i's coefficient and m is
    centred. In a site that borrows its slope, a = l = 0 and b is the borrowed one.
    """

    def __init__(
        self, effect: IndirectEffect, cells: SiteArms, y: Array, q: Array, m: Array
    ) -> None:
        self._effect, self._slopes = effect, effect.arm.slopes
        self._total, self._mediator_effect = cells.contrast(y), cells.contrast(m)
        self.yy, self._yq, self._ym = (cells.covariance(y, other) for other in (y, q, m))
        self._qq, self._qm = (cells.covariance(q, other) for other in (q, m))
        self._mm = cells.covariance(m, m)

        variances = self._slopes.error_variances(effect.residual)

        def covariance(first: Array, second: Array) -> Array:
            """The covariance of two weighted sums of the residuals, given the mediators."""
            return self._slopes.total(first * second * variances)

        for_slope, for_effect = self._slopes.within.weights, effect.arm.weights
        self._slope = self._slopes.total(for_slope * effect.residual)
        self._slope_variance = covariance(for_slope, for_slope)
        self._residual_variance = covariance(for_effect, for_effect)
        self._slope_with_direct = covariance(for_slope, cells.share - for_effect)
        # The slope and the covariance of y with m come from the same residuals.
        shared = covariance(for_slope, cells.error_scale**2 * cells.centred(m))
        self._with_total = covariance(cells.share, for_effect) - shared

    def _through_mediator(self, slope: Array) -> tuple[Array, Array]:
        """For a known slope: the indirect effect's variance, and its covariance with the total."""
        return self._qq + 2 * slope * self._qm + slope**2 * self._mm, self._yq + slope * self._ym

    def _slope_heterogeneity(self, counts: Array, indirect: Array) -> tuple[Array, Array, Array]:
        """The borrowed slopes ``(draws, sites)``; the variance of the true slopes about them; and
        the covariance of those with the direct effects. The last two are ``(draws, 1)``: moment
        estimates over the sites with a slope, less their sampling parts."""
        borrowed, pooled = self._effect.borrowed_slopes(counts), self._slopes.pooled
        gap, direct = self._slope - borrowed, self._total - indirect
        with_direct = gap * (direct - pooled(direct, counts)) - self._slope_with_direct
        return borrowed, pooled(gap**2 - self._slope_variance, counts), pooled(with_direct, counts)

    def unbiased(self, counts: Array, indirect: Array) -> dict[tuple[int, int], Array]:
        """V_j, for the moment estimator of the between-site covariance.

        A borrowed slope lacks the site's own part, and so hides some variance between sites: the
        slopes' variance times D(M)^2 - S_mm. Taking that from V_j gives it back, and likewise for
        the covariance with the direct effect.
        """
        borrowed, between_slopes, with_direct = self._slope_heterogeneity(counts, indirect)
        has_slope = self._slopes.within.has_slope
        of_indirect, with_total = self._through_mediator(np.where(has_slope, self._slope, borrowed))
        of_indirect = of_indirect + self._residual_variance - self._slope_variance * self._mm
        with_total = with_total + self._with_total
        hidden = between_slopes * (self._mediator_effect**2 - self._mm) * ~has_slope
        of_indirect = of_indirect - hidden
        with_total = with_total - hidden - with_direct * self._mediator_effect * ~has_slope
        return split_sampling(self.yy, of_indirect, with_total)

    def plug_in(self, contrast: int) -> Array:
        """A site's squared standard error, ``(sites,)``. It leaves out the negative corrections
        above, so it is never negative, and is a little too large."""
        once = np.ones((1, len(self.yy)))
        borrowed, between_slopes, _ = self._slope_heterogeneity(once, self._effect.by_site(once))
        has_slope = self._slopes.within.has_slope
        of_indirect, with_total = self._through_mediator(
            np.where(has_slope, self._slope, borrowed[0])
        )
        by_mediator = (
            of_indirect if contrast == INDIRECT else self.yy - 2 * with_total + of_indirect
        )
        by_slope = np.where(
            has_slope,
            self._residual_variance,
            max(between_slopes.item(), 0) * self._mediator_effect**2,
        )
        return np.maximum(by_mediator, 0) + np.maximum(by_slope, 0)


class SiteOutcome:
    """The four contrasts of one outcome in every site."""

    def __init__(
        self, y: Array, m: Array, arms: list[ArmCalibration], cells: SiteArms, adjust: Adjustment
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
        """b_j and V_j, for resamples with these counts of sites and of rows.

        Refitting the pooled regressions barely changes the variance between sites, so every site is
        moved by the change that it makes in the average, whose site weights are ``share``.
        """
        control, total = self._control[None], self._total[None]
        pure, indirect = (effect.by_site(counts) for effect in self._effects)
        sampling = self.moments.unbiased(counts, indirect)
        if row_counts is not None:
            change = self._adjust.regression.fit(self._responses, row_counts) - self._slopes
            # The axes are d: draws, k: covariates, and r: the responses y, q in arm 0, q in arm 1.
            by_y, by_pure, by_indirect = np.einsum(
                "dk,dkr->rd", share @ self._adjust.imbalance, change
            )[:, :, None]
            control = (
                control - np.sum(share @ self._control_covariates * change[:, :, 0], 1)[:, None]
            )
            total = total - by_y
            pure = pure - by_pure + self._effects[0].refit_change(row_counts, share)
            indirect = indirect - by_indirect + self._effects[1].refit_change(row_counts, share)
        return SiteEstimates(np.stack([control, total - indirect, indirect, pure]), sampling)


class CalibratedSites(MultisiteMeans):
    """A resample refits the linear models and keeps the weights, which multiply only residuals."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial)
        sample, weighting = trial.sample, trial.weighting
        plain, cross = (part[0] for part in weighting.final(weighting.fitted, None))
        cells, mediator = SiteArms(weighting.cells, plain), mediator_index(sample)
        adjust = Adjustment(sample, cells)
        adjusted = adjust(mediator)
        towards_treated = (cells.share - SiteArms(cells.codes, cross).share) * (2 * sample.arm - 1)
        terms = sample.outcome_formula.terms | sample.formulas.pretreatment_terms()
        arms, shared = [], _is_group_level(sample, cells)
        for arm, matrix in enumerate(
            arm_matrices(sample, terms | sample.formulas.treatment_terms())
        ):
            slopes = SiteSlopes(cells, arm, mediator, adjusted)
            d = towards_treated * (sample.arm == arm) * slopes.within.has_slope[weighting.sites]
            missed = cells.contrast(adjusted) - slopes.total(d * mediator)
            weights = d + missed[weighting.sites] * slopes.within.weights
            rows = sample.arm == arm
            design = matrix if shared else with_splines(matrix, sample, cells, rows)
            outcome = WithinRegression(cells, design, rows, slopes.residualize)
            arms.append(ArmCalibration(outcome, slopes, weights))
        self._site_outcome = partial(SiteOutcome, m=adjusted, arms=arms, cells=cells, adjust=adjust)
        self._outcomes = [self._site_outcome(y) for y in self._y.T]
        self._inverse_size = cells.inverse_size.reshape(-1, 2).sum(axis=1)
        self.has_slope, self.is_group_level = arms[1].slopes.within.has_slope, shared

    def on_placebos(self, values: Array) -> SiteAverages:
        outcomes = [self._site_outcome(y) for y in values.T]
        return SiteAverages(self, partial(self._site_estimates, outcomes))

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        return self._site_estimates(self._outcomes, weights)

    def _site_estimates(
        self, outcomes: list[SiteOutcome], weights: Array | None
    ) -> list[SiteEstimates]:
        counts = self.weighting.site_counts(weights)
        row_counts = None if weights is None else weights / self.weights
        share = shares(counts * self.weighting.importance)
        return [outcome.estimates(counts, row_counts, share) for outcome in outcomes]

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        """The plug-in variances, and typical ones proportional to 1 / n_control + 1 / n_treated."""
        plug_in = self._outcomes[component].moments.plug_in(contrast)
        unbiased = self.fitted_sites[component].sampling[contrast, contrast][0]
        # The unbiased ones are noisy enough to average below zero, hence the floor.
        per_size = max(
            np.mean(unbiased / self._inverse_size), np.mean(plug_in / self._inverse_size) / 4
        )
        return plug_in, per_size * self._inverse_size

    def chi_square_variances(self, component: int, contrast: int) -> Array:
        """A product's own error rises with the product, so the typical ones are used."""
        return self.site_variances(component, contrast)[1]

    def means_covariance(self, component: int) -> Array:
        """sum_j s_j^2 (b_j - b)(b_j - b)' / (1 - sum_j s_j^2), for a random sample of sites."""
        share = shares(self.weighting.importance)
        contrasts = self.fitted_sites[component].contrasts[:, 0]
        deviations = (contrasts - (contrasts @ share)[:, None]) * share
        return deviations @ deviations.T / (1 - share @ share)


def _is_group_level(sample: Sample, cells: SiteArms) -> bool:
    """Whether two people of one cell often have the same mediator, though others seldom do."""
    values = np.unique(sample.mediator.values, return_inverse=True)[1]

    def pairs(codes: Array) -> float:
        counts = np.unique(codes, return_counts=True)[1]
        return float(np.sum(counts * (counts - 1.0)))

    within = pairs(cells.codes * (values.max() + 1) + values) / pairs(cells.codes)
    return within > max(_TIED_SHARE, _TIED_RATIO * pairs(values) / len(values) ** 2)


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
