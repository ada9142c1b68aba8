"""The Gaussian copula that joins the errors of mediators with no path between them.

Row i's normal score for mediator j is u_ij = Phi^-1(F_j(m_ij | its causes)), from the fitted model.
For a discrete mediator it is known only to lie in an interval (a_ij, b_ij). Each pair's correlation
r is estimated by itself, with the regressions held at their fits:

    both continuous    r = the weighted correlation of u_1 and u_2;
    one discrete       r maximises the weighted mean of the log of
                       Phi((b - r u) / sqrt(1 - r^2)) - Phi((a - r u) / sqrt(1 - r^2));
    both discrete      likewise, with the bivariate normal probability of (a_1, b_1) x (a_2, b_2).

The last two are the polyserial and the polychoric correlation, given the covariates. The parameter
is Fisher's z = arctanh(r). Its variance is the sum of the rows' squared influences, times their
weights. A resample does not refit it, but moves it by those influences. Both ignore that the
regressions behind the scores were estimated.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymediate.arrays import Array, shares
from pymediate.families.base import LogLink
from pymediate.families.bivariate_normal import FAR, bivariate_cdf, normal_edges
from pymediate.fitting.regression import Regression
from pymediate.inference.fitted_model import FirstOrder

_LARGEST_Z = 3.0  # as Fisher's z, a correlation of 0.995
_LEAST_EIGENVALUE = 1e-4
_STEP = 0.01  # of the central differences in Fisher's z
_LEAST_INFORMATION, _LEAST_PROBABILITY = 1e-3, 1e-10


class Copula(FirstOrder):
    """``params`` are Fisher's z of each of the ``pairs``, which are places in ``models``."""

    correlated = True

    def __init__(self, models: Sequence[Regression], pairs: Sequence[tuple[int, int]]) -> None:
        self.pairs, weights = list(pairs), models[0].weights
        scores = {j: _normal_scores(models[j]) for pair in pairs for j in pair}
        fits = [_fit_pair(scores[j], scores[k], shares(weights)) for j, k in pairs]
        by_weight = np.column_stack([influence for _, influence in fits]) / weights.sum()
        super().__init__(np.array([z for z, _ in fits]), by_weight, weights)
        self.covariance = by_weight.T @ (by_weight * weights[:, None])

    def correlations(self, params: Array, places: Sequence[int | None]) -> Array:
        """``(draws, k, k)``, for the models at ``places``; one at None is independent of all."""
        matrix = np.tile(np.eye(len(places)), (len(params), 1, 1))
        for (j, k), z in zip(self.pairs, params.T, strict=True):
            if j in places and k in places:
                a, b = places.index(j), places.index(k)
                matrix[:, a, b] = matrix[:, b, a] = np.tanh(z)
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        if eigenvalues.min() > _LEAST_EIGENVALUE:
            return matrix
        # Correlations that were fitted pair by pair need not be positive definite.
        matrix = (
            eigenvectors
            * np.maximum(eigenvalues, _LEAST_EIGENVALUE)[:, None]
            @ eigenvectors.swapaxes(1, 2)
        )
        sd = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
        return matrix / sd[:, None] / sd[:, :, None]


def _normal_scores(model: Regression) -> Array:
    """Each row's normal score ``(1, rows)``, or the interval in which it lies ``(2, rows)``."""
    family, y = model.family, model.data.y
    eta, extra = model.data.predict(model.params[None])
    if family.latent:
        edges = normal_edges(family, eta, extra)[:, 0]
        return np.take_along_axis(edges, y.astype(int) + np.arange(2)[:, None], axis=0)
    if isinstance(family, LogLink) and family.integer_valued:
        return np.clip(np.vstack(family.interval(y, eta, extra)), -FAR, FAR)
    z = family.normal_score(y, eta, extra)
    z = z - shares(model.weights) @ z[0]
    return z / np.sqrt(shares(model.weights) @ z[0] ** 2)


def _fit_pair(first: Array, second: Array, share: Array) -> tuple[float, Array]:
    """Fisher's z, and its influence function ``(rows,)``; ``share`` are weights that sum to one.

    For two continuous mediators the influence is (u_1 u_2 - r (u_1^2 + u_2^2) / 2) / (1 - r^2).
    Otherwise it is the row's centred score over the information, both by central differences.
    """
    from scipy.optimize import minimize_scalar

    if len(first) == len(second) == 1:
        r = float(np.clip(share @ (first[0] * second[0]), *np.tanh([-_LARGEST_Z, _LARGEST_Z])))
        influence = first[0] * second[0] - r * (first[0] ** 2 + second[0] ** 2) / 2
        return float(np.arctanh(r)), influence / (1 - r**2)
    first, second = sorted([first, second], key=len)

    def negative_log_likelihood(z: float) -> float:
        return -float(share @ _log_likelihood(first, second, np.tanh(z)))

    limits = -_LARGEST_Z, _LARGEST_Z
    z = minimize_scalar(
        negative_log_likelihood, bounds=limits, method="bounded", options={"xatol": 1e-7}
    ).x
    below, middle, above = (
        _log_likelihood(first, second, np.tanh(z + h)) for h in (-_STEP, 0, _STEP)
    )
    information = max(share @ (2 * middle - below - above) / _STEP**2, _LEAST_INFORMATION)
    score = (above - below) / (2 * _STEP)
    return float(z), (score - share @ score) / information


def _log_likelihood(first: Array, interval: Array, r: float) -> Array:
    """Each row's, up to terms without r. ``first`` holds scores, or intervals of them."""
    if len(first) == 1:
        low, high = (interval - r * first) / np.sqrt(1 - r**2)
        side = np.copysign(1.0, -low - high)  # the nearer tail keeps the digits
        probability = side * (special.ndtr(side * high) - special.ndtr(side * low))
    else:
        corners = [[bivariate_cdf(a, b, r) for b in interval] for a in first]
        probability = corners[1][1] - corners[1][0] - corners[0][1] + corners[0][0]
    return np.log(np.maximum(probability, _LEAST_PROBABILITY))
