"""The one list of methods, and finding the one that a user names."""

from __future__ import annotations

from typing import Any

from pymediate.choices import read_spelling
from pymediate.errors import MediationError
from pymediate.methods.base import Method
from pymediate.methods.iv import InstrumentMethod
from pymediate.methods.multiply_robust.method import MultiplyRobustMethod
from pymediate.methods.multisite.method import MultisiteMethod
from pymediate.methods.rmpw.method import RmpwMethod
from pymediate.methods.simulation.method import SimulationMethod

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
