"""Site-specific effects by weighting, their average and their spread (Qin and Hong 2014).

A site's contrasts are y00, the direct effect y10 - y00, the indirect effect y11 - y10, and the
pure indirect effect y01 - y00.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.errors import Note, counted
from pymediate.estimators.rmpw import WeightedMeans, precision_covariates
from pymediate.estimators.site_covariance import FEWEST_TREATED, covariance_moments
from pymediate.estimators.site_weighting import Census, SiteWeighting, take_census
from pymediate.estimators.support import Support, find_support, restrict
from pymediate.families.newton import solve_each
from pymediate.families.regression import ANCHOR
from pymediate.families.rows import Rows
from pymediate.options import Multisite

_JACKKNIFE_GROUPS = 32
DIRECT, INDIRECT = 1, 2
TO_MEANS = np.array([[1, 0, 0, 0], [1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 1, 0]], dtype=float)
SPREAD_PAIRS = ((DIRECT, DIRECT), (INDIRECT, INDIRECT), (DIRECT, INDIRECT))


@dataclass(frozen=True)
class SiteEstimates:
    """``contrasts`` is ``(4, draws, sites)``. The sampling covariance of two contrasts is the sum
    over a site's rows of the product of their ``errors``, each ``(draws, rows)``.
    ``unbiased`` has a better one, noisier and perhaps negative, for averaging over sites."""

    contrasts: Array
    errors: list[Array]
    unbiased: dict[tuple[int, int], Array]


class MultisiteMeans(WeightedMeans):
    """After the means come, for each component, the between-site variances of the direct and the
    indirect effect and their covariance, before any Heywood case is set to zero."""

    weighting: SiteWeighting

    def __init__(
        self,
        sample: Sample,
        weighting: SiteWeighting,
        options: Multisite,
        census: Census,
        support: Support | None,
    ) -> None:
        super().__init__(sample, weighting, support)
        self.census, self.variance = census, options.variance
        self._cell = cell = weighting.sites * 2 + weighting.arm
        self._members = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        self._sizes = np.bincount(cell)
        self.has_variance = self._sizes.reshape(-1, 2).min(axis=1) > 1
        total = np.bincount(cell, self.weights)
        self._effective = total**2 / np.bincount(cell, self.weights**2)
        covariates, notes = precision_covariates(sample)
        sums = self._members @ (covariates * self.weights[:, None])
        site_means = (sums[::2] + sums[1::2]) / (total[::2] + total[1::2])[:, None]
        self._about_site = covariates - site_means[weighting.sites]
        self._about_cell = Rows(covariates - (sums / total[:, None])[cell])
        self.notes = [*weighting.notes, *notes]
        self.in_spread, self._unbiased = self.has_variance, False
        if self.variance == "corrected":
            enough = self._sizes[1::2] >= FEWEST_TREATED
            self._unbiased = bool(
                enough.sum() >= 3 and shares(weighting.importance) @ enough >= 0.4
            )
            if self._unbiased:
                self.in_spread = enough
            else:
                text = f"Most sites have fewer than {FEWEST_TREATED} treated people, so the "
                self.notes.append(Note(f"{text}between-site variances tend to be too large.", True))
        if small := int((~self.in_spread).sum()):
            why = (
                f"fewer than {FEWEST_TREATED} treated" if self._unbiased else "one person in an arm"
            )
            text = f"The between-site variances leave out {counted(small, 'site')} with {why}."
            self.notes.append(Note(f"{text} Those still count in the average effects."))

    def _by_cell(self, values: Array) -> Array:
        """Sum ``(draws, rows)`` within each arm of each site: ``(draws, 2 sites)``."""
        return (self._members @ values.T).T

    def sampling(self, estimates: SiteEstimates, i: int, j: int) -> Array:
        sums = self._by_cell(estimates.errors[i] * estimates.errors[j])
        return sums[:, ::2] + sums[:, 1::2]

    def site_estimates(self, weights: Array | None, pooled: bool = False) -> list[SiteEstimates]:
        """For each component. ``pooled`` takes the errors' variance as the same in every site."""
        rows = self.weights[None] if weights is None else weights
        row_shares = []
        for own in self.weighting.final(self.weighting.refit(weights), None):
            row_shares.append(own / self._by_cell(own)[:, self._cell])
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
    ) -> SiteEstimates:
        treated = self.weighting.arm == 1
        means, errors = [], []
        for share in row_shares:
            means.append(self._by_cell(share * y))
            residual = y - means[-1][:, self._cell]
            if pooled:
                errors.append(share * self._pooled_sd(residual, share, weights))
            elif self.variance == "corrected":
                errors.append(share * residual / np.sqrt(np.maximum(1 - share, 1e-12)))
            else:
                errors.append(share * residual)
        shift, shift_error = means[0] - means[1], errors[0] - errors[1]
        if self.variance == "corrected":
            # The shift is a within-site covariance, so it takes n - 1 where the weights gave n.
            factor = self._effective / np.maximum(self._effective - 1, 0.25)
            shift, shift_error = shift * factor, shift_error * factor[self._cell]
        control, indirect = means[0][:, ::2], shift[:, 1::2]
        contrasts = [control, means[0][:, 1::2] - indirect - control, indirect, -shift[:, ::2]]
        unbiased = {}
        if self._unbiased and not pooled:
            plain, cross = row_shares
            centred = y - means[0][:, self._cell]
            moments = covariance_moments(plain, 1 - cross / plain, centred, self._by_cell)
            own, with_total = indirect**2 - moments[0][:, 1::2], moments[1][:, 1::2]
            by_arm = self._by_cell(errors[0] ** 2)
            unbiased = {
                (DIRECT, DIRECT): by_arm[:, ::2] + by_arm[:, 1::2] - 2 * with_total + own,
                (INDIRECT, INDIRECT): own,
                (DIRECT, INDIRECT): with_total - own,
            }
        by_contrast = [
            errors[0] * ~treated,
            np.where(treated, errors[0] - shift_error, -errors[0]),
            shift_error * treated,
            -shift_error * ~treated,
        ]
        return SiteEstimates(np.stack(np.broadcast_arrays(*contrasts)), by_contrast, unbiased)

    def _pooled_sd(self, residual: Array, share: Array, weights: Array) -> Array:
        """Each row's error SD, pooled over the sites within its arm."""
        arm, sizes = self.weighting.arm, self._sizes[self._cell]
        counts, arms = weights / self.weights, np.eye(2)[arm]
        squares = (counts * sizes * share * residual**2) @ arms
        return np.sqrt(squares / ((counts * (1 - 1 / sizes)) @ arms))[:, arm]

    def spread_terms(
        self, estimates: SiteEstimates, counts: Array, i: int, j: int
    ) -> tuple[Array, Array]:
        """Site terms and shares ``(draws, sites)``, whose weighted sum is equation 6."""
        share = shares(counts * self.weighting.importance * self.in_spread)
        gaps = [
            part - np.sum(share * part, axis=1, keepdims=True)
            for part in estimates.contrasts[[i, j]]
        ]
        products, sampling = gaps[0] * gaps[1], estimates.unbiased.get((min(i, j), max(i, j)))
        if sampling is None:
            sampling = self.sampling(estimates, i, j)
        if self.variance != "corrected":
            return products - sampling, share
        # The mean is estimated from the same sites: the weighted form of dividing by J - 1.
        single = share / np.maximum(counts, 1)
        freedom = 1 - np.sum(share * single, axis=1, keepdims=True)
        return (products - (1 - single) * sampling) / freedom, share

    def _spreads(self, components: list[SiteEstimates], counts: Array) -> Array:
        """``(draws, 3 components)``."""
        pairs = [
            self.spread_terms(part, counts, *pair) for part in components for pair in SPREAD_PAIRS
        ]
        return np.column_stack([np.sum(terms * share, axis=1) for terms, share in pairs])

    @cached_property
    def _weights_bias(self) -> Array:
        """What error in the fitted weights adds to the spreads, by a jackknife over the sites.

        That error multiplies each site's own effect of the mediator, so it looks like real spread.
        """
        fitted = self._spreads(self.fitted_sites, self._ones)[0]
        if self.variance != "corrected":
            return np.zeros(len(fitted))
        count = min(len(self.in_spread), _JACKKNIFE_GROUPS)
        found = []
        for groups in np.array_split(
            np.arange(count), min(count, 1 + count * len(self._y) // 2**20)
        ):
            kept = self.weighting.sites % count != groups[:, None]
            with np.errstate(all="ignore"):
                found.append(self._spreads(self.site_estimates(kept * self.weights), self._ones))
        spreads = np.vstack(found)
        spreads = spreads[np.isfinite(spreads).all(axis=1)]
        return (count - 1) * (spreads - fitted).sum(axis=0) / max(len(spreads), 1)

    def compute(self, weights: Array | None) -> Array:
        counts = self._ones if weights is None else self.weighting.site_counts(weights)
        share = shares(counts * self.weighting.importance)
        components = self.fitted_sites if weights is None else self.site_estimates(weights)
        means = [np.sum(part.contrasts * share, axis=2).T @ TO_MEANS.T for part in components]
        # A resample has the fit's bias and as much again of its own.
        spreads = self._spreads(components, counts) - self._weights_bias * (
            1 if weights is None else 2
        )
        # It may hold too few sites for a variance; its average effects still count.
        return np.hstack([*means, np.nan_to_num(spreads, posinf=0, neginf=0)])

    @property
    def _ones(self) -> Array:
        return np.ones((1, len(self.has_variance)))

    @cached_property
    def fitted_sites(self) -> list[SiteEstimates]:
        return self.site_estimates(None)

    def fitted_terms(self, component: int, i: int, j: int) -> tuple[Array, Array]:
        terms, share = self.spread_terms(self.fitted_sites[component], self._ones, i, j)
        pair = min(i, j), max(i, j)
        if pair in SPREAD_PAIRS:
            terms = terms - self._weights_bias[3 * component + SPREAD_PAIRS.index(pair)]
        return terms[0], share[0]

    def between(self, component: int) -> Array:
        """The contrasts' between-site covariance ``(4, 4)``, with Heywood cases mended."""
        pairs = [self.fitted_terms(component, i, j) for i in range(4) for j in range(4)]
        return mend_heywood(np.reshape([terms @ share for terms, share in pairs], (4, 4)))

    def known_weights_covariance(self) -> Array:
        """Equation 8 for the means; the spread of the site terms for the variances."""
        from scipy.linalg import block_diag

        squared = shares(self.weighting.importance) ** 2
        means, spreads = [], []
        for component, estimates in enumerate(self.fitted_sites):
            sampling = [
                [self.sampling(estimates, i, j)[0] @ squared for j in range(4)] for i in range(4)
            ]
            means.append(
                TO_MEANS @ (squared.sum() * self.between(component) + sampling) @ TO_MEANS.T
            )
            pairs = [self.fitted_terms(component, *pair) for pair in SPREAD_PAIRS]
            deviations = np.array([share * (terms - terms @ share) for terms, share in pairs])
            spreads.append(deviations @ deviations.T)
        return block_diag(*means, *spreads)


def mend_heywood(covariance: Array) -> Array:
    """Negative variances and their covariances become zero; correlations stay within one."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.clip(covariance, -np.outer(spread, spread), np.outer(spread, spread)) + 0.0


def estimate_multisite(
    sample: Sample, options: Multisite, randomized: bool
) -> tuple[Sample, MultisiteMeans]:
    sample = sample.two_arms()
    kept, census = take_census(sample, options)
    weighting, support = SiteWeighting(kept, options, randomized), None
    if options.common_support:
        support = find_support(kept, weighting)
        kept, inside = take_census(restrict(kept, support), options)
        earlier = census.reasons != ""
        census = Census(
            census.labels,
            np.where(earlier[:, None], census.sizes, inside.sizes),
            np.where(earlier, census.reasons, inside.reasons),
        )
        weighting = SiteWeighting(kept, options, randomized)
    return kept, MultisiteMeans(kept, weighting, options, census, support)
