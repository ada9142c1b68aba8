"""The checked sample that every estimator works from."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array, group_sums
from pymediate.choices import Role
from pymediate.design.cache import DesignCache
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.matrices import Design, factor_columns
from pymediate.design.formula.names import alias
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula, Terms
from pymediate.design.groupings import Grouping, coarsest
from pymediate.design.response import Response
from pymediate.design.table.columns import check_finite, clean_column, is_categorical, take_rows
from pymediate.design.table.frames import get_column
from pymediate.design.table.levels import levels_of, match_value
from pymediate.errors import MediationError, counted, listing, plain
from pymediate.findings import Finding

MOST_ARMS = 10  # of a numeric treatment; with more values it is a dose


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
class Sample:
    """The analysed rows, their roles and their formulas.

    ``units`` numbers the independent units (rows, clusters or sites) of the whole data, so that
    analyses of different subsets can share resamples. ``positions`` locates the rows in
    ``source``, the user's table. ``mediators`` are in causal order, and ``mediator`` is the one at
    ``focus``; that is None where several are analysed together. ``confounders`` are those that the
    treatment affects, and which have a model. ``groups`` are those that the formulas name after
    a ``|``; ``fitted`` keeps the models that are slow to fit, by response.
    """

    frame: pd.DataFrame
    source: pd.DataFrame
    positions: Array
    objects: UserObjects
    mediators: tuple[Equation, ...]
    outcome_equation: Equation
    treatment_formula: Formula | None
    treatment: str
    given_weights: Array
    weight_column: str | None
    units: Array
    unit_count: int
    cluster: Grouping | None
    site: Grouping | None
    by: Grouping | None
    categorical: frozenset[str]  # the columns of the frame that are
    plain_text: frozenset[str]  # those of them that the user gave as text
    contrast: tuple[Any, Any] = (0, 1)
    at: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    focus: int | None = 0
    confounders: tuple[Equation, ...] = ()
    designs: DesignCache = field(default_factory=DesignCache)
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)
    stored_products: tuple[StoredProduct, ...] = ()
    set_aside: Mapping[str, int] = field(default_factory=dict)  # counts of rows, by reason
    added_covariates: tuple[str, ...] = ()  # to the mediators' formulas, by a method's default

    def __len__(self) -> int:
        return len(self.positions)

    def equation(self, role: Role) -> Equation:
        if role == "outcome":
            return self.outcome_equation
        if self.focus is None:
            first = self.mediators[0].response.name
            raise MediationError(
                f"This concerns one mediator, and the fit has {len(self.mediators)}. Ask one "
                f"mediator's result, such as fit.through[{first!r}]."
            )
        return self.mediators[self.focus]

    @property
    def mediator(self) -> Response:
        return self.equation("mediator").response

    @property
    def mediator_formula(self) -> Formula:
        return self.equation("mediator").formula

    @property
    def modelled(self) -> tuple[Equation, ...]:
        """Everything between the treatment and the outcome, in causal order."""
        return *self.confounders, *self.mediators

    @property
    def equations(self) -> tuple[Equation, ...]:
        return *self.modelled, self.outcome_equation

    @property
    def is_graph(self) -> bool:
        return len(self.modelled) > 1

    @property
    def in_focus(self) -> tuple[Equation, ...]:
        """The mediators whose indirect effect is meant."""
        return self.mediators if self.focus is None else (self.mediators[self.focus],)

    def each_mediator(self) -> list[Sample]:
        """The sample with each of those in focus."""
        if self.focus is not None:
            return [self]
        return [self.through(k) for k in range(len(self.mediators))]

    def through(self, focus: int | None) -> Sample:
        focused = copy(self)  # which keeps what has been worked out
        object.__setattr__(focused, "focus", focus)
        return focused

    @cached_property
    def parents(self) -> list[list[int]]:
        """For each of ``equations``, the places of those in ``modelled`` that its formula holds."""
        columns = [equation.response.column for equation in self.modelled]
        used = [equation.formula.terms.variables for equation in self.equations]
        return [[j for j, column in enumerate(columns) if column in own] for own in used]

    @cached_property
    def ancestors(self) -> list[set[int]]:
        found: list[set[int]] = []
        for parents in self.parents:
            found.append(set(parents).union(*(found[j] for j in parents)))
        return found

    @cached_property
    def unlinked(self) -> list[tuple[int, int]]:
        """Pairs of mediators, or of confounders, with no path between them."""
        count = len(self.confounders)
        pairs = combinations(range(len(self.modelled)), 2)
        return [
            (j, k) for j, k in pairs if j not in self.ancestors[k] and (j < count) == (k < count)
        ]

    @property
    def outcome(self) -> Response:
        return self.outcome_equation.response

    @property
    def outcome_formula(self) -> Formula:
        return self.outcome_equation.formula

    @cached_property
    def terms(self) -> Terms:
        """Those of every mediator's formula and of the outcome's."""
        return reduce(or_, (equation.formula.terms for equation in self.equations))

    @property
    def causes(self) -> tuple[str, ...]:
        """The columns of the treatment and of what is modelled, which are no covariates."""
        return self.treatment, *(equation.response.column for equation in self.modelled)

    @property
    def index(self) -> pd.Index:
        return self.source.index[self.positions]

    @cached_property
    def weights(self) -> Array:
        """Sampling weights with mean one."""
        if self.weight_column is None:
            return self.given_weights
        return self.given_weights / self.given_weights.mean()

    @property
    def unit_grouping(self) -> Grouping | None:
        """That of the ``units``, unless they are the rows."""
        return self.cluster or self.site or coarsest(self.groups.values())

    @property
    def random_groups(self) -> list[Grouping]:
        names = (group_name(term.group) for e in self.equations for term in e.formula.random)
        return [self.groups[name] for name in dict.fromkeys(names)]

    @property
    def has_random_slopes(self) -> bool:
        return any(term.terms.variables for e in self.equations for term in e.formula.random)

    def absorbed_in(self, equation: Equation) -> list[Grouping]:
        return [self.groups[group_name(group)] for group in equation.formula.absorbed]

    @cached_property
    def is_crossed(self) -> bool:
        """Whether random effects tie the ``units`` together, so that they are not independent."""
        units = self.unit_grouping
        return units is not None and not all(map(units.holds, self.random_groups))

    @cached_property
    def rows_are_units(self) -> bool:
        return len(self) == self.unit_count and bool((np.diff(self.units) == 1).all())

    def by_unit(self, values: Array) -> Array:
        """``(rows, k)`` summed to ``(units, k)``; the same array if that changes nothing."""
        return values if self.rows_are_units else group_sums(values, self.units, self.unit_count)

    @cached_property
    def arm(self) -> Array:
        """0 for control rows, 1 for treated rows, -1 for any others."""
        column = self.frame[alias(self.treatment)].values
        control, treated = (column == value for value in self.contrast)
        return np.where(treated, 1, np.where(control, 0, -1))

    @cached_property
    def treatment_values(self) -> int:
        return int(self.frame[alias(self.treatment)].nunique())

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
        return f"{self.treatment} = {self.label(self.treatment, self.contrast[arm])}"

    def label(self, name: str, value: Any) -> Any:
        """A cleaned value as the user's table spells it."""
        is_flag = name in self.source.columns and self.source[name].dtype.kind == "b"
        return bool(value) if is_flag else plain(value)

    def design(self, terms: Terms, *, every_level: bool = False) -> Design:
        def build() -> Design:
            return Design(
                terms, self.frame, self.objects, every_level=every_level, known=self.known
            )

        return build() if every_level else self.designs.get(self.frame, terms, build)

    @property
    def known(self) -> dict[str, Any]:
        """The mediators' transforms that other formulas repeat, with their modelled values."""
        return {k: v for equation in self.modelled for k, v in equation.response.as_known().items()}

    def covariate_terms(self, terms: Terms, *excluded: str) -> Terms:
        """An intercept and the terms that hold neither treatment nor mediator."""
        kept = terms.without(*self.causes, *excluded)
        return Terms.of([]) | kept.without_offsets()

    def pretreatment_terms(self, *excluded: str) -> Terms:
        """The covariates of both formulas, with those that appear in interactions alone."""
        terms = self.covariate_terms(self.terms, *excluded)
        skipped = {*self.causes, *excluded, *terms.variables}
        return terms | Terms.of(name for name in self.terms.variables if name not in skipped)

    def left_out_covariates(self, *excluded: str) -> tuple[str, ...]:
        """The outcome formula's covariates that the mediator formula lacks."""
        held = self.mediator_formula.terms.variables
        return tuple(n for n in self.pretreatment_terms(*excluded).variables if n not in held)

    def with_mediator_terms(self, terms: Terms) -> Sample:
        mediators = list(self.mediators)
        mediators[self.focus or 0] = self.equation("mediator").with_terms(terms)
        return replace(self, mediators=tuple(mediators))

    @cached_property
    def nested_factors(self) -> frozenset[str]:
        """The factors of the formulas that have each level within one cluster."""
        if self.cluster is None:
            return frozenset()
        used = self.terms.variables
        clusters = pd.Series(self.cluster.codes)
        return frozenset(
            name
            for name in filter(self.is_factor, used)
            if clusters.groupby(self.frame[alias(name)], observed=True).nunique().max() == 1
        )

    def treatment_terms(self, *excluded: str) -> Terms:
        if self.treatment_formula is None:
            return self.pretreatment_terms(*excluded)
        terms = self.treatment_formula.terms
        later = {*self.causes, self.outcome.column, *excluded}
        if misplaced := [name for name in terms.variables if name in later]:
            raise MediationError(
                "treatment_formula may hold only pretreatment covariates, not "
                f"{listing(misplaced)}."
            )
        return terms

    def numbers(self, name: str) -> Array:
        return self.frame[alias(name)].to_numpy(dtype=float)

    def levels(self, name: str) -> list[Any] | None:
        """A factor's levels; None for a numeric column."""
        column = self.frame[alias(name)]
        return levels_of(column) if is_categorical(column) else None

    def value(self, name: str, value: Any, argument: str) -> Any:
        """A value given by the user, as the cleaned column holds it."""
        responses = [equation.response for equation in self.modelled]
        discrete = self.is_factor(name) or any(r.categorical for r in responses if r.column == name)
        return match_value(self.frame[alias(name)], name, value, argument, discrete)

    def noting(self, findings: Sequence[Finding]) -> Sample:
        noted = copy(self)  # which keeps what has been worked out
        object.__setattr__(noted, "findings", (*self.findings, *findings))
        return noted

    def with_columns(self, names: Sequence[str], argument: str) -> Sample:
        """The same rows, with further columns of the user's table."""
        added = {}
        for name in names:
            column = get_column(self.source, name, argument).iloc[self.positions]
            added[alias(name)] = cleaned = clean_column(column, name)
            if gaps := int(cleaned.isna().sum()):
                raise MediationError(
                    f"Column {name!r} is missing in {counted(gaps, 'analysed row')}. Fill it in, "
                    "or drop those rows before the fit."
                )
            check_finite(cleaned, name, self.index)
        categorical = self.categorical | {n for n in names if is_categorical(added[alias(n)])}
        return replace(self, frame=self.frame.assign(**added), categorical=categorical)

    def subset(self, keep: Array, reason: str = "") -> Sample:
        """The rows where ``keep`` holds, still with both arms and a varying response."""
        rows = np.flatnonzero(keep)
        if len(rows) == len(self):
            return self
        if not len(rows):
            raise MediationError(f"No rows are left{f' in the {reason}' if reason else ''}.")
        subset = replace(
            self,
            frame=pd.DataFrame({key: take_rows(col, rows) for key, col in self.frame.items()}),
            positions=self.positions[rows],
            objects=self.objects.take(rows),
            mediators=tuple(equation.take(rows) for equation in self.mediators),
            confounders=tuple(equation.take(rows) for equation in self.confounders),
            outcome_equation=self.outcome_equation.take(rows),
            given_weights=self.given_weights[rows],
            units=self.units[rows],
            cluster=self.cluster and self.cluster.take(rows),
            site=self.site and self.site.take(rows),
            by=self.by and self.by.take(rows),
            groups={name: grouping.take(rows) for name, grouping in self.groups.items()},
            fitted={},
            set_aside={**self.set_aside, reason: len(self) - len(rows)},
        )
        absent = [arm for arm in (0, 1) if self.has_arms and arm not in subset.arm]
        if absent:
            raise MediationError(
                f"One arm only: no row has {self.arm_name(absent[0])}. Both arms are needed."
            )
        for equation in subset.modelled:
            equation.response.check_varies("mediator")
        subset.outcome.check_varies("outcome")
        return subset

    def subgroup(self, code: int) -> Sample:
        """The rows of one level of ``by``; as a covariate it is then constant, and left out."""
        assert self.by is not None
        subset, name = self.subset(self.by.codes == code), self.by.column
        if name in self.at:
            raise MediationError(f"{name!r} cannot be both by and held by at. Use one of them.")
        *modelled, outcome = (
            replace(equation, formula=equation.formula.without_main_effect(name))
            for equation in subset.equations
        )
        assigned = self.treatment_formula
        return replace(
            subset,
            mediators=tuple(modelled[len(self.confounders) :]),
            confounders=tuple(modelled[: len(self.confounders)]),
            outcome_equation=outcome,
            treatment_formula=assigned and assigned.without_main_effect(name),
        )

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
        return name in self.categorical or name in self.written_factors

    @cached_property
    def written_factors(self) -> Collection[str]:
        """The columns that a formula makes factors of, as by ``C()``."""
        return factor_columns(self.terms)
