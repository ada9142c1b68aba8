"""The nonparametric bootstrap and the jackknife (Efron and Tibshirani 1993).

Resample b draws G units with replacement from the G in the data. A unit is a cluster if there are
any, and otherwise a row. With N_bg the number of times that unit g is drawn,

    theta*_b = the statistic with the row weights w_i N_b,g(i),

so every model is refitted and no table is copied. This is Algorithm 2 in the 2009 draft of Imai,
Keele and Tingley. With clusters, the spread of the resamples is multiplied by sqrt(G / (G - 1)) and
has G - 1 degrees of freedom. ``intervals.py`` turns the resamples into percentile or BCa limits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.clusters import cluster_factor, freedom
from pymediate.inference.few_units import correction_for
from pymediate.inference.parallel import run_blocks
from pymediate.inference.plan import Plan
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Draws, with_tails

_BLOCK_CELLS = 2**23  # resamples times rows that are held at once
_BATCH = 16  # resamples that come from one random generator
_COUNTED_TOGETHER = 4096  # up to this many units, one bincount serves a whole batch
_JACKKNIFE_GROUPS = 100


def resample_counts(generator: np.random.Generator, size: int, units: int) -> Array:
    """N_bg, how often each unit is drawn in each of ``size`` resamples: ``(size, units)``."""
    if units > _COUNTED_TOGETHER:
        drawn = generator.integers(units, size=(size, units), dtype=np.int32)
        for row in drawn:
            row[:] = np.bincount(row, minlength=units)
        return drawn
    cells = _uniform_integers(generator, units, size * units)
    cells += _row_starts(size, units)
    return np.bincount(cells, minlength=len(cells)).reshape(size, units)


@lru_cache(maxsize=1)
def _row_starts(size: int, units: int) -> Array:
    return np.repeat(units * np.arange(size), units)


def _uniform_integers(generator: np.random.Generator, limit: int, count: int) -> Array:
    """What a fresh generator's ``integers`` gives (Lemire 2019), in less than half its time."""
    # A 32-bit word x gives floor(x limit / 2^32). The rare words that would bias it are rejected,
    # and 32 spare ones take their place.
    words = generator.bit_generator.random_raw(count // 2 + 16).astype("<u8", copy=False)
    products = words.view("<u4").astype(np.int64)
    products *= limit
    if (remainders := words.view("<u4") * np.uint32(limit)).min() < 2**32 % limit:
        products = products[remainders >= 2**32 % limit]
    products >>= 32
    return products[:count]


@dataclass(frozen=True)
class _Resampler:
    """Computes the statistic on numbered blocks of resamples.

    Resamples come in batches whose size depends on the data's size alone, so that every statistic
    sees the same ones. A block is as many batches as the statistic takes at once.
    """

    statistic: Statistic
    units: Array | None  # None where each row is its own
    unit_count: int
    batch: int
    block: int
    plan: Plan

    def _run(self, counts: Array) -> Array:
        return self.statistic.resample(
            counts if self.units is None else np.take(counts, self.units, axis=1)
        )

    def resample(self, number: int, size: int) -> Array:
        first = number * self.block // self.batch
        counts = np.empty((-(-size // self.batch), self.batch, self.unit_count))
        for j, batch in enumerate(counts):
            batch[:] = resample_counts(self.plan.generator(0, first + j), *batch.shape)
        return self._run(counts.reshape(-1, self.unit_count)[:size])

    def leave_out(self, number: int, size: int) -> Array:
        """The jackknife: leave out each unit in turn, or each of 100 random groups of units."""
        groups = self.plan.generator(1).permutation(self.unit_count) % _JACKKNIFE_GROUPS
        left_out = number * self.block + np.arange(size)
        return self._run((groups != left_out[:, None]).astype(float))


def bootstrap(statistic: Statistic, sample: Sample, plan: Plan) -> Draws:
    """Resample the whole data's units, so that subsets of one table share their resamples."""
    most_at_once = max(_BLOCK_CELLS // len(sample.data.source), 1)
    batch = min(most_at_once, _BATCH)
    block = max(min(most_at_once, statistic.block) // batch, 1) * batch
    units = None if sample.sampling.rows_are_units else sample.sampling.units
    resampler = _Resampler(statistic, units, sample.sampling.unit_count, batch, block, plan)
    draws = run_blocks(resampler.resample, plan.draws, block, plan, "Bootstrap")
    jackknife = None
    if plan.kind == "bca":
        groups = min(sample.sampling.unit_count, _JACKKNIFE_GROUPS)
        jackknife = run_blocks(resampler.leave_out, groups, block, plan, "Jackknife")
    inflation = np.sqrt(cluster_factor(sample))
    correction = correction_for(statistic, sample, by_model=False)
    uncertainty = Draws(
        statistic.estimate, draws, jackknife, freedom(sample), inflation, correction
    )
    return with_tails(uncertainty, statistic.heavy_tails())
