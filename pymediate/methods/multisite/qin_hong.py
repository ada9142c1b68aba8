"""Site effects as RMPW means within each site (Qin and Hong 2014).

Within an arm of a site, let p_i be row i's share of the plain weights, and c_i its share of the
cross weights, which hold f(M | 1 - t, X) / f(M | t, X). Then

    y_j(t, t) = sum p_i Y_i,    y_j(t, 1 - t) = sum c_i Y_i,    over the site's rows of arm t.

Precision covariates are first taken out of Y, with slopes that are fitted within the sites' arms.
Each row adds an error to each mean, and so to each contrast, and V_j sums the products of those
errors over the site. With r_i the residual from the mean, the error is (with c in place of p for a
cross mean)

    "robust":     p_i r_i                    Qin and Hong's robust estimator;
    "model":      p_i sd_t                   their model-based one, with sd_t pooled over sites;
    "corrected":  p_i r_i / sqrt(1 - p_i)    this package's own, after HC2.

The model-based estimator needs the correlation between a row's two errors, and takes it to be 1.

"corrected" makes three more changes, all this package's own. They rest on the indirect effect being
a covariance within the arm: sum (p_i - c_i) Y_i = cov(1 - c / p, Y).

- The indirect effects are multiplied by n / (n - 1), with n the arm's effective size in the site.
  The total effect stays as it is.
- If enough sites have four treated people, V_j of the indirect effect is its square less an
  unbiased estimate of the true square, from ``covariance_moments``. Residuals alone, even with
  leverage, miss the part of that variance which falls as 1 / n^2.
- A jackknife takes out of T what the error of the fitted weights adds: ``between_bias``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.multisite.means import (
    BETWEEN_PAIRS,
    MultisiteMeans,
    SiteAverages,
    SiteEstimates,
    Trial,
    mend_heywood,
    split_sampling,
)
from pymediate.methods.weighted import precision_covariates
from pymediate.methods.weights.site_arms import SiteArms

FEWEST_TREATED = 4  # two disjoint pairs
# The U-statistics are used if this many sites, with this share of the average, are so large.
_FEWEST_LARGE_SITES, _LEAST_LARGE_SHARE = 3, 0.4
_LEAST_FREEDOM = 0.25  # a floor under n - 1, where one row has nearly all of an arm's weight
_JACKKNIFE_BLOCK = 2**20  # groups times rows to compute at once
_JACKKNIFE_GROUPS = 32
_ALL_PAIRS = [(i, j) for i in range(4) for j in range(i, 4)]


def covariance_moments(
    share: Array, u: Array, v: Array, total: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """U-statistics for cov(u, v)^2, and for the sampling covariance of cov(u, v) with v's mean.

    Within each cell that ``total`` sums over, ``share`` (p) sums to one, and ``u`` and ``v`` are
    centred. With the kernel h_ij = (u_i - u_j)(v_i - v_j) / 2, and sums over distinct rows, they
    are

        sum p_i p_j p_k p_l h_ij h_kl / sum p_i p_j p_k p_l,
        -sum p_i p_j p_k h_ij v_k / sum p_i p_j p_k.

    Both are computed from power sums: p2 is sum p^2, c is sum p u v, and b21 is sum p^2 u^2 v, and
    so on. The inputs are ``(draws, rows)``, and the results ``(draws, cells)``.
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


class QinHongSites(MultisiteMeans):
    """Qin and Hong's estimator, with or without the corrections above."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial)
        sample, weighting = trial.sample, trial.weighting
        self._trial_cells = cells = SiteArms(weighting.cells, self.weights)
        covariates, self.dropped_covariates = precision_covariates(sample)
        self._about_site = SiteArms(weighting.sites, self.weights).centred(covariates)
        self._about_cell = CrossProducts(cells.centred(covariates))
        self.options = trial.options
        self.uses_u_statistics = False
        if self.variance == "corrected":
            enough = cells.sizes[1::2] >= FEWEST_TREATED
            self.uses_u_statistics = bool(
                enough.sum() >= _FEWEST_LARGE_SITES
                and shares(weighting.importance) @ enough >= _LEAST_LARGE_SHARE
            )
            if self.uses_u_statistics:
                self.in_between_variance = enough

    def _by_cell(self, values: Array) -> Array:
        """Sum ``(draws, rows)`` within each arm of each site: ``(draws, 2 sites)``."""
        return self._trial_cells.total(values.T).T

    def _sampling(self, errors: list[Array], i: int, j: int) -> Array:
        """V_j ``(draws, sites)`` of the entries i and j of ``errors``: their product, summed by
        site."""
        sums = self._by_cell(errors[i] * errors[j])
        return sums[:, ::2] + sums[:, 1::2]

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        return self._site_estimates(self._y, weights)

    def on_placebos(self, values: Array) -> SiteAverages:
        return SiteAverages(self, partial(self._site_estimates, values))

    def _site_estimates(self, outcomes: Array, weights: Array | None) -> list[SiteEstimates]:
        return list(self._components(outcomes, weights))

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        own, typical = (
            self._sampling(
                self._components(self._y, None, pooled)[component].errors, contrast, contrast
            )[0]
            for pooled in (False, True)
        )
        return own, typical

    def _components(
        self, outcomes: Array, weights: Array | None, pooled: bool = False
    ) -> list[WeightedEstimates]:
        """For each column of ``outcomes``. ``pooled`` gives the model-based errors in any case."""
        rows = self.weights[None] if weights is None else weights
        row_shares = []
        for row_weights in self.weighting.final(self.weighting.refit(weights), None):
            row_shares.append(row_weights / self._by_cell(row_weights)[:, self.weighting.cells])
        pooled = pooled or self.variance == "model"
        return [
            self._estimate(self._adjusted(y, rows), row_shares, rows, pooled) for y in outcomes.T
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
        """b_j and V_j for one outcome. ``row_shares`` has p and c, and so do ``means`` and
        ``errors``.

        Arrays by cell alternate between a site's control arm (``::2``) and its treated arm
        (``1::2``). ``shift`` is y(t, t) - y(t, 1 - t): the indirect effect in a treated cell, and
        minus the pure indirect effect in a control cell.
        """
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
            factor = effective / np.maximum(effective - 1, _LEAST_FREEDOM)
            shift, shift_error = shift * factor, shift_error * factor[self.weighting.cells]
        control, indirect = means[0][:, ::2], shift[:, 1::2]
        contrasts = [control, means[0][:, 1::2] - indirect - control, indirect, -shift[:, ::2]]
        unbiased = {}
        if self.uses_u_statistics and not pooled:
            plain, cross = row_shares
            centred = y - means[0][:, self.weighting.cells]
            moments = covariance_moments(plain, 1 - cross / plain, centred, self._by_cell)
            variance, with_total = indirect**2 - moments[0][:, 1::2], moments[1][:, 1::2]
            unbiased = split_sampling(self._sampling(errors, 0, 0), variance, with_total)
        by_contrast = [
            errors[0] * ~treated,
            np.where(treated, errors[0] - shift_error, -errors[0]),
            shift_error * treated,
            -shift_error * ~treated,
        ]
        sampling = {
            pair: unbiased[pair] if pair in unbiased else self._sampling(by_contrast, *pair)
            for pair in (_ALL_PAIRS if len(weights) == 1 else BETWEEN_PAIRS)
        }
        return WeightedEstimates(np.stack(np.broadcast_arrays(*contrasts)), sampling, by_contrast)

    def _pooled_sd(self, residual: Array, share: Array, weights: Array) -> Array:
        """sd_t for each row, ``(draws, rows)``. With n_i the size of row i's cell,

        sd_t^2 = sum n_i p_i r_i^2 / sum (1 - 1 / n_i),  over arm t in all sites.
        """
        arm, sizes = self.weighting.arm, self._trial_cells.sizes[self.weighting.cells]
        counts, arms = weights / self.weights, np.eye(2)[arm]
        squares = (counts * sizes * share * residual**2) @ arms
        return np.sqrt(squares / ((counts * (1 - 1 / sizes)) @ arms))[:, arm]

    def _between_values(self, components: list[SiteEstimates]) -> Array:
        """The three entries of T, ``(draws, components, 3)``."""
        return np.stack(
            [self.between_variances(part, self.once)[:, :3] for part in components], axis=1
        )

    @cached_property
    def between_bias(self) -> Array:
        """What error in the fitted weights adds to T, by a jackknife over G groups of sites.

            bias = (G - 1) (mean over g of T_g - T)

        T_g is computed on all sites, but with the pooled models fitted without group g. Their error
        multiplies each site's own effect of the mediator, so it looks like variance between sites.
        """
        fitted = self._between_values(self.fitted_sites)[0]
        if self.variance != "corrected":
            return np.zeros(fitted.shape)
        count = min(len(self.in_between_variance), _JACKKNIFE_GROUPS)
        blocks = []
        for groups in np.array_split(
            np.arange(count), min(count, 1 + count * len(self._y) // _JACKKNIFE_BLOCK)
        ):
            kept = self.weighting.sites % count != groups[:, None]
            with np.errstate(all="ignore"):
                blocks.append(self._between_values(self.site_estimates(kept * self.weights)))
        refitted = np.vstack(blocks)
        refitted = refitted[np.isfinite(refitted).all(axis=(1, 2))]
        return (count - 1) * (refitted - fitted).sum(axis=0) / max(len(refitted), 1)

    def means_covariance(self, component: int) -> Array:
        """Qin and Hong's (2014) equation 8: sum_j s_j^2 (T + V_j)."""
        estimates, squared = (
            self._components(self._y, None)[component],
            shares(self.weighting.importance) ** 2,
        )
        between, sampling = np.empty((2, 4, 4))
        for i, j in _ALL_PAIRS:
            terms, share = self.between_terms(estimates, self.once, i, j)
            between[i, j] = between[j, i] = np.sum(terms * share)
            sampling[i, j] = sampling[j, i] = self._sampling(estimates.errors, i, j)[0] @ squared
        for (i, j), bias in zip(BETWEEN_PAIRS, self.between_bias[component], strict=True):
            between[i, j] = between[j, i] = between[i, j] - bias
        return squared.sum() * mend_heywood(between) + sampling
