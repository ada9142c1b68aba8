"""Intervals: their arithmetic, their coverage, weights, clusters and subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import covers
from helpers import (
    FAMILIES,
    FORMULAS,
    MAIN,
    assert_rate,
    assert_same,
    estimates,
    fit,
    mostly_slow,
    sizes,
)
from scipy import stats

from pymediate import RMPW, MediationError, MediationWarning, Multisite, Simulation, datasets
from pymediate.inference.bootstrap import resample_counts
from pymediate.inference.plan import Plan

ADDITIVE = "M ~ T + X", "Y ~ T + M + X"


@pytest.mark.parametrize(
    ("method", "inference"),
    [
        ("simulation", "quasi_bayes"),
        ("simulation", "bootstrap"),
        ("rmpw", "two_step"),
        ("multiply_robust", "delta"),
    ],
)
@pytest.mark.parametrize("samples", sizes(40, 150))
@pytest.mark.slow
def test_intervals_cover(method, inference, samples):
    hits = []
    for seed in range(samples):
        study = datasets.simulate(500, mediator="logit", confounded=True, seed=seed)
        effects = fit(study.data, method=method, inference=inference, draws=200, seed=seed).effects
        hits.append(
            [covers(effects.loc[e], study.truth[e]) for e in ("acme_treated", "ade_control")]
        )
    for column in np.transpose(hits):
        assert_rate(column)


@pytest.mark.parametrize(
    ("mediator", "outcome", "arguments"),
    [
        ("gaussian", "probit", {"outcome_family": "probit"}),
        ("logit", "gaussian", {"method": "rmpw"}),
        ("logit", "gaussian", {"method": RMPW(strata=2, trim=0.95, treatment_strata=3)}),
        ("gaussian", "logit", {"method": "multiply_robust"}),
    ],
)
def test_a_draw_is_the_analysis_of_the_resampled_rows(mediator, outcome, arguments):
    data = datasets.simulate(400, mediator=mediator, outcome=outcome, seed=0).data
    draws = fit(data, inference="bootstrap", draws=32, seed=5, **arguments).draws
    counts = resample_counts(Plan("bootstrap", 32, 5).generator(0, 0), 16, 400)
    for draw in (0, 9):
        again = fit(
            data.loc[data.index.repeat(counts[draw])], inference="bootstrap", draws=4, **arguments
        )
        np.testing.assert_allclose(draws.iloc[draw, :8], again.effects["estimate"][:8], atol=2e-5)


def test_percentile_limits_and_a_p_value_that_is_never_zero(linear):
    result = fit(linear, level=0.9, draws=500)
    limits = result.draws["acme"].quantile([0.05, 0.95])
    np.testing.assert_allclose(result.effects.loc["acme", ["conf_low", "conf_high"]], limits)
    assert result.effects.loc["acme", "p_value"] == pytest.approx(2 / 501)
    assert "<0.004" in result.summary()


def test_bca_equals_scipys():
    data = datasets.simulate(40, seed=4).data.assign(Y=lambda d: np.exp(d["Y"] / 2))
    t, m, y = data[["T", "M", "Y"]].to_numpy().T

    def product(t, m, y, axis=-1):
        t, m, y = (v - v.mean(axis=-1, keepdims=True) for v in (t, m, y))
        a = np.sum(t * m, axis=-1, keepdims=True) / np.sum(t * t, axis=-1, keepdims=True)
        return a[..., 0] * np.sum((m - a * t) * y, axis=-1) / np.sum((m - a * t) ** 2, axis=-1)

    expected = stats.bootstrap((t, m, y), product, paired=True, n_resamples=40000, random_state=0)
    result = fit(data, ("M ~ T", "Y ~ T + M"), inference="bca", draws=40000)
    found = result.effects.loc["acme", ["conf_low", "conf_high"]].to_numpy(float)
    np.testing.assert_allclose(found, expected.confidence_interval, atol=0.03 * np.ptp(found))
    assert np.abs(found - result.draws["acme"].quantile([0.025, 0.975])).max() > 0.06 * np.ptp(
        found
    )


def test_the_seed_repeats_any_run(linear):
    for seed in (None, np.random.default_rng(1)):
        first = fit(linear, seed=seed)
        pd.testing.assert_frame_equal(first.effects, fit(linear, seed=first.seed).effects)


def test_failed_resamples_are_counted_and_too_many_raise(binary):
    def with_cell_of(size):
        cell = binary.index[(binary["T"] == 0) & (binary["M"] == 1)]
        return binary.drop(cell[size:])

    with pytest.warns(MediationWarning, match="draws failed"):
        result = fit(with_cell_of(3), method="simulation", inference="bootstrap")
    assert f"({1000 - len(result.draws)} failed)" in " ".join(result.summary().split())
    with pytest.raises(MediationError, match="more than the 10% allowed"):
        fit(with_cell_of(1), method="simulation", inference="bootstrap")


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster": "g"}, {"weights": "w"}])
def test_robust_errors_equal_statsmodels(options, linear):
    data = linear.assign(g=np.arange(400) // 8, w=np.linspace(0.5, 2, 400))
    covariance = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}}
        if "cluster" in options
        else {"cov_type": "HC1"}
    )
    expected = smf.wls(ADDITIVE[1], data, weights=data["w"] if "weights" in options else 1).fit(
        **covariance
    )
    result = fit(data, ADDITIVE, inference="delta", **options)
    assert result.effects.loc["ade", "std_error"] == pytest.approx(expected.bse["T"])
    assert result.outcome_model.bse["T"] == pytest.approx(expected.bse["T"])


def clustered(seed):
    generator = np.random.default_rng(seed)
    g = np.repeat(np.arange(60), 12)
    t, x = generator.integers(2, size=60)[g], generator.normal(size=720)
    m = 0.8 * t + generator.normal(size=60)[g] + generator.normal(size=720)
    y = 0.4 * t + 0.5 * m + generator.normal(size=60)[g] + generator.normal(size=720)
    return pd.DataFrame({"T": t, "M": m, "Y": y, "X": x, "g": g})


@pytest.mark.parametrize("inference", mostly_slow(["quasi_bayes", "delta", "bootstrap"], ["delta"]))
@pytest.mark.slow
def test_clustered_intervals_cover_where_plain_ones_do_not(inference):
    hits = np.array(
        [
            [
                covers(
                    fit(
                        clustered(seed),
                        ADDITIVE,
                        inference=inference,
                        draws=200,
                        cluster=cluster,
                        seed=seed,
                    ).effects.loc["acme"],
                    0.4,
                )
                for cluster in ("g", None)
            ]
            for seed in range(100)
        ]
    )
    assert_rate(hits[:, 0])
    assert hits[:, 1].mean() < 0.8


def test_few_clusters_warn(linear):
    with pytest.warns(MediationWarning, match="only 8 clusters"):
        result = fit(linear.assign(g=np.arange(400) % 8), cluster="g", inference="bootstrap")
    total = result.effects.loc["total"]
    reach = (total["conf_high"] - total["conf_low"]) / 2 / total["std_error"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 7), rel=0.1)
    assert total["p_value"] < 0.005


@pytest.mark.parametrize(
    ("mediator", "outcome", "arguments"),
    [
        *((name, "logit", {"mediator_family": name, "method": "simulation"}) for name in FAMILIES),
        ("gaussian", "gaussian", {"method": "rmpw"}),
        ("logit", "gaussian", {"method": RMPW(strata=3, trim=0.9, treatment_strata=4)}),
        ("gaussian", "logit", {"method": "multiply_robust"}),
        ("gaussian", "gaussian", {"quantile": 0.3}),
        ("logit", "gaussian", {"quantile": 0.4, "method": Simulation("marginal")}),
        ("logit", "gaussian", {"site": "site", "method": Multisite(variance="robust")}),
    ],
)
@pytest.mark.usefixtures("variances_over_n")
def test_integer_weights_give_the_estimates_of_repeated_rows(mediator, outcome, arguments):
    data = datasets.simulate(400, mediator=mediator, outcome=outcome, seed=0).data
    data = data.assign(w=np.random.default_rng(0).integers(0, 4, 400), site=np.arange(400) % 10)
    repeated = data.loc[data.index.repeat(data["w"])]
    tolerance = 1e-4 if "quantile" in arguments else 1e-7
    np.testing.assert_allclose(
        estimates(data, weights="w", **arguments), estimates(repeated, **arguments), atol=tolerance
    )


def test_the_scale_of_sampling_weights_does_not_matter():
    data = datasets.simulate(300, outcome="logit", seed=0).data.assign(w=np.linspace(0.3, 2.1, 300))
    scaled = data.assign(w=data["w"] * 1234.567)
    assert_same(fit(data, weights="w"), fit(scaled, weights="w"), ("estimate", "std_error"))


@pytest.mark.parametrize(
    "arguments",
    [{"method": name} for name in ("simulation", "rmpw", "multiply_robust", "iv")]
    + [{"site": "site"}, {"method": "simulation", "inference": "delta"}],
)
def test_subgroups_are_separate_fits_with_independent_errors(arguments):
    data = datasets.simulate(1200, mediator="logit", seed=0).data
    data = data.assign(g=np.repeat(["old", "young"], 600), site=np.arange(1200) // 20)
    groups = fit(data, (FORMULAS[0] + " + g", FORMULAS[1]), by="g", **arguments)
    for name, rows in data.groupby("g"):
        assert_same(groups[name], fit(rows, **arguments))
    old, young = (groups[name].effects.loc["total"] for name in groups)
    gap = groups.differences().loc["young - old", "total"]
    assert gap["estimate"] == pytest.approx(young["estimate"] - old["estimate"])
    assert gap["std_error"] == pytest.approx(
        np.hypot(old["std_error"], young["std_error"]), rel=0.07
    )


@pytest.mark.parametrize("inference", ["quasi_bayes", "delta", "bootstrap"])
def test_subgroups_that_share_clusters_are_correlated(inference):
    data = clustered(0).assign(half=np.tile([0, 1], 360))
    groups = fit(data, ADDITIVE, by="half", cluster="g", inference=inference)
    apart = np.hypot(*(result.effects.loc["total", "std_error"] for result in groups.values()))
    assert groups.differences().loc[("1 - 0", "total"), "std_error"] < 0.6 * apart


@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust", "iv"])
def test_ratio_scales(method):
    data = datasets.simulate(2000, mediator="logit", outcome="logit", seed=0).data
    result = fit(data, method=method)
    y = result.means["estimate"]
    for scale, values in [("ratio", y), ("odds_ratio", y / (1 - y))]:
        table = result.tidy(scale=scale).set_index("effect")
        assert table.loc["acme_treated", "estimate"] == pytest.approx(values["y11"] / values["y10"])
        assert table.loc["total", "estimate"] == pytest.approx(
            table["estimate"][["acme", "ade"]].prod()
        )
        assert table.loc["total", "conf_low"] > 1


def test_the_odds_ratios_error_is_woolfs():
    data = datasets.simulate(500, mediator="logit", outcome="logit", seed=0).data
    total = (
        fit(data, ("M ~ T", "Y ~ T*M"), randomized=True)
        .tidy(scale="odds_ratio")
        .set_index("effect")
        .loc["total"]
    )
    woolf = np.sqrt((1 / data.groupby(["T", "Y"]).size()).sum())
    assert total["std_error"] / total["estimate"] == pytest.approx(woolf)


@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust"])
def test_whole_number_weights_leave_a_smooth_its_penalty(method, linear):
    data = linear.assign(w=np.random.default_rng(0).integers(2000, 6000, len(linear)))
    formulas = "M ~ T + s(X)", "Y ~ T + s(M, by=T) + X"
    whole, scaled = (
        fit(data.assign(w=data["w"] * by), formulas, weights="w", method=method, draws=16)
        for by in (1, np.pi / 1e4)
    )
    assert_same(whole, scaled, ("estimate", "std_error"), 1e-5)


@pytest.mark.parametrize("clusters", [6, 30])
@pytest.mark.parametrize("inference", ["quasi_bayes", "bootstrap", "bca"])
def test_with_clusters_a_drawn_p_value_is_where_the_interval_reaches_zero(inference, clusters):
    data = datasets.simulate(300, seed=0).data
    data = data.assign(g=data.index % clusters, Y=data["Y"] - 0.2 * data["T"])
    result = fit(data, cluster="g", inference=inference, draws=2000)
    resolved = result.effects.loc[MAIN].query("0.002 < p_value < 0.9")
    assert len(resolved)
    for name, row in resolved.iterrows():
        limits = result.tidy(1 - row["p_value"]).set_index("effect").loc[name]
        assert limits[["conf_low", "conf_high"]].abs().min() < 1e-3 * row["std_error"]


def test_with_clusters_a_drawn_p_value_is_students():
    data = datasets.simulate(180, interaction=False, seed=0).data.assign(g=np.arange(180) // 30)
    formulas = "M ~ T + X", "Y ~ T + M + X"
    row = fit(data, formulas, cluster="g", inference="delta").effects.loc["ade"]
    data["Y"] += (stats.t.isf(0.006, 5) * row["std_error"] - row["estimate"]) * data["T"]
    drawn = fit(data, formulas, cluster="g", draws=100_000).effects.loc["ade", "p_value"]
    assert drawn == pytest.approx(0.012, abs=0.001)


@pytest.mark.parametrize("rows", [98, 97])
def test_fixed_effects_within_clusters_cost_no_degrees_of_freedom(rows):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.tile(np.arange(49), 2), "T": np.repeat([0, 1], 49)})
    own = generator.normal(size=49)[data["id"]]
    data["M"] = own + 0.8 * data["T"] + generator.normal(size=98)
    data = data.assign(Y=own + 0.5 * data["M"] + generator.normal(size=98)).head(rows)
    result = fit(data, ("M ~ T + C(id)", "Y ~ T + M + C(id)"), cluster="id", inference="delta")
    within = data[["T", "M", "Y"]] - data.groupby("id").transform("mean")
    by_hand = smf.ols("Y ~ T + M", within).fit(cov_type="cluster", cov_kwds={"groups": data["id"]})
    assert result.effects.loc["ade", "std_error"] == pytest.approx(by_hand.bse["T"])


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("imputed", [False, True])
@pytest.mark.parametrize("method", ["rmpw", "simulation"])
def test_a_ratio_that_the_resamples_do_not_bound(method, imputed, scale):
    t = np.arange(400) % 2
    m = 1 * (np.random.default_rng(1).random(400) < 0.3 + 0.3 * t)
    data = pd.DataFrame({"T": t, "M": m, "Y": 1 * (np.arange(400) < np.where(t, 28, 4))})
    arguments = {"method": method, "inference": "bootstrap", "randomized": True, "draws": 400}
    result = fit([data, data] if imputed else data, ("M ~ T", "Y ~ T + M"), **arguments)
    table = result.tidy(scale=scale).set_index("effect")
    # Both control events are absent from exp(-2) of the resamples.
    assert 1 < table.loc["total", "conf_low"] < table.loc["total", "conf_high"] == np.inf
    assert np.isfinite(table.loc["acme_treated"]).all()
    assert np.isfinite(result.tidy(0.5, scale).set_index("effect").loc["total", "conf_high"])
