"""Multisite trials."""

import re

import multisite_study
import numpy as np
import pandas as pd
import pytest
from helpers import assert_recovers, assert_same, fit
from scipy import stats
from scipy.special import expit

from pymediate import MediationError, Multisite, datasets

PLAIN = "M ~ T + X", "Y ~ T*M"


def trial(seed, sites=60, size=40, spread=0.0, mediator="logit"):
    """Sites differ in their share treated and their outcomes, so pooling them is confounded."""
    generator = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites), size)
    share, (x, e1, e2) = (
        generator.uniform(0.3, 0.7, sites)[site],
        generator.normal(size=(3, len(site))),
    )
    t = (generator.random(len(site)) < share) * 1
    m = 0.6 * t + 0.4 * x + e1
    m = (generator.random(len(site)) < expit(-0.5 + t)) * 1 if mediator == "logit" else m
    y = 8 * share + (0.5 + spread * generator.normal(size=sites)[site]) * t + m + 0.5 * x + e2
    moved = expit(0.5) - expit(-0.5) if mediator == "logit" else 0.6
    truth = pd.Series(
        {"acme_treated": moved, "acme_control": moved, "ade_control": 0.5, "total": 0.5 + moved}
    )
    return pd.DataFrame({"site": site, "T": t, "M": m, "Y": y, "X": x}), truth


@pytest.mark.parametrize("randomized", [True, False])
@pytest.mark.parametrize("propensity", ["auto", "pooled", "fixed", "random_intercept"])
@pytest.mark.parametrize("mediator", ["logit", "gaussian"])
def test_recovers_the_truth(mediator, propensity, randomized):
    data, truth = trial(0, spread=1.0, mediator=mediator)
    method = Multisite(propensity=propensity)
    result = fit(data, site="site", method=method, randomized=randomized, draws=100)
    assert_recovers(result, truth)
    variance = result.between_site.loc["var_direct"]
    assert abs(variance["estimate"] - 1) < 4 * variance["std_error"]
    assert variance["p_value"] < 0.05


def test_the_papers_equations_by_hand():
    data = trial(1, sites=25, spread=1.0)[0].iloc[:-25]
    data["Y"] += data["M"] * (data["site"] % 5)
    result = fit(
        data,
        PLAIN,
        site="site",
        method=Multisite(variance="robust"),
        randomized=True,
        inference="naive",
    )
    effects, sampling, sizes = [], [], []
    for _, rows in data.assign(w=result.weights["mediator_weight"]).groupby("site"):
        treated = rows[rows["T"] == 1]
        both = pd.concat(
            [rows.assign(D=0, w=rows["w"].where(rows["T"] == 1, 1)), treated.assign(D=1, w=1)]
        )
        design = np.column_stack([np.ones(len(both)), both["T"], both["D"]])
        solver = np.linalg.solve(
            (design.T * both["w"].to_numpy()) @ design, design.T * both["w"].to_numpy()
        )
        beta = solver @ both["Y"]
        by_person = (
            pd.DataFrame((solver * (both["Y"].to_numpy() - design @ beta)).T, both.index)
            .groupby(level=0)
            .sum()
        )
        effects.append(beta[1:])
        sampling.append((by_person.T @ by_person).to_numpy()[1:, 1:])
        sizes.append(len(rows))
    effects, sampling, share = np.array(effects), np.array(sampling), np.array(sizes) / sum(sizes)
    gaps = effects - share @ effects
    between = (gaps.T * share) @ gaps - np.tensordot(share, sampling, 1)
    error = np.sqrt(np.diag(np.tensordot(share**2, between + sampling, 1)))
    found = result.effects.loc[["ade_control", "acme_treated"]]
    np.testing.assert_allclose(found["estimate"], share @ effects)
    np.testing.assert_allclose(found["std_error"], error, rtol=1e-6)
    np.testing.assert_allclose(result.between_site["estimate"], between[[0, 1, 0], [0, 1, 1]])
    chi2 = np.sum(gaps**2 / sampling[:, [0, 1], [0, 1]], axis=0)
    np.testing.assert_allclose(result.between_site["chi2_p_value"][:2], stats.chi2.sf(chi2, 24))
    np.testing.assert_allclose(result.sites[["direct", "indirect"]], effects)


def test_the_correction_rescales_the_indirect_effect_and_keeps_the_total():
    data = trial(2)[0]
    raw, corrected = (
        fit(
            data,
            PLAIN,
            site="site",
            method=Multisite("equal", "pooled", kind),
            randomized=True,
            draws=16,
        )
        for kind in ("model", "corrected")
    )
    treated = raw.sites["n_treated"]
    np.testing.assert_allclose(
        corrected.sites["indirect"], raw.sites["indirect"] * treated / (treated - 1)
    )
    assert corrected.effects.loc["total", "estimate"] == pytest.approx(
        raw.effects.loc["total", "estimate"]
    )
    assert corrected.effects.loc["acme_treated", "estimate"] == pytest.approx(
        corrected.sites["indirect"].mean()
    )
    assert corrected.sites["direct_shrunken"].std() < corrected.sites["direct"].std() / 2


@pytest.mark.parametrize("variance", ["corrected", "robust", "model"])
def test_head_start_sizes(variance):
    study = datasets.simulate_multisite("head_start", variances="small", seed=0)
    method = Multisite(variance=variance)
    result = fit(study.data, multisite_study.FORMULAS, site="site", method=method, draws=50)
    status, finding, _ = result.diagnostics().loc["sites_left_out"]
    assert status == "warning"
    assert "cannot contribute" in finding
    assert_recovers(result, study.truth)
    sites = result.sites
    assert len(sites) == 328
    assert (sites["reason"] != "").equals(sites.isna().any(axis=1))
    assert (sites.loc[sites["n_control"] == 0, "reason"] == "no control rows").all()
    assert result.nobs == sites.dropna(subset="direct")[["n_control", "n_treated"]].sum().sum()


@pytest.mark.slow
def test_the_resampling_test_does_not_reject_too_often_in_small_sites():
    p_values = np.array(
        [
            fit(
                trial(seed, 100, 10)[0],
                PLAIN,
                site="site",
                inference="naive",
                randomized=True,
                draws=200,
                seed=seed,
            ).between_site["p_value"][:2]
            for seed in range(60)
        ]
    )
    assert ((p_values < 0.05).sum(axis=0) <= stats.binom.ppf(0.999, 60, 0.05)).all()


def test_diagnostics_and_common_support():
    data = trial(3, mediator="gaussian")[0].assign(Z=lambda d: d["X"] ** 2)
    result = fit(data, site="site", method=Multisite(common_support=True), draws=32)
    assert result.nobs == len(result.weights) < len(data)
    assert result.balance().loc["X", "after"] < result.balance().loc["X", "before"] / 2
    path_effects = result.mediator_effects()
    assert (np.abs(path_effects["estimate"] - [0.6, 1, 1, 0]) < 4 * path_effects["std_error"]).all()
    bias = result.weight_sensitivity(omitted="Z", benchmarks="X")["bias"].abs()
    assert bias["Z", "acme_treated"] < bias["X", "acme_treated"]


def test_naive_errors_cannot_test_differences():
    data = trial(4)[0]
    groups = fit(data.assign(g=data["X"] > 0), site="site", by="g", inference="naive")
    with pytest.raises(MediationError, match="inference='bootstrap'"):
        groups.differences()


def test_site_labels_and_clusters():
    data = trial(4)[0]
    named = data.assign(site="s" + data["site"].astype(str), region=data["site"] // 2)
    assert_same(fit(named, site="site", cluster="region", draws=8), fit(data, site="site", draws=8))
    with pytest.raises(MediationError, match="splits the sites"):
        fit(data.assign(room=np.arange(len(data)) // 5), site="site", cluster="room")
    with pytest.raises(MediationError, match="pass cluster= instead"):
        fit(data.assign(T=data["site"] % 2), site="site")


def test_the_default_is_credited_as_our_own_and_says_how_to_get_theirs():
    data = datasets.simulate_multisite((30, 40), seed=0).data
    common = {"formulas": ("M ~ T + X1", "Y ~ T*M + X1"), "site": "site", "draws": 16}
    ours = fit(data, **common, randomized=True)
    for text in (" ".join(str(ours).split()), ours.methods_text()):
        assert "pymediate's own" in text and "moment estimator" in text
        assert "Calibration and Validation" in text
        assert re.search("propensity.'pooled'.*variance.'robust'", text)
    assert "pymediate's own" in ours.to_markdown()
    theirs = fit(data, **common, randomized=True, method=Multisite("size", "pooled", "robust"))
    assert "(Qin and Hong, 2014)" in theirs.methods_text()
    assert "pymediate's own" not in theirs.methods_text() + str(theirs)
