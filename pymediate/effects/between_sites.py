"""A multisite fit's site effects, and intervals and tests for their between-site covariance.

The symbols are those of ``methods/multisite/means.py``: b_j is a site's effect, V_j its sampling
variance, b the average, and T the between-site covariance. The chi-square test is Qin and Hong's
(2014). The bootstrap of T and the shrunken site effects are this package's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import TINY, Array, shares
from pymediate.inference.bootstrap import resample_counts
from pymediate.inference.effects import as_frame
from pymediate.inference.parallel import run_blocks
from pymediate.inference.plan import Plan
from pymediate.inference.uncertainty import Draws, Estimates, Single, rubin
from pymediate.methods.analysis import Fit
from pymediate.methods.multisite.means import DIRECT, INDIRECT, MultisiteMeans, mend_heywood

EFFECTS = {"direct": DIRECT, "indirect": INDIRECT}
_LARGE_SAMPLE = 1e9  # the complete-data degrees of freedom, in Rubin's rules
_NEGLIGIBLE = 1e-20  # a sampling variance below this share of the mean one is rounding error


def chi_square_test(
    means: MultisiteMeans, component: int, contrast: int
) -> tuple[float, int, float]:
    """The test of no between-site variance (Qin and Hong 2014, equations 9 and 10).

    It returns sum_j (b_j - b)^2 / V_j over the J sites that have a variance, its J - 1 degrees of
    freedom, and the p-value.
    """
    effects = means.fitted_sites[component].contrasts[contrast, 0]
    sampling = means.chi_square_variances(component, contrast)
    usable = means.has_variance & (sampling > _NEGLIGIBLE * np.mean(sampling))
    centre = shares(means.weighting.importance) @ effects
    statistic = float(np.sum((effects - centre)[usable] ** 2 / sampling[usable]))
    freedom = max(int(usable.sum()) - 1, 1)
    return statistic, freedom, float(special.chdtrc(freedom, statistic))


def resampled_variances(
    means: MultisiteMeans, component: int, uncertainty: Single, plan: Plan
) -> Draws:
    """Three entries of T and their standard errors in each resample, ``(draws, 6)``. A fit with
    naive errors has no resamples, so its sites are resampled here, with their b_j and V_j fixed."""
    between = uncertainty.take(means.between_positions(component))
    if isinstance(between, Draws):
        return Draws(between.estimate, between.draws[between.succeeded])
    sites, count = means.fitted_sites[component], len(means.in_between_variance)
    bias = np.pad(means.between_bias[component], (0, 3))

    def block(number: int, size: int) -> Array:
        return (
            means.between_variances(sites, resample_counts(plan.generator(3, number), size, count))
            - bias
        )

    with np.errstate(all="ignore"):
        draws = run_blocks(block, plan.draws, 64, replace(plan, n_jobs=1, progress=False), "")
    return Draws(between.estimate, np.nan_to_num(draws, posinf=0, neginf=0))


def bootstrap_t_table(imputations: Sequence[Draws], level: float) -> Estimates:
    """Bootstrap-t limits for the three entries of T (Efron and Tibshirani 1993), and p-values.

    A variance's error grows with the variance, so percentile limits lie too low. Instead each
    resample, marked by a star, gives the plausible value

        T - (T* - T) se / se*.

    The B values of all imputations are pooled, and the limits are their order statistics. With k of
    them at or beyond zero, p = 2 (k + 1) / (B + 1).
    """
    estimates = np.array([part.estimate[:3] for part in imputations])
    estimate = estimates.mean(axis=0)
    plausible = np.sort(np.vstack([_plausible_values(part) for part in imputations]), axis=0)
    count = len(plausible)
    # The limit is the draw whose rank makes "it lies above zero" the same as "p is below alpha".
    rank = int(np.ceil((1 - level) / 2 * (count + 1) - 1e-9)) - 2
    low, high = plausible[max(rank, 0)].copy(), plausible[-1 - max(rank, 0)].copy()
    below, above = np.sum(plausible <= 0, axis=0), np.sum(plausible >= 0, axis=0)
    crossed = np.append(below[:2], min(below[2], above[2]))
    # A negative variance is reported as zero, so its upper limit moves up with it.
    low[:2], high[:2] = np.maximum(low[:2], 0), high[:2] - np.minimum(estimate[:2], 0)
    errors = np.array([part.draws[:, :3].std(axis=0, ddof=1) for part in imputations])
    error = (
        errors[0] if len(errors) == 1 else rubin(estimates, errors, _LARGE_SAMPLE, level).std_error
    )
    p_value = np.minimum(2 * (crossed + 1) / (count + 1), 1)
    return Estimates(estimate, error, low, high, p_value, crossed == 0)


def _plausible_values(resamples: Draws) -> Array:
    estimate, error = np.split(resamples.estimate, 2)
    values, errors = np.split(resamples.draws, 2, axis=1)
    # A resample of one or two distinct sites has no error of its own to divide by.
    return estimate - (values - estimate) * error / np.maximum(errors, error / 100 + TINY)


def pool_p_values(p_values: Sequence[float]) -> float:
    """Rubin's (1987) rules on the normal scores z of m one-sided p-values, each with variance 1.

    With B = (1 + 1 / m) var(z), mean(z) / sqrt(1 + B) is referred to a t distribution with (m -
    1)(1 + 1 / B)^2 degrees of freedom.
    """
    if len(p_values) == 1:
        return p_values[0]
    scores = special.ndtri(np.clip(p_values, TINY, 1 - 1e-12))
    between = (1 + 1 / len(scores)) * scores.var(ddof=1)
    freedom = (len(scores) - 1) * (1 + 1 / max(between, 1e-6)) ** 2
    return float(special.stdtr(freedom, scores.mean() / np.sqrt(1 + between)))


class SiteTables:
    """The tables of a multisite fit, over its imputations."""

    def __init__(self, fit: Fit) -> None:
        self._analyses, self._component, self._level = fit.analyses, fit.component, fit.level
        estimators = [analysis.estimator for analysis in fit.analyses]
        self._estimators = [e for e in estimators if isinstance(e, MultisiteMeans)]

    @cached_property
    def between_estimates(self) -> Estimates:
        """The estimates of T with Heywood cases set to zero, and limits that contain them."""
        pairs = zip(self._estimators, self._analyses, strict=True)
        draws = [resampled_variances(e, self._component, a.uncertainty, a.plan) for e, a in pairs]
        table = bootstrap_t_table(draws, self._level)
        direct, indirect, covariance = table.estimate
        mended = mend_heywood(np.array([[direct, covariance], [covariance, indirect]]))
        estimate = np.array([mended[0, 0], mended[1, 1], mended[0, 1]])
        # A covariance set to zero with its variance must lie in its interval too.
        zero = estimate == 0
        return replace(
            table,
            estimate=estimate,
            conf_low=np.minimum(table.conf_low, estimate),
            conf_high=np.maximum(table.conf_high, estimate),
            p_value=np.where(zero, 1, table.p_value),
            beyond=table.beyond & ~zero,
        )

    @cached_property
    def between(self) -> pd.DataFrame:
        index = pd.Index(["var_direct", "var_indirect", "cov_direct_indirect"], name="parameter")
        frame = as_frame(self.between_estimates, index)
        for name, contrast in EFFECTS.items():
            tests = [chi_square_test(e, self._component, contrast) for e in self._estimators]
            statistics, freedom, p_values = zip(*tests, strict=True)
            frame.loc[f"var_{name}", ["chi2", "chi2_df", "chi2_p_value"]] = (
                np.mean(statistics),
                np.mean(freedom),
                pool_p_values(p_values),
            )
        return frame

    def average(self, name: str) -> float:
        by_imputation = [
            e.fitted_sites[self._component].contrasts[EFFECTS[name], 0]
            @ shares(e.weighting.importance)
            for e in self._estimators
        ]
        return float(np.mean(by_imputation))

    def by_site(self) -> pd.DataFrame:
        """Each site's effects, their standard errors, and their empirical Bayes (shrunken) values

            b + (b_j - b) T / (T + V_j),

        in which V_j is that of a typical site of its size.
        """
        estimators = self._estimators
        site, eligibility = self._analyses[0].sample.sampling.site, estimators[0].eligibility
        assert site is not None
        frame = pd.DataFrame(
            eligibility.sizes,
            pd.Index(eligibility.labels, name=site.column),
            ["n_control", "n_treated"],
        )
        for name, contrast in EFFECTS.items():
            effects, errors, typical = np.stack(
                [self._site_column(e, contrast) for e in estimators], axis=1
            )
            effect, error = effects[0], errors[0]
            if len(estimators) > 1:
                pooled = rubin(effects, errors, _LARGE_SAMPLE, self._level)
                effect, error = (
                    pooled.estimate,
                    np.where(np.isnan(errors).any(axis=0), np.nan, pooled.std_error),
                )
            variance = self.between.loc[f"var_{name}", "estimate"]
            centre = self.average(name)
            reliability = variance / (variance + typical.mean(axis=0) + TINY)
            frame[name], frame[f"{name}_std_error"] = effect, error
            frame[f"{name}_shrunken"] = centre + reliability * (effect - centre)
        reasons = eligibility.reasons.copy()
        for estimator in estimators:
            reasons = np.where(reasons == "", estimator.eligibility.reasons, reasons)
        lacking = (reasons == "") & frame["direct_std_error"].isna().to_numpy()
        frame["reason"] = np.where(lacking, "too small for a variance", reasons)
        return frame[eligibility.sizes.sum(axis=1) > 0]

    def _site_column(self, estimator: MultisiteMeans, contrast: int) -> Array:
        """``(3, all sites)``: effect, error, and the sampling variance pooled over sites."""
        variance, typical = estimator.site_variances(self._component, contrast)
        columns = np.full((3, len(estimator.eligibility.labels)), np.nan)
        columns[:, estimator.weighting.present] = (
            estimator.fitted_sites[self._component].contrasts[contrast, 0],
            np.where(estimator.has_variance, np.sqrt(variance), np.nan),
            typical,
        )
        return columns
