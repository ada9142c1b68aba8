"""Covariates that stand in the wrong formula, or should stand in none."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import or_

from pymediate.design.associations import associated, treatment_column
from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.methods.analysis import Analysis
from pymediate.methods.cautions.stored_products import stored_product_cautions

_FALSE_ALARMS = 0.005


def covariate_cautions(analysis: Analysis) -> list[Note]:
    sample, method, randomized = analysis.sample, analysis.method, analysis.setting.randomized
    later = method.post_treatment
    covariates, each = sample.pretreatment_terms(*later).variables, sample.each_mediator()
    if randomized:
        suspects, before = covariates, Terms.of([])
    else:
        # Without randomization a covariate may differ by arm because it is a confounder.
        # A formula's right side is as written, before any default added to it.
        written = {
            name for equation in sample.modelled for name in variables(equation.formula.right)
        }
        suspects = tuple(name for name in covariates if name not in written)
        given = reduce(or_, (equation.formula.terms for equation in sample.modelled))
        before = given.without(*sample.causes, *suspects)
    stored = {product.column for product in sample.stored_products}
    suspects = tuple(name for name in suspects if name not in stored)
    moved = associated(sample, treatment_column(sample), suspects, before, _FALSE_ALARMS)
    notes = stored_product_cautions(analysis)
    for own in each:
        left_out, given = own.left_out_covariates(*later), own.mediator_formula.terms
        by_arm = moved
        if sample.is_graph and not randomized:  # another mediator's formula may hold them
            before = given.without(*sample.causes)
            by_arm = associated(sample, treatment_column(sample), left_out, before, _FALSE_ALARMS)
        harms = {name: method.harm_of_leaving_out(own, name, name in by_arm) for name in left_out}
        needed, alarms = [name for name in left_out if harms[name]], _FALSE_ALARMS / len(each)
        if missed := associated(own, own.mediator.indicators(), needed, given, alarms):
            notes.append(Note(_missed(own, missed, harms[missed[0]]), warn=True))
        # Unless it was randomized, a treatment that does not evidently go with one still may.
        doubtful = [] if randomized else [name for name in left_out if not harms[name]]
        doubtful = [name for name in doubtful if method.harm_of_leaving_out(own, name, True)]
        if missed := associated(own, own.mediator.indicators(), doubtful, given, alarms):
            harm = f"the effects are right only if it is unrelated to {sample.treatment!r}"
            notes.append(Note(_missed(own, missed, harm)))
        notes += _missed_terms(own, analysis, alarms)
    if moved:
        notes.append(Note(_moved(sample, moved, randomized), warn=randomized))
    return notes


def _missed_terms(sample: Sample, analysis: Analysis, alarms: float) -> list[Note]:
    """Of covariates that the mediator formula holds in a plainer form, as X for I(X^2)."""
    given = sample.mediator_formula.terms
    further = sample.covariate_terms(sample.outcome_formula.terms, *analysis.method.post_treatment)
    further = replace(further, items=tuple(t for t in further.items if t not in given.items))
    names = [name for name in further.variables if name in given.variables]
    names = associated(sample, sample.mediator.indicators(), names, given, alarms)
    names = [name for name in names if name in given.variables]
    by_arm = [] if analysis.setting.randomized else names
    by_arm = associated(
        sample, treatment_column(sample), by_arm, given.without(*sample.causes), alarms
    )
    for name in names:
        if harm := analysis.method.harm_of_leaving_out(sample, name, name in by_arm):
            text = (
                f"The outcome formula has terms in {name!r} that predict the mediator "
                f"{sample.mediator.name!r} and that its formula lacks, so {harm}. Add them to it."
            )
            return [Note(text, warn=True)]
    return []


def _missed(sample: Sample, names: list[str], harm: str) -> str:
    mediator, held, needed = sample.mediator.name, "the outcome formula", "the mediator formula"
    if sample.is_graph:
        held, needed = "other formulas", f"the formula of {mediator!r}"
    return (
        f"{listing(names)} predicts the mediator {mediator!r} but stands only in {held}, so "
        f"{harm}. If it was measured before the treatment, add it to {needed}; if it was "
        "computed from the treatment or a mediator, write that term in its place."
    )


def _moved(sample: Sample, names: list[str], randomized: bool) -> str:
    remedy = "make it one of the mediators"
    if len(sample.mediators) == 1:
        remedy = (
            f"model it with Simulation(post_treatment=['{names[0]} ~ {sample.treatment} + ...']), "
            "or name it in RMPW(post_treatment=[...])"
        )
    consequence = (
        f"If {sample.treatment} affects it, 'Total effect' is not the total, since what runs "
        "through it is left out: remove it from the formulas, or, if it also confounds mediator "
        f"and outcome, {remedy}."
    )
    if randomized:
        return (
            f"{listing(names)} goes with the randomized {sample.treatment!r} far beyond chance. If "
            "it was fixed beforehand, as a block with its own share treated is, keep it and leave "
            f"out randomized=True. {consequence}"
        )
    return (
        f"{listing(names)} goes with {sample.treatment!r}, and stands only in the outcome "
        f"formula. {consequence}"
    )
