"""Common support of the mediator's propensity scores (Hong, Deutsch and Hill 2013, Step 3).

For each score s on the linear scale, and the treatment-by-mediator groups g, the support runs

    from  max_g (least s in g) - 0.2 SD(s)  to  min_g (greatest s in g) + 0.2 SD(s).

A row is outside the support if any of its scores is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.design.sample import Sample
from pymediate.methods.weights.weighting import Weighting

_MARGIN = 0.2  # in SDs of the score
_ROUNDING = 1e-9
# Under separation, a score beyond these stands for an infinite one, and is left out of the SD.
_INFINITE_PROBIT, _INFINITE_LOGIT = 5, 15


@dataclass(frozen=True)
class Support:
    """``scores`` is ``(scores, rows)``, and its limits ``lower`` and ``upper`` are ``(scores,)``.
    ``groups`` ``(rows,)`` indexes ``group_names``."""

    scores: Array
    score_names: list[str]
    groups: Array
    group_names: list[str]
    lower: Array
    upper: Array

    @property
    def outside(self) -> Array:
        """``(scores, rows)``."""
        return (self.scores < self.lower[:, None] - _ROUNDING) | (
            self.scores > self.upper[:, None] + _ROUNDING
        )


def arm_by_level(sample: Sample) -> tuple[Array, list[str]]:
    """Each row's treatment-by-mediator group; just its arm for a numeric mediator."""
    mediator = sample.mediator
    if not mediator.categorical:
        return sample.arm, [sample.arm_name(arm) for arm in (0, 1)]
    names = [
        f"{sample.arm_name(arm)}, {mediator.name} = {sample.data.label(mediator.name, level)}"
        for arm in (0, 1)
        for level in mediator.levels
    ]
    return sample.arm * len(mediator.levels) + mediator.values.astype(int), names


def find_support(sample: Sample, weighting: Weighting) -> Support:
    """The range of each score that all groups share, widened by 0.2 of its SD at each end."""
    by_arm = weighting.scores()
    levels = sample.mediator.levels
    names = [
        (f"{levels[k]} " if by_arm.shape[1] > 1 else "") + f"under {sample.arm_name(arm)}"
        for arm in (0, 1)
        for k in range(by_arm.shape[1])
    ]
    scores = by_arm.reshape(-1, len(sample))
    groups, group_names = arm_by_level(sample)
    members = [scores[:, groups == group] for group in range(len(group_names))]
    sd_weights = sample.weights.copy()
    for model in weighting.regressions:
        if model.separation:
            limit = _INFINITE_PROBIT if "probit" in model.family.name else _INFINITE_LOGIT
            sd_weights[np.abs(scores).max(axis=0) > limit] = 1e-12
    margin = _MARGIN * np.sqrt(weighted_variance(scores.T, sd_weights))
    lower = np.max([part.min(axis=1) for part in members if part.size], axis=0) - margin
    upper = np.min([part.max(axis=1) for part in members if part.size], axis=0) + margin
    return Support(scores, names, groups, group_names, lower, upper)


def restrict(sample: Sample, support: Support) -> Sample:
    return sample.subset(~np.asarray(support.outside.any(axis=0)), "common support")
