"""RMPW with several mediators (Lange, Rasmussen and Thygesen 2014).

A mediator's own part has one ratio, from its own formula. The joint effect multiplies a ratio for
each mediator given all those before it, which is the ratio of their joint densities.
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
from pymediate.methods.weights.propensity import MediatorModels, fit_by_arm
from pymediate.methods.weights.weighting import Refits, RegressionWeighting, Weighting

Weigh = Callable[[Sample, MediatorModels], RegressionWeighting]


class SeveralRmpw(Estimator):
    """The joint means, then each mediator's."""

    def __init__(self, sample: Sample, weigh: Weigh, options: RMPW) -> None:
        super().__init__(sample)
        samples = sample.through(None).each_mediator()
        own = [fit_by_arm(one) for one in samples]
        chained = [_given_earlier(one, models) for one, models in zip(samples, own, strict=True)]
        weightings = [weigh(samples[-1], _product(chained)), *map(weigh, samples, own)]
        self._refits = Refits()
        for weighting in weightings:
            weighting.refits = self._refits
        self.joint = Rmpw(sample, weightings[0], options, None)
        self._parts = [Part(self.joint, self.joint.with_weighting(w)) for w in weightings[1:]]
        self.weighting, self.censoring = weightings[0], self.joint.censoring
        self.regressions = [model for models in own for model in models.models]
        self.regressions += filter(None, [self.weighting.treatment])

    @property
    def weightings(self) -> list[Weighting]:
        return [self.joint.weighting, *(part.own.weighting for part in self._parts)]

    def part(self, mediator: int) -> Estimator:
        return self._parts[mediator]

    def means_of(self, values: Array) -> Array:
        return self.joint.means_of(values)

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        size, each = len(self.joint.estimate), [self.joint, *self._parts]
        return [
            (number * size + weighted, number * size + plain, freedom)
            for number, own in enumerate(each)
            for weighted, plain, freedom in own.heavy_tails()
        ]

    def on_placebos(self, values: Array) -> Rmpw:
        return self.joint.on_placebos(values)

    def compute(self, weights: Array | None) -> Array:
        with self._refits.sharing(weights):
            joint = self.joint.compute(weights)
            own = [part.beside(joint, part.own.compute(weights)) for part in self._parts]
        return np.hstack([joint, *own])

    def influence(self, naive: bool = False) -> Array:
        joint = self.joint.influence(naive)
        return np.hstack([joint, *(p.beside(joint, p.own.influence(naive)) for p in self._parts)])


class Part(Estimator):
    """One mediator's means."""

    def __init__(self, joint: Rmpw, own: Rmpw) -> None:
        self.weights, self._cells = joint.weights, joint._cells
        self.joint, self.own, self.weighting = joint, own, own.weighting
        self.regressions, self.censoring = own.weighting.regressions, own.censoring

    def means_of(self, values: Array) -> Array:
        return self.beside(self.joint.means_of(values), self.own.means_of(values))

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        return self.own.heavy_tails()

    @staticmethod
    def beside(joint: Array, own: Array) -> Array:
        """Each arm's means moved together to the joint ones, so that all parts have one total.

        They differ only through the slopes of the precision covariates.
        """
        gaps = (joint - own).reshape(len(own), -1, 4)
        return own + gaps[:, :, [0, 0, 3, 3]].reshape(own.shape)

    def compute(self, weights: Array | None) -> Array:
        return self.beside(self.joint.compute(weights), self.own.compute(weights))

    def influence(self, naive: bool = False) -> Array:
        return self.beside(self.joint.influence(naive), self.own.influence(naive))


def _given_earlier(sample: Sample, own: MediatorModels) -> MediatorModels:
    """The models of the mediator in focus, with those added that have no path to it."""
    earlier = [
        sample.formulas.mediators[j].response.column
        for j, k in sample.formulas.unlinked
        if k == sample.focus
    ]
    if not earlier:
        return own
    return fit_by_arm(sample.with_mediator_terms(sample.mediator_formula.terms | Terms.of(earlier)))


def _product(factors: Sequence[MediatorModels]) -> MediatorModels:
    """Each factor has two models, one for each arm."""
    own, other = [], []
    for j, one in enumerate(factors):
        own += [replace(piece, model=piece.model + 2 * j) for piece in one.own]
        other += [replace(piece, model=piece.model + 2 * j) for piece in one.other]
    models = [model for one in factors for model in one.models]
    unmatched = [rows for one in factors for rows in one.unmatched]
    return MediatorModels(models, own, other, own, unmatched)
