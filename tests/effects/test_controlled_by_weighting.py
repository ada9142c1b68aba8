"""Controlled direct effects of weighting fits follow the outcome's formula and family."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_rate, fit, sizes
from scipy.special import expit

from pymediate import RMPW, MediationError, MediationWarning

CALLS = {"rmpw": {"method": "rmpw"}, "multisite": {"site": "site", "draws": 64}}


def trial(seed, rows, site_size=20, site_sd=0.0):
    """With ``site_sd`` a site's level moves both the mediator and the outcome."""
    rng = np.random.default_rng(seed)
    site = np.arange(rows) // site_size
    level = site_sd * rng.normal(size=site[-1] + 1)[site]
    x, noise, t = rng.normal(size=rows), rng.normal(size=rows), np.arange(rows) % 2
    m = 0.5 * t + 0.4 * x + level + noise

    def risk(t, m):
        return expit(-2.5 + 0.7 * t + m + 0.3 * x + level)

    def mean(t, m):
        return 0.3 * t + 0.4 * m + 0.3 * t * m**2 + 0.3 * x + level

    data = pd.DataFrame({"T": t, "M": m, "X": x, "site": site})
    data = data.assign(B=1 * (rng.random(rows) < risk(t, m)), Y=mean(t, m) + rng.normal(size=rows))
    return data, {"B ~ T*M + X": risk, "Y ~ T*(M + I(M^2)) + X": mean}


@pytest.mark.parametrize("method", list(CALLS))
def test_a_curve_and_a_binary_outcome(method):
    data, truths = trial(0, 20_000, site_sd=0.7 if method == "multisite" else 0)
    for formula, mean in truths.items():
        result = fit(data, ("M ~ T + X", formula), randomized=True, **CALLS[method])
        found = result.controlled_direct([-1, 0, 2])
        expected = [np.mean(mean(1, m) - mean(0, m)) for m in found.index]
        assert (np.abs(found["estimate"] - expected) < 4 * found["std_error"]).all()
        parts = result.four_way(-1)["estimate"]
        assert parts["controlled_direct"] == pytest.approx(found["estimate"][-1])
        assert parts.iloc[:4].sum() == pytest.approx(parts["total"])


def test_it_is_a_regression_in_each_arm_with_every_covariate():
    data = trial(1, 2000)[0]
    result = fit(data, ("M ~ T + X", "B ~ T*(M + I(M^2))"), method="rmpw", randomized=True)
    control, treated = (
        smf.logit("B ~ M + I(M**2) + X", arm).fit(disp=0).predict(arm.assign(M=1)).mean()
        for _, arm in data.groupby("T")
    )
    assert result.controlled_direct(1)["estimate"].item() == pytest.approx(treated - control)
    ratio = result.controlled_direct(1, scale="ratio")["estimate"].item()
    assert ratio == pytest.approx(treated / control)


def test_a_transformed_mediator_is_held_in_its_own_unit():
    data = trial(2, 1000)[0]
    logged = fit(data.assign(M=np.exp(data["M"])), ("log(M) ~ T", "Y ~ T*log(M)"), method="rmpw")
    plain = fit(data, ("M ~ T", "Y ~ T*M"), method="rmpw")
    np.testing.assert_allclose(logged.controlled_direct(np.e), plain.controlled_direct(1), 1e-6)
    with pytest.raises(MediationError, match="undefined at -1"):
        logged.controlled_direct(-1)


def test_the_categories_of_an_outcome_add_up_though_one_arm_lacks_one():
    data = trial(3, 1000)[0]
    grade = np.digitize(data["Y"], [-0.5, 0.5]) + ((data["Y"] > 2.5) & (data["T"] == 1))
    data["G"] = pd.Categorical(grade, ordered=True)
    found = fit(data, ("M ~ T + X", "G ~ T*M + X"), method="rmpw").controlled_direct(1)["estimate"]
    assert found.sum() == pytest.approx(0, abs=1e-9)
    assert found.iloc[-1] > 0 > found.iloc[0]


def test_a_confounder_that_the_treatment_moves_is_averaged_within_its_arm():
    rng = np.random.default_rng(4)
    t, (first, second, third) = rng.integers(0, 2, 8000), rng.normal(size=(3, 8000))
    later = t + first
    m = 0.3 * later + second
    data = pd.DataFrame({"T": t, "L": later, "M": m, "Y": 0.3 * t + 0.5 * later + m**2 + third})
    result = fit(data, ("M ~ T", "Y ~ T*I(M^2)"), method=RMPW(post_treatment="L"))
    row = result.controlled_direct(1).iloc[0]
    assert abs(row["estimate"] - 0.8) < 4 * row["std_error"]


@pytest.mark.parametrize("method", list(CALLS))
def test_an_outcome_that_is_curved_beyond_its_formula_warns(method):
    data = trial(5, 4000)[0]
    data["N"] = np.random.default_rng(5).poisson(np.exp(0.5 * data["T"] + 0.5 * data["M"]))
    remedies = {
        "Y": (r"T\*ns\(M, 4\)", "Y ~ T*ns(M, 4) + X", CALLS[method], 0.6),
        "N": ("'poisson'", "N ~ T*M + X", {"outcome_family": "poisson"}, np.e - np.exp(0.5)),
    }
    for outcome, (advice, formula, arguments, expected) in remedies.items():
        straight = fit(data, ("M ~ T + X", f"{outcome} ~ T*M + X"), **CALLS[method])
        with pytest.warns(MediationWarning, match=advice):
            straight.controlled_direct(1)
        mended = fit(data, ("M ~ T + X", formula), **arguments)
        with warnings.catch_warnings(action="error"):
            row = mended.controlled_direct(1).iloc[0]
        assert abs(row["estimate"] - expected) < 4 * row["std_error"]


def test_a_curve_in_a_covariate_alone_does_not_warn():
    data, noise = trial(6, 4000)[0], np.random.default_rng(1).normal(size=4000)
    data["Y"] = 0.3 * data["T"] + 0.5 * data["M"] + data["X"] + 0.4 * data["X"] ** 2 + noise
    result = fit(data, method="rmpw", randomized=True)
    with warnings.catch_warnings(action="error"):
        row = result.controlled_direct(1).iloc[0]
    assert abs(row["estimate"] - 0.3) < 4 * row["std_error"]


@pytest.mark.parametrize("samples", sizes(20, 400))
@pytest.mark.parametrize("method", list(CALLS))
@pytest.mark.slow
def test_the_intervals_cover(method, samples):
    spread, formula = 0.7 if method == "multisite" else 0, "B ~ T*M + X"
    risk = trial(0, 10**6, site_sd=spread)[1][formula]
    expected, hits = np.mean(risk(1, 1) - risk(0, 1)), []
    # Percentiles of few resamples cover too seldom, which many samples would show.
    call = CALLS[method] | ({"draws": max(samples, 64)} if method == "multisite" else {})
    for seed in range(samples):
        data = trial(seed, 1200, site_sd=spread)[0]
        result = fit(data, ("M ~ T + X", formula), randomized=True, **call)
        row = result.controlled_direct(1).iloc[0]
        hits.append(row["conf_low"] < expected < row["conf_high"])
    assert_rate(hits)
