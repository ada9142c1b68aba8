"""Cases for the checks of a survival time's horizon, event and model."""

import re

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case
from scipy import special

from cases.weights import true_effects

RMPW = {"method": "rmpw", "inference": None}
DOSE = {"contrast": (0, 1)}


class Cohort:
    """A trial with a binary mediator. ``risk(time, index, t)`` is the distribution of the times,
    and ``timed(uniform, index, t)`` its inverse; here they are exponential."""

    def __init__(self, rng, rows=1000, dose=False, slope=0.8):
        self.rng, self.slope = rng, slope
        t = rng.uniform(-1, 2, rows) if dose else rng.integers(2, size=rows)
        m = 1 * (rng.random(rows) < special.expit(1.5 * t - 0.75))
        time = self.timed(rng.random(rows), self.index(t, m), t)
        self.data = pd.DataFrame({"T": t, "M": m, "time": time, "died": 1})

    def index(self, t, m):
        return self.slope * (t + m) - 1

    def risk(self, time, index, t):
        return 1 - np.exp(-time * np.exp(index))

    def timed(self, uniform, index, t):
        return -np.log1p(-uniform) / np.exp(index)

    def truth(self, horizon=1):
        def mean(t, chance):
            risks = self.risk(horizon, self.index(t, np.arange(2)), t)
            return np.array([risks @ [1 - chance, chance]])

        return true_effects(mean, special.expit([-0.75, 0.75]))

    def call(self, terms="T + M", **arguments):
        call = Call("M ~ T", f"Surv(time, died) ~ {terms}", self.data, horizon=1, inference="delta")
        return call.but(**arguments)


class Crossing(Cohort):
    """The treated have a rising hazard, and the others a flat one."""

    def risk(self, time, index, t):
        return super().risk(time ** (1 + t), index, t)

    def timed(self, uniform, index, t):
        return super().timed(uniform, index, t) ** (1 / (1 + t))


class Lognormal(Cohort):
    def risk(self, time, index, t):
        return special.ndtr(np.log(time) + index)

    def timed(self, uniform, index, t):
        return np.exp(special.ndtri(uniform) - index)


def rmpw(call):
    return Remedy("method='rmpw'", call.but(**RMPW, outcome_family=None))


@case("default_horizon", "note")
def none_was_given(rng):
    cohort = Cohort(rng)
    remedy = Remedy("horizon=", cohort.call(horizon=0.5), cohort.truth(0.5))
    return Case(cohort.call(horizon=None), {}, {"horizon": remedy})


@case("late_horizon")
def few_are_left(rng):
    cohort = Cohort(rng, 400, slope=0.2)
    lost = rng.exponential(size=400)
    cohort.data["died"] = 1 * (cohort.data["time"] <= lost)
    cohort.data["time"] = np.minimum(cohort.data["time"], lost)
    late = cohort.data.groupby("T")["time"].nlargest(3).min()
    earlier = Remedy("an earlier horizon", cohort.call(**RMPW), cohort.truth())
    return Case(cohort.call(**RMPW, horizon=late), cohort.truth(late), {"earlier": earlier})


@case("late_horizon")
def a_stratum_ends_early(rng):
    cohort = Cohort(rng)
    data = cohort.data
    data["centre"] = rng.integers(2, size=len(data))
    data.loc[(data["centre"] == 1) & (data["time"] > 0.3), ["time", "died"]] = 0.3, 0
    call = cohort.call("T + M + strata(centre)")
    earlier = Remedy("an earlier horizon", call.but(horizon=0.25), cohort.truth(0.25))
    return Case(call, cohort.truth(), {"earlier": earlier})


@case("competing_events", "note")
def two_causes(rng):
    """Each cause has half of the hazard."""
    cohort = Cohort(rng)
    data = cohort.data
    data["status"] = rng.integers(1, 3, len(data)) * (data["time"] < 2)
    data["time"] = data["time"].clip(upper=2)
    call = cohort.call(outcome="Surv(time, status == 2) ~ T + M")

    def written(clause):
        return call.but(
            outcome=re.search(r"Surv\(.*\)", clause)[0].replace("...", "0") + " ~ T + M"
        )

    remedy = Remedy("the value that means censored", written, cohort.truth())
    return Case(call, cohort.truth(0.5), {"any_cause": remedy})


@case("nonproportional_hazards")
def hazards_that_cross_within_strata(rng):
    cohort = Crossing(rng, slope=0.4)
    data = cohort.data.assign(G=rng.integers(2, size=len(cohort.data)))
    call = cohort.call("T + M + strata(G)", data=data, horizon=0.5)
    joined = cohort.call("M + strata(G, T)", data=data, horizon=0.5)
    strata = Remedy("move T inside the outcome formula's strata() term", joined)
    return Case(call, cohort.truth(0.5), {"strata": strata, "rmpw": rmpw(call)})


@case("nonproportional_hazards")
def hazards_that_cross(rng):
    cohort = Crossing(rng, slope=0.4)
    call = cohort.call("T*M", horizon=0.5)
    strata = Remedy("write strata(T) for T", cohort.call("strata(T)*M", horizon=0.5))
    return Case(call, cohort.truth(0.5), {"strata": strata, "rmpw": rmpw(call)})


@case("nonproportional_hazards")
def a_dose_whose_effect_fades(rng):
    cohort = Lognormal(rng, 2000, dose=True)
    call = cohort.call(**DOSE)
    remedy = Remedy("outcome_family='lognormal'", call.but(outcome_family="lognormal"))
    return Case(call, cohort.truth(), {"lognormal": remedy})


@case("coarse_baseline")
def small_strata(rng):
    cohort = Cohort(rng, 600)
    cohort.data["ward"] = cohort.data.index // 6
    remedy = Remedy(
        "leave strata() out and pass their column as cluster=", cohort.call(cluster="ward")
    )
    return Case(cohort.call("T + M + strata(ward)"), cohort.truth(), {"cluster": remedy})


@case("coarse_baseline")
def whole_years(rng):
    cohort = Cohort(rng, 4000)
    call = cohort.call(data=cohort.data.assign(time=np.ceil(cohort.data["time"])))
    return Case(call, cohort.truth(), {"rmpw": rmpw(call)})


@case("coarse_baseline")
def whole_years_and_a_dose(rng):
    cohort = Cohort(rng, dose=True)
    call = cohort.call(**DOSE, data=cohort.data.assign(time=np.ceil(cohort.data["time"])))
    return Case(call, cohort.truth(), {"finer": Remedy("finer times", cohort.call(**DOSE))})


@case("survival_misfit")
def a_rising_hazard_taken_as_flat(rng):
    cohort = Cohort(rng)
    cohort.data["time"] **= 0.4  # which leaves the risks by time 1 as they were
    call = cohort.call(outcome_family="exponential")
    cox = Remedy("outcome_family='cox'", call.but(outcome_family="cox"))
    return Case(call, cohort.truth(), {"cox": cox, "rmpw": rmpw(call)})


@case("censoring_flag")
def one_means_censored(rng):
    cohort = Cohort(rng)
    times, ends = cohort.data["time"], rng.uniform(0, 3, len(cohort.data))
    data = cohort.data.assign(CNSR=1 * (times > ends), time=np.minimum(times, ends))
    call = cohort.call(outcome="Surv(time, CNSR) ~ T + M", data=data)
    remedy = Remedy(
        "write Surv(time, CNSR == 0)", call.but(outcome="Surv(time, CNSR == 0) ~ T + M")
    )
    return Case(call, cohort.truth(), {"reverse": remedy})


@case("censoring_flag")
def two_means_censored(rng):
    first = one_means_censored(rng)
    call = first.call.but(data=first.call.given["data"].eval("CNSR = CNSR + 1"))
    remedy = Remedy(
        "write Surv(time, CNSR == 1)", call.but(outcome="Surv(time, CNSR == 1) ~ T + M")
    )
    return Case(call, first.truth, {"reverse": remedy})


@case("nonproportional_hazards")
def a_covariate_that_matters_early(rng):
    """Up to time 0.3 the hazard is multiplied by exp(1.5 x), and later by one."""
    cohort, x = Cohort(rng), rng.uniform(-1, 1, 1000)
    times = cohort.data["time"]
    early = 0.3 * np.exp(1.5 * x)  # the hazard by then, over that of x = 0
    data = cohort.data.assign(
        X=20200115 + 14 * x,  # a date, whose quartiles differ only in their last digits
        time=np.where(times < early, times * 0.3 / early, times - early + 0.3),
    )
    call = cohort.call("T + M + X", data=data, mediator="M ~ T + X")
    grid = 0.7 + 0.3 * np.exp(1.5 * np.linspace(-1, 1, 201))
    truth = pd.DataFrame([cohort.truth(horizon) for horizon in grid]).mean().to_dict()

    def with_bands(clause):
        term = clause.removeprefix("add ").removesuffix(" to the outcome formula")
        return call.but(outcome=f"{call.given['outcome']} + {term}")

    strata = Remedy("add strata(cut(X, c(-Inf, ", with_bands)
    return Case(call, truth, {"strata": strata, "rmpw": rmpw(call)})
