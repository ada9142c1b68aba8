"""Bootstrap refits of two linear models, with every sum that they need from one matrix product.

For a resample with row weights w, least squares gives

    beta* = beta + (X'WX)^-1 X'We,

where beta and e are the sample's coefficients and residuals. The four means also need the weighted
means of the design's columns. All are sums over rows of w_i times something fixed. So those fixed
values stand side by side in a matrix C ``(rows, sums)``: a one, and then for each model

    the products x_j x_k,  x e,  e^2,  x,  the offset,  and each arm's change to the columns.

``counts @ C`` gives the sums for a block of resamples. The numbers are those of refitting each
model (``Regression.refit``), which serves every other case. This shortcut exists because it passes
over the counts once, and so makes the commonest bootstrap faster. A test in
``tests/methods/simulation/test_engines.py`` holds it against the refits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.least_squares import Moments, from_moments
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.regressions.predictor import ColumnMeans, Predictor

_MOST_PRODUCTS = 2**21  # rows times squared width, over both designs
_MOST_TO_FACTOR = 64  # columns of C
_RANK_TOLERANCE = 1e-13


class LinearResamples:
    """As in a refit, each row has the tiny weight ``ANCHOR`` beside its weight in the resample."""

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
        self._columns, self._loadings = columns * weights[:, None], None
        if columns.shape[1] <= _MOST_TO_FACTOR:
            # Most columns are then combinations of a few, so C is kept as two thin factors.
            norms = np.linalg.norm(self._columns, axis=0) + TINY
            left, singular_values, right = np.linalg.svd(self._columns / norms, full_matrices=False)
            used = singular_values > _RANK_TOLERANCE
            self._columns, self._loadings = (
                left[:, used] * singular_values[used],
                right[used] * norms,
            )

    @staticmethod
    def is_small(predictors: Sequence[Predictor]) -> bool:
        designs = [predictor.model.data.rows for predictor in predictors]
        return sum(rows.count * rows.width**2 for rows in designs) <= _MOST_PRODUCTS

    def refit(self, counts: Array) -> tuple[list[Array], list[ColumnMeans]]:
        """For ``counts`` ``(draws, rows)``: each model's parameters, and its columns' means."""
        totals = (
            counts @ self._columns
            if self._loadings is None
            else counts @ self._columns @ self._loadings
        )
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
