"""Frames as people have them give the clean frame's answer, or an error naming the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import assert_same, estimates, fit, note_of

from pymediate import MediationError, MediationWarning, datasets

FORMULAS = "M ~ T + X + age + I(age^2) + g", "Y ~ T*M + X + age + g"
METHODS = ["simulation", "rmpw", "multiply_robust", "iv"]


@pytest.fixture(scope="module")
def clean():
    generator = np.random.default_rng(0)
    data = datasets.simulate(500, mediator="logit", seed=generator).data.round(3)
    return data.assign(
        age=generator.integers(18, 90, 500), g=generator.choice(["north", "south", "west"], 500)
    )


def recode(column, *values):
    return lambda d: d.assign(**{column: d[column].map(dict(enumerate(values)))})


SAME = {
    "int8": lambda d: d.astype({"age": "int8", "T": "int8", "M": "uint8"}),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype(str),
    "padded numbers": lambda d: d.assign(age=" " + d["age"].astype(str) + " "),
    "decimals": lambda d: d.assign(X=[Decimal(str(x)) for x in d["X"]]),
    "string": lambda d: d.astype({"g": "string"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: pa.Table.from_pandas(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "polars categories": lambda d: (
        pl.from_pandas(d)
        .with_columns(pl.col("g").cast(pl.Categorical), pl.col("T").cast(pl.Boolean))
        .lazy()
    ),
    "sparse": lambda d: d.astype({"T": pd.SparseDtype(int, 0)}),
    "booleans": lambda d: d.astype({"T": bool, "M": "boolean"}),
    "unused level": lambda d: d.assign(
        g=pd.Categorical(d["g"], ["not asked", "west", "north", "south"])
    ),
    "unused arm": lambda d: d.assign(T=pd.Categorical(d["T"], [9, 0, 1])),
    "repeated index": lambda d: d.set_axis(np.zeros(len(d), dtype=int)),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "multi-level index": lambda d: d.set_index(["g", "age"], drop=False),
    "empty rows": lambda d: d.reindex(range(-3, len(d) + 40)),
    "unused odd columns": lambda d: pd.concat(
        [d, pd.DataFrame({0: [[1]] * len(d), "z": 1}), d[["X"]].set_axis(["z"], axis=1)], axis=1
    ),
    "1/2": recode("T", 1, 2),
    "-1/1": recode("T", -1, 1),
    "No/Yes": lambda d: recode("M", "No", "Yes")(recode("T", "NO", "yes")(d)),
    "placebo/drug": recode("T", "placebo", "drug"),
    "placebo/other": recode("T", "Placebo", "aspirin"),
    "untreated/treated": recode("T", "untreated", "treated"),
    "category order": lambda d: d.assign(T=pd.Categorical.from_codes(d["T"], ["z", "a"])),
    "cents": lambda d: d.assign(X=d["X"] * 1e9 + 5e9),
    "tiny": lambda d: d.assign(X=d["X"] * 1e-12),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", SAME)
def test_the_same_answer(form, method, clean):
    np.testing.assert_allclose(
        estimates(SAME[form](clean), FORMULAS, method=method),
        estimates(clean, FORMULAS, method=method),
        rtol=1e-7,
    )


def test_a_year_cubed(clean):
    formulas = "M ~ T + age + I(age^2) + I(age^3)", "Y ~ T*M + age + I(age^2)"
    years = clean.assign(age=clean["age"] % 12 + 2000)
    np.testing.assert_allclose(
        estimates(years, formulas),
        estimates(years.assign(age=years["age"] - 2000), formulas),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "name",
    [
        "a b",
        "a.b",
        "âge",
        "年齢",
        "उम्र",
        "C",
        "I",
        "log",
        "np",
        "s",
        "class",
        "2nd",
        "a:b ~ (c)",
        "µ",
        "it's",
        "_v41_v",
    ],
)
def test_any_column_name(name, clean):
    formulas = "M ~ T + C(g) + I(age^2) + np.log(age)", "Y ~ T*M + log(age)"
    spelled = name if name.replace(".", "").isalnum() or name == "उम्र" else f"`{name}`"
    renamed = [formula.replace("age", spelled) for formula in formulas]
    np.testing.assert_allclose(
        estimates(clean.rename(columns={"age": name}), renamed), estimates(clean, formulas)
    )


def test_gaps_in_different_columns_give_one_sample(clean):
    data = clean.assign(
        w=np.linspace(1, 2, 500),
        school=np.arange(500) // 5,
        site=np.arange(500) // 25,
        unused=np.nan,
    )
    holed = data.astype({"g": object})
    for row, column in enumerate(["X", "Y", "M", "w", "school", "site"]):
        holed[column] = holed[column].mask(holed.index == row)
    holed.loc[6, "g"] = " "
    for arguments, kept in [({"cluster": "school"}, 5), ({"site": "site"}, 4)]:
        rows = data.drop(index=[row for row in range(7) if row != kept])
        result = fit(holed, FORMULAS, weights="w", draws=8, **arguments)
        assert "6 of 500 rows dropped for missing values" in result.summary()
        assert result.weights.index.equals(rows.index)
        np.testing.assert_allclose(
            result.effects["estimate"],
            fit(rows, FORMULAS, weights="w", draws=8, **arguments).effects["estimate"],
        )


@pytest.mark.parametrize("method", METHODS)
def test_collinear_covariates_are_dropped_and_named(method, clean):
    data, formulas = clean.assign(months=12 * clean["age"]), [f + " + months" for f in FORMULAS]
    found = fit(data, formulas, method=method, draws=8)
    assert note_of(found, "dropped_columns").endswith("collinear: 'months'.")
    assert_same(found, fit(clean, FORMULAS, method=method, draws=8))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "formulas", [("M ~ T + Z + age", "Y ~ T*M"), ("M ~ T", "Y ~ Z + age + T*M")]
)
def test_an_effect_that_is_not_identified(formulas, method, clean):
    with pytest.raises(MediationError, match=r"not identified|separation"):
        fit(clean.assign(Z=clean["age"] - clean["T"]), formulas, method=method)


def spoil(column, value, convert=object):
    return lambda d: d.assign(**{column: d[column].astype(convert).mask(d.index == 3, value)})


REFUSED = {
    r"'age' is text, but 499 of 500 values are numbers \(not: 'refused'\)": spoil("age", "refused"),
    r"'age' is text, but .*'refused'": lambda d: spoil("age", "refused")(d).astype(
        {"age": "category"}
    ),
    r"'X' is text with decimal commas": lambda d: d.assign(
        X=d["X"].astype(str).str.replace(".", ",")
    ),
    r"'X' is text with units": lambda d: d.assign(X="$" + d["age"].astype(str)),
    r"'g' has levels that differ only in case.*'North'": spoil("g", "North"),
    r"'g' has levels that differ only in case.*'west '": spoil("g", "west "),
    r"'g' has the text 'N/A'": spoil("g", "N/A"),
    r"'g' is text with leading zeros": lambda d: d.assign(g=["01", "02"] * 250),
    r"'X' holds dates": lambda d: d.assign(X=pd.date_range("2020", periods=500)),
    r"'X' holds dates or times \('2020-01-01'": lambda d: d.assign(
        X=pd.date_range("2020", periods=500).astype(str)
    ),
    r"'g' is used as a factor, but has 500 different values": lambda d: d.assign(
        g=[f"id{i}" for i in range(500)]
    ),
    r"2 columns named 'X'": lambda d: pd.concat([d, d["X"]], axis=1),
    r"'X' has 1 infinite value \(at index 3\)": spoil("X", np.inf, float),
    r"'X' holds lists": lambda d: d.assign(X=[[1]] * 500),
    r"No row is complete.*X: 500": lambda d: d.assign(X=None),
    r"no rows": lambda d: d.head(0),
    r"must be a pandas, polars or Arrow table": lambda d: d.to_numpy(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_ambiguous_frames_are_refused(message, clean):
    with pytest.raises(MediationError, match=message):
        fit(REFUSED[message](clean), FORMULAS)


def test_negative_weights(clean):
    with pytest.raises(MediationError, match=r"'w' have 1 negative value \(-2\)"):
        fit(clean.assign(w=[-2] + [1] * 499), FORMULAS, weights="w")


def test_a_guessed_order_is_noted_and_an_unusual_one_warns(clean):
    guessed = fit(recode("T", "red", "blue")(clean), FORMULAS)
    assert "alphabetical order alone" in note_of(guessed, "baseline_level")
    with pytest.warns(MediationWarning, match="makes 'drug' the baseline"):
        fit(recode("T", "placebo", "drug")(clean).astype({"T": "category"}), FORMULAS)


@pytest.mark.parametrize("kind", ["dta", "sav", "xlsx", "csv"])
def test_files_give_one_answer(kind, clean, tmp_path):
    data = recode("T", "control", "treated")(clean).astype({"age": "int8", "g": object})
    data.loc[5, "g"], data.loc[9, "X"] = None, np.nan
    path = tmp_path / f"data.{kind}"
    if kind == "dta":
        data.astype({"T": "category"}).to_stata(path, write_index=False)
        read = pd.read_stata(path)
    elif kind == "sav":
        labels = {"T": {0: "control", 1: "treated"}}
        pyreadstat.write_sav(
            data.assign(T=clean["T"], g=data["g"].fillna("")),
            str(path),
            variable_value_labels=labels,
        )
        read = pd.read_spss(path)
    elif kind == "xlsx":
        data.to_excel(path, index=False)
        read = pd.read_excel(path)
    else:
        data.to_csv(path, index=False)
        read = pd.read_csv(path)
    np.testing.assert_allclose(estimates(read, FORMULAS), estimates(clean.drop([5, 9]), FORMULAS))
