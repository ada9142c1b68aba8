"""The arrows of the path diagram: the paths a, b and c' of one mediator, or those of any graph.

An arrow is an average effect in the model of the variable V at its head, with that model's other
variables as observed. With mean() the weighted mean over the rows,

    T -> V            mean(E[V | T = 1, rest] - E[V | T = 0, rest])
    M -> V in arm t   mean(E[V | T = t, M = high, rest] - E[V | T = t, M = low, rest]) / step
    M -> V            the average of those of the two arms

``unit_step`` gives low, high and step. In linear models these are the coefficients of Baron and
Kenny (1986). A categorical mediator at the head enters as the probability of its last level.

The arrow T -> Y is the fit's ADE, unless a confounder that T affects has a model: the ADE then
holds that confounder's paths too, and so the first formula is used. A fit with no model of the
outcome gets its arrows from weights, in ``weighted/paths.py``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.effects.engines import Joined, engine, standardized_means
from pymediate.effects.weighted.paths import WeightedPaths
from pymediate.inference.effects import as_frame
from pymediate.methods.analysis import Analysis, Fit

ARMS = ("control", "treated")
_STEP = 1e-3  # of a central difference, in SDs of the mediator


@dataclass(frozen=True)
class Arrow:
    """Between places among the sample's equations; a ``cause`` of None is the treatment."""

    cause: int | None
    effect: int
    arm: str = ""  # where it is that of one arm only

    def label(self, sample: Sample) -> str:
        names = [equation.response.name for equation in sample.formulas.equations]
        cause = sample.treatment if self.cause is None else names[self.cause]
        return f"{cause} -> {names[self.effect]}" + (f" ({self.arm})" if self.arm else "")


# The arrows of one mediator.
PATH_A, PATH_B = Arrow(None, 0), Arrow(0, 1)


def arrows(fit: Fit, always_by_arm: bool = False) -> dict[Arrow, pd.Series]:
    """Every arrow's estimate, error, limits and p-value, in the causal order of their heads.

    Each arm's arrow follows their average where the formula has the mediator's interaction with
    the treatment; or for every mediator, with ``always_by_arm``.
    """
    fit.method.require("paths", fit.first.setting)
    wanted = list(_fitted_arrows(fit, always_by_arm))
    if engine(fit) == "weights":
        estimates = _by_weights(fit, wanted)
    elif engine(fit) == "graph":
        estimates = _by_models(fit, wanted)
    else:  # a run for each model, which then decides for itself on the correction for few units
        estimates = _by_models(fit, wanted[:1]) | _by_models(fit, wanted[1:])
    if fit.sample.formulas.confounders:
        return estimates
    effects, outcome = (fit.whole or fit).effects(), len(fit.sample.formulas.modelled)
    direct = {"": "ade" if "ade" in effects.index else "ade_control"}
    if any(arrow.arm and arrow.effect == outcome for arrow in wanted):
        direct |= {arm: f"ade_{arm}" for arm in ARMS if f"ade_{arm}" in effects.index}
    return estimates | {Arrow(None, outcome, arm): effects.loc[n] for arm, n in direct.items()}


def arrow_table(fit: Fit) -> pd.DataFrame:
    estimates = arrows(fit)
    order = list(estimates)
    if engine(fit) != "graph":  # a, b and c' stand together, and then come each arm's b and c'
        order.sort(key=lambda arrow: arrow.arm)
    labels = pd.Index([arrow.label(fit.sample) for arrow in order], name="path")
    return pd.DataFrame([estimates[arrow] for arrow in order], labels)


def _fitted_arrows(fit: Fit, always_by_arm: bool) -> Iterator[Arrow]:
    """All the arrows but the ADE."""
    formulas, treatment = fit.sample.formulas, fit.sample.treatment
    for place, equation in enumerate(formulas.equations):
        terms, is_outcome = equation.formula.terms, equation is formulas.outcome
        if treatment in terms.variables and (formulas.confounders or not is_outcome):
            yield Arrow(None, place)
        if is_outcome and fit.method.refusal("controlled_direct", fit.first.setting):
            continue  # the method cannot set the mediator in a model of the outcome
        for parent in formulas.parents[place]:
            yield Arrow(parent, place)
            column = formulas.modelled[parent].response.column
            if always_by_arm or column in terms.partners(treatment):
                yield from (Arrow(parent, place, arm) for arm in ARMS)


def unit_step(sample: Sample, mediator: Response) -> tuple[Array, float]:
    """A low and a high value of the mediator, and the step by which to divide their effect.

    A numeric mediator's lie close about its mean, which gives a slope there. A categorical one's
    are its first and last level, which count as one step apart.
    """
    if mediator.categorical:
        return np.array([0.0, len(mediator.levels) - 1]), 1.0
    step = _STEP * mediator.values.std()
    return np.average(mediator.values, weights=sample.weights) + np.array([-step, step]) / 2, step


def _by_weights(fit: Fit, wanted: Sequence[Arrow]) -> dict[Arrow, pd.Series]:
    order = [PATH_A, PATH_B, *(replace(PATH_B, arm=arm) for arm in ARMS)]
    frame = as_frame(WeightedPaths(fit).arrow_estimates(), pd.RangeIndex(len(order)))
    return {arrow: frame.loc[order.index(arrow)] for arrow in wanted}


def _by_models(fit: Fit, wanted: Sequence[Arrow]) -> dict[Arrow, pd.Series]:
    """The formulas at the head of this file, all on one run of draws or resamples."""
    if not wanted:
        return {}
    formulas = fit.sample.formulas
    edges = [arrow for arrow in wanted if not arrow.arm]
    steps = [unit_step(fit.sample, equation.response) for equation in formulas.modelled]

    def statistic(analysis: Analysis) -> Joined:
        sample, parts = analysis.sample, []
        designs = {
            head: sample.design(sample.formulas.equations[head].formula.terms)
            for head in {edge.effect for edge in edges}
        }
        for edge in edges:
            held = None
            if edge.cause is not None:
                mediator = sample.formulas.modelled[edge.cause].response
                held = mediator.column, mediator.to_column(steps[edge.cause][0])
            parts.append(
                standardized_means(analysis, edge.effect, held, design=designs[edge.effect])
            )
        return Joined(sample, parts)

    # For each component of its head, an edge has two means if it starts at T (control, treated),
    # and otherwise four (low and high under control, low and high under treatment).
    starts, size = {}, 0
    for edge in edges:
        head, width = formulas.equations[edge.effect], 2 if edge.cause is None else 4
        components = max(len(head.response.components), 1)
        shown = fit.component if head is formulas.outcome else components - 1
        starts[edge], size = size + width * shown, size + width * components

    def lows_of(arrow: Arrow) -> Array:
        """The places of the low means of the two differences that the arrow averages."""
        offsets = {"": [0, 2], "control": [0, 0], "treated": [2, 2]}[arrow.arm]
        return starts[replace(arrow, arm="")] + np.array([0, 0] if arrow.cause is None else offsets)

    lows = np.array([lows_of(arrow) for arrow in wanted])  # (arrows, 2)
    divisors = np.array([1.0 if arrow.cause is None else steps[arrow.cause][1] for arrow in wanted])

    def slopes(means: Array) -> Array:
        return (means[..., lows + 1] - means[..., lows]).mean(axis=-1) / divisors

    estimates = fit.derived(statistic).mapped(slopes).table(lambda values: values, fit.level)
    frame = as_frame(estimates, pd.RangeIndex(len(wanted)))
    return {arrow: frame.loc[j] for j, arrow in enumerate(wanted)}
