"""The nonparametric bootstrap (Algorithm 2): a resample is a row of frequency weights."""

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

_BLOCK_CELLS = 2**23
_BATCH = 16
_COUNTED_TOGETHER = 4096
_JACKKNIFE_GROUPS = 100


def resample_counts(generator: np.random.Generator, size: int, units: int) -> Array:
    """How often each unit is drawn: ``(size, units)``."""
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
    words = generator.bit_generator.random_raw(count // 2 + 16).astype("<u8", copy=False)
    products = words.view("<u4").astype(np.int64)
    products *= limit
    if (remainders := words.view("<u4") * np.uint32(limit)).min() < 2**32 % limit:
        products = products[remainders >= 2**32 % limit]
    products >>= 32
    return products[:count]


@dataclass(frozen=True)
class _Resampler:
    """Resamples come in batches that depend on the data's size alone, so that every statistic
    sees the same ones; a block is as many batches as the statistic likes to take at once."""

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
        """Leave out single units, or random groups of them where they are many."""
        groups = self.plan.generator(1).permutation(self.unit_count) % _JACKKNIFE_GROUPS
        left_out = number * self.block + np.arange(size)
        return self._run((groups != left_out[:, None]).astype(float))


def bootstrap(statistic: Statistic, sample: Sample, plan: Plan) -> Draws:
    """Resample the whole data's units, so that subsets of one table share their resamples."""
    room = max(_BLOCK_CELLS // len(sample.data.source), 1)
    batch = min(room, _BATCH)
    block = max(min(room, statistic.block) // batch, 1) * batch
    units = None if sample.sampling.rows_are_units else sample.sampling.units
    resampler = _Resampler(statistic, units, sample.sampling.unit_count, batch, block, plan)
    draws = run_blocks(resampler.resample, plan.draws, block, plan, "Bootstrap")
    jackknife = None
    if plan.kind == "bca":
        groups = min(sample.sampling.unit_count, _JACKKNIFE_GROUPS)
        jackknife = run_blocks(resampler.leave_out, groups, block, plan, "Jackknife")
    inflation = np.sqrt(cluster_factor(sample))
    correction = correction_for(statistic, sample, by_model=False)
    found = Draws(statistic.estimate, draws, jackknife, freedom(sample), inflation, correction)
    return with_tails(found, statistic.heavy_tails())
