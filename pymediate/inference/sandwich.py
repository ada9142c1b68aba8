"""Analytic variances: the sandwich, robust and cluster-robust covariances, and the delta method.

A covariance V is kept as a ``root`` R with R' R = V. Throughout, psi_i is row i's influence on an
estimate, so that the estimate's error is about sum_i psi_i. For a regression it is the inverse
information times the row's score. psi_g is the sum of psi_i over the rows of unit g, which is a
cluster or a single row.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from pymediate.arrays import TINY, Array, row_chunks
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.inference.clusters import cluster_count, cluster_factor, freedom, small_sample_factor
from pymediate.inference.few_units import correction_for
from pymediate.inference.fitted_model import ParameterBlock
from pymediate.inference.plan import Plan
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Linearized, with_tails

_RIDGE = 1e-11  # as a share of each variance
_MODEL_SHARE = 1e-6  # of the models' own covariance, in the sandwich that correlates them


def stacked(statistic: Statistic, sample: Sample, naive: bool = False) -> Linearized:
    """The sandwich variance of all the statistic's estimating equations, stacked.

        V = c sum_g psi_g psi_g',    c = G / (G - 1) for G clusters, and otherwise 1.

    psi is ``statistic.influence``, ``(rows, k)``, which includes the error of every fitted model.
    With ``naive`` it takes the weights as known, and no small-sample correction is added.
    """
    root = sample.sampling.by_unit(statistic.influence(naive))
    root *= np.sqrt(cluster_factor(sample))
    uncertainty = Linearized(statistic.estimate, root, "units", freedom(sample))
    if naive:  # which exists to reproduce published figures
        return uncertainty
    uncertainty = replace(uncertainty, correction=correction_for(statistic, sample, by_model=False))
    return with_tails(uncertainty, statistic.heavy_tails())


def unit_influences(models: Sequence[ParameterBlock], sample: Sample) -> Iterator[Array]:
    """psi_g for all the models' parameters, in chunks of ``(units, parameters)``."""
    if sample.sampling.groups:
        yield sample.sampling.by_unit(np.hstack([model.influence(slice(None)) for model in models]))
        return
    for part in row_chunks(len(sample), 8):
        yield np.hstack([model.influence(part) for model in models])


def model_root(statistic: ModelStatistic, sample: Sample | None = None) -> Array:
    """The root of the model-based covariance of all the parameters: ``(parameters, parameters)``.

    Each model keeps its own covariance V_j = R_j' R_j, and models are independent unless they are
    ``correlated``. Between two such models, which need the ``sample``,

        Cov(theta_j, theta_l) = R_j' U_j'^-1 S_jl U_l^-1 R_l,

    where S = sum_g psi_g psi_g' is their joint sandwich and U_j' U_j = S_jj. So the sandwich
    supplies only the correlations. This is the package's own construction. It gives S_jl where each
    S_jj equals V_j, as under right models; otherwise it depends somewhat on the parameters' order.
    """
    models = statistic.models
    root = _block_root(models)
    correlated = [model for model in models if model.correlated]
    if len(correlated) < 2:
        return root
    assert sample is not None
    sandwich = sum(block.T @ block for block in unit_influences(correlated, sample))
    # A little of the models' own covariance settles directions that no residual bears on.
    sandwich = sandwich + _MODEL_SHARE * linalg.block_diag(
        *(model.covariance for model in correlated)
    )
    ends = np.cumsum([len(model.params) for model in correlated])
    blocks = [
        slice(end - len(model.params), end) for model, end in zip(correlated, ends, strict=True)
    ]
    whitening = linalg.block_diag(*(np.linalg.inv(_cholesky(sandwich[j, j])) for j in blocks))
    places = np.repeat([model.correlated for model in models], [len(m.params) for m in models])
    correlation = np.eye(len(root))
    correlation[np.ix_(places, places)] = whitening.T @ sandwich @ whitening
    return _cholesky(correlation) @ root


def _block_root(models: Sequence[ParameterBlock]) -> Array:
    """A Cholesky block for each model, or for two if one is fitted given the other's estimates."""
    blocks = [_cholesky(models[0].covariance)]
    for previous, model in pairwise(models):
        cross = model.with_previous if isinstance(model, Regression) else None
        if cross is None:
            blocks.append(_cholesky(model.covariance))
        else:
            both = np.block([[previous.covariance, cross], [cross.T, model.covariance]])
            blocks[-1] = _cholesky(both)
    return linalg.block_diag(*blocks)


def parameter_root(statistic: ModelStatistic, sample: Sample, plan: Plan) -> tuple[Array, Hashable]:
    """The root of the covariance of all the models' parameters, and its ``Linearized.space``.

    It is ``model_root``, unless the plan is robust. Then it is the Huber-White sandwich

        V = sum_g (D psi_g) (D psi_g)',

    where the diagonal D has the square root of each model's ``small_sample_factor``. With clusters
    the root is ``(clusters, parameters)`` with the rows D psi_g; otherwise it is V's Cholesky
    factor. A model appended to the list leaves the earlier models' part unchanged.

    The space says what the root's rows stand for: the clusters (``"units"``), or the normal scores
    of one random ``plan.stream``.
    """
    models, rows = statistic.models, len(sample)
    if not plan.robust:
        return model_root(statistic, sample), plan.stream
    clusters = cluster_count(sample)
    sizes = [len(model.params) for model in models]
    # Fixed effects within clusters use no degrees of freedom.
    factors = [small_sample_factor(sample, m.counted(sample.nested_factors)) for m in models]
    scale = np.sqrt(np.repeat(factors, sizes))
    total = np.zeros((sample.sampling.unit_count if clusters else sum(sizes), sum(sizes)))
    for part in row_chunks(rows, 8):
        influence = np.hstack([model.influence(part) for model in models]) * scale
        if clusters:
            np.add.at(total, sample.sampling.units[part], influence)
        else:
            total += influence.T @ influence
    return (total, "units") if clusters else (_cholesky(total), plan.stream)


def delta(statistic: ModelStatistic, sample: Sample, plan: Plan) -> Linearized:
    """The delta method, with the covariates fixed.

        Var(f) = J' V J,

    with J the statistic's ``jacobian`` ``(parameters, k)`` and V from ``parameter_root``. For the
    product a b of two linear models this is a^2 Var(b) + b^2 Var(a) (Sobel 1982).
    """
    root, space = parameter_root(statistic, sample, plan)
    correction = correction_for(statistic, sample, by_model=True) if plan.robust else None
    root = root @ statistic.jacobian
    return Linearized(statistic.estimate, root, space, freedom(sample), correction)


def from_covariance(estimate: Array, covariance: Array) -> Linearized:
    """Factor a given covariance through its correlations; negative eigenvalues count as zero."""
    scale = np.sqrt(np.maximum(np.diag(covariance), TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return Linearized(
        estimate, (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T * scale, None
    )


def _cholesky(covariance: Array) -> Array:
    """The upper factor; the small ridge lets through a covariance of less than full rank."""
    ridge = np.diag(_RIDGE * np.diag(covariance) + TINY)
    return np.linalg.cholesky((covariance + covariance.T) / 2 + ridge).T
