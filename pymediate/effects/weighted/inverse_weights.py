"""The inverse weights P(M | T) / P(M | T, X) (Hong, Deutsch and Hill, Step 4)."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.design.sample import Sample
from pymediate.families import make_family
from pymediate.fitting.cross_products import Rows
from pymediate.fitting.likelihood import Likelihood
from pymediate.methods.weights.weighting import LogWeights, Weighting


def balancing_weights(sample: Sample, weighting: Weighting, groups: Array) -> Array:
    """The weights under which the covariates predict neither treatment nor mediator.

    ``groups`` are the mediator's levels, or the two halves of a numeric one. The chance of a half
    is a probit in the mediator model's score, as inverse densities would be far too noisy.
    """
    own = weighting.fitted.own
    if not sample.mediator.categorical:
        own = np.empty(own.shape)
        for arm, scores in enumerate(weighting.scores()):
            rows = sample.arm == arm
            own[:, rows] = _log_chance_of_half(groups[rows], scores[0, rows], sample.weights[rows])
    ratio = log_marginals(sample, groups) - own
    return inverse_weights(weighting, weighting.fitted, ratio, sample.weights[None])[0]


def _log_chance_of_half(half: Array, score: Array, weights: Array) -> Array:
    if not np.ptp(half):
        return np.zeros(len(half))
    z = (score - score.mean()) / (score.std() + 1e-9 * np.abs(score).max() + TINY)
    design = Rows(np.column_stack([np.ones(len(z)), z]))
    data = Likelihood(design, half.astype(float), np.zeros(len(z)), make_family("probit"))
    return data.log_density(data.fit(np.zeros(2), weights[None], 1e-8))[0]


def inverse_weights(weighting: Weighting, logs: LogWeights, ratio: Array, rows: Array) -> Array:
    return weighting.capped(np.exp(logs.treatment + ratio), rows) * rows


def log_marginals(sample: Sample, groups: Array) -> Array:
    """The share of each row's group within its arm, to stabilise the inverse weights."""
    cells = 2 * groups + sample.arm
    totals = np.bincount(sample.arm, sample.weights)
    return np.log(np.bincount(cells, sample.weights)[cells] / totals[sample.arm])
