"""A formula means what its user meant, or is refused at once."""

import math
import pickle
import time
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_same, estimates, fit, warnings_of
from sklearn import preprocessing

from pymediate import MediationError, MediationWarning, datasets, mediate
from pymediate.design.formula import limits

LIKERT = ["Strongly disagree", "Disagree", "Agree", "Strongly agree"]


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    frame = datasets.simulate(300, seed=generator).data
    return frame.assign(
        N=generator.poisson(0.4 + 0.8 * frame["T"]),
        a=generator.normal(size=300),
        k=generator.integers(1, 4, 300),
        g=generator.choice(list("pqr"), 300),
        arm=2 - frame["T"],
        y=np.where(frame["Y"] > frame["Y"].median(), "yes", "no"),
    )


def quick(data, first, second, **arguments):
    return fit(data, (first, second), **{"inference": "delta", "treatment": "T", **arguments})


def warned(data, first, second, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MediationWarning)
        quick(data, first, second, **arguments)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("left", "right", "precomputed"),
    [
        ("sqrt(N)", "T*sqrt(N)", "T*m"),
        ("np.sqrt( N )", "T*sqrt(N)", "T*m"),
        ("{N**0.5}", "T*I(N^(1/2))", "T*m"),
        ("sqrt(N)", "T + I(2*sqrt(N) + 1):X + scale(sqrt(N))", "T + I(2*m + 1):X + scale(m)"),
        ("sqrt(N)", "T + pmin(sqrt(N), 1)", "T + pmin(m, 1)"),
        ("sqrt(N)", "T + sqrt(N) + N", "T + m + I(m^2)"),
    ],
)
def test_a_root_is_not_folded_at_zero(left, right, precomputed, data):
    assert_same(
        quick(data, f"{left} ~ T", f"Y ~ {right}"),
        quick(data.assign(m=np.sqrt(data["N"])), "m ~ T", f"Y ~ {precomputed}"),
        ("estimate", "std_error"),
    )


@pytest.mark.parametrize(
    ("left", "right", "column", "arguments"),
    [
        ("log(M - min(M) + 1)", None, lambda d: np.log(d.M - d.M.min() + 1), {"by": "g"}),
        (
            "sqrt(N)",
            None,
            lambda d: np.sqrt(d.N),
            {"method": "multiply_robust", "inference": "auto"},
        ),
        ("I(M + a)", "I(a + M)", lambda d: d.M + d.a, {}),
        ("(N > 0)", "I(N >= 1)", lambda d: d.N > 0, {}),
        ("pmin(N, 2)", None, lambda d: d.N.clip(0, 2), {"mediator_family": "ordered_logit"}),
        ("cut(M, c(-Inf, 0, 1, Inf))", None, lambda d: pd.cut(d.M, [-99, 0, 1, 99]), {}),
        ("rank(M)", None, lambda d: d.M.rank(), {}),
    ],
)
def test_other_transforms_on_both_sides(left, right, column, arguments, data):
    values = column(data)
    if values.dtype == "category":
        values = values.cat.rename_categories(str).cat.as_unordered()
    assert_same(
        quick(data, f"{left} ~ T", f"Y ~ T*{right or left}", **arguments),
        quick(data.assign(m=values), "m ~ T", "Y ~ T*m", **arguments),
    )


def test_a_score_is_not_taken_for_the_factor_made_from_it(data):
    with pytest.raises(MediationError, match="cannot be recovered"):
        quick(data, "C(pmin(N, 2)) ~ T", "Y ~ T + pmin(N, 2)")


def test_views_of_a_transformed_mediator_keep_its_own_units(data):
    frame = data.assign(m=np.sqrt(data["N"]), P=np.exp(data["M"]))
    found, expected = (quick(frame, f"{m} ~ T", f"Y ~ T*{m}") for m in ("sqrt(N)", "m"))
    found = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(found.controlled_direct(4), expected.controlled_direct(2))
    pd.testing.assert_frame_equal(
        found.sensitivity(rho=[0.3]).table, expected.sensitivity(rho=[0.3]).table
    )
    with pytest.raises(MediationError, match="undefined at -1"):
        found.controlled_direct(-1)
    curve = fit(frame, ("log(P) ~ T", "Y ~ T + s(log(P), k=4)"), draws=8).plot_smooth().lines[0]
    assert curve.get_xdata()[[0, -1]] == pytest.approx([frame["P"].min(), frame["P"].max()])


@pytest.mark.parametrize(
    ("term", "template", "constant"),
    [
        ("I(M > np.percentile(M, 90))", "I(M > {})", lambda m: m.quantile(0.9)),
        ("M.clip(upper=M.quantile(0.95))", "pmin(M, {})", lambda m: m.quantile(0.95)),
        ("I((M - mean(M)) * (M - mean(M)))", "I((M - {})^2)", lambda m: m.mean()),
        ("cut(M, 2)", "I(M > {})", lambda m: (m.min() + m.max()) / 2),
        ("np.maximum(M, np.zeros(len(M)))", "pmax(M, {})", lambda m: 0),
    ],
)
def test_summaries_stay_as_fitted(term, template, constant, data):
    written = template.format(constant(data["M"]))
    assert_same(quick(data, "M ~ T", f"Y ~ T*{term}"), quick(data, "M ~ T", f"Y ~ T*{written}"))


def winsor(x):
    return x.clip(upper=x.quantile(0.99))


def cap(x):
    return x.clip(upper=x.mean() + 5 * x.std())


@pytest.mark.parametrize(
    "term",
    [
        "winsor(M)",
        "cap(M)",
        "rank(M)",
        "M.rank()",
        "cumsum(M)",
        "pd.qcut(M, 3)",
        "pd.cut(M, 3)",
        "I(M - M.groupby(g).transform('mean'))",
        "np.append(0, np.diff(M))",
        "M + np.cumsum(T)",
    ],
)
def test_functions_of_other_rows_are_refused_on_any_data(term):
    for seed in range(6):
        frame = datasets.simulate(120, seed=seed).data.assign(g=np.arange(120) % 3)
        with pytest.raises(MediationError, match="depends on the other rows"):
            mediate("M ~ T", f"Y ~ T + {term}", frame)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("np.cumsum(k)", lambda d: d.k.cumsum()),
        ("X.clip(0, 1)", lambda d: d.X.clip(0, 1)),
        ("np.where(X > 0, 'p', 'q')", lambda d: np.where(d.X > 0, "p", "q")),
        ("g.map({'p': 1, 'q': 2, 'r': 7})", lambda d: d.g.map({"p": 1, "q": 2, "r": 7})),
        ("pmax(a, 0, X)", lambda d: d[["a", "X"]].max(axis=1).clip(0)),
        ("np.mean([a, X], axis=0)", lambda d: (d.a + d.X) / 2),
    ],
)
def test_covariates_in_interactions(term, column, data):
    assert_same(
        quick(data, f"M ~ T*{term}", f"Y ~ T + M*{term} + X"),
        quick(data.assign(z=column(data)), "M ~ T*z", "Y ~ T + M*z + X"),
    )


def test_nothing_is_overwritten(data):
    def floored(x):
        x[x < 0] = 0
        return x

    frame = data.copy()
    found = mediate("M ~ T", "Y ~ T + M + floored(X) + X", frame, inference="delta")
    assert_same(found, quick(data, "M ~ T", "Y ~ T + M + pmax(X, 0) + X"))
    for term in ["np.maximum(a, k, X)", "np.add(a, k, out=X)", "np.log(k, 2)"]:
        with pytest.raises(MediationError, match="write its result over"):
            quick(frame, "M ~ T", f"Y ~ T + M + {term}")
    pd.testing.assert_frame_equal(frame, data)


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "bool[pyarrow]"])
def test_booleans_are_factors_that_keep_their_names(dtype, data):
    frame = data.assign(old=(data["X"] > 0).astype(dtype))
    found = pickle.loads(pickle.dumps(quick(frame, "M ~ T", "Y ~ T*old + old/M + I(a > 0)")))
    names = ["Intercept", "T", "old", "I(a > 0)", "T:old", "old[False]:M", "old[True]:M"]
    assert list(found.outcome_model.params.index) == names
    expected = quick(frame, "M ~ T", "Y ~ T*C(old) + C(old)/M + I(a > 0)")
    assert_same(found, expected)
    np.testing.assert_allclose(found.controlled_direct(1), expected.controlled_direct(1))


def test_as_numeric_counts_the_levels_that_no_row_has(data):
    frame = data.assign(f=pd.Categorical(data["g"], ["r", "z", "p", "q"]))
    assert_same(
        quick(frame, "M ~ T", "Y ~ T + M*as.numeric(f)"),
        quick(frame.assign(f=frame["f"].cat.codes), "M ~ T", "Y ~ T + M*f"),
    )


@pytest.mark.parametrize(
    ("left", "sign"),
    [
        ("C(y, levels=['yes', 'no'])", -1),
        ("factor(y, levels=c('yes', 'no'))", -1),
        ("factor(y, c('no', 'yes'))", 1),
        ("relevel(factor(y), 'yes')", -1),
        ("C(y, Treatment('yes'))", -1),
        ("C(y == 'yes', levels=[True, False])", -1),
        ("C(y)", 1),
    ],
)
def test_levels_stated_on_the_left(left, sign, data):
    np.testing.assert_allclose(
        estimates(data, ("M ~ T", f"{left} ~ T + M")),
        sign * estimates(data, ("M ~ T", "y ~ T + M")),
        rtol=1e-6,
    )
    assert not warned(data, "M ~ T", f"{left} ~ T + M")


@pytest.mark.parametrize(
    "term",
    [
        "I(arm == 1)",
        "(arm < 2)",
        "I(2 - arm)",
        "C(arm == 1)",
        "C(arm, Treatment(2))",
        "factor(arm, levels=c(2, 1))",
        "relevel(factor(arm), '2')",
    ],
)
def test_a_treatment_written_the_other_way_round(term, data):
    formulas = f"M ~ {term}", f"Y ~ {term} + M"
    assert "pass contrast=(2, 1)" in warned(data, *formulas, treatment="arm")
    assert not warned(data, *formulas, treatment="arm", contrast=(1, 2))
    found = quick(data, *formulas, treatment="arm", contrast=(2, 1))
    assert_same(found, quick(data, "M ~ T", "Y ~ T + M"))


@pytest.mark.parametrize(
    "term",
    [
        "I(T == 1)",
        "C(T)",
        "C(T, Treatment(0))",
        "C(T, contr.sum)",
        "scale(T)",
        "ifelse(T == 1, 'drug', 'placebo')",
        "T + I(T == 0):X",
    ],
)
def test_a_treatment_written_the_same_way_round(term, data):
    assert not warned(data, f"M ~ {term}", f"Y ~ {term} + M")


def test_a_treatment_whose_terms_do_not_change(data):
    frame, term = data.assign(T=data["k"] - 1), "I(T == 2)"
    assert "same at the values compared" in warned(frame, f"M ~ {term}", f"Y ~ {term} + M")


@pytest.mark.parametrize("term", ["scale(X)", "I((X - mean(X)) / sd(X))"])
def test_a_standardized_treatment(term, data):
    frame, formulas = data.assign(X=8 * data["X"]), (f"M ~ {term}", f"Y ~ {term} + M")
    advice = warned(frame, *formulas, treatment="X").partition("pass contrast=")[2]
    contrast = tuple(map(float, advice.partition(")")[0].strip("(").split(",")))
    assert not warned(frame, *formulas, treatment="X", contrast=contrast)
    assert_same(
        quick(frame, *formulas, treatment="X", contrast=contrast),
        quick(frame.assign(X=frame["X"] / frame["X"].std()), "M ~ X", "Y ~ X + M", treatment="X"),
        tolerance=1e-4,
    )
    assert not warned(frame, "M ~ center(X)", "Y ~ center(X) + M", treatment="X")


def test_an_order_that_nobody_stated(data, tmp_path):
    import pyreadstat

    frame, path = data[["T", "Y"]].assign(M=pd.qcut(data["M"], 4, labels=False)), tmp_path / "a.sav"
    labels = {"M": dict(enumerate(LIKERT))}
    pyreadstat.write_sav(frame.astype(float), str(path), variable_value_labels=labels)
    read, family = pd.read_spss(path), {"mediator_family": "ordered_logit"}
    with pytest.raises(MediationError, match="needs an order"):
        quick(read, "relevel(M, 'Disagree') ~ T", "Y ~ T + M", **family)
    for left in ["M", "ordered(M)"]:
        found = warnings_of(read, (f"{left} ~ T", "Y ~ T + M"), inference="delta", **family)
        assert f"{' < '.join(map(repr, sorted(LIKERT)))}. That is alphabetical" in found[0]
    expected = quick(frame, "M ~ T", "Y ~ T + C(M)", **family)
    for found in [
        quick(read.assign(M=pd.Categorical(read["M"], LIKERT, True)), "M ~ T", "Y ~ T + M"),
        quick(read.astype({"M": str}), f"ordered(M, levels={LIKERT}) ~ T", "Y ~ T + M"),
    ]:
        assert_same(found, expected)
        assert " < ".join(map(repr, LIKERT)) in " ".join(found.summary().split())


@pytest.mark.parametrize(
    ("labels", "ordered", "silent"),
    [
        (["a", "b", "c"], False, True),
        (["1 low", "2 mid", "3 high"], False, True),
        (["Grade 1", "Grade 2", "Grade 3"], False, True),
        (["low", "mid", "high"], False, True),
        (["mild", "moderate", "severe"], True, True),
        (["mild", "moderate", "severe"], False, False),
        (["1 day", "10 days", "2 days"], False, False),
        (["a bit", "b movie", "never"], False, False),
    ],
)
def test_orders_that_happen_to_be_alphabetical(labels, ordered, silent, data):
    frame = data.assign(M=pd.Categorical.from_codes(data["k"] - 1, labels, ordered))
    arguments = {"mediator_family": "ordered_probit"}
    expected = quick(data, "k ~ T", "Y ~ T + C(k)", **arguments)
    assert_same(quick(frame, "M ~ T", "Y ~ T + M", **arguments), expected)
    found = warnings_of(frame, ("M ~ T", "Y ~ T + M"), inference="delta", **arguments)
    assert any("That is alphabetical" in text for text in found) != silent


def test_imported_namesakes(data):
    log, Treatment, Sum, scale = math.log, patsy.Treatment, patsy.Sum, preprocessing.scale  # noqa: F841
    side = "T*scale(M) + log(X + 9) + C(g, Treatment('q')) + C(k, Sum)"
    found = mediate("M ~ T", f"scale(Y) ~ {side}", data, inference="delta")
    assert "C(g, Treatment('q'))[T.p]" in found.outcome_model.params
    expected = quick(data.assign(Y=scale(data["Y"])), "M ~ T", "Y ~ T*M + log(X + 9) + g + C(k)")
    assert_same(found, expected)


def test_a_value_does_not_hide_a_function(data):
    c = 0.5
    found = mediate("M ~ T", "Y ~ T + M + I(X > c) + I(k %in% c(1, 3))", data, inference="delta")
    assert_same(found, quick(data, "M ~ T", f"Y ~ T + M + I(X > {c}) + I(k == 2)"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("s(X, bs='cr', k=5)", "s(X, k=5)"),
        ("s(X, bs='tp', k=-1)", "s(X)"),
        ("s(X, by=factor(k), k=4)", "s(X, by=f, k=4)"),
        ("poly(X, 2, raw=T)", "X + I(X^2)"),
        ("I(cut(k, c(0, 1, 3)) == '(0,1]')", "I(k == 1)"),
        (
            "cut(M, c(-Inf, quantile(M, 1:2/3), Inf))",
            "(M > quantile(M, 1/3)) + (M > quantile(M, 2/3))",
        ),
        ("I(X.clip(-1, 1).abs())", "pmin(abs(X), 1)"),
    ],
)
def test_rs_arguments(written, meant, data):
    frame = data.assign(f=data["k"].astype("category"))
    np.testing.assert_allclose(
        estimates(frame, ("M ~ T", f"Y ~ T + M + {written}")),
        estimates(frame, ("M ~ T", f"Y ~ T + M + {meant}")),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(X, c(0, 1, 9))", r"no level in \d+ rows.*-Inf to Inf"),
        ("pd.cut(X, [0, 1, 9])", r"no level in \d+ rows"),
        ("factor(g, levels=c('p', 'q'))", "leave out 'r'"),
        ("relevel(g, 'z')", "not one of the levels"),
        ("as.numeric(g)", "'g' is text"),
        ("max(X, 0)", "write pmax"),
        ("mean(X)", "one value for each row"),
        ("I(X > quantile(X)[2])", "R counts from 1"),
        ("s(X, bs='re')", "only 'cr' and 'tp'"),
        ("X.clip(-1, 1).abs()", r"Put that term in I\(\)"),
        ("te(X, a)", r"is called\.$"),
        ("rcs(X, 3)", r"is called\.$"),
        ("logit(X)", r"is called\.$"),
    ],
)
def test_terms_that_are_refused(term, message, data):
    with pytest.raises(MediationError, match=message):
        mediate("M ~ T", f"Y ~ T + M + {term}", data)


@pytest.fixture(scope="module")
def large():
    generator = np.random.default_rng(0)
    columns = {f"x{j}": generator.normal(size=40_000) for j in range(30)}
    return datasets.simulate(40_000, seed=generator).data.assign(
        **columns, g=np.arange(40_000) % 8000
    )


@pytest.mark.parametrize(
    "term",
    [
        "C(np.round(X, 4))",
        "C(g)",
        "poly(X, 20000)",
        "bs(X, df=20000)",
        "ns(X, 20000)",
        "cr(X, df=20000)",
        "s(X, k=20000)",
        "cut(X, 1e9)",
        "*".join(f"x{j}" for j in range(16)),
        ":".join(f"(x{j} > 0)" for j in range(16)),
        "(" + "+".join(f"x{j}" for j in range(30)) + ")^5",
    ],
    ids=lambda term: term[:20],
)
def test_oversized_terms_are_refused_at_once(term, large):
    start = time.process_time()
    with pytest.raises(MediationError, match="limit"):
        quick(large, "M ~ T", f"Y ~ T + M + {term}")
    assert time.process_time() - start < 5


def test_a_high_power_has_few_terms(large):
    side = "(" + "+".join(f"x{j}" for j in range(8)) + ")^8"
    found = quick(large[:600], "M ~ T", f"Y ~ T + M + {side}")
    assert len(found.outcome_model.params) == 3 + 255


def test_the_limit_follows_a_cap_on_memory(large, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (4 * 10**9, 4 * 10**9))
    assert limits.most_cells() < 40_000 * 2000
    with pytest.raises(MediationError, match="with this memory"):
        quick(large, "M ~ T", "Y ~ T + M + C(g %% 2000)")


@pytest.mark.parametrize("term", ["scale(X, center=T, scale=T)", "scale(X, center=T, scale=F)"])
def test_t_is_true_in_scale_though_it_is_also_a_column(data, term):
    written = fit(data, (f"M ~ T + {term}", f"Y ~ T*M + {term}"), inference="delta")
    assert_same(written, fit(data, inference="delta"))
