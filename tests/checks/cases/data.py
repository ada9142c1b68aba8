"""Cases for the checks of the data."""

import numpy as np
import pandas as pd
from advice import Call, Case, Remedy, case

from cases.trial import FORMULAS, TRUTH, trial


@case("missing_codes")
def a_coded_mediator(rng):
    data = trial(rng)
    data.loc[rng.choice(len(data), 12, replace=False), "M"] = -99
    call = Call(*FORMULAS, data, inference="delta")

    def pasted(clause):
        names = {"data": data.copy(), "pd": pd, "np": np}
        exec(clause.partition("use ")[2], names)
        return call.but(data=names["data"])

    return Case(call, TRUTH, {"missing": Remedy("if it means missing, use data['M'] =", pasted)})
