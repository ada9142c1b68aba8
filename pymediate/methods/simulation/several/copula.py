"""The correlations of the errors of mediators that have no path between them.

They are joined by a Gaussian copula. Two continuous mediators have the correlation of their normal
scores; a pair with a discrete one has the latent correlation that maximises its likelihood.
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

_STRONGEST = 3.0  # as Fisher's z, a correlation of 0.995


class Copula(FirstOrder):
    """``params`` are Fisher's z of each of the ``pairs``, which are places in ``models``."""

    correlated = True

    def __init__(self, models: Sequence[Regression], pairs: Sequence[tuple[int, int]]) -> None:
        self.pairs, weights = list(pairs), models[0].weights
        scores = {j: _scores(models[j]) for pair in pairs for j in pair}
        found = [_fit_pair(scores[j], scores[k], shares(weights)) for j, k in pairs]
        by_weight = np.column_stack([moves for _, moves in found]) / weights.sum()
        super().__init__(np.array([z for z, _ in found]), by_weight, weights)
        self.covariance = by_weight.T @ (by_weight * weights[:, None])

    def correlations(self, params: Array, places: Sequence[int | None]) -> Array:
        """``(draws, k, k)``, for the models at ``places``; one at None is independent of all."""
        matrix = np.tile(np.eye(len(places)), (len(params), 1, 1))
        for (j, k), z in zip(self.pairs, params.T, strict=True):
            if j in places and k in places:
                a, b = places.index(j), places.index(k)
                matrix[:, a, b] = matrix[:, b, a] = np.tanh(z)
        strengths, directions = np.linalg.eigh(matrix)
        if strengths.min() > 1e-4:
            return matrix
        # Correlations that were fitted pair by pair need not fit together.
        matrix = directions * np.maximum(strengths, 1e-4)[:, None] @ directions.swapaxes(1, 2)
        spread = np.sqrt(np.einsum("dii->di", matrix))
        return matrix / spread[:, None] / spread[:, :, None]


def _scores(model: Regression) -> Array:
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
    """Fisher's z, and how much each row's share moves it."""
    from scipy.optimize import minimize_scalar

    if len(first) == len(second) == 1:
        r = float(np.clip(share @ (first[0] * second[0]), *np.tanh([-_STRONGEST, _STRONGEST])))
        moves = first[0] * second[0] - r * (first[0] ** 2 + second[0] ** 2) / 2
        return float(np.arctanh(r)), moves / (1 - r**2)
    first, second = sorted([first, second], key=len)

    def loss(z: float) -> float:
        return -float(share @ _log_likelihood(first, second, np.tanh(z)))

    limits = -_STRONGEST, _STRONGEST
    z = minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 1e-7}).x
    below, middle, above = (
        _log_likelihood(first, second, np.tanh(z + h)) for h in (-0.01, 0, 0.01)
    )
    information = max(share @ (2 * middle - below - above) / 0.01**2, 1e-3)
    score = (above - below) / 0.02
    return float(z), (score - share @ score) / information


def _log_likelihood(first: Array, interval: Array, r: float) -> Array:
    """The part that depends on the correlation."""
    if len(first) == 1:
        low, high = (interval - r * first) / np.sqrt(1 - r**2)
        side = np.copysign(1.0, -low - high)  # the nearer tail keeps the digits
        chance = side * (special.ndtr(side * high) - special.ndtr(side * low))
    else:
        corners = [[bivariate_cdf(a, b, r) for b in interval] for a in first]
        chance = corners[1][1] - corners[1][0] - corners[0][1] + corners[0][0]
    return np.log(np.maximum(chance, 1e-10))
