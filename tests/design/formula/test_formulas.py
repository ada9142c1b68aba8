"""R-style formulas, the user's own names, roles, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from helpers import FORMULAS, assert_same, estimates, fit

from pymediate import (
    RMPW,
    MediationError,
    MediationWarning,
    MultiplyRobust,
    Multisite,
    Simulation,
    datasets,
    mediate,
)


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    frame = datasets.simulate(400, seed=generator).data
    return frame.assign(
        a=generator.integers(1, 60, 400),
        k=generator.integers(1, 4, 400),
        g=generator.choice(list("pq"), 400),
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("T*M + I(a^2)", "T*M + a2"),
        ("T*M + I(1 + a^2 / 3)", "T*M + a2"),
        ("T*M + factor(k)", "T*M + I(k == 2) + I(k == 3)"),
        ("T*M + as.factor(k)", "T*M + C(k, Treatment(2))"),
        ("T*M + log(a)", "T*M + np.log2(a)"),
        ("T*M + poly(a, 2)", "T*M + a + a2"),
        ("T + poly(M, 2, raw=TRUE)", "T + M + I(M*M)"),
        ("T*scale(M) + scale(a)", "T*M + a"),
        ("scale(T)*I(M - mean(M))", "T*M"),
        ("T*I((M - M.mean()) / M.std())", "T*M"),
        ("(T + M + X)^2", "T*M + T:X + M:X + X"),
        (". - a2 - g", "T + M + X + a + k"),
        ("`T`*`M` + Q('a')", "T*M + a"),
        ("0 + g + T*M", "g + T*M"),
        ("C(T) + M - 1", "T + M"),
        ("T*M + ifelse(g == 'p', 1, 0)", "T*M + g"),
        ("T*M + I((a > 9) & (k != 2))", "T*M + I((a > 9) * (k != 2))"),
        ("T*M + I((X > 0) + (a > 9) - (k == 2))", "T*M + I(1*(X > 0) + 1*(a > 9) - 1*(k == 2))"),
        ("T*M + I(X > 0 | k == 2)", "T*M + I(1 - (X <= 0)*(k != 2))"),
        ("T*M + I(a > 9 & !k == 2)", "T*M + I((a > 9) * (k != 2))"),
        ("T*M + I(T & ~(a > 9))", "T*M + I(T * (a <= 9))"),
        ("T*M + ifelse(k == 1, 'one', 'more')", "T*M + I(k == 1)"),
        ("T/M", "T + T:M"),
    ],
)
def test_r_spellings(written, meant, data):
    frame = data.assign(a2=data["a"] ** 2)
    np.testing.assert_allclose(
        estimates(frame, (FORMULAS[0], f"Y ~ {written}")),
        estimates(frame, (FORMULAS[0], f"Y ~ {meant}")),
    )


def test_no_intercept_and_a_dot_in_the_mediator_formula(data):
    slope = np.linalg.lstsq(data[["T", "X"]], data["M"], rcond=None)[0][0]
    found = fit(data, ("M ~ T + X - 1", "Y ~ T + M"), draws=8)
    assert found.effects.loc["acme", "estimate"] == pytest.approx(
        slope * found.outcome_model.params["M"]
    )
    np.testing.assert_allclose(
        estimates(data[["X", "T", "M", "Y"]], ("M ~ T + .", "Y ~ T*M + .")), estimates(data)
    )


@pytest.mark.parametrize(
    "terms",
    [
        "g + T*M + C(k) + a + T:X",
        "0 + g:C(k) + T + M",
        "g:C(k) + T + M:g + 2:X",
        "T + M + g/C(k)/X",
        "T*M*g*C(k, contr.sum)",
        "T + M + C(k, contr.poly) + C(g, Treatment('q')):X + X",
        "T + M:C(k, contr.helmert) + C(k, contr.diff) + C(g, levels=['q', 'p'])",
        "T + M + C(k, [[1, 0], [0, 1], [-1, -1]]) + C(a > 9)",
        "T + M + g*poly(X, 2) + bs(a, df=4, include_intercept=True)",
        "T + M + poly(X, 2, raw=True) + cr(a, df=4, constraints='center')",
        "(T + M + X + g)^3 + {a + 1} + center(k)",
    ],
)
def test_the_design_is_formulaics(terms, data):
    expected = model_matrix(terms, data.astype({"g": object}))
    model = fit(data, (FORMULAS[0], f"Y ~ {terms}"), draws=8).outcome_model.model
    assert model.exog_names == list(expected.columns)
    np.testing.assert_allclose(model.exog, expected, atol=1e-12)


def test_the_users_own_names(data):
    power, extra = 2, data["a"].to_numpy()

    def bend(x):
        return x**power

    expected = fit(
        data, ("M ~ T + a", "Y ~ T + M + I(M^2) + I(X^2)"), inference="bootstrap", draws=300
    )
    formulas = "M ~ T + extra", "Y ~ T + M + bend(M) + I(X^power)"
    [found] = [
        mediate(*formulas, data, inference="bootstrap", draws=300, seed=0, n_jobs=n) for n in [2]
    ]
    pd.testing.assert_frame_equal(found.effects, expected.effects)
    restored = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(restored.controlled_direct(1), expected.controlled_direct(1))
    assert len(extra) == len(data)


def test_a_lambda_sees_where_it_was_written_not_who_calls_it(data):
    def call(job):
        cut = -1
        return job(), cut

    cut = 1
    found = call(lambda: mediate("M ~ T + I(X > cut)", "Y ~ T + M", data, draws=8))[0]
    assert_same(found, fit(data, (f"M ~ T + I(X > {cut})", "Y ~ T + M"), draws=8))


def test_digits_compared_with_text_stay_text(data):
    found = estimates(data.astype({"k": str}), (FORMULAS[0], "Y ~ T*M + I(k == '1')"))
    np.testing.assert_allclose(found, estimates(data, (FORMULAS[0], "Y ~ T*M + I(k == 1)")))


def test_a_function_of_other_rows_is_refused(data):
    def standardize(x):
        return (x - x.mean()) / x.std()

    with pytest.raises(MediationError, match=r"standardize\(M\) depends on the other rows"):
        mediate("M ~ T", "Y ~ T + standardize(M)", data)


def test_values_are_never_evaluated(data):
    labels = data["g"].map({"p": "exec('raise SystemExit')", "q": "{1/0}"})
    formulas = "M ~ T*g", "Y ~ T*M + C(g):X"
    np.testing.assert_allclose(
        estimates(data.assign(g=labels), formulas), estimates(data, formulas)
    )
    np.testing.assert_allclose(
        estimates(data.assign(g="__" + data["g"]), formulas), estimates(data, formulas)
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("M ~ T + x", FORMULAS[1], "'x', named in the mediator formula.*Did you mean 'X'"),
        ("M ~ T + X", "Y ~ T + X", "mediator 'M' is missing from the outcome formula"),
        ("M ~ T + X", "Y ~ M + X", "treatment 'T'.* is missing from the outcome formula"),
        ("M ~ 1", "Y ~ M", "names no treatment"),
        ("M ~ .", "Y ~ .", "names no treatment"),
        (FORMULAS[1], FORMULAS[0], "look swapped"),
        ("M ~ T + Y", FORMULAS[1], "outcome 'Y' is on the right"),
        ("Surv(M, X) ~ T", FORMULAS[1], "belongs on the left of the outcome"),
        ("cbind(M, X) ~ T", FORMULAS[1], r"M1 \+ M2 ~"),
        ("T + X", FORMULAS[1], "a ~"),
        ("M ~ T + (X", FORMULAS[1], "never closed"),
        ("M ~ T X", FORMULAS[1], "Cannot read"),
        ("M ~ T + sqr(a)", FORMULAS[1], "sqr.*Did you mean 'sqrt'"),
        ("M ~ T + log(X)", FORMULAS[1], r"log\(X\) is not finite in \d+ rows"),
        ("log(M) ~ T", FORMULAS[1], r"log\(M\) is not finite"),
        ("a ~ T", "Y ~ T + log(a)", r"log\(a\) is undefined.*mediator_family='gamma'"),
        ("k ~ T", "Y ~ T + C(k)", "mediator_family with categories"),
        ("M ~ T + C(X)", FORMULAS[1], "as an identifier has"),
        ("M ~ T", "I(T + 2*M) ~ T + M", "on the right|Several"),
    ],
)
def test_formulas_that_are_refused(first, second, message, data):
    with pytest.raises(MediationError, match=message):
        fit(data, (first, second))


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"T": 1}, {}, "one arm only"),
        ({"M": 2.5}, {}, "mediator 'M' is constant"),
        ({"Y": lambda d: d["M"] - d["X"]}, {}, "fits 'Y' exactly"),
        ({"Y": lambda d: d["X"] > 0}, {}, "separation.*'X'"),
        ({"T": lambda d: d["g"]}, {"contrast": ("p", "r")}, "'r', which does not occur"),
        ({"T": lambda d: d["k"].map({1: "a", 2: "b", 3: "c"})}, {}, "Say which two"),
        ({}, {"contrast": (0, 2)}, "does not occur"),
        ({}, {"contrast": (1, 1)}, "with itself"),
        ({}, {"contrast": 1}, "contrast takes"),
        ({}, {"mediator_family": "logit"}, "needs two values"),
        ({}, {"outcome_family": "poisson"}, "needs counts"),
        ({}, {"outcome_family": "gamma"}, "needs positive numbers"),
        ({"M": lambda d: d["k"]}, {"mediator_family": "negative_binomial"}, "no overdispersion"),
        (
            {"M": lambda d: d["k"].map({1: "lo", 2: "mid", 3: "hi"})},
            {"mediator_family": "ordered_logit"},
            "needs an order",
        ),
        ({}, {"method": "rmwp"}, "Did you mean 'rmpw'"),
        ({}, {"method": RMPW}, "with brackets"),
        ({}, {"method": "rmpw", "outcome_family": "gaussian"}, "does not use outcome_family"),
        ({}, {"method": "rmpw", "at": {"X": 0}}, "does not use at"),
        ({}, {"method": "rmpw", "site": "k"}, "does not use site"),
        ({}, {"treatment_formula": "T ~ X"}, "chosen because.*does not use treatment_formula"),
        ({}, {"method": "rmpw", "treatment_formula": "T ~ M"}, "only pretreatment"),
        (
            {},
            {"method": "rmpw", "treatment_formula": "T ~ X", "randomized": True},
            "no treatment model",
        ),
        ({}, {"method": "multisite"}, "needs site="),
        ({}, {"method": Simulation("marginal")}, "needs quantile="),
        ({}, {"method": RMPW(strata=3)}, "binary or ordinal"),
        ({}, {"inference": "two_step"}, "works with method='rmpw'"),
        ({}, {"quantile": 50}, "between 0 and 1"),
        ({}, {"at": {"a": 3}}, "not a covariate"),
        ({}, {"at": {"X": [1, 2]}}, "one value for each"),
        ({}, {"by": "T"}, "is the treatment"),
        ({}, {"by": "a"}, "In the subgroup a = "),
        ({}, {"cluster": "school"}, "'school'"),
        ({}, {"weights": np.ones(400)}, "takes a column's name"),
        ({}, {"draws": 10**9}, "to 1,000,000"),
        ({}, {"level": 95}, "between 0 and 1"),
        ({}, {"seed": -1}, "seed must be"),
        ({}, {"robust": "HC3"}, "True or False"),
    ],
)
def test_calls_that_are_refused(change, arguments, message, data):
    with pytest.raises(MediationError, match=message):
        fit(data.assign(**change), **arguments)


def test_a_message_cuts_fractions_short_but_never_to_whole_numbers(data):
    counts = [1 / 3, 2.0000001, *data["k"][2:]]
    with pytest.raises(MediationError, match=r"'Y' has 0\.333333, 2\.0000001\. "):
        fit(data.assign(Y=counts), outcome_family="poisson")


def test_options_are_checked_when_made():
    for make in [
        lambda: RMPW(strata=1),
        lambda: RMPW(trim=0),
        lambda: RMPW(strata=3, post_treatment=["L"]),
        lambda: Multisite(variance="sandwich"),
        lambda: MultiplyRobust(folds=3),
    ]:
        with pytest.raises(MediationError):
            make()


def test_an_oversized_design_is_refused_at_once():
    levels = np.arange(20000) % 200
    frame = datasets.simulate(20000, seed=0).data.assign(a=levels, b=levels[::-1])
    with pytest.raises(MediationError, match="columns; the limit is 5,000"):
        fit(frame, ("M ~ T + C(a)*C(b)", FORMULAS[1]))


def test_a_factor_with_500_levels():
    frame = datasets.simulate(3000, seed=0).data.assign(g=np.arange(3000) % 500)
    within = frame - frame.groupby("g").transform("mean")
    expected = estimates(within, ("M ~ T + X", "Y ~ T + M + X"), contrast=(0, 1))
    np.testing.assert_allclose(
        estimates(frame, ("M ~ T + X + C(g)", "Y ~ T + M + X + C(g)")), expected
    )


def test_doubtful_guesses_warn_at_the_users_line(data):
    with pytest.warns(MediationWarning, match="'X' is taken as the treatment") as caught:
        mediate("M ~ X + T", "Y ~ T + M + X", data)
    assert caught[0].filename == __file__
    with pytest.warns(MediationWarning, match="it is 'T' that interacts"):
        fit(data.assign(h=data["g"] == "p"), ("M ~ h + T", "Y ~ T*M + h"))
    with pytest.warns(MediationWarning, match="0 to 1, lies outside the data"):
        fit(data, ("M ~ a", "Y ~ a*M"), treatment="a")
    with pytest.warns(MediationWarning, match="makes no draws"):
        fit(data, method="rmpw", inference="two_step", draws=500)


@pytest.mark.parametrize(
    ("mediator", "outcome", "arguments", "chosen", "reason"),
    [
        ("logit", "Y ~ T*M", {}, ("rmpw", "two_step"), "interacts with a categorical mediator"),
        (
            "multinomial",
            "Y ~ T*M",
            {},
            ("rmpw", "two_step"),
            "interacts with a categorical mediator",
        ),
        ("logit", "Y ~ T + M", {}, ("simulation", "quasi_bayes"), "no treatment-by-mediator"),
        ("gaussian", "Y ~ T*M", {}, ("simulation", "quasi_bayes"), "not categorical"),
        ("gaussian", "Y ~ T + s(M)", {}, ("simulation", "bootstrap"), "not categorical"),
        ("logit", "Y ~ T*M", {"quantile": 0.5}, ("simulation", "bootstrap"), "quantile was given"),
        (
            "logit",
            "Y ~ T*M",
            {"inference": "quasi_bayes"},
            ("simulation", "quasi_bayes"),
            "was given",
        ),
        ("logit", "Y ~ T*M", {"site": "s"}, ("multisite", "bootstrap"), "site was given"),
    ],
)
def test_auto(mediator, outcome, arguments, chosen, reason):
    frame = datasets.simulate(400, mediator=mediator, seed=0).data.assign(s=np.arange(400) % 20)
    result = fit(frame, (FORMULAS[0], outcome), draws=16, **arguments)
    assert (result.method, result.inference) == chosen
    assert reason in " ".join(result.summary().split())
