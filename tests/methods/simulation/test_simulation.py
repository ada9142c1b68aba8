"""Model-based mediation against simulated truth and brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from helpers import (
    FAMILIES,
    FORMULAS,
    MAIN,
    assert_recovers,
    assert_same,
    estimates,
    fit,
    mostly_slow,
)
from scipy import optimize, special, stats

from pymediate import MediationError, MediationWarning, ResultSet, Simulation, datasets


@pytest.mark.parametrize(("mediator", "outcome"), list(product(FAMILIES, FAMILIES)))
def test_every_pairing_recovers_the_truth(mediator, outcome):
    study = datasets.simulate(3000, mediator=mediator, outcome=outcome, confounded=True, seed=0)
    result = fit(study.data, mediator_family=mediator, outcome_family=outcome, inference="delta")
    assert_recovers(result, study.truth)


@pytest.mark.parametrize("family", mostly_slow(FAMILIES, ["gaussian", "probit", "poisson"]))
@pytest.mark.parametrize("role", ["mediator", "outcome"])
def test_the_kinds_of_error_agree_at_large_n(role, family):
    data = datasets.simulate(3000, **{role: family}, seed=1).data
    errors = [
        fit(
            data, **{f"{role}_family": family}, method="simulation", inference=kind, draws=300
        ).effects
        for kind in ("delta", "quasi_bayes", "bootstrap")
    ]
    errors = [e["std_error"][e.index.get_level_values("effect").isin(MAIN)] for e in errors]
    # An SD from 300 draws is off by 4%; this allows four times that.
    np.testing.assert_allclose(errors[1:], [errors[0]] * 2, rtol=0.17)


@pytest.mark.parametrize(
    "terms",
    [
        "T*M*X",
        "T*(M + I(M**2)) + X",
        "T*poly(M, 3) + X",
        "T + cr(M, df=4, constraints='center'):X + M",
        "T*scale(M) + center(M):X + X",
        "C(T, contr.sum)*I(M > 0.3) + M + X",
        "T + np.sin(M*X) + np.abs(M)",
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_any_formula_equals_brute_force(terms, family):
    data = datasets.simulate(150, outcome=family, seed=3).data
    result = fit(data, ("M ~ T*X", f"Y ~ {terms}"), draws=8)
    first = smf.ols("M ~ T*X", data).fit()
    design = model_matrix(terms, data)
    model = result.outcome_model.model
    params = type(model)(model.endog, np.asarray(design, dtype=float)).fit(disp=0).params
    grid = 0.3 + (np.arange(-1400, 1400) + 0.5) / 150
    tall = data.loc[data.index.repeat(len(grid))].assign(M=np.tile(grid, len(data)))
    for t in (0, 1):
        eta = np.asarray(design.model_spec.get_model_matrix(tall.assign(T=t)), dtype=float) @ params
        mean = (eta if family == "gaussian" else special.expit(eta)).reshape(len(data), -1)
        for s in (0, 1):
            density = stats.norm.pdf(
                grid, first.predict(data.assign(T=s)).to_numpy()[:, None], first.scale**0.5
            )
            expected = np.mean(np.sum(mean * density, axis=1) / density.sum(axis=1))
            assert result.means.loc[f"y{t}{s}", "estimate"] == pytest.approx(expected, abs=3e-6)


def test_a_b_spline_of_the_mediator_extends_beyond_the_data(linear):
    cubic = fit(linear, ("M ~ T + X", "Y ~ T*poly(M, 3) + X"), draws=8)
    assert_same(fit(linear, ("M ~ T + X", "Y ~ T*bs(M, df=3) + X"), draws=8), cubic, tolerance=1e-6)


def test_estimates_depend_on_neither_seed_nor_draws(linear):
    assert_same(fit(linear, seed=1, draws=10), fit(linear, seed=2, draws=50), tolerance=0)


def test_delta_is_baron_kenny_with_sobels_error(linear):
    first, second = smf.ols("M ~ T + X", linear).fit(), smf.ols("Y ~ T + M + X", linear).fit()
    a, b = first.params["T"], second.params["M"]
    effects = fit(linear, ("M ~ T + X", "Y ~ T + M + X"), inference="delta").effects
    sobel = np.hypot(a * second.bse["M"], b * first.bse["T"])
    np.testing.assert_allclose(
        effects.loc["acme", ["estimate", "std_error"]], [a * b, sobel], rtol=1e-7
    )
    assert effects.loc["interaction"].tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("outcome", ["Y ~ M + X", "Y ~ T + M + X"])
def test_iv_is_the_adjusted_total_effect(outcome, linear):
    total = smf.ols("Y ~ T + X", linear).fit()
    effects = fit(linear, ("M ~ T + X", outcome), method="iv").effects
    np.testing.assert_allclose(
        effects.loc["acme", ["estimate", "std_error"]], [total.params["T"], total.bse["T"]]
    )
    assert effects.loc["ade", "estimate"] == 0


def test_controlled_direct_effect(linear, binary):
    expected = smf.ols(FORMULAS[1], linear).fit().t_test("T + 2*T:M")
    found = fit(linear, inference="delta").controlled_direct([0, 2]).loc[2]
    np.testing.assert_allclose(
        found[["estimate", "std_error"]], [expected.effect[0], expected.sd[0, 0]]
    )
    cells = binary.groupby(["M", "T"])["Y"].mean().unstack()
    weighted = fit(binary, ("M ~ T", "Y ~ T*M")).controlled_direct([0, 1])
    np.testing.assert_allclose(weighted["estimate"], cells[1] - cells[0])


def test_a_transformed_mediator(linear):
    data = linear.assign(E=np.exp(linear["M"]))
    expected = estimates(linear)
    for left, right in [("np.log(E)", "log(E)"), ("scale(M)", "M"), ("log(2 * E)", "np.log(E)")]:
        np.testing.assert_allclose(
            estimates(data, (f"{left} ~ T + X", f"Y ~ T*{right} + X")), expected
        )
    first, second = smf.ols("M ~ T + X", data).fit(), smf.ols("Y ~ T + E + X", data).fit()
    lognormal = [np.exp(first.predict(data.assign(T=t)) + first.scale / 2).mean() for t in (0, 1)]
    found = estimates(data, ("log(E) ~ T + X", "Y ~ T + E + X"))[0]
    assert found == pytest.approx(second.params["E"] * (lognormal[1] - lognormal[0]), rel=1e-6)


def test_a_mediator_that_cannot_be_undone(linear):
    split = ("I(M > 0) ~ T + X", "Y ~ T*I(M > 0) + X")
    expected = estimates(linear.assign(M=linear["M"] > 0), method="simulation")
    np.testing.assert_allclose(estimates(linear, split, method="simulation"), expected)
    with pytest.raises(MediationError, match="cannot be recovered"):
        fit(linear, (split[0], FORMULAS[1]), method="simulation")


def test_offsets():
    generator = np.random.default_rng(0)
    data = datasets.simulate(2000, mediator="logit", seed=0).data.assign(
        time=generator.uniform(1, 5, 2000)
    )
    data["Y"] = generator.poisson(data["time"] * np.exp(0.2 * data["T"] + 0.4 * data["M"]))
    result = fit(data, ("M ~ T + X", "Y ~ T*M + X + offset(log(time))"), outcome_family="poisson")
    chance = smf.logit("M ~ T + X", data).fit(disp=0).predict(data.assign(T=0))
    rate = smf.poisson("Y ~ T*M + X", data, offset=np.log(data["time"])).fit(disp=0)
    mean = [rate.predict(data.assign(T=1, M=m), offset=np.log(data["time"])) for m in (0, 1)]
    assert result.means.loc["y10", "estimate"] == pytest.approx(
        np.mean(mean[0] + chance * (mean[1] - mean[0]))
    )


@pytest.mark.parametrize("mediator", ["gamma", "negative_binomial"])
def test_no_finite_mean_is_an_error(mediator):
    generator = np.random.default_rng(0)
    t = generator.integers(2, size=400)
    m = (
        generator.exponential(1 + t)
        if mediator == "gamma"
        else generator.geometric(1 / (2 + t)) - 1
    )
    data = pd.DataFrame({"T": t, "M": m, "Y": generator.gamma(9, np.exp(0.8 * m))})
    with pytest.raises(MediationError, match="no finite mean"):
        fit(data, ("M ~ T", "Y ~ T + M"), mediator_family=mediator, outcome_family="gamma")


def test_categories_keep_their_order_and_their_effects_cancel():
    result = fit(datasets.simulate(500, outcome="ordered_logit", seed=0).data)
    assert isinstance(result, ResultSet)
    assert list(result) == ["none", "low", "medium", "high"]
    assert result.effects["estimate"].xs("acme", level="effect").sum() == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.slow
def test_marginal_and_conditional_quantiles_each_recover_their_own_truth():
    """The mediator spreads the treated arm, which only the marginal quantile sees."""
    generator = np.random.default_rng(0)
    t, (x, e1, e2) = generator.integers(2, size=4000), generator.normal(size=(3, 4000))
    m = t + e1
    data = pd.DataFrame({"T": t, "M": m, "X": x, "Y": (0.3 + 1.7 * t) * m + 0.5 * x + e2})
    z = special.ndtri(0.85)
    spread = np.sqrt(1.25 + np.array([0.3, 2.0]) ** 2)
    for kind, direct in [("conditional", 0), ("marginal", z * (spread[1] - spread[0]))]:
        truth = pd.Series({"acme_treated": 2.0, "acme_control": 0.3, "ade_control": direct})
        result = fit(data, quantile=0.85, method=Simulation(kind), draws=24)
        assert_recovers(result, truth)
        assert result.effects.loc["ade_control", "std_error"] < 0.2


def test_marginal_quantile_with_a_binary_mediator():
    data = datasets.simulate(4000, mediator="probit", seed=0).data
    x = special.ndtri((np.arange(400) + 0.5) / 400)

    def quantile(t, s):
        chance, centre = special.ndtr(-0.3 + 0.8 * s + 0.5 * x), -0.4 + 0.4 * t + 0.4 * x

        def below(y):
            return np.mean(
                chance * special.ndtr(y - centre - 0.5 - 0.3 * t)
                + (1 - chance) * special.ndtr(y - centre)
            )

        return optimize.brentq(lambda y: below(y) - 0.3, -5, 5)

    means = fit(
        data, mediator_family="probit", quantile=0.3, method=Simulation("marginal"), draws=24
    ).means
    truth = [quantile(t, s) for t, s in np.ndindex(2, 2)]
    assert (np.abs(means["estimate"] - truth) < 4 * means["std_error"]).all()


def test_smooths_follow_a_curve_that_a_line_misses():
    generator = np.random.default_rng(0)
    t, (x, e1, e2) = generator.integers(2, size=3000), generator.normal(size=(3, 3000))
    m = t + 0.7 * e1
    data = pd.DataFrame(
        {"T": t, "M": m, "X": x, "Y": (1 + t) * np.sin(2 * m) + np.cos(2 * x) + 0.5 * e2}
    )
    leg = np.sin(2) * np.exp(-2 * 0.49)
    truth = pd.Series({"acme_control": leg, "acme_treated": 2 * leg, "ade_control": 0})
    assert_recovers(fit(data, ("M ~ T", "Y ~ T + s(M, by=T) + s(X)"), draws=100), truth)
    assert abs(estimates(data)[0] - 2 * leg) > 0.5


def test_the_penalty_straightens_a_smooth_of_a_line():
    data = datasets.simulate(2000, seed=0).data
    smooth = fit(data, ("M ~ T + X", "Y ~ T + s(M, by=T) + X"), inference="delta")
    free = fit(
        data, ("M ~ T + X", "Y ~ T*cr(M, df=9, constraints='center') + X"), inference="delta"
    )
    straight = fit(data, inference="delta").controlled_direct(3)["std_error"].item()
    assert (
        smooth.controlled_direct(3)["std_error"].item()
        < (straight + free.controlled_direct(3)["std_error"].item()) / 2
    )


def test_contrasts_of_a_continuous_treatment(linear):
    data = linear.rename(columns={"T": "X", "X": "T"})
    slope = (
        smf.ols("M ~ T + X", data).fit().params["T"]
        * smf.ols("Y ~ T + M + X", data).fit().params["M"]
    )
    doses = fit(
        data, ("M ~ T + X", "Y ~ T + M + X"), treatment="T", contrast=[(0, 1), (0, 2), (-1, 0.5)]
    )
    assert list(doses) == ["1 vs 0", "2 vs 0", "0.5 vs -1"]
    np.testing.assert_allclose(
        doses.effects["estimate"].xs("acme", level="effect"), slope * np.array([1, 2, 1.5])
    )
    assert doses[0, 2] is doses["2 vs 0"]


def test_settings_share_their_draws(linear):
    formulas = "M ~ T*X", "Y ~ T + M + X"
    settings = fit(linear, formulas, at=[{"X": -1}, {"X": 1}])
    first, slope = (
        smf.ols(formulas[0], linear).fit().params,
        smf.ols(formulas[1], linear).fit().params["M"],
    )
    gaps = settings.differences().loc["X=1 - X=-1"]
    assert gaps.loc["acme", "estimate"] == pytest.approx(2 * first["T:X"] * slope)
    assert gaps.loc["ade"].tolist() == [0, 0, 0, 0, 1]
    paired = settings[{"X": 1}].draws["acme"] - settings["X=-1"].draws["acme"]
    assert gaps.loc["acme", "std_error"] == pytest.approx(paired.std())


@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust"])
def test_level_order_and_contrast_coding_change_nothing(method):
    data = datasets.simulate(600, mediator="multinomial", seed=0).data.assign(
        G=np.tile(list("pqr"), 200)
    )
    expected = estimates(data, ("M ~ T + X + G", "Y ~ T*M + X + G"), method=method)
    reordered = data.assign(
        M=data["M"].cat.reorder_categories(["c", "a", "b"]),
        G=pd.Categorical(data["G"], list("rqp")),
    )
    recoded = (
        "M ~ C(T, contr.helmert) + X + C(G, contr.sum)",
        "Y ~ 0 + C(T)*C(M, contr.poly) + X + G",
    )
    np.testing.assert_allclose(estimates(reordered, recoded, method=method), expected, rtol=1e-7)


def test_strong_moderation_warns_that_the_covariates_are_held_fixed(linear):
    data = linear.assign(Y=linear["Y"] + 4 * linear["T"] * linear["X"])
    with pytest.warns(MediationWarning, match="hold those fixed"):
        fit(data, ("M ~ T + X", "Y ~ T*(M + X)"))


@pytest.mark.parametrize("level", mostly_slow([0.5, 0.2], [0.5]))
def test_quicker_quantile_resamples_are_the_exact_ones(level, linear):
    result = fit(linear, quantile=level, method=Simulation("marginal"), draws=2)
    estimator, rows = result._fit.first.estimator, len(linear)
    counts = np.random.default_rng(1).multinomial(rows, np.full(rows, 1 / rows), 24) * 1.0
    params = [model.refit(counts) for model in estimator.models]
    quick = estimator.compute(counts) @ estimator.contrasts
    exact = estimator.evaluate(params, counts) @ estimator.contrasts
    assert estimator._effort is not None
    assert (np.sqrt(np.mean((quick - exact) ** 2, axis=0)) < 0.03 * exact.std(axis=0)).all()
