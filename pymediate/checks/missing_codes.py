"""Numbers such as -99 and 999 that stand for a missing value.

A code is one of the usual numbers, at either end of a column, and far from the other values. Below,
``gap`` is its distance from the nearest of those, and ``span`` is their range. The limits are rules
of thumb: the less a number looks like a code, the wider a gap it needs.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array


def _with_single_precision(codes: list[float]) -> frozenset[float]:
    """Such files hold 99.9 as 99.900002."""
    return frozenset([*codes, *np.array(codes, dtype=np.float32).tolist()])


_REPEATED = [int(digit * width) for digit in "789" for width in range(2, 10)]
_BELOW_NINES = [10**width - less for width in range(2, 10) for less in (2, 3, 4)]
_LONG = [*_REPEATED, *_BELOW_NINES, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_HIGH = _with_single_precision([7, 8, 9, *_LONG])
_LOW = _with_single_precision([*range(1, 10), 66, 666, *_LONG])
_MOST_CODES = 5  # at each end
_FEWEST_OTHERS = 20  # rows without a code, which must also be a third of all


def find_codes(values: Array) -> list[float]:
    """The usual codes that lie at either end of a column, far apart from its other values."""
    if values.max() not in _HIGH and -values.min() not in _LOW:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    # Peel every possible code from both ends, so that -99 cannot hide 999, nor 999 hide 998.
    low = _leading_codes(-distinct, _LOW)
    high = _leading_codes(distinct[::-1], _HIGH)
    for below in range(low, -1, -1):
        for above in range(high, -1, -1):
            uncoded = slice(below, len(distinct) - above)
            if (below or above) and _apart(distinct, counts, uncoded):
                return [*distinct[:below], *distinct[uncoded.stop :]]
    return []


def _leading_codes(values: Array, codes: frozenset[float]) -> int:
    """How many of the first values are codes."""
    first = values[:_MOST_CODES]
    return next((j for j, value in enumerate(first) if value not in codes), len(first))


def _apart(distinct: Array, counts: Array, uncoded: slice) -> bool:
    """Whether the values on both sides of ``uncoded`` are too far from it to be of its kind."""
    values, rows = distinct[uncoded], counts[uncoded]
    if len(values) < 2 or rows.sum() < max(_FEWEST_OTHERS, counts.sum() / 3):
        return False
    if uncoded.start and not _far_below(distinct[uncoded.start - 1], values):
        return False
    if distinct[-1] in (7, 8) and counts[uncoded.stop :].sum() > counts.sum() / 5:
        return False  # so common a digit is a group's own number or dose
    return uncoded.stop == len(distinct) or _far_above(distinct[uncoded.stop], values, rows)


def _far_below(code: float, values: Array) -> bool:
    gap, span = values[0] - code, values[-1] - values[0]
    if values[0] < 0:
        return code <= -7 and gap > span
    # A negative code among values that cannot be negative is set apart by its sign.
    if code <= -66:
        return True
    if code <= -7:
        return gap > span / 20
    return gap > max(span / 5, 3 * np.diff(values).min())


def _far_above(code: float, values: Array, rows: Array) -> bool:
    gap, span = code - values[-1], values[-1] - values[0]
    if code < 10:
        # A short scale, whose top point is in common use; a count thins out instead.
        is_scale = values[0] in (0, 1) and (np.diff(values) == 1).all()
        ends = len(values) == 2 or rows[-1] >= max(5, rows.sum() / 50)
        return is_scale and ends and gap >= max(span, 3)
    # A skewed amount has wide gaps among its largest values too.
    return gap > span and gap > 5 * np.diff(values[-4:]).max()
