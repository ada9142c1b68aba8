"""Imputations stacked in one table: the warning's code splits them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, fit, warnings_of

from pymediate import datasets

DELTA = {"inference": "delta"}


@pytest.fixture(scope="module")
def tables():
    """The incomplete data, then three imputations."""
    data, generator = datasets.simulate(200, seed=0).data, np.random.default_rng(0)
    lost = generator.random(200) < 0.25
    imputed = [data.assign(Y=data["Y"] + lost * generator.normal(size=200)) for _ in range(3)]
    return [data.assign(Y=data["Y"].mask(lost)), *imputed]


def stack(tables, number, identifier=None, start=0):
    ids = {identifier: np.arange(200)} if identifier else {}
    parts = [table.assign(**{number: m}, **ids) for m, table in enumerate(tables)]
    return pd.concat(parts[start:], ignore_index=True)


def mlong(tables):
    flong = stack(tables, "_mi_m", "_mi_id")
    return flong[(flong["_mi_m"] == 0) | np.tile(tables[0]["Y"].isna(), len(tables))]


def spss(tables):
    frame = stack(tables, "Imputation_")
    labels = ["Original data", 1.0, 2.0, 3.0]
    return frame.assign(Imputation_=pd.Categorical.from_codes(frame["Imputation_"], labels))


def polars(frame):
    return pl.DataFrame(frame.to_dict("list"), nan_to_null=True)


def about_stacking(data, **arguments):
    return [text for text in warnings_of(data, **DELTA, **arguments) if "stacks" in text]


def pasted(text, df):
    scope = {"df": df}
    if "run df" in text:
        exec(text.split("run ")[1].split(" and pass")[0], scope)
    return eval(text.split("pass data=")[1].removesuffix("."), scope)


LAYOUTS = {
    "mice": lambda t: stack(t, ".imp", ".id", start=1),
    "mice with the original": lambda t: stack(t, ".imp", ".id"),
    "numbers as text": lambda t: stack(t, ".imp").astype({".imp": str}),
    "SPSS": spss,
    "SAS": lambda t: stack(t, "_Imputation_", start=1),
    "flong": lambda t: stack(t, "_mi_m", "_mi_id"),
    "mlong": mlong,
    "mlong without gaps": lambda t: mlong(t).dropna(),
    "polars": lambda t: polars(stack(t, ".imp", ".id")),
    "lazy mlong": lambda t: polars(mlong(t)).lazy(),
    "Arrow": lambda t: pa.Table.from_pandas(stack(t, ".imp")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_advice_gives_the_pooled_answer(tables, layout):
    stacked = LAYOUTS[layout](tables)
    [text] = about_stacking(stacked)
    assert "stacks 3 imputations" in text
    split = pasted(text, stacked)
    assert not warnings_of(split, **DELTA)
    assert_same(fit(split, **DELTA), fit(tables[1:], **DELTA), ("estimate", "std_error"))
    assert not warnings_of(split[0], **DELTA)


def test_the_original_beside_one_imputation(tables):
    stacked = stack(tables[:2], "Imputation_")
    [text] = about_stacking(stacked)
    assert_same(fit(pasted(text, stacked), **DELTA), fit(tables[1], **DELTA))


def test_mlong_without_identifiers_cannot_be_split(tables):
    [text] = about_stacking(mlong(tables).drop(columns="_mi_id"))
    assert "mi convert flong" in text


def test_by_already_splits_it(tables):
    assert not about_stacking(stack(tables, ".imp", start=1), by=".imp")


def test_the_reader_is_told(tables):
    assert "intervals are too narrow" in fit(stack(tables, ".imp"), **DELTA).to_markdown()
