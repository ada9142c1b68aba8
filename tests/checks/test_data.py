"""Codes, stray spellings and misread files are named, and sound columns pass in silence."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import estimates, fit, text_of

from pymediate import MediationError, MediationWarning

pytestmark = pytest.mark.filterwarnings("error::pymediate.MediationWarning")
WITH_Z = "M ~ T + X + z", "Y ~ T + M + X + z"


def quick(data, formulas=WITH_Z, **arguments):
    return fit(data, formulas, inference="delta", **arguments)


def remedied(data, warning):
    """The data once the line of code that ends the warning has run."""
    code = text_of(warning.message).partition("use ")[2].removesuffix(".")
    exec(code, {"data": data, "np": np, "pd": pd})
    return data


def column(values, first=()):
    """400 rows that repeat ``values``, but for the ``first``."""
    return [*first, *(list(values) * 400)[len(first) : 400]]


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([0, 1], [9]),
        ("12345", ["-99"]),
        (range(1, 6), [9]),
        (range(1, 5), [8, 9]),
        (range(18, 90), [999]),
        (range(18, 90), [-9]),
        (range(18, 90), [-1]),
        (range(21), [-99, 98, 99]),
        (range(0, 90_000, 500), [-999]),
        (np.linspace(-3, 3, 50), [-99]),
        (np.linspace(15, 40, 50), [float(np.float32(99.9))]),
    ],
)
def test_a_missing_value_code(values, codes, linear):
    data = linear.assign(z=column(values, codes))
    with pytest.warns(MediationWarning, match=f"'z' has .* in {len(codes)} row") as caught:
        quick(data)
    assert quick(remedied(data, caught[0])).nobs == 400 - len(codes)


@pytest.mark.parametrize("name", ["M", "Y", "w"])
def test_a_code_in_any_role(name, linear):
    data = linear.assign(z=column(range(7)), w=np.linspace(1, 2, 400))
    data.loc[:3, name] = 999
    with pytest.warns(MediationWarning) as caught:
        quick(data, weights="w")
    assert any(f"{name!r} has 999 in 4 rows" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    ("values", "first"),
    [
        (range(18, 80), [99]),
        (range(1, 8), [9]),
        ([0, 0, 1, 2], [3, 9]),
        ([-1, 0, 1], []),
        ([0, 1, 8], []),
        ([1, 3, 9], []),
        ([0, 99], []),
        (range(-80, 80), [-99]),
        (range(30), [120, 410, 999]),
    ],
)
def test_a_real_value_is_no_code(values, first, linear):
    quick(linear.assign(z=column(values, first)))


@pytest.mark.parametrize("terms", ["C(z)", "z + I(z == 99)", "z + unknown"])
def test_a_code_that_the_model_allows_for(terms, linear):
    data = linear.assign(z=column(range(5), [99] * 9), unknown=lambda d: d["z"] == 99)
    quick(data, ("M ~ T + X", f"Y ~ T + M + X + {terms}"))


@pytest.mark.parametrize(
    "stray", ["Femal", "Femlae", "Femsle", "Fe-male", "Female.", "F", "<b>Female</b>"]
)
def test_a_stray_spelling(stray, linear):
    data = linear.assign(z=column(["Male", "Female"], [stray] * 2))
    with pytest.warns(MediationWarning, match=f"{stray!r} .2 rows. beside 'Female'") as caught:
        quick(data)
    assert remedied(data, caught[0])["z"].nunique() == 2


@pytest.mark.parametrize(
    "pair",
    [
        ("male", "female"),
        ("Iran", "Iraq"),
        ("Gambia", "Zambia"),
        ("stage III", "stage II"),
        ("groupA", "groupB"),
        ("site 1", "site 11"),
        ("AB-", "AB+"),
        ("<5 years", ">5 years"),
    ],
)
def test_a_rare_level_is_no_stray(pair, linear):
    quick(linear.assign(z=column([pair[1], "other"], [pair[0]] * 3)))


def test_a_number_with_a_labelled_code(linear, tmp_path):
    data, path = linear.assign(z=np.array(column(range(20, 60), [999]), float)), tmp_path / "a.sav"
    labels = {"z": {999: "Refused"}}
    pyreadstat.write_sav(data, str(path), variable_value_labels=labels, missing_ranges={"z": [999]})
    read = pd.read_spss(path)
    with pytest.warns(MediationWarning, match="'z' is a categorical whose 40 levels are all numb"):
        quick(read)
    quick(read, [formula.replace("z", "C(z)") for formula in WITH_Z])
    converted = quick(read.assign(z=pd.to_numeric(read["z"], errors="coerce")))
    pd.testing.assert_frame_equal(converted.effects, quick(data[1:]).effects)


def test_categoricals_of_whole_numbers(linear):
    with pytest.warns(MediationWarning, match="levels are all numbers"):
        quick(linear.assign(z=pd.Categorical(column(range(8), ["Refused"])))[1:])
    ages = np.random.default_rng(0).normal(40, 5, 400).astype(int)
    with pytest.warns(MediationWarning, match="levels are all numbers"):
        quick(linear.assign(z=pd.Categorical(ages)))
    quick(linear.assign(z=pd.Categorical(column(range(101, 141)))))


IDS = [None, *(10**17 + row // 10 for row in range(1, 400))]
LONG = {
    "polars": lambda d: pl.from_pandas(d).with_columns(z=pl.Series(IDS)),
    "polars unsigned": lambda d: pl.from_pandas(d).with_columns(z=pl.Series(IDS, dtype=pl.UInt64)),
    "arrow": lambda d: pa.Table.from_pandas(d).append_column("z", pa.array(IDS)),
    "nullable": lambda d: d.assign(z=pd.array(IDS, dtype="Int64")),
    "arrow dtype": lambda d: d.assign(z=pd.array(IDS, dtype="int64[pyarrow]")),
    "objects": lambda d: d.assign(z=pd.Series(IDS, dtype=object)),
    "decimals": lambda d: d.assign(z=[value and Decimal(value) for value in IDS]),
    "no null": lambda d: d[1:].assign(z=IDS[1:]),
}


@pytest.mark.parametrize("form", LONG)
def test_long_identifiers_stay_exact(form, linear):
    formulas, short = (
        ("M ~ T + X", "Y ~ T + M + X + C(z)"),
        linear[1:].assign(z=np.arange(1, 400) // 10),
    )
    pd.testing.assert_frame_equal(
        quick(LONG[form](linear), formulas, cluster="z").effects,
        quick(short, formulas, cluster="z").effects,
    )


@pytest.mark.parametrize(("start", "dtype"), [(10**16, "float64"), (2 * 10**7, "float32")])
def test_identifiers_that_arrive_rounded(start, dtype, linear):
    data = linear.assign(z=(start + np.arange(400) // 2).astype(dtype))
    with pytest.warns(MediationWarning, match="'z' holds labels as floating-point"):
        quick(data, ("M ~ T", "Y ~ T + M"), cluster="z")


def misread(data, separator=",", above="", below=()):
    header, rows = data.to_csv(index=False, sep=separator, lineterminator="\n").split("\n", 1)
    return "\n".join([above + header, *below, rows])


@pytest.mark.parametrize(
    ("form", "cause", "remedy"),
    [
        ({"separator": "\t"}, r"by tabs.*sep='\\t'", {"sep": "\t"}),
        ({"separator": ";"}, "by semicolons.*sep=';'", {"sep": ";"}),
        ({"separator": " "}, "by spaces", {"sep": r"\s+"}),
        ({"above": "sep=,\n"}, "Excel's", {"skiprows": 1}),
        ({"above": "Wave 2,,,\n"}, "a title stands above", {"skiprows": 1}),
        ({"below": ["Age,Arm,Mood,Pay"]}, r"1 extra header row.*=\[1\]", {"skiprows": [1]}),
        (
            {"below": ["Age,Arm,Mood,Pay", ",".join(['"{""ImportId"":""QID1""}"'] * 4)]},
            r"2 extra header rows.*skiprows=\[1, 2\]",
            {"skiprows": [1, 2]},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pymediate.MediationWarning")
def test_a_misread_file(form, cause, remedy, linear):
    text = misread(linear, **form)
    with pytest.raises(MediationError, match=cause):
        fit(pd.read_csv(io.StringIO(text)))
    read = pd.read_csv(io.StringIO(text), **remedy)
    np.testing.assert_allclose(estimates(read), estimates(linear))


def test_spaces_around_a_name(linear):
    with pytest.raises(MediationError, match="' M' has spaces around its name"):
        fit(linear.rename(columns={"M": " M"}))


def test_statas_missing_values(linear, tmp_path):
    linear.assign(z=column(range(7), [np.nan])).to_stata(tmp_path / "a.dta")
    with pytest.raises(MediationError, match=r"'z' holds Stata's missing-value codes \('\.'\)"):
        quick(pd.read_stata(tmp_path / "a.dta", convert_missing=True))
    assert quick(pd.read_stata(tmp_path / "a.dta")).nobs == 399
