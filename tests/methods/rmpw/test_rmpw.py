"""Weighting: every variant against the truth, and the sandwich against a numerical one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FAMILIES,
    FORMULAS,
    MAIN,
    assert_rate,
    assert_recovers,
    assert_same,
    estimates,
    fit,
    z_scores,
)
from scipy.special import expit

from pymediate import RMPW, MediationError, MediationWarning, compare, datasets
from pymediate.effects.weighted.controlled import HeldMediator
from pymediate.effects.weighted.paths import MediatorEffects

PLAIN = "M ~ T + X", "Y ~ T*M"


@pytest.mark.parametrize("outcome", ["gaussian", "logit"])
@pytest.mark.parametrize("mediator", FAMILIES)
def test_every_mediator_recovers_the_truth(mediator, outcome):
    study = datasets.simulate(8000, mediator=mediator, outcome=outcome, confounded=True, seed=0)
    assert_recovers(fit(study.data, PLAIN, method="rmpw", mediator_family=mediator), study.truth)


@pytest.mark.parametrize(
    "options",
    [
        RMPW("two_way"),
        RMPW(strata=5),
        RMPW(strata=10, stratification="separate"),
        RMPW(treatment_strata=20),
        RMPW(common_support=True),
        RMPW(trim=0.999),
    ],
)
@pytest.mark.parametrize("mediator", ["logit", "ordered_probit"])
def test_every_variant_recovers_the_truth(options, mediator):
    study = datasets.simulate(6000, mediator=mediator, confounded=True, seed=1)
    assert_recovers(
        fit(study.data, PLAIN, method=options, mediator_family=mediator, draws=48), study.truth
    )


def test_ignoring_a_confounded_treatment_is_biased():
    study = datasets.simulate(8000, mediator="logit", confounded=True, seed=0)
    assert z_scores(fit(study.data, PLAIN, randomized=True), study.truth).max() > 8
    assert z_scores(fit(study.data, PLAIN, treatment_formula="T ~ 1"), study.truth).max() > 8
    assert_recovers(fit(study.data, PLAIN, treatment_formula="T ~ X + I(X^2)"), study.truth)


def post_treatment_study(n):
    """L(1) and L(0) are independent given X, so M(0) is independent of L(1), as Theorem 2 needs."""
    generator = np.random.default_rng(0)
    x, t = generator.normal(size=n), generator.integers(2, size=n)
    later = np.array([[0.0], [0.5]]) + generator.normal(size=(2, n))
    mediators = generator.random((2, n)) < expit(np.array([[-0.8], [0.3]]) + 0.3 * x + later)
    y = {
        (a, b): 0.3 * a + (0.5 + 0.5 * a) * mediators[b] + later[a] + x for a, b in np.ndindex(2, 2)
    }
    truth = {
        "acme_treated": y[1, 1] - y[1, 0],
        "acme_control": y[0, 1] - y[0, 0],
        "ade_control": y[1, 0] - y[0, 0],
    }
    observed = {
        "L": np.choose(t, later),
        "M": np.choose(t, mediators),
        "Y": np.where(t, y[1, 1], y[0, 0]),
    }
    return pd.DataFrame({"T": t, "X": x, **observed}), pd.DataFrame(truth).mean()


def test_post_treatment_covariates():
    data, truth = post_treatment_study(20000)
    options = RMPW(post_treatment=["L"])
    result = fit(data, method=options)
    assert_recovers(result, truth)
    assert z_scores(fit(data), truth).max() > 8
    assert_same(fit(data, ("M ~ T + X + L", "Y ~ T*M + X + L"), method=options), result)
    assert "post-treatment covariates L," in " ".join(result.summary().split())
    separate = RMPW(post_treatment="L", strata=25, stratification="separate")
    assert_recovers(fit(data, method=separate, draws=24), truth)


def assert_influence_is_the_derivative(statistic, rows):
    """A row's influence is the slope of the whole refitted estimate in that row's weight."""
    analytic = statistic.influence()
    for row in rows:
        counts = np.ones((2, len(analytic)))
        counts[:, row] += [0.01, -0.01]
        above, below = statistic.resample(counts)
        np.testing.assert_allclose(
            (above - below) / 0.02, analytic[row], atol=2e-4 * analytic.std(axis=0).max()
        )


@pytest.mark.parametrize(
    "method", ["rmpw", RMPW("two_way"), RMPW(post_treatment=["L"]), "multiply_robust"]
)
@pytest.mark.parametrize("mediator", FAMILIES)
def test_the_sandwich_equals_a_numerical_one(mediator, method):
    data = datasets.simulate(700, mediator=mediator, confounded=True, seed=3).data
    data = data.assign(w=np.linspace(0.5, 1.7, 700), L=np.random.default_rng(0).normal(size=700))
    analysis = fit(data, method=method, mediator_family=mediator, weights="w")._fit.first
    assert_influence_is_the_derivative(analysis.estimator, range(0, 700, 100))
    sample, categorical = analysis.sample, analysis.sample.mediator.categorical
    weighting, later = analysis.estimator.weighting, analysis.method.post_treatment
    path_effects = MediatorEffects(sample, weighting, sample.outcome.values, not categorical, later)
    assert_influence_is_the_derivative(path_effects, range(3))
    held = HeldMediator(sample, weighting, data["M"].to_numpy(object)[:2], 0, later)
    assert_influence_is_the_derivative(held, range(3))


@pytest.mark.parametrize("method", ["rmpw", "multiply_robust"])
@pytest.mark.parametrize(
    "mediator", ["logit", "ordered_logit", "multinomial", "poisson", "gaussian"]
)
def test_the_sandwich_agrees_with_the_bootstrap(mediator, method):
    data = datasets.simulate(3000, mediator=mediator, confounded=True, seed=2).data
    data = data.assign(g=np.arange(3000) // 10, w=np.tile([0.5, 1.5], 1500))
    data["Y"] += np.random.default_rng(0).normal(size=300)[data["g"]] * data["T"]
    arguments = {"method": method, "mediator_family": mediator, "cluster": "g", "weights": "w"}
    analytic, resampled = (
        fit(data, **arguments),
        fit(data, inference="bootstrap", draws=300, **arguments),
    )
    np.testing.assert_allclose(
        resampled.effects["std_error"][MAIN], analytic.effects["std_error"][MAIN], rtol=0.17
    )


def test_two_of_three_arms(binary):
    data = binary.assign(T=binary["T"].map({0: "none", 1: "cash"}))
    both = pd.concat([data, data.head(90).assign(T="job")])
    result = fit(both, method="rmpw", contrast=("none", "cash"))
    assert_same(result, fit(binary), ("estimate", "std_error"))
    assert result.nobs == 400
    assert "90 rows in other arms" in result.summary()


def test_an_ordinal_outcome():
    study = datasets.simulate(5000, mediator="logit", outcome="ordered_logit", seed=0)
    assert_recovers(fit(study.data), study.truth)


def scores(data):
    return [smf.logit("M ~ X + Z", data[data["T"] == arm]).fit(disp=0) for arm in (0, 1)]


@pytest.fixture
def two_covariates():
    generator = np.random.default_rng(0)
    data = datasets.simulate(900, mediator="logit", seed=generator).data
    data["Z"] = generator.normal(size=900) + 0.7 * data["M"] * data["T"]
    return data.set_axis(np.arange(900)[::-1] * 2)


def test_weights_by_hand(two_covariates):
    data = two_covariates
    result = fit(data, ("M ~ T + X + Z", "Y ~ T*M"))
    chance = np.array(
        [np.where(data["M"], p, 1 - p) for p in (m.predict(data) for m in scores(data))]
    )
    ratio = np.choose(data["T"], chance[::-1]) / np.choose(data["T"], chance)
    assigned = smf.logit("T ~ X + Z", data).fit(disp=0).predict()
    stabilised = np.where(
        data["T"], data["T"].mean() / assigned, (1 - data["T"].mean()) / (1 - assigned)
    )
    weights = result.weights
    assert weights.index.equals(data.index)
    np.testing.assert_allclose(
        weights[["mediator_weight", "treatment_weight"]].T, [ratio, stabilised], rtol=1e-7
    )
    treated = data["T"] == 1
    assert result.means.loc["y10", "estimate"] == pytest.approx(
        np.average(data["Y"][treated], weights=weights["weight"][treated])
    )
    np.testing.assert_allclose(result.mediator_model[1].params, scores(data)[1].params)
    assert result.outcome_model is None


@pytest.mark.parametrize("scheme", ["nested", "separate"])
def test_strata_by_hand(scheme, two_covariates):
    data = two_covariates
    control, treated = (model.predict(data) for model in scores(data))
    outer = pd.qcut(treated, 3, labels=False)
    inner = control.groupby(outer).transform(lambda part: pd.qcut(part, 3, labels=False))
    strata = (
        [outer * 3 + inner] * 2
        if scheme == "nested"
        else [pd.qcut(control, 3, labels=False), outer]
    )
    rates = [
        own.map(data["M"][data["T"] == arm].groupby(own).mean()) for arm, own in enumerate(strata)
    ]
    ratio = np.where(data["M"], rates[0] / rates[1], (1 - rates[0]) / (1 - rates[1]))
    options = RMPW(strata=3, stratification=scheme)
    found = fit(
        data, ("M ~ T + X + Z", "Y ~ T*M"), method=options, randomized=True, draws=8
    ).weights
    np.testing.assert_allclose(found["mediator_weight"], np.where(data["T"], ratio, 1 / ratio))


def test_common_support_by_hand(two_covariates):
    data, formulas = two_covariates, ("M ~ T + X + Z", "Y ~ T*M")
    inside = pd.Series(True, data.index)
    for model in scores(data):
        logit = model.predict(data, which="linear")
        groups, margin = logit.groupby([data["T"], data["M"]]), 0.2 * logit.std(ddof=0)
        inside &= logit.between(groups.min().max() - margin, groups.max().min() + margin)
    result = fit(data, formulas, method=RMPW(common_support=True))
    assert 0 < (~inside).sum() <= result.support()["outside"].sum()
    assert f"{(~inside).sum()} rows outside the common support" in result.summary()
    assert result.weights.index.equals(data.index[inside])
    assert_same(result, fit(data[inside], formulas))


def test_trimming_caps_the_weights(linear):
    def largest(trim):
        return fit(linear, method=RMPW(trim=trim), randomized=True, draws=8).weights["weight"][
            linear["T"] == 1
        ]

    assert largest(3).max() < 3.5 < largest(None).max()
    assert np.isclose(largest(0.9), largest(0.9).max()).mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    ("method", "analytic"), [("rmpw", "two_step"), ("multiply_robust", "delta")]
)
def test_small_arms_get_the_bootstrap_by_default(method, analytic, binary):
    small = binary.head(200)
    with pytest.warns(MediationWarning, match="Prefer inference='bootstrap'"):
        fit(small, method=method, inference=analytic)
    chosen = fit(small, method=method, draws=64)
    assert (chosen.inference, fit(binary, method=method).inference) == ("bootstrap", analytic)
    assert "prefer inference" not in chosen.summary()
    both = compare(*FORMULAS, small, methods=["simulation", method], draws=64)
    assert both[method].inference == "bootstrap"


def test_one_small_subgroup_gives_all_the_bootstrap():
    data = datasets.simulate(1000, mediator="logit", seed=0).data
    groups = fit(data.assign(g=data.index < 200), by="g", draws=64)
    assert [result.inference for result in groups.values()] == ["bootstrap"] * 2
    assert np.isfinite(groups.differences()["std_error"]).all()


def test_where_resamples_fail_the_default_is_analytic_and_warns(binary):
    lone = binary.head(120).astype(float)
    lone.loc[lone["T"] == 0, "M"] = 1.0 * (np.arange((lone["T"] == 0).sum()) == 0)
    with pytest.warns(MediationWarning, match="One arm has only"):
        assert fit(lone, ("M ~ T", "Y ~ T*M")).inference == "two_step"


def test_extreme_weights_warn(linear):
    with pytest.warns(MediationWarning, match="Few rows carry the estimate"):
        fit(linear.assign(M=linear["M"] + 2 * linear["T"]), method="rmpw")


@pytest.mark.parametrize("mediator", ["logit", "multinomial", "gaussian"])
def test_weighting_balances_the_covariates(mediator):
    data = datasets.simulate(20000, mediator=mediator, confounded=True, seed=0).data
    result = fit(data, method="rmpw")
    assert result.balance().loc["X", "before"] > 0.8
    assert result.balance().loc["X", "after"] < 0.1
    shares = result.mediator_distribution()
    np.testing.assert_allclose(shares["weighted"], shares["target"], atol=0.02)


@pytest.mark.parametrize("mediator", ["logit", "gaussian"])
def test_mediator_effects_recover_the_truth(mediator):
    study = datasets.simulate(10000, mediator=mediator, confounded=True, seed=0)
    path_effects = fit(study.data, method="rmpw").mediator_effects()
    truth = [study.truth["acme_control"] / 0.5, 0.5, 0.8, 0.3]
    assert (np.abs(path_effects["estimate"] - truth) < 4 * path_effects["std_error"]).all()
    assert path_effects.loc["difference", "p_value"] < 0.001


def test_weight_sensitivity_gives_the_change_that_refitting_does(binary):
    narrow, wide = (
        fit(binary, (formula, "Y ~ T*M"), randomized=True) for formula in ("M ~ T", "M ~ T + X")
    )
    omitted, benchmark = (
        narrow.weight_sensitivity(omitted=["X"]).loc["X"],
        wide.weight_sensitivity().loc["X"],
    )
    np.testing.assert_allclose(omitted["adjusted"], wide.effects["estimate"][omitted.index])
    np.testing.assert_allclose(benchmark["bias"], omitted["bias"])
    np.testing.assert_allclose(
        omitted["effect_size"].abs(), (omitted["sigma"] * omitted["rho"]).abs()
    )


def test_errors_name_the_arm(binary):
    treated = binary["T"] == 1
    with pytest.raises(MediationError, match=r"never takes the value 0 in the arm T = 1.*Merge"):
        fit(binary.assign(M=binary["M"].mask(treated, 1)))
    with pytest.raises(MediationError, match=r"arm T = 1 has separation.*'Z'.*drop the term"):
        fit(
            binary.assign(Z=binary["M"].where(treated, binary["X"] > 0) * 1.0),
            ("M ~ T + X + Z", FORMULAS[1]),
        )
    rare = np.where(treated & (binary["X"] > 0.5), "rare", "common")
    with pytest.raises(MediationError, match=r"G\[T.rare\].* arm T = 0"):
        estimates(binary.assign(G=rare), ("M ~ T + G", "Y ~ T*M"), randomized=True)


@pytest.mark.parametrize("outcome", ["Y ~ T*M", "Y ~ T*M + X"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "rmpw"},
        {"method": RMPW("two_way")},
        {"method": "multiply_robust"},
        {"method": "multisite", "site": "site", "draws": 8},
        {"method": "auto"},
    ],
)
def test_an_omitted_covariate_is_counted_once(arguments, outcome):
    data = datasets.simulate(1000, mediator="logit", confounded=True, seed=0).data
    data = data.assign(site=data.index % 20)
    found = fit(data, ("M ~ T", outcome), **arguments).weight_sensitivity(omitted=["X"]).loc["X"]
    refit = fit(data, ("M ~ T + X", outcome), **arguments).effects["estimate"]
    np.testing.assert_allclose(found["adjusted"], refit[found.index])


def strong_confounder(seed, mediator):
    generator = np.random.default_rng(seed)
    t, (x, e1, e2) = generator.integers(0, 2, 600), generator.normal(size=(3, 600))
    m = 0.3 * t + x + e1
    if mediator == "poisson":
        m = generator.poisson(np.exp(0.5 + 0.3 * t + 0.6 * x))
    y = 0.3 * t + 0.5 * m + x + 0.3 * x**2 + e2
    return pd.DataFrame({"T": t, "X": x, "M": m, "Y": y})


@pytest.mark.parametrize("mediator", ["gaussian", "poisson"])
@pytest.mark.slow
def test_a_numeric_mediators_slope_covers_under_strong_confounding(mediator):
    covered = []
    for seed in range(50):
        result = fit(strong_confounder(seed, mediator), method="rmpw", mediator_family=mediator)
        rows = pd.concat([result.mediator_effects().iloc[[2]], result.controlled_direct(1)])
        covered.append((rows["conf_low"] < [0.5, 0.3]) & (rows["conf_high"] > [0.5, 0.3]))
    for hits in np.transpose(covered):
        assert_rate(hits)


def test_a_numeric_mediators_slopes_are_adjusted_regressions():
    data = strong_confounder(0, "gaussian")
    result = fit(data, method="rmpw", randomized=True)
    drawn = fit(data, method="rmpw", randomized=True, inference="bootstrap").mediator_effects()
    expected = smf.ols("Y ~ M + X", data[data["T"] == 1]).fit(cov_type="HC0")
    row = result.mediator_effects().loc["mediator_on_outcome_treated"]
    np.testing.assert_allclose(row[:2], [expected.params["M"], expected.bse["M"]], rtol=1e-6)
    np.testing.assert_allclose(drawn["std_error"], result.mediator_effects()["std_error"], rtol=0.1)
    assert result.balance().loc["X", "after"] < result.balance().loc["X", "before"] / 3


def test_a_post_treatment_covariate_is_no_benchmark(binary):
    data = binary.assign(L=binary["T"] + np.random.default_rng(0).normal(size=len(binary)))
    result = fit(data, ("M ~ T + X + L", "Y ~ T*M"), method=RMPW(post_treatment="L"))
    assert list(result.weight_sensitivity().index.unique("covariate")) == ["X"]
    with pytest.raises(MediationError, match="'L' is in post_treatment"):
        result.weight_sensitivity(benchmarks=["L"])


def test_one_row_with_all_the_weight_is_named_as_the_cause():
    data = datasets.simulate(4000, seed=0).data
    skewed = data.assign(M=np.exp(data["M"]))
    skewed.loc[skewed.index[skewed["T"] == 0][0], "M"] = 60
    with pytest.raises(MediationError, match="One row has all the weight of the arm T = 0"):
        fit(skewed, method="rmpw")
    assert fit(skewed, ("log(M) ~ T + X", "Y ~ T*log(M) + X"), method="rmpw").nobs == 4000
