"""Cases for the checks of multilevel models."""

import re

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.trial import TRUTH

INTERCEPTS = "M ~ T + (1 | g)", "Y ~ T + M + (1 | g)"
SLOPES = "M ~ T + (1 + T | g)", "Y ~ T + M + (1 + M | g)"


def grouped(rng, groups=60, size=8, whole=False, shared=0.0, linked=0.0):
    """``whole`` groups may be treated. A trait that is ``shared`` raises both the mediator and the
    outcome, and one that is ``linked`` both paths, which adds its square to the indirect effect."""
    g = np.repeat(np.arange(groups), size)
    first, second, trait, slope = rng.normal(size=(4, groups))[:, g]
    t = g % 2 if whole else rng.integers(2, size=len(g))
    m = (0.6 + linked * slope) * t + 0.7 * first + shared * trait + rng.normal(size=len(g))
    y = 0.3 * t + (0.5 + linked * slope) * m + 0.7 * second + shared * trait
    return pd.DataFrame({"g": g, "T": t, "M": m, "Y": y + rng.normal(size=len(g))})


def less_group_means(data, name):
    return data[name] - data.groupby("g")[name].transform("mean")


@case("group_level_response", "note")
def a_trait_of_the_group(rng):
    data = grouped(rng, whole=True)
    sound, within = Call(*INTERCEPTS, data, inference="delta"), less_group_means(data, "M")
    data = data.assign(M=data["M"] - within, Y=data["Y"] - 0.5 * within)
    return Case(sound.but(data=data), TRUTH, sound=sound)


@case("group_level_response")
def a_trait_that_follows_the_share_treated(rng):
    """The truth is the effect of treating a whole group."""
    g = np.arange(600) // 10
    t = 1 * (rng.random(600) < rng.random(60)[g])
    m = (0.6 * np.bincount(g, t) / 10 + 0.3 * rng.normal(size=60))[g]
    y = 0.3 * t + 0.5 * m + 0.5 * rng.normal(size=60)[g] + rng.normal(size=600)
    data = pd.DataFrame({"g": g, "T": t, "M": m, "Y": y})
    call = Call("M ~ T + (1 | g)", "Y ~ T + M + (1 | g)", data, inference="delta")
    return Case(call, TRUTH, sound=Call(*INTERCEPTS, grouped(rng), inference="delta"))


@case("singular_fit", "note")
def groups_that_do_not_differ(rng):
    data = grouped(rng)
    sound = Call(*INTERCEPTS, data, inference="delta")
    errors = less_group_means(data.assign(e=rng.normal(size=len(data))), "e")
    data = data.assign(Y=0.3 * data["T"] + 0.5 * data["M"] + errors)
    return Case(sound.but(data=data), TRUTH, sound=sound)


def _centred(data, formulas, truth):
    call = Call(*formulas, data, inference="delta")
    centred = call.but(data=data.assign(M=less_group_means(data, "M")))
    return Case(centred, truth, {"measured": Remedy("as it was measured", call)})


@case("centred_mediator", "refusal")
def with_slopes_on_both_paths(rng):
    return _centred(grouped(rng, size=12, linked=0.5), SLOPES, {"acme_treated": 0.55})


@case("centred_mediator")
def in_small_groups(rng):
    return _centred(grouped(rng, groups=300, size=3), INTERCEPTS, TRUTH)


def _one_slope(rng, mediator):
    data = grouped(rng, size=16, linked=0.8)
    call = Call(mediator, SLOPES[1], data, inference="delta")

    def given(clause):
        return call.but(mediator="M ~ T + " + re.search(r"\(.*?\)", clause)[0])

    return Case(call, {"acme_treated": 0.94}, {"random": Remedy("(1 + T | g)", given)})


@case("one_random_slope")
def an_intercept_on_the_first_path(rng):
    return _one_slope(rng, INTERCEPTS[0])


@case("one_random_slope")
def absorbed_groups_on_the_first_path(rng):
    return _one_slope(rng, "M ~ T | g")


@case("group_confounding")
def rows_are_treated(rng):
    call = Call(*INTERCEPTS, grouped(rng, 600, 2, shared=1.5), inference="delta")
    absorb = Remedy("with '| g', in place of its random terms", call.but(outcome="Y ~ T + M | g"))
    return Case(call, TRUTH, {"absorb": absorb})


@case("group_confounding")
def whole_groups_are_treated(rng):
    data = grouped(rng, 1000, 2, whole=True, shared=1)
    call = Call(*INTERCEPTS, data, inference="delta")
    further = call.but(
        mediator=[INTERCEPTS[0], "mean ~ T"],
        outcome="Y ~ T + M + mean + (1 | g)",
        data=data.assign(mean=data.groupby("g")["M"].transform("mean")),
        then=lambda fit: fit.through["M"].effects,
    )
    remedy = Remedy("as a further mediator, and report through['M']", further)
    return Case(call, {"acme_treated": 0.3}, {"group_mean": remedy})
