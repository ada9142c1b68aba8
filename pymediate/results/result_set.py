"""``ResultSet``, which is defined beside ``MediationResult``."""

from pymediate.results.result import ResultSet

__all__ = ["ResultSet"]
