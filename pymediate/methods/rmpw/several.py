"""RMPW with several mediators (after Lange, Rasmussen and Thygesen 2014).

Every set of means is that of ``estimator.py``, with its own ratio in the cross weights of arm t:

    mediator k alone:  f(M_k | 1 - t, parents of M_k, X) / f(M_k | t, parents of M_k, X),
    all jointly:       product over k of f(M_k | 1 - t, earlier M, X) / f(M_k | t, earlier M, X).

The parents are the mediators in M_k's formula. The joint ratio also conditions on the earlier
mediators that have no path to M_k, so that it does not assume them independent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.methods.base import Estimator
from pymediate.methods.rmpw.estimator import Rmpw
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.weighted import OnSameRows
from pymediate.methods.weights.propensity import MediatorModels, fit_by_arm
from pymediate.methods.weights.weighting import RegressionWeighting, SharedRefits, Weighting

Weigh = Callable[[Sample, MediatorModels], RegressionWeighting]


class SeveralRmpw(Estimator):
    """The joint means, then each mediator's."""

    def __init__(self, sample: Sample, weigh: Weigh, options: RMPW) -> None:
        super().__init__(sample)
        samples = sample.through(None).each_mediator()
        separate = [fit_by_arm(focused) for focused in samples]
        chained = [
            _given_earlier(focused, models)
            for focused, models in zip(samples, separate, strict=True)
        ]
        weightings = [weigh(samples[-1], _product(chained)), *map(weigh, samples, separate)]
        self._refits = SharedRefits()
        for weighting in weightings:
            weighting.refits = self._refits
        self.joint = Rmpw.fit(sample, weightings[0], options, None)
        self._parts = [
            OneMediatorRmpw(self.joint, self.joint.with_weighting(w)) for w in weightings[1:]
        ]
        self.weighting, self.censoring = weightings[0], self.joint.censoring
        self.regressions = [model for models in separate for model in models.models]
        self.regressions += filter(None, [self.weighting.treatment])

    @property
    def weightings(self) -> list[Weighting]:
        return [self.joint.weighting, *(part.alone.weighting for part in self._parts)]

    def part(self, mediator: int) -> Estimator:
        return self._parts[mediator]

    def means_of(self, values: Array) -> Array:
        return self.joint.means_of(values)

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        size, estimators = len(self.joint.estimate), [self.joint, *self._parts]
        return [
            (number * size + weighted, number * size + plain, freedom)
            for number, estimator in enumerate(estimators)
            for weighted, plain, freedom in estimator.heavy_tails()
        ]

    def on_placebos(self, values: Array) -> Rmpw:
        return self.joint.on_placebos(values)

    def compute(self, weights: Array | None) -> Array:
        with self._refits.sharing(weights):
            joint = self.joint.compute(weights)
            by_mediator = [part.aligned(joint, part.alone.compute(weights)) for part in self._parts]
        return np.hstack([joint, *by_mediator])

    def influence(self, naive: bool = False) -> Array:
        joint = self.joint.influence(naive)
        return np.hstack(
            [joint, *(p.aligned(joint, p.alone.influence(naive)) for p in self._parts)]
        )


class OneMediatorRmpw(OnSameRows):
    """One mediator's means."""

    def __init__(self, joint: Rmpw, alone: Rmpw) -> None:
        super().__init__(joint)
        self.joint, self.alone, self.weighting = joint, alone, alone.weighting
        self.regressions, self.censoring = alone.weighting.regressions, alone.censoring

    def means_of(self, values: Array) -> Array:
        return self.aligned(self.joint.means_of(values), self.alone.means_of(values))

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        return self.alone.heavy_tails()

    @staticmethod
    def aligned(joint: Array, alone: Array) -> Array:
        """Shift one mediator's means so that its total effect is the joint one.

            y(t, s) = alone(t, s) + joint(t, t) - alone(t, t)

        The shift is zero without precision covariates, whose slopes depend on the weights. It is
        linear, so it serves for means ``(draws, 4 components)`` and for influences alike.
        """
        gaps = (joint - alone).reshape(len(alone), -1, 4)
        return alone + gaps[:, :, [0, 0, 3, 3]].reshape(alone.shape)

    def compute(self, weights: Array | None) -> Array:
        return self.aligned(self.joint.compute(weights), self.alone.compute(weights))

    def influence(self, naive: bool = False) -> Array:
        return self.aligned(self.joint.influence(naive), self.alone.influence(naive))


def _given_earlier(sample: Sample, models: MediatorModels) -> MediatorModels:
    """The models of the mediator in focus, given also the earlier ones that have no path to it."""
    earlier = [
        sample.formulas.mediators[j].response.column
        for j, k in sample.formulas.unlinked
        if k == sample.focus
    ]
    if not earlier:
        return models
    return fit_by_arm(sample.with_mediator_terms(sample.mediator_formula.terms | Terms.of(earlier)))


def _product(factors: Sequence[MediatorModels]) -> MediatorModels:
    """The models whose density is the product of the ``factors``, which have one for each arm."""
    own, other = [], []
    for j, factor in enumerate(factors):
        own += [replace(piece, model=piece.model + 2 * j) for piece in factor.own]
        other += [replace(piece, model=piece.model + 2 * j) for piece in factor.other]
    models = [model for factor in factors for model in factor.models]
    unmatched = [rows for factor in factors for rows in factor.unmatched]
    return MediatorModels(models, own, other, own, unmatched)
