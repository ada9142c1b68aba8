"""Tests that an effect does not vary between sites."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymediate.arrays import Array, shares
from pymediate.estimators.multisite import MultisiteMeans
from pymediate.inference.blocks import run_blocks
from pymediate.inference.bootstrap import resample_counts
from pymediate.inference.plan import Plan


def chi_square_test(
    means: MultisiteMeans, component: int, contrast: int
) -> tuple[float, int, float]:
    """Qin and Hong's equations 9 and 10: the statistic, its degrees of freedom and p-value."""
    estimates = means.fitted_sites[component]
    effects, sampling = (
        estimates.contrasts[contrast, 0],
        means.sampling(estimates, contrast, contrast)[0],
    )
    usable = means.has_variance & (sampling > 1e-20 * np.mean(sampling))
    centre = shares(means.weighting.importance) @ effects
    statistic = float(np.sum((effects - centre)[usable] ** 2 / sampling[usable]))
    freedom = max(int(usable.sum()) - 1, 1)
    return statistic, freedom, float(special.chdtrc(freedom, statistic))


def resampling_test(means: MultisiteMeans, component: int, contrast: int, plan: Plan) -> float:
    """A one-sided bootstrap-t over sites, of the terms whose mean is the between-site variance."""
    terms, share = (
        part[means.in_spread] for part in means.fitted_terms(component, contrast, contrast)
    )

    def studentised(counts: Array, null: float) -> Array:
        single = share / (counts @ share)[:, None]
        mean = (counts * single) @ terms
        spread = np.sqrt(np.sum(counts * (single * (terms - mean[:, None])) ** 2, axis=1))
        return ((mean - null) / (spread + 1e-300))[:, None]

    def block(number: int, size: int) -> Array:
        return studentised(
            resample_counts(plan.generator(3, number), size, len(terms)), terms @ share
        )

    alone = Plan(plan.kind, plan.draws, plan.seed, progress=False)
    with np.errstate(over="ignore"):
        reference = run_blocks(block, plan.draws, 64, alone, "")
        observed = studentised(np.ones((1, len(terms))), 0)
    return float((np.sum(reference >= observed) + 1) / (plan.draws + 1))


def pool_p_values(p_values: Sequence[float]) -> float:
    """Rubin's rules on the normal scores of one-sided p-values, each with variance one."""
    if len(p_values) == 1:
        return p_values[0]
    scores = special.ndtri(np.clip(p_values, 1e-300, 1 - 1e-12))
    between = (1 + 1 / len(scores)) * scores.var(ddof=1)
    freedom = (len(scores) - 1) * (1 + 1 / max(between, 1e-6)) ** 2
    return float(special.stdtr(freedom, scores.mean() / np.sqrt(1 + between)))
