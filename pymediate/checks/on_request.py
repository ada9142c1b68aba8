"""What a result computes on request, with the checks that belong to that request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pymediate.checks.catalogue import run_checks
from pymediate.checks.data import TextColumns
from pymediate.checks.requests import Counterpart, Ratios
from pymediate.checks.stored_columns import Varied
from pymediate.checks.weights import Weights
from pymediate.choices import column_names
from pymediate.design.sample import Sample
from pymediate.effects import counterpart
from pymediate.effects.engines import engine
from pymediate.effects.moderation import Moderation
from pymediate.effects.scales import Scaled
from pymediate.effects.weighted.balance import WeightTables
from pymediate.findings import Finding, issue_warnings
from pymediate.methods.analysis import Fit
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.weighting import Weighting
from pymediate.sensitivity.analysis import RhoAnalysis, analyse_rho
from pymediate.sensitivity.weights import sensitivity_table

_WEAK_BENCHMARK = "left out, so the benchmark looks far too weak"


def warn_of(fit: Fit, *subjects: object) -> list[Finding]:
    """Run their checks under the fit's own ``accept``, and issue the warnings."""
    accept = fit.first.setting.accept
    findings = [finding for subject in subjects for finding in run_checks(subject, accept)]
    issue_warnings(findings)
    return findings


def scaled(fit: Fit, scale: Any) -> Scaled:
    on_scale = Scaled.of(fit, scale)
    if on_scale.is_ratio:
        warn_of(fit, Ratios(fit.sample.outcome))
    return on_scale


def with_models(fit: Fit, member: str) -> Fit:
    """The fit, or its model-based counterpart if it has no model of the outcome for this."""
    if (modelled := counterpart.with_models(fit)) is not fit:
        what = (
            "the outcome given several mediators" if engine(fit) == "graph" else "the survival time"
        )
        warn_of(fit, Counterpart(fit, member, f"has no model of {what}"))
    return modelled


def with_settable_covariates(fit: Fit, member: str) -> Fit:
    """The fit, or its model-based counterpart if its own method cannot hold a covariate."""
    if (modelled := counterpart.with_settable_covariates(fit, member)) is not fit:
        warn_of(fit, Counterpart(fit, member, "cannot set a covariate"))
    return modelled


def moderation(fit: Fit, covariate: str) -> Moderation:
    moderated = Moderation(fit, covariate)
    warn_of(fit, Varied(fit.sample, [covariate], "changed, so the moderation can be wrong"))
    return moderated


def rho_analysis(fit: Fit, rho: Any, benchmarks: Sequence[str]) -> RhoAnalysis:
    analysis = analyse_rho(fit, rho, benchmarks)
    left_out = Varied(fit.sample, list(analysis.benchmarks.index), _WEAK_BENCHMARK)
    return replace(analysis, findings=warn_of(fit, analysis, left_out))


def weight_sensitivity(fit: Fit, omitted: Sequence[str], benchmarks: Sequence[str]) -> pd.DataFrame:
    """A covariate that is added to the weights is checked as one in the formulas would be."""
    WeightTables(fit, "weight_sensitivity()")  # which refuses a fit that has no weights
    assert isinstance(fit.method, WeightingMethod)
    source = fit.sample.data.source
    names = [name for name in column_names("omitted", omitted) if name in source.columns]
    warn_of(fit, TextColumns.of({name: source[name] for name in names}))

    def refuse_unmatched(sample: Sample, weighting: Weighting) -> None:
        setting = fit.first.setting
        run_checks(Weights(sample, fit.method, setting, [weighting]), setting.accept)

    table = sensitivity_table(fit, fit.method, omitted, benchmarks, refuse_unmatched)
    used = table.index[table["kind"] == "benchmark"].unique("covariate")
    warn_of(fit, Varied(fit.sample, list(used), _WEAK_BENCHMARK))
    return table
