"""Every plot, with long names at one column's width: no text covers text or leaves the figure."""

import itertools
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import fit, mostly_slow
from matplotlib.text import Text
from scipy.special import expit

from pymediate import MediationWarning, compare, datasets

NAMES = {
    "T": "article_on_the_front_page_cond",
    "D": "cigarettes_smoked_per_day_1971",
    "M": "presumed_media_influence_index",
    "B": "employed_in_the_following_year",
    "K": "highest_level_of_school_passed",
    "Y": "intention_to_buy_sugar_in_week",
    "E": "died_within_ten_years_of_entry",
    "X": "age_in_years_at_the_first_wave",
    "W": "household_income_before_taxes_",
    "G": "region_of_residence_at_the_age",
    "F": "woman_according_to_the_records",
    "S": "school_attended_in_first_grade",
}
LABELS = {name: name.replace("_", " ").capitalize() for name in NAMES.values()} | {
    "acme": "Natural indirect effect (NIE)",
    "ade": "Natural direct effect (NDE)",
    "rmpw": "Ratio of mediator probabilities",
}


def named(text):
    if isinstance(text, list):
        return list(map(named, text))
    return "".join(NAMES.get(letter, letter) for letter in text).replace("surv(", "Surv(")


@cache
def table():
    rng, n = np.random.default_rng(0), 900
    x, w, t = rng.normal(size=n), rng.normal(size=n), rng.binomial(1, 0.5, n)
    site, dose = rng.integers(12, size=n), rng.gamma(4, 2, n)
    m = (0.4 + 0.3 * x) * t + 0.1 * dose + 0.3 * w + rng.normal(size=n)
    b = rng.binomial(1, expit(t * (0.5 + site / 12) + 0.5 * x + 0.3 * w - 0.5))
    y = (0.3 + site / 10) * t + 0.5 * m + b + np.sin(x) + 0.3 * w + rng.normal(size=n)
    levels = ["Left school with no certificate", "Finished upper secondary school", "A degree"]
    columns = {
        "T": pd.Categorical.from_codes(t, ["An interior page of the paper", "The front page"]),
        "D": dose,
        "M": m,
        "B": b,
        "K": pd.Categorical.from_codes(np.digitize(m, [0.5, 1.5]), levels, ordered=True),
        "Y": y,
        "E": rng.binomial(1, expit(y - 3)),
        "X": 45 + 12 * x,
        "W": 50_000 + 15_000 * w,
        "G": rng.choice(["North East and the Highlands", "South West and the Islands"], n),
        "F": rng.binomial(1, 0.5, n),
        "S": [f"Saint Catherine's Primary {number}" for number in site],
    }
    return pd.DataFrame(columns).rename(columns=NAMES)


LINEAR, BINARY = "M ~ T*X + W + G + F", "B ~ T + X + W + G + F"
FITS = {
    "linear": (LINEAR, "Y ~ T*M + T*X + W + G + F", {}),
    "logit": ("M ~ T + X", "E ~ T + M + X", {}),
    "rmpw": (BINARY, "Y ~ T*B + X + W + G + F", {}),
    "numeric rmpw": ("M ~ T + X", "Y ~ T*M + X", {"method": "rmpw"}),
    "ordinal rmpw": ("K ~ T + X", "Y ~ T*K + X", {"method": "rmpw"}),
    "smooth": ("M ~ T + X", "Y ~ T + M + s(X, by=T)", {}),
    "by": ("M ~ T*X", "Y ~ T + M + X", {"by": NAMES["G"]}),
    "at": ("M ~ T*W", "Y ~ T + M + W", {"at": [{NAMES["W"]: v} for v in (4e4 / 3, 2e5 / 3)]}),
    "doses": ("M ~ D + X", "Y ~ D + M + X", {"contrast": [(8, v) for v in (2, 5, 12, 16)]}),
    "quantiles": ("M ~ T + X", "Y ~ T + M + X", {"quantile": [0.25, 0.5, 0.75], "draws": 16}),
    "categories": ("B ~ T + X", "K ~ T + B + X", {}),
    "serial": (
        ["W ~ T", "X ~ T + W", "M ~ T + W + X", "B ~ T + M + X", "D ~ T + W + B"],
        "Y ~ T + W + X + M + B + D",
        {},
    ),
    "parallel": ("M + Y ~ T + X", "E ~ T + M + Y + X", {}),
    "graded": ("Y ~ T + X", "K ~ T + Y + X", {}),
    "survival": ("B ~ T + X", "surv(D, E) ~ T*B + X", {"horizon": 8}),
    "horizons": ("B ~ T + X", "surv(D, E) ~ T*B + X", {"horizon": [4, 8], "measure": "rmst"}),
    "sites": ("B ~ T + X", "Y ~ T*B + X", {"site": NAMES["S"], "draws": 32}),
}


@cache
def result(kind, labelled):
    arguments = {"labels": LABELS if labelled else None, "draws": 200}
    if kind == "compare":
        return compare(named("B ~ T + X"), named("E ~ T*B + X"), table(), seed=0, **arguments)
    *formulas, own = FITS[kind]
    return fit(table(), map(named, formulas), **arguments | own)


BENCHMARKS = [NAMES[letter] for letter in "XWGF"]
PLOTS = {
    "forest": ("linear", lambda r: r.plot()),
    "standardized": ("linear", lambda r: r.plot(scale="standardized")),
    "ratios": ("logit", lambda r: r.plot(scale="odds_ratio")),
    "paths": ("linear", lambda r: r.plot_paths()),
    "survival": ("survival", lambda r: r.plot_survival()),
    "hazard ratios": ("survival", lambda r: r.plot(scale="hazard_ratio")),
    "horizons": ("horizons", lambda r: r.plot()),
    "logit paths": ("logit", lambda r: r.plot_paths()),
    "ordinal paths": ("ordinal rmpw", lambda r: r.plot_paths()),
    "moderation": ("linear", lambda r: r.plot_moderation(NAMES["X"], effects=["acme", "ade"])),
    "moderation by levels": ("linear", lambda r: r.plot_moderation(NAMES["G"])),
    "smooth": ("smooth", lambda r: r.plot_smooth()),
    "rho": ("linear", lambda r: r.sensitivity(benchmarks=BENCHMARKS).plot()),
    "rmpw rho": ("rmpw", lambda r: r.sensitivity(benchmarks=BENCHMARKS[:2]).plot(by_arm=False)),
    "rho by subgroup": ("by", lambda r: r.sensitivity(benchmarks=BENCHMARKS[:1]).plot()),
    "rho by category": ("graded", lambda r: r.sensitivity().plot()),
    "graph": ("serial", lambda r: r.plot_paths()),
    "parallel graph": ("parallel", lambda r: r.plot_paths()),
    "parts": ("parallel", lambda r: r.plot()),
    "rho by mediator": ("parallel", lambda r: r.through.sensitivity().plot()),
    "r2": ("linear", lambda r: r.sensitivity(benchmarks=BENCHMARKS).plot("r2", by_arm=False)),
    "weights": ("rmpw", lambda r: r.plot_weights()),
    "support": ("rmpw", lambda r: r.plot_support()),
    "ordinal support": ("ordinal rmpw", lambda r: r.plot_support()),
    "numeric support": ("numeric rmpw", lambda r: r.plot_support()),
    "balance": ("rmpw", lambda r: r.plot_balance()),
    "mediator": ("ordinal rmpw", lambda r: r.plot_weights(kind="mediator")),
    "mediator in bins": ("numeric rmpw", lambda r: r.plot_weights(kind="mediator")),
    "weight sensitivity": ("rmpw", lambda r: r.plot_weight_sensitivity()),
    "by": ("by", lambda r: r.plot()),
    "moderation by group": ("by", lambda r: r.plot_moderation(NAMES["X"])),
    "at": ("at", lambda r: r.plot()),
    "doses": ("doses", lambda r: r.plot()),
    "quantiles": ("quantiles", lambda r: r.plot()),
    "categories": ("categories", lambda r: r.plot()),
    "compare": ("compare", lambda r: r.plot(scale="ratio")),
    "sites": ("sites", lambda r: r.plot_sites()),
}


def figure_of(name, labelled):
    kind, draw = PLOTS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MediationWarning)
        return np.ravel(draw(result(kind, labelled)))[0].figure


def faults(figure):
    """Among the texts that are really drawn, those off the page and the pairs that overlap."""
    figure.canvas.draw()
    boxes, draw = [], Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes.append((text.get_text(), Text.get_window_extent(text, renderer)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw(figure.canvas.get_renderer())
    boxes = list({(text, box.bounds): (text, box) for text, box in boxes}.values())
    page = figure.bbox.padded(0.5)
    outside = [text for text, box in boxes if page.count_contains(box.corners()) < 4]
    pairs = itertools.combinations(boxes, 2)
    return outside + [(a, b) for (a, one), (b, other) in pairs if one.overlaps(other)]


@pytest.mark.parametrize("labelled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", mostly_slow(PLOTS, set(PLOTS) - {"graph", "rho by mediator"}))
def test_text_has_room(name, labelled):
    figure = figure_of(name, labelled)
    assert figure.get_figwidth() <= 3.5
    assert figure.get_figheight() <= 9
    assert not faults(figure)
    if "paths" not in name:
        assert min(panel.get_position().width for panel in figure.axes) > 0.4
    assert all(box.get_window_extent().height < figure.bbox.height / 3 for box in figure.legends)


def test_the_check_finds_both_faults():
    figure, axes = plt.subplots()
    assert not faults(figure)
    axes.text(0.5, 0.5, "one")
    axes.text(0.52, 0.5, "another")
    axes.text(1, 0.5, "a label that runs off the page")
    assert faults(figure) == ["a label that runs off the page", ("one", "another")]


def test_a_curve_that_averages_the_arms_says_so():
    data, doses = datasets.simulate(300, seed=0).data, {"contrast": [(0, 1), (0, 2)], "draws": 20}
    data["T"] = data["T"] + np.arange(300) % 3
    for outcome, title in [("Y ~ T*M", "ACME (average)"), ("Y ~ T + M", "Indirect (ACME)")]:
        assert fit(data, ("M ~ T", outcome), **doses).plot()[0].get_title("left") == title
