"""Multinomial logit, with one predictor for each category but the first."""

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
        scores = np.concatenate([np.zeros_like(eta[:1]), eta])
        odds = np.exp(scores - scores.max(axis=0))
        return odds / odds.sum(axis=0)

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        chances = self.mean(eta, extra)
        observed = sum(chance * (y == k) for k, chance in enumerate(chances))
        others = range(self.predictors)
        return Derivatives(
            np.log(np.maximum(observed, TINY)),
            [(y == i + 1) - chances[i + 1] for i in others],
            {
                (i, j): chances[i + 1] * ((i == j) - chances[j + 1])
                for i in others
                for j in others[i:]
            },
        )
