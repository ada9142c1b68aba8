"""What the methods that predict from fitted models declare alike."""

from __future__ import annotations

import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.formula.groups import group_name
from pymediate.design.multilevel import level_of
from pymediate.design.response import BINARY, ORDERED
from pymediate.design.sample import Sample
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Fit
from pymediate.methods.base import Method, OwnOptions
from pymediate.methods.modelling.paths import modelled_legs, modelled_means

TREATABLE = (
    "sensitivity() treats the mean of any outcome but a multinomial one with a gaussian or gamma "
    "mediator, and of a gaussian or binary outcome with a binary or ordinal mediator"
)


def has_latent_errors(sample: Sample) -> bool:
    """Whether the two families have a curve in rho, the correlation of their normal scores."""
    outcome = sample.outcome.family
    if sample.outcome.is_share or (sample.outcome.timed and sample.outcome.timed.measure == "rmst"):
        return False
    if sample.groups:
        return all(
            equation.response.family == "gaussian"
            and set(map(group_name, equation.formula.groups)) == set(sample.groups)
            and not level_of(sample, equation.response.column, sample.random_groups)
            for equation in sample.equations
        )
    if sample.is_graph:
        gaussian = all(equation.response.family == "gaussian" for equation in sample.mediators)
        return gaussian and outcome in ("gaussian", *BINARY, *ORDERED)
    mediator = sample.mediator.family
    if mediator in ("gaussian", "gamma"):
        return outcome != "multinomial"
    return mediator in (*BINARY, *ORDERED) and outcome in ("gaussian", *BINARY)


class ModellingMethod(Method[OwnOptions]):
    has_influence = True

    def has_family(self, role: Role) -> bool:
        return True

    def legs(self, fit: Fit) -> pd.DataFrame:
        return modelled_legs(fit)

    def held_means(self, fit: Fit, values: Array, joinable: bool) -> Uncertainty:
        return modelled_means(fit, values, joinable)
