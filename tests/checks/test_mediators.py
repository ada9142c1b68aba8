"""Warnings where more than a mediator's mean matters, and their remedies."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, warnings_of


def trial(seed, rows=4000):
    generator = np.random.default_rng(seed)
    return generator, generator.integers(2, size=rows), *generator.standard_normal((4, rows))


def test_a_correlation_that_differs_by_arm():
    _, t, a, b, noise, _ = trial(0)
    r = 0.2 + 0.4 * t
    data = pd.DataFrame({"T": t, "A": 0.5 * t + a, "B": 0.5 * t + r * a + np.sqrt(1 - r**2) * b})
    data["Y"] = 0.3 * t + data.A * data.B + noise
    [warning] = [w for w in warnings_of(data, ("A + B ~ T", "Y ~ T + A*B")) if "correlation" in w]
    assert "Add T*A to the formula of 'B'" in warning
    mended = fit(data, (["A ~ T", "B ~ T*A"], "Y ~ T + A*B")).effects.loc["acme"]
    assert mended.estimate == pytest.approx(0.25 + 0.4, abs=3 * mended.std_error)
    assert not warnings_of(data.assign(Y=data.A + data.B + noise), ("A + B ~ T", "Y ~ T + A + B"))


def test_a_spread_that_differs_by_arm_matters_only_under_a_curve():
    _, t, m, noise, *_ = trial(1)
    data = pd.DataFrame({"T": t, "M": 0.5 * t + (1 + t) * m})
    data["Y"] = data.M**2 + noise
    assert any("spread of 'M' differs" in w for w in warnings_of(data, ("M ~ T", "Y ~ T + I(M^2)")))
    assert not any("spread" in w for w in warnings_of(data, ("M ~ T", "Y ~ T + M")))


@pytest.mark.parametrize("seed", range(3))
def test_right_models_are_silent(seed):
    generator, t, a, b, x, _ = trial(seed, 1000)
    data = pd.DataFrame({"T": t, "X": x, "A": t + a, "B": t / 2 + (a + b) / 2})
    data["Y"] = generator.logistic(size=1000) < data.A + data.B - 1
    assert not warnings_of(data, ("A + B ~ T + X", "Y ~ T + A + B + X"), inference="delta")


def test_a_confounder_that_only_another_mediators_formula_has():
    _, t, a, b, x, noise = trial(3)
    data = pd.DataFrame({"T": t, "X": x + t})
    data = data.assign(A=t + data.X + a, B=t + data.X + b)
    data["Y"] = data.A + data.B + data.X + noise
    found = warnings_of(data, (["A ~ T", "B ~ T + X"], "Y ~ T + A + B + X"))
    assert any("add it to the formula of 'A'" in warning for warning in found)


@pytest.mark.parametrize(("size", "warns"), [(2, True), (10, False)])
def test_a_dummy_for_each_small_group(size, warns):
    generator, _, a, level, *_ = trial(0, 800)
    group = np.arange(800) // size
    data = pd.DataFrame({"T": np.arange(800) % 2, "id": group})
    data["M"] = 0.5 * data["T"] + level[group] / 2 + a
    data["Y"] = generator.poisson(np.exp(0.2 * data["T"] + 0.7 * data["M"]))
    poisson = {"outcome_family": "poisson", "inference": "delta"}
    found = warnings_of(data, ("M ~ T + C(id)", "Y ~ T + M"), **poisson)
    assert any("'| id' in place of C(id)" in warning for warning in found) == warns
    absorbed, plain = (fit(data, (m, "Y ~ T + M"), **poisson) for m in ("M ~ T | id", "M ~ T"))
    assert_same(absorbed, plain, tolerance=0.01)


def test_a_very_skewed_mediator():
    generator, t, a, x, *_ = trial(0, 1000)
    data = pd.DataFrame({"T": t, "X": x, "M": np.exp(0.5 * t + a)})
    data["Y"] = generator.logistic(size=1000) < np.log(data.M) + 0.3 * t - 1
    found = warnings_of(data, ("M ~ T", "Y ~ T + M"), inference="delta")
    assert any("far from normal" in warning for warning in found)
    assert not warnings_of(data, ("log(M) ~ T", "Y ~ T + log(M)"), inference="delta")
    assert not warnings_of(data.assign(Y=data.M + x), ("M ~ T", "Y ~ T + M"), robust=True)
