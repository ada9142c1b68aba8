"""Products and transforms that were stored as columns."""

import re

import numpy as np
import pytest
from helpers import assert_same, fit, warnings_of

from pymediate import MediationError, datasets


@pytest.fixture(scope="module")
def data():
    frame = datasets.simulate(3000, seed=0).data
    return frame.assign(M=frame["M"] + 6, W=np.random.default_rng(1).integers(2, size=3000))


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        ("T * M", "T*M"),
        ("(T - T.mean()) * (M - M.mean())", "T*M"),
        ("M * X", "M*X"),
        ("M ** 2", "I(M^2)"),
        ("log(M)", "log(M)"),
        ("sqrt(M)", "sqrt(M)"),
    ],
)
@pytest.mark.parametrize("method", ["simulation", "rmpw"])
def test_a_stored_term_is_refused_with_its_formula(data, column, advice, method):
    stored = data.assign(Z=data.eval(column).astype("float32"))  # as Stata keeps it
    with pytest.raises(MediationError, match=f"'Z' is a function.*Write {re.escape(advice)} in"):
        fit(stored, ("M ~ T + X + W", "Y ~ T + M + Z + X + W"), method=method)


def test_the_advice_can_be_pasted(data):
    named = data.rename(columns={"M": "my mood"}).assign(Z=data["T"] * data["M"])
    with pytest.raises(MediationError) as refusal:
        fit(named, ("`my mood` ~ T + X", "Y ~ T + `my mood` + Z + X"))
    term = re.search("Write (.*) in its place", str(refusal.value))[1]
    assert_same(fit(named, ("`my mood` ~ T + X", f"Y ~ T + `my mood` + {term} + X")), fit(data))


def test_products_of_covariates_and_chance_matches_pass(data):
    rare = data.index.isin(data.groupby("T").head(2).index)
    harmless = data.assign(
        XW=data["X"] * data["W"],
        X2=data["X"] ** 2,
        ill=1 * rare,
        severe=rare * data["T"],  # both of the treated who are ill
    )
    x = "X + W + XW + X2 + ill + severe"
    assert fit(harmless, (f"M ~ T + {x}", f"Y ~ T*M + {x}"), inference="delta").nobs == 3000


@pytest.mark.parametrize(
    ("change", "mediator", "advice"),
    [
        ({"Z": lambda d: d["T"] * np.log(d["M"])}, "log(M)", "T*log(M)"),
        ({"Z": lambda d: np.exp(d["M"])}, "M", "exp(M)"),
        ({"M": lambda d: np.exp(2 * d["M"] - 12), "Z": lambda d: d["M"] ** 2}, "M", "I(M^2)"),
        ({"M": lambda d: np.digitize(d["M"], [5.5, 6.5]), "Z": lambda d: d.M**2}, "M", "I(M^2)"),
        ({"T": np.tile(list("abc"), 1000), "Z": lambda d: (d["T"] == "b") * d["M"]}, "M", "T*M"),
    ],
)
def test_other_kinds_of_variable(data, change, mediator, advice):
    formulas = f"{mediator} ~ T + X", f"Y ~ T + {mediator} + Z + X"
    with pytest.raises(MediationError, match=f"Write {re.escape(advice)} in"):
        fit(data.assign(**change), formulas)


def test_a_rounded_or_outdated_copy_warns(data):
    product = data["T"] * data["M"]
    for copy in (product.round(1), product.mask(data.index < 10, 6 * data["T"])):
        found = warnings_of(data.assign(Z=copy), ("M ~ T + X", "Y ~ T + M + Z + X"))
        assert any("'Z' is nearly a function of 'T' and 'M'" in warning for warning in found)


def test_a_square_rounded_to_whole_numbers_warns(data):
    found = warnings_of(data.assign(Z=(data["M"] ** 2).round()), ("M ~ T + X", "Y ~ T + M + Z + X"))
    assert found[0].startswith("The column 'Z' is nearly a function of 'M'.")


def test_traits_of_a_few_clusters_that_match_by_chance_only_warn(data):
    school = np.arange(3000) % 6
    traits = {"T": school % 2, "urban": 1 * (school > 2), "private": np.isin(school, [3, 5])}
    formulas = "M ~ T + X + urban + private", "Y ~ T + M + X + urban + private"
    found = warnings_of(data.assign(school=school, **traits), formulas, cluster="school")
    assert "'private' is a function of 'T' and 'urban'. If it was computed" in found[0]


def test_a_crossover_is_analysed(data):
    trial = data.assign(period=data["W"], sequence=data["T"] ^ data["W"])
    formulas = "M ~ T + X + period + sequence", "Y ~ T*M + X + period + sequence"
    assert not warnings_of(trial, formulas)


def test_a_product_with_a_covariate_does_not_hide_one_with_the_mediator(data):
    stored = data.assign(TX=data["T"] * data["X"], Z=data["T"] * data["M"])
    with pytest.raises(MediationError, match="'Z' is a function of 'T' and 'M'"):
        fit(stored, ("M ~ T + X + TX", "Y ~ T + M + X + TX + Z"))


def test_a_term_in_the_mediator_is_not_advised_for_its_own_formula(data):
    with pytest.raises(MediationError, match="Leave it out of the formula of 'M', and write T"):
        fit(data.assign(Z=data["T"] * data["M"]), ("M ~ T + X + Z", "Y ~ T + M + X + Z"))


def test_the_log_of_a_close_baseline_beside_a_stored_log(data):
    before = np.exp(data["M"] + 0.05 * np.sin(data.index))
    formulas = "M ~ T + X + log(before)", "Y ~ T*M + X + log(before)"
    found = warnings_of(data.assign(before=before), formulas)
    assert not [text for text in found if "nearly a function" in text]
