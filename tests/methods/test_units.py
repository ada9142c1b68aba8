"""A column's unit and origin, and the order of the rows, change only what they should."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit, sizes, warnings_of
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pymediate import MediationError, Multisite
from pymediate.report.tables.cells import formatter

ROWS = 300
M, B, Y, YB = "M ~ T + X", "B ~ T + X", "Y ~ T*M + X", "Y ~ T*B + X"
TIMED = "Surv(time, event) ~ T*B + X"
# The formulas, the arguments, and the views beyond the effects that are compared.
CASES = {
    "linear": (M, Y, {"weights": "w"}, "standardized four_way moderation sensitivity"),
    "additive": ("M ~ T*X + W", "Y ~ T + M + X + W", {"inference": "delta"}, "moderation"),
    "with a warning": (M, "Y ~ T + M + X + N", {"randomized": True}, ""),
    "stored product": ("M ~ T + X + TX", "Y ~ T + M + X + TX", {}, ""),
    "subgroups": (M, Y, {"by": "B", "inference": "delta"}, "differences"),
    "dose": ("M ~ D + X", "Y ~ D*M + X", {"treatment": "D", "contrast": (0, 1)}, "standardized"),
    "logit": (M, "ill ~ T*M + X", {}, "four_way sensitivity"),
    "ordinal": (M, "grade ~ T + M + X", {"outcome_family": "ordered_probit"}, ""),
    "counts": (M, "count ~ T + M + X", {"outcome_family": "poisson"}, ""),
    "gamma": (B, "cost ~ T*B + X", {"outcome_family": "gamma"}, "standardized"),
    "smooth": (M, "Y ~ T + s(M, k=5) + X", {"inference": "delta"}, ""),
    "quantile": (M, Y, {"quantile": 0.5, "cluster": "g", "inference": "bootstrap"}, ""),
    "several": ([M, "N ~ T + M + X"], "Y ~ T*M + N + X", {}, "standardized"),
    "random": (f"{M} + (1 | g)", f"{Y} + (1 | g)", {}, ""),
    "absorbed": (f"{M} | g", f"{Y} | g", {}, ""),
    "cox": (M, "Surv(time, event) ~ T + M + X", {"horizon": 1.0}, ""),
    "weibull": (B, TIMED, {"horizon": 1.0, "measure": "rmst", "outcome_family": "weibull"}, ""),
    "rmpw": (M, Y, {"method": "rmpw", "weights": "w", "inference": "two_step"}, "standardized"),
    "rmpw survival": (B, TIMED, {"method": "rmpw", "horizon": 1.0, "cluster": "g"}, ""),
    "multisite": (M, Y, {"site": "g"}, "standardized"),
    "pooled sites": (B, YB, {"site": "g", "method": Multisite(propensity="pooled")}, ""),
    "multiply robust": (M, Y, {"method": "multiply_robust", "inference": "delta"}, ""),
    "iv": (M, Y, {"method": "iv"}, "standardized"),
}
SHIFTED, POSITIVE = ["Y", "M", "N", "X", "W", "D"], ["cost", "time", "w"]
UNITS = st.fixed_dictionaries(dict.fromkeys(SHIFTED + POSITIVE, st.sampled_from([1e12, 1e-12, 1])))
SHIFTS = st.fixed_dictionaries(dict.fromkeys(SHIFTED, st.sampled_from([1000, -30, 0])))


@cache
def table():
    generator, g = np.random.default_rng(0), np.arange(ROWS) % 15
    x, w, e1, e2, e3, e4 = generator.normal(size=(6, ROWS))
    u, v = 0.5 * generator.normal(size=(2, 15))[:, g]
    t, d = 1 * (0.4 * x + generator.logistic(size=ROWS) > 0), 0.4 * x + e1
    b = 1 * (0.6 * t + 0.4 * x + generator.logistic(size=ROWS) > 0)
    m = 0.5 * t + 0.3 * d + 0.4 * x + u + e2
    n = t + 0.3 * m + e3
    eta = 0.3 * t + 0.2 * d + (0.4 + 0.2 * t) * m + 0.3 * x + 0.3 * n + 0.4 * b + v
    latent, time = eta + generator.logistic(size=ROWS), generator.exponential(np.exp(-eta / 2))
    end = generator.exponential(3, ROWS)
    return pd.DataFrame(
        {"g": g, "T": t, "D": d, "X": x, "W": w, "M": m, "N": n, "B": b, "Y": eta + e4}
        | {"ill": 1 * (latent > 0.5), "grade": np.digitize(latent, [0, 1.5])}
        | {"count": generator.poisson(np.exp(eta / 3)), "cost": generator.gamma(3, np.exp(eta / 3))}
        | {"time": np.minimum(time, end), "event": time < end, "w": generator.uniform(1, 3, ROWS)}
    )


def in_units(frame, unit):
    """Proportions and p-values have no unit."""
    frame = frame.set_index("effect") if "effect" in frame else frame
    is_share = frame.index.get_level_values("effect").str.startswith("prop")
    measured = frame.filter(["estimate", "std_error", "conf_low", "conf_high"])
    return np.hstack([measured / np.where(is_share, 1, unit)[:, None], frame.filter(["p_value"])])


def reported(case, units, shifts, order):
    """Each view in the original units, and the warnings and the summary without their numbers."""
    mediator, outcome, arguments, names = CASES[case]

    def moved(name, value):
        return units.get(name, 1) * (value + shifts.get(name, 0))

    data = table().assign(**{name: moved(name, table()[name]) for name in units})
    data = data.assign(TX=data["T"] * data["X"]).iloc[order]
    arguments, unit = dict(arguments), units.get(outcome.split()[0], 1)
    if "contrast" in arguments:
        arguments["contrast"] = tuple(moved("D", value) for value in arguments["contrast"])
    if "horizon" in arguments:
        arguments["horizon"] = moved("time", arguments["horizon"])
        unit = units.get("time", 1) if "measure" in arguments else 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(data, (mediator, outcome), draws=20, **arguments)
    views = {
        "effects": lambda: in_units(result.effects, unit),
        "standardized": lambda: in_units(result.tidy(scale="standardized"), 1),
        "four_way": lambda: in_units(result.four_way(moved("M", 1)), unit),
        "moderation": lambda: in_units(result.moderation("X"), unit / units.get("X", 1)),
        "differences": lambda: in_units(result.differences(), unit),
        "sensitivity": lambda: in_units(result.sensitivity(rho=[-0.3, 0.3]).table, unit),
    }
    texts = [*(str(one.message) for one in caught), str(result.summary())]
    words = [re.findall("[A-Za-z]{2,}", text) for text in texts]
    return {name: views[name]() for name in ["effects", *names.split()]}, words


@cache
def original(case):
    return reported(case, {}, {}, slice(None))


@pytest.mark.parametrize("examples", sizes(2, 25))
@pytest.mark.parametrize("case", CASES)
def test_units_origins_and_order(case, examples):
    @settings(max_examples=examples, phases=["generate"])
    @example(dict.fromkeys(SHIFTED + POSITIVE, 1e-12), {}, 1)
    @given(UNITS, SHIFTS, st.integers(0, 99))
    def check(units, shifts, seed):
        if case == "stored product":  # whose meaning depends on the covariate's origin
            shifts = {**shifts, "X": 0}
        order = np.random.default_rng(seed).permutation(ROWS)
        (views, words), (expected, expected_words) = (
            reported(case, units, shifts, order),
            original(case),
        )
        for name, view in views.items():
            np.testing.assert_allclose(view, expected[name], rtol=1e-4, atol=1e-6, err_msg=name)
        assert words == expected_words

    check()


def test_the_multisite_splines_do_not_depend_on_a_distant_origin():
    data = pd.concat([table(), table().assign(g=table()["g"] + 15, Y=table()["N"])])
    far, near = (fit(d, site="g", draws=8) for d in (data.assign(X=data["X"] + 1e7), data))
    np.testing.assert_allclose(far.effects["estimate"], near.effects["estimate"], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("mediator", "method"), [("M ~ T*Z", "simulation"), ("M ~ T + Z", "rmpw")])
def test_a_covariate_that_one_arm_lacks_is_refused_in_any_unit(mediator, method, unit):
    data = table().assign(Z=lambda d: unit * d["W"] * (1 - d["T"]) * (d["X"] > 0))
    with pytest.raises(MediationError, match="not identified"):
        fit(data, (mediator, Y), method=method, randomized=True)


@pytest.mark.parametrize("unit", [1e-14, 1, 1e14])
def test_a_covariate_that_the_outcome_lacks_warns_in_any_unit(unit):
    data = table().assign(Y=lambda d: unit * (d["Y"] + 2 * d["X"]))
    assert any("leaves out 'X'" in text for text in warnings_of(data, (M, "Y ~ T + M")))


def test_a_step_that_rounding_swallows_warns_and_its_advice_is_one_sd():
    formulas, large = ("M ~ D + X", "Y ~ D + M + X"), table().assign(D=lambda d: d["D"] * 1e14)
    [text] = warnings_of(large, formulas, treatment="D")
    contrast = tuple(map(float, re.search(r"contrast=\((.*), (.*)\)", text).groups()))
    found = fit(large, formulas, treatment="D", contrast=contrast).effects["estimate"]
    expected = fit(table(), formulas, treatment="D").effects["estimate"]
    assert found["acme"] == pytest.approx(expected["acme"] * table()["D"].std(), rel=1e-5)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (5.83124e11, 2e10, "5.83e+11"),
        (5.83124e11, 2e8, "5.8312e+11"),
        (5.83124e-9, 2e-12, "5.8312e-09"),
    ],
)
def test_an_exponent_keeps_the_digits_that_the_error_deserves(value, error, shown):
    assert formatter([error])(value) == shown
