"""One method run on one sample, and the runs that make one result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.findings import Finding
from pymediate.inference import sandwich
from pymediate.inference.clusters import cluster_count
from pymediate.inference.effects import (
    CONTRASTS,
    MEANS,
    as_frame,
    effect_table,
    effects_of,
    main_contrasts,
)
from pymediate.inference.few_units import FewUnits, few_units
from pymediate.inference.plan import Plan
from pymediate.inference.quantify import pool, quantify
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Draws, Estimates, Single, Uncertainty
from pymediate.labels import Labels
from pymediate.methods.base import Estimator, Method, Setting
from pymediate.methods.weights.weighting import Weighting

Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Analysis:
    """One method run on one sample: its estimator, that estimator's uncertainty, and the findings
    of the checks. ``reason`` says why ``"auto"`` chose the method."""

    sample: Sample
    method: Method
    reason: str
    setting: Setting
    estimator: Estimator
    plan: Plan
    uncertainty: Single
    findings: tuple[Finding, ...] = ()

    def noting(self, findings: Sequence[Finding]) -> Analysis:
        noted = copy(self)  # which keeps what has been worked out
        object.__setattr__(noted, "findings", (*self.findings, *findings))
        return noted

    @property
    def residual_freedom(self) -> float:
        """The complete-data degrees of freedom, for pooling imputations (Barnard and Rubin 1999).

        They are the clusters less one, or else the rows less the columns of the outcome's model.
        """
        if clusters := cluster_count(self.sample):
            return clusters - 1
        model = self.estimator.outcome_model
        used = model.data.rows.width if model else len(self.sample.outcome_formula.terms.items)
        return max(len(self.sample) - used, 1)

    @property
    def conditional_estimator(self) -> ModelStatistic | None:
        """The estimator, if it predicts from models and its errors hold the covariates fixed."""
        estimator = self.estimator
        return (
            estimator if isinstance(estimator, ModelStatistic) and estimator.conditional else None
        )

    def main_errors(self) -> Array:
        """The standard errors of the estimator's ``main_contrasts``."""
        with np.errstate(all="ignore"):
            return self.uncertainty.std_errors(main_contrasts(len(self.estimator.estimate)))

    @cached_property
    def few_units(self) -> FewUnits | None:
        """What the correction for few effective units did to the effects, if anything."""
        contrasts = main_contrasts(len(self.estimator.estimate))
        return few_units(self.uncertainty.correction, contrasts, self.uncertainty.freedom)

    def through(self, mediator: int) -> Analysis:
        """The part of one of several mediators, on the same draws.

        The estimator's vector has 1 + mediators blocks of equal size: the joint means, then each
        one's.
        """
        size = len(self.estimator.estimate) // (1 + len(self.sample.formulas.mediators))
        return replace(
            self,
            sample=self.sample.through(mediator),
            estimator=self.estimator.part(mediator),
            uncertainty=self.uncertainty.take(size * (1 + mediator) + np.arange(size)),
        )


@dataclass(frozen=True)
class Fit:
    """An analysis for each imputation, seen for one component of the outcome at one level.

    ``factors`` multiply each imputation's numbers, as on the standardized scale. One
    mediator's part has the ``whole`` fit that it belongs to.
    """

    analyses: Sequence[Analysis]
    component: int
    level: float
    factors: Sequence[float] = ()
    whole: Fit | None = None
    _derived: dict[Callable, Any] = field(default_factory=dict, init=False)

    @property
    def first(self) -> Analysis:
        return self.analyses[0]

    @property
    def sample(self) -> Sample:
        return self.first.sample

    @property
    def method(self) -> Method:
        return self.first.method

    @property
    def labels(self) -> Labels:
        return self.first.setting.labels

    @cached_property
    def parts(self) -> dict[str, Fit]:
        """By name, the fit through each mediator in focus."""
        if self.sample.focus is not None:
            return {self.sample.mediator.name: self}
        return {
            equation.response.name: replace(
                self, analyses=[analysis.through(k) for analysis in self.analyses], whole=self
            )
            for k, equation in enumerate(self.sample.formulas.mediators)
        }

    def pooled(self, members: Sequence[Single]) -> Uncertainty:
        """One uncertainty from one for each imputation, by Rubin's rules."""
        if self.factors:
            pairs = zip(members, self.factors, strict=True)
            members = [member.mapped(partial(np.multiply, factor)) for member, factor in pairs]
        return pool(members, min(analysis.residual_freedom for analysis in self.analyses))

    def derived(
        self, statistic: Callable[[Analysis], Statistic], joinable: bool = False
    ) -> Uncertainty:
        """Another statistic, with the fit's own kind of uncertainty and its draws.

        ``joinable`` errors are by influence wherever the means' are, so that the two can covary.
        """

        def uncertainty_of(analysis: Analysis) -> Single:
            derived = statistic(analysis)
            if joinable and analysis.plan.kind == "delta" and not analysis.conditional_estimator:
                return sandwich.stacked(derived, analysis.sample)
            return quantify(derived, analysis.sample, analysis.plan)

        return self.pooled([uncertainty_of(analysis) for analysis in self.analyses])

    def pooled_vector(self) -> Uncertainty:
        """Of all that the estimator gives."""
        return self.pooled([analysis.uncertainty for analysis in self.analyses])

    def four_means(self, uncertainty: Uncertainty) -> Uncertainty:
        """y00, y01, y10 and y11 of this fit's component, from the whole vector."""
        return uncertainty.take(4 * self.component + np.arange(4))

    @cached_property
    def means(self) -> Uncertainty:
        return self.four_means(self.pooled_vector())

    @cached_property
    def estimates(self) -> Estimates:
        names = self.method.effects
        return effect_table(self.means, lambda means: effects_of(means, names), names, self.level)

    def effects(self) -> pd.DataFrame:
        return as_frame(self.estimates, pd.Index(self.method.effects, name="effect"))

    def mean_table(self) -> pd.DataFrame:
        """The means that its effects use."""
        frame = as_frame(self.means.table(lambda m: m, self.level), pd.Index(MEANS, name="mean"))
        contrasts = [CONTRASTS[name] for name in self.method.effects if name in CONTRASTS]
        return frame[np.any(contrasts, axis=0)]

    def draws(self) -> pd.DataFrame | None:
        """``(draws, effects)``, without the draws that failed; None for analytic inference."""
        names, frames = self.method.effects, []
        for analysis in self.analyses:
            means = self.four_means(analysis.uncertainty)
            if isinstance(means, Draws):
                index = pd.Index(np.flatnonzero(means.succeeded), name="draw")
                values = effects_of(means.draws[means.succeeded], names)
                frames.append(pd.DataFrame(values, index, list(names)))
        return by_imputation(frames) if frames else None

    @property
    def corrected_freedom(self) -> float | None:
        """The fewest degrees of freedom of an effect that few units carry; None if none is."""
        corrections = [analysis.few_units for analysis in self.analyses]
        return min((correction.freedom for correction in corrections if correction), default=None)

    def derive_once(self, derive: Callable[[Fit], Derived]) -> Derived:
        """``derive(self)``, kept for the next time that it is asked for."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return self._derived[derive]

    @property
    def arms_differ(self) -> bool:
        """Whether the effects under treatment and under control need showing apart."""
        if "interaction" not in self.method.effects:
            return True
        j = self.method.effects.index("interaction")
        return bool(self.estimates.estimate[j] or self.estimates.std_error[j])

    @cached_property
    def findings(self) -> list[Finding]:
        """The first imputation's, and any of a new kind that a later one adds."""
        findings: list[Finding] = []
        for analysis in self.analyses:
            seen = {(finding.code, finding.status, finding.columns) for finding in findings}
            findings += [f for f in analysis.findings if (f.code, f.status, f.columns) not in seen]
        return list(dict.fromkeys(findings))


def by_imputation(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames of several imputations under an outer index level."""
    if len(frames) == 1:
        return frames[0]
    return pd.concat(dict(enumerate(frames, start=1)), names=["imputation"])


def averaged(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The numbers averaged over imputations; the words are the first's."""
    numeric = frames[0].select_dtypes("number").columns
    means = np.mean([frame.reindex(frames[0].index)[numeric] for frame in frames], axis=0)
    return frames[0].assign(**dict(zip(numeric, means.T, strict=True)))


def weights_of(analysis: Analysis) -> Weighting:
    assert analysis.estimator.weighting is not None, "'diagnostics' needs a weighting"
    return analysis.estimator.weighting
