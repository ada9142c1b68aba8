"""Cases for the check of the weights on placebo outcomes."""

import re

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy.special import expit
from weights_study import PLAIN, TRIAL, likert, trial

from cases.trial import TRUTH
from cases.weights import ROBUST, SIMULATION, drawn, observed, true_effects
from pymediate import RMPW, Multisite


def with_terms(call, *places):
    """The remedy of adding the terms that the clause names to these formulas."""

    def added(clause):
        terms, given = re.search(r"add (.*?) to", clause)[1], call.given | call.arguments
        return call.but(**{place: f"{given[place]} + {terms}" for place in places})

    return Remedy("add ", added)


def robust(call):
    return Remedy("method='multiply_robust'", call.but(**ROBUST, draws=None))


def curved(x):
    return expit(0.8 * x**2 - 1.5)


@case("unbalanced_weights")
def a_curve_in_uptake(rng):
    x, uniform = rng.uniform(-2, 2, 3000), rng.random((3, 3000))
    t, m = 1 * (uniform[0] < curved(x)), [1 * (uniform[1] < 0.35 + 0.3 * s) for s in (0, 1)]

    def risk(t, m):
        return expit(0.3 * t + m + 2 * x - 3)

    data = pd.DataFrame({"T": t, "X": x, "M": np.choose(t, m)})
    call = Call(*PLAIN, data.assign(Y=1 * (uniform[2] < risk(t, data["M"]))), method="rmpw")
    remedies = {"treatment_terms": with_terms(call, "mediator", "outcome")}
    return Case(call, true_effects(risk, m), remedies | {"multiply_robust": robust(call)})


@case("unbalanced_weights")
def a_curve_in_uptake_and_in_the_outcome(rng):
    x = rng.uniform(-2, 2, 2000)
    data = observed(rng, x, curved(x))
    data["Y"] += data["X"] ** 2
    call = Call(*PLAIN, data, **ROBUST, treatment_formula="T ~ X")
    remedies = {
        "treatment_terms": with_terms(call, "treatment_formula"),
        "outcome_terms": with_terms(call, "outcome"),
    }
    return Case(call, TRUTH, remedies)


@case("unbalanced_weights")
def a_product_in_the_mediators_model(rng):
    x, noise, group = rng.normal(size=3000), rng.logistic(size=3000), rng.integers(0, 2, 3000)
    m = [1 * (2 * s - 1 + x * (3 * group - 1.5) + noise > 0) for s in (0, 1)]
    data, mean, _ = trial(rng, x, m, lambda t, m: t + m + x * (2 * group - 1))
    data["my group"] = np.array(["a", "b"])[group]
    call = Call("M ~ T + X + `my group`", "Y ~ T*M + X*`my group`", data, **TRIAL)
    remedies = {"mediator_terms": with_terms(call, "mediator"), "multiply_robust": robust(call)}
    return Case(call, true_effects(mean, m), remedies)


@case("unbalanced_weights")
def an_item_held_as_integers(rng):
    data, truth = drawn(likert, rng, 3000)
    call = Call(*PLAIN, data, **TRIAL)
    ordinal = Remedy("mediator_family='ordered_logit'", call.but(mediator_family="ordered_logit"))
    return Case(call, truth, {"ordinal": ordinal, "multiply_robust": robust(call)})


@case("unbalanced_weights")
def a_skewed_mediator(rng):
    x, noise = rng.normal(size=(2, 4000))
    m = [np.exp(0.3 * s + 0.6 * noise) for s in (0, 1)]
    data, mean, _ = trial(rng, x, m, lambda t, m: t + 4 * np.log(m) + x)
    call = Call(*PLAIN, data, **TRIAL)
    logged = Remedy("its log", call.but(mediator="log(M) ~ T + X", outcome="Y ~ T*log(M) + X"))
    return Case(call, true_effects(mean, m), {"transform": logged})


@case("unbalanced_weights")
def hard_trimming(rng):
    x = rng.uniform(-2, 2, 2000)
    call = Call(*PLAIN, observed(rng, x, expit(x)), method=RMPW(trim=0.6), draws=32)
    exact = Remedy("leave out trim", call.but(method=RMPW(), draws=None))
    return Case(call, TRUTH, {"exact": exact, "multiply_robust": robust(call)})


@case("unbalanced_weights")
def arms_that_share_part_of_a_range(rng):
    x = rng.uniform(-3, 3, 4000)
    data = observed(rng, x, 0.5 + 2 * x)  # beyond 0.25 either way, the arm is certain
    call = Call(PLAIN[0], "Y ~ T*M", data, method="rmpw")
    remedies = {
        "overlap": Remedy("both arms are common", call.but(data=data[np.abs(x) < 0.15])),
        "simulation": Remedy("in every formula", call.but(outcome=PLAIN[1], **SIMULATION)),
    }
    return Case(call, TRUTH, remedies)


@case("unbalanced_weights")
def pooled_weights_in_sites(rng):
    """The mediator is bimodal, which the normal densities of pooled weights cannot follow."""
    x, noise, chance = *rng.normal(size=(2, 3000)), rng.random(3000)
    m = [(chance < 0.25 + 0.5 * s) + 0.1 * noise for s in (0, 1)]
    data, mean, _ = trial(rng, x, m, lambda t, m: 0.3 * t + 2 * m + x)
    data["site"] = data.index // 100
    pooled = Multisite(propensity="pooled")
    call = Call(*PLAIN, data, site="site", method=pooled, randomized=True, draws=32)
    remedy = Remedy("the default, Multisite()", call.but(method=Multisite()))
    return Case(call, true_effects(mean, m), {"calibrate": remedy})
