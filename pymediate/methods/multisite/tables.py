"""A multisite fit's tables of its sites and their spread, over its imputations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymediate.arrays import Array, shares
from pymediate.inference.effects import as_frame
from pymediate.inference.uncertainty import Estimates, rubin
from pymediate.methods.analysis import Fit
from pymediate.methods.base import ExtraTable
from pymediate.methods.multisite.means import DIRECT, INDIRECT, MultisiteMeans, mend_heywood
from pymediate.methods.multisite.spread import (
    chi_square_test,
    pool_p_values,
    resampled_spreads,
    spread_table,
)

EFFECTS = {"direct": DIRECT, "indirect": INDIRECT}
_TESTS = (
    "For a between-site variance, p is the resampling test that it is zero. The chi-square test "
    "needs large sites, and rejects far too often in small ones."
)


class SiteTables:
    def __init__(self, fit: Fit) -> None:
        self._analyses, self._component, self._level = fit.analyses, fit.component, fit.level
        self._labels = fit.labels
        estimators = [analysis.estimator for analysis in fit.analyses]
        self._estimators = [one for one in estimators if isinstance(one, MultisiteMeans)]

    @cached_property
    def _spreads(self) -> Estimates:
        pairs = zip(self._estimators, self._analyses, strict=True)
        draws = [resampled_spreads(e, self._component, a.uncertainty, a.plan) for e, a in pairs]
        found = spread_table(draws, self._level)
        direct, indirect, both = found.estimate
        mended = mend_heywood(np.array([[direct, both], [both, indirect]]))
        estimate = np.array([mended[0, 0], mended[1, 1], mended[0, 1]])
        # A covariance set to zero with its variance must lie in its interval too.
        zero = estimate == 0
        return replace(
            found,
            estimate=estimate,
            conf_low=np.minimum(found.conf_low, estimate),
            conf_high=np.maximum(found.conf_high, estimate),
            p_value=np.where(zero, 1, found.p_value),
            beyond=found.beyond & ~zero,
        )

    @cached_property
    def between(self) -> pd.DataFrame:
        index = pd.Index(["var_direct", "var_indirect", "cov_direct_indirect"], name="parameter")
        frame = as_frame(self._spreads, index)
        for name, contrast in EFFECTS.items():
            tests = [chi_square_test(e, self._component, contrast) for e in self._estimators]
            statistics, freedom, p_values = zip(*tests, strict=True)
            frame.loc[f"var_{name}", ["chi2", "chi2_df", "chi2_p_value"]] = (
                np.mean(statistics),
                np.mean(freedom),
                pool_p_values(p_values),
            )
        return frame

    def summary(self) -> ExtraTable:
        effects = [self._labels.effect(name, True) for name in ("ade_control", "acme_treated")]
        labels = [*(f"Variance of {effect}" for effect in effects), "Covariance"]
        tests = {"p (chi-square)": self.between["chi2_p_value"].to_numpy()}
        return ExtraTable("Between sites", labels, self._spreads, tests, _TESTS)

    def average(self, name: str) -> float:
        by_imputation = [
            e.fitted_sites[self._component].contrasts[EFFECTS[name], 0]
            @ shares(e.weighting.importance)
            for e in self._estimators
        ]
        return float(np.mean(by_imputation))

    def by_site(self) -> pd.DataFrame:
        estimators = self._estimators
        site, census = self._analyses[0].sample.sampling.site, estimators[0].census
        assert site is not None
        frame = pd.DataFrame(
            census.sizes, pd.Index(census.labels, name=site.column), ["n_control", "n_treated"]
        )
        for name, contrast in EFFECTS.items():
            effects, errors, typical = np.stack(
                [self._site_column(e, contrast) for e in estimators], axis=1
            )
            effect, error = effects[0], errors[0]
            if len(estimators) > 1:
                found = rubin(effects, errors, 1e9, self._level)
                effect, error = (
                    found.estimate,
                    np.where(np.isnan(errors).any(axis=0), np.nan, found.std_error),
                )
            variance = self.between.loc[f"var_{name}", "estimate"]
            centre = self.average(name)
            reliability = variance / (variance + typical.mean(axis=0) + 1e-300)
            frame[name], frame[f"{name}_std_error"] = effect, error
            frame[f"{name}_shrunken"] = centre + reliability * (effect - centre)
        reasons = census.reasons.copy()
        for estimator in estimators:
            reasons = np.where(reasons == "", estimator.census.reasons, reasons)
        lacking = (reasons == "") & frame["direct_std_error"].isna().to_numpy()
        frame["reason"] = np.where(lacking, "too small for a variance", reasons)
        return frame[census.sizes.sum(axis=1) > 0]

    def _site_column(self, estimator: MultisiteMeans, contrast: int) -> Array:
        """``(3, all sites)``: effect, error, and the sampling variance pooled over sites."""
        own, typical = estimator.site_variances(self._component, contrast)
        found = np.full((3, len(estimator.census.labels)), np.nan)
        found[:, estimator.weighting.present] = (
            estimator.fitted_sites[self._component].contrasts[contrast, 0],
            np.where(estimator.has_variance, np.sqrt(own), np.nan),
            typical,
        )
        return found
