"""A multisite trial whose sites differ in the path to the mediator, that from it, or both.

Each site draws four standard normals. They move the mediator's level, the treatment's effect on
the mediator, the mediator's slope (correlated 0.4 with that effect), and the direct effect.
"""

from __future__ import annotations

from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array
from pymediate.datasets.simulated import Simulated

Differing = Literal["neither", "mediator", "outcome", "both"]
SiteMediator = Literal["logit", "gaussian"]

_CORRELATION = 0.4
_ON_MEDIATOR = np.array([0.3, -0.3, 0.26])
_ON_OUTCOME = np.array([0.4, 0.6, 0.3])


def _paths(z: Array, differ: str, mediator: str, scale: float) -> tuple[Array, Array, Array, Array]:
    """The mediator's level, the paths a and b, and the direct effect, from ``z`` ``(4, ...)``."""
    first = scale * (differ in ("mediator", "both"))
    second = scale * (differ in ("outcome", "both"))
    tied = _CORRELATION * z[1] + np.sqrt(1 - _CORRELATION**2) * z[2]
    direct = 0.5 + 0.5 * max(first, second) * z[3]
    if mediator == "gaussian":
        return 0.5 * z[0], 0.7 + 0.6 * first * z[1], 1 + 0.6 * second * tied, direct
    # On a probability, a shift in the level changes the treatment's effect a little too.
    level = -0.7 + 0.5 * max(first, second) * z[0]
    return level, 1.4 + 1.2 * first * z[1], 2 + 1.4 * second * tied, direct


def draw_paths(
    sizes: Array,
    treated_share: Array,
    differ: str,
    mediator: str,
    scale: float,
    generator: np.random.Generator,
) -> Simulated:
    site = np.repeat(np.arange(len(sizes)), sizes)
    z = generator.standard_normal((5, len(sizes)))[:, site]
    level, a, b, direct = _paths(z, differ, mediator, scale)
    place = np.arange(len(site)) - (np.cumsum(sizes) - sizes)[site]
    t = (place < np.round(treated_share * sizes)[site]).astype(int)
    x = generator.standard_normal((len(site), 3))
    eta = level + a * t + x @ _ON_MEDIATOR
    if mediator == "gaussian":
        m = eta + generator.standard_normal(len(site))
    else:
        m = (generator.random(len(site)) < special.expit(eta)).astype(int)
    # The site's level is in both equations, so pooling the sites would confound the mediator.
    y = level + z[4] + direct * t + b * m + x @ _ON_OUTCOME + generator.standard_normal(len(site))
    data = pd.DataFrame({"site": site + 1, "T": t, "M": m, "Y": y})
    data[["X1", "X2", "X3"]] = x
    return Simulated(data, _truth(differ, mediator, scale).copy())


@cache
def _truth(differ: str, mediator: str, scale: float) -> pd.Series:
    nodes, weights = special.roots_hermitenorm(14)
    weights = weights / weights.sum()
    z = np.reshape(np.meshgrid(*[nodes] * 4), (4, -1))
    mass = np.prod(np.reshape(np.meshgrid(*[weights] * 4), (4, -1)), axis=0)
    level, a, b, direct = _paths(z, differ, mediator, scale)
    if mediator == "logit":
        eta = level[:, None] + np.linalg.norm(_ON_MEDIATOR) * nodes
        a = (special.expit(eta + a[:, None]) - special.expit(eta)) @ weights
    effects = np.stack([direct, a * b])
    means, covariance = effects @ mass, np.cov(effects, aweights=mass, ddof=0).round(12) + 0.0
    truth = {
        "ade_control": means[0],
        "acme_treated": means[1],
        "total": means.sum(),
        "var_direct": covariance[0, 0],
        "var_indirect": covariance[1, 1],
        "cov_direct_indirect": covariance[0, 1],
    }
    return pd.Series(truth, name="truth")
