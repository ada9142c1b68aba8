"""What every result object shares: it is read-only, and one report gives all its views."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import wraps
from os import PathLike
from types import FunctionType
from typing import IO, Any, TypeVar

from pymediate.choices import Scale
from pymediate.errors import MediationError
from pymediate.progress import waiting
from pymediate.report.tables.latex import latex_table
from pymediate.report.tables.table import Report, Summary
from pymediate.report.tables.word import write_docx
from pymediate.report.view import View

Shown = TypeVar("Shown")
Notes = bool | str | Sequence[str]


def shows_progress(cls: type[Shown]) -> type[Shown]:
    """Give each public method and property of a result a progress bar, if it takes long."""

    def watched(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def run(self: Reported, *arguments: Any, **keywords: Any) -> Any:
            with waiting(method.__name__, self._progress):
                return method(self, *arguments, **keywords)

        return run

    for name, member in list(vars(cls).items()):
        if name.startswith("_") and "repr" not in name:
            continue
        if isinstance(member, property) and member.fget:
            setattr(cls, name, property(watched(member.fget)))
        elif isinstance(member, FunctionType):
            setattr(cls, name, watched(member))
    return cls


@shows_progress
class Reported:
    @property
    def _progress(self) -> bool | str:
        raise NotImplementedError

    def _report(self, view: View) -> Report:
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is read-only.")
        super().__setattr__(name, value)

    def summary(
        self,
        *,
        scale: Scale = "difference",
        digits: int | None = None,
        effects: Sequence[str] | None = None,
    ) -> Summary:
        """The summary: text that prints as it is, and shows as a table in a notebook.

        Parameters
        ----------
        scale
            ``"difference"``, ``"ratio"``, ``"odds_ratio"``, ``"hazard_ratio"`` or
            ``"standardized"``; see ``tidy()``. A sensitivity table has only differences.
        digits
            Decimal places; by default as many as the standard errors deserve.
        effects
            The rows to show, in order, by their names in ``effects``.
        """
        return Summary.of(self._report(View(scale, digits, effects)))

    def _for_paper(self, view: View, caption: str | None, notes: Notes) -> Report:
        report = self._report(replace(view, for_paper=True))
        if caption is not None and not isinstance(caption, str):
            raise MediationError(f"caption must be text, not {caption!r}.")
        if notes is True:
            lines = [*(f"{line}." for line in report.header_sentences()), *report.notes]
        elif isinstance(notes, str):
            lines = [notes]
        else:
            lines = list(notes) if isinstance(notes, Iterable) else [notes] if notes else []
        if not all(isinstance(line, str) for line in lines):
            raise MediationError("notes takes True, False, or your own text or list of texts.")
        title = report.title if caption is None else caption
        return Report(title, [], report.grids, [line for line in lines if line])

    def to_latex(
        self,
        *,
        scale: Scale = "difference",
        digits: int | None = None,
        effects: Sequence[str] | None = None,
        caption: str | None = None,
        notes: Notes = True,
        label: str | None = None,
    ) -> str:
        r"""A ``table`` environment for a paper; it needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        scale, digits, effects
            As for ``summary()``.
        caption
            Plain text, in place of the default.
        notes
            False for no note; or your own text, or a list of texts, in place of the default.
        label
            The key for ``\ref``.
        """
        return latex_table(self._for_paper(View(scale, digits, effects), caption, notes), label)

    def to_markdown(
        self,
        *,
        scale: Scale = "difference",
        digits: int | None = None,
        effects: Sequence[str] | None = None,
        caption: str | None = None,
        notes: Notes = True,
    ) -> str:
        """The same table as ``to_latex()``, in Markdown."""
        return self._for_paper(View(scale, digits, effects), caption, notes).markdown()

    def to_html(
        self,
        *,
        scale: Scale = "difference",
        digits: int | None = None,
        effects: Sequence[str] | None = None,
        caption: str | None = None,
        notes: Notes = True,
    ) -> str:
        """The same table as ``to_latex()``, as an HTML fragment."""
        return self._for_paper(View(scale, digits, effects), caption, notes).html()

    def to_docx(
        self,
        path: str | PathLike[str] | IO[bytes],
        *,
        scale: Scale = "difference",
        digits: int | None = None,
        effects: Sequence[str] | None = None,
        caption: str | None = None,
        notes: Notes = True,
    ) -> None:
        """Write the same table as ``to_latex()`` to a Word file. It needs the ``docx`` extra."""
        write_docx(self._for_paper(View(scale, digits, effects), caption, notes), path)

    def __repr__(self) -> str:
        return self._report(View()).text()

    def _repr_html_(self) -> str:
        return self._report(View()).html()
