"""Inverse probability weights for the mediator (Hong, Deutsch and Hill 2013, Steps 4 and 5).

    w = v * P(T) / P(T | X) * P(M | T) / P(M | T, X)

Here v is the sampling or resampling weight. Under w the covariates predict neither the treatment
nor the mediator, so w serves to check balance and to estimate the mediator's effect on the outcome.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.design.sample import Sample
from pymediate.families import make_family
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.likelihood import Likelihood
from pymediate.methods.weights.weighting import LogWeights, Weighting


def balancing_weights(sample: Sample, weighting: Weighting, groups: Array) -> Array:
    """w for the sample, ``(rows,)``.

    ``groups`` are the mediator's levels, or the two halves of a numeric one. For those, P(half | T,
    X) is a probit regression on the mediator model's linear predictor, because inverse densities
    would be far too noisy. That is this package's own device.
    """
    log_conditional = weighting.fitted.own
    if not sample.mediator.categorical:
        log_conditional = np.empty(log_conditional.shape)
        for arm, scores in enumerate(weighting.scores()):
            rows = sample.arm == arm
            log_conditional[:, rows] = _log_probability_of_half(
                groups[rows], scores[0, rows], sample.weights[rows]
            )
    log_ratio = log_marginals(sample, groups) - log_conditional
    return inverse_weights(weighting, weighting.fitted, log_ratio, sample.weights[None])[0]


def _log_probability_of_half(half: Array, score: Array, weights: Array) -> Array:
    if not np.ptp(half):
        return np.zeros(len(half))
    z = (score - score.mean()) / (score.std() + 1e-9 * np.abs(score).max() + TINY)
    design = CrossProducts(np.column_stack([np.ones(len(z)), z]))
    data = Likelihood(design, half.astype(float), np.zeros(len(z)), make_family("probit"))
    return data.log_density(data.fit(np.zeros(2), weights[None], 1e-8))[0]


def inverse_weights(
    weighting: Weighting, logs: LogWeights, log_ratio: Array, row_weights: Array
) -> Array:
    """w ``(draws, rows)``, trimmed, from ``log_ratio`` = log(P(M | T) / P(M | T, X)) and v."""
    return weighting.capped(np.exp(logs.treatment + log_ratio), row_weights) * row_weights


def log_marginals(sample: Sample, groups: Array) -> Array:
    """log P(M | T), ``(rows,)``: the log of the share of each row's group within its arm."""
    cells = 2 * groups + sample.arm
    totals = np.bincount(sample.arm, sample.weights)
    return np.log(np.bincount(cells, sample.weights)[cells] / totals[sample.arm])
