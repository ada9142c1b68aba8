"""Intervals where a few units carry an estimate, against explicit matrices and simulated truth."""

import pickle
import warnings

import few_units_study as study
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, warnings_of
from scipy import linalg, stats

from pymediate import MediationWarning, Simulation, datasets

PLAIN = "M ~ T + X", "Y ~ T + M + X"


def rng(seed=0):
    return np.random.default_rng(seed)


def textbook(x, y, groups, contrast, weights=None, correlation=0.0):
    """CR2 and Satterthwaite's degrees of freedom from n-by-n matrices (Bell and McCaffrey 2002).

    Also the bias that CR2 keeps under the working covariance, which is one in their own setting.
    """
    root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights))
    z, same = x * root[:, None], np.equal.outer(groups, groups)
    bread = np.linalg.inv(z.T @ z)
    maker, loadings = np.eye(len(y)) - z @ bread @ z.T, z @ bread @ contrast
    working = np.outer(root, root) * ((1 - correlation) * np.eye(len(y)) + correlation * same)
    columns = []
    for group in np.unique(groups):
        own = groups == group
        adjustment = np.linalg.inv(linalg.sqrtm(maker[np.ix_(own, own)]).real)
        columns.append(maker[:, own] @ adjustment @ loadings[own])
    g = np.column_stack(columns)
    eigenvalues = np.linalg.eigvalsh(g.T @ working @ g)
    bias = eigenvalues.sum() / (loadings @ working @ loadings)
    error = np.linalg.norm(g.T @ (y * root))
    return error, eigenvalues.sum() ** 2 / np.sum(eigenvalues**2), bias


def outcome_design(data):
    return np.column_stack([np.ones(len(data)), data[["T", "M", "X"]]])


def assert_interval(row, error, freedom):
    assert row["std_error"] == pytest.approx(error, rel=1e-5)
    reach = stats.t.ppf(0.975, freedom) * error
    assert row["conf_high"] - row["estimate"] == pytest.approx(reach, rel=1e-5)
    p_value = 2 * stats.t.sf(abs(row["estimate"]) / error, freedom)
    assert row["p_value"] == pytest.approx(p_value, rel=1e-4)


def width(table, name="ade"):
    return table.loc[name, "conf_high"] - table.loc[name, "conf_low"]


def test_a_tiny_arm_gets_hc2_and_satterthwaite():
    data = study.tiny_arm(rng())
    error, freedom, bias = textbook(outcome_design(data), data.Y, data.index, np.eye(4)[1])
    assert bias == pytest.approx(1)
    assert error == pytest.approx(smf.ols(PLAIN[1], data).fit(cov_type="HC2").bse["T"])
    result = fit(data, PLAIN, robust=True, inference="delta")
    assert_interval(result.effects.loc["ade"], error, freedom)
    assert_interval(result.coefficients().loc[("outcome", "T")], error, freedom)
    assert_interval(result.paths().loc["T -> Y"], error, freedom)


@pytest.mark.parametrize("sizes", [[3, 6, 9, 5] * 8, [60, 70] * 5])
def test_few_treated_clusters_get_cr2_with_the_residuals_own_correlation(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    data = study.linear(rng(), groups < 3, groups).sample(frac=1, random_state=0)
    residuals = smf.ols(PLAIN[1], data).fit().resid
    by_group = residuals.groupby(data.g)
    products = by_group.apply(lambda e: (np.outer(e, e).sum() - e @ e) / len(e) ** 2).sum()
    correlation = products / (1 - 1 / by_group.size()).sum() / np.mean(residuals**2)
    assert correlation > 0.05
    error, freedom, bias = textbook(
        outcome_design(data), data.Y, data.g.to_numpy(), np.eye(4)[1], correlation=correlation
    )
    result = fit(data, PLAIN, cluster="g", inference="delta")
    assert_interval(result.effects.loc["ade"], error / np.sqrt(bias), freedom)


def test_unequal_weights_get_cr2_less_its_bias():
    data = study.weighted(rng(), 1.5, rows=150)
    error, freedom, bias = textbook(outcome_design(data), data.Y, data.index, np.eye(4)[1], data.w)
    assert bias < 0.95
    result = fit(data, PLAIN, weights="w", inference="delta")
    assert_interval(result.effects.loc["ade"], error / np.sqrt(bias), freedom)


def test_a_share_of_unequal_totals_is_corrected_on_its_working_response():
    data = study.totals(rng())
    result = fit(data, (PLAIN[0], "cbind(S, F) ~ T + M + X"), inference="delta")
    table, x, totals = result.coefficients().loc["outcome"], outcome_design(data), data.S + data.F
    chance = 1 / (1 + np.exp(-x @ table["estimate"].to_numpy()))
    sd = np.sqrt(chance * (1 - chance))
    pearson = (data.S / totals - chance) / sd
    error, freedom, bias = textbook(x * sd[:, None], pearson, data.index, np.eye(4)[1], totals)
    assert_interval(table.loc["T"], error / np.sqrt(bias), freedom)


def test_even_leverage_keeps_cr1_and_says_nothing():
    data = study.trial(rng(), 20)
    result = fit(data, PLAIN, cluster="g", inference="delta")
    model = smf.ols(PLAIN[1], data).fit(cov_type="cluster", cov_kwds={"groups": data.g})
    assert_interval(result.effects.loc["ade"], model.bse["T"], 39)
    assert "leverage" not in str(result) + result.methods_text()


def test_each_coefficient_has_its_own_correction():
    data = study.trial(rng(), 3)
    table = fit(data, PLAIN, cluster="g", inference="delta").coefficients().loc["outcome"]
    model = smf.ols(PLAIN[1], data).fit(cov_type="cluster", cov_kwds={"groups": data.g})
    assert_interval(table.loc["X"], model.bse["X"], 39)
    assert table.loc["T", "std_error"] > 1.1 * model.bse["T"]


def test_the_correction_sets_in_without_a_jump():
    data, widenings = study.trial(rng(), 20), []
    for heavy in np.linspace(1, 7, 19):
        data["w"] = np.where(data.g == 0, heavy, 1)
        model = smf.wls(PLAIN[1], data, weights=data.w)
        usual = model.fit(cov_type="cluster", cov_kwds={"groups": data.g}, use_t=True).conf_int()
        result = fit(data, PLAIN, cluster="g", weights="w", inference="delta")
        widenings.append(width(result.effects) / np.ptp(usual.loc["T"]))
    assert widenings[0] == pytest.approx(1) and widenings[-1] > 1.2
    assert np.abs(np.diff(widenings)).max() < 0.06


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"inference": "bootstrap"},
        {"inference": "bca"},
        {"method": "rmpw", "inference": "two_step"},
        {"method": "multiply_robust", "inference": "delta"},
    ],
)
def test_every_inference_reaches_as_far_as_the_few_clusters_demand(arguments):
    result = fit(study.trial(rng(), 4, size=20), PLAIN, cluster="g", **arguments)
    reach = width(result.effects, "total") / 2 / result.effects.loc["total", "std_error"]
    assert 2.6 < reach < 3.4  # t has 2.02 for 39 degrees of freedom, and about 2.9 for 4 clusters
    assert "degrees of freedom" in str(result) and "Bell and McCaffrey" in result.methods_text()


@pytest.mark.parametrize(
    "outcome", ["logit", "ordered_probit", "multinomial", "poisson", "negative_binomial", "gamma"]
)
def test_every_family_counts_its_treated_clusters(outcome):
    data = datasets.simulate(1200, outcome=outcome, seed=1).data
    data["g"] = np.where(data["T"] == 1, data.index % 4, 4 + data.index % 36)
    result = fit(data, PLAIN, cluster="g", outcome_family=outcome, inference="delta")
    total = result.effects.xs("total", level=-1) if result.effects.index.nlevels > 1 else None
    row = result.effects.loc["total"] if total is None else total.iloc[-1]
    # With half the variance in 4 clusters and half in 36, Welch's formula gives about 11.
    reach = (row["conf_high"] - row["estimate"]) / row["std_error"]
    assert stats.t.ppf(0.975, 20) < reach < stats.t.ppf(0.975, 3)


def test_quantiles_smooths_and_group_level_mediators_are_corrected():
    data = study.trial(rng(), 5)
    median = fit(data, PLAIN, cluster="g", quantile=0.5, method=Simulation("conditional"), draws=40)
    smooth = fit(data, (PLAIN[0], "Y ~ T + s(M) + X"), cluster="g", draws=40)
    data["M"] = data.groupby("g").M.transform("mean")
    on_groups = fit(data, ("M ~ T", "Y ~ T + M + X + (1 | g)"), robust=True, draws=40)
    for result in (median, smooth, on_groups):
        assert "Few units" in str(result)


def test_what_is_derived_from_a_fit_keeps_the_correction():
    data = study.trial(rng(), 3)
    result = pickle.loads(pickle.dumps(fit(data, PLAIN, cluster="g", inference="delta")))
    band = result.sensitivity(rho=[0, 0.3]).table.set_index(["rho", "effect"]).loc[0]
    expected = width(result.effects)
    assert width(band) == pytest.approx(expected, rel=1e-4)
    for table in (result.controlled_direct(0), result.four_way(0)):
        assert width(table, table.index[0]) == pytest.approx(expected, rel=1e-4)


def test_a_difference_between_subgroups_is_that_of_one_regression_with_both():
    first, second = study.tiny_arm(rng(1)), study.tiny_arm(rng(2))
    # With equal residual variances the two fits' working model is that of the one regression.
    spreads = [smf.ols(PLAIN[1], part).fit().resid.std() for part in (first, second)]
    second["Y"] *= spreads[0] / spreads[1]
    data = pd.concat([first.assign(half=0), second.assign(half=1)], ignore_index=True)
    x = linalg.block_diag(outcome_design(first), outcome_design(second))
    error, freedom, _ = textbook(x, data.Y, data.index, np.eye(8)[5] - np.eye(8)[1])
    gaps = fit(data, PLAIN, robust=True, inference="delta", by="half").differences()
    assert_interval(gaps.xs("ade", level=-1).iloc[0], error, freedom)


def test_imputations_pool_with_the_few_degrees_of_freedom():
    data = study.tiny_arm(rng())
    error, freedom, _ = textbook(outcome_design(data), data.Y, data.index, np.eye(4)[1])
    other = data.assign(Y=data.Y + 1e-6 * rng().normal(size=len(data)))
    pooled = fit([data, other], PLAIN, robust=True, inference="delta")
    usual = len(data) - 4
    barnard_rubin = (usual + 1) / (usual + 3) * usual
    expected = 1 / (1 / barnard_rubin + 1 / freedom - 1 / usual)
    assert_interval(pooled.effects.loc["ade"], error, expected)
    assert pooled._fit.estimates.missing_information.max() < 0.02


@pytest.mark.parametrize("arguments", [{}, {"method": "rmpw", "inference": "two_step"}])
def test_one_treated_cluster_warns(arguments):
    found = warnings_of(study.trial(rng(), 1, size=30), PLAIN, cluster="g", **arguments)
    assert any("T = 1 lies wholly in one group of 'g' (0)" in text for text in found)


@pytest.mark.parametrize("robust", [False, True])
def test_an_arm_of_one_row_is_named_as_such_and_not_as_constant(robust):
    [text] = warnings_of(study.linear(rng(), np.arange(100) == 0), PLAIN, robust=robust, draws=50)
    assert "has one row only (index 0)" in text


def test_the_remedy_for_one_treated_cluster_has_the_true_error():
    data = study.trial(rng(), 1)
    mixed = tuple(f"{formula} + (1 | g)" for formula in PLAIN)
    assert not warnings_of(data, mixed)
    true_error = np.sqrt((0.25 + 1 / 10) * (1 + 1 / 39))
    assert fit(data, mixed).effects.loc["ade", "std_error"] == pytest.approx(true_error, rel=0.25)


def test_one_group_that_changes_its_treatment_is_not_sent_to_a_random_intercept():
    """Shocks to a group in one period would then be taken for the treatment's effect."""
    [text] = warnings_of(study.panel(rng(), 1), tuple(study.ABSORBED.values()))
    assert "(1 | g)" not in text and "without these intervals" in text


@pytest.mark.parametrize("inference", [{}, {"inference": "bootstrap", "draws": 100}])
def test_weighting_on_few_clusters_advises_the_simulation_method(inference):
    data = study.binary_mediator(rng(), 12).iloc[::2]
    [text] = warnings_of(data, PLAIN, method="rmpw", cluster="g", **inference)
    assert "Use method='simulation'" in text
    assert not warnings_of(data, PLAIN, method="simulation", cluster="g")
    found = fit(data, PLAIN, method="simulation", cluster="g").effects.loc["acme_treated"]
    assert abs(found["estimate"] - study.truth("binary mediator")[0]) < 4 * found["std_error"]


def test_an_exported_model_points_to_the_corrected_coefficients():
    with pytest.warns(MediationWarning, match=r"coefficients\(\)"):
        assert fit(study.trial(rng(), 3), PLAIN, cluster="g").outcome_model
    with warnings.catch_warnings(action="error"):
        assert fit(study.trial(rng(), 20), PLAIN, cluster="g").outcome_model


def test_a_poisson_model_of_a_binary_outcome_has_robust_errors():
    data = datasets.simulate(1000, outcome="logit", seed=1).data
    arguments = {"outcome_family": "poisson", "inference": "delta"}
    result = fit(data, PLAIN, **arguments)
    expected = smf.poisson(PLAIN[1], data).fit(cov_type="HC0", disp=0).bse * np.sqrt(1000 / 996)
    np.testing.assert_allclose(result.coefficients().loc["outcome", "std_error"], expected, 1e-5)
    assert "is 0 or 1" in str(result) and "robust" in result.methods_text()
    assert not warnings_of(data, PLAIN, **arguments)
    # With an offset the 0 or 1 is an event in a span of time.
    rates = fit(data.assign(z=data.X / 9), (PLAIN[0], "Y ~ T + M + offset(z)"), **arguments)
    assert "robust" not in rates.methods_text()


@pytest.mark.slow
@pytest.mark.parametrize("cell", study.CELLS, ids=",".join)
@pytest.mark.slow
def test_intervals_cover_or_the_call_warns(cell, request):
    samples = study.replicate(study.once, 400, *cell, study.truth(cell[0]))
    warns, *covers = np.nanmean(samples, axis=0)
    if cell == ("binary mediator; 6 treated", *study.DRAWN):
        request.applymarker(pytest.mark.xfail(reason="the ACME covers 91.5%", strict=True))
    assert min(covers) >= 0.92 or warns >= 0.95
