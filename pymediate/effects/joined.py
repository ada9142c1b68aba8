"""Several statistics of the same models, which one run of draws or resamples then serves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymediate.arrays import Array, Selection
from pymediate.design.sample import Sample
from pymediate.inference.averaging import Averaging
from pymediate.inference.statistic import ModelStatistic


class Joined(ModelStatistic):
    """The vector has the entries ``taken`` of each of the ``parts`` in turn."""

    def __init__(
        self, sample: Sample, parts: Sequence[ModelStatistic], taken: slice = slice(None)
    ) -> None:
        super().__init__(sample)
        self._parts, self._taken = parts, taken
        self.models = max((part.models for part in parts), key=len)
        self.row_cost = sum(part.row_cost for part in parts)
        self.subset_tolerance = max(part.subset_tolerance for part in parts)
        if all(part.held is not None for part in parts):
            self.held = {name for part in parts for name in part.held or ()}

    @property
    def contrasts(self) -> Array:
        return linalg.block_diag(*(part.contrasts[self._taken] for part in self._parts))

    def sort_key(self) -> Array:
        return self._parts[-1].sort_key()

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        return np.hstack([part.averaged(params, over)[:, self._taken] for part in self._parts])

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        return np.concatenate([part.by_row(params, rows)[self._taken] for part in self._parts])
