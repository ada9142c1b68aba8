"""The sensitivity analysis in rho for a fit: curves, confidence bands, and the rho of no effect.

Each imputation's ``Curve`` is a statistic with the four means at every rho, and gets the fit's own
kind of inference. So a band is the pointwise confidence interval of an effect at each rho, pooled
over the imputations. ``rho_zero`` solves effect(rho) = 0 on their average curve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import column_names
from pymediate.effects.counterpart import model_based_counterpart
from pymediate.errors import MediationError, examples, located
from pymediate.findings import Finding
from pymediate.inference.effects import ALL_EFFECTS, PROPORTIONS, as_frame, effects_of
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.inference.uncertainty import (
    Draws,
    Estimates,
    Function,
    Single,
    Uncertainty,
    with_ratios,
)
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.sensitivity import r_squared
from pymediate.sensitivity.benchmark import benchmark_table
from pymediate.sensitivity.choice import curve_class, require_curve
from pymediate.sensitivity.curve import Curve
from pymediate.sensitivity.r_squared import ModelEstimator
from pymediate.sensitivity.rho_grid import (
    covering_ranges,
    find_zeros,
    interpolation,
    knots_for,
    possible_rhos,
    read_rhos,
)

VANISHING = ("acme_treated", "acme_control", "ade_control", "ade_treated", "acme", "ade")
_FINE_POINTS = 191  # of a plotted curve
_ROUNDING = 1e-9  # an interaction that counts as none, as a share of the ACME


@dataclass(frozen=True)
class RhoAnalysis:
    """The result of ``analyse_rho``.

    ``uncertainty`` covers the four means at each of ``computed``, which is the union of ``rhos``,
    the values to report, and ``knots``, between which bands are interpolated. ``fit`` is the
    model-based counterpart of the user's fit, ``origin``. ``r_squared`` has the R^2 of the
    mediator's model and of the outcome's.
    """

    fit: Fit
    origin: Fit
    rhos: Array
    knots: Array
    computed: Array
    uncertainty: Uncertainty
    rho_zero: pd.Series
    r_squared: tuple[float, float]
    benchmarks: pd.DataFrame
    unrecovered: Sequence[str]  # benchmarks for which no rho recovers the fit
    reach: float  # as ``Curve.reach``
    chosen: bool  # whether the user gave the values of rho
    max_rho: float  # the largest |rho| that is possible
    findings: Sequence[Finding] = ()
    ranges: dict[str, list[tuple[float, float]]] = field(default_factory=dict, init=False)

    @property
    def model_based(self) -> ModelEstimator:
        """The models behind the curves; with imputations, the first's."""
        estimator = self.fit.first.estimator
        assert isinstance(estimator, ModelBased | GraphMeans)
        return estimator

    def at(self, rhos: Array) -> Uncertainty:
        """The uncertainty of the four means at each of ``rhos``, which must be in ``computed``."""
        places = np.searchsorted(self.computed, rhos)
        return self.uncertainty.take((4 * places[:, None] + np.arange(4)).ravel())

    @property
    def other_estimates(self) -> pd.Series:
        """The original fit's, where that was not model-based."""
        if self.fit is self.origin:
            return pd.Series(dtype=float)
        return self.origin.effects()["estimate"]

    @property
    def origin_name(self) -> str:
        return self.origin.labels.method(self.origin.method.name, self.origin.method.title)

    def _limits(
        self, rhos: Array, function: Function, index: pd.Index, ratios: Array
    ) -> pd.DataFrame:
        def of_means(values: Array) -> Array:
            return function(values.reshape(*values.shape[:-1], -1, 4)).reshape(
                *values.shape[:-1], -1
            )

        estimates = with_ratios(self.at(rhos), of_means, self.fit.level, ratios)
        return as_frame(estimates, index)[["estimate", "conf_low", "conf_high"]]

    @cached_property
    def table(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.rhos, ALL_EFFECTS], names=["rho", "effect"])
        ratios = index.isin(PROPORTIONS, level="effect")
        return self._limits(self.rhos, partial(effects_of, names=ALL_EFFECTS), index, ratios)

    def _interpolated(self, effect: str, rhos: Array) -> pd.DataFrame:
        """An effect and its limits at any ``rhos``. The spline acts on each draw, not on limits."""
        spline, is_ratio = (
            interpolation(self.knots / self.max_rho, rhos / self.max_rho),
            effect in PROPORTIONS,
        )

        def along(means: Array) -> Array:
            if is_ratio:
                return effects_of(spline @ means, [effect])
            return effects_of(means, [effect])[..., 0] @ spline.T

        index = pd.Index(rhos, name="rho")
        return self._limits(self.knots, along, index, np.full(len(rhos), is_ratio))

    def curve(self, effect: str, low: float, high: float) -> pd.DataFrame:
        """An effect and its band on a fine grid."""
        ends = np.clip([low, high], self.knots[0], self.knots[-1])
        return self._interpolated(effect, np.linspace(ends[0], ends[1], _FINE_POINTS))

    def window(self, zero: float) -> tuple[float, float]:
        """The range of rho to plot: the user's, or one with the ``zero`` well inside it."""
        if self.chosen and len(self.rhos) > 1:
            return self.rhos[0], self.rhos[-1]
        wanted = [
            0.2,
            1.4 * abs(np.nan_to_num(zero, nan=1)),
            *(1.2 * self.benchmarks["rho"].abs()),
        ]
        half_width = min(np.ceil(10 * max(wanted)) / 10, 0.9 * self.max_rho)
        return -half_width, half_width

    def _band(self, effect: str, rhos: Array) -> Array:
        return self._interpolated(effect, rhos)[["conf_low", "conf_high"]].to_numpy().T

    def without_confounding(self, effects: Sequence[str]) -> Estimates:
        return self.at(np.zeros(1)).table(lambda m: effects_of(m, effects), self.fit.level)

    @cached_property
    def arms_differ(self) -> bool:
        means = self.uncertainty.point(lambda values: values).reshape(-1, 4)
        interaction, indirect = np.abs(effects_of(means, ["interaction", "acme"])).max(axis=0)
        return bool(interaction > _ROUNDING * indirect)

    def covering(self, effect: str) -> list[tuple[float, float]]:
        """The ranges of rho over which the effect's interval covers zero."""
        name = effect if self.arms_differ else effect.partition("_")[0]
        if name not in self.ranges:
            self.ranges[name] = covering_ranges(partial(self._band, name), *self.knots[[0, -1]])
        return self.ranges[name]

    @property
    def equivalent_shares(self) -> pd.DataFrame:
        """For each benchmark, the R-squared values of a confounder that has its rho.

        Their product is rho^2, and they stand in the ratio q of the benchmark's own:

            r2_mediator = |rho| sqrt(q),    r2_outcome = |rho| / sqrt(q).
        """
        table, tiny = self.benchmarks, 1e-12  # a benchmark may have no share of either error
        size = table["rho"].abs().clip(lower=tiny)
        ratio = np.sqrt((table["r2_mediator"] + tiny) / (table["r2_outcome"] + tiny))
        ratio = ratio.clip(size, 1 / size)  # so that neither share passes one
        return pd.DataFrame({"r2_mediator": size * ratio, "r2_outcome": size / ratio})

    @property
    def r2_zero(self) -> pd.DataFrame:
        """The product of a confounder's two R-squared values at which each effect is zero.

        as shares of the residual variances:    rho_zero^2,
        as shares of the total variances:       rho_zero^2 (1 - R^2_M) (1 - R^2_Y).
        """
        squared, (mediator, outcome) = self.rho_zero**2, self.r_squared
        total = squared * (1 - mediator) * (1 - outcome)
        return pd.DataFrame({"residual": squared, "total": total})


def analyse_rho(origin: Fit, rho: Any, benchmarks: Sequence[str]) -> RhoAnalysis:
    """Analyse a fit at the user's values of ``rho``, or at the default ones if that is None."""
    rhos, names = read_rhos(rho), column_names("benchmarks", benchmarks)
    require_curve(origin)
    if causes := [name for name in names if name in origin.sample.formulas.causes]:
        raise MediationError(f"A benchmark must be a covariate, not {causes[0]!r}.")
    curve_type = curve_class(origin.sample)
    with located("In the model-based counterpart that sensitivity() analyses"):
        fit = model_based_counterpart(origin)
    analyses = fit.analyses
    models = [a.estimator for a in analyses if isinstance(a.estimator, ModelBased | GraphMeans)]
    table, unrecovered = benchmark_table([a.sample for a in analyses], models, names)
    max_rho = min(curve_type.max_rho(origin.sample, model) for model in models)
    rhos = possible_rhos(rhos, max_rho, rho is not None)
    knots = knots_for(rhos / max_rho) * max_rho
    computed = np.union1d(rhos, knots)
    curves, members = [], []
    for analysis, model in zip(analyses, models, strict=True):
        statistic = curve_type(analysis.sample, model, computed, fit.component)
        with np.errstate(invalid="ignore"):
            defined = np.isfinite(statistic.estimate).reshape(-1, 4).all(axis=1)
        if not defined.all():
            raise MediationError(
                f"No outcome model fits these data at rho = {examples(computed[~defined])}. Add "
                "the mediator formula's covariates to the outcome formula."
            )
        members.append(_with_band(statistic, analysis, fit is origin))
        curves.append(statistic)
    uncertainty = fit.pooled(members)

    def exact_effects(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return effects_of(
                np.mean([member.at(max_rho * values) for member in curves], axis=0), VANISHING
            )

    at_knots = uncertainty.point(lambda v: v).reshape(-1, 4)[np.searchsorted(computed, knots)]
    zeros = max_rho * find_zeros(exact_effects, knots / max_rho, effects_of(at_knots, VANISHING))
    mean_r_squared = np.mean(
        [
            [r_squared.r_squared(m.mediator_model), r_squared.r_squared(m.outcome_model)]
            for m in models
        ],
        axis=0,
    )
    return RhoAnalysis(
        fit,
        origin,
        rhos,
        knots,
        computed,
        uncertainty,
        pd.Series(zeros, pd.Index(VANISHING, name="effect"), name="rho_zero"),
        (float(mean_r_squared[0]), float(mean_r_squared[1])),
        table,
        unrecovered,
        curves[0].reach,
        rho is not None,
        max_rho,
    )


def _with_band(curve: Curve, analysis: Analysis, is_users_fit: bool) -> Single:
    """The curve's uncertainty, which at rho = 0 agrees with the fit's.

    ``is_users_fit`` says that the analysis already holds the uncertainty of the curve's models.
    """
    band = quantify(curve, analysis.sample, analysis.plan)
    if not isinstance(band, Draws) or (analysis.plan.kind in RESAMPLED and not is_users_fit):
        return band
    # The fit may use other rows and nodes than the curve. It decides wherever rho has no effect.
    at_zero = (
        analysis.uncertainty
        if is_users_fit
        else quantify(curve.estimator, analysis.sample, analysis.plan)
    )
    assert isinstance(at_zero, Draws)
    band = replace(band, draws=_through_fit(curve, band.draws, at_zero.draws))
    if band.jackknife is None or at_zero.jackknife is None:
        return band
    return replace(band, jackknife=_through_fit(curve, band.jackknife, at_zero.jackknife))


def _through_fit(curve: Curve, draws: Array, fit_draws: Array) -> Array:
    """The curve's ``draws`` ``(draws, 4 rhos)``, moved to pass through the fit's at rho = 0.

    Each y(t, s; rho) moves by the difference between the two in y(t, t; 0).
    """
    draws, fitted = draws.reshape(len(fit_draws), -1, 4), fit_draws[:, curve.component_means]
    [zero] = np.flatnonzero(curve.rhos == 0)
    draws = draws + (fitted - draws[:, zero])[:, None, [0, 0, 3, 3]]
    draws[:, zero] = fitted
    return draws.reshape(len(draws), -1)
