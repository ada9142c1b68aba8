"""The hand-written numerics against statsmodels' and SciPy's answers."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FAMILIES, fit
from scipy import optimize
from statsmodels.miscmodels.ordinal_model import OrderedModel

from pymediate import datasets
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.families import make_family
from pymediate.families.quantile import Quantile
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.regression import fit_regression
from pymediate.fitting.site_intercepts import fit_site_regression
from pymediate.inference.bootstrap import resample_counts


def matrix(x):
    return Matrix(x, tuple(Column(f"x{j}", (f"x{j}",) if j else ()) for j in range(x.shape[1])))


def regress(family, x, y):
    return fit_regression(family, matrix(x), y, np.ones(len(y)), title="it", response="y")


def family_data(name):
    data = datasets.simulate(500, mediator=name, seed=1).data
    y = data["M"].cat.codes if data["M"].dtype == "category" else data["M"]
    return sm.add_constant(data[["T", "X"]].to_numpy()), y.to_numpy(float)


def library_prediction(name, x, y, at):
    """``(rows, components)``."""
    if name.startswith("ordered"):
        model = OrderedModel(y, x[:, 1:], distr=name.removeprefix("ordered_"))
        return model.fit(method="bfgs", gtol=1e-8, disp=0).predict(at[:, 1:])
    if name == "gamma":
        found = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    elif name == "gaussian":
        found = sm.OLS(y, x).fit()
    else:
        model = {"multinomial": "MNLogit", "negative_binomial": "NegativeBinomial"}.get(
            name, name.title()
        )
        found = getattr(sm, model)(y, x).fit(method="bfgs", gtol=1e-8, maxiter=500, disp=0)
    return found.predict(at).reshape(len(at), -1)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_batched_fits_equal_statsmodels_on_the_same_resample(name):
    x, y = family_data(name)
    model = regress(make_family(name, len(np.unique(y))), x, y)
    counts = resample_counts(np.random.default_rng(0), 16, len(y))
    params = np.vstack([model.params, model.refit(counts * 1.0)])
    predicted = model.family.mean(*model.data.predict(params))
    for draw, count in enumerate([np.ones(len(y), dtype=int), *counts[:3]]):
        rows = np.repeat(np.arange(len(y)), count)
        expected = library_prediction(name, x[rows], y[rows], x)
        np.testing.assert_allclose(predicted[:, draw].T, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_gradient_and_information_are_the_likelihoods(name):
    x, y = family_data(name)
    model = regress(make_family(name, len(np.unique(y))), x, y)
    at, steps = model.params + 0.05, 1e-5 * np.eye(len(model.params))

    def evaluate(params):
        return model.data.evaluate(params, np.ones((len(params), len(y))))

    _, gradient, information = evaluate(at[None])
    above, below = evaluate(at + steps), evaluate(at - steps)
    np.testing.assert_allclose((above[0] - below[0]) / 2e-5, gradient[0], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose((below[1] - above[1]) / 2e-5, information[0], rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_statsmodels_result_is_the_fit(name, weights):
    data = datasets.simulate(400, mediator=name, seed=2).data.assign(w=np.tile([1, 3], 200))
    arguments = {"mediator_family": name, "method": "simulation", "inference": "delta"}
    exported = fit(data, weights=weights, **arguments).mediator_model
    repeated = data.loc[data.index.repeat(data["w"] if weights else 1)].reset_index(drop=True)
    expected = fit(repeated, **arguments).mediator_model
    slopes = 2 if name.startswith("ordered") else 3
    found, wanted = (np.ravel(m.params, order="F")[:slopes] for m in (exported, expected))
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    assert "X" in str(exported.summary())


@pytest.mark.parametrize("name", ["gaussian", "logit"])
def test_a_level_absent_from_a_resample_is_no_failure(name):
    x, y = family_data(name)
    rare = np.isin(np.arange(len(y)), [np.argmin(y), np.argmax(y)])
    model = regress(make_family(name), np.column_stack([x, rare]), y)
    predicted = model.family.mean(*model.data.predict(model.refit(np.tile(~rare * 1.0, (16, 1)))))
    expected = library_prediction(name, x[~rare], y[~rare], x[~rare])
    np.testing.assert_allclose(predicted[0, 0, ~rare], expected[:, 0], atol=1e-6)


def test_a_separated_level_reaches_its_limit_and_complete_separation_fails():
    x, y = family_data("logit")
    rare = np.arange(len(y)) < 20
    model = regress(make_family("logit"), np.column_stack([x, rare]), y)
    partly, wholly = ~(rare & (y == 0)), (x[:, 2] > 0) == (y == 1)
    params = model.refit(np.array([partly, wholly] * 8, dtype=float))
    assert np.isnan(params[1]).all()
    predicted = model.family.mean(*model.data.predict(params[:1]))[0, 0]
    assert predicted[rare].min() > 0.999
    expected = library_prediction("logit", x[~rare], y[~rare], x[~rare])
    np.testing.assert_allclose(predicted[~rare], expected[:, 0], atol=1e-4)


def test_an_ordinal_level_absent_from_a_resample():
    x, y = family_data("ordered_logit")
    model = regress(make_family("ordered_logit", 4), x, y)
    kept = y != 1
    predicted = model.family.mean(*model.data.predict(model.refit(np.tile(kept * 1.0, (2, 1)))))
    expected = library_prediction("ordered_logit", x[kept], y[kept], x)
    np.testing.assert_allclose(predicted[[0, 2, 3], 0].T, expected, atol=1e-3)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.8])
def test_quantile_regression_equals_the_linear_programme(level):
    x, y = family_data("gamma")
    model = regress(Quantile(level), x, y)
    counts = resample_counts(np.random.default_rng(0), 2, len(y))
    weights = np.vstack([np.ones(len(y)), counts])
    fitted = model.data.predict(np.vstack([model.params, model.refit(counts * 1.0)]))[0][0]
    for own, weight, tolerance in zip(fitted, weights, [1e-9, 5e-5, 5e-5], strict=True):
        bounds = np.column_stack([(level - 1) * weight, level * weight])
        best = -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=bounds).fun
        assert weight @ ((y - own) * (level - (y < own))) == pytest.approx(best, rel=tolerance)


def site_fit(name, random):
    generator = np.random.default_rng(3)
    sites, x = np.repeat(np.arange(20), 30), sm.add_constant(generator.normal(size=600))
    y = 0.5 * x[:, 1] + 0.7 * generator.normal(size=20)[sites] + generator.logistic(size=600)
    y = (y > 0) * 1.0 if name == "logit" else (y - y.mean()) / y.std()
    model = fit_site_regression(
        make_family(name),
        matrix(x),
        y,
        np.ones(600),
        sites,
        random=random,
        rows=np.arange(600),
        title="it",
        response="y",
    )
    return model, x, y, sites


@pytest.mark.parametrize("name", ["gaussian", "logit"])
def test_fixed_site_intercepts_equal_dummies(name):
    model, x, y, sites = site_fit(name, random=False)
    design = np.column_stack([x[:, 1], np.eye(20)[sites]])
    found = make_family(name).mean(*model.predict(None))[0, 0]
    np.testing.assert_allclose(found, library_prediction(name, design, y, design)[:, 0], atol=1e-5)


def test_random_intercepts_equal_mixedlm():
    model, x, y, sites = site_fit("gaussian", random=True)
    expected = sm.MixedLM(y, x, sites).fit(reml=False, method="powell").fittedvalues
    np.testing.assert_allclose(model.predict(None)[0][0, 0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "width", "draws"), [(50, 4, 2), (50, 4, 20), (9000, 50, 12), (300, 120, 12)]
)
def test_every_way_to_a_gram_matrix(rows, width, draws):
    generator = np.random.default_rng(0)
    x, weights = generator.normal(size=(rows, width)), generator.random((draws, rows))
    np.testing.assert_allclose(
        CrossProducts(x).gram(weights), [(x.T * w) @ x for w in weights], atol=1e-9
    )
