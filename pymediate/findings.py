"""What a check found: the record that results keep, and that summaries and warnings show."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from pymediate.errors import MediationWarning, capitalized, user_frame
from pymediate.labels import Labels, in_words
from pymediate.progress import make_way

Status = Literal["passed", "note", "accepted", "warning", "refusal"]
_BY_GRAVITY: tuple[Status, ...] = ("passed", "note", "accepted", "warning")


@dataclass(frozen=True)
class Finding:
    """``remedies`` are alternatives, each a name from the check's entry and a clause.

    ``columns`` are those that it concerns. Their labels take the place of ``{columns}`` in
    ``for_reader``, the sentence for a paper, which is empty if a paper need not mention it.
    """

    status: Status
    text: str
    remedies: tuple[tuple[str, str], ...] = ()
    columns: tuple[str, ...] = ()
    for_reader: str = ""
    code: str = ""

    @property
    def advice(self) -> str:
        clauses = "; or ".join(clause for _, clause in self.remedies)
        return f"{capitalized(clauses)}." if clauses else ""

    @property
    def message(self) -> str:
        """For the analyst; empty if the check passed."""
        if self.status == "passed":
            return ""
        if self.status == "accepted":
            return f"Accepted: {self.text} [check: {self.code}]"
        text = f"{self.text} {self.advice}".strip()
        return text if self.status == "note" else f"{text} [check: {self.code}]"

    def for_paper(self, labels: Labels) -> str:
        columns = in_words([labels.column(name) for name in self.columns])
        sentence = self.for_reader.replace("{columns}", columns)
        if self.status == "accepted":
            return f"{sentence} We judged this and overruled the check for it ({self.code})."
        return sentence


def messages(findings: Iterable[Finding]) -> list[str]:
    """The distinct messages for the analyst, in order."""
    return list(dict.fromkeys(filter(None, (finding.message for finding in findings))))


def for_paper(findings: Iterable[Finding], labels: Labels) -> list[str]:
    """The distinct sentences for a paper, in order."""
    return list(dict.fromkeys(filter(None, (finding.for_paper(labels) for finding in findings))))


def issue_warnings(findings: Iterable[Finding]) -> None:
    """Warn once for each distinct warning, pointing at the user's line."""
    _, depth = user_frame()
    for finding in dict.fromkeys(f for f in findings if f.status == "warning"):
        make_way()
        warning = MediationWarning(finding.message)
        warning.code = finding.code
        warnings.warn(warning, stacklevel=depth + 1)


def diagnostics_table(findings: Sequence[Finding]) -> pd.DataFrame:
    """A row for each check, with the gravest status among its findings."""
    rows = {}
    for code in dict.fromkeys(finding.code for finding in findings):
        of_check = [finding for finding in findings if finding.code == code]
        of_check = [finding for finding in of_check if finding.status != "passed"] or of_check
        rows[code] = (
            max((finding.status for finding in of_check), key=_BY_GRAVITY.index),
            " ".join(dict.fromkeys(finding.text for finding in of_check)),
            " ".join(dict.fromkeys(finding.advice for finding in of_check if finding.remedies)),
        )
    index = pd.Index(list(rows), name="code")
    return pd.DataFrame(list(rows.values()), index, ["status", "finding", "advice"])
