"""statsmodels' own model for each family, where it has one."""

from __future__ import annotations

from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

from pymediate.arrays import Array
from pymediate.families.base import Family
from pymediate.families.negative_binomial import LEAST_ALPHA, NegativeBinomial
from pymediate.families.ordered import Ordered


def native_model(family: Family, y: Any, x: Any, offset: Any, weights: Any) -> Any:
    """None where statsmodels has no model for this offset and these weights."""
    links = sm.families.links
    if family.identity_link and offset is not None:
        y = y - offset
    match family.name:
        case "gaussian":
            return sm.OLS(y, x) if weights is None else sm.WLS(y, x, weights=weights)
        case "quantile":
            return sm.QuantReg(y, x)
        case "logit" | "probit":
            model, link = (
                (sm.Logit, links.Logit) if family.name == "logit" else (sm.Probit, links.Probit)
            )
            if weights is None:
                return model(y, x, offset=offset)
            return sm.GLM(y, x, sm.families.Binomial(link()), offset=offset, var_weights=weights)
        case "poisson":
            return sm.GLM(y, x, sm.families.Poisson(), offset=offset, var_weights=weights)
        case "gamma":
            return sm.GLM(y, x, sm.families.Gamma(links.Log()), offset=offset, var_weights=weights)
        case "multinomial" if weights is None:
            return sm.MNLogit(y, x)
        case "negative_binomial" if weights is None:
            return sm.NegativeBinomial(y, x, offset=offset)
        case "ordered_logit" | "ordered_probit" if weights is None and x.shape[1]:
            return OrderedModel(y, x, offset=offset, distr=family.name.removeprefix("ordered_"))
    return None


def native_params(family: Family, coefficients: Array, extra: Array) -> Array:
    """``coefficients`` ``(predictors, columns)`` and extras in that model's own layout."""
    if isinstance(family, NegativeBinomial):
        return np.append(coefficients, np.exp(extra) + LEAST_ALPHA)
    if isinstance(family, Ordered):
        return np.concatenate([coefficients[0], extra[:1], np.log(np.diff(extra))])
    return coefficients.ravel()
