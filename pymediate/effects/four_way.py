"""The total effect in four parts, by mediation and by interaction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.effects.controlled import held_means
from pymediate.errors import MediationError
from pymediate.inference.effects import (
    as_frame,
    effect_table,
    effects_of,
    without_rounding,
)
from pymediate.inference.uncertainty import join
from pymediate.methods.analysis import Fit

FOUR_WAY = (
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
    "pure_indirect",
    "total",
)


def four_way(fit: Fit, m: Any) -> pd.DataFrame:
    """VanderWeele (2014), with the mediator's reference value ``m``."""
    if "interaction" not in fit.method.effects:
        raise MediationError(
            "four_way() needs all four means, and this fit has three. "
            "Use decomposition='three_way'."
        )
    given, held = held_means(fit, m, joinable=True)
    if len(given) != 1:
        raise MediationError("four_way() takes one value of the mediator, its reference.")

    def parts(values: Array) -> Array:
        natural = effects_of(
            values[..., :4], ["ade_control", "interaction", "acme_control", "total"]
        )
        controlled = values[..., 5:] - values[..., 4:5]
        rest = without_rounding(natural[..., :1] - controlled, values)
        return np.concatenate([controlled, rest, natural[..., 1:]], axis=-1)

    found = effect_table(join(fit.means, held), parts, FOUR_WAY, fit.level)
    return as_frame(found, pd.Index(FOUR_WAY, name="effect"))
