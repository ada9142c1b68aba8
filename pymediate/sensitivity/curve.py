"""The four means as a function of rho, the correlation of the two models' errors.

Sequential ignorability says that rho is zero. At another rho, the models are chosen so that they
still describe the observed data. The curve is then

    y(t, s; rho) = y(t, s; 0) + added(t, s; rho),

where y(t, s; 0) is the usual estimate of E[Y(t, M(s))]. The idea is that of Imai, Keele and Tingley
(2010). Each subclass of ``Curve`` says what rho adds for one kind of model. In most it adds only to
the cross-world means y01 and y10, since y00 and y11 are observed.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.effects import reported_contrasts
from pymediate.inference.statistic import ModelStatistic


class Curve(ModelStatistic):
    """A statistic with y00, y01, y10 and y11 of one ``component`` of the outcome at each of
    ``rhos``.

    ``estimator`` is the model-based estimator of y(t, s; 0), and ``component_means`` is the place
    of this component in its vector. Being a ``ModelStatistic``, a curve gets its confidence band
    from the same inference as the fit.
    """

    estimator: ModelStatistic
    reach = 0.0  # the largest shift of the outcome, in SDs, that it reads from a table

    def __init__(self, sample: Sample, estimator: Any, rhos: Array, component: int = 0) -> None:
        super().__init__(sample)
        self.estimator, self.rhos, self.component = estimator, rhos, component
        self.models = list(estimator.models)
        self.component_means = slice(4 * component, 4 * component + 4)

    @staticmethod
    def max_rho(sample: Sample, estimator: Any) -> float:
        """The strongest correlation that the models leave room for."""
        return 1.0

    def at(self, rhos: Array) -> Array:
        """``(rhos, 4)``: the fitted means at any values."""
        return self.from_unconfounded(self.estimator.estimate[self.component_means], rhos)

    def from_unconfounded(self, unconfounded: Array, rhos: Array) -> Array:
        """``(rhos, 4)``: the four means y(t, s; 0), plus what each rho adds at the fit."""
        raise NotImplementedError

    def compute(self, weights: Array | None) -> Array:
        return self.at(self.rhos).reshape(1, -1) if weights is None else super().compute(weights)

    @property
    def contrasts(self) -> Array:
        return reported_contrasts(4 * len(self.rhos))

    def sort_key(self) -> Array:
        return self.estimator.sort_key()


def rho_slope(rho: Array) -> Array:
    """k = rho / sqrt(1 - rho^2), in which the curves are straight or nearly so."""
    return rho / np.sqrt(1 - rho**2)


def with_added(means: Array, added: Any) -> Array:
    """The curves ``(rhos, 4, ...)``: ``means`` ``(4, ...)``, with ``added`` to y01 and y10.

    ``added`` is ``(2, rhos, ...)``.
    """
    curves = np.repeat(means[None], len(added[0]), axis=0)
    curves[:, 1] += added[0]
    curves[:, 2] += added[1]
    return curves
