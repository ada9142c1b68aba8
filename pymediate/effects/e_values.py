"""E-values: how strong an unmeasured confounder would have to be to explain an effect away."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pymediate.effects.scales import Scaled, has_natural_ratio
from pymediate.inference.effects import CONTRASTS
from pymediate.methods.analysis import Fit

_LOG_RATIO_PER_SD = 0.91


def e_values(fit: Fit) -> pd.DataFrame:
    """E = RR + sqrt(RR (RR - 1)) (Smith and VanderWeele 2019).

    RR is the effect as a ratio, inverted if it is below one. For a continuous outcome it is taken
    as exp(0.91 d), where d is the effect in the outcome's SDs. The column ``limit`` uses the
    confidence limit nearer one, or one itself if the interval covers it.
    """
    has_ratio = has_natural_ratio(fit.sample.outcome)
    if has_ratio:
        table = Scaled.of(fit, "ratio").effects()
    else:
        factors = [1 / analysis.setting.sds.outcome[0] for analysis in fit.analyses]
        table = replace(fit, factors=factors).effects()
    table = table[[name in CONTRASTS and name != "interaction" for name in table.index]]
    ratios = table[["estimate", "conf_low", "conf_high"]]
    if not has_ratio:
        ratios = np.exp(_LOG_RATIO_PER_SD * ratios)
    nearer_one = np.clip(1, ratios["conf_low"], ratios["conf_high"])
    risk_ratios = pd.DataFrame({"estimate": ratios["estimate"], "limit": nearer_one})
    risk_ratios = np.maximum(risk_ratios, 1 / risk_ratios)
    return risk_ratios + np.sqrt(risk_ratios * (risk_ratios - 1))
