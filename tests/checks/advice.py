"""The form of a case: data on which a check fires, and what following each remedy must give.

``test_advice.py`` runs every case on one seed, and ``benchmarks/checks_study.py`` on many.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import pandas as pd

from pymediate import MediationError, MediationWarning, mediate
from pymediate.checks.check import Check

CASES = {}


class Call:
    """A call of ``mediate()``. ``then`` asks its result for something more, such as a curve."""

    is_quick = True  # fewer than 100 draws keep a test quick, but are too few to measure coverage

    def __init__(self, mediator, outcome, data, then=None, **arguments):
        self.given = {"mediator": mediator, "outcome": outcome, "data": data, "then": then}
        self.arguments = arguments

    def but(self, **changes):
        """The same call with other formulas, data or arguments; None leaves an argument out."""
        merged = self.given | self.arguments | changes
        return Call(**{name: value for name, value in merged.items() if value is not None})

    def run(self):
        """Everything that the user sees, and every finding of every check that ran."""
        seen, run, given = Seen(), Check.run, self.given

        def recording(check, subject, accept):
            seen.findings += (found := run(check, subject, accept))
            return found

        arguments = {"seed": 0, "progress": False} | self.arguments
        if not self.is_quick and arguments.get("draws", 100) < 100:
            del arguments["draws"]
        with (
            mock.patch.object(Check, "run", recording),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", MediationWarning)
            try:
                seen.result = mediate(
                    given["mediator"], given["outcome"], given["data"], **arguments
                )
                seen.table = (given["then"] or (lambda fit: fit.effects))(seen.result)
            except MediationError as error:
                seen.error = error
        seen.warnings = [one.message for one in caught if one.category is MediationWarning]
        return seen


@dataclass
class Seen:
    result: Any = None
    table: pd.DataFrame | None = None  # the effects, or what ``then`` gave
    error: MediationError | None = None
    warnings: list = field(default_factory=list)
    findings: list = field(default_factory=list)

    def status(self, code):
        """The gravest that the check gave; None if it did not apply."""
        if self.error is not None and self.error.code == code:
            return "refusal"
        found = {finding.status for finding in self.findings if finding.code == code}
        return next((s for s in ("warning", "accepted", "note", "passed") if s in found), None)

    def misses(self, truth):
        """How many standard errors each estimate lies from the truth."""
        rows = self.table.loc[list(truth)]
        return (rows["estimate"] - list(truth.values())).abs() / rows["std_error"]

    def covers(self, truth):
        rows, values = self.table.loc[list(truth)], list(truth.values())
        return (rows["conf_low"] <= values) & (rows["conf_high"] >= values)


@dataclass(frozen=True)
class Remedy:
    """The ``call`` of a user who does what the clause ``says``; or a function from that clause to
    the call, where the clause gives a value or a line of code. It may have its own ``truth``.

    ``warns`` are the codes that may still warn afterwards, each for a reason given beside it.
    """

    says: str
    call: Call | Callable[[str], Call]
    truth: Mapping[Any, float] | None = None
    warns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    """``truth`` is by row of the table. ``remedies`` has every one that the finding offers.

    A check without remedies names a ``sound`` call on which it is silent, for its false alarms.
    """

    call: Call
    truth: Mapping[Any, float]
    remedies: Mapping[str, Remedy] = field(default_factory=dict)
    sound: Call | None = None
    code: str = ""
    status: str = ""

    def offered(self, seen):
        """The remedies' clauses by name. A refusal's are found by accepting it."""
        if seen.error:
            seen = self.call.but(accept=[self.code]).run()
        own = [found for found in seen.findings if found.code == self.code]
        return {name: clause for found in own for name, clause in found.remedies}

    def followed(self, name, clause):
        remedy = self.remedies[name]
        call = remedy.call if isinstance(remedy.call, Call) else remedy.call(clause)
        return call.run(), remedy.truth or self.truth


def case(code, status="warning"):
    """Register a function from a NumPy generator to a ``Case``."""

    def register(make):
        CASES[f"{code}-{make.__name__}"] = lambda rng: replace(make(rng), code=code, status=status)
        return make

    return register
