"""Cases for the checks of the treatment and its contrast."""

import numpy as np
import pandas as pd
from advice import Case, Remedy, case
from scipy.stats import norm

from cases.following import both, linear, with_contrast
from cases.trial import TRUTH, trial


def dosed(rng, dose):
    """The trial, with the effects of ``TRUTH`` for each unit of ``dose``."""
    data = trial(rng, len(dose))
    change = dose - data["T"]
    return data.assign(T=dose, M=data["M"] + 0.6 * change, Y=data["Y"] + 0.6 * change)


def standard(rng):
    """A dose whose mean and SD are exactly 0 and 1."""
    dose = rng.normal(size=400)
    return (dose - dose.mean()) / dose.std(ddof=1)


def contrasted(call, says, truth=TRUTH, **others):
    return Case(call, truth, {"contrast": Remedy(says, with_contrast(call))}, **others)


@case("which_treatment")
def a_covariate_written_first(rng):
    call = linear(trial(rng).assign(X=lambda d: -d["X"]), both("X + T"))
    return Case(call, TRUTH, {"name": Remedy("pass treatment=", call.but(treatment="T"))})


@case("baseline_level")
def active_before_placebo(rng):
    data = trial(rng)
    data["T"] = data["T"].map({0: "placebo", 1: "active"}).astype("category")
    return contrasted(linear(data), "for the other way round")


@case("baseline_level", "note")
def arms_whose_names_say_nothing(rng):
    data = trial(rng)
    data["T"] = data["T"].map({0: "leaflet", 1: "coaching"})
    return contrasted(linear(data), "for the other way round")


@case("baseline_level")
def employed_before_unemployed(rng):
    data = trial(rng)
    data["Y"] = pd.Categorical(np.where(data["Y"] > 0, "employed", "unemployed"))
    call = linear(data, outcome_family="probit")
    y00, y10, y11 = norm.cdf(np.array([0, 0.3, 0.6]) / np.sqrt(0.75**2 + 0.5**2 + 1))

    def reordered(clause):
        code = clause.partition("the column ")[2].replace("...", "data['Y']")
        return call.but(data=data.assign(Y=eval(code, {"pd": pd, "data": data})))

    truth = {"acme_treated": y11 - y10, "ade_control": y10 - y00, "total": y11 - y00}
    return Case(call, truth, {"categorical": Remedy("for the other way round", reordered)})


@case("extrapolation")
def doses_far_from_zero(rng):
    """The quartiles are 11 and 12. A parabola through the data says little about 0 and 1."""
    data = dosed(rng, rng.permutation(np.repeat([10.0, 11, 12, 13], [60, 140, 140, 60])))
    call = linear(data, both("T + I(T^2) + X"))
    return contrasted(call, "such as contrast=(11, 12)", sound=linear(data))


@case("extrapolation")
def a_covariate_set_beyond_the_data(rng):
    """The effect on M is 0.6 at X = 0, and levels off where the models go on in a line."""
    data = trial(rng)
    extra = 0.5 * data["T"] * data["X"].clip(-3, 3)
    data = data.assign(M=data["M"] + extra, Y=data["Y"] + 0.5 * extra)
    call = linear(data, both("T*X"), at={"X": 20})
    remedy = Remedy("choose a value inside it", call.but(at={"X": 0}))
    return Case(call, TRUTH, {"at": remedy}, sound=linear(trial(rng), at={"X": 20}))


@case("tiny_contrast")
def a_dose_in_molecules(rng):
    data = dosed(rng, standard(rng))
    return contrasted(linear(data.assign(T=1e18 * (data["T"] + 5))), "pass a larger step")


@case("transformed_treatment")
def a_standardized_dose(rng):
    data = dosed(rng, standard(rng))
    call = linear(data.assign(T=50 + 10 * data["T"]), both("scale(T) + X"))
    return contrasted(call, "for one SD of it")


@case("transformed_treatment")
def a_dose_in_tens(rng):
    data = dosed(rng, rng.uniform(1, 5, 400))
    data.loc[data["T"].idxmin(), "T"] = 1 / 3  # the advice starts there, and rounds it down
    call = linear(data.assign(T=10 * data["T"]), both("I(T / 10) + X"))
    return contrasted(call, "for one unit of I(T / 10)")


@case("transformed_treatment")
def another_reference_level(rng):
    data = trial(rng)
    call = linear(data.assign(T=2 - data["T"]), both("I(T == 1) + X"))
    return contrasted(call, "for the other way round")


@case("transformed_treatment")
def a_threshold_above_the_default_contrast(rng):
    data = trial(rng)
    call = linear(data.assign(T=5 * data["T"] + rng.integers(5, size=400)), both("I(T >= 5) + X"))
    return Case(call, TRUTH, {"contrast": Remedy("choose values", call.but(contrast=(4, 5)))})


@case("which_treatment")
def a_covariate_before_a_randomized_group(rng):
    data = trial(rng).rename(columns={"T": "group"}).assign(X=lambda d: -d["X"])
    call = linear(data, both("X + group")).but(randomized=True)
    return Case(call, TRUTH, {"name": Remedy("pass treatment=", call.but(treatment="group"))})
