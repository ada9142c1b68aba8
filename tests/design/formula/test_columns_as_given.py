"""A term sees the columns as its user has them, and equals the column they would compute."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, warnings_of

from pymediate import MediationError, datasets, mediate

LONG = 10**18
QUICK = {"inference": "delta", "method": "simulation", "treatment": "T"}


def make_data():
    generator = np.random.default_rng(0)
    frame = datasets.simulate(200, seed=generator).data
    k = generator.integers(1, 13, 200)
    return frame.assign(
        B=(frame["M"] > frame["M"].median()) * 1,
        Z=generator.normal(size=200),
        old=generator.random(200) < 0.4,
        rich=generator.random(200) < 0.5,
        k=k,
        digits=k.astype(str),
        id=LONG + k,
        income=generator.integers(10**4, 10**6, 200),
        g=generator.choice(["High", "Low", "Medium"], 200),
        tx=frame["T"].map({0: "control", 1: "treated"}),
        site=np.arange(200) // 40,
        dose=generator.uniform(0, 30, 200).round() * frame["T"],
    )


DATA = make_data()


def zeroed(x, flag):
    x = x.copy()
    x[flag] = 0
    return x


def halved(x):
    out = np.zeros_like(x)
    out[:] = x / 2
    return out


def looped(x):
    return np.array([x[i] ** 2 for i in range(len(x))])


def fifth(x):
    return np.log(x**5)


def masked_fifth(x, flag):
    return zeroed(x**5 / 1e28, flag)


def added(a, b):
    return a + b


def codes(x):
    return x.cat.codes


def fresh(x):
    return pd.Series(np.cumsum(x.to_numpy()))


def with_term(term, data=DATA, **arguments):
    return fit(data, ("M ~ T", f"Y ~ T + M + {term}"), **{**QUICK, **arguments})


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "rmpw"},
        {"method": "multiply_robust"},
        {"site": "site", "draws": 8},
        {"method": "multiply_robust", "treatment_formula": "T ~ {}"},
    ],
    ids=str,
)
def test_a_summary_of_the_treatment_or_mediator_leaves_a_covariate(arguments):
    def run(first, second):
        given = {k: v.format(first) if isinstance(v, str) else v for k, v in arguments.items()}
        return fit(data, (f"B ~ T + {first}", f"Y ~ T*B + {first} + {second}"), **given)

    x, z = DATA["X"], DATA["Z"]
    data = DATA.assign(
        q=(x - x[DATA["T"] == 0].mean()) ** 2, r=(z - z[DATA["B"] == 1].mean()).abs()
    )
    found = run("I((X - mean(X[T == 0]))^2)", "abs(Z - mean(Z[B == 1]))")
    assert_same(found, run("q", "r"))


def test_a_summary_is_no_interaction_and_no_term():
    result = fit(DATA, ("B ~ T", "Y ~ T + I(B - mean(B[T == 0]))"), inference="delta")
    assert result.method == "simulation"
    model = result.outcome_model
    np.testing.assert_allclose(model.predict(DATA[:5]), model.predict()[:5])
    with pytest.raises(MediationError, match="'M' only inside a summary"):
        fit(DATA, ("M ~ T", "Y ~ T + I(X - mean(M))"))


COLUMNS = {
    "I((X - X[old].mean())^2)": lambda d: (d.X - d.X[d.old].mean()) ** 2,
    "I((X - X.loc[old.values].mean())^2)": lambda d: (d.X - d.X[d.old].mean()) ** 2,
    "zeroed(X, old)": lambda d: d.X * ~d.old,
    "X.where(old, 0)": lambda d: d.X * d.old,
    "np.select([old], [X], 0)": lambda d: d.X * d.old,
    "old.map({True: 2, False: 0})": lambda d: d.old,
    "added(old, rich)": lambda d: 1 * d.old + d.rich,
    "I(k.astype(str) == '3')": lambda d: d.k == 3,
    "I((k %/% 10).astype(str) == '1')": lambda d: d.k >= 10,
    "digits.isin(['2', '3'])": lambda d: d.k.isin([2, 3]),
    "digits.isin([2, 3])": lambda d: d.k.isin([2, 3]),
    "digits.replace('2', '3')": lambda d: d.digits.replace("2", "3") + "a",
    "added(digits, digits)": lambda d: d.k,
    "fifth(income)": lambda d: np.log(d.income),
    "masked_fifth(income, old)": lambda d: (d.income / 1e6) ** 5 * ~d.old,
    "halved(k)": lambda d: d.k,
    "I(X.groupby(id).transform('mean'))": lambda d: d.X.groupby(d.k).transform("mean"),
    f"I(id == {LONG + 3})": lambda d: d.k == 3,
    f"I(id %in% c({LONG + 3}))": lambda d: d.k == 3,
    "I(id %% 10)": lambda d: d.k % 10,
    "codes(g)": lambda d: d.g.astype("category").cat.codes,
    "looped(X)": lambda d: d.X**2,
    "fresh(X)": lambda d: d.X.cumsum(),
    "np.divide(X, k, out=np.zeros_like(X), where=k > 3)": lambda d: d.X / d.k * (d.k > 3),
    "I(k == '2')": lambda d: d.k == 2,
    "I(factor(k) != '2')": lambda d: d.k == 2,
    "I(as.character(k) == 2)": lambda d: d.k == 2,
    "I(old == 'TRUE')": lambda d: d.old,
    "I(old %in% c('TRUE'))": lambda d: d.old,
    "X.apply(lambda v: v**2)": lambda d: d.X**2,
    "X.apply(lambda X: X**2)": lambda d: d.X**2,
    "I([v**2 for v in X])": lambda d: d.X**2,
    "I(k > 3L)": lambda d: d.k > 3,
    "factor(site, 0:4, c('a', 'a', 'b', 'b', 'b'))": lambda d: d.site > 1,
}


@pytest.mark.parametrize("term", COLUMNS)
def test_a_term_equals_its_column(term):
    data = DATA.sample(frac=1, random_state=0)
    found = mediate("M ~ T", f"Y ~ T + M + {term}", data, **QUICK)
    assert_same(found, with_term("q", data.assign(q=COLUMNS[term](data))))


TABLES = {
    "sorted": DATA.sort_values("Z"),
    "gaps": DATA.assign(Y=DATA["Y"].mask(DATA.index % 40 == 3)),
    "last row missing": DATA.assign(Y=DATA["Y"].mask(DATA.index == 199)),
    "named": DATA.assign(Y=DATA["Y"].mask(DATA.index == 3)).rename(index=str)[::-1],
}


@pytest.mark.parametrize("name", TABLES)
def test_a_function_may_use_other_columns_of_the_table(name):
    data = TABLES[name]

    def times(x):
        return x * data["Z"]

    def group_mean(x):
        return x.groupby(data["g"]).transform("mean")

    columns = data.assign(q=times(data["X"]), r=group_mean(data.dropna()["X"]))
    found = mediate("M ~ T", "Y ~ T + M + times(X) + group_mean(X)", data, **QUICK)
    assert_same(found, with_term("q + r", columns))
    found = mediate("M ~ T", "Y ~ T + M + times(X)", data, by="old", **QUICK)
    assert_same(found[True], with_term("q", columns, by="old")[True])
    with pytest.raises(MediationError, match="pass a function every column"):
        mediate("M ~ T", "Y ~ T + M + times(M)", data, **QUICK)


@pytest.mark.parametrize("name", ["tx", "T"])
def test_dummies_of_the_treatment(name):
    formulas = f"M ~ {name}", f"Y ~ pd.get_dummies({name}, drop_first=True) + M"
    assert_same(mediate(*formulas, DATA, inference="delta"), with_term("1"))


def test_a_function_loses_only_the_types_that_it_fails_on():
    def mixed(digits, old, g):
        squares = np.array([digits[i] ** 2 for i in range(len(digits))])  # numbers, by position
        return squares * (~old).to_numpy() * (g + "!").str.len().to_numpy()  # booleans and text

    data = DATA.rename(index="row {}".format)
    column = data["k"] ** 2 * ~data["old"] * (data["g"].str.len() + 1)
    found = mediate("M ~ T", "Y ~ T + M + mixed(digits, old, g)", data, **QUICK)
    assert_same(found, with_term("q", data.assign(q=column)))


def test_a_flag_may_be_held_at_a_share():
    found = mediate("M ~ T", "Y ~ T + M + M:added(old, 0)", DATA, at={"old": 0.4}, **QUICK)
    assert_same(found, with_term("M:q", DATA.assign(q=1.0 * DATA["old"]), at={"q": 0.4}))


def test_a_left_side_is_the_same_in_every_subgroup():
    found = fit(DATA, ("M ~ T", "I(Y / sd(Y[rich])) ~ T + M"), by="old", **QUICK)
    data = DATA.assign(Y=DATA["Y"] / DATA["Y"][DATA["rich"]].std())
    assert_same(found[True], with_term("1", data, by="old")[True])


def test_a_power_on_the_left():
    data = DATA.assign(Y=DATA["Y"] ** 2)
    assert_same(fit(DATA, ("M ~ T", "Y^2 ~ T + M"), **QUICK), with_term("1", data))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(X - X[B].mean())", r"write \[B == 1\]"),
        ("digits.rank()", "digits stored as text"),
        ("np.divide(X, k, where=k > 3)", "without a value"),
        ("cut(X, 20000)", "20,000 columns; the limit is 5,000"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(MediationError, match=message):
        with_term(term)


def test_a_term_across_rows_has_no_value_on_new_ones():
    with pytest.raises(MediationError, match=r"rank\(k\) .* no value on new rows"):
        with_term("rank(k)").outcome_model.predict(DATA)


@pytest.mark.parametrize("term", ["Z.fillna(0)", "np.nan_to_num(Z)", "ifelse(is.na(Z), 0, Z)"])
def test_filling_in_a_formula_warns_if_it_loses_rows(term):
    formulas, gaps = ("M ~ T", f"Y ~ T + M + {term}"), DATA["Z"].mask(DATA.index < 3)
    [text] = warnings_of(DATA.assign(Z=gaps), formulas, **QUICK)
    assert "'Z' is missing in 3 rows" in text
    assert not warnings_of(DATA.assign(Z=gaps.fillna(0)), formulas, **QUICK)


@pytest.mark.parametrize(
    ("term", "advice"),
    [("I(dose/10)", "(0, 10)"), ("log1p(dose)", "(0, 1.718281828)"), ("I(dose - 3)", None)],
)
def test_a_rescaled_dose_warns(term, advice):
    formulas = f"M ~ {term}", f"Y ~ {term} + M"
    found = warnings_of(DATA, formulas, inference="delta")
    assert [f"contrast={advice}" in text for text in found] == ([True] if advice else [])


def test_scores_of_alphabetical_labels_warn():
    data = DATA.astype({"g": "category"})
    [text] = warnings_of(data, ("M ~ T", "Y ~ T + M + as.numeric(g)"), **QUICK)
    assert "alphabetical order" in text
    stated = "as.numeric(factor(g, levels=c('Low', 'Medium', 'High')))"
    assert not warnings_of(data, ("M ~ T", f"Y ~ T + M + {stated}"), **QUICK)
    scores = DATA.assign(q=DATA["g"].map({"Low": 1, "Medium": 2, "High": 3}))
    assert_same(with_term(stated, data), with_term("q", scores))
