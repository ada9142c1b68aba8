"""How uncertainty is to be computed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

MAX_DRAWS = 1_000_000
RESAMPLED = ("bootstrap", "bca")
DRAWN = ("quasi_bayes", *RESAMPLED)
INFERENCE_NAMES = {
    "quasi_bayes": "quasi-Bayesian",
    "bootstrap": "percentile bootstrap",
    "bca": "BCa bootstrap",
    "delta": "delta method",
    "two_step": "two-step errors, which allow for estimating the weights",
    "naive": "naive errors, which take the weights as known",
}


@dataclass(frozen=True)
class Plan:
    """``kind`` is a key of ``INFERENCE_NAMES``, and ``robust`` asks for sandwich covariances.

    ``stream`` tells apart subgroups, whose parameter draws must be independent.
    """

    kind: str
    draws: int
    seed: int
    robust: bool = False
    n_jobs: int = 1
    progress: bool | str = "auto"
    stream: int = 0

    def generator(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the key alone, not on the worker.

        Here keys start with 0 for resamples, 1 for the jackknife's groups and 2 for parameter
        draws.
        """
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
