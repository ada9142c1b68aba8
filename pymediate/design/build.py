"""From the user's formulas and table to one complete-case sample."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.causal_order import column_of
from pymediate.design.data import Data
from pymediate.design.equations import Equation, Formulas
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.matrices import factor_columns
from pymediate.design.formula.names import alias, readable
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula
from pymediate.design.formula.tokens import Vocabulary
from pymediate.design.multilevel import check_formulas, with_one_name_each
from pymediate.design.response import Response, build_response, check_not_collinear, evaluate_left
from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping, Sampling, coarsest, combined
from pymediate.design.specification import Parsed, Specification, parse
from pymediate.design.summarised_columns import mark_summarised
from pymediate.design.table.columns import (
    TextValues,
    check_finite,
    clean_column,
    clean_labels,
    is_categorical,
    take_rows,
    text_values,
)
from pymediate.design.table.frames import as_frame, get_column
from pymediate.design.transformed_mediator import use_as_modelled
from pymediate.design.two_column_outcomes import check_durations, paired_response, share_response
from pymediate.errors import MediationError, counted, examples, listing, plain


@dataclass(frozen=True)
class Table:
    """The columns that an analysis uses, before incomplete rows are dropped.

    ``data`` is the user's table as it was passed, and ``source`` a copy of it in pandas. ``given``
    are the formulas' columns as they are there, and ``columns`` the same after cleaning. ``groups``
    are the cleaned labels of clusters, sites and other groups. ``factors`` names the columns that a
    formula makes factors of, and ``named`` those that arguments name.
    """

    spec: Specification
    data: Any
    source: pd.DataFrame
    parsed: Parsed
    vocabulary: Vocabulary
    given: Mapping[str, pd.Series]
    columns: Mapping[str, pd.Series]
    groups: Mapping[str, pd.Series]
    factors: Collection[str]
    named: Collection[str]

    @cached_property
    def text(self) -> dict[str, TextValues]:
        """The values of the columns that are given neither as numbers nor as factors."""
        names = [name for name in self.columns if name not in self.factors]
        texts = {name: text_values(self.given[name], name) for name in names}
        return {name: values for name, values in texts.items() if values}

    @cached_property
    def weights(self) -> Array:
        return _read_weights(self.source, self.spec.weights)

    @cached_property
    def gaps(self) -> dict[str, Array]:
        """By column, the rows in which it is missing."""
        gaps = {
            name: pd.isna(column.array) for name, column in {**self.groups, **self.columns}.items()
        }
        return gaps | ({self.spec.weights: np.isnan(self.weights)} if self.spec.weights else {})

    @property
    def gap_counts(self) -> str:
        """For a message: the columns with the most missing values, and their counts."""
        counts = sorted(((int(gap.sum()), name) for name, gap in self.gaps.items()), reverse=True)
        return ", ".join(f"{name}: {count:,}" for count, name in counts[:8] if count)


def read_table(spec: Specification, data: Any, namespace: Mapping[str, Any]) -> Table:
    """Parse the formulas, and clean the columns that the analysis uses."""
    source = as_frame(data)
    arguments = {
        argument: name
        for argument in ("treatment", "weights", "cluster", "site", "by")
        if (name := getattr(spec, argument)) is not None
    }
    for argument, name in arguments.items():
        get_column(source, name, f"the argument {argument}")
    vocabulary = Vocabulary(list(source.columns), len(source), namespace)
    parsed = parse(spec, vocabulary)
    _attach_vectors(source, vocabulary.vectors)
    formulas, treatment = parsed.formulas, parsed.treatment
    modelled = dict.fromkeys(name for formula in formulas for name in formula.variables)
    factors = {name for formula in formulas for name in factor_columns(formula.terms)}
    given = {
        name: get_column(source, name, "the call") for name in (*modelled, *spec.post_treatment)
    }
    check_durations(parsed.outcome, source)
    columns = {
        name: clean_column(column, name, as_factor=name in factors)
        for name, column in given.items()
    }
    grouped = [name for formula in formulas for group in formula.groups for name in group]
    check_formulas(formulas, [treatment, *parsed.families])
    groups = {
        name: clean_labels(source[name], name)
        for name in (spec.cluster, spec.site, spec.by, *grouped)
        if name
    }
    named = [*arguments.values()]
    return Table(spec, data, source, parsed, vocabulary, given, columns, groups, factors, named)


def build_sample(table: Table) -> Sample:
    """The complete rows, with their responses coded; the contrast is set afterwards."""
    spec, source, parsed, objects = table.spec, table.source, table.parsed, table.vocabulary.objects
    columns, rows = table.columns, _complete_cases(table)
    kept = {name: take_rows(column, rows) for name, column in columns.items()}
    frame = pd.DataFrame({alias(name): column for name, column in kept.items()}, copy=False)
    index = source.index[rows]
    for name, column in kept.items():
        check_finite(column, name, index)
    categorical = frozenset(name for name, column in columns.items() if is_categorical(column))
    plain_text = frozenset(name for name in categorical if not is_categorical(table.given[name]))
    objects.index = index
    objects.note_types(table.given, columns, rows)
    responses = []
    for formula in [*parsed.modelled, parsed.outcome]:
        role = "outcome" if formula is parsed.outcome else "mediator"
        family = parsed.families[column_of(formula)]
        responses.append(_response(role, formula, frame, objects, family, plain_text))
    if len(responses) > 2:
        check_not_collinear(responses[:-1])
    (*equations, outcome), treatment_formula = _equations(
        parsed, responses, spec.direct_path, frame, objects
    )

    groupings = _formula_groupings(table, rows)
    (*equations, outcome), groupings = with_one_name_each([*equations, outcome], groupings)
    confounders, mediators = equations[: parsed.confounders], equations[parsed.confounders :]
    data = Data(frame, source, rows, objects, categorical, plain_text)
    formulas = Formulas(
        parsed.treatment, (*mediators,), outcome, (*confounders,), treatment_formula
    )
    sampling = _sampling(table, rows, formulas, groupings)
    return Sample(data, formulas, sampling, focus=0 if len(mediators) == 1 else None)


def _formula_groupings(table: Table, rows: Array) -> dict[str, Grouping]:
    """The groupings that the formulas name after a ``|``."""
    written = dict.fromkeys(group for formula in table.parsed.formulas for group in formula.groups)
    return {
        group_name(group): combined([_grouping(name, table.groups[name], rows) for name in group])
        for group in written
    }


def _sampling(
    table: Table, rows: Array, formulas: Formulas, groupings: Mapping[str, Grouping]
) -> Sampling:
    """The weights and groups of the ``rows``.

    The independent units are the first of these that exists: the clusters, the sites, the first
    absorbed groups (which become the clusters), the coarsest random groups, and the rows.
    """
    spec = table.spec
    cluster, site, by = (
        _grouping(name, table.groups[name], rows) if name else None
        for name in (spec.cluster, spec.site, spec.by)
    )
    equations = [formulas.outcome, *formulas.modelled]
    absorbed = [group for equation in equations for group in equation.formula.absorbed]
    if absorbed and not (cluster or site):
        cluster = groupings[group_name(absorbed[0])]
    if cluster and site:
        _check_clusters_hold_sites(cluster, site)
    unit = cluster or site or coarsest(groupings.values())
    return Sampling(
        given_weights=table.weights[rows],
        weight_column=spec.weights,
        units=unit.codes if unit else np.arange(len(rows)),
        unit_count=len(unit.labels) if unit else len(rows),
        cluster=cluster,
        site=site,
        by=by,
        groups=groupings,
    )


def _response(
    role: str,
    formula: Formula,
    frame: pd.DataFrame,
    objects: UserObjects,
    family: str,
    plain_text: Collection[str],
) -> Response:
    if role == "outcome" and (paired := paired_response(formula, frame, objects, family)):
        paired.check_varies(role)
        return paired
    column = evaluate_left(formula.left, frame, objects, family)
    if role == "outcome" and (share := share_response(formula.left, column, family)):
        return share
    is_text = is_categorical(column) and column_of(formula) in plain_text
    return build_response(role, formula.left, column, frame, family, is_text)


def _equations(
    parsed: Parsed,
    responses: Sequence[Response],
    direct_path: bool,
    frame: pd.DataFrame,
    objects: UserObjects,
) -> tuple[list[Equation], Formula | None]:
    """The equations in causal order, with the outcome's last; and the treatment's formula."""
    formulas, responses = [*parsed.modelled, parsed.outcome], list(responses)
    for j, formula in enumerate(parsed.modelled):
        responses[j], formulas[j + 1 :] = use_as_modelled(
            responses[j], formula.left, formulas[j + 1 :], frame, objects
        )
    causes = [parsed.treatment, *(response.column for response in responses[:-1])]
    equations = []
    for formula, response in zip(formulas, responses, strict=True):
        marked = mark_summarised(formula, frame, objects, causes)
        is_outcome = response is responses[-1]
        needed = causes[1:] if is_outcome and not direct_path else causes
        if lost := [
            n for n in needed if n in formula.terms.variables and n not in marked.terms.variables
        ]:
            raise MediationError(
                f"The {'outcome' if is_outcome else 'mediator'} formula has {lost[0]!r} only "
                "inside a summary, which is a constant. Add it as a term."
            )
        equations.append(Equation(marked, response))
    return equations, parsed.treatment_formula and mark_summarised(
        parsed.treatment_formula, frame, objects, causes
    )


def _attach_vectors(source: pd.DataFrame, vectors: Mapping[str, Any]) -> None:
    """Add the user's own variables with a value for each row to the private copy."""
    for name, vector in vectors.items():
        if isinstance(vector, pd.Series) and not vector.index.equals(source.index):
            raise MediationError(
                f"{name!r} is not a column, and the Series of that name has another index than "
                "the data. Add it to the data as a column."
            )
        source[name] = vector.array.copy() if isinstance(vector, pd.Series) else np.array(vector)


def _read_weights(source: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(source))
    column = clean_column(source[name], name)
    if is_categorical(column):
        raise MediationError(
            f"The weights {name!r} must be numbers, not {listing(column.cat.categories, 3)}. "
            "Convert them with pd.to_numeric, or read the file with decimal=',' if that is meant."
        )
    check_finite(column, name, source.index)
    if (negative := column[column < 0]).size:
        raise MediationError(
            f"The weights {name!r} have {counted(negative.size, 'negative value')} "
            f"({examples(negative.unique())}). Correct them, or set them to missing."
        )
    return column.to_numpy()


def _complete_cases(table: Table) -> Array:
    """The rows with no missing value, and a weight above zero."""
    complete = ~np.any(list(table.gaps.values()), axis=0)
    if not complete.any():
        raise MediationError(f"No row is complete. Missing values by column: {table.gap_counts}.")
    if not len(rows := np.flatnonzero(complete & (table.weights != 0))):
        raise MediationError("Every complete row has a weight of zero. Check the weights.")
    return rows


def _grouping(name: str, column: pd.Series, rows: Array) -> Grouping:
    used = take_rows(column, rows).cat
    return Grouping(name, used.codes.to_numpy().astype(int), tuple(map(plain, used.categories)))


def _check_clusters_hold_sites(cluster: Grouping, site: Grouping) -> None:
    pairs = np.unique(site.codes * len(cluster.labels) + cluster.codes)
    if len(pairs) > len(site.labels):
        raise MediationError(
            f"Whole sites are resampled, which covers any clusters inside them, but "
            f"{cluster.column!r} splits the sites of {site.column!r}. Leave out cluster, or "
            "give clusters that hold whole sites."
        )


def check_agreement(first: Sample, other: Sample) -> None:
    """Refuse an imputed data set whose columns, rows or levels differ from the first."""
    if odd := set(first.data.source.columns) ^ set(other.data.source.columns):
        raise MediationError(
            f"its columns differ from the first imputation's in {listing(sorted(odd))}. "
            "Give every table the same columns."
        )
    if len(first) != len(other) or len(first.data.source) != len(other.data.source):
        raise MediationError(
            f"it has {len(other):,} complete rows of {len(other.data.source):,}, and the first "
            f"imputation {len(first):,} of {len(first.data.source):,}. Imputations hold the same "
            "rows."
        )
    expected, actual = _levels(first), _levels(other)
    for name, levels in expected.items():
        if levels != actual[name]:
            here, there = (
                f"levels {listing(v)}" if v else "numbers" for v in (actual[name], levels)
            )
            raise MediationError(
                f"column {name!r} has {here}, but {there} in the first imputation. Code it alike "
                "in every table, and impute a categorical column with a categorical model."
            )


def _levels(sample: Sample) -> dict[str, list[Any]]:
    levels = {
        name: sample.data.levels(name) or [] for name in map(readable, sample.data.frame.columns)
    }
    for response in (equation.response for equation in sample.formulas.equations):
        levels[response.name] = list(response.levels)
    for grouping in (sample.sampling.site, sample.sampling.by):
        if grouping:
            levels[grouping.column] = list(grouping.labels)
    return levels
