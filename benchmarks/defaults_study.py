"""Default calls with right models: how often anything warns, and how often the ACME is covered.

python benchmarks/defaults_study.py [--samples 400] > defaults_study.csv
"""

import argparse
import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import covers, replicate

from pymediate import datasets, mediate

CALLS = [
    ("gaussian", "gaussian", "simulation"),
    ("gaussian", "probit", "simulation"),
    ("logit", "poisson", "simulation"),
    ("logit", "gaussian", "rmpw"),
    ("ordered_logit", "logit", "rmpw"),
    ("logit", "gaussian", "multiply_robust"),
    ("gaussian", "gaussian", "rmpw"),
]


def once(seed: int, mediator: str, outcome: str, method: str, rows: int) -> list[bool]:
    """Half the samples are randomized, and half confounded by the covariate."""
    confounded = bool(seed % 2)
    study = datasets.simulate(
        rows, mediator=mediator, outcome=outcome, confounded=confounded, seed=seed
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mediate(
            "M ~ T + X",
            "Y ~ T*M + X",
            study.data,
            method=method,
            outcome_family="auto" if method == "rmpw" else outcome,
            randomized=not confounded,
            seed=seed,
            progress=False,
        )
    names = "acme_treated", "ade_control"
    return [bool(caught), *(covers(fit.effects.loc[name], study.truth[name]) for name in names)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    table = [
        [*call, rows, *np.mean(replicate(once, samples, *call, rows), axis=0)]
        for call, rows in product(CALLS, (140, 1000))
    ]
    header = ["mediator", "outcome", "method", "rows", "warns", "acme_covers", "ade_covers"]
    pd.DataFrame(table, columns=header).round(4).to_csv(sys.stdout, index=False)
