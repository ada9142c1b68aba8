"""Unbiased sampling moments of a site's indirect effect.

That effect is a covariance, of the weight with the outcome: a U-statistic of pairs of people. Its
square is estimated without bias by products of disjoint pairs, which takes four people. Residuals
alone, even with leverage, miss the part of its variance that falls as 1 / n^2.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymediate.arrays import Array

FEWEST_TREATED = 4


def covariance_moments(
    share: Array, u: Array, v: Array, total: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Estimates of cov(u, v)^2, and of the sampling covariance of cov(u, v) with the mean of v.

    Within each cell that ``total`` sums over, ``share`` sums to one and ``u`` and ``v`` are
    centred. The kernel is h_ij = (u_i - u_j)(v_i - v_j) / 2.
    """
    squared = share**2
    p2, p3, p4 = total(squared), total(squared * share), total(squared**2)
    c = total(share * u * v)
    by_u, by_v = squared * u, squared * v
    b10, b01, b20, b02, b11 = map(total, (by_u, by_v, by_u * u, by_v * v, by_u * v))
    b21, b12, b22 = map(total, (by_u * u * v, by_v * u * v, by_u * u * v * v))
    # From all products of two pairs, take away those that share one person, or both.
    one_shared = b22 + 2 * c * b11 + c**2 * p2
    both_shared = p2 * b22 + b20 * b02 + 2 * b11**2 - 2 * b21 * b01 - 2 * b12 * b10
    distinct_fours = 1 - 6 * p2 + 3 * p2**2 + 8 * p3 - 6 * p4
    distinct_threes = 1 - 3 * p2 + 2 * p3
    return (
        (c**2 - one_shared + both_shared) / np.maximum(distinct_fours, 1e-9),
        (b12 + c * b01) / np.maximum(distinct_threes, 1e-9),
    )
