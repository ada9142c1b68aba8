"""What the results of a multisite analysis add."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import pandas as pd
from scipy import special

from pymediate.choices import check_choice
from pymediate.effects.between_sites import SiteTables
from pymediate.errors import NotAvailable
from pymediate.methods.analysis import Fit
from pymediate.methods.refusals import site_advice
from pymediate.report.plots.sites import site_plots
from pymediate.results.views import shows_progress

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target

SitePlot = Literal["all", "direct", "indirect", "scatter"]


@shows_progress
class SiteViews:
    _fit: Fit

    def _sites(self, what: str) -> SiteTables:
        if "site" not in self._fit.method.arguments:
            raise NotAvailable(f"{what} belongs to a multisite analysis. {site_advice(self._fit)}")
        return self._fit.derive_once(SiteTables)

    @property
    def between_site(self) -> pd.DataFrame:
        """The between-site variances of the direct (``ade_control``) and the indirect
        (``acme_treated``) effect, and their covariance.

        The limits and ``p_value`` come from one bootstrap-t over sites, so they agree.
        ``chi2_p_value`` is Qin and Hong's (2014) test of zero variance; the covariance has none
        (NaN).
        """
        return self._sites("between_site").between.copy()

    @property
    def sites(self) -> pd.DataFrame:
        """Each site's size, effects, errors and shrunken effects.

        Where a site has NaN, ``reason`` says why.
        """
        return self._sites("sites").by_site()

    def plot_sites(self, ax: Target = None, kind: SitePlot = "all") -> Panels:
        """Caterpillar plots of the direct and indirect effects, and one against the other.

        Parameters
        ----------
        kind
            ``"all"``, ``"direct"`` (``ade_control``), ``"indirect"`` (``acme_treated``) or
            ``"scatter"``.
        """
        check_choice("kind", kind, SitePlot)
        kinds = ["direct", "indirect", "scatter"] if kind == "all" else [str(kind)]
        sites = self.sites.dropna(subset=["direct"])
        averages = {name: self._sites("sites").average(name) for name in ("direct", "indirect")}
        critical_value = special.ndtri((1 + self._fit.level) / 2)
        fit = self._fit
        labels = {
            "direct": fit.labels.effect("ade_control", True),
            "indirect": fit.labels.effect("acme_treated", True),
            "sites": fit.labels.columns.get(sites.index.name, "Sites"),
        }
        return site_plots(sites, averages, kinds, critical_value, labels, ax)
