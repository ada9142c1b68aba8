"""From the effects in each site to their average and their between-site covariance.

Site j has the *contrasts* b_j: y00, the direct effect y10 - y00, the indirect effect y11 - y10, and
the pure indirect effect y01 - y00. A subclass estimates them and their sampling covariance V_j.
With s_j the site's share of the average, Qin and Hong's (2014) equations 7 and 6 are

    b = sum_j s_j b_j,    T = sum_j s_j [(b_j - b)(b_j - b)' - V_j].

T uses only the sites that are large enough for V_j, with s and b taken over those. With
``variance="corrected"`` it has this package's own allowance for the estimated b, which for J equal
sites amounts to dividing by J - 1:

    T = sum_j s_j [(b_j - b)(b_j - b)' - (1 - s_j) V_j] / (1 - sum_j s_j^2).

An argument ``counts`` ``(draws, sites)`` says how often each resample holds each site.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.inference.statistic import Statistic
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.multisite.site_eligibility import SiteEligibility
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weighted import OnSameRows, WeightedMeans
from pymediate.methods.weights.common_support import Support

DIRECT, INDIRECT = 1, 2  # positions among the contrasts
# From the four contrasts (columns) to y00, y01, y10 and y11 (rows).
TO_MEANS = np.array([[1, 0, 0, 0], [1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 1, 0]], dtype=float)
BETWEEN_PAIRS = ((DIRECT, DIRECT), (INDIRECT, INDIRECT), (DIRECT, INDIRECT))


@dataclass(frozen=True)
class Trial:
    """The rows that can contribute, with their weights and the record of what was left out."""

    sample: Sample
    weighting: SiteWeighting
    options: Multisite
    eligibility: SiteEligibility
    support: Support | None


@dataclass(frozen=True)
class SiteEstimates:
    """``contrasts`` ``(4, draws, sites)`` is b_j. ``sampling`` has the entries of V_j
    ``(draws, sites)`` by pair of contrasts; an unbiased variance among them may be negative."""

    contrasts: Array
    sampling: dict[tuple[int, int], Array]


def split_sampling(
    total: Array, indirect: Array, covariance: Array
) -> dict[tuple[int, int], Array]:
    """V_j for direct = total - indirect, from the variances of the ``total`` and the ``indirect``
    effect and their ``covariance``."""
    return {
        (DIRECT, DIRECT): total - 2 * covariance + indirect,
        (INDIRECT, INDIRECT): indirect,
        (DIRECT, INDIRECT): covariance - indirect,
    }


def _average_means(weighting: SiteWeighting, counts: Array, sites: list[SiteEstimates]) -> Array:
    """The four means that b gives for each component, ``(draws, 4 components)``."""
    share = shares(counts * weighting.importance)
    return np.hstack([np.sum(part.contrasts * share, axis=2).T @ TO_MEANS.T for part in sites])


class SiteAverages(OnSameRows):
    """The means alone, for other outcomes, whose ``site_estimates`` are given."""

    weighting: SiteWeighting

    def __init__(
        self, fit: MultisiteMeans, site_estimates: Callable[[Array | None], list[SiteEstimates]]
    ) -> None:
        super().__init__(fit)
        self.weighting, self._site_estimates = fit.weighting, site_estimates

    def compute(self, weights: Array | None) -> Array:
        counts = self.weighting.site_counts(weights)
        return _average_means(self.weighting, counts, self._site_estimates(weights))


class MultisiteMeans(WeightedMeans):
    """The vector has four means for each component of the outcome, then six entries for each.

    The six are three entries of T (the variances of the direct and the indirect effect, and their
    covariance), before any Heywood case is set to zero, and then their standard errors, which
    studentise them in the bootstrap.
    """

    weighting: SiteWeighting

    def __init__(self, trial: Trial) -> None:
        y = trial.sample.outcome.indicators()
        super().__init__(Statistic(trial.sample), y, trial.weighting, trial.support)
        self.eligibility, self.variance = trial.eligibility, trial.options.variance
        self.has_variance = np.bincount(self.weighting.cells).reshape(-1, 2).min(axis=1) > 1
        self.in_between_variance = self.has_variance  # the sites that enter T
        self.once = self.weighting.site_counts(None)  # the counts of the sample itself

    def site_estimates(self, weights: Array | None) -> list[SiteEstimates]:
        """One for each component of the outcome."""
        raise NotImplementedError

    def site_variances(self, component: int, contrast: int) -> tuple[Array, Array]:
        """Each site's own sampling variance ``(sites,)``, and that of a typical site its size."""
        raise NotImplementedError

    def chi_square_variances(self, component: int, contrast: int) -> Array:
        """The sampling variances that the chi-square test divides by."""
        return self.site_variances(component, contrast)[0]

    def means_covariance(self, component: int) -> Array:
        """The covariance ``(4, 4)`` of b, with the weights taken as known."""
        raise NotImplementedError

    @cached_property
    def between_bias(self) -> Array:
        """``(components, 3)``: what error in the pooled models adds to the three entries of T."""
        return np.zeros((self._y.shape[1], 3))

    @cached_property
    def fitted_sites(self) -> list[SiteEstimates]:
        return self.site_estimates(None)

    def compute(self, weights: Array | None) -> Array:
        counts = self.weighting.site_counts(weights)
        components = self.fitted_sites if weights is None else self.site_estimates(weights)
        means = _average_means(self.weighting, counts, components)
        # A resample has the fit's bias and as much again of its own.
        biases = self.between_bias * (1 if weights is None else 2)
        between = [
            self.between_variances(part, counts) - np.pad(bias, (0, 3))
            for part, bias in zip(components, biases, strict=True)
        ]
        # A resample may hold too few sites for a variance; its average effects still count.
        return np.hstack([means, *(np.nan_to_num(part, posinf=0, neginf=0) for part in between)])

    def between_terms(
        self, estimates: SiteEstimates, counts: Array, i: int, j: int
    ) -> tuple[Array, Array]:
        """Each site's term of T for the contrasts i and j, and its share s, both
        ``(draws, sites)``."""
        share = shares(counts * self.weighting.importance * self.in_between_variance)
        deviations = [
            part - np.sum(share * part, axis=1, keepdims=True)
            for part in estimates.contrasts[[i, j]]
        ]
        products, sampling = deviations[0] * deviations[1], estimates.sampling[min(i, j), max(i, j)]
        if self.variance != "corrected":
            return products - sampling, share
        # A site that is drawn twice counts as two sites, each with half of its share.
        single = share / np.maximum(counts, 1)
        freedom = 1 - np.sum(share * single, axis=1, keepdims=True)
        return (products - (1 - single) * sampling) / freedom, share

    def between_variances(self, estimates: SiteEstimates, counts: Array) -> Array:
        """``(draws, 6)``: three entries of T, then their standard errors. Each entry is a weighted
        mean of site terms t_j, so its squared error is sum_j s_j^2 (t_j - T)^2."""
        values, errors = [], []
        for pair in BETWEEN_PAIRS:
            terms, share = self.between_terms(estimates, counts, *pair)
            values.append(np.sum(terms * share, axis=1))
            squares = (share * (terms - values[-1][:, None])) ** 2 / np.maximum(counts, 1)
            errors.append(np.sqrt(squares.sum(axis=1)))
        return np.column_stack(values + errors)

    def between_positions(self, component: int) -> Array:
        """Where a component's three entries of T and their errors stand in the vector."""
        return 4 * self._y.shape[1] + 6 * component + np.arange(6)

    def analytic_covariance(self) -> Array:
        """The naive covariance of the means. It is zero for T, whose errors are in the vector."""
        from scipy.linalg import block_diag

        count = self._y.shape[1]
        means = [TO_MEANS @ self.means_covariance(c) @ TO_MEANS.T for c in range(count)]
        return block_diag(*means, np.zeros((6 * count, 6 * count)))


def mend_heywood(covariance: Array) -> Array:
    """Set negative variances, and their covariances, to zero (Qin and Hong 2014).

    A correlation beyond 1 or -1 is also brought back to that limit. Adding 0.0 removes negative
    zeros.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.clip(covariance, -np.outer(sd, sd), np.outer(sd, sd)) + 0.0
