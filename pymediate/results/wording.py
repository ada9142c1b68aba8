"""The sentences of a summary."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymediate.design.response import BINARY
from pymediate.errors import Note, counted, listing
from pymediate.inference.plan import DRAWN, RESAMPLED
from pymediate.inference.sandwich import cluster_count
from pymediate.inference.uncertainty import Draws, Estimates
from pymediate.options import RMPW, InstrumentalVariable, MultiplyRobust, Multisite, Simulation
from pymediate.report.numbers import format_p, formatter, percent
from pymediate.results.analysis import Analysis
from pymediate.results.effects import PROPORTIONS

SITE_TESTS = (
    "For a between-site variance, p is the resampling test that it is zero. The chi-square test "
    "needs large sites, and rejects far too often in small ones."
)
_INFERENCES = {
    "quasi_bayes": "quasi-Bayesian",
    "bootstrap": "percentile bootstrap",
    "bca": "BCa bootstrap",
    "delta": "delta method",
    "two_step": "two-step errors, which allow for estimating the weights",
    "naive": "naive errors, which take the weights as known",
}


def quantity(analysis: Analysis, component: int | None) -> str:
    """What the effects are differences in; ``component`` None stands for every category."""
    outcome = analysis.sample.outcome
    if outcome.components and component is None:
        return f"the probability of each category of {outcome.name}"
    if outcome.categorical:
        level = outcome.levels[1 if outcome.family in BINARY else component or 0]
        return f"the probability that {outcome.name} = {analysis.sample.label(outcome.name, level)}"
    if analysis.quantile is not None and isinstance(analysis.method, Simulation):
        return (
            f"the {analysis.method.quantile_type} {analysis.quantile:g} quantile of {outcome.name}"
        )
    return f"the mean of {outcome.name}"


def axis_label(analysis: Analysis, component: int | None) -> str:
    outcome = analysis.sample.outcome
    if outcome.categorical:
        return f"Effect on {quantity(analysis, component)}"
    return f"Effect on {outcome.name}"


def _method(analysis: Analysis) -> str:
    method = analysis.method
    if isinstance(method, RMPW):
        details = [
            "two-way decomposition" * (method.decomposition == "two_way"),
            f"{method.strata} {method.stratification} strata on each score" * bool(method.strata),
            f"{method.treatment_strata} treatment strata" * bool(method.treatment_strata),
            f"trimmed at {method.trim}" * bool(method.trim),
        ]
        name = ", ".join(["rmpw (weighting)", *filter(None, details)])
    elif isinstance(method, Multisite):
        propensity = "pooled" if method.propensity == "auto" else method.propensity
        details = [f"{propensity} propensity, {method.variance} variance"]
        if method._calibrated:
            details = ["calibrated to each site's mediator"]
        name = f"multisite weighting ({method.weighting} site weights, {details[0]})"
    elif isinstance(method, MultiplyRobust):
        name = "multiply robust" + f", learners cross-fitted in {method.folds} folds" * (
            method.learner is not None
        )
    else:
        name = (
            "simulation (model-based)"
            if isinstance(method, Simulation)
            else "iv (the treatment as instrument)"
        )
    return f"{name}, because {analysis.reason}" if analysis.reason else name


def _intervals(analyses: Sequence[Analysis], level: float) -> str:
    first = analyses[0]
    plan, sample = first.plan, first.sample
    parts = [percent(level), _INFERENCES[plan.kind]]
    if len(analyses) > 1 and plan.kind in RESAMPLED:
        parts[1] = "bootstrap errors"
    if isinstance(first.method, MultiplyRobust) and plan.kind == "delta":
        parts[1] = (
            "delta method (stacked sandwich)"
            if first.method.learner is None
            else "influence function"
        )
    if grouping := sample.cluster or sample.site:
        parts.append(f"clustered by {grouping.column} ({cluster_count(sample):,} groups)")
    elif plan.robust and plan.kind in ("quasi_bayes", "delta"):
        parts.append("heteroskedasticity-robust")
    if plan.kind in DRAWN:
        drawn = [a.uncertainty for a in analyses if isinstance(a.uncertainty, Draws)]
        failed = sum(int((~part.succeeded).sum()) for part in drawn)
        parts += [
            f"{plan.draws:,} draws" + f" ({failed:,} failed)" * bool(failed),
            f"seed {plan.seed}",
        ]
    if len(analyses) > 1:
        parts.append(f"pooled over {len(analyses)} imputations by Rubin's rules")
    return ", ".join(parts)


def facts(analyses: Sequence[Analysis], component: int | None, level: float) -> dict[str, str]:
    first = analyses[0]
    sample, method = first.sample, first.method
    control, treated = (sample.label(sample.treatment, value) for value in sample.contrast)
    learned = isinstance(method, MultiplyRobust) and method.learner is not None
    mediator = sample.mediator.name + f" ({sample.mediator.family})" * (not learned)
    if sample.mediator.family in BINARY:
        baseline, other = (sample.label(sample.mediator.name, v) for v in sample.mediator.levels)
        mediator += f": {other} against {baseline}"
    family = "quantile regression" if first.quantile is not None else sample.outcome.family
    modelled = not learned and not isinstance(method, RMPW | Multisite)
    rows = f"{len(sample):,}" + f" of {len(sample.source):,}" * (len(sample) < len(sample.source))
    if sample.has_arms and sample.treatment_values == 2:
        rows += f" ({(sample.arm == 1).sum():,} treated, {(sample.arm == 0).sum():,} control)"
    found = {
        "Treatment": f"{sample.treatment}: {treated} (treated) against {control} (control)",
        "Mediator": mediator,
        "Outcome": sample.outcome.name + f" ({family})" * modelled,
        "Scale": f"differences in {quantity(first, component)}",
        "Held at": ", ".join(f"{name} = {sample.label(name, v)}" for name, v in sample.at.items()),
        "Rows": rows + f", weighted by {sample.weight_column}" * bool(sample.weight_column),
        "Method": _method(first),
        "Intervals": _intervals(analyses, level),
    }
    return {key: value for key, value in found.items() if value}


def reading(analysis: Analysis, by_arm: bool) -> str:
    mediator = analysis.sample.mediator.name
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


def assumption(analysis: Analysis, hint: bool = True) -> str:
    sample, method = analysis.sample, analysis.method
    treatment, mediator, outcome = sample.treatment, sample.mediator.name, sample.outcome.name
    assigned = (
        f"{treatment} was randomized"
        if analysis.randomized
        else f"{treatment} is as good as random given the covariates"
    )
    if isinstance(method, InstrumentalVariable):
        return (
            f"Assumes that {assigned}, and that it acts on {outcome} only through {mediator}: the "
            "ADE is zero by assumption, and the outcome formula's terms in the mediator are not "
            "used."
        )
    text = (
        f"Assumes sequential ignorability: {assigned}, and no unmeasured variable affects both "
        f"{mediator} and {outcome}."
    )
    if isinstance(method, RMPW) and method.post_treatment:
        text += (
            f" With the post-treatment covariates {listing(method.post_treatment)}, it also "
            "assumes "
            "that the mediator under one arm is independent of them under the other, given the "
            "pretreatment covariates."
        )
    check = "sensitivity()" if isinstance(method, Simulation) else "weight_sensitivity()"
    treatable = sample.mediator.family not in (
        "poisson",
        "negative_binomial",
        "gamma",
        "multinomial",
    )
    treatable &= sample.outcome.family in ("gaussian", *BINARY) and analysis.quantile is None
    if hint and (treatable or not isinstance(method, Simulation)):
        text += f" The data cannot confirm this; {check} shows how much it matters."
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


def ratio_caveats(outcome: str) -> list[Note]:
    """A warning if the outcome's name says that it is a logarithm."""
    if not re.search(r"(?i)(\b|_)(log(1p|2|10)?|ln)(\b|_)", outcome):
        return []
    text = (
        f"{outcome!r} is a logarithm, so these are ratios of mean logs, which change with the "
        "outcome's unit. For ratios of geometric means, undo the log on the estimates and limits "
        "of scale='difference', with np.exp for a natural log."
    )
    return [Note(text, warn=True)]


def estimate_header(level: float, pooled: bool) -> list[str]:
    return ["Estimate", "Std. error", f"{percent(level)} interval", "p", *["FMI"] * pooled]


def estimate_cells(
    found: Estimates, names: Sequence[str], errors: Sequence[float]
) -> dict[str, list[str]]:
    """Each effect's numbers as text; ``errors``, those of the whole table, set the digits."""
    plain = formatter(errors)
    cells = {}
    for j, name in enumerate(names):
        show = formatter([0.01]) if name in PROPORTIONS else plain
        cells[name] = [
            show(found.estimate[j]),
            show(found.std_error[j]),
            f"[{show(found.conf_low[j])}, {show(found.conf_high[j])}]",
            format_p(found.p_value[j], found.beyond[j]),
        ]
        if found.missing_information is not None:
            cells[name].append(f"{np.nan_to_num(found.missing_information[j]):.2f}")
    return cells


def imputation_note(count: int) -> str:
    return (
        f"FMI is the fraction of missing information, from {counted(count, 'imputation')}. As a "
        "rule of thumb, use at least 100 times the largest FMI."
    )
