"""Bias and 95% coverage with a common survival outcome, against potential outcomes.

python benchmarks/survival_study.py [--samples 1500] [--rows 800] > benchmarks/survival_study.csv
"""

import argparse
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from band_study import at_score
from common import accuracy, print_rows, replicate
from scipy import special, stats

from pymediate import compare, mediate
from pymediate.inference.effects import effects_of

EFFECTS = ["acme_treated", "acme_control", "ade_control", "total"]
FORMULAS = "M ~ T + X", "Surv(time, event) ~ T*M + X"
SHAPE, END = 1.3, 3.0


@dataclass(frozen=True)
class Design:
    """Weibull times, of which about half end by the horizon, 1; follow-up ends at 3.

    ``dropout`` is the slope of the log hazard of censoring in the mediator. With ``waning``,
    neither treatment nor mediator has any effect after the horizon. ``rho`` joins errors.
    """

    mediator: str = "logit"
    dropout: float = 0.0
    measure: str = "risk"
    waning: bool = False
    rho: float = 0.0

    def mediators(self, t: Any, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        eta = (t - 0.5) * (1.2 if self.mediator == "logit" else 0.5) + 0.3 * x
        return at_score(self.mediator, eta, score)

    def times(self, t: Any, m: np.ndarray, x: np.ndarray, scores: Any) -> np.ndarray:
        """A higher score is an earlier event."""
        base = np.exp(-0.9 + 0.4 * x)
        early = base * np.exp(0.3 * t + (0.5 + 0.3 * t + 0.5 * self.waning) * m)
        spent = -special.log_ndtr(self.rho * scores[0] + np.sqrt(1 - self.rho**2) * scores[1])
        if self.waning:
            spent = np.where(spent < early, spent, early + (spent - early) * early / (3 * base))
        return (spent / early) ** (1 / SHAPE)

    def sample(self, seed: int, rows: int = 800) -> pd.DataFrame:
        generator = np.random.default_rng(seed)
        x, *scores = generator.standard_normal((3, rows))
        t = 1 * (generator.random(rows) < special.expit(0.4 * x))
        m = self.mediators(t, x, scores[0])
        times = self.times(t, m, x, scores)
        lost = np.minimum(generator.exponential(np.exp(1.3 - self.dropout * m)), END)
        observed = {"time": np.minimum(times, lost), "event": 1 * (times <= lost)}
        return pd.DataFrame({"T": t, "X": x, "M": m, **observed})

    def arguments(self, **others: Any) -> dict[str, Any]:
        own = {"mediator_family": self.mediator, "measure": self.measure, "horizon": 1}
        return {**own, "progress": False, "seed": 0, **others}

    def fit(self, data: Any, **arguments: Any) -> Any:
        return mediate(*FORMULAS, data, **self.arguments(**arguments))


@cache
def truth(design: Design) -> pd.Series:
    """From 262,144 evenly spread people."""
    x, *scores = special.ndtri(stats.qmc.Sobol(3, seed=0).random_base2(18)).T
    means = []
    for t, s in np.ndindex(2, 2):
        times = design.times(t, design.mediators(s, x, scores[0]), x, scores)
        means.append(np.mean(np.minimum(times, 1) if design.measure == "rmst" else times <= 1))
    return pd.Series(effects_of(np.array(means), EFFECTS), EFFECTS)


DESIGNS = {
    "continuous mediator": Design("gaussian"),
    "binary mediator": Design(),
    "censoring by the mediator": Design(dropout=1.2),
    "the same, restricted mean": Design(dropout=1.2, measure="rmst"),
    "hazards not proportional": Design(waning=True),
}


def study(name: str, samples: int, rows: int) -> pd.DataFrame:
    """``gap`` is the share of samples in which the methods' effects differ at the 5% level."""
    design = DESIGNS[name]

    def once(seed: int) -> pd.DataFrame:
        both = compare(*FORMULAS, design.sample(seed, rows), **design.arguments(seed=seed))
        gaps = both.differences()["p_value"].droplevel(0) < 0.05
        warns = {
            method: "warning" in set(fit.diagnostics()["status"]) for method, fit in both.items()
        }
        return pd.concat(
            {k: fit.effects.assign(gap=gaps, warns=warns[k]) for k, fit in both.items()}
        )

    tables = replicate(once, samples)
    found = accuracy(tables, pd.concat(dict.fromkeys(["simulation", "rmpw"], truth(design))))
    found[["gap", "warns"]] = np.mean(
        [t.loc[found.index, ["gap", "warns"]] for t in tables], axis=0
    )
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1500)
    parser.add_argument("--rows", type=int, default=800)
    given = parser.parse_args()
    print("design,method,effect,truth,bias,sd,covers,gap,warns")
    for name in DESIGNS:
        print_rows(study(name, given.samples, given.rows), f'"{name}"')
