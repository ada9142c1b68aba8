"""Degrees of freedom for estimates that lean on weights with a long tail.

Most samples lack the rare rows with the largest weights. Their estimate is then off, and their
standard error too small, just where it would need to be large. So an output whose variance has the
shares s_j from such parts, each with nu_j degrees of freedom, gets Student's t by Satterthwaite's
(1946) rule:

    1 / freedom = 1 / usual + max(sum_j s_j^2 / nu_j - 1 / 100, 0).

Taking off 1 / 100 leaves ordinary weights their usual intervals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymediate.arrays import Array

ORDINARY_FREEDOM = 100


@dataclass(frozen=True)
class HeavyTails:
    """``loadings`` ``(parts, k)`` has each part's SD, at the entry of the vector that it moves."""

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
    parts = [(np.pad(own.loadings, ((0, 0), pad)), own.freedoms) for own, pad in padded if own]
    return HeavyTails(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
