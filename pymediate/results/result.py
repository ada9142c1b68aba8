"""The result of one mediation analysis, and a labelled set of such results.

The two classes share a file because each hands out the other: a set's members are results, and a
result's ``through`` is a set.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pymediate.checks import on_request
from pymediate.checks.on_request import with_models, with_settable_covariates
from pymediate.checks.requests import Controlled, Exported, Unanswered
from pymediate.choices import Role, Scale, check_choice, check_share
from pymediate.effects.arrows import arrow_table
from pymediate.effects.by_mediator import is_joint
from pymediate.effects.coefficients import coefficient_table
from pymediate.effects.comparison import joinable
from pymediate.effects.controlled import four_way
from pymediate.effects.e_values import e_values
from pymediate.effects.exported_models import export_model, export_treatment_model
from pymediate.effects.indirect_paths import indirect_paths, needs_models
from pymediate.effects.random_effects import random_effects
from pymediate.errors import MediationError
from pymediate.findings import diagnostics_table
from pymediate.inference.effects import COLUMNS
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.result_differences import as_contrasts, difference_table
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, Fit
from pymediate.report import figures
from pymediate.report.path_figure import path_figure
from pymediate.report.set_views import (
    CATEGORY,
    HORIZON,
    MEDIATOR,
    Place,
    Position,
    SetView,
    shown_label,
)
from pymediate.report.summaries import fit_report
from pymediate.report.tables.table import Report
from pymediate.report.text.methods_text import methods_text
from pymediate.report.view import View
from pymediate.results.labelled import Labelled
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.sensitivity_set import SensitivitySet
from pymediate.results.site_views import SiteViews
from pymediate.results.views import Reported, shows_progress
from pymediate.results.weighting_views import WeightingViews

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target

Answer = TypeVar("Answer")


@shows_progress
class MediationResult(WeightingViews, SiteViews, Reported):
    """The effects of one analysis, from ``mediate()``. Read-only; every frame is a copy.

    The members about weights need a weighting method, and those about sites a multisite analysis.

    Every plot takes ``ax`` and returns its Axes, or an array of them if it has several panels. New
    figures are 3.4 inches wide. Nothing calls ``show()`` or changes matplotlib's style.

    A pickle moves a result between processes of one version of pymediate, and holds the data.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def _progress(self) -> bool | str:
        return self._fit.first.plan.progress

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._fit.means

    @property
    def effects(self) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and ``p_value``, by effect.

        The two-way decomposition lacks the rows that need ``y01``.
        """
        return self._fit.effects()

    @property
    def means(self) -> pd.DataFrame:
        """The columns of ``effects``, for the four means ``yab`` = E[Y(a, M(b))]."""
        return self._fit.mean_table()

    @property
    def draws(self) -> pd.DataFrame | None:
        """The effects in each successful draw; None where the inference is analytic."""
        return self._fit.draws()

    @property
    def through(self) -> ResultSet:
        """A result for each mediator, whose ACME holds every path that begins with it.

        ``through.differences()`` tests one mediator against another, on shared draws.
        """
        return Through.of(self._fit)

    def indirect_paths(self) -> pd.DataFrame:
        """The effect along each directed path, as ``"T -> M1 -> M2 -> Y"``, averaged over the arms.

        Splitting a mediator's part needs the models after it to be linear and additive.
        """
        fit = self._fit
        if needs_models(fit.sample):
            fit = with_models(fit, "indirect_paths()")
        return indirect_paths(fit)

    @property
    def random_effects(self) -> pd.DataFrame:
        """``sd`` and ``correlation``, by model, group and term; empty without random effects.

        A correlation's term names both effects. In the model ``"both"`` the mediator's is first.
        """
        return random_effects(self._fit)

    @property
    def method(self) -> str:
        """The name of the method that was used."""
        return self._fit.method.name

    @property
    def inference(self) -> str:
        """The kind of inference that was used."""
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
        """The fitted statsmodels result; a dict by arm for weighting, a list for imputations.

        With several mediators, a dict of those by name. None where statsmodels has no such model
        (groups in its formula, site intercepts, learners).
        """
        if is_joint(self._fit.sample):
            return {name: part.mediator_model for name, part in self.through.items()}
        return self._exported(partial(export_model, role="mediator"))

    @property
    def outcome_model(self) -> Any:
        """The fitted statsmodels result, a list for imputations; None where there is none."""
        return self._exported(partial(export_model, role="outcome"))

    @property
    def treatment_model(self) -> Any:
        """The logit behind the treatment's weights, as ``outcome_model``; None if there is none."""
        return self._exported(export_treatment_model)

    def _exported(self, export: Callable[[Analysis], Any]) -> Any:
        models = [export(analysis) for analysis in self._fit.analyses]
        if models[0] is not None:
            on_request.warn_of(self._fit, *map(Exported, self._fit.analyses))
        return models if len(models) > 1 and models[0] is not None else models[0]

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """``effects`` with an ``effect`` column, at any level and on any scale.

        On the ``"ratio"`` and ``"odds_ratio"`` scales the effects multiply up to the total, the
        averages are geometric, and there is no proportion mediated. A limit is 0 or ``inf`` where
        too many draws have a mean at or below zero to bound the ratio. ``"standardized"`` gives
        the effects of z-scored data. ``"hazard_ratio"`` compares minus the log of the survival at
        the horizon.
        """
        if level is not None:
            check_share("level", level, 0.95)
        return on_request.scaled(self._fit, scale).effects(level).reset_index()

    def controlled_direct(self, m: Any, scale: Scale = "difference") -> pd.DataFrame:
        """E[Y(1, m)] against E[Y(0, m)], a row for each value ``m`` of the mediator's column.

        It follows the outcome's formula and family. RMPW and multisite fits take those in each
        arm, or use inverse weights for a categorical mediator.
        Several mediators take a dict with a value for each.
        """
        fit = with_models(self._fit, "controlled_direct()")
        table = on_request.scaled(fit, scale).controlled_direct(m)
        on_request.warn_of(fit, Controlled(fit))
        return table

    def coefficients(self) -> pd.DataFrame:
        """Every fitted regression's coefficients, by model and term, with the fit's uncertainty."""
        return coefficient_table(self._fit)

    def paths(self) -> pd.DataFrame:
        """The arrows a, b and c' of ``plot_paths()``, as ``"T -> M"``, ``"M -> Y"``, ``"T -> Y"``.

        They are average effects on the variables' own scales; in linear models, the coefficients.
        With an interaction the last two average the arms, and rows for each arm follow. With
        several mediators there is a row for every arrow of the graph.
        """
        return arrow_table(with_models(self._fit, "paths()"))

    def four_way(self, m: Any) -> pd.DataFrame:
        """The total effect in four parts (VanderWeele 2014), at the mediator's reference ``m``."""
        fit = with_models(self._fit, "four_way()")
        table = four_way(fit, m)
        on_request.warn_of(fit, Controlled(fit))
        return table

    def e_values(self) -> pd.DataFrame:
        """The E-value of each effect's ``estimate``, and of its ``limit`` nearer no effect.

        It is the risk ratio that a confounder needs, both with the outcome and with the treatment
        given the mediator, to explain that away (Smith and VanderWeele 2019).
        """
        return e_values(self._fit)

    def moderation(self, covariate: str) -> pd.DataFrame:
        """Each effect's slope in a covariate: in linear models, Hayes's (2015) index."""
        fit = with_settable_covariates(self._fit, "moderation()")
        return on_request.moderation(fit, covariate).slopes()

    def diagnostics(self) -> pd.DataFrame:
        """Every check that applied, by its code, with its ``status``, ``finding`` and ``advice``.

        The status is ``"passed"``; ``"note"``, a choice made for you; ``"warning"``, the numbers
        are probably wrong; or ``"accepted"``, where ``accept`` overruled what it found.
        """
        return diagnostics_table(self._fit.findings)

    def methods_text(self) -> str:
        """A paragraph for a paper: the formulas, sample, method, inference and assumptions."""
        return methods_text({"": self._fit})

    def sensitivity(self, rho: Any = None, benchmarks: Sequence[str] = ()) -> SensitivityResult:
        """The effects if the two models' errors had correlation ``rho`` (Imai et al. 2010).

        Parameters
        ----------
        rho
            The correlations to tabulate; by default -0.9 to 0.9 in steps of 0.1, of which the
            plot shows the part around the crossing.
        benchmarks
            Covariates of both formulas, whose strength is marked on the plots.
        """
        return SensitivityResult(on_request.rho_analysis(self._fit, rho, benchmarks))

    def plot(
        self,
        ax: Target = None,
        *,
        scale: Scale = "difference",
        effects: Sequence[str] | None = None,
    ) -> Axes:
        """A forest plot of the effects; ratios are on a log axis."""
        return figures.plot_forest(self._fit, View(scale, effects=effects), ax)

    def plot_moderation(
        self, covariate: str, ax: Target = None, *, effects: Sequence[str] | None = None
    ) -> Panels:
        """The ACME, or other ``effects``, along a covariate, shaded where it is clear of zero."""
        fit = with_settable_covariates(self._fit, "plot_moderation()")
        title = "" if fit is self._fit else "Model-based"
        return figures.plot_moderation({title: fit}, covariate, View(effects=effects), ax)

    def plot_paths(self, ax: Target = None) -> Axes:
        """The path diagram, with average effects on the variables' own scales.

        For a numeric mediator b is a slope at its mean; otherwise a and b concern its last level.
        """
        return path_figure(with_models(self._fit, "plot_paths()"), ax)

    def plot_survival(self, ax: Target = None) -> Panels:
        """The survival curve of each arm, and of each with the other's mediator, to the horizon."""
        return figures.plot_survival({"": self._fit}, ax)

    def plot_smooth(
        self, variable: str | None = None, model: Role = "outcome", ax: Target = None
    ) -> Panels:
        """The fitted curve of an ``s(...)`` term, averaged over the rows, with its band."""
        check_choice("model", model, Role)
        return figures.plot_smooth(self._fit, variable, model, ax)

    def _report(self, view: View) -> Report:
        return fit_report(self._fit, view)


@shows_progress
class ResultSet(Reported, Labelled[MediationResult]):
    """Results by subgroup, contrast, setting, quantile, horizon, outcome category or method.

    It is a read-only mapping from label to ``MediationResult``. A contrast is labelled ``"2 vs 0"``
    and a setting ``"age=60"``; ``results[0, 2]`` and ``results[{"age": 60}]`` find them too. With
    several dimensions, labels are joined by commas, or given as a tuple.
    """

    @property
    def _progress(self) -> bool | str:
        return self._first._progress

    @property
    def effects(self) -> pd.DataFrame:
        """Every result's ``effects``, indexed by label and effect."""
        return _labelled(
            {label: result.effects for label, result in self._results.items()}, "label"
        )

    @property
    def through(self) -> dict[str, ResultSet]:
        """For each mediator, this set with every result's part through it."""
        sets = {}
        for name in self._first._fit.parts:
            members = [
                (self._places[k], result.through[name]) for k, result in self._results.items()
            ]
            sets[name] = self._like(members)
        return sets

    def _like(self, members: Sequence[tuple[Place, MediationResult]]) -> ResultSet:
        return ResultSet(members)

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """Every result's ``tidy()``, with a ``label`` column."""
        frames = {
            label: r.tidy(level, scale).set_index("effect") for label, r in self._results.items()
        }
        return _labelled(frames, "label").reset_index()

    def _joint(self, label: Hashable) -> Uncertainty:
        """The result's uncertainty, in a form that joins with the others'."""
        fit = self._results[label]._fit
        if any(position.dimension == HORIZON for position in self._places[label]):
            # Each horizon has parameters of its own, whose draws do not show how they covary.
            return fit.four_means(joinable(fit, fit.first.plan.kind in RESAMPLED))
        return self._results[label]._uncertainty

    @cached_property
    def _contrasts(self) -> dict[Hashable, Uncertainty]:
        return dict(zip(self, as_contrasts([self._joint(label) for label in self]), strict=True))

    def _pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Results that differ in one dimension; in the category only if nothing else varies."""
        labels = list(self._places)
        alike: dict[Hashable, list[int]] = {}
        for number, place in enumerate(self._places.values()):
            compared = len(place) - 1 if len(place) > 1 and self._by_category else len(place)
            for free in range(compared):
                others = tuple(position.label for position in place[:free] + place[free + 1 :])
                alike.setdefault((free, others), []).append(number)
        pairs = sorted(pair for numbers in alike.values() for pair in combinations(numbers, 2))
        return [(labels[first], labels[second]) for first, second in pairs]

    @property
    def _by_category(self) -> bool:
        return bool(self._first._fit.first.sample.outcome.components)

    def _difference(
        self, first: Hashable, second: Hashable, level: float
    ) -> tuple[list[str], Estimates]:
        names = [
            name
            for name in self._results[first]._fit.method.effects
            if name in self._results[second]._fit.method.effects
        ]
        return names, difference_table(
            self._contrasts[first], self._contrasts[second], names, level
        )

    def differences(self, level: float | None = None) -> pd.DataFrame:
        """Each effect's difference between pairs of results, with their joint uncertainty.

        Indexed by comparison (``"b - a"``) and effect. The p-values are not adjusted for the
        number of pairs.
        """
        level = self._first._fit.level if level is None else level
        check_share("level", level, 0.95)
        if len(self) < 2:
            raise MediationError("differences() needs two results, and this set has one.")
        if not (pairs := self._pairs()):
            raise MediationError(
                "These results differ only in the outcome's category, so there is no pair to test."
            )
        index, tables = [], []
        for first, second in pairs:
            names, gaps = self._difference(first, second, level)
            index += [(f"{second} - {first}", name) for name in names]
            tables.append(gaps)
        return pd.DataFrame(
            {name: np.concatenate([getattr(table, name) for table in tables]) for name in COLUMNS},
            pd.MultiIndex.from_tuples(index, names=["comparison", "effect"]),
        )

    def _each(self, ask: Callable[[MediationResult], Answer]) -> dict[Hashable, Answer]:
        """Every result's answer. A method that has none is left out, with a warning."""
        answers, refusals = {}, {}
        for label, result in self._results.items():
            try:
                answers[label] = ask(result)
            except MediationError as error:
                refusals[label] = error
        if not answers:
            raise next(iter(refusals.values()))
        reasons = {str(label): str(error) for label, error in refusals.items()}
        on_request.warn_of(self._first._fit, Unanswered(reasons))
        return answers

    def _frames(self, ask: Callable[[MediationResult], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(self._each(ask), names=["label"])

    def controlled_direct(self, m: Any, scale: Scale = "difference") -> pd.DataFrame:
        """Every result's ``controlled_direct()``, under its label."""
        return self._frames(lambda result: result.controlled_direct(m, scale))

    def coefficients(self) -> pd.DataFrame:
        """Every result's ``coefficients()``, under its label."""
        return self._frames(MediationResult.coefficients)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Every result's ``random_effects``, under its label."""
        return self._frames(lambda result: result.random_effects)

    def paths(self) -> pd.DataFrame:
        """Every result's ``paths()``, under its label."""
        return self._frames(MediationResult.paths)

    def indirect_paths(self) -> pd.DataFrame:
        """Every result's ``indirect_paths()``, under its label."""
        return self._frames(MediationResult.indirect_paths)

    def four_way(self, m: Any) -> pd.DataFrame:
        """Every result's ``four_way()``, under its label."""
        return self._frames(lambda result: result.four_way(m))

    def e_values(self) -> pd.DataFrame:
        """Every result's ``e_values()``, under its label."""
        return self._frames(MediationResult.e_values)

    def sensitivity(self, rho: Any = None, benchmarks: Sequence[str] = ()) -> SensitivitySet:
        """Every result's ``sensitivity()``, with one table and a panel for each."""
        answers = self._each(lambda result: result.sensitivity(rho, benchmarks))
        return SensitivitySet([(self._places[label], answer) for label, answer in answers.items()])

    def _settable(self, what: str) -> dict[Hashable, Fit]:
        """The fits that can hold a covariate; if there are none, their counterparts."""
        fits = {k: r._fit for k, r in self._results.items() if "at" in r._fit.method.arguments}
        return fits or self._each(
            lambda result: on_request.with_settable_covariates(result._fit, what)
        )

    def moderation(self, covariate: str) -> pd.DataFrame:
        """Every result's ``moderation()``; in a comparison, that of the model-based methods."""
        fits = self._settable("moderation()")
        slopes = {
            label: on_request.moderation(fit, covariate).slopes() for label, fit in fits.items()
        }
        return _labelled(slopes, "label")

    def plot_moderation(
        self, covariate: str, ax: Target = None, *, effects: Sequence[str] | None = None
    ) -> Panels:
        """``plot_moderation()`` with a panel for each result."""
        fits = {}
        for label, fit in self._settable("plot_moderation()").items():
            origin = "" if fit is self._results[label]._fit else ", model-based"
            fits[shown_label(self._places[label]) + origin] = fit
        if len({fit.sample.at.get(covariate) for fit in fits.values()}) > 1:
            raise MediationError(
                f"These results hold {covariate!r} at several values, and the plot runs along it. "
                f"Use .plot(), or one result's plot: results[{label!r}].plot_moderation(...)."
            )
        return figures.plot_moderation(fits, covariate, View(effects=effects), ax)

    def diagnostics(self) -> pd.DataFrame:
        """Every result's ``diagnostics()``, under its label."""
        return self._frames(MediationResult.diagnostics)

    def methods_text(self) -> str:
        """A paragraph for a paper: the formulas, sample, methods, inference and assumptions."""
        variation = []
        for positions in zip(*self._places.values(), strict=True):
            values = in_words(list(dict.fromkeys(position.shown for position in positions)))
            how = "for each" if positions[0].dimension == CATEGORY else "separately by"
            variation.append(f"We estimated them {how} {positions[0].dimension} ({values}).")
        fits = {shown_label(self._places[k]): result._fit for k, result in self._results.items()}
        return methods_text(fits, variation, self._closing_sentences())

    def _view(self, view: View) -> SetView:
        return SetView(
            [(self._places[k], result._fit) for k, result in self._results.items()], view
        )

    def plot(
        self,
        ax: Target = None,
        *,
        scale: Scale = "difference",
        effects: Sequence[str] | None = None,
    ) -> Panels:
        """A forest plot; for quantiles, doses or horizons, the average ACME and ADE as curves."""
        return self._view(View(scale, effects=effects)).plot(ax)

    def plot_survival(self, ax: Target = None) -> Panels:
        """``plot_survival()`` with a panel for each result; of several horizons, the last."""
        ordered = sorted(
            self, key=lambda k: [p.label for p in self._places[k] if p.dimension == HORIZON]
        )
        fits = {
            shown_label(tuple(p for p in self._places[k] if p.dimension != HORIZON)): self[k]._fit
            for k in ordered
        }
        return figures.plot_survival(fits, ax)

    def _closing_sentences(self) -> list[str]:
        return []

    def _report(self, view: View) -> Report:
        notes = []
        if len(self) > 1 and not view.for_paper:
            notes.append("differences() tests each effect between the results.")
        return self._view(view).report([], notes)


class Through(ResultSet):
    """The results of one fit's mediators."""

    @classmethod
    def of(cls, fit: Fit) -> Through:
        members = []
        for name, part in fit.parts.items():
            position = Position(
                MEDIATOR, name, fit.labels.column(name), part.sample.mediator.column
            )
            members.append(((position,), MediationResult(part)))
        return cls(members)

    def methods_text(self) -> str:
        """A paragraph for a paper: the formulas, sample, method, inference and assumptions."""
        return methods_text({"": self._first._fit.whole or self._first._fit})


def _labelled(frames: Mapping[Any, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(frames, names=[name, "effect"])
