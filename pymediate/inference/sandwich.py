"""Analytic covariances: of the models' parameters, and of any statistic by its influence."""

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
from pymediate.inference.fitted_model import Estimated
from pymediate.inference.plan import Plan
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Linearized, with_tails


def stacked(statistic: Statistic, sample: Sample, naive: bool = False) -> Linearized:
    """The sandwich of every estimating equation; only clusters bring a factor, G / (G - 1)."""
    root = sample.sampling.by_unit(statistic.influence(naive))
    root *= np.sqrt(cluster_factor(sample))
    found = Linearized(statistic.estimate, root, "units", freedom(sample))
    if naive:  # which exists to reproduce published figures
        return found
    found = replace(found, correction=correction_for(statistic, sample, by_model=False))
    return with_tails(found, statistic.heavy_tails())


def unit_influences(models: Sequence[Estimated], sample: Sample) -> Iterator[Array]:
    """On all the models' parameters, for some of the independent units at a time."""
    if sample.sampling.groups:
        yield sample.sampling.by_unit(np.hstack([model.influence(slice(None)) for model in models]))
        return
    for part in row_chunks(len(sample), 8):
        yield np.hstack([model.influence(part) for model in models])


def model_root(statistic: ModelStatistic, sample: Sample | None = None) -> Array:
    """``root`` for the covariance that each model gives itself.

    Between ``correlated`` models it has the correlations of their influences, which need the
    ``sample``.
    """
    models = statistic.models
    root = _own_root(models)
    joined = [model for model in models if model.correlated]
    if len(joined) < 2:
        return root
    assert sample is not None
    sandwich = sum(block.T @ block for block in unit_influences(joined, sample))
    # A little of the models' own covariance settles directions that no residual bears on.
    sandwich = sandwich + 1e-6 * linalg.block_diag(*(model.covariance for model in joined))
    ends = np.cumsum([len(model.params) for model in joined])
    own = [slice(end - len(model.params), end) for model, end in zip(joined, ends, strict=True)]
    whitening = linalg.block_diag(*(np.linalg.inv(_cholesky(sandwich[j, j])) for j in own))
    places = np.repeat([model.correlated for model in models], [len(m.params) for m in models])
    correlation = np.eye(len(root))
    correlation[np.ix_(places, places)] = whitening.T @ sandwich @ whitening
    return _cholesky(correlation) @ root


def _own_root(models: Sequence[Estimated]) -> Array:
    """A block for each model, or for two where one is fitted given the other's estimates."""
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
    """``root`` with ``root.T @ root`` the covariance of all the models' parameters, and its space.

    A model appended to the list leaves the earlier models' part unchanged.
    """
    models, rows = statistic.models, len(sample)
    if not plan.robust:
        return model_root(statistic, sample), plan.stream
    clusters = cluster_count(sample)
    sizes = [len(model.params) for model in models]
    # Fixed effects within clusters cost nothing.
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
    """The delta method with the covariates fixed; for linear models, Sobel's error."""
    root, space = parameter_root(statistic, sample, plan)
    correction = correction_for(statistic, sample, by_model=True) if plan.robust else None
    root = root @ statistic.jacobian
    return Linearized(statistic.estimate, root, space, freedom(sample), correction)


def from_covariance(estimate: Array, covariance: Array) -> Linearized:
    scale = np.sqrt(np.maximum(np.diag(covariance), TINY))
    strengths, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    return Linearized(estimate, (directions * np.sqrt(np.maximum(strengths, 0))).T * scale, None)


def _cholesky(covariance: Array) -> Array:
    """The upper factor; the small ridge lets through a covariance of less than full rank."""
    ridge = np.diag(1e-11 * np.diag(covariance) + TINY)
    return np.linalg.cholesky((covariance + covariance.T) / 2 + ridge).T
