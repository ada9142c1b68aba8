"""What the results of weighting methods add."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError, located
from pymediate.estimators.support import Support, find_support
from pymediate.estimators.weighting import Weighting
from pymediate.options import check_choice, column_names
from pymediate.report import diagnostic_plots, sensitivity_plots
from pymediate.results import diagnostics, paths
from pymediate.results.analysis import Analysis, averaged, stacked
from pymediate.results.effects import CONTRASTS, LABELS
from pymediate.results.views import NotAvailable
from pymediate.sensitivity.weights import WeightComparison

WeightPlot = Literal["weights", "mediator"]
ArmEffect = Literal["acme_treated", "ade_control", "acme_control", "ade_treated"]

# The arm whose weights an effect uses, and the sign of its cross-world mean in it.
_CROSS_WORLD = {
    "acme_treated": (1, -1),
    "ade_control": (1, 1),
    "acme_control": (0, 1),
    "ade_treated": (0, -1),
}


class WeightingViews:
    _analyses: Sequence[Analysis]
    _component: int
    _level: float

    @property
    def effects(self) -> pd.DataFrame:
        raise NotImplementedError

    def _each(self, what: str, needs_models: bool = True) -> list[tuple[Analysis, Weighting]]:
        first = self._analyses[0]
        if first.weighting is None:
            raise NotAvailable(
                f"{what} belongs to the weighting methods, and this fit used "
                f"{first.method._name!r}. Refit with method='rmpw'."
            )
        if needs_models and not first.weighting.has_densities:
            raise NotAvailable(
                f"{what} needs a model of the mediator, which learners do not give. "
                "Refit with method='rmpw'."
            )
        return [(analysis, analysis.weighting) for analysis in self._analyses if analysis.weighting]

    @property
    def weights(self) -> pd.DataFrame:
        """One row for each analysed row, on the data's index.

        ``weight`` makes a row's arm resemble the other in the mediator. It is the product of
        ``treatment_weight``, ``mediator_weight`` and any sampling weight, after any trimming,
        scaled to mean one in each arm.
        """
        each = self._each("weights", needs_models=False)
        return stacked([diagnostics.weight_table(a.sample, weighting) for a, weighting in each])

    def _supports(self, what: str) -> list[Support]:
        return [
            getattr(a.estimator, "support", None) or find_support(a.sample, w)
            for a, w in self._each(what)
        ]

    def support(self) -> pd.DataFrame:
        """Each propensity score's range by group, the common support, and the rows outside it.

        Scores are on the model's linear scale. With ``common_support=True`` this describes the
        rows before any were dropped.
        """
        return stacked([diagnostics.support_table(part) for part in self._supports("support()")])

    def balance(self) -> pd.DataFrame:
        """Each covariate's largest standardized difference between treatment-by-mediator groups.

        ``before`` and ``after`` weighting; ``highest`` and ``lowest`` name the groups that differ
        most afterwards. A numeric mediator is split at its median.
        """
        later = tuple(getattr(self._analyses[0].method, "post_treatment", ()))
        return averaged(
            [diagnostics.balance_table(a.sample, w, later) for a, w in self._each("balance()")]
        )

    def mediator_distribution(self) -> pd.DataFrame:
        """The mediator's distribution in each arm: observed, weighted, and its target."""
        each = self._each("mediator_distribution()", needs_models=False)
        frames = [diagnostics.distribution_table(a.sample, w, a.method) for a, w in each]
        return averaged(frames) if self._analyses[0].sample.mediator.categorical else frames[0]

    def mediator_effects(self) -> pd.DataFrame:
        """The treatment's effect on the mediator, the mediator's on the outcome in each arm, and
        the difference of those two. A mediator with several levels has a row for each."""
        self._each("mediator_effects()")
        return paths.weighted_legs(self._analyses, self._component, self._level)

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
            Covariates that it holds, as yardsticks for an unmeasured confounder. With neither
            argument, all of them.

        Returns
        -------
        By covariate and effect: ``sigma``, the SD of the change in the weight; ``rho``, its
        correlation with the outcome; ``bias``; ``effect_size``, the bias in SDs of the outcome;
        ``estimate``; and ``adjusted``, the estimate less the bias.
        """
        return self._weight_sensitivity(omitted, benchmarks).drop(columns="outcome_sd")

    def _weight_sensitivity(
        self, omitted: Sequence[str], benchmarks: Sequence[str]
    ) -> pd.DataFrame:
        each = self._each("weight_sensitivity()")
        omitted, benchmarks = (
            column_names("omitted", omitted),
            column_names("benchmarks", benchmarks),
        )
        sample, estimates = each[0][0].sample, self.effects["estimate"]
        if not omitted and not benchmarks:
            benchmarks = tuple(
                n for n in sample.mediator_formula.terms.variables if n != sample.treatment
            )
        if not omitted and not benchmarks:
            raise MediationError(
                "The mediator formula has no covariates. Name some with omitted=[...]."
            )
        frames = []
        for analysis, weighting in each:
            comparison = WeightComparison(
                analysis.sample,
                analysis.method,
                analysis.randomized,
                weighting,
                analysis.estimator.estimate,
                self._component,
            )
            runs: list[tuple[str, str, Callable]] = [
                (name, "omitted", comparison.adding) for name in omitted
            ]
            rows = {}
            for name, kind, run in runs + [
                (name, "benchmark", comparison.dropping) for name in benchmarks
            ]:
                with located(f"For {name!r}"):
                    change = run(name)
                for effect, (arm, sign) in _CROSS_WORLD.items():
                    if effect in estimates.index:
                        bias = change.bias @ CONTRASTS[effect]
                        sigma, spread = change.sigma[arm], change.outcome_sd[arm]
                        size = bias / (spread + 1e-300)
                        rows[name, effect] = {
                            "kind": kind,
                            "sigma": sigma,
                            "rho": np.clip(-sign * size / sigma, -1, 1) if sigma else 0.0,
                            "bias": bias,
                            "effect_size": size,
                            "estimate": estimates[effect],
                            "adjusted": estimates[effect] - bias,
                            "outcome_sd": spread,
                        }
            index = pd.MultiIndex.from_tuples(rows, names=["covariate", "effect"])
            frames.append(pd.DataFrame(list(rows.values()), index))
        return averaged(frames)

    def plot_weight_sensitivity(
        self,
        omitted: Sequence[str] = (),
        benchmarks: Sequence[str] = (),
        effect: ArmEffect = "acme_treated",
        ax: Any = None,
    ) -> Any:
        """The covariates of ``weight_sensitivity()``, and the curves where the conclusion turns."""
        check_choice("effect", effect, ArmEffect)
        if effect not in self.effects.index:
            raise MediationError(f"The two-way decomposition has no {effect}.")
        points = self._weight_sensitivity(omitted, benchmarks).xs(effect, level="effect")
        row = self.effects.loc[effect]
        scale = -_CROSS_WORLD[effect][1] / points["outcome_sd"].iloc[0]
        limit = min(row["conf_low"], row["conf_high"], key=abs)
        thresholds = {
            "Estimate is zero": scale * row["estimate"],
            "Significance changes": scale * limit,
        }
        return sensitivity_plots.weight_plot(points, thresholds, LABELS[effect], ax)

    def plot_weights(self, ax: Any = None, kind: WeightPlot = "weights") -> Any:
        """Histograms of the weights; with ``kind="mediator"``, ``mediator_distribution()``."""
        check_choice("kind", kind, WeightPlot)
        each = self._each("plot_weights()", needs_models=False)
        sample = each[0][0].sample
        if kind == "mediator":
            table = self.mediator_distribution()
            panels = {arm: table.loc[arm] for arm in table.index.unique("arm")}
            return diagnostic_plots.distribution_bars(panels, sample.mediator.name, ax)
        weights: Array = self.weights["weight"].to_numpy()
        arms = np.concatenate([analysis.sample.arm for analysis, _ in each])
        shown = diagnostics.weighted_arms(each[0][0].method)
        return diagnostic_plots.weight_histograms(
            {sample.arm_name(a): weights[arms == a] for a in shown}, ax
        )

    def plot_support(self, ax: Any = None) -> Any:
        """Each propensity score by group over the common support (of the first imputation)."""
        support = self._supports("plot_support()")[0]
        panels = {
            f"Score {name}": (
                {group: scores[support.groups == g] for g, group in enumerate(support.group_names)},
                support.lower[j],
                support.upper[j],
            )
            for j, (name, scores) in enumerate(
                zip(support.score_names, support.scores, strict=True)
            )
        }
        return diagnostic_plots.support_boxes(panels, "Propensity score (linear scale)", ax)

    def plot_balance(self, ax: Any = None) -> Any:
        """``balance()`` as a love plot."""
        return diagnostic_plots.love_plot(self.balance(), ax)
