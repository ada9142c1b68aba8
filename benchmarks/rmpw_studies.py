"""The simulations of Bein et al. (Appendix 4) and of Hong, Deutsch and Hill (Table 5).

python benchmarks/rmpw_studies.py
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import covers, print_table, replicate
from scipy import special

from pymediate import RMPW, mediate

FORMULAS = "M ~ T + X1 + X2 + X3", "Y ~ T*M"
EFFECTS = ["ade_control", "acme_treated"]
BEIN_INTERCEPTS = {4: 1.0, 8: 0.1}
DIRECT, INDIRECT = 0.39, 0.13


def average_chance(intercept: float, spread: float) -> float:
    nodes, weights = special.roots_hermitenorm(60)
    return float(np.average(special.expit(intercept + spread * nodes), weights=weights))


def frame(x: np.ndarray, t: np.ndarray, m: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x, columns=["X1", "X2", "X3"]).assign(T=t * 1, M=m * 1, Y=y)


def bein_sample(seed: int, simulation: int, n: int = 1000) -> pd.DataFrame:
    generator, gap = np.random.default_rng([simulation, seed]), BEIN_INTERCEPTS[simulation]
    control, treated = (average_chance(sign * gap, np.sqrt(0.75)) for sign in (-1, 1))
    by_mediator = 0.75 * INDIRECT / (treated - control)
    x, t = generator.standard_normal((n, 3)), generator.random(n) < 0.5
    m = generator.random(n) < special.expit(np.where(t, gap, -gap) + x @ [0.5, 0.5, -0.5])
    y = 20 + (DIRECT - by_mediator / 3 * control) * t + by_mediator * (1 + t / 3) * m
    return frame(x, t, m, y + x @ [0.4, 0.6, 0.9] + generator.normal(0, 0.6, n))


def bein_once(seed: int, simulation: int) -> list[list[float]]:
    """For each effect: the estimate, and whether the two-step and the naive interval cover."""
    data = bein_sample(seed, simulation)
    fits = [
        mediate(*FORMULAS, data, randomized=True, inference=kind).effects
        for kind in ("two_step", "naive")
    ]
    return [
        [fits[0].loc[effect, "estimate"], *(covers(fit.loc[effect], truth) for fit in fits)]
        for effect, truth in zip(EFFECTS, (DIRECT, INDIRECT), strict=True)
    ]


def bein(simulation: int, samples: int) -> pd.DataFrame:
    found = np.array(replicate(bein_once, samples, simulation))
    table = pd.DataFrame(found.mean(axis=0), EFFECTS, ["mean", "two_step", "naive"])
    return table.assign(sd=found[:, :, 0].std(axis=0))


def strata_once(seed: int, n: int) -> list[float]:
    """The indirect effect's error: unadjusted, parametric, 3-by-3 and 4-by-4.

    The paper gives the employment rates (0.39 and 0.66) and three normal covariates, but no
    coefficients; these are ours.
    """
    generator = np.random.default_rng([5, seed])
    x, t = generator.standard_normal((n, 3)), generator.random(n) < 0.5
    control, treated = np.array([0.6, 0.4, 0.2]), np.array([0.2, 0.4, 0.6])
    m = generator.random(n) < special.expit(np.where(t, 0.75 + x @ treated, -0.5 + x @ control))
    y = 0.5 * t + m * (0.5 - 1.5 * t) + x.sum(axis=1) + generator.standard_normal(n)
    spread = np.linalg.norm(control)
    truth = -(average_chance(0.75, spread) - average_chance(-0.5, spread))
    runs = [("M ~ T", RMPW()), *((FORMULAS[0], RMPW(strata=k)) for k in (None, 3, 4))]
    data = frame(x, t, m, y)
    fits = [
        mediate(f, FORMULAS[1], data, method=o, randomized=True, inference="naive") for f, o in runs
    ]
    return [fit.effects.loc["acme_treated", "estimate"] - truth for fit in fits]


def bias_removed(n: int, samples: int) -> np.ndarray:
    bias = np.mean(replicate(strata_once, samples, n), axis=0)
    return 1 - np.abs(bias[1:] / bias[0])


def bein_rows() -> Iterator[list[object]]:
    for simulation in BEIN_INTERCEPTS:
        for effect, row in bein(simulation, 2000).iterrows():
            yield [
                simulation,
                effect,
                f"{row['mean']:.3f}",
                f"{row['sd']:.3f}",
                f"{row['two_step']:.1%}",
                f"{row['naive']:.1%}",
            ]


if __name__ == "__main__":
    print_table(
        ["simulation", "effect", "mean", "SD", "two-step coverage", "naive coverage"], bein_rows()
    )
    rows = ([f"{n:,}", *(f"{share:.1%}" for share in bias_removed(n, 1000))] for n in (5000, 800))
    print_table(["N", "parametric", "3-by-3", "4-by-4"], rows)
