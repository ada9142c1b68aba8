"""A discrete mediator's and a binary outcome's models on some rows, by arm and level."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.families.bivariate import normal_edges
from pymediate.methods.simulation.estimator import ModelBased


class Cells:
    """The outcome's arrays are ``(2 arms, levels, draws, rows)``. ``edges`` has one level more,
    and ``below``, the probability below each inner edge, one fewer."""

    def __init__(self, based: ModelBased, params: Sequence[Array], rows: Selection) -> None:
        self._at = at = based.predict(params, rows)
        self._mediator, self._outcome = (model.family for model in based.regressions)
        self.mediator_eta = at.mediator_eta[:, 0]
        etas = [based.node_eta(at, k)[:, 0] for k in range(self._mediator.categories)]
        self.outcome_eta = np.stack(etas, axis=1)

    @cached_property
    def chances(self) -> Array:
        return self._outcome.mean(self.outcome_eta, self._at.outcome_extra)

    @cached_property
    def probits(self) -> Array:
        assert self._outcome.latent is not None
        return np.clip(self._outcome.latent.to_normal(self.outcome_eta), -6, 6)

    @cached_property
    def edges(self) -> Array:
        family, extra = self._mediator, self._at.mediator_extra
        return np.array([normal_edges(family, eta, extra) for eta in self._at.mediator_eta])

    @cached_property
    def below(self) -> Array:
        family, extra = self._mediator, self._at.mediator_extra
        assert family.latent is not None
        return family.latent.cdf(
            np.array([family.cutpoints(e, extra) for e in self._at.mediator_eta])
        )

    def arguments(self, t: int, m: int) -> Array:
        """``(3, draws, rows)``, as for ``Crossing.level_series``."""
        return np.concatenate([self.probits[t, m][None], self.edges[t, m : m + 2]])
