"""What the simulation method says, and warns of, with a graph."""

from __future__ import annotations

from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Setting, names
from pymediate.methods.cautions.dependence import dependent, in_pairs, missing_arrows, residuals
from pymediate.methods.model_words import model_words
from pymediate.methods.simulation.several.estimator import GraphMeans


def interventional(sample: Sample, setting: Setting) -> str:
    treatment, mediator, _ = names(sample, setting.labels)
    later = in_words([setting.labels.column(e.response.name) for e in sample.confounders])
    return (
        f"The models adjust for {later}, a confounder that {treatment} affects. The effects are "
        "therefore interventional, not natural: "
        f"{mediator} is drawn at random from its distribution in an arm, given the covariates. "
        f"What runs from {later} to the outcome by other ways counts as direct."
    )


def graph_account(analysis: Analysis, outcome: str) -> list[str]:
    sample, estimator = analysis.sample, analysis.estimator
    assert isinstance(estimator, GraphMeans)
    models = [model_words(equation) for equation in sample.modelled]
    if sample.confounders:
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


def graph_cautions(analysis: Analysis) -> list[Note]:
    sample, estimator = analysis.sample, analysis.estimator
    assert isinstance(estimator, GraphMeans)
    graph = estimator.graph
    nominal = [pair for pair in sample.unlinked if pair not in graph.fitted.pairs]
    if estimator.outcome_model.family.identity_link:
        together = [{graph.variables[j].model for j in one.involved} for one in estimator.integrals]
        nominal = [pair for pair in nominal if any(set(pair) <= group for group in together)]
    errors = [residuals([model], len(sample)) for model in estimator.regressions[:-1]]
    notes = missing_arrows(sample, errors)
    if found := dependent(sample, errors, nominal):
        text = (
            f"{in_pairs(found)}, but a nominal mediator is taken to be independent of those with "
            "no path to it, so the effects can be biased. Add one to the other's formula: the "
            "joint effect is then right in either order."
        )
        notes.append(Note(text, warn=True))
    return notes
