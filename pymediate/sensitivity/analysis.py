"""Run the rho sensitivity analysis on a fit, across its imputations."""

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
from pymediate.sensitivity.r_squared import Based
from pymediate.sensitivity.rho_grid import (
    covering_ranges,
    find_zeros,
    interpolation,
    knots_for,
    read_rhos,
    within,
)

VANISHING = ("acme_treated", "acme_control", "ade_control", "ade_treated", "acme", "ade")
_FINE_POINTS = 191


@dataclass(frozen=True)
class RhoAnalysis:
    """``uncertainty`` covers the four means at each of ``computed``, which holds ``rhos``, the
    values asked for, and ``knots``. ``fit`` is the model-based counterpart of ``origin``."""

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
    most: float  # the strongest that is possible
    findings: Sequence[Finding] = ()
    ranges: dict[str, list[tuple[float, float]]] = field(default_factory=dict, init=False)

    @property
    def based(self) -> Based:
        """The models behind the curves; with imputations, the first's."""
        estimator = self.fit.first.estimator
        assert isinstance(estimator, ModelBased | GraphMeans)
        return estimator

    def at(self, rhos: Array) -> Uncertainty:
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

        found = with_ratios(self.at(rhos), of_means, self.fit.level, ratios)
        return as_frame(found, index)[["estimate", "conf_low", "conf_high"]]

    @cached_property
    def table(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.rhos, ALL_EFFECTS], names=["rho", "effect"])
        ratios = index.isin(PROPORTIONS, level="effect")
        return self._limits(self.rhos, partial(effects_of, names=ALL_EFFECTS), index, ratios)

    def _interpolated(self, effect: str, rhos: Array) -> pd.DataFrame:
        mix, is_ratio = (
            interpolation(self.knots / self.most, rhos / self.most),
            effect in PROPORTIONS,
        )

        def along(means: Array) -> Array:
            if is_ratio:
                return effects_of(mix @ means, [effect])
            return effects_of(means, [effect])[..., 0] @ mix.T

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
        reach = min(np.ceil(10 * max(wanted)) / 10, 0.9 * self.most)
        return -reach, reach

    def _band(self, effect: str, rhos: Array) -> Array:
        return self._interpolated(effect, rhos)[["conf_low", "conf_high"]].to_numpy().T

    def without_confounding(self, effects: Sequence[str]) -> Estimates:
        return self.at(np.zeros(1)).table(lambda m: effects_of(m, effects), self.fit.level)

    @cached_property
    def arms_differ(self) -> bool:
        means = self.uncertainty.point(lambda values: values).reshape(-1, 4)
        interaction, indirect = np.abs(effects_of(means, ["interaction", "acme"])).max(axis=0)
        return bool(interaction > 1e-9 * indirect)

    def covering(self, effect: str) -> list[tuple[float, float]]:
        """The ranges of rho over which the effect's interval covers zero."""
        name = effect if self.arms_differ else effect.partition("_")[0]
        if name not in self.ranges:
            self.ranges[name] = covering_ranges(partial(self._band, name), *self.knots[[0, -1]])
        return self.ranges[name]

    @property
    def equivalent_shares(self) -> pd.DataFrame:
        """For each benchmark, the shares of a confounder on the curve that has its rho.

        Their product is rho squared, and they stand in the ratio of the benchmark's own.
        """
        table, tiny = self.benchmarks, 1e-12  # a benchmark may have no share of either error
        size = table["rho"].abs().clip(lower=tiny)
        ratio = np.sqrt((table["r2_mediator"] + tiny) / (table["r2_outcome"] + tiny))
        ratio = ratio.clip(size, 1 / size)  # so that neither share passes one
        return pd.DataFrame({"r2_mediator": size * ratio, "r2_outcome": size / ratio})

    @property
    def r2_zero(self) -> pd.DataFrame:
        squared, (mediator, outcome) = self.rho_zero**2, self.r_squared
        total = squared * (1 - mediator) * (1 - outcome)
        return pd.DataFrame({"residual": squared, "total": total})


def analyse_rho(origin: Fit, rho: Any, benchmarks: Sequence[str]) -> RhoAnalysis:
    rhos, names = read_rhos(rho), column_names("benchmarks", benchmarks)
    require_curve(origin)
    if causes := [name for name in names if name in origin.sample.formulas.causes]:
        raise MediationError(f"A benchmark must be a covariate, not {causes[0]!r}.")
    curve = curve_class(origin.sample)
    with located("In the model-based counterpart that sensitivity() analyses"):
        fit = model_based_counterpart(origin)
    analyses = fit.analyses
    models = [a.estimator for a in analyses if isinstance(a.estimator, ModelBased | GraphMeans)]
    table, unrecovered = benchmark_table([a.sample for a in analyses], models, names)
    most = min(curve.most_rho(origin.sample, model) for model in models)
    rhos = within(rhos, most, rho is not None)
    knots = knots_for(rhos / most) * most
    computed = np.union1d(rhos, knots)
    curves, members = [], []
    for analysis, model in zip(analyses, models, strict=True):
        statistic = curve(analysis.sample, model, computed, fit.component)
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

    def exactly(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return effects_of(np.mean([one.at(most * values) for one in curves], axis=0), VANISHING)

    at_knots = uncertainty.point(lambda v: v).reshape(-1, 4)[np.searchsorted(computed, knots)]
    zeros = most * find_zeros(exactly, knots / most, effects_of(at_knots, VANISHING))
    fits = np.mean(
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
        (float(fits[0]), float(fits[1])),
        table,
        unrecovered,
        curves[0].reach,
        rho is not None,
        most,
    )


def _with_band(curve: Curve, analysis: Analysis, has_own: bool) -> Single:
    """``has_own`` says that the analysis holds the uncertainty of the curve's models."""
    found = quantify(curve, analysis.sample, analysis.plan)
    if not isinstance(found, Draws) or (analysis.plan.kind in RESAMPLED and not has_own):
        return found
    # The fit may use other rows and nodes than the curve. It decides wherever rho has no effect.
    own = analysis.uncertainty if has_own else quantify(curve.based, analysis.sample, analysis.plan)
    assert isinstance(own, Draws)
    found = replace(found, draws=_through(curve, found.draws, own.draws))
    if found.jackknife is None or own.jackknife is None:
        return found
    return replace(found, jackknife=_through(curve, found.jackknife, own.jackknife))


def _through(curve: Curve, draws: Array, own: Array) -> Array:
    """The curve's ``draws``, moved to pass through the fit's ``own`` at zero."""
    draws, fitted = draws.reshape(len(own), -1, 4), own[:, curve.own_means]
    [zero] = np.flatnonzero(curve.rhos == 0)
    draws = draws + (fitted - draws[:, zero])[:, None, [0, 0, 3, 3]]
    draws[:, zero] = fitted
    return draws.reshape(len(draws), -1)
