"""Propensity score stratification (Hong 2010; Hong, Deutsch and Hill 2013).

The rows are cut into strata of equal weight along a score. A level's probability is then its
weighted proportion in the row's stratum, in place of the model's prediction. Every function here
works on one sample or resample, so its arrays are ``(rows,)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array


@dataclass(frozen=True)
class Strata:
    """Each row's stratum, how many there are, and how many more there would be unmerged."""

    codes: Array
    count: int
    merged: int


def stratify(score: Array, weights: Array, count: int, cells: Array, cell_count: int) -> Strata:
    """Cut ``score`` into ``count`` strata of about equal weight, keeping ties together.

    A value goes to the stratum floor(count * F), where F is its weighted mid-rank between 0 and 1.
    Each stratum must hold all ``cell_count`` values of ``cells``, in which a negative value counts
    for none. One that does not is merged with the next, or with the one before if it is the last.
    """
    # Rounding keeps equal rows tied, whatever order their products were summed in.
    distinct, position = np.unique(np.round(score, 9), return_inverse=True)
    mass = np.bincount(position, weights, len(distinct))
    mid_rank = (np.cumsum(mass) - mass / 2) / mass.sum()
    codes = np.minimum((mid_rank * count + 1e-9).astype(int), count - 1)[position]
    counted = (cells >= 0) & (weights > 0)
    table = np.bincount(codes[counted] * cell_count + cells[counted], minlength=count * cell_count)
    merged_into, current, seen = np.zeros(count, dtype=int), 0, np.zeros(cell_count, dtype=bool)
    for stratum, filled in enumerate(table.reshape(count, cell_count) > 0):
        merged_into[stratum] = current
        seen |= filled
        if seen.all():
            current, seen = current + 1, np.zeros(cell_count, dtype=bool)
    kept = max(current, 1)
    occupied = np.count_nonzero(np.bincount(codes, weights))
    return Strata(np.minimum(merged_into, kept - 1)[codes], kept, int(occupied) - kept)


def nest(
    outer: Array, inner: Array, weights: Array, count: int, cells: Array, cell_count: int
) -> Strata:
    """Strata on ``outer``, each divided again on ``inner`` (Hong, Deutsch and Hill 2013)."""
    first = stratify(outer, weights, count, cells, cell_count)
    codes, total, merged = np.empty_like(first.codes), 0, first.merged * count
    for stratum in range(first.count):
        rows = first.codes == stratum
        second = stratify(inner[rows], weights[rows], count, cells[rows], cell_count)
        codes[rows] = total + second.codes
        total, merged = total + second.count, merged + second.merged
    return Strata(codes, total, merged)


def log_proportions(strata: Strata, levels: Array, level_count: int, weights: Array) -> Array:
    """The log of the weighted share of each row's level within its stratum."""
    cells = strata.codes * level_count + levels
    table = np.bincount(cells, weights, strata.count * level_count).reshape(-1, level_count)
    return np.log(np.maximum(table / table.sum(axis=1, keepdims=True), TINY)).ravel()[cells]
