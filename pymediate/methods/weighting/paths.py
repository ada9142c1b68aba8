"""The legs of the indirect path, and controlled direct effects, by weighting."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.inference.effects import as_frame
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.weighting.held_mediator import HeldMediator
from pymediate.methods.weighting.mediator_effects import MediatorEffects
from pymediate.methods.weighting.weights import Weighting

LEGS = [
    "treatment_on_mediator",
    "mediator_on_outcome_control",
    "mediator_on_outcome_treated",
    "difference",
]


def weights_of(analysis: Analysis) -> Weighting:
    assert analysis.estimator.weighting is not None, "'diagnostics' needs a weighting"
    return analysis.estimator.weighting


def _modelled_weights(analysis: Analysis) -> Weighting:
    if not (weighting := weights_of(analysis)).has_densities:
        raise MediationError("This needs a model of the mediator, which learners do not give.")
    return weighting


class WeightedPaths:
    """Reads a fit's ``MediatorEffects``; ``adjusted`` is as there."""

    def __init__(self, fit: Fit, adjusted: bool) -> None:
        self._fit, self._adjusted = fit, adjusted
        self._mediator, self._level = fit.sample.mediator, fit.level

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        fit = self._fit

        def statistic(analysis: Analysis) -> Statistic:
            sample, later = analysis.sample, fit.method.post_treatment
            y = sample.outcome.indicators()[:, fit.component]
            return MediatorEffects(sample, _modelled_weights(analysis), y, self._adjusted, later)

        return fit.derived(statistic)

    def _legs(self, values: Array) -> tuple[Array, Array, Array]:
        """On the mediator, and of it under control and treatment: each level's, or the slope."""
        mean_control, mean_treated, *coefficients = np.split(values, 4, axis=-1)
        moved = (mean_treated - mean_control)[..., 1:]
        control, treated = (own[..., 1:] - own[..., :1] for own in coefficients)
        return moved, control, treated

    def legs(self) -> pd.DataFrame:
        def legs(values: Array) -> Array:
            moved, control, treated = self._legs(values)
            return np.concatenate([moved, control, treated, treated - control], axis=-1)

        index = pd.Index(LEGS, name="effect")
        if self._mediator.components:
            levels = self._mediator.levels[1:]
            index = pd.MultiIndex.from_product([LEGS, levels], names=["effect", "level"])
        return as_frame(self._uncertainty.table(legs, self._level), index)

    def arrows(self) -> pd.DataFrame:
        """As ``Method.legs``; those of a mediator with several levels concern its last."""

        def arrows(values: Array) -> Array:
            moved, control, treated = (leg[..., -1] for leg in self._legs(values))
            return np.stack([moved, control, treated, (control + treated) / 2], axis=-1)

        index = pd.Index(["first", "control", "treated", "average"])
        return as_frame(self._uncertainty.table(arrows, self._level), index)

    def held_means(self, values: Array) -> Uncertainty:
        """As ``Method.held_means``: by inverse weights where they serve, and else by regression."""
        fit, mediator = self._fit, self._mediator
        if self._adjusted:

            def statistic(analysis: Analysis) -> Statistic:
                sample, later = analysis.sample, fit.method.post_treatment
                return HeldMediator(
                    sample, _modelled_weights(analysis), values, fit.component, later
                )

            return fit.derived(statistic)
        if mediator.originals is None:
            raise MediationError(
                f"By weighting, controlled_direct() needs the mediator itself on the left of its "
                f"formula, not {mediator.name}. Add that as a column, or use method='simulation'."
            )
        levels = np.equal.outer(values, mediator.originals).astype(float)

        def means(vector: Array) -> Array:
            by_arm = np.split(vector, 4, axis=-1)[2:]
            return np.concatenate([arm @ levels.T for arm in by_arm], axis=-1)

        return self._uncertainty.mapped(means)
