"""Causal mediation analysis.

The public interface is the names in ``__all__`` and those of ``pymediate.datasets``. Every other
module is private.
"""

from pymediate import datasets
from pymediate.api import compare, mediate
from pymediate.errors import MediationError, MediationWarning
from pymediate.methods.multiply_robust.options import MultiplyRobust
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.simulation.method import Simulation
from pymediate.results.result import MediationResult, ResultSet
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.sensitivity_set import SensitivitySet
from pymediate.version import __version__ as __version__

__all__ = [
    "RMPW",
    "MediationError",
    "MediationResult",
    "MediationWarning",
    "MultiplyRobust",
    "Multisite",
    "ResultSet",
    "SensitivityResult",
    "SensitivitySet",
    "Simulation",
    "compare",
    "datasets",
    "mediate",
]
