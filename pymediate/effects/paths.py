"""The arrows a, b and c' of one mediator."""

from __future__ import annotations

import pandas as pd

from pymediate.effects.modelled_paths import modelled_legs
from pymediate.effects.weighted.paths import WeightedPaths, is_by_weights
from pymediate.methods.analysis import Fit


def path_effects(fit: Fit) -> pd.DataFrame:
    fit.method.require("paths", fit.first.setting)
    return WeightedPaths(fit).arrows() if is_by_weights(fit) else modelled_legs(fit)


def path_table(fit: Fit) -> pd.DataFrame:
    """The three arrows. With an interaction the last two are averages; each arm's follow."""
    sample, legs, effects = fit.sample, path_effects(fit), fit.effects()
    t, m, y = sample.treatment, sample.mediator.name, sample.outcome.name
    rows = {f"{t} -> {m}": legs.loc["first"]}
    if "average" in legs.index:
        rows[f"{m} -> {y}"] = legs.loc["average"]
    rows[f"{t} -> {y}"] = effects.loc["ade" if "ade" in effects.index else "ade_control"]
    if sample.interaction:
        for arm in legs.index.intersection(["control", "treated"]):
            rows[f"{m} -> {y} ({arm})"] = legs.loc[arm]
            if f"ade_{arm}" in effects.index:
                rows[f"{t} -> {y} ({arm})"] = effects.loc[f"ade_{arm}"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="path"))
