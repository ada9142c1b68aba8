"""The result of one mediation analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymediate.choices import Role, Scale, check_choice, check_share, read_choice
from pymediate.errors import issue_warnings, percent
from pymediate.inference.effects import (
    PROPORTIONS,
)
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods import wording
from pymediate.methods.analysis import Fit
from pymediate.methods.modelling.paths import smooth_curves
from pymediate.report import effect_plots
from pymediate.report.table import Report
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.site_views import SiteViews
from pymediate.results.summaries import fit_report, plot_diagram, shown_effects
from pymediate.results.views import Reported
from pymediate.results.weighting_views import WeightingViews
from pymediate.sensitivity.analysis import analyse_rho

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.canvas import Panels, Target


class MediationResult(WeightingViews, SiteViews, Reported):
    """The effects of one analysis, from ``mediate()``. Read-only; every frame is a copy.

    A pickle moves a result between processes of one version of pymediate, and holds the data.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._fit.means

    @property
    def effects(self) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and ``p_value``, by effect."""
        return self._fit.effects()

    @property
    def means(self) -> pd.DataFrame:
        """The same columns for ``yab`` = E[Y(a, M(b))]."""
        return self._fit.mean_table()

    @property
    def draws(self) -> pd.DataFrame | None:
        """The effects in each successful draw; None where the inference is analytic."""
        return self._fit.draws()

    @property
    def method(self) -> str:
        return self._fit.method.name

    @property
    def inference(self) -> str:
        return self._fit.first.plan.kind

    @property
    def nobs(self) -> int:
        """The number of rows analysed."""
        return len(self._fit.sample)

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        return self._fit.first.plan.seed

    @property
    def mediator_model(self) -> Any:
        """The fitted statsmodels result: a dict by arm for weighting, a list for imputations.

        None where statsmodels has no such model (site intercepts, learners).
        """
        return self._exported("mediator")

    @property
    def outcome_model(self) -> Any:
        """The fitted statsmodels result, a list for imputations; None where there is none."""
        return self._exported("outcome")

    def _exported(self, role: Role) -> Any:
        found = [analysis.method.export(analysis, role) for analysis in self._fit.analyses]
        return found if len(found) > 1 and found[0] is not None else found[0]

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """``effects`` with an ``effect`` column, at any level.

        On the ``"ratio"`` and ``"odds_ratio"`` scales the effects multiply up to the total, the
        averages are geometric, and there is no proportion mediated. A limit is 0 or ``inf`` where
        too many draws have a mean at or below zero to bound the ratio.
        """
        scale = read_choice("scale", scale, Scale)
        level = self._fit.level if level is None else level
        check_share("level", level, 0.95)
        if scale == "difference":
            return self._fit.effects(level).reset_index()
        ratios = self._fit.ratios(level, odds=scale == "odds_ratio")
        issue_warnings(wording.ratio_caveats(self._fit.sample.outcome))
        return ratios.reset_index()

    def controlled_direct(self, m: Any) -> pd.DataFrame:
        """E[Y(1, m)] - E[Y(0, m)], a row for each value ``m`` of the mediator's column.

        From the outcome model; in RMPW and multisite fits, from ``mediator_effects()``' weights.
        """
        return self._fit.controlled_direct(m)

    def sensitivity(self, rho: Any = None, benchmarks: Sequence[str] = ()) -> SensitivityResult:
        """The effects if the two models' errors had correlation ``rho`` (Imai et al., section 6).

        Parameters
        ----------
        rho
            The correlations to tabulate; by default -0.9 to 0.9 in steps of 0.1.
        benchmarks
            Covariates of both formulas, whose strength is marked on the plots.
        """
        return SensitivityResult(analyse_rho(self._fit, rho, benchmarks))

    def plot(self, ax: Target = None) -> Axes:
        """A forest plot of the effects."""
        labels = {
            n: text
            for n, text in shown_effects(self._fit).items()
            if n not in (*PROPORTIONS, "interaction")
        }
        frame = self.effects.loc[list(labels)].rename(index=labels)
        axis = (
            f"{wording.axis_label(self._fit.first, self._fit.component)}\n"
            f"({percent(self._fit.level)} intervals)"
        )
        return effect_plots.forest({"": frame}, axis, ax)

    def plot_paths(self, ax: Target = None) -> Axes:
        """The path diagram, with average effects on the variables' own scales.

        For a numeric mediator b is a slope at its mean; otherwise a and b concern its last level.
        """
        return plot_diagram(self._fit, ax)

    def plot_smooth(
        self, variable: str | None = None, model: Role = "outcome", ax: Target = None
    ) -> Panels:
        """The fitted curve of an ``s(...)`` term, averaged over the rows, with its band."""
        check_choice("model", model, Role)
        name, curves = smooth_curves(self._fit, variable, model)
        analysis = self._fit.first
        mediator = analysis.sample.mediator
        y_label = wording.quantity(analysis, self._fit.component).removeprefix("the ")
        if model == "mediator":
            y_label = (
                f"probability that {mediator.name} = {mediator.levels[-1]}"
                if mediator.levels
                else f"mean of {mediator.name}"
            )
        return effect_plots.curves(
            curves, name, y_label[0].upper() + y_label[1:], ax, effects=False
        )

    def _report(self) -> Report:
        return fit_report(self._fit)
