"""Name the cells in which a model is fitted at its limit, and say when that matters."""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.design.formula.names import alias
from pymediate.design.sample import Sample
from pymediate.errors import Note, counted
from pymediate.families.survival import Survival
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import main_contrasts
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.analysis import Analysis

_MOST_NAMED = 4
_NOTED_SHIFT = 0.5  # standard errors


def separation_notes(analysis: Analysis) -> list[Note]:
    sample, estimator = analysis.sample, analysis.estimator
    notes = _arms_without_events(sample)
    told = bool(notes)
    for model in estimator.regressions:
        if model.separation is None:
            continue
        text = _finding(sample, model)
        is_told = told and model is estimator.outcome_model
        shift = 0.0 if is_told else _shift(analysis, model)
        if shift > _NOTED_SHIFT:
            size = f"{shift:.1f}" if shift < 10 else "over 10"
            text += (
                f" One such row would move an effect by {size} standard errors, which the "
                "intervals leave out. Merge rare levels, or drop the term that sets the cell apart."
            )
        notes.append(Note(text, warn=shift > _NOTED_SHIFT))
    return notes


def _finding(sample: Sample, model: Regression) -> str:
    assert model.separation is not None
    rows, exact, start = model.separation.rows, model.separation.exact, f"In {model.title}"
    if not isinstance(model.family, Survival):
        return (
            f"{start}, {model.response!r} never takes some of its values "
            f"{_cells(sample, model, rows)}. They get a probability of zero there, the limit of "
            "the fit."
        )
    cases = [
        (exact, "there is no event by the horizon", "zero"),
        (rows & ~exact, "the events come before all others", "one"),
    ]
    return " ".join(
        f"{start}, {what} {_cells(sample, model, cells)}. The risk is {limit} there, the limit of "
        "the fit."
        for cells, what, limit in cases
        if cells.any()
    )


def _arms_without_events(sample: Sample) -> list[Note]:
    if not sample.has_arms:
        return []
    outcome, notes = sample.outcome, []
    for arm in (0, 1):
        values = outcome.values[sample.arm == arm]
        if np.ptp(values) == 0:
            value = outcome.levels[int(values[0])] if outcome.levels else values[0]
            text = (
                f"{outcome.name!r} is {sample.label(outcome.name, value)} in all "
                f"{len(values):,} rows of the arm {sample.arm_name(arm)}. The intervals take that "
                f"as certain, though other values may have a chance of up to {3 / len(values):.1%}."
                " Do not report the ACME under that arm, or a ratio."
            )
            notes.append(Note(text, warn=True))
    return notes


def _shift(analysis: Analysis, model: Regression) -> float:
    """The most that an effect moves, in standard errors, if the cells had one event."""
    estimator = analysis.estimator
    if not isinstance(estimator, ModelStatistic):
        return 0.0  # the weights count the rows that they cannot match
    params = [(model.finite_params if m is model else m.params)[None] for m in estimator.models]
    contrasts, errors = main_contrasts(len(estimator.estimate)), analysis.main_errors()
    change = (estimator.evaluate(params, None)[0] - estimator.estimate) @ contrasts
    return float(np.max(np.abs(change) / (errors + 1e-6 * errors.max() + 1e-300)))


def _cells(sample: Sample, model: Regression, separated: Array) -> str:
    """The largest groups, by the variables of the model's terms, that lie within these rows."""
    frame = sample.frame.iloc[model.members]
    groupings = {column.variables for column in model.basis.columns if column.variables}
    found: list[tuple[str, Array]] = []
    for names in groupings:
        keys = [alias(name) for name in names]
        groups = frame.groupby(keys, observed=True).ngroup().to_numpy()
        if groups.max() + 1 > len(frame) / 2:
            continue  # a continuous variable, whose values are no cells
        for group in np.flatnonzero(np.bincount(groups, ~separated) == 0)[:200]:
            rows = groups == group
            values = frame[keys].iloc[np.argmax(rows)]
            pairs = zip(names, values, strict=True)
            found.append((", ".join(f"{n} = {sample.label(n, v)}" for n, v in pairs), rows))
    named: list[str] = []
    covered = np.zeros(len(frame), dtype=bool)
    for label, rows in sorted(found, key=lambda cell: (-cell[1].sum(), len(cell[0]), cell[0])):
        if (rows & ~covered).any() and len(named) < _MOST_NAMED:
            named.append(f"where {label} ({counted(rows.sum(), 'row')})")
            covered |= rows
    if rest := int((separated & ~covered).sum()):
        named.append(f"in {counted(rest, 'other row' if named else 'row')}")
    return ", and ".join(named)
