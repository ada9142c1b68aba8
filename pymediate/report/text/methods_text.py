"""A paragraph for the methods section of a paper, all of it read from the fits."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from pymediate.errors import percent, uncapitalized
from pymediate.findings import for_paper
from pymediate.inference.clusters import clustering
from pymediate.inference.plan import DRAWN, RESAMPLED
from pymediate.labels import in_words
from pymediate.methods.analysis import Fit
from pymediate.methods.base import Method
from pymediate.report.text import survival, wording
from pymediate.report.text.descriptions import description
from pymediate.version import __version__

_CITATIONS = {
    "bootstrap": "Efron and Tibshirani, 1993",
    "bca": "Efron, 1987",
    "quasi_bayes": "Imai, Keele and Tingley, 2010",
    "two_step": "Bein et al., 2018",
}


def methods_text(
    named: Mapping[str, Fit], variation: Sequence[str] = (), closing: Sequence[str] = ()
) -> str:
    """``variation`` says in what the fits differ; what they share is said once."""
    fits = list(named.values())
    first, labels = fits[0], fits[0].labels
    sample = first.sample
    treatment, mediator, outcome = wording.names(sample, labels)
    contrasts = {wording.contrast(fit.sample) for fit in fits}
    compared = f" ({contrasts.pop()})" if len(contrasts) == 1 else ""
    quantities = {
        wording.quantity(fit.first, fit.component if len(fits) == 1 else None) for fit in fits
    }
    # Sets differ in their quantity only by the quantile's level, which ``variation`` gives.
    quantity = min(quantities)
    if len(quantities) > 1:
        quantity = re.sub(r"the (\w+) \S+ quantile", r"\1 quantiles", quantity, count=1)
    if until := survival.until(labels, *(fit.sample for fit in fits)):
        quantity += f" {until}"
    rest = (
        "the rest" if len(sample.in_focus) < len(sample.formulas.mediators) else "a direct effect"
    )
    sentences = [
        f"We split the effect of {treatment}{compared} on {outcome} into an indirect effect "
        f"through {mediator} and {rest}, as differences in {quantity}.",
        *variation,
        _sample(fits),
    ]
    if all(fit.sample.at == sample.at for fit in fits) and sample.at:
        sentences.append(f"The effects are those at {wording.held_at(sample, labels)}.")
    by_method = {fit.method: fit for fit in fits}.values()
    for fit in by_method:
        alike = {name: other for name, other in named.items() if other.method is fit.method}
        sentences += [*_estimation(alike), _inference(fit, several=len(by_method) > 1)]
        sentences.append(_few_units(list(alike.values())))
    if (count := len(first.analyses)) > 1:
        sentences.append(f"The results of {count} imputations were pooled by Rubin's (1987) rules.")
    sentences += closing
    sentences += _each_once({name: for_paper(fit.findings, labels) for name, fit in named.items()})
    sentences += dict.fromkeys(_assumption(fit, several=len(by_method) > 1) for fit in by_method)
    sentences.append(f"We used pymediate {__version__}.")
    return " ".join(filter(None, sentences))


def _estimation(named: Mapping[str, Fit]) -> list[str]:
    """One method's sentences. Where its fits differ, as subgroups' weights do, each is named."""
    sentences = {}
    for name, fit in named.items():
        sentences[name] = [*filter(None, description(fit.method).estimation(fit.first))]
        if diagnostics := description(fit.method).weight_diagnostics(fit.first):
            where = " in the first imputation" if len(fit.analyses) > 1 else ""
            sentences[name].append(f"The weights' diagnostics{where} were: {diagnostics}.")
    return _each_once(sentences)


def _each_once(sentences: Mapping[str, list[str]]) -> list[str]:
    """The sentences that all the fits share, and then the others, each with its fits' names."""
    holders: dict[str, list[str]] = {}
    for name, texts in sentences.items():
        for text in texts:
            holders.setdefault(text, []).append(name)
    shared = [text for text, names in holders.items() if len(names) == len(sentences)]
    return shared + [
        f"For {in_words(names)}, {uncapitalized(text)}"
        for text, names in holders.items()
        if text not in shared
    ]


def _assumption(fit: Fit, several: bool) -> str:
    method, subject = fit.method, "The analysis"
    if several and (method.assumes_no_direct_effect or method.post_treatment):
        subject = f"One analysis ({fit.labels.method(method.name, method.title)})"
    assumption = description(method).assumption(fit.first)
    return f"{subject} {uncapitalized(assumption)}"


def _sample(fits: Sequence[Fit]) -> str:
    sample, labels = fits[0].sample, fits[0].labels
    used = np.unique(np.concatenate([fit.sample.data.positions for fit in fits]))
    text = f"The analysis used {len(used):,} observations"
    if len(used) < len(sample.data.source):
        text = f"The analysis used {len(used):,} of {len(sample.data.source):,} observations"
    if len(used) == len(sample):
        text += wording.arm_sizes(sample) + survival.event_count(sample)
    if site := sample.sampling.site:
        text += f" in {len(np.unique(site.codes)):,} sites ({labels.column(site.column)})"
    if sample.sampling.weight_column:
        text += f", with sampling weights ({labels.column(sample.sampling.weight_column)})"
    return text + "."


def _inference(fit: Fit, several: bool) -> str:
    plan, sample, method = fit.first.plan, fit.sample, fit.method
    kind = description(method).describe_inference(plan.kind).split(",")[0]
    if plan.kind == "quasi_bayes":
        kind += " simulation"
    elif plan.kind in RESAMPLED and len(fit.analyses) > 1:
        kind = "bootstrap's standard errors"
    if plan.kind not in ("quasi_bayes", "two_step", "naive"):
        kind = f"the {kind}"
    details = [_CITATIONS[plan.kind]] if plan.kind in _CITATIONS else []
    if plan.kind in DRAWN:
        details.append(f"{plan.draws:,} draws, seed {plan.seed}")
    text = f"{'Its' if several else 'The'} {percent(fit.level)} intervals came from {kind}"
    if details:
        text += f" ({'; '.join(details)})"
    if plan.kind == "two_step":
        text += ", which allow for estimating the weights"
    if plan.kind == "naive":
        text += ", which take the weights as known"
    if grouping := clustering(sample, plan):
        text += f", clustered by {fit.labels.column(grouping.column)}"
    elif plan.robust and plan.kind in ("quasi_bayes", "delta"):
        text += ", with a heteroskedasticity-robust covariance"
    return text + "."


def _few_units(fits: Sequence[Fit]) -> str:
    freedoms = [fit.corrected_freedom for fit in fits if fit.corrected_freedom is not None]
    if not freedoms:
        return ""
    units = "clusters" if fits[0].sample.sampling.unit_grouping else "observations"
    return (
        f"Where a few {units} carried an effect, its standard error was enlarged for their "
        "leverage, and its interval used Satterthwaite's degrees of freedom, as few as "
        f"{min(freedoms):.1f} (an adaptation of Bell and McCaffrey, 2002)."
    )


def verdict(
    tests: Sequence[tuple[Method, Method, float]], level: float, acme: str
) -> tuple[str, str]:
    """A finding and what it means, from the p-value of each gap in an ACME between two methods,
    with Bonferroni's correction. ``acme`` is that effect's label."""
    apart = [(a, b) for a, b, p_value in tests if p_value < (1 - level) / len(tests)]
    if not apart:
        return (
            f"No gap in the {acme} is beyond chance, allowing for the number of tests, so the "
            "gaps give no sign of a wrong model.",
            "Agreement does not rule out unmeasured confounding, which would mislead every method "
            "alike.",
        )
    restricted = [m.name for pair in apart for m in pair if m.assumes_no_direct_effect]
    if len(restricted) >= len(apart):
        text = "differs beyond chance: there is a direct effect, or unmeasured confounding."
        return f"Only {restricted[0]} {text}", ""
    pairs = apart + [(b, a) for a, b in apart]
    causes = {
        description(other).if_it_disagrees for method, other in pairs if method.is_reference_method
    } - {""}
    cause = (
        "Simulation leans on the outcome and mediator models, and weighting on the mediator "
        "and treatment models."
    )
    if any(method.is_reference_method for test in tests for method in test[:2]):
        cause += " The multiply robust estimate survives any one being wrong."
    if len(causes) == 1:
        cause = causes.pop()
    return f"The methods' {acme}s differ beyond chance, so at least one model is wrong.", cause
