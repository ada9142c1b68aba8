"""Times to an event and counts out of a total, against R's figures and potential outcomes."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import covers
from helpers import (
    ROOT,
    assert_rate,
    assert_recovers,
    assert_same,
    fit,
    mostly_slow,
    note_of,
    warnings_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from statsmodels.duration.survfunc import SurvfuncRight
from survival_study import DESIGNS, FORMULAS, Design, truth

from pymediate import MediationError, MediationWarning, compare, datasets

CASES = json.loads((ROOT / "tests/reference/survival.json").read_text())
METHODS = {"simulation": "delta", "rmpw": "two_step"}
PLAIN = Design()


@pytest.fixture(scope="module")
def cohort():
    return PLAIN.sample(0)


def analytic(data, method="simulation", formulas=FORMULAS, **arguments):
    return fit(
        data, formulas, method=method, inference=METHODS[method], **{"horizon": 1, **arguments}
    )


@pytest.mark.parametrize("name", CASES)
def test_the_rotterdam_cohort(name):
    case = CASES[name]
    formulas = case["mediator"], case["outcome"]
    result = fit(datasets.load_rotterdam(), formulas, inference="delta", **case["arguments"])
    found = result.effects["estimate"][list(case["estimate"])]
    np.testing.assert_allclose(found, [*case["estimate"].values()], rtol=0, atol=case["tolerance"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", list(DESIGNS)[:4])
def test_the_effects_are_those_of_the_potential_outcomes(name, method):
    design = DESIGNS[name]
    result = design.fit(design.sample(0, 12_000), method=method, inference=METHODS[method])
    assert_recovers(result, truth(design))


MEDIATORS = ["probit", "ordered_logit", "poisson", "negative_binomial", "gamma"]


@pytest.mark.parametrize("family", mostly_slow(MEDIATORS, ["ordered_logit", "poisson"]))
def test_other_mediators(family):
    design = Design(family)
    assert_recovers(design.fit(design.sample(0, 3000), outcome_family="weibull"), truth(design))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_intervals_cover(method):
    design = DESIGNS["censoring by the mediator"]
    rows = [analytic(design.sample(s), method).effects.loc["acme_treated"] for s in range(60)]
    assert_rate([covers(row, truth(design)["acme_treated"]) for row in rows])


@pytest.mark.parametrize("method", METHODS)
def test_drawn_and_resampled_errors_agree(cohort, method):
    expected = analytic(cohort, method, measure="rmst").means["std_error"]
    for arguments in [{}, {"inference": "bootstrap"}]:
        found = PLAIN.fit(cohort, method=method, measure="rmst", draws=400, **arguments)
        np.testing.assert_allclose(found.means["std_error"], expected, rtol=0.15)


def test_without_censoring_rmpw_is_that_of_the_binary_outcome(cohort):
    data = cohort.assign(event=1)
    binary = fit(data, (FORMULAS[0], "I(time <= 1) ~ T*M + X"), method="rmpw")
    assert_same(analytic(data, "rmpw"), binary, ("estimate", "std_error"))


def test_rmpw_without_covariates_is_near_kaplan_meier():
    data = PLAIN.sample(0, 4000)
    data["time"] = np.ceil(10 * data.time) / 10
    result = analytic(data, "rmpw", ("M ~ T", "Surv(time, event) ~ T + M"), measure="survival")
    for t, arm in data.groupby("T"):
        curve, found = SurvfuncRight(arm.time, arm.event), result.means.loc[f"y{t}{t}"]
        place = np.searchsorted(curve.surv_times, 1, "right") - 1
        assert found.estimate == pytest.approx(curve.surv_prob[place], abs=found.std_error / 5)
        assert found.std_error == pytest.approx(curve.surv_prob_se[place], rel=0.02)


def test_hazards_that_are_not_proportional():
    design = DESIGNS["hazards not proportional"]
    data = design.sample(0, 5000)
    with pytest.warns(MediationWarning, match="far from proportional"):
        both = compare(*FORMULAS, data, **design.arguments(inference="delta"))
    assert_recovers(both["rmpw"], truth(design))
    assert both.differences().loc[("rmpw - simulation", "acme_treated"), "p_value"] < 0.001
    assert "differ beyond chance" in " ".join(str(both).split())
    assert any("fits badly" in w for w in warnings_of(data, FORMULAS, outcome_family="exponential"))


@pytest.mark.parametrize("method", METHODS)
def test_measures_scales_and_curves_agree(cohort, method):
    risk, survival, rmst = (
        analytic(cohort, method, measure=m) for m in ("risk", "survival", "rmst")
    )
    alive = survival.means["estimate"]
    np.testing.assert_allclose(risk.means["estimate"], 1 - alive)
    ratios = [r.tidy(scale="hazard_ratio").set_index("effect") for r in (risk, survival)]
    pd.testing.assert_frame_equal(*ratios, rtol=1e-5)
    assert ratios[0]["estimate"]["total"] == pytest.approx(
        np.log(alive["y11"]) / np.log(alive["y00"])
    )
    curves = [line.get_xydata().T for line in rmst.plot_survival().get_lines()]
    np.testing.assert_allclose([y[-1] for _, y in curves], alive)
    areas = [np.diff(x) @ (y[1:] + y[:-1]) / 2 for x, y in curves]
    np.testing.assert_allclose(areas, rmst.means["estimate"], atol=1e-3)


def test_a_parametric_curve_passes_through_earlier_horizons(cohort):
    x, y = (
        analytic(cohort, outcome_family="lognormal").plot_survival().get_lines()[1].get_xydata().T
    )
    earlier = analytic(cohort, outcome_family="lognormal", horizon=x[40], measure="survival")
    assert y[40] == pytest.approx(earlier.means["estimate"]["y01"])


def test_a_list_of_horizons(cohort):
    drawn, resampled = (
        PLAIN.fit(cohort, horizon=[0.8, 1], draws=400, inference=kind)
        for kind in ("auto", "bootstrap")
    )
    assert_same(drawn[1], analytic(cohort))
    errors = [results.differences()["std_error"].iloc[:4] for results in (drawn, resampled)]
    np.testing.assert_allclose(*errors, rtol=0.15)
    [curve, _] = drawn.plot()[0].get_lines()
    assert curve.get_xdata().tolist() == [0, 0.8, 1]
    assert drawn.plot_survival().get_xlim() == (0, 1)


def test_the_default_horizon_and_the_summary():
    data = datasets.load_rotterdam()
    result = fit(data, ("nodal ~ large", "Surv(days, died + 1) ~ large*nodal"), draws=8)
    text = " ".join(str(result).split())
    assert data.groupby("large").days.quantile(0.9).min() // 1000 == 4
    for part in ["days = 4,000, is the latest round time", "died + 1 = 2, in 858 of 1,595 treated"]:
        assert part in text
    assert result.method == "simulation"
    assert "by days = 4,000" in result.methods_text()


def test_the_summary_says_that_other_causes_count_as_censoring(cohort):
    data = cohort.assign(status=cohort.event * (1 + cohort.index % 2))
    result = analytic(data, formulas=(FORMULAS[0], "Surv(time, status == 2) ~ T*M + X"))
    text = " ".join(str(result.summary()).split())
    assert "(0, 1) all count as censoring. If some are other causes" in text


@settings(max_examples=6)
@given(
    status=st.sampled_from(["one_two", "flag", "word == 'dead'", "event=event"]),
    unit=st.floats(1e-3, 1e3),
    family=st.sampled_from(["cox", "weibull"]),
)
def test_codings_units_and_order_change_nothing(status, unit, family):
    data = PLAIN.sample(0, 300)
    words = data.event.map({0: "alive", 1: "dead"})
    changed = data.assign(
        one_two=data.event + 1, flag=data.event > 0, word=words, time=data.time * unit
    )
    formulas = FORMULAS[0], f"Surv(time, {status}) ~ T*M + X"
    found = analytic(changed[::-1], formulas=formulas, horizon=unit, outcome_family=family)
    assert_same(found, analytic(data, outcome_family=family), ("estimate", "std_error"), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_several_mediators(method):
    generator, design = np.random.default_rng([0, 1]), Design("gaussian")
    data = design.sample(0, 4000)
    data["A"] = 0.5 * data.M + generator.standard_normal(4000)
    data["B"] = data.M - data.A
    formulas = "A + B ~ T + X", "Surv(time, event) ~ T*(A + B) + X"
    result = analytic(data, method, formulas)
    assert_recovers(result, truth(design))
    curves = result.through["A"].plot_survival().get_lines()
    np.testing.assert_allclose(
        [1 - c.get_ydata()[-1] for c in curves], result.through["A"].means["estimate"], atol=1e-5
    )
    assert "through" in result.summary(scale="hazard_ratio")


@pytest.mark.parametrize("method", METHODS)
def test_sets_clusters_imputations_and_tables(cohort, method):
    data = cohort.assign(half=cohort.index % 2, family=cohort.index)
    whole = analytic(data, method)
    assert_same(analytic(data, method, by="half")[1], analytic(data[data.half == 1], method))
    once, twice = (analytic(pd.concat([data] * n), method, cluster="family") for n in (1, 2))
    np.testing.assert_allclose(twice.means, once.means, rtol=0.01, atol=1e-9)
    other = data.assign(M=data.M.mask(data.index < 60, 1 - data.M))
    average = (whole.means["estimate"] + analytic(other, method).means["estimate"]) / 2
    np.testing.assert_allclose(analytic([data, other], method).means["estimate"], average)
    parts = whole.four_way(0)["estimate"]
    assert parts.iloc[:4].sum() == pytest.approx(parts["total"])
    ratio = whole.means["estimate"]["y11"] / whole.means["estimate"]["y00"]
    assert whole.e_values()["estimate"]["total"] == pytest.approx(
        ratio + np.sqrt(ratio * (ratio - 1))
    )
    assert whole.outcome_model is None
    assert pickle.loads(pickle.dumps(whole)).paths().equals(whole.paths())


def test_covariates_held_at_a_value(cohort):
    result = analytic(cohort, outcome_family="exponential", at={"X": 0.5})
    rates = smf.poisson("event ~ T*M + X", cohort, exposure=cohort.time).fit(disp=0)
    rows = pd.DataFrame({"T": 0, "M": [0, 1], "X": 0.5})
    chance = smf.logit(FORMULAS[0], cohort).fit(disp=0).predict(rows.assign(T=1))[0]
    expected = 1 - np.exp(-rates.predict(rows)) @ [1 - chance, chance]
    assert result.means["estimate"]["y01"] == pytest.approx(expected)


@pytest.mark.parametrize("measure", ["risk", "survival"])
def test_sensitivity_recovers_the_truth_at_the_true_rho(measure):
    design, sign = Design("gaussian", rho=0.4), 1 if measure == "risk" else -1
    result = design.fit(design.sample(0, 6000), inference="delta", measure=measure)
    table = result.sensitivity([0, 0.4 * sign]).table.set_index(["rho", "effect"])["estimate"]
    np.testing.assert_allclose(table[0.0], result.effects["estimate"], atol=1e-9)
    errors = result.effects["std_error"]
    assert ((sign * table[0.4 * sign] - truth(design)) / errors).dropna().abs().max() < 4
    assert (sign * table[0.0] - truth(design))["acme_control"] > 8 * errors["acme_control"]


@pytest.mark.parametrize("method", METHODS)
def test_memory_does_not_grow_as_rows_times_event_times(method):
    data = PLAIN.sample(0, 20_000)
    tracemalloc.start()
    analytic(data, method, measure="rmst").plot_survival()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) * data.event.sum() / 20


def test_few_at_risk_warn_and_sound_fits_do_not(cohort):
    assert not warnings_of(cohort, FORMULAS, horizon=1)
    assert not warnings_of(cohort, FORMULAS, horizon=1, method="rmpw")
    assert not warnings_of(cohort, FORMULAS, horizon=1, outcome_family="weibull")
    late = np.sort(cohort.time[(cohort["T"] == 1) & (cohort.time < 3)])[-4]
    early = cohort[cohort.time < 3]
    assert "Only 4 of" in note_of(fit(early, FORMULAS, horizon=late), "late_horizon")
    assert "Only 4 of" in " ".join(warnings_of(early, FORMULAS, horizon=late, method="rmpw"))


@pytest.mark.parametrize(
    ("outcome", "arguments", "message"),
    [
        ("Surv(time - 1, event) ~ T + M", {}, "cannot be negative"),
        ("Surv(time, event) ~ T + M", {"horizon": 9}, "past the follow-up"),
        ("Surv(time, event) ~ T + M", {"horizon": 1e-9}, "Choose a later horizon"),
        ("Surv(time, event) ~ T + M", {"horizon": -1}, "a time above zero"),
        ("Surv(time, untreated) ~ T + M", {}, "no event (untreated = 1) in the arm T = 1"),
        ("Surv(date, event) ~ T + M", {}, "(end - start).dt.days"),
        ("Surv(span, event) ~ T + M", {}, "data['span'].dt.days"),
        ("Surv(time, cause) ~ T + M", {}, "cause != <the label for censored>"),
        ("Surv(time, 5*event) ~ T + M", {}, "unclear which"),
        ("Surv(event, time) ~ T + M", {}, "Write Surv(time, event)"),
        ("Surv(time, cause != 7) ~ T + M", {}, "holds in every row"),
        ("Surv(time, time, event) ~ T + M", {}, "delayed entry"),
        ("Surv(cause, time, event) ~ T + M", {}, "delayed entry"),
        ("Surv(time, event) ~ T + M + event", {}, "on the right too"),
        ("Surv(floor(time), event) ~ T + M", {"outcome_family": "weibull"}, "times above zero"),
        ("Surv(time, event) ~ T + M + strata(cause)", {"outcome_family": "weibull"}, "Write C()"),
        ("Surv(time, event) ~ strata(T) + strata(cause) + M", {}, "strata(a, b)"),
        ("Surv(time, event) ~ T + M + s(X)", {}, "fixed spline"),
        ("Surv(time, event) ~ T + M + (1 | cause)", {}, "pass cluster='cause'"),
        ("Surv(time, event) ~ T + M", {"outcome_family": "poisson"}, "takes outcome_family='cox'"),
        ("Surv(time, event) ~ T + M", {"method": "multiply_robust"}, "survival outcomes"),
        ("Surv(time, event) ~ T + M", {"quantile": 0.5}, "needs a continuous outcome"),
        ("time ~ T + M", {"outcome_family": "cox"}, "needs Surv(time, event)"),
        ("time ~ T + M", {"horizon": 1}, "need a survival outcome"),
        ("time ~ T + M", {"measure": "rmst"}, "need a survival outcome"),
        ("time ~ T + M + Surv(X, event)", {}, "belongs on the left"),
        ("cbind(cause, event) ~ T + M", {}, "a total of zero"),
        ("cbind(time, event) ~ T + M", {}, "whole numbers"),
        ("cbind(cause, event - 1) ~ T + M", {}, "cannot be negative"),
    ],
)
def test_refusals(cohort, outcome, arguments, message):
    span = pd.to_timedelta(cohort.time, "D")
    data = cohort.assign(
        untreated=cohort.event * (1 - cohort["T"]),
        span=span,
        date=pd.Timestamp("2020-01-01") + span,
        cause=cohort.event * (1 + cohort.index % 2),
    )
    with pytest.raises(MediationError) as raised:
        fit(data, (FORMULAS[0], outcome), **arguments)
    assert message in str(raised.value)


def test_what_a_result_refuses(cohort, linear):
    rmst = analytic(cohort, measure="rmst")
    for ask, message in [
        (lambda: rmst.tidy(scale="hazard_ratio"), "measure='risk'"),
        (lambda: rmst.tidy(scale="standardized"), "no SD"),
        (rmst.sensitivity, "measure='risk'"),
        (analytic(cohort).sensitivity, "gaussian or gamma mediator"),
        (analytic(cohort, "rmpw").mediator_effects, "paths()"),
        (fit(linear, draws=8).plot_survival, "needs a survival outcome"),
    ]:
        with pytest.raises(MediationError) as raised:
            ask()
        assert message in str(raised.value)


def overdispersed(seed, rows, arms=None):
    generator = np.random.default_rng(seed)
    t, s = arms or (generator.integers(2, size=rows),) * 2
    m, n = 0.6 * s + generator.standard_normal(rows), generator.integers(1, 50, rows)
    mean = special.expit(0.3 * t + 0.5 * m - 0.5)
    hits = generator.binomial(n, generator.beta(3 * mean, 3 * (1 - mean)))
    return pd.DataFrame({"T": t, "M": m, "hits": hits, "misses": n - hits, "share": hits / n})


@pytest.mark.parametrize("left", ["cbind(hits, misses)", "share"])
@pytest.mark.slow
def test_intervals_of_overdispersed_counts_cover(left):
    natural, moved = (overdispersed(0, 10**6, (0, s)).share.mean() for s in (1, 0))
    formulas, arguments = ("M ~ T", f"{left} ~ T + M"), {"outcome_family": "logit"}
    results = [
        fit(overdispersed(s, 300), formulas, inference="delta", **arguments) for s in range(60)
    ]
    assert_rate([covers(one.effects.loc["acme_control"], natural - moved) for one in results])
    resampled = fit(overdispersed(0, 300), formulas, inference="bootstrap", **arguments)
    assert_same(resampled, results[0], ["std_error"], 0.15)
    assert "robust" in results[0].summary(scale="odds_ratio")
