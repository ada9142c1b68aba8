"""The result of one mediation analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymediate.checks import on_request
from pymediate.checks.on_request import with_models, with_settable_covariates
from pymediate.checks.requests import Controlled, Exported
from pymediate.choices import Role, Scale, check_choice, check_share
from pymediate.effects import by_mediator
from pymediate.effects.coefficients import coefficient_table
from pymediate.effects.e_values import e_values
from pymediate.effects.exported_models import export_model, export_treatment_model
from pymediate.effects.four_way import four_way
from pymediate.effects.paths import path_table
from pymediate.effects.random_effects import random_effects
from pymediate.findings import diagnostics_table
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.report import figures, graph_figure
from pymediate.report.summaries import fit_report
from pymediate.report.tables.table import Report
from pymediate.report.text.methods_text import methods_text
from pymediate.report.view import View
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.site_views import SiteViews
from pymediate.results.views import Reported, shows_progress
from pymediate.results.weighting_views import WeightingViews

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target
    from pymediate.results.result_set import ResultSet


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
        from pymediate.results.through import Through  # which is a set of these

        return Through.of(self._fit)

    def indirect_paths(self) -> pd.DataFrame:
        """The effect along each directed path, as ``"T -> M1 -> M2 -> Y"``, averaged over the arms.

        Splitting a mediator's part needs the models after it to be linear and additive.
        """
        fit, sample = self._fit, self._fit.sample
        if any(sample.formulas.parents[:-1]) and not sample.formulas.confounders:
            fit = with_models(fit, "indirect_paths()")
        return by_mediator.indirect_paths(fit)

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
        if self._fit.sample.focus is None:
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
        found = [export(analysis) for analysis in self._fit.analyses]
        if found[0] is not None:
            on_request.warn_of(self._fit, *map(Exported, self._fit.analyses))
        return found if len(found) > 1 and found[0] is not None else found[0]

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
        if self._fit.sample.formulas.is_graph:
            return by_mediator.arrow_table(with_models(self._fit, "paths()"))
        return path_table(with_models(self._fit, "paths()"))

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
        if self._fit.sample.formulas.is_graph:
            return graph_figure.plot_graph(with_models(self._fit, "plot_paths()"), ax)
        return figures.plot_diagram(with_models(self._fit, "plot_paths()"), ax)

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
