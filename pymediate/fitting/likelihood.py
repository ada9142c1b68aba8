"""A family's weighted log-likelihood on one design, with its gradient and information.

Predictor j of row i is eta_ij = x_i'b_j + offset_i. With the family's log density l_i, its
dispersion phi and any smoothness penalty S,

    log-likelihood      = sum_i w_i l_i - sum_j b_j'S b_j / (2 phi)
    gradient in b_j     = sum_i w_i (dl_i/deta_j) x_i - S b_j / phi
    information (j, k)  = sum_i w_i (-d2l_i/deta_j deta_k) x_i x_i' + 1(j = k) S / phi

The same sums hold for an extra parameter, with 1 in the place of x_i. The penalty is not
differentiated in phi.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymediate.arrays import Array, row_chunks, transposed
from pymediate.families.base import Family
from pymediate.families.gaussian import Gaussian
from pymediate.families.quantile import Quantile
from pymediate.fitting.cross_products import Observations
from pymediate.fitting.least_squares import least_squares
from pymediate.fitting.newton import Curvature, maximize
from pymediate.fitting.quantile import fit_quantiles

_PERFECT_FIT = -1e-3  # a log-likelihood above this means that every row is predicted perfectly
_MOST_COUPLING = 0.2  # the share of an extra's information that the coefficients may explain
_RIDGE = 1e-15  # per row; keeps the information invertible under separation


@dataclass(frozen=True)
class Likelihood(Observations):
    """Parameters are ``(draws, q)``: each predictor's coefficients, then the family's extras."""

    family: Family

    @property
    def coefficient_count(self) -> int:
        return self.family.predictors * self.rows.width

    @property
    def offset_shares(self) -> Any:
        """How much of the offset each predictor takes."""
        return 1.0

    def split(self, params: Array) -> tuple[Array, Array]:
        """Coefficients ``(predictors, draws, width)`` and extras ``(extras, draws, 1)``."""
        count = self.coefficient_count
        coefficients = params[:, :count].reshape(len(params), self.family.predictors, -1)
        return coefficients.swapaxes(0, 1), params[:, count:].T[:, :, None]

    def predict(self, params: Array, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """``eta`` and ``extra``, as the family takes them."""
        coefficients, extra = self.split(params)
        eta = coefficients @ self.rows.values[rows].T
        if (offset := self.offset[rows]).any():
            eta += offset * self.offset_shares
        return eta, extra

    def log_density(self, params: Array) -> Array:
        """``(draws, rows)``."""
        density = np.empty((len(params), self.rows.count))
        for part in row_chunks(self.rows.count, len(params)):
            density[:, part] = self.family.log_density(self.y[part], *self.predict(params, part))
        return density

    def scores(self, params: Array, rows: slice | Array) -> Array:
        """Each row's gradient at one parameter vector: ``(rows, q)``."""
        first = self.family.derivatives(self.y[rows], *self.predict(params[None], rows)).first
        design, count = self.rows.values[rows], self.family.predictors
        return np.hstack([s.T * design for s in first[:count]] + [s.T for s in first[count:]])

    def evaluate(
        self, params: Array, weights: Array, curvature: Curvature = "exact"
    ) -> tuple[Array, Array, Array]:
        """The log-likelihood ``(draws,)``, its gradient ``(draws, q)`` and the observed information
        ``(draws, q, q)``.

        A ``curvature`` of "rough" gives the information in single precision, and "none" leaves it
        empty.
        """
        needs_information = curvature != "none"
        gram = self.rows.rough_gram if curvature == "rough" else self.rows.gram
        draws, size, count = len(weights), params.shape[1], self.family.predictors
        width = self.rows.width
        blocks = [slice(i * width, (i + 1) * width) for i in range(count)]
        blocks += [slice(j, j + 1) for j in range(count * width, size)]
        log_likelihood, gradient = np.zeros(draws), np.zeros((draws, size))
        information = np.zeros((draws if needs_information else 0, size, size))
        for part in row_chunks(self.rows.count, draws // 4):
            row = self.family.derivatives(self.y[part], *self.predict(params, part))
            weight, design = weights[:, part], self.rows.values[part]
            # d: draws, n: rows
            log_likelihood += np.einsum(
                "dn,dn->d", weight, np.broadcast_to(row.value, weight.shape)
            )
            for i, score in enumerate(row.first):
                gradient[:, blocks[i]] += _total(weight * score, design if i < count else None)
            for (i, j), second in row.second.items() if needs_information else ():
                if j < count:
                    block = gram(weight * second, part)
                else:
                    block = _total(weight * second, design if i < count else None)[:, :, None]
                information[:, blocks[i], blocks[j]] += block
                if i != j:
                    information[:, blocks[j], blocks[i]] += transposed(block)
        if self.penalty is not None:
            coefficients, extra = self.split(params)
            scale = 1 / np.reshape(self.family.dispersion(extra), (-1, 1))
            for span, beta in zip(blocks, coefficients, strict=False):
                penalty_gradient = beta @ self.penalty * scale
                log_likelihood -= np.sum(penalty_gradient * beta, axis=1) / 2
                gradient[:, span] -= penalty_gradient
                if needs_information:
                    information[:, span, span] += self.penalty * scale[:, :, None]
        return log_likelihood, gradient, information

    def fit(self, start: Array, weights: Array, tolerance: float, resampled: bool = False) -> Array:
        """The maximum for each row of ``weights``, NaN where there is none.

        A separated resample fails. A separated sample keeps its parameters, which show the cause.
        """
        with np.errstate(all="ignore"):
            if isinstance(self.family, Gaussian):
                return least_squares(self.family.retained, self, start, weights)
            if isinstance(self.family, Quantile):
                return fit_quantiles(self.family.levels, self, start, weights)
        params, log_likelihood = maximize(self._newton_objective, start, weights, tolerance)
        if self.family.categories and resampled:
            params[log_likelihood > _PERFECT_FIT] = np.nan  # complete separation
        return params

    def _newton_objective(
        self, params: Array, weights: Array, curvature: Curvature
    ) -> tuple[Array, Array, Array]:
        """``evaluate``, with the information altered so that Newton's step goes uphill."""
        log_likelihood, gradient, information = self.evaluate(params, weights, curvature)
        diagonal = np.einsum("dii->di", information)  # d: draws, i: parameters; a writable view
        if information.size and not self.family.concave:
            count = self.coefficient_count
            # Far from the maximum the curvature may have any sign. There the extras take a bounded
            # step of their own, apart from the coefficients, to which they are nearly orthogonal.
            bounded = np.maximum(np.abs(diagonal), np.abs(gradient) / 2)[:, count:]
            coupling = np.sum(
                information[:, :count, count:] ** 2 / diagonal[:, :count, None], axis=1
            )
            far = ((bounded != diagonal[:, count:]) | (coupling > _MOST_COUPLING * bounded)).any(
                axis=1
            )
            information[far, :count, count:] = information[far, count:, :count] = 0
            diagonal[:, count:] = bounded
        diagonal += _RIDGE * self.rows.count
        return log_likelihood, gradient, information


@dataclass(frozen=True)
class LikelihoodWithColumns(Likelihood):
    """A likelihood whose family also reads some covariates, such as those of random slopes.

    They reach it as further predictors, ``eta[1:]`` = X c, where each c is a fixed row of
    ``columns`` ``(k, width)``. They take no offset.
    """

    columns: Array

    @property
    def offset_shares(self) -> Any:
        return np.eye(1 + len(self.columns))[0, :, None, None]

    def split(self, params: Array) -> tuple[Array, Array]:
        coefficients, extra = super().split(params)
        constant = np.repeat(self.columns[:, None], len(params), axis=1)
        return np.concatenate([coefficients, constant]), extra


def _total(weighted: Array, design: Array | None) -> Array:
    """sum_i weighted_i x_i for each draw, where x_i is 1 if there is no design."""
    return weighted.sum(axis=1, keepdims=True) if design is None else weighted @ design
