"""The equations of the mediators and the outcome, and the causal graph that they make."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from operator import or_
from typing import Any

from pymediate.arrays import Array
from pymediate.design.formula.matrices import factor_columns
from pymediate.design.formula.terms import Formula, Terms
from pymediate.design.response import Response
from pymediate.errors import MediationError, listing


@dataclass(frozen=True)
class Equation:
    """A mediator or the outcome, with its formula."""

    formula: Formula
    response: Response

    def take(self, rows: Array) -> Equation:
        return replace(self, response=self.response.take(rows))

    def with_terms(self, terms: Terms) -> Equation:
        return replace(self, formula=replace(self.formula, terms=terms))


@dataclass(frozen=True)
class Formulas:
    """The equations of an analysis, which make a directed acyclic graph.

    ``treatment`` is the treatment's column. ``confounders`` are the post-treatment confounders that
    have a model, and come before the ``mediators``; both are in causal order. A variable on the
    right of another's formula is its parent. ``treatment_formula`` is the propensity model's, if
    the user gave one.
    """

    treatment: str
    mediators: tuple[Equation, ...]
    outcome: Equation
    confounders: tuple[Equation, ...] = ()
    treatment_formula: Formula | None = None

    @property
    def modelled(self) -> tuple[Equation, ...]:
        """The equations of everything between the treatment and the outcome, in causal order."""
        return *self.confounders, *self.mediators

    @property
    def equations(self) -> tuple[Equation, ...]:
        """Those of ``modelled``, and last the outcome's."""
        return *self.modelled, self.outcome

    @property
    def causes(self) -> tuple[str, ...]:
        """The columns of the treatment and then of ``modelled``. All others are covariates."""
        return self.treatment, *(equation.response.column for equation in self.modelled)

    def map(self, change: Callable[[Equation], Equation]) -> Formulas:
        """The same, with ``change`` applied to every equation."""
        return replace(
            self,
            mediators=tuple(map(change, self.mediators)),
            confounders=tuple(map(change, self.confounders)),
            outcome=change(self.outcome),
        )

    # The causal graph.

    @property
    def is_graph(self) -> bool:
        """Whether more than one variable is modelled between the treatment and the outcome."""
        return len(self.modelled) > 1

    @cached_property
    def parents(self) -> list[list[int]]:
        """For each of ``equations``, the positions in ``modelled`` of its direct causes."""
        columns = [equation.response.column for equation in self.modelled]
        used = [equation.formula.terms.variables for equation in self.equations]
        return [
            [j for j, column in enumerate(columns) if column in variables] for variables in used
        ]

    @cached_property
    def ancestors(self) -> list[set[int]]:
        """For each of ``equations``, the positions of its causes, direct or indirect."""
        ancestors: list[set[int]] = []
        for parents in self.parents:
            ancestors.append(set(parents).union(*(ancestors[j] for j in parents)))
        return ancestors

    @cached_property
    def unlinked(self) -> list[tuple[int, int]]:
        """The pairs (j, k), j < k, of mediators or of confounders with no path between them."""
        count = len(self.confounders)
        pairs = combinations(range(len(self.modelled)), 2)
        return [
            (j, k) for j, k in pairs if j not in self.ancestors[k] and (j < count) == (k < count)
        ]

    # The terms.

    @cached_property
    def terms(self) -> Terms:
        """The terms of all the ``equations`` together."""
        return reduce(or_, (equation.formula.terms for equation in self.equations))

    def covariate_terms(self, terms: Terms, *excluded: str) -> Terms:
        """An intercept and the ``terms`` with no offset, cause or ``excluded`` column."""
        kept = terms.without(*self.causes, *excluded)
        return Terms.of([]) | kept.without_offsets()

    def pretreatment_terms(self, *excluded: str) -> Terms:
        """The covariate terms of all the equations.

        A covariate that appears only in interactions with a cause gets its main effect.
        """
        terms = self.covariate_terms(self.terms, *excluded)
        skipped = {*self.causes, *excluded, *terms.variables}
        return terms | Terms.of(name for name in self.terms.variables if name not in skipped)

    def treatment_terms(self, *excluded: str) -> Terms:
        """The propensity model's terms: the user's, or else ``pretreatment_terms``."""
        if self.treatment_formula is None:
            return self.pretreatment_terms(*excluded)
        terms = self.treatment_formula.terms
        later = {*self.causes, self.outcome.response.column, *excluded}
        if misplaced := [name for name in terms.variables if name in later]:
            raise MediationError(
                "treatment_formula may hold only pretreatment covariates, not "
                f"{listing(misplaced)}."
            )
        return terms

    @cached_property
    def written_factors(self) -> Collection[str]:
        """The columns that a formula makes factors of, as by ``C()``."""
        return factor_columns(self.terms)

    @property
    def has_random_slopes(self) -> bool:
        return any(term.terms.variables for e in self.equations for term in e.formula.random)

    @property
    def known(self) -> dict[str, Any]:
        """The transforms of mediators that later formulas repeat, as ``Design`` takes them."""
        return {k: v for equation in self.modelled for k, v in equation.response.as_known().items()}
