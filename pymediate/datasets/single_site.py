"""A simulated study with any pair of families, and its true effects.

X and the errors e_M and e_Y are standard normal, and the two errors have correlation rho.

    P(T = 1 | X) = expit(0.7 X) if confounded, and otherwise 1/2
    eta_M = -0.3 + 0.8 T + 0.5 X                    (0.1 + 0.4 T + 0.2 X with a log link)
    eta_Y = -0.4 + 0.4 T + (0.5 + 0.3 T) M + 0.4 X  (no 0.3 T without the interaction)
    M = F^-1(Phi(e_M); eta_M),    Y = F^-1(Phi(e_Y); eta_Y)

F is the family's distribution function, given its linear predictor eta. ``_outcome_eta`` scales
eta_Y down for some families. The design is this package's own. The true effects are integrated here
from SciPy's distributions, apart from the estimators' code.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array
from pymediate.choices import FamilyName, check_choice, check_count
from pymediate.datasets.simulated import Simulated
from pymediate.errors import MediationError
from pymediate.inference.effects import ALL_EFFECTS, effects_of

_THRESHOLDS = np.array([-0.6, 0.3, 1.2])  # between the four ordered categories
_SHAPE = 4.0  # of the gamma, and the negative binomial's size: variance = mean + mean^2 / size
_COUNTS = 120  # a count is summed from 0 to below this
_ERROR_LIMIT = 7.0  # a standard normal error is integrated within this distance of zero
_ERROR_NODES, _COVARIATE_NODES = 48, 16
_LATENT = ("gaussian", "logit", "probit", "ordered_logit", "ordered_probit")
_LOG_LINK = ("poisson", "negative_binomial", "gamma")


def simulate(
    n: int = 1000,
    *,
    mediator: FamilyName = "gaussian",
    outcome: FamilyName = "gaussian",
    interaction: bool = True,
    confounded: bool = False,
    rho: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulated:
    """Columns ``T``, ``M``, ``Y`` and ``X``, for which ``"M ~ T + X"`` and ``"Y ~ T*M + X"`` hold.

    Parameters
    ----------
    n
        The number of rows.
    mediator, outcome
        Their families. With categories, the mediator needs ``C(M)`` or its categorical column.
    interaction
        Whether the mediator's effect differs by arm.
    confounded
        Whether ``X`` also drives the treatment; otherwise it is randomized.
    rho
        The correlation of the two latent errors: unmeasured confounding, for ``sensitivity()``.

    Examples
    --------
    >>> study = simulate(200, mediator="logit", seed=0)
    >>> study.data.shape, round(float(study.truth["acme_treated"]), 3)
    ((200, 4), 0.149)
    """
    check_count("n", n, 10, 10**8)
    for role, family in [("mediator", mediator), ("outcome", outcome)]:
        check_choice(role, family, FamilyName)
        if family == "auto":
            raise MediationError(f"Name the {role}'s family; 'auto' has no data to look at.")
    if not -1 < rho < 1 or (rho and not (mediator in _LATENT and outcome in _LATENT)):
        raise MediationError(
            "rho lies between -1 and 1, and needs Gaussian, binary or ordered families."
        )
    generator = np.random.default_rng(seed)
    x, mediator_error, independent_error = generator.standard_normal((3, n))
    t = (generator.random(n) < special.expit(0.7 * x * confounded)).astype(int)
    m = _from_error(mediator, _mediator_eta(mediator, t, x), mediator_error)
    eta = _outcome_eta(mediator, outcome, interaction, t, m, x)
    y = _from_error(outcome, eta, rho * mediator_error + np.sqrt(1 - rho**2) * independent_error)
    data = pd.DataFrame({"T": t, "M": _column(mediator, m), "Y": _column(outcome, y), "X": x})
    return Simulated(data, _truth(mediator, outcome, bool(interaction), float(rho)).copy())


def _mediator_eta(family: str, t: Any, x: Array) -> Array:
    return 0.1 + 0.4 * t + 0.2 * x if family in _LOG_LINK else -0.3 + 0.8 * t + 0.5 * x


def _outcome_eta(
    mediator: str, outcome: str, interaction: bool, t: Any, m: Array, x: Array
) -> Array:
    """eta_Y. An ordered mediator's code is halved, and so is eta_Y under a log link.

    Under a log link with a count or gamma mediator, whose tail is long, the factor is 0.2.
    """
    m = m / 2 if mediator.startswith("ordered") else m  # or a binary outcome would saturate
    eta = -0.4 + 0.4 * t + (0.5 + 0.3 * t * interaction) * m + 0.4 * x
    return eta * (0.2 if mediator in _LOG_LINK else 0.5) if outcome in _LOG_LINK else eta


def _distribution(family: str, eta: Array) -> Any:
    """SciPy's distribution with mean exp(eta), for a family with a log link."""
    from scipy import stats

    mean = np.exp(eta)
    if family == "gamma":
        return stats.gamma(_SHAPE, scale=mean / _SHAPE)
    return (
        stats.poisson(mean)
        if family == "poisson"
        else stats.nbinom(_SHAPE, _SHAPE / (_SHAPE + mean))
    )


def _cutpoints(family: str, eta: Array) -> Array:
    """The standard normal errors at which the category changes, ``(..., categories - 1)``.

    They are c_j = Phi^-1(P(category <= j)). That probability is G(threshold_j - eta) for a binary
    or ordered family, with G logistic or normal. The multinomial's three categories have the logits
    0, eta and 0.2 - 0.6 eta.
    """
    if family == "multinomial":
        probabilities = special.softmax(np.stack([0 * eta, eta, 0.2 - 0.6 * eta], axis=-1), axis=-1)
        return special.ndtri(np.minimum(np.cumsum(probabilities, axis=-1)[..., :-1], 1))
    cuts = (_THRESHOLDS if family.startswith("ordered") else np.zeros(1)) - eta[..., None]
    return special.ndtri(special.expit(cuts)) if family.endswith("logit") else cuts


def _from_error(family: str, eta: Array, error: Array) -> Array:
    """F^-1(Phi(error); eta): the value that a standard normal error stands for."""
    if family == "gaussian":
        return eta + error
    if family in _LOG_LINK:
        return _distribution(family, eta).ppf(special.ndtr(error))
    return np.sum(error[..., None] > _cutpoints(family, eta), axis=-1)


def _column(family: str, values: Array) -> Any:
    if family.startswith("ordered"):
        return pd.Categorical.from_codes(values, ["none", "low", "medium", "high"], ordered=True)
    return pd.Categorical.from_codes(values, ["a", "b", "c"]) if family == "multinomial" else values


def _mediator_quadrature(family: str, eta: Array) -> tuple[Array, Array, Array]:
    """The mediator's values, its errors there, and their probabilities, each ``(x, nodes)``.

    ``eta`` is ``(x, 1)``. A count is summed over its values. Any other mediator is integrated over
    its normal error, by Gauss-Legendre quadrature between each pair of cutpoints, so that no
    interval holds a jump.
    """
    if family in ("poisson", "negative_binomial"):
        counts = np.arange(float(_COUNTS))
        return counts + 0 * eta, 0 * eta, _distribution(family, eta).pmf(counts)
    nodes, weights = special.roots_legendre(_ERROR_NODES)
    edges = np.array([-_ERROR_LIMIT, _ERROR_LIMIT]) + 0 * eta
    if family not in ("gaussian", "gamma"):
        inner = np.clip(_cutpoints(family, eta[:, 0]), -_ERROR_LIMIT, _ERROR_LIMIT)
        edges = np.hstack([edges[:, :1], inner, edges[:, 1:]])
    half_width = np.diff(edges)[:, :, None] / 2
    errors = (edges[:, :-1, None] + half_width * (1 + nodes)).reshape(len(eta), -1)
    density = np.exp(-(errors**2) / 2) / np.sqrt(2 * np.pi)
    return (
        _from_error(family, eta, errors),
        errors,
        (half_width * weights).reshape(len(eta), -1) * density,
    )


@cache
def _truth(mediator: str, outcome: str, interaction: bool, rho: float) -> pd.Series:
    """The true effects, from the four means

        E[Y(t, M(s))] = E_X E_e E[Y | T = t, M = F^-1(Phi(e); eta_M(s, X)), X, e_M = e]

    The mean over X is by Gauss-Hermite quadrature. The innermost mean is eta_Y or exp(eta_Y); for
    categories, P(Y <= j | e_M = e) = Phi((c_j - rho e) / sqrt(1 - rho^2)) with the cutpoints c_j.
    """
    x, x_weights = special.roots_hermitenorm(_COVARIATE_NODES)
    x, x_weights = x[:, None], x_weights / x_weights.sum()
    means = []
    for t, s in np.ndindex(2, 2):
        m, errors, weights = _mediator_quadrature(mediator, _mediator_eta(mediator, s, x))
        eta = _outcome_eta(mediator, outcome, interaction, t, m, x)
        if outcome == "gaussian" or outcome in _LOG_LINK:
            expected = (eta if outcome == "gaussian" else np.exp(eta))[..., None]
        else:
            cumulative = special.ndtr(
                (_cutpoints(outcome, eta) - rho * errors[..., None]) / np.sqrt(1 - rho**2)
            )
            expected = np.diff(cumulative, prepend=0, append=1)
        # x: the covariate's nodes, k: the mediator's nodes, c: the outcome's categories
        means.append(np.einsum("x,xk,xkc->c", x_weights, weights, expected))
    effects = effects_of(np.transpose(means), ALL_EFFECTS)
    if len(effects) <= 2:
        return pd.Series(effects[-1], pd.Index(ALL_EFFECTS, name="effect"), name="truth")
    categories = _column(outcome, np.zeros(1, dtype=int)).categories
    index = pd.MultiIndex.from_product([categories, ALL_EFFECTS], names=["label", "effect"])
    return pd.Series(effects.ravel(), index, name="truth")
