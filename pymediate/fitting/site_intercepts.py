"""Regressions with a fixed or a random intercept for each site, in time linear in the sites.

Row i of site j has the predictor eta_i + a_j, and l_j(a) = sum_i w_i l(y_i; eta_i + a) is that
site's log-likelihood. A resample gives each whole site a count c_j. Newton-Raphson maximises

    fixed intercepts:   sum_j c_j max_a l_j(a)                                (profile likelihood)
    random intercepts:  sum_j c_j log integral of exp(l_j(sigma u)) phi(u) du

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
from pymediate.fitting.cross_products import CrossProducts, group_sum_matrix
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.newton import Curvature, maximize
from pymediate.fitting.regression import ANCHOR, fit_regression

NODE_COUNT = 10
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(NODE_COUNT)
_CELLS = 2**19  # rows times draws, in one block of refits
_LONGEST_MOVE = 1.5  # of an intercept, in one step towards its mode
_MODE_TOLERANCE = 1e-5
_START_SD = 0.3
_DIVERGED = 12  # a parameter this large in a logit or probit means separation
# For ``maximize``. The modes' own error makes the objective noisy.
_FIT_TOLERANCE, _REFIT_TOLERANCE, SLACK = 1e-10, 1e-3, 1e-6


class SiteLikelihood:
    """Sums by site, for both likelihoods. ``sites`` ``(rows,)`` are codes below ``count``."""

    def __init__(self, data: Likelihood, sites: Array, count: int, weights: Array) -> None:
        self.data, self.sites, self.count, self.weights = data, sites, count, weights
        width = data.rows.width
        cells = sites[:, None] * width + np.arange(width)
        self._sum = group_sum_matrix(sites, count, weights)
        self._cross = group_sum_matrix(cells, count * width, data.rows.values * weights[:, None])

    def by_site(self, values: Array) -> Array:
        """Weighted sums: ``(draws, rows)`` to ``(draws, sites)``."""
        return (self._sum @ values.T).T

    def design_by_site(self, values: Array) -> Array:
        """Weighted sums of ``values`` times the design: ``(draws, sites, width)``."""
        return (self._cross @ values.T).T.reshape(len(values), self.count, self.data.rows.width)

    def derivatives(self, eta: Array, extra: Array, intercepts: Array) -> Derivatives:
        return self.data.family.derivatives(self.data.y, eta + intercepts[:, self.sites], extra)

    def modes(
        self, eta: Array, extra: Array, sd: Array, prior_precision: float
    ) -> tuple[Array, Array]:
        """The maximiser u of l_j(sd u) - prior_precision u^2 / 2, and minus the second derivative
        there.

        Both are ``(draws, sites)``. It is Newton's method in every site at once, with bounded
        steps.
        """
        u = np.zeros((eta.shape[1], self.count))
        if not prior_precision:
            u -= self.by_site(eta[0]) / self._sum.sum(axis=1)
        bound = np.inf if self.data.family.identity_link else _LONGEST_MOVE / (np.abs(sd) + 1e-9)
        for round_number in range(100):
            row = self.derivatives(eta, extra, sd * u)
            curvature = sd**2 * self.by_site(row.second[0, 0]) + prior_precision + TINY
            step = (sd * self.by_site(row.first[0]) - prior_precision * u) / curvature
            limit = bound / (1 + round_number / 10)  # shrinking, so that no cycle can last
            u += np.clip(step, -limit, limit)
            if self.data.family.identity_link or not (np.abs(step) > _MODE_TOLERANCE).any():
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
    """The profile likelihood: every site's intercept is at its own maximum.

    Its gradient is the ordinary one at those intercepts. Its information is the Schur complement
    X'WX - sum_j c_j t_j t_j' / h_j, where W holds the rows' working weights, t_j
    (``cross_information``) is the sum of W x over site j, and h_j is the sum of W.
    """

    def intercepts(self, params: Array) -> tuple[Array, Array]:
        """The sites' intercepts, and the parameters of the regression proper."""
        return self.modes(*self.data.predict(params), np.ones((1, 1)), 0.0)[0], params

    def evaluate(self, params: Array, counts: Array, _: Curvature) -> tuple[Array, Array, Array]:
        row = self.derivatives(*self.data.predict(params), self.intercepts(params)[0])
        log_likelihood = np.sum(counts * self.by_site(row.value), axis=1)
        gradient = (counts[:, None] @ self.site_scores(row))[:, 0]
        information = self.information(dict(row.second), counts)
        cross_information = self.design_by_site(row.second[0, 0])
        inverse_information = counts / (self.by_site(row.second[0, 0]) + TINY)
        width = self.data.rows.width
        information[:, :width, :width] -= (
            transposed(cross_information) * inverse_information[:, None]
        ) @ cross_information
        return log_likelihood, gradient, _positive_definite(information)


class RandomSites(SiteLikelihood):
    """Normal intercepts sigma u, integrated out by adaptive Gauss-Hermite quadrature.

    The nodes z_k and weights v_k of the rule for exp(-z^2 / 2) are moved to each site's posterior
    mode m_j and scaled by its curvature h_j (Liu and Pierce 1994). Apart from a constant factor,

        u_jk = m_j + z_k / sqrt(h_j)
        L_j  = sum_k v_k exp(z_k^2 / 2 + l_j(sigma u_jk) - u_jk^2 / 2) / sqrt(h_j)

    The terms of L_j, scaled to sum to one, are the posterior weights of the nodes. With s and H the
    score and the information of l_j(sigma u) at a given u, the site's score is E[s] and its
    information E[H] - Var[s] under those weights (Louis 1982). sigma is the last parameter; it acts
    as the coefficient of a covariate u.
    """

    def intercepts(self, params: Array) -> tuple[Array, Array]:
        """The posterior modes of the intercepts, and the parameters without sigma."""
        fixed, sd = params[:, :-1], params[:, -1:]
        return sd * self.modes(*self.data.predict(fixed), sd, 1.0)[0], fixed

    def evaluate(self, params: Array, counts: Array, _: Curvature) -> tuple[Array, Array, Array]:
        log_likelihood, scores, information = self.integrated(params, counts)
        return log_likelihood, (counts[:, None] @ scores)[:, 0], _positive_definite(information)

    def integrated(self, params: Array, counts: Array) -> tuple[Array, Array, Array]:
        """sum_j c_j log L_j, each site's score ``(draws, sites, q)``, and the information.

        ``points``, ``log_terms`` and ``posterior`` are ``(nodes, draws, sites)``.
        """
        eta, extra = self.data.predict(params[:, :-1])
        sd = params[:, -1:]
        mode, curvature = self.modes(eta, extra, sd, 1.0)
        points = mode + _NODES[:, None, None] / np.sqrt(curvature)
        rows = [self.derivatives(eta, extra, sd * u) for u in points]
        log_terms = np.stack([self.by_site(row.value) for row in rows]) - points**2 / 2
        log_terms += (np.log(_NODE_WEIGHTS) + _NODES**2 / 2)[:, None, None] - np.log(curvature) / 2
        log_marginal = special.logsumexp(log_terms, axis=0)
        posterior = np.exp(log_terms - log_marginal)

        # Louis's identity: the expected information less the variance of the scores.
        size = params.shape[1]
        scores = np.zeros((len(params), self.count, size))
        information = np.zeros((len(counts), size, size))
        second = {key: np.zeros(eta.shape[1:]) for key in rows[0].second}
        with_sd = {key: np.zeros(eta.shape[1:]) for key in second if key[0] == 0}
        for row, u, node_weight in zip(rows, points, posterior, strict=True):
            sd_score = (u * self.by_site(row.first[0]))[:, :, None]
            score = np.concatenate([self.site_scores(row), sd_score], axis=2)
            scores += node_weight[:, :, None] * score
            information -= (transposed(score) * (counts * node_weight)[:, None]) @ score
            row_weight, row_weight_u = node_weight[:, self.sites], (node_weight * u)[:, self.sites]
            for key in second:
                second[key] += row_weight * row.second[key]
            for key in with_sd:
                with_sd[key] += row_weight_u * row.second[key]
            sd_information = counts * node_weight * u**2 * self.by_site(row.second[0, 0])
            information[:, -1, -1] += sd_information.sum(axis=1)
        information += (transposed(scores) * counts[:, None]) @ scores
        information[:, :-1, :-1] += self.information(second, counts)
        # The cross terms with sigma are sums by site of the same form as the scores.
        cross_terms = Derivatives(log_marginal, list(with_sd.values()), {})
        cross = (counts[:, None] @ self.site_scores(cross_terms))[:, 0]
        information[:, -1, :-1] += cross
        information[:, :-1, -1] += cross
        return np.sum(counts * log_marginal, axis=1), scores, information


def _positive_definite(information: Array) -> Array:
    """The matrix with its eigenvalues made positive, so that Newton's step goes uphill."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    eigenvalues = np.abs(eigenvalues) + 1e-12
    return (eigenvectors * eigenvalues[:, None]) @ transposed(eigenvectors)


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
                    maximize(
                        self.fitted.evaluate, self.params, block + ANCHOR, _REFIT_TOLERANCE, SLACK
                    )[0]
                    for block in np.split(weights, range(size, len(weights), size))
                ]
            )
        intercepts, fixed = self.fitted.intercepts(params)
        eta, extra = self.everyone.predict(fixed)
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
        data, start = replace(pooled.data, family=family), np.append(pooled.params, _START_SD)
    else:
        sizes = np.bincount(sites[rows], minlength=count)[:, None]
        site_means = group_sums(matrix.values[rows], sites[rows], count) / sizes
        within = matrix.values - site_means[sites]
        within[np.abs(within) <= 1e-12 * np.abs(matrix.values).max(axis=0)] = 0
        basis = find_basis(replace(matrix, values=within), rows)
        values, offset = basis.project(within)
        along_null = within @ basis.null
        start = np.zeros(values.shape[1] + len(family.extra_names))
        if isinstance(family, Gaussian):
            family = Gaussian(1 - (values.shape[1] + count) / len(rows))
        everyone = Likelihood(CrossProducts(values), y, offset, family)
        data = Likelihood(CrossProducts(values[rows]), y[rows], offset[rows], family)
    fitted = (RandomSites if random else FixedSites)(data, sites[rows], count, weights[rows])
    params = start
    if len(start):
        params = maximize(fitted.evaluate, start, np.ones((1, count)), _FIT_TOLERANCE, SLACK)[0][0]
    if not np.isfinite(params).all() or (
        family.categories and np.abs(params).max(initial=0) > _DIVERGED
    ):
        raise MediationError(
            f"With an intercept for each site, {title} does not converge or has separation. Use "
            "fewer covariates, Multisite(propensity='pooled') for the mediator, or "
            "randomized=True for a randomized treatment."
        )
    return SiteRegression(fitted, everyone, sites, params, basis, along_null)
