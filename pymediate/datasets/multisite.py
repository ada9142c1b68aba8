"""Simulated multisite trials, and their true effects.

There are two models. ``_draw_qin_hong`` follows Qin and Hong (2014), section 9, where the treatment
moves the mediator alike in every site. ``_draw_differing_paths`` is this package's own, and lets
either path differ by site.
"""

from __future__ import annotations

from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array
from pymediate.choices import check_choice, check_count
from pymediate.datasets.simulated import Simulated
from pymediate.errors import MediationError

Differing = Literal["neither", "mediator", "outcome", "both"]
SiteMediator = Literal["logit", "gaussian"]
SiteDesign = Literal["100x150", "300x10", "100x100-200", "head_start"]
Variances = Literal["large", "small"]

# Where the paths differ: the correlation of a and b, and the covariates' coefficients.
_CORRELATION = 0.4
_ON_MEDIATOR = np.array([0.3, -0.3, 0.26])
_ON_OUTCOME = np.array([0.4, 0.6, 0.3])
_NODES = 14  # of Gauss-Hermite quadrature, in each dimension

# In Qin and Hong's model: the mean and the covariance of the sites' direct and indirect effects.
_MEANS = (3.0, 0.1)
_COVARIANCES = {"large": [[6.25, 4.5], [4.5, 9.0]], "small": [[0.5, -0.1], [-0.1, 0.3]]}


def simulate_multisite(
    design: SiteDesign | tuple[int, int] = "100x150",
    *,
    variances: Variances = "large",
    differ: Differing | None = None,
    mediator: SiteMediator = "logit",
    seed: int | np.random.Generator | None = None,
) -> Simulated:
    """A multisite trial, with the columns ``site``, ``T``, ``M``, ``Y`` and ``X1`` to ``X3``.

    Parameters
    ----------
    design
        100 sites of 150 or 300 of 10, half treated; or 100 sites of 100 to 200, or 328 of 1 to 46
        (``"head_start"``), with shares treated that differ by site.
        ``(sites, people in each)`` gives any other size, half treated.
    variances
        How much the direct and indirect effects vary between sites.
    differ
        ``None`` is the design of Qin and Hong (2014), in which the treatment moves the mediator
        alike in every site. Otherwise the path that differs by site: that to the ``"mediator"``,
        that from it to the ``"outcome"``, ``"both"`` or ``"neither"``.
    mediator
        ``"logit"`` or, with ``differ``, ``"gaussian"``.

    Notes
    -----
    ``truth`` has ``ade_control``, ``acme_treated``, ``total``, and the rows of ``between_site``.
    """
    check_choice("variances", variances, Variances)
    check_choice("mediator", mediator, SiteMediator)
    if differ is not None:
        check_choice("differ", differ, Differing)
    elif mediator != "logit":
        raise MediationError("Qin and Hong's mediator is binary. Pass differ='both', say.")
    generator = np.random.default_rng(seed)
    sizes, treated_share = _draw_sites(design, generator)
    if differ is not None:
        scale = 1.0 if variances == "large" else 0.5
        return _draw_differing_paths(sizes, treated_share, differ, mediator, scale, generator)
    return _draw_qin_hong(sizes, treated_share, variances, generator)


def _draw_sites(
    design: SiteDesign | tuple[int, int], generator: np.random.Generator
) -> tuple[Array, Array]:
    """Each site's size and share treated."""
    if isinstance(design, tuple) and len(design) == 2:
        check_count("The number of sites", design[0], 3, 10**6)
        check_count("The people in a site", design[1], 2, 10**6)
        return np.full(*design), np.full(design[0], 0.5)
    check_choice("design", design, SiteDesign)
    if design == "head_start":
        # Qin and Hong (2014) give the range and the mean, 7.5; the shape between them is ours.
        sizes = np.minimum(1 + generator.negative_binomial(1.5, 1.5 / 8, 328), 46)
    elif design == "100x100-200":
        sizes = generator.integers(100, 201, 100)
    else:
        return _draw_sites((100, 150) if design == "100x150" else (300, 10), generator)
    return sizes, generator.beta(14, 10, len(sizes))


def _draw_qin_hong(
    sizes: Array, treated_share: Array, variances: str, generator: np.random.Generator
) -> Simulated:
    """The model of Qin and Hong (2014), in which each site draws its two effects directly.

        p_t = P(M = 1 | T = t, X) = expit(eta + t shift)
        Y = intercept + (direct - c p_0) T + (b + c T) M + X'beta + error
        c = indirect / (p_1 - p_0) - b

    Here p_0 and p_1 are ``control`` and ``treated``, b is ``mediator_slope`` and c ``interaction``.
    So at any X in a site, E[Y(1, M(0)) - Y(0, M(0))] is ``direct``, and E[Y(1, M(1)) - Y(1, M(0))]
    = (b + c) (p_1 - p_0) is ``indirect``. ``by_site`` draws a normal coefficient for each site.
    """
    count, site = len(sizes), np.repeat(np.arange(len(sizes)), sizes)

    def by_site(mean: float, variance: float) -> np.ndarray:
        return generator.normal(mean, np.sqrt(variance), count)[site]

    x1, x2, x3 = (by_site(0, 1) + generator.standard_normal(len(site)) for _ in range(3))
    t = (generator.random(len(site)) < treated_share[site]).astype(int)
    eta = by_site(0.18, 1e-4) + by_site(-0.1, 0.0025) * x1 - 0.2 * x2 + 0.25 * x3
    control, treated = special.expit(eta), special.expit(eta + by_site(-0.25, 1e-4))
    m = (generator.random(len(site)) < np.where(t, treated, control)).astype(int)
    covariance = _COVARIANCES[variances]
    site_effects = generator.multivariate_normal(_MEANS, covariance, count, method="cholesky")
    direct, indirect = site_effects[site].T
    mediator_slope = by_site(-0.17, 0.01)
    interaction = indirect / (treated - control) - mediator_slope
    y = by_site(0.5, 0.49) + (direct - interaction * control) * t
    y += (mediator_slope + interaction * t) * m
    y += by_site(0.4, 0.64) * x1 + 0.6 * x2 + 0.9 * x3 + generator.normal(0, 0.3, len(site))
    data = pd.DataFrame({"site": site + 1, "T": t, "M": m, "Y": y, "X1": x1, "X2": x2, "X3": x3})
    return Simulated(data, _truth_series(_MEANS, covariance))


def _draw_differing_paths(
    sizes: Array,
    treated_share: Array,
    differ: str,
    mediator: str,
    scale: float,
    generator: np.random.Generator,
) -> Simulated:
    """A trial in which each site draws five standard normals z, which set its coefficients.

        eta = level + a T + X'alpha,    M = eta + error, or P(M = 1) = expit(eta)
        Y = level + z_4 + direct T + b M + X'beta + error

    ``_site_coefficients`` makes the level, a, b and the direct effect of z_0 to z_3. The three
    covariates and the errors are standard normal, and alpha and beta are ``_ON_MEDIATOR`` and
    ``_ON_OUTCOME``. The share treated is fixed in each site.
    """
    site = np.repeat(np.arange(len(sizes)), sizes)
    z = generator.standard_normal((5, len(sizes)))[:, site]
    level, a, b, direct = _site_coefficients(z, differ, mediator, scale)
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
    return Simulated(data, _differing_paths_truth(differ, mediator, scale).copy())


def _site_coefficients(
    z: Array, differ: str, mediator: str, scale: float
) -> tuple[Array, Array, Array, Array]:
    """A site's level, its paths a and b, and its direct effect, from its normals ``(4, ...)``."""
    a_scale = scale * (differ in ("mediator", "both"))
    b_scale = scale * (differ in ("outcome", "both"))
    correlated = _CORRELATION * z[1] + np.sqrt(1 - _CORRELATION**2) * z[2]
    direct = 0.5 + 0.5 * max(a_scale, b_scale) * z[3]
    if mediator == "gaussian":
        return 0.5 * z[0], 0.7 + 0.6 * a_scale * z[1], 1 + 0.6 * b_scale * correlated, direct
    # On a probability, a shift in the level changes the treatment's effect a little too.
    level = -0.7 + 0.5 * max(a_scale, b_scale) * z[0]
    return level, 1.4 + 1.2 * a_scale * z[1], 2 + 1.4 * b_scale * correlated, direct


@cache
def _differing_paths_truth(differ: str, mediator: str, scale: float) -> pd.Series:
    """The mean and covariance of the sites' effects, by Gauss-Hermite quadrature over z_0 to z_3.

    A site's indirect effect is a b for a Gaussian mediator, and for a binary one

        b E[expit(eta + a) - expit(eta)],    eta = level + X'alpha ~ N(level, alpha'alpha)
    """
    nodes, weights = special.roots_hermitenorm(_NODES)
    weights = weights / weights.sum()
    z = np.reshape(np.meshgrid(*[nodes] * 4), (4, -1))
    node_weights = np.prod(np.reshape(np.meshgrid(*[weights] * 4), (4, -1)), axis=0)
    level, a, b, direct = _site_coefficients(z, differ, mediator, scale)
    if mediator == "logit":
        eta = level[:, None] + np.linalg.norm(_ON_MEDIATOR) * nodes
        a = (special.expit(eta + a[:, None]) - special.expit(eta)) @ weights
    effects = np.stack([direct, a * b])
    # Rounded so that a variance of zero is exactly 0.0.
    covariance = np.cov(effects, aweights=node_weights, ddof=0).round(12) + 0.0
    return _truth_series(effects @ node_weights, covariance)


def _truth_series(means: Any, covariance: Any) -> pd.Series:
    """From the mean ``(2,)`` and covariance ``(2, 2)`` of the direct and the indirect effect."""
    truth = {
        "ade_control": means[0],
        "acme_treated": means[1],
        "total": means[0] + means[1],
        "var_direct": covariance[0][0],
        "var_indirect": covariance[1][1],
        "cov_direct_indirect": covariance[0][1],
    }
    return pd.Series(truth, name="truth")
