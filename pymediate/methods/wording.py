"""The sentences of a summary that every method shares."""

from __future__ import annotations

import re

import pandas as pd

from pymediate.choices import Role
from pymediate.design.response import BINARY, Response
from pymediate.design.sample import Sample
from pymediate.errors import Note, counted, percent
from pymediate.inference.plan import DRAWN, RESAMPLED
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.uncertainty import Draws
from pymediate.methods.analysis import Analysis, Fit


def quantity(analysis: Analysis, component: int | None) -> str:
    """What the effects are differences in; ``component`` None stands for every category."""
    outcome = analysis.sample.outcome
    if outcome.components and component is None:
        return f"the probability of each category of {outcome.name}"
    if outcome.categorical:
        level = outcome.levels[1 if outcome.family in BINARY else component or 0]
        return f"the probability that {outcome.name} = {analysis.sample.label(outcome.name, level)}"
    return f"the {analysis.method.quantity(analysis.setting)} of {outcome.name}"


def axis_label(analysis: Analysis, component: int | None) -> str:
    outcome = analysis.sample.outcome
    if outcome.categorical:
        return f"Effect on {quantity(analysis, component)}"
    return f"Effect on {outcome.name}"


def _intervals(fit: Fit) -> str:
    plan, sample, imputations = fit.first.plan, fit.sample, len(fit.analyses)
    kind = fit.method.describe_inference(plan.kind)
    if imputations > 1 and plan.kind in RESAMPLED:
        kind = "bootstrap errors"
    parts = [percent(fit.level), kind]
    if grouping := sample.cluster or sample.site:
        parts.append(f"clustered by {grouping.column} ({cluster_count(sample):,} groups)")
    elif plan.robust and plan.kind in ("quasi_bayes", "delta"):
        parts.append("heteroskedasticity-robust")
    if plan.kind in DRAWN:
        drawn = [a.uncertainty for a in fit.analyses if isinstance(a.uncertainty, Draws)]
        draws = f"{plan.draws:,} draws"
        if failed := sum(int((~part.succeeded).sum()) for part in drawn):
            draws += f" ({failed:,} failed)"
        parts += [draws, f"seed {plan.seed}"]
    if imputations > 1:
        parts.append(f"pooled over {imputations} imputations by Rubin's rules")
    return ", ".join(parts)


def _rows(sample: Sample) -> str:
    text = f"{len(sample):,}"
    if len(sample) < len(sample.source):
        text += f" of {len(sample.source):,}"
    if sample.has_arms and sample.treatment_values == 2:
        text += f" ({(sample.arm == 1).sum():,} treated, {(sample.arm == 0).sum():,} control)"
    if sample.weight_column:
        text += f", weighted by {sample.weight_column}"
    return text


def _variable(analysis: Analysis, role: Role) -> str:
    sample = analysis.sample
    response = sample.equation(role).response
    text, family = response.name, response.family
    if role == "outcome" and analysis.setting.quantile is not None:
        family = "quantile regression"
    if analysis.method.has_family(role):
        text += f" ({family})"
    if role == "mediator" and family in BINARY:
        baseline, other = (sample.label(response.name, level) for level in response.levels)
        text += f": {other} against {baseline}"
    return text


def facts(fit: Fit, component: int | None) -> dict[str, str]:
    first, sample, method = fit.first, fit.sample, fit.method.describe()
    control, treated = (sample.label(sample.treatment, value) for value in sample.contrast)
    found = {
        "Treatment": f"{sample.treatment}: {treated} (treated) against {control} (control)",
        "Mediator": _variable(first, "mediator"),
        "Outcome": _variable(first, "outcome"),
        "Scale": f"differences in {quantity(first, component)}",
        "Held at": ", ".join(f"{name} = {sample.label(name, v)}" for name, v in sample.at.items()),
        "Rows": _rows(sample),
        "Method": f"{method}, because {first.reason}" if first.reason else method,
        "Intervals": _intervals(fit),
    }
    return {key: value for key, value in found.items() if value}


def reading(sample: Sample, by_arm: bool) -> str:
    mediator = sample.mediator.name
    text = (
        f"The ACME (average causal mediation effect) is the part of the effect that runs through "
        f"{mediator}; the ADE (average direct effect) is the rest."
    )
    if by_arm:
        text += (
            f" In brackets is the arm at which the treatment (for the ACME) or {mediator} (for "
            "the ADE) is held: ACME (treated) + ADE (control) = total."
        )
    return text


def assumption(analysis: Analysis) -> str:
    """The method's assumption, with the call that probes it."""
    text = analysis.method.assumption(analysis.sample, analysis.setting)
    if probe := analysis.method.probe(analysis.sample, analysis.setting):
        text += f" The data cannot confirm this; {probe} shows how much it matters."
    return text


def proportion_caveat(effects: pd.DataFrame) -> str:
    total = effects.loc["total"]
    indirect, direct = (
        ("acme", "ade") if "acme" in effects.index else ("acme_treated", "ade_control")
    )
    pairs = [(indirect, direct), ("acme_treated", "ade_control"), ("acme_control", "ade_treated")]
    estimate = effects["estimate"]
    reasons = []
    if total["estimate"] == 0:
        return "The proportion mediated is undefined, because the total effect is exactly zero."
    if total["conf_low"] <= 0 <= total["conf_high"]:
        reasons.append("the total effect cannot be told from zero")
    if any(a in estimate and estimate[a] * estimate[b] < 0 for a, b in pairs):
        reasons.append("the indirect and direct effects have opposite signs")
    share = effects.loc["prop_mediated" if "acme" in effects.index else "prop_mediated_treated"]
    if not reasons and (share["conf_low"] < 0 or share["conf_high"] > 1):
        reasons.append("its interval leaves the range from 0 to 1")
    if not reasons:
        return ""
    return (
        f"The proportion mediated means little here: {', and '.join(reasons)}. Report the ACME "
        "and the ADE instead."
    )


def ratio_caveats(outcome: Response) -> list[Note]:
    """A warning if the outcome's name says that it is a logarithm."""
    if outcome.categorical or not re.search(r"(?i)(\b|_)(log(1p|2|10)?|ln)(\b|_)", outcome.name):
        return []
    text = (
        f"{outcome.name!r} is a logarithm, so these are ratios of mean logs, which change with the "
        "outcome's unit. For ratios of geometric means, undo the log on the estimates and limits "
        "of scale='difference', with np.exp for a natural log."
    )
    return [Note(text, warn=True)]


def imputation_note(count: int) -> str:
    return (
        f"FMI is the fraction of missing information, from {counted(count, 'imputation')}. As a "
        "rule of thumb, use at least 100 times the largest FMI."
    )
