"""A fit's regressions as statsmodels results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pymediate.choices import Role
from pymediate.design.formula.terms import Terms
from pymediate.design.new_rows import NewRows
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Analysis
from pymediate.methods.simulation.marginal_quantile import MarginalQuantile


def export_model(analysis: Analysis, role: Role) -> Any:
    """The mediator's or the outcome's model; under weighting, the mediator's in each arm.

    None where the fit has none, or statsmodels has no such model.
    """
    sample, estimator = analysis.sample, analysis.estimator
    model, terms = estimator.model(role), analysis.method.model_terms(sample, role)
    by_arm = estimator.weighting and estimator.weighting.mediator
    if role == "mediator" and model is None and by_arm:
        name = sample.treatment
        return {
            sample.data.label(name, value): _export(
                analysis, by_arm.models[piece.model], terms, {name: value}
            )
            for value, piece in zip(sample.contrast, by_arm.own, strict=True)
        }
    not_in_statsmodels = sample.outcome.timed or isinstance(estimator, MarginalQuantile)
    if type(model) is not Regression or (role == "outcome" and not_in_statsmodels):
        return None
    return _export(analysis, model, terms, {})


def export_treatment_model(analysis: Analysis) -> Any:
    weighting = analysis.estimator.weighting
    if weighting is None or weighting.treatment is None:
        return None
    terms = analysis.sample.formulas.treatment_terms(*analysis.method.post_treatment)
    return _export(analysis, weighting.treatment, terms, {})


def _export(analysis: Analysis, model: Regression, terms: Terms, held: Mapping[str, Any]) -> Any:
    """The result predicts with the variables ``held`` set."""
    from pymediate.fitting.export.results import to_statsmodels  # slow to import

    new_rows = NewRows(analysis.sample, terms, held)
    return to_statsmodels(model, analysis.sample, analysis.plan.robust, new_rows)
