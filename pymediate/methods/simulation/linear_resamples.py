"""Resamples of two linear models, for which one matrix product gives every sum that is needed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.least_squares import Moments, from_moments
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.regressions.predictor import ColumnMeans, Predictor

MOST_CELLS = 2**21
_NARROW = 64


class LinearResamples:
    def __init__(self, predictors: Sequence[Predictor], weights: Array) -> None:
        self._predictors, blocks = predictors, [np.ones((len(weights), 1))]
        for predictor in predictors:
            data, x = predictor.model.data, predictor.model.data.rows.values
            residual = (data.y - data.offset - x @ predictor.model.params[:-1])[:, None]
            blocks += [data.rows.pairs.T, x * residual, residual**2]
            blocks += [x, data.offset[:, None], np.hstack(list(predictor.change))]
        columns = np.hstack(blocks)
        self._ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        self._anchor = ANCHOR * columns.sum(axis=0)
        self._columns, self._mix = columns * weights[:, None], None
        if columns.shape[1] <= _NARROW:  # then most columns are combinations of a few
            sizes = np.linalg.norm(self._columns, axis=0) + TINY
            left, strengths, right = np.linalg.svd(self._columns / sizes, full_matrices=False)
            used = strengths > 1e-13
            self._columns, self._mix = left[:, used] * strengths[used], right[used] * sizes

    @staticmethod
    def is_small(predictors: Sequence[Predictor]) -> bool:
        designs = [predictor.model.data.rows for predictor in predictors]
        return sum(rows.count * rows.width**2 for rows in designs) <= MOST_CELLS

    def refit(self, counts: Array) -> tuple[list[Array], list[ColumnMeans]]:
        """Each model's parameters, and the means of its columns."""
        totals = counts @ self._columns if self._mix is None else counts @ self._columns @ self._mix
        total, *sums = np.split(totals + self._anchor, self._ends, axis=1)
        params, means = [], []
        for number, predictor in enumerate(self._predictors):
            pairs, cross, squares, design, offset, change = sums[6 * number : 6 * number + 6]
            model = predictor.model
            moments = Moments(model.data.rows.unpacked(pairs), cross, squares[:, 0], total[:, 0])
            params.append(from_moments(model.family.retained, model.data, model.params, moments))
            by_setting = (
                (change / total).reshape(len(total), len(predictor.change), -1).swapaxes(0, 1)
            )
            means.append(ColumnMeans(design / total, (offset / total)[:, 0], by_setting))
        return params, means
