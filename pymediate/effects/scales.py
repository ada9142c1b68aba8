"""Effects as differences, ratios, odds ratios, hazard ratios or in standard deviations.

An effect is a contrast c of the four means y, such as y11 - y10. On each scale it is

    difference     c'y
    ratio          exp(c' log y)
    odds ratio     exp(c' log(y / (1 - y)))
    hazard ratio   exp(c' log(-log S)), where S is each mean as a survival probability
    standardized   c'y / SD(Y); for a dose, times SD(T) over the contrast's width

So every ratio is marginal: it compares population means, and not a model's coefficients.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.choices import Scale, read_choice
from pymediate.design.response import COUNTS, Response
from pymediate.design.sample import Sample
from pymediate.effects.controlled import controlled_means
from pymediate.errors import MediationError
from pymediate.inference.effects import (
    CONTRASTS,
    as_frame,
    effect_table,
    effects_of,
    ratio_table,
)
from pymediate.inference.quantify import quantify
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import StandardDeviations

RATIOS = ("ratio", "odds_ratio", "hazard_ratio")
_ROUNDING = 1e-9  # a log ratio below this is zero


def standard_deviations(sample: Sample, default_contrast: bool) -> StandardDeviations:
    """On all the analysed rows, so that subgroups and methods share one unit."""

    def sd(values: Array) -> Any:
        return np.sqrt(weighted_variance(values, sample.weights) * len(sample) / (len(sample) - 1))

    outcome = tuple(sd(sample.outcome.indicators()))
    if sample.treatment_value_count <= 2 or sample.is_factor(sample.treatment):
        return StandardDeviations(outcome)
    dose = sample.data.numbers(sample.treatment)
    start = float(shares(sample.weights) @ dose) if default_contrast else None
    return StandardDeviations(outcome, float(sd(dose)), start)


def standardized(fit: Fit) -> Fit:
    """The fit that z-scored data would give.

    If the user chose no contrast for a dose, the effects are estimated anew, from the dose's mean
    to one SD above it.
    """
    analyses, factors = [], []
    for analysis in fit.analyses:
        units = analysis.setting.sds
        factor = 1 / units.outcome[fit.component]
        if units.treatment is not None:
            if units.start is not None and "continuous_treatment" in fit.method.offers:
                analysis = _with_contrast(analysis, (units.start, units.start + units.treatment))
            control, treated = analysis.sample.contrast
            factor *= units.treatment / (treated - control)
        analyses.append(analysis)
        factors.append(factor)
    return replace(fit, analyses=analyses, factors=factors, whole=None)


def _with_contrast(analysis: Analysis, contrast: tuple[float, float]) -> Analysis:
    sample = replace(analysis.sample, contrast=contrast)
    estimator = analysis.method.estimate(sample, analysis.setting)[1]
    uncertainty = quantify(estimator, sample, analysis.plan)
    return replace(analysis, sample=sample, estimator=estimator, uncertainty=uncertainty)


@dataclass(frozen=True)
class Scaled:
    """A fit on a scale. ``fit`` is already in that scale's units."""

    fit: Fit
    scale: str

    @classmethod
    def of(cls, fit: Fit, scale: Any) -> Scaled:
        scale, outcome = read_choice("scale", scale, Scale), fit.sample.outcome
        if scale == "odds_ratio" and not is_probability(outcome):
            raise MediationError(
                f"Odds ratios need a binary or categorical outcome, and {outcome.name!r} is "
                "neither. Use scale='difference' or 'ratio'."
            )
        if scale == "hazard_ratio" and not (outcome.timed and is_probability(outcome)):
            raise MediationError(
                "Hazard ratios need a Surv() outcome, with measure='risk' or 'survival'. Use "
                "scale='difference' or 'ratio'."
            )
        if scale == "standardized" and outcome.timed:
            raise MediationError("A censored time has no SD. Use scale='difference' or 'ratio'.")
        if scale == "standardized":
            fit = fit.derive_once(standardized)
        return cls(fit, scale)

    @property
    def is_ratio(self) -> bool:
        return self.scale in RATIOS

    @property
    def names(self) -> list[str]:
        """Proportions have no form as ratios."""
        return [name for name in self.fit.method.effects if name in CONTRASTS or not self.is_ratio]

    def compared(self, means: Array) -> Array:
        """What a ratio compares: the means, or for hazard ratios the cumulative hazards."""
        if self.scale != "hazard_ratio" or not (timed := self.fit.sample.outcome.timed):
            return means
        return -np.log(1 - means if timed.measure == "risk" else means)

    def _table(self, means: Uncertainty, names: Sequence[str], level: float) -> Estimates:
        if self.is_ratio:
            return ratio_table(means, names, level, self.scale == "odds_ratio", self.compared)
        return effect_table(means, lambda values: effects_of(values, names), names, level)

    @cached_property
    def estimates(self) -> Estimates:
        if self.is_ratio:
            return self._table(self.fit.means, self.names, self.fit.level)
        return self.fit.estimates

    def effects(self, level: float | None = None) -> pd.DataFrame:
        estimates = (
            self.estimates if level is None else self._table(self.fit.means, self.names, level)
        )
        return as_frame(estimates, pd.Index(self.names, name="effect"))

    @property
    def arms_differ(self) -> bool:
        """Effects that are alike in both arms as differences are not as ratios, and the reverse."""
        if "interaction" not in self.names or not self.is_ratio:
            return self.fit.arms_differ
        return bool(
            abs(np.log(self.estimates.estimate[self.names.index("interaction")])) > _ROUNDING
        )

    def controlled_direct(self, m: Any) -> pd.DataFrame:
        given, held = controlled_means(self.fit, m)
        count, frames = len(given), []
        for j in range(count):
            # As four means y00, y01, y10 and y11, whose total effect is then the controlled one.
            means = held.take(np.array([j, j, count + j, count + j]))
            frames.append(as_frame(self._table(means, ["total"], self.fit.level), pd.RangeIndex(1)))
        columns = [equation.response.column for equation in self.fit.sample.in_focus]
        values = [[v[c] if isinstance(v, Mapping) else v for v in given] for c in columns]
        index = pd.MultiIndex.from_arrays(values, names=columns)
        return pd.concat(frames).set_axis(index if len(columns) > 1 else index.get_level_values(0))


def is_probability(outcome: Response) -> bool:
    if outcome.timed:
        return outcome.timed.measure != "rmst"
    return outcome.categorical or outcome.is_share or bool(np.isin(outcome.values, (0, 1)).all())


def has_natural_ratio(outcome: Response) -> bool:
    """Whether the means are of probabilities, counts or times, so that a ratio is natural."""
    return is_probability(outcome) or outcome.family in COUNTS or outcome.timed is not None
