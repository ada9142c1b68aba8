"""A fitted regression as a statsmodels result, made only when a user asks for it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from statsmodels.base.covtype import descriptions
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.linear_model import RegressionResultsWrapper
from statsmodels.regression.quantile_regression import QuantRegResults, hall_sheather

from pymediate.arrays import Array, group_sums, weighted_variance
from pymediate.design.new_rows import NewRows
from pymediate.design.sample import Sample
from pymediate.families.base import Family
from pymediate.families.negative_binomial import LEAST_ALPHA, NegativeBinomial
from pymediate.families.ordered import Ordered
from pymediate.families.quantile import Quantile
from pymediate.fitting.export.likelihood import OwnLikelihood
from pymediate.fitting.export.prediction import TablePrediction
from pymediate.fitting.regression import Regression

_NORMAL_IQR = 1.34  # the interquartile range of a standard normal
_COMPLEX_STEP = 1e-30


def native_model(family: Family, y: Any, x: Any, offset: Any, weights: Any) -> Any:
    """None where statsmodels has no model for this offset and these weights."""
    links = sm.families.links
    if family.identity_link and offset is not None:
        y = y - offset
    match family.name:
        case "gaussian":
            return sm.OLS(y, x) if weights is None else sm.WLS(y, x, weights=weights)
        case "quantile":
            return sm.QuantReg(y, x)
        case "logit" | "probit":
            model, link = (
                (sm.Logit, links.Logit) if family.name == "logit" else (sm.Probit, links.Probit)
            )
            if weights is None:
                return model(y, x, offset=offset)
            return sm.GLM(y, x, sm.families.Binomial(link()), offset=offset, var_weights=weights)
        case "poisson":
            return sm.GLM(y, x, sm.families.Poisson(), offset=offset, var_weights=weights)
        case "gamma":
            return sm.GLM(y, x, sm.families.Gamma(links.Log()), offset=offset, var_weights=weights)
        case "multinomial" if weights is None:
            return sm.MNLogit(y, x)
        case "negative_binomial" if weights is None:
            return sm.NegativeBinomial(y, x, offset=offset)
        case "ordered_logit" | "ordered_probit" if weights is None and x.shape[1]:
            return OrderedModel(y, x, offset=offset, distr=family.name.removeprefix("ordered_"))
    return None


def native_params(family: Family, coefficients: Array, extra: Array) -> Array:
    """``coefficients`` ``(predictors, columns)`` and extras in that model's own layout."""
    if isinstance(family, NegativeBinomial):
        return np.append(coefficients, np.exp(extra) + LEAST_ALPHA)
    if isinstance(family, Ordered):
        return np.concatenate([coefficients[0], extra[:1], np.log(np.diff(extra))])
    return coefficients.ravel()


def quantile_influence(model: Regression, level: float) -> tuple[Array, float, float]:
    """Each row's influence ``(rows, q)``, the bandwidth, and the residuals' density at zero.

    This is Powell's (1991) kernel sandwich. With the residuals u, the weights w and tau =
    ``level``,

        influence_i = J^-1 w_i x_i (tau - 1(u_i < 0)),    J = sum_i w_i K(u_i / c) / c x_i x_i'
        c           = min(SD, IQR / 1.34) (Phi^-1(tau + h) - Phi^-1(tau - h))

    K(t) = 0.75 max(1 - t^2, 0) is Epanechnikov's kernel, h is the bandwidth of Hall and Sheather
    (1988), and the SD and the interquartile range are those of u. Summed within clusters, the
    influences give the covariance of Parente and Santos Silva (2016).
    """
    x, weights = model.data.rows.values, model.weights
    residuals = model.data.residuals(model.params)
    half_width = min(hall_sheather(len(x), level), 0.99 * level, 0.99 * (1 - level))
    first, third = (_weighted_quantile(residuals, weights, p) for p in (0.25, 0.75))
    iqr = third - first
    sd = np.sqrt(weighted_variance(residuals, weights))
    spread = min(sd, iqr / _NORMAL_IQR) if iqr > 1e-6 * sd else sd
    bandwidth = spread * (special.ndtri(level + half_width) - special.ndtri(level - half_width))
    density = 0.75 * np.maximum(1 - (residuals / bandwidth) ** 2, 0) / bandwidth
    jacobian = (x.T * (weights * density)) @ x
    scores = x * (weights * (level - (residuals < 0)))[:, None]
    return scores @ np.linalg.pinv(jacobian), bandwidth, np.average(density, weights=weights)


def pseudo_r_squared(model: Regression, level: float) -> float:
    """1 - (weighted check loss) / (that of a constant), as in Koenker and Machado (1999)."""
    y = model.data.y - model.data.offset
    fitted, null = (
        model.weights @ (residuals * (level - (residuals < 0)))
        for residuals in (
            model.data.residuals(model.params),
            y - _weighted_quantile(y, model.weights, level),
        )
    )
    return float(1 - fitted / null)


def _weighted_quantile(values: Array, weights: Array, level: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, level * below[-1])]])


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
    steps = 1j * _COMPLEX_STEP * np.eye(len(params))
    jacobian = np.array([layout(params + step).imag for step in steps]) / _COMPLEX_STEP
    result = _without_steps(native, layout(params))
    _set_errors(result._results, model, jacobian.T @ mapping, robust, clusters)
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
    """The sandwich covariance: the sum of the outer products of the influences ``(n, k)``.

    With G clusters they are first summed within each, and the factor is G / (G - 1) (n - 1) / (n -
    k), Stata's CR1. Without clusters there is no factor, as in statsmodels' "HC1" for a likelihood.
    """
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
