"""Weighting-based sensitivity analysis (Hong, Qin and Yang 2018).

Let W be the ratio-of-mediator-probability weight without a confounder and W* the weight with it,
each with mean one. In the arm that is weighted, leaving the confounder out biases the cross-world
mean by -Cov(W* - W, Y). An effect in which that mean has the coefficient ``sign`` has

    bias = -sign sigma rho SD(Y),    sigma = SD(W* - W),    rho = Corr(W* - W, Y),
    effect_size = bias / SD(Y),      adjusted = estimate - bias.

This rho is not the errors' correlation of the other modules. For a benchmark, a covariate that the
weights hold, the bias is that covariance. For an omitted covariate it is the change in the estimate
on refitting with the covariate, and rho is solved from the first equation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymediate.arrays import TINY, Array, shares, weighted_variance
from pymediate.choices import column_names
from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, located, suggestion
from pymediate.inference.effects import CONTRASTS
from pymediate.methods.analysis import Analysis, Fit, averaged, weights_of
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.weighting import Weighting

OnRefit = Callable[[Sample, Weighting], None]  # is shown any weights that are fitted anew

# The arm whose weights an effect uses, and the sign of its cross-world mean in it.
CROSS_WORLD = {
    "acme_treated": (1, -1),
    "ade_control": (1, 1),
    "acme_control": (0, 1),
    "ade_treated": (0, -1),
}


@dataclass(frozen=True)
class WeightChange:
    """What one covariate in the weights changes.

    ``sigma`` and ``outcome_sd`` are SD(W* - W) and SD(Y) in each arm, ``(2,)``. ``bias`` ``(4,)``
    is the four means without the covariate less those with it.
    """

    sigma: Array
    outcome_sd: Array
    bias: Array


class WeightComparison:
    """The fit's weights beside those of a mediator model with one covariate more, or fewer."""

    def __init__(self, analysis: Analysis, method: WeightingMethod, component: int) -> None:
        self._sample = sample = analysis.sample
        self._weighting = weighting = weights_of(analysis)
        self._method, self._setting = method, analysis.setting
        self._means = slice(4 * component, 4 * component + 4)
        self._estimate = analysis.estimator.estimate[self._means]
        self._y = sample.outcome.indicators()[:, component]
        self._plain = weighting.final(weighting.fitted, None)[0][0]
        self._observed = self._plain * analysis.estimator.uncensored
        self._log_treatment = weighting.fitted.treatment
        self._cells = sample.arm + (2 * sample.sampling.site.codes if sample.sampling.site else 0)

    def _ratio(self, weighting: Weighting, log_treatment: Array) -> Array:
        """W, ``(rows,)``: the whole weight over the fit's treatment weight.

        It is scaled to a weighted mean of one in each arm, or in each arm of each site.
        """
        logs = replace(weighting.fitted, treatment=log_treatment)
        cross, cells = weighting.final(logs, None)[1][0], self._cells
        scale = np.bincount(cells, self._plain)[cells] / np.bincount(cells, cross)[cells]
        return cross / self._plain * scale

    def _mediator_ratio(self, sample: Sample) -> Array:
        """W with the mediator model refitted on the sample's terms; the treatment's is kept."""
        return self._ratio(self._method.reweigh(sample), self._log_treatment)

    def adding(self, name: str, on_refit: OnRefit) -> WeightChange:
        """For an omitted covariate. It refits, as the fit may remove some bias in other ways."""
        sample, formula = self._sample, self._sample.mediator_formula
        if name in (*variables(formula.right), *sample.formulas.causes, sample.outcome.column):
            raise MediationError(
                f"omitted takes covariates that the mediator formula leaves out, not {name!r}. "
                "List the covariates it holds under benchmarks."
            )
        if name in formula.terms.variables:  # the default put it in the weights already
            return WeightChange(np.zeros(2), self._sds_by_arm(self._y), np.zeros(4))
        if name not in sample.outcome_formula.terms.variables:
            sample = replace(sample, data=sample.data.with_columns([name], "omitted"))
        sample = sample.with_mediator_terms(formula.terms | Terms.of([name]))
        wider = self._method.keeping_every_row().estimate(sample, self._setting)[1]
        assert wider.weighting is not None
        on_refit(sample, wider.weighting)
        change = self._ratio(wider.weighting, wider.weighting.fitted.treatment)
        change -= self._ratio(self._weighting, self._log_treatment)
        bias = self._estimate - wider.estimate[self._means]
        return WeightChange(self._sds_by_arm(change), self._sds_by_arm(self._y), bias)

    def dropping(self, name: str) -> WeightChange:
        """For a benchmark: the bias of the cross-world means is Cov(W - W*, Y) in each arm.

        The covariate is treated as if it were unmeasured, so that nothing else adjusts for it.
        """
        sample, terms = self._sample, self._sample.mediator_formula.terms
        if name in self._method.post_treatment:
            raise MediationError(
                f"benchmarks takes pretreatment covariates, and {name!r} is in post_treatment. To "
                "see what it changes, refit with it in neither post_treatment nor the formulas."
            )
        covariates = _benchmarks(sample, self._method)
        if name not in covariates:
            raise MediationError(
                f"benchmarks takes covariates of the mediator formula, not {name!r}. List other "
                f"columns under omitted.{suggestion(name, covariates)}"
            )
        narrower = sample.with_mediator_terms(terms.without(name))
        change = self._mediator_ratio(narrower) - self._current
        bias = np.zeros(4)
        for arm in (0, 1):
            rows = sample.arm == arm
            share, y = shares(self._observed[rows]), self._y[rows]
            bias[1 + arm] = share @ (change[rows] * (y - share @ y))  # y01, then y10
        return WeightChange(self._sds_by_arm(change), self._sds_by_arm(self._y), bias)

    @cached_property
    def _current(self) -> Array:
        return self._mediator_ratio(self._sample)

    def _sds_by_arm(self, values: Array) -> Array:
        arms = [self._sample.arm == arm for arm in (0, 1)]
        return np.sqrt([weighted_variance(values[rows], self._observed[rows]) for rows in arms])


def _benchmarks(sample: Sample, method: WeightingMethod) -> tuple[str, ...]:
    """The mediator formula's pretreatment covariates."""
    later = {*sample.formulas.causes, *method.post_treatment}
    return tuple(name for name in sample.mediator_formula.terms.variables if name not in later)


def sensitivity_table(
    fit: Fit,
    method: WeightingMethod,
    omitted: Sequence[str],
    benchmarks: Sequence[str],
    on_refit: OnRefit,
) -> pd.DataFrame:
    """sigma, rho and the bias for each covariate and effect, averaged over the imputations."""
    omitted, benchmarks = column_names("omitted", omitted), column_names("benchmarks", benchmarks)
    if not omitted and not benchmarks:
        benchmarks = _benchmarks(fit.sample, method)
    if not omitted and not benchmarks:
        raise MediationError(
            "The mediator formula has no pretreatment covariates. Name some with omitted=[...]."
        )
    kinds = [(name, "omitted") for name in omitted] + [(name, "benchmark") for name in benchmarks]
    estimates, frames = fit.effects()["estimate"], []
    for analysis in fit.analyses:
        comparison, rows = WeightComparison(analysis, method, fit.component), {}
        for name, kind in kinds:
            with located(f"For {name!r}"):
                is_added = kind == "omitted"
                change = (
                    comparison.adding(name, on_refit) if is_added else comparison.dropping(name)
                )
            for effect in [effect for effect in CROSS_WORLD if effect in estimates]:
                rows[name, effect] = {"kind": kind, **_row(change, effect, estimates[effect])}
        index = pd.MultiIndex.from_tuples(rows, names=["covariate", "effect"])
        frames.append(pd.DataFrame(list(rows.values()), index))
    return averaged(frames)


def _row(change: WeightChange, effect: str, estimate: float) -> dict[str, float]:
    arm, sign = CROSS_WORLD[effect]
    bias, sigma, outcome_sd = (
        change.bias @ CONTRASTS[effect],
        change.sigma[arm],
        change.outcome_sd[arm],
    )
    effect_size = bias / (outcome_sd + TINY)
    return {
        "sigma": sigma,
        "rho": np.clip(-sign * effect_size / sigma, -1, 1) if sigma else 0.0,
        "bias": bias,
        "effect_size": effect_size,
        "estimate": estimate,
        "adjusted": estimate - bias,
        "outcome_sd": outcome_sd,
    }


def turning_points(row: pd.Series, effect: str, outcome_sd: float) -> dict[str, float]:
    """The products sigma rho at which the conclusion about an effect changes.

    They are -sign b / SD(Y), where the bias b is the estimate, or the limit nearer to zero.
    """
    scale = -CROSS_WORLD[effect][1] / outcome_sd
    limit = min(row["conf_low"], row["conf_high"], key=abs)
    return {"Estimate is zero": scale * row["estimate"], "Significance changes": scale * limit}
