"""From the user's formulas and table to one complete-case sample."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.derived import check_derived
from pymediate.design.doubts import doubt_treatment
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.matrices import factor_columns
from pymediate.design.formula.names import alias, variables
from pymediate.design.formula.objects import UserObjects
from pymediate.design.formula.terms import Formula, term_text
from pymediate.design.formula.tokens import Vocabulary
from pymediate.design.graph import check_not_collinear, column_of
from pymediate.design.groupings import Grouping, coarsest, combined
from pymediate.design.multilevel import with_one_name_each
from pymediate.design.multilevel_checks import check_formulas
from pymediate.design.paired import check_durations, paired_response, share_response
from pymediate.design.response import Response, build_response, evaluate_left
from pymediate.design.sample import Equation, Sample
from pymediate.design.specification import Parsed, Specification, parse
from pymediate.design.stacked import stacked_imputations
from pymediate.design.summarised import mark_summarised
from pymediate.design.table import oddities
from pymediate.design.table.columns import (
    check_finite,
    clean_column,
    clean_labels,
    is_categorical,
    take_rows,
)
from pymediate.design.table.frames import as_frame, get_column
from pymediate.design.table.misreads import check_header_rows
from pymediate.design.transformed import use_as_modelled
from pymediate.design.written_terms import doubt_terms
from pymediate.errors import MediationError, Note, counted, examples, listing, plain

_WORRYING_LOSS = 0.05


def build_sample(spec: Specification, data: Any, namespace: Mapping[str, Any]) -> Sample:
    """Check and clean the columns that the analysis uses; the contrast is set afterwards."""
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
    check_header_rows(source, given | {name: source[name] for name in arguments.values()})
    check_durations(parsed.outcome, source)
    columns = {
        name: clean_column(column, name, as_factor=name in factors)
        for name, column in given.items()
    }
    written = list(dict.fromkeys(group for formula in formulas for group in formula.groups))
    check_formulas(formulas, [treatment, *parsed.families])
    groups = {
        name: clean_labels(source[name], name)
        for name in (spec.cluster, spec.site, spec.by, *(name for own in written for name in own))
        if name
    }
    weights = _read_weights(source, spec.weights)
    needed = {**groups, **columns, **({spec.weights: pd.Series(weights)} if spec.weights else {})}
    rows, notes = _complete_cases(needed, weights)
    notes += stacked_imputations(source, data, spec.by)

    kept = {name: take_rows(column, rows) for name, column in columns.items()}
    frame = pd.DataFrame({alias(name): column for name, column in kept.items()}, copy=False)
    index = source.index[rows]
    for name, column in kept.items():
        check_finite(column, name, index)
    dtypes = dict(zip(source.columns, source.dtypes, strict=True))
    plain_text = frozenset(
        name
        for name, column in columns.items()
        if is_categorical(column) and not isinstance(dtypes[name], pd.CategoricalDtype)
    )
    vocabulary.objects.index = index
    vocabulary.objects.note_types(given, columns, rows)
    notes += doubt_terms(formulas, needed, vocabulary.objects)
    responses, families = [], parsed.families
    for formula in [*parsed.modelled, parsed.outcome]:
        role = "outcome" if formula is parsed.outcome else "mediator"
        family = families[column_of(formula)]
        response, coding = _response(role, formula, frame, vocabulary.objects, family, plain_text)
        responses.append(response)
        notes += coding
    if len(responses) > 2:
        check_not_collinear(responses[:-1])
    notes += _doubt_columns(families, given, kept, formulas, factors)
    for name, labels in groups.items():
        notes += oddities.doubt_labels(name, source[name], take_rows(labels, rows))
    if spec.weights:
        notes += oddities.missing_codes(spec.weights, weights[rows])
    (*equations, outcome), treatment_formula = _equations(
        parsed, responses, spec.direct_path, frame, vocabulary.objects
    )
    if spec.treatment is None:
        notes += doubt_treatment(
            treatment,
            equations[0].response.column,
            (equations[0].formula, outcome.formula),
            frame,
            spec.contrasts,
            [*spec.held, *filter(None, [spec.by])],
        )

    cluster, site, by = (
        _grouping(name, groups[name], rows) if name else None
        for name in (spec.cluster, spec.site, spec.by)
    )
    levels = {
        group_name(group): combined([_grouping(name, groups[name], rows) for name in group])
        for group in written
    }
    (*equations, outcome), levels = with_one_name_each([*equations, outcome], levels)
    absorbed = [group for e in [outcome, *equations] for group in e.formula.absorbed]
    if absorbed and not (cluster or site):
        cluster = levels[group_name(absorbed[0])]
    unit = _independent_unit(cluster, site) or coarsest(levels.values())
    sample = Sample(
        frame=frame,
        source=source,
        positions=rows,
        objects=vocabulary.objects,
        mediators=tuple(equations[parsed.confounders :]),
        confounders=tuple(equations[: parsed.confounders]),
        focus=0 if len(equations) - parsed.confounders == 1 else None,
        outcome_equation=outcome,
        treatment_formula=treatment_formula,
        treatment=treatment,
        given_weights=weights[rows],
        weight_column=spec.weights,
        units=unit.codes if unit else np.arange(len(rows)),
        unit_count=len(unit.labels) if unit else len(rows),
        cluster=cluster,
        site=site,
        by=by,
        groups=levels,
        plain_text=plain_text,
        notes=tuple(dict.fromkeys(notes)),
    )
    return check_derived(sample)


def _response(
    role: str,
    formula: Formula,
    frame: pd.DataFrame,
    objects: UserObjects,
    family: str,
    plain_text: Collection[str],
) -> tuple[Response, list[Note]]:
    if role == "outcome" and (paired := paired_response(formula, frame, objects, family)):
        paired.check_varies(role)
        return paired, []
    column = evaluate_left(formula.left, frame, objects, family)
    if role == "outcome" and (share := share_response(formula.left, column, family)):
        return share, []
    is_text = is_categorical(column) and column_of(formula) in plain_text
    return build_response(role, formula.left, column, frame, family, is_text)


def _equations(
    parsed: Parsed,
    responses: Sequence[Response],
    direct_path: bool,
    frame: pd.DataFrame,
    objects: UserObjects,
) -> tuple[list[Equation], Formula | None]:
    """With the outcome's last; and the treatment's formula."""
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
    return equations, parsed.assignment and mark_summarised(
        parsed.assignment, frame, objects, causes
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


def _doubt_columns(
    families: Mapping[str, str],
    given: Mapping[str, pd.Series],
    kept: Mapping[str, pd.Series],
    formulas: Sequence[Formula],
    factors: Collection[str],
) -> list[Note]:
    """Warnings about the modelled columns, but for what the call shows its user to know."""
    terms = [term_text(term) for formula in formulas for term in formula.terms.items]
    terms += [formula.left for formula in formulas]
    notes = []
    for name, original in given.items():
        column = kept[name]
        own = " ".join(term for term in terms if name in variables(term))
        if name in factors or f"C({alias(name)}" in own:
            notes += oddities.doubt_labels(name, original, column)
        elif is_categorical(column):
            notes += oddities.stray_spellings(name, column)
            is_short_scale = column.dtype.ordered and len(column.dtype.categories) <= 20
            if name not in families or (families[name] == "auto" and not is_short_scale):
                notes += oddities.numbers_as_levels(name, original, column)
        else:
            covariates = (kept[other] for other in given if other not in families)
            notes += oddities.missing_codes(name, column.to_numpy(), own, covariates)
    return notes


def _read_weights(source: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(source))
    column = clean_column(source[name], name)
    if is_categorical(column):
        raise MediationError(
            f"The weights {name!r} must be numbers, not {listing(column.cat.categories, 3)}."
        )
    check_finite(column, name, source.index)
    if (negative := column[column < 0]).size:
        raise MediationError(
            f"The weights {name!r} have {counted(negative.size, 'negative value')} "
            f"({examples(negative.unique())}). Correct them, or set them to missing."
        )
    return column.to_numpy()


def _complete_cases(columns: Mapping[str, pd.Series], weights: Array) -> tuple[Array, list[Note]]:
    gaps = {name: pd.isna(column.array) for name, column in columns.items()}
    missing = np.any(list(gaps.values()), axis=0)
    empty = int(np.all(list(gaps.values()), axis=0).sum())
    counts = sorted(((int(gap.sum()), name) for name, gap in gaps.items()), reverse=True)
    detail = ", ".join(f"{name}: {count:,}" for count, name in counts[:8] if count)
    if missing.all():
        raise MediationError(f"No row is complete. Missing values by column: {detail}.")
    notes = []
    if lost := int(missing.sum()):
        worrying = lost - empty > _WORRYING_LOSS * (len(missing) - empty)
        text = f"{lost:,} of {len(missing):,} rows dropped for missing values ({detail})."
        if worrying:
            text += (
                " Complete cases can be biased: consider multiple imputation, and pass the "
                "imputed frames as data=[df1, df2, ...]."
            )
        brief = f"{lost:,} of {len(missing):,} observations were left out for missing values."
        notes.append(Note(text, warn=worrying, for_reader=brief))
    weightless = ~missing & (weights == 0)
    if weightless.any():
        notes.append(Note(f"{counted(weightless.sum(), 'row')} dropped for a weight of zero."))
    if (missing | weightless).all():
        raise MediationError("Every complete row has a weight of zero. Check the weights.")
    return np.flatnonzero(~missing & ~weightless), notes


def _grouping(name: str, column: pd.Series, rows: Array) -> Grouping:
    used = take_rows(column, rows).cat
    return Grouping(name, used.codes.to_numpy().astype(int), tuple(map(plain, used.categories)))


def _independent_unit(cluster: Grouping | None, site: Grouping | None) -> Grouping | None:
    if cluster and site:
        pairs = np.unique(site.codes * len(cluster.labels) + cluster.codes)
        if len(pairs) > len(site.labels):
            raise MediationError(
                f"Whole sites are resampled, which covers any clusters inside them, but "
                f"{cluster.column!r} splits the sites of {site.column!r}. Leave out cluster, or "
                "give clusters that hold whole sites."
            )
    return cluster or site
