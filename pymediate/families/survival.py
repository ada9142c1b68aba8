"""Times to an event, whose "mean" is the risk, the survival or the restricted mean at a horizon.

In every family the probability of surviving to the horizon h is S(eta), where S is the survival
function of an error with density f, so a higher predictor is a higher risk. By ``measure``:

    "survival" = S(eta),    "risk" = 1 - S(eta),    "rmst" = integral from 0 to h of P(T > t) dt

The parametric families are accelerated failure time models with shape k, in a form whose likelihood
is concave: P(T > t) = S(z), with z = eta + k v and v = log(t / h). With d = 1 for an event and 0
for a censored time, and apart from terms free of the parameters,

    l = g(z) + d log k,    where g = log f for an event and log S for a censored time

    dl/deta     = g'       dl/dk        = g' v + d / k
    -d2l/deta2  = -g''     -d2l/deta dk = -g'' v           -d2l/dk2 = -g'' v^2 + d / k^2

Their ``y`` is the time t, negated where it is censored.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Derivatives, Family
from pymediate.families.latent import LOGISTIC, MAX_EXPONENT, NORMAL

LogDerivatives = tuple[Array, Array, Array]  # a log, its slope, and minus its second derivative

# The Chebyshev points u_j in [0, 1] of a Cox model's restricted mean.
POINT_COUNT = 20
POINTS = (1 - np.cos(np.pi * np.arange(POINT_COUNT) / (POINT_COUNT - 1))) / 2


class Survival(Family):
    """By default S(z) = exp(-exp(z)), the extreme-value error, so the hazards are proportional."""

    error_variance = math.pi**2 / 6
    steepness = 1.5
    rmst_cost = 60.0

    def __init__(self, horizon: float, measure: str) -> None:
        self.horizon, self.measure = horizon, measure
        self.cost = self.rmst_cost if measure == "rmst" else 8.0

    def survival(self, z: Array) -> Array:
        return np.exp(-np.exp(np.minimum(z, MAX_EXPONENT)))

    def restricted_share(self, eta: Array, extra: Array) -> Array:
        """The area under the survival curve, as a share of the horizon."""
        raise NotImplementedError

    def mean(self, eta: Array, extra: Array) -> Array:
        if self.measure == "rmst":
            return self.horizon * self.restricted_share(eta, extra)[None]
        survival = self.survival(eta[:1])
        return survival if self.measure == "survival" else 1 - survival

    @property
    def is_bounded(self) -> bool:
        return True

    def unit(self, y: Array) -> float:
        return self.horizon if self.measure == "rmst" else 1.0


class Cox(Survival):
    """Proportional hazards with a free baseline; ``eta[0]`` is log H, the log cumulative hazard at
    the horizon.

    ``fitting/survival/`` fits it. For a restricted mean the extras are each stratum's weights c_j
    of the ``POINTS`` u_j; with several strata, ``eta[1]`` is the number of the row's stratum.
    """

    name = "cox"
    rmst_cost = 8.0

    def restricted_share(self, eta: Array, extra: Array) -> Array:
        """RMST / h = sum_j c_j exp(-u_j^3 H), as derived in ``fitting/survival/cox.py``."""
        hazard, total = np.exp(np.minimum(eta[0], MAX_EXPONENT)), np.zeros(1)
        table = extra.reshape(-1, POINT_COUNT, extra.shape[-2])
        strata = np.rint(eta[1]).astype(int).clip(0, len(table) - 1) if len(table) > 1 else 0
        draws = np.arange(table.shape[2])[:, None]
        for j, point in enumerate(POINTS):
            total = total + table[strata, j, draws] * np.exp(-(point**3) * hazard)
        return total


class Weibull(Survival):
    """log S(z) = -exp(z) and log f(z) = z - exp(z). The other parametric families replace these."""

    name = "weibull"
    extra_names: tuple[str, ...] = ("shape",)

    def shape(self, extra: Array) -> Array:
        return extra[0] if self.extra_names else np.ones(1)

    def log_survival(self, z: Array) -> LogDerivatives:
        hazard = np.exp(z)
        return -hazard, -hazard, hazard

    def log_error_density(self, z: Array) -> LogDerivatives:
        hazard = np.exp(z)
        return z - hazard, 1 - hazard, hazard

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The exponential fit without covariates: events over time at risk, and a shape of one."""
        hazard = self.horizon * (weights @ (y > 0)) / (weights @ np.abs(y))
        return np.log([hazard]), np.ones(len(self.extra_names))

    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        shape, event, log_time = self.shape(extra), y > 0, np.log(np.abs(y) / self.horizon)
        z = eta[0] + shape * log_time
        pairs = zip(self.log_error_density(z), self.log_survival(z), strict=True)
        value, score, information = (np.where(event, *pair) for pair in pairs)
        if not self.extra_names:
            return Derivatives(value, [score], {(0, 0): information})
        return Derivatives(
            value + event * np.log(shape),
            [score, score * log_time + event / shape],
            {
                (0, 0): information,
                (0, 1): information * log_time,
                (1, 1): information * log_time**2 + event / shape**2,
            },
        )

    def admissible(self, extra: Array) -> Array:
        return np.maximum(extra, 0.05)

    def restricted_share(self, eta: Array, extra: Array) -> Array:
        """RMST / h = Gamma(1 + 1/k) P(1/k, exp(eta)) exp(-eta / k).

        P is the regularised lower incomplete gamma function.
        """
        inverse_shape, z = 1 / self.shape(extra), np.clip(eta[0], -30, MAX_EXPONENT)
        return (
            special.gamma(1 + inverse_shape)
            * special.gammainc(inverse_shape, np.exp(z))
            * np.exp(-inverse_shape * z)
        )


class Exponential(Weibull):
    """A constant hazard: the Weibull family with k = 1."""

    name = "exponential"
    extra_names = ()


class LogNormal(Weibull):
    """S(z) = Phi(-z) and f = phi."""

    name = "lognormal"
    error, error_variance = NORMAL, NORMAL.variance

    def survival(self, z: Array) -> Array:
        return self.error.cdf(-z)

    def log_survival(self, z: Array) -> LogDerivatives:
        value, slope, curvature = self.error.log_cdf_derivatives(-z)
        return value, -slope, curvature

    def log_error_density(self, z: Array) -> LogDerivatives:
        return -z * z / 2, -z, np.ones_like(z)

    def restricted_share(self, eta: Array, extra: Array) -> Array:
        """RMST / h = exp(1 / (2 k^2) - eta / k) Phi(eta - 1 / k) + Phi(-eta)."""
        scale, z = 1 / self.shape(extra), eta[0]
        return np.exp(scale * (scale / 2 - z) + special.log_ndtr(z - scale)) + special.ndtr(-z)


class LogLogistic(LogNormal):
    """S(z) = 1 / (1 + exp(z)) and f = S (1 - S)."""

    name = "loglogistic"
    error, error_variance = LOGISTIC, LOGISTIC.variance  # type: ignore[assignment]

    def log_error_density(self, z: Array) -> LogDerivatives:
        below, above = self.error.log_cdf_derivatives(z), self.log_survival(z)
        return below[0] + above[0], below[1] + above[1], below[2] + above[2]

    def restricted_share(self, eta: Array, extra: Array) -> Array:
        """RMST / h = 2F1(1, 1/k; 1 + 1/k; -exp(eta)), with Gauss's hypergeometric function."""
        # SciPy's series loses digits beside a whole number, but not at a little distance.
        scale = 1 / self.shape(extra)
        scale = np.where(np.abs(scale - np.rint(scale)) < 1e-6, np.rint(scale) + 1e-6, scale)
        return special.hyp2f1(1, scale, 1 + scale, -np.exp(np.minimum(eta[0], 60)))


SURVIVAL_FAMILIES = {
    family.name: family for family in (Cox, Weibull, Exponential, LogNormal, LogLogistic)
}
