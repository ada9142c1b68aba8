"""A confounder that the mediator formula holds and the outcome formula lacks."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, assert_recovers, fit, sizes, warnings_of

OUTCOMES = {
    "gaussian": ("Y", {}),
    "logit": ("event", {}),
    "ordinal": ("grade", {"outcome_family": "ordered_logit"}),
    "multinomial": ("grade", {"outcome_family": "multinomial"}),
    "share": ("cbind(grade, rest)", {}),
    "median": ("Y", {"quantile": 0.5}),
    "cox": ("Surv(time, ended)", {"horizon": 1}),
    "weibull": ("Surv(time, ended)", {"horizon": 1, "outcome_family": "weibull"}),
}


def sample(seed, rows=1200):
    """X confounds, V moves the mediator alone, and P the outcome alone. The ACME is 0.5."""
    generator = np.random.default_rng(seed)
    x, v, p, first, second = generator.normal(size=(5, rows))
    t = generator.integers(2, size=rows)
    m = t + 0.6 * x + 0.4 * x**2 + v + first
    eta = 0.3 * t + 0.5 * m + 0.6 * x + 0.4 * x**2 + 0.4 * p - 1
    latent, time = eta + generator.logistic(size=rows), generator.exponential(np.exp(-eta))
    columns = {"Y": eta + second, "event": latent > 0, "grade": np.digitize(latent, [-1, 1])}
    columns |= {"time": np.minimum(time, 2), "ended": time < 2, "g": np.arange(rows) % 60}
    columns["rest"] = 2 - columns["grade"]
    return pd.DataFrame({"T": t, "M": m, "X": x, "V": v, "P": p, **columns})


def left_out(data, mediator, outcome, kind="gaussian"):
    left, arguments = OUTCOMES[kind]
    formulas = f"M ~ T + {mediator}", f"{left} ~ T + M + {outcome}"
    found = warnings_of(data, formulas, draws=50, **arguments)
    return " ".join(text for text in found if "The outcome formula leaves out" in text)


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_confounder_is_named_and_an_instrument_is_not(kind):
    assert "leaves out 'X', which predicts" in left_out(sample(0), "X", "P", kind)
    assert not left_out(sample(0), "X + I(X^2) + V", "X + I(X^2) + P", kind)


@pytest.mark.parametrize("groups", ["", " + (1 | g)", " | g"])
def test_a_curve_is_named(groups):
    assert "leaves out 'I(X ** 2)'" in left_out(sample(0), f"X + I(X^2){groups}", f"X{groups}")


def test_a_factor_with_many_small_levels():
    data = sample(0).assign(g=np.arange(1200) // 6)
    shared = np.random.default_rng(1).normal(size=200)[data["g"]]
    data = data.assign(M=data["M"] + shared, Y=data["Y"] + 1.5 * shared)
    assert "'C(g)'" in left_out(data, "X + I(X^2) + C(g)", "X + I(X^2)")


def test_a_confounder_of_a_mediator_that_belongs_to_the_groups():
    data = sample(0).assign(g=np.arange(1200) // 6)
    trait, own = np.random.default_rng(1).normal(size=(2, 200))[:, data["g"]]
    data = data.assign(Z=trait, M=trait + own, Y=data["Y"] + 0.5 * own + 1.5 * trait)
    assert "'Z'" in left_out(data, "Z", "X + (1 | g)")


@pytest.mark.parametrize("groups", [" + (1 | g)", " | g"])
def test_few_groups(groups):
    data = sample(0).assign(g=np.arange(1200) % 8)
    assert "'X'" in left_out(data, f"X{groups}", f"P{groups}")


def test_groups_that_only_the_mediator_formula_absorbs():
    data = sample(0).assign(year=np.arange(1200) // 30)
    shared = np.random.default_rng(1).normal(size=40)[data["year"]]
    data = data.assign(M=data["M"] + 2 * shared, Y=data["Y"] + 4 * shared)
    mediator, outcome = "M ~ T + X + I(X^2) | g + year", "Y ~ T + M + X + I(X^2) | g"
    assert "End the outcome formula with '+ year'" in " ".join(
        warnings_of(data, (mediator, outcome))
    )
    advised = fit(data, (mediator, f"{outcome} + year"))
    assert_recovers(advised, pd.Series({"acme_treated": 0.5, "ade_control": 0.3, "total": 0.8}))


def test_a_moderator_of_the_treatment():
    data = sample(0).assign(
        M=lambda d: d.eval("M + 2 * T * P"), Y=lambda d: d.eval("Y + 2 * T * P")
    )
    assert "'T:P'" in left_out(data, "X + I(X^2) + T*P", "X + I(X^2) + P")


def test_a_confounder_of_the_treatment_alone():
    data = sample(0).assign(T=lambda d: 1 * (d["P"] + np.sin(d.index) > 0))
    assert "'P'" in left_out(data, "X + I(X^2) + P", "X + I(X^2)")


def test_a_median_with_heavy_tails():
    data = sample(0).assign(Y=lambda d: d["Y"] + np.random.default_rng(1).standard_cauchy(1200))
    assert "'X'" in left_out(data, "X", "P", "median")


@pytest.mark.parametrize("count", sizes(20, 400))
@pytest.mark.parametrize("kind", ["gaussian", "logit"])
def test_terms_that_do_not_confound_seldom_warn(kind, count):
    terms = "X + I(X^2) + V + P", "X + I(X^2)"
    assert_rate([bool(left_out(sample(seed, 500), *terms, kind)) for seed in range(count)], 0.01)
