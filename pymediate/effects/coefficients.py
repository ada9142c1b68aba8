"""The coefficients of a fit's regressions, with the fit's own kind of uncertainty.

A model is fitted in an orthogonal basis, with parameters theta. Its coefficients on the user's
columns are beta = A theta, where A is ``to_original``, and their influence is A times theta's.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.survival import Survival
from pymediate.fitting.multilevel.absorbed import Absorbed
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.effects import as_frame
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.regressions.outcomes import is_stratum

# Under separation, a coefficient is infinite if more than this share of it is divergence.
_RUNAWAY_SHARE = 0.1


class Coefficients(ModelStatistic):
    """The vector holds each model's coefficients on the user's own columns, in turn."""

    models: Sequence[Regression]

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis.sample)
        self.conditional = analysis.conditional_estimator is not None
        self.models = list(analysis.estimator.regressions)
        shown = [_shown(model, analysis.sample) for model in self.models]
        self.names = [
            (model.label, term)
            for model, terms in zip(self.models, shown, strict=True)
            for term in terms
        ]
        self._maps = [
            model.to_original[list(terms.values())].T
            for model, terms in zip(self.models, shown, strict=True)
        ]

    @property
    def follows_models(self) -> bool:
        return True  # even those of a fit that weights

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        return np.hstack(
            [theta @ mapping for theta, mapping in zip(params, self._maps, strict=True)]
        )

    def influence(self, naive: bool = False) -> Array:
        parts = []
        for model, mapping in zip(self.models, self._maps, strict=True):
            parts.append(np.zeros((len(self.weights), mapping.shape[1])))
            parts[-1][model.members] = model.influence(slice(None)) @ mapping
        return np.hstack(parts)

    def runaway(self) -> Array:
        """How far each coefficient ran off towards infinity, where a model is at its limit."""
        moves = [m.separation.runaway if m.separation else 0 * m.params for m in self.models]
        return self.evaluate([move[None] for move in moves], None)[0]


def _shown(model: Regression, sample: Sample) -> dict[str, int]:
    """Each term's place among the parameters, without a smooth's penalized terms or a scale."""
    family, columns = model.family, model.basis.kept_columns
    levels = {e.response.name: e.response.levels for e in sample.formulas.equations}.get(
        model.response, ()
    )
    if family.predictors > 1 and not family.categories:
        return {}  # the many quantile regressions behind a marginal quantile
    is_baseline = isinstance(model, Absorbed) or isinstance(family, Survival)
    prefixes = [f"{level}: " for level in levels[1:]] if family.predictors > 1 else [""]
    places = {
        prefix + column.name: k * len(columns) + j
        for k, prefix in enumerate(prefixes)
        for j, column in enumerate(columns)
        if not column.penalty and not (is_baseline and (is_stratum(column) or not column.variables))
    }
    if not family.has_intercept:
        for k, (below, above) in enumerate(pairwise(levels)):
            places[f"{below} | {above}"] = len(columns) + k
    return places


def coefficient_table(fit: Fit) -> pd.DataFrame:
    if not fit.first.estimator.regressions:
        raise MediationError(
            "This fit holds no regression with coefficients to show. Learners have none, and "
            "models with an intercept for each site are not kept."
        )
    first, *others = (Coefficients(analysis) for analysis in fit.analyses)
    if any(other.names != first.names for other in others):
        raise MediationError(
            "The imputations' models dropped different terms, so their coefficients cannot be "
            "pooled. Merge rare levels."
        )
    index = pd.MultiIndex.from_tuples(first.names, names=["model", "term"])
    frame = as_frame(fit.derived(Coefficients).table(lambda values: values, fit.level), index)
    runaway = first.runaway()
    is_infinite = np.abs(runaway) > _RUNAWAY_SHARE * np.abs(first.estimate)
    frame.loc[is_infinite] = np.nan
    frame.loc[is_infinite, "estimate"] = np.copysign(np.inf, runaway[is_infinite])
    return frame
