"""The lines at the head of a summary: what was analysed, and how."""

from __future__ import annotations

from collections.abc import Sequence

from pymediate.choices import Role
from pymediate.design.equations import Equation
from pymediate.design.response import BINARY
from pymediate.design.sample import Sample
from pymediate.errors import percent
from pymediate.inference.clusters import cluster_count, clustering
from pymediate.inference.plan import DRAWN, RESAMPLED
from pymediate.inference.uncertainty import Draws
from pymediate.labels import Labels
from pymediate.methods.analysis import Analysis, Fit
from pymediate.report.text import survival
from pymediate.report.text.descriptions import description
from pymediate.report.text.wording import (
    arm_sizes,
    arrangement,
    contrast,
    contrast_values,
    held_at,
    quantity,
    standard_units,
)

_MOST_COVARIATES, _MOST_DESCRIBED = 30, 8


def summary_header(
    fit: Fit, component: int | None, scale: str = "difference", for_paper: bool = False
) -> dict[str, str]:
    first, sample, labels = fit.first, fit.sample, fit.labels
    control, treated = contrast_values(sample)
    method = labels.method(fit.method.name, fit.method.describe())
    if first.reason and not for_paper:
        method += f", because {first.reason}"
    treatment = labels.column(sample.treatment)
    lines = {
        "Treatment": f"{treatment}: {treated} (treated) against {control} (control)",
        **_mediators(first),
        "Outcome": _variable(first, sample.formulas.outcome),
        **survival.header_lines(sample, labels),
        "Covariates": _covariates(fit),
        "Scale": _scale(first, component, scale),
        "Held at": held_at(sample, labels),
        "Observations" if for_paper else "Rows": _rows(sample, labels),
        "Method": method,
        "Intervals": _intervals(fit, for_paper),
        "Few units": _few_units(fit),
        **description(fit.method).header_lines(first),
    }
    if "Weights" in lines and len(fit.analyses) > 1:
        lines["Weights"] += " (first imputation)"
    if for_paper:  # its lines run on in one paragraph, where a second colon would confuse
        lines["Treatment"] = f"{treatment}, {contrast(sample)}"
    return {key: value for key, value in lines.items() if value}


def _scale(analysis: Analysis, component: int | None, scale: str) -> str:
    what = quantity(analysis, component)
    if scale == "hazard_ratio":
        return "marginal ratios of the cumulative hazard"
    if scale == "odds_ratio" and analysis.sample.outcome.companions:
        return f"marginal odds ratios of {what}"
    if scale == "odds_ratio":
        return f"marginal ratios of {what.replace('the probability', 'the odds', 1)}"
    if scale == "standardized":
        return f"differences in {what}, {standard_units(analysis)}"
    return f"ratios of {what}" if scale == "ratio" else f"differences in {what}"


def _covariates(fit: Fit) -> str:
    covariates = fit.sample.formulas.pretreatment_terms(*fit.method.post_treatment).variables
    shown = [fit.labels.column(name) for name in covariates[:_MOST_COVARIATES]]
    if len(covariates) > _MOST_COVARIATES:
        shown.append(f"and {len(covariates) - _MOST_COVARIATES} more")
    return ", ".join(shown) or "none"


def _intervals(fit: Fit, for_paper: bool) -> str:
    plan, sample, imputations = fit.first.plan, fit.sample, len(fit.analyses)
    kind = description(fit.method).describe_inference(plan.kind)
    if imputations > 1 and plan.kind in RESAMPLED:
        kind = "bootstrap errors"
    parts = [percent(fit.level), kind]
    if grouping := clustering(sample, plan):
        name = fit.labels.column(grouping.column)
        parts.append(f"clustered by {name} ({cluster_count(sample):,} groups)")
    elif plan.robust and plan.kind in ("quasi_bayes", "delta"):
        parts.append("heteroskedasticity-robust")
    if plan.kind in DRAWN:
        drawn = [a.uncertainty for a in fit.analyses if isinstance(a.uncertainty, Draws)]
        parts.append(f"{plan.draws:,} draws")
        if failed := sum(int((~part.succeeded).sum()) for part in drawn):
            parts[-1] += f" ({failed:,} failed)"
        if not for_paper:
            parts.append(f"seed {plan.seed}")
    if imputations > 1:
        parts.append(f"pooled over {imputations} imputations by Rubin's rules")
    return ", ".join(parts)


def _few_units(fit: Fit) -> str:
    if (freedom := fit.corrected_freedom) is None:
        return ""
    return f"intervals widened for leverage, with as few as {freedom:.1f} degrees of freedom"


def _rows(sample: Sample, labels: Labels) -> str:
    text = f"{len(sample):,}"
    if len(sample) < len(sample.data.source):
        text += f" of {len(sample.data.source):,}"
    text += arm_sizes(sample)
    if sample.sampling.weight_column:
        text += f", weighted by {labels.column(sample.sampling.weight_column)}"
    return text


def _variable(analysis: Analysis, equation: Equation) -> str:
    sample, response = analysis.sample, equation.response
    role: Role = "outcome" if equation is sample.formulas.outcome else "mediator"
    text, family = analysis.setting.labels.column(response.name), response.family
    if role == "outcome" and analysis.setting.quantile is not None:
        family = "quantile regression"
    if description(analysis.method).has_family(role):
        text += f" ({family.replace('_', ' ')})"
    if role == "mediator" and family in BINARY:
        baseline, other = (sample.data.label(response.name, level) for level in response.levels)
        text += f": {other} against {baseline}"
    return text


def _mediators(analysis: Analysis) -> dict[str, str]:
    sample = analysis.sample

    def listed(equations: Sequence[Equation]) -> str:
        if len(equations) > _MOST_DESCRIBED:
            return ", ".join(analysis.setting.labels.column(e.response.name) for e in equations)
        return "; ".join(_variable(analysis, equation) for equation in equations)

    if len(sample.formulas.mediators) == 1:
        return {
            "Mediator": listed(sample.formulas.mediators),
            "Post-treatment": listed(sample.formulas.confounders),
        }
    return {
        "Mediators": listed(sample.formulas.mediators),
        "Order": arrangement(sample, analysis.setting.labels),
    }
