"""Multisite trials whose sites differ in the path to the mediator, or in that from it."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, assert_same, fit, mostly_slow, warnings_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from site_paths_study import FORMULAS, once

from pymediate import MediationError, Multisite, datasets

SITES = {"site": "site", "randomized": True}


def potential_outcomes(seed, sites, size, mediator="logit", confounded=False):
    """Apart from the package's simulator: skewed and linked paths, slopes that differ by arm,
    a covariate whose effect differs by site, and the truth from each person's counterfactuals."""
    generator = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites), size)
    a = generator.gamma(2, 0.5, sites)
    b, c, by_x = 0.5 * a + generator.uniform(0, 2, sites), *generator.normal(0.5, 0.5, (2, sites))
    level = generator.normal(0, 0.5, sites)

    def people(site):
        x, noise = generator.normal(size=len(site)), generator.logistic(size=len(site))
        latent = [level[site] - 0.5 + t * a[site] + 0.5 * x + noise for t in (0, 1)]
        cuts = {"logit": [0], "ordinal": [-0.5, 1]}.get(mediator)
        m = [np.digitize(z, cuts) if cuts else z / 2 for z in latent]

        def y(t, m):
            return level[site] + c[site] * t + (b[site] - 0.5 * (1 - t)) * m + by_x[site] * x

        return x, m, y

    many = np.repeat(np.arange(sites), 400)
    _, m, y = people(many)
    effects = np.stack([y(1, m[0]) - y(0, m[0]), y(1, m[1]) - y(1, m[0])]).reshape(2, sites, 400)
    direct, indirect = effects.mean(axis=2)
    spread = np.cov(direct, indirect) - np.diag(effects.var(axis=2).mean(axis=1)) / 400
    truth = {
        "ade_control": direct.mean(),
        "acme_treated": indirect.mean(),
        "acme_control": np.mean(y(0, m[1]) - y(0, m[0])),
        "var_direct": spread[0, 0],
        "var_indirect": spread[1, 1],
        "cov_direct_indirect": spread[0, 1],
    }
    x, m, y = people(site)
    t = (generator.random(len(site)) < expit(x)) * 1 if confounded else np.arange(len(site)) % 2
    m = np.where(t, m[1], m[0])
    data = pd.DataFrame({"site": site, "T": t, "X": x, "M": m, "Y": y(t, m)})
    data["Y"] += generator.normal(size=len(site)) * (0.5 + 0.5 * t)
    return data, pd.Series(truth)


def assert_near(result, truth):
    rows = pd.concat([result.effects, result.between_site]).loc[truth.index]
    errors = (rows["estimate"] - truth) / rows["std_error"]
    assert errors.abs().max() < 4, errors


@pytest.mark.parametrize("size", [10, 30])
@pytest.mark.parametrize("mediator", ["logit", "gaussian", "ordinal"])
def test_recovers_the_truth_of_potential_outcomes(mediator, size):
    data, truth = potential_outcomes(0, 60_000 // size, size, mediator)
    if mediator == "ordinal":
        data["M"] = pd.Categorical(data["M"], ordered=True)
    assert_near(fit(data, **SITES, draws=48), truth)


def test_with_a_confounded_treatment_and_sampling_weights():
    data, truth = potential_outcomes(1, 1000, 30, confounded=True)
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    assert_near(fit(data, site="site", weights="w", draws=48), truth)


def test_strong_weights_in_small_sites():
    generator, sites = np.random.default_rng(0), 4000
    site, t = np.repeat(np.arange(sites), 20), np.arange(20 * sites) % 2
    x, (b, c) = (
        generator.normal(size=len(t)),
        generator.normal([[1], [0.5]], [[1], [0.5]], (2, sites)),
    )
    m = 1 * (generator.random(len(t)) < expit(1.5 * (t - 0.5) + 0.5 * x))
    y = c[site] * t + b[site] * m + 0.5 * x + generator.normal(size=len(t))
    moved = np.mean(expit(0.75 + 0.5 * x) - expit(-0.75 + 0.5 * x))
    data = pd.DataFrame({"site": site, "T": t, "X": x, "M": m, "Y": y})
    truth = pd.Series({"var_direct": c.var(), "var_indirect": np.var(moved * b)})
    assert_near(fit(data, **SITES, draws=48), truth)
    pooled = warnings_of(data, **SITES, method=Multisite(propensity="pooled"), inference="naive")
    assert [text for text in pooled if "strong weights" in text]


def test_a_site_effect_is_its_own_slope_times_its_own_difference():
    data = potential_outcomes(2, 12, 60)[0]
    result = fit(data, ("M ~ T", "Y ~ T*M"), **SITES, draws=8)
    moved = data.groupby(["site", "T"])["M"].mean().unstack().diff(axis=1)[1]
    slopes = data[data["T"] == 1].groupby(["site", "M"])["Y"].mean().unstack().diff(axis=1)[1]
    total = data.groupby(["site", "T"])["Y"].mean().unstack().diff(axis=1)[1]
    own = slopes.notna()
    np.testing.assert_allclose(result.sites["indirect"][own], (moved * slopes)[own], atol=1e-9)
    np.testing.assert_allclose(result.sites["direct"] + result.sites["indirect"], total)


def test_weights_repair_an_outcome_formula_that_misses_a_curve():
    generator = np.random.default_rng(0)
    site, t = np.repeat(np.arange(50), 800), np.arange(40_000) % 2
    m = 0.6 * t + generator.normal(size=len(t))
    data = pd.DataFrame({"site": site, "T": t, "M": m, "Y": m**2 + generator.normal(size=len(t))})
    assert_near(
        fit(data, ("M ~ T", "Y ~ T*M"), **SITES, draws=48), pd.Series({"acme_treated": 0.36})
    )


def test_a_resample_is_close_to_a_fit_on_its_sites():
    data = potential_outcomes(3, 80, 30, "gaussian")[0]
    formulas = "M ~ T + X", "Y ~ T*(M + I(M^2)) + X"
    result = fit(data, formulas, **SITES, draws=100)
    errors = result.effects["std_error"].min()
    for counts in np.random.default_rng(0).multinomial(80, np.full(80, 1 / 80), 3):
        drawn = np.repeat(np.arange(80), counts)
        copies = pd.concat([data[data["site"] == j].assign(site=k) for k, j in enumerate(drawn)])
        quick = result._fit.first.estimator.resample(counts[None, data["site"]] * 1.0)[0, :4]
        full = fit(copies, formulas, **SITES, draws=2).means["estimate"]
        np.testing.assert_allclose(quick, full, atol=0.3 * errors)


@pytest.mark.parametrize("mediator", ["logit", "gaussian"])
@pytest.mark.parametrize("differ", mostly_slow(["neither", "both"], ["both"]))
@pytest.mark.slow
def test_intervals_cover(mediator, differ):
    runs = [once(seed, mediator, (100, 10), differ, 128) for seed in range(30)]
    assert_rate([run[name][2] for run in runs for name in ("ade_control", "acme_treated")])
    missed = sum(not run[name][2] for run in runs for name in ("var_direct", "var_indirect"))
    assert missed <= stats.binom.ppf(0.999, 60, 0.05)


@given(
    seed=st.integers(0, 10**6),
    level=st.sampled_from([0.8, 0.9, 0.95]),
    inference=st.sampled_from(["bootstrap", "naive"]),
    propensity=st.sampled_from(["auto", "pooled"]),
)
def test_the_test_of_a_spread_agrees_with_its_interval(seed, level, inference, propensity):
    data = datasets.simulate_multisite((30, 20), differ="both", variances="small", seed=seed).data
    method = Multisite(propensity=propensity)
    result = fit(data, FORMULAS, **SITES, method=method, inference=inference, level=level, draws=98)
    table = result.between_site
    apart = (table["conf_low"] > 0) | (table["conf_high"] < 0)
    assert apart.equals(table["p_value"] < 1 - level)
    assert (table["conf_high"].iloc[:2] >= table["estimate"].iloc[:2]).all()


@given(shift=st.floats(-1e4, 1e4), scale=st.floats(1e-3, 1e3))
def test_the_mediators_unit_and_the_order_of_rows_change_nothing(shift, scale):
    data = potential_outcomes(4, 30, 8, "gaussian")[0]
    moved = data.assign(M=shift + scale * data["M"]).iloc[::-1]
    first, second = (fit(frame, **SITES, draws=16) for frame in (data, moved))
    assert_same(first, second, ("estimate", "std_error"), 1e-5)
    np.testing.assert_allclose(first.between_site, second.between_site, rtol=1e-4, atol=1e-7)


def test_the_legs_and_the_controlled_effect_are_taken_within_sites():
    study = datasets.simulate_multisite((1000, 30), differ="both", mediator="gaussian", seed=0)
    result = fit(study.data, FORMULAS, **SITES, draws=48)
    found = pd.concat([result.mediator_effects(), result.controlled_direct([0, 2])])
    assert (np.abs(found["estimate"] - [0.7, 1, 1, 0, 0.5, 0.5]) < 4 * found["std_error"]).all()


@pytest.mark.parametrize(
    ("method", "differ", "size", "message"),
    [
        (Multisite(propensity="pooled"), "mediator", 100, "book that variation as direct"),
        (Multisite(propensity="random_intercept"), "mediator", 100, "shrink that away"),
        (Multisite(propensity="fixed"), "neither", 100, "add their own noise"),
        (Multisite(variance="robust"), "neither", 10, "robust variance estimator biases"),
        (Multisite(variance="robust"), "neither", 100, None),
        (Multisite(), "both", 10, None),
    ],
)
def test_the_papers_estimators_warn_where_they_mislead(method, differ, size, message):
    data = datasets.simulate_multisite((40, size), differ=differ, seed=0).data
    found = warnings_of(data, FORMULAS, **SITES, method=method, draws=4)
    assert [text for text in found if message in text] if message else not found


def test_pairs_have_no_slopes_of_their_own():
    study = datasets.simulate_multisite((2000, 4), differ="mediator", mediator="gaussian", seed=0)
    assert "rely on the average effects" in warnings_of(study.data, FORMULAS, **SITES, draws=4)[0]
    assert_near(fit(study.data, FORMULAS, **SITES, draws=48), study.truth)


def test_the_simulators_arguments_are_checked():
    for arguments in ({"mediator": "gaussian"}, {"differ": "all"}, {"design": (2, 10)}):
        with pytest.raises(MediationError):
            datasets.simulate_multisite(**arguments)


def test_a_constant_added_to_the_outcome_changes_nothing_where_cells_are_constant():
    data = potential_outcomes(5, 200, 8)[0].assign(X=lambda d: 1 * (d["X"] > 1.3))
    first, second = (fit(data.assign(Y=data["Y"] + c), **SITES, draws=16) for c in (0, 1000))
    assert_same(first, second, ("estimate", "std_error"), 1e-6)
    assert "borrow" in first.summary()


@pytest.mark.parametrize("size", [10, 100])
def test_a_count_outcome_that_is_curved_in_the_mediator(size):
    generator, sites = np.random.default_rng(0), 100_000 // size
    site, t = np.repeat(np.arange(sites), size), np.arange(100_000) % 2
    level, a = generator.normal([[0], [0.7]], [[0.7], [0.4]], (2, sites))[:, site]
    x, noise = generator.normal(size=(2, len(t)))

    def rate(t, s):
        return np.exp(-1 + 0.3 * t + 0.5 * (level + a * s + 0.5 * x + noise) + 0.4 * x)

    m, y = level + a * t + 0.5 * x + noise, generator.poisson(rate(t, t))
    data = pd.DataFrame({"site": site, "T": t, "X": x, "M": m, "Y": y})
    direct, indirect = np.mean(rate(1, 0) - rate(0, 0)), np.mean(rate(1, 1) - rate(1, 0))
    truth = pd.Series({"ade_control": direct, "acme_treated": indirect})
    assert_near(fit(data, **SITES, draws=48), truth)


def classes(per_arm):
    """The mediator is a trait of a class of 15, with an effect of 0.5 and a shift of 0.6."""
    generator, room = np.random.default_rng(0), np.arange(100 * 2 * per_arm * 15) // 15
    t = room % 2
    m = generator.normal(size=room[-1] + 1)[room] + 0.6 * t
    y = 0.3 * t + 0.5 * m + generator.normal(size=len(t))
    return pd.DataFrame({"site": room // (2 * per_arm), "T": t, "M": m, "Y": y})


def test_a_mediator_of_whole_classes():
    formulas = "M ~ T", "Y ~ T*M"
    with pytest.raises(MediationError, match=r"constant within each arm.*cluster='site'"):
        fit(classes(1), formulas, **SITES)
    assert "trait of groups" in " ".join(warnings_of(classes(2), formulas, **SITES, draws=4))
    advised = fit(classes(1), [f"{f} + C(site)" for f in formulas], cluster="site", draws=200)
    acme = advised.effects.loc["acme"]
    assert abs(acme["estimate"] - 0.3) < 3 * acme["std_error"]


def test_a_few_dominant_sites_warn():
    data = datasets.simulate_multisite((100, 20), differ="neither", seed=0).data
    data["site"] = data["site"].clip(upper=30)
    assert "count as 2 of equal size" in warnings_of(data, FORMULAS, **SITES, draws=4)[0]
    assert not warnings_of(data, FORMULAS, **SITES, method=Multisite("equal"), draws=4)


@pytest.mark.parametrize("propensity", ["fixed", "random_intercept"])
def test_site_intercepts_with_a_level_that_one_row_has(propensity):
    data = potential_outcomes(6, 30, 40, "gaussian")[0]
    arguments = {**SITES, "method": Multisite(propensity=propensity), "inference": "naive"}
    rare = fit(data.assign(G=data.index == 1), ("M ~ T + X + G", "Y ~ T*M + X"), **arguments)
    assert_near(rare, fit(data, **arguments).effects["estimate"][["acme_treated"]])
    assert "too few to matter" in " ".join(rare.summary().split())


@pytest.mark.parametrize("seed", range(6))
def test_every_spread_lies_in_its_interval(seed):
    data = datasets.simulate_multisite((24, 40), differ="neither", seed=seed).data
    found = fit(data, ("M ~ T + X1", "Y ~ T*M + X1"), site="site", draws=64).between_site
    assert found["estimate"].between(found["conf_low"], found["conf_high"]).all()
    assert (found["p_value"][found["estimate"] == 0] == 1).all()
