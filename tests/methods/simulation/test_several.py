"""Several mediators against R's figures, potential outcomes and brute force."""

import json
import pickle
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from band_study import at_score
from common import covers
from helpers import FORMULAS, ROOT, assert_rate, fit, mostly_slow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.stats import qmc
from several_study import DESIGNS, Design, estimates, first, second, truth

from pymediate import MediationError, MediationWarning, Simulation, datasets

CASES = json.loads((ROOT / "tests/reference/several.json").read_text())
SERIAL = DESIGNS["binary, then continuous"]


def parallel(families, outcome, right=None, predictor=None):
    names = "ABCDEFGH"[: len(families)]

    def additive(t, x, m):
        return (
            0.2 * (t + x)
            - 0.6
            + sum(m[n] * b for n, b in zip(names, [0.3, 0.25, -0.2] * 3, strict=False))
        )

    def halved(eta):
        return lambda *given: eta(*given) / 2

    variables = {
        name: ("T + X", family, halved(eta) if family in ("poisson", "gamma") else eta)
        for name, family, eta in zip(names, families, [first, second] * 4, strict=False)
    }
    variables["Y"] = right or f"T + X + {'+'.join(names)}", outcome, predictor or additive
    return Design(variables, {a + b: 0.5 for a in names for b in names if a < b})


OTHERS = {
    "two binary": parallel(["logit", "probit"], "logit"),
    "ordinal": parallel(["ordered_logit", "gaussian"], "ordered_probit"),
    "count and gamma": parallel(["poisson", "gamma"], "logit"),
    "log link": parallel(["gaussian", "poisson"], "poisson"),
    "a jump": parallel(
        ["gaussian"] * 2,
        "logit",
        "T + X + I(A > 0.3) + B",
        lambda t, x, m: x + (m["A"] > 0.3) + m["B"] - 1,
    ),
    "eight, linear": parallel(["logit", "gamma"] * 4, "gaussian"),
    "eight binary": parallel(["logit"] * 8, "logit"),
}
EVERY = DESIGNS | OTHERS


@pytest.mark.parametrize("name", CASES)
def test_the_framing_experiment(name):
    case = CASES[name]
    method = Simulation(**case.get("method_options", {}))
    formulas = case["mediator"], case["outcome"]
    result = fit(datasets.load_framing(), formulas, method=method, draws=16)
    pairs = [(result.through[m], expected) for m, expected in case.get("through", {}).items()]
    for found, expected in [(result, case["estimate"]), *pairs]:
        values = found.effects["estimate"][list(expected)]
        np.testing.assert_allclose(values, list(expected.values()), rtol=0, atol=case["tolerance"])


@pytest.mark.parametrize("name", mostly_slow(list(EVERY), [*DESIGNS, "two binary", "a jump"]))
def test_the_effects_are_those_of_the_potential_outcomes(name):
    design = EVERY[name]
    found = estimates(
        design.fit(design.sample(0, 1500 if "eight" in name else 6000), inference="delta")
    )
    assert (np.abs(found["estimate"] - truth(design)) < 4 * found["std_error"]).all()


@pytest.mark.parametrize(
    ("families", "right"),
    [
        (["probit", "gaussian"], "T*A + B + X"),
        (["probit", "probit"], "T + A*B + X"),
        (["gaussian", "gaussian"], "T + A*B + I(B > 0.5) + A:X + X"),
        (["poisson", "gaussian"], "T + np.sqrt(A) + B + X"),
    ],
)
def test_the_integral_by_brute_force(families, right):
    """The fitted models as the truth of a simulation, which shares no code with the estimator."""
    design = parallel(families, "logit", right, lambda t, x, m: m["A"] + m["B"] - 1 + 0.3 * x)
    data = design.sample(0, 1500)
    result = design.fit(data, inference="delta", at={"X": 0.5})
    a, b = (result.coefficients()["estimate"][name].to_numpy() for name in "AB")
    estimator = result._fit.first.estimator
    sd = [np.exp(m.params[-1]) if m.family.identity_link else 1 for m in estimator.regressions]
    correlation = np.tanh(estimator.graph.fitted.copula.params[0])
    assert correlation == pytest.approx(0.5, abs=0.1)
    e, other = special.ndtri(qmc.Sobol(2, seed=1).random_base2(15)).T
    scores = e * sd[0], (correlation * e + np.sqrt(1 - correlation**2) * other) * sd[1]
    outcome = smf.logit(f"Y ~ {right}", data).fit(disp=0)
    for part, (t, *arms) in {"A": (1, 0, 1), "B": (1, 1, 0)}.items():
        values = {
            name: at_score(family, own @ [1, arm, 0.5], z)
            for name, family, own, arm, z in zip("AB", families, (a, b), arms, scores, strict=True)
        }
        expected = outcome.predict(pd.DataFrame(values).assign(T=t, X=0.5)).mean()
        assert result.through[part].means["estimate"]["y10"] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("name", mostly_slow(list(EVERY)[:-1], ["two that interact", "a jump"]))
def test_drawn_and_resampled_errors_agree(name):
    design = EVERY[name]
    data = design.sample(0, 700)
    drawn, resampled = (
        estimates(design.fit(data, inference=kind, draws=400))["std_error"]
        for kind in ("quasi_bayes", "bootstrap")
    )
    np.testing.assert_allclose(drawn, resampled, rtol=0.22)


def test_correlated_mediators_parameters_are_drawn_together():
    design = replace(DESIGNS["correlated, logit outcome"], errors={"AB": 0.8})
    formulas, data = ("A + B ~ T + X", "Y ~ T + A + B + X"), design.sample(0, 800)
    data["Y"] = data["A"] + data["B"] + np.random.default_rng(1).normal(size=800) / 100
    # The joint effect is then the treatment's on their sum.
    found = fit(data, formulas, inference="delta").effects["std_error"]["acme"]
    assert found == pytest.approx(smf.ols("I(A + B) ~ T + X", data).fit().bse["T"], rel=0.03)


@pytest.mark.slow
def test_intervals_cover():
    tables = [estimates(SERIAL.fit(SERIAL.sample(s, 400), draws=200, seed=s)) for s in range(50)]
    for key, value in truth(SERIAL).xs("acme_treated", level=1, drop_level=False).items():
        assert_rate([covers(table.loc[key], value) for table in tables])


@pytest.mark.parametrize("method", ["simulation", "rmpw"])
def test_a_list_of_one_is_the_plain_call(method, binary):
    plain, listed = (
        fit(binary, (m, FORMULAS[1]), method=method) for m in (FORMULAS[0], [FORMULAS[0]])
    )
    assert str(listed) == str(plain)
    pd.testing.assert_frame_equal(listed.through["M"].effects, plain.effects)
    assert listed.indirect_paths()["estimate"].to_dict() == {
        "T -> M -> Y": plain.effects["estimate"]["acme"]
    }


def chain(seed=0, n=400):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"T": generator.integers(2, size=n), "X": generator.normal(size=n)})
    for name in "ABCY":
        data[name] = 0.4 * data.sum(axis=1) + generator.normal(size=n)
    return data


CHAIN = ["A ~ T + X", "B ~ T + A + X", "C ~ T + A + B + X"], "Y ~ T + A + B + C + X"


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(list(permutations(range(3)))), st.sampled_from(["simulation", "rmpw"]))
def test_the_order_of_the_list_changes_nothing(order, method):
    formulas = ["A ~ T + X", "B ~ T + X", "C ~ T + B + X"]
    results = [
        fit(chain(), (f, CHAIN[1]), method=method) for f in (formulas, [formulas[j] for j in order])
    ]
    assert str(results[0]) == str(results[1])
    pd.testing.assert_frame_equal(*(result.through.effects for result in results), check_exact=True)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_linear_paths_are_products_of_slopes_and_add_up(seed):
    data = chain(seed)
    result = fit(data, CHAIN, draws=50)
    slopes = {f[0]: smf.ols(f, data).fit().params for f in [*CHAIN[0], CHAIN[1]]}
    paths = result.indirect_paths()["estimate"]
    assert len(paths) == 7
    for name, value in [*paths.items(), *result.paths()["estimate"].items()]:
        steps = name.split(" -> ")
        expected = np.prod([slopes[b][a] for a, b in pairwise(steps)])
        assert value == pytest.approx(expected, rel=1e-6)
    parts = result.through.effects["estimate"][:, "acme"]
    np.testing.assert_allclose(paths.groupby(paths.index.str[5]).sum(), parts)
    assert parts.sum() == pytest.approx(result.effects["estimate"]["acme"])
    assert "Remainder" not in result.summary()


def test_differences_use_shared_draws():
    parts = fit(chain(), CHAIN).through
    gaps = parts["B"].draws["acme"] - parts["A"].draws["acme"]
    found = parts.differences().loc["B - A", "acme"]
    np.testing.assert_allclose(found[["conf_low", "conf_high"]], gaps.quantile([0.025, 0.975]))


def test_a_mediator_that_the_treatment_reaches_only_through_another():
    result = fit(chain(), (["A ~ T + X", "B ~ A + X"], "Y ~ T + A + B + X"))
    assert tuple(result.through["B"].effects.loc["acme"]) == (0, 0, 0, 0, 1)
    assert list(result.indirect_paths().index) == ["T -> A -> Y", "T -> A -> B -> Y"]


def test_paths_that_are_not_identified_say_why():
    for outcome, reason in [
        ("Y ~ T + A*B + X", "term A:B"),
        ("Y ~ T + A + I(B^2) + X", "straight line in 'B'"),
    ]:
        with pytest.raises(MediationError, match=f"through 'A' cannot be told apart.*{reason}"):
            fit(chain(), (CHAIN[0][:2], outcome), draws=8).indirect_paths()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_summary_shows_the_remainder(scale):
    design = DESIGNS["two that interact"]
    data = design.sample(0, 500)
    result = design.fit(data.assign(Y=data["Y"] + data["A"] * data["B"] + 5), draws=100)
    name = "acme"
    joint, *parts = (
        r.tidy(scale=scale).set_index("effect")["estimate"][name]
        for r in (result, *result.through.values())
    )
    remainder = joint - sum(parts) if scale == "difference" else joint / np.prod(parts)
    lines = [line.split() for line in result.summary(scale=scale, digits=9).splitlines()]
    shown = [float(line[1]) for line in lines if line[:1] == ["Remainder"]]
    assert shown == pytest.approx([remainder] * (scale == "ratio"), abs=1e-8)
    assert scale == "ratio" or remainder == pytest.approx(0, abs=1e-9)


def test_controlled_effects_let_the_other_mediators_follow():
    data = chain()
    result = fit(data, (CHAIN[0][:2], "Y ~ T*A + T*B + X"), draws=50)
    b, y = (smf.ols(f, data).fit().params for f in (CHAIN[0][1], "Y ~ T*A + T*B + X"))
    both = result.controlled_direct({"A": 1, "B": 2})["estimate"][1, 2]
    assert both == pytest.approx(y["T"] + y["T:A"] + 2 * y["T:B"])
    treated = b["Intercept"] + b["T"] + b["A"] + b["X"] * data["X"].mean()
    expected = y["T"] + y["T:A"] + y["B"] * b["T"] + y["T:B"] * treated
    assert result.through["A"].controlled_direct(1)["estimate"][1] == pytest.approx(expected)
    parts = result.through["A"].four_way(1)["estimate"]
    assert parts[:4].sum() == pytest.approx(result.effects["estimate"]["total"])
    with pytest.raises(MediationError, match="a value for each mediator"):
        result.controlled_direct(1)


def test_a_transformed_mediator_equals_a_column():
    data = chain().assign(E=lambda d: np.exp(d["A"]))
    written = fit(data, (["log(E) ~ T + X", "B ~ T + log(E) + X"], "Y ~ T + log(E) + B + X"))
    plain = fit(data, (CHAIN[0][:2], "Y ~ T + A + B + X"))
    np.testing.assert_allclose(written.through.effects, plain.through.effects, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "arguments",
    [{"by": "g"}, {"at": [{"X": 0}, {"X": 1}]}, {"contrast": [(0, 1), (1, 0)]}],
    ids=lambda arguments: next(iter(arguments)),
)
def test_sets_have_parts(arguments):
    results = fit(chain().assign(g=np.resize([0, 1], 400)), CHAIN, draws=30, **arguments)
    label = list(results)[1]
    pd.testing.assert_frame_equal(
        results.through["B"][label].effects, results[label].through["B"].effects
    )
    assert len(results.through["B"].differences()) and len(results.indirect_paths()) == 14
    assert "ACME through" in results.summary()


def test_weights_are_repeated_rows_and_imputations_are_averaged():
    data = chain().assign(w=np.resize([1, 3], 400))
    repeated = fit(data.loc[data.index.repeat(data["w"])], CHAIN, draws=8).through.effects[
        "estimate"
    ]
    np.testing.assert_allclose(
        fit(data, CHAIN, weights="w", draws=8).through.effects["estimate"], repeated, atol=1e-9
    )
    tables = [data, data.assign(B=data["B"] + np.sin(data.index) / 3)]
    each = [fit(table, CHAIN, draws=8).through["B"].effects["estimate"]["acme"] for table in tables]
    assert fit(tables, CHAIN, draws=8).through["B"].effects["estimate"]["acme"] == pytest.approx(
        np.mean(each)
    )


def test_a_result_survives_a_pickle():
    result = fit(chain(), (CHAIN[0], "Y ~ T + A*B + I(C^2) + X"), draws=20)
    copied = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copied.through["C"].four_way(0), result.through["C"].four_way(0))


def test_fifty_linear_mediators_and_the_limits():
    generator, names = np.random.default_rng(0), [f"M{j}" for j in range(51)]
    data = pd.DataFrame(generator.normal(size=(400, 52)), columns=[*names, "Y"]).assign(
        T=np.resize([0, 1], 400)
    )

    def run(count, outcome="Y"):
        terms = " + ".join(names[:count])
        return fit(data, (f"{terms} ~ T", f"{outcome} ~ T + {terms}"), draws=20)

    parts = run(50).through
    assert list(parts)[:3] == ["M0", "M1", "M2"]
    gap = (
        smf.ols("Y ~ T", data).fit().params["T"]
        - smf.ols(f"Y ~ T + {'+'.join(names[:50])}", data).fit().params["T"]
    )
    assert parts.effects["estimate"][:, "acme"].sum() == pytest.approx(gap)
    with pytest.raises(MediationError, match="at most 50"):
        run(51)
    with pytest.raises(MediationError, match="Over 8 need linear"):
        run(9, "I(Y > 0)")


@pytest.mark.parametrize(
    ("mediators", "outcome", "arguments", "message"),
    [
        (["A ~ T + C", "B ~ T + A", "C ~ T + B"], CHAIN[1], {}, "'A' -> 'B' -> 'C' -> 'A'"),
        (["A ~ T", "A + B ~ T + X"], CHAIN[1], {}, "'A' is on the left of two"),
        (CHAIN[0], "Y ~ T + A + B", {}, "'C' is missing from the outcome"),
        ("A + B + S ~ T", "Y ~ T + A + B + S", {}, "'A', 'B', 'S' are collinear"),
        ("A + D ~ T", "Y ~ T + A + D + X", {}, "'A', 'D'.* are collinear|'D'.*'A'.* are collinear"),
        (["A ~ T + X", "B ~ X + T"], CHAIN[1], {}, "treatment is unclear"),
        ([], CHAIN[1], {}, "is empty"),
        (CHAIN[0], CHAIN[1], {"mediator_family": {"Z": "logit"}}, "names 'Z'"),
        (CHAIN[0], CHAIN[1], {"method": "multiply_robust"}, "several mediators"),
        (CHAIN[0], CHAIN[1], {"method": Simulation("marginal"), "quantile": 0.5}, "conditional"),
        (CHAIN[0][1:], CHAIN[1], {"method": Simulation(post_treatment="A ~ T")}, "one mediator"),
        ("A ~ T", CHAIN[1], {"method": Simulation(post_treatment="B ~ T + A")}, "later mediator"),
        ("A ~ T", "Y ~ T + A", {"method": Simulation(post_treatment="B ~ T")}, "'B' is missing"),
        ("P + A ~ T", "Y ~ T + A + log(P)", {}, r"log\(P\) of the outcome model is undefined"),
    ],
)
def test_refusals(mediators, outcome, arguments, message):
    data = chain().assign(
        S=lambda d: d["A"] - d["B"], D=lambda d: d["A"] + d["X"], P=lambda d: np.exp(d["C"])
    )
    with pytest.raises(MediationError, match=message):
        fit(data, (mediators, outcome), draws=8, **arguments)


def test_a_nominal_mediator_that_goes_with_another_warns():
    data = chain(n=1500).assign(
        K=lambda d: pd.cut(d["B"], [-9, 0, 1, 9], labels=list("abc")).astype(str)
    )
    with pytest.warns(MediationWarning, match="nominal mediator is taken to be independent"):
        fit(data, ("A + K ~ T + X", "I(Y > 1) ~ T + A + K + X"), draws=8)
    mended = fit(
        data, (["A ~ T + X", "K ~ T + A + X"], "I(Y > 1) ~ T + A + K + X"), inference="delta"
    )
    total = smf.logit("I(1 * (Y > 1)) ~ T + X", data).fit(disp=0).get_margeff(dummy=True).margeff[0]
    assert "related beyond" not in mended.summary()
    assert mended.effects["estimate"]["total"] == pytest.approx(total, abs=0.01)


def test_the_warning_of_a_moved_covariate_leads_to_the_total_effect():
    data, formulas = chain(n=1500), ("B ~ T + A + X", "Y ~ T + B + A + X")
    with pytest.warns(MediationWarning, match=r"Simulation\(post_treatment=\['A ~ T \+"):
        fit(data, formulas, randomized=True, draws=8)
    mended = fit(
        data, formulas, method=Simulation(post_treatment=["A ~ T + X"]), randomized=True, draws=8
    )
    assert mended.effects["estimate"]["total"] == pytest.approx(
        smf.ols("Y ~ T + X", data).fit().params["T"]
    )
    assert "interventional" in mended.summary() and "goes with" not in mended.summary()
    assert mended.paths()["estimate"]["T -> Y"] == pytest.approx(mended.outcome_model.params["T"])
