"""Where the outcome's model is not the one that the curves in rho need, or a benchmark misleads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import Array
from pymediate.checks.check import check, critical_z, note, warning
from pymediate.checks.models import pearson_dispersion
from pymediate.checks.score_tests import robust_z
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import term_text
from pymediate.design.multilevel import level_of
from pymediate.design.sample import Sample
from pymediate.errors import listing
from pymediate.findings import Finding
from pymediate.fitting.regression import Regression
from pymediate.sensitivity import r_squared
from pymediate.sensitivity.analysis import RhoAnalysis
from pymediate.sensitivity.curve import rho_slope
from pymediate.sensitivity.outcome_shift import FARTHEST

_NOTED_DISPERSION = 1.1  # a ratio of variances
_COLLINEAR = 1e-6  # the share of a column's variance that the outcome's design leaves
_LEAST_UNEXPLAINED = 0.02  # the same for the mediator's normal score, whose variance is one


@check(
    RhoAnalysis,
    tests="whether rho belongs to another estimator than the fit's, or to the row-level errors",
    meaning="Rho is the correlation of the errors of two models. A weighting fit has no such "
    "models, so its curves are those of the simulation method on the same formulas and rows. With "
    "groups, rho leaves out confounding by the groups themselves.",
    for_reader="The sensitivity analysis is model-based.",
)
def meaning_of_rho(analysis: RhoAnalysis) -> Iterator[Finding]:
    if analysis.fit is not analysis.origin:
        name = analysis.origin_name
        yield note(
            f"The fit used {name}. This is the sensitivity of its model-based counterpart, with "
            "the same formulas and rows; the fit's own estimates stand beside it.",
            (),
            f"The analysis is model-based; the {name} estimates stand beside it.",
        )
    if analysis.fit.sample.sampling.groups:
        text = "The correlation is that of the row-level errors, apart from the groups'."
        yield note(
            "rho is the correlation of the row-level errors, apart from the groups'.", (), text
        )


@check(
    RhoAnalysis,
    tests="whether the outcome's model holds every term of the mediator's, evidently lacks the "
    f"curve that a confounder would cause, or has a variance over {_NOTED_DISPERSION} times from a "
    "Poisson count's",
    meaning="The curves work out what a confounder would have done to the outcome's model. That "
    "needs the model to hold the mediator's covariates, to follow the mediator's shape, and to "
    "have the right spread.",
    remedies={
        "add": "Add the terms that the message names to the outcome formula, and fit again.",
        "negative_binomial": "For an overdispersed count, use "
        '`outcome_family="negative_binomial"`.',
        "gaussian": 'For a count that varies too little, use `outcome_family="gaussian"`.',
    },
    for_reader="The model of {columns} did not meet the sensitivity analysis's assumptions, so its "
    "curves may be far off.",
)
def sensitivity_model(analysis: RhoAnalysis) -> Iterator[Finding]:
    sample, model_based = analysis.fit.sample, analysis.model_based
    if not r_squared.spans_mediator_model(
        model_based, sample.mediator.column, [*sample.sampling.groups.values()]
    ):
        held = sample.outcome_formula.terms.items
        absent = [
            readable(term_text(t)) for t in sample.mediator_formula.terms.items if t not in held
        ]
        yield warning(
            f"The outcome formula leaves out {listing(absent)} of the mediator formula, so these "
            "curves can be far off.",
            [sample.outcome.name],
            add="add those terms to the outcome formula, and fit again",
        )
    if not sample.sampling.groups:
        yield from _dispersion(model_based.outcome_model)
        yield from _normal_score(sample, model_based)


def _dispersion(model: Regression) -> Iterator[Finding]:
    """A confounder moves the outcome in proportion to its SD, which a Poisson model assumes.

    This is a two-sided z test that ``pearson_dispersion`` is one.
    """
    if model.family.name != "poisson":
        return
    ratio, error = pearson_dispersion(model)
    if max(ratio, 1 / ratio) < _NOTED_DISPERSION or abs(ratio - 1) < critical_z() * error:
        return
    harm, remedy = "understate", {"negative_binomial": "use outcome_family='negative_binomial'"}
    if ratio < 1:
        harm = "overstate"
        remedy = {"gaussian": "use outcome_family='gaussian', which estimates the spread"}
    yield warning(
        f"The variance of {model.response!r} is {ratio:.2f} times a Poisson count's, so these "
        f"curves {harm} what a confounder would do.",
        [model.response],
        **remedy,
    )


def _normal_score(sample: Sample, model_based: r_squared.ModelEstimator) -> Iterator[Finding]:
    """With correlated errors the outcome depends on a continuous mediator's normal score, v =
    Phi^-1(F(M | T, X)). A score test asks whether the outcome's model lacks that.

    Let r ``(rows,)`` be v less its regression on the outcome's design, under the model's working
    weights, and e the outcome's scores. Then ``robust_z`` tests w r e. A normal mediator that the
    design holds as it is needs no test, since v is then a combination of the design's columns.
    """
    mediator, outcome = model_based.mediator_model, model_based.outcome_model
    if mediator.family.categories or sample.outcome.timed:
        return
    derivatives = outcome.family.derivatives(
        outcome.data.y, *outcome.data.predict(outcome.params[None])
    )

    def residualize(values: Array) -> Array:
        every = np.ones(outcome.data.rows.width, dtype=bool)
        return r_squared.residualize_in_model(
            values, outcome, every, outcome.weights * np.abs(derivatives.second[0, 0][0])
        )

    y, name = mediator.data.y, sample.mediator.name
    straight, term = (y, name) if mediator.family.identity_link else (np.log(y), f"log({name})")
    if residualize(straight).var() < _COLLINEAR * straight.var():
        if mediator.family.identity_link:
            return
        term = f"cr({term}, df=4)"
    residual = residualize(
        mediator.family.normal_score(y, *mediator.data.predict(mediator.params[None]))[0]
    )
    scores = sample.sampling.by_unit(
        (outcome.weights * derivatives.first[0][0] * residual)[:, None]
    )
    if residual.var() < _LEAST_UNEXPLAINED or abs(robust_z(scores)[0]) < critical_z():
        return
    yield warning(
        f"{outcome.response!r} changes with {name!r} as a confounder would make it, and the "
        "outcome formula does not follow that, so these curves can be far off.",
        [outcome.response],
        add=f"add {term} to the outcome formula, and fit again",
    )


@check(
    RhoAnalysis,
    tests=f"whether the outer values of rho shift the outcome by over {FARTHEST} SDs",
    meaning="For a count or a positive outcome the shift is read from a table, which ends there. "
    "Beyond it the curves are flat where they should go on.",
    remedies={"rho": "Pass a narrower range as `rho=`."},
    for_reader="At the outer values of the correlation, the curves understate the change.",
)
def rho_out_of_reach(analysis: RhoAnalysis) -> Iterator[Finding]:
    """The outcome's shift is c k(rho) SDs, with k = rho / sqrt(1 - rho^2) and c = ``per_slope``. It
    reaches F = ``FARTHEST`` at rho = F / sqrt(F^2 + c^2), which is advised, rounded down."""
    # The reach is that of every value computed, which go beyond those asked for.
    per_slope = analysis.reach / np.abs(rho_slope(analysis.computed)).max()
    if per_slope * np.abs(rho_slope(analysis.rhos)).max() > FARTHEST:
        limit = np.floor(100 * FARTHEST / np.hypot(FARTHEST, per_slope)) / 100
        yield warning(
            f"The treatment moves {analysis.fit.sample.mediator.name!r} so far that the outer "
            f"values of rho shift the outcome by over {FARTHEST} SDs. The curves stop following it "
            "there.",
            rho=f"pass a narrower range, as rho=np.linspace(-{limit:g}, {limit:g}, 19)",
        )


@check(
    RhoAnalysis,
    tests="whether a benchmark varies within groups, and some rho recovers the fit without it",
    meaning="A benchmark is the rho that would undo the bias of leaving a known covariate out. A "
    "covariate that is constant within groups is no part of the rows' errors, and for some "
    "covariates no rho undoes the bias. Their marks cannot be read against the curve.",
    remedies={"another": "Choose another covariate, which varies from row to row."},
    for_reader="The benchmark {columns} cannot be read against the curve.",
    applies=lambda analysis: len(analysis.benchmarks),
)
def unusable_benchmark(analysis: RhoAnalysis) -> Iterator[Finding]:
    sample = analysis.fit.sample
    names = [n for n in analysis.benchmarks.index if level_of(sample, n, sample.random_groups)]
    if names:
        yield warning(
            f"The benchmark {listing(names)} is constant within groups, so it is no part of the "
            "rows' errors, and its rho says little about a confounder of those.",
            names,
            another="choose a covariate that varies within groups",
        )
    for name in analysis.unrecovered:
        yield warning(
            f"No rho makes the models without {name!r} recover the fit with it, so its benchmark "
            "is only the correlation of the errors that leaving it out would cause, and cannot be "
            "read against the curve.",
            [name],
            another="choose another covariate",
        )
