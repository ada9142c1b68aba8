"""Cases for the checks of columns that were computed before the call."""

import re
from ast import literal_eval

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy.stats import norm

from cases.following import both, linear
from cases.trial import TRUTH, trial

STORED = "M ~ T + X", "Y ~ T + M + X + Z"
BOOTSTRAP = {"inference": "bootstrap", "draws": 200}  # for effects that vary with a covariate


def effects(acme, ade):
    return {"acme_treated": acme, "ade_control": ade, "total": acme + ade}


def in_its_place(call):
    """Put the term of the clause for Z, and make any other change that it spells out."""

    def follow(clause):
        term = re.search("write (.*?) in (its )?place", clause)[1]
        mediator, outcome = (call.given[k].replace("Z", term) for k in ("mediator", "outcome"))
        if left := re.search(r"'(\S+) ~ \.\.\.'", clause):
            mediator = mediator.replace("M", left[1], 1)
        family = re.search(r"mediator_family=({.*})", clause)
        changed = call.but(mediator=mediator, outcome=outcome)
        return changed.but(mediator_family=literal_eval(family[1])) if family else changed

    return follow


@case("stored_function", "refusal")
def the_treatment_times_the_mediator(rng):
    data = trial(rng).assign(Z=lambda d: d["T"] * d["M"])
    call = Call(*STORED, data.assign(Y=data["Y"] + 2 * data["Z"]), **BOOTSTRAP)
    return Case(call, effects(1.5, 0.3), {"write": Remedy("write T*M", in_its_place(call))})


@case("stored_function", "refusal")
def the_log_of_the_mediator(rng):
    data = trial(rng).assign(Z=lambda d: d["M"], M=lambda d: np.exp(d["M"]))
    call = linear(data, STORED)
    return Case(call, TRUTH, {"write": Remedy("write log(M)", in_its_place(call))})


@case("stored_function", "refusal")
def a_dummy_of_a_mediator_with_three_values(rng):
    data, sd = trial(rng), 1.25**0.5
    grade = np.digitize(data["M"], [0.3, 1.5])
    data = data.assign(
        Y=data["Y"] - 0.5 * data["M"] + 4 * (grade == 1), M=grade, Z=1 * (grade == 1)
    )
    control, treated = (np.diff(norm.cdf([0.3, 1.5], mean, sd))[0] for mean in (0, 0.6))
    call = linear(data, STORED)
    remedy = Remedy("write I(M == 1)", in_its_place(call))
    return Case(call, effects(4 * (treated - control), 0.3), {"write": remedy})


@case("stored_function")
def a_split_of_the_mediator(rng):
    data = trial(rng).assign(Z=lambda d: 1 * (d["M"] > 0.3))
    call = linear(data.assign(Y=data["Y"] + 4 * data["Z"]), STORED)
    acme = 0.3 + 4 * (2 * norm.cdf(0.3 / 1.25**0.5) - 1)
    return Case(call, effects(acme, 0.3), {"write": Remedy("write I(M > ", in_its_place(call))})


@case("stored_function", "refusal")
def a_recoded_copy_beside_its_original(rng):
    data = trial(rng).assign(Z=lambda d: 10 - 2 * d["M"])
    return Case(linear(data, STORED), TRUTH, {"drop": Remedy("leave it out", linear(data))})


@case("stored_function")
def the_mean_of_the_mediator_in_treated_schools(rng):
    school = np.repeat(np.arange(60), 6)
    t, (first, second) = school % 2, rng.normal(size=(2, 60))[:, school]
    data = pd.DataFrame({"g": school, "T": t, "M": t + 0.7 * first + rng.normal(size=360)})
    data["Z"] = data.groupby("g")["M"].transform("mean")
    data["Y"] = 0.3 * t + 0.5 * data["M"] + data["Z"] + 0.5 * second + rng.normal(size=360)
    call = linear(data, ("M ~ T + Z", "Y ~ T + M + Z"), cluster="g")
    remedy = Remedy("further mediator: 'Z ~ T + ...'", call.but(mediator=["M ~ T", "Z ~ T"]))
    return Case(call, effects(1.5, 0.3), {"mediator": remedy})


def moderated(rng):
    """The effect on M is 0.6 at the mean of X, which is 2, and -1.4 where X is 0."""
    data = trial(rng)
    extra = data["T"] * data["X"]
    data = data.assign(M=data["M"] + extra, Y=data["Y"] + 0.5 * extra, X=data["X"] + 2)
    return data.assign(Z=data["T"] * data["X"])


@case("stored_product")
def the_treatment_times_a_covariate(rng):
    call = Call(*both("T + X + Z"), moderated(rng), **BOOTSTRAP)
    return Case(call, TRUTH, {"write": Remedy("write T*X in place of 'Z'", in_its_place(call))})


@case("stored_product")
def a_slope_stored_for_each_arm(rng):
    data = moderated(rng).assign(W=lambda d: d["X"] - d["Z"])
    remedy = Remedy("as T*x for a covariate x", Call(*both("T*X"), data, **BOOTSTRAP))
    caused = Remedy("if 'T' causes it", linear(trial(rng)))
    return Case(linear(data, both("T + Z + W")), TRUTH, {"write": remedy, "drop": caused})


@case("stored_product")
def sessions_attended(rng):
    """The direct effect runs through the sessions, of which the treated have 4.5 on average."""
    data = trial(rng).assign(x=rng.integers(1, 9, 400), Z=lambda d: d["T"] * d["x"])
    data["Y"] += 0.4 * data["Z"]
    product = Call("M ~ T + X", "Y ~ T*x + M + X", data, **BOOTSTRAP)
    remedies = {"write": Remedy("as T*x", product), "drop": Remedy("leave it out", linear(data))}
    return Case(linear(data, both("T + X + Z")), effects(0.3, 2.1), remedies)


def acting_through(data, term):
    """The effect on M rises with the stored ``term``."""
    extra = data["T"] * term
    return data.assign(Z=term, M=data["M"] + extra, Y=data["Y"] + 0.5 * extra)


@case("stored_curve")
def a_square_of_a_covariate_that_is_set(rng):
    data = trial(rng)
    call = linear(acting_through(data, data["X"] ** 2), both("T*(X + Z)"), at={"X": 0})
    remedy = Remedy("I(X^2)", linear(call.given["data"], both("T*(X + I(X^2))"), at={"X": 0}))
    return Case(call, TRUTH, {"write": remedy})


@case("stored_curve")
def a_dummy_of_a_covariate_with_three_values(rng):
    data = trial(rng).assign(W=rng.integers(3, size=400))
    data = acting_through(data, 3 * (data["W"] == 1))
    call = linear(data, both("T*(W + Z) + X"), at={"W": 0})
    return Case(call, TRUTH, {"write": Remedy("write I(W == 1)", in_its_place(call))})


@case("stored_curve")
def a_product_with_a_covariate_that_is_set(rng):
    call = linear(moderated(rng), both("T + X + Z"), at={"X": 2})
    return Case(call, TRUTH, {"write": Remedy("write T*X", in_its_place(call))})
