"""What a chosen move of the mediator does to the outcome, at any rho.

The curves give the effect of giving the mediator its distribution under the other arm. A probe
replaces that distribution by the arm's own, moved, and so uses the same curves.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymediate.arrays import Array, Selection, shares
from pymediate.design.sample import Sample
from pymediate.families.base import Family
from pymediate.families.latent import normal_density
from pymediate.inference.averaging import Averaging
from pymediate.methods.modelling.predictor import ColumnMeans, Predictor
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.sensitivity.choice import curve_class
from pymediate.sensitivity.strength import Based

_LEAST_MEAN = 1e-12  # of a probability or a count, as in an arm without events


class Moved(Predictor):
    """The predictor under ``arm`` is as fitted; under the other arm it is that plus ``moves``."""

    def __init__(self, fitted: Predictor, arm: int, moves: Array) -> None:
        vars(self).update(vars(fitted))
        self._arm, self._moves = arm, moves

    def _with_moves(self, eta: Array, moves: Array) -> Array:
        eta[1 - self._arm] = eta[self._arm]
        eta[1 - self._arm, 0] += moves
        return eta

    def predict(self, params: Array, rows: Selection) -> tuple[Array, Array]:
        eta, extra = super().predict(params, rows)
        return self._with_moves(eta, self._moves[rows]), extra

    def average(self, params: Array, means: ColumnMeans) -> Array:
        mean_move = shares(self.model.weights) @ self._moves
        return self._with_moves(super().average(params, means), mean_move)


class Probe:
    """``based`` is an estimator of its own, since ``effect`` changes its mediator's predictor.

    It leaves out any covariance of random slopes, which is no effect of a move.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._curve = sample, curve_class(sample)
        self.based: Based = (
            GraphMeans.of(sample) if sample.formulas.is_graph else ModelBased(sample)
        )
        self.model = self.based.mediator_model
        self.most_rho = self._curve.most_rho(sample, self.based)
        self.predictor: Predictor = getattr(*self._place)

    @property
    def _place(self) -> tuple[object, str]:
        """The object that holds the mediator's predictor, and its name there."""
        if isinstance(self.based, ModelBased):
            return self.based, "mediator"
        return self.based.graph.terms[self._sample.focus or 0], "base"

    def effect(
        self, arm: int, moves: Array, components: Sequence[int], rhos: Array
    ) -> tuple[Array, Array]:
        """The change in the outcome on its link's scale, for each unit of the mediator's mean; and
        the slope of the link's inverse there. Both are ``(rhos,)``.

        Under control the mediator gains the ``moves`` ``(rows,)``; under treatment it loses them.
        """
        moved = Moved(self.predictor, arm, moves * (1 - 2 * arm))
        setattr(*self._place, moved)
        vars(self.based).pop("estimate", None)
        self.based.every_row = self._rows(arm)
        means = np.zeros((len(rhos), 2))  # y(arm, 0) and y(arm, 1)
        for component in components:
            curve = self._curve(self._sample, self.based, rhos, component)
            curve.every_row = self.based.every_row
            means += curve.at(rhos)[:, 2 * arm : 2 * arm + 2]
        linked, slopes = _link(self.based.outcome_model.family, means)
        return (linked[:, 1] - linked[:, 0]) / self._mediator_change(moved), slopes.mean(axis=1)

    def _rows(self, arm: int) -> Averaging:
        """Those over which to average. A nonlinear outcome's effect depends on their covariates,
        and a fit that lacks a confounder of the treatment describes only the arm's own."""
        sample = self._sample
        is_own = sample.has_arms and not self.based.outcome_model.family.identity_link
        return Averaging(shares(sample.weights * (sample.arm == arm if is_own else 1))[None])

    def _mediator_change(self, moved: Moved) -> float:
        """Of its mean; for categories, of their mean rank."""
        family = self.model.family
        (before, after), extra = moved.predict(self.model.params[None], slice(None))
        if family.categories:
            change = family.probabilities(after, extra) - family.probabilities(before, extra)
            by_row = np.arange(family.categories) @ change[:, 0]
        else:
            by_row = (family.mean(after, extra) - family.mean(before, extra))[0, 0]
        return float(self.based.every_row.share[0] @ by_row)


def _link(family: Family, means: Array) -> tuple[Array, Array]:
    """g(means), and the slope of g's inverse there."""
    if family.identity_link:
        return means, np.ones_like(means)
    if family.is_bounded:
        probits = special.ndtri(np.clip(means, _LEAST_MEAN, 1 - _LEAST_MEAN))
        return probits, normal_density(probits)
    return np.log(np.maximum(means, _LEAST_MEAN * means.max())), means
