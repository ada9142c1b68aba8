"""The sensitivity plots of one result, or of several with a panel for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pymediate.choices import check_choice, check_flag
from pymediate.errors import MediationError, percent
from pymediate.report.plots import sensitivity
from pymediate.report.plots.sensitivity import ContourPanel, RhoPanel
from pymediate.report.text import wording
from pymediate.report.text.wording import names
from pymediate.sensitivity.analysis import RhoAnalysis

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target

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
Shown = Mapping[str, tuple[RhoAnalysis, str]]  # by title: an analysis, and one of its effects


def plot_sensitivity(
    analyses: Mapping[str, RhoAnalysis],
    kind: PlotKind,
    ax: Target,
    effect: Effect,
    by_arm: bool | None,
    r2: R2Kind | None,
    sign: int | None,
) -> Panels:
    """``analyses`` are keyed by what their titles start with."""
    check_choice("kind", kind, PlotKind)
    check_choice("effect", effect, Effect)
    averaged = not effect.endswith(("_treated", "_control"))
    if by_arm is None:
        by_arm = averaged and kind == "rho" and "" in analyses and analyses[""].arms_differ
    check_flag("by_arm", by_arm)
    if by_arm and not averaged:
        raise MediationError(f"{effect} is that of one arm. Leave out by_arm.")
    effects = [f"{effect}_control", f"{effect}_treated"] if by_arm else [str(effect)]
    shown = {
        ", ".join(filter(None, [prefix, analysis.fit.labels.effect(name, analysis.arms_differ)])): (
            analysis,
            name,
        )
        for prefix, analysis in analyses.items()
        for name in effects
    }
    if kind == "r2":
        return _by_r2(shown, r2 or "residual", sign, ax)
    if r2 is not None or sign is not None:
        raise MediationError("r2 and sign belong to kind='r2'.")
    return _by_rho(shown, _effect_axis([*analyses.values()], effect), ax)


def _zero(analysis: RhoAnalysis, effect: str) -> float:
    return float(analysis.rho_zero[effect.replace("prop_mediated", "acme")])


def _marks(analysis: RhoAnalysis, by_benchmark: pd.DataFrame) -> pd.DataFrame:
    label = analysis.fit.labels.column
    return by_benchmark.rename(index=lambda name: f"As strong as {label(name)}")


def _effect_axis(analyses: Sequence[RhoAnalysis], effect: str) -> str:
    fit = analyses[0].fit
    if effect.startswith("prop"):
        label = fit.labels.effect("prop_mediated", False)
    else:
        alike = all(analysis.fit.component == fit.component for analysis in analyses)
        label = wording.axis_label(fit.first, fit.component if alike else None)
        label = ", ".join(
            [label, *wording.shared_conditions([analysis.fit for analysis in analyses])]
        )
    return f"{label} ({percent(fit.level)} band)"


def _by_rho(shown: Shown, y_label: str, ax: Target) -> Panels:
    windows = np.array(
        [analysis.window(_zero(analysis, name)) for analysis, name in shown.values()]
    )
    panels = {
        title: RhoPanel(
            analysis.curve(name, windows.min(), windows.max()),
            analysis.without_confounding([name]).estimate[0],
            _zero(analysis, name),
            _marks(analysis, analysis.benchmarks)["rho"],
            analysis.other_estimates.get(name),
            f"{analysis.origin_name} estimate",
        )
        for title, (analysis, name) in shown.items()
    }
    return sensitivity.rho_plot(panels, y_label, ax)


def _by_r2(shown: Shown, r2: str, sign: int | None, ax: Target) -> Panels:
    check_choice("r2", r2, R2Kind)
    if sign not in (1, -1, None):
        raise MediationError(f"sign must be 1 or -1, not {sign!r}.")
    panels, signs = {}, dict[int, int]()
    for title, (analysis, name) in shown.items():
        # The two arms of one result share the first's sign.
        direction = signs.setdefault(
            id(analysis), sign or (1 if _zero(analysis, name) >= 0 else -1)
        )
        way = "the same way" if direction > 0 else "opposite ways"
        curve, zero = (
            analysis.curve(name, 0, 0.95 * direction)["estimate"],
            direction * _zero(analysis, name),
        )
        mediator, outcome = (
            1 - explained if r2 == "total" else 1.0 for explained in analysis.r_squared
        )
        variables = names(analysis.fit.sample, analysis.fit.labels)[1:]
        x, y = (f"Share of {r2} variance of {variable}" for variable in variables)
        panels[f"{title}, with a confounder that moves mediator and outcome {way}"] = ContourPanel(
            curve.set_axis(np.abs(curve.index)),
            zero if zero >= 0 else np.nan,
            (mediator, outcome),
            _marks(analysis, analysis.equivalent_shares) * [mediator, outcome],
            (x, y),
        )
    return sensitivity.contour_plot(panels, ax)
