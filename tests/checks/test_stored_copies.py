"""Covariates that are the treatment or a mediator over again."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_recovers, assert_same, fit, warnings_of

from pymediate import MediationError, datasets


@pytest.fixture(scope="module")
def data():
    return datasets.simulate(2000, seed=0).data


@pytest.mark.parametrize(
    ("copy", "term", "cause"),
    [
        (lambda d: d["T"] - d["T"].mean(), "Z:M", "T"),
        (lambda d: d["T"].map({0: "control", 1: "drug"}), "Z:M", "T"),
        (lambda d: ((d["M"] - d["M"].mean()) / d["M"].std()).astype("float32"), "T:Z", "M"),
        (lambda d: 1 - d["T"], "Z", "T"),
        (lambda d: 10 - d["M"], "I(Z^2)", "M"),
    ],
)
def test_a_copy_is_refused(data, copy, term, cause):
    advice = "Leave it out of the formulas" if term == "Z" else f"Write {cause} in its"
    with pytest.raises(MediationError, match=f"'Z' is '{cause}' in another.*{advice}"):
        fit(data.assign(Z=copy), ("M ~ T + X", f"Y ~ T + M + {term} + X"))


def test_a_grouping_of_the_arms_is_refused_in_an_interaction(data):
    arms = data.assign(T=np.resize(list("abc"), len(data)), Z=lambda d: d["T"] != "a")
    with pytest.raises(MediationError, match="'Z' is 'T' in another coding"):
        fit(arms, ("M ~ T + X", "Y ~ T + M + Z:M + X"), contrast=("a", "b"))


@pytest.mark.parametrize("cuts", [[0.5], [-0.5, 0.5, 1.5]])
def test_a_split_of_the_mediator_warns_and_its_advice_is_the_split(data, cuts):
    split = data.assign(M=data["M"].round(), Z=lambda d: np.digitize(d["M"], cuts))
    split["M"] += 0.01 * np.sin(split.index)
    found = warnings_of(split, ("M ~ T + X + Z", "Y ~ T + M + X + Z"))
    advice = re.search("Leave it out of the formula of 'M', and write (.*) in its", found[0])[1]
    by_hand = " + ".join(f"I(M > {cut})" for cut in cuts)
    advised, wanted = (fit(split, ("M ~ T + X", f"Y ~ T + M + X + {t}")) for t in (advice, by_hand))
    assert_same(advised, wanted, tolerance=1e-3)


def test_a_split_of_a_dose_warns(data):
    doses = data.assign(T=np.resize([0, 5, 10, 20], len(data)), Z=lambda d: d["T"] > 0)
    found = warnings_of(doses, ("M ~ T + X + Z", "Y ~ T + M + X + Z"), contrast=(0, 10))
    assert any("Write I(T > 2.5) in its place in the formulas" in text for text in found)


def test_columns_that_follow_by_chance_or_by_design_pass(data):
    site = np.resize(np.arange(8), len(data))
    sound = data.assign(
        T=site * 2.5,  # each site has its dose, so its traits follow from that
        coastal=np.isin(site, [1, 2, 6]),
        size=np.array([3, 9, 4, 1, 7, 8, 2, 5])[site],
        rare=data["M"] == data["M"].max(),
    )
    x = "X + coastal + size + rare"
    found = warnings_of(sound, (f"M ~ T + {x}", f"Y ~ T + M + {x}"), treatment="T", contrast=(0, 5))
    assert not [text for text in found if "stay as observed" in text]


@pytest.fixture(scope="module")
def schools():
    generator, school = np.random.default_rng(0), np.repeat(np.arange(100), 10)
    t, first, second = (generator.normal(size=100)[school] for _ in range(3))
    m = (t > 0) + 0.7 * first + generator.normal(size=1000)
    y = 0.3 * (t > 0) + 0.5 * m + 0.5 * second + generator.normal(size=1000)
    frame = pd.DataFrame({"g": school, "T": 1 * (t > 0), "M": m, "Y": y, "near": first})
    return frame.assign(Z=frame.groupby("g")["M"].transform("mean"))


def test_the_mean_of_the_mediator_in_treated_groups_warns(schools):
    found = warnings_of(schools, ("M ~ T + Z + (1 | g)", "Y ~ T + M + Z + (1 | g)"))
    assert "'Z' is the mean of 'M' in each group of 'g'" in found[0]
    advised = fit(schools, (["M ~ T + (1 | g)", "Z ~ T"], "Y ~ T + M + Z + (1 | g)"))
    assert_recovers(advised, pd.Series({"acme_treated": 0.5, "ade_control": 0.3, "total": 0.8}))


def test_a_strong_trait_of_the_groups_is_no_mean(schools):
    found = warnings_of(schools, ("M ~ T + near + (1 | g)", "Y ~ T + M + near + (1 | g)"))
    assert not [text for text in found if "is the mean of" in text]
