"""A benchmark's rho against a real refit without the covariate, and against known errors."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from confounded import SURVIVAL, arguments, confounded, draw, formulas
from helpers import fit, mostly_slow

from pymediate import MediationWarning

BINARY, ORDERED = ["logit", "probit"], ["ordered_logit", "ordered_probit"]
OUTCOMES = ["gaussian", *BINARY, *ORDERED, "poisson", "negative_binomial", "gamma", *SURVIVAL]
PAIRINGS = [
    *product(["gaussian", "gamma"], OUTCOMES),
    *product([*BINARY, *ORDERED], ["gaussian", *BINARY]),
]
LINEAR = arguments("gaussian", "gaussian")


def rho_of(result, name="U"):
    return result.sensitivity([0], [name]).benchmarks.loc[name, "rho"]


def assert_recovers(with_it, without, name="U", left=0.03):
    """At the benchmark's rho, at most the share ``left`` of the bias in the ACME remains."""
    rho = rho_of(with_it, name)
    curve = without.sensitivity([rho]).table.set_index("effect")["estimate"]
    target, biased = (result.effects.loc["acme", "estimate"] for result in (with_it, without))
    assert abs(biased - target) > 0.1 * abs(target)
    assert abs(curve["acme"] - target) < left * abs(biased - target)


def both_fits(data, mediator="gaussian", outcome="gaussian", covariates="X + U", **options):
    return [
        fit(data, formulas(mediator, outcome, right), **arguments(mediator, outcome) | options)
        for right in (covariates, "X")
    ]


@pytest.mark.parametrize(
    ("mediator", "outcome"),
    mostly_slow(
        PAIRINGS,
        [
            *product(["gaussian"], ["ordered_probit", "cox"]),
            ("logit", "gaussian"),
        ],
    ),
)
def test_the_curve_without_a_covariate_recovers_the_fit_with_it(mediator, outcome):
    with_it, without = both_fits(confounded(2000, mediator, outcome), mediator, outcome)
    if outcome in ORDERED:  # one rho serves every category, so it is exact for none
        assert_recovers(with_it[3], without[3], left=0.1)
    else:
        # Without U the hazard is no longer constant, and an exponential model misses its level.
        assert_recovers(with_it, without, left=0.1 if outcome == "exponential" else 0.03)


def by_level(*values):
    return lambda data: np.array(values)[data["G"]]


SHAPES = {
    "C(G)": (by_level(-1, 0, 1.2, 0.2), by_level(1, -1, -0.5, 0)),
    "U + I(U**2)": (lambda d: 0.7 * d.U + 0.3 * d.U**2, lambda d: 0.9 * d.U - 0.3 * d.U**2),
    "cr(U, df=5)": (lambda d: np.sin(2 * d.U), lambda d: np.sin(2 * d.U) + 0.5 * d.U),
    "s(U)": (lambda d: np.sin(2 * d.U), lambda d: np.sin(2 * d.U) + 0.5 * d.U),
    "U*X": (lambda d: d.U * (0.7 + 0.4 * d.X), lambda d: d.U * (0.7 - 0.3 * d.X)),
    "U*T": (lambda d: d.U * (0.6 + 0.2 * d["T"]), lambda d: d.U * (0.5 + 0.4 * d["T"])),
}


@pytest.mark.parametrize(
    ("terms", "outcome"),
    mostly_slow(list(product(SHAPES, ["gaussian", "logit"])), list(product(SHAPES, ["gaussian"]))),
)
def test_a_covariate_of_several_columns(terms, outcome):
    on_m, on_y = SHAPES[terms]
    data = confounded(4000, outcome=outcome, on_m=on_m, on_y=on_y)
    results = both_fits(data, outcome=outcome, covariates=f"X + {terms}")
    assert_recovers(*results, "G" if "G" in terms else "U")


@pytest.mark.parametrize("terms", ["T + U*M", "T + U/M", "T*M + U + I(U*M)"])
def test_a_covariate_that_moderates_both_paths(terms):
    data = confounded(4000, on_m=lambda d: d.U * (0.6 + 0.2 * d["T"]))
    data["Y"] += 0.2 * data["U"] * data["M"]
    plain = "T*M" if "T*M" in terms else "T + M"
    with_it = fit(data, ("M ~ T*U + X", f"Y ~ {terms} + X"), **LINEAR)
    assert_recovers(with_it, fit(data, ("M ~ T + X", f"Y ~ {plain} + X"), **LINEAR))


@pytest.mark.slow
def test_strata_of_a_cox_model():
    data = confounded(2000, outcome="cox")
    with_it = fit(
        data,
        ("M ~ T + X + C(G)", "Surv(Y, event) ~ T + M + X + strata(G)"),
        **arguments("gaussian", "cox"),
    )
    assert_recovers(with_it, both_fits(data, outcome="cox")[1], "G")


@pytest.mark.slow
def test_survival_is_the_complement_of_risk():
    data = confounded(1000, outcome="weibull")
    risk, survival = (
        both_fits(data, outcome="weibull", measure=measure)[0] for measure in ("risk", "survival")
    )
    assert rho_of(survival) == pytest.approx(-rho_of(risk), abs=1e-5)


@pytest.mark.parametrize(
    ("serial", "outcome"),
    mostly_slow(list(product([0, 1], ["gaussian", "probit"])), [(0, "gaussian"), (1, "gaussian")]),
)
def test_each_of_several_mediators(serial, outcome):
    data, generator = confounded(4000), np.random.default_rng(1)
    eta = 0.5 * data["T"] + 0.3 * serial * data["M"] + 0.4 * data["U"]
    data["N"] = draw("gaussian", eta, generator)
    eta = 0.4 * data["M"] + 0.3 * data["N"] + 0.7 * data["U"] + 0.3 * data["X"]
    data["Y"] = draw(outcome, eta, generator)
    with_it, without = (
        fit(
            data,
            ([f"M ~ T + {x}", f"N ~ T + {'M + ' * serial}{x}"], f"Y ~ T + M + N + {x}"),
            **arguments("gaussian", outcome),
        )
        for x in ("X + U", "X")
    )
    assert_recovers(with_it.through["M"], without.through["M"])
    # Without U, the effect of T on N given M is biased as well, which is no matter of rho.
    slopes = [r.coefficients().loc[("N", "T"), "estimate"] for r in (with_it, without)]
    curve = without.through["N"].sensitivity([rho_of(with_it.through["N"])]).table
    found = curve.set_index("effect").loc["acme", "estimate"] * slopes[0] / slopes[1]
    assert found == pytest.approx(with_it.through["N"].effects.loc["acme", "estimate"], rel=0.02)


@pytest.mark.parametrize("groups", mostly_slow(["| g", "+ (1 | g)", "+ (1 + T | g)"], ["| g"]))
def test_groups(groups):
    data = confounded(1200, on_m=by_level(-1, 0, 1.2, 0.2), on_y=by_level(-1, 1, 0.5, 0))
    data["g"] = data.index // 12
    traits = np.random.default_rng(1).normal(size=(3, 100))[:, data["g"]]
    data["M"] += traits[0] + 0.3 * traits[2] * data["T"]
    data["Y"] += 0.4 * (traits[0] + 0.3 * traits[2] * data["T"]) + traits[1]
    with_it, without = (
        fit(data, [f"{text} {groups}" for text in formulas("gaussian", "gaussian", x)], **LINEAR)
        for x in ("X + C(G)", "X")
    )
    assert_recovers(with_it, without, "G")


@pytest.mark.slow
def test_weights_imputations_and_rmpw():
    data = confounded(2000, "logit", on_m=by_level(-2, 0, 2, 0), on_y=by_level(-1, 1, 0.5, 0))
    data["w"] = np.where(data["G"] < 2, 4.0, 1.0)
    model = {"mediator": "logit", "covariates": "X + C(G)"}
    plain, weighted = (both_fits(data, **model, **options) for options in ({}, {"weights": "w"}))
    assert_recovers(*weighted, "G")
    assert abs(rho_of(weighted[0], "G") - rho_of(plain[0], "G")) > 0.02
    tables = [data, data.assign(Y=data["Y"] + 0.5 * (data["G"] == 2))]
    assert_recovers(*both_fits(tables, **model), "G")
    rmpw = fit(data, formulas("logit", "gaussian", "X + C(G)"), method="rmpw")
    assert rho_of(rmpw, "G") == pytest.approx(rho_of(plain[0], "G"))


def test_in_linear_models_it_is_the_correlation_of_the_errors():
    """Even where the covariate confounds the treatment, and the treatment moves nothing."""
    data = confounded(500, uptake=1, on_m=by_level(-1, 0, 1.2, 0.2), on_y=by_level(1, -1, 0.5, 0))
    data["M"] -= smf.ols("M ~ T + X + C(G)", data).fit().params["T"] * data["T"]
    slope = smf.ols("Y ~ T + M + X + C(G)", data).fit().params["M"]
    data["rest"] = data["Y"] - slope * data["M"]
    errors = [smf.ols(f"{left} ~ T + X", data).fit().resid for left in ("M", "rest")]
    result = both_fits(data, covariates="X + C(G)")[0]
    assert result.effects.loc["acme", "estimate"] == pytest.approx(0, abs=1e-12)
    assert rho_of(result, "G") == pytest.approx(np.corrcoef(errors)[0, 1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mediator", ["gaussian", "probit"])
@pytest.mark.parametrize("case", ["no effect", "opposite effects", "confounded treatment"])
def test_where_no_rho_or_every_rho_recovers_the_acme(mediator, case):
    """In probit models the errors without U are normal, and their correlation is known."""
    design = {
        "no effect": {"a": 0},
        "opposite effects": {"a": 0, "on_m": lambda d: 0.7 * d.U + 0.5 * d["T"] * d.X},
        "confounded treatment": {"uptake": 1.5},
    }[case]
    texts = formulas(mediator, "probit", "T*X + U" if case == "opposite effects" else "X + U")
    errors = []
    for seed in range(10):
        data = confounded(10_000, mediator, "probit", seed=seed, **design)
        part = 0.7**2 * smf.ols("U ~ T", data).fit().scale
        found = rho_of(fit(data, texts, **arguments(mediator, "probit")))
        errors.append(found - part / (1 + part))
    assert abs(np.mean(errors)) < 0.015
    assert np.std(errors) < 0.015


def test_it_is_steady_as_the_effect_on_the_mediator_passes_zero():
    data = confounded(1000, outcome="probit", uptake=1)
    effect = smf.ols("M ~ T + X + U", data).fit().params["T"]
    texts, options = formulas("gaussian", "probit"), arguments("gaussian", "probit")
    found = [
        rho_of(fit(data.assign(M=data["M"] + (left - effect) * data["T"]), texts, **options))
        for left in (-0.01, 0, 0.3)
    ]
    assert np.ptp(found) < 0.002


def test_it_does_not_depend_on_units_the_contrast_or_held_covariates():
    families = "gaussian", "probit"
    data = confounded(400, *families)
    plain = rho_of(fit(data, formulas(*families), **arguments(*families)))
    for changed, options in [
        (data.assign(M=1e9 * data["M"], U=1e-9 * data["U"]), {}),
        (data, {"contrast": (1, 0)}),
        (data, {"at": {"U": 2, "X": 1}}),
    ]:
        found = rho_of(fit(changed, formulas(*families), **arguments(*families), **options))
        assert found == pytest.approx(plain, abs=1e-5)


@pytest.mark.slow
def test_a_covariate_that_no_rho_stands_for():
    """Large counts leave a Poisson model's curve almost flat."""
    data, families = confounded(400), ("gaussian", "poisson")
    data["Y"] = np.random.default_rng(1).poisson(np.exp(18 + 0.1 * data["M"] + data["U"]))
    result = fit(data, formulas(*families), **arguments(*families))
    with pytest.warns(MediationWarning, match="No rho makes the models without 'U' recover"):
        assert rho_of(result) == pytest.approx(0.7 / np.sqrt(1.49), abs=0.1)
    assert "No rho" not in result.sensitivity([0], ["X"]).summary()


@pytest.mark.parametrize("r2", mostly_slow(["residual", "total"], ["total"]))
def test_the_table_the_summary_and_both_plots_agree(r2):
    on_m, on_y = SHAPES["C(G)"]
    result = both_fits(confounded(1000, on_m=on_m, on_y=on_y), covariates="X + C(G)")[0]
    found = result.sensitivity(benchmarks=["X", "G"])
    table = found.benchmarks

    def marks(axes):
        lines = [line for line in axes.lines if line.get_zorder() == 6]
        return np.array([line.get_xydata()[0] for line in lines])

    np.testing.assert_allclose(marks(found.plot())[:, 0], table["rho"])
    shares = marks(found.plot("r2", r2=r2))
    shares /= 1 - found.r2_models.to_numpy() if r2 == "total" else 1
    np.testing.assert_allclose(shares.prod(axis=1), table["rho"] ** 2)
    np.testing.assert_allclose(shares[0], table.loc["X", ["r2_mediator", "r2_outcome"]], rtol=1e-5)
    assert shares[1].prod() < 0.5 * table.loc["G", "r2_mediator"] * table.loc["G", "r2_outcome"]
    assert "Judge 'G' by rho" in " ".join(found.summary().split())
    assert "Judge" not in result.sensitivity(benchmarks=["X"]).summary()
    pd.testing.assert_index_equal(table.columns, pd.Index(["r2_mediator", "r2_outcome", "rho"]))


def test_a_numerical_integral_gives_the_exact_one_s_benchmark():
    """A needless square of the other mediator calls for quadrature, and should change little."""
    data, generator = confounded(2000, "gaussian", "probit", uptake=1.5), np.random.default_rng(1)
    data["N"] = draw("gaussian", 0.5 * data["T"], generator)
    mediators, families = ["M ~ T + X + U", "N ~ T + X + U"], arguments("gaussian", "probit")
    exact, numerical = (
        rho_of(fit(data, (mediators, f"Y ~ T + M + {terms} + X + U"), **families).through["M"])
        for terms in ("N", "N + I(N**2)")
    )
    assert numerical == pytest.approx(exact, abs=0.01)
