"""The result of a sensitivity analysis by rho and R-squared."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pymediate.choices import check_choice, check_flag
from pymediate.errors import MediationError, percent
from pymediate.methods import wording
from pymediate.report import sensitivity_plots
from pymediate.report.cells import LABELS, SINGLE_LABELS
from pymediate.report.numbers import formatter
from pymediate.report.sensitivity_plots import RhoPanel
from pymediate.report.table import Grid, Report
from pymediate.results.views import Reported
from pymediate.sensitivity.analysis import VANISHING, RhoAnalysis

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
        return (
            LABELS[effect]
            if self._analysis.arms_differ
            else SINGLE_LABELS.get(effect, LABELS[effect])
        )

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
        averaged = effect in SINGLE_LABELS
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
        rhos = self._analysis.rhos
        ends = (rhos[0], rhos[-1]) if len(rhos) > 1 else (-0.9, 0.9)
        panels = {
            self._label(name): RhoPanel(
                self._analysis.curve(name, *ends),
                self._analysis.without_confounding([name]).estimate[0],
                self._zero_of(name),
                self._analysis.other_estimates.get(name),
            )
            for name in effects
        }
        y_label = (
            "Proportion mediated"
            if effect.startswith("prop")
            else wording.axis_label(self._analysis.fit.first, 0)
        )
        other = f"{self._analysis.origin.method.title} estimate"
        return sensitivity_plots.rho_plot(
            panels, self._analysis.benchmarks["rho"], other, y_label, ax
        )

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
        marks = self._analysis.benchmarks
        points = marks[["r2_mediator", "r2_outcome"]] * [mediator, outcome]
        points.index = [f"As strong as {name}" for name in marks.index]
        sample = self._analysis.fit.first.sample
        x, y = (
            f"Share of {r2} variance of {part.name}" for part in (sample.mediator, sample.outcome)
        )
        return sensitivity_plots.contour_plot(panels, (mediator, outcome), points, (x, y), ax)

    def _meaning(self) -> str:
        sample, zero = self._analysis.fit.first.sample, self._zero_of("acme")
        name = "average ACME" if self._analysis.arms_differ else "ACME"
        if np.isnan(zero):
            return f"The {name} keeps its sign at every rho, so no such confounder makes it zero."
        return (
            f"To make the {name} zero, a confounder would have to explain {abs(zero):.1%} of the "
            f"remaining variance of both {sample.mediator.name} and {sample.outcome.name} (or more "
            f"of one and less of the other, with a product of {zero**2:.3g}), and move them "
            f"{'the same way' if zero > 0 else 'opposite ways'}."
        )

    def _report(self) -> Report:
        analysis, products = self._analysis, self.r2_zero
        effects = (
            [name for name in LABELS if name in VANISHING]
            if self._analysis.arms_differ
            else ["acme", "ade"]
        )
        first = analysis.without_confounding(effects)
        show = formatter(first.std_error)
        original = analysis.other_estimates
        other = [analysis.origin.method.title] if len(original) else []
        rows = []
        for name, estimate in zip(effects, first.estimate, strict=True):
            row, zero = [self._label(name), show(estimate)], self._zero_of(name)
            if other:
                row.append(show(original[name]) if name in original else "")
            if np.isnan(zero):
                row += ["none", "none", "none"]
            else:
                row += [f"{zero:z.3f}", *(f"{product:.4f}" for product in products.loc[name])]
            ranges = [f"{low:z.2f} to {high:z.2f}" for low, high in analysis.covering[name]]
            rows.append([*row, "; ".join(ranges) or "never"])
        header = [
            "Effect",
            "At rho = 0",
            *other,
            "Zero at rho",
            "Resid. R2",
            "Total R2",
            "Covers zero at rho",
        ]
        grids = [Grid(header, rows)]
        if len(analysis.benchmarks):
            marks = [
                [str(name), *(f"{v:z.4f}" for v in row)]
                for name, row in analysis.benchmarks.iterrows()
            ]
            grids.append(
                Grid(
                    ["Benchmark", "Resid. R2, mediator", "Resid. R2, outcome", "Implied rho"],
                    marks,
                )
            )
        facts = wording.facts(analysis.fit, 0)
        notes = [
            self._meaning(),
            "rho is the correlation of the two models' errors; the fit assumes 0. The R2 columns "
            "give the product of the shares of the two residual, or total, variances that a "
            "confounder must explain to make the effect zero. The last column is where the "
            f"{percent(analysis.fit.level)} interval covers zero, searched from "
            f"{analysis.knots[0]:g} to {analysis.knots[-1]:g}.",
            *(note.text for note in analysis.notes),
        ]
        if analysis.rho_zero.isna().any():
            notes.append('"none" (NaN in rho_zero): the effect keeps its sign at every rho.')
        shown = [(key, value) for key, value in facts.items() if key != "Method"]
        return Report("Sensitivity to unmeasured confounding", shown, grids, notes)
