"""A fit as weighted least squares, with a guess at its errors' covariance: the working model.

Bell and McCaffrey (2002) judge a sandwich by how it would behave under such a guess, and
``leverage.py`` does so with these models. Here, as in Imbens and Kolesár (2016), the rows of a
cluster are equally correlated. A row's sampling weight or total is taken to say nothing of its
variance, which is the cautious choice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymediate.arrays import Array, residualize, row_chunks, transposed
from pymediate.design.sample import Sample
from pymediate.fitting.cross_products import CrossProducts, group_sum_matrix
from pymediate.fitting.multilevel.group_level import GroupLevelRegression
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.regression import Regression
from pymediate.fitting.survival.cox import CoxRegression

_SINGULAR = 1e-10  # an eigenvalue of the information, as a share of the largest
_LEAST_CURVATURE = 1e-14  # of a row's log density, as a share of the largest
_LARGE_UNIT = 50  # rows
_FULL_LEVERAGE = 1 - 1e-4  # beyond this a unit is fitted exactly, and has no residual to enlarge


@dataclass(frozen=True)
class WorkingModel:
    """Least squares on ``Z = diag(root_weights) design``, which is ``(rows, p)``.

    Let W W' = (Z' Z + penalty)^-1 and Q = Z W, so that the hat matrix is H = Q Q'. The error of a
    combination c' beta of the coefficients is then l' e, with the loadings l = Q W' c. Within a
    unit, the rows' errors e have the covariance

        Phi = diag(sd) ((1 - correlation) I + correlation 1 1') diag(sd).

    ``residuals`` estimate e; they are None where the model only stands in for an estimator.
    ``units`` number the rows' units, of which the whole data have ``unit_count``.
    """

    design: Array
    root_weights: Array
    sd: Array
    correlation: float
    residuals: Array | None
    units: Array
    unit_count: int
    penalty: Array | float = 0.0

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return group_sum_matrix(self.units, self.unit_count)

    def by_unit(self, values: Array) -> Array:
        """``(rows, k)`` summed to ``(units, k)``."""
        return self._summing @ values

    @cached_property
    def _whitening(self) -> Array:
        """W: ``(p, rank)``."""
        return _inverse_root(self.design, self.root_weights, self.penalty)

    def coordinates(self, slopes: Array) -> Array:
        """u = W' c, ``(rank, k)``, from the ``slopes`` c ``(p, k)``. The loadings are Q u."""
        return self._whitening.T @ slopes

    def unit_variances(self, slopes: Array) -> Array:
        """Each unit's ``l' Phi l``, with the loadings ``l = Q u``: ``(units, k)``."""
        direction = self._whitening @ self.coordinates(slopes)
        if self._has_large_units:
            return np.asarray(np.sum(direction * (self._unit_covariances @ direction), axis=1))
        loadings = self.root_weights[:, None] * (self.design @ direction)
        return self.by_unit(loadings * self.times_covariance(loadings))

    @property
    def _has_large_units(self) -> bool:
        """Whether a p-by-p matrix for each unit is much less than its rows."""
        return len(self.units) > self.unit_count * max(4 * self.design.shape[1], _LARGE_UNIT)

    @cached_property
    def _unit_covariances(self) -> Array:
        """``Z' Phi Z`` within each unit: ``(units, p, p)``."""
        width, scale = self.design.shape[1], self.sd * self.root_weights
        covariances, ends = (
            np.zeros((self.unit_count, width, width)),
            np.cumsum(np.bincount(self.units)),
        )
        for unit, rows in enumerate(np.split(np.argsort(self.units, kind="stable"), ends[:-1])):
            if len(rows):
                scaled = scale[rows, None] * self.design[rows]
                shared = np.outer(scaled.sum(axis=0), scaled.sum(axis=0))
                covariances[unit] = (
                    1 - self.correlation
                ) * scaled.T @ scaled + self.correlation * shared
        return covariances

    def largest_share(self) -> float:
        """A bound on any unit's share of the variance of any combination of the coefficients.

            min(1, max_g (1 + (n_g - 1) rho) h_g / (1 - rho)).

        Here h_g is the sum of the leverages of unit g's n_g rows in diag(sd) Z, and rho is the
        ``correlation``, which multiplies a variance by between 1 - rho and 1 + (n_g - 1) rho.
        """
        root = self.sd * self.root_weights
        whitening, leverage = _inverse_root(self.design, root), root**2
        for part in row_chunks(len(root), min(len(whitening), 32)):
            leverage[part] *= np.sum((self.design[part] @ whitening) ** 2, axis=1)
        design_effect = 1 + (np.bincount(self.units) - 1) * self.correlation
        largest = float(np.max(design_effect * np.bincount(self.units, leverage)))
        return largest / max(1 - self.correlation, largest)

    def times_covariance(self, values: Array) -> Array:
        """``Phi @ values``, for ``(rows, k)``."""
        scaled = self.sd[:, None] * values
        if self.correlation:
            shared = self.by_unit(scaled)[self.units]
            scaled = (1 - self.correlation) * scaled + self.correlation * shared
        return self.sd[:, None] * scaled

    @cached_property
    def basis(self) -> Array:
        """``Q``: ``(rows, rank)``."""
        return self.root_weights[:, None] * (self.design @ self._whitening)

    @cached_property
    def score_covariance(self) -> Array:
        """``Q' Phi Q``."""
        return self.basis.T @ self.times_covariance(self.basis)

    @cached_property
    def adjusted_basis(self) -> Array:
        """``(I - Q_g Q_g')^(-1/2) Q_g`` for each unit g: the adjustment of CR2 and HC2.

        The leverages are the squared singular values of ``Q_g``, so no matrix is larger than that.
        """
        adjusted, sizes = np.empty_like(self.basis), np.bincount(self.units)[self.units]
        order = np.argsort(self.units, kind="stable")
        for size in np.unique(sizes):
            rows = order[sizes[order] == size].reshape(-1, size)
            blocks = self.basis[rows]  # (units of this size, size, rank)
            if size == 1:
                adjusted[rows] = blocks * _enlargement(np.sum(blocks**2, axis=2, keepdims=True))
            else:
                left, singular, right = np.linalg.svd(blocks, full_matrices=False)
                adjusted[rows] = left * (singular * _enlargement(singular**2))[:, None] @ right
        return adjusted


def _inverse_root(design: Array, root_weights: Array, penalty: Array | float = 0.0) -> Array:
    """W, ``(p, rank)``, with W W' the pseudo-inverse of Z' Z + penalty."""
    information = CrossProducts(design).gram(root_weights[None] ** 2)[0] + penalty
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    kept = eigenvalues > _SINGULAR * eigenvalues[-1]
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _enlargement(leverage: Array) -> Array:
    """1 / sqrt(1 - h) for the leverage h, and zero where a unit is fitted exactly."""
    return (leverage < _FULL_LEVERAGE) / np.sqrt(1 - np.minimum(leverage, _FULL_LEVERAGE))


def of_regression(
    model: Regression, units: Array, unit_count: int
) -> list[tuple[WorkingModel, Array]]:
    """A working model for each linear predictor: the last step of reweighted least squares.

    With w_i a row's weight, s_i the slope of its log density in the predictor, and c_i minus the
    second derivative,

        root_weights_i = sqrt(w_i c_i),    residuals_i = s_i sqrt(w_i / c_i),
        sd_i = sqrt(w_i variance),

    where the variance and the correlation are those of ``_error_moments``. Each model comes with
    the map ``(p, q)`` from slopes in the regression's parameters to slopes in its own coefficients.
    ``units`` are those of the sample's rows.
    """
    if isinstance(model, GroupLevelRegression):
        return of_regression(model.fitted, units[model.grouping.first], unit_count)
    design, width = model.data.rows.values, model.data.rows.width
    identity = np.eye(len(model.params))
    if isinstance(model, MixedRegression):
        return [(_of_mixed(model, units, unit_count), identity[:width])]
    maps = [identity[j * width : (j + 1) * width] for j in range(model.family.predictors)]
    penalty: Array | float = 0.0
    if model.data.penalty is not None:
        extra = model.params[model.data.coefficient_count :]
        penalty = model.data.penalty / model.family.dispersion(extra)
    if not model.family.has_intercept:  # lowering every threshold is raising an intercept
        design = np.column_stack([np.asarray(design), np.ones(len(model.weights))])
        maps = [np.vstack([maps[0], -identity[width:].sum(axis=0)])]
        penalty = np.pad(penalty, (0, 1)) if np.ndim(penalty) else penalty
    units, root_prior, working_models = units[model.members], np.sqrt(model.weights), []
    for scores, curvature, mapping in zip(*_derivatives(model), maps, strict=True):
        root = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE * curvature.max()))
        variance, correlation = _error_moments(scores, root, units)
        sd, pearson = root_prior * np.sqrt(variance), root_prior * scores / root
        working = WorkingModel(
            design, root_prior * root, sd, correlation, pearson, units, unit_count, penalty
        )
        working_models.append((working, mapping))
    return working_models


def _derivatives(model: Regression) -> tuple[Array, Array]:
    """``(predictors, rows)`` each: the slope of a row's log density, and minus its curvature."""
    if isinstance(model, CoxRegression):  # as the Poisson regression that has the same fit
        martingale = model.row_scores()
        return martingale, model.fit.partial.sets.events - martingale
    data, count = model.data, model.family.predictors
    scores, curvature = np.empty((2, count, data.rows.count))
    for part in row_chunks(data.rows.count, 1):
        row = model.family.derivatives(data.y[part], *data.predict(model.params[None], part))
        for j in range(count):
            scores[j, part], curvature[j, part] = row.first[j], row.second[j, j]
    return scores, curvature


def _error_moments(scores: Array, root: Array, units: Array) -> tuple[float, float]:
    """The variance of the Pearson residuals ``scores / root``, and their correlation in units.

        variance = sum_i s_i^2 / sum_i root_i^2,
        correlation = P(s) / (variance P(root)),    P(x) = sum_g n_g^-2 sum_(i != j in g) x_i x_j.

    The correlation is kept between 0 and 1. Dividing by n_g^2 makes large and small units count
    alike, since the fit draws a large one's mean residual towards zero.
    """
    variance = float(scores @ scores / (root @ root))
    sizes = np.bincount(units)
    if sizes.max() == 1 or not variance:
        return variance, 0.0
    observed, possible = (
        np.sum((np.bincount(units, x) ** 2 - np.bincount(units, x**2)) / np.maximum(sizes, 1) ** 2)
        for x in (scores, root)
    )
    return variance, float(np.clip(observed / (possible * variance), 0, 1))


def _of_mixed(model: MixedRegression, units: Array, unit_count: int) -> WorkingModel:
    """Generalized least squares, whose own covariance ``V`` is the working one.

    Each unit becomes p rows: a square root of its information ``X' V^-1 X``.
    """
    design = np.asarray(model.data.rows.values)
    present, codes = np.unique(units, return_inverse=True)
    total, times_inverse_covariance = (
        group_sum_matrix(codes, len(present)),
        model.maximum.times_inverse_covariance(design),
    )
    information = np.stack(
        [total @ (times_inverse_covariance * column[:, None]) for column in design.T], axis=1
    )
    eigenvalues, eigenvectors = np.linalg.eigh(information)  # (units, p), (units, p, p)
    root = np.sqrt(np.maximum(eigenvalues, _SINGULAR * eigenvalues.max())).ravel()
    rows = transposed(eigenvectors)
    scores = rows @ (total @ (design * model.row_scores().T))[:, :, None]
    return WorkingModel(
        rows.reshape(len(root), -1),
        root,
        np.ones(len(root)),
        0.0,
        scores.ravel() / root,
        np.repeat(present, design.shape[1]),
        unit_count,
    )


def of_treatment(sample: Sample) -> tuple[WorkingModel, Array]:
    """The regression on the treatment alone, with the slopes ``(p, 1)`` of its effect.

    It stands in for an estimator that is no smooth function of regressions, such as one that
    weights. Its correlation is the largest among the mediators and the outcome.
    """
    if sample.has_arms:
        design = np.equal.outer(sample.arm, [0, 1, -1]).astype(float)
        slopes = np.array([[-1.0], [1.0], [0.0]])
    else:
        dose = sample.data.numbers(sample.treatment)
        design = np.column_stack([np.ones(len(dose)), (dose - dose.mean()) / dose.std()])
        slopes = np.array([[0.0], [1.0]])
    correlation = 0.0
    for equation in sample.formulas.equations if sample.sampling.unit_grouping else ():
        errors = residualize(equation.response.values.astype(float), design)
        correlation = max(
            correlation, _error_moments(errors, np.ones(len(errors)), sample.sampling.units)[1]
        )
    root = np.sqrt(sample.weights)
    working = WorkingModel(
        design, root, root, correlation, None, sample.sampling.units, sample.sampling.unit_count
    )
    return working, slopes
