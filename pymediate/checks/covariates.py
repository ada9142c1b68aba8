"""Covariates that stand in the wrong formula, or should stand in none."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from scipy import special

from pymediate.arrays import TINY, Array, residualize
from pymediate.checks.check import FALSE_ALARMS, NOTED_BIAS, check, note, warning
from pymediate.checks.models import follow_up_columns, is_model_based
from pymediate.checks.score_tests import associated, max_t_test, treatment_column
from pymediate.checks.stored_terms import some_rows
from pymediate.checks.weights import is_weighted, rmpw_of
from pymediate.design.formula.matrices import Matrix
from pymediate.design.formula.names import readable, typed, variables
from pymediate.design.formula.terms import Terms, term_text, term_variables
from pymediate.design.sample import Sample
from pymediate.errors import listing
from pymediate.families.quantile import Quantile
from pymediate.findings import Finding
from pymediate.fitting.multilevel.absorbed import Absorber
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Analysis
from pymediate.methods.multisite.qin_hong import QinHongSites

_MOST_ALONE = 8  # absent terms that are tested one by one
_LEAST_VARIANCE = 1e-12  # keeps a ratio finite if the absent terms explain a cause wholly


def _not_covariates(analysis: Analysis) -> tuple[str, ...]:
    """Columns that are known to come after the treatment, or that another check is about."""
    sample = analysis.sample
    stored = [product.column for product in sample.history.stored_products]
    stored += [
        name
        for finding in sample.history.findings
        if finding.code == "stored_function"
        for name in finding.columns
    ]
    return *analysis.method.post_treatment, *stored, *follow_up_columns(analysis)


def _suspects(analysis: Analysis) -> list[str]:
    """The covariates that should not differ by arm.

    Without randomization those of a mediator's formula may, as confounders. A formula's right side
    is as written, before any default added to it.
    """
    sample = analysis.sample
    skipped = {*sample.formulas.causes, *_not_covariates(analysis)}
    if not analysis.setting.randomized:
        skipped |= {
            name
            for equation in sample.formulas.modelled
            for name in variables(equation.formula.right)
        }
    return [name for name in sample.formulas.terms.variables if name not in skipped]


def _differing_by_arm(analysis: Analysis) -> list[str]:
    """The suspects that go with the treatment, by ``associated``. Without randomization the test is
    given the other covariates of the mediators' formulas."""
    sample, suspects, given = analysis.sample, _suspects(analysis), Terms.of([])
    if not analysis.setting.randomized:
        given = reduce(or_, (equation.formula.terms for equation in sample.formulas.modelled))
        given = given.without(*sample.formulas.causes, *suspects)
    return associated(sample, treatment_column(sample), suspects, given)


@check(
    Analysis,
    tests="whether a covariate evidently goes with a randomized treatment, or stands only in the "
    "outcome formula and goes with any treatment",
    meaning="A covariate that the treatment affects is a mediator. Adjusting for it takes its path "
    "out of the total effect. Without randomization it may simply be a confounder, so the finding "
    "is a note.",
    remedies={
        "remove": "If the treatment affects it, take it out of the formulas.",
        "model": "If it also confounds the mediator and the outcome, model it with "
        "`Simulation(post_treatment=...)`.",
        "mediator": "Among several mediators, make it one of them.",
        "blocks": "If it was fixed beforehand, as a block with its own share treated is, put it "
        "in every formula and leave out `randomized=True`.",
    },
    for_reader="The covariate {columns} was associated with the treatment; if the treatment "
    "affects it, the total effect leaves out that path.",
    applies=_suspects,
)
def post_treatment_covariate(analysis: Analysis) -> Iterator[Finding]:
    if not (names := _differing_by_arm(analysis)):
        return
    sample, treatment = analysis.sample, analysis.sample.treatment
    harm = (
        f"If {treatment} affects it, 'Total effect' is not the total, since what runs through it "
        "is left out."
    )
    confounds = "if it also confounds mediator and outcome"
    remedies = {"remove": "in that case remove it from the formulas"}
    if len(sample.formulas.mediators) > 1:
        remedies["mediator"] = f"{confounds}, make it one of the mediators"
    elif not sample.sampling.site:
        formula = f"{typed(names[0])} ~ {typed(treatment)} + ..."
        remedies["model"] = f"{confounds}, pass method=Simulation(post_treatment=[{formula!r}])"
    if not analysis.setting.randomized:
        text = f"{listing(names)} goes with {treatment!r}, and stands only in the outcome formula."
        yield note(f"{text} {harm}", names, **remedies)
        return
    yield warning(
        f"{listing(names)} goes with the randomized {treatment!r} far beyond chance. {harm}",
        names,
        **remedies,
        blocks="if it was fixed beforehand, as a block with its own share treated is, put it in "
        "every formula and leave out randomized=True",
    )


@check(
    Analysis,
    tests="whether the default put covariates of the outcome formula into the weights",
    meaning="Weights remove only the confounding of the covariates that they hold. So where the "
    "package chooses a weighting method, or in `compare()`, it adds those of the outcome formula.",
    for_reader="The weights adjusted for every covariate of both formulas, so also for {columns}.",
    applies=is_weighted,
)
def added_covariates(analysis: Analysis) -> Iterator[Finding]:
    if added := analysis.sample.history.added_covariates:
        yield note(
            "The weights adjust for every covariate of both formulas, so also for "
            f"{listing(added, 12)}.",
            added,
        )


def _harm_of_leaving_out(analysis: Analysis, sample: Sample, name: str, by_arm: bool) -> str:
    """What follows if this covariate predicts the mediator in focus, whose formula lacks it."""
    if not is_model_based(analysis):
        return "the weights do not remove its confounding, and the effects are biased"
    moderates = name in sample.outcome_formula.terms.partners(sample.mediator.column)
    # With an earlier mediator in the formula, the covariate may confound the two.
    follows = bool(set(sample.mediator_formula.terms.variables) & set(sample.formulas.causes[1:]))
    is_harmful = by_arm or moderates or follows or sample.outcome.family != "gaussian"
    return "the effects can be biased" if is_harmful else ""


def _lacks_terms(analysis: Analysis) -> bool:
    """Whether the method leans on a mediator's formula that has less than the others."""
    sample = analysis.sample
    is_plain_weighting = rmpw_of(analysis) or isinstance(analysis.estimator, QinHongSites)
    if not is_model_based(analysis) and not is_plain_weighting:
        return False
    names = {name for name in sample.formulas.terms.variables if name not in sample.formulas.causes}
    terms = set(sample.formulas.terms.without(*sample.formulas.causes).items)
    return any(
        not (terms <= set(held.items) and names <= set(held.variables))
        for held in (equation.formula.terms for equation in sample.in_focus)
    )


@check(
    Analysis,
    tests="whether a covariate or term that the mediator's formula lacks evidently predicts the "
    "mediator, in a way that biases the effects",
    meaning="A variable that predicts both the mediator and the outcome confounds them. Weights "
    "remove that only if the mediator formula holds it. The model-based method needs it there "
    "unless the models are linear and it is unrelated to the treatment.",
    remedies={
        "add": "If it was measured before the treatment, add it to the mediator's formula.",
        "write": "If it was computed from the treatment or a mediator, write that term instead.",
    },
    for_reader="The mediator's model left out {columns}, or terms in it, which predicted the "
    "mediator.",
    applies=_lacks_terms,
)
def missing_from_mediator(analysis: Analysis) -> Iterator[Finding]:
    """Score tests by ``associated``: whether a left-out covariate predicts the mediator beyond its
    formula, and then whether it also goes with the treatment."""
    each, is_randomized = analysis.sample.each_mediator(), analysis.setting.randomized
    for sample in each:
        left_out = sample.left_out_covariates(*_not_covariates(analysis))
        given, mediator = sample.mediator_formula.terms, sample.mediator.indicators()
        missed = associated(sample, mediator, left_out, given, len(each))
        before = Terms.of([]) if is_randomized else given.without(*sample.formulas.causes)
        by_arm = associated(sample, treatment_column(sample), missed, before)
        harms = {
            name: _harm_of_leaving_out(analysis, sample, name, name in by_arm) for name in missed
        }
        if harmful := [name for name in missed if harms[name]]:
            yield _omitted_covariate(warning, sample, harmful, harms[harmful[0]])
        # Unless it was randomized, a treatment that does not evidently go with one still may.
        if not is_randomized and (doubtful := [name for name in missed if not harms[name]]):
            harm = f"the effects are right only if it is unrelated to {sample.treatment!r}"
            yield _omitted_covariate(note, sample, doubtful, harm)
        yield from _omitted_terms(analysis, sample, len(each))


def _omitted_covariate(status: Any, sample: Sample, names: list[str], harm: str) -> Finding:
    """The finding for covariates that the mediator formula lacks; ``status`` makes it."""
    mediator, held, needed = sample.mediator.name, "the outcome formula", "the mediator formula"
    if sample.formulas.is_graph:
        held, needed = "other formulas", f"the formula of {mediator!r}"
    return status(
        f"{listing(names)} predicts the mediator {mediator!r} but stands only in {held}, so "
        f"{harm}.",
        names,
        "The mediator's model left out {columns}, which predicted the mediator.",
        add=f"if it was measured before the treatment, add it to {needed}",
        write="if it was computed from the treatment or a mediator, write that term in its place",
    )


def _omitted_terms(analysis: Analysis, sample: Sample, tests: int) -> Iterator[Finding]:
    """Of covariates that the mediator formula holds in a plainer form, as X for I(X^2)."""
    given = sample.mediator_formula.terms
    further = sample.formulas.covariate_terms(
        sample.outcome_formula.terms, *_not_covariates(analysis)
    )
    further = replace(further, items=tuple(t for t in further.items if t not in given.items))
    names = [name for name in further.variables if name in given.variables]
    names = associated(sample, sample.mediator.indicators(), names, given, tests)
    names = [name for name in names if name in given.variables]
    by_arm = [] if analysis.setting.randomized else names
    before = given.without(*sample.formulas.causes)
    by_arm = associated(sample, treatment_column(sample), by_arm, before, tests)
    for name in names:
        if harm := _harm_of_leaving_out(analysis, sample, name, name in by_arm):
            terms = [readable(term_text(t)) for t in further.items if name in term_variables(t)]
            yield warning(
                f"The outcome formula has terms in {name!r} that predict the mediator "
                f"{sample.mediator.name!r} and that its formula lacks, so {harm}.",
                [name],
                add=f"add {' + '.join(terms)} to the formula of {sample.mediator.name!r}",
            )
            return


def _absent_terms(analysis: Analysis) -> list[Any]:
    """Those of the mediators' formulas that the outcome's lacks."""
    sample, given = analysis.sample, analysis.sample.outcome_formula.terms
    held = {frozenset(term.factors) for term in given.items}
    # An arrow into the outcome may be left out on purpose.
    unused = [sample.treatment] if sample.treatment not in given.variables else []
    terms = (
        sample.formulas.terms.without(*sample.formulas.causes[1:], *unused).without_offsets().items
    )
    return [term for term in terms if term.degree and frozenset(term.factors) not in held]


@check(
    Analysis,
    tests="whether a term of a mediator's formula that the outcome's lacks evidently biases a "
    f"slope there by over {NOTED_BIAS} standard errors",
    meaning="A variable that predicts the outcome, and also the treatment or a mediator, is a "
    "confounder, and belongs in both formulas. If it can reach the outcome only through the "
    "mediator, the finding points to a confounder that is in neither.",
    remedies={"add": "Add it to the outcome formula."},
    for_reader="The outcome's model left out {columns}, which predicted the outcome.",
    applies=lambda analysis: is_model_based(analysis) and _absent_terms(analysis),
)
def missing_from_outcome(analysis: Analysis) -> Iterator[Finding]:
    sample, model = analysis.sample, analysis.estimator.outcome_model
    absent = _absent_terms(analysis)
    assert model is not None
    # One by one, where a strong instrument cannot hide a confounder; then together.
    trials = [[term] for term in absent] if 1 < len(absent) <= _MOST_ALONE else []
    scores, alpha = _row_scores(model), FALSE_ALARMS / (len(trials) + 1)
    biasing = [terms[0] for terms in trials if _biases_a_slope(sample, scores, terms, alpha)]
    if biasing or _biases_a_slope(sample, scores, absent, alpha):
        names = [readable(term_text(term)) for term in biasing or absent]
        yield warning(
            f"The outcome formula leaves out {listing(names)}, which predicts "
            f"{sample.outcome.name!r} as well as the treatment or a mediator, so the effects can "
            "be biased. If it can reach the outcome only through the mediator, this points instead "
            "to a confounder that is in neither formula.",
            names,
            add="add it to the outcome formula",
        )


def _biases_a_slope(sample: Sample, scores: Array, absent: list[Any], alpha: float) -> bool:
    """Whether leaving the ``absent`` terms out of the outcome's model biases the slope of a cause,
    which is the treatment or a mediator. This test of omitted-variable bias is the package's own.

    Let c be a cause, B the outcome's columns that come before it, and A those of ``absent``. With
    r(c | .) the weighted least-squares residual, the part of c that only A predicts is

        d = r(c | B) - r(c | B, A),    k^2 = sum w d^2 / sum w r(c | B, A)^2.

    Only a slope of the outcome along d biases that of c, so the test has one direction however many
    columns A has. With e the outcome's ``scores`` ``(rows, predictors)`` and X its whole design,
    ``max_t_test`` on w r(d | X) e gives t, and the bias is about t k standard errors. In the code d
    is ``predicted`` ``(rows, causes)`` and k is ``bias_per_t``. All three of these must hold:

        A predicts c:        n k^2 is significant, as a chi-square on A's number of columns
        d predicts e:        the p-value of t is under alpha / (columns of c)
        the bias matters:    t k > NOTED_BIAS

    Any absorbed groups are first taken out of every column.
    """
    rows, terms = some_rows(sample), Terms.of([]) | Terms(tuple(absent))
    weights, scores = sample.weights[rows], scores[rows]
    groups = [grouping.take(rows) for grouping in sample.absorbed_in(sample.formulas.outcome)]
    absorber = Absorber(groups) if groups else None
    held, omitted = sample.design(sample.outcome_formula.terms).matrix, sample.design(terms).matrix

    def absorbed(values: Array) -> Array:
        values = values / (np.abs(values).max(axis=0) + TINY)
        return absorber.within(values, weights) if absorber else values

    def columns(matrix: Matrix, later: Collection[str]) -> Array:
        kept = [set(later).isdisjoint(column.variables) for column in matrix.columns]
        return np.column_stack([np.ones(len(rows)), matrix.values[rows][:, kept]])

    design = absorbed(columns(held, ()))
    mediators = np.hstack([equation.response.indicators() for equation in sample.formulas.modelled])
    for causes, later in (
        (treatment_column(sample), sample.formulas.causes),
        (mediators, sample.formulas.causes[1:]),
    ):
        causes, before = absorbed(causes[rows]), absorbed(columns(held, later))
        added = absorbed(columns(omitted, later))
        unexplained = residualize(causes, np.hstack([before, added]), weights)
        predicted = residualize(causes, before, weights) - unexplained
        bias_per_t = np.sqrt(
            (weights @ predicted**2) / (weights @ unexplained**2 + _LEAST_VARIANCE)
        )
        df = max(added.shape[1] - 1, 1)  # without the constant
        evident = special.chdtrc(df, len(rows) * bias_per_t**2) < FALSE_ALARMS
        directions = residualize(predicted, design, weights) * weights[:, None]
        for column, factor in zip(directions.T[evident], bias_per_t[evident], strict=True):
            t, p_value = max_t_test(scores * column[:, None], sample.sampling.units[rows])
            if p_value < alpha / len(bias_per_t) and t * factor > NOTED_BIAS:
                return True
    return False


def _row_scores(model: Regression) -> Array:
    """``(rows, predictors)``: the slope of each row's log likelihood in its linear predictors.

    For the quantile tau it is tau - 1(y < fitted).
    """
    if not isinstance(model.family, Quantile):
        return model.row_scores().T
    fitted = model.data.predict(model.params[None])[0].reshape(len(model.family.levels), -1)
    return model.family.levels - 1.0 * (model.data.y < fitted).T
