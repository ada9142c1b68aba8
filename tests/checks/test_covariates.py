"""Warnings that must fire where an analysis misleads, and nowhere else."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULAS, assert_recovers, assert_same, fit, warnings_of
from scipy import stats

from pymediate import RMPW, MediationWarning, Multisite, compare, datasets

ONE_FORMULA = "M ~ T", "Y ~ T*M + X"


def said(result):
    return " ".join(result.summary().split())


@pytest.fixture(scope="module")
def confounded_mediator():
    study = datasets.simulate(6000, mediator="logit", seed=0)
    return study.data.assign(
        Y=study.data["Y"] + 2 * study.data["X"], site=np.arange(6000) // 100
    ), study.truth


@pytest.mark.parametrize("arguments", [{}, {"randomized": True}, {"site": "site", "draws": 50}])
def test_default_weights_hold_the_covariates_of_both_formulas(arguments, confounded_mediator):
    data, truth = confounded_mediator
    result = fit(data, ONE_FORMULA, **arguments)
    assert_same(result, fit(data, **arguments), ("estimate", "std_error"))
    assert_recovers(result, truth)
    assert "every covariate of both formulas, so also for 'X'" in said(result)
    assert not warnings_of(data, ONE_FORMULA, **arguments)


@pytest.mark.parametrize("method", ["rmpw", "multiply_robust", RMPW(common_support=True)])
def test_so_do_the_weights_in_compare(method, confounded_mediator):
    data = confounded_mediator[0]
    simulation, weighted = compare(*ONE_FORMULA, data, ["simulation", method], seed=0).values()
    assert_same(weighted, fit(data, method=method))
    assert_same(simulation, fit(data.loc[weighted.weights.index], ONE_FORMULA, method="simulation"))


def test_named_weights_follow_the_formula_and_warn(confounded_mediator):
    data, truth = confounded_mediator
    data = data.assign(Z=np.sin(np.arange(6000)))
    formulas = "M ~ T", "Y ~ T*M + X + Z"
    (text,) = warnings_of(data, formulas, method="rmpw")
    assert text.startswith("'X' predicts the mediator 'M'")
    assert fit(data, formulas, method="rmpw").weights["mediator_weight"].round(9).nunique() == 4
    pooled = {"method": Multisite(propensity="pooled"), "site": "site", "draws": 4}
    assert warnings_of(data, formulas, **pooled)[0].startswith("'X' predicts")
    assert not warnings_of(data, ("M ~ T + X", formulas[1]), method="rmpw")
    assert not warnings_of(data, formulas, method="multiply_robust")
    assert_recovers(fit(data, formulas, method="multiply_robust"), truth)


def test_simulation_warns_of_a_left_out_covariate_only_where_it_matters():
    def found(**design):
        data = datasets.simulate(2000, seed=0, **design).data
        return [
            text
            for text in warnings_of(data, ONE_FORMULA, inference="delta")
            if "'X' predicts" in text
        ]

    assert found(confounded=True)
    assert found(outcome="logit")
    assert not found()


@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust", "iv"])
@pytest.mark.parametrize("kind", ["numeric", "text"])
def test_a_covariate_that_the_treatment_moves(kind, method):
    generator = np.random.default_rng(0)
    t, (e1, e2, e3) = generator.integers(0, 2, 2000), generator.normal(size=(3, 2000))
    m, later = 0.6 * t + e1, 0.8 * t + e2
    data = pd.DataFrame({"T": t, "M": m, "L": later, "Y": 0.3 * t + 0.5 * m + 0.5 * later + e3})
    if kind == "text":
        data["L"] = np.where(later > 0, "high", "low")
    formulas, arguments = ("M ~ T", "Y ~ T + M + L"), {"method": method, "randomized": True}
    (text,) = warnings_of(data, formulas, **arguments)
    assert "'L' goes with the randomized 'T'" in text
    assert "'Total effect' is not the total" in said(fit(data, formulas, method=method))
    remedies = [fit(data, ("M ~ T", "Y ~ T + M"), **arguments)]
    remedies.append(fit(data, formulas, method=RMPW(post_treatment=["L"]), randomized=True))
    for result in remedies:
        total = result.effects.loc["total"]
        assert abs(total["estimate"] - 1) < 4 * total["std_error"]
        assert "goes with" not in said(result)


@pytest.mark.parametrize("inference", ["quasi_bayes", "delta"])
def test_unequal_variances_and_overdispersion(inference):
    generator = np.random.default_rng(0)
    t, (x, e1, e2) = 1 * (generator.random(400) < 0.2), generator.normal(size=(3, 400))
    m = 0.5 * t + 0.3 * x + e1
    data = pd.DataFrame({"T": t, "X": x, "M": m, "Y": 0.5 * m + x + e2 * (1 + t)})
    counts = generator.poisson(np.exp(1 + 0.3 * m) * generator.gamma(1, 1, 400))
    for frame, family, message in [
        (data, "gaussian", "'Y' has unequal variances"),
        (data.assign(M=m + e1 * t, Y=m + e1 * t + e2), "gaussian", "'M' has unequal variances"),
        (data.assign(Y=counts), "poisson", "'Y' is overdispersed"),
    ]:
        arguments = {"outcome_family": family, "inference": inference}
        (text,) = warnings_of(frame, **arguments)
        assert message in text
        assert "robust=True" in text
        assert not warnings_of(frame, **arguments, robust=True)


def test_a_proportion_whose_interval_leaves_zero_to_one():
    data = datasets.simulate(400, interaction=False, seed=0).data
    assert "means little" not in said(fit(data))
    weak = fit(data.assign(Y=data["Y"] - 0.25 * data["T"]), ("M ~ T + X", "Y ~ T + M + X"))
    assert weak.effects.loc["total", "conf_low"] > 0 < weak.effects.loc["ade", "estimate"]
    assert "its interval leaves the range from 0 to 1. Report the ACME" in said(weak)


def test_a_ratio_of_mean_logs(linear):
    data = linear.assign(
        cost=np.exp(linear["Y"] + 5), log_cost=linear["Y"] + 5, blog=linear["Y"] + 5
    )

    def ratios(outcome):
        return fit(data, (FORMULAS[0], f"{outcome} ~ T*M + X")).tidy(scale="ratio")

    for outcome in ("log(cost)", "np.log10(cost + 1)", "log_cost"):
        with pytest.warns(MediationWarning, match="ratios of mean logs.*np.exp"):
            ratios(outcome)
    with warnings.catch_warnings(action="error"):
        ratios("blog")


@pytest.mark.parametrize(
    ("formulas", "arguments"),
    [
        (("O ~ T + X", "Y ~ T*O + X"), {}),
        (("O ~ T*X", "Y ~ T*O + X"), {"method": "rmpw"}),
        (("M ~ T*X", "Y ~ T*X + M*X"), {"at": {"X": 0}}),
        (("M ~ T + X", "Y ~ T + M*X"), {}),
        (("M ~ T + W + X", "Y ~ T + M*W + X"), {}),
        (("M ~ T + W + X", "Y ~ M*W + T + X"), {}),
        (("M ~ T + X", "Y ~ W*M + T + X"), {}),
        (("M ~ arm + W + X", "Y ~ arm + M + W + X"), {"contrast": ("a", "c")}),
        (("M ~ dose + W + X", "Y ~ dose + M + W + X"), {"contrast": (0, 2)}),
        (("M ~ X", "Y ~ X + M"), {}),
    ],
)
def test_no_false_alarm(formulas, arguments):
    data = datasets.simulate(600, interaction=False, seed=0).data
    data = data.assign(O=pd.qcut(data["M"], 3, ["lo", "mid", "hi"]), W=data.index % 2)
    data = data.assign(arm=np.tile(list("abc"), 200), dose=data.index % 3)
    assert not warnings_of(data, formulas, **arguments)


@pytest.mark.parametrize(
    ("mediator", "outcome", "method"),
    [
        ("gaussian", "gaussian", "auto"),
        pytest.param("logit", "poisson", "simulation", marks=pytest.mark.slow),
        ("logit", "gaussian", "rmpw"),
    ],
)
def test_right_models_seldom_warn(mediator, outcome, method):
    family = {"outcome_family": outcome} if method == "simulation" else {}
    warned = sum(
        bool(warnings_of(data, method=method, randomized=True, **family))
        for data in (
            datasets.simulate(400, mediator=mediator, outcome=outcome, seed=seed).data
            for seed in range(40)
        )
    )
    assert warned <= stats.binom.ppf(0.999, 40, 0.03)


def test_the_default_weights_do_not_hide_a_covariate_that_goes_with_the_treatment(binary):
    data = binary.assign(L=binary["T"] + np.sin(binary.index))
    result = fit(data, ("M ~ T + X", "Y ~ T*M + X + L"))
    assert "'L' goes with 'T', and stands only in the outcome formula" in said(result)


def test_a_predictor_of_the_mediator_that_the_treatment_may_go_with():
    data, formulas = datasets.simulate(500, seed=0).data, ("M ~ T", "Y ~ T + M + X")
    remark = "right only if it is unrelated to 'T'"
    assert remark in " ".join(str(fit(data, formulas)).split())
    assert remark not in " ".join(str(fit(data, formulas, randomized=True)).split())
    assert not warnings_of(data, formulas)


@pytest.mark.parametrize("confounded", [True, False])
def test_a_term_that_only_the_outcome_formula_has(confounded):
    generator = np.random.default_rng(0)
    x, first, second = generator.standard_normal((3, 2000))
    t = 1 * (generator.logistic(size=2000) < confounded * (x**2 - 1))
    data = pd.DataFrame({"T": t, "X": x, "M": t + x**2 + first})
    data["Y"], outcome = data["M"] + x**2 + second, "Y ~ T + M + X + I(X^2)"
    found = warnings_of(data, ("M ~ T + X", outcome), robust=True)
    assert any("terms in 'X' that predict the mediator" in text for text in found) == confounded
    assert not warnings_of(data, ("M ~ T + X + I(X^2)", outcome))
