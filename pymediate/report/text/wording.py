"""The phrases and sentences that summaries, paragraphs and plots share."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from pymediate.design.response import BINARY
from pymediate.design.sample import Sample
from pymediate.effects.by_mediator import is_joint
from pymediate.errors import counted
from pymediate.labels import Labels, in_words, rounded
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Setting
from pymediate.methods.simulation.marginal_quantile import MarginalQuantile
from pymediate.report.text import survival

_MOST_NAMED = 6


def some_names(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} others"]
    return in_words(names)


def _names(sample: Sample, labels: Labels) -> list[str]:
    return [labels.column(equation.response.name) for equation in sample.formulas.modelled]


def arrangement(sample: Sample, labels: Labels) -> str:
    """Which mediators affect which."""
    names, clauses = _names(sample, labels), []
    for j, name in enumerate(names):
        if later := [
            names[k] for k, parents in enumerate(sample.formulas.parents[:-1]) if j in parents
        ]:
            clauses.append(f"{name} affects {some_names(later)}")
    if len(clauses) > _MOST_NAMED:
        clauses = [*clauses[: _MOST_NAMED - 1], "and so on"]
    return "; ".join(clauses) or "in parallel, none affecting another"


def graph_assumption(sample: Sample, labels: Labels) -> str:
    if not any(sample.formulas.parents[:-1]):
        return "The mediators are taken not to affect one another, though they may be correlated."
    text = (
        f"The order of the mediators is taken as known ({arrangement(sample, labels)}), with no "
        "unmeasured common cause of one and another that it affects."
    )
    return (
        f"{text} Those with no path between them may be correlated."
        if sample.formulas.unlinked
        else text
    )


def quantity(analysis: Analysis, component: int | None) -> str:
    """What the effects are differences in; ``component`` None stands for every category."""
    sample, outcome = analysis.sample, analysis.sample.outcome
    name = analysis.setting.labels.column(outcome.name)
    if measure := survival.measure(sample):
        return f"the {measure}"
    if "totals" in outcome.companions:
        return f"the mean share of {analysis.setting.labels.column(outcome.column)}"
    if outcome.components and component is None:
        return f"the probability of each category of {name}"
    if outcome.categorical:
        level = outcome.levels[1 if outcome.family in BINARY else component or 0]
        return f"the probability that {name} = {sample.data.label(outcome.name, level)}"
    if (level := analysis.setting.quantile) is None:
        return f"the mean of {name}"
    kind = "marginal" if isinstance(analysis.estimator, MarginalQuantile) else "conditional"
    return f"the {kind} {level:g} quantile of {name}"


def mediator_quantity(sample: Sample, labels: Labels) -> str:
    mediator, name = sample.mediator, labels.column(sample.mediator.name)
    if mediator.levels:
        return (
            f"the probability that {name} = {sample.data.label(mediator.name, mediator.levels[-1])}"
        )
    return f"the mean of {name}"


def ratio_name(sample: Sample, scale: str) -> str:
    if scale != "ratio":
        return scale.replace("_", " ")
    return "risk ratio" if sample.outcome.categorical or survival.is_risk(sample) else "ratio"


def standard_units(analysis: Analysis) -> str:
    treatment = analysis.setting.labels.column(analysis.sample.treatment)
    return f"in SDs per SD of {treatment}" if analysis.setting.sds.treatment else "in SDs"


def axis_label(analysis: Analysis, component: int | None, scale: str = "difference") -> str:
    sample = analysis.sample
    what = analysis.setting.labels.column(sample.outcome.name)
    if sample.outcome.categorical or sample.outcome.companions:
        what = quantity(analysis, component)
    if scale.endswith("ratio"):
        what = what.removeprefix("the probability that ").replace("the risk of ", "", 1)
        what = "the event" if scale == "hazard_ratio" else what
        return f"{ratio_name(sample, scale).capitalize()} for {what}"
    if scale == "standardized":
        return f"Effect on {what}, {standard_units(analysis)}"
    return f"Effect on {what}"


def conditions(analysis: Analysis) -> list[str]:
    """The quantile and the covariates' values to which the effects belong, as an axis says them."""
    quantile, held = analysis.setting.quantile, held_at(analysis.sample, analysis.setting.labels)
    phrases = [] if quantile is None else [f"at its {quantile:g} quantile"]
    if until := survival.until(analysis.setting.labels, analysis.sample):
        phrases.append(until)
    return [*phrases, f"at {held}"] if held else phrases


def shared_conditions(fits: Sequence[Fit]) -> list[str]:
    by_fit = [conditions(fit.first) for fit in fits]
    return [text for text in by_fit[0] if all(text in texts for texts in by_fit)]


def contrast_values(sample: Sample) -> list[str]:
    values = [sample.data.label(sample.treatment, value) for value in sample.contrast]
    return [rounded(value, values) for value in values]


def contrast(sample: Sample) -> str:
    control, treated = contrast_values(sample)
    return f"{treated} against {control}"


def arm_name(sample: Sample, arm: int, labels: Labels) -> str:
    return f"{labels.column(sample.treatment)} = {contrast_values(sample)[arm]}"


def held_at(sample: Sample, labels: Labels) -> str:
    return ", ".join(
        f"{labels.column(n)} = {rounded(sample.data.label(n, v))}" for n, v in sample.at.items()
    )


def caption(fit: Fit) -> str:
    treatment, mediator, outcome = names(fit.sample, fit.labels)
    rest = (
        "otherwise" if len(fit.sample.in_focus) < len(fit.sample.formulas.mediators) else "directly"
    )
    return f"Effects of {treatment} on {outcome}, through {mediator} and {rest}"


def arm_sizes(sample: Sample) -> str:
    """To follow the number of rows; empty unless the treatment has just two arms."""
    if not sample.has_arms or sample.treatment_value_count != 2:
        return ""
    return f" ({(sample.arm == 1).sum():,} treated, {(sample.arm == 0).sum():,} control)"


def reading(
    fit: Fit, shown: Sequence[str], ratios: bool, for_paper: bool, each: bool = False
) -> str:
    """How to read the effects, whose labels are ``shown``; with ``each``, of every mediator."""
    treatment, mediator, _ = names(fit.sample, fit.labels)
    short, is_part = fit.labels.short, len(fit.sample.in_focus) < len(fit.sample.formulas.mediators)
    if each:
        mediator = "the mediator"
    text, sentences = " ".join(shown), []
    if for_paper:
        full = {"ACME": "average causal mediation effect", "ADE": "average direct effect"}
        for stem, words in [("acme", "indirect effect"), ("ade", "direct effect")]:
            if short(stem).isupper():  # the user's own abbreviation
                full.setdefault(short(stem), words)
        if used := [f"{name}, {words}" for name, words in full.items() if name in text]:
            sentences.append(f"{'; '.join(used)}.")
    elif "ACME" in text and "ADE" in text:
        sentences.append(
            "The ACME (average causal mediation effect) is the part of the effect that runs "
            f"through {mediator}{' together' if is_joint(fit.sample) else ''}; the ADE "
            "(average direct effect) is the rest."
        )
    if is_part:
        sentences.append(
            f"The {short('acme')} holds every path that begins with the effect of {treatment} on "
            f"{mediator}, and the {short('ade')} those that begin with another mediator too."
        )
    if is_joint(fit.sample):
        mediator = "the set of mediators"
    if "(treated)" in text or "(control)" in text:
        parts = [fit.labels.effect(name, True) for name in ("acme_treated", "ade_control")]
        sentences.append(
            f"In parentheses is the arm at which the treatment (for the {short('acme')}) or "
            f"{mediator} (for the {short('ade')}) is held: "
            f"{(' × ' if ratios else ' + ').join(parts)} = total."
        )
    return " ".join(sentences)


def proportion_caveat(effects: pd.DataFrame, labels: Labels, for_paper: bool) -> str:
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
    opposed = [a in estimate and estimate[a] * estimate[b] < 0 for a, b in pairs]
    if any(opposed):
        where = "" if opposed[0] else " under one arm"
        reasons.append(f"the indirect and direct effects have opposite signs{where}")
    share = effects.loc["prop_mediated" if "acme" in effects.index else "prop_mediated_treated"]
    if not reasons and (share["conf_low"] < 0 or share["conf_high"] > 1):
        reasons.append("its interval leaves the range from 0 to 1")
    if not reasons:
        return ""
    text = f"The proportion mediated means little here: {', and '.join(reasons)}."
    advice = f"Report the {labels.short('acme')} and the {labels.short('ade')} instead."
    return text if for_paper else f"{text} {advice}"


def imputation_note(count: int, for_paper: bool) -> str:
    text = f"FMI is the fraction of missing information, from {counted(count, 'imputation')}."
    return (
        text if for_paper else f"{text} As a rule of thumb, use at least 100 times the largest FMI."
    )


def names(sample: Sample, labels: Labels) -> tuple[str, str, str]:
    """Those of the treatment, the mediator or mediators in focus, and the outcome, for display."""
    mediators = [labels.column(equation.response.name) for equation in sample.in_focus]
    return (
        labels.column(sample.treatment),
        some_names(mediators),
        labels.column(sample.outcome.name),
    )


def assignment(sample: Sample, setting: Setting) -> str:
    treatment = setting.labels.column(sample.treatment)
    if setting.randomized:
        return f"{treatment} was randomized"
    return f"{treatment} is as good as random given the covariates"
