"""A weighting fit's tables: its weights, their support and the balance that they give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.design.sample import Sample
from pymediate.effects.weighted.inverse_weights import balancing_weights
from pymediate.effects.weighted.paths import WeightedPaths
from pymediate.errors import MediationError, NotAvailable
from pymediate.methods.analysis import Fit, averaged, by_imputation, weights_of
from pymediate.methods.refusals import refit_advice
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.common_support import Support, arm_by_level, find_support
from pymediate.methods.weights.weighting import Weighting


def weight_table(sample: Sample, weighting: Weighting) -> pd.DataFrame:
    """Each row's treatment weight, ratio of mediator probabilities, and final cross weight."""
    logs = weighting.fitted
    columns = {
        "treatment_weight": np.exp(logs.treatment[0]),
        "mediator_weight": np.exp(logs.other[0] - logs.own[0]),
        "weight": weighting.cross_weights,
    }
    return pd.DataFrame(columns, index=sample.data.index)


def support_table(support: Support) -> pd.DataFrame:
    """For each score and group: its range, the common support, and the count of rows outside it."""
    rows = {}
    for j, score in enumerate(support.score_names):
        for group, name in enumerate(support.group_names):
            members = support.groups == group
            scores = support.scores[j, members]
            limits = support.lower[j], support.upper[j]
            rows[score, name] = (
                len(scores),
                scores.min(),
                scores.max(),
                *limits,
                support.outside[j, members].sum(),
            )
    index = pd.MultiIndex.from_tuples(rows, names=["score", "group"])
    return pd.DataFrame(
        list(rows.values()), index, ["n", "min", "max", "lower", "upper", "outside"]
    )


def _bins(sample: Sample, count: int) -> tuple[Array, list[str]]:
    """The mediator's levels, or ranges of about equal size for a numeric one."""
    mediator = sample.mediator
    if mediator.categorical:
        return mediator.values.astype(int), [
            str(sample.data.label(mediator.name, v)) for v in mediator.levels
        ]
    cuts = np.unique(np.quantile(mediator.values, np.arange(1, count) / count, method="lower"))
    cuts = cuts[cuts < mediator.values.max()]
    cuts = cuts if len(cuts) else np.unique(mediator.values)[-2:-1]
    names = [f"up to {cut:.4g}" for cut in cuts] + [f"above {cuts[-1]:.4g}"]
    return np.searchsorted(cuts, mediator.values), names


def balance_table(
    sample: Sample, weighting: Weighting, post_treatment: Sequence[str]
) -> pd.DataFrame:
    """Each covariate's largest standardized mean difference (Hong, Deutsch and Hill 2013, Step 4).

        (greatest group mean - least group mean) / SD in the whole sample

    The groups cross the treatment with the mediator's levels, or with its halves. The means are
    taken before and after ``balancing_weights``; the SD has only the sampling weights.
    """
    terms = sample.formulas.pretreatment_terms(*post_treatment) | sample.formulas.treatment_terms(
        *post_treatment
    )
    matrix = sample.design(terms, every_level=True).matrix
    sd = np.sqrt(weighted_variance(matrix.values, sample.weights))
    shown = [
        j for j, c in enumerate(matrix.columns) if np.ptp(matrix.values[:, j]) and not c.penalty
    ]
    if not shown:
        raise MediationError("The formulas have no covariates whose balance could be checked.")
    groups, names = arm_by_level(sample)
    levels, ranges = _bins(sample, 2)
    if not sample.mediator.categorical:
        groups = 2 * groups + levels
        names = [f"{arm}, {sample.mediator.name} {half}" for arm in names for half in ranges]
    differences = {}
    after = balancing_weights(sample, weighting, levels)
    for stage, weights in [("before", sample.weights), ("after", after)]:
        present = np.unique(groups)
        means = np.array([shares(weights * (groups == g)) @ matrix.values for g in present])
        means = means[:, shown] / sd[shown]
        differences[stage] = np.ptp(means, axis=0)
    index = pd.Index([matrix.columns[j].name.replace("[T.", "[") for j in shown], name="covariate")
    extremes = {
        "highest": [names[present[g]] for g in means.argmax(axis=0)],
        "lowest": [names[present[g]] for g in means.argmin(axis=0)],
    }
    return pd.DataFrame(differences | extremes, index)


def distribution_table(sample: Sample, weighting: Weighting, arms: Sequence[int]) -> pd.DataFrame:
    """The mediator's distribution in each arm as observed, under the cross weights, and the target
    that those aim at: the other arm's distribution under its plain weights."""
    codes, names = _bins(sample, 5)
    plain, cross = (part[0] for part in weighting.final(weighting.fitted, None))

    def shares_in(arm: int, weights: Array) -> Array:
        return shares(np.bincount(codes, weights * (sample.arm == arm), len(names)))

    frames = {
        sample.arm_name(arm): pd.DataFrame(
            {
                "observed": shares_in(arm, sample.weights),
                "weighted": shares_in(arm, cross),
                "target": shares_in(1 - arm, plain),
            },
            names,
        )
        for arm in arms
    }
    return pd.concat(frames, names=["arm", "mediator"])


def _check_has_mediator_effects(fit: Fit) -> None:
    if fit.sample.formulas.is_graph:
        reason = "One mediator's weights do not adjust its effect on the outcome for the others."
    elif fit.sample.outcome.timed:
        reason = "mediator_effects() takes no survival outcome."
    else:
        return
    raise NotAvailable(f"{reason} paths() gives every arrow, from the models.")


def _refit_by_weighting(fit: Fit) -> str:
    instead = "None of them takes this analysis, whose models coefficients() shows."
    advice = refit_advice(fit, lambda method: "diagnostics" in method.offers)
    if advice and fit.sample.focus is None:
        return f"They give it for each result in through. {advice}"
    return advice or instead


class WeightTables:
    """The tables of a fit, over its imputations. ``what`` is the member that the user asked for,
    which a refusal names."""

    def __init__(self, fit: Fit, what: str, needs_models: bool = True) -> None:
        method = fit.method
        if what == "mediator_effects()":  # first, since no refit would help
            _check_has_mediator_effects(fit)
        if "diagnostics" not in method.offers:
            raise NotAvailable(
                f"{what} belongs to the weighting methods, and this fit used {method.name!r}. "
                f"{_refit_by_weighting(fit)}"
            )
        if needs_models and not weights_of(fit.first).has_densities:
            raise NotAvailable(
                f"{what} needs a model of the mediator, which learners do not give. "
                "Refit without the learner and its folds."
            )
        if fit.sample.focus is None and what not in ("weights", "plot_weights()"):
            raise NotAvailable(
                f"{what} concerns one mediator's weights. Ask its own result, such as "
                f"fit.through[{next(iter(fit.parts))!r}].{what}."
            )
        assert isinstance(method, WeightingMethod)
        self._fit, self._method = fit, method
        self._each = [(analysis.sample, weights_of(analysis)) for analysis in fit.analyses]

    def weights(self) -> pd.DataFrame:
        return by_imputation([weight_table(*pair) for pair in self._each])

    def weights_by_arm(self) -> dict[int, Array]:
        weights = np.concatenate([weighting.cross_weights for _, weighting in self._each])
        arms = np.concatenate([sample.arm for sample, _ in self._each])
        return {a: weights[arms == a] for a in self._method.weighted_arms}

    def supports(self) -> list[Support]:
        pairs = zip(self._fit.analyses, self._each, strict=True)
        return [analysis.estimator.support or find_support(*pair) for analysis, pair in pairs]

    def support(self) -> pd.DataFrame:
        return by_imputation([support_table(support) for support in self.supports()])

    def balance(self) -> pd.DataFrame:
        return averaged([balance_table(*pair, self._method.post_treatment) for pair in self._each])

    def mediator_distribution(self) -> pd.DataFrame:
        sample = self._fit.sample
        if sample.formulas.is_graph and set(sample.mediator_formula.terms.variables) & set(
            sample.formulas.causes[1:]
        ):
            raise MediationError(
                f"The weights of {sample.mediator.name!r} leave the mediators before it as they "
                "are, so the other arm's distribution is not their target. See balance()."
            )
        frames = [distribution_table(*pair, self._method.weighted_arms) for pair in self._each]
        return averaged(frames) if self._fit.sample.mediator.categorical else frames[0]

    def mediator_effects(self) -> pd.DataFrame:
        return WeightedPaths(self._fit).path_effects()
