"""A fitted regression as a statsmodels result, made only when a user asks for it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.base.covtype import descriptions
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.regression.linear_model import RegressionResultsWrapper
from statsmodels.regression.quantile_regression import QuantRegResults

from pymediate.arrays import Array, group_sums
from pymediate.design.new_rows import NewRows
from pymediate.design.sample import Sample
from pymediate.families.quantile import Quantile
from pymediate.fitting.export.likelihood import OwnLikelihood
from pymediate.fitting.export.native import native_model, native_params
from pymediate.fitting.export.prediction import TablePrediction
from pymediate.fitting.export.quantile_errors import pseudo_r_squared, quantile_influence
from pymediate.fitting.regression import Regression


def to_statsmodels(model: Regression, sample: Sample, robust: bool, new_rows: NewRows) -> Any:
    """The result, whose ``predict`` takes tables by way of ``new_rows``."""
    basis, data, family = model.basis, model.data, model.family
    index = sample.data.index[model.members]
    names = [column.name for column in basis.kept_columns]
    x = pd.DataFrame(basis.original(data.rows.values), index=index, columns=names)
    y = pd.Series(data.y, index=index, name=model.response)
    weights = model.weights if np.ptp(model.weights) else None
    offset = data.offset if data.offset.any() else None
    clusters = None
    if robust and sample.sampling.unit_grouping:
        clusters = np.unique(sample.sampling.units[model.members], return_inverse=True)[1]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        native = None
        if data.penalty is None:
            native = native_model(family, y, x, offset, weights)
        if native is None:
            result = _own_likelihood(model, y, x, robust, clusters)
        elif isinstance(family, Quantile):
            result = _quantile(model, native, family.levels[0], robust, clusters)
        elif family.is_discrete:
            result = _at_our_maximum(model, native, robust, clusters)
        else:
            result = _refitted(model, native, robust, clusters)
    if clusters is not None:
        _discount_nested(result._results, model, sample.nested_factors)
    offsets = [column.name for column in basis.columns if column.offset]
    has_one_mean = not family.name.startswith(("ordered", "multinomial"))
    TablePrediction(result._results, names, offsets, offset, new_rows, has_one_mean).attach(result)
    return result


def _refitted(model: Regression, native: Any, robust: bool, clusters: Array | None) -> Any:
    """Linear and gamma models, whose dispersion statsmodels estimates in its own way."""
    options: dict[str, Any] = {"cov_type": "HC1"} if robust else {}
    if clusters is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    if isinstance(native, sm.GLM):
        options["start_params"] = (model.to_original @ model.params)[: model.data.coefficient_count]
    return native.fit(**options)


def _at_our_maximum(model: Regression, native: Any, robust: bool, clusters: Array | None) -> Any:
    """No step is taken: where a level has no events, each would move its coefficient further."""
    count, mapping = model.data.coefficient_count, model.to_original

    def layout(params: Array) -> Array:
        coefficients = params[:count].reshape(model.family.predictors, -1)
        return native_params(model.family, coefficients, params[count:])

    params = mapping @ model.params
    # A complex step gives the exact derivative of the change to statsmodels' parameters.
    slopes = np.array([layout(params + 1e-30j * row).imag / 1e-30 for row in np.eye(len(params))])
    result = _without_steps(native, layout(params))
    _set_errors(result._results, model, slopes.T @ mapping, robust, clusters)
    return result


def _own_likelihood(model: Regression, y: Any, x: Any, robust: bool, clusters: Array | None) -> Any:
    mapping = model.to_original
    result = _without_steps(OwnLikelihood(y, x, model, mapping), mapping @ model.params)
    _set_errors(result, model, mapping, robust, clusters)
    return LikelihoodResultsWrapper(result)


def _without_steps(native: Any, params: Array) -> Any:
    result = native.fit(start_params=params, method="bfgs", maxiter=0, disp=0, skip_hessian=True)
    result.mle_retvals["converged"] = getattr(result, "_results", result).converged = True
    return result


def _quantile(
    model: Regression, native: Any, level: float, robust: bool, clusters: Array | None
) -> Any:
    mapping = model.to_original
    influence, bandwidth, density = quantile_influence(model, level)
    result = QuantRegResults(native, mapping @ model.params)
    result.q, result.bandwidth, result.sparsity = level, bandwidth, 1 / density
    result._cache["prsquared"] = pseudo_r_squared(model, level)
    if robust:
        _set_sandwich(result, influence @ mapping.T, clusters)
        result.normalized_cov_params = result.cov_params_default
    else:
        plain = native.fit(q=level, max_iter=5000)
        result.bandwidth, result.sparsity = plain.bandwidth, plain.sparsity
        result.normalized_cov_params = np.asarray(plain.normalized_cov_params)
    return RegressionResultsWrapper(result)


def _set_errors(
    result: Any, model: Regression, mapping: Array, robust: bool, clusters: Array | None
) -> None:
    """Our covariance, carried by ``mapping`` from the basis to the result's parameters."""
    result.normalized_cov_params = mapping @ model.covariance @ mapping.T
    if robust:
        _set_sandwich(result, model.influence(slice(None)) @ mapping.T, clusters)


def _set_sandwich(result: Any, influence: Array, clusters: Array | None) -> None:
    """With statsmodels' factors for a likelihood: Stata's CR1 for clusters, and otherwise none."""
    rows, size = influence.shape
    result.cov_type, factor = "HC1", 1.0
    if clusters is not None:
        count = int(clusters.max()) + 1
        influence = group_sums(influence, clusters, count)
        factor = count / max(count - 1, 1) * (rows - 1) / max(rows - size, 1)
        result.cov_type, result.n_groups, result.df_resid_inference = "cluster", count, count - 1
    result.cov_kwds = {"description": descriptions[result.cov_type], "use_t": result.use_t}
    result.cov_params_default = factor * influence.T @ influence


def _discount_nested(result: Any, model: Regression, nested: frozenset[str]) -> None:
    """In (n - 1) / (n - k), k leaves out the factors nested in the clusters, as in fixest."""
    free = model.counted(()) - model.counted(nested)
    left = max(len(model.weights) - result.params.size, 1)
    result.cov_params_default = result.cov_params_default * left / (left + free)
