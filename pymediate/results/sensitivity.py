"""The result of a sensitivity analysis by rho and R-squared."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pymediate.choices import check_choice, check_flag
from pymediate.errors import MediationError, percent
from pymediate.methods import wording
from pymediate.methods.base import names
from pymediate.report import sensitivity_plots
from pymediate.report.sensitivity_plots import RhoPanel
from pymediate.report.table import Report
from pymediate.results.sensitivity_summary import sensitivity_report
from pymediate.results.views import Reported, View
from pymediate.sensitivity.analysis import RhoAnalysis

if TYPE_CHECKING:
    from pymediate.report.canvas import Panels, Target

PlotKind = Literal["rho", "r2"]
R2Kind = Literal["residual", "total"]
Effect = Literal[
    "acme",
    "acme_treated",
    "acme_control",
    "ade",
    "ade_treated",
    "ade_control",
    "prop_mediated",
    "prop_mediated_treated",
    "prop_mediated_control",
]


class SensitivityResult(Reported):
    """How an unmeasured confounder would move the effects, from ``fit.sensitivity()``."""

    def __init__(self, analysis: RhoAnalysis) -> None:
        self._analysis = analysis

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
        """``effect``, ``rho_low``, ``rho_high``: each range of rho over which an interval covers
        zero, searched from -0.95 to 0.95."""
        rows = [
            (effect, *ends) for effect, ranges in self._analysis.covering.items() for ends in ranges
        ]
        return pd.DataFrame(rows, columns=["effect", "rho_low", "rho_high"])

    @property
    def benchmarks(self) -> pd.DataFrame:
        """The share of each model's error that a benchmark would be, and the ``rho`` implied."""
        return self._analysis.benchmarks.copy()

    def _label(self, effect: str) -> str:
        by_arm = self._analysis.arms_differ
        return self._analysis.fit.labels.effect(effect, by_arm)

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
        effect
            The effect to draw.
        by_arm
            A panel for each arm, returned as an array of Axes. By default where the arms differ
            in a rho plot; otherwise their average is drawn.
        r2
            For ``kind="r2"``: shares of the ``"residual"`` (default) or the ``"total"`` variance.
        sign
            For ``kind="r2"``: 1 if the confounder moves mediator and outcome the same way, else
            -1. By default the sign that can make the effect vanish.
        """
        check_choice("kind", kind, PlotKind)
        check_choice("effect", effect, Effect)
        averaged = not effect.endswith(("_treated", "_control"))
        if by_arm is None:
            by_arm = averaged and self._analysis.arms_differ and kind == "rho"
        check_flag("by_arm", by_arm)
        if by_arm and not averaged:
            raise MediationError(f"{effect} is that of one arm. Leave out by_arm.")
        effects = [f"{effect}_control", f"{effect}_treated"] if by_arm else [str(effect)]
        if kind == "r2":
            return self._plot_r2(effects, r2 or "residual", sign, ax)
        if r2 is not None or sign is not None:
            raise MediationError("r2 and sign belong to kind='r2'.")
        ends = self._analysis.window([self._zero_of(name) for name in effects])
        panels = {
            self._label(name): RhoPanel(
                self._analysis.curve(name, *ends),
                self._analysis.without_confounding([name]).estimate[0],
                self._zero_of(name),
                self._analysis.other_estimates.get(name),
            )
            for name in effects
        }
        fit = self._analysis.fit
        y_label = ", ".join([wording.axis_label(fit.first, 0), *wording.conditions(fit.first)])
        if effect.startswith("prop"):
            y_label = fit.labels.effect("prop_mediated", False)
        y_label += f" ({percent(fit.level)} band)"
        other = f"{self._origin} estimate"
        return sensitivity_plots.rho_plot(panels, self._marks["rho"], other, y_label, ax)

    @property
    def _origin(self) -> str:
        fit = self._analysis.origin
        return fit.labels.method(fit.method.name, fit.method.title)

    @property
    def _marks(self) -> pd.DataFrame:
        label = self._analysis.fit.labels.column
        return self._analysis.benchmarks.rename(index=lambda name: f"As strong as {label(name)}")

    def _zero_of(self, effect: str) -> float:
        return float(self._analysis.rho_zero[effect.replace("prop_mediated", "acme")])

    def _plot_r2(self, effects: list[str], r2: str, sign: int | None, ax: Target) -> Panels:
        check_choice("r2", r2, R2Kind)
        if sign is None:
            sign = 1 if self._zero_of(effects[0]) >= 0 else -1
        if sign not in (1, -1):
            raise MediationError(f"sign must be 1 or -1, not {sign!r}.")
        way = "the same way" if sign > 0 else "opposite ways"
        panels = {}
        for name in effects:
            curve, zero = (
                self._analysis.curve(name, 0, 0.95 * sign)["estimate"],
                sign * self._zero_of(name),
            )
            title = f"{self._label(name)}, with a confounder that moves mediator and outcome {way}"
            panels[title] = curve.set_axis(np.abs(curve.index)), zero if zero >= 0 else np.nan
        mediator, outcome = (1 - fit if r2 == "total" else 1.0 for fit in self._analysis.r_squared)
        points = self._marks[["r2_mediator", "r2_outcome"]] * [mediator, outcome]
        fit = self._analysis.fit
        x, y = (f"Share of {r2} variance of {name}" for name in names(fit.sample, fit.labels)[1:])
        return sensitivity_plots.contour_plot(panels, (mediator, outcome), points, (x, y), ax)

    def _report(self, view: View) -> Report:
        return sensitivity_report(self._analysis, self._origin, view)
