"""Cases for the checks of the intervals."""

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy import special

from cases.potential import SCORES, effects
from cases.trial import FORMULAS, TRUTH, trial
from pymediate import MultiplyRobust, Multisite

RANDOM = {"mediator": "M ~ T + X + (1 | g)", "outcome": "Y ~ T + M + X + (1 | g)"}


def linear(rng, t, groups=None):
    """The plain trial with this treatment. Groups share a fifth of each error's variance."""
    x, first, second = rng.normal(size=(3, len(t)))
    if groups is not None:
        first, second = (first, second) + rng.normal(size=(2, groups.max() + 1))[:, groups] / 2
    m = 0.6 * t + 0.5 * x + first
    data = pd.DataFrame({"T": 1 * t, "X": x, "M": m, "Y": 0.3 * t + 0.5 * m + 0.5 * x + second})
    return data if groups is None else data.assign(g=groups)


def binary(rng, t, groups=None):
    """The same effects through a mediator of 0 or 1."""
    data, m = linear(rng, t, groups), 1 * (rng.random(len(t)) < 0.35 + 0.3 * t)
    return data.assign(M=m, Y=data.Y - 0.5 * data.M + m)


@case("unequal_variances")
def a_small_arm_that_varies_more(rng):
    data = linear(rng, np.arange(600) < 120)
    data["Y"] += 3 * data["T"] * rng.normal(size=600)
    call = Call(*FORMULAS, data, inference="delta")
    sound = call.but(data=trial(rng))
    return Case(call, TRUTH, {"robust": Remedy("robust=True", call.but(robust=True))}, sound)


@case("unequal_variances")
def groups_in_one_formula_only(rng):
    groups = np.arange(600) // 15
    data = linear(rng, groups % 2, groups)
    data["Y"] += rng.normal(size=40)[groups]
    call = Call(RANDOM["mediator"], FORMULAS[1], data, inference="delta")
    remedies = {
        "robust": Remedy("robust=True", call.but(robust=True)),
        "random": Remedy("the random effects that it lacks", call.but(**RANDOM)),
    }
    return Case(call, TRUTH, remedies)


def risk(t, m):
    return special.expit(0.3 * t + 0.5 * m)


def events(rng, errors):
    rows = len(errors)
    t = rng.integers(2, size=rows)
    m = 0.6 * t + errors
    data = pd.DataFrame({"T": t, "M": m, "Y": 1 * (rng.random(rows) < risk(t, m))})
    return data, effects(lambda t, s: risk(t, 0.6 * s + SCORES))


@case("binary_count", "note")
def a_model_of_risk_ratios(rng):
    data, truth = events(rng, rng.normal(size=400))
    call = Call("M ~ T", "Y ~ T + M", data, outcome_family="poisson", inference="delta")
    return Case(
        call, truth, sound=call.but(data=data.assign(Y=rng.poisson(risk(data["T"], data.M))))
    )


@case("binary_count")
def risk_ratios_with_crossed_groups(rng):
    (g, h), (by_g, by_h) = np.divmod(np.arange(900), 30), rng.normal(0, 0.4, (2, 30))
    data, truth = events(rng, by_g[g] + by_h[h] + rng.normal(0, np.sqrt(1 - 0.32), 900))
    data["g"], data["h"] = g, h
    call = Call(
        "M ~ T + (1 | g) + (1 | h)", "Y ~ T + M", data, outcome_family="poisson", inference="delta"
    )
    return Case(call, truth, {"logit": Remedy("'logit'", call.but(outcome_family="logit"))})


@case("fixed_covariates")
def a_strong_moderator(rng):
    data = trial(rng)
    data["Y"] += 5 * data["T"] * data.X
    call = Call(FORMULAS[0], "Y ~ T*X + M", data, inference="delta")
    resampled = call.but(inference="bootstrap", draws=100)
    return Case(call, TRUTH, {"bootstrap": Remedy("inference='bootstrap'", resampled)})


@case("few_clusters")
def eight_clusters(rng):
    few, many = (np.arange(400) // size for size in (50, 10))
    call = Call(*FORMULAS, linear(rng, few % 2, few), cluster="g", inference="delta")
    return Case(call, TRUTH, sound=call.but(data=linear(rng, many % 2, many)))


@case("few_clusters")
def weights_fitted_to_few_treated_clusters(rng):
    groups = np.arange(800) // 20
    data = binary(rng, groups < 10, groups)
    call = Call(*FORMULAS, data, cluster="g", method="rmpw", treatment_formula="T ~ X")
    remedy = Remedy(
        "method='simulation', with the covariates of treatment_formula moved into every formula",
        call.but(method="simulation", treatment_formula=None),
    )
    return Case(call, TRUTH, {"simulation": remedy})


@case("few_clusters")
def two_sites_with_half_the_rows(rng):
    sites = np.repeat(np.arange(24), [330] * 2 + [30] * 22)
    data = binary(rng, np.arange(len(sites)) % 2, sites)
    data["Y"] += data["T"] * rng.normal(size=24)[sites] / 2
    call = Call(*FORMULAS, data, site="g", randomized=True, draws=50)
    remedy = Remedy("Multisite(weighting='equal')", call.but(method=Multisite(weighting="equal")))
    return Case(call, TRUTH, {"equal": remedy})


@case("single_unit")
def one_treated_cluster(rng):
    groups = np.arange(400) // 10
    call = Call(*FORMULAS, linear(rng, groups == 0, groups), cluster="g", inference="delta")
    remedy = Remedy("write (1 | g) in each formula", call.but(cluster=None, **RANDOM))
    return Case(call, TRUTH, {"random": remedy})


@case("single_unit")
def one_overwhelming_weight(rng):
    data = trial(rng).assign(w=rng.uniform(0.5, 2, 400))
    data.loc[7, "w"] = 1000
    call = Call(*FORMULAS, data, weights="w", inference="delta")
    capped = call.but(data=data.assign(w=data.w.clip(upper=2)))
    return Case(call, TRUTH, {"cap": Remedy("cap the largest weights in 'w'", capped)})


@case("single_unit")
def one_row_with_most_of_the_trials(rng):
    data, truth = events(rng, rng.normal(size=400))
    totals = np.where(data.index == 7, 10**5, 20)
    chance = risk(data["T"], data.M)
    data["S"] = rng.binomial(totals, rng.beta(19 * chance, 19 * (1 - chance)))
    call = Call("M ~ T", "cbind(S, F) ~ T + M", data.assign(F=totals - data.S), inference="delta")
    remedy = Remedy("the share of successes", call.but(outcome="I(S / (S + F)) ~ T + M"))
    return Case(call, truth, {"share": remedy})


@case("single_unit")
def one_dose_far_from_the_rest(rng):
    dose = np.append(rng.uniform(0, 1, 59), 12)
    call = Call(*FORMULAS, linear(rng, dose), contrast=(0, 1), robust=True, inference="delta")
    return Case(call, TRUTH, {"model": Remedy("without robust=", call.but(robust=None))})


@case("single_unit")
def an_arm_of_one_row(rng):
    """A model's own errors would not mend this, so they are not offered."""
    call = Call(*FORMULAS, linear(rng, np.arange(100) == 0), robust=True, inference="delta")
    return Case(call, TRUTH, sound=call.but(data=trial(rng)))


def sparse(rng, cell, rows=200):
    """Only ``cell`` of the controls have M = 1, and half of the treated do."""
    t = np.arange(rows) % 2
    m = np.where(t, rng.random(rows) < 0.5, np.arange(rows) < 2 * cell)
    data = pd.DataFrame({"T": t, "M": 1 * m, "Y": 0.3 * t + m + rng.normal(size=rows)})
    return data, effects(lambda t, s: 0.3 * t + (2 * cell / rows, 0.5)[s])


@case("failed_draws")
def resamples_that_lose_a_cell(rng):
    data, truth = sparse(rng, 3)
    call = Call("M ~ T", "Y ~ T*M", data, method="simulation", inference="bootstrap", draws=400)
    remedies = {
        "additive": Remedy("drop its product with 'T'", call.but(outcome="Y ~ T + M")),
        "quasi_bayes": Remedy("inference='quasi_bayes'", call.but(inference="quasi_bayes")),
    }
    return Case(call, truth, remedies)


@case("failed_draws")
def weights_that_lose_a_cell(rng):
    data, truth = sparse(rng, 3)
    call = Call("M ~ T", "Y ~ T*M", data, draws=400)
    remedy = Remedy("use method='simulation'", call.but(method="simulation"))
    return Case(call, truth, {"simulation": remedy})


@case("weighting_errors")
def naive_errors(rng):
    call = Call(*FORMULAS, binary(rng, np.arange(400) % 2), method="rmpw", inference="naive")
    return Case(call, TRUTH, {"default": Remedy("leave out inference", call.but(inference=None))})


@case("weighting_errors")
def analytic_errors_in_small_arms(rng):
    data, truth = sparse(rng, 30)
    call = Call("M ~ T", "Y ~ T*M", data, inference="two_step")
    failing, own = sparse(rng, 2)
    remedies = {
        "bootstrap": Remedy("inference='bootstrap'", call.but(inference="bootstrap", draws=100)),
        "simulation": Remedy(
            "use method='simulation', with no inference=",
            call.but(data=failing, method="simulation", inference=None),
            own,
        ),
    }
    return Case(call, truth, remedies)


@case("weighting_errors")
def small_arms_that_cannot_be_resampled(rng):
    data, truth = sparse(rng, 1)
    call = Call("M ~ T", "Y ~ T*M", data, draws=100)
    remedy = Remedy("use method='simulation'", call.but(method="simulation"))
    return Case(call, truth, {"simulation": remedy})


@case("weighting_errors")
def a_learner_in_small_arms(rng):
    from sklearn.linear_model import LinearRegression, LogisticRegression

    learner = MultiplyRobust((LinearRegression(), LogisticRegression()), folds=2)
    call = Call(*FORMULAS, binary(rng, np.arange(200) % 2), method=learner)
    remedy = Remedy("MultiplyRobust() with no learner", call.but(method=MultiplyRobust(), draws=50))
    return Case(call, TRUTH, {"regressions": remedy})
