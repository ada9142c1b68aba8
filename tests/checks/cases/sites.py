"""Cases for the checks of multisite trials."""

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.trial import TRUTH
from cases.weights import without_sites
from pymediate import Multisite

PAPER = Multisite(propensity="pooled", variance="robust")


def in_sites(rng, sites=40, size=40, spread=0.0, **arguments):
    """The treatment makes the mediator likelier by 0.3, give or take the ``spread`` by site."""
    site, t = np.repeat(np.arange(sites), size), np.arange(sites * size) % 2
    shift = 0.3 + spread * rng.choice([-1, 1], sites)[site]
    m = 1 * (rng.random(len(t)) < 0.5 + shift * (t - 0.5))
    y = rng.normal(size=sites)[site] + 0.3 * t + m + 0.5 * rng.normal(size=len(t))
    return on(pd.DataFrame({"site": site, "T": t, "M": m, "Y": y})).but(**arguments)


def on(data):
    return Call("M ~ T", "Y ~ T*M", data, site="site", randomized=True, draws=32)


@case("sites_left_out", "note")
def sites_without_controls(rng):
    sound = in_sites(rng)
    return Case(on(sound.given["data"].query("site >= 3 or T == 1")), TRUTH, sound=sound)


@case("small_sites")
def two_pairs_in_each(rng):
    return Case(in_sites(rng, 200, 4), TRUTH, sound=in_sites(rng))


@case("shared_mediator")
def a_trait_of_classes(rng):
    room = np.arange(40 * 4 * 10) // 10
    t = room % 2
    m = 0.6 * t + rng.normal(size=160)[room]
    y = 0.3 * t + 0.5 * m + rng.normal(size=len(t))
    call = on(pd.DataFrame({"site": room // 4, "T": t, "M": m, "Y": y}))
    return Case(call, TRUTH, {"simulation": Remedy("method='simulation'", without_sites(call))})


@case("own_estimator", "note")
def the_default(rng):
    call = in_sites(rng, 30, 100)
    says = "Multisite(propensity='pooled', variance='robust')"
    return Case(call, TRUTH, {"paper": Remedy(says, call.but(method=PAPER))})


@case("site_estimator_bias")
def a_first_path_that_differs_by_site(rng):
    call = in_sites(rng, 40, 60, spread=0.3, method=PAPER)
    call = call.but(then=lambda fit: pd.concat([fit.effects, fit.between_site]))
    default = Remedy("the default, Multisite()", call.but(method=Multisite()))
    return Case(call, TRUTH | {"var_indirect": 0.09}, {"default": default})
