"""Designs in which a few clusters or rows carry the estimate: coverage, and how often a call warns.

python benchmarks/few_units_study.py [--samples 400] [--only text] > few_units_study.csv
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import covers, replicate
from scipy import special

from pymediate import MediationError, mediate

A, B, DIRECT = 0.6, 0.5, 0.3
EFFECTS = "acme_treated", "ade_control"
CLUSTERS = 40


def linear(
    rng: np.random.Generator, treated: np.ndarray, groups: np.ndarray | None = None
) -> pd.DataFrame:
    """With ``groups``, a fifth of each error's variance is shared within them."""

    def error() -> np.ndarray:
        own = rng.normal(size=len(treated))
        return own if groups is None else own + 0.5 * rng.normal(size=groups.max() + 1)[groups]

    x = rng.normal(size=len(treated))
    m = A * treated + 0.4 * x + error()
    y = DIRECT * treated + B * m + 0.3 * x + error()
    return pd.DataFrame({"T": 1 * treated, "X": x, "M": m, "Y": y, "g": groups})


def trial(rng: np.random.Generator, treated: int, size: int = 10) -> pd.DataFrame:
    groups = np.repeat(np.arange(CLUSTERS), size)
    return linear(rng, groups < treated, groups)


def panel(rng: np.random.Generator, treated: int) -> pd.DataFrame:
    """A difference in differences: some groups are treated in the last five of ten periods."""
    groups, period = np.divmod(np.arange(10 * CLUSTERS), 10)
    return linear(rng, (groups < treated) & (period >= 5), groups).assign(t=period)


def huge_cluster(rng: np.random.Generator) -> pd.DataFrame:
    """Half the clusters are treated, and one of those has a third of all the rows."""
    groups = np.repeat(np.arange(CLUSTERS), [195] + [10] * (CLUSTERS - 1))
    return linear(rng, groups % 2 == 0, groups)


def weighted(rng: np.random.Generator, spread: float, rows: int = 400) -> pd.DataFrame:
    return linear(rng, rng.random(rows) < 0.5).assign(w=rng.lognormal(0, spread, rows))


def tiny_arm(rng: np.random.Generator) -> pd.DataFrame:
    return linear(rng, np.arange(200) < 5)


def risk(t: Any, m: np.ndarray, x: np.ndarray) -> np.ndarray:
    return special.expit(-2 + DIRECT * t + B * m + 0.3 * x)


def totals(rng: np.random.Generator) -> pd.DataFrame:
    """Overdispersed successes, out of totals from a handful to thousands."""
    data = linear(rng, rng.random(100) < 0.5)
    chance = risk(data["T"], data.M, data.X)
    total = np.ceil(rng.lognormal(4, 1.5, len(data))).astype(int)
    successes = rng.binomial(total, rng.beta(19 * chance, 19 * (1 - chance)))
    return data.assign(S=successes, F=total - successes)


def hazard(t: Any, m: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(-1 + DIRECT * t + B * m + 0.3 * x)


def timed(rng: np.random.Generator) -> pd.DataFrame:
    data = trial(rng, 4, size=20)
    time = rng.exponential(1 / hazard(data["T"], data.M, data.X))
    return data.assign(time=np.minimum(time, 2), died=1 * (time < 2))


def two_mediators(rng: np.random.Generator) -> pd.DataFrame:
    """The second mediator has no effect, so the joint effects are the first's."""
    return trial(rng, 3).assign(N=trial(rng, 3).M)


def binary_mediator(rng: np.random.Generator, treated: int) -> pd.DataFrame:
    """Large clusters, so that the weights of RMPW are well estimated in either arm."""
    data = trial(rng, treated, size=60)
    return data.assign(M=1 * (data.M > 0), Y=data.Y + B * ((data.M > 0) - data.M))


def binary_outcome(rng: np.random.Generator) -> pd.DataFrame:
    data = trial(rng, 3, size=30)
    return data.assign(Y=1 * (data.Y > 0))


def no_direct_effect(rng: np.random.Generator) -> pd.DataFrame:
    data = trial(rng, 3)
    return data.assign(Y=data.Y - DIRECT * data["T"])


@cache
def truth(design: str) -> tuple[float, float]:
    if design.startswith("binary mediator"):
        return B * (special.ndtr(A / np.sqrt(0.4**2 + 1.25)) - 0.5), DIRECT
    if design == "binary outcome":
        sd = np.sqrt((0.4 * B + 0.3) ** 2 + 1.25 * (B**2 + 1))
        return special.ndtr((DIRECT + A * B) / sd) - special.ndtr(DIRECT / sd), special.ndtr(
            DIRECT / sd
        ) - 0.5
    if design not in ("unequal totals", "survival"):
        return A * B, 0.0 if design == "no direct effect" else DIRECT
    x, error = np.random.default_rng(0).normal(size=(2, 10**6))

    def mean(t: int, s: int) -> float:
        if design == "unequal totals":
            return risk(t, A * s + 0.4 * x + error, x).mean()
        return 1 - np.exp(-hazard(t, A * s + 0.4 * x + 1.25**0.5 * error, x)).mean()

    return mean(1, 1) - mean(1, 0), mean(1, 0) - mean(0, 0)


PLAIN = {"mediator_formula": "M ~ T + X", "outcome_formula": "Y ~ T + M + X"}
CLUSTERED, WEIGHTED = PLAIN | {"cluster": "g"}, PLAIN | {"weights": "w"}
INTERACTING = CLUSTERED | {"outcome_formula": "Y ~ T*M + X"}
ABSORBED = {"mediator_formula": "M ~ T + X | g + t", "outcome_formula": "Y ~ T + M + X | g + t"}
MIXED = {name: f"{formula} + (1 | g)" for name, formula in PLAIN.items()} | {"robust": True}
DESIGNS: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, Any]]] = {
    **{f"panel; {k} treated": (partial(panel, treated=k), ABSORBED) for k in (1, 2, 3)},
    **{f"trial; {k} treated": (partial(trial, treated=k), CLUSTERED) for k in (1, 3, 6, 10, 20)},
    "one huge cluster": (huge_cluster, CLUSTERED),
    "random intercepts": (partial(trial, treated=3), MIXED),
    "two mediators": (
        two_mediators,
        CLUSTERED | {"mediator_formula": "M + N ~ T + X", "outcome_formula": "Y ~ T + M + N + X"},
    ),
    "no direct effect": (no_direct_effect, CLUSTERED | {"outcome_formula": "Y ~ M + X"}),
    "survival": (
        timed,
        CLUSTERED | {"outcome_formula": "Surv(time, died) ~ T + M + X", "horizon": 1},
    ),
    "ordinary weights": (partial(weighted, spread=0.5), WEIGHTED),
    "unequal weights": (partial(weighted, spread=1.0), WEIGHTED),
    "very unequal weights": (partial(weighted, spread=2.0), WEIGHTED),
    "binary outcome": (binary_outcome, CLUSTERED),
    **{
        f"binary mediator; {k} treated": (partial(binary_mediator, treated=k), INTERACTING)
        for k in (3, 6)
    },
    "unequal totals": (totals, PLAIN | {"outcome_formula": "cbind(S, F) ~ T*M + X"}),
    "5 treated rows": (tiny_arm, PLAIN | {"robust": True}),
}
DRAWN = "simulation", "quasi_bayes"
DELTA, BOOTSTRAP, BCA = (("simulation", kind) for kind in ("delta", "bootstrap", "bca"))
RMPW, ROBUST = ("rmpw", "two_step"), ("multiply_robust", "delta")
# The methods and inferences of each design that takes other than the default.
ANALYSES = {
    "binary mediator; 3 treated": [RMPW, ROBUST, DRAWN],
    "binary mediator; 6 treated": [RMPW, DRAWN],
    "trial; 6 treated": [DRAWN, BOOTSTRAP, BCA],
    "one huge cluster": [DRAWN, RMPW],
    "no direct effect": [("iv", "delta")],
    "survival": [DELTA],
    "binary outcome": [DELTA],
    "unequal weights": [DRAWN, BOOTSTRAP, RMPW],
}
CELLS = [(design, *how) for design in DESIGNS for how in ANALYSES.get(design, [DRAWN])]


def once(seed: int, design: str, method: str, inference: str, expected: tuple) -> list[float]:
    """Whether the call warned, and whether each interval covers; NaN if it was refused."""
    simulate, arguments = DESIGNS[design]
    data = simulate(np.random.default_rng(seed))
    options = {"method": method, "inference": inference, "seed": seed, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            effects = mediate(data=data, **arguments, **options).effects
        except MediationError:
            return [np.nan] * 3
    pairs = zip(EFFECTS, expected, strict=True)
    return [bool(caught), *(covers(effects.loc[name], value) for name, value in pairs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--only", default="", help="run the cells whose names hold this text")
    given = parser.parse_args()
    print("design,method,inference,samples,warns,acme_covers,ade_covers")
    for cell in (cell for cell in CELLS if given.only in ",".join(cell)):
        samples = replicate(once, given.samples, *cell, truth(cell[0]))
        found = pd.DataFrame(samples, dtype=float).dropna()
        print(*cell, len(found), *(f"{x:.4f}" for x in found.mean()), sep=",", flush=True)
