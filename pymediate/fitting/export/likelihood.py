"""Our likelihood as a statsmodels model, with predictions, for what statsmodels lacks.

That is smooths, and weights in ordered, multinomial and negative binomial models.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

from pymediate.arrays import Array
from pymediate.errors import MediationError
from pymediate.families.base import Family
from pymediate.fitting.regression import Regression


@dataclass(frozen=True)
class MeanPrediction:
    """Predicted means m(eta), for an increasing inverse link m (``mean``) and eta = ``linear``.

    The standard error is m'(eta) se(eta), and the interval is m(eta -/+ z se(eta)).
    """

    linear: Array
    linear_se: Array
    mean: Callable[[Array], Array]
    index: pd.Index | None

    @property
    def predicted(self) -> Array:
        return self.mean(self.linear)

    @property
    def se(self) -> Array:
        """The delta method, with m' by central differences."""
        step = 1e-4 * self.linear_se
        return (self.mean(self.linear + step) - self.mean(self.linear - step)) / 2e-4

    def conf_int(self, alpha: float = 0.05) -> Array:
        """``(rows, 2)``."""
        half_width = special.ndtri(1 - alpha / 2) * self.linear_se
        return np.column_stack(
            [self.mean(self.linear - half_width), self.mean(self.linear + half_width)]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(values, self.index, ["predicted", "se", "ci_lower", "ci_upper"])


class OwnLikelihood(GenericLikelihoodModel):
    """A regression's likelihood in the coefficients of the columns of ``x``.

    ``to_original`` maps the regression's parameters to those. With its inverse T, the
    log-likelihood at p is the regression's at T p, the score is T' times its gradient, and the
    Hessian is -T'HT for its information H.
    """

    def __init__(self, y: Any, x: Any, model: Regression, to_original: Array) -> None:
        super().__init__(y, x)
        self._likelihood, self._weights = model.data, model.weights
        self._to_basis = np.linalg.inv(to_original)
        family, names = model.family, list(x.columns)
        if family.predictors > 1:
            names = [f"{name} ({k + 1})" for k in range(family.predictors) for name in names]
        names += family.extra_names
        self.data.xnames = self.data.param_names = names
        self.k_extra = len(names) - x.shape[1]
        self.df_resid = len(y) - len(names)

    def loglikeobs(self, params: Array) -> Array:
        return self._weights * self._likelihood.log_density((self._to_basis @ params)[None])[0]

    def score_obs(self, params: Array, **_: Any) -> Array:
        scores = self._likelihood.scores(self._to_basis @ params, slice(None))
        return self._weights[:, None] * scores @ self._to_basis

    def score(self, params: Array) -> Array:
        return self._evaluate(params)[1][0] @ self._to_basis

    def hessian(self, params: Array) -> Array:
        return -self._to_basis.T @ self._evaluate(params)[2][0] @ self._to_basis

    def _evaluate(self, params: Array) -> tuple[Array, Array, Array]:
        return self._likelihood.evaluate((self._to_basis @ params)[None], self._weights[None])

    def predict(
        self, params: Array, exog: Any = None, offset: Any = None, which: str = "mean"
    ) -> Array:
        """The mean, or each category's probability; ``which="linear"`` gives the predictor."""
        _check_which(which)
        if offset is None:
            offset = self._likelihood.offset if exog is None else 0.0
        exog = self.exog if exog is None else exog
        family, count = self._likelihood.family, self._likelihood.coefficient_count
        params = np.asarray(params)
        eta = params[:count].reshape(family.predictors, 1, -1) @ exog.T + np.asarray(offset)
        predicted = eta if which == "linear" else family.mean(eta, params[count:, None, None])
        return predicted[0, 0] if len(predicted) == 1 else predicted[:, 0].T

    def prediction(
        self, result: Any, exog: Any = None, offset: Any = None, which: str = "mean"
    ) -> MeanPrediction:
        """As ``predict``, for a family with one mean, with se(eta) = sqrt(x' Cov(b) x)."""
        _check_which(which)
        index = self.data.row_labels if exog is None else getattr(exog, "index", None)
        rows = None if exog is None else np.atleast_2d(np.asarray(exog, dtype=float))
        linear = self.predict(result.params, rows, offset, "linear")
        rows, count = self.exog if rows is None else rows, self._likelihood.coefficient_count
        covariance = np.asarray(result.cov_params())[:count, :count]
        error = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
        mean = partial(_mean, self._likelihood.family, np.asarray(result.params)[count:])
        labels = index if isinstance(index, pd.Index) else None
        return MeanPrediction(linear, error, mean if which == "mean" else np.asarray, labels)


def _mean(family: Family, extra: Array, linear: Array) -> Array:
    return family.mean(linear[None, None], extra[:, None, None])[0, 0]


def _check_which(which: str) -> None:
    if which not in ("mean", "linear"):
        raise MediationError(f"which must be 'mean' or 'linear', not {which!r}.")
