"""Site effects as weighted means within each site (Qin and Hong 2014).

That effect is a covariance, of the weight with the outcome: a U-statistic of pairs of people. Its
square is estimated without bias by products of disjoint pairs, which takes four people. Residuals
alone, even with leverage, miss the part of its variance that falls as 1 / n^2.

In site j, with w = P(M | 1 - t, X) / P(M | t, X) from each arm's mediator model,

    y_j(t, t) = mean of Y in arm t,  y_j(t, 1 - t) = sum(w Y) / sum(w) over arm t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.multisite.means import (
    SPREAD_PAIRS,
    MultisiteMeans,
    SiteEstimates,
    Trial,
    mend_heywood,
    split_sampling,
)
from pymediate.methods.weighted import precision_covariates
from pymediate.methods.weights.site_arms import Cells

FEWEST_TREATED = 4
_JACKKNIFE_GROUPS = 32
_ALL_PAIRS = [(i, j) for i in range(4) for j in range(i, 4)]


def covariance_moments(
    share: Array, u: Array, v: Array, total: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Estimates of cov(u, v)^2, and of the sampling covariance of cov(u, v) with the mean of v.

    Within each cell that ``total`` sums over, ``share`` sums to one and ``u`` and ``v`` are
    centred. The kernel is h_ij = (u_i - u_j)(v_i - v_j) / 2.
    """
    squared = share**2
    p2, p3, p4 = total(squared), total(squared * share), total(squared**2)
    c = total(share * u * v)
    by_u, by_v = squared * u, squared * v
    b10, b01, b20, b02, b11 = map(total, (by_u, by_v, by_u * u, by_v * v, by_u * v))
    b21, b12, b22 = map(total, (by_u * u * v, by_v * u * v, by_u * u * v * v))
    # From all products of two pairs, take away those that share one person, or both.
    one_shared = b22 + 2 * c * b11 + c**2 * p2
    both_shared = p2 * b22 + b20 * b02 + 2 * b11**2 - 2 * b21 * b01 - 2 * b12 * b10
    distinct_fours = 1 - 6 * p2 + 3 * p2**2 + 8 * p3 - 6 * p4
    distinct_threes = 1 - 3 * p2 + 2 * p3
    return (
        (c**2 - one_shared + both_shared) / np.maximum(distinct_fours, 1e-9),
        (b12 + c * b01) / np.maximum(distinct_threes, 1e-9),
    )


@dataclass(frozen=True)
class WeightedEstimates(SiteEstimates):
    """The plain sampling covariance of two contrasts is the sum over a site's rows of the product
    of their ``errors``, each ``(draws, rows)``."""

    errors: list[Array]


class WeightedSites(MultisiteMeans):
    """The paper's estimators, and with ``variance="corrected"`` our small-site corrections."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial)
        sample, weighting = trial.sample, trial.weighting
        self._trial_cells = cells = Cells(weighting.cells, self.weights)
        covariates, self.dropped_covariates = precision_covariates(sample)
        self._about_site = Cells(weighting.sites, self.weights).centred(covariates)
        self._about_cell = Rows(cells.centred(covariates))
        self.options = trial.options
        self.is_unbiased = False
        if self.variance == "corrected":
            enough = cells.sizes[1::2] >= FEWEST_TREATED
            self.is_unbiased = bool(
                enough.sum() >= 3 and shares(weighting.importance) @ enough >= 0.4
            )
            if self.is_unbiased:
                self.in_spread = enough

    def _by_cell(self, values: Array) -> Array:
        """Sum ``(draws, rows)`` within each arm of each site: ``(draws, 2 sites)``."""
        return self._trial_cells.total(values.T).T

    def _sampling(self, errors: list[Array], i: int, j: int) -> Array:
        sums = self._by_cell(errors[i] * errors[j])
        return sums[:, ::2] + sums[:, 1::2]

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        return list(self._components(weights))

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        own, typical = (
            self._sampling(self._components(None, pooled)[component].errors, contrast, contrast)[0]
            for pooled in (False, True)
        )
        return own, typical

    def _components(self, weights: Array | None, pooled: bool = False) -> list[WeightedEstimates]:
        """For each component. ``pooled`` takes the errors' variance as the same in every site."""
        rows = self.weights[None] if weights is None else weights
        row_shares = []
        for own in self.weighting.final(self.weighting.refit(weights), None):
            row_shares.append(own / self._by_cell(own)[:, self.weighting.cells])
        pooled = pooled or self.variance == "model"
        return [
            self._estimate(self._adjusted(y, rows), row_shares, rows, pooled) for y in self._y.T
        ]

    def _adjusted(self, y: Array, weights: Array) -> Array:
        """The outcome less what the precision covariates predict within sites."""
        x = self._about_cell
        if not x.width:
            return y[None]
        gram = x.gram(weights) + ANCHOR * x.count * np.eye(x.width)
        return y - solve_each(gram, x.cross(weights, y)) @ self._about_site.T

    def _estimate(
        self, y: Array, row_shares: list[Array], weights: Array, pooled: bool
    ) -> WeightedEstimates:
        treated = self.weighting.arm == 1
        means, errors = [], []
        for share in row_shares:
            means.append(self._by_cell(share * y))
            residual = y - means[-1][:, self.weighting.cells]
            if pooled:
                errors.append(share * self._pooled_sd(residual, share, weights))
            elif self.variance == "corrected":
                errors.append(share * residual / np.sqrt(np.maximum(1 - share, 1e-12)))
            else:
                errors.append(share * residual)
        shift, shift_error = means[0] - means[1], errors[0] - errors[1]
        if self.variance == "corrected":
            # The shift is a within-site covariance, so it takes n - 1 where the weights gave n.
            effective = 1 / self._trial_cells.inverse_size
            factor = effective / np.maximum(effective - 1, 0.25)
            shift, shift_error = shift * factor, shift_error * factor[self.weighting.cells]
        control, indirect = means[0][:, ::2], shift[:, 1::2]
        contrasts = [control, means[0][:, 1::2] - indirect - control, indirect, -shift[:, ::2]]
        unbiased = {}
        if self.is_unbiased and not pooled:
            plain, cross = row_shares
            centred = y - means[0][:, self.weighting.cells]
            moments = covariance_moments(plain, 1 - cross / plain, centred, self._by_cell)
            own, with_total = indirect**2 - moments[0][:, 1::2], moments[1][:, 1::2]
            unbiased = split_sampling(self._sampling(errors, 0, 0), own, with_total)
        by_contrast = [
            errors[0] * ~treated,
            np.where(treated, errors[0] - shift_error, -errors[0]),
            shift_error * treated,
            -shift_error * ~treated,
        ]
        sampling = {
            pair: unbiased[pair] if pair in unbiased else self._sampling(by_contrast, *pair)
            for pair in (_ALL_PAIRS if len(weights) == 1 else SPREAD_PAIRS)
        }
        return WeightedEstimates(np.stack(np.broadcast_arrays(*contrasts)), sampling, by_contrast)

    def _pooled_sd(self, residual: Array, share: Array, weights: Array) -> Array:
        """Each row's error SD, pooled over the sites within its arm."""
        arm, sizes = self.weighting.arm, self._trial_cells.sizes[self.weighting.cells]
        counts, arms = weights / self.weights, np.eye(2)[arm]
        squares = (counts * sizes * share * residual**2) @ arms
        return np.sqrt(squares / ((counts * (1 - 1 / sizes)) @ arms))[:, arm]

    def _spread_values(self, components: list[SiteEstimates]) -> Array:
        """``(draws, components, 3)``."""
        return np.stack([self.spreads(part, self.once)[:, :3] for part in components], axis=1)

    @cached_property
    def spread_bias(self) -> Array:
        """What error in the fitted weights adds to the spreads, by a jackknife over the sites.

        That error multiplies each site's own effect of the mediator, so it looks like real spread.
        """
        fitted = self._spread_values(self.fitted_sites)[0]
        if self.variance != "corrected":
            return np.zeros(fitted.shape)
        count = min(len(self.in_spread), _JACKKNIFE_GROUPS)
        found = []
        for groups in np.array_split(
            np.arange(count), min(count, 1 + count * len(self._y) // 2**20)
        ):
            kept = self.weighting.sites % count != groups[:, None]
            with np.errstate(all="ignore"):
                found.append(self._spread_values(self.site_estimates(kept * self.weights)))
        spreads = np.vstack(found)
        spreads = spreads[np.isfinite(spreads).all(axis=(1, 2))]
        return (count - 1) * (spreads - fitted).sum(axis=0) / max(len(spreads), 1)

    def means_covariance(self, component: int) -> Array:
        """Their equation 8: the sum over sites of share^2 (between + sampling covariance)."""
        estimates, squared = (
            self._components(None)[component],
            shares(self.weighting.importance) ** 2,
        )
        between, sampling = np.empty((2, 4, 4))
        for i, j in _ALL_PAIRS:
            terms, share = self.spread_terms(estimates, self.once, i, j)
            between[i, j] = between[j, i] = np.sum(terms * share)
            sampling[i, j] = sampling[j, i] = self._sampling(estimates.errors, i, j)[0] @ squared
        for (i, j), bias in zip(SPREAD_PAIRS, self.spread_bias[component], strict=True):
            between[i, j] = between[j, i] = between[i, j] - bias
        return squared.sum() * mend_heywood(between) + sampling
