"""Single steps of the estimators, each against a known answer."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit

from pymediate import Simulation
from pymediate.methods.simulation.several.graph import GraphAtParameters
from pymediate.methods.simulation.several.joint_distribution import ProductRule


def graph_means(data):
    """With a second mediator whose error correlates with the first's, and no closed form."""
    data = data.assign(N=data["M"] + np.random.default_rng(1).normal(size=len(data)))
    formulas = ["M ~ T + X", "N ~ T + X"], "Y ~ T + I(M**2):I(N**2) + X"
    return fit(data, formulas, draws=2)._fit.first.estimator


def test_the_points_weights_sum_to_one_at_another_correlation(linear):
    estimator = graph_means(linear)
    params = [np.vstack([fitted, fitted]) for fitted in estimator.fitted]
    params[-1][1] += 0.1
    [integral] = estimator.integrals
    joint = integral.joint_distribution(
        GraphAtParameters(estimator.graph, params, np.arange(3)), ProductRule(27, 2)
    )
    np.testing.assert_allclose(joint.points((0, 1)).weight.sum(axis=(0, 1)), 1, rtol=1e-6)


def test_fishers_z_has_the_variance_one_over_n(linear):
    copula = graph_means(linear).graph.fitted.copula
    assert copula.covariance.item() * len(linear) == pytest.approx(1, abs=0.25)


def test_a_marginal_quantile_counts_a_weighted_row_as_repeated(binary):
    data = binary.assign(w=np.where(binary["X"] > 0, 3, 1))
    arguments = {"quantile": 0.5, "method": Simulation("marginal"), "draws": 2}
    weighted = fit(data, weights="w", **arguments)
    repeated = fit(data.loc[data.index.repeat(data["w"])].reset_index(drop=True), **arguments)
    np.testing.assert_allclose(weighted.means["estimate"], repeated.means["estimate"], atol=1e-3)


def test_a_resample_of_shares_counts_each_row_by_its_total(linear):
    generator = np.random.default_rng(0)
    data = linear.assign(n=generator.integers(1, 40, len(linear)))
    data["s"] = generator.binomial(data["n"], generator.beta(2, 2, len(data)))
    result = fit(data, ("M ~ T + X", "cbind(s, n - s) ~ T + M + X"), inference="delta")
    model = result._fit.first.estimator.outcome_model
    np.testing.assert_allclose(model.refit(np.ones((1, len(data))))[0], model.params, atol=1e-6)


def test_iv_adjusts_for_a_covariate_of_the_mediators_formula_alone(linear):
    acme = fit(linear, ("M ~ T + X", "Y ~ M"), method="iv").effects.loc["acme", "estimate"]
    assert acme == pytest.approx(smf.ols("Y ~ T + X", linear).fit().params["T"])
