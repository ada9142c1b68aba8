"""A confounder's strength as shares of variance (Imai, Keele and Tingley, section 6.4).

A binary or ordinal response is measured on its latent scale, after McKelvey and Zavoina. One with a
log link is measured on the log scale, after Nakagawa, Johnson and Schielzeth (2017).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array, residuals, shares, weighted_variance
from pymediate.design.sampling import Grouping
from pymediate.errors import MediationError, suggestion
from pymediate.families.base import LogLink
from pymediate.families.survival import Survival
from pymediate.fitting.multilevel.absorbed import Absorbed, Absorber
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.regression import Regression
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans

Based = ModelBased | GraphMeans


def fitted_and_noise(model: Regression) -> tuple[Array, float]:
    """Each row's predictor, and the variance of the error on that scale."""
    if isinstance(model, MixedRegression | Absorbed):
        return model.data.y - model.row_errors(), model.row_variance
    [[eta]], extra = model.data.predict(model.finite_params[None])
    if isinstance(model.family, LogLink):
        typical = np.log(shares(model.weights) @ np.exp(eta[:, None]))
        relative = model.family.variance(typical, extra.ravel()) / np.exp(2 * typical[0])
        return eta, float(np.log1p(relative))
    if isinstance(model.family, Survival):
        return eta, model.family.error_variance
    if model.family.latent is not None:
        return eta, model.family.latent.variance
    return eta, float(shares(model.weights) @ (model.data.y - eta) ** 2)


def r_squared(model: Regression) -> float:
    eta, noise = fitted_and_noise(model)
    explained = weighted_variance(eta, model.weights)
    if isinstance(model, MixedRegression | Absorbed):  # the groups count as explaining
        explained = max(weighted_variance(model.data.y, model.weights) - noise, 0)
    return float(explained / (explained + noise))


def beyond(values: Array, model: Regression, columns: Array, weights: Array) -> Array:
    """What a constant and some of the model's columns leave unexplained of ``values``."""
    return residuals(values, _some_columns(model, columns), weights)


def _some_columns(model: Regression, columns: Array) -> Array:
    return model.data.rows.values @ np.linalg.qr(model.basis.restore[:, columns])[0]


def _using(model: Regression, *names: str) -> Array:
    return np.array(
        [not set(names).isdisjoint(column.variables) for column in model.basis.kept_columns],
        dtype=bool,
    )


def spans_mediator_model(based: Based, mediator: str, groups: Sequence[Grouping]) -> bool:
    """Whether the outcome's other terms, and its ``groups``, can follow the mediator's mean.

    With correlated errors the outcome depends on that mean, so the curves need them to.
    """
    model, outcome, weights = based.mediator_model, based.outcome_model, based.weights
    eta = model.data.predict(model.finite_params[None])[0][0, 0]
    table = np.column_stack([eta, _some_columns(outcome, ~_using(outcome, mediator))])
    if groups:
        table = Absorber(groups).within(table, weights)
    rest = residuals(table[:, 0], table[:, 1:], weights)
    # Terms that the outcome lacks explain about 1 / n each by chance.
    chance = (max(model.data.rows.width - table.shape[1], 0) + 10) / len(weights)
    return bool(weighted_variance(rest, weights) < (1e-3 + chance) * fitted_and_noise(model)[1])


def _own_contribution(model: Regression, name: str, mediators: Sequence[str]) -> Array:
    """What leaving the covariate out would add to the structural error.

    The mediator is not partialled out: the error's correlation with it is the confounding.
    """
    basis, uses = model.basis, _using(model, name)
    if not uses.any():
        known = [variable for column in basis.columns for variable in column.variables]
        if name in known:
            raise MediationError(
                f"The benchmark {name!r} was dropped from {model.title}, as the other terms or "
                "the groups leave nothing of it. Choose another covariate."
            )
        raise MediationError(
            f"The benchmark {name!r} is not a covariate of {model.title}. A benchmark must be in "
            f"both formulas.{suggestion(name, known)}"
        )
    coefficients = (
        basis.transform[basis.kept[uses]] @ model.finite_params[: model.data.coefficient_count]
    )
    added = model.data.rows.values @ (basis.restore[:, uses] @ coefficients)
    rest = beyond(added, model, ~uses & ~_using(model, *mediators), model.weights)
    if not isinstance(model, MixedRegression):
        return rest
    # What is constant within groups would go to their effects.
    groupings = [Grouping(f.group, f.codes, ()) for f in model.population.factors]
    return Absorber(groupings).within(rest[:, None], model.weights)[:, 0]


def _left(model: Regression) -> float:
    """The share of a row-level variance that deviations from the groups' means keep."""
    if isinstance(model, Absorbed):
        return float(shares(model.weights) @ model.row_errors() ** 2 / model.row_variance)
    if isinstance(model, MixedRegression):
        return 1 - max(factor.count for factor in model.population.factors) / len(model.weights)
    return 1.0


def error_shares(based: Based, name: str, mediators: Sequence[str]) -> tuple[float, float, float]:
    """The share of each model's error that a covariate would be, and the errors' correlation."""
    models = based.mediator_model, based.outcome_model
    parts = [_own_contribution(model, name, mediators) for model in models]
    share = shares(based.weights)
    added = np.array([share @ part**2 for part in parts])
    variances = added + [fitted_and_noise(model)[1] * _left(model) for model in models]
    correlation = float(share @ (parts[0] * parts[1]) / np.sqrt(variances).prod())
    if isinstance(family := based.outcome_model.family, Survival) and family.measure != "risk":
        correlation = -correlation  # the predictor is that of the risk
    first, second = added / variances
    return first, second, correlation
