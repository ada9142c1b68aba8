"""What the results of weighting methods add."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pymediate.checks import on_request
from pymediate.choices import check_choice
from pymediate.effects.weighted.balance import WeightTables
from pymediate.errors import MediationError
from pymediate.methods.analysis import Fit
from pymediate.report import weight_figures
from pymediate.report.plots import sensitivity
from pymediate.results.views import shows_progress
from pymediate.sensitivity.weights import turning_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymediate.report.plots.canvas import Panels, Target

WeightPlot = Literal["weights", "mediator"]
ArmEffect = Literal["acme_treated", "ade_control", "acme_control", "ade_treated"]


@shows_progress
class WeightingViews:
    _fit: Fit

    @property
    def weights(self) -> pd.DataFrame:
        """One row for each analysed row, on the data's index.

        ``weight`` makes a row's arm resemble the other in the mediator. It is the product of
        ``treatment_weight``, ``mediator_weight`` and any sampling weight, after any trimming,
        scaled to mean one in each arm.
        """
        return WeightTables(self._fit, "weights", needs_models=False).weights()

    def support(self) -> pd.DataFrame:
        """Each propensity score's range by group, the common support, and the rows outside it.

        Scores are on the model's linear scale. With ``common_support=True`` this describes the
        rows before any were dropped.
        """
        return WeightTables(self._fit, "support()").support()

    def balance(self) -> pd.DataFrame:
        """Each covariate's largest standardized difference between treatment-by-mediator groups.

        ``before`` and ``after`` weighting; ``highest`` and ``lowest`` name the groups that differ
        most afterwards. A numeric mediator is split at its median.
        """
        return WeightTables(self._fit, "balance()").balance()

    def mediator_distribution(self) -> pd.DataFrame:
        """The mediator's distribution in each arm: observed, weighted, and its target.

        With imputations, a numeric mediator's is that of the first.
        """
        tables = WeightTables(self._fit, "mediator_distribution()", needs_models=False)
        return tables.mediator_distribution()

    def mediator_effects(self) -> pd.DataFrame:
        """The treatment's effect on the mediator, the mediator's on the outcome in each arm, and
        the difference of those two. A mediator with several levels has a row for each."""
        return WeightTables(self._fit, "mediator_effects()").mediator_effects()

    def weight_sensitivity(
        self, omitted: Sequence[str] = (), benchmarks: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The bias that leaving a covariate out of the weights causes (Hong, Qin and Yang 2018).

        Parameters
        ----------
        omitted
            Columns of the data that the mediator formula leaves out. ``adjusted`` is the estimate
            of a refit that has the column there.
        benchmarks
            Pretreatment covariates that it holds, as yardsticks for an unmeasured confounder. With
            neither argument, all of them.

        Returns
        -------
        DataFrame
            By covariate and effect: ``kind``; ``sigma``, the SD of the change in the weight;
            ``rho``, its correlation with the outcome; ``bias``; ``effect_size``, the bias in SDs
            of the outcome; ``estimate``; and ``adjusted``, the estimate less the bias.
        """
        return on_request.weight_sensitivity(self._fit, omitted, benchmarks).drop(
            columns="outcome_sd"
        )

    def plot_weight_sensitivity(
        self,
        omitted: Sequence[str] = (),
        benchmarks: Sequence[str] = (),
        effect: ArmEffect = "acme_treated",
        ax: Target = None,
    ) -> Axes:
        """The covariates of ``weight_sensitivity()``, and the curves where the conclusion turns."""
        check_choice("effect", effect, ArmEffect)
        if effect not in self._fit.method.effects:
            raise MediationError(f"The two-way decomposition has no {effect}.")
        points = on_request.weight_sensitivity(self._fit, omitted, benchmarks).xs(
            effect, level="effect"
        )
        row = self._fit.effects().loc[effect]
        thresholds = turning_points(row, effect, points["outcome_sd"].iloc[0])
        labels = self._fit.labels
        points = points.rename(index=labels.column)
        return sensitivity.weight_plot(points, thresholds, labels.effect(effect, True), ax)

    def plot_weights(self, ax: Target = None, kind: WeightPlot = "weights") -> Panels:
        """Histograms of the weights; with ``kind="mediator"``, ``mediator_distribution()``."""
        check_choice("kind", kind, WeightPlot)
        tables = WeightTables(self._fit, "plot_weights()", needs_models=False)
        if kind == "weights":
            return weight_figures.histograms(self._fit, tables, ax)
        return weight_figures.distributions(self._fit, tables, ax)

    def plot_support(self, ax: Target = None) -> Panels:
        """Each propensity score by group over the common support (of the first imputation)."""
        return weight_figures.support(self._fit, WeightTables(self._fit, "plot_support()"), ax)

    def plot_balance(self, ax: Target = None) -> Axes:
        """``balance()`` as a love plot."""
        return weight_figures.balance(self._fit, self.balance(), ax)
