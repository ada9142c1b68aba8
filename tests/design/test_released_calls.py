"""Calls that 0.1.0 answered, with the figures that it gave."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, warnings_of

from pymediate import MediationError, datasets
from pymediate.design.formula.limits import check_size

M = "M ~ T + X"


@pytest.fixture(scope="module")
def data():
    frame = datasets.simulate(300, seed=1).data
    grades = ["mild", "moderate", "severe"]
    return frame.assign(
        k=np.tile([1, 2, 3], 100),
        a=np.random.default_rng(0).normal(size=300),
        TX=frame["T"] * frame["X"],
        U=1 - frame["T"],
        grade=pd.Categorical.from_codes(np.digitize(frame["M"], [0, 1]), grades),
    )


@pytest.mark.parametrize(
    ("mediator", "outcome", "acme", "ade", "warning"),
    [
        (f"{M} + TX", "M + X + TX", 0.597069, 0.290992, "are those where 'X' is 0"),
        (f"{M} + U:X", "M + X + U:X", 0.597069, 0.290992, "are those where 'X' is 0"),
        (M, "s(M, T) + X", 0.562529, 0.337258, None),
        (M, "s(M, T, 4) + X", 0.560996, 0.339278, None),
        (M, "M + s(X, None, 4)", 0.592019, 0.303179, None),
        (M, "M + s(X, a)", 0.695361, 0.206710, "multiplies a curve in X by 'a'"),
        (M, "M + s(X, a > 0)", 0.589344, 0.307272, None),
        (M, "M + poly(k, 4)", 0.689641, 0.216049, "leaves out 'X'"),
        (M, "M + I(k == 'two')", 0.697154, 0.204162, "numbers of 'k' with the text 'two'"),
        ("grade ~ T + X", "grade + X", 0.478999, 0.415352, "'mild' < 'moderate' < 'severe'"),
        ("C(k, Treatment(2)) ~ T + X", "C(k) + X", -0.007518, 0.903455, None),
    ],
)
def test_it_runs_with_the_same_numbers(data, mediator, outcome, acme, ade, warning):
    family = "auto" if mediator.startswith("M") else "ordered_logit"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit(data, (mediator, f"Y ~ T + {outcome}"), mediator_family=family, draws=8)
    np.testing.assert_allclose(found.effects["estimate"][["acme", "ade"]], [acme, ade], atol=1e-6)
    texts = " ".join(str(one.message) for one in caught)
    assert warning in texts if warning else not texts


def test_the_advice_for_a_smooth_adds_the_missing_term(data):
    grouped = data.assign(g=data["k"].astype("category"))
    found = fit(grouped, (M, "Y ~ T + M + X + s(a, g)"), draws=8).diagnostics()
    text = found.loc["smooth_arguments", "advice"]
    advised = M, "Y ~ T + M + X + " + re.search(r"Write (.*\)),", text)[1]
    assert not warnings_of(grouped, advised, draws=8)
    written = fit(grouped, (M, "Y ~ T + M + X + g + s(a, g)"), draws=8)
    assert_same(fit(grouped, advised, draws=8), written)


def test_a_surplus_degree_is_not_identified_between_the_values(data):
    formulas = "M ~ poly(k, 3)", "Y ~ poly(k, 3) + M"
    factor = fit(data, ("M ~ C(k)", "Y ~ C(k) + M"), contrast=(1, 3))
    assert_same(fit(data, formulas, contrast=(1, 3)), factor)
    with pytest.raises(MediationError, match="not identified"):
        fit(data, formulas, contrast=(1, 2.5))


def test_a_design_may_be_as_wide_as_before():
    check_size("The design", 5000, 100, "")
