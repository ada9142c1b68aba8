"""Bias and 95% coverage with rows in groups, against potential outcomes.

python benchmarks/multilevel_study.py [--samples 400] [names ...] > benchmarks/multilevel_study.csv
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from band_study import at_score
from common import accuracy, print_rows, replicate
from scipy import special, stats

from pymediate import mediate
from pymediate.inference.effects import effects_of

EFFECTS = ["acme_treated", "acme_control", "ade_control", "total"]
INTERCEPTS = "M ~ T + X + (1 | g)", "Y ~ T*M + X + (1 | g)"
SLOPES = "M ~ T + X + (1 + T | g)", "Y ~ T + M + X + (1 + T + M | g)"


@dataclass(frozen=True)
class Design:
    """A group has an intercept and a slope in T for M, and an intercept and slopes in T, M for Y.

    ``sds`` are theirs, in that order. ``paths`` is the correlation of the slopes on the two paths,
    ``confounding`` that of the intercepts, and ``rho`` that of the rows' errors. ``items`` counts
    the groups ``h``, which cross the others.
    """

    formulas: tuple[str, str] = INTERCEPTS
    groups: int = 40
    size: int = 20
    families: tuple[str, str] = ("gaussian", "gaussian")
    sds: tuple[float, ...] = (0.6, 0.0, 0.6, 0.0, 0.0)
    paths: float = 0.0
    confounding: float = 0.0
    rho: float = 0.0
    interaction: float = 0.2
    on_groups: str = ""  # those of T and M that are constant within groups
    items: int = 0
    arguments: tuple[tuple[str, Any], ...] = ()

    def effects(self, normals: np.ndarray) -> np.ndarray:
        correlations = np.eye(5)
        correlations[4, 1], correlations[2, 0] = self.paths, self.confounding
        return np.array(self.sds)[:, None] * (np.linalg.cholesky(correlations) @ normals)

    def mediator(self, t: Any, x: np.ndarray, u: np.ndarray, score: np.ndarray) -> np.ndarray:
        eta = -0.2 + u[0] + (0.6 + u[1]) * t + 0.3 * x * ("M" not in self.on_groups)
        return at_score(self.families[0], eta, score)

    def outcome(self, t: Any, m: np.ndarray, x: np.ndarray, u: np.ndarray, scores: Any) -> Any:
        eta = -0.3 + u[2] + (0.3 + u[3]) * t + (0.4 + self.interaction * t + u[4]) * m + 0.3 * x
        score = self.rho * scores[0] + np.sqrt(1 - self.rho**2) * scores[1]
        return at_score(self.families[1], eta, score)

    def sample(self, seed: int) -> pd.DataFrame:
        generator = np.random.default_rng(seed)
        g = np.repeat(np.arange(self.groups), self.size)
        x, *scores = generator.standard_normal((3, len(g)))
        u = self.effects(generator.standard_normal((5, self.groups)))[:, g]
        h = generator.integers(max(self.items, 1), size=len(g))
        if self.items:
            u[[0, 2]] += 0.5 * generator.standard_normal((2, self.items))[:, h]
        t = generator.integers(2, size=len(g)) if self.size > 2 else np.arange(len(g)) % 2
        if "T" in self.on_groups:
            t = g % 2
        if "M" in self.on_groups:
            scores[0] = scores[0][g * self.size]
        m = self.mediator(t, x, u, scores[0])
        y = self.outcome(t, m, x, u, scores)
        return pd.DataFrame({"g": g, "h": h, "T": t, "X": x, "M": m, "Y": y})

    def fit(self, data: Any, **arguments: Any) -> Any:
        families = dict(zip(["mediator_family", "outcome_family"], self.families, strict=True))
        given = {"progress": False, "seed": 0, **families, **dict(self.arguments), **arguments}
        return mediate(*self.formulas, data, **given)


@cache
def truth(design: Design) -> pd.Series:
    """From 262,144 evenly spread rows, each in a group of its own."""
    x, *normals = special.ndtri(stats.qmc.Sobol(10, seed=0).random_base2(18)).T
    u, scores = design.effects(np.array(normals[:5])), normals[5:7]
    if design.items:
        u[[0, 2]] += 0.5 * np.array(normals[7:])
    means = [
        design.outcome(t, design.mediator(s, x, u, scores[0]), x, u, scores).mean()
        for t, s in np.ndindex(2, 2)
    ]
    return pd.Series(effects_of(np.array(means), EFFECTS), EFFECTS)


def with_groups(terms: str, outcome: str = "T*M + X") -> tuple[str, str]:
    return f"M ~ T + X {terms}", f"Y ~ {outcome} {terms}"


SLOPED = Design(SLOPES, sds=(0.6, 0.4, 0.6, 0.3, 0.4), paths=0.6, interaction=0.0)
DESIGNS = {
    "correlated slopes, 40 of 20": SLOPED,
    "both on groups": Design(("M ~ T", INTERCEPTS[1]), 60, 10, on_groups="TM"),
    "treatment on 20 groups": Design(groups=20, on_groups="T"),
    "treatment on 100 groups": Design(groups=100, size=10, on_groups="T"),
    "two rows a person": Design(groups=150, size=2),
    "crossed": Design(with_groups("+ (1 | g) + (1 | h)"), items=25, on_groups="T"),
    "binary outcome": Design(groups=50, size=12, families=("gaussian", "logit"), on_groups="T"),
    "confounded groups, absorbed": Design(
        with_groups("| g", "T + M + X"), 60, 5, confounding=0.8, interaction=0.0
    ),
}
DESIGNS["confounded groups, random"] = replace(
    DESIGNS["confounded groups, absorbed"], formulas=with_groups("+ (1 | g)", "T + M + X")
)


def study(name: str, samples: int) -> pd.DataFrame:
    """``confounder`` is the share of samples that warn of one, and ``warns`` of anything."""

    def once(seed: int) -> tuple[pd.DataFrame, list[str]]:
        fit = DESIGNS[name].fit(DESIGNS[name].sample(seed), seed=seed)
        return fit.effects, list(fit.diagnostics().query("status == 'warning'").index)

    tables, warnings = zip(*replicate(once, samples), strict=True)
    return accuracy(tables, truth(DESIGNS[name])).assign(
        confounder=np.mean(["group_confounding" in codes for codes in warnings]),
        warns=np.mean(list(map(bool, warnings))),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DESIGNS))
    parser.add_argument("--samples", type=int, default=400)
    given = parser.parse_args()
    print("design,effect,truth,bias,sd,covers,confounder,warns")
    for name in given.names:
        print_rows(study(name, given.samples), f'"{name}"')
