"""Each site's slope of an outcome on the mediator, in one arm. This is the package's own method.

Within the site's arm, let p_i be a row's share of the weights, m_i its centred mediator, and z_i
its centred mediator after adjustment for the covariates. The site's slope of any
outcome e is

    b_j = sum p_i z_i e_i / sum p_i z_i m_i = sum l_i e_i.

So z is an instrument for m, which keeps covariates whose effects differ by site from passing for
the mediator. A site whose mediator hardly varies in that arm has no slope of its own. It borrows
one from a regression of the slopes on the sites' mean mediators.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import TINY, Array, shares
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.newton import solve_each
from pymediate.methods.weights.site_arms import SiteArms

_FEWEST_FOR_TREND = 20  # sites with a slope; with fewer, every site borrows the same one
_TREND_STEPS = 8  # for the trend of the error variance in the mediator
# In units of sqrt(precision / people): the mediator's SD in the site's arm, and less where the
# weights are unequal or the covariates explain much of it.
_FURTHEST = 6
_FEWEST_FOR_SD = 10  # people in the site's arm, for that limit to apply
_MAX_LOG_VARIANCE_RATIO = 5


@dataclass(frozen=True)
class WithinSiteSlopes:
    """``weights`` ``(rows,)`` is l, and is zero in a site without a slope of its own.

    ``has_slope`` and ``precision`` are ``(sites,)``. The precision is 1 / sum l_i^2, which is one
    over the slope's variance if the errors have unit variance.
    """

    weights: Array
    precision: Array
    has_slope: Array


class SiteSlopes:
    """``mediator`` gives m, and ``adjusted``, the mediator less the covariates' part, gives z."""

    def __init__(self, cells: SiteArms, arm: int, mediator: Array, adjusted: Array) -> None:
        self._cells, self._arm, self._in_arm = cells, arm, cells.codes % 2 == arm
        self._mediator = mediator = cells.centred_exactly(mediator) * self._in_arm
        self._instrument = instrument = (
            cells.centred(adjusted) * (cells.mean(mediator**2) > 0)[cells.codes]
        )
        self.within = self._own_slopes(instrument, cells.contrast(adjusted))
        sd = np.sqrt(cells.mean(mediator**2) + TINY)[cells.codes]
        self._standard = mediator / sd * self.within.has_slope[cells.codes // 2]
        self._information = self.total(cells.weights * instrument * mediator)
        self._features = CrossProducts(self._describe_sites(adjusted))

    def total(self, values: Array) -> Array:
        """Sums over each site's rows in this arm."""
        return self._cells.total(values)[self._arm :: 2]

    def _own_slopes(self, instrument: Array, mediator_effect: Array) -> WithinSiteSlopes:
        """Decide which sites have a slope. ``mediator_effect`` is the site's treated less control
        mean of the adjusted mediator."""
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
        has_slope &= (sizes < _FEWEST_FOR_SD) | (
            mediator_effect**2 <= _FURTHEST**2 * precision / sizes
        )
        scale = np.divide(1, covariance, out=np.zeros(len(sizes)), where=has_slope)
        return WithinSiteSlopes(
            cells.share * instrument * scale[sites], precision * has_slope, has_slope
        )

    def _describe_sites(self, adjusted: Array) -> Array:
        """F ``(sites, 1 or 3)``, the predictors of a borrowed slope: a constant and, with enough
        sites, the site's standardized mean mediator in each arm."""
        ones = np.ones((len(self.within.has_slope), 1))
        if self.within.has_slope.sum() < _FEWEST_FOR_TREND:
            return ones
        means = self._cells.mean(adjusted).reshape(-1, 2)
        return np.hstack([ones, (means - means.mean(axis=0)) / (means.std(axis=0) + TINY)])

    def moments(self, y: Array) -> Array:
        """sum w_i z_i y_i in each site, with w the weights: what ``borrowed`` needs of ``y``."""
        return self.total((y.T * self._cells.weights * self._instrument).T)

    def borrowed(self, moments: Array, counts: Array) -> Array:
        """The slope F_j'g to expect of each site, ``(draws, sites)``, from the rows of all sites.

            g = (sum_j k_j I_j F_j F_j')^-1 sum_j k_j F_j moments_j

        Here k is ``counts`` ``(draws, sites)``, how often each resample holds each site, and
        I_j = sum w_i z_i m_i is the site's information.
        """
        features = self._features
        gram = features.gram(counts * self._information)
        # A small ridge, for a resample that lacks the sites to fit the regression.
        gram += 1e-9 * (np.abs(self._information).sum() + 1e-200) * np.eye(features.width)
        return solve_each(gram, features.cross(counts, moments)) @ features.values.T

    def pooled(self, values: Array, counts: Array) -> Array:
        """``(draws, 1)``: the mean of ``values`` over the sites with a slope, weighted by
        precision. It is zero if fewer than two have one; a site drawn twice counts as two."""
        share = shares(counts * self.within.precision + TINY) * self.within.has_slope
        mean = np.sum(share * values, axis=1, keepdims=True)
        return mean * (counts @ self.within.has_slope > 1)[:, None]

    def residualize(self, values: Array) -> Array:
        """Take out each cell's mean and, where it has a slope, its least-squares line in m."""
        cells, u = self._cells, self._standard
        centred = cells.centred(values)
        return centred - (u * cells.mean((u * centred.T).T)[cells.codes].T).T

    def error_variances(self, y: Array) -> Array:
        """An estimate of each row's error variance about the line of ``residualize``, ``(rows,)``.

        A squared residual r_i^2 is too small by the row's leverage. The shortfall is known if the
        variance within a cell is scale * shape_i, with shape_i = exp(trend * m_i). So

            v_i = r_i^2 + scale (shape_i - E_i),    scale = sum r^2 / sum E over the cell,

        where E_i is the expectation of r_i^2 at a scale of 1. One trend serves all sites. It is
        found by scoring steps on sum m_i (v_i - scale shape_i) = 0.
        """
        cells, codes, m = self._cells, self._cells.codes, self._mediator
        squares, trend = self.residualize(y) ** 2 * self._in_arm, 0.0
        for _ in range(_TREND_STEPS):
            shape = np.exp(np.clip(trend * m, -_MAX_LOG_VARIANCE_RATIO, _MAX_LOG_VARIANCE_RATIO))
            expected = self._expected_squares(shape)
            scale = (cells.total(squares) / np.maximum(cells.total(expected), 1e-12))[codes]
            variances = squares + (shape - expected) * scale
            trend += m @ (variances - shape * scale) / (m**2 @ (shape * scale) + TINY)
        return variances

    def _expected_squares(self, variances: Array) -> Array:
        """E[r_i^2] = v_i (1 - 2 H_ii) + sum_k H_ik^2 v_k, for errors with the ``variances`` v.

        The hat matrix of a cell's line is H_ik = p_k (1 + u_i u_k), with u the standardized
        mediator.
        """
        cells, share, u = self._cells, self._cells.share, self._standard
        s0, s1, s2 = (cells.total(share**2 * variances * u**k)[cells.codes] for k in range(3))
        return variances * (1 - 2 * share * (1 + u**2)) + s0 + 2 * u * s1 + u**2 * s2
