"""Choose the smoothness of ``s(...)`` terms by restricted maximum likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.basis import Basis
from pymediate.fitting.likelihood import Likelihood

_MOST_ROUNDS = 200


def choose_penalty(
    data: Likelihood, basis: Basis, start: Array, weights: Array
) -> tuple[Likelihood, Array]:
    """The likelihood with its penalty, and a start near its maximum.

    Each strength is set in turn to its degrees of freedom over its roughness (Fellner-Schall).
    """
    groups = [column.penalty for column in basis.kept_columns]
    bends = [
        basis.transform[basis.kept[[group == name for group in groups]]]
        for name in dict.fromkeys(filter(None, groups))
    ]
    if not bends:
        return data, start
    forms = [bend.T @ bend for bend in bends]
    natural = np.array([data.rows.count / np.trace(form) for form in forms])
    strengths, params, count = natural.copy(), start, data.coefficient_count
    for _ in range(_MOST_ROUNDS):
        data = replace(data, penalty=np.tensordot(strengths, forms, 1))
        fitted = data.fit(params, weights[None], 1e-10)
        if not np.isfinite(fitted).all():
            break
        params = fitted[0]
        covariance = np.linalg.inv(data.evaluate(fitted, weights[None])[2][0, :count, :count])
        coefficients, extra = data.split(fitted)
        dispersion = np.squeeze(data.family.dispersion(extra))
        updated = strengths.copy()
        for j, (bend, form) in enumerate(zip(bends, forms, strict=True)):
            shrunk = np.sum(covariance * np.kron(np.eye(len(coefficients)), form))
            freedom = len(bend) * len(coefficients) - strengths[j] * shrunk / dispersion
            roughness = np.sum((coefficients @ bend.T) ** 2) + TINY
            updated[j] = dispersion * max(freedom, 1e-12) / roughness
        updated = np.clip(updated, natural * 1e-6, natural * 1e7)
        if np.abs(np.log(updated / strengths)).max() < 1e-6:
            break
        strengths = updated
    return data, params
