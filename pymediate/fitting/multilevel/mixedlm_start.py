"""Starting values for a mixed model from the mixedlm package, which gives lme4's figures."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.families.latent import NORMAL
from pymediate.fitting.multilevel.likelihood import AdaptiveQuadrature, Laplace
from pymediate.fitting.site_intercepts import NODE_COUNT

_LOGIT_PER_PROBIT = 1.7  # the usual ratio of the two links' coefficients
# What these checks find is reported by the package, in the user's own names.
_QUIET = {
    "check_conv": False,
    "check_singular": False,
    "check_nlev_gtreq_5": "ignore",
    "check_scaleX": "ignore",
}


def _mixedlm() -> Any:
    try:
        import mixedlm
    except ImportError:
        raise MediationError(
            "Random effects, such as (1 | school), need mixedlm. Install it: python -m pip install "
            "mixedlm. Absorbed effects, as in 'M ~ T + X | school', and cluster= work without it."
        ) from None
    return mixedlm


def mixedlm_fit(criterion: Laplace) -> Array:
    """beta, any log sigma, and theta, by mixedlm's ``lmer`` (REML) or ``glmer``.

    The formula names the columns of X and Z one by one, so that mixedlm fits the very same design.
    """
    mixedlm, data = _mixedlm(), criterion.data
    columns = {f"x{j}": column for j, column in enumerate(data.rows.values.T)}
    terms = ["0", *columns]
    for factor in criterion.structure.factors:
        for block in np.split(factor.values, np.cumsum(factor.blocks)[:-1], axis=1):
            z_columns = {f"z{len(terms)}_{j}": column for j, column in enumerate(block.T)}
            columns |= {**z_columns, f"g{len(terms)}": factor.codes}
            terms.append(f"(0 + {' + '.join(z_columns)} | g{len(terms)})")
    formula, frame = f"y ~ {' + '.join(terms)}", pd.DataFrame(columns)
    with warnings.catch_warnings(action="ignore"):
        if data.family.identity_link:
            y = data.y - data.offset
            control = mixedlm.lmerControl(calc_derivs=False, **_QUIET)
            fit = mixedlm.lmer(formula, frame.assign(y=y / y.std()), control=control)
            return np.concatenate([fit.beta * y.std(), np.log([fit.sigma * y.std()]), fit.theta])
        # Its probit takes thirty times as long, so a logit serves as the start for that.
        families, stretch = (
            mixedlm.families,
            _LOGIT_PER_PROBIT if data.family.latent is NORMAL else 1.0,
        )
        fit = mixedlm.glmer(
            formula,
            frame.assign(y=data.y),
            families.Binomial() if data.family.latent else families.Poisson(),
            nAGQ=NODE_COUNT if isinstance(criterion, AdaptiveQuadrature) else 1,
            offset=stretch * data.offset,
            control=mixedlm.glmerControl(**_QUIET),
        )
    return np.concatenate([fit.beta, fit.theta]) / stretch
