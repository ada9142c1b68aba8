"""Cases for the checks of the rows that weighting leaves out, and of very unequal weights."""

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from weights_study import PLAIN, TRIAL, effects, shifted

from cases.trial import FORMULAS, TRUTH, trial
from pymediate import RMPW, MultiplyRobust

SIMULATION = {"method": "simulation", "inference": "delta"}
ROBUST = {"method": "multiply_robust"}


def true_effects(mean, m):
    """From the rows' potential mediators, and the outcome's mean at any treatment and mediator."""
    return dict(effects(*(mean(t, m[s]).mean() for t, s in ((0, 0), (1, 0), (1, 1)))))


def drawn(design, rng, rows, **arguments):
    data, mean, m = design(rng, rows, **arguments)
    return pd.DataFrame(data), true_effects(mean, m)


def observed(rng, x, chance):
    """A binary mediator that the treatment makes likelier by 0.3, so that ``TRUTH`` holds."""
    t = 1 * (rng.random(len(x)) < chance)
    m = 1 * (rng.random(len(x)) < 0.35 + 0.3 * t)
    return pd.DataFrame({"T": t, "X": x, "M": m, "Y": 0.3 * t + m + x + rng.normal(size=len(x))})


@case("rows_set_aside", "note")
def a_third_arm(rng):
    data = observed(rng, rng.normal(size=900), 0.5)
    data.loc[:299, "T"] = 2
    call = Call(*PLAIN, data, **TRIAL, contrast=(0, 1))
    return Case(call, TRUTH, sound=call.but(data=data[300:]))


def _unmatched(rng, share):
    """Only the treated have the level c, which is like b, and unlike a."""
    data = observed(rng, rng.normal(size=2000), 0.5)
    data["G"] = rng.choice(["a", "b"], len(data))
    data.loc[(data["T"] == 1) & (rng.random(len(data)) < share), "G"] = "c"
    data["Y"] += 40 * (data["G"] != "a")
    call = Call(f"{PLAIN[0]} + G", PLAIN[1], data, method="rmpw")
    modelled = call.but(outcome=f"{PLAIN[1]} + G", **SIMULATION)
    remedies = {
        "merge": Remedy("merge rare levels", call.but(data=data.replace({"G": {"c": "b"}}))),
        "restrict": Remedy("that both arms have", call.but(data=data[data["G"] != "c"])),
        "simulation": Remedy("with the covariates in every formula", modelled),
    }
    return Case(call, TRUTH, remedies)


@case("unmatched_rows", "refusal")
def a_common_level_in_one_arm(rng):
    return _unmatched(rng, 0.2)


@case("unmatched_rows")
def a_rare_level_in_one_arm(rng):
    return _unmatched(rng, 0.035)


@case("extreme_weights")
def strong_selection(rng):
    x = rng.normal(size=2000)
    call = Call(*PLAIN, observed(rng, x, expit(3 * x - 3)), method="rmpw")
    return Case(call, TRUTH, {"simulation": Remedy("method='simulation'", call.but(**SIMULATION))})


@case("extreme_weights")
def strong_selection_in_sites(rng):
    x = rng.normal(size=3000)
    data = observed(rng, x, expit(3 * x - 3)).assign(site=np.arange(3000) // 100)
    call = Call(*PLAIN, data, site="site", draws=32)
    return Case(
        call, TRUTH, {"simulation": Remedy("cluster='site' in place of site=", without_sites(call))}
    )


def without_sites(call):
    formulas = {key: f"{call.given[key]} + C(site)" for key in ("mediator", "outcome")}
    return call.but(**formulas, **SIMULATION, site=None, draws=None, cluster="site")


@case("long_tailed_weights")
def a_very_large_shift(rng):
    data, truth = drawn(shifted, rng, 1000, shift=2.5)
    call = Call(*PLAIN, data, **TRIAL)
    return Case(call, truth, {"simulation": Remedy("method='simulation'", call.but(**SIMULATION))})


@case("long_tailed_weights", "note")
def a_large_shift(rng):
    data, truth = drawn(shifted, rng, 2000, shift=1.2)
    call = Call(*PLAIN, data, **TRIAL)
    remedy = Remedy("method='multiply_robust'", call.but(**ROBUST))
    return Case(call, truth, {"multiply_robust": remedy})


@case("merged_strata", "note")
def more_strata_than_the_rows_fill(rng):
    data = observed(rng, rng.normal(size=300), 0.5)
    call = Call(*PLAIN, data, method=RMPW(strata=20), randomized=True, draws=32)
    return Case(call, TRUTH, {"fewer": Remedy("fewer strata", call.but(method=RMPW(strata=2)))})


@case("extreme_weights")
def a_tree_that_overfits(rng):
    def learned(classifier):
        return MultiplyRobust((LinearRegression(), classifier), folds=2)

    call = Call(*FORMULAS, trial(rng), method=learned(DecisionTreeClassifier(random_state=0)))
    smoother = Remedy("smoother learner", call.but(method=learned(LogisticRegression())))
    simulation = Remedy("method='simulation'", call.but(**SIMULATION))
    return Case(call, TRUTH, {"smoother": smoother, "simulation": simulation})
