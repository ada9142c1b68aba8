"""Intervals and tests for the spread of effects between sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pymediate.arrays import Array, shares
from pymediate.inference.blocks import run_blocks
from pymediate.inference.bootstrap import resample_counts
from pymediate.inference.plan import Plan
from pymediate.inference.uncertainty import Draws, Estimates, Single, rubin
from pymediate.methods.multisite.means import MultisiteMeans


def chi_square_test(
    means: MultisiteMeans, component: int, contrast: int
) -> tuple[float, int, float]:
    """Qin and Hong's equations 9 and 10: the statistic, its degrees of freedom and p-value."""
    effects = means.fitted_sites[component].contrasts[contrast, 0]
    sampling = means.chi_square_variances(component, contrast)
    usable = means.has_variance & (sampling > 1e-20 * np.mean(sampling))
    centre = shares(means.weighting.importance) @ effects
    statistic = float(np.sum((effects - centre)[usable] ** 2 / sampling[usable]))
    freedom = max(int(usable.sum()) - 1, 1)
    return statistic, freedom, float(special.chdtrc(freedom, statistic))


def resampled_spreads(
    means: MultisiteMeans, component: int, uncertainty: Single, plan: Plan
) -> Draws:
    """A component's six spreads in each resample; for naive errors, with the site effects fixed."""
    own = uncertainty.take(means.spread_positions(component))
    if isinstance(own, Draws):
        return Draws(own.estimate, own.draws[own.succeeded])
    sites, count = means.fitted_sites[component], len(means.in_spread)
    bias = np.pad(means.spread_bias[component], (0, 3))

    def block(number: int, size: int) -> Array:
        return means.spreads(sites, resample_counts(plan.generator(3, number), size, count)) - bias

    with np.errstate(all="ignore"):
        draws = run_blocks(block, plan.draws, 64, replace(plan, n_jobs=1, progress=False), "")
    return Draws(own.estimate, np.nan_to_num(draws, posinf=0, neginf=0))


def spread_table(imputations: Sequence[Draws], level: float) -> Estimates:
    """Bootstrap-t limits of the three spreads, and the p-value at which a limit reaches zero.

    A variance's error grows with the variance, so percentile limits lie too low. Each resample
    gives a plausible value instead, estimate - t* error, and those of all imputations are pooled.
    """
    estimates = np.array([part.estimate[:3] for part in imputations])
    estimate = estimates.mean(axis=0)
    plausible = np.sort(np.vstack([_plausible_values(part) for part in imputations]), axis=0)
    count = len(plausible)
    # The limit is the draw whose rank makes "it lies above zero" the same as "p is below alpha".
    rank = int(np.ceil((1 - level) / 2 * (count + 1) - 1e-9)) - 2
    low, high = plausible[max(rank, 0)].copy(), plausible[-1 - max(rank, 0)].copy()
    below, above = np.sum(plausible <= 0, axis=0), np.sum(plausible >= 0, axis=0)
    crossed = np.append(below[:2], min(below[2], above[2]))
    # A negative variance is reported as zero, so its upper limit moves up with it.
    low[:2], high[:2] = np.maximum(low[:2], 0), high[:2] - np.minimum(estimate[:2], 0)
    errors = np.array([part.draws[:, :3].std(axis=0, ddof=1) for part in imputations])
    error = errors[0] if len(errors) == 1 else rubin(estimates, errors, 1e9, level).std_error
    p_value = np.minimum(2 * (crossed + 1) / (count + 1), 1)
    return Estimates(estimate, error, low, high, p_value, crossed == 0)


def _plausible_values(spreads: Draws) -> Array:
    estimate, error = np.split(spreads.estimate, 2)
    values, errors = np.split(spreads.draws, 2, axis=1)
    # A resample of one or two distinct sites has no error of its own to divide by.
    return estimate - (values - estimate) * error / np.maximum(errors, error / 100 + 1e-300)


def pool_p_values(p_values: Sequence[float]) -> float:
    """Rubin's rules on the normal scores of one-sided p-values, each with variance one."""
    if len(p_values) == 1:
        return p_values[0]
    scores = special.ndtri(np.clip(p_values, 1e-300, 1 - 1e-12))
    between = (1 + 1 / len(scores)) * scores.var(ddof=1)
    freedom = (len(scores) - 1) * (1 + 1 / max(between, 1e-6)) ** 2
    return float(special.stdtr(freedom, scores.mean() / np.sqrt(1 + between)))
