"""Intervals allow for the long tail of a numeric mediator's weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, warnings_of
from scipy import stats
from weights_study import PLAIN, TRIAL, draw, shifted

from pymediate import compare


def reach(effects):
    return (effects["conf_high"] - effects["conf_low"]) / (2 * effects["std_error"])


def test_the_degrees_of_freedom_follow_the_manual():
    data = draw(shifted, 0, 2000, shift=1.05)
    result = fit(data, PLAIN, **TRIAL)
    controls = data["T"] == 0
    d = np.log(result.weights["mediator_weight"][controls]).std(ddof=0)
    nu = 2 * (~controls).sum() * np.exp(-4 * d**2)
    found = reach(result.effects)
    assert found["acme_treated"] == pytest.approx(stats.t.ppf(0.975, 1 / (1 / nu - 1 / 100)))
    assert found["total"] == pytest.approx(stats.norm.ppf(0.975))
    assert found["acme"] < found["acme_treated"]  # each arm's tail is only part of the average
    assert "degrees of freedom" in result.methods_text()
    assert not warnings_of(data, PLAIN, **TRIAL)


def test_a_small_shift_keeps_the_usual_intervals():
    result = fit(draw(shifted, 0, 2000, shift=0.6), PLAIN, **TRIAL)
    np.testing.assert_allclose(reach(result.effects), stats.norm.ppf(0.975))
    assert "degrees of freedom" not in str(result)


def test_resamples_imputations_parts_and_differences_are_widened_too():
    data = draw(shifted, 1, 1000, shift=1.3)
    data["N"] = np.random.default_rng(0).normal(size=len(data))
    drawn = fit(data, PLAIN, **TRIAL, inference="bootstrap", draws=200)
    plain = np.ptp(drawn.draws["acme_treated"].quantile([0.025, 0.975]))
    assert np.ptp(drawn.effects.loc["acme_treated", ["conf_low", "conf_high"]]) > 1.3 * plain
    pooled = fit([data, data.assign(Y=data["Y"] + 0.01 * data["N"])], PLAIN, **TRIAL)
    parts = fit(data, ("M + N ~ T + X", "Y ~ T*M + N + X"), **TRIAL).through
    gaps = compare(*PLAIN, data, ["simulation", "rmpw"], inference="delta").differences()
    rows = [pooled.effects, parts["M"].effects, gaps.loc["rmpw - simulation"]]
    assert (reach(pd.concat(rows).loc["acme_treated"]) > 2.3).all()
    assert reach(parts["N"].effects)["acme_treated"] == pytest.approx(stats.norm.ppf(0.975))
