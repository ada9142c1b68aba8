"""A confounder's strength as shares of variance (Imai, Keele and Tingley, section 6.4).

A binary or ordinal response is measured on its latent scale, after McKelvey and Zavoina.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array, shares, weighted_variance
from pymediate.errors import MediationError, suggestion
from pymediate.estimators.simulation import ModelBased
from pymediate.families.regression import Regression


def _fitted_and_noise(model: Regression) -> tuple[Array, float]:
    eta = model.data.predict(model.params[None])[0][0, 0]
    if model.family.latent is not None:
        return eta, model.family.latent.variance
    return eta, float(shares(model.weights) @ (model.data.y - eta) ** 2)


def r_squared(model: Regression) -> float:
    eta, noise = _fitted_and_noise(model)
    explained = weighted_variance(eta, model.weights)
    return float(explained / (explained + noise))


def _own_contribution(model: Regression, name: str) -> Array:
    """The part of the linear predictor that the terms without the covariate cannot supply."""
    basis = model.basis
    uses = np.array([name in basis.columns[j].variables for j in basis.kept])
    if not uses.any():
        known = [variable for column in basis.columns for variable in column.variables]
        raise MediationError(
            f"The benchmark {name!r} is not a covariate of {model.title}. A benchmark must be in "
            f"both formulas.{suggestion(name, known)}"
        )
    design, root = model.data.rows.values, np.sqrt(model.weights)
    others = design @ np.linalg.qr(basis.restore[:, ~uses])[0]
    others = np.column_stack([others, np.ones(len(design))])
    fitted = design @ model.params[: model.coefficient_count]
    return fitted - others @ np.linalg.lstsq(others * root[:, None], fitted * root, rcond=1e-10)[0]


def benchmark(based: ModelBased, name: str) -> tuple[float, float, float]:
    """A covariate's partial R-squared in each model, and the rho of a confounder like it."""
    models = based.mediator_model, based.outcome_model
    parts = [_own_contribution(model, name) for model in models]
    share = shares(based.weights)
    mediator, outcome = (
        float(share @ part**2 / (share @ part**2 + _fitted_and_noise(model)[1]))
        for part, model in zip(parts, models, strict=True)
    )
    sign = np.sign(share @ (parts[0] * parts[1]))
    return mediator, outcome, float(sign * np.sqrt(mediator * outcome))
