"""The one list of methods; the one that a user names; and what ``"auto"`` chooses, and why."""

from __future__ import annotations

from typing import Any

from pymediate.choices import read_spelling
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.base import Method, Setting
from pymediate.methods.iv import InstrumentMethod
from pymediate.methods.multiply_robust.method import MultiplyRobustMethod
from pymediate.methods.multisite.method import MultisiteMethod
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.rmpw.method import RmpwMethod
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.simulation.method import Simulation, SimulationMethod

METHODS: list[type[Method]] = [
    SimulationMethod,
    RmpwMethod,
    MultiplyRobustMethod,
    MultisiteMethod,
    InstrumentMethod,
]


def read_method(given: Any) -> Method | None:
    """The method that a name or an options object stands for; None for ``"auto"``."""
    for method in METHODS:
        if isinstance(given, method.options_class):
            return method(given)
        if given is method.options_class:
            raise MediationError(
                f"method takes an instance: write {given.__name__}(), with brackets."
            )
    by_name = {method.name: method for method in METHODS}
    spellings = {"auto": (), **{method.name: method.synonyms for method in METHODS}}
    name = read_spelling("method", given, spellings)
    return None if name == "auto" else by_name[name](by_name[name].options_class())


def choose_method(sample: Sample, setting: Setting) -> tuple[Method, str]:
    """The method for ``"auto"``, and the reason: multisite with ``site``; RMPW where a treatment
    with two values interacts with one categorical mediator; and otherwise simulation."""
    if "site" in setting.given:
        return MultisiteMethod(Multisite()), "site was given"
    if reason := _against_weighting(sample, setting):
        return SimulationMethod(Simulation()), reason
    reason = "the treatment has two values, and interacts with a categorical mediator"
    return RmpwMethod(RMPW()), reason


def _against_weighting(sample: Sample, setting: Setting) -> str:
    """The first reason not to choose RMPW; empty if there is none."""
    if sample.sampling.groups:
        return "the formulas have groups"
    if sample.outcome.timed:
        return "the outcome is a survival time"
    if sample.formulas.is_graph:
        return "there are several mediators"
    if sample.treatment_value_count > 2:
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
