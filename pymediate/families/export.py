"""A fitted regression as a statsmodels result, made only when a user asks for it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.families.quantile import Quantile
from pymediate.families.regression import Regression


def to_statsmodels(model: Regression, index: pd.Index, robust: bool, clusters: Array | None) -> Any:
    """``index`` and ``clusters`` cover the whole sample."""
    import statsmodels.api as sm

    basis, data, family = model.basis, model.data, model.family
    index = index[model.members]
    names = [basis.columns[j].name for j in basis.kept]
    x = pd.DataFrame(basis.original(data.rows.values), index=index, columns=names)
    y = pd.Series(data.y, index=index, name=model.response)
    weights = model.weights if np.ptp(model.weights) else None
    options: dict[str, Any] = {"cov_type": "HC1"} if robust else {}
    if clusters is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters[model.members]}}

    to_original = _to_original(model)
    params = to_original @ model.params
    native = None
    if data.penalty is None:
        offset = data.offset if data.offset.any() else None
        native = family.statsmodels_model(sm, y, x, offset, weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if native is None:
            labels = [f"{name} ({k + 1})" for k in range(family.predictors) for name in names]
            labels = (labels if family.predictors > 1 else names) + list(family.extra_names)
            native = _generic_model(model, y, x, np.linalg.inv(to_original), labels)
            return native.fit(start_params=params, method="bfgs", maxiter=0, disp=0, **options)
        if isinstance(family, Quantile):
            return native.fit(q=family.levels[0], max_iter=5000)
        if isinstance(native, sm.WLS):
            return native.fit(**options)
        count = data.coefficient_count
        start = family.statsmodels_params(params[:count].reshape(-1, len(names)), params[count:])
        if isinstance(native, sm.GLM):
            return native.fit(start_params=start, **options)
        return native.fit(start_params=start, method="newton", disp=0, **options)


def _to_original(model: Regression) -> Array:
    """The linear map from the parameters in the basis to those of the user's columns."""
    basis, count = model.basis, model.data.coefficient_count
    mapping = np.eye(len(model.params))
    mapping[:count, :count] = np.kron(np.eye(model.family.predictors), basis.transform[basis.kept])
    if not model.family.has_intercept:
        mapping[count:, :count] = basis.center @ basis.transform
    return mapping


def _generic_model(model: Regression, y: Any, x: Any, to_basis: Array, labels: list[str]) -> Any:
    """For what statsmodels lacks: smooths, and weights in ordered, multinomial and count models."""
    from statsmodels.base.model import GenericLikelihoodModel

    data, weights = model.data, model.weights

    class WeightedLikelihood(GenericLikelihoodModel):
        def loglikeobs(self, params: Array) -> Array:
            return weights * data.log_density((to_basis @ params)[None])[0]

        def score_obs(self, params: Array, **_: Any) -> Array:
            return weights[:, None] * data.scores(to_basis @ params, slice(None)) @ to_basis

        def score(self, params: Array) -> Array:
            return data.evaluate((to_basis @ params)[None], weights[None])[1][0] @ to_basis

        def hessian(self, params: Array) -> Array:
            information = data.evaluate((to_basis @ params)[None], weights[None])[2][0]
            return -to_basis.T @ information @ to_basis

    generic = WeightedLikelihood(y, x)
    generic.data.xnames = generic.data.param_names = labels
    generic.k_extra = len(labels) - x.shape[1]
    generic.df_resid = len(y) - len(labels)
    return generic
