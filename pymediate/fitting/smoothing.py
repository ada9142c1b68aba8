"""The smoothing parameters of ``s(...)`` terms, by restricted maximum likelihood (REML).

The coefficients b maximise l(b) - sum_j lambda_j b'S_j b / (2 phi), where phi is the family's
dispersion. Smooth j has the penalty S_j = D_j'D_j, and D_j b are its penalised coefficients in the
design's own columns. The generalised Fellner-Schall update (Wood and Fasiolo 2017) alternates that
fit with

    lambda_j <- phi [rank(S_j) - lambda_j tr(V S_j) / phi] / (b'S_j b)

where V is the inverse of the coefficients' penalised information. The term in brackets is the
effective degrees of freedom of the penalised part of the smooth. If a family has several
predictors, they share each lambda_j, and the ranks, traces and quadratic forms are summed.

For a Gaussian family, phi in this search is RSS / (n - p), where p counts every column of the
design. Exact REML would count the effective degrees of freedom, and give a slightly smaller lambda.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.basis import Basis
from pymediate.fitting.likelihood import Likelihood

_MOST_ROUNDS = 200
_TOLERANCE = 1e-6  # of the change in log lambda
# Lambda stays within these multiples of its start: from almost no penalty to almost a line.
_LEAST_MULTIPLE, _MOST_MULTIPLE = 1e-6, 1e7


def choose_penalty(
    data: Likelihood, basis: Basis, start: Array, weights: Array
) -> tuple[Likelihood, Array]:
    """The likelihood with its penalty sum_j lambda_j S_j, and a start near its maximum.

    ``roots`` are the D_j ``(rank, width)`` and ``penalties`` the S_j ``(width, width)``.
    """
    smooths = [column.penalty for column in basis.kept_columns]
    roots = [
        basis.transform[basis.kept[[smooth == name for smooth in smooths]]]
        for name in dict.fromkeys(filter(None, smooths))
    ]
    if not roots:
        return data, start
    penalties = [root.T @ root for root in roots]
    initial = np.array([data.rows.count / np.trace(penalty) for penalty in penalties])
    lambdas, params, count = initial.copy(), start, data.coefficient_count
    for _ in range(_MOST_ROUNDS):
        data = replace(data, penalty=np.tensordot(lambdas, penalties, 1))
        fitted = data.fit(params, weights[None], 1e-10)
        if not np.isfinite(fitted).all():
            break
        params = fitted[0]
        covariance = np.linalg.inv(data.evaluate(fitted, weights[None])[2][0, :count, :count])
        coefficients, extra = data.split(fitted)
        dispersion = np.squeeze(data.family.dispersion(extra))
        updated = lambdas.copy()
        for j, (root, penalty) in enumerate(zip(roots, penalties, strict=True)):
            trace = np.sum(covariance * np.kron(np.eye(len(coefficients)), penalty))
            effective_df = len(root) * len(coefficients) - lambdas[j] * trace / dispersion
            roughness = np.sum((coefficients @ root.T) ** 2) + TINY
            updated[j] = dispersion * max(effective_df, 1e-12) / roughness
        updated = np.clip(updated, initial * _LEAST_MULTIPLE, initial * _MOST_MULTIPLE)
        if np.abs(np.log(updated / lambdas)).max() < _TOLERANCE:
            break
        lambdas = updated
    return data, params
