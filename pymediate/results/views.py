"""What every result object shares: it is read-only, and one report gives all its views."""

from __future__ import annotations

from typing import Any

from pymediate.report.table import Report, Summary


class Reported:
    def _report(self) -> Report:
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is read-only.")
        super().__setattr__(name, value)

    def summary(self) -> Summary:
        """The summary: text that prints as it is, and shows as a table in a notebook."""
        return Summary.of(self._report())

    def to_latex(self) -> str:
        r"""The summary as a ``table`` environment; it needs ``\usepackage{booktabs}``."""
        return self._report().latex()

    def to_markdown(self) -> str:
        """The summary as Markdown, with pipe tables."""
        return self._report().markdown()

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        return self._report().html()

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self.to_html()
