"""Weights that fail warn, and each remedy that the warning names gives the true effects."""

import re

import numpy as np
import pandas as pd
import pytest
import weights_study
from helpers import assert_recovers, fit, note_of, warnings_of, z_scores
from scipy import special, stats
from weights_study import (
    PLAIN,
    SQUARED,
    TIMED,
    TRIAL,
    WITH_YEAR,
    draw,
    likert,
    staggered,
    truth,
    uptake,
)

ROWS = 6000
SITES = {"site": "site", "draws": 64}


def the_warning(data, formulas, **arguments):
    [text] = warnings_of(data, formulas, **arguments)
    return text


def assert_mended(data, formulas, expected, **arguments):
    assert not warnings_of(data, formulas, **arguments)
    assert_recovers(fit(data, formulas, **arguments), expected)


def with_advised_terms(formulas, text):
    terms = re.search(r"[Aa]dd (.*?) to", text)[1]
    return [f"{formula} + {terms}" for formula in formulas]


def in_sites(data):
    return data.assign(site=data.index // 100)


@pytest.fixture(scope="module")
def curved():
    return draw(uptake, 0, 3 * ROWS, curve=0.3), truth(uptake, curve=0.3)


@pytest.fixture(scope="module")
def item():
    return draw(likert, 0, ROWS), truth(likert)


@pytest.fixture(scope="module")
def cohort():
    return draw(staggered, 0, 3000)


def test_a_cube_is_named_with_its_square_and_no_method_that_would_fail_too():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, ROWS)
    t = 1 * (rng.random(ROWS) < special.expit(0.6 * (x**3 - 3 * x)))
    data = pd.DataFrame({"T": t, "X": x + 5, "M": rng.integers(2, size=ROWS)})
    data["Y"] = x**3 + rng.normal(size=ROWS)
    text = the_warning(data, PLAIN, method="rmpw")
    assert text.endswith("was given. Add I(X^2) + I(X^3) to both formulas.")
    assert "Add I(X^3) to" in the_warning(data, SQUARED, method="rmpw")
    assert_mended(data, with_advised_terms(PLAIN, text), weights_study.effects(0, 0, 0))


def test_the_stated_bias_is_the_real_one(curved):
    data, expected = curved
    data = data.assign(Y=data["Y"] + 0.3 * np.minimum(data["X"] ** 2, 9))
    error = fit(data, PLAIN).effects["estimate"]["total"] - expected["total"]
    stated = re.search(r"an estimated ([\d.]+)", the_warning(data, PLAIN))[1]
    assert float(stated) == pytest.approx(error, rel=0.1)


def test_sites_have_their_treatment_weights_checked(curved):
    data, expected = in_sites(curved[0]), curved[1]
    text = the_warning(data, PLAIN, **SITES)
    assert_mended(data, with_advised_terms(PLAIN, text), expected, **SITES)


@pytest.mark.parametrize("inference", [{}, {"inference": "bootstrap", "draws": 64}])
def test_an_item_held_as_integers(item, inference):
    data, expected = item
    text = the_warning(data, PLAIN, **TRIAL, **inference)
    assert "pass mediator_family='ordered_logit'; or use method='multiply_robust'" in text
    assert_mended(data, PLAIN, expected, **TRIAL, **inference, mediator_family="ordered_logit")
    assert_mended(data, PLAIN, expected, method="multiply_robust", randomized=True, **inference)


def test_an_item_among_several_mediators(item):
    data, expected = item
    data = data.assign(N=np.random.default_rng(1).normal(size=ROWS))
    formulas = "M + N ~ T + X", "Y ~ T*M + N + X"
    text = the_warning(data, formulas, **TRIAL)
    assert "pass mediator_family={'M': 'ordered_logit'}; or use method='simulation'" in text
    assert_mended(data, formulas, expected, **TRIAL, mediator_family={"M": "ordered_logit"})
    assert_mended(data, formulas, expected, method="simulation", inference="delta")


def test_the_multisite_default_needs_the_covariates_curves_too():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=ROWS), rng.logistic(size=ROWS)
    m = [1 * (s - 1 + 0.7 * x**2 + noise > 0) for s in (0, 1)]
    data, mean, _ = weights_study.trial(rng, x, m, lambda t, m: 0.3 * t + 0.6 * m + x**2)
    expected = weights_study.effects(*(mean(t, m[s]).mean() for t, s in ((0, 0), (1, 0), (1, 1))))
    text = the_warning(in_sites(data), PLAIN, randomized=True, **SITES)
    formulas = with_advised_terms(PLAIN, text)[0], PLAIN[1]
    assert_mended(in_sites(data), formulas, expected, randomized=True, **SITES)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_late_entrants_who_cannot_reach_the_horizon(cohort, measure):
    text = the_warning(cohort, WITH_YEAR, **TRIAL, horizon=7, measure=measure)
    assert re.search(r"stand for 5\d% of its rows.*values of 'year'.*horizon=2;", text)


def test_the_exact_date_of_entry_is_caught_too(cohort):
    """The model of censoring has no maximum, and the precision covariate then does the harm."""
    formulas = [f"{formula} + entry" for formula in TIMED]
    text = the_warning(cohort, formulas, **TRIAL, horizon=7)
    assert re.search(r"off by an estimated 0\.[23].*values of 'entry'.*horizon=2;", text)
    summary = " ".join(str(fit(cohort, formulas, **TRIAL, horizon=7).summary()).split())
    assert "a covariate fixes the times" in summary and "too few" not in summary


def test_a_cox_warning_sends_users_only_to_a_horizon_that_weights_can_reach(cohort):
    coarse = cohort.assign(time=np.ceil(cohort["time"]))
    delayed = cohort.assign(died=cohort["died"] * ((cohort["T"] == 0) | (cohort["time"] > 1.5)))
    text = the_warning(delayed, WITH_YEAR, horizon=7, inference="delta")
    assert "or use method='rmpw' with horizon=2, which rows at every 'year' can reach" in text
    assert not warnings_of(delayed, WITH_YEAR, **TRIAL, horizon=2)
    assert "use method='rmpw'." in the_warning(delayed, TIMED, horizon=7, inference="delta")
    assert not warnings_of(coarse, TIMED, **TRIAL, horizon=7)


def test_wrong_weights_are_worded_for_a_papers_reader(item):
    table = fit(item[0], PLAIN, **TRIAL).to_markdown()
    assert "did not reproduce the other arm's distribution" in table
    assert "mediator_family" not in table


def test_the_faults_are_real(item, cohort):
    assert z_scores(fit(item[0], PLAIN, **TRIAL), item[1]).max() > 4
    control = fit(cohort, WITH_YEAR, **TRIAL, horizon=7).means["estimate"]["y00"]
    assert control > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", list(weights_study.CELLS))
def test_the_study(name):
    found = weights_study.study(name, 400)
    assert found["silent_miss"] <= stats.binom.interval(0.999, 400, 0.05)[1] / 400
    if name in weights_study.WRONG:
        assert found["warns"] >= 0.9
    elif name not in weights_study.STRAINED:
        assert found["warns"] < 0.03


def test_a_level_whose_rows_are_all_censored_is_no_precision_covariate(cohort):
    rare = cohort.index[(cohort["died"] == 0) & (cohort["time"] < 7)][:4]
    data = cohort.assign(g=np.where(cohort.index.isin(rare), "z", "a"))
    formulas = TIMED[0], f"{TIMED[1]} + g"
    found = fit(data, formulas, **TRIAL, horizon=7)
    assert "'g[T.z]'" in note_of(found, "dropped_columns")
    assert_recovers(found, truth(staggered))
