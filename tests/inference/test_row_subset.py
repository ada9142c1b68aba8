"""Draws from a subset of the rows, against those from every row."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, mostly_slow
from scipy.special import expit
from survival_study import Design

from pymediate import datasets
from pymediate.inference import row_subset
from pymediate.inference.finite_differences import differences
from pymediate.inference.sandwich import model_root

FORMULAS = "M ~ T + X + Z + G", "Y ~ T*M + X + Z + G"
CASES = {
    "plain": ({}, {}),
    "rare levels": ({"rare": True}, {}),
    "weights": ({"rare": True}, {"weights": "w"}),
    "clusters": ({}, {"cluster": "c"}),
    "log link": ({"rare": True, "counts": True}, {"outcome_family": "poisson"}),
    "no effect": ({"a": 0, "b": 0}, {}),
    "no effect, log link": ({"a": 0, "b": 0, "counts": True}, {"outcome_family": "poisson"}),
    "held": ({}, {"at": {"X": 2}}),
}


def cohort(n, a=0.5, b=0.4, rare=False, counts=False):
    generator = np.random.default_rng(0)
    t, x, z = generator.integers(2, size=n), generator.exponential(size=n), generator.normal(size=n)
    g = generator.choice(list("abcd"), n, p=[0.6, 0.39, 0.007, 0.003] if rare else None)
    risk = 0.3 * x - 0.4 * z + (g == "d")
    m = a * t + 0.5 * risk + generator.normal(size=n)
    eta = 0.3 * t + b * m + risk - 1.5
    y = generator.poisson(np.exp(eta)) if counts else generator.binomial(1, expit(eta))
    columns = {"T": t, "M": m, "Y": y, "X": x, "Z": z, "G": g}
    return pd.DataFrame(columns).assign(w=generator.lognormal(size=n), c=np.arange(n) // 25)


def on_some_and_all(monkeypatch, table):
    """``table()`` as it is, where it must use a subset, and with every draw on every row."""
    used, call = [], row_subset._Expansion.__call__
    monkeypatch.setattr(row_subset._Expansion, "__call__", lambda *a: used.append(1) or call(*a))
    quick = table()
    assert used
    monkeypatch.setattr(row_subset, "_WORTHWHILE", np.inf)
    return quick, table()


def assert_limits_agree(quick, exact):
    pd.testing.assert_series_equal(quick["estimate"], exact["estimate"], check_exact=True)
    width = exact["conf_high"] - exact["conf_low"]
    for limit in ("conf_low", "conf_high"):
        assert (np.abs(quick[limit] - exact[limit]) <= 0.01 * width + 1e-12).all()


def plain_effects(frame):
    return frame[~frame.index.get_level_values(-1).str.startswith("prop")]


@pytest.mark.parametrize("case", CASES)
def test_limits_move_by_under_a_hundredth_of_their_width(case, monkeypatch):
    shape, arguments = CASES[case]
    data = cohort(6000, **shape)

    def table():
        result = fit(data, FORMULAS, **arguments)
        return pd.concat([plain_effects(result.effects), result.means])

    assert_limits_agree(*on_some_and_all(monkeypatch, table))


@pytest.mark.parametrize("measure", mostly_slow(["risk", "rmst"], ["risk"]))
def test_so_do_those_of_a_survival_outcome(measure, monkeypatch):
    data = Design("gaussian").sample(0, 500)
    tables = on_some_and_all(
        monkeypatch, lambda: Design("gaussian").fit(data, measure=measure).effects
    )
    assert_limits_agree(*map(plain_effects, tables))


@pytest.mark.parametrize("case", mostly_slow(list(CASES), ["weights"]))
def test_so_do_those_of_the_sensitivity_band(case, monkeypatch):
    shape, arguments = CASES[case]
    result = fit(cohort(4000, **shape), FORMULAS, **arguments)

    def table():
        return plain_effects(result.sensitivity().table.set_index(["rho", "effect"]))

    quick, exact = on_some_and_all(monkeypatch, table)
    assert_limits_agree(quick, exact)
    pd.testing.assert_frame_equal(quick.loc[0.0], plain_effects(result.effects)[quick.columns])


@pytest.mark.parametrize(
    ("mediator", "outcome"),
    mostly_slow(
        [("poisson", "logit"), ("gamma", "logit"), ("multinomial", "ordered_logit")],
        [("multinomial", "ordered_logit")],
    ),
)
def test_other_families(mediator, outcome, monkeypatch):
    data = datasets.simulate(2500, mediator=mediator, outcome=outcome, seed=0).data

    def table():
        return plain_effects(fit(data, mediator_family=mediator, outcome_family=outcome).effects)

    assert_limits_agree(*on_some_and_all(monkeypatch, table))


def test_moderation_and_controlled_effects(monkeypatch):
    result = fit(cohort(6500), FORMULAS)

    def table():
        return pd.concat([result.moderation("Z"), result.controlled_direct([0, 1])])

    assert_limits_agree(*on_some_and_all(monkeypatch, table))


def test_a_subset_that_fails_its_check_is_enlarged():
    estimator = fit(cohort(6000, rare=True), FORMULAS, inference="delta")._fit.first.estimator
    search = row_subset.SubsetSearch(estimator, model_root(estimator))
    sizes = [
        len(search.smallest(lambda over: lambda c: estimator.shifted(c, over), 8, tolerance))
        for tolerance in (1, 0.003, 0)
    ]
    assert sizes[0] < sizes[1] < sizes[2] == 6000


@pytest.mark.parametrize(
    ("mediator", "outcome", "formulas"),
    [
        ("gaussian", "logit", ("M ~ T*X", "Y ~ T*M + X + I(X^2)")),
        ("multinomial", "ordered_probit", ("M ~ T + X + I(X^2)", "Y ~ T + M*X + I(X^3)")),
        ("ordered_logit", "multinomial", ("M ~ T + X", "Y ~ 0 + C(T) + M + X")),
        ("gamma", "poisson", ("M ~ T + X + I(2*X)", "Y ~ T + log(M) + X + offset(X/9)")),
    ],
)
def test_the_chain_rule_gives_the_slopes_of_plain_differences(mediator, outcome, formulas):
    data = datasets.simulate(400, mediator=mediator, outcome=outcome, seed=0).data
    families = {"mediator_family": mediator, "outcome_family": outcome}
    result = fit(data, formulas, inference="delta", method="simulation", **families)
    estimator = getattr(result, "_first", result)._fit.first.estimator
    steps = np.full(len(estimator.jacobian), 1e-5)
    plain = (differences(estimator.shifted, steps) + differences(estimator.shifted, -steps)) / 2
    np.testing.assert_allclose(estimator.jacobian, plain, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_ratios_where_a_few_rows_make_the_mean(seed, monkeypatch):
    generator, n = np.random.default_rng(seed), 4000
    data = pd.DataFrame({"T": generator.integers(2, size=n), "L": generator.lognormal(size=n)})
    data["M"] = 0.4 * data["T"] + 0.2 * data["L"] + generator.normal(size=n)
    data["Y"] = generator.gamma(2, np.exp(0.3 * data["M"] + 0.2 * data["L"]))
    data["w"], formulas = generator.lognormal(size=n), ("M ~ T + L", "Y ~ T*M + L")

    def table():
        return fit(data, formulas, outcome_family="gamma", weights="w").tidy(scale="ratio")

    quick = table()
    monkeypatch.setattr(row_subset, "_WORTHWHILE", np.inf)
    assert_limits_agree(quick, table())
