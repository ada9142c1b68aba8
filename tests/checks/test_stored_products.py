"""A stored product of the treatment and a covariate: what the warning says is true."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, warnings_of

from pymediate import MediationError, MediationWarning, datasets

DELTA = {"inference": "delta", "treatment": "T"}


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, t = generator.uniform(-0.5, 1.5, 600), generator.integers(2, size=600)
    m = 0.5 * t + 0.3 * x + 0.5 * t * x + 0.3 * generator.normal(size=600)
    y = 0.3 * t + 0.4 * m + 0.4 * t * x + 0.3 * generator.normal(size=600)
    columns = {"T": t, "x": x, "M": m, "Y": y, "Tx": t * x, "R": np.tile(list("abc"), 200)}
    return pd.DataFrame(columns).assign(year=2000 + np.arange(600) % 30, k=np.tile([1, 2, 3], 200))


def warning_of(data, formulas, **arguments):
    [text] = [text for text in warnings_of(data, formulas, **arguments) if "as observed" in text]
    return text


def followed(text, formulas):
    """The formulas as the warning advises."""
    advice = text.split("write ")[1].replace(" and ", ", ")
    for term, column in re.findall(r"(\S+) in place of '(\w+)'", advice):
        formulas = [re.sub(rf"\b{column}\b", term, formula) for formula in formulas]
    return formulas


CUTOFF = {"T": lambda d: 1 * (d.x > 0.25), "Z": lambda d: d["T"] * (d.x - 0.25)}
SERIES = {"T": lambda d: 1 * (d.year >= 2012), "Z": lambda d: (d.year - 2011).clip(lower=0)}
SQUARE = {"Z2": lambda d: (d.Z**2).astype("float32")}


@pytest.mark.parametrize(
    ("columns", "terms", "at"),
    [
        ({}, "x + Tx", {"x": 0}),
        (CUTOFF, "x + Z", {"x": 0.25}),
        (CUTOFF | SQUARE, "x + I(x^2) + Z + Z2", {"x": 0.25}),
        (CUTOFF | SQUARE, "poly(x, 2) + Z + Z2", {"x": 0.25}),
        ({"x2": lambda d: d.x**2, "Z": lambda d: d.Tx**2}, "x + x2 + Tx + Z", {"x": 0}),
        (SERIES, "year + Z", {"year": 2011}),
        ({"Txc": lambda d: (d["T"] - 0.5) * (d.x - 0.5)}, "Txc + x", {"x": 0.5}),
        ({"Z": lambda d: d["T"] * (d.R == "b"), "Z3": lambda d: d["T"] * (d.R == "c")},
         "R + Z + Z3", {"R": "a"}),
        ({"Z": lambda d: d["T"] * (d.k == 1), "Z3": lambda d: d["T"] * (d.k == 3)},
         "C(k) + Z + Z3", {"k": 2}),
        ({"old": lambda d: d.x > 0.5, "Z": lambda d: d["T"] * ~d.old}, "old + Z", {"old": 1}),
        ({"U": lambda d: 1 - d["T"]}, "x + U:x", {"x": 0}),
    ],
)  # fmt: skip
def test_the_effects_are_where_the_warning_says(data, columns, terms, at):
    stored, formulas = data.assign(**columns), (f"M ~ T + {terms}", f"Y ~ T + M + {terms}")
    text, [(name, value)] = warning_of(stored, formulas, **DELTA), at.items()
    where = "the terms in 'Z" if "Z3" in terms else f"{name!r} is {value}. "
    assert f"they are those where {where}" in text
    advised, found = followed(text, formulas), fit(stored, formulas, **DELTA)
    columns = "estimate", "std_error"
    assert_same(found, fit(stored, advised, at=at, **DELTA), columns, tolerance=1e-4)
    assert not warnings_of(stored, advised, accept=["fixed_covariates"], **DELTA)
    assert "so the effects are not averages over that covariate" in found.to_markdown()


@pytest.mark.parametrize("method", ["simulation", "rmpw", "multiply_robust", "iv"])
def test_every_method_warns_of_it(data, method):
    formulas = "M ~ T + x", "Y ~ T + M + x + Tx"
    text = warning_of(data, formulas, method=method, randomized=True)
    advised = warnings_of(data, followed(text, formulas), method=method)
    assert not [text for text in advised if "as observed" in text]


def test_a_short_series(data):
    series = data[:24].assign(
        x=np.arange(24), T=lambda d: 1 * (d.x > 17), Tx=lambda d: d["T"] * (d.x - 17)
    )
    text = warning_of(series, ("M ~ T + x + Tx", "Y ~ T + M + x + Tx"), **DELTA)
    assert "they are those where 'x' is 17." in text


def test_no_warning_where_the_product_does_no_harm(data):
    formulas = "M ~ T + x + Tx", "Y ~ T*M + x + Tx"
    held = {"at": {"x": 0, "Tx": 0}, **DELTA}
    assert not warnings_of(data, formulas, **held)
    written = fit(data, ("M ~ T*x", "Y ~ T*M + T*x"), at={"x": 0}, **DELTA)
    assert_same(fit(data, formulas, **held), written)


def test_the_default_does_not_weight_on_it(data):
    formulas = "B ~ T + x + Tx", "Y ~ T*B + x + Tx"
    assert fit(data.assign(B=data.M > 0.5), formulas, draws=8).method == "simulation"


def test_in_a_trial_it_is_a_precision_covariate_and_stays_out_of_the_weights():
    trial = datasets.simulate(1000, mediator="logit", seed=0).data
    trial = trial.assign(TX=trial["T"] * trial["X"], site=trial.index // 50)
    formulas = "M ~ T + X", "Y ~ T*M + X + TX"
    named = fit(trial, formulas, method="rmpw", randomized=True)
    assert_same(fit(trial, formulas, randomized=True), named)
    [text] = warnings_of(trial, formulas, randomized=True, site="site", draws=16)
    assert "'TX' stays as observed" in text


@pytest.fixture(scope="module")
def cutoff():
    rng = np.random.default_rng(0)
    x, (first, second) = rng.uniform(-1, 1, 3000), rng.normal(size=(2, 3000))
    t = 1 * (x > 0)
    m = 0.5 * t + t * x + x**2 + first
    columns = {"T": t, "x": x, "x2": x**2, "Tx": t * x, "Tx2": t * x**2, "M": m}
    return pd.DataFrame(columns).assign(Y=0.6 * m + second)


def both(terms):
    return f"M ~ {terms}", f"Y ~ {terms} + M"


def test_a_stored_square_of_the_running_variable_is_no_product(cutoff):
    assert not warnings_of(cutoff, both("T + x + x2"), **DELTA)
    assert not warnings_of(cutoff.assign(x3=cutoff.x**3), both("T + x + x2 + x3"), **DELTA)


def test_a_parabola_on_each_side_names_one_point_and_its_advice_gives_the_same_effects(cutoff):
    stored = both("T + x + x2 + Tx + Tx2")
    [text] = warnings_of(cutoff, stored, **DELTA)
    assert "those where 'x' is 0." in text and "outside" not in text
    assert "write T*x in place of 'Tx' and T:I(x^2) in place of 'Tx2'." in text
    written = both("T + x + x2 + T*x + T:I(x^2)")
    [text] = warnings_of(cutoff, written, at={"x": 0}, **DELTA)
    assert "'x2' is computed from 'x', and stays as observed when that is set" in text
    written = both("T + x + I(x^2) + T*x + T:I(x^2)")
    assert not warnings_of(cutoff, written, at={"x": 0}, **DELTA)
    assert_same(fit(cutoff, written, at={"x": 0}, **DELTA), fit(cutoff, stored, **DELTA))


def test_a_slope_stored_for_each_arm_warns_without_its_covariate(cutoff):
    t = np.arange(len(cutoff)) % 2
    data = cutoff.assign(T=t, above=t * (cutoff.x + 2), below=(1 - t) * (cutoff.x + 2))
    [text] = warnings_of(data, both("T + above + below"), **DELTA)
    assert "'above' is zero throughout one arm of 'T'" in text
    assert not warnings_of(data, both("T*x"), **DELTA)
    assert_same(
        fit(data, both("T + above + below"), **DELTA), fit(data, both("T*x"), at={"x": -2}, **DELTA)
    )


def test_moderation_needs_the_product_in_the_formulas(cutoff):
    with pytest.raises(MediationError, match=r"Write T\*x in its place"):
        fit(cutoff, both("T + x + x2 + Tx"), **DELTA).moderation("x")
    slope = fit(cutoff, both("T*x + x2"), **DELTA).moderation("x").loc["acme"]
    assert abs(slope["estimate"] - 0.6) < 4 * slope["std_error"]


def test_a_benchmark_warns_of_its_stored_square(cutoff):
    with pytest.warns(MediationWarning, match="'x2' is computed from 'x'.*far too weak"):
        fit(cutoff, both("T + x + x2"), **DELTA).sensitivity(rho=[0], benchmarks=["x"])
    trial = cutoff.assign(T=cutoff.index % 2)
    with pytest.warns(MediationWarning, match="'x2' is computed from 'x'.*far too weak"):
        fit(trial, both("T + x + x2"), method="rmpw").weight_sensitivity(benchmarks=["x"])
    with pytest.warns(MediationWarning, match="'x2' is computed from 'x'.*moderation"):
        fit(trial, both("T*x + x2"), **DELTA).moderation("x")
    written = fit(cutoff, both("T + x + I(x^2)"), **DELTA)
    with warnings.catch_warnings(action="error"):
        written.sensitivity(rho=[0], benchmarks=["x"])
