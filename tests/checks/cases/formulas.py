"""Cases for the checks of the formulas."""

import numpy as np
import pandas as pd
from advice import Case, Remedy, case
from scipy.stats import norm

from cases.following import both, linear
from cases.trial import TRUTH, trial

GRADES = ["low", "medium", "high"]


def confounded(data, level):
    """``level`` raises M and Y alike, so the effects are wrong unless the formulas hold it."""
    return data.assign(M=data["M"] + level, Y=data["Y"] + 2 * level)


def written(data):
    def follow(clause):
        return linear(data, both(f"T + {clause[clause.index('s(') : clause.rindex(')') + 1]}"))

    return follow


@case("smooth_arguments")
def a_surface_that_is_none(rng):
    """s(X, Z) is zero where Z is, so it leaves X to confound."""
    data = trial(rng).assign(Z=rng.normal(size=400))
    data = confounded(data, data["X"] + data["Z"] * np.sin(data["X"]))
    remedy = Remedy("write s(X) + s(X, by=Z)", written(data))
    return Case(linear(data, both("T + s(X, Z)")), TRUTH, {"by": remedy})


@case("smooth_arguments", "note")
def a_size_without_its_name(rng):
    data = trial(rng)
    data = confounded(data, 0.5 * data["X"] ** 2)
    remedy = Remedy("write s(X, k=6)", written(data))
    return Case(linear(data, both("T + s(X, 6)")), TRUTH, {"k": remedy})


@case("smooth_arguments", "note")
def a_curve_for_each_group(rng):
    data = trial(rng).assign(G=rng.choice(["a", "b"], 400))
    data = confounded(data, (data["G"] == "b") * (2 + np.sin(data["X"])))
    remedy = Remedy("write s(X, by=G)", written(data))
    return Case(linear(data, both("T + s(X, G)")), TRUTH, {"by": remedy})


@case("number_against_text")
def a_label_for_a_code(rng):
    data = trial(rng).assign(sex=rng.integers(1, 3, 400))
    data = confounded(data, 2 * (data["sex"] == 2))
    remedy = Remedy("compare with the number", linear(data, both("T + X + I(sex == 2)")))
    return Case(linear(data, both("T + X + I(sex == 'female')")), TRUTH, {"number": remedy})


@case("fill_in_formula")
def no_wage_without_a_job(rng):
    """The direct effect is 0.3 on average, but -0.7 among those with a wage."""
    data, idle = trial(rng), np.arange(400) % 2
    data["Y"] += data["T"] * (2 * idle - 1)
    data["wage"] = np.where(idle, np.nan, rng.uniform(1, 3, 400))
    filled = data.assign(wage=data["wage"].fillna(0), idle=idle)
    remedy = Remedy("fill the column in the data", linear(filled, both("T + X + wage + idle")))
    return Case(linear(data, both("T + X + I(wage.fillna(0))")), TRUTH, {"fill": remedy})


def graded(rng):
    """M is cut into three grades, each of which adds 1 to Y."""
    data, cuts = trial(rng), np.array([-0.3, 0.9])
    grade = np.digitize(data["M"], cuts)
    data["Y"] += grade - 0.5 * data["M"]
    acme = np.sum(norm.sf(cuts, 0.6, 1.25**0.5) - norm.sf(cuts, 0, 1.25**0.5))
    truth = {"acme_treated": acme, "ade_control": 0.3, "total": acme + 0.3}
    return data.assign(M=np.array(GRADES)[grade]), truth


@case("level_order")
def an_ordered_mediator_sorted_as_text(rng):
    data, truth = graded(rng)
    call = linear(data.astype({"M": "category"}), mediator_family="ordered_probit")
    stated = data.assign(M=pd.Categorical(data["M"], categories=GRADES, ordered=True))
    return Case(call, truth, {"categorical": Remedy("pd.Categorical(", call.but(data=stated))})


@case("level_order")
def scores_of_labels_sorted_as_text(rng):
    grade = rng.integers(3, size=400)
    data = confounded(trial(rng), 2 * grade).assign(G=np.array(GRADES)[grade])

    def stated(clause):
        term = clause.partition(": ")[2].replace("...", "'low', 'medium', 'high'")
        return linear(data, both(f"T + X + {term}"))

    call = linear(data, both("T + X + as.numeric(factor(G))"))
    return Case(call, TRUTH, {"factor": Remedy("state their order", stated)})
