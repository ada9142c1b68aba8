"""The result of a sensitivity analysis by rho and R-squared."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pymediate.report.sensitivity_figures import Effect, PlotKind, R2Kind, plot_sensitivity
from pymediate.report.sensitivity_summary import sensitivity_report
from pymediate.report.tables.table import Report
from pymediate.report.view import View
from pymediate.results.views import Reported, shows_progress
from pymediate.sensitivity.analysis import VANISHING, RhoAnalysis

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target


@shows_progress
class SensitivityResult(Reported):
    """How an unmeasured confounder would move the effects, from ``fit.sensitivity()``."""

    def __init__(self, analysis: RhoAnalysis) -> None:
        self._analysis = analysis

    @property
    def _progress(self) -> bool | str:
        return self._analysis.fit.first.plan.progress

    @property
    def table(self) -> pd.DataFrame:
        """Columns ``rho``, ``effect``, ``estimate``, ``conf_low`` and ``conf_high``."""
        return self._analysis.table.reset_index()

    @property
    def rho_zero(self) -> pd.Series:
        """The rho at which each effect is zero; NaN if it keeps its sign at every rho."""
        return self._analysis.rho_zero.copy()

    @property
    def r2_zero(self) -> pd.DataFrame:
        """The product of a confounder's two R-squared values at which each effect is zero, as
        shares of the ``residual`` and of the ``total`` variances."""
        return self._analysis.r2_zero

    @property
    def r2_models(self) -> pd.Series:
        """The R-squared of the ``mediator`` and ``outcome`` models."""
        return pd.Series(self._analysis.r_squared, ["mediator", "outcome"], name="r2")

    @property
    def covers_zero(self) -> pd.DataFrame:
        """Each range of rho over which an interval covers zero, searched from -0.95 to 0.95.

        The columns are ``effect``, ``rho_low`` and ``rho_high``.
        """
        rows = [(effect, *ends) for effect in VANISHING for ends in self._analysis.covering(effect)]
        return pd.DataFrame(rows, columns=["effect", "rho_low", "rho_high"])

    @property
    def benchmarks(self) -> pd.DataFrame:
        """The share of each model's error that a benchmark would be, and the ``rho`` implied.

        That is the rho at which the curve without the covariate recovers the fit with it.
        """
        return self._analysis.benchmarks.copy()

    def plot(
        self,
        kind: PlotKind = "rho",
        ax: Target = None,
        *,
        effect: Effect = "acme",
        by_arm: bool | None = None,
        r2: R2Kind | None = None,
        sign: int | None = None,
    ) -> Panels:
        """The effect against rho, or its contours over a confounder's two R-squared values.

        Parameters
        ----------
        kind
            ``"rho"`` or ``"r2"``.
        effect
            An ACME, an ADE or a proportion mediated, by its name in ``effects``.
        by_arm
            A panel for each arm, returned as an array of Axes. By default where the arms differ
            in a rho plot; otherwise their average is drawn.
        r2
            For ``kind="r2"``: shares of the ``"residual"`` (default) or the ``"total"`` variance.
        sign
            For ``kind="r2"``: 1 if the confounder moves mediator and outcome the same way, else
            -1. By default the sign that can make the effect vanish.
        """
        return plot_sensitivity({"": self._analysis}, kind, ax, effect, by_arm, r2, sign)

    def _report(self, view: View) -> Report:
        return sensitivity_report(self._analysis, view)
