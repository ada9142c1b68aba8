"""The multiply robust method, and setting the methods side by side."""

import numpy as np
import pandas as pd
import pytest
from calibration import RIGHT, gap_rejections, sample, true_effects
from helpers import FORMULAS, MAIN, assert_recovers, assert_same, fit
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from pymediate import RMPW, MediationError, MultiplyRobust, Multisite, compare, datasets


def worst_z(result):
    effects = result.effects.loc[["acme_treated", "ade_control"]]
    return ((effects["estimate"] - true_effects()) / effects["std_error"]).abs().max()


@pytest.mark.parametrize(
    ("formulas", "treatment", "leaning"),
    [
        ((RIGHT[0], "Y ~ T*M + X"), "T ~ X + Q", "simulation"),
        (("M ~ T*X", RIGHT[1]), "T ~ X + Q", "rmpw"),
        (("M ~ T*X", RIGHT[1]), "T ~ X + Q", "simulation"),
        (RIGHT, "T ~ 1", "rmpw"),
    ],
)
def test_any_one_model_may_be_wrong(formulas, treatment, leaning):
    data = sample(0, 200_000, confounded=True)
    assert worst_z(fit(data, formulas, method="multiply_robust", treatment_formula=treatment)) < 4
    if leaning == "rmpw":  # without precision covariates, which would mend a part of it
        other = fit(data, (formulas[0], "Y ~ T*M"), method="rmpw", treatment_formula=treatment)
    else:
        other = fit(data, formulas, method="simulation", inference="delta")
    assert worst_z(other) > 6


@pytest.mark.parametrize("outcome", ["gaussian", "logit", "ordered_logit"])
@pytest.mark.parametrize("mediator", ["gaussian", "logit", "multinomial", "poisson"])
def test_multiply_robust_recovers_the_truth(mediator, outcome):
    study = datasets.simulate(4000, mediator=mediator, outcome=outcome, confounded=True, seed=0)
    assert_recovers(
        fit(study.data, method="multiply_robust", mediator_family=mediator), study.truth
    )


@pytest.mark.parametrize("outcome", ["gaussian", "logit"])
def test_saturated_models_make_the_methods_equal(outcome):
    data = datasets.simulate(2000, mediator="logit", outcome=outcome, confounded=True, seed=0).data
    results = compare(
        "M ~ T*X", "Y ~ T*M*X", data.assign(X=pd.qcut(data["X"], 3, labels=list("abc"))), seed=0
    )
    assert list(results) == ["simulation", "rmpw", "multiply_robust"]
    for result in results.values():
        assert_same(result, results["simulation"])
    assert (results.differences()["p_value"] == 1).all()


def test_learners_need_no_functional_form():
    data = sample(1, 12000, confounded=True).drop(columns="Q")
    small = {"max_depth": 2, "max_iter": 60}
    learners = HistGradientBoostingRegressor(**small), HistGradientBoostingClassifier(**small)
    assert worst_z(fit(data, method=MultiplyRobust(learners, folds=3))) < 4
    assert worst_z(fit(data, method="multiply_robust")) > 6


def test_cross_fitting_depends_on_neither_seed_nor_row_order(linear):
    data = linear.assign(w=np.linspace(0.5, 2, 400), g=np.arange(400) // 4)
    method = MultiplyRobust(
        (make_pipeline(PolynomialFeatures(), LinearRegression()), LogisticRegression(tol=1e-10))
    )
    first = fit(data, method=method, weights="w", cluster="g", seed=1)
    second = fit(
        data.sample(frac=1, random_state=0), method=method, weights="w", cluster="g", seed=2
    )
    assert_same(first, second, ("estimate", "std_error"), 1e-5)
    assert len(first.weights) == 400
    assert first.outcome_model is None
    with pytest.raises(MediationError, match="regressor"):
        fit(data, method=MultiplyRobust(LogisticRegression()))
    with pytest.raises(MediationError, match="learners do not give"):
        first.balance()


def test_each_member_is_the_methods_own_fit(binary):
    results = compare(*FORMULAS, binary, seed=0)
    for name, result in results.items():
        assert_same(result, fit(binary, method=name), ("estimate", "conf_low"))
    assert "Left out: iv." in results.summary()


def test_gaps_use_the_joint_uncertainty():
    data = sample(2, 3000)
    analytic = compare(*RIGHT, data, seed=0)
    resampled = compare(*RIGHT, data, seed=0, inference="bootstrap", draws=300)
    errors = [
        results.differences().loc["rmpw - simulation", "std_error"][MAIN[:4]]
        for results in (analytic, resampled)
    ]
    np.testing.assert_allclose(*errors, rtol=0.2)
    assert (errors[0] < analytic["rmpw"].effects["std_error"][MAIN[:4]]).all()


def test_the_test_between_methods_holds_its_size():
    rejections = pd.concat([gap_rejections(seed, 1000) for seed in range(100)], axis=1).sum(axis=1)
    assert rejections.max() <= stats.binom.ppf(0.999, 100, 0.05)


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        (RIGHT, "no sign of a wrong model"),
        ((RIGHT[0], "Y ~ T*M + X"), "points to the outcome model"),
    ],
)
def test_the_summary_reads_the_gap(formulas, words):
    assert words in " ".join(compare(*formulas, sample(3, 8000), seed=0).summary().split())


def test_methods_that_cannot_run_are_named(linear):
    dose = linear.rename(columns={"T": "X", "X": "T"})
    results = compare(*FORMULAS, dose, seed=0)
    assert list(results) == ["simulation"]
    assert "Left out: rmpw. Weighting compares two arms" in results.summary()
    with pytest.raises(MediationError, match="For rmpw: Weighting compares two arms"):
        compare(*FORMULAS, dose, ["simulation", "rmpw"])
    with pytest.raises(MediationError, match="Did you mean 'cluster'"):
        compare(*FORMULAS, linear, clusters="X")


def test_all_methods_get_the_same_rows(binary):
    methods = ["simulation", "rmpw", RMPW(common_support=True), RMPW("two_way", strata=2)]
    results = compare(*FORMULAS, binary, methods, seed=0, draws=64)
    assert list(results)[2] == "rmpw(common_support=True)"
    assert {result.nobs for result in results.values()} == {fit(binary, method=methods[2]).nobs}
    assert results["rmpw"].nobs < 400
    assert "shared resamples" in results.summary()


def test_sites_and_categories():
    data = datasets.simulate(900, mediator="logit", outcome="multinomial", seed=0).data.assign(
        s=np.arange(900) % 30
    )
    results = compare(*FORMULAS, data, ["rmpw", Multisite()], site="s", seed=0, draws=32)
    assert results["multisite", "b"].method == "multisite"
    assert list(results.differences().index.unique("comparison"))[:1] == ["multisite, a - rmpw, a"]
    assert len(results.differences().index.unique("comparison")) == 3
