"""Mediators whose errors go together where an estimator takes them not to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.fitting.regression import Regression

_FALSE_ALARMS, _WEAKEST = 0.005, 0.08


def residuals(models: Sequence[Regression], rows: int) -> Array:
    """``(predictors, rows)``: the scores of one mediator's predictor, from models that share out
    the rows."""
    found = np.empty((models[0].family.predictors, rows))
    for model in models:
        scores = model.row_scores()
        found[:, model.members] = scores / (scores.std(axis=1, keepdims=True) + 1e-300)
    return found


def dependent(
    sample: Sample, errors: Sequence[Array], pairs: Sequence[tuple[int, int]]
) -> list[tuple[str, str, float]]:
    """The names and the correlation of those ``pairs`` whose ``errors`` evidently go together."""
    found = []
    for j, k in pairs:
        products = (errors[j][:, None] * errors[k] * sample.weights).reshape(-1, len(sample)).T
        correlations = products.mean(axis=0)
        spread = np.linalg.norm(sample.by_unit(products - correlations), axis=0) / len(sample)
        limit = -special.ndtri(_FALSE_ALARMS / (2 * len(pairs) * len(spread)))
        evident = correlations[np.abs(correlations) > np.maximum(limit * spread, _WEAKEST)]
        if len(evident):
            first, second = (sample.modelled[place].response.name for place in (j, k))
            found.append((first, second, float(max(evident, key=abs))))
    return sorted(found, key=lambda pair: -abs(pair[2]))


def in_pairs(found: Sequence[tuple[str, str, float]]) -> str:
    """The start of a sentence."""
    first, second, correlation = found[0]
    more = f", as are {len(found) - 1} more pairs" if len(found) > 2 else ""
    if len(found) == 2:
        more = f", as are {found[1][0]!r} and {found[1][1]!r}"
    return (
        f"{first!r} and {second!r} are related beyond what their formulas explain (residual "
        f"correlation {correlation:.2f}){more}"
    )


def missing_arrows(sample: Sample, errors: Sequence[Array]) -> list[Note]:
    """Between a mediator and one that it reaches only through others."""
    places = range(len(sample.modelled))
    pairs = [(j, k) for k in places for j in sorted(sample.ancestors[k] - set(sample.parents[k]))]
    if not (found := dependent(sample, errors, pairs)):
        return []
    text = (
        f"{in_pairs(found)}, so an arrow is missing and the effects can be biased. Add "
        f"{found[0][0]!r} to the formula of {found[0][1]!r}."
    )
    return [Note(text, warn=True)]
