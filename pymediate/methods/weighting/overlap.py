"""Rows that nobody in the other arm can stand for, which weighting has to do without."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, Note, counted, listing
from pymediate.fitting.basis import Basis

_MOST_UNMATCHED = 0.05


def unmatched_notes(sample: Sample, arm: int, rows: Array, cause: str, remedy: str) -> list[Note]:
    """``rows`` marks the unmatched among the rows of ``arm``; more than a few are an error.

    Their share bounds the bias in SDs of the outcome, and a standard error is about 1 / sqrt(n).
    """
    if not rows.any():
        return []
    share = shares(sample.weights[sample.arm == arm]) @ rows
    text = (
        f"{cause}, so {counted(rows.sum(), 'row')} in the arm {sample.arm_name(arm)} "
        f"({share:.1%}) cannot be matched in the other"
    )
    if share > _MOST_UNMATCHED:
        raise MediationError(f"{text}, and the weights are not identified. {remedy}")
    if share * np.sqrt(len(rows)) > 0.5:
        return [Note(f"{text}. That may bias the effects. {remedy}", warn=True)]
    return [Note(f"{text}. They are too few to matter.")]


def lacking_notes(sample: Sample, arm: int, basis: Basis, along_null: Array) -> list[Note]:
    """For the other arm's rows that need a column which the model of ``arm`` had to drop."""
    cause = (
        f"{listing(basis.unidentified(along_null))} is constant or collinear in the arm "
        f"{sample.arm_name(arm)}"
    )
    remedy = "Merge rare levels, drop the term, or keep only levels that both arms have."
    return unmatched_notes(sample, 1 - arm, basis.undetermined(along_null), cause, remedy)
