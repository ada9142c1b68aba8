"""Single formulas of the fitters, each against a direct calculation."""

import numpy as np
import pytest
from scipy import optimize, stats

from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.sampling import Grouping
from pymediate.families import make_family
from pymediate.families.quantile import Quantile
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.export.results import quantile_influence
from pymediate.fitting.likelihood import Likelihood
from pymediate.fitting.multilevel.absorbed import fit_absorbed
from pymediate.fitting.multilevel.correlated_effects import fit_correlated_effects
from pymediate.fitting.multilevel.mixed import fit_mixed
from pymediate.fitting.multilevel.random_design import Factor
from pymediate.fitting.quantile_admm import Effort, admm_quantiles
from pymediate.fitting.regression import fit_regression
from pymediate.fitting.site_intercepts import RandomSites
from pymediate.fitting.survival.partial_likelihood import PartialLikelihood, RiskSets


def regress(family, x, y, penalised=()):
    columns = tuple(
        Column(f"x{j}", (f"x{j}",) if j else (), penalty="s" if j in penalised else None)
        for j in range(x.shape[1])
    )
    return fit_regression(family, Matrix(x, columns), y, np.ones(len(y)), title="it", response="y")


@pytest.fixture(scope="module")
def smooth():
    """A linear spline with penalised changes of slope, and a residual SD far from one."""
    generator = np.random.default_rng(0)
    t = generator.random(600)
    x = np.column_stack([t**0, t, np.maximum(t[:, None] - np.linspace(0.1, 0.9, 9), 0)])
    y = 5 * (np.sin(6 * t) + generator.standard_normal(600))
    model = regress(make_family("gaussian"), x, y, range(2, 11))
    penalty = model.basis.restore.T @ model.data.penalty @ model.basis.restore
    return model, x, y, penalty


def test_the_smoothing_parameter_maximises_the_restricted_likelihood(smooth):
    _, x, y, penalty = smooth

    def deviance(log_lambda):
        system = x.T @ x + np.exp(log_lambda) * np.diag([0, 0] + [1] * 9)
        squares = y @ y - y @ x @ np.linalg.solve(system, x.T @ y)
        return (len(y) - 2) * np.log(squares) + np.linalg.slogdet(system)[1] - 9 * log_lambda

    best = optimize.minimize_scalar(deviance, bounds=(-10, 5)).x
    assert penalty[-1, -1] == pytest.approx(np.exp(best), rel=0.02)


def test_a_resample_of_a_smooth_is_a_ridge_regression(smooth):
    model, x, y, penalty = smooth
    weights = np.random.default_rng(1).poisson(1, len(y)) * 1.0
    coefficients = np.linalg.solve(x.T * weights @ x + penalty, x.T * weights @ y)
    variance = np.average((y - x @ coefficients) ** 2, weights=weights) / model.family.retained
    refitted = model.to_original @ model.refit(weights[None])[0]
    np.testing.assert_allclose(refitted, [*coefficients, np.log(variance) / 2], atol=1e-5)


def test_the_information_of_random_intercepts_is_minus_the_hessian():
    generator = np.random.default_rng(0)
    x = np.column_stack([np.ones(120), generator.standard_normal(120)])
    y = 1.0 * (generator.random(120) < 0.3)
    data = Likelihood(CrossProducts(x), y, np.zeros(120), make_family("logit"))
    sites = RandomSites(data, np.arange(120) % 12, 12, np.ones(120))
    params, steps = np.array([0.2, 0.5, 0.8]), 1e-3 * np.eye(3)

    def value(at):
        return sites.integrated(at[None], np.ones((1, 12)))[0].item()

    def slopes(at):
        return np.array([value(at + step) - value(at - step) for step in steps]) / 2e-3

    hessian = np.array([slopes(params + step) - slopes(params - step) for step in steps]) / 2e-3
    information = sites.integrated(params[None], np.ones((1, 12)))[2][0]
    np.testing.assert_allclose(information, -hessian, atol=0.01)


def test_admm_reaches_the_interior_point_solution():
    generator = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), generator.standard_normal(500)])
    levels, y = (0.2, 0.5, 0.9), x[:, 1] + generator.standard_normal(500)
    model, weights = regress(Quantile(*levels), x, y), generator.poisson(1, (3, 500)) * 1.0
    fitted = admm_quantiles(levels, model.data, model.params, weights, Effort(np.ones(3, bool), 2))
    np.testing.assert_allclose(fitted, model.refit(weights), atol=0.02)


def test_a_quantiles_standard_error_is_the_asymptotic_one():
    y = np.random.default_rng(0).standard_normal(20_000)
    influence, _, density = quantile_influence(regress(Quantile(0.3), y[:, None] ** 0, y), 0.3)
    expected = stats.norm.pdf(stats.norm.ppf(0.3))
    assert density == pytest.approx(expected, rel=0.06)
    assert np.linalg.norm(influence) == pytest.approx(np.sqrt(0.21 / len(y)) / expected, rel=0.06)


def test_a_baseline_without_covariates_is_nelson_aalen():
    events = np.array([True, False, True, True, False, True])
    sets = RiskSets(np.arange(1.0, 7), events, np.zeros(6, int))
    partial, at_risk = PartialLikelihood(np.zeros((6, 0)), sets, np.ones(6)), np.array([6, 4, 3, 1])
    np.testing.assert_allclose(partial.hazard, 1 / at_risk)
    np.testing.assert_allclose(partial.hazard_variance, 1 / at_risk**2)


def test_the_mediator_models_error_passes_to_correlated_effects():
    """A shift of the mediator's intercept moves all scores of equal groups by one amount.

    The outcome's intercept takes that up, times the scores' coefficient C.
    """
    generator = np.random.default_rng(0)
    codes, ones = np.repeat(np.arange(30), 8), np.ones((240, 1))
    u, v = generator.standard_normal((2, 30))[:, codes]
    m, y = np.array([u, u + v / 2]) + generator.standard_normal((2, 240))
    factors, gaussian = (
        [Factor("g", codes, ("Intercept",), ones, np.eye(1), (1,))],
        make_family("gaussian"),
    )
    mediator = fit_mixed(regress(gaussian, ones, m), factors, by_column=True)
    outcome = fit_correlated_effects(regress(gaussian, ones, y), factors, mediator, ["g"])
    slope = np.polyfit(m.reshape(30, 8).mean(axis=1), y.reshape(30, 8).mean(axis=1), 1)[0]
    passed_on = outcome.covariance[0, 0] - outcome.maximum.covariance[0, 0]
    assert passed_on == pytest.approx(slope**2 * mediator.covariance[0, 0], rel=1e-3)


def test_a_resample_with_crossed_absorbed_effects_equals_dummies():
    generator = np.random.default_rng(0)
    codes, (x, noise) = generator.integers(5, size=(2, 80)), generator.standard_normal((2, 80))
    y, weights = 2 * x + codes[0] + noise, 0.1 + generator.exponential(size=80)
    groupings = [Grouping(name, group, ()) for name, group in zip("ab", codes, strict=True)]
    matrix = Matrix(np.column_stack([x**0, x]), (Column("Intercept", ()), Column("x", ("x",))))
    model = fit_absorbed(matrix, y, np.ones(80), groupings, groupings[0], title="it", response="y")
    params = model.refit(weights[None])
    dummies = np.column_stack([x, *np.eye(5)[codes]]) * np.sqrt(weights)[:, None]
    slope = np.linalg.lstsq(dummies, y * np.sqrt(weights), rcond=None)[0][0]
    assert (model.to_original @ params[0])[1] == pytest.approx(slope)
    assert weights @ (y - model.data.predict(params)[0][0, 0]) == pytest.approx(0, abs=1e-6)
