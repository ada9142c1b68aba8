"""The differences between two results' effects, quick enough for thousands of pairs."""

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


def as_contrasts(means: Sequence[Uncertainty]) -> list[Uncertainty]:
    """Each result's contrasts in place of its means: the work that all its pairs share."""
    pooled = [one for one in means if isinstance(one, Pooled)]
    if pooled:
        by_imputation = [_contrasts(m) for m in zip(*(p.members for p in pooled), strict=True)]
        by_result = zip(*by_imputation, strict=True)
        return [replace(one, members=own) for one, own in zip(pooled, by_result, strict=True)]
    return list(_contrasts([one for one in means if not isinstance(one, Pooled)]))


@np.errstate(invalid="ignore")  # a failed draw may be infinite
def _contrasts(means: Sequence[Single]) -> list[Single]:
    analytic = [one for one in means if isinstance(one, Linearized)]
    separate = _share_no_unit(analytic)
    found: list[Single] = []
    for number, one in enumerate(means):
        if isinstance(one, Linearized):
            if separate:
                # Independent results need only their own covariance, not a row for every unit.
                root = np.asarray(np.linalg.qr(one.root[one.root.any(axis=1)], mode="r"))
                one = replace(one, root=root, space=("result", number))
            contrasts = one.mapped(lambda values: values @ np.array(list(CONTRASTS.values())).T)
            found.append(replace(contrasts, estimate=effects_of(one.estimate, _NAMES)))
        else:
            found.append(one.mapped(lambda values: effects_of(values, _NAMES)))
    return found


def _share_no_unit(results: Sequence[Linearized]) -> bool:
    if not results or any(one.space != "units" for one in results):
        return False
    return bool(np.max(sum(one.root.any(axis=1) for one in results)) <= 1)


def gap_table(
    first: Uncertainty, second: Uncertainty, names: Sequence[str], level: float
) -> Estimates:
    """The effects ``names`` of the second less those of the first, both from ``as_contrasts``."""
    rows = [_NAMES.index(PROPORTIONS.get(name, name)) for name in names]
    shares = [j for j, name in enumerate(names) if name in PROPORTIONS]

    def effects(contrasts: Array) -> Array:
        values = contrasts[rows]
        values[shares] /= contrasts[_NAMES.index("total")]
        return values

    def gaps(both: Array) -> Array:
        # With the effects on the first axis, each one's draws lie together in memory.
        before, after = effects(both.T[: len(_NAMES)]), effects(both.T[len(_NAMES) :])
        gap = after - before
        # Analyses that agree but for rounding have no gap to test.
        gap.real[np.abs(gap.real) <= 1e-8 * np.abs(before.real)] = 0
        return gap.T

    return effect_table(join(first, second), gaps, names, level)
