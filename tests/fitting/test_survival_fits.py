"""Survival and binomial fits against statsmodels, lifelines and numerical integrals."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ROOT, fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from survival_study import Design

from pymediate import datasets
from pymediate.families.survival import SURVIVAL_FAMILIES

LIFELINES = json.loads((ROOT / "tests/reference/lifelines.json").read_text())


@pytest.fixture(scope="module")
def tied():
    data = Design(dropout=0.5).sample(0, 400)
    return data.assign(time=np.ceil(20 * data.time) / 20, g=data.index % 3, w=1 + data.index % 4)


def cox(data, right, **arguments):
    formulas = "M ~ T + X", f"Surv(time, event) ~ {right}"
    return fit(data, formulas, **{"horizon": 1, "inference": "delta", **arguments})


@pytest.mark.parametrize("strata", [None, "g"])
def test_cox_equals_statsmodels(tied, strata):
    found = cox(tied, "T*M + X" + (" + strata(g)" if strata else "")).coefficients().loc["outcome"]
    peer = smf.phreg(
        "time ~ T + M + X + T:M", tied, status="event", ties="efron", strata=strata
    ).fit()
    np.testing.assert_allclose(
        found[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6
    )


@pytest.mark.parametrize("family", LIFELINES)
def test_parametric_fits_equal_lifelines(family):
    formulas = "nodal ~ large", "Surv(days, died) ~ large + nodal + grade"
    for measure in ("risk", "rmst"):
        arguments = {"outcome_family": family, "horizon": 1826, "measure": measure}
        result = fit(datasets.load_rotterdam(), formulas, inference="delta", **arguments)
        found = result.controlled_direct(1)["estimate"].item()
        assert found == pytest.approx(LIFELINES[family][measure], rel=2e-4)
    table = result.coefficients().loc["outcome"]
    # Its coefficients are ours over minus the shape, which changes z a little.
    np.testing.assert_allclose(-table.estimate / table.std_error, LIFELINES[family]["z"], rtol=0.05)


def test_the_exponential_fit_is_a_poisson_regression(tied):
    found = cox(tied, "T + M + X", outcome_family="exponential").coefficients().loc["outcome"]
    peer = smf.poisson("event ~ T + M + X", tied, exposure=tied.time).fit(disp=0)
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [peer.params[1:], peer.bse[1:]])


@given(
    name=st.sampled_from(["weibull", "lognormal", "loglogistic"]),
    eta=st.floats(-8, 5),
    shape=st.sampled_from([0.5, 1.0, 1 + 1e-9, 1.0001]) | st.floats(0.3, 12),
)
def test_restricted_means_are_areas(name, eta, shape):
    family = SURVIVAL_FAMILIES[name](1.0, "rmst")
    area = integrate.quad(lambda v: np.exp(v) * family.survival(eta + shape * v), -30, 0, limit=200)
    found = family.mean(np.full((1, 1, 1), eta), np.full((1, 1, 1), shape)).item()
    assert found == pytest.approx(area[0], abs=2e-6)


def test_stratified_curves_and_areas_by_brute_force():
    data = Design().sample(1, 300)
    peer = smf.phreg("time ~ M + X", data, status="event", strata="T").fit()
    risks, curves = np.exp(data[["M", "X"]] @ peer.params), []
    for _, arm in data.groupby("T"):
        times = np.sort(arm.time[(arm.event == 1) & (arm.time <= 1)])
        hazard = np.cumsum([1 / risks[arm.index][arm.time >= t].sum() for t in times])
        survival = np.exp(-np.outer(hazard, np.exp(peer.params[0] + peer.params[1] * data.X))).mean(
            1
        )
        curves.append([survival[-1], np.append(1, survival) @ np.diff(times, prepend=0, append=1)])
    for measure, expected in zip(["survival", "rmst"], np.diff(curves, axis=0)[0], strict=True):
        found = cox(data, "strata(T) + M + X", measure=measure).controlled_direct(1)
        assert found["estimate"].item() == pytest.approx(expected, abs=1e-7)


ESTIMATORS = [
    {},
    {"measure": "rmst"},
    {"outcome_family": "loglogistic", "measure": "rmst"},
    {"method": "rmpw", "inference": "two_step"},
    {"method": "rmpw", "inference": "two_step", "measure": "rmst"},
]


@pytest.mark.parametrize("arguments", ESTIMATORS, ids=str)
def test_a_rows_influence_is_the_slope_in_its_weight(tied, arguments):
    right = "T*M + X + C(g)" if "outcome_family" in arguments else "T*M + X + strata(g)"
    estimator = cox(tied, right, weights="w", **arguments)._fit.first.estimator
    change = 0.02 * np.random.default_rng(0).standard_normal(len(tied))
    above, below = estimator.resample(1 + np.array([change, -change]))
    np.testing.assert_allclose(change @ estimator.influence(), (above - below) / 2, atol=2e-6)


def test_whole_weights_are_repeated_rows():
    data = Design().sample(2, 2000).assign(w=lambda d: 1 + 2 * d.M)
    repeated = cox(data.loc[data.index.repeat(data.w)], "T*M + X").means["estimate"]
    # Efron's method sees the copies as ties.
    np.testing.assert_allclose(
        cox(data, "T*M + X", weights="w").means["estimate"], repeated, atol=1e-3
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("left", ["cbind(s, n - s)", "I(s / n)"])
def test_counts_and_shares_equal_statsmodels(tied, left, link):
    generator = np.random.default_rng(0)
    data = tied.assign(n=generator.integers(1, 40, len(tied)))
    data["s"] = generator.binomial(data.n, generator.beta(1 + data.M + data["T"], 2))
    result = fit(data, ("M ~ T + X", f"{left} ~ T + M + X"), outcome_family=link, inference="delta")
    family = sm.families.Binomial(getattr(sm.families.links, link.capitalize())())
    totals = data.n if "cbind" in left else None
    model = smf.glm("I(s / n) ~ T + M + X", data, family=family, var_weights=totals)
    peer, found = model.fit(cov_type="HC0", method="newton"), result.coefficients().loc["outcome"]
    np.testing.assert_allclose(found["estimate"], peer.params, rtol=1e-6)
    np.testing.assert_allclose(found["std_error"], peer.bse * np.sqrt(400 / 396), rtol=1e-5)
    held = pd.Series([peer.predict(data.assign(T=t, M=1)).mean() for t in (0, 1)])
    assert result.controlled_direct(1)["estimate"].item() == pytest.approx(held.diff()[1])
