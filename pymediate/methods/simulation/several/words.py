"""What the simulation method says of a graph."""

from __future__ import annotations

from pymediate.design.sample import Sample
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.base import Setting, names
from pymediate.methods.model_words import model_words
from pymediate.methods.simulation.several.estimator import GraphMeans


def interventional(sample: Sample, setting: Setting) -> str:
    treatment, mediator, _ = names(sample, setting.labels)
    later = in_words([setting.labels.column(e.response.name) for e in sample.formulas.confounders])
    return (
        f"The models adjust for {later}, a confounder that {treatment} affects. The effects are "
        "therefore interventional, not natural: "
        f"{mediator} is drawn at random from its distribution in an arm, given the covariates. "
        f"What runs from {later} to the outcome by other ways counts as direct."
    )


def graph_account(analysis: Analysis, outcome: str) -> list[str]:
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
