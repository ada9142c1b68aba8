"""Cases for the checks of imputed tables."""

import pandas as pd
from advice import Case, Remedy, case

from cases.following import imputed, linear
from cases.trial import TRUTH, trial


def incomplete(rng):
    data = trial(rng)
    return data.assign(M=data["M"].mask(data.index < 120))


def stacked(tables, number, identifier):
    return pd.concat(dict(enumerate(tables)), names=[number, identifier]).reset_index()


def split(df):
    return lambda clause: linear(eval(clause.partition("pass data=")[2], {"df": df}))


@case("stacked_imputations")
def the_long_table_of_mice(rng):
    data = incomplete(rng)
    df = stacked([data, *imputed(rng, data)], ".imp", ".id")
    return Case(linear(df), TRUTH, {"split": Remedy("if the table is df", split(df))})


def stata_styles(rng):
    """flong repeats every row, and mlong only the incomplete ones."""
    data = incomplete(rng)
    flong = stacked([data, *imputed(rng, data)], "_mi_m", "_mi_id")
    return flong, flong[(flong["_mi_m"] == 0) | (flong["_mi_id"] < 120)]


@case("stacked_imputations")
def mlong(rng):
    df = stata_styles(rng)[1]
    return Case(linear(df), TRUTH, {"split": Remedy("if the table is df", split(df))})


@case("stacked_imputations")
def mlong_without_identifiers(rng):
    flong, mlong = (df.drop(columns="_mi_id") for df in stata_styles(rng))
    return Case(linear(mlong), TRUTH, {"export": Remedy("mi convert flong", split(flong))})


@case("not_imputations")
def one_frame_changed_in_place(rng):
    tables = imputed(rng, incomplete(rng))
    return Case(linear([tables[-1]] * 5), TRUTH, {"copy": Remedy(".copy()", linear(tables))})


@case("not_imputations")
def separate_studies(rng):
    first, second = trial(rng), trial(rng).assign(Y=lambda d: d["Y"] + d["T"])
    joined = pd.concat([first.assign(study="a"), second.assign(study="b")])
    truth = {("a", "total"): 0.6, ("b", "total"): 1.6, ("b", "acme_treated"): 0.3}
    remedy = Remedy("pd.concat, and compare them with by=", linear(joined, by="study"))
    return Case(linear([first, second]), truth, {"join": remedy})


@case("not_imputations")
def gaps_left_in_different_rows(rng):
    tables = imputed(rng, incomplete(rng))
    gapped = [one.assign(M=one["M"].mask(one.index // 10 == j)) for j, one in enumerate(tables)]
    return Case(linear(gapped), TRUTH, {"complete": Remedy("impute every column", linear(tables))})
