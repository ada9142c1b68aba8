"""The statsmodels results are the fit: named, picklable, and able to predict from a table."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, fit

from pymediate import RMPW, MediationError, datasets, mediate
from pymediate.design.new_rows import NewRows
from pymediate.fitting.export.results import to_statsmodels


def simulated(n=300, **arguments):
    generator = np.random.default_rng(0)
    return datasets.simulate(n, seed=2, **arguments).data.assign(
        w=generator.uniform(0.3, 3, n),
        base=generator.uniform(0, 1, n),
        g=generator.choice(list("abc"), n),
        school=np.arange(n) // 10,
    )


def quick(data, formulas, **arguments):
    return fit(data, formulas, **{"method": "simulation", "inference": "delta", **arguments})


@pytest.mark.parametrize("term", ["scale(X)", "s(X, k=4)"])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "school"}], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_give_the_fits_own_means(family, options, term):
    data = simulated(outcome=family)
    offset = "" if family == "multinomial" else " + offset(base)"
    formulas = f"M ~ T + {term} + g", f"Y ~ T + M + {term} + g{offset}"
    result = quick(data, formulas, method="iv", outcome_family=family, **options)
    results = list(result.values()) if hasattr(result, "values") else [result]
    model = pickle.loads(pickle.dumps(results[0].outcome_model))
    weights = data["w"] if options else None
    treated = np.average(model.predict(data.assign(T=1)), axis=0, weights=weights)
    means = [one.means.loc["y11", "estimate"] for one in results]
    np.testing.assert_allclose(treated, means, rtol=1e-6)
    np.testing.assert_allclose(model.predict(data[5:7]), model.predict()[5:7])
    assert {"T", "T (1)"} & set(model.params.index) & set(model.bse.index)
    assert "g[T.b]" in str(model.summary())


@pytest.mark.parametrize("robust", [{}, {"robust": True}, {"cluster": "school"}], ids=str)
@pytest.mark.parametrize(
    "family", ["probit", "poisson", "negative_binomial", "multinomial", "ordered_logit"]
)
def test_errors_are_those_of_statsmodels_own_fit(family, robust):
    data = simulated(mediator=family)
    model = quick(data, ("M ~ T + X", "Y ~ T + M"), mediator_family=family, **robust).mediator_model
    options = {"cov_type": "HC1"} if robust else {}
    if "cluster" in robust:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": data["school"].to_numpy()}}
    start = np.ravel(model.params, order="F")
    expected = model.model.fit(start_params=start, method="newton", disp=0, **options)
    np.testing.assert_allclose(model.params, expected.params, rtol=1e-5)
    np.testing.assert_allclose(model.bse, expected.bse, rtol=1e-4)
    assert model.cov_type == expected.cov_type


def test_a_linear_offset():
    data = simulated()
    model = quick(data, ("M ~ T", "Y ~ T + M + offset(10 * base)")).outcome_model
    expected = smf.ols("I(Y - 10 * base) ~ T + M", data).fit()
    np.testing.assert_allclose(model.fittedvalues, expected.fittedvalues + 10 * data["base"])
    np.testing.assert_allclose(model.fittedvalues + model.resid, data["Y"])
    np.testing.assert_allclose(
        model.get_prediction(data[:3]).conf_int(),
        expected.get_prediction(data[:3]).conf_int() + 10 * data[["base"]][:3].to_numpy(),
    )


@pytest.mark.filterwarnings("ignore:using default log-link")
@pytest.mark.parametrize("family", ["logit", "poisson", "negative_binomial"])
def test_intervals_for_predictions_have_the_offset(family):
    data = simulated(outcome=family)
    model = quick(data, ("M ~ T", "Y ~ T + M + offset(base)"), outcome_family=family).outcome_model
    found = model.get_prediction(data[:3]).summary_frame().to_numpy()
    np.testing.assert_allclose(found[:, 0], model.predict()[:3])
    np.testing.assert_allclose(found, model.get_prediction().summary_frame()[:3], rtol=1e-5)


def test_every_form_of_input():
    data = simulated()
    model = quick(data, ("M ~ T", "Y ~ T*M + g")).outcome_model
    expected, rows = model.predict()[:2], data[:2]
    design = pd.DataFrame(model.model.exog[:2], columns=model.params.index)
    for given in [
        design,
        design.to_numpy(),
        design.iloc[:, ::-1],
        pd.DataFrame(design.to_numpy()),
        design.set_axis(["const", *"abcde"], axis=1),
        rows.astype({"g": "category", "T": bool}),
        rows.to_dict("list"),
        pl.from_pandas(rows),
    ]:
        np.testing.assert_allclose(model.predict(given), expected)
    for given in (rows.iloc[0], rows.iloc[0].to_dict(), design.iloc[0]):
        np.testing.assert_allclose(model.predict(given), expected[:1])
    holed = model.predict(rows.assign(g=[None, rows["g"][1]]).set_axis(["p", "q"]))
    pd.testing.assert_series_equal(holed, pd.Series([np.nan, expected[1]], ["p", "q"]))
    with pytest.raises(MediationError, match="'g' has 'z', which the model was not fitted to"):
        model.predict(rows.assign(g="z"))
    with pytest.raises(MediationError, match="'g', named in the model, is not in the data"):
        model.predict(rows[["T", "M", "X", "Y", "w", "base"]])


@pytest.mark.parametrize(
    ("left", "right", "family"),
    [
        ("M", "T*M + poly(X, 2) + bs(base, df=4) + C(school) + I(X - mean(X)):g", "auto"),
        ("M", "T + s(M, by=T, k=4) + bend(X)", "auto"),
        ("scale(M)", "T*scale(M)", "auto"),
        ("I(M**2)", "T*I(M**2)", "auto"),
        ("I(M > 0)", "T*I(M > 0)", "auto"),
        ("ifelse(M > 0, 'high', 'low')", "T + ifelse(M > 0, 'high', 'low')", "auto"),
        ("said", "T*said", "gaussian"),
        ("said", "T*said", "auto"),
    ],
)
def test_transformed_terms_keep_their_fit(left, right, family):
    def bend(x):
        return np.maximum(x, 0)

    data = simulated().assign(said=lambda d: np.where(d["M"] > 0, "yes", "no"))
    arguments = {"method": "simulation", "inference": "delta", "mediator_family": family}
    model = mediate(f"{left} ~ T + X", f"Y ~ {right}", data, **arguments).outcome_model
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.predict(data[:9]), model.predict()[:9])


def test_a_term_that_looks_at_other_rows_is_not_guessed():
    data = simulated()

    def rank(x):
        return np.argsort(np.argsort(x))

    model = mediate("M ~ T", "Y ~ T + M + rank(X)", data, inference="delta").outcome_model
    with pytest.raises(MediationError, match="other rows"):
        model.predict(data[:9])


@pytest.mark.parametrize(
    ("right", "later", "reference"),
    [("T + X + g", (), "X + g"), ("T*X", ["base"], "X + base"), ("T", (), "1")],
)
def test_an_arms_model_predicts_for_anyone(right, later, reference):
    data = simulated(mediator="logit")
    models = fit(
        data, (f"M ~ {right}", "Y ~ T*M"), method=RMPW(post_treatment=later)
    ).mediator_model
    for arm, model in pickle.loads(pickle.dumps(models)).items():
        expected = smf.logit(f"M ~ {reference}", data[data["T"] == arm]).fit(disp=0).predict(data)
        np.testing.assert_allclose(model.predict(data), expected, rtol=1e-6)
        np.testing.assert_allclose(model.predict(data.drop(columns="T")), expected, rtol=1e-6)


def quantile_model(data, formula="Y ~ T + M + X", **arguments):
    return fit(data, ("M ~ T", formula), quantile=0.3, draws=2, **arguments).outcome_model


def test_a_weighted_quantile():
    data = simulated().assign(w=np.tile([1, 3], 150))
    model = quantile_model(data, "Y ~ T + M + X + offset(base)", weights="w")
    model = pickle.loads(pickle.dumps(model))
    expected = smf.quantreg("I(Y - base) ~ T + M + X", data.loc[data.index.repeat(data["w"])])
    expected = expected.fit(q=0.3, max_iter=5000, p_tol=1e-9)
    for found in (model.predict(), model.predict(data), model.fittedvalues):
        np.testing.assert_allclose(found, expected.predict(data) + data["base"], atol=1e-4)
    assert model.prsquared == pytest.approx(expected.prsquared, rel=1e-4)
    assert "Pseudo R-squared" in str(model.summary())


def test_quantile_errors_respect_clusters():
    """Copies of a row within its cluster add nothing; taken as independent they halve the error."""
    data = simulated(2000)
    copied = data.loc[data.index.repeat(4)].rename_axis("person").reset_index()
    model = quantile_model(copied, cluster="person")
    assert model.cov_type == "cluster"
    # The bandwidths differ, and a kernel estimate on some 400 rows is good to about 5%.
    np.testing.assert_allclose(model.bse, quantile_model(data).bse, rtol=0.2)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_factors_nested_in_clusters_are_not_counted(family):
    data = simulated(outcome=family)
    formula = "Y ~ T + M + C(school)"
    model = quick(data, ("M ~ T", formula), cluster="school", outcome_family=family).outcome_model
    reference = (smf.ols if family == "gaussian" else smf.poisson)(formula, data)
    expected = reference.fit(cov_type="cluster", cov_kwds={"groups": data["school"]})
    assert model.bse["T"] == pytest.approx(expected.bse["T"] * np.sqrt((300 - 32) / (300 - 3)))


@pytest.mark.parametrize("empty", ["a", "c"])
@pytest.mark.parametrize("options", [{}, {"cluster": "school"}, {"weights": "w"}], ids=str)
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_a_level_without_events_stays_at_its_limit(family, options, empty):
    data = simulated(outcome=family)
    formulas, options = ("M ~ T", "Y ~ T + M + g"), {"outcome_family": family, **options}
    analysis = quick(data, formulas, **options)._fit.first
    model, sample, cell = analysis.estimator.outcome_model, analysis.sample, data["g"] == empty
    separated = replace(model.data, y=np.where(cell, 0, model.data.y))
    params = separated.fit(model.params, model.weights[None], 1e-12)[0]
    new_rows = NewRows(sample, sample.outcome_formula.terms, {})
    model = replace(model, data=separated, params=params)
    found = to_statsmodels(model, sample, analysis.plan.robust, new_rows)
    eta = found.model.exog @ found.params
    np.testing.assert_allclose(eta, separated.predict(params[None])[0][0, 0])
    assert eta[cell].max() < -20
    rest = quick(data[~cell], formulas, **options).outcome_model
    assert found.params["M"] == pytest.approx(rest.params["M"])
    assert found.bse["M"] == pytest.approx(rest.bse["M"], rel=0.01)  # (n - 1) / (n - k) differs
    assert "M" in str(found.summary())


def test_a_subgroups_model_keeps_the_whole_tables_transform_of_the_mediator(linear):
    data = linear.assign(g=linear.index % 2, L=np.log(linear["M"] - linear["M"].min() + 1))
    written, computed = (
        fit(data, (f"{m} ~ T + X", f"Y ~ T + {m} + X"), by="g", inference="delta")
        for m in ("log(M - min(M) + 1)", "L")
    )
    for group in (0, 1):
        np.testing.assert_allclose(
            written[group].outcome_model.predict(data), computed[group].outcome_model.predict(data)
        )


@pytest.mark.parametrize("family", ["gaussian", "logit", "poisson"])
def test_a_smooth_model_has_intervals_for_its_mean(family):
    data = simulated(outcome=family)
    formulas = "M ~ T", "Y ~ T + M + s(X, k=4) + offset(base)"
    model = quick(data, formulas, outcome_family=family, cluster="school").outcome_model
    table = model.get_prediction(data[:3]).summary_frame(alpha=0.1)
    rows = np.pad(model.model.exog[:3], ((0, 0), (0, model.model.k_extra)))
    linear = model.t_test(rows)
    ends = linear.conf_int(alpha=0.1) + data[["base"]][:3].to_numpy()
    mean = table["predicted"]
    link, slope = {
        "gaussian": (ends, 1),
        "logit": (1 / (1 + np.exp(-ends)), mean * (1 - mean)),
        "poisson": (np.exp(ends), mean),
    }[family]
    np.testing.assert_allclose(mean, model.predict(data[:3]))
    np.testing.assert_allclose(table["se"], slope * linear.sd, rtol=1e-6)
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], link)
    np.testing.assert_allclose(model.get_prediction().summary_frame(alpha=0.1)[:3], table)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}], ids=str)
@pytest.mark.parametrize("family", ["ordered_logit", "ordered_probit", "multinomial"])
def test_categories_export_with_a_separated_level_but_have_no_intervals(family, options):
    data = simulated(outcome=family)
    data.loc[:4, "g"], data.loc[:4, "Y"] = "rare", min(data["Y"])
    formulas = "M ~ T", "Y ~ T + M + g"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        [result, *_] = quick(data, formulas, outcome_family=family, **options).values()
    model = result.outcome_model
    assert "g[T.rare]" in str(model.summary())
    with pytest.raises(MediationError, match=r"Use predict\(\)"):
        model.get_prediction(data[:2])
