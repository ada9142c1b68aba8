"""The result of one mediation analysis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymediate.errors import MediationError, Note, issue_warnings
from pymediate.estimators.site_means import MultisiteMeans
from pymediate.inference.uncertainty import Draws, Estimates, Pooled, Uncertainty
from pymediate.options import (
    RMPW,
    InstrumentalVariable,
    Scale,
    check_choice,
    check_share,
    read_choice,
)
from pymediate.report import effect_plots
from pymediate.report.numbers import formatter, percent
from pymediate.report.table import Grid, Report
from pymediate.results import diagnostics, paths, wording
from pymediate.results.analysis import Analysis, four_means, pooled, pooled_notes, stacked
from pymediate.results.effects import (
    ALL_EFFECTS,
    LABELS,
    MEANS,
    PROPORTIONS,
    SINGLE_LABELS,
    TWO_WAY_EFFECTS,
    as_frame,
    effect_table,
    effects_of,
    ratio_table,
)
from pymediate.results.exports import export_model
from pymediate.results.rho_analysis import analyse_rho
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.site_views import SiteViews
from pymediate.results.views import Reported
from pymediate.results.weighting_views import WeightingViews

Role = Literal["outcome", "mediator"]


class MediationResult(WeightingViews, SiteViews, Reported):
    """The effects of one analysis, from ``mediate()``. Read-only; every frame is a copy.

    A pickle moves a result between processes of one version of pymediate, and holds the data.
    """

    def __init__(self, analyses: Sequence[Analysis], component: int, level: float) -> None:
        self._analyses, self._component, self._level = tuple(analyses), component, level
        self._uncertainty: Uncertainty = four_means(
            pooled(analyses, [a.uncertainty for a in analyses]), component
        )
        method = analyses[0].method
        self._two_way = isinstance(method, RMPW) and method.decomposition == "two_way"
        self._names: Sequence[str] = TWO_WAY_EFFECTS if self._two_way else ALL_EFFECTS

    def _table(self, level: float) -> Estimates:
        return effect_table(
            self._uncertainty, lambda m: effects_of(m, self._names), self._names, level
        )

    @cached_property
    def _estimates(self) -> Estimates:
        return self._table(self._level)

    @property
    def effects(self) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and ``p_value``, by effect."""
        return as_frame(self._estimates, pd.Index(self._names, name="effect"))

    @property
    def means(self) -> pd.DataFrame:
        """The same columns for ``yab`` = E[Y(a, M(b))]."""
        frame = as_frame(
            self._uncertainty.table(lambda m: m, self._level), pd.Index(MEANS, name="mean")
        )
        return frame.drop(index="y01") if self._two_way else frame

    @property
    def draws(self) -> pd.DataFrame | None:
        """The effects in each successful draw; None where the inference is analytic."""
        members = (
            self._uncertainty.members
            if isinstance(self._uncertainty, Pooled)
            else [self._uncertainty]
        )
        frames = [
            pd.DataFrame(
                effects_of(member.draws[member.succeeded], self._names),
                pd.Index(np.flatnonzero(member.succeeded), name="draw"),
                list(self._names),
            )
            for member in members
            if isinstance(member, Draws)
        ]
        return stacked(frames) if frames else None

    @property
    def method(self) -> str:
        return self._analyses[0].method._name

    @property
    def inference(self) -> str:
        return self._analyses[0].plan.kind

    @property
    def nobs(self) -> int:
        """The number of rows analysed."""
        return len(self._analyses[0].sample)

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        return self._analyses[0].plan.seed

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

    def _exported(self, role: str) -> Any:
        found = [export_model(analysis, role) for analysis in self._analyses]
        return found if len(found) > 1 and found[0] is not None else found[0]

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """``effects`` with an ``effect`` column, at any level.

        On the ``"ratio"`` and ``"odds_ratio"`` scales the effects multiply up to the total, the
        averages are geometric, and there is no proportion mediated. A limit is 0 or ``inf`` where
        too many draws have a mean at or below zero to bound the ratio.
        """
        scale = read_choice("scale", scale, Scale)
        level = self._level if level is None else level
        check_share("level", level, 0.95)
        if scale == "difference":
            return as_frame(self._table(level), pd.Index(self._names, name="effect")).reset_index()
        outcome = self._analyses[0].sample.outcome
        if (
            scale == "odds_ratio"
            and not outcome.categorical
            and not np.isin(outcome.values, (0, 1)).all()
        ):
            raise MediationError(
                f"Odds ratios need a binary or categorical outcome, and {outcome.name!r} is "
                "neither. Use scale='difference' or 'ratio'."
            )
        if not outcome.categorical:
            issue_warnings(wording.ratio_caveats(outcome.name))
        return ratio_table(
            self._uncertainty, self._names, level, scale == "odds_ratio"
        ).reset_index()

    def controlled_direct(self, m: Any) -> pd.DataFrame:
        """E[Y(1, m)] - E[Y(0, m)], a row for each value ``m`` of the mediator's column.

        From the outcome model; in RMPW and multisite fits, from ``mediator_effects()``' weights.
        """
        return paths.controlled_direct(self._analyses, m, self._component, self._level)

    def sensitivity(self, rho: Any = None, benchmarks: Sequence[str] = ()) -> SensitivityResult:
        """The effects if the two models' errors had correlation ``rho`` (Imai et al., section 6).

        Parameters
        ----------
        rho
            The correlations to tabulate; by default -0.9 to 0.9 in steps of 0.1.
        benchmarks
            Covariates of both formulas, whose strength is marked on the plots.
        """
        return SensitivityResult(
            analyse_rho(self._analyses, rho, benchmarks), self.effects["estimate"], self._level
        )

    @property
    def _arms_differ(self) -> bool:
        if self._two_way:
            return True
        j = self._names.index("interaction")
        return bool(self._estimates.estimate[j] or self._estimates.std_error[j])

    @property
    def _labels(self) -> dict[str, str]:
        """The effects worth showing."""
        if not self._arms_differ:
            return SINGLE_LABELS
        shown = [name for name in LABELS if name in self._names]
        return {
            name: LABELS[name]
            for name in shown
            if self._two_way or name not in list(PROPORTIONS)[1:]
        }

    def plot(self, ax: Any = None) -> Any:
        """A forest plot of the effects."""
        labels = {
            n: text for n, text in self._labels.items() if n not in (*PROPORTIONS, "interaction")
        }
        frame = self.effects.loc[list(labels)].rename(index=labels)
        axis = (
            f"{wording.axis_label(self._analyses[0], self._component)}\n"
            f"({percent(self._level)} intervals)"
        )
        return effect_plots.forest({"": frame}, axis, ax)

    def plot_paths(self, ax: Any = None) -> Any:
        """The path diagram, with average effects on the variables' own scales.

        For a numeric mediator b is a slope at its mean; otherwise a and b concern its last level.
        """
        sample, effects = self._analyses[0].sample, self.effects
        legs = paths.legs(self._analyses, self._component, self._level)

        common = effects["std_error"]["acme_treated"]

        def shown(name: str, row: pd.Series, gap: str = "\n") -> str:
            show = formatter([row["std_error"], *([common] if gap == " " or "ADE" in name else [])])
            text = (
                f"{show(row['estimate'])}{gap}[{show(row['conf_low'])}, {show(row['conf_high'])}]"
            )
            return f"{name} = {text}".replace("-", "−")

        if len(legs) == 1:
            second = ""
        elif self._arms_differ:
            second = f"{shown('b (treated)', legs.iloc[2])}\n{shown('b (control)', legs.iloc[1])}"
        else:
            second = shown("b", legs.iloc[1])
        indirect, direct = ("acme_treated", "ade_control") if self._arms_differ else ("acme", "ade")
        footer = [shown(self._labels[name], effects.loc[name], " ") for name in (indirect, "total")]
        footer.append(f"Brackets hold {percent(self._level)} intervals.")
        names = sample.treatment, sample.mediator.name, sample.outcome.name
        texts = shown("a", legs.iloc[0]), second, shown(self._labels[direct], effects.loc[direct])
        return effect_plots.path_diagram(names, texts, "\n".join(footer), ax)

    def plot_smooth(
        self, variable: str | None = None, model: Role = "outcome", ax: Any = None
    ) -> Any:
        """The fitted curve of an ``s(...)`` term, averaged over the rows, with its band."""
        check_choice("model", model, Role)
        name, curves = paths.smooth_curves(
            self._analyses, variable, model, self._component, self._level
        )
        analysis = self._analyses[0]
        mediator = analysis.sample.mediator
        y_label = wording.quantity(analysis, self._component).removeprefix("the ")
        if model == "mediator":
            y_label = (
                f"probability that {mediator.name} = {mediator.levels[-1]}"
                if mediator.levels
                else f"mean of {mediator.name}"
            )
        return effect_plots.curves(
            curves, name, y_label[0].upper() + y_label[1:], ax, effects=False
        )

    def _facts(self, component: int | None) -> dict[str, str]:
        facts = wording.facts(self._analyses, component, self._level)
        first = self._analyses[0]
        if first.weighting is not None:
            facts["Weights"] = diagnostics.weight_summary(
                first.sample, first.weighting, first.method
            )[0]
        return facts

    @property
    def _notes(self) -> list[Note]:
        return pooled_notes(self._analyses)

    def _report(self) -> Report:
        first, imputed = self._analyses[0], len(self._analyses) > 1
        errors = self.effects["std_error"][[n for n in self._labels if n not in PROPORTIONS]]
        cells = wording.estimate_cells(self._estimates, self._names, errors)
        rows = [[label, *cells[name]] for name, label in self._labels.items()]
        grids = [Grid(["Effect", *wording.estimate_header(self._level, imputed)], rows)]
        if isinstance(first.estimator, MultisiteMeans):
            grids.append(self._between_grid())
        notes = [
            wording.reading(first, self._arms_differ),
            ""
            if isinstance(first.method, InstrumentalVariable)
            else wording.proportion_caveat(self.effects),
            wording.imputation_note(len(self._analyses)) if imputed else "",
            wording.SITE_TESTS if isinstance(first.estimator, MultisiteMeans) else "",
            *(note.text for note in self._notes),
            wording.assumption(first),
        ]
        facts = list(self._facts(self._component).items())
        return Report("Causal mediation analysis", facts, grids, list(filter(None, notes)))
