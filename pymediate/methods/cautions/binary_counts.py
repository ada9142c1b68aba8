"""A Poisson model of a 0/1 outcome, which is fitted for its risk ratios (Zou 2004).

It takes the variance to be p, where that is p (1 - p), so its own errors are too large.
"""

from __future__ import annotations

import numpy as np

from pymediate.design.sample import Sample
from pymediate.errors import Note


def is_binary_count(sample: Sample) -> bool:
    """With an offset the 0 or 1 is an event in a span of time, for which the model is right."""
    outcome = sample.outcome
    if outcome.family != "poisson" or sample.outcome_formula.terms.has_offset:
        return False
    return bool(np.isin(outcome.values, (0, 1)).all())


def binary_count_notes(sample: Sample, robust: bool) -> list[Note]:
    """For a fit whose errors are not resampled."""
    if not is_binary_count(sample):
        return []
    finding = f"{sample.outcome.name!r} is 0 or 1, so it varies less than its Poisson model says"
    if robust:
        return [Note(f"{finding}, and the errors are robust.")]
    text = (
        f"{finding}, and the intervals are too wide. Crossed groups allow no robust errors; use "
        "outcome_family='logit'."
    )
    return [Note(text, warn=True)]
