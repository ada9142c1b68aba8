"""Memory at a million rows, and how time grows with rows, draws and sites.

python benchmarks/scale.py        (Linux or macOS)
"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import print_machine, print_table, seconds
from scipy.special import expit

from pymediate import Multisite, mediate

COVARIATES = [f"x{j}" for j in range(20)]
TERMS = " + ".join(COVARIATES)


def wide_data(rows: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.standard_normal((rows, 20)), columns=COVARIATES, copy=False)
    risk = data.to_numpy() @ np.full(20, 0.1)
    data["t"] = (generator.random(rows) < expit(0.3 * risk)).astype(int)
    data["m"] = (generator.random(rows) < expit(risk + data["t"] - 0.5)).astype(int)
    data["score"] = risk + 0.5 * data["t"] + generator.standard_normal(rows)
    data["y"] = risk + data["t"] + data["m"] + generator.standard_normal(rows)
    data["event"] = (data["y"] + 0.3 * data["score"] > 1).astype(int)
    data["site"] = np.arange(rows) // 20
    data["region"] = pd.Categorical(generator.integers(500, size=rows))
    return data


def call(
    data: pd.DataFrame, mediator: str, outcome: str, terms: str = TERMS, **arguments: Any
) -> Any:
    formulas = f"{mediator} ~ t + {terms}", f"{outcome} ~ t*{mediator} + {terms}"
    return mediate(*formulas, data=data, seed=1, progress=False, **arguments).effects


def peak(rows: int, *roles: str, **arguments: Any) -> tuple[float, float]:
    """Seconds, and the peak GB of the whole process, data included."""
    data = wide_data(rows)
    elapsed = seconds(lambda: call(data, *roles, **arguments), 1)
    unit = 1 if sys.platform == "darwin" else 1024
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory() -> Iterator[list[str]]:
    for name, rows, roles, arguments in [
        ("RMPW, two-step", 10**6, ("m", "y"), {}),
        (
            "quasi-Bayes, binary mediator and outcome",
            10**6,
            ("m", "event"),
            {"method": "simulation"},
        ),
        ("quasi-Bayes, continuous mediator, binary outcome", 10**6, ("score", "event"), {}),
        ("quasi-Bayes, a factor with 500 levels", 50_000, ("score", "y", "x0 + region"), {}),
    ]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            elapsed, gigabytes = fresh.submit(peak, rows, *roles, **arguments).result()
        yield [name, f"{rows:,}", f"{elapsed:.1f} s", f"{gigabytes:.2f} GB"]


def growth() -> Iterator[list[str]]:
    bootstrap = {"inference": "bootstrap", "draws": 200}
    random = {"site": "site", "draws": 100, "method": Multisite(propensity="random_intercept")}
    for name, rows, roles, arguments, grown in [
        ("RMPW, two-step", 100_000, ("m", "y"), {}, "rows"),
        ("quasi-Bayes, binary outcome", 10_000, ("score", "event"), {}, "rows"),
        ("linear bootstrap", 10_000, ("score", "y"), bootstrap, "rows"),
        ("RMPW bootstrap", 10_000, ("m", "y"), bootstrap, "rows"),
        ("multisite, random intercepts", 4_000, ("m", "y", "x0 + x1"), random, "sites"),
        ("quasi-Bayes, binary outcome", 1_000, ("score", "event"), {"draws": 1000}, "draws"),
        ("RMPW bootstrap", 1_000, ("m", "y"), {**bootstrap, "draws": 1000}, "draws"),
    ]:
        times = []
        for factor in (1, 10):
            data = wide_data(rows * (1 if grown == "draws" else factor))
            own = (
                {**arguments, "draws": arguments["draws"] * factor}
                if grown == "draws"
                else arguments
            )
            times.append(seconds(lambda d=data, r=roles, a=own: call(d, *r, **a), 1))
        yield [
            name,
            f"{rows:,}",
            grown,
            *(f"{t:.2f} s" for t in times),
            f"{times[1] / times[0]:.1f}",
        ]


if __name__ == "__main__":
    print_machine()
    print_table(["job", "rows", "time", "peak memory"], memory())
    print_table(["job", "rows at first", "ten times the", "before", "after", "ratio"], growth())
