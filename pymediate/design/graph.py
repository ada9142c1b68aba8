"""Several formulas as one graph: a variable on the right of another's formula comes before it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Formula
from pymediate.design.response import Response
from pymediate.design.roles import check_roles, find_treatment
from pymediate.errors import MediationError, listing

MOST_MEDIATORS = 50


def column_of(formula: Formula) -> str:
    return variables(formula.left)[0]


def in_order(formulas: Sequence[Formula]) -> list[Formula]:
    """Causes first, and otherwise by name, so that the order of the user's list changes nothing."""
    names = list(map(column_of, formulas))
    if repeated := [name for j, name in enumerate(names) if name in names[:j]]:
        raise MediationError(
            f"{repeated[0]!r} is on the left of two formulas. Give each mediator one, with all of "
            "its causes on the right."
        )
    if len(names) > MOST_MEDIATORS:
        raise MediationError(
            f"There are {len(names)} mediators, and at most {MOST_MEDIATORS} can be analysed. "
            "Combine some into scores."
        )
    waiting = dict(sorted(zip(names, formulas, strict=True), key=lambda pair: _natural(pair[0])))
    ordered: list[Formula] = []
    while waiting:
        causes = {
            n: [c for c in f.terms.variables if c in waiting and c != n] for n, f in waiting.items()
        }
        if not (ready := [name for name in waiting if not causes[name]]):
            raise _cycle(causes)
        ordered += [waiting.pop(name) for name in ready]
    return ordered


def _natural(name: str) -> list[tuple[str, int]]:
    """M2 before M10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)] + [
        (name, 0)
    ]


def _cycle(causes: dict[str, list[str]]) -> MediationError:
    path = [next(iter(causes))]
    while path[-1] not in path[:-1]:
        path.append(causes[path[-1]][0])
    loop = " -> ".join(map(repr, reversed(path[path.index(path[-1]) :])))
    return MediationError(
        f"The formulas make a cycle: {loop}. A mediator on the right of another's formula causes "
        "it, so remove one of these arrows. Mediators with no arrow may still be correlated."
    )


def shared_treatment(
    formulas: Sequence[Formula], outcome: Formula, given: str | None, direct_path: bool
) -> str:
    """As ``find_treatment``. Only a variable that another of them causes may leave it out."""
    modelled = set(map(column_of, formulas))
    later = [f for f in formulas if (modelled - {column_of(f)}) & set(f.terms.variables)]
    first = [formula for formula in formulas if formula not in later]
    found = {column_of(f): find_treatment(f, outcome, given, direct_path) for f in first}
    treatment = next(iter(found.values()))
    if len(set(found.values())) > 1:
        starts = ", ".join(f"{start!r} for {name!r}" for name, start in list(found.items())[:6])
        raise MediationError(
            f"The formulas start with different variables ({starts}), so the treatment is unclear. "
            "Name it with treatment=."
        )
    for formula in later:
        check_roles(formula, outcome)
    return treatment


def check_not_collinear(responses: Sequence[Response]) -> None:
    blocks = [r.indicators()[:, bool(r.components) :] for r in responses]
    values = np.hstack(blocks)[:: max(len(blocks[0]) // 200_000, 1)]
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    strengths, directions = np.linalg.eigh(values.T @ values + np.diag(values.std(axis=0) == 0))
    if strengths[0] < 1e-12 * len(values) and len(values) > values.shape[1]:
        owners = [r.name for r, block in zip(responses, blocks, strict=True) for _ in block.T]
        tied = dict.fromkeys(
            n for n, w in zip(owners, directions[:, 0], strict=True) if abs(w) > 1e-4
        )
        raise MediationError(
            f"The mediators {listing(tied, 12)} are collinear: one is a function of the rest, so "
            "their effects cannot be told apart. Leave one out."
        )
