"""Synonyms are accepted, and a hint never points to something else."""

import inspect

import pandas as pd
import pytest
from helpers import FORMULAS, fit

from pymediate import RMPW, MediationError, compare, datasets, mediate


@pytest.mark.parametrize(
    ("argument", "synonym", "own"),
    [
        ("mediator_family", "binomial", "logit"),
        ("mediator_family", "Logistic", "logit"),
        ("mediator_family", "normal", "gaussian"),
        ("mediator_family", "negative.binomial", "negative_binomial"),
        ("mediator_family", "oprobit", "ordered_probit"),
        ("inference", "quasi-Bayesian", "quasi_bayes"),
        ("inference", "Sobel", "delta"),
        ("method", "RMPW", "rmpw"),
    ],
)
def test_a_synonym_gives_the_same_analysis(argument, synonym, own):
    family = own if argument == "mediator_family" else "gaussian"
    data = datasets.simulate(200, mediator=family, seed=0).data
    found, expected = (fit(data, draws=8, **{argument: name}) for name in (synonym, own))
    assert found.summary() == expected.summary()


def test_synonyms_of_scales_and_options():
    result = fit(datasets.simulate(200, outcome="logit", seed=0).data, draws=8)
    for synonym, own in [("risk_ratio", "ratio"), ("OR", "odds_ratio"), ("RD", "difference")]:
        pd.testing.assert_frame_equal(result.tidy(scale=synonym), result.tidy(scale=own))
    assert RMPW("two-way") == RMPW("two_way")
    with pytest.raises(MediationError, match=r"'hazard_ratio'\.$"):
        result.tidy(scale="rate_difference")


@pytest.mark.parametrize(
    ("argument", "value", "hint"),
    [
        *[
            ("outcome_family", name, None)
            for name in ("tobit", "loglinear", "cloglog", "quasipoisson", "inverse_gaussian")
        ],
        ("method", "multilevel", None),
        ("inference", "one_step", None),
        ("inference", "bc", None),
        ("outcome_family", "binomail", "logit"),
        ("outcome_family", "poison", "poisson"),
    ],
)
def test_only_a_typing_slip_gets_a_hint(argument, value, hint, linear):
    with pytest.raises(MediationError, match="is not one of") as caught:
        fit(linear, **{argument: value})
    assert str(caught.value).partition("Did you mean ")[2] == (f"{hint!r}?" if hint else "")


def test_a_level_is_not_pointed_to_its_opposite(linear):
    data = linear.assign(T=linear["T"].map({0: "untreated", 1: "drug"}))
    with pytest.raises(MediationError, match=r"'untreated'\.$"):
        fit(data, contrast=("treated", "drug"))


@pytest.mark.parametrize("function", [mediate, compare])
def test_the_names_of_r_get_ours(function, linear):
    given = {"treat": "T", "mediator": "M", "boot": True, "sims": 9, "conf.level": 0.9}
    ours = "treatment=.*left side of the first.*inference='bootstrap'.*draws=.*level="
    with pytest.raises(MediationError, match=ours):
        function(*FORMULAS, linear, **given)


def test_mediate_is_still_an_ordinary_function(linear):
    with pytest.raises(TypeError, match="Did you mean 'cluster'"):
        mediate(*FORMULAS, linear, clusters="g")
    assert list(inspect.signature(mediate).parameters)[2:4] == ["data", "treatment"]
