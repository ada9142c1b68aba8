"""What ``method="auto"`` means for a sample, and why."""

from __future__ import annotations

from pymediate.design.sample import Sample
from pymediate.methods.base import Method, Setting
from pymediate.methods.multisite.method import MultisiteMethod
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.rmpw.method import RmpwMethod
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.simulation.method import SimulationMethod
from pymediate.methods.simulation.options import Simulation


def choose_method(sample: Sample, setting: Setting) -> tuple[Method, str]:
    if "site" in setting.given:
        return MultisiteMethod(Multisite()), "site was given"
    if reason := _against_weighting(sample, setting):
        return SimulationMethod(Simulation()), reason
    reason = "the treatment has two values, and interacts with a categorical mediator"
    return RmpwMethod(RMPW()), reason


def _against_weighting(sample: Sample, setting: Setting) -> str:
    if sample.sampling.groups:
        return "the formulas have groups"
    if sample.outcome.timed:
        return "the outcome is a survival time"
    if sample.formulas.is_graph:
        return "there are several mediators"
    if sample.treatment_values > 2:
        return "the treatment has more than two values"
    if not sample.mediator.categorical:
        return "the mediator is not categorical"
    if not sample.interaction:
        return "the outcome formula has no treatment-by-mediator interaction"
    for product in sample.history.stored_products:  # which no model of the weights can take
        if not setting.randomized or product.column in sample.mediator_formula.terms.variables:
            return f"{product.column!r} was computed from the treatment"
    for argument in SimulationMethod.arguments:
        if argument in setting.given:
            return f"{argument} was given"
    if setting.inference not in ("auto", *RmpwMethod.inferences):
        return f"inference={setting.inference!r} was given"
    if sample.outcome_formula.terms.has_offset:
        return "the outcome formula has an offset"
    return ""
