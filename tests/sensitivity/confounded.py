"""Data in which a measured covariate U confounds the mediator and the outcome."""

import numpy as np
import pandas as pd
from scipy import special

SURVIVAL = ["cox", "weibull", "exponential", "lognormal", "loglogistic"]


def draw(family, eta, generator):
    """A response with this predictor; for a survival family, a time."""
    size = len(eta)
    normal, logistic = generator.normal(size=size), generator.logistic(size=size)
    latent = eta + (logistic if "log" in family and family != "lognormal" else normal)
    if family == "gaussian":
        return latent
    if family in ("logit", "probit"):
        return 1 * (latent > 0.5)
    if family.startswith("ordered"):
        return pd.Categorical(np.digitize(latent, [-0.7, 0.4, 1.4]), ordered=True)
    if family == "gamma":
        return generator.gamma(4, np.exp(eta / 2) / 4)
    if family == "poisson":
        return generator.poisson(np.exp(eta / 2))
    if family == "negative_binomial":
        return generator.poisson(generator.gamma(3, np.exp(eta / 2) / 3))
    if family in ("lognormal", "loglogistic"):
        return np.exp(2 - latent)
    return generator.exponential(np.exp(3 - eta))


def confounded(
    rows,
    mediator="gaussian",
    outcome="gaussian",
    *,
    a=0.6,
    uptake=0.0,
    on_m=None,
    on_y=None,
    seed=0,
):
    """``on_m`` and ``on_y`` give U's part of each predictor, and ``uptake`` its pull on T.

    Without that, every row of covariates stands in both arms, so that no chance imbalance parts
    the fits with and without U.
    """
    generator = np.random.default_rng(seed)
    x, u = np.repeat(generator.normal(size=(2, rows // 2)), 2, axis=1)
    data = pd.DataFrame({"X": x, "U": u, "T": np.arange(rows) % 2})
    if uptake:
        data["T"] = generator.binomial(1, special.expit(uptake * u))
    data["G"] = np.digitize(u, [-0.7, 0, 0.7])
    eta = a * data["T"] + 0.4 * x + (on_m(data) if on_m else 0.7 * u)
    data["M"] = draw(mediator, eta.to_numpy(), generator)
    values = np.asarray(data["M"], dtype=float)
    values = np.log(values) if mediator == "gamma" else values
    eta = 0.2 * data["T"] + 0.4 * values + 0.3 * x + (on_y(data) if on_y else 0.7 * u)
    data["Y"] = draw(outcome, eta.to_numpy(), generator)
    if outcome in SURVIVAL:
        censored = generator.uniform(1, 8, rows)
        data = data.assign(event=1 * (data["Y"] < censored), Y=np.minimum(data["Y"], censored))
    return data


def formulas(mediator, outcome, covariates="X + U", terms=None):
    terms = terms or {"gamma": "T + log(M)"}.get(mediator, "T + M")
    left = "Surv(Y, event)" if outcome in SURVIVAL else "Y"
    return f"M ~ T + {covariates}", f"{left} ~ {terms} + {covariates}"


def arguments(mediator, outcome):
    horizon = {"horizon": 1} if outcome in SURVIVAL else {}
    families = {"mediator_family": mediator, "outcome_family": outcome}
    return {"method": "simulation", "inference": "delta", **families, **horizon}
