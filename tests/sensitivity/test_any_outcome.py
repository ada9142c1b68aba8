"""The general formula, and sets of results."""

from itertools import product

import band_study
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULAS, fit, mostly_slow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymediate import MediationError, MediationWarning, SensitivitySet, compare, datasets

OUTCOMES = ["gaussian", "logit", "ordered_logit", "ordered_probit", *band_study.LOG_LINKS]
PAIRINGS = list(product(["gaussian", "gamma"], OUTCOMES))[1:]
QUICK = [("gaussian", "ordered_probit"), ("gaussian", "poisson"), ("gamma", "gaussian")]


def confounded(case, n=3000):
    generator = np.random.default_rng(0)
    normals, t = generator.standard_normal((3, n)), generator.integers(2, size=n)
    m, y = band_study.potential(case, t, t, normals)
    return pd.DataFrame({"T": t, "M": m, "Y": y, "X": normals[0]})


@pytest.mark.parametrize(("mediator", "outcome"), mostly_slow(PAIRINGS, QUICK))
def test_the_true_rho_recovers_the_potential_outcomes(mediator, outcome):
    case = mediator, outcome, "observed", 0.4
    result, found = band_study.curve_at_truth(0, case, 8000, inference="delta")
    errors, truth = (found["conf_high"] - found["conf_low"]) / 3.92, band_study.truth(case)
    assert (np.abs(found["estimate"] - truth) < 4 * errors).all()
    assert (np.abs(result.effects["estimate"][truth.index] - truth) > 4 * errors).all()


@pytest.mark.parametrize("inference", mostly_slow(["quasi_bayes", "bca"], ["quasi_bayes"]))
@pytest.mark.parametrize(("mediator", "outcome"), mostly_slow(PAIRINGS, QUICK))
def test_at_zero_it_is_the_fit(mediator, outcome, inference):
    data = datasets.simulate(300, mediator=mediator, outcome=outcome, seed=0).data
    families = {"mediator_family": mediator, "outcome_family": outcome}
    result = fit(data, inference=inference, draws=32, **families)
    found = result.sensitivity([0]).table
    columns = ["estimate", "conf_low", "conf_high"]
    rows = ~found["effect"].str.startswith("prop").to_numpy()
    np.testing.assert_allclose(found[columns][rows], result.effects[columns][rows], atol=1e-4)


@pytest.mark.parametrize(
    ("mediator", "outcome", "level"),
    [
        ("gaussian", "poisson", -3.0),
        ("gaussian", "negative_binomial", 4.0),
        ("gaussian", "gamma", 0.0),
        ("gamma", "poisson", 1.0),
        ("gamma", "logit", 0.0),
    ],
)
def test_the_formula_by_brute_force(mediator, outcome, level):
    """With no covariates: a fine grid of the mediator's and the outcome's normal scores."""
    generator, n, rho = np.random.default_rng(0), 2000, -0.6
    t = generator.integers(2, size=n)
    m = band_study.at_score(mediator, 0.6 * t, generator.normal(size=n))
    y = band_study.at_score(outcome, level + 0.2 * t + 0.15 * m, generator.normal(size=n))
    data, formulas = pd.DataFrame({"T": t, "M": m, "Y": y}), ("M ~ T", "Y ~ T + M")
    result = fit(
        data, formulas, mediator_family=mediator, outcome_family=outcome, inference="delta"
    )
    first, second = result._fit.first.estimator.regressions
    (a0, a), (b0, c, b) = (result.coefficients()["estimate"][k] for k in ("mediator", "outcome"))
    own, extra = np.exp(first.params[-1]), np.exp(second.params[-1])
    arms = [
        stats.norm(eta, own)
        if mediator == "gaussian"
        else stats.gamma(own, scale=np.exp(eta) / own)
        for eta in (a0, a0 + a)
    ]
    z = np.linspace(-6, 6, 121)[:, None]
    values, weights = arms[0].ppf(special.ndtr(z)), stats.norm.pdf(z[:, 0]) * 0.1
    shift = rho / np.sqrt(1 - rho**2) * (special.ndtri(arms[1].cdf(values)) - z)
    mean = np.exp(b0 + c + b * values)
    points = np.arange(4000.0)
    if outcome == "gamma":
        points = (points + 0.5) / 100
        above = stats.gamma.sf(points, extra, scale=mean / extra)
    elif outcome == "negative_binomial":
        above = stats.nbinom.sf(points, 1 / extra, 1 / (1 + extra * mean))
    else:
        above = stats.poisson.sf(points, mean) if outcome == "poisson" else mean / (1 + mean)
    moved = special.ndtr(special.ndtri(above) - shift).sum(axis=1) / (
        100 if outcome == "gamma" else 1
    )
    added = weights @ moved - result.means["estimate"]["y10"]
    found = result.sensitivity([0, rho]).table.query("effect == 'ade_control'")["estimate"]
    assert -np.diff(found)[0] == pytest.approx(added, rel=5e-4)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-0.9, 0.9))
def test_the_categories_effects_cancel_and_the_total_stays(seed, rho):
    data = datasets.simulate(300, outcome="ordered_logit", seed=seed).data
    result = fit(data, inference="delta")
    table = result.sensitivity([rho]).table.set_index(["effect", "label"])["estimate"]
    assert abs(table["acme_treated"].sum()) < 1e-8
    np.testing.assert_allclose(table["total"], result.effects["estimate"][:, "total"])


@pytest.mark.parametrize(
    ("case", "message", "remedy"),
    [
        (
            ("gamma", "gaussian", "structural", 0.5),
            "Add log",
            {"formulas": (FORMULAS[0], "Y ~ T*M + log(M) + X")},
        ),
        (("gaussian", "poisson", "structural", 0.7), "overstate", {"outcome_family": "gaussian"}),
    ],
)
def test_a_model_that_misleads_the_curve_warns_and_the_remedy_works(case, message, remedy, recwarn):
    data, outcome = confounded(case), "gaussian" if case[1] == "gaussian" else "poisson"
    arguments = {"mediator_family": case[0], "outcome_family": outcome, "inference": "delta"}
    with pytest.warns(MediationWarning, match=message):
        fit(data, **arguments).sensitivity()
    mended = fit(data, **arguments | remedy).sensitivity([case[3]])
    assert "curves" not in mended.summary()
    row = mended.table.set_index("effect").loc["acme_treated"]
    error = (row["conf_high"] - row["conf_low"]) / 3.92
    assert abs(row["estimate"] - band_study.truth(case)["acme_treated"]) < 4 * error


def test_a_set_has_a_row_and_a_panel_for_each_member(linear):
    results = fit(linear.assign(g=np.resize(["a", "b"], len(linear))), by="g", draws=100)
    found = results.sensitivity(benchmarks=["X"])
    assert isinstance(found, SensitivitySet) and list(found) == ["a", "b"]
    own = results["b"].sensitivity(benchmarks=["X"])
    stacked = found.table.query("label == 'b'").drop(columns="label").reset_index(drop=True)
    pd.testing.assert_frame_equal(stacked, own.table)
    pd.testing.assert_series_equal(found.rho_zero["b"], own.rho_zero)
    pd.testing.assert_frame_equal(found.r2_zero.loc["b"], own.r2_zero)
    pd.testing.assert_frame_equal(found.benchmarks.loc["b"], own.benchmarks)
    assert set(found.covers_zero["label"]) == {"a", "b"}
    assert f"{own.rho_zero['acme']:.3f}" in found.summary() and "ρ" in found.to_html()
    titles = [panel.get_title("left") for panel in found.plot()]
    assert [title[:5] for title in titles] == ["g = a", "g = b"]
    panels = found.plot()
    assert panels.figure is panels[1].figure
    assert len(found.plot(by_arm=True)) == 4 and len(found.plot("r2")) == 2


def test_a_comparison_leaves_out_what_has_no_curve(binary):
    results = compare(*FORMULAS, binary, ["rmpw", "iv"], seed=0, draws=50)
    with pytest.warns(MediationWarning, match="Left out: iv"):
        assert list(results.sensitivity()) == ["rmpw"]
    nominal = datasets.simulate(300, outcome="multinomial", seed=0).data
    with pytest.raises(MediationError, match="a multinomial outcome"):
        fit(nominal, draws=20).sensitivity()
