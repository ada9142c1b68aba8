"""Covariates that stand in the wrong formula, or should stand in none."""

from __future__ import annotations

from pymediate.design.associations import associated, treatment_column
from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.methods.analysis import Analysis

_FALSE_ALARMS = 0.005


def covariate_cautions(analysis: Analysis) -> list[Note]:
    sample, method, randomized = analysis.sample, analysis.method, analysis.setting.randomized
    later = method.post_treatment
    left_out, given = sample.left_out_covariates(*later), sample.mediator_formula.terms
    if randomized:
        suspects, before = sample.pretreatment_terms(*later).variables, Terms.of([])
    else:
        # Without randomization a covariate may differ by arm because it is a confounder.
        written = variables(sample.mediator_formula.right)  # before any default added to it
        suspects = tuple(n for n in sample.pretreatment_terms(*later).variables if n not in written)
        before = given.without(sample.treatment, *suspects)
    moved = associated(sample, treatment_column(sample), suspects, before, _FALSE_ALARMS)
    harms = {name: method.harm_of_leaving_out(sample, name, name in moved) for name in left_out}
    needed = [name for name in left_out if harms[name]]
    missed = associated(sample, sample.mediator.indicators(), needed, given, _FALSE_ALARMS)
    notes = []
    if missed:
        notes.append(Note(_missed(sample, missed, harms[missed[0]]), warn=True))
    if moved:
        notes.append(Note(_moved(sample, moved, randomized), warn=randomized))
    return notes


def _missed(sample: Sample, names: list[str], harm: str) -> str:
    return (
        f"{listing(names)} predicts the mediator {sample.mediator.name!r} but stands only in the "
        f"outcome formula, so {harm}. If it was measured before the treatment, add it to the "
        "mediator formula."
    )


def _moved(sample: Sample, names: list[str], randomized: bool) -> str:
    consequence = (
        f"If {sample.treatment} affects it, 'Total effect' is not the total, since what runs "
        "through it is left out: remove it from the formulas, or, if it also confounds mediator "
        "and outcome, name it in RMPW(post_treatment=[...])."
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
