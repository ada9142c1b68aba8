"""Cases for the checks of the models."""

import re

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy import special

from cases.potential import SCORES, effects


def hazard(t, m):
    return np.exp(0.4 * t + 0.5 * m)


def timed(rng, rows=500):
    """The data, and the effects on the risk by time 1."""
    t, (x, error) = rng.integers(2, size=rows), rng.normal(size=(2, rows))
    m = 0.6 * t + error
    when, end = rng.exponential(1 / hazard(t, m)), rng.uniform(0, 4, rows)
    columns = {"time": np.minimum(when, end), "event": 1 * (when < end)}
    truth = effects(lambda t, s: 1 - np.exp(-hazard(t, 0.6 * s + SCORES)))
    return pd.DataFrame({"T": t, "X": x, "M": m, **columns}), truth


@case("dropped_columns", "note")
def a_covariate_in_two_units(rng):
    """The columns of a cr() spline add up to one by design, which is no news."""
    data, truth = timed(rng)
    outcome, data["Z"] = "Surv(time, event) ~ T + M", 12 * data.X
    call = Call("M ~ T + X", f"{outcome} + X + Z", data, horizon=1, inference="delta")
    return Case(call, truth, sound=call.but(outcome=f"{outcome} + cr(X, df=4)"))


def chance(t, m):
    return special.expit(-1 + 0.3 * t + 0.5 * m)


def events(rng, t):
    m = 0.6 * t + rng.normal(size=len(t))
    return pd.DataFrame({"T": t, "M": m, "Y": 1 * (rng.random(len(t)) < chance(t, m))})


@case("constant_arm")
def no_event_among_the_controls(rng):
    data = events(rng, np.arange(300) % 2)
    call = Call("M ~ T", "Y ~ T + M", data.assign(Y=data.Y * data["T"]), inference="delta")
    return Case(call, effects(lambda t, s: chance(t, 0.6 * s + SCORES)), sound=call.but(data=data))


@case("missing_main_effect")
def only_the_product(rng):
    t = np.arange(400) % 2
    m = 0.6 * t + rng.normal(size=400)
    data = pd.DataFrame({"T": t, "M": m, "Y": 0.2 * t + 0.5 * m + rng.normal(size=400)})
    call = Call("M ~ T", "Y ~ T + T:M", data, inference="delta")
    remedy = Remedy("write T*M", call.but(outcome="Y ~ T*M"))
    both_slopes = call.but(outcome="Y ~ C(T) + C(T):M")
    return Case(call, effects(lambda t, s: 0.2 * t + 0.3 * s), {"add": remedy}, both_slopes)


@case("missing_main_effect")
def only_the_product_with_codes_of_one_and_two(rng):
    first = only_the_product(rng)
    data = first.call.given["data"]
    call = first.call.but(data=data.assign(T=data["T"] + 1))
    return Case(call, first.truth, {"add": Remedy("write T*M", call.but(outcome="Y ~ T*M"))})


@case("separation")
def a_small_cell_that_stands_for_many_rows(rng):
    """Three of the 150 rows in region c were treated, and it so happens that none had the event."""
    row = np.arange(450)
    region = np.array(list("abc"))[row // 150]
    data = events(rng, np.where(region == "c", row >= 447, row % 2)).assign(G=region)
    data.loc[447:, "Y"] = 0
    call = Call("M ~ T", "Y ~ T*G + M", data, inference="delta")
    remedies = {
        "merge": Remedy("merge that level", call.but(data=data.replace({"G": {"c": "b"}}))),
        "drop": Remedy("drop the term", call.but(outcome="Y ~ T + G + M")),
    }
    return Case(call, effects(lambda t, s: chance(t, 0.6 * s + SCORES)), remedies)


@case("survival_as_counts")
def follow_up_that_the_event_ends(rng):
    data, truth = timed(rng)
    outcome = "event ~ T + M + offset(log(time))"
    call = Call("M ~ T", outcome, data, outcome_family="poisson", inference="delta")

    def rewritten(clause):
        left = re.search(r"Surv\(.*?\)", clause)[0]
        return call.but(outcome=f"{left} ~ T + M", outcome_family=None, horizon=1)

    # In the sound call the time is a true exposure, and the count so rare that it is 0 or 1.
    rare = timed(rng, 2000)[0].assign(time=rng.uniform(0.5, 1.5, 2000))
    rare["event"] = 1 * (rng.random(2000) < 0.02 * rare.time * hazard(rare["T"], rare.M))
    counts = effects(lambda t, s: 0.02 * hazard(t, 0.6 * s + SCORES))
    remedy = Remedy("without the offset and outcome_family", rewritten, truth)
    return Case(call, counts, {"surv": remedy}, call.but(data=rare))


@case("survival_as_counts")
def the_stored_log_of_the_follow_up(rng):
    data, truth = timed(rng)
    call = Call(
        "M ~ T",
        "event ~ T + M + offset(years)",
        data.assign(years=np.log(data["time"])),
        outcome_family="poisson",
        inference="delta",
    )
    timed_call = call.but(outcome="Surv(exp(years), event) ~ T + M", outcome_family=None, horizon=1)
    return Case(call, truth, {"surv": Remedy("write Surv(exp(years), event)", timed_call)})
