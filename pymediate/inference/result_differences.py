"""The differences between two results' effects, such as those of two subgroups.

    difference = effect(second) - effect(first),
    variance = Var(first) + Var(second) - 2 Cov(first, second).

The covariance comes from ``uncertainty.join``: draws are paired by their number, and analytic
errors by the units that both results use. Each result's contrasts are formed once, so that
thousands of pairs are quick.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymediate.arrays import Array
from pymediate.inference.effects import CONTRASTS, PROPORTIONS, effect_table, effects_of
from pymediate.inference.uncertainty import (
    Estimates,
    Linearized,
    Pooled,
    Single,
    Uncertainty,
    join,
)

_NAMES = list(CONTRASTS)
_ROUNDING = 1e-8  # a difference that counts as none, as a share of the effect


def as_contrasts(means: Sequence[Uncertainty]) -> list[Uncertainty]:
    """Each result's contrasts in place of its means: the work that all its pairs share."""
    pooled = [result for result in means if isinstance(result, Pooled)]
    if pooled:
        by_imputation = [_contrasts(m) for m in zip(*(p.members for p in pooled), strict=True)]
        by_result = zip(*by_imputation, strict=True)
        return [
            replace(result, members=members)
            for result, members in zip(pooled, by_result, strict=True)
        ]
    return list(_contrasts([result for result in means if not isinstance(result, Pooled)]))


@np.errstate(invalid="ignore")  # a failed draw may be infinite
def _contrasts(means: Sequence[Single]) -> list[Single]:
    analytic = [result for result in means if isinstance(result, Linearized)]
    independent = _share_no_unit(analytic)
    converted: list[Single] = []
    for number, result in enumerate(means):
        if isinstance(result, Linearized):
            if independent:
                # Independent results need only their own covariance, not a row for every unit.
                root = np.asarray(np.linalg.qr(result.root[result.root.any(axis=1)], mode="r"))
                result = replace(result, root=root, space=("result", number))
            contrasts = result.mapped(lambda values: values @ np.array(list(CONTRASTS.values())).T)
            converted.append(replace(contrasts, estimate=effects_of(result.estimate, _NAMES)))
        else:
            converted.append(result.mapped(lambda values: effects_of(values, _NAMES)))
    return converted


def _share_no_unit(results: Sequence[Linearized]) -> bool:
    if not results or any(result.space != "units" for result in results):
        return False
    return bool(np.max(sum(result.root.any(axis=1) for result in results)) <= 1)


def difference_table(
    first: Uncertainty, second: Uncertainty, names: Sequence[str], level: float
) -> Estimates:
    """The effects ``names`` of the second less those of the first, both from ``as_contrasts``."""
    rows = [_NAMES.index(PROPORTIONS.get(name, name)) for name in names]
    proportions = [j for j, name in enumerate(names) if name in PROPORTIONS]

    def effects(contrasts: Array) -> Array:
        values = contrasts[rows]
        values[proportions] /= contrasts[_NAMES.index("total")]
        return values

    def differences(both: Array) -> Array:
        # With the effects on the first axis, each one's draws lie together in memory.
        before, after = effects(both.T[: len(_NAMES)]), effects(both.T[len(_NAMES) :])
        difference = after - before
        # Analyses that agree but for rounding have no difference to test.
        difference.real[np.abs(difference.real) <= _ROUNDING * np.abs(before.real)] = 0
        return difference.T

    return effect_table(join(first, second), differences, names, level)
