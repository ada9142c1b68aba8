"""What a check is, the thresholds that checks share, and what they are given to judge.

A check that rests on a statistic asks two things. The fault must be *evident*, which means
significant at the level ``FALSE_ALARMS`` after Bonferroni's correction. It must also be large
enough to matter, by a threshold whose name usually starts with ``NOTED``. So a trivial fault in a
large sample raises no warning.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from scipy import special

from pymediate.design.build import Table
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.findings import Finding, Status

FALSE_ALARMS = 0.005  # the chance that a test fires on a sound analysis
FALSE_ALARMS_IN_GROUPS = 0.01  # for a test across groups, whose small number leaves little power
NOTED_BIAS = 0.5  # standard errors of an effect; a 95% interval then covers 92%
NOTED_WIDENING = 1.08  # a true standard error over the stated one; a 95% interval then covers 93%
NOTED_LOSS = 0.05  # of the rows, left out

Subject = TypeVar("Subject")


def critical_z(tests: float = 1) -> float:
    """The two-sided critical value that keeps that many tests to ``FALSE_ALARMS`` (Bonferroni).

        z = Phi^-1(1 - FALSE_ALARMS / (2 tests)),

    which is 2.81 for one test. A one-sided test counts as half.
    """
    return float(-special.ndtri(FALSE_ALARMS / (2 * tests)))


@dataclass(frozen=True)
class Prepared:
    """A sample, the table that it was made from, and whether the user said ``randomized``."""

    table: Table
    sample: Sample
    randomized: bool


@dataclass(frozen=True)
class Question:
    """A sample with its contrast and ``at`` set; the user may have ``chosen`` the contrast."""

    sample: Sample
    chosen: bool


@dataclass(frozen=True)
class Check(Generic[Subject]):
    """``judge`` yields what it finds in a subject for which ``applies`` holds.

    The texts are the manual's entry: ``tests`` is a clause that states the threshold, and
    ``remedies`` has, by name, each one that a finding may offer. ``for_reader`` is the sentence
    for a paper. That of a check ``for_analyst`` is printed only once it has been accepted.
    """

    judge: Callable[[Subject], Iterable[Finding]]
    subject: type[Subject]
    tests: str
    meaning: str
    for_reader: str
    remedies: Mapping[str, str]
    applies: Callable[[Subject], Any] | None
    for_analyst: bool

    @property
    def code(self) -> str:
        return self.judge.__name__

    @cached_property
    def _passed(self) -> Finding:
        return Finding("passed", f"Tested {self.tests}, and found nothing.", code=self.code)

    def run(self, subject: Subject, accept: Collection[str]) -> list[Finding]:
        """Nothing where it does not apply. A refusal is raised, unless it is accepted."""
        if self.applies and not self.applies(subject):
            return []
        findings = []
        for finding in self.judge(subject):
            assert dict(finding.remedies).keys() <= self.remedies.keys()
            finding = replace(
                finding, code=self.code, for_reader=finding.for_reader or self.for_reader
            )
            if self.code in accept:
                finding = replace(finding, status="accepted")
            elif finding.status == "refusal":
                raise _refused(finding)
            elif self.for_analyst:
                finding = replace(finding, for_reader="")
            findings.append(finding)
        return findings or [self._passed]


def _refused(finding: Finding) -> MediationError:
    error = MediationError(
        f"{finding.text} {finding.advice} To go on as it is, pass accept=[{finding.code!r}]. "
        f"[check: {finding.code}]"
    )
    error.code = finding.code
    return error


def check(
    subject: type[Subject],
    *,
    tests: str,
    meaning: str,
    for_reader: str,
    remedies: Mapping[str, str] | None = None,
    applies: Callable[[Subject], Any] | None = None,
    for_analyst: bool = False,
) -> Callable[[Callable[[Subject], Iterable[Finding]]], Check[Subject]]:
    """Make a function a check. Its name is the code, which is part of the public interface."""
    return lambda judge: Check(
        judge, subject, tests, meaning, for_reader, remedies or {}, applies, for_analyst
    )


def _finding(
    status: Status, text: str, columns: Sequence[str] = (), for_reader: str = "", /, **remedies: str
) -> Finding:
    """``remedies`` are clauses, the likeliest first; an empty one does not apply here."""
    offered = tuple((name, clause) for name, clause in remedies.items() if clause)
    return Finding(status, text, offered, tuple(columns), for_reader)


note = partial(_finding, "note")  # a choice made for the user
warning = partial(_finding, "warning")  # the numbers are probably wrong
refusal = partial(_finding, "refusal")  # they are almost certainly wrong
