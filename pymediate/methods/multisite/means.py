"""From the effects in each site to their average and their spread (Qin and Hong 2014).

A site's contrasts are y00, the direct effect y10 - y00, the indirect effect y11 - y10, and the
pure indirect effect y01 - y00.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.multisite.site_eligibility import Census
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weighted import WeightedMeans
from pymediate.methods.weights.common_support import Support

DIRECT, INDIRECT = 1, 2
TO_MEANS = np.array([[1, 0, 0, 0], [1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 1, 0]], dtype=float)
SPREAD_PAIRS = ((DIRECT, DIRECT), (INDIRECT, INDIRECT), (DIRECT, INDIRECT))


@dataclass(frozen=True)
class Trial:
    """The rows that can contribute, with their weights and the record of what was left out."""

    sample: Sample
    weighting: SiteWeighting
    options: Multisite
    census: Census
    support: Support | None


@dataclass(frozen=True)
class SiteEstimates:
    """``contrasts`` is ``(4, draws, sites)``. ``sampling`` has, for pairs of them, what sampling
    within the site adds to their product: ``(draws, sites)``, unbiased and so perhaps negative."""

    contrasts: Array
    sampling: dict[tuple[int, int], Array]


def split_sampling(total: Array, indirect: Array, both: Array) -> dict[tuple[int, int], Array]:
    """``SiteEstimates.sampling``, from two effects' variances and their covariance ``both``."""
    return {
        (DIRECT, DIRECT): total - 2 * both + indirect,
        (INDIRECT, INDIRECT): indirect,
        (DIRECT, INDIRECT): both - indirect,
    }


class MultisiteMeans(WeightedMeans):
    """After the means come six spreads for each component: the between-site variances of the
    direct and the indirect effect and their covariance, before any Heywood case is set to zero,
    and then the standard errors of those three, which studentise them."""

    weighting: SiteWeighting
    _has_spreads = True

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial.sample, trial.weighting, trial.support)
        self.census, self.variance = trial.census, trial.options.variance
        self.has_variance = np.bincount(self.weighting.cells).reshape(-1, 2).min(axis=1) > 1
        self.in_spread = self.has_variance
        self.once = np.ones((1, len(self.has_variance)))

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        """One for each component of the outcome."""
        raise NotImplementedError

    def on_placebos(self, values: Array) -> Self:
        other = copy(self)
        for name in ("estimate", "fitted_sites"):
            vars(other).pop(name, None)
        other._y, other._has_spreads = values, False
        return other

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        """Each site's own sampling variance, and that of a typical site of its size."""
        raise NotImplementedError

    def chi_square_variances(self, component: int, contrast: int) -> Array:
        return self.site_variances(component, contrast)[0]

    def means_covariance(self, component: int) -> Array:
        """Of the four average contrasts, with the weights taken as known."""
        raise NotImplementedError

    @cached_property
    def spread_bias(self) -> Array:
        """``(components, 3)``: what error in the pooled models adds to the spreads."""
        return np.zeros((self._y.shape[1], 3))

    @cached_property
    def fitted_sites(self) -> list[SiteEstimates]:
        return self.site_estimates(None)

    def compute(self, weights: Array | None) -> Array:
        counts = self.once if weights is None else self.weighting.site_counts(weights)
        share = shares(counts * self.weighting.importance)
        components = self.fitted_sites if weights is None else self.site_estimates(weights)
        means = [np.sum(part.contrasts * share, axis=2).T @ TO_MEANS.T for part in components]
        if not self._has_spreads:
            return np.hstack(means)
        # A resample has the fit's bias and as much again of its own.
        biases = self.spread_bias * (1 if weights is None else 2)
        spreads = [
            self.spreads(part, counts) - np.pad(bias, (0, 3))
            for part, bias in zip(components, biases, strict=True)
        ]
        # It may hold too few sites for a variance; its average effects still count.
        return np.hstack([*means, *(np.nan_to_num(part, posinf=0, neginf=0) for part in spreads)])

    def spread_terms(
        self, estimates: SiteEstimates, counts: Array, i: int, j: int
    ) -> tuple[Array, Array]:
        """Site terms and shares ``(draws, sites)``, whose weighted sum is Qin and Hong's equation
        6: the mean over sites of (b - mean b)(b - mean b)' less b's sampling covariance."""
        share = shares(counts * self.weighting.importance * self.in_spread)
        gaps = [
            part - np.sum(share * part, axis=1, keepdims=True)
            for part in estimates.contrasts[[i, j]]
        ]
        products, sampling = gaps[0] * gaps[1], estimates.sampling[min(i, j), max(i, j)]
        if self.variance != "corrected":
            return products - sampling, share
        # The mean is estimated from the same sites: the weighted form of dividing by J - 1.
        single = share / np.maximum(counts, 1)
        freedom = 1 - np.sum(share * single, axis=1, keepdims=True)
        return (products - (1 - single) * sampling) / freedom, share

    def spreads(self, estimates: SiteEstimates, counts: Array) -> Array:
        """``(draws, 6)``: the three spreads, then their standard errors."""
        values, errors = [], []
        for pair in SPREAD_PAIRS:
            terms, share = self.spread_terms(estimates, counts, *pair)
            values.append(np.sum(terms * share, axis=1))
            squares = (share * (terms - values[-1][:, None])) ** 2 / np.maximum(counts, 1)
            errors.append(np.sqrt(squares.sum(axis=1)))
        return np.column_stack(values + errors)

    def spread_positions(self, component: int) -> Array:
        """Where a component's six spreads stand in the vector."""
        return 4 * self._y.shape[1] + 6 * component + np.arange(6)

    def own_covariance(self) -> Array:
        """Of the means; the spreads have their own errors in the vector."""
        from scipy.linalg import block_diag

        count = self._y.shape[1]
        means = [TO_MEANS @ self.means_covariance(c) @ TO_MEANS.T for c in range(count)]
        return block_diag(*means, np.zeros((6 * count, 6 * count)))


def mend_heywood(covariance: Array) -> Array:
    """Negative variances and their covariances become zero; correlations stay within one."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.clip(covariance, -np.outer(spread, spread), np.outer(spread, spread)) + 0.0
