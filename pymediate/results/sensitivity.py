"""The result of a sensitivity analysis by rho and R-squared."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.inference.uncertainty import Uncertainty, with_ratios
from pymediate.options import check_choice, check_flag
from pymediate.report import sensitivity_plots
from pymediate.report.numbers import formatter, percent
from pymediate.report.sensitivity_plots import RhoPanel
from pymediate.report.table import Grid, Report
from pymediate.results import wording
from pymediate.results.effects import (
    ALL_EFFECTS,
    LABELS,
    PROPORTIONS,
    SINGLE_LABELS,
    as_frame,
    effects_of,
)
from pymediate.results.rho_analysis import VANISHING, RhoAnalysis
from pymediate.results.views import Reported
from pymediate.sensitivity.rho import covering_ranges, interpolation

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
_ORIGINS = {"rmpw": "RMPW", "multiply_robust": "Multiply robust"}
_FINE_POINTS = 191


class SensitivityResult(Reported):
    """How an unmeasured confounder would move the effects, from ``fit.sensitivity()``."""

    def __init__(self, analysis: RhoAnalysis, original: pd.Series, level: float) -> None:
        self._analysis, self._level = analysis, level
        self._original = original if analysis.origin in _ORIGINS else pd.Series(dtype=float)
        self._table = self._tabulate(analysis.at(analysis.rhos), None, analysis.rhos, ALL_EFFECTS)

    def _tabulate(
        self, uncertainty: Uncertainty, mix: Array | None, rhos: Array, names: Sequence[str]
    ) -> pd.DataFrame:
        def effects(values: Array) -> Array:
            means = values.reshape(*values.shape[:-1], -1, 4)
            found = effects_of(means if mix is None else mix @ means, names)
            return found.reshape(*values.shape[:-1], -1)

        index = pd.MultiIndex.from_product([rhos, names], names=["rho", "effect"])
        ratios = index.isin(PROPORTIONS, level="effect")
        found = with_ratios(uncertainty, effects, self._level, ratios)
        return as_frame(found, index)[["estimate", "conf_low", "conf_high"]]

    def _interpolated(self, effect: str, rhos: Array) -> pd.DataFrame:
        knots = self._analysis.knots
        table = self._tabulate(self._analysis.at(knots), interpolation(knots, rhos), rhos, [effect])
        return table.droplevel("effect")

    def _curve(self, effect: str, low: float, high: float) -> pd.DataFrame:
        """An effect and its band on a fine grid."""
        return self._interpolated(effect, np.linspace(low, high, _FINE_POINTS))

    def _band(self, effect: str, rhos: Array) -> Array:
        return self._interpolated(effect, rhos)[["conf_low", "conf_high"]].to_numpy().T

    def _at_zero(self, effect: str) -> float:
        return float(self._analysis.at(np.zeros(1)).point(lambda m: effects_of(m, [effect]))[0])

    @property
    def table(self) -> pd.DataFrame:
        """Columns ``rho``, ``effect``, ``estimate``, ``conf_low`` and ``conf_high``."""
        return self._table.reset_index()

    @property
    def rho_zero(self) -> pd.Series:
        """The rho at which each effect is zero; NaN if it keeps its sign at every rho."""
        return self._analysis.rho_zero.copy()

    @property
    def r2_zero(self) -> pd.DataFrame:
        """The product of a confounder's two R-squared values at which each effect is zero, as
        shares of the ``residual`` and of the ``total`` variances."""
        squared, (mediator, outcome) = self._analysis.rho_zero**2, self._analysis.r_squared
        return pd.DataFrame(
            {"residual": squared, "total": squared * (1 - mediator) * (1 - outcome)}
        )

    @property
    def r2_models(self) -> pd.Series:
        """The R-squared of the ``mediator`` and ``outcome`` models."""
        return pd.Series(self._analysis.r_squared, ["mediator", "outcome"], name="r2")

    @property
    def covers_zero(self) -> pd.DataFrame:
        """``effect``, ``rho_low``, ``rho_high``: each range of rho over which an interval covers
        zero, searched from -0.95 to 0.95."""
        rows = [(effect, *ends) for effect, ranges in self._ranges.items() for ends in ranges]
        return pd.DataFrame(rows, columns=["effect", "rho_low", "rho_high"])

    @cached_property
    def _ranges(self) -> dict[str, list[tuple[float, float]]]:
        knots, found = self._analysis.knots, {}
        for effect in VANISHING if self._arms_differ else ("acme", "ade"):
            found[effect] = covering_ranges(partial(self._band, effect), knots[0], knots[-1])
        return {name: found.get(name, found[name.partition("_")[0]]) for name in VANISHING}

    @property
    def benchmarks(self) -> pd.DataFrame:
        """The share of each model's error that a benchmark would be, and the ``rho`` implied."""
        return self._analysis.benchmarks.copy()

    @cached_property
    def _arms_differ(self) -> bool:
        means = self._analysis.uncertainty.point(lambda values: values).reshape(-1, 4)
        interaction, indirect = np.abs(effects_of(means, ["interaction", "acme"])).max(axis=0)
        return bool(interaction > 1e-9 * indirect)

    def _label(self, effect: str) -> str:
        return LABELS[effect] if self._arms_differ else SINGLE_LABELS.get(effect, LABELS[effect])

    def plot(
        self,
        kind: PlotKind = "rho",
        ax: Any = None,
        *,
        effect: Effect = "acme",
        by_arm: bool | None = None,
        r2: R2Kind | None = None,
        sign: int | None = None,
    ) -> Any:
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
            by_arm = averaged and self._arms_differ and kind == "rho"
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
                self._curve(name, *ends),
                self._at_zero(name),
                self._zero_of(name),
                self._original.get(name),
            )
            for name in effects
        }
        y_label = (
            "Proportion mediated"
            if effect.startswith("prop")
            else wording.axis_label(self._analysis.analyses[0], 0)
        )
        other = f"{_ORIGINS.get(self._analysis.origin)} estimate"
        return sensitivity_plots.rho_plot(
            panels, self._analysis.benchmarks["rho"], other, y_label, ax
        )

    def _zero_of(self, effect: str) -> float:
        return float(self._analysis.rho_zero[effect.replace("prop_mediated", "acme")])

    def _plot_r2(self, effects: list[str], r2: str, sign: int | None, ax: Any) -> Any:
        check_choice("r2", r2, R2Kind)
        if sign is None:
            sign = 1 if self._zero_of(effects[0]) >= 0 else -1
        if sign not in (1, -1):
            raise MediationError(f"sign must be 1 or -1, not {sign!r}.")
        way = "the same way" if sign > 0 else "opposite ways"
        panels = {}
        for name in effects:
            curve, zero = self._curve(name, 0, 0.95 * sign)["estimate"], sign * self._zero_of(name)
            title = f"{self._label(name)}, with a confounder that moves mediator and outcome {way}"
            panels[title] = curve.set_axis(np.abs(curve.index)), zero if zero >= 0 else np.nan
        mediator, outcome = (1 - fit if r2 == "total" else 1.0 for fit in self._analysis.r_squared)
        marks = self._analysis.benchmarks
        points = marks[["r2_mediator", "r2_outcome"]] * [mediator, outcome]
        points.index = [f"As strong as {name}" for name in marks.index]
        sample = self._analysis.analyses[0].sample
        x, y = (
            f"Share of {r2} variance of {part.name}" for part in (sample.mediator, sample.outcome)
        )
        return sensitivity_plots.contour_plot(panels, (mediator, outcome), points, (x, y), ax)

    def _meaning(self) -> str:
        sample, zero = self._analysis.analyses[0].sample, self._zero_of("acme")
        name = "average ACME" if self._arms_differ else "ACME"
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
            [name for name in LABELS if name in VANISHING] if self._arms_differ else ["acme", "ade"]
        )
        first = analysis.at(np.zeros(1)).table(lambda m: effects_of(m, effects), self._level)
        show = formatter(first.std_error)
        other = [_ORIGINS[analysis.origin]] if len(self._original) else []
        rows = []
        for name, estimate in zip(effects, first.estimate, strict=True):
            zero = self._zero_of(name)
            ranges = "; ".join(f"{low:z.2f} to {high:z.2f}" for low, high in self._ranges[name])
            rows.append(
                [self._label(name), show(estimate)]
                + [show(self._original[name]) if name in self._original else "" for _ in other]
                + (
                    ["none"] * 3
                    if np.isnan(zero)
                    else [f"{zero:z.3f}", *(f"{v:.4f}" for v in products.loc[name])]
                )
                + [ranges or "never"]
            )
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
        facts = wording.facts(analysis.analyses, 0, self._level)
        notes = [
            self._meaning(),
            "rho is the correlation of the two models' errors; the fit assumes 0. The R2 columns "
            "give the product of the shares of the two residual, or total, variances that a "
            "confounder must explain to make the effect zero. The last column is where the "
            f"{percent(self._level)} interval covers zero, searched from {analysis.knots[0]:g} to "
            f"{analysis.knots[-1]:g}.",
            *(note.text for note in analysis.notes),
        ]
        if analysis.rho_zero.isna().any():
            notes.append('"none" (NaN in rho_zero): the effect keeps its sign at every rho.')
        shown = [(key, value) for key, value in facts.items() if key != "Method"]
        return Report("Sensitivity to unmeasured confounding", shown, grids, notes)
