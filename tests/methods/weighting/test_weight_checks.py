"""Weights that fail warn, and each remedy that the warning names gives the true effects."""

import re

import numpy as np
import pytest
import weights_study
from helpers import assert_recovers, fit, note_of, warnings_of, z_scores
from scipy import stats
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

from pymediate import RMPW, Multisite, datasets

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


def test_a_curve_in_uptake_is_named(curved):
    data, expected = curved
    text = the_warning(data, PLAIN)
    assert "since no treatment_formula was given" in text
    assert "I(X^2)" in text and "method='multiply_robust'" in text
    assert_mended(data, with_advised_terms(PLAIN, text), expected)
    assert_mended(data, PLAIN, expected, method="multiply_robust")


def test_the_stated_bias_is_the_real_one(curved):
    data, expected = curved
    data = data.assign(Y=data["Y"] + 0.3 * np.minimum(data["X"] ** 2, 9))
    error = fit(data, PLAIN).effects["estimate"]["total"] - expected["total"]
    stated = re.search(r"an estimated ([\d.]+)", the_warning(data, PLAIN))[1]
    assert float(stated) == pytest.approx(error, rel=0.1)


def test_a_written_treatment_formula_is_the_one_to_mend(curved):
    data, expected = curved
    text = the_warning(data, PLAIN, treatment_formula="T ~ X")
    assert text.endswith("to treatment_formula.")
    [mended] = with_advised_terms(["T ~ X"], text)
    assert_mended(data, PLAIN, expected, treatment_formula=mended)


def test_sites_have_their_treatment_weights_checked(curved):
    data, expected = in_sites(curved[0]), curved[1]
    text = the_warning(data, PLAIN, **SITES)
    assert_mended(data, with_advised_terms(PLAIN, text), expected, **SITES)


def test_the_multiply_robust_method_warns_when_two_models_are_wrong(curved):
    data, expected = curved
    data = data.assign(Y=data["Y"] + 0.3 * data["X"] ** 2)
    text = the_warning(data, PLAIN, method="multiply_robust")
    assert "Give the outcome formula the curves" in text
    assert_mended(data, with_advised_terms(PLAIN, text), expected, method="multiply_robust")
    mended = PLAIN[0], f"{PLAIN[1]} + I(X^2)"
    assert_mended(data, mended, expected, method="multiply_robust")


def test_a_product_in_the_mediators_model_is_named_as_it_is_typed():
    rng = np.random.default_rng(0)
    x, noise, group = rng.normal(size=ROWS), rng.logistic(size=ROWS), rng.integers(0, 2, ROWS)
    m = [1 * (2 * s - 1 + x * (3 * group - 1.5) + noise > 0) for s in (0, 1)]
    data, mean, _ = weights_study.trial(rng, x, m, lambda t, m: t + m + x * (2 * group - 1))
    data["my group"] = np.array(["a", "b"])[group]
    y00, y10, y11 = (mean(t, m[s]).mean() for t, s in ((0, 0), (1, 0), (1, 1)))
    formulas = [f"{formula} + `my group`" for formula in PLAIN]
    text = the_warning(data, formulas, **TRIAL)
    assert re.search(r"Add (X:`my group`|`my group`:X) to the formula of 'M'", text)
    formulas[0] = with_advised_terms(formulas, text)[0]
    expected = weights_study.effects(y00, y10, y11)
    assert_mended(data, formulas, expected, **TRIAL)


def test_arms_without_overlap_are_not_blamed_on_a_formula():
    """Whether the weights fail is then a matter of chance, so several samples are drawn."""
    samples = [draw(uptake, seed, ROWS, curve=1) for seed in range(16)]
    found = [
        (text, one) for one in samples for text in warnings_of(one, SQUARED) if "off by" in text
    ]
    assert all("had almost no chance of the other value of 'T'" in text for text, _ in found)
    data = found[0][1]
    assert_mended(data, SQUARED, truth(uptake), method="simulation", inference="delta")
    whole, mean, m = uptake(np.random.default_rng(0), 10**6)
    inside = np.abs(whole["X"]) < 1
    means = [mean(t, m[s])[inside].mean() for t, s in ((0, 0), (1, 0), (1, 1))]
    assert_mended(data[data["X"].abs() < 1], SQUARED, weights_study.effects(*means))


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


def test_an_item_in_sites_needs_the_calibrated_weights(item):
    data, expected = in_sites(item[0]), item[1]
    pooled = {"method": Multisite(propensity="pooled"), "randomized": True, **SITES}
    assert any("distribution of 'M'" in text for text in warnings_of(data, PLAIN, **pooled))
    assert_mended(data, PLAIN, expected, randomized=True, **SITES)


def test_the_multisite_default_needs_the_covariates_curves_too():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=ROWS), rng.logistic(size=ROWS)
    m = [1 * (s - 1 + 0.7 * x**2 + noise > 0) for s in (0, 1)]
    data, mean, _ = weights_study.trial(rng, x, m, lambda t, m: 0.3 * t + 0.6 * m + x**2)
    expected = weights_study.effects(*(mean(t, m[s]).mean() for t, s in ((0, 0), (1, 0), (1, 1))))
    text = the_warning(in_sites(data), PLAIN, randomized=True, **SITES)
    formulas = with_advised_terms(PLAIN, text)[0], PLAIN[1]
    assert_mended(in_sites(data), formulas, expected, randomized=True, **SITES)


def test_a_skewed_mediator_is_sent_to_its_log():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, ROWS))
    m = [np.exp(0.2 * s + 0.4 * noise) for s in (0, 1)]
    data, *_ = weights_study.trial(rng, x, m, lambda t, m: t + 4 * np.log(m) + x)
    assert any("too skewed" in text for text in warnings_of(data, PLAIN, **TRIAL))
    logged = "log(M) ~ T + X", "Y ~ T*log(M) + X"
    assert_mended(data, logged, weights_study.effects(0, 1, 1.8), **TRIAL)


def test_hard_trimming_is_named_as_the_cause():
    study = datasets.simulate(3 * ROWS, mediator="logit", seed=0)
    text = the_warning(study.data, PLAIN, method=RMPW(trim=0.6), randomized=True, draws=64)
    assert "Leave out trim" in text
    assert_mended(study.data, PLAIN, study.truth, **TRIAL)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_late_entrants_who_cannot_reach_the_horizon(cohort, measure):
    text = the_warning(cohort, WITH_YEAR, **TRIAL, horizon=7, measure=measure)
    assert re.search(r"stand for 5\d% of its rows.*values of 'year'.*horizon=2;", text)


def test_the_remedies_for_late_entrants(cohort):
    assert_mended(cohort, WITH_YEAR, truth(staggered), horizon=7, inference="delta")
    assert_mended(cohort, WITH_YEAR, truth(staggered, horizon=2), **TRIAL, horizon=2)
    assert_mended(cohort, TIMED, truth(staggered), **TRIAL, horizon=7)


def test_the_exact_date_of_entry_is_caught_too(cohort):
    """The model of censoring has no maximum, and the precision covariate then does the harm."""
    formulas = [f"{formula} + entry" for formula in TIMED]
    text = the_warning(cohort, formulas, **TRIAL, horizon=7)
    assert re.search(r"off by an estimated 0\.[23].*values of 'entry'.*horizon=2;", text)


def test_a_cox_warning_sends_users_only_to_a_horizon_that_weights_can_reach(cohort):
    coarse = cohort.assign(time=np.ceil(cohort["time"]))
    delayed = cohort.assign(died=cohort["died"] * ((cohort["T"] == 0) | (cohort["time"] > 1.5)))
    text = the_warning(delayed, WITH_YEAR, horizon=7, inference="delta")
    assert "or use method='rmpw' with horizon=2, which rows at every 'year' can reach" in text
    assert not warnings_of(delayed, WITH_YEAR, **TRIAL, horizon=2)
    assert "use method='rmpw', which" in the_warning(delayed, TIMED, horizon=7, inference="delta")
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
