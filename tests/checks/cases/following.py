"""What a user does to follow advice about the data and the formulas."""

import re
from ast import literal_eval

import numpy as np
import pandas as pd
from advice import Call

from cases.trial import FORMULAS


def linear(data, formulas=FORMULAS, **arguments):
    return Call(*formulas, data, **{"inference": "delta"} | arguments)


def both(terms):
    return f"M ~ {terms}", f"Y ~ {terms} + M"


def pasted(call):
    """Run the line of code that follows 'use'."""

    def follow(clause):
        names = {"data": call.given["data"].copy(), "pd": pd, "np": np}
        exec(clause.partition("use ")[2], names)
        return call.but(data=names["data"])

    return follow


def with_contrast(call):
    """Pass the first contrast that the clause gives."""
    return lambda clause: call.but(
        contrast=literal_eval(re.search(r"contrast=(\(.*?\))", clause)[1])
    )


def imputed(rng, data, count=5):
    """Draws of the missing M from the posterior of its regression on T, X and Y."""
    design, known = data[["T", "X", "Y"]].assign(one=1).to_numpy(), data["M"].notna().to_numpy()
    slopes, [squares], *_ = np.linalg.lstsq(design[known], data["M"][known])
    spread, tables = np.linalg.inv(design[known].T @ design[known]), []
    for variance in squares / rng.chisquare(known.sum() - 4, count):
        means = design @ rng.multivariate_normal(slopes, variance * spread)
        tables.append(data.assign(M=np.where(known, data["M"], rng.normal(means, variance**0.5))))
    return tables
