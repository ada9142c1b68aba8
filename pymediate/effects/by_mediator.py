"""A fit with several mediators, taken apart: by mediator, by path and by arrow."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.effects import graph_paths
from pymediate.effects.graph_paths import Arrow
from pymediate.effects.scales import Scaled
from pymediate.inference.effects import COLUMNS, CONTRASTS
from pymediate.inference.uncertainty import Estimates
from pymediate.methods.analysis import Fit

REMAINDER = "Remainder"


def main_acme(fit: Fit) -> str:
    return "acme" if "acme" in fit.method.effects else "acme_treated"


def part_estimates(scaled: Scaled) -> tuple[list[str], Estimates]:
    """Each mediator's ACME, and anything that they leave of the joint one; with their labels."""
    fit, name = scaled.fit, main_acme(scaled.fit)
    labels = [fit.labels.column(mediator) for mediator in fit.parts]
    place = scaled.names.index(name)
    rows = [(Scaled(part, scaled.scale).estimates, place) for part in fit.parts.values()]
    if (remainder := _remainder(scaled, name)) is not None:
        labels.append(REMAINDER)
        rows.append((remainder, 0))
    columns = {
        field.name: np.array([getattr(found, field.name)[j] for found, j in rows])
        for field in fields(Estimates)
        if getattr(rows[0][0], field.name) is not None
    }
    return labels, Estimates(**columns)


def _remainder(scaled: Scaled, name: str) -> Estimates | None:
    """For ratios, the joint one over the product of the parts."""
    fit = scaled.fit
    size = len(fit.first.estimator.estimate) // (1 + len(fit.parts))
    places = size * np.arange(1 + len(fit.parts))[:, None] + 4 * fit.component + np.arange(4)
    means = fit.pooled_vector().take(places.ravel())
    contrast = np.kron([1, *[-1] * len(fit.parts)], CONTRASTS[name])[:, None]

    def on_scale(values: Array) -> Array:
        if scaled.is_ratio:
            values = scaled.compared(values)
            return np.log(values / (1 - values) if scaled.scale == "odds_ratio" else values)
        return values

    found = means.table(lambda values: on_scale(values) @ contrast, fit.level)
    if (
        abs(found.estimate[0])
        <= 1e-12 * np.abs(means.point(on_scale)).max() + 1e-7 * found.std_error[0]
    ):
        return None
    if not scaled.is_ratio:
        return found
    ratio, low, high = np.exp([found.estimate, found.conf_low, found.conf_high])
    return replace(found, estimate=ratio, conf_low=low, conf_high=high)


def indirect_paths(fit: Fit) -> pd.DataFrame:
    """With arrows between the mediators, ``fit`` must be model-based."""
    sample = fit.sample
    names = [equation.response.name for equation in sample.formulas.equations]
    if sample.formulas.confounders or not sample.formulas.is_graph:
        rows = {
            f"{sample.treatment} -> {names[-2]} -> {names[-1]}": fit.effects().loc[main_acme(fit)]
        }
        return pd.DataFrame(rows.values(), pd.Index(rows, name="path"))
    rows = {}
    for path, row in graph_paths.indirect_paths(fit).items():
        label = " -> ".join([sample.treatment, *(names[j] for j in path)])
        rows[label] = (
            fit.parts[names[path[0]]].effects().loc[main_acme(fit)] if row is None else row
        )
    return pd.DataFrame(rows.values(), pd.Index(rows, name="path"), COLUMNS)


def arrows(fit: Fit) -> dict[Arrow, pd.Series]:
    """Every arrow of the graph. The treatment's on the outcome is the ADE beside all mediators."""
    found, whole = graph_paths.arrow_effects(fit), fit.whole or fit
    if fit.sample.formulas.confounders:  # whose paths the ADE holds too
        return found
    effects, outcome = whole.effects(), len(fit.sample.formulas.modelled)
    found[Arrow(None, outcome)] = effects.loc["ade"]
    if whole.sample.interaction:
        for arm in ("control", "treated"):
            found[Arrow(None, outcome, arm)] = effects.loc[f"ade_{arm}"]
    return found


def arrow_table(fit: Fit) -> pd.DataFrame:
    rows = {
        " -> ".join(arrow.ends(fit.sample)) + (f" ({arrow.arm})" if arrow.arm else ""): row
        for arrow, row in arrows(fit).items()
    }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="path"))
