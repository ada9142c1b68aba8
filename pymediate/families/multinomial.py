"""Multinomial logit, with one predictor for each category but the first.

The response is a code 0, ..., K - 1. With eta_0 = 0, the probabilities are the softmax p_k =
exp(eta_k) / sum_j exp(eta_j), and for j, k >= 1:

    l                   = log p_y
    dl/deta_k           = 1(y = k) - p_k
    -d2l/deta_j deta_k  = p_j (1(j = k) - p_k)

In the code, ``eta[i]`` belongs to category i + 1.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.families.base import Derivatives, Family


class Multinomial(Family):
    name = "multinomial"

    def __init__(self, categories: int) -> None:
        self.categories = categories
        self.predictors = categories - 1

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        totals = np.bincount(y.astype(int), weights)
        return np.log(totals[1:] / totals[0]), np.empty(0)

    def mean(self, eta: Array, extra: Array) -> Array:
        log_odds = np.concatenate([np.zeros_like(eta[:1]), eta])
        odds = np.exp(log_odds - log_odds.max(axis=0))
        return odds / odds.sum(axis=0)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        probabilities = self.mean(eta, extra)
        observed = sum(probability * (y == k) for k, probability in enumerate(probabilities))
        others = range(self.predictors)
        return Derivatives(
            np.log(np.maximum(observed, TINY)),
            [(y == i + 1) - probabilities[i + 1] for i in others],
            {
                (i, j): probabilities[i + 1] * ((i == j) - probabilities[j + 1])
                for i in others
                for j in others[i:]
            },
        )
