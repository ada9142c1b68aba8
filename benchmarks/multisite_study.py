"""The simulation of Qin and Hong (section 9): the paper's estimators beside the default.

python benchmarks/multisite_study.py [--samples 500] [--draws 199]

The designs with 15,000 people use a quarter of the samples.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import covers, print_table, replicate

from pymediate import Multisite, datasets, mediate

FORMULAS = "M ~ T + X1 + X2 + X3", "Y ~ T*M"
EFFECTS = ["ade_control", "acme_treated"]
SPREADS = ["var_direct", "var_indirect", "cov_direct_indirect"]
COLUMNS = [
    "bias, direct",
    "bias, indirect",
    "covers, direct",
    "covers, indirect",
    *(f"bias, {s}" for s in SPREADS),
]
ESTIMATORS = {
    "robust": {"method": Multisite(variance="robust"), "inference": "naive", "randomized": True},
    "model": {"method": Multisite(variance="model"), "inference": "naive", "randomized": True},
    "pooled": {"method": Multisite(propensity="pooled"), "randomized": True},
    "default": {"randomized": True},
}


def once(seed: int, design: str, variances: str, names: list[str], draws: int) -> list[list[float]]:
    study = datasets.simulate_multisite(design, variances=variances, seed=seed)
    found = []
    for name in names:
        fit = mediate(
            *FORMULAS,
            study.data,
            site="site",
            draws=draws,
            seed=seed,
            progress=False,
            **ESTIMATORS[name],
        )
        effects, truth = fit.effects, study.truth
        found.append(
            [
                *(effects["estimate"] - truth)[EFFECTS],
                *(covers(effects.loc[effect], truth[effect]) for effect in EFFECTS),
                *(fit.between_site["estimate"] - truth)[SPREADS],
            ]
        )
    return found


def study(design: str, variances: str, samples: int, draws: int) -> pd.DataFrame:
    names = list(ESTIMATORS)
    return pd.DataFrame(
        np.mean(replicate(once, samples, design, variances, names, draws), axis=0), names, COLUMNS
    )


def rows(samples: int, draws: int) -> Iterator[list[str]]:
    for design in ("300x10", "head_start", "100x150", "100x100-200"):
        for variances in ("large", "small"):
            count = samples // 4 if design.startswith("100") else samples
            for name, row in study(design, variances, count, draws).iterrows():
                cells = [
                    f"{v:.1%}"
                    if key.startswith("covers")
                    else f"{v:z.3f}"
                    if key in COLUMNS[:2]
                    else f"{v:z.2f}"
                    for key, v in row.items()
                ]
                yield [design, variances, str(name), *cells]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--draws", type=int, default=199)
    options = parser.parse_args()
    print_table(
        ["design", "variances", "estimator", *COLUMNS], rows(options.samples, options.draws)
    )
