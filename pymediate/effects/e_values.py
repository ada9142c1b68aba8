"""How strong an unmeasured confounder would have to be to explain an effect away."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pymediate.design.response import COUNTS
from pymediate.effects.scales import Scaled, is_probability
from pymediate.inference.effects import (
    CONTRASTS,
)
from pymediate.methods.analysis import Fit


def e_values(fit: Fit) -> pd.DataFrame:
    """Smith and VanderWeele (2019): RR + sqrt(RR (RR - 1)), with a ratio under one inverted.

    A continuous outcome's RR is about exp(0.91 d), with d the effect in the outcome's SDs.
    """
    outcome = fit.sample.outcome
    has_ratio = is_probability(outcome) or outcome.family in COUNTS or outcome.timed
    if has_ratio:
        table = Scaled.of(fit, "ratio").effects()
    else:
        factors = [1 / analysis.setting.units.outcome[0] for analysis in fit.analyses]
        table = replace(fit, factors=factors).effects()
    table = table[[name in CONTRASTS and name != "interaction" for name in table.index]]
    ratios = table[["estimate", "conf_low", "conf_high"]]
    if not has_ratio:
        ratios = np.exp(0.91 * ratios)
    nearer_one = np.clip(1, ratios["conf_low"], ratios["conf_high"])
    both = pd.DataFrame({"estimate": ratios["estimate"], "limit": nearer_one})
    both = np.maximum(both, 1 / both)
    return both + np.sqrt(both * (both - 1))
