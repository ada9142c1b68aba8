"""The nonparametric bootstrap (Algorithm 2): a resample is a row of frequency weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.blocks import run_blocks
from pymediate.inference.plan import Plan
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Draws

_BLOCK_CELLS = 2**23
_BATCH = 16
_JACKKNIFE_GROUPS = 100


def resample_counts(generator: np.random.Generator, size: int, units: int) -> Array:
    """How often each unit is drawn: ``(size, units)``."""
    drawn = generator.integers(units, size=(size, units), dtype=np.int32)
    for row in drawn:
        row[:] = np.bincount(row, minlength=units)
    return drawn


@dataclass(frozen=True)
class _Resampler:
    """Resamples come in batches that depend on the data's size alone, so that every statistic
    sees the same ones; a block is as many batches as the statistic likes to take at once."""

    statistic: Statistic
    units: Array
    unit_count: int
    batch: int
    block: int
    plan: Plan

    def _run(self, counts: Array) -> Array:
        is_identity = len(self.units) == self.unit_count and (np.diff(self.units) == 1).all()
        return self.statistic.resample(
            counts if is_identity else np.take(counts, self.units, axis=1)
        )

    def resample(self, number: int, size: int) -> Array:
        first = number * self.block // self.batch
        counts = [
            resample_counts(self.plan.generator(0, first + j), self.batch, self.unit_count)
            for j in range(-(-size // self.batch))
        ]
        return self._run(np.vstack(counts, dtype=float)[:size])

    def leave_out(self, number: int, size: int) -> Array:
        """Leave out single units, or random groups of them where they are many."""
        groups = self.plan.generator(1).permutation(self.unit_count) % _JACKKNIFE_GROUPS
        left_out = number * self.block + np.arange(size)
        return self._run((groups != left_out[:, None]).astype(float))


def bootstrap(statistic: Statistic, sample: Sample, plan: Plan) -> Draws:
    """Resample the whole data's units, so that subsets of one table share their resamples."""
    room = max(_BLOCK_CELLS // len(sample.source), 1)
    batch = min(room, _BATCH)
    block = max(min(room, statistic.block) // batch, 1) * batch
    resampler = _Resampler(statistic, sample.units, sample.unit_count, batch, block, plan)
    draws = run_blocks(resampler.resample, plan.draws, block, plan, "Bootstrap")
    jackknife = None
    if plan.kind == "bca":
        groups = min(sample.unit_count, _JACKKNIFE_GROUPS)
        jackknife = run_blocks(resampler.leave_out, groups, block, plan, "Jackknife")
    clusters = cluster_count(sample)
    if clusters is None:
        return Draws(statistic.estimate, draws, jackknife)
    return Draws(
        statistic.estimate, draws, jackknife, clusters - 1, np.sqrt(clusters / (clusters - 1))
    )
