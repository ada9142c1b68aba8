"""Probabilities as proportions within strata of propensity scores, for one resample.

A stratum with an empty cell is merged with the next one along its score.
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
    """Equal shares along ``score``, ties kept together; ``cells`` below zero need not occur."""
    # Rounding keeps equal rows tied, whatever order their products were summed in.
    distinct, position = np.unique(np.round(score, 9), return_inverse=True)
    mass = np.bincount(position, weights, len(distinct))
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    codes = np.minimum((middle * count + 1e-9).astype(int), count - 1)[position]
    counted = (cells >= 0) & (weights > 0)
    table = np.bincount(codes[counted] * cell_count + cells[counted], minlength=count * cell_count)
    target, current, seen = np.zeros(count, dtype=int), 0, np.zeros(cell_count, dtype=bool)
    for stratum, filled in enumerate(table.reshape(count, cell_count) > 0):
        target[stratum] = current
        seen |= filled
        if seen.all():
            current, seen = current + 1, np.zeros(cell_count, dtype=bool)
    kept = max(current, 1)
    occupied = np.count_nonzero(np.bincount(codes, weights))
    return Strata(np.minimum(target, kept - 1)[codes], kept, int(occupied) - kept)


def nest(
    outer: Array, inner: Array, weights: Array, count: int, cells: Array, cell_count: int
) -> Strata:
    """Strata on ``outer``, each divided again on ``inner`` (Hong, Deutsch and Hill)."""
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
