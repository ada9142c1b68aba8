"""What a graph of several mediators says, in words."""

from __future__ import annotations

from collections.abc import Sequence

from pymediate.design.sample import Sample
from pymediate.labels import Labels, in_words

_MOST_NAMED = 6


def some_names(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} others"]
    return in_words(names)


def _names(sample: Sample, labels: Labels) -> list[str]:
    return [labels.column(equation.response.name) for equation in sample.formulas.modelled]


def arrangement(sample: Sample, labels: Labels) -> str:
    """Which mediators affect which."""
    names, clauses = _names(sample, labels), []
    for j, name in enumerate(names):
        if later := [
            names[k] for k, parents in enumerate(sample.formulas.parents[:-1]) if j in parents
        ]:
            clauses.append(f"{name} affects {some_names(later)}")
    if len(clauses) > _MOST_NAMED:
        clauses = [*clauses[: _MOST_NAMED - 1], "and so on"]
    return "; ".join(clauses) or "in parallel, none affecting another"


def graph_assumption(sample: Sample, labels: Labels) -> str:
    if not any(sample.formulas.parents[:-1]):
        return "The mediators are taken not to affect one another, though they may be correlated."
    text = (
        f"The order of the mediators is taken as known ({arrangement(sample, labels)}), with no "
        "unmeasured common cause of one and another that it affects."
    )
    return (
        f"{text} Those with no path between them may be correlated."
        if sample.formulas.unlinked
        else text
    )
