"""Common support (Hong, Deutsch and Hill, Step 3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.design.sample import Sample
from pymediate.methods.weights.weighting import Weighting

_MARGIN = 0.2


@dataclass(frozen=True)
class Support:
    """``scores`` is ``(scores, rows)``; ``groups`` indexes ``group_names``."""

    scores: Array
    score_names: list[str]
    groups: Array
    group_names: list[str]
    lower: Array
    upper: Array

    @property
    def outside(self) -> Array:
        """``(scores, rows)``."""
        return (self.scores < self.lower[:, None] - 1e-9) | (
            self.scores > self.upper[:, None] + 1e-9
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
    firm = sample.weights.copy()
    for model in weighting.regressions:
        if model.separation:  # such rows' scores are infinite, but for rounding
            firm[np.abs(scores).max(axis=0) > (5 if "probit" in model.family.name else 15)] = 1e-12
    margin = _MARGIN * np.sqrt(weighted_variance(scores.T, firm))
    lower = np.max([part.min(axis=1) for part in members if part.size], axis=0) - margin
    upper = np.min([part.max(axis=1) for part in members if part.size], axis=0) + margin
    return Support(scores, names, groups, group_names, lower, upper)


def restrict(sample: Sample, support: Support) -> Sample:
    return sample.subset(~np.asarray(support.outside.any(axis=0)), "common support")
