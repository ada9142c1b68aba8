"""Which of an analysis's models a user gets as statsmodels results."""

from __future__ import annotations

from typing import Any

from pymediate.design.formula import Terms
from pymediate.design.new_rows import NewRows
from pymediate.estimators.weighting import RegressionWeighting
from pymediate.families.regression import Regression
from pymediate.options import RMPW, InstrumentalVariable
from pymediate.results.analysis import Analysis


def export_model(analysis: Analysis, role: str) -> Any:
    """One result, a dict of them by arm, or None."""
    from pymediate.families.export import to_statsmodels  # statsmodels is slow to import

    sample = analysis.sample

    def export(model: Regression, held: dict[str, Any]) -> Any:
        new_rows = NewRows(sample, _terms(analysis, role), held)
        return to_statsmodels(model, sample, analysis.plan.robust, new_rows)

    if model := getattr(analysis.estimator, f"{role}_model", None):
        several_quantiles = model.family.name == "quantile" and model.family.predictors > 1
        return None if several_quantiles else export(model, {})
    weighting = getattr(analysis.weighting, "pooled", analysis.weighting)
    if role == "outcome" or not isinstance(weighting, RegressionWeighting):
        return None
    models, treatment = weighting.mediator.models, sample.treatment
    return {
        sample.label(treatment, value): export(models[piece.model], {treatment: value})
        for value, piece in zip(sample.contrast, weighting.mediator.own, strict=True)
    }


def _terms(analysis: Analysis, role: str) -> Terms:
    """The terms that the model was fitted to."""
    sample, method = analysis.sample, analysis.method
    first, second = sample.mediator_formula.terms, sample.outcome_formula.terms
    if role == "mediator":
        later = method.post_treatment if isinstance(method, RMPW) else ()
        added = [name for name in later if name not in first.variables]
        return first | Terms.of(added) if later else first
    if isinstance(method, InstrumentalVariable):
        return second.without(sample.mediator.column) | first.without_offsets()
    return second
