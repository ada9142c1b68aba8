"""Cases for the checks of arguments and of later requests."""

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.following import both, imputed, linear
from cases.trial import TRUTH, trial

LIMITS = ["estimate", "conf_low", "conf_high"]


@case("idle_argument")
def draws_for_analytic_intervals(rng):
    call = linear(trial(rng), draws=200)
    remedy = Remedy("pass inference='bootstrap'", call.but(inference="bootstrap"))
    return Case(call, TRUTH, {"bootstrap": remedy})


@case("idle_argument")
def bca_with_imputations(rng):
    data = trial(rng)
    tables = imputed(rng, data.assign(M=data["M"].mask(data.index < 40)), 3)
    call = linear(tables, inference="bca", draws=200)
    remedy = Remedy("pass inference='bootstrap'", call.but(inference="bootstrap"))
    return Case(call, TRUTH, {"bootstrap": remedy})


@case("unknown_label")
def a_misspelt_column(rng):
    call = linear(trial(rng), labels={"m": "Mood"})
    return Case(call, TRUTH, {"correct": Remedy("correct", call.but(labels={"M": "Mood"}))})


def ratios(fit):
    return fit.tidy(scale="ratio").set_index("effect")


@case("ratio_of_logs")
def a_logged_outcome(rng):
    data = trial(rng).assign(Y=lambda d: np.exp(d["Y"] + 5))
    call = linear(data, ("M ~ T + X", "log(Y) ~ T + M + X"), then=ratios)

    def undone(fit):
        table = np.exp(fit.effects[LIMITS])
        return table.assign(std_error=table["estimate"] * fit.effects["std_error"])

    truth = {effect: np.exp(value) for effect, value in TRUTH.items()}
    return Case(call, truth, {"exp": Remedy("np.exp", call.but(then=undone))})


@case("model_based_counterpart")
def moderation_of_a_weighting_fit(rng):
    data = trial(rng)
    extra = 0.4 * data["T"] * data["X"]
    data = data.assign(M=data["M"] + extra, Y=data["Y"] + 0.5 * extra)
    call = Call(*both("T*X"), data, method="rmpw", then=lambda fit: fit.moderation("X"))
    remedy = Remedy("method='simulation'", call.but(method="simulation"))
    return Case(call, {"acme": 0.2, "total": 0.2}, {"simulation": remedy})


def held_at(m):
    return lambda fit: fit.controlled_direct(m).reset_index(drop=True)


@case("curved_outcome")
def a_parabola_in_the_treated_arm(rng):
    data = trial(rng)
    data["Y"] += data["T"] * data["M"] ** 2
    call = Call("M ~ T + X", "Y ~ T*M + X", data, method="rmpw", then=held_at(0.5))

    def curved(clause):
        return call.but(outcome=f"Y ~ {clause.partition(', as ')[2]} + X")

    return Case(call, {0: 0.3 + 0.5**2}, {"curve": Remedy("a curve, as T*ns(M, 4)", curved)})


@case("curved_outcome")
def a_count(rng):
    data = trial(rng, 800)
    data["Y"] = rng.poisson(np.exp(1 + 0.5 * data["T"] + 0.5 * data["M"]))
    call = Call("M ~ T + X", "Y ~ T*M + X", data, method="rmpw", then=held_at(0.5))
    remedies = {
        "count": Remedy("'poisson'", call.but(method="simulation", outcome_family="poisson")),
        "curve": Remedy("T*ns(M, 4)", call.but(outcome="Y ~ T*ns(M, 4) + X")),
    }
    return Case(call, {0: np.exp(1.75) - np.exp(1.25)}, remedies)


@case("curved_outcome")
def a_binary_mediator_whose_effect_varies(rng):
    data = trial(rng, 800).assign(site=np.arange(800) // 40)
    m = 1 * (data["M"] + 0.2 * data["X"] > 0.8)
    data = data.assign(Y=data["Y"] - 0.5 * data["M"] + m * (0.5 + 2 * data["T"] * data["X"]), M=m)
    call = Call("M ~ T + X", "Y ~ T*M + X", data, held_at(1), site="site", randomized=True)
    remedy = Remedy("products of the mediator", call.but(outcome="Y ~ T*M + M*X"))
    return Case(call, {0: 0.3}, {"products": remedy})


@case("exported_errors")
def four_treated_clusters(rng):
    data, cluster = trial(rng), np.arange(400) // 10
    t, level = 1 * (cluster < 4), rng.normal(size=40)[cluster]
    change = 0.6 * (t - data["T"])
    data = data.assign(g=cluster, T=t, M=data["M"] + change + level)
    data["Y"] += change + 0.5 * level

    def exported(fit):
        model = fit.mediator_model
        table = pd.concat([model.params, model.conf_int(), model.bse], axis=1)
        return table.set_axis([*LIMITS, "std_error"], axis=1)

    call = linear(data, cluster="g", then=exported)
    own = call.but(then=lambda fit: fit.coefficients().loc["mediator"])
    return Case(call, {"T": 0.6}, {"coefficients": Remedy("from coefficients()", own)})


@case("result_left_out")
def a_ratio_that_one_subgroup_lacks(rng):
    """In the subgroup b the outcome is negative without the treatment, and positive with it."""
    data = trial(rng).assign(G=np.resize(["a", "b"], 400))
    data["Y"] += np.where(data["G"] == "a", 5, -1) + 2 * data["T"]

    def held(scale):
        return lambda fits: fits.controlled_direct(0, scale).groupby("label").first()

    call = linear(data, by="G", then=held("ratio"))
    return Case(call, {"a": 2.3, "b": 2.3}, sound=call.but(then=held("difference")))
