"""Cases for the checks of the mediators' distributions."""

import re
from ast import literal_eval

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy import special, stats

from cases.potential import SCORES, effects


def arms_and_errors(rng, rows):
    return rng.integers(2, size=rows), *rng.normal(size=(3, rows))


def with_family(call):
    return lambda clause: call.but(mediator_family=literal_eval(clause.partition("=")[2]))


@case("mediator_distribution")
def a_skewed_amount(rng, rows=1000):
    """The amount is lognormal; for the other family, gamma."""

    def drawn(amount):
        t = rng.integers(2, size=rows)
        m = amount(t, rng.normal(size=rows))
        y = 1 * (rng.random(rows) < chance(t, m))
        truth = effects(lambda t, s: chance(t, amount(s, SCORES)))
        return pd.DataFrame({"T": t, "M": m, "Y": y}), truth

    def chance(t, m):
        return special.expit(0.3 * t + np.log(m) - 1)

    data, truth = drawn(lambda t, z: np.exp(0.5 * t + z))
    call = Call("M ~ T", "Y ~ T + M", data, inference="delta")
    gamma, own = drawn(lambda t, z: np.exp(0.5 * t) * stats.gamma.ppf(special.ndtr(z), 0.8))
    logged = call.but(outcome="Y ~ T + log(M)")
    remedies = {
        "transform": Remedy("such as log(M)", logged.but(mediator="log(M) ~ T")),
        "family": Remedy("mediator_family='gamma'", with_family(logged.but(data=gamma)), own),
    }
    return Case(call, truth, remedies)


@case("mediator_distribution")
def a_spread_that_grows_with_the_mean(rng):
    t, error, noise, _ = arms_and_errors(rng, 1000)
    m = np.exp(0.6 * t + 0.25 * error)
    data = pd.DataFrame({"T": t, "M": m, "Y": 0.3 * t + m**2 + noise / 4})
    call = Call("M ~ T", "Y ~ T + I(M^2)", data, inference="delta")
    truth = effects(lambda t, s: 0.3 * t + np.exp(0.6 * s + 0.25 * SCORES) ** 2)
    return Case(call, truth, {"transform": Remedy("whose spread", call.but(mediator="log(M) ~ T"))})


@case("mediator_distribution")
def an_overdispersed_count_under_a_threshold(rng):
    t, noise, *_ = arms_and_errors(rng, 1000)
    m = rng.negative_binomial(1, 1 / (2.5 + 1.5 * t))
    data = pd.DataFrame({"T": t, "M": m, "Y": (m > 2) + noise / 2})
    call = Call(
        "M ~ T", "Y ~ T + I(M > 2)", data, mediator_family="poisson", inference="delta", robust=True
    )
    truth = effects(lambda t, s: (0.6, 0.75)[s] ** 3)
    return Case(call, truth, {"family": Remedy("'negative_binomial'", with_family(call))})


@case("mediator_distribution")
def a_correlation_that_differs_by_arm(rng):
    t, a, b, noise = arms_and_errors(rng, 1000)
    r = 0.8 * t - 0.4
    data = pd.DataFrame({"T": t, "A": 0.5 * t + a, "B": 0.5 * t + r * a + np.sqrt(1 - r**2) * b})
    data["Y"] = 0.3 * t + data.A * data.B + noise
    call = Call("A + B ~ T", "Y ~ T + A*B", data, inference="delta")
    remedy = Remedy("add T*A to the formula of 'B'", call.but(mediator=["A ~ T", "B ~ T*A"]))
    return Case(call, {"acme": 0.25 + 0.8, "ade": 0.3}, {"interaction": remedy})


@case("mediator_distribution")
def a_dummy_for_each_pair(rng, rows=600):
    t, pair = np.arange(rows) % 2, np.arange(rows) // 2
    m = 0.5 * t + rng.normal(size=rows // 2)[pair] / 4 + rng.normal(size=rows)
    data = pd.DataFrame({"T": t, "id": pair, "M": m, "Y": rng.poisson(np.exp(0.2 * t + 0.8 * m))})
    call = Call("M ~ T + C(id)", "Y ~ T + M", data, outcome_family="poisson", inference="delta")
    truth = effects(lambda t, s: np.exp(0.2 * t + 0.8 * (0.5 * s + 1.0625**0.5 * SCORES)))
    remedy = Remedy("'| id' in place of C(id)", call.but(mediator="M ~ T | id"))
    return Case(call, truth, {"absorb": remedy})


def part_of(name):
    return lambda fit: fit.through[name].effects


@case("dependent_mediators")
def weights_for_related_mediators(rng):
    t, a, b, noise = arms_and_errors(rng, 1500)
    data = pd.DataFrame({"T": t, "A": 0.4 * t + a, "B": 0.4 * t + 0.6 * a + b})
    data["Y"] = 0.3 * t + data.A + data.B + noise
    call = Call(
        "A + B ~ T", "Y ~ T + A + B", data, part_of("B"), method="rmpw", inference="two_step"
    )
    remedies = {
        "simulation": Remedy(
            "method='simulation', with no inference=", call.but(method="simulation", inference=None)
        ),
        # If A causes B, then 0.6 * 0.4 of the treatment's effect on B belongs to A.
        "arrow": Remedy(
            "add it to that one's formula",
            call.but(mediator=["A ~ T", "B ~ T + A"]),
            {"acme_treated": 0.16},
        ),
    }
    return Case(call, {"acme_treated": 0.4}, remedies)


@case("dependent_mediators")
def a_chain_that_skips_an_arrow(rng):
    t, a, b, c = arms_and_errors(rng, 500)
    data = pd.DataFrame({"T": t, "A": t + a, "B": 0.5 * (t + a) + b})
    data["D"] = data.A + data.B + c
    data["Y"] = data.D + rng.normal(size=len(t))
    formulas = {"A": "A ~ T", "B": "B ~ T + A", "D": "D ~ T + B"}
    call = Call([*formulas.values()], "Y ~ T + A + B + D", data, part_of("A"), inference="delta")

    def added(clause):
        cause, effect = re.findall("'(.)'", clause)
        return call.but(mediator=[*(formulas | {effect: f"{formulas[effect]} + {cause}"}).values()])

    return Case(call, {"acme": 1.5}, {"arrow": Remedy("to the formula of", added)})
