"""One method run on one sample: everything a result keeps."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.estimators.statistic import Statistic
from pymediate.estimators.weighting import Weighting
from pymediate.inference.plan import Plan
from pymediate.inference.quantify import pool, quantify
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.uncertainty import Single, Uncertainty
from pymediate.options import Method

_FIGURES = re.compile(r"(?<= )\d[\d,.]*")


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    method: Method
    reason: str
    randomized: bool
    quantile: float | None
    estimator: Statistic
    plan: Plan
    uncertainty: Single
    notes: tuple[Note, ...]

    @property
    def weighting(self) -> Weighting | None:
        return getattr(self.estimator, "weighting", None)

    @property
    def residual_freedom(self) -> float:
        """The complete-data degrees of freedom, for pooling imputations."""
        if clusters := cluster_count(self.sample):
            return clusters - 1
        model = getattr(self.estimator, "outcome_model", None)
        used = model.data.rows.width if model else len(self.sample.outcome_formula.terms.items)
        return max(len(self.sample) - used, 1)


def pooled(analyses: Sequence[Analysis], members: Sequence[Single]) -> Uncertainty:
    """One uncertainty from one for each imputation."""
    return pool(members, min(analysis.residual_freedom for analysis in analyses))


def pooled_notes(analyses: Sequence[Analysis]) -> list[Note]:
    """Every imputation's notes; of those that differ only in their figures, the first."""
    found = dict.fromkeys(analyses[0].notes)
    seen = {_FIGURES.sub("", note.text) for note in found}
    for note in (note for analysis in analyses[1:] for note in analysis.notes):
        if (wording := _FIGURES.sub("", note.text)) not in seen:
            found[note] = None
            seen.add(wording)
    return list(found)


def derived(
    analyses: Sequence[Analysis], statistic: Callable[[Analysis], Statistic]
) -> Uncertainty:
    """Another statistic of the same fit, with the fit's own kind of uncertainty and its draws."""
    return pooled(analyses, [quantify(statistic(a), a.sample, a.plan) for a in analyses])


def four_means(uncertainty: Uncertainty, component: int) -> Uncertainty:
    return uncertainty.take(4 * component + np.arange(4))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames of several imputations under an outer index level."""
    if len(frames) == 1:
        return frames[0]
    return pd.concat(dict(enumerate(frames, start=1)), names=["imputation"])


def averaged(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The numbers averaged over imputations; the words are the first's."""
    numeric = frames[0].select_dtypes("number").columns
    means = np.mean([frame.reindex(frames[0].index)[numeric] for frame in frames], axis=0)
    return frames[0].assign(**dict(zip(numeric, means.T, strict=True)))
