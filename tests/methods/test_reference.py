"""Published and R-computed figures on JOBS II, NEWWS Riverside and Qin and Hong's file."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, fit
from scipy.special import ndtr

from pymediate import RMPW, Multisite


def run(name, data, **arguments):
    case = CASES[name]
    if "method_options" in case:
        arguments["method"] = RMPW(**case["method_options"])
    return fit(data, (case["mediator"], case["outcome"]), **{**case["arguments"], **arguments})


def assert_column(result, column, expected, tolerance):
    found = result.effects[column][list(expected)]
    np.testing.assert_allclose(found, list(expected.values()), rtol=0, atol=tolerance)


def assert_limits(low, high, expected):
    np.testing.assert_allclose([low, high], expected, rtol=0, atol=0.08 * np.ptp(expected))


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("jobs")])
def test_jobs_estimates(name, jobs):
    assert_column(
        run(name, jobs, draws=16), "estimate", CASES[name]["estimate"], CASES[name]["tolerance"]
    )


@pytest.mark.parametrize("name", [name for name in CASES if "interval" in CASES[name]])
def test_jobs_intervals(name, jobs):
    effects = run(name, jobs, draws=4000).effects
    for effect, limits in CASES[name]["interval"].items():
        if not (name == "jobs_probit_mediator" and effect.startswith("acme")):  # see the next test
            assert_limits(*effects.loc[effect, ["conf_low", "conf_high"]], limits)


@pytest.mark.parametrize(("effect", "arm"), [("acme_control", 0), ("acme_treated", 1)])
def test_r_is_wider_for_a_binary_mediator_by_the_noise_of_sampling_it(effect, arm, jobs):
    """R draws each person's mediator, where we sum over it. That noise gives R's limits."""
    result = run("jobs_probit_mediator", jobs, draws=8000)
    generator = np.random.default_rng(0)
    first, second = result.mediator_model, result.outcome_model
    a, b = (
        pd.DataFrame(
            generator.multivariate_normal(m.params, m.cov_params(), 8000), columns=m.params.index
        )
        for m in (first, second)
    )
    design = pd.DataFrame(first.model.exog, columns=a.columns)
    chances = [ndtr(a.to_numpy() @ design.assign(treat=t).to_numpy().T) for t in (0, 1)]
    sampled = [generator.random(p.shape) < p for p in chances]
    slope = b["job_dich"] + arm * b["treat:job_dich"]

    def limits(values):
        return np.quantile(
            slope * (values[1].mean(axis=1) - values[0].mean(axis=1)), [0.025, 0.975]
        )

    assert_limits(*result.effects.loc[effect, ["conf_low", "conf_high"]], limits(chances))
    assert_limits(*limits(sampled), CASES["jobs_probit_mediator"]["interval"][effect])


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("riverside")])
def test_riverside(name, riverside):
    case, result = CASES[name], run(name, riverside)
    assert_column(result, "estimate", case["estimate"], case["tolerance"])
    assert_column(result, "std_error", case["std_error"], 1e-5)
    assert_column(
        run(name, riverside, inference="naive"), "std_error", case["naive_std_error"], 1e-5
    )


def test_riverside_employment_rates(riverside):
    rates = run("riverside_adjusted", riverside).mediator_distribution().xs("1", level="mediator")
    assert rates["observed"].round(3).tolist() == [0.654, 0.395]
    np.testing.assert_allclose(rates["weighted"], rates["target"], atol=0.02)


def test_jobs_sensitivity(jobs):
    expected = json.loads((ROOT / "tests/reference/jobs-sensitivity.json").read_text())
    found = run("jobs_linear", jobs, draws=4000).sensitivity()
    curve = found.table.query("effect == 'acme'")
    np.testing.assert_allclose(curve["rho"], expected["rho"])
    np.testing.assert_allclose(curve["estimate"], expected["acme"], atol=1e-8)
    np.testing.assert_allclose(found.rho_zero["acme"], expected["rho_zero"], atol=1e-8)
    np.testing.assert_allclose(found.r2_models, [expected["r2_mediator"], expected["r2_outcome"]])
    for row, *limits in zip(
        curve.itertuples(), expected["conf_low"], expected["conf_high"], strict=True
    ):
        if (
            not -0.35 < row.rho < -0.05
        ):  # R's delta method is too narrow where the ACME crosses zero
            assert_limits(row.conf_low, row.conf_high, limits)


def test_jobs_zero_crossings_with_the_interaction(jobs):
    zeros = run("jobs_linear_interaction", jobs).sensitivity().rho_zero
    assert zeros[["acme_control", "acme_treated"]].round(2).tolist() == [-0.26, -0.19]


def test_multisite_file(multisite_file):
    """R MultisiteMediation 0.0.4."""
    formulas = "me ~ tr + x1 + x2 + x3 + x4", "y ~ tr*me"
    method = Multisite("equal", "random_intercept", "robust")
    result = fit(multisite_file, formulas, site="site", method=method, randomized=True, draws=16)
    assert_column(result, "estimate", {"ade_control": 2.15077, "acme_treated": 3.18219}, 0.005)
