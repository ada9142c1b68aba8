"""Each remedy that a refusal of options names leads to a fit, and never to another refusal."""

import dataclasses
import datetime
import itertools
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import assert_recovers, fit
from sklearn.linear_model import LinearRegression

from pymediate import RMPW, MediationError, MultiplyRobust, Multisite, Simulation, compare

NINE = " + ".join(f"m{j}" for j in range(9))
LEARNER = MultiplyRobust(LinearRegression(), folds=2)
FITS = {}


@cache
def table(rows=360):
    """The total effect of T on Y is 0.8, whichever mediator is named."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 12)), columns=[*NINE.split(" + "), "X", "M", "Y"])
    data = data.assign(
        g=np.arange(rows) % 12, h=np.arange(rows) // 12 % 10, half=np.arange(rows) % 2
    )
    data["T"] = np.arange(rows) // 12 % 2 ^ (rng.random(rows) < 0.3)
    data["M"] += 0.6 * data["T"] + 0.3 * data["X"] + 0.3 * np.sin(data["g"])
    data["Y"] += 0.5 * data["T"] + 0.5 * data["M"] + 0.3 * np.cos(data["g"])
    time = rng.exponential(size=rows) / np.exp(0.3 * data["M"])
    return data.assign(
        B=(data["M"] + rng.logistic(size=rows) > 0.3) * 1,
        D=data["T"] + rng.normal(size=rows),
        K=np.where(rng.random(rows) < 0.3, rng.integers(2, 14, rows), data["T"]) + 2,
        yes=(data["Y"] > 0.4) * 1,
        grade=pd.qcut(data["Y"], 3, labels=["low", "mid", "high"]),
        count=rng.poisson(np.exp(0.2 * data["M"])),
        time=np.minimum(time, 2),
        event=(time < 2) * 1,
        w=rng.uniform(1, 2, rows),
    )


@dataclasses.dataclass(frozen=True)
class Call:
    mediator: str = "M ~ T + X"
    outcome: str = "Y ~ T + M + X"
    arguments: dict = dataclasses.field(default_factory=dict)

    def passing(self, **arguments):
        return Call(self.mediator, self.outcome, self.arguments | arguments)

    def without(self, *names):
        assert set(names) <= set(self.arguments)
        kept = {name: value for name, value in self.arguments.items() if name not in names}
        return Call(self.mediator, self.outcome, kept)

    def rewritten(self, pattern, text):
        formulas = [re.sub(pattern, text, old) for old in (self.mediator, self.outcome)]
        assert formulas != [self.mediator, self.outcome]
        return Call(*formulas, self.arguments)

    def with_options(self, *reset, **options):
        method = self.arguments["method"]
        defaults = {name: getattr(type(method)(), name) for name in reset}
        return self.passing(method=dataclasses.replace(method, **defaults, **options))

    def run(self):
        key = self.mediator, self.outcome, repr(sorted(self.arguments.items()))
        if key not in FITS:  # many remedies end in the same call
            FITS[key] = fit(table(), (self.mediator, self.outcome), draws=4, **self.arguments)
        return FITS[key]


DESIGNS = {
    "plain": Call(),
    "binary mediator": Call("B ~ T + X", "Y ~ T*B + X"),
    "dose": Call("M ~ D + X", "Y ~ D + M + X"),
    "few doses": Call("M ~ K + X", "Y ~ K + M + X"),
    "several": Call("M + B ~ T + X", "Y ~ T + M + B + X"),
    "nine": Call(f"{NINE} ~ T + X", f"Y ~ T + {NINE} + X"),
    "nine, binary": Call(f"{NINE} ~ T + X", f"yes ~ T + {NINE} + X"),
    "nine, survival": Call(f"{NINE} ~ T + X", f"Surv(time, event) ~ T + {NINE} + X"),
    "survival": Call(outcome="Surv(time, event) ~ T + M + X"),
    "survival, random": Call(outcome="Surv(time, event) ~ T + M + X + (1 | g)"),
    "survival, smooth": Call(outcome="Surv(time, event) ~ T + M + s(X)"),
    "ordinal": Call(outcome="grade ~ T + M + X"),
    "ordinal, absorbed": Call(outcome="grade ~ T + M + X | g"),
    "binary, absorbed": Call(outcome="yes ~ T + M + X | g"),
    "offset": Call(outcome="count ~ T + M + X + offset(log(w))"),
    "random": Call("M ~ T + X + (1 | g)", "Y ~ T + M + X + (1 | g)"),
    "crossed": Call(outcome="Y ~ T + M + X + (1 | g) + (1 | h)"),
    "several, slopes": Call("M + m0 ~ T + X", "Y ~ T + M + m0 + X + (1 + T | g)"),
    "absorbed": Call("M ~ T + X | g", "Y ~ T + M + X | g"),
    "smooth": Call("M ~ T + s(X)", "Y ~ T + M + s(X)"),
}
METHODS = [
    *("auto", "simulation", "rmpw", "multiply_robust", "multisite", "iv"),
    *(Simulation("marginal"), RMPW(strata=2), RMPW(treatment_strata=2), LEARNER),
    Multisite(propensity="fixed"),
]
INFERENCES = ["auto", "quasi_bayes", "bootstrap", "delta", "two_step", "naive"]
ARGUMENTS = {
    "site": "g",
    "cluster": "g",
    "weights": "w",
    "quantile": 0.5,
    "at": {"X": 0},
    "outcome_family": "gaussian",
    "treatment_formula": "~ X",
    "randomized": True,
    "robust": True,
    "horizon": 1,
}
GROUPS = r" \+ \(1[^|]*\| \w\)| \| \w$"


def adjusted_for_sites(call, site, term):
    call = call.without("site").passing(cluster=site)
    return Call(f"{call.mediator} + C({site})", f"{call.outcome} + {term}", call.arguments)


# How a reader carries out each change. Names in a list are alternatives, and all are followed.
READINGS = {
    r"(?:it works with|use|refit with) (method|inference)=(.*)": lambda call, argument, names: [
        call.passing(**{argument: name}) for name in re.findall(r"'(\w+)'", names) if name != "bca"
    ],
    r"leave out (\w+)": Call.without,
    r"leave (\w+)(?: and (\w+))? out of \w+\(\)": lambda c, *n: c.with_options(*filter(None, n)),
    r"set (\w+)='(\w+)' in \w+\(\)": lambda call, name, value: call.with_options(**{name: value}),
    r"pass cluster='(\w)' in place of site \((\w+\(\w\)) in .*\)": adjusted_for_sites,
    r"pass site=.*": lambda call: call.passing(site="g"),
    r"pass a quantile, such as quantile=0.5": lambda call: call.passing(quantile=0.5),
    r"pass (\w+)='gaussian'": lambda call, name: call.passing(**{name: "gaussian"}),
    r"pass (\w+)='gaussian' with robust=True": lambda call, name: call.passing(
        robust=True, **{name: "gaussian"}
    ),
    r"write (\S+) in place of the \| terms": lambda c, t: c.rewritten(GROUPS, f" + {t}"),
    r"write (\S+) in place of the \| terms and pass cluster='(\w)'": lambda c, t, name: c.rewritten(
        GROUPS, f" + {t}"
    ).passing(cluster=name),
    r"leave the \| terms out": lambda call: call.rewritten(GROUPS, ""),
    r"leave the \| terms out and pass cluster='(\w)' \(with C.*\)": lambda call, name: (
        call.rewritten(GROUPS, "").passing(cluster=name)
    ),
    r"write (.*) in place of the absorbed effects": lambda c, t: c.rewritten(GROUPS, f" + {t}"),
    r"keep only \(1 \| group\) .*": lambda call: call.rewritten(r"\(1 \+ \w", "(1"),
    r"leave the offset out.*": lambda call: call.rewritten(r" \+ offset.*", ""),
    r"write a fixed spline, (cr\(x, df=4\)).*": lambda call, spline: Call(
        call.mediator, call.outcome.replace("s(X)", spline.replace("x", "X")), call.arguments
    ),
    r"write C\((\w)\) and .* contrast=\((\d+), (\d+)\)": lambda call, name, *pair: call.rewritten(
        name, f"C({name})"
    ).passing(contrast=tuple(map(int, pair))),
    r"combine the mediators into at most 8": lambda call: call.rewritten(r" \+ m[2-8]", ""),
    r"add T to the outcome formula": lambda c: Call(c.mediator, f"{c.outcome} + T", c.arguments),
}


def carried_out(change, call):
    for pattern, reading in READINGS.items():
        if found := re.fullmatch(pattern, change[0].lower() + change[1:]):
            changed = reading(call, *found.groups())
            return changed if isinstance(changed, list) else [changed]
    raise AssertionError(f"No reading of {change!r}")


def remedied(call, message):
    """The calls that the last sentences of a refusal advise."""
    first, *others = message.removesuffix(".").split(". Or ")
    found = []
    for remedy in [first.rpartition(". ")[2], *others]:
        calls = [call]
        for change in re.split(r"; (?:and )?", remedy):
            calls = [changed for one in calls for changed in carried_out(change, one)]
        found += calls
    return found


def refusal(ask):
    with pytest.raises(MediationError) as caught:
        ask()
    return str(caught.value)


def case(design, *texts, **arguments):
    return pytest.param(DESIGNS[design].passing(**arguments), texts, id=f"{design}: {texts[-1]}")


@pytest.mark.parametrize(
    ("call", "texts"),
    [
        case("plain", "It works with method='rmpw'. Or use inference=", inference="two_step"),
        case("plain", "'rmpw' or 'multiply_robust'", "Or leave out", treatment_formula="~ X"),
        case("plain", "Use inference='bootstrap' or 'bca'.", quantile=0.5, inference="two_step"),
        case("plain", "Leave out at.", method="rmpw", at={"X": 0}, inference="two_step"),
        case("plain", "Leave out treatment_formula.", randomized=True, treatment_formula="~ X"),
        case("plain", "Or pass site=", method="multisite"),
        case("plain", "Leave out horizon; and leave out measure.", horizon=1, measure="rmst"),
        case(
            "plain", "Leave out quantile. Or use method='simulation'; and", site="g", quantile=0.5
        ),
        case("plain", "quantile=0.5. Or leave quantile_type out", method=Simulation("marginal")),
        case(
            "plain",
            "strata and stratification out",
            method=RMPW(strata=2, stratification="separate"),
        ),
        case("plain", "Or leave out randomized", method=RMPW(treatment_strata=2), randomized=True),
        case("plain", "learner and folds out", method=LEARNER, outcome_family="gaussian"),
        case(
            "dose", "Use method='simulation'; and use inference=", method="rmpw", inference="naive"
        ),
        case("few doses", "contrast=(2, 3)", method="rmpw"),
        case("several", "It works with method='simulation' or 'rmpw'.", method="iv"),
        case("several", "common_support out of RMPW()", method=RMPW(common_support=True)),
        case("several", "quantile_type out", method=Simulation("marginal"), quantile=0.5),
        case("nine, binary", "outcome_family='gaussian' with robust=True"),
        case("nine, survival", "It works with method='rmpw'. Or combine"),
        case("survival", "Use method='simulation'; and pass cluster='g'", site="g"),
        case("survival", "strata(g) in the outcome formula", site="g", method="simulation"),
        case("survival, random", "Leave the | terms out and pass cluster='g' (with C(g) in"),
        case("survival, smooth", "cr(x, df=4)"),
        case("ordinal", "Leave out quantile.", quantile=0.5),
        case("ordinal, absorbed", "'ordered_logit'. Write C(g) in place of the | terms"),
        case("binary, absorbed", "outcome_family='gaussian'. Or write (1 | g)"),
        case("offset", "'simulation' or 'multiply_robust'", "divide the outcome", method="rmpw"),
        case("offset", "outcome_family='gaussian'", outcome_family="poisson", quantile=0.5),
        case("random", "Leave the | terms out. Or leave out site.", site="g"),
        case("random", "weights= does not go", weights="w"),
        case("crossed", "Leave out robust; and use", robust=True, inference="bootstrap"),
        case("several, slopes", "Keep only (1 | group)"),
        case("absorbed", "pass cluster='g'. Or leave out quantile", quantile=0.5),
        case("smooth", "cr(x, df=4)", quantile=0.5),
        case("smooth", "propensity='pooled'", site="g", method=Multisite(propensity="fixed")),
    ],
)
def test_each_remedy_reaches_a_fit(call, texts):
    message = refusal(call.run)
    for text in texts:
        assert text in message
    for changed in remedied(call, message):
        total = changed.run().effects.query("effect == 'total'")["estimate"]
        assert np.isfinite(total).all()
        if changed.outcome.startswith("Y ~ T"):
            assert total.item() == pytest.approx(0.8, abs=0.35)  # three standard errors


def test_the_remedy_for_survival_in_many_sites_recovers_the_truth():
    rng = np.random.default_rng(1)
    site = np.arange(6000) % 10
    treated = rng.random(6000) < 0.2 + 0.06 * site  # so the sites confound
    mediator = treated + rng.normal(size=6000)
    time = rng.exponential(size=6000) / np.exp(0.4 * mediator + 0.2 * site - 2)
    data = pd.DataFrame({"T": treated, "M": mediator, "g": site, "time": time})
    call = Call("M ~ T", "Surv(time) ~ T + M", {"site": "g", "horizon": 1, "draws": 8})

    def run(call):
        return fit(data, (call.mediator, call.outcome), **call.arguments)

    [changed] = remedied(call, refusal(lambda: run(call)))
    hazard = np.exp(0.4 * rng.normal(size=6000) + 0.2 * site - 2)
    truth = np.mean(np.exp(-hazard) - np.exp(-hazard * np.exp(0.4)))
    effects = run(changed).effects["estimate"]
    assert effects[["acme", "ade"]].tolist() == pytest.approx([truth, 0], abs=0.025)


def test_the_remedy_for_quantiles_in_many_sites_survives_the_checks_of_a_wide_model():
    call = Call("M ~ T + X + C(h)", "Y ~ T + M + I(M^2)", {"method": "simulation", "site": "g"})
    call = call.passing(quantile=0.5)
    changed = remedied(call, refusal(call.run))[0]
    assert "C(g)" in changed.mediator
    assert changed.run().effects.loc["total", "estimate"] == pytest.approx(0.8, abs=0.4)


def grid(design):
    """Every method and inference with each argument, and every method with each two of them."""
    names = list(ARGUMENTS)
    # These refuse the argument's value as the data are read, before any options are compared.
    if "survival" in design or "ordinal" in design:
        names.remove("outcome_family")
    if design == "crossed":
        names.remove("cluster")
    singles = itertools.product(METHODS, INFERENCES, [(), *((name,) for name in names)])
    pairs = itertools.product(METHODS, ["auto"], itertools.combinations(names, 2))
    return [
        DESIGNS[design].passing(method=method, inference=kind, **{n: ARGUMENTS[n] for n in given})
        for method, kind, given in [*singles, *pairs]
    ]


def dead_ends(calls):
    messages = {}

    def message_of(call):
        key = call.mediator, call.outcome, repr(sorted(call.arguments.items()))
        if key not in messages:
            try:
                fit(table(), (call.mediator, call.outcome), draws=4, **call.arguments)
                messages[key] = ""
            except MediationError as error:
                messages[key] = str(error)
        return messages[key]

    return [
        (message, changed, again)
        for call in calls
        if (message := message_of(call))
        for changed in remedied(call, message)
        if (again := message_of(changed))
    ]


def test_no_advice_is_refused_in_a_sample_of_the_grid():
    calls = [call for design in DESIGNS for call in grid(design)]
    calls = [call for call in calls if call.arguments["method"] != Simulation("marginal")]  # slow
    assert dead_ends(np.random.default_rng(0).choice(calls, 10)) == []


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_no_advice_is_refused_in_the_whole_grid(design):
    assert dead_ends(grid(design)) == []


def test_a_term_that_subgroups_leave_out_is_no_conflict():
    call = Call(outcome="Y ~ T + M + X + offset(half)").passing(method="rmpw", by="half")
    assert len(call.run()) == 2


def test_iv_formulas_without_the_treatment_are_mended_for_another_method():
    call = Call(outcome="Surv(time, event) ~ M + X").passing(method="iv")
    [changed] = remedied(call, refusal(call.run))
    assert changed.run().method == "simulation"


def test_compare_refuses_what_no_method_takes():
    call = DESIGNS["random"]
    with pytest.raises(MediationError, match="site= does not go with groups"):
        compare(call.mediator, call.outcome, table(), site="g")
    with pytest.raises(MediationError, match="uses no treatment model"):
        compare(Call.mediator, Call.outcome, table(), randomized=True, treatment_formula="~ X")


MEMBERS = {
    "balance": lambda result: result.balance(),
    "mediator_effects": lambda result: result.mediator_effects(),
    "sites": lambda result: result.sites,
    "sensitivity": lambda result: result.sensitivity(rho=[0.1]),
}


@pytest.mark.parametrize(
    ("design", "arguments", "member", "text"),
    [
        ("plain", {}, "balance", "Refit with method='rmpw'."),
        ("plain", {"inference": "delta"}, "balance", "Refit with method='multiply_robust'."),
        ("offset", {"outcome_family": "poisson"}, "balance", "method='multiply_robust'."),
        ("plain", {"quantile": 0.5}, "balance", "method='rmpw'; and leave out quantile."),
        ("absorbed", {}, "balance", "write C(g) in place of the | terms and pass cluster='g'"),
        ("survival", {}, "mediator_effects", "paths() gives"),
        ("dose", {}, "balance", "None of them takes this analysis"),
        ("plain", {"inference": "delta"}, "sites", "site='column'; and use inference="),
        ("absorbed", {}, "sites", "write C(g) in place of the | terms."),
        ("survival", {}, "sites", "No multisite analysis"),
        ("offset", {"mediator_family": "poisson"}, "sensitivity", "method='multiply_robust'."),
    ],
)
def test_a_result_advises_only_a_refit_that_works(design, arguments, member, text):
    call, ask = DESIGNS[design].passing(**arguments), MEMBERS[member]
    if member == "sensitivity":
        call = call.rewritten("M", "K")  # a count
    result = call.run()
    message = refusal(lambda: ask(result))
    assert text in message
    if member == "sensitivity":
        assert np.isfinite(result.e_values()).all(axis=None)
        ask = type(result).weight_sensitivity
    for changed in remedied(call, message) if "Refit" in message else ():
        assert len(ask(changed.run()))


@pytest.mark.parametrize("labels", [["Survived", "Died"], ["Censored", "Died", "Relapsed"]])
def test_no_label_is_guessed_to_be_the_event(labels):
    status = np.where(table()["event"], np.resize(labels[1:], 360), labels[0])
    data = table().assign(status=status)

    def run(left):
        return fit(data, (Call.mediator, f"{left} ~ T + M + X"), draws=8).effects

    message = refusal(lambda: run("Surv(time, status)"))
    assert all(message.count(repr(label)) == 1 for label in labels)
    advised = re.search(r"Surv\(time, status (.=) <.*?>\)", message)
    label = labels[0] if advised[1] == "!=" else "Died"
    filled = re.sub("<.*>", repr(label), advised[0])
    pd.testing.assert_frame_equal(run(filled), run("Surv(time, event)"))


@pytest.mark.parametrize(
    ("term", "argument"),
    [("cluster(g)", "cluster"), ("frailty(g)", "cluster"), ("weights(w)", "weights")],
)
def test_a_term_of_r_is_sent_to_its_argument(term, argument):
    call = DESIGNS["survival"]
    assert f"column's name as {argument}=" in refusal(
        Call(call.mediator, f"{call.outcome} + {term}").run
    )
    assert call.passing(**{argument: term[-2]}).run().nobs == 360


@pytest.mark.parametrize(
    "day", [np.timedelta64(1, "D"), datetime.timedelta(days=1), pd.Timedelta(days=1)]
)
def test_a_duration_as_horizon_is_sent_to_a_number(day):
    call = DESIGNS["survival"]
    for horizon in (day, [day, 2 * day], np.array([day])):
        assert "by pd.Timedelta(days=1)" in refusal(call.passing(horizon=horizon).run)
    assert "time = 1" in call.passing(horizon=day / pd.Timedelta(days=1)).run().summary()


def test_a_log_dose_is_sent_to_a_contrast_at_which_it_is_defined():
    rng = np.random.default_rng(0)
    dose, (first, second) = rng.uniform(50, 100, 400), rng.normal(size=(2, 400))
    data = pd.DataFrame({"T": dose, "M": np.log(dose) + first}).assign(Y=lambda d: d["M"] + second)
    formulas = "M ~ log(T)", "Y ~ log(T) + M"
    with pytest.raises(MediationError, match=r"contrast=\(control, treated\)"):
        fit(data, formulas)
    found = fit(data, formulas, contrast=(50, 100), inference="delta")
    assert_recovers(
        found, pd.Series({"acme_treated": np.log(2), "ade_control": 0, "total": np.log(2)})
    )


def test_groups_that_lie_in_one_arm_are_not_sent_to_dummies():
    data = table().assign(T=lambda data: data["g"] % 2)
    with pytest.raises(MediationError, match="do not confound") as caught:
        fit(data, ("B ~ T + X + (1 | g)", "Y ~ T + B + X + (1 | g)"), method="rmpw")
    assert "C(g)" not in str(caught.value)
    assert "cluster='g'" in str(caught.value)
