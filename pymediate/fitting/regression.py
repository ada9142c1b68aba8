"""A regression fitted by maximum likelihood, which can be refitted for a block of resamples.

The parameters theta ``(q,)`` maximise the weighted log-likelihood of ``likelihood.py``. With the
observed information H at that maximum, and row i's score s_i and weight w_i,

    model-based covariance  = H^-1
    influence of row i      = H^-1 w_i s_i

The sum of the influences' outer products is the sandwich covariance, which ``inference/`` forms.
Mixed, absorbed and Cox models are subclasses that replace these two and ``refit``.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.design.formula.matrices import Matrix
from pymediate.errors import MediationError, capitalized, counted, listing
from pymediate.families.base import Family
from pymediate.families.gaussian import Gaussian
from pymediate.fitting.basis import Basis, find_basis
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.separation import Separation, find_separation
from pymediate.fitting.smoothing import choose_penalty

# Rows left out of a resample keep this weight. It changes no printed digit, and it gives a
# coefficient that the resample leaves singular or separated a finite value.
ANCHOR = 1e-9
# Of the Newton decrement: the last step is under 0.01 standard errors, or under 1e-6.
RESAMPLE_TOLERANCE = 1e-4
FIT_TOLERANCE = 1e-12
_EXACT_FIT = 1e-20  # the residual variance, as a share of the response's


@dataclass(frozen=True)
class Regression:
    """``params`` are in the orthogonal ``basis``; ``members`` are the sample's rows it used."""

    title: str
    response: str
    data: Likelihood
    basis: Basis
    weights: Array
    params: Array
    members: Array | slice
    separation: Separation | None = None
    correlated: bool = False  # with the other models so marked, in its parameters' errors

    @classmethod
    def from_fit(cls, model: Regression, **changes: Any) -> Self:
        """A plain ``model`` as one of this class; ``changes`` include the class's own fields."""
        return cls(**{f.name: getattr(model, f.name) for f in fields(Regression)} | changes)

    @property
    def family(self) -> Family:
        return self.data.family

    @property
    def label(self) -> str:
        """As the index of a table has it."""
        return self.title.removeprefix("the ").replace(" model", "", 1)

    def counted(self, free: Collection[str]) -> int:
        """The number of coefficients, without those of terms in the variables ``free``."""
        columns = self.basis.kept_columns
        return self.family.predictors * sum(set(c.variables).isdisjoint(free) for c in columns)

    @cached_property
    def information(self) -> Array:
        return self.data.evaluate(self.params[None], self.weights[None])[2][0]

    @cached_property
    def covariance(self) -> Array:
        """``(q, q)``: H^-1, or under separation (I - P) (H + n P)^-1 (I - P).

        P (``flat``) projects on the directions in which the fit diverged, so they get no variance.
        """
        if self.separation is None:
            return _inverse(self.information)
        flat = self.separation.directions @ self.separation.directions.T
        identified = np.eye(len(flat)) - flat
        return identified @ _inverse(self.information + len(self.weights) * flat) @ identified

    @property
    def with_previous(self) -> Array | None:
        """The covariance between the previous model's parameters and this one's, if any."""
        return None

    @cached_property
    def finite_params(self) -> Array:
        """``params``, with any cells at their limit moved to where they expect about one event."""
        if self.separation is None:
            return self.params
        return self.separation.softened(self.data, self.params, self.weights)

    @property
    def to_original(self) -> Array:
        """The linear map from the parameters in the basis to those of the user's columns."""
        basis, count = self.basis, self.data.coefficient_count
        mapping = np.eye(len(self.params))
        mapping[:count, :count] = np.kron(
            np.eye(self.family.predictors), basis.transform[basis.kept]
        )
        if not self.family.has_intercept:
            mapping[count:, :count] = basis.center @ basis.transform
        return mapping

    def influence(self, rows: slice) -> Array:
        """``(rows, q)``: the influence function H^-1 w_i s_i of each of these fitted rows."""
        return (self.data.scores(self.params, rows) * self.weights[rows, None]) @ self.covariance

    def admissible(self, params: Array) -> Array:
        """Normal draws of the parameters ``(draws, q)``, with the extras moved into their range."""
        count = self.data.coefficient_count
        return np.hstack([params[:, :count], self.family.admissible(params[:, count:])])

    def refit(self, weights: Array) -> Array:
        """Parameters for each row of weights on the whole sample; NaN where the fit fails."""
        self.data.rows.values = np.asarray(self.data.rows.values)  # whole, if it was deferred
        anchored = weights[:, self.members] + ANCHOR
        return self.data.fit(self.params, anchored, RESAMPLE_TOLERANCE, resampled=True)

    def row_scores(self) -> Array:
        """``(predictors, rows)``: the slope of each row's log density in its predictors."""
        row = self.family.derivatives(self.data.y, *self.data.predict(self.params[None]))
        return np.vstack(row.first[: self.family.predictors])

    def row_errors(self) -> Array:
        """Of a linear model: the expected error of each row, apart from any of its groups."""
        return self.data.y - self.data.predict(self.params[None])[0][0, 0]

    @property
    def row_variance(self) -> float:
        """Of a linear model: the residual variance sigma^2."""
        return float(np.exp(2 * self.params[-1]))

    def moved_by(self, values: Array) -> Array:
        """``(columns, q)``: the omitted-variable bias if a column v of ``values`` is added to the
        true predictor.

        To first order it is (X'WX)^-1 X'Wv, with the working weights W = diag(w_i (-d2l_i/deta2)).
        Any penalty is left out, and the extras do not move.
        """
        row = self.family.derivatives(self.data.y, *self.data.predict(self.params[None]))
        design = np.asarray(self.data.rows.values)
        weighted_design = design.T * (self.weights * row.second[0, 0])
        shifts = np.linalg.lstsq(weighted_design @ design, weighted_design @ values, rcond=1e-12)[0]
        return np.pad(shifts.T, ((0, 0), (0, len(self.params) - len(shifts))))

    def as_modelled(self, columns: Array) -> Array:
        """Some of the design's columns ``(settings, rows, k)``, as the model takes them."""
        return columns

    def on(self, matrix: Matrix, y: Array, rows: Array | None) -> tuple[Likelihood, Array]:
        """This model on other rows, and how far each lies along the dropped columns."""
        values, offset = self.basis.project(matrix.values, rows)
        chosen = slice(None) if rows is None else rows
        along_null = np.empty((len(offset), 0))
        if self.basis.dropped.size:
            null = self.basis.null
            along_null = (matrix.values @ null)[chosen] - self.basis.center @ null
        data = Likelihood(CrossProducts(values), y[chosen], offset, self.family)
        return data, along_null


def _inverse(information: Array) -> Array:
    """The inverse, computed after scaling the diagonal to one."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)))
    return np.linalg.inv(information * np.outer(scale, scale)) * np.outer(scale, scale)


def fit_regression(
    family: Family,
    matrix: Matrix,
    y: Array,
    weights: Array,
    *,
    title: str,
    response: str,
    rows: Array | None = None,
) -> Regression:
    """Fit by maximum likelihood, or explain why there is no maximum.

    ``weights`` have mean one, so that their scale changes nothing.
    """
    members = slice(None) if rows is None else rows
    y, weights = y[members], weights[members]
    basis = find_basis(matrix, rows, centred=not family.has_intercept)
    kept, offset = basis.project(matrix.values, rows)
    values = np.asarray(kept)  # whole while it is fitted, even if it is not kept so
    width = values.shape[1]
    if len(y) <= width:
        raise MediationError(
            f"{capitalized(title)} has {len(matrix.columns):,} coefficients but only "
            f"{counted(len(y), 'row')}. Use fewer terms, or more data."
        )
    if family.name == "multinomial" and offset.any():
        raise MediationError(f"{capitalized(title)} is multinomial, which takes no offset.")
    if isinstance(family, Gaussian):
        family = Gaussian(1 - width / len(y))
    constants, extra = family.start(y, weights)
    level = np.multiply.outer(constants - offset.mean(), values.mean(axis=0))
    start = np.concatenate([level.ravel(), extra + (0 if family.has_intercept else offset.mean())])
    data = Likelihood(CrossProducts(values), y, offset, family)
    data, start = choose_penalty(data, basis, start, weights)
    params = data.fit(start, weights[None], FIT_TOLERANCE)[0]
    if family.identity_link and np.isfinite(params).all():
        params = data.fit(params, weights[None], FIT_TOLERANCE)[0]  # refined on its own residuals
    model = Regression(title, response, data, basis, weights, params, members)
    _check(model)
    model = _at_limit(model, start)
    if isinstance(family, Gaussian) and data.penalty is not None:
        # A smooth uses tr[(X'WX + S)^-1 X'WX] degrees of freedom, not one for each column.
        effective_df = width - np.sum(model.covariance[:-1, :-1] * data.penalty) / np.exp(
            2 * params[-1]
        )
        data = replace(data, family=Gaussian(1 - effective_df / len(y)))
        model = replace(model, data=data, params=data.fit(params, weights[None], FIT_TOLERANCE)[0])
    if values is not kept:
        # In place, so that the model keeps what it has worked out.
        model.data.rows.values = kept
    return model


def _check(model: Regression) -> None:
    """Refuse a fit that did not converge, lies on a boundary, or has no residual variance."""
    family, title, data = model.family, capitalized(model.title), model.data
    if not np.isfinite(model.params).all():
        raise MediationError(
            f"{title} did not converge. Look for outliers in {model.response!r} and for covariates "
            "that predict it almost perfectly; simplify the formula, or try another family."
        )
    count = data.coefficient_count
    if reason := family.boundary(model.params[count:]):
        raise MediationError(f"{title} {reason}")
    response_variance = weighted_variance(data.y, model.weights)
    if (
        isinstance(family, Gaussian)
        and np.exp(2 * model.params[-1]) <= _EXACT_FIT * response_variance
    ):
        culprits = model.basis.culprits(model.params[None, :count], np.asarray(data.rows.values))
        raise MediationError(
            f"{title} fits {model.response!r} exactly, so one of its terms is a copy or a "
            f"function of it, or several add up to it. Remove one of {listing(culprits)}."
        )


def _at_limit(model: Regression, start: Array) -> Regression:
    """The model with any separation recorded, unless that leaves the effects undetermined."""
    if model.family.identity_link:
        return model
    separation = find_separation(model.data, model.params, start, model.information)
    if separation is None:
        return model
    if not separation.has_usable_limit(model.data):
        runaway = model.data.split(separation.runaway[None])[0][:, 0]
        culprits = model.basis.culprits(runaway, model.data.rows.values)
        raise MediationError(
            f"{capitalized(model.title)} has separation: {model.response!r} is predicted perfectly "
            f"in {separation.exact.sum():,} of {counted(len(model.weights), 'row')}, by "
            f"{listing(culprits, 4)}, so the effects are not "
            "identified. Merge levels, or drop the term from the formula."
        )
    return replace(model, separation=separation)
