"""Survival models with a level that has no events, against fits to the other rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import MAIN, assert_rate, fit, mostly_slow, warnings_of

from pymediate import MediationError
from pymediate.effects.survival_curves import survival_curves
from pymediate.families.survival import SURVIVAL_FAMILIES
from pymediate.methods.weights.censoring import Censoring

ROWS, RARE = 600, 12
MEDIATOR = "M ~ T + X"


def hazard(t, m, x):
    return 0.25 * np.exp(-0.3 * t + 0.5 * m + 0.4 * x)


def cohort(seed=0, rows=ROWS, scale=1.0, rare_ratio=0.0):
    """The first rows are of the level "rare", whose hazard is ``rare_ratio`` times the others'."""
    generator = np.random.default_rng(seed)
    x, error, other = generator.normal(size=(3, rows))
    t, is_rare = np.arange(rows) % 2, np.arange(rows) < RARE
    m = 0.6 * t + 0.4 * x + error
    rate = scale * hazard(t, m, x) * np.where(is_rare, rare_ratio + 1e-300, 1)
    time, censored = generator.exponential(size=rows) / rate, generator.uniform(0, 4, rows)
    columns = {"time": np.minimum(time, censored), "event": 1 * (time < censored)}
    level = np.where(is_rare, "rare", "common")
    return pd.DataFrame({"T": t, "M": m, "N": other + 0.3 * t, "X": x, "G": level, **columns})


def timed(data, right="T + M + X + G", mediator=MEDIATOR, run=fit, **arguments):
    formulas = mediator, f"Surv(time, event) ~ {right}"
    return run(data, formulas, **{"horizon": 1, "inference": "delta", **arguments})


def summary_of(result):
    return " ".join(result.summary().split())


def assert_adds_rows_without_risk(whole, rest, data):
    """With the mediator held, each arm's risk is that of the other rows, diluted."""
    found, expected = (r.controlled_direct(0.5)["estimate"].item() for r in (whole, rest))
    assert found == pytest.approx(expected * (1 - RARE / len(data)), rel=1e-6)


@pytest.mark.parametrize(
    ("family", "inference", "measure"),
    mostly_slow(
        [
            (family, inference, measure)
            for family in SURVIVAL_FAMILIES
            for inference in ("delta", "quasi_bayes", "bootstrap", "bca")
            for measure in ("risk", "rmst")
        ],
        [
            *((family, "delta", "risk") for family in SURVIVAL_FAMILIES),
            ("cox", "quasi_bayes", "risk"),
            ("cox", "bootstrap", "risk"),
            ("weibull", "bootstrap", "risk"),
        ],
    ),
)
def test_a_level_without_events_adds_rows_with_no_risk(family, inference, measure):
    data, model = cohort(), {"outcome_family": family, "measure": measure}
    draws = {} if inference == "delta" else {"draws": 100}
    whole = timed(data, inference=inference, **model, **draws)
    rest = timed(data[RARE:], "T + M + X", **model)
    assert_adds_rows_without_risk(whole, rest, data)
    errors = [result.effects["std_error"][MAIN] for result in (whole, rest)]
    np.testing.assert_allclose(*errors, rtol=0.25 if draws else 0.05)
    assert "no event by the horizon where G = rare (12 rows)" in summary_of(whole)
    assert "failed" not in summary_of(whole)


@pytest.mark.parametrize(
    "right", mostly_slow(["G", "G*X", "C(G, Treatment('rare'))", "strata(G)"], ["G*X", "strata(G)"])
)
@pytest.mark.parametrize("early", [False, True])
def test_however_the_level_enters_a_cox_model(right, early):
    """Rows censored before the first event are in no risk set."""
    data = cohort()
    if early:
        data.loc[: RARE - 1, "time"] = data["time"].min() / 2
    whole = timed(data, f"T + M + X + {right}", robust=True)
    assert_adds_rows_without_risk(whole, timed(data[RARE:], "T + M + X"), data)
    assert "where G = rare (12 rows). The risk is zero there" in summary_of(whole)


def test_coefficients_and_curves():
    data, right = cohort().assign(S=lambda d: d.index % 3), "T + M + X + strata(S)"
    whole, rest = timed(data, f"{right} + G"), timed(data[RARE:], right)
    peer = smf.phreg(
        "time ~ T + M + X", data[RARE:], status="event", strata="S", ties="efron"
    ).fit()
    found = whole.coefficients().loc["outcome", ["estimate", "std_error"]]
    np.testing.assert_allclose(found[:3].T, [peer.params, peer.bse], rtol=1e-6)
    assert found.loc["G[T.rare]", "estimate"] == -np.inf
    curves = [survival_curves(result._fit).iloc[-1] for result in (whole, rest)]
    np.testing.assert_allclose(1 - curves[0], whole.means["estimate"], rtol=1e-6)
    np.testing.assert_allclose(1 - curves[0], (1 - curves[1]) * (1 - RARE / ROWS), rtol=0.01)
    assert whole.plot_survival().lines


@pytest.mark.parametrize("seed", range(4))
def test_a_level_without_events_is_no_sign_of_changing_hazards(seed):
    assert not timed(cohort(seed), run=warnings_of)


@pytest.mark.parametrize("family", mostly_slow(["cox", "weibull"], ["cox"]))
def test_sensitivity_and_several_mediators(family):
    data, model = cohort(), {"outcome_family": family}
    cases = [(data, " + G"), (data[RARE:], "")]
    whole, rest = (
        timed(rows, f"T + M + X{level}", MEDIATOR + level, **model).sensitivity([0.3], ["X"])
        for rows, level in cases
    )
    assert whole.rho_zero["acme"] == pytest.approx(rest.rho_zero["acme"], abs=0.01)
    np.testing.assert_allclose(whole.benchmarks, rest.benchmarks, atol=0.01)
    # R-squared takes the level where it would expect one event, not at its endless limit.
    rate = hazard(data["T"], data["M"], data["X"])
    lowered = np.log(rate) - (data.index < RARE) * np.log((rate * data["time"])[:RARE].sum())
    explained = np.array([lowered.var(), np.log(rate[RARE:]).var()])
    gain = -np.diff(explained / (explained + np.pi**2 / 6)).item()
    assert (whole.r2_models - rest.r2_models)["outcome"] == pytest.approx(gain, abs=0.02)
    whole, rest = (
        timed(rows, f"T + M + N + X{level}", "M + N ~ T + X", **model).through["M"].effects
        for rows, level in cases
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(whole.loc["acme", columns], rest.loc["acme", columns], rtol=0.05)


def test_a_level_whose_only_row_has_the_first_event():
    data = cohort()[RARE:]
    first = data["time"] == data["time"][data["event"] == 1].min()
    whole = timed(data.assign(G=np.where(first, "first", "common")))
    rest = timed(data[~first], "T + M + X")
    found, expected = (r.controlled_direct(0.5)["estimate"].item() for r in (whole, rest))
    assert found == pytest.approx(expected * (1 - 1 / len(data)), rel=1e-6)
    assert "come before all others where G = first (1 row). The risk is one" in summary_of(whole)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_an_empty_cell_that_carries_the_effect_warns(family):
    data = cohort(scale=3)[RARE:]
    data = data.assign(M=1 * (data["M"] > 0.8))
    cell = data.index[(data["T"] == 1) & (data["M"] == 0)]
    data.loc[cell[4:], "M"], data.loc[cell[:4], "event"] = 1, 0
    model = {"outcome_family": family, "method": "simulation", "run": warnings_of}
    (text,) = (t for t in timed(data, "T*M + X", **model) if "limit" in t)
    assert "T = 1, M = 0 (4 rows)" in text
    assert "intervals leave out" in text
    assert not [t for t in timed(data, "T + M + X", **model) if "limit" in t]


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_what_is_not_identified(family):
    data = cohort()
    with pytest.raises(MediationError, match=r"no event \(event = 1\) in the arm T = 0"):
        timed(data.assign(event=data["event"] * data["T"]), outcome_family=family)
    with pytest.raises(MediationError, match=r"has separation.*'C\(pair\)"):
        timed(data[:100].assign(pair=np.arange(100) // 2), "T + M + C(pair)", outcome_family=family)


def test_a_term_that_orders_the_events_is_refused():
    data = cohort()
    with pytest.raises(MediationError, match="no maximum in 'soon'"):
        timed(data.assign(soon=1 * (data["time"] < 0.5)), "T + M + soon")


@pytest.mark.parametrize("inference", ["two_step", "bootstrap"])
def test_a_level_that_is_never_censored_keeps_its_weights(inference):
    data = cohort(rare_ratio=1).assign(M=lambda d: 1 * (d["M"] > 0.3))
    known = data.index[(data["event"] == 1) | (data["time"] > 1)]
    data["G"] = np.where(data.index.isin(known[:RARE]), "rare", "common")
    model = {"method": "rmpw", "inference": inference, "randomized": True}
    model |= {"draws": 100} if inference == "bootstrap" else {}
    whole, plain = (timed(data, f"T*M + X{level}", **model) for level in (" + G", ""))
    found, expected = whole.effects.loc[MAIN], plain.effects.loc[MAIN]
    assert (np.abs(found["estimate"] - expected["estimate"]) < 0.3 * expected["std_error"]).all()
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.1)
    assert "failed" not in summary_of(whole)
    weights = Censoring(whole._fit.sample, ()).fitted[0]
    np.testing.assert_allclose(weights[known[:RARE]], 1, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "inference"), [("cox", "delta"), ("cox", "quasi_bayes"), ("weibull", "delta")]
)
@pytest.mark.slow
def test_intervals_cover_where_the_level_lacks_events_by_chance(family, inference):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    hits = []
    for seed in range(600):
        data = cohort(seed, 1500, scale=0.15, rare_ratio=1)
        if data["event"][:RARE].any():
            continue
        x = data["X"].to_numpy()[:, None]
        y = {
            (t, s): np.mean(-np.expm1(-0.15 * hazard(t, 0.6 * s + 0.4 * x + nodes, x)) @ weights)
            / weights.sum()
            for t, s in np.ndindex(2, 2)
        }
        truth = {"acme_treated": y[1, 1] - y[1, 0], "ade_control": y[1, 0] - y[0, 0]}
        found = timed(data, outcome_family=family, inference=inference).effects
        hits.append([found.conf_low[k] < v < found.conf_high[k] for k, v in truth.items()])
    for column in np.transpose(hits):
        assert_rate(column)
