"""The default multisite estimator where sites differ in neither path, in each, and in both.

python benchmarks/site_paths_study.py [--samples 1000] [--draws 1000] > site_paths_study.csv
"""

import argparse
import sys
from itertools import product

import numpy as np
import pandas as pd
from common import covers, replicate

from pymediate import datasets, mediate

FORMULAS = "M ~ T + X1 + X2 + X3", "Y ~ T*M + X1 + X2 + X3"
SIZES = [(60, 100), (100, 30), (300, 10)]
CELLS = list(product(["logit", "gaussian"], SIZES, ["neither", "mediator", "outcome", "both"]))


def once(seed: int, mediator: str, size: tuple[int, int], differ: str, draws: int) -> dict:
    data = datasets.simulate_multisite(size, differ=differ, mediator=mediator, seed=seed)
    fit = mediate(
        *FORMULAS, data.data, site="site", randomized=True, draws=draws, seed=seed, progress=False
    )
    rows, found = pd.concat([fit.effects, fit.between_site]), {}
    for name, truth in data.truth.drop("cov_direct_indirect").items():
        row = rows.loc[name]
        found[name] = [truth, row["estimate"], covers(row, truth), row["p_value"] < 0.05]
        if name.startswith("var"):
            assert (row["p_value"] < 0.05) == (row["conf_low"] > 0)
    return found


def study(
    mediator: str, size: tuple[int, int], differ: str, samples: int, draws: int = 1000
) -> pd.DataFrame:
    runs = replicate(once, samples, mediator, size, differ, draws)
    means = np.mean([list(run.values()) for run in runs], axis=0)
    index = pd.Index(list(runs[0]), name="parameter")
    return pd.DataFrame(means, index, ["truth", "mean", "covers", "rejects"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    for number, (mediator, size, differ) in enumerate(CELLS):
        found = study(mediator, size, differ, options.samples, options.draws).reset_index()
        cell = {"mediator": mediator, "sites": size[0], "people": size[1], "differ": differ}
        table = found.assign(**cell)[[*cell, *found.columns]]
        table.round(4).to_csv(sys.stdout, index=False, header=not number)
        sys.stdout.flush()
