"""Regressions with an intercept for each site, in time and memory linear in the sites.

statsmodels has no maximum-likelihood mixed logit, and its site dummies cost sites squared.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, group_sums, transposed
from pymediate.design.formula.matrices import Matrix
from pymediate.errors import MediationError
from pymediate.families.base import Derivatives, Family
from pymediate.families.gaussian import Gaussian
from pymediate.fitting.basis import Basis, find_basis
from pymediate.fitting.cross_products import Rows, summing
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.newton import Curvature, maximize
from pymediate.fitting.regression import ANCHOR, fit_regression

NODE_COUNT = 10
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(NODE_COUNT)
_CELLS = 2**19


class SiteLikelihood:
    """Rows ``(draws, rows)`` are summed by site; a resample gives each whole site a count."""

    def __init__(self, data: Likelihood, sites: Array, count: int, weights: Array) -> None:
        self.data, self.sites, self.count, self.weights = data, sites, count, weights
        width = data.rows.width
        cells = sites[:, None] * width + np.arange(width)
        self._sum = summing(sites, count, weights)
        self._cross = summing(cells, count * width, data.rows.values * weights[:, None])

    def by_site(self, values: Array) -> Array:
        """Weighted sums: ``(draws, rows)`` to ``(draws, sites)``."""
        return (self._sum @ values.T).T

    def design_by_site(self, values: Array) -> Array:
        """Weighted sums of ``values`` times the design: ``(draws, sites, width)``."""
        return (self._cross @ values.T).T.reshape(len(values), self.count, self.data.rows.width)

    def derivatives(self, eta: Array, extra: Array, intercepts: Array) -> Derivatives:
        return self.data.family.derivatives(self.data.y, eta + intercepts[:, self.sites], extra)

    def modes(self, eta: Array, extra: Array, sd: Array, prior: float) -> tuple[Array, Array]:
        """Each site's most likely ``u``, its intercept being ``sd * u``, and the curvature."""
        u = np.zeros((eta.shape[1], self.count))
        if not prior:
            u -= self.by_site(eta[0]) / self._sum.sum(axis=1)
        bound = np.inf if self.data.family.identity_link else 1.5 / (np.abs(sd) + 1e-9)
        for round_number in range(100):
            row = self.derivatives(eta, extra, sd * u)
            curvature = sd**2 * self.by_site(row.second[0, 0]) + prior + TINY
            step = (sd * self.by_site(row.first[0]) - prior * u) / curvature
            limit = bound / (1 + round_number / 10)  # shrinking, so that no cycle can last
            u += np.clip(step, -limit, limit)
            if self.data.family.identity_link or not (np.abs(step) > 1e-5).any():
                break
        return u, curvature

    def site_scores(self, row: Derivatives) -> Array:
        """``(draws, sites, q)``: each site's gradient at given intercepts."""
        extras = [self.by_site(slope)[:, :, None] for slope in row.first[1:]]
        return np.concatenate([self.design_by_site(row.first[0]), *extras], axis=2)

    def information(self, second: dict[tuple[int, int], Array], counts: Array) -> Array:
        """The information at given intercepts; the one extra a family may have is a scale."""
        weights = counts[:, self.sites] * self.weights
        gram = self.data.rows.gram(weights * second[0, 0])
        if (1, 1) not in second:
            return gram
        information = np.pad(gram, ((0, 0), (0, 1), (0, 1)))
        information[:, -1, :-1] = information[:, :-1, -1] = (
            weights * second[0, 1]
        ) @ self.data.rows.values
        information[:, -1, -1] = np.sum(weights * second[1, 1], axis=1)
        return information


class FixedSites(SiteLikelihood):
    """The profile likelihood: every site's intercept is at its own maximum."""

    def intercepts(self, params: Array) -> tuple[Array, Array]:
        """The sites' intercepts, and the parameters of the regression proper."""
        return self.modes(*self.data.predict(params), np.ones((1, 1)), 0.0)[0], params

    def evaluate(self, params: Array, counts: Array, _: Curvature) -> tuple[Array, Array, Array]:
        row = self.derivatives(*self.data.predict(params), self.intercepts(params)[0])
        value = np.sum(counts * self.by_site(row.value), axis=1)
        gradient = (counts[:, None] @ self.site_scores(row))[:, 0]
        information = self.information(dict(row.second), counts)
        tied = self.design_by_site(row.second[0, 0])
        shared = counts / (self.by_site(row.second[0, 0]) + TINY)
        width = self.data.rows.width
        information[:, :width, :width] -= (transposed(tied) * shared[:, None]) @ tied
        return value, gradient, _positive(information)


class RandomSites(SiteLikelihood):
    """Normal intercepts, integrated out by adaptive quadrature; their SD is the last parameter."""

    def intercepts(self, params: Array) -> tuple[Array, Array]:
        own, sd = params[:, :-1], params[:, -1:]
        return sd * self.modes(*self.data.predict(own), sd, 1.0)[0], own

    def evaluate(self, params: Array, counts: Array, _: Curvature) -> tuple[Array, Array, Array]:
        value, scores, information = self.integrated(params, counts)
        return value, (counts[:, None] @ scores)[:, 0], _positive(information)

    def integrated(self, params: Array, counts: Array) -> tuple[Array, Array, Array]:
        """The log likelihood, each site's scores ``(draws, sites, q)``, and the information."""
        eta, extra = self.data.predict(params[:, :-1])
        sd = params[:, -1:]
        mode, curvature = self.modes(eta, extra, sd, 1.0)
        points = mode + _NODES[:, None, None] / np.sqrt(curvature)
        rows = [self.derivatives(eta, extra, sd * u) for u in points]
        joint = np.stack([self.by_site(row.value) for row in rows]) - points**2 / 2
        joint += (np.log(_NODE_WEIGHTS) + _NODES**2 / 2)[:, None, None] - np.log(curvature) / 2
        marginal = special.logsumexp(joint, axis=0)
        posterior = np.exp(joint - marginal)

        # Louis's identity: the expected information less the variance of the scores.
        size = params.shape[1]
        scores = np.zeros((len(params), self.count, size))
        information = np.zeros((len(counts), size, size))
        second = {key: np.zeros(eta.shape[1:]) for key in rows[0].second}
        with_sd = {key: np.zeros(eta.shape[1:]) for key in second if key[0] == 0}
        for row, u, chance in zip(rows, points, posterior, strict=True):
            by_sd = (u * self.by_site(row.first[0]))[:, :, None]
            score = np.concatenate([self.site_scores(row), by_sd], axis=2)
            scores += chance[:, :, None] * score
            information -= (transposed(score) * (counts * chance)[:, None]) @ score
            by_row, scaled = chance[:, self.sites], (chance * u)[:, self.sites]
            for key in second:
                second[key] += by_row * row.second[key]
            for key in with_sd:
                with_sd[key] += scaled * row.second[key]
            curved = counts * chance * u**2 * self.by_site(row.second[0, 0])
            information[:, -1, -1] += curved.sum(axis=1)
        information += (transposed(scores) * counts[:, None]) @ scores
        information[:, :-1, :-1] += self.information(second, counts)
        mixed = Derivatives(marginal, list(with_sd.values()), {})
        cross = (counts[:, None] @ self.site_scores(mixed))[:, 0]
        information[:, -1, :-1] += cross
        information[:, :-1, -1] += cross
        return np.sum(counts * marginal, axis=1), scores, information


def _positive(information: Array) -> Array:
    """Flip negative curvature, so that Newton's step goes uphill."""
    strengths, directions = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    strengths = np.abs(strengths) + 1e-12
    return (directions * strengths[:, None]) @ transposed(directions)


@dataclass(frozen=True)
class SiteRegression:
    """A fit on some of the sample's rows, which predicts for all of them.

    ``along_null`` is how far each row lies along the columns that ``basis`` dropped.
    """

    fitted: FixedSites | RandomSites
    everyone: Likelihood
    sites: Array
    params: Array
    basis: Basis
    along_null: Array

    def predict(self, weights: Array | None) -> tuple[Array, Array]:
        """``eta`` and ``extra`` on every row, refitted for ``weights`` ``(draws, sites)``."""
        params = self.params[None]
        if weights is not None and len(self.params):
            size = int(np.clip(_CELLS // len(self.fitted.sites), 1, 16))
            params = np.vstack(
                [
                    maximize(self.fitted.evaluate, self.params, block + ANCHOR, 1e-3, 1e-6)[0]
                    for block in np.split(weights, range(size, len(weights), size))
                ]
            )
        intercepts, own = self.fitted.intercepts(params)
        eta, extra = self.everyone.predict(own)
        return eta + intercepts[:, self.sites], extra


def fit_site_regression(
    family: Family,
    matrix: Matrix,
    y: Array,
    weights: Array,
    sites: Array,
    *,
    random: bool,
    rows: Array,
    title: str,
    response: str,
) -> SiteRegression:
    """A logit, probit or linear model on ``rows``, which must include every site."""
    count = sites.max() + 1
    if isinstance(family, Gaussian):
        y = (y - y.mean()) / y.std()  # only density ratios are used, so the units are free
    if random:
        pooled = fit_regression(
            family, matrix, y, weights, title=title, response=response, rows=rows
        )
        everyone, along_null = pooled.on(matrix, y, None)
        basis = pooled.basis
        family = Gaussian() if isinstance(family, Gaussian) else family
        data, start = replace(pooled.data, family=family), np.append(pooled.params, 0.3)
    else:
        sizes = np.bincount(sites[rows], minlength=count)[:, None]
        centres = group_sums(matrix.values[rows], sites[rows], count) / sizes
        within = matrix.values - centres[sites]
        within[np.abs(within) <= 1e-12 * np.abs(matrix.values).max(axis=0)] = 0
        basis = find_basis(replace(matrix, values=within), rows)
        values, offset = basis.project(within)
        along_null = within @ basis.null
        start = np.zeros(values.shape[1] + len(family.extra_names))
        if isinstance(family, Gaussian):
            family = Gaussian(1 - (values.shape[1] + count) / len(rows))
        everyone = Likelihood(Rows(values), y, offset, family)
        data = Likelihood(Rows(values[rows]), y[rows], offset[rows], family)
    fitted = (RandomSites if random else FixedSites)(data, sites[rows], count, weights[rows])
    params = start
    if len(start):
        params = maximize(fitted.evaluate, start, np.ones((1, count)), 1e-10, 1e-6)[0][0]
    if not np.isfinite(params).all() or (family.categories and np.abs(params).max(initial=0) > 12):
        raise MediationError(
            f"With an intercept for each site, {title} does not converge or has separation. Use "
            "fewer covariates, Multisite(propensity='pooled') for the mediator, or "
            "randomized=True for a randomized treatment."
        )
    return SiteRegression(fitted, everyone, sites, params, basis, along_null)
