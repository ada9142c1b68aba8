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
    """A ``column`` of the table that equals the treatment times a function of ``covariate``.

    ``term`` is the same interaction as a formula would write it. ``root``, if it is known, is the
    covariate's value at which the column is the same in both arms.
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
    """The ``data``, their ``formulas`` and their ``sampling``; and the question asked of them.

    The question is the effect of moving the treatment from ``contrast[0]`` (control) to
    ``contrast[1]`` (treated), with the covariates in ``at`` held at its values, through the
    mediator at position ``focus``. The focus is None where several mediators are analysed together.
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
    def weights(self) -> Array:
        return self.sampling.weights

    # The equations.

    def equation(self, role: Role) -> Equation:
        """The outcome's equation, or that of the mediator in focus."""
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
    def outcome(self) -> Response:
        return self.formulas.outcome.response

    @property
    def outcome_formula(self) -> Formula:
        return self.formulas.outcome.formula

    @property
    def mediator(self) -> Response:
        return self.equation("mediator").response

    @property
    def mediator_formula(self) -> Formula:
        return self.equation("mediator").formula

    @property
    def in_focus(self) -> tuple[Equation, ...]:
        """The equations of the mediators whose indirect effect is meant."""
        mediators = self.formulas.mediators
        return mediators if self.focus is None else (mediators[self.focus],)

    @property
    def interaction(self) -> bool:
        """Whether the outcome formula has a treatment-mediator interaction."""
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

    def left_out_covariates(self, *excluded: str) -> tuple[str, ...]:
        """The outcome formula's covariates that the mediator formula lacks."""
        held = self.mediator_formula.terms.variables
        return tuple(
            n for n in self.formulas.pretreatment_terms(*excluded).variables if n not in held
        )

    # The treatment and its arms.

    @property
    def treatment(self) -> str:
        return self.formulas.treatment

    @cached_property
    def treatment_value_count(self) -> int:
        """The number of distinct values that the treatment takes."""
        return int(self.data.column(self.treatment).nunique())

    @cached_property
    def arm(self) -> Array:
        """``(rows,)``: 0 for control rows, 1 for treated rows, and -1 for any others."""
        column = self.data.column(self.treatment).values
        control, treated = (column == value for value in self.contrast)
        return np.where(treated, 1, np.where(control, 0, -1))

    @cached_property
    def has_arms(self) -> bool:
        """Whether the treatment is discrete, with rows at both values of the contrast."""
        few = self.treatment_value_count <= MOST_ARMS or self.is_factor(self.treatment)
        return few and bool(np.isin([0, 1], self.arm).all())

    def why_no_arms(self) -> str:
        """The start of a refusal by a method that needs ``has_arms``."""
        return (
            f"This method compares two arms, but the treatment {self.treatment!r} has "
            f"{self.treatment_value_count:,} numeric values and the contrast is "
            f"({listing(self.contrast)})."
        )

    def arm_name(self, arm: int) -> str:
        return f"{self.treatment} = {self.data.label(self.treatment, self.contrast[arm])}"

    @property
    def settings(self) -> list[dict[str, Any]]:
        """The variables that are set, with their values: under control, then under treatment."""
        return [{**self.at, self.treatment: value} for value in self.contrast]

    # Columns and design matrices.

    def is_factor(self, name: str) -> bool:
        """Whether a column is categorical, in the table or by a formula."""
        return name in self.data.categorical or name in self.formulas.written_factors

    def value(self, name: str, value: Any, argument: str) -> Any:
        """A value given by the user, as the cleaned column holds it."""
        responses = [equation.response for equation in self.formulas.modelled]
        discrete = self.is_factor(name) or any(r.categorical for r in responses if r.column == name)
        return match_value(self.data.column(name), name, value, argument, discrete)

    def design(self, terms: Terms, *, every_level: bool = False) -> Design:
        """The design matrix of ``terms`` on these rows.

        With ``every_level`` a factor has a dummy for each level, the reference included.
        """

        def build() -> Design:
            return Design(
                terms,
                self.data.frame,
                self.data.objects,
                every_level=every_level,
                known=self.formulas.known,
            )

        return build() if every_level else self.data.designs.get(self.data.frame, terms, build)

    # Groups.

    @property
    def random_groups(self) -> list[Grouping]:
        """The groupings that have random effects in any equation."""
        names = (
            group_name(term.group) for e in self.formulas.equations for term in e.formula.random
        )
        return [self.sampling.groups[name] for name in dict.fromkeys(names)]

    def absorbed_in(self, equation: Equation) -> list[Grouping]:
        """The groupings whose fixed effects an equation absorbs."""
        return [self.sampling.groups[group_name(group)] for group in equation.formula.absorbed]

    @cached_property
    def is_crossed(self) -> bool:
        """Whether random effects tie the ``units`` together, so that they are not independent."""
        units = self.sampling.unit_grouping
        return units is not None and not all(map(units.holds, self.random_groups))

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

    # The same rows, with one part changed.

    def through(self, focus: int | None) -> Sample:
        """The sample with another mediator in focus, or with all of them for None."""
        return replace(self, focus=focus)

    def each_mediator(self) -> list[Sample]:
        """One sample for each mediator of ``in_focus``, with that one alone in focus."""
        if self.focus is not None:
            return [self]
        return [self.through(k) for k in range(len(self.formulas.mediators))]

    def with_formulas(self, **changes: Any) -> Sample:
        return replace(self, formulas=replace(self.formulas, **changes))

    def with_outcome(self, response: Response) -> Sample:
        return self.with_formulas(outcome=replace(self.formulas.outcome, response=response))

    def with_mediator_terms(self, terms: Terms) -> Sample:
        mediators = list(self.formulas.mediators)
        mediators[self.focus or 0] = self.equation("mediator").with_terms(terms)
        return self.with_formulas(mediators=tuple(mediators))

    def with_sampling(self, **changes: Any) -> Sample:
        return replace(self, sampling=replace(self.sampling, **changes))

    def with_history(self, **changes: Any) -> Sample:
        return replace(self, history=replace(self.history, **changes))

    def noting(self, findings: Sequence[Finding]) -> Sample:
        """The sample with further findings in its history."""
        return self.with_history(findings=(*self.history.findings, *findings))

    # Some of the rows.

    def subset(self, keep: Array, reason: str = "") -> Sample:
        """The rows where ``keep`` holds; the history counts the others under ``reason``.

        It is an error if an arm is lost, or if a response no longer varies.
        """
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

    def two_arms(self) -> Sample:
        """The rows of the two arms compared."""
        if not self.has_arms:
            raise MediationError(
                f"{self.why_no_arms()} Write C({self.treatment}) and give a contrast of two values "
                "that occur."
            )
        return self.subset(self.arm >= 0, "other arms")

    def subgroup(self, code: int) -> Sample:
        """The rows of one level of ``by``; as a covariate it is then constant, and left out."""
        assert self.sampling.by is not None
        subset, name = self.subset(self.sampling.by.codes == code), self.sampling.by.column
        if name in self.at:
            raise MediationError(f"{name!r} cannot be both by and held by at. Use one of them.")
        formulas = subset.formulas.map(
            lambda e: replace(e, formula=e.formula.without_main_effect(name))
        )
        if propensity := formulas.treatment_formula:
            formulas = replace(formulas, treatment_formula=propensity.without_main_effect(name))
        return replace(subset, formulas=formulas)
