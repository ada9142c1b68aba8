"""The checked sample that every estimator works from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.data import Data
from pymediate.design.equations import Equation, Formulas
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.matrices import Design
from pymediate.design.formula.terms import Formula, Terms
from pymediate.design.response import Response
from pymediate.design.sampling import Grouping, Sampling
from pymediate.design.table.levels import match_value
from pymediate.errors import MediationError, listing
from pymediate.findings import Finding

MOST_ARMS = 10  # of a numeric treatment; with more values it is a dose


@dataclass(frozen=True)
class StoredProduct:
    """A ``column`` that holds the treatment times a function of ``covariate``.

    ``term`` writes it in a formula. It is alike in both arms where the covariate equals ``root``,
    if that is known.
    """

    column: str
    covariate: str
    term: str
    root: float | None = None


@dataclass(frozen=True)
class History:
    """What was found in the rows, or done to them, before any fit; a summary reports it."""

    findings: tuple[Finding, ...] = ()
    stored_products: tuple[StoredProduct, ...] = ()
    set_aside: Mapping[str, int] = field(default_factory=dict)  # counts of rows, by reason
    added_covariates: tuple[str, ...] = ()  # to the mediators' formulas, by a method's default


@dataclass(frozen=True)
class Sample:
    """The rows, their formulas and how they were sampled; and the question asked of them.

    That is the ``contrast`` of the treatment, with any covariates held by ``at``, through the
    mediator at ``focus``. The focus is None where several are analysed together.
    """

    data: Data
    formulas: Formulas
    sampling: Sampling
    contrast: tuple[Any, Any] = (0, 1)
    at: Mapping[str, Any] = field(default_factory=dict)
    focus: int | None = 0
    history: History = field(default_factory=History)

    def __len__(self) -> int:
        return len(self.data.positions)

    @property
    def treatment(self) -> str:
        return self.formulas.treatment

    @property
    def outcome(self) -> Response:
        return self.formulas.outcome.response

    @property
    def outcome_formula(self) -> Formula:
        return self.formulas.outcome.formula

    @property
    def weights(self) -> Array:
        return self.sampling.weights

    def equation(self, role: Role) -> Equation:
        if role == "outcome":
            return self.formulas.outcome
        if self.focus is None:
            first = self.formulas.mediators[0].response.name
            raise MediationError(
                f"This concerns one mediator, and the fit has {len(self.formulas.mediators)}. Ask "
                f"one mediator's result, such as fit.through[{first!r}]."
            )
        return self.formulas.mediators[self.focus]

    @property
    def mediator(self) -> Response:
        return self.equation("mediator").response

    @property
    def mediator_formula(self) -> Formula:
        return self.equation("mediator").formula

    @property
    def in_focus(self) -> tuple[Equation, ...]:
        """The mediators whose indirect effect is meant."""
        return (
            self.formulas.mediators
            if self.focus is None
            else (self.formulas.mediators[self.focus],)
        )

    def each_mediator(self) -> list[Sample]:
        """The sample with each of those in focus."""
        if self.focus is not None:
            return [self]
        return [self.through(k) for k in range(len(self.formulas.mediators))]

    @cached_property
    def is_crossed(self) -> bool:
        """Whether random effects tie the ``units`` together, so that they are not independent."""
        units = self.sampling.unit_grouping
        return units is not None and not all(map(units.holds, self.random_groups))

    @cached_property
    def arm(self) -> Array:
        """0 for control rows, 1 for treated rows, -1 for any others."""
        column = self.data.column(self.treatment).values
        control, treated = (column == value for value in self.contrast)
        return np.where(treated, 1, np.where(control, 0, -1))

    @cached_property
    def treatment_values(self) -> int:
        return int(self.data.column(self.treatment).nunique())

    @cached_property
    def has_arms(self) -> bool:
        """Whether the treatment is discrete, with rows at both values of the contrast."""
        few = self.treatment_values <= MOST_ARMS or self.is_factor(self.treatment)
        return few and bool(np.isin([0, 1], self.arm).all())

    @property
    def interaction(self) -> bool:
        partners = self.outcome_formula.terms.partners(self.treatment)
        return any(equation.response.column in partners for equation in self.in_focus)

    @property
    def is_binary_count(self) -> bool:
        """Whether a 0/1 outcome has a Poisson model, as for risk ratios (Zou 2004).

        With an offset the 0 or 1 is an event in a span of time, for which that model is right.
        """
        if self.outcome.family != "poisson" or self.outcome_formula.terms.has_offset:
            return False
        return bool(np.isin(self.outcome.values, (0, 1)).all())

    @property
    def settings(self) -> list[dict[str, Any]]:
        """The values set under control and under treatment."""
        return [{**self.at, self.treatment: value} for value in self.contrast]

    def arm_name(self, arm: int) -> str:
        return f"{self.treatment} = {self.data.label(self.treatment, self.contrast[arm])}"

    def value(self, name: str, value: Any, argument: str) -> Any:
        """A value given by the user, as the cleaned column holds it."""
        responses = [equation.response for equation in self.formulas.modelled]
        discrete = self.is_factor(name) or any(r.categorical for r in responses if r.column == name)
        return match_value(self.data.column(name), name, value, argument, discrete)

    def why_no_arms(self) -> str:
        return (
            f"This method compares two arms, but the treatment {self.treatment!r} has "
            f"{self.treatment_values:,} numeric values and the contrast is "
            f"({listing(self.contrast)})."
        )

    def two_arms(self) -> Sample:
        """The rows of the two arms compared."""
        if not self.has_arms:
            raise MediationError(
                f"{self.why_no_arms()} Write C({self.treatment}) and give a contrast of two values "
                "that occur."
            )
        return self.subset(self.arm >= 0, "other arms")

    def is_factor(self, name: str) -> bool:
        return name in self.data.categorical or name in self.formulas.written_factors

    @property
    def random_groups(self) -> list[Grouping]:
        names = (
            group_name(term.group) for e in self.formulas.equations for term in e.formula.random
        )
        return [self.sampling.groups[name] for name in dict.fromkeys(names)]

    def absorbed_in(self, equation: Equation) -> list[Grouping]:
        return [self.sampling.groups[group_name(group)] for group in equation.formula.absorbed]

    @cached_property
    def nested_factors(self) -> frozenset[str]:
        """The factors of the formulas that have each level within one cluster."""
        if self.sampling.cluster is None:
            return frozenset()
        used = self.formulas.terms.variables
        clusters = pd.Series(self.sampling.cluster.codes)
        return frozenset(
            name
            for name in filter(self.is_factor, used)
            if clusters.groupby(self.data.column(name), observed=True).nunique().max() == 1
        )

    def left_out_covariates(self, *excluded: str) -> tuple[str, ...]:
        """The outcome formula's covariates that the mediator formula lacks."""
        held = self.mediator_formula.terms.variables
        return tuple(
            n for n in self.formulas.pretreatment_terms(*excluded).variables if n not in held
        )

    def design(self, terms: Terms, *, every_level: bool = False) -> Design:
        def build() -> Design:
            return Design(
                terms,
                self.data.frame,
                self.data.objects,
                every_level=every_level,
                known=self.formulas.known,
            )

        return build() if every_level else self.data.designs.get(self.data.frame, terms, build)

    # Other samples made from this one.

    def through(self, focus: int | None) -> Sample:
        return replace(self, focus=focus)

    def with_formulas(self, **changes: Any) -> Sample:
        return replace(self, formulas=replace(self.formulas, **changes))

    def with_sampling(self, **changes: Any) -> Sample:
        return replace(self, sampling=replace(self.sampling, **changes))

    def with_history(self, **changes: Any) -> Sample:
        return replace(self, history=replace(self.history, **changes))

    def with_outcome(self, response: Response) -> Sample:
        return self.with_formulas(outcome=replace(self.formulas.outcome, response=response))

    def with_mediator_terms(self, terms: Terms) -> Sample:
        mediators = list(self.formulas.mediators)
        mediators[self.focus or 0] = self.equation("mediator").with_terms(terms)
        return self.with_formulas(mediators=tuple(mediators))

    def noting(self, findings: Sequence[Finding]) -> Sample:
        return self.with_history(findings=(*self.history.findings, *findings))

    def subset(self, keep: Array, reason: str = "") -> Sample:
        """The rows where ``keep`` holds, still with both arms and a varying response."""
        rows = np.flatnonzero(keep)
        if len(rows) == len(self):
            return self
        if not len(rows):
            raise MediationError(f"No rows are left{f' in the {reason}' if reason else ''}.")
        subset = replace(
            self,
            data=self.data.take(rows),
            formulas=self.formulas.map(lambda equation: equation.take(rows)),
            sampling=self.sampling.take(rows),
        )
        absent = [arm for arm in (0, 1) if self.has_arms and arm not in subset.arm]
        if absent:
            raise MediationError(
                f"One arm only: no row has {self.arm_name(absent[0])}. Both arms are needed."
            )
        for equation in subset.formulas.modelled:
            equation.response.check_varies("mediator")
        subset.outcome.check_varies("outcome")
        set_aside = {**self.history.set_aside, reason: len(self) - len(rows)}
        return subset.with_history(set_aside=set_aside)

    def subgroup(self, code: int) -> Sample:
        """The rows of one level of ``by``; as a covariate it is then constant, and left out."""
        assert self.sampling.by is not None
        subset, name = self.subset(self.sampling.by.codes == code), self.sampling.by.column
        if name in self.at:
            raise MediationError(f"{name!r} cannot be both by and held by at. Use one of them.")
        formulas = subset.formulas.map(
            lambda e: replace(e, formula=e.formula.without_main_effect(name))
        )
        assigned = formulas.treatment_formula and formulas.treatment_formula.without_main_effect(
            name
        )
        return replace(subset, formulas=replace(formulas, treatment_formula=assigned))
