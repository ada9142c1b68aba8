"""The multiply robust method, and setting the methods side by side."""

import numpy as np
import pandas as pd
import pytest
from calibration import RIGHT, gap_rejections, sample
from helpers import FORMULAS, MAIN, assert_same, fit, sizes
from scipy import stats

from pymediate import RMPW, MediationError, Multisite, compare, datasets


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


@pytest.mark.parametrize("samples", sizes(25, 100))
def test_the_test_between_methods_holds_its_size(samples):
    rejections = pd.concat([gap_rejections(seed, 1000) for seed in range(samples)], axis=1).sum(
        axis=1
    )
    assert rejections.max() <= stats.binom.ppf(0.999, samples, 0.05)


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
    assert "Left out: rmpw. This method compares two arms" in results.summary()
    with pytest.raises(MediationError, match="For rmpw: This method compares two arms"):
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
