"""Models, their formulas and their groups, as a summary or a methods section words them."""

from __future__ import annotations

import re
from collections.abc import Iterator

from pymediate.design.equations import Equation
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.names import readable, variables
from pymediate.design.formula.terms import Terms, term_text
from pymediate.design.multilevel import level_of, linked_groups
from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping
from pymediate.effects.random_effects import mixed_part
from pymediate.labels import Labels, in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Setting
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.report.text.wording import names

_MODELS = {
    "gaussian": "a linear",
    "logit": "a logistic",
    "ordered_logit": "an ordered logistic",
    "ordered_probit": "an ordered probit",
    "multinomial": "a multinomial logistic",
    "poisson": "a Poisson",
    "cox": "a Cox",
    "weibull": "a Weibull",
    "exponential": "an exponential",
    "lognormal": "a log-normal",
    "loglogistic": "a log-logistic",
    "gamma": "a log-link gamma",
}
_MOST_NAMED = 12


def formula_words(equation: Equation, terms: Terms | None = None) -> str:
    """The formula as it was written, unless its terms have changed or a dot stands for them."""
    formula, response = equation.formula, equation.response
    terms = terms or formula.terms
    as_written = set(terms.variables) == set(variables(formula.right))
    if (
        as_written
        and terms is formula.terms
        and not re.search(r"[~+(\s]\.($|[\s+)^-])", formula.text)
    ):
        return " ".join(formula.text.split())
    right = [readable(term_text(term)) for term in terms.items if term.degree]
    for term in formula.random:
        effects = [readable(term_text(effect)) for effect in term.terms.items]
        if "1" not in effects:
            effects.insert(0, "0")
        bar = "|" if term.correlated else "||"
        right.append(f"({' + '.join(effects)} {bar} {group_name(term.group)})")
    absorbed = f" | {' + '.join(map(group_name, formula.absorbed))}" if formula.absorbed else ""
    return f"{response.name} ~ {' + '.join(right) or '1'}{absorbed}"


def model_words(equation: Equation, family: str | None = None, terms: Terms | None = None) -> str:
    family = family or equation.response.family
    kind = _MODELS.get(family, f"a {family.replace('_', ' ')}")
    smooth = re.search(r"(?<![\w.])s\(", equation.formula.text)
    extras = " with penalized splines" if smooth else ""
    if family == "cox":
        extras = " with Efron's ties"
    if equation.formula.groups:
        extras = f" with {'random' if equation.formula.random else 'absorbed fixed'} effects"
    return f"{kind} regression{extras}, {formula_words(equation, terms)}"


def interventional(sample: Sample, setting: Setting) -> str:
    if not sample.formulas.confounders:
        return ""
    treatment, mediator, _ = names(sample, setting.labels)
    later = in_words([setting.labels.column(e.response.name) for e in sample.formulas.confounders])
    return (
        f"The models adjust for {later}, a confounder that {treatment} affects. The effects are "
        "therefore interventional, not natural: "
        f"{mediator} is drawn at random from its distribution in an arm, given the covariates. "
        f"What runs from {later} to the outcome by other ways counts as direct."
    )


def graph_sentences(analysis: Analysis, outcome: str) -> list[str]:
    sample, estimator = analysis.sample, analysis.estimator
    assert isinstance(estimator, GraphMeans)
    models = [model_words(equation) for equation in sample.formulas.modelled]
    if sample.formulas.confounders:
        return [
            f"For the post-treatment confounders we fitted {'; '.join(models[:-1])}; for the "
            f"mediator {models[-1]}; and for the outcome {outcome}.",
            "The interventional effects (VanderWeele, Vansteelandt and Robins, 2014) were obtained "
            "by averaging the outcome model's predictions over those models and the observations.",
        ]
    sentences = [
        f"For the mediators we fitted {'; '.join(models)}; and for the outcome {outcome}.",
        "The effects were obtained by the edge g-formula (Shpitser and Tchetgen Tchetgen, 2016), "
        "averaging the outcome model's predictions over the mediator models and the observations.",
        "Each mediator's part holds every path that begins with the treatment's effect on it.",
    ]
    if any(integral.uses_copula for integral in estimator.integrals):
        sentences.append("Mediators with no path between them were joined by a Gaussian copula.")
    return sentences


def group_label(name: str, labels: Labels) -> str:
    whole = labels.column(name)
    return ":".join(map(labels.column, name.split(":"))) if whole == name else whole


def _described(grouping: Grouping, analysis: Analysis) -> str:
    formulas = [equation.formula for equation in analysis.sample.formulas.equations]
    kinds = {
        "random effects": [term.group for formula in formulas for term in formula.random],
        "absorbed": [group for formula in formulas for group in formula.absorbed],
    }
    used = [kind for kind, groups in kinds.items() if grouping.column in map(group_name, groups)]
    low, high = grouping.sizes.min(), grouping.sizes.max()
    sizes = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return (
        f"{group_label(grouping.column, analysis.setting.labels)} ({len(grouping.sizes):,} groups "
        f"of {sizes} rows, {' and '.join(used)})"
    )


def group_header_lines(analysis: Analysis) -> dict[str, str]:
    sample, labels = analysis.sample, analysis.setting.labels
    by_level: dict[str, list[str]] = {}
    for name in dict.fromkeys(
        [*sample.formulas.causes, sample.outcome.column, *sample.formulas.terms.variables]
    ):
        level = level_of(sample, name, sample.sampling.groups.values())
        unit = group_label(level.column, labels) if level else "row"
        by_level.setdefault(unit, []).append(labels.column(name))
    levels = []
    for unit, columns in by_level.items():
        more = [f"{len(columns) - _MOST_NAMED} more"] if len(columns) > _MOST_NAMED else []
        levels.append(f"{in_words(columns[:_MOST_NAMED] + more)} by {unit}")
    return {
        "Groups": "; ".join(
            _described(grouping, analysis) for grouping in sample.sampling.groups.values()
        ),
        "Levels": "; ".join(levels),
    }


def group_sentences(analysis: Analysis) -> Iterator[str]:
    sample, models = analysis.sample, analysis.estimator.regressions
    yield f"The rows lay in groups of {group_header_lines(analysis)['Groups']}."
    if titles := [model.maximum.criterion.title for model in filter(None, map(mixed_part, models))]:
        yield (
            f"Models with random effects were fitted by {in_words(list(dict.fromkeys(titles)))}, "
            "and the effects average over the population of groups."
        )
    if linked_groups(sample):
        yield (
            "The random effects of the two models were free to covary, and the effects "
            "include those covariances (Kenny, Korchmaros and Bolger, 2003; Bauer, "
            "Preacher and Gil, 2006)."
        )
