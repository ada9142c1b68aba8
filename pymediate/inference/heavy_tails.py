"""Degrees of freedom for estimates that rest on weights with a heavy tail.

Most samples lack the rare rows with the largest weights. Their estimate is then off, and their
standard error is too small just where it would need to be large. So the interval uses Student's t.
Let part j be the difference between a weighted mean and the same mean without those weights, with
the standard error sd_j and nu_j degrees of freedom. For an output with the slope g_j in that
weighted mean and the standard error se,

    s_j = min((g_j sd_j / se)^2, 1),
    1 / freedom = 1 / usual + max(sum_j s_j^2 / nu_j - 1 / 100, 0).

The sum is Satterthwaite's (1946) rule. Its use here is this package's own, as is taking off 1 /
100, which leaves ordinary weights their usual intervals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymediate.arrays import Array

ORDINARY_FREEDOM = 100


@dataclass(frozen=True)
class HeavyTails:
    """Row j of ``loadings`` ``(parts, k)`` has sd_j at its weighted mean. ``freedoms`` are nu_j."""

    loadings: Array
    freedoms: Array

    def mapped(self, linear: Callable[[Array], Array]) -> HeavyTails:
        return replace(self, loadings=linear(self.loadings))

    def freedom(self, gradient: Array, errors: Array, usual: Array | float) -> Array:
        """Of the outputs with this ``gradient`` ``(k, outputs)`` and these standard errors."""
        shares = np.nan_to_num(np.minimum((self.loadings @ gradient / errors) ** 2, 1))
        added = (1 / self.freedoms) @ shares**2 - 1 / ORDINARY_FREEDOM
        return np.where(added > 0, 1 / (1 / usual + added), usual)


def joined_tails(
    first: HeavyTails | None, second: HeavyTails | None, widths: tuple[int, int]
) -> HeavyTails | None:
    """For two vectors of these ``widths``, end to end."""
    padded = [(first, (0, widths[1])), (second, (widths[0], 0))]
    parts = [
        (np.pad(tails.loadings, ((0, 0), pad)), tails.freedoms) for tails, pad in padded if tails
    ]
    return HeavyTails(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
