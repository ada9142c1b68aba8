"""Weighting with wrong and with right models: how often it warns, and how often it covers.

python benchmarks/weights_study.py [--samples 400] > weights_study.csv

Each design builds its potential outcomes itself, so the truth owes nothing to the package.
"""

import argparse
import sys
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from common import covers, replicate
from scipy import special

from pymediate import mediate

PLAIN = "M ~ T + X", "Y ~ T*M + X"
SQUARED = "M ~ T + X + I(X^2)", "Y ~ T*M + X + I(X^2)"
TIMED = "M ~ T + X", "Surv(time, died) ~ T*M + X"
WITH_YEAR = tuple(f"{formula} + year" for formula in TIMED)
WITH_DATE = tuple(f"{formula} + entry" for formula in TIMED)
TRIAL = {"method": "rmpw", "randomized": True}


def uptake(rng, n, curve=0.6, binary=True):
    """The chance of treatment is curved in X; the mediator and the outcome are not."""
    x, noise = rng.normal(size=n), rng.logistic(size=n)
    t = 1 * (rng.random(n) < special.expit(-1 + x + curve * x**2))
    m = [1 * (-0.5 + s + 0.8 * x + noise > 0) for s in (0, 1)]

    def mean(t, m):
        index = -2 + 0.3 * t + 0.6 * m + 0.3 * t * m + x
        return special.expit(index) if binary else index

    seen = mean(t, np.choose(t, m))
    y = 1 * (rng.random(n) < seen) if binary else seen + rng.normal(size=n)
    return {"T": t, "M": np.choose(t, m), "X": x, "Y": y}, mean, m


def trial(rng, x, m, mean):
    t = rng.integers(0, 2, len(x))
    y = mean(t, np.choose(t, m)) + rng.normal(size=len(x))
    return pd.DataFrame({"T": t, "M": np.choose(t, m), "X": x, "Y": y}), mean, m


def likert(rng, n):
    """A 1-to-5 item, skewed towards 5."""
    x, noise = rng.normal(size=n), rng.logistic(size=n)
    m = [np.digitize(0.8 * s + 0.5 * x + noise, [-2.5, -1.5, -0.5, 0.7]) + 1 for s in (0, 1)]
    return trial(rng, x, m, lambda t, m: 0.3 * t + 0.5 * m + 0.2 * t * m + 0.5 * x)


def shifted(rng, n, shift=0.5, slope=0.8):
    """A normal mediator that the treatment moves by ``shift`` SDs."""
    x, noise = rng.normal(size=(2, n))
    m = [shift * s + 0.4 * x + noise for s in (0, 1)]
    return trial(rng, x, m, lambda t, m: 0.3 * t + slope * m + 0.2 * t * m + 0.3 * x)


def staggered(rng, n, horizon=7, closes=10):
    """People enter over eight years of a study that closes on one date; some drop out sooner."""
    x, noise = rng.normal(size=(2, n))
    t, entry = rng.integers(0, 2, n), rng.uniform(0, 8, n)
    m = [1 * (s + 0.5 * x + noise > 0.5) for s in (0, 1)]

    def hazard(t, m):
        return 0.04 * np.exp(0.4 * t + 0.6 * m + 0.4 * x)

    event = rng.exponential(size=n) / hazard(t, np.choose(t, m))
    lost = closes - entry if closes <= 10 else rng.exponential(12 * np.exp(-0.4 * x))
    data = {"T": t, "M": np.choose(t, m), "X": x, "entry": entry, "year": np.floor(entry)}
    data |= {"time": np.minimum(event, lost), "died": 1 * (event <= lost)}
    return data, lambda t, m: 1 - np.exp(-horizon * hazard(t, m)), m


# name: (design, its arguments, formulas, arguments of mediate, rows)
CELLS = {
    "curved uptake": (uptake, {}, PLAIN, {}, 3000),
    "curved uptake, square added": (uptake, {}, SQUARED, {}, 3000),
    "curved uptake, multiply robust": (uptake, {}, PLAIN, {"method": "multiply_robust"}, 3000),
    "curved uptake, linear outcome": (uptake, {"binary": False}, PLAIN, {}, 3000),
    "straight uptake": (uptake, {"curve": 0}, PLAIN, {}, 3000),
    "item as a number": (likert, {}, PLAIN, TRIAL, 3000),
    "item as a number, 1000 rows": (likert, {}, PLAIN, TRIAL, 1000),
    "item as ordinal": (likert, {}, PLAIN, TRIAL | {"mediator_family": "ordered_logit"}, 3000),
    "item, multiply robust": (likert, {}, PLAIN, TRIAL | {"method": "multiply_robust"}, 3000),
    "year of entry": (staggered, {}, WITH_YEAR, TRIAL | {"horizon": 7}, 3000),
    "year of entry, horizon 2": (
        staggered, {"horizon": 2}, WITH_YEAR, TRIAL | {"horizon": 2}, 3000
    ),
    "date of entry": (staggered, {}, WITH_DATE, TRIAL | {"horizon": 7}, 3000),
    "year of entry left out": (staggered, {}, TIMED, TRIAL | {"horizon": 7}, 3000),
    "year of entry, simulation": (
        staggered, {}, WITH_YEAR, {"horizon": 7, "inference": "delta"}, 3000
    ),
    "dropout by covariate": (staggered, {"closes": 99}, WITH_YEAR, TRIAL | {"horizon": 7}, 3000),
}  # fmt: skip
for rows, shift in product((300, 1000, 3000), (0.5, 0.8, 1.0, 1.15, 1.3)):
    CELLS[f"shift {shift} in {rows} rows"] = (shifted, {"shift": shift}, PLAIN, TRIAL, rows)
CELLS["shift 1.3, multiply robust"] = (
    shifted, {"shift": 1.3}, PLAIN, TRIAL | {"method": "multiply_robust"}, 1000
)  # fmt: skip
WRONG = (
    "curved uptake",
    "curved uptake, linear outcome",
    "item as a number",
    "year of entry",
    "date of entry",
)
# The estimates are sound, but the treatment model is wrong, or a few rows have very large weights.
STRAINED = (
    "curved uptake, multiply robust",
    "curved uptake, square added",
    "shift 0.8 in 300 rows",
    *(name for name in CELLS if name.startswith("shift 1")),
)


def draw(design, seed, rows, **arguments):
    return pd.DataFrame(design(np.random.default_rng(seed), rows, **arguments)[0])


def effects(y00, y10, y11):
    return pd.Series({"acme_treated": y11 - y10, "ade_control": y10 - y00, "total": y11 - y00})


@cache
def truth(design, **arguments):
    _, mean, m = design(np.random.default_rng(10**6), 1_000_000, **arguments)
    return effects(*(mean(t, m[s]).mean() for t, s in ((0, 0), (1, 0), (1, 1))))


def once(seed, name, expected):
    design, own, formulas, arguments, rows = CELLS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = draw(design, seed, rows, **own)
        effects = mediate(*formulas, data, **arguments, seed=seed, progress=False).effects
    return [bool(caught), *(covers(effects.loc[key], value) for key, value in expected.items())]


def study(name, samples):
    """``silent_miss`` is the share of samples that miss without a warning, for the worst effect."""
    design, own, *_ = CELLS[name]
    found = np.array(replicate(once, samples, name, truth(design, **own)))
    warns, covered = found[:, 0], found[:, 1:]
    return pd.Series(
        [warns.mean(), *covered.mean(axis=0), (~covered & ~warns[:, None]).mean(axis=0).max()],
        ["warns", "acme_covers", "ade_covers", "total_covers", "silent_miss"],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    table = pd.DataFrame({name: study(name, samples) for name in CELLS}).T
    table.round(4).rename_axis("design").to_csv(sys.stdout)
