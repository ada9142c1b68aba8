"""Sensitivity to rho against data with correlated errors."""

from copy import copy
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from band_study import curve_at_truth, truth
from common import covers
from helpers import FORMULAS, MAIN, assert_rate, fit, mostly_slow, z_scores
from scipy import special, stats

from pymediate import RMPW, MediationError, MediationWarning, datasets
from pymediate.inference.sandwich import model_root
from pymediate.sensitivity import both_discrete

MEDIATORS = ["gaussian", "logit", "probit", "ordered_logit", "ordered_probit"]
PAIRINGS = list(product(MEDIATORS, ["gaussian", "logit", "probit"]))


def modelled(data, mediator, outcome, **arguments):
    return fit(data, mediator_family=mediator, outcome_family=outcome, **arguments)


def at(found, rho):
    return found.table[np.isclose(found.table["rho"], rho)].set_index("effect").drop(columns="rho")


@pytest.mark.parametrize("inference", ["quasi_bayes", "bootstrap", "bca", "delta"])
@pytest.mark.parametrize(("mediator", "outcome"), [PAIRINGS[j] for j in (0, 1, 2, 3, 5, 12, 13)])
def test_at_zero_the_curve_and_its_band_are_the_fit(mediator, outcome, inference):
    data = datasets.simulate(800, mediator=mediator, outcome=outcome, seed=0).data
    result = modelled(data, mediator, outcome, inference=inference, draws=64)
    found = at(result.sensitivity(), 0)
    pd.testing.assert_frame_equal(found, result.effects[found.columns], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"robust": True}, {"cluster": "g"}, {"weights": "w"}, {"at": {"X": 1}}]
)
@pytest.mark.parametrize(("mediator", "outcome"), [PAIRINGS[j] for j in (0, 1, 3, 4)])
def test_the_fits_options_carry_over(mediator, outcome, options):
    data = datasets.simulate(300, mediator=mediator, outcome=outcome, seed=0).data
    result = modelled(
        data.assign(g=np.arange(300) // 6, w=np.linspace(0.5, 2, 300)),
        mediator,
        outcome,
        draws=64,
        **options,
    )
    found = at(result.sensitivity(), 0)
    pd.testing.assert_frame_equal(found, result.effects[found.columns], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("mediator", "outcome"), [PAIRINGS[j] for j in (0, 1, 3, 4)])
@pytest.mark.usefixtures("variances_over_n")
def test_integer_weights_give_the_estimates_of_repeated_rows(mediator, outcome):
    data = datasets.simulate(300, mediator=mediator, outcome=outcome, seed=0).data.assign(
        w=np.tile([1, 2, 5], 100)
    )
    weighted = modelled(data, mediator, outcome, weights="w", inference="delta").sensitivity()
    repeated = modelled(
        data.loc[data.index.repeat(data["w"])], mediator, outcome, inference="delta"
    ).sensitivity()
    np.testing.assert_allclose(weighted.rho_zero, repeated.rho_zero, atol=1e-6)


# One pairing for each of the four kinds of curve.
EACH_CURVE = list(product(["gaussian", "probit"], repeat=2))


@pytest.mark.parametrize("rho", mostly_slow([-0.4, 0.5], [0.5]))
@pytest.mark.parametrize(("mediator", "outcome"), mostly_slow(PAIRINGS, EACH_CURVE))
def test_the_curve_at_the_true_rho_recovers_the_truth(mediator, outcome, rho):
    study = datasets.simulate(8000, mediator=mediator, outcome=outcome, rho=rho, seed=0)
    result = modelled(study.data, mediator, outcome, inference="delta")
    found = at(result.sensitivity(rho), rho).loc[MAIN]
    errors = (found["conf_high"] - found["conf_low"]) / 3.92
    assert (np.abs(found["estimate"] - study.truth[MAIN]) < 4 * errors).all()
    assert z_scores(result, study.truth).max() > 4  # which the fit itself misses


def test_a_nonlinear_mediator_term_and_another_contrast():
    generator = np.random.default_rng(0)
    t, (e1, e2) = generator.uniform(0, 4, 20000), generator.normal(size=(2, 20000))
    m = 0.5 * t + e1
    data = pd.DataFrame({"T": t, "M": m, "Y": 0.3 * t + 0.4 * m**2 + 0.5 * e1 + np.sqrt(0.75) * e2})
    result = fit(data, ("M ~ T", "Y ~ T + M + I(M^2)"), treatment="T", contrast=(1, 3))
    found = at(result.sensitivity([0.5]), 0.5)["estimate"]
    np.testing.assert_allclose(found[["acme", "ade"]], [0.4 * (1.5**2 - 0.5**2), 0.6], atol=0.05)


@pytest.mark.parametrize(("mediator", "outcome"), mostly_slow(EACH_CURVE, EACH_CURVE[:1]))
@pytest.mark.slow
def test_the_band_covers(mediator, outcome):
    cases = [(mediator, outcome, "structural", (-0.4, 0.4)[seed % 2]) for seed in range(60)]
    tables = [curve_at_truth(seed, case, 400, draws=200)[1] for seed, case in enumerate(cases)]
    for effect in ("acme_treated", "ade_control"):
        pairs = zip(tables, cases, strict=True)
        assert_rate([covers(table.loc[effect], truth(case)[effect]) for table, case in pairs])


@pytest.mark.parametrize(
    ("mediator", "outcome"),
    mostly_slow([PAIRINGS[j] for j in (0, 2, 6, 8, 12)], [PAIRINGS[0], PAIRINGS[6]]),
)
def test_simulated_and_resampled_bands_agree(mediator, outcome):
    data = datasets.simulate(1500, mediator=mediator, outcome=outcome, rho=0.6, seed=1).data
    bands = [
        at(modelled(data, mediator, outcome, inference=kind, draws=1000).sensitivity(0.6), 0.6).loc[
            MAIN
        ]
        for kind in ("quasi_bayes", "bootstrap")
    ]
    widths = [band["conf_high"] - band["conf_low"] for band in bands]
    np.testing.assert_allclose(*widths, rtol=0.17)


def test_feasible_gls_by_hand():
    data = datasets.simulate(800, mediator="probit", seed=0).data
    first, rho = smf.probit(FORMULAS[0], data).fit(disp=0), 0.6
    eta, sign = first.fittedvalues, 2 * data["M"] - 1
    mills = sign * stats.norm.pdf(eta) / special.ndtr(sign * eta)
    weights, sd = 1 / (1 - rho**2 * mills * (mills + eta)), 1.0
    for _ in range(60):
        second = smf.wls(
            FORMULAS[1], data.assign(Y=data["Y"] - rho * sd * mills), weights=weights
        ).fit()
        sd = np.sqrt(second.scale)
    moved = np.mean(first.predict(data.assign(T=1)) - first.predict(data.assign(T=0)))
    found = at(modelled(data, "probit", "gaussian").sensitivity(rho), rho)
    assert found.loc["acme_control", "estimate"] == pytest.approx(second.params["M"] * moved)


@pytest.mark.parametrize("mediator", ["logit", "ordered_probit"])
def test_with_a_discrete_pair_the_draws_follow_the_exact_inversion(mediator):
    data = datasets.simulate(400, mediator=mediator, outcome="probit", seed=0).data
    analysis = modelled(data, mediator, "probit", method="simulation", draws=2)._fit.first
    model_based, rhos = analysis.estimator, np.array([-0.9, -0.4, 0.3, 0.9])
    curve, root = (
        both_discrete.BothDiscreteCurve(analysis.sample, model_based, rhos),
        model_root(model_based),
    )
    changes = np.random.default_rng(1).normal(size=(16, len(root))) @ root
    exact = []
    for change in changes:
        moved = copy(model_based)
        moved.models = moved.regressions = [
            replace(model, params=params[0])
            for model, params in zip(
                model_based.models, model_based.changed(change[None]), strict=True
            )
        ]
        moved.estimate = moved.compute(None)[0]
        exact.append(both_discrete.BothDiscreteCurve(analysis.sample, moved, rhos).estimate)

    def errors(bend):
        gaps = (curve.shifted(changes) + bend - exact) @ curve.contrasts
        return np.sqrt(np.mean(gaps**2, axis=0)) / (exact @ curve.contrasts).std(axis=0)

    assert errors(0).max() > 0.15
    bend = both_discrete.Curvature(curve, curve.every_row)
    assert errors(bend(changes) - bend(0 * changes[:1])).max() < 0.02
    assert errors(curve.refinement(changes)).max() < 0.03


@pytest.mark.parametrize(("mediator", "outcome"), [PAIRINGS[j] for j in (0, 1, 3, 4)])
def test_roots_and_ranges_are_exact_whatever_the_grid(mediator, outcome):
    data = datasets.simulate(1000, mediator=mediator, outcome=outcome, seed=0).data
    result = modelled(data, mediator, outcome, draws=200)
    found = result.sensitivity([0.1])
    zero = found.rho_zero["acme"]
    low, high = found.covers_zero.set_index("effect").loc["acme"]
    again = result.sensitivity([low, zero, high])
    assert low < zero < high
    assert at(again, zero).loc["acme", "estimate"] == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(
        [at(again, low).loc["acme", "conf_low"], at(again, high).loc["acme", "conf_high"]],
        0,
        atol=1e-4,
    )
    assert found.r2_zero.loc["acme", "total"] == pytest.approx(
        zero**2 * (1 - found.r2_models).prod()
    )
    assert f"{zero:.1%} of the remaining variance of both M and Y" in " ".join(
        found.summary().split()
    )


def test_a_benchmark_has_the_rho_that_leaving_it_out_would_cause():
    data = datasets.simulate(5000, interaction=False, seed=0).data
    full = fit(data, ("M ~ T + X", "Y ~ T + M + X"))
    found = full.sensitivity(benchmarks="X").benchmarks.loc["X"]
    partial = 1 - smf.ols("M ~ T + X", data).fit().ssr / smf.ols("M ~ T", data).fit().ssr
    assert found["r2_mediator"] == pytest.approx(partial)
    undone = at(fit(data, ("M ~ T", "Y ~ T + M")).sensitivity(found["rho"]), found["rho"])
    slope = undone.loc["acme", "estimate"] / smf.ols("M ~ T", data).fit().params["T"]
    assert slope == pytest.approx(full.outcome_model.params["M"])


def test_terms_that_only_the_mediator_formula_has_warn(linear):
    data = linear.assign(M=linear["M"] + linear["T"] * linear["X"])
    with pytest.warns(MediationWarning, match="leaves out 'T:X'"):
        fit(data, ("M ~ T*X", FORMULAS[1])).sensitivity()
    assert (
        "leaves out" not in fit(data, ("M ~ T*X", "Y ~ T*(M + scale(X))")).sensitivity().summary()
    )


def test_an_rmpw_fit_gets_its_counterpart(binary):
    result = fit(binary)
    found = result.sensitivity()
    pd.testing.assert_frame_equal(found.table, fit(binary, method="simulation").sensitivity().table)
    assert "model-based counterpart" in " ".join(found.summary().split())
    marks = [line.get_ydata()[0] for line in found.plot()[1].lines if line.get_marker() == "*"]
    assert marks == [result.effects.loc["acme_treated", "estimate"]]
    with pytest.warns(MediationWarning, match="leaves out 'X'"):
        fit(binary, ("M ~ T + X", "Y ~ T*M")).sensitivity()


def test_what_it_cannot_treat(linear):
    counts = datasets.simulate(300, mediator="poisson", seed=0).data
    for result in [
        fit(counts, mediator_family="poisson"),
        fit(linear, quantile=0.5, draws=8),
        fit(linear, method="iv"),
        fit(linear.assign(L=linear["X"] ** 2), method=RMPW(post_treatment=["L"])),
    ]:
        with pytest.raises(MediationError, match="treats the mean of any outcome"):
            result.sensitivity()
    with pytest.raises(MediationError, match="strictly between"):
        fit(linear).sensitivity([0, 1])
    with pytest.raises(MediationError, match="not a covariate"):
        fit(linear).sensitivity(benchmarks=["x"])
