"""Covariates that stand in the wrong formula, or should stand in none."""

from __future__ import annotations

from pymediate.design.associations import associated, treatment_column
from pymediate.design.formula import Terms
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.options import RMPW, Method, Multisite, Simulation

_FALSE_ALARMS = 0.005


def covariate_cautions(sample: Sample, method: Method, randomized: bool) -> list[Note]:
    later = method.post_treatment if isinstance(method, RMPW) else ()
    left_out, given = sample.left_out_covariates(*later), sample.mediator_formula.terms
    if randomized:
        suspects, before = sample.pretreatment_terms(*later).variables, Terms.of([])
    else:
        # Without randomization a covariate may differ by arm because it is a confounder.
        suspects, before = left_out, given.without(sample.treatment)
    moved = associated(sample, treatment_column(sample), suspects, before, _FALSE_ALARMS)
    needed = [name for name in left_out if _needs(sample, method, name, name in moved)]
    missed = associated(sample, sample.mediator.indicators(), needed, given, _FALSE_ALARMS)
    notes = []
    if missed:
        notes.append(Note(_missed(sample, method, missed), warn=True))
    if moved:
        notes.append(Note(_moved(sample, moved, randomized), warn=randomized))
    return notes


def _needs(sample: Sample, method: Method, name: str, differs_by_arm: bool) -> bool:
    """Whether the effects are biased if this predicts the mediator and its formula lacks it."""
    if isinstance(method, Simulation):
        linear = sample.outcome.family == "gaussian"
        moderates = name in sample.outcome_formula.terms.partners(sample.mediator.column)
        return differs_by_arm or moderates or not linear
    return isinstance(method, RMPW) or (isinstance(method, Multisite) and not method._calibrated)


def _missed(sample: Sample, method: Method, names: list[str]) -> str:
    harm = "the effects can be biased"
    if not isinstance(method, Simulation):
        harm = "the weights do not remove its confounding, and the effects are biased"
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
            f"{listing(names)} goes with the randomized {sample.treatment!r} far beyond chance. "
            f"{consequence} If the chance of treatment depended on it, leave out randomized=True."
        )
    return (
        f"{listing(names)} goes with {sample.treatment!r}, and stands only in the outcome "
        f"formula. {consequence}"
    )
