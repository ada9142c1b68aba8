"""The weighting diagnostics of one analysis, as frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.weighting.inverse import balancing_weights
from pymediate.methods.weighting.support import Support, arm_by_level
from pymediate.methods.weighting.weights import Weighting


def weight_table(sample: Sample, weighting: Weighting) -> pd.DataFrame:
    logs = weighting.fitted
    columns = {
        "treatment_weight": np.exp(logs.treatment[0]),
        "mediator_weight": np.exp(logs.other[0] - logs.own[0]),
        "weight": weighting.cross_weights,
    }
    return pd.DataFrame(columns, index=sample.data.index)


def support_table(support: Support) -> pd.DataFrame:
    rows = {}
    for j, score in enumerate(support.score_names):
        for group, name in enumerate(support.group_names):
            members = support.groups == group
            own = support.scores[j, members]
            limits = support.lower[j], support.upper[j]
            rows[score, name] = (
                len(own),
                own.min(),
                own.max(),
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
    terms = sample.formulas.pretreatment_terms(*post_treatment) | sample.formulas.treatment_terms(
        *post_treatment
    )
    matrix = sample.design(terms, every_level=True).matrix
    spread = np.sqrt(weighted_variance(matrix.values, sample.weights))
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
    found = {}
    after = balancing_weights(sample, weighting, levels)
    for stage, weights in [("before", sample.weights), ("after", after)]:
        present = np.unique(groups)
        means = np.array([shares(weights * (groups == g)) @ matrix.values for g in present])
        means = means[:, shown] / spread[shown]
        found[stage] = np.ptp(means, axis=0)
    index = pd.Index([matrix.columns[j].name.replace("[T.", "[") for j in shown], name="covariate")
    extremes = {
        "highest": [names[present[g]] for g in means.argmax(axis=0)],
        "lowest": [names[present[g]] for g in means.argmin(axis=0)],
    }
    return pd.DataFrame(found | extremes, index)


def distribution_table(sample: Sample, weighting: Weighting, arms: Sequence[int]) -> pd.DataFrame:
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
