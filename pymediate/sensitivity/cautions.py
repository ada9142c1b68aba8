"""Where the outcome's model is not the one that the curves need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import term_text
from pymediate.design.multilevel import level_of
from pymediate.design.recoded import benchmark_notes
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Fit
from pymediate.methods.simulation.cautions import pearson_ratio
from pymediate.sensitivity import strength

_NOTED_DISPERSION, _EVIDENT = 1.1, 3.0  # a ratio of variances; standard errors


def curve_notes(
    origin: Fit, fit: Fit, based: strength.Based, benchmarks: Sequence[str]
) -> list[Note]:
    sample, notes = fit.sample, []
    if fit is not origin:
        text = (
            f"The fit used {origin.labels.method(origin.method.name, origin.method.title)}. This "
            "is the sensitivity of its model-based counterpart, with the same formulas and rows; "
            "the fit's own estimates stand beside it."
        )
        notes.append(Note(text))
    if not strength.spans_mediator_model(based, sample.mediator.column, [*sample.groups.values()]):
        held = sample.outcome_formula.terms.items
        absent = [
            readable(term_text(t)) for t in sample.mediator_formula.terms.items if t not in held
        ]
        text = (
            f"The outcome formula leaves out {listing(absent)} of the mediator formula, so these "
            "curves can be far off. Add those terms to the outcome formula, and fit again."
        )
        notes.append(Note(text, warn=True))
    notes += benchmark_notes(sample, benchmarks)
    if sample.groups:
        text = "rho is the correlation of the row-level errors, apart from the groups'."
        return [*notes, Note(text), *_group_benchmarks(sample, benchmarks)]
    return [*notes, *_dispersion(based.outcome_model), *_normal_score(sample, based)]


def _group_benchmarks(sample: Sample, benchmarks: Sequence[str]) -> list[Note]:
    names = [name for name in benchmarks if level_of(sample, name, sample.random_groups)]
    text = (
        f"The benchmark {listing(names)} is constant within groups, so it is no part of the rows' "
        "errors, and its rho says little about a confounder of those. Choose a covariate that "
        "varies within groups."
    )
    return [Note(text, warn=True)] if names else []


def _dispersion(model: Regression) -> list[Note]:
    """A confounder moves the outcome in proportion to its SD, which a Poisson model assumes."""
    if model.family.name != "poisson":
        return []
    ratio, error = pearson_ratio(model)
    if max(ratio, 1 / ratio) < _NOTED_DISPERSION or abs(ratio - 1) < _EVIDENT * error:
        return []
    harm, remedy = "understate", "Use outcome_family='negative_binomial'"
    if ratio < 1:
        harm, remedy = "overstate", "Compare outcome_family='gaussian', which estimates the spread"
    text = (
        f"The variance of {model.response!r} is {ratio:.2f} times a Poisson count's, so these "
        f"curves {harm} what a confounder would do. {remedy}."
    )
    return [Note(text, warn=True)]


def _normal_score(sample: Sample, based: strength.Based) -> list[Note]:
    """With correlated errors the outcome depends on a continuous mediator's normal score. A robust
    score test asks whether its model lacks that."""
    mediator, outcome = based.mediator_model, based.outcome_model
    if mediator.family.categories or sample.outcome.timed:
        return []
    row = outcome.family.derivatives(outcome.data.y, *outcome.data.predict(outcome.params[None]))

    def beyond(values: Array) -> Array:
        every = np.ones(outcome.data.rows.width, dtype=bool)
        return strength.beyond(
            values, outcome, every, outcome.weights * np.abs(row.second[0, 0][0])
        )

    y, name = mediator.data.y, sample.mediator.name
    straight, term = (y, name) if mediator.family.identity_link else (np.log(y), f"log({name})")
    if beyond(straight).var() < 1e-6 * straight.var():
        if mediator.family.identity_link:
            return []
        term = f"cr({term}, df=4)"
    rest = beyond(mediator.family.normal_score(y, *mediator.data.predict(mediator.params[None]))[0])
    scores = sample.by_unit((outcome.weights * row.first[0][0] * rest)[:, None])
    if rest.var() < 0.02 or abs(scores.sum()) < _EVIDENT * np.linalg.norm(scores):
        return []
    text = (
        f"{outcome.response!r} changes with {name!r} as a confounder would make it, and the "
        f"outcome formula does not follow that, so these curves can be far off. Add {term} to it, "
        "and fit again."
    )
    return [Note(text, warn=True)]
