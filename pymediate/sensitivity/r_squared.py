"""A confounder's strength as shares of variance (R-squared).

If a confounder makes up the shares R2_M and R2_Y of the variances of the two models' errors, then

    rho^2 = R2_M R2_Y,

as in section 6.4 of the 2009 draft of Imai, Keele and Tingley. A binary or ordinal response is
measured on its latent scale, after McKelvey and Zavoina (1975). One with a log link is measured on
the log scale, after Nakagawa, Johnson and Schielzeth (2017).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array, residualize, shares, weighted_variance
from pymediate.design.sampling import Grouping
from pymediate.errors import MediationError, suggestion
from pymediate.families.base import LogLink
from pymediate.families.survival import Survival
from pymediate.fitting.multilevel.absorbed import Absorbed, Absorber
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.regression import Regression
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans

ModelEstimator = ModelBased | GraphMeans


def predictor_and_error_variance(model: Regression) -> tuple[Array, float]:
    """Each row's linear predictor, and the variance of the error on that scale.

    That is the mean squared residual of a linear model, the row-level variance of one with groups,
    and the latent error's variance under a probit, a logit or a survival model. Under a log link it
    is log(1 + Var(Y | mu) / mu^2), at the average fitted mean mu.
    """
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
    """R^2 = Var(eta) / (Var(eta) + the error's variance), with eta the linear predictor."""
    eta, error_variance = predictor_and_error_variance(model)
    explained = weighted_variance(eta, model.weights)
    if isinstance(model, MixedRegression | Absorbed):  # the groups count as explaining
        explained = max(weighted_variance(model.data.y, model.weights) - error_variance, 0)
    return float(explained / (explained + error_variance))


def residualize_in_model(values: Array, model: Regression, columns: Array, weights: Array) -> Array:
    """Residualize ``values`` on a constant and some of the model's ``columns``."""
    return residualize(values, _column_basis(model, columns), weights)


def _column_basis(model: Regression, columns: Array) -> Array:
    """``(rows, columns)``: a well-conditioned basis of those columns of the design."""
    return model.data.rows.values @ np.linalg.qr(model.basis.restore[:, columns])[0]


def _using(model: Regression, *names: str) -> Array:
    """Which of the model's columns involve any of these variables."""
    return np.array(
        [not set(names).isdisjoint(column.variables) for column in model.basis.kept_columns],
        dtype=bool,
    )


def spans_mediator_model(
    estimator: ModelEstimator, mediator: str, groups: Sequence[Grouping]
) -> bool:
    """Whether the outcome's other terms, and its ``groups``, can follow the mediator's mean.

    With correlated errors the outcome depends on that mean, so the curves need them to.
    """
    model, outcome, weights = estimator.mediator_model, estimator.outcome_model, estimator.weights
    eta = model.data.predict(model.finite_params[None])[0][0, 0]
    table = np.column_stack([eta, _column_basis(outcome, ~_using(outcome, mediator))])
    if groups:
        table = Absorber(groups).within(table, weights)
    unexplained = residualize(table[:, 0], table[:, 1:], weights)
    # Terms that the outcome lacks explain about 1 / n each by sampling error alone.
    by_sampling_error = (max(model.data.rows.width - table.shape[1], 0) + 10) / len(weights)
    return bool(
        weighted_variance(unexplained, weights)
        < (1e-3 + by_sampling_error) * predictor_and_error_variance(model)[1]
    )


def _omitted_part(model: Regression, name: str, mediators: Sequence[str]) -> Array:
    """``(rows,)``: what leaving the covariate out would add to the structural error.

    It is the covariate's terms times their coefficients, residualized on the other terms. The
    mediator is not among those: the error's correlation with it is the confounding.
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
    residualized = residualize_in_model(
        added, model, ~uses & ~_using(model, *mediators), model.weights
    )
    if not isinstance(model, MixedRegression):
        return residualized
    # What is constant within groups would go to their effects.
    groupings = [Grouping(f.group, f.codes, ()) for f in model.population.factors]
    return Absorber(groupings).within(residualized[:, None], model.weights)[:, 0]


def _within_share(model: Regression) -> float:
    """The share of a row-level variance that deviations from the groups' means keep."""
    if isinstance(model, Absorbed):
        return float(shares(model.weights) @ model.row_errors() ** 2 / model.row_variance)
    if isinstance(model, MixedRegression):
        return 1 - max(factor.count for factor in model.population.factors) / len(model.weights)
    return 1.0


def error_shares(
    estimator: ModelEstimator, name: str, mediators: Sequence[str]
) -> tuple[float, float, float]:
    """R2_M and R2_Y of a covariate if it were left out, and the correlation that it would cause.

    With u_M and u_Y its ``_omitted_part`` in the two models, and s^2 their errors' variances,

        V_j = mean(u_j^2) + s_j^2,    R2_j = mean(u_j^2) / V_j,
        correlation = mean(u_M u_Y) / sqrt(V_M V_Y).

    With groups, s_j^2 is multiplied by ``_within_share``, since u_j varies only within them.
    """
    models = estimator.mediator_model, estimator.outcome_model
    parts = [_omitted_part(model, name, mediators) for model in models]
    share = shares(estimator.weights)
    added = np.array([share @ part**2 for part in parts])
    variances = added + [
        predictor_and_error_variance(model)[1] * _within_share(model) for model in models
    ]
    correlation = float(share @ (parts[0] * parts[1]) / np.sqrt(variances).prod())
    if isinstance(family := estimator.outcome_model.family, Survival) and family.measure != "risk":
        correlation = -correlation  # the predictor is that of the risk
    r2_mediator, r2_outcome = added / variances
    return r2_mediator, r2_outcome, correlation
