"""The mixed and absorbed fits against statsmodels, mixedlm, dummies and repeated groups."""

import warnings

import mixedlm
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, mostly_slow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from pymediate.design.sampling import Grouping
from pymediate.fitting.multilevel import absorbed, maximum
from pymediate.fitting.multilevel.mixedlm_start import mixedlm_fit


def schools(seed=0, count=24, family="gaussian"):
    """Unequal classes ``c`` in schools ``s``, crossed with raters ``r``."""
    generator = np.random.default_rng(seed)
    s = np.repeat(np.arange(count), generator.integers(8, 30, count))
    c, r, t = (generator.integers(n, size=len(s)) for n in (3, 9, 2))
    x, m, noise = generator.standard_normal((3, len(s)))
    u = generator.standard_normal((6, count))
    eta = 0.4 * (t + m) + 0.7 * u[0, s] + (0.3 + 0.5 * u[1, s] + 0.2 * u[0, s]) * x
    eta += 0.6 * u[2 + c, s] + 0.5 * generator.standard_normal(9)[r] + 0.6 * u[5, s] * t
    y = {
        "gaussian": 50 + 20 * (eta + noise),
        "poisson": generator.poisson(np.exp(eta / 2) * (1 + t)),
    }.get(family, 1 * (eta + noise > 0))
    return pd.DataFrame({"s": s, "c": c, "r": r, "T": t, "X": x + 3, "M": m, "Y": y, "e": 1.0 + t})


def outcome_fit(data, terms, family="gaussian", **arguments):
    formulas = "M ~ T + X", f"Y ~ T + M + X {terms}"
    return fit(data, formulas, outcome_family=family, **{"inference": "delta", **arguments})


def outcome_model(result):
    return result._fit.first.estimator.outcome_model


def test_reml_equals_statsmodels():
    data = schools()
    result = outcome_fit(data, "+ (1 + X | s)")
    peer = smf.mixedlm("Y ~ T + M + X", data, groups="s", re_formula="~X").fit(
        method="bfgs", gtol=1e-8
    )
    found = result.coefficients().loc["outcome"]
    np.testing.assert_allclose(found["estimate"], peer.fe_params, rtol=1e-3)
    np.testing.assert_allclose(found["std_error"], peer.bse_fe, rtol=0.01)
    sds = result.random_effects["sd"].dropna()
    np.testing.assert_allclose(sds, np.sqrt([*np.diag(peer.cov_re), peer.scale]), rtol=2e-3)
    correlation = peer.cov_re.iloc[0, 1] / np.sqrt(np.prod(np.diag(peer.cov_re)))
    assert result.random_effects["correlation"].dropna().item() == pytest.approx(
        correlation, abs=2e-3
    )


STRUCTURES = [
    ("gaussian", "+ (1 | s/c)"),
    ("gaussian", "+ (1 + T + X | s) + (1 | r)"),
    ("gaussian", "+ (1 + X || s) + (1 + T | s:c)"),
    ("logit", "+ (1 | s)"),
    ("logit", "+ (1 | s) + (1 | r)"),
    ("poisson", "+ (1 + X | s) + offset(log(e))"),
    ("poisson", "+ (1 | s) + offset(log(e))"),
]


@pytest.mark.parametrize(("family", "terms"), STRUCTURES)
def test_the_library_and_the_resamples_maximise_one_likelihood(family, terms):
    found = outcome_model(outcome_fit(schools(family=family), terms, family)).population
    library = mixedlm_fit(found.maximum.criterion)[None]
    errors = np.sqrt(np.diag(found.slopes.T @ found.covariance @ found.slopes))
    assert (np.abs(found(library) - found(found.maximum.params[None])) < 0.02 * errors + 1e-4).all()


@pytest.mark.parametrize("terms", mostly_slow(["(1 | s)", "(1 + X | s)"], []))
def test_probit_equals_the_library(terms):
    data = schools(family="probit")
    found = outcome_fit(data, f"+ {terms}", "probit").coefficients().loc["outcome", "estimate"]
    family, nodes = mixedlm.families.Binomial(link="probit"), 10 if terms == "(1 | s)" else 1
    with warnings.catch_warnings(action="ignore"):
        peer = mixedlm.glmer(f"Y ~ T + M + X + {terms}", data, family, nAGQ=nodes)
    np.testing.assert_allclose(found, peer.beta, atol=3e-3)


def test_probit_maximises_the_integrated_likelihood():
    data = schools(family="probit")
    result = outcome_fit(data, "+ (1 | s)", "probit")
    design, sign = np.column_stack([np.ones(len(data)), data[["T", "M", "X"]]]), 2 * data.Y - 1
    points = np.linspace(-6, 6, 121)

    def loss(p):
        rows = special.log_ndtr(
            sign.to_numpy()[:, None] * ((design @ p[:4])[:, None] + p[4] * points)
        )
        by_school = pd.DataFrame(rows).groupby(data.s).sum() - points**2 / 2
        return -special.logsumexp(by_school, axis=1).sum()

    expected = optimize.minimize(loss, [0, 0, 0, 0, 0.5]).x
    found = [*result.coefficients().loc["outcome", "estimate"], *result.random_effects["sd"]]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_library_that_sticks_at_zero_changes_nothing(monkeypatch):
    expected = outcome_fit(schools(), "+ (1 | s)").effects
    monkeypatch.setattr(maximum, "mixedlm_fit", lambda c: mixedlm_fit(c) * [1, 1, 1, 1, 1, 0])
    pd.testing.assert_frame_equal(outcome_fit(schools(), "+ (1 | s)").effects, expected, rtol=1e-4)


REFITTED = [
    ("gaussian", "+ (1 + X | s) + (1 | s:c)"),
    ("gaussian", "| s"),
    ("gaussian", "| s + r"),
    ("logit", "+ (1 | s)"),
    ("poisson", "+ (1 + X | s)"),
]


@pytest.mark.parametrize(("family", "terms"), REFITTED)
def test_a_group_drawn_twice_counts_as_two(family, terms):
    data = schools(family=family)
    drawn = np.random.default_rng(1).integers(24, size=24)
    copies = pd.concat([data[data.s == s].assign(s=j) for j, s in enumerate(drawn)])
    result = outcome_fit(data, terms, family)
    counts = np.bincount(drawn, minlength=24)[data.s][None].astype(float)
    found = result._fit.first.estimator.resample(counts)[0]
    expected = outcome_fit(copies, terms, family)
    error = expected.effects.loc["acme", "std_error"]
    np.testing.assert_allclose(found, expected.means["estimate"], atol=0.1 * error, rtol=1e-3)


@pytest.mark.parametrize("weights", [None, "e"])
@pytest.mark.parametrize(
    ("absorbs", "dummies"), [("s", "C(s)"), ("s + r + c", "C(s) + C(r) + C(c)")]
)
def test_absorbing_equals_dummies(absorbs, dummies, weights):
    data, arguments = schools(), {"inference": "delta", "weights": weights}
    found = fit(data, (f"M ~ T + X | {absorbs}", f"Y ~ T*M + X | {absorbs}"), **arguments)
    formulas = f"M ~ T + X + {dummies}", f"Y ~ T*M + X + {dummies}"
    expected = fit(data, formulas, cluster="s", **arguments)
    pd.testing.assert_frame_equal(found.effects, expected.effects, rtol=1e-5)
    pd.testing.assert_series_equal(found.means["estimate"], expected.means["estimate"])


@settings(max_examples=10)
@given(seed=st.integers(0, 999), dense=st.sampled_from([0, 400]))
def test_deviations_are_least_squares_residuals(seed, dense):
    generator = np.random.default_rng(seed)
    codes = [generator.integers(n, size=120) for n in (40, 25, 3)]
    values, weights = generator.standard_normal((120, 2)), generator.uniform(0.2, 3, 120)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(absorbed, "_MOST_DENSE", dense)
        found = absorbed.Absorber([Grouping("g", c, ()) for c in codes]).within(values, weights)
    dummies, root = np.hstack([np.eye(40)[c] for c in codes]), np.sqrt(weights)[:, None]
    expected = values - dummies @ np.linalg.lstsq(dummies * root, values * root, rcond=1e-10)[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)
