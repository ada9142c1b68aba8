"""Cases for the checks of the sensitivity analysis."""

import band_study
import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.covariates import binary_mediator
from cases.potential import SCORES, effects
from cases.trial import FORMULAS, TRUTH, trial


def curve_at(rho, rhos=None):
    """The effects at ``rho``, on a curve through ``rhos``; by default through that alone."""

    def then(fit):
        table = fit.sensitivity([rho] if rhos is None else rhos).table
        table = table[np.isclose(table["rho"], rho)].set_index("effect")
        return table.assign(std_error=(table["conf_high"] - table["conf_low"]) / 3.92)

    return then


@case("meaning_of_rho", "note")
def a_fit_by_weighting(rng):
    call = Call(*FORMULAS, binary_mediator(rng, 400), curve_at(0), method="rmpw", draws=50)
    return Case(call, TRUTH, sound=call.but(method="simulation"))


@case("sensitivity_model")
def a_covariate_of_the_mediator_alone(rng, rows=1000):
    t, (x, first, second) = rng.integers(2, size=rows), rng.normal(size=(3, rows))
    m = 0.6 * t + 2 * x + first
    y = 0.3 * t + 0.5 * m + 0.6 * first + 0.8 * second
    data = pd.DataFrame({"T": t, "X": x, "M": m, "Y": y})
    call = Call(FORMULAS[0], "Y ~ T + M", data, curve_at(0.6), inference="delta")
    remedy = Remedy("add those terms to the outcome formula", call.but(outcome=FORMULAS[1]))
    return Case(call, TRUTH, {"add": remedy})


@case("sensitivity_model")
def a_threshold_without_the_straight_line(rng, rows=1000):
    t, (first, second) = rng.integers(2, size=rows), rng.normal(size=(2, rows))
    m = 0.6 * t + first
    data = pd.DataFrame({"T": t, "M": m, "Y": 0.5 * (m > 0.5) + 0.6 * first + 0.8 * second})
    call = Call("M ~ T", "Y ~ T + I(M > 0.5)", data, curve_at(0.6), inference="delta")
    remedy = Remedy("add M to the outcome formula", call.but(outcome="Y ~ T + I(M > 0.5) + M"))
    return Case(call, effects(lambda t, s: 0.5 * (0.6 * s + SCORES > 0.5)), {"add": remedy})


@case("sensitivity_model")
def an_overdispersed_count(rng, rows=500):
    design = "gaussian", "negative_binomial", "observed", 0.4
    normals, t = rng.normal(size=(3, rows)), rng.integers(2, size=rows)
    m, y = band_study.potential(design, t, t, normals)
    data = pd.DataFrame({"T": t, "M": m, "Y": y, "X": normals[0]})
    call = Call(
        FORMULAS[0], "Y ~ T*M + X", data, curve_at(0.4), outcome_family="poisson", inference="delta"
    )
    truth = band_study.truth(design)[["acme_treated", "ade_control"]].to_dict()
    remedy = Remedy("'negative_binomial'", call.but(outcome_family="negative_binomial"))
    return Case(call, truth, {"negative_binomial": remedy})


@case("sensitivity_model")
def a_count_that_varies_too_little(rng):
    data = trial(rng)
    error = data.M - 0.6 * data["T"] - 0.5 * data.X
    y = 20 + 0.3 * data["T"] + 0.5 * data.M + 1.2 * error + 1.6 * rng.normal(size=len(data))
    call = Call(
        *FORMULAS,
        data.assign(Y=y.round()),
        curve_at(0.6),
        outcome_family="poisson",
        inference="delta",
    )
    return Case(
        call, TRUTH, {"gaussian": Remedy("'gaussian'", call.but(outcome_family="gaussian"))}
    )


@case("rho_out_of_reach")
def a_mediator_that_the_treatment_moves_very_far(rng, rows=300):
    t = rng.integers(2, size=rows)
    m = 14 * t + rng.normal(size=rows)
    data = pd.DataFrame({"T": t, "M": m, "Y": rng.gamma(100, np.exp(0.02 * m) / 100)})
    wide = curve_at(0, np.linspace(-0.9, 0.9, 19))
    call = Call("M ~ T", "Y ~ T + M", data, wide, outcome_family="gamma", inference="delta")

    def narrowed(clause):
        return call.but(then=curve_at(0, eval(clause.partition("rho=")[2])))

    truth = effects(lambda t, s: np.exp(0.02 * (14 * s + SCORES)))
    return Case(call, truth, {"rho": Remedy("rho=np.linspace(", narrowed)})


@case("unusable_benchmark")
def a_covariate_of_the_groups(rng):
    """Without X the errors would have the covariance 0.25, and the variances 1.25."""
    data = trial(rng, 1200).assign(g=np.arange(1200) // 30)
    data["Z"], first, second = rng.normal(size=(3, 40))[:, data.g]
    data = data.assign(M=data.M + data.Z + first, Y=data.Y + 1.5 * data.Z + 0.5 * first + second)

    def benchmark(name):
        def then(fit):
            rho, error = fit.sensitivity([0], [name]).benchmarks["rho"][name], len(data) ** -0.5
            limits = {"conf_low": rho - 2 * error, "conf_high": rho + 2 * error}
            return pd.DataFrame({"estimate": rho, "std_error": error, **limits}, ["rho"])

        return then

    call = Call(
        *(f"{one} + Z + (1 | g)" for one in FORMULAS), data, benchmark("Z"), inference="delta"
    )
    remedy = Remedy("a covariate that varies within groups", call.but(then=benchmark("X")))
    return Case(call, {"rho": 0.2}, {"another": remedy})
