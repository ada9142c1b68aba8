"""Confounders that a mediator's formula holds and the outcome's lacks."""

from __future__ import annotations

import numpy as np

from pymediate.design.associations import associated, treatment_column
from pymediate.design.formula.names import readable
from pymediate.design.formula.terms import term_text, term_variables
from pymediate.design.sample import Sample
from pymediate.errors import Note, listing
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression

_FALSE_ALARMS = 0.005


def unadjusted_cautions(sample: Sample, outcome: Regression) -> list[Note]:
    """Terms that predict both what the outcome's model leaves over, and one of the causes."""
    given = sample.outcome_formula.terms
    held = {frozenset(term.factors) for term in given.items}
    covariates = sample.covariate_terms(sample.terms).items
    absent = [term for term in covariates if frozenset(term.factors) not in held]
    names = list(dict.fromkeys(name for term in absent for name in term_variables(term)))
    if not names:
        return []
    has_scores = not isinstance(outcome.family, Quantile)
    left_over = outcome.row_scores().T if has_scores else outcome.data.y[:, None]
    names = associated(sample, left_over, names, given, _FALSE_ALARMS)
    causes = [treatment_column(sample), *(one.response.indicators() for one in sample.modelled)]
    before = given.without(*sample.causes)
    names = associated(sample, np.hstack(causes), names, before, _FALSE_ALARMS)
    terms = [readable(term_text(t)) for t in absent if set(term_variables(t)) & set(names)]
    if not terms:
        return []
    text = (
        f"The outcome formula leaves out {listing(terms)}, which predicts {sample.outcome.name!r} "
        "as well as the treatment or a mediator, so the effects can be biased. A covariate of "
        "the mediator formula is not adjusted for in the outcome's: add it there too."
    )
    return [Note(text, warn=True)]
