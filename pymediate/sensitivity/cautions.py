"""Where the outcome's model is not the one that the curves need."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import shares
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import term_text
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Fit
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.sensitivity import strength

_NOTED_DISPERSION, _EVIDENT = 1.25, 3.0  # a ratio of variances; standard errors


def curve_notes(origin: Fit, fit: Fit, based: ModelBased) -> list[Note]:
    sample, notes = fit.sample, []
    if fit is not origin:
        text = (
            f"The fit used {origin.method.name}. This is the sensitivity of its model-based "
            "counterpart, with the same formulas and rows; the fit's own estimates stand beside it."
        )
        notes.append(Note(text))
    if not strength.spans_mediator_model(based, sample.mediator.column):
        held = sample.outcome_formula.terms.items
        absent = [
            readable(term_text(t)) for t in sample.mediator_formula.terms.items if t not in held
        ]
        text = (
            f"The outcome formula leaves out {listing(absent)} of the mediator formula, so these "
            "curves can be far off. Add those terms to the outcome formula, and fit again."
        )
        notes.append(Note(text, warn=True))
    return [*notes, *_dispersion(based.outcome_model), *_normal_score(sample, based)]


def _dispersion(model: Regression) -> list[Note]:
    """A confounder moves the outcome in proportion to its SD, which a Poisson model assumes."""
    if model.family.name != "poisson":
        return []
    mean, share = np.exp(model.data.predict(model.params[None])[0][0, 0]), shares(model.weights)
    squares = (model.data.y - mean) ** 2 / np.maximum(mean, 1e-12)
    ratio = float(share @ squares) / (1 - len(model.params) / len(mean))
    error = np.linalg.norm(share * (np.minimum(squares, 10 * ratio) - ratio))
    if max(ratio, 1 / ratio) < _NOTED_DISPERSION or abs(ratio - 1) < _EVIDENT * error:
        return []
    harm, remedy = "understate", "Use outcome_family='negative_binomial'"
    if ratio < 1:
        harm, remedy = "overstate", "Compare outcome_family='gaussian', which estimates the spread"
    text = (
        f"The variance of {model.response!r} is {ratio:.2g} times a Poisson count's, so these "
        f"curves {harm} what a confounder would do. {remedy}."
    )
    return [Note(text, warn=True)]


def _normal_score(sample: Sample, based: ModelBased) -> list[Note]:
    """With correlated errors the outcome depends on the mediator's normal score. A gamma
    mediator's is near its logarithm, so a robust score test asks whether the model lacks it."""
    mediator, outcome = based.regressions
    if mediator.family.name != "gamma":
        return []
    z = mediator.family.normal_score(mediator.data.y, *mediator.data.predict(based.fitted[0]))[0]
    row = outcome.family.derivatives(outcome.data.y, *outcome.data.predict(based.fitted[1]))
    precision = outcome.weights * row.second[0, 0][0]
    rest = strength.beyond(z, outcome, np.ones(outcome.data.rows.width, dtype=bool), precision)
    scores = sample.by_unit((outcome.weights * row.first[0][0] * rest)[:, None])
    if rest.var() < 0.02 or abs(scores.sum()) < _EVIDENT * np.linalg.norm(scores):
        return []
    name = sample.mediator.column
    text = (
        f"{outcome.response!r} bends in {name!r} as a confounder would make it, and the outcome "
        f"formula does not follow that, so these curves can be far off. Add log({name}) to it, and "
        "fit again."
    )
    return [Note(text, warn=True)]
