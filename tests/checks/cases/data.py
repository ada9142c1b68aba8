"""Cases for the checks of the data."""

import io

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.following import imputed, linear, pasted
from cases.trial import FORMULAS, TRUTH, trial

SITES = "M ~ T + X + site", "Y ~ T + M + X + site"
LABELLED = "M ~ T + X + C(site)", "Y ~ T + M + X + C(site)"


def in_sites(rng, labels, levels=None, rows=400):
    """A trial whose sites' ``levels`` raise M and Y alike; by default they follow no line."""
    data, site = trial(rng, rows), rng.integers(len(labels), size=rows)
    level = (2.0 * (-1) ** np.arange(len(labels)) if levels is None else levels)[site]
    return data.assign(site=np.array(labels)[site], M=data["M"] + level, Y=data["Y"] + 2 * level)


def survey_export(data, *headings):
    names, rows = data.to_csv(index=False).split("\n", 1)
    text = "\n".join([names, *headings, rows])
    call = linear(pd.read_csv(io.StringIO(text)), SITES)

    def read_again(clause):
        skipped = eval(clause.partition("skiprows=")[2])
        return call.but(data=pd.read_csv(io.StringIO(text), skiprows=skipped))

    return Case(call, TRUTH, {"skip": Remedy("read the file with skiprows=", read_again)})


@case("header_rows", "refusal")
def a_row_of_remarks(rng):
    """The only kind that can be accepted: words above analysed numbers are refused as such."""
    data = in_sites(rng, ["north", "south"]).assign(age=40, height=170)
    return survey_export(data, ",,,,as randomized,years,cm")


@case("header_rows", "refusal")
def question_texts(rng):
    ids = ",".join(f'"{{""ImportId"":""QID{j}""}}"' for j in range(5))
    return survey_export(in_sites(rng, ["north", "south"]), "Arm,Age,Mood,Health,Town", ids)


def text_or_labels(rng, labels, says, convert):
    """Where the text is a measurement it acts in a line, and where it is a label it does not."""
    measured = in_sites(rng, labels, np.linspace(-2, 2, len(labels)))
    remedies = {
        "convert": Remedy(says, linear(measured.assign(site=convert(measured["site"])), SITES)),
        "labels": Remedy("write C(site)", linear(in_sites(rng, labels), LABELLED)),
    }
    return Case(linear(measured, SITES), TRUTH, remedies)


@case("ambiguous_text", "refusal")
def leading_zeros(rng):
    return text_or_labels(rng, ["01", "02", "03", "04"], "pd.to_numeric", pd.to_numeric)


@case("ambiguous_text", "refusal")
def decimal_commas(rng):
    def read(text):
        return pd.read_csv(io.StringIO(text.to_csv(sep=";")), sep=";", decimal=",")["site"]

    return text_or_labels(rng, ["0,5", "1,5", "2,5", "3,5"], "decimal=','", read)


@case("ambiguous_text", "refusal")
def dates(rng):
    def days(text):
        return (pd.to_datetime(text) - pd.Timestamp("2020-03-01")).dt.days

    return text_or_labels(rng, [f"2020-03-{day}" for day in (10, 15, 20)], "days since", days)


@case("ambiguous_text", "refusal")
def amounts(rng):
    prices = [f"${price}" for price in range(10, 22)]
    return text_or_labels(rng, prices, "to numbers", lambda text: pd.to_numeric(text.str[1:]))


@case("ambiguous_text", "refusal")
def words_among_numbers(rng):
    data = trial(rng)
    data["X"] = data["X"].astype(str).mask(data.index < 8, "refused")
    converted = data.assign(X=pd.to_numeric(data["X"], errors="coerce"))
    wards = in_sites(rng, ["1", "2", "3", "annex"])
    remedies = {
        "convert": Remedy("pd.to_numeric(..., errors='coerce')", linear(converted)),
        "labels": Remedy("write C(X)", linear(wards, LABELLED)),
    }
    return Case(linear(data), TRUTH, remedies)


@case("ambiguous_text", "refusal")
def a_mark_for_missing(rng):
    data = in_sites(rng, ["north", "south"])
    data.loc[:15, "site"] = "NA"
    continents = in_sites(rng, ["EU", "NA", "SA"])
    remedies = {
        "missing": Remedy("set it to missing", linear(data.replace("NA", np.nan), SITES)),
        "labels": Remedy("write C(site)", linear(continents, LABELLED)),
    }
    return Case(linear(data, SITES), TRUTH, remedies)


@case("level_spellings", "refusal")
def case_and_spaces(rng):
    data = in_sites(rng, ["north", "south"])
    data.loc[:40, "site"] = data["site"].str.title() + " "
    merged = data.assign(site=data["site"].str.strip().str.lower())
    remedy = Remedy(".str.strip().str.lower()", linear(merged, SITES))
    return Case(linear(data, SITES), TRUTH, {"merge": remedy})


@case("level_spellings")
def a_slip_of_typing(rng):
    data = in_sites(rng, ["north", "south"])
    data.loc[data.index[data["site"] == "north"][:4], "site"] = "nroth"
    call = linear(data, SITES)
    return Case(call, TRUTH, {"merge": Remedy("if they are one, use", pasted(call))})


@case("level_spellings")
def groups_with_and_without_their_zeros(rng):
    data = in_sites(rng, [str(site) for site in range(101, 141)])
    data.loc[:99, "site"] = "0" + data["site"]
    call = linear(data, [f"{formula} | site" for formula in FORMULAS])
    return Case(call, TRUTH, {"merge": Remedy("if they are one, use", pasted(call))})


@case("missing_values")
def a_mediator_lost_where_the_treated_do_well(rng):
    data = trial(rng)
    data["M"] = data["M"].mask((data["T"] == 1) & (data["Y"] > 0.5) & (rng.random(400) < 0.8))
    remedy = Remedy("multiple imputation", linear(imputed(rng, data)))
    return Case(linear(data), TRUTH, {"impute": remedy})


@case("zero_weights", "note")
def rows_outside_the_population(rng):
    data = trial(rng).assign(w=rng.uniform(1, 2, 400))
    others = trial(rng, 100).assign(w=0.0, Y=lambda d: d["Y"] + 10 * d["T"])
    call = linear(pd.concat([data, others], ignore_index=True), weights="w")
    return Case(call, TRUTH, sound=call.but(data=data))


@case("missing_codes")
def a_coded_mediator(rng):
    data = trial(rng)
    data.loc[rng.choice(len(data), 12, replace=False), "M"] = -99
    call = linear(data)
    return Case(
        call, TRUTH, {"missing": Remedy("if it means missing, use data['M'] =", pasted(call))}
    )


def a_group_of_the_unknown(rng, labels, mark):
    data = in_sites(rng, labels, rng.normal(0, 8, len(labels)))
    data.loc[:17, "site"] = mark
    call = linear(data, [f"{formula} | site" for formula in FORMULAS])
    return Case(call, TRUTH, {"missing": Remedy("use data['site'] =", pasted(call))})


@case("missing_codes")
def a_group_numbered_minus_99(rng):
    return a_group_of_the_unknown(rng, range(1, 41), -99)


@case("missing_codes")
def a_group_named_not_available(rng):
    return a_group_of_the_unknown(rng, [f"school {j}" for j in range(40)], "N/A")


@case("numbers_or_labels")
def site_codes_as_text(rng):
    codes = ["101", "102", "103", "104", "105"]
    call, measured = linear(in_sites(rng, codes), SITES), in_sites(rng, codes, np.arange(5))
    converted = measured.assign(site=pd.to_numeric(measured["site"]))
    remedies = {
        "labels": Remedy("write C(site)", linear(call.given["data"], LABELLED)),
        "convert": Remedy("pd.to_numeric", call.but(data=converted)),
    }
    return Case(call, TRUTH, remedies)


@case("numbers_or_labels")
def a_measurement_with_a_labelled_code(rng):
    values = np.arange(20.0, 40)
    measured, labelled = in_sites(rng, values, values / 5), in_sites(rng, values)
    for data in measured, labelled:
        data["site"] = pd.Categorical(data["site"], [*values, "Refused"])
    converted = measured.assign(site=pd.to_numeric(measured["site"], errors="coerce"))
    remedies = {
        "convert": Remedy("pd.to_numeric(..., errors='coerce')", linear(converted, SITES)),
        "labels": Remedy("write C(site)", linear(labelled, LABELLED)),
    }
    return Case(linear(measured, SITES), TRUTH, remedies)


@case("rounded_identifiers")
def long_identifiers_with_a_gap(rng):
    data = in_sites(rng, [str(10**17 + 3 * j) for j in range(40)])
    data.loc[0, "site"] = None  # which makes pandas read the column as floats
    text = data.to_csv(index=False)
    call = linear(pd.read_csv(io.StringIO(text)), [f"{formula} | site" for formula in FORMULAS])

    def read_again(clause):
        types = eval(clause.partition("dtype=")[2])
        return call.but(data=pd.read_csv(io.StringIO(text), dtype=types))

    return Case(call, TRUTH, {"text": Remedy("read it from the file as text", read_again)})


@case("frequency_weights")
def a_table_of_counts(rng):
    t = rng.integers(2, size=2000)
    m = rng.binomial(1, 0.3 + 0.4 * t)
    people = pd.DataFrame({"T": t, "M": m, "Y": rng.binomial(1, 0.2 + 0.2 * t + 0.4 * m)})
    data = people.value_counts().rename("Freq").reset_index()
    arguments = {"outcome_family": "gaussian", "inference": "delta"}
    call = Call("M ~ T", "Y ~ T + M", data, weights="Freq", **arguments)

    def expanded(clause):
        return call.but(
            data=eval(clause.partition("data=")[2], {"data": data, "np": np}), weights=None
        )

    truth = {"acme_treated": 0.16, "ade_control": 0.2}
    return Case(call, truth, {"expand": Remedy("leave out weights=", expanded)})
