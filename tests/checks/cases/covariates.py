"""Cases for the checks of covariates."""

import re

import pandas as pd
from advice import Call, Case, Remedy, case

from cases.trial import FORMULAS, TRUTH, trial
from pymediate import Simulation


def with_later(rng, confounds):
    """T moves L by 1, and L moves M by ``confounds`` and Y by 1."""
    data = trial(rng)
    data["L"] = data["T"] + rng.normal(size=len(data))
    return data.assign(M=data.M + confounds * data.L, Y=data.Y + (1 + 0.5 * confounds) * data.L)


def in_blocks(rng):
    """A fifth of one block is treated and four fifths of the other, whose outcomes are higher."""
    data = trial(rng)
    data["L"] = 1 * (rng.random(len(data)) < 0.2 + 0.6 * data["T"])
    return data.assign(M=data.M + data.L, Y=data.Y + 1.5 * data.L)


@case("post_treatment_covariate")
def a_covariate_that_the_treatment_moves(rng):
    call = Call(
        FORMULAS[0], "Y ~ T + M + X + L", with_later(rng, 0), inference="delta", randomized=True
    )
    confounding = call.but(mediator="M ~ T + X + L", data=with_later(rng, 0.6))

    def modelled(clause):
        formula = re.search(r"\['(.*)'\]", clause)[1].replace("...", "X")
        return confounding.but(method=Simulation(post_treatment=[formula]))

    remedies = {
        "remove": Remedy("remove it from the formulas", call.but(outcome=FORMULAS[1])),
        "model": Remedy(
            "method=Simulation(post_treatment=",
            modelled,
            {"acme_treated": 0.6, "ade_control": 1.3, "total": 1.9},
        ),
        "blocks": Remedy(
            "put it in every formula and leave out randomized=True",
            confounding.but(data=in_blocks(rng), randomized=None),
            TRUTH,
        ),
    }
    return Case(call, {"acme_treated": 0.3, "ade_control": 1.3, "total": 1.6}, remedies)


@case("post_treatment_covariate", "note")
def beside_several_mediators(rng):
    data = with_later(rng, 0)
    data["N"] = 0.5 * data["T"] + rng.normal(size=len(data))
    call = Call("M + N ~ T + X", "Y ~ T + M + N + X + L", data, inference="delta")
    confounding = call.but(
        mediator=["L ~ T + X", "M ~ T + L + X", "N ~ T + X"],
        data=with_later(rng, 0.6).assign(N=lambda d: 0.5 * d["T"] + rng.normal(size=len(d))),
    )
    remedies = {
        "remove": Remedy("remove it", call.but(outcome="Y ~ T + M + N + X")),
        "mediator": Remedy(
            "make it one of the mediators", confounding, {"acme": 1.6, "ade": 0.3, "total": 1.9}
        ),
    }
    return Case(call, {"acme": 0.3, "ade": 1.3, "total": 1.6}, remedies)


def binary_mediator(rng, rows=1000):
    """X confounds M and Y. T adds 0.3 to the chance of M, and the effects are those of TRUTH."""
    t, x = rng.integers(2, size=(2, rows))
    m = 1 * (rng.random(rows) < 0.15 + 0.3 * t + 0.4 * x)
    y = 0.3 * t + m + 3 * x + rng.normal(size=rows)
    return pd.DataFrame({"T": t, "X": x, "M": m, "Y": y})


@case("added_covariates", "note")
def a_covariate_of_the_outcome_alone(rng):
    call = Call("M ~ T", "Y ~ T*M + X", binary_mediator(rng))
    return Case(call, TRUTH, sound=call.but(mediator="M ~ T + X"))


@case("missing_from_mediator")
def weights_without_a_confounder(rng):
    call = Call("M ~ T", "Y ~ T*M + X", binary_mediator(rng), method="rmpw")
    added = Remedy("add it to the mediator formula", call.but(mediator="M ~ T + X"))
    # Had X been computed as T * M, the user would write that.
    data = trial(rng).assign(Y=lambda d: d["Y"] + d["T"] * d["M"])
    product = Call(FORMULAS[0], "Y ~ T*M + X", data, inference="bootstrap", draws=200)
    written = Remedy("write that term", product, {"acme_treated": 0.9, "ade_control": 0.3})
    return Case(call, TRUTH, {"add": added, "write": written})


@case("missing_from_mediator")
def a_curve_that_confounds_the_treatment(rng, rows=600):
    x, (first, second) = rng.uniform(-1.7, 1.7, rows), rng.normal(size=(2, rows))
    t = 1 * (rng.logistic(size=rows) < x**2 - 1)
    m = 0.6 * t + x**2 + first
    data = pd.DataFrame({"T": t, "X": x, "M": m, "Y": 0.3 * t + 0.5 * m + x**2 + second})
    call = Call(FORMULAS[0], "Y ~ T + M + X + I(X^2)", data, inference="delta")

    def added(clause):
        return call.but(mediator=f"{FORMULAS[0]} + {re.search('add (.*) to', clause)[1]}")

    return Case(call, TRUTH, {"add": Remedy("to the formula of 'M'", added)})


@case("missing_from_outcome")
def a_confounder_of_the_mediator_alone(rng):
    data = trial(rng)
    call = Call(FORMULAS[0], "Y ~ T + M", data.assign(Y=data.Y + data.X), inference="delta")
    added = Remedy("add it to the outcome formula", call.but(outcome=FORMULAS[1]))
    # X then reaches the outcome only through the mediator.
    instrument = call.but(data=data.assign(Y=data.Y - 0.5 * data.X))
    return Case(call, TRUTH, {"add": added}, instrument)
