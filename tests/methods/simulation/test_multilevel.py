"""Rows in groups against lme4's figures, potential outcomes and brute force."""

import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from band_study import at_score
from common import covers
from helpers import (
    ROOT,
    assert_rate,
    assert_recovers,
    assert_same,
    fit,
    mostly_slow,
    note_of,
    warnings_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from multilevel_study import DESIGNS, INTERCEPTS, SLOPED, SLOPES, Design, truth, with_groups
from scipy import optimize, special, stats

from pymediate import MediationError, MediationWarning, Simulation, compare, datasets

CASES = json.loads((ROOT / "tests/reference/multilevel.json").read_text())
BOTH_PATHS = "M ~ T + X + (1 + T | g)", "Y ~ T + M + X + (1 + M | g)"
LINKED = replace(SLOPED, formulas=BOTH_PATHS, sds=(0.5, 0.4, 0.5, 0, 0.3), paths=0.7)


@pytest.fixture(scope="module")
def grouped():
    return Design().sample(0)


@pytest.mark.parametrize("name", CASES)
def test_the_student_data(name):
    case = CASES[name]
    result = fit(datasets.load_student(), (case["mediator"], case["outcome"]), inference="delta")
    found = result.effects["estimate"][list(case["estimate"])]
    np.testing.assert_allclose(found, [*case["estimate"].values()], rtol=0, atol=case["tolerance"])
    for model, sds in case.get("random_effects", {}).items():
        np.testing.assert_allclose(result.random_effects["sd"][model], [*sds.values()], atol=1e-4)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "confounded groups, random"])
def test_the_effects_are_those_of_the_potential_outcomes(name):
    design = replace(DESIGNS[name], groups=5 * DESIGNS[name].groups)
    assert_recovers(design.fit(design.sample(0), inference="delta"), truth(design))


@pytest.mark.slow
def test_intervals_cover():
    design = DESIGNS["treatment on 20 groups"]
    rows = [design.fit(design.sample(s), inference="delta").effects.loc["total"] for s in range(60)]
    assert_rate([covers(row, truth(design)["total"]) for row in rows])


def fitted_covariance(result, names):
    """Of the random effects ``names``, each a model and a term, from the table that users see."""
    table = result.random_effects.xs("g", level="group")
    sds = np.array([table["sd"].get(name, 0.0) for name in names])
    correlations = np.eye(len(names))
    for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
        model = names[j][0] if names[j][0] == names[k][0] else "both"
        found = table["correlation"].get((model, f"{names[j][1]}, {names[k][1]}"), 0.0)
        correlations[j, k] = correlations[k, j] = np.nan_to_num(found)
    return correlations * np.outer(sds, sds)


BRUTE_FORCE = [
    ("gaussian", "logit", INTERCEPTS),
    ("logit", "poisson", INTERCEPTS),
    ("poisson", "logit", INTERCEPTS),
    ("gaussian", "gaussian", BOTH_PATHS),
    ("gaussian", "logit", BOTH_PATHS),
    ("gaussian", "poisson", BOTH_PATHS),
    ("logit", "gaussian", BOTH_PATHS),
    ("probit", "probit", BOTH_PATHS),
    ("poisson", "gaussian", BOTH_PATHS),
    ("poisson", "logit", BOTH_PATHS),
    ("gaussian", "logit", (BOTH_PATHS[0], INTERCEPTS[1])),
    ("logit", "logit", (INTERCEPTS[0], BOTH_PATHS[1])),
    ("gaussian", "gaussian", (BOTH_PATHS[0], "Y ~ T + M + I(M^2) + X + (1 + M | g)")),
]


@pytest.mark.parametrize(
    ("mediator", "outcome", "formulas"),
    mostly_slow(BRUTE_FORCE, BRUTE_FORCE[:1] + BRUTE_FORCE[3:7] + BRUTE_FORCE[8:9]),
)
def test_the_integral_by_brute_force(mediator, outcome, formulas):
    design = replace(LINKED, formulas=formulas, families=(mediator, outcome))
    result = design.fit(design.sample(2), inference="delta", at={"X": 0.5})
    a, b = (result.coefficients()["estimate"][model] for model in ("mediator", "outcome"))
    names = [
        ("mediator", "Intercept"),
        ("mediator", "T"),
        ("outcome", "Intercept"),
        ("outcome", "M"),
    ]
    strengths, directions = np.linalg.eigh(fitted_covariance(result, names))
    *normals, error = special.ndtri(stats.qmc.Sobol(5, seed=0).random_base2(17)).T
    u = directions * np.sqrt(np.maximum(strengths, 0)) @ np.array(normals)
    inverse = {"logit": special.expit, "probit": special.ndtr, "poisson": np.exp}
    means = []
    for t, s in np.ndindex(2, 2):
        eta = a["Intercept"] + u[0] + (a["T"] + u[1]) * s + a["X"] * 0.5
        if mediator == "gaussian":
            m = eta + result.random_effects["sd"]["mediator", "Residual", ""] * error
        else:
            m = at_score(mediator, eta, error)
        slope = b["M"] + b.get("T:M", 0) * t + b.get("I(M ** 2)", 0) * m + u[3]
        eta = b["Intercept"] + u[2] + b["T"] * t + slope * m + b["X"] * 0.5
        means.append(inverse.get(outcome, np.asarray)(eta).mean())
    tolerance = 0.02 if outcome == "poisson" else 1e-3  # the points miss a long tail
    np.testing.assert_allclose(result.means["estimate"], means, rtol=tolerance, atol=3e-4)


def test_the_covariance_of_the_slopes_is_near_that_of_the_joint_likelihood():
    data = replace(LINKED, groups=60, size=10).sample(3)
    t, x, m, y = (data[name].to_numpy().reshape(60, 10) for name in "TXMY")
    one, zero, lower = np.ones_like(t), np.zeros_like(t), np.tril_indices(4)
    z = np.hstack([np.dstack([one, t, zero, zero]), np.dstack([zero, zero, one, m])])

    def unpack(p):
        root = np.zeros((4, 4))
        root[lower] = p[9:]
        return root @ root.T

    def loss(p):
        r = np.hstack([m - p[0] - p[1] * t - p[2] * x, y - p[3] - p[4] * t - p[5] * m - p[6] * x])
        v = z @ unpack(p) @ z.swapaxes(1, 2) + np.diag(np.repeat(p[7:9] ** 2, 10))
        return (np.linalg.slogdet(v)[1].sum() + np.vdot(r, np.linalg.solve(v, r[..., None]))) / 2

    p = optimize.minimize(loss, [*[0] * 7, 1, 1, *0.4 * np.eye(4)[lower]], tol=1e-2).x
    acme = LINKED.fit(data, inference="delta").effects.loc["acme"]
    assert unpack(p)[1, 3] > acme.std_error / 2
    assert acme.estimate == pytest.approx(p[1] * p[5] + unpack(p)[1, 3], abs=acme.std_error / 5)


def test_the_summary_shows_the_groups_the_variances_and_the_covariances_part():
    result = SLOPED.fit(SLOPED.sample(0), inference="delta")
    text, slopes = str(result.summary(digits=4)), result.paths()["estimate"]
    product = slopes["T -> M"] * slopes["M -> Y"]
    rest = result.effects.loc["acme", "estimate"] - product
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert any(line.startswith(f"From the average slopes {product:.4f}") for line in lines)
    assert any(line.startswith(f"From the slopes' covariance {rest:.4f}") for line in lines)
    assert "g (40 groups of 20 rows, random effects)" in text
    assert f"{result.random_effects['sd']['outcome', 'g', 'M']:.4f}" in result.to_latex(digits=4)
    assert "free to covary" in result.methods_text()


@settings(max_examples=4)
@given(shift=st.floats(-50, 50), scale=st.floats(0.01, 100), seed=st.integers(0, 99))
def test_units_labels_and_the_order_of_rows_change_nothing(shift, scale, seed):
    data = LINKED.sample(1)
    changed = data.assign(M=shift + scale * data.M, g="id " + data.g.astype(str), T=data["T"] > 0)
    found = LINKED.fit(changed.sample(frac=1, random_state=seed), inference="delta")
    assert_same(found, LINKED.fit(data, inference="delta"), ("estimate", "std_error"), 2e-3)


def test_a_mediator_on_groups_has_the_errors_of_one_row_each():
    data = DESIGNS["both on groups"].sample(0)
    result = fit(data, INTERCEPTS, inference="delta")
    expected = smf.ols("M ~ T + X", data.groupby("g").mean()).fit()
    found = result.coefficients().loc["mediator"]
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [expected.params, expected.bse])
    assert "modelled on those 60 groups" in " ".join(str(result).split())
    assert "T and M by g; Y and X by row" in str(result)


INFERRED = ["treatment on 100 groups", "both on groups", "correlated slopes, 40 of 20"]


@pytest.mark.parametrize("name", mostly_slow(INFERRED, INFERRED[:2]))
def test_every_kind_of_error_agrees(name):
    design = replace(DESIGNS[name], groups=150, size=8)
    data = design.sample(0)
    expected = design.fit(data, inference="delta").effects["std_error"][["acme", "ade", "total"]]
    for arguments in [{}, {"robust": True}, {"inference": "bootstrap", "draws": 400}]:
        found = design.fit(data, **arguments).effects["std_error"][expected.index]
        np.testing.assert_allclose(found, expected, rtol=0.25)


def two_mediators(seed, groups=150, size=6, rho=0.0):
    generator = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    u, (e, f, h) = generator.standard_normal((3, groups))[:, g], generator.normal(size=(3, len(g)))
    t = g % 2
    a, b = 0.6 * t + u[0] + e, 0.4 * t + 0.8 * u[0] + 0.6 * u[1] + 0.5 * e + np.sqrt(0.75) * f
    free = (e - f / np.sqrt(3)) * np.sqrt(0.75)  # the part of A's error that B's leaves
    error = rho / np.sqrt(0.75) * free + np.sqrt(1 - rho**2 / 0.75) * h
    y = 0.3 * t + 0.5 * a + 0.4 * b + u[2] + error
    return pd.DataFrame({"g": g, "T": t, "A": a, "B": b, "Y": y})


def test_several_mediators_share_their_groups_errors():
    formulas = "A + B ~ T + (1 | g)", "Y ~ T + A + B + (1 | g)"
    drawn = fit(two_mediators(0), formulas)
    assert_recovers(
        drawn.through["A"], pd.Series({"acme_treated": 0.3, "total": 0.76, "ade_control": 0.46})
    )
    resampled = fit(two_mediators(0), formulas, inference="bootstrap", draws=400)
    errors = [result.effects.loc["acme", "std_error"] for result in (drawn, resampled)]
    assert errors[0] == pytest.approx(errors[1], rel=0.12)
    assert list(drawn.random_effects.index.unique("model")) == ["A", "B", "outcome"]


@pytest.mark.parametrize("family", mostly_slow(["logit", "poisson"], ["logit"]))
def test_several_mediators_with_a_nonlinear_outcome(family):
    generator = np.random.default_rng(0)

    def people(groups, size, arms=None):
        g = np.repeat(np.arange(groups), size)
        u, e = 0.6 * generator.normal(size=(3, groups))[:, g], generator.normal(size=(3, len(g)))
        t, s = arms or (generator.integers(2, size=len(g)),) * 2
        a = at_score(family, s - 0.5 + u[0], e[0])
        b = 0.5 * (s + a) + u[1] + e[1]
        y = at_score("logit", 0.3 * t + 0.5 * a + 0.6 * b - 1 + u[2], e[2])
        return pd.DataFrame({"g": g, "T": t, "A": a, "B": b, "Y": y})

    formulas = ["A ~ T + (1 | g)", "B ~ T + A + (1 | g)"], "Y ~ T + A + B + (1 | g)"
    result = fit(people(200, 10), formulas, mediator_family={"A": family}, inference="delta")
    expected = [people(200_000, 1, arms).Y.mean() for arms in np.ndindex(2, 2)]
    assert (np.abs(result.means["estimate"] - expected) < 4 * result.means["std_error"]).all()


CONFOUNDED_ROWS = {
    "random": Design(groups=3000, size=2, rho=0.5, interaction=0),
    "absorbed": Design(with_groups("| g"), 3000, 2, rho=-0.5, confounding=0.6),
    "treatment on groups": Design(groups=3000, size=3, rho=0.5, on_groups="T"),
    "slopes": replace(LINKED, groups=1000, size=8, rho=0.5),
}


@pytest.mark.parametrize("name", CONFOUNDED_ROWS)
def test_sensitivity_recovers_the_truth_at_the_true_rho(name):
    design = CONFOUNDED_ROWS[name]
    result = design.fit(design.sample(0), inference="delta")
    table = result.sensitivity([0, design.rho]).table.set_index(["rho", "effect"])["estimate"]
    np.testing.assert_allclose(table[0.0], result.effects["estimate"], atol=1e-9)
    found, errors = table[design.rho], result.effects["std_error"]
    assert ((found - truth(design)) / errors).dropna().abs().max() < 4
    assert (
        abs(result.effects["estimate"] - truth(design))["acme_control"] > 8 * errors["acme_control"]
    )


def test_sensitivity_of_one_of_several():
    formulas = "A + B ~ T + (1 | g)", "Y ~ T + A + B + (1 | g)"
    part = fit(two_mediators(1, 4000, 3, 0.5), formulas, inference="delta").through["A"]
    found = part.sensitivity([0.5]).table.set_index("effect")["estimate"]["acme"]
    assert found == pytest.approx(0.3, abs=2.5 * part.effects.loc["acme", "std_error"])
    assert part.effects.loc["acme", "estimate"] > 0.55


def test_other_warnings(grouped):
    def warned(data, formulas=INTERCEPTS, **arguments):
        return " ".join(warnings_of(data, formulas, inference="delta", **arguments))

    assert not warned(grouped)
    assert "only 8 groups of 'g'" in warned(grouped[grouped.g < 8])
    centred = grouped.M - grouped.groupby("g").M.transform("mean")
    varied = replace(SLOPED, groups=150, sds=(0.6, 0.8, 0.6, 0.8, 0)).sample(0)
    assert "Pass robust=True" in warned(varied)
    assert not warned(varied, robust=True)
    assert "'M' varies between" in warned(Design(on_groups="T").sample(0), ("M ~ T", INTERCEPTS[1]))
    assert "evidently" not in warned(grouped, (INTERCEPTS[0], SLOPES[1]))
    assert "treating a whole group" in warned(grouped.assign(M=grouped.M - centred))


@pytest.mark.parametrize("formulas", [INTERCEPTS, BOTH_PATHS, with_groups("| g")])
def test_sets_imputations_and_reports(grouped, formulas):
    data, arguments = grouped.assign(half=grouped.g % 2), {"inference": "delta"}
    whole = fit(data, formulas, **arguments)
    by_half = fit(data, formulas, by="half", **arguments)
    assert_same(
        by_half[1], fit(data[data.half == 1], formulas, **arguments), ("estimate", "std_error")
    )
    assert "20 groups" in str(by_half)
    reverse = fit(data, formulas, contrast=(1, 0), **arguments).effects["estimate"]
    assert reverse["total"] == pytest.approx(-whole.effects["estimate"]["total"])
    other = data.assign(Y=data.Y.mask(data.index < 80, data.Y + data.X))
    both = [whole.effects["estimate"], fit(other, formulas, **arguments).effects["estimate"]]
    pooled = fit([data, other], formulas, **arguments).effects["estimate"]
    assert pooled["acme"] == pytest.approx(np.mean(both, axis=0)[both[0].index.get_loc("acme")])
    parts = whole.four_way(0)["estimate"]
    assert parts.iloc[:4].sum() == pytest.approx(parts["total"])
    assert whole.moderation("X")["estimate"]["acme"] == 0
    assert whole.outcome_model is None
    assert pickle.loads(pickle.dumps(whole)).paths().equals(whole.paths())
    assert "rho" in str(whole.sensitivity(benchmarks=["X"]))


def test_a_benchmark_that_belongs_to_the_groups(grouped):
    data, terms = grouped.assign(Z=np.sin(grouped.g)), ("M ~ T + X + Z", "Y ~ T + M + X + Z")
    random = fit(data, [f"{own} + (1 | g)" for own in terms], inference="delta")
    with pytest.warns(MediationWarning, match="The benchmark 'Z' is constant within groups"):
        random.sensitivity(benchmarks=["X", "Z"])
    absorbed = fit(data, [f"{own} | g" for own in terms], inference="delta")
    assert "'Z'" in note_of(absorbed, "dropped_columns")
    with pytest.raises(MediationError, match="The benchmark 'Z' was dropped"):
        absorbed.sensitivity(benchmarks=["Z"])


def test_spellings(grouped):
    data = grouped.assign(school=grouped.g // 4, room=grouped.g % 4)
    nested = fit(data, with_groups("+ (1|school/room)"), inference="delta")
    assert_same(nested, fit(data, with_groups("+ (1|factor(school)) + (1|g)"), inference="delta"))
    dotted = fit(grouped.drop(columns="h"), ("M ~ T + (1|g) + .", "Y ~ (1|g) + T*M + ."))
    assert_same(dotted, fit(grouped, INTERCEPTS))
    assert_same(fit(data, with_groups("- 1 | school^room")), fit(data, with_groups("| g")))


def test_the_same_groups_under_two_names_are_linked():
    data = LINKED.sample(0)
    data = data.assign(a=data.g // 5, b=data.g % 5)
    formulas = "M ~ T + X + (1 + T | a:b)", "Y ~ T + M + X + (1 + M | g)"
    assert_same(fit(data, formulas, draws=8), LINKED.fit(data, draws=8), tolerance=1e-4)


def test_an_interactions_slope_may_go_with_the_mediators_level():
    generator = np.random.default_rng(0)
    g = np.repeat(np.arange(400), 10)
    u, t = generator.normal(size=(3, 400))[:, g], generator.integers(2, size=4000)
    m = 0.5 * t + u[0] + generator.normal(size=4000)
    y = u[1] + (0.4 + 0.3 * u[2] + 0.4 * u[0] * t) * m + generator.normal(size=4000)
    data = pd.DataFrame({"g": g, "T": t, "M": m, "Y": y})
    result = fit(data, ("M ~ T + (1 | g)", "Y ~ T*M + (1 + M + T:M | g)"), inference="delta")
    assert_recovers(result, pd.Series({"acme_treated": 0.2, "ade_control": 0.4, "total": 0.6}))


def test_rounding_is_no_interaction():
    data = LINKED.sample(0)
    result = LINKED.fit(data.assign(Y=data.Y + 1e4 * data.X))
    assert result.effects.loc["interaction"].tolist() == [0, 0, 0, 0, 1]


def test_missing_groups_are_dropped_and_reported(grouped):
    result = fit(grouped.assign(g=grouped.g.mask(grouped.index < 5)), INTERCEPTS, draws=8)
    assert result.nobs == 795
    assert "g: 5" in str(result)


def test_an_interventional_effect_takes_random_intercepts():
    data = two_mediators(0)
    method = Simulation(post_treatment=["A ~ T + (1 | g)"])
    result = fit(data, ("B ~ T + A + (1 | g)", "Y ~ T + A + B + (1 | g)"), method=method)
    assert_recovers(result, pd.Series({"acme_treated": 0.16, "ade_control": 0.6, "total": 0.76}))


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("+ (1 | one)", {}, "'one' has one level"),
        ("| row", {}, "'row' has one row in every group"),
        ("+ (1 | g)", {"site": "g"}, "Or leave out site"),
        ("+ (1 | g)", {"method": "rmpw"}, "and pass cluster='g'"),
        ("+ (1 | g)", {"weights": "one"}, "pass cluster='g'"),
        ("+ (1 | g)", {"quantile": 0.5}, "pass cluster="),
        ("+ (1 | g)", {"cluster": "cross"}, "splits the groups of 'g'"),
        ("+ (1 | g)", {"by": "g"}, "'g' has one level"),
        ("+ (1 | g) + (1 | cross)", {"inference": "bootstrap"}, "crossed groups"),
        ("+ (1 | g) + (1 | cross)", {"robust": True}, "independent groups"),
        ("+ (1 | g) + (1 | g)", {}, "collinear"),
        ("+ (1 | g) + (1 | g:one)", {}, "collinear"),
        ("+ (1 | g) | cross", {}, "both random and absorbed"),
        ("+ (1 + cross | g)", {}, "Add cross outside"),
        ("+ half + (1 + half | g)", {}, "'half' is constant within each group"),
        ("+ (1 + X | pair)", {}, "no group has more rows"),
        ("+ (g | T)", {}, "'T' after a |"),
        ("+ X:(1 | g)", {}, "cannot be read"),
        ("+ (1 | g + cross)", {}, "where a column of groups"),
        ("| g | cross", {}, "more than one |"),
        ("+ s(X) | g", {}, "fixed spline"),
        ("| g", {"treatment": "half"}, "missing from"),
        ("+ half | g", {"treatment": "half"}, "Write (1 | g) instead"),
    ],
)
def test_refusals(grouped, terms, arguments, message):
    row = grouped.index
    data = grouped.assign(one=1, row=row, cross=row % 7, half=grouped.g % 2, pair=row // 2)
    with pytest.raises(MediationError) as raised:
        fit(data, with_groups(terms), **arguments)
    assert message in str(raised.value)


@pytest.mark.parametrize("values", [[0, 1], list("abc")], ids=["number", "factor"])
def test_an_absorbed_covariate_cannot_be_set_and_both_remedies_work(grouped, values):
    data = grouped.assign(W=np.resize(values, 40)[grouped.g])
    absorbed, at = with_groups("+ T*W | g"), {"W": values[1]}
    advice = r"with 'W' set to a value.*groups of 'g'.*by='W'"
    with pytest.raises(MediationError, match=advice):
        fit(data, absorbed, at=at)
    assert len(fit(data, absorbed, by="W", inference="delta")) == len(values)
    assert fit(data, with_groups("+ T*W + (1 | g)"), at=at, inference="delta").nobs == len(data)


def test_other_refusals(grouped, monkeypatch):
    binary = grouped.assign(Y=grouped.Y > 0)
    with pytest.raises(MediationError, match="outcome_family='gaussian'"):
        fit(binary, with_groups("| g"))
    linear = fit(binary, with_groups("| g"), outcome_family="gaussian")
    assert_same(
        linear, fit(binary.astype({"Y": float}), with_groups("+ C(g)"), outcome_family="gaussian")
    )
    with pytest.raises(MediationError, match="needs linear models"):
        fit(binary, INTERCEPTS, inference="delta").sensitivity()
    with pytest.raises(MediationError, match="all of the groups"):
        fit(grouped, (INTERCEPTS[0], "Y ~ T + M"), inference="delta").sensitivity()
    with pytest.raises(MediationError, match="as it was measured"):
        fit(grouped.assign(M=grouped.M - grouped.groupby("g").M.transform("mean")), SLOPES)
    with pytest.raises(MediationError, match="no random slopes"):
        fit(grouped.assign(B=grouped.X**2), ([SLOPES[0], "B ~ T"], "Y ~ T + M + B"))
    assert list(compare(*INTERCEPTS, grouped, inference="delta")) == ["simulation"]
    monkeypatch.setitem(sys.modules, "mixedlm", None)
    with pytest.raises(MediationError, match="pip install mixedlm"):
        fit(grouped, INTERCEPTS)
    assert fit(grouped, with_groups("| g")).random_effects.empty


def test_a_subtraction_after_a_random_term_restores_no_intercept(grouped):
    data = grouped.assign(Z=grouped["X"] ** 2)
    outcome = "Y ~ 0 + T + M + X + Z + (1 | g) - Z"
    terms = fit(data, (INTERCEPTS[0], outcome), inference="delta").coefficients().loc["outcome"]
    assert list(terms.index) == ["T", "M", "X"]


@pytest.mark.parametrize("groups", ["| g", "+ (1 | g)"])
def test_sensitivity_warns_of_a_row_level_term_that_the_outcome_lacks(grouped, groups):
    data = grouped.assign(W=grouped.groupby("g")["M"].transform("mean"))

    def summary(mediator, outcome):
        formulas = f"M ~ T + {mediator} {groups}", f"Y ~ T + M + {outcome} {groups}"
        return " ".join(str(fit(data, formulas, inference="delta").sensitivity()).split())

    assert "leaves out 'X' of the mediator formula" in summary("X", "1")
    assert "leaves out" not in summary("X", "X")
    assert "leaves out" not in summary("X + W", "X")  # the groups follow what is constant in them
