"""RMPW with several mediators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit
from several_study import DESIGNS, Design, estimates, first, second, truth

from pymediate import RMPW, MediationError, MediationWarning, compare

SERIAL = DESIGNS["binary, then continuous"]
FORMULAS = ["A ~ T + X", "B ~ T + A + X"], "Y ~ T*B + A + X"
CORRELATED = Design(
    {
        "A": ("T + X", "probit", first),
        "B": ("T + X", "gaussian", second),
        "Y": ("T + A*B + X", "gaussian", lambda t, x, m: x + m["A"] + m["B"] * (1 + m["A"])),
    },
    {"AB": 0.5},
)


def test_the_effects_are_those_of_the_potential_outcomes():
    found = estimates(SERIAL.fit(SERIAL.sample(0, 20_000), method="rmpw"))
    assert (np.abs(found["estimate"] - truth(SERIAL)) < 4 * found["std_error"]).all()


def test_the_weights_by_hand():
    data = SERIAL.sample(0, 900).assign(B=lambda d: (d["B"] > 0.5) * 1)
    result = fit(data, (FORMULAS[0], "Y ~ T*(A + B)"), method="rmpw", randomized=True)
    treated, ratios = data[data["T"] == 1], {}
    for formula in ("A ~ X", "B ~ A + X"):
        p0, p1 = (
            smf.logit(formula, data[data["T"] == t]).fit(disp=0).predict(treated) for t in (0, 1)
        )
        ratios[formula[0]] = np.where(treated[formula[0]], p0 / p1, (1 - p0) / (1 - p1))
    for found, weights in [
        (result, ratios["A"] * ratios["B"]),
        *((result.through[m], ratios[m]) for m in "AB"),
    ]:
        assert found.means["estimate"]["y10"] == pytest.approx(
            np.average(treated["Y"], weights=weights)
        )
        np.testing.assert_allclose(found.weights["mediator_weight"][treated.index], weights)


def test_two_step_errors_are_the_bootstraps():
    data = SERIAL.sample(0, 1500)
    analytic, resampled = (
        estimates(SERIAL.fit(data, method="rmpw", **own))["std_error"]
        for own in ({}, {"inference": "bootstrap", "draws": 400})
    )
    np.testing.assert_allclose(analytic, resampled, rtol=0.13)


def test_correlated_mediators_bias_the_parts_but_not_the_joint_effect():
    with pytest.warns(MediationWarning, match="'A' and 'B' are related.*part is biased"):
        found = estimates(CORRELATED.fit(CORRELATED.sample(0, 20_000), method="rmpw"))
    sizes = np.abs(found["estimate"] - truth(CORRELATED)) / found["std_error"]
    assert sizes["joint"].max() < 4 < sizes["A"].max()


def test_every_part_has_the_joint_total_and_its_own_diagnostics():
    result = SERIAL.fit(SERIAL.sample(0, 800), method="rmpw")
    for part in result.through.values():
        np.testing.assert_allclose(part.effects.loc["total"], result.effects.loc["total"])
        assert list(part.weight_sensitivity().index.unique("covariate")) == ["X"]
        assert len(part.balance()) and len(part.support())
    with pytest.raises(MediationError, match=r"fit.through\['A'\].balance"):
        result.balance()
    with pytest.warns(MediationWarning, match="model-based counterpart"):
        paths = result.paths()
    pd.testing.assert_frame_equal(paths, SERIAL.fit(SERIAL.sample(0, 800)).paths())


def test_compare_finds_a_wrong_outcome_model_in_the_right_mediator():
    data = SERIAL.sample(0, 6000)
    data["Y"] += data["T"] * data["B"]
    results = compare(FORMULAS[0], "Y ~ T + A + B + X", data, seed=0, draws=100, progress=False)
    assert (
        list(results) == ["simulation", "rmpw"] and "Left out: multiply_robust" in results.summary()
    )
    assert results.through["B"].differences()["p_value"]["rmpw - simulation", "acme_treated"] < 1e-3


@pytest.mark.parametrize(
    ("method", "mediators", "message"),
    [
        (RMPW(strata=3), FORMULAS[0], "strata is defined for one"),
        (RMPW(common_support=True), FORMULAS[0], "common_support is defined for one"),
        ("rmpw", ["A ~ T + X", "B ~ A + X"], "fits 'B' in each arm"),
    ],
)
def test_refusals(method, mediators, message):
    with pytest.raises(MediationError, match=message):
        fit(SERIAL.sample(0, 300), (mediators, FORMULAS[1]), method=method)
