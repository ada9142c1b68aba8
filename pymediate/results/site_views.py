"""What the results of a multisite analysis add."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array, shares
from pymediate.estimators.site_means import DIRECT, INDIRECT, MultisiteMeans, mend_heywood
from pymediate.inference.site_tests import (
    chi_square_test,
    pool_p_values,
    resampled_spreads,
    spread_table,
)
from pymediate.inference.uncertainty import Estimates, rubin
from pymediate.options import check_choice
from pymediate.report import diagnostic_plots
from pymediate.report.numbers import format_p, formatter, percent
from pymediate.report.table import Grid
from pymediate.results.analysis import Analysis
from pymediate.results.effects import as_frame
from pymediate.results.views import NotAvailable

SitePlot = Literal["all", "direct", "indirect", "scatter"]
_EFFECTS = {"direct": DIRECT, "indirect": INDIRECT}


class SiteViews:
    _analyses: Sequence[Analysis]
    _component: int
    _level: float

    def _site_estimators(self, what: str) -> list[MultisiteMeans]:
        found = [a.estimator for a in self._analyses if isinstance(a.estimator, MultisiteMeans)]
        if not found:
            raise NotAvailable(f"{what} belongs to a multisite analysis. Refit with site='column'.")
        return found

    @property
    def between_site(self) -> pd.DataFrame:
        """The between-site variances of the direct (``ade_control``) and the indirect
        (``acme_treated``) effect, and their covariance.

        The limits and ``p_value`` come from one bootstrap-t over sites, so they agree.
        ``chi2_p_value`` is the paper's test of zero variance; the covariance has none (NaN).
        """
        self._site_estimators("between_site")
        return self._between_site.copy()

    @cached_property
    def _spreads(self) -> Estimates:
        pairs = zip(self._site_estimators("between_site"), self._analyses, strict=True)
        draws = [resampled_spreads(e, self._component, a.uncertainty, a.plan) for e, a in pairs]
        return spread_table(draws, self._level)

    @cached_property
    def _between_site(self) -> pd.DataFrame:
        estimators, component = self._site_estimators("between_site"), self._component
        found = self._spreads
        frame = as_frame(
            found, pd.Index(["var_direct", "var_indirect", "cov_direct_indirect"], name="parameter")
        )
        direct, indirect, both = found.estimate
        mended = mend_heywood(np.array([[direct, both], [both, indirect]]))
        frame["estimate"] = mended[0, 0], mended[1, 1], mended[0, 1]
        for name, contrast in _EFFECTS.items():
            row = f"var_{name}"
            statistics, freedom, p_values = zip(
                *(chi_square_test(e, component, contrast) for e in estimators), strict=True
            )
            frame.loc[row, ["chi2", "chi2_df", "chi2_p_value"]] = (
                np.mean(statistics),
                np.mean(freedom),
                pool_p_values(p_values),
            )
        return frame

    @property
    def sites(self) -> pd.DataFrame:
        """Each site's size, effects, errors and shrunken effects.

        Where a site has NaN, ``reason`` says why.
        """
        estimators = self._site_estimators("sites")
        site, census = self._analyses[0].sample.site, estimators[0].census
        assert site is not None
        frame = pd.DataFrame(
            census.sizes, pd.Index(census.labels, name=site.column), ["n_control", "n_treated"]
        )
        for name, contrast in _EFFECTS.items():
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
            variance = self._between_site.loc[f"var_{name}", "estimate"]
            centre = self._average(name)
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

    def _average(self, name: str) -> float:
        return float(
            np.mean(
                [
                    e.fitted_sites[self._component].contrasts[_EFFECTS[name], 0]
                    @ shares(e.weighting.importance)
                    for e in self._site_estimators("sites")
                ]
            )
        )

    def plot_sites(self, ax: Any = None, kind: SitePlot = "all") -> Any:
        """Caterpillar plots of the direct and indirect effects, and one against the other."""
        check_choice("kind", kind, SitePlot)
        kinds = ["direct", "indirect", "scatter"] if kind == "all" else [str(kind)]
        sites = self.sites.dropna(subset=["direct"])
        averages = {name: self._average(name) for name in _EFFECTS}
        return diagnostic_plots.site_plots(
            sites, averages, kinds, special.ndtri((1 + self._level) / 2), ax
        )

    def _between_grid(self) -> Grid:
        frame = self._between_site
        show = formatter(frame["std_error"])
        names = ["Variance of ADE (control)", "Variance of ACME (treated)", "Covariance"]
        rows = [
            [
                name,
                show(row["estimate"]),
                f"[{show(row['conf_low'])}, {show(row['conf_high'])}]",
                format_p(row["p_value"], beyond),
                "" if np.isnan(row["chi2"]) else format_p(row["chi2_p_value"]),
            ]
            for name, (_, row), beyond in zip(
                names, frame.iterrows(), self._spreads.beyond, strict=True
            )
        ]
        return Grid(
            [
                "Between sites",
                "Estimate",
                f"{percent(self._level)} interval",
                "p",
                "p (chi-square)",
            ],
            rows,
        )
