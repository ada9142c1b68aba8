"""Which column is the treatment, and the order in which the formulas say that variables act."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Formula
from pymediate.errors import MediationError, suggestion

MOST_MEDIATORS = 50


def column_of(formula: Formula) -> str:
    """The column that a formula models: the first on its left."""
    return variables(formula.left)[0]


def in_causal_order(formulas: Sequence[Formula]) -> list[Formula]:
    """A topological sort: causes first, and otherwise by name, whatever the user's order."""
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
    waiting = dict(
        sorted(zip(names, formulas, strict=True), key=lambda pair: _natural_key(pair[0]))
    )
    ordered: list[Formula] = []
    while waiting:
        causes = {
            n: [c for c in f.terms.variables if c in waiting and c != n] for n, f in waiting.items()
        }
        if not (ready := [name for name in waiting if not causes[name]]):
            raise _cycle(causes)
        ordered += [waiting.pop(name) for name in ready]
    return ordered


def _natural_key(name: str) -> list[tuple[str, int]]:
    """A key that sorts M2 before M10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)] + [
        (name, 0)
    ]


def _cycle(causes: dict[str, list[str]]) -> MediationError:
    """The error for variables that each have a cause among the others."""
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
    """The treatment's column, on which all the mediators' formulas must agree.

    A mediator that another mediator causes may leave the treatment out of its formula.
    """
    modelled = set(map(column_of, formulas))
    later = [f for f in formulas if (modelled - {column_of(f)}) & set(f.terms.variables)]
    first = [formula for formula in formulas if formula not in later]
    treatments = {column_of(f): _find_treatment(f, outcome, given, direct_path) for f in first}
    treatment = next(iter(treatments.values()))
    if len(set(treatments.values())) > 1:
        starts = ", ".join(
            f"{start!r} for {name!r}" for name, start in list(treatments.items())[:6]
        )
        raise MediationError(
            f"The formulas start with different variables ({starts}), so the treatment is unclear. "
            "Name it with treatment=."
        )
    for formula in later:
        _check_roles(formula, outcome)
    return treatment


def _find_treatment(
    mediator_formula: Formula, outcome_formula: Formula, given: str | None, direct_path: bool
) -> str:
    """The treatment's column, once the formulas are seen to fit together.

    ``direct_path`` says whether the outcome formula must hold the treatment.
    """
    _check_roles(mediator_formula, outcome_formula)
    before = mediator_formula.terms.variables
    if given is None and (not before or mediator_formula.starts_with_dot):
        raise MediationError(
            f"The mediator formula {mediator_formula.text!r} names no treatment. Write the "
            "treatment first on its right, as in 'M ~ T + X'."
        )
    written = [name for name in variables(mediator_formula.right) if name in before]
    treatment = written[0] if given is None else given
    holders = {"mediator": mediator_formula}
    if direct_path:
        holders["outcome"] = outcome_formula
    for role, formula in holders.items():
        if treatment not in (used := formula.terms.variables):
            guess = " (the first variable in the mediator formula)" if given is None else ""
            raise MediationError(
                f"The treatment {treatment!r}{guess} is missing from the {role} formula, "
                f"{formula.text!r}. Add it there, or name the treatment with treatment=."
                + (suggestion(treatment, used) if given else "")
            )
    return treatment


def _check_roles(mediator_formula: Formula, outcome_formula: Formula) -> None:
    """Refuse a mediator or an outcome on the wrong side of a formula."""
    mediator, outcome = column_of(mediator_formula), column_of(outcome_formula)
    before, after = mediator_formula.terms.variables, outcome_formula.terms.variables
    if mediator == outcome:
        raise MediationError(
            f"Both formulas have {mediator!r} on the left. The first models the mediator and the "
            "second the outcome: mediate('M ~ T + X', 'Y ~ T*M + X', data=df)."
        )
    if outcome in before and mediator not in after:
        raise MediationError(
            f"The formulas look swapped: {outcome!r} is on the right of the first and the left of "
            "the second. Give the mediator formula first, then the outcome formula."
        )
    for name, used, role, formula in [
        (outcome, before, "outcome", "mediator"),
        (mediator, before, "mediator", "mediator"),
        (outcome, after, "outcome", "outcome"),
    ]:
        if name in used:
            raise MediationError(
                f"The {role} {name!r} is on the right of the {formula} formula. Remove it there."
            )
    if mediator not in after:
        raise MediationError(
            f"The mediator {mediator!r} is missing from the outcome formula. Add it: "
            f"'{outcome_formula.text} + {mediator}'."
        )
