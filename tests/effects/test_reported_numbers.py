"""The numbers that papers report beside the effects, each against a calculation by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULAS, fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from pymediate import RMPW, MediationError, MediationWarning, compare, datasets

ERRORS = ["estimate", "std_error"]
ADDITIVE = "M ~ T + X", "Y ~ T + M + X"
MODERATED = "M ~ T*X", "Y ~ T + M + X"


def ols(formulas, data):
    return [smf.ols(formula, data).fit() for formula in formulas]


@pytest.fixture
def events():
    return datasets.simulate(1500, mediator="logit", outcome="logit", seed=0).data


@pytest.fixture
def moderated(linear):
    m = linear["M"] + 0.4 * linear["T"] * linear["X"]
    return linear.assign(M=m, Y=linear["Y"] + 0.5 * (m - linear["M"]))


def test_coefficients_are_those_of_statsmodels(linear):
    found = fit(linear, inference="delta").coefficients()
    for name, model in zip(["mediator", "outcome"], ols(FORMULAS, linear), strict=True):
        expected = pd.DataFrame({"estimate": model.params, "std_error": model.bse})
        assert_allclose(found.loc[name].loc[expected.index, ERRORS], expected, rtol=1e-5)


def test_weighting_shows_each_arms_model_and_the_treatments(binary):
    result = fit(binary, method="rmpw")
    found = result.coefficients()
    expected = smf.logit("T ~ X", binary).fit(disp=0, cov_type="HC0")
    assert_allclose(found.loc["treatment", ERRORS].T, [expected.params, expected.bse], rtol=1e-5)
    assert_allclose(result.treatment_model.params, expected.params, rtol=1e-6)
    treated = smf.logit("M ~ X", binary.query("T == 1")).fit(disp=0)
    assert_allclose(found.loc["mediator of the arm T = 1", "estimate"], treated.params, rtol=1e-6)
    assert "treatment weights fitted" in str(result)
    randomized = fit(binary, method="rmpw", randomized=True)
    assert randomized.treatment_model is None
    assert "treatment weights" not in str(randomized)


def test_imputed_coefficients_follow_rubins_rules(linear):
    noise = np.random.default_rng(0).normal(size=(4, len(linear)))
    tables = [linear.assign(M=linear["M"] + row * (linear.index % 4 == 0)) for row in noise]
    models = [smf.ols(ADDITIVE[1], table).fit() for table in tables]
    b, errors = np.array([(model.params["M"], model.bse["M"]) for model in models]).T
    expected = b.mean(), np.sqrt((errors**2).mean() + 1.25 * b.var(ddof=1))
    result = fit(tables, ADDITIVE, inference="delta")
    assert_allclose(result.coefficients().loc[("outcome", "M"), ERRORS], expected, rtol=1e-5)
    assert_allclose(result.paths().loc["M -> Y", ERRORS], expected, rtol=1e-5)


def test_linear_paths_are_a_b_and_c_prime(linear):
    first, second = ols(ADDITIVE, linear)
    found = fit(linear, ADDITIVE, inference="delta").paths()
    assert list(found.index) == ["T -> M", "M -> Y", "T -> Y"]
    expected = [(m.params[k], m.bse[k]) for m, k in [(first, "T"), (second, "M"), (second, "T")]]
    assert_allclose(found[ERRORS], expected, rtol=1e-5)


@given(st.floats(-3, 3))
def test_four_way_is_vanderweeles(m):
    data = datasets.simulate(400, seed=0).data
    first, second = ols(FORMULAS, data)
    a, (direct, b, both) = first.params["T"], second.params[["T", "M", "T:M"]]
    untreated = first.predict(data.assign(T=0)).mean()
    parts = [direct + both * m, both * (untreated - m), both * a, b * a]
    found = fit(data, inference="delta").four_way(m)
    assert_allclose(found["estimate"], [*parts, sum(parts)], atol=1e-8)
    # The reference interaction, a product of two independent estimates.
    spread = first.t_test([1, 0, data["X"].mean()]).sd.item()
    error = np.hypot(second.bse["T:M"] * (untreated - m), both * spread)
    assert found.loc["reference_interaction", "std_error"] == pytest.approx(error, rel=1e-4)


def test_four_way_by_weighting_is_that_of_the_cell_means(binary):
    y, p = binary.groupby(["T", "M"])["Y"].mean(), binary.groupby("T")["M"].mean()
    both = y[1, 1] - y[1, 0] - y[0, 1] + y[0, 0]
    parts = [y[1, 0] - y[0, 0], both * p[0], both * (p[1] - p[0])]
    parts.append((y[0, 1] - y[0, 0]) * (p[1] - p[0]))
    results = compare("M ~ T", "Y ~ T*M", binary, inference="delta").four_way(0)
    for method in ("simulation", "rmpw", "multiply_robust"):
        assert_allclose(results.loc[method, "estimate"], [*parts, sum(parts)], atol=1e-7)
    with pytest.raises(MediationError, match="three_way"):
        fit(binary, method=RMPW("two_way")).four_way(0)


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


@pytest.mark.parametrize("contrast", [(0, 1), (1, 0)])
def test_e_values_of_risk_ratios(events, contrast):
    result = fit(events, contrast=contrast)
    means, limits = result.means["estimate"], result.tidy(scale="ratio").set_index("effect")
    nearer = limits.loc["acme_treated", "conf_low" if contrast == (0, 1) else "conf_high"]
    expected = e_value(means["y11"] / means["y10"]), e_value(nearer)
    assert_allclose(result.e_values().loc["acme_treated", ["estimate", "limit"]], expected)


def test_e_values_of_a_continuous_outcome(linear):
    result = fit(linear)
    d = result.effects.loc["acme", ["estimate", "conf_low"]] / linear["Y"].std()
    assert_allclose(result.e_values().loc["acme"], [e_value(np.exp(0.91 * one)) for one in d])
    unrelated = linear.assign(Y=smf.ols(FORMULAS[1], linear).fit().resid + 0.01 * linear["M"])
    assert fit(unrelated).e_values().loc["acme", "limit"] == 1


def test_moderation_is_hayess_index(moderated):
    first, second = ols(MODERATED, moderated)
    a, b = first.params["T:X"], second.params["M"]
    expected = a * b, np.hypot(a * second.bse["M"], b * first.bse["T:X"])
    found = fit(moderated, MODERATED, inference="delta").moderation("X")
    assert_allclose(found.loc["acme", ERRORS], expected, rtol=1e-4)
    assert found.loc["ade", "estimate"] == 0


def test_nonlinear_moderation_averages_each_rows_slope(events):
    first, second = (smf.logit(formula, events).fit(disp=0).params for formula in MODERATED)

    def acme_treated(x):
        p = [expit(first @ [1, t, 0, 0] + (first["X"] + t * first["T:X"]) * x) for t in (0, 1)]
        y = [expit(second @ [1, 1, m, 0] + second["X"] * x) for m in (0, 1)]
        return ((p[1] - p[0]) * (y[1] - y[0])).mean()

    slope = (acme_treated(events["X"] + 1e-5) - acme_treated(events["X"] - 1e-5)) / 2e-5
    found = fit(events, MODERATED, method="simulation").moderation("X")
    assert found.loc["acme_treated", "estimate"] == pytest.approx(slope, rel=1e-4)
    with pytest.warns(MediationWarning, match="model-based counterpart"):
        assert fit(events, MODERATED, method="rmpw").moderation("X").equals(found)


def test_moderation_by_two_levels_is_a_difference_of_settings(moderated):
    data, formulas = moderated.assign(X=np.where(moderated["X"] > 0, "b", "a")), MODERATED
    expected = fit(data, formulas, at=[{"X": "a"}, {"X": "b"}]).differences().xs("acme", level=1)
    assert_allclose(fit(data, formulas).moderation("X").loc[["acme"]], expected)
    with pytest.raises(MediationError, match="not a covariate"):
        fit(data, formulas).moderation("T")


def test_the_shaded_region_ends_where_sobels_test_turns(moderated):
    first, second = ols(MODERATED, moderated)

    def margin(x):
        a, b = first.t_test([0, 1, 0, x]), second.params["M"]
        error = np.hypot(a.effect.item() * second.bse["M"], b * a.sd.item())
        return a.effect.item() * b - stats.norm.ppf(0.975) * error

    axes = fit(moderated, MODERATED, inference="delta").plot_moderation("X")
    last = axes.patches[-1]
    edges = last.get_patch_transform().transform(last.get_path().vertices)[:, 0]
    assert edges.min() == pytest.approx(optimize.brentq(margin, -2, 2), abs=1e-3)
    assert edges.max() == pytest.approx(moderated["X"].max())


def z_scored(data, columns):
    return data.assign(**{name: stats.zscore(data[name], ddof=1) for name in columns})


@pytest.mark.parametrize(
    "arguments", [{}, {"inference": "bootstrap", "draws": 60}, {"by": "g"}, {"method": "rmpw"}]
)
def test_standardized_effects_are_those_of_z_scores(linear, arguments):
    data = linear.assign(g=["a", "b"] * 200, Y=7 * linear["Y"] + 3)
    arguments = {"inference": "two_step" if "method" in arguments else "delta"} | arguments
    found = fit(data, **arguments).tidy(scale="standardized")
    expected = fit(z_scored(data, "MYX"), **arguments).tidy()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_a_dose_is_standardized_too(linear):
    data = linear.assign(T=10 + 3 * linear["T"] + np.random.default_rng(0).normal(size=400))
    found = fit(data, inference="delta").tidy(scale="standardized")
    expected = fit(z_scored(data, "TMYX"), contrast=(0, 1), inference="delta").tidy()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_controlled_ratios(events):
    risk = events.groupby(["M", "T"])["Y"].mean().unstack()
    result, odds = fit(events, ("M ~ T", "Y ~ T*M"), method="simulation"), risk / (1 - risk)
    for scale, cells in [("risk_ratio", risk), ("odds_ratio", odds)]:
        found = result.controlled_direct([0, 1], scale=scale)["estimate"]
        assert_allclose(found, cells[1] / cells[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust"])
@pytest.mark.slow
def test_the_four_parts_intervals_cover(method):
    rng, samples = np.random.default_rng(0), 600
    p0, p1 = (np.mean(expit(t - 0.5 + 0.6 * np.array([-1, 1]))) for t in (0, 1))
    truth = np.array([0.3, 0.5 * p0, 0.5 * (p1 - p0), 0.8 * (p1 - p0)])
    covered = np.zeros(4)
    for _ in range(samples):
        x = rng.choice([-1, 1], 800)
        t = rng.binomial(1, expit(0.3 * x))
        m = rng.binomial(1, expit(t - 0.5 + 0.6 * x))
        y = 0.3 * t + 0.8 * m + 0.5 * t * m + x + rng.standard_t(6, 800)
        data = pd.DataFrame({"T": t, "M": m, "X": x, "Y": y})
        found = fit(data, method=method, draws=400).four_way(0).iloc[:4]
        covered += (found["conf_low"] <= truth) & (truth <= found["conf_high"])
    assert_allclose(covered / samples, 0.95, atol=0.03)


def test_a_doses_e_value_follows_its_contrast_and_its_standardized_effect_is_a_slope(linear):
    data = linear.assign(T=10 + 3 * linear["T"] + np.random.default_rng(0).normal(size=400))
    results = fit(data, ADDITIVE, contrast=[(11, 9), (11, 12), (11, 14)])
    d = results.effects.xs("total", level=1)["estimate"] / data["Y"].std()
    found = results.e_values().xs("total", level=1)["estimate"]
    assert_allclose(found, [e_value(np.exp(0.91 * one)) for one in d])
    slope = smf.ols("Y ~ T + X", z_scored(data, "TY")).fit().params["T"]
    totals = results.tidy(scale="standardized").query("effect == 'total'")
    assert_allclose(totals["estimate"], slope)
    assert (totals["conf_low"] < slope).all()
