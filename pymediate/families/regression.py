"""A fitted regression that can be refitted for a block of resamples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymediate.arrays import Array, weighted_variance
from pymediate.design.matrices import Matrix
from pymediate.errors import MediationError, Note, counted, listing
from pymediate.families.base import Family
from pymediate.families.basis import Basis, find_basis
from pymediate.families.gaussian import Gaussian
from pymediate.families.likelihood import Likelihood
from pymediate.families.rows import Rows
from pymediate.families.smoothing import choose_penalty

# Rows left out of a resample keep this weight. It changes no printed digit, and it gives a
# coefficient that the resample leaves singular or separated a finite value.
ANCHOR = 1e-9
RESAMPLE_TOLERANCE = 1e-4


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

    @property
    def family(self) -> Family:
        return self.data.family

    @property
    def coefficient_count(self) -> int:
        return self.data.coefficient_count

    @property
    def notes(self) -> list[Note]:
        dropped = [self.basis.columns[j] for j in self.basis.dropped]
        names = [column.name for column in dropped if column.variables]
        text = f"Dropped from {self.title} as constant or collinear: {listing(names, 10)}."
        return [Note(text, warn=True)] if names else []

    @cached_property
    def information(self) -> Array:
        return self.data.evaluate(self.params[None], self.weights[None])[2][0]

    @cached_property
    def covariance(self) -> Array:
        scale = 1 / np.sqrt(np.abs(np.diag(self.information)))
        return np.linalg.inv(self.information * np.outer(scale, scale)) * np.outer(scale, scale)

    def influence(self, rows: slice) -> Array:
        """What each of the fitted rows adds to the parameters' error: ``(rows, q)``."""
        return (self.data.scores(self.params, rows) * self.weights[rows, None]) @ self.covariance

    def admissible(self, params: Array) -> Array:
        count = self.data.coefficient_count
        return np.hstack([params[:, :count], self.family.admissible(params[:, count:])])

    def refit(self, weights: Array) -> Array:
        """Parameters for each row of weights on the whole sample; NaN where the fit fails."""
        return self.data.fit(self.params, weights[:, self.members] + ANCHOR, RESAMPLE_TOLERANCE)

    def on(self, matrix: Matrix, y: Array, rows: Array | None) -> tuple[Likelihood, list[str]]:
        """This model on other rows, and the dropped columns that those rows would need."""
        values, offset = self.basis.project(matrix.values, rows)
        chosen = slice(None) if rows is None else rows
        along_null = (matrix.values @ self.basis.null - self.basis.center @ self.basis.null)[chosen]
        data = Likelihood(Rows(values), y[chosen], offset, self.family)
        return data, self.basis.unidentified(along_null)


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
    values, offset = basis.project(matrix.values, rows)
    width = values.shape[1]
    if len(y) <= width:
        raise MediationError(
            f"{_sentence(title)} has {len(matrix.columns):,} coefficients but only "
            f"{counted(len(y), 'row')}. Use fewer terms, or more data."
        )
    if family.name == "multinomial" and offset.any():
        raise MediationError(f"{_sentence(title)} is multinomial, which takes no offset.")
    if isinstance(family, Gaussian):
        family = Gaussian(1 - width / len(y))
    constants, extra = family.start(y, weights)
    level = np.multiply.outer(constants - offset.mean(), values.mean(axis=0))
    start = np.concatenate([level.ravel(), extra + (0 if family.has_intercept else offset.mean())])
    data = Likelihood(Rows(values), y, offset, family)
    data, start = choose_penalty(data, basis, start, weights)
    params = data.fit(start, weights[None], 1e-12)[0]
    if family.identity_link and np.isfinite(params).all():
        params = data.fit(params, weights[None], 1e-12)[0]  # refined on its own residuals
    model = Regression(title, response, data, basis, weights, params, members)
    _check(model, start)
    if isinstance(family, Gaussian) and data.penalty is not None:
        used = width - np.sum(model.covariance[:-1, :-1] * data.penalty) / np.exp(2 * params[-1])
        data = replace(data, family=Gaussian(1 - used / len(y)))
        model = replace(model, data=data, params=data.fit(params, weights[None], 1e-12)[0])
    return model


def _sentence(title: str) -> str:
    return title[0].upper() + title[1:]


def _check(model: Regression, start: Array) -> None:
    family, title, data = model.family, _sentence(model.title), model.data
    if not np.isfinite(model.params).all():
        raise MediationError(
            f"{title} did not converge. Look for outliers in {model.response!r} and for covariates "
            "that predict it almost perfectly; simplify the formula, or try another family."
        )
    count = data.coefficient_count
    if reason := family.boundary(model.params[count:]):
        raise MediationError(f"{title} {reason}")
    if isinstance(family, Gaussian):
        if np.exp(2 * model.params[-1]) <= 1e-20 * weighted_variance(data.y, model.weights):
            raise MediationError(
                f"{title} fits {model.response!r} exactly, so one of its terms is a copy or a "
                "function of it. Remove that term."
            )
    elif family.categories or family.integer_valued:
        strengths, directions = np.linalg.eigh(model.information)
        flat = directions[:, strengths < 1e-10 * len(data.y)]
        if flat.size:
            culprits = _culprits(model, flat @ (flat.T @ (model.params - start)))
            raise MediationError(
                f"{title} has separation: {model.response!r} is predicted perfectly, in some rows, "
                f"by {listing(culprits, 4)}, so no finite estimate exists. Merge rare levels, or "
                "drop the term from the formula."
            )


def _culprits(model: Regression, runaway: Array) -> list[str]:
    """The columns that move most along the direction in which the fit diverges."""
    basis = model.basis
    coefficients = model.data.split(runaway[None])[0][:, 0] @ basis.transform[basis.kept].T
    spread = basis.original(model.data.rows.values).std(axis=0)
    sizes = np.abs(coefficients).max(axis=0) * spread
    return [
        basis.columns[basis.kept[j]].name for j in np.argsort(-sizes) if sizes[j] > sizes.max() / 5
    ]
