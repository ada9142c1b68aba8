"""Each site's own slope of an outcome on the mediator, in one arm.

A site whose mediator hardly varies in that arm has no slope of its own. It borrows the slope of
sites with a mediator like its own, and what slopes vary about that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array, shares
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.newton import solve_each
from pymediate.methods.weights.site_arms import Cells

_FEWEST_FOR_TREND = 20
_TREND_STEPS = 8
_FURTHEST = 6  # SDs of the mediator in the site's arm
_FEWEST_FOR_SD = 10


@dataclass(frozen=True)
class OwnSlopes:
    """``weights`` give a site's slope as a weighted sum of its rows; zero where it has none.

    ``precision`` is that of a slope for a unit error variance, and ``has_slope`` is by site.
    """

    weights: Array
    precision: Array
    has_slope: Array


class SiteSlopes:
    """``adjusted`` is the mediator less what the covariates predict. It is the instrument for the
    slope, so that covariates whose effects differ by site do not pass for the mediator."""

    def __init__(self, cells: Cells, arm: int, mediator: Array, adjusted: Array) -> None:
        self._cells, self._arm, self._in_arm = cells, arm, cells.codes % 2 == arm
        self._mediator = mediator = cells.centred_exactly(mediator) * self._in_arm
        self._instrument = instrument = (
            cells.centred(adjusted) * (cells.mean(mediator**2) > 0)[cells.codes]
        )
        self.own = self._own_slopes(instrument, cells.contrast(adjusted))
        spread = np.sqrt(cells.mean(mediator**2) + TINY)[cells.codes]
        self._standard = mediator / spread * self.own.has_slope[cells.codes // 2]
        self._information = self.total(cells.weights * instrument * mediator)
        self._features = Rows(self._describe_sites(adjusted))

    def total(self, values: Array) -> Array:
        """Sums over each site's rows in this arm."""
        return self._cells.total(values)[self._arm :: 2]

    def _own_slopes(self, instrument: Array, moved: Array) -> OwnSlopes:
        cells, sites = self._cells, self._cells.codes // 2
        sizes = cells.sizes[self._arm :: 2]
        covariance = self.total(cells.share * instrument * self._mediator)
        squares = self.total((cells.share * instrument) ** 2)
        precision = np.maximum(covariance, 0) ** 2 / (squares + TINY)
        # A slope needs as much spread in the mediator as one typical person adds.
        typical = np.sum(instrument**2) / np.sum(sizes - 1)
        has_slope = (sizes > 2) & (precision >= typical) & (precision > 0)
        # Nor is a site's own line followed far beyond the mediators that it was fitted to.
        # A few people's SD is often small by chance, and going by it would select on the shift.
        has_slope &= (sizes < _FEWEST_FOR_SD) | (moved**2 <= _FURTHEST**2 * precision / sizes)
        scale = np.divide(1, covariance, out=np.zeros(len(sizes)), where=has_slope)
        return OwnSlopes(cells.share * instrument * scale[sites], precision * has_slope, has_slope)

    def _describe_sites(self, adjusted: Array) -> Array:
        """What a borrowed slope may depend on: the site's mean mediator in each arm."""
        ones = np.ones((len(self.own.has_slope), 1))
        if self.own.has_slope.sum() < _FEWEST_FOR_TREND:
            return ones
        means = self._cells.mean(adjusted).reshape(-1, 2)
        return np.hstack([ones, (means - means.mean(axis=0)) / (means.std(axis=0) + TINY)])

    def moments(self, y: Array) -> Array:
        """All that ``borrowed`` needs of an outcome, by site."""
        return self.total((y.T * self._cells.weights * self._instrument).T)

    def borrowed(self, moments: Array, counts: Array) -> Array:
        """``(draws, sites)``: the slope to expect of each site, from the rows of all sites."""
        features = self._features
        gram = features.gram(counts * self._information)
        gram += 1e-9 * (np.abs(self._information).sum() + 1e-200) * np.eye(features.width)
        return solve_each(gram, features.cross(counts, moments)) @ features.values.T

    def pooled(self, values: Array, counts: Array) -> Array:
        """``(draws, 1)``: an average over the sites with a slope of their own; zero if none."""
        share = shares(counts * self.own.precision + TINY) * self.own.has_slope
        found = np.sum(share * values, axis=1, keepdims=True)
        return found * (counts @ self.own.has_slope > 1)[:, None]

    def about_lines(self, values: Array) -> Array:
        """Less each cell's mean, and less its line in the mediator where it has a slope."""
        cells, z = self._cells, self._standard
        centred = cells.centred(values)
        return centred - (z * cells.mean((z * centred.T).T)[cells.codes].T).T

    def error_variances(self, y: Array) -> Array:
        """Each row's variance about its site's line: its squared residual, plus what that lacks.

        What it lacks is known if, within a cell, the variance is proportional to exp(trend * M).
        """
        cells, codes, m = self._cells, self._cells.codes, self._mediator
        squares, trend = self.about_lines(y) ** 2 * self._in_arm, 0.0
        for _ in range(_TREND_STEPS):
            shape = np.exp(np.clip(trend * m, -5, 5))
            expected = self._expected_squares(shape)
            scale = (cells.total(squares) / np.maximum(cells.total(expected), 1e-12))[codes]
            variances = squares + (shape - expected) * scale
            trend += m @ (variances - shape * scale) / (m**2 @ (shape * scale) + TINY)
        return variances

    def _expected_squares(self, variances: Array) -> Array:
        """Of the residuals: v_i (1 - 2 H_ii) + sum_k H_ik^2 v_k, H_ik = share_k (1 + z_i z_k)."""
        cells, share, z = self._cells, self._cells.share, self._standard
        s0, s1, s2 = (cells.total(share**2 * variances * z**k)[cells.codes] for k in range(3))
        return variances * (1 - 2 * share * (1 + z**2)) + s0 + 2 * z * s1 + z**2 * s2
