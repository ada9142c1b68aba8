"""Models that dropped a column, that are fitted at a limit, or that do not suit their outcome."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pymediate.arrays import TINY, Array, shares
from pymediate.checks.check import NOTED_BIAS, check, critical_z, note, warning
from pymediate.checks.score_tests import robust_z
from pymediate.design.formula.matrices import Column
from pymediate.design.formula.names import alias, typed
from pymediate.design.formula.terms import is_offset, term_text, term_variables
from pymediate.design.sample import Sample
from pymediate.errors import counted, listing
from pymediate.families.survival import Survival
from pymediate.findings import Finding
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import main_contrasts
from pymediate.inference.statistic import ModelStatistic
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.weighted import WeightedMeans

_MOST_NAMED, _MOST_SEARCHED = 4, 200  # separated cells
_LEAST_MEAN = 1e-12  # of a count, in a cell that is fitted at its limit
_LARGEST_SQUARE = 10  # times the dispersion, so that one wild count cannot hide in its own error
_LEAST_ERROR = 1e-6  # of the largest standard error, for an effect that has none
_SPANS_INTERCEPT = re.compile(r"\b(cr|cc)\(")  # splines whose columns add up to one


def is_model_based(analysis: Analysis) -> bool:
    """Whether the effects come from models of the mediators and of the outcome given them."""
    estimator = analysis.estimator
    has_models = estimator.outcome_model is not None and estimator.weighting is None
    return has_models and not analysis.method.assumes_no_direct_effect


def pearson_dispersion(model: Regression) -> tuple[float, float]:
    """Pearson's estimate of overdispersion, a count's variance over its mean; and its standard
    error.

    With the fitted means mu, the weights w scaled to sum to one, n rows and p parameters,

        r_i^2 = (y_i - mu_i)^2 / mu_i,    phi = sum w r^2 / (1 - p / n),
        se^2 = sum w^2 (min(r^2, _LARGEST_SQUARE phi) - phi)^2.

    In the code r^2 is ``squares`` ``(rows,)`` and phi is ``ratio``.
    """
    mean, share = np.exp(model.data.predict(model.params[None])[0][0, 0]), shares(model.weights)
    squares = (model.data.y - mean) ** 2 / np.maximum(mean, _LEAST_MEAN)
    ratio = float(share @ squares) / (1 - len(model.params) / len(mean))
    return ratio, float(
        np.linalg.norm(share * (np.minimum(squares, _LARGEST_SQUARE * ratio) - ratio))
    )


@check(
    Analysis,
    tests="whether a column of a model is constant, or a combination of the others",
    meaning="Such a column adds nothing, so it is dropped and the effects are unchanged. If the "
    "effects did depend on it, the call would be refused as not identified.",
    for_reader="Constant or collinear terms were dropped: {columns}.",
    applies=lambda analysis: analysis.estimator.regressions,
)
def dropped_columns(analysis: Analysis) -> Iterator[Finding]:
    estimator, treatment = analysis.estimator, analysis.sample.treatment
    dropped = {
        model.title: [model.basis.columns[j] for j in model.basis.dropped]
        for model in estimator.regressions
    }
    is_by_arm = estimator.outcome_model is None  # where the treatment's columns are constant
    if isinstance(estimator, WeightedMeans):
        where = " (in the rows not censored before the horizon)" if estimator.censoring else ""
        dropped[f"the precision covariates{where}"] = list(estimator.dropped_covariates)

    def is_news(column: Column) -> bool:
        by_design = is_by_arm and treatment in column.variables
        return bool(column.variables) and not by_design and not _SPANS_INTERCEPT.search(column.name)

    titles: dict[tuple[str, ...], list[str]] = {}
    for title, columns in dropped.items():
        if names := tuple(column.name for column in filter(is_news, columns)):
            titles.setdefault(names, []).append(title)
    for names, models in titles.items():
        text = f"Dropped from {in_words(models)} as constant or collinear: {listing(names, 10)}."
        yield note(text, names[:10])


def _constant_arms(sample: Sample) -> list[int]:
    arms = (0, 1) if sample.has_arms else ()
    by_arm = {arm: sample.outcome.values[sample.arm == arm] for arm in arms}
    return [arm for arm, values in by_arm.items() if len(values) > 1 and not np.ptp(values)]


@check(
    Analysis,
    tests="whether the outcome has one value throughout an arm",
    meaning="If nobody in an arm had the event, the intervals take a chance of zero there as "
    "certain. The total effect's difference is usable; the indirect effect under that arm, and any "
    "ratio, are not.",
    for_reader="The outcome did not vary in one arm, which the intervals take as certain.",
    applies=lambda analysis: analysis.sample.has_arms,
)
def constant_arm(analysis: Analysis) -> Iterator[Finding]:
    sample, outcome = analysis.sample, analysis.sample.outcome
    for arm in _constant_arms(sample):
        values = outcome.values[sample.arm == arm]
        value = outcome.levels[int(values[0])] if outcome.levels else values[0]
        upper = 1 - 0.05 ** (1 / len(values))  # the exact one-sided 95% limit after no event
        yield warning(
            f"{outcome.name!r} is {sample.data.label(outcome.name, value)} in all {len(values):,} "
            f"rows of the arm {sample.arm_name(arm)}. The intervals take that as certain, though "
            f"up to {upper:.1%} of such rows may have another value. Do not report the ACME under "
            "that arm, or a ratio.",
            [outcome.name],
        )


@check(
    Analysis,
    tests="whether the outcome formula holds a mediator only in a product with the treatment",
    meaning="`T + T:M` has the product without the mediator's own term. The mediator's slope is "
    "then proportional to the treatment's code, and zero where that is zero. If this is untrue, "
    "the direct and indirect effects are both biased. A mediator that is constant in one arm needs "
    "only one slope, and is left alone.",
    remedies={"add": "Write `T*M`, which holds both main effects and the product."},
    for_reader="The outcome's model had no main effect of {columns}.",
    applies=lambda analysis: is_model_based(analysis) and analysis.sample.has_arms,
)
def missing_main_effect(analysis: Analysis) -> Iterator[Finding]:
    sample = analysis.sample
    terms, treatment = sample.outcome_formula.terms, sample.treatment
    only_in_products = set(terms.variables) - set(terms.without(treatment).variables)
    for name in (name for name in sample.formulas.causes[1:] if name in only_in_products):
        matrix, arms = sample.design(terms).matrix, [sample.arm == 0, sample.arm == 1]
        if any(sample.data.column(name)[rows].nunique() < 2 for rows in arms):
            continue
        places = [j for j, column in enumerate(matrix.columns) if name in column.variables]
        products = np.column_stack([matrix.values[:, j] for j in places])
        *each, both = (np.linalg.matrix_rank(products[r]) for r in [*arms, arms[0] | arms[1]])
        if both == max(each):  # one arm's slopes fix the other's
            yield warning(
                f"The outcome formula holds {name!r} only in a product with {treatment!r}, so it "
                f"assumes that the effect of {name!r} is proportional to the code of {treatment!r}"
                ", and absent where that is zero.",
                [name],
                add=f"unless that is known, write {typed(treatment)}*{typed(name)}",
            )


def _may_separate(model: Regression) -> bool:
    return not model.family.identity_link


@check(
    Analysis,
    tests="whether a response never takes some value in a cell, and one such row would move an "
    f"effect by over {NOTED_BIAS} standard errors",
    meaning="If a level of a factor has no events, its coefficient runs to infinity. The model is "
    "fitted at that limit, with a probability of zero there, and a note names the cell. The "
    "intervals take that zero as known, which matters only if the cell is large.",
    remedies={
        "merge": "Merge the level with another.",
        "drop": "If the term is no confounder or moderator, drop it.",
    },
    for_reader="The model of {columns} was fitted at its limit in cells where some values never "
    "occur.",
    applies=lambda analysis: any(map(_may_separate, analysis.estimator.regressions)),
)
def separation(analysis: Analysis) -> Iterator[Finding]:
    sample, estimator = analysis.sample, analysis.estimator
    for model in estimator.regressions:
        if model.separation is None:
            continue
        text = _separation_text(sample, model)
        is_told = model is estimator.outcome_model and _constant_arms(sample)
        shift = 0.0 if is_told else _shift_by_one_event(analysis, model)
        if shift <= NOTED_BIAS:
            yield note(text, [model.response])
            continue
        size = f"{shift:.1f}" if shift < 10 else "over 10"
        yield warning(
            f"{text} One such row would move an effect by {size} standard errors, which the "
            "intervals leave out.",
            [model.response],
            merge="merge that level with a like one",
            drop="if it is no confounder or moderator, drop the term that sets the cell apart",
        )


def _separation_text(sample: Sample, model: Regression) -> str:
    assert model.separation is not None
    rows, exact, start = model.separation.rows, model.separation.exact, f"In {model.title}"
    if not isinstance(model.family, Survival):
        return (
            f"{start}, {model.response!r} takes only some of its values "
            f"{_separated_cells(sample, model, rows)}. The others get a probability of zero "
            "there, the limit of the fit."
        )
    cases = [
        (exact, "there is no event by the horizon", "zero"),
        (rows & ~exact, "the events come before all others", "one"),
    ]
    return " ".join(
        f"{start}, {what} {_separated_cells(sample, model, cells)}. The risk is {limit} there, "
        "the limit of the fit."
        for cells, what, limit in cases
        if cells.any()
    )


def _shift_by_one_event(analysis: Analysis, model: Regression) -> float:
    """The most that an effect moves, in standard errors, if the separated cells had one event.

    That is max |effect(softened parameters) - effect(fitted ones)| / se(effect), over the main
    effects.
    """
    estimator = analysis.estimator
    if not isinstance(estimator, ModelStatistic):
        return 0.0  # the weights count the rows that they cannot match
    params = [(model.finite_params if m is model else m.params)[None] for m in estimator.models]
    contrasts, errors = main_contrasts(len(estimator.estimate)), analysis.main_errors()
    change = (estimator.evaluate(params, None)[0] - estimator.estimate) @ contrasts
    return float(np.max(np.abs(change) / (errors + _LEAST_ERROR * errors.max() + TINY)))


def _separated_cells(sample: Sample, model: Regression, separated: Array) -> str:
    """The largest groups, by the variables of the model's terms, that lie within these rows."""
    frame = sample.data.frame.iloc[model.members]
    groupings = {column.variables for column in model.basis.columns if column.variables}
    cells: list[tuple[str, Array]] = []
    for names in groupings:
        keys = [alias(name) for name in names]
        groups = frame.groupby(keys, observed=True).ngroup().to_numpy()
        if groups.max() + 1 > len(frame) / 2:
            continue  # a continuous variable, whose values are no cells
        for group in np.flatnonzero(np.bincount(groups, ~separated) == 0)[:_MOST_SEARCHED]:
            rows = groups == group
            values = frame[keys].iloc[np.argmax(rows)]
            pairs = zip(names, values, strict=True)
            cells.append((", ".join(f"{n} = {sample.data.label(n, v)}" for n, v in pairs), rows))
    named: list[str] = []
    covered = np.zeros(len(frame), dtype=bool)
    for label, rows in sorted(cells, key=lambda cell: (-cell[1].sum(), len(cell[0]), cell[0])):
        if (rows & ~covered).any() and len(named) < _MOST_NAMED:
            named.append(f"where {label} ({counted(rows.sum(), 'row')})")
            covered |= rows
    if unnamed := int((separated & ~covered).sum()):
        named.append(f"in {counted(unnamed, 'other row' if named else 'row')}")
    return ", and ".join(named)


def _is_rate_of_one_event(analysis: Analysis) -> bool:
    sample, model = analysis.sample, analysis.estimator.outcome_model
    if model is None or sample.outcome.family not in ("poisson", "negative_binomial"):
        return False
    return sample.outcome_formula.terms.has_offset and sample.outcome.values.max() == 1


def follow_up_columns(analysis: Analysis) -> list[str]:
    """The offset's columns, if the event itself seems to end them.

    Given a fixed exposure x, the events' mean of x is that of all rows weighted by their fitted
    counts mu. A time that the event cuts short is less. So this is a one-sided ``robust_z`` test on

        u_i = w_i (y_i - mu_i) (rank(x_i) - the events' mean rank).
    """
    if not _is_rate_of_one_event(analysis):
        return []
    sample, model = analysis.sample, analysis.estimator.outcome_model
    assert model is not None
    offsets = filter(is_offset, sample.outcome_formula.terms.items)
    names, errors = [n for term in offsets for n in term_variables(term)], model.row_scores()[0]
    if len(errors) != len(sample):  # it was fitted to groups
        return []

    def is_cut_short(name: str) -> bool:
        ranks = np.unique(sample.data.numbers(name), return_inverse=True)[1]
        scores = sample.weights * errors * (ranks - np.average(ranks, weights=model.data.y))
        return bool(robust_z(scores) < -critical_z())

    return [name for name in names if not sample.is_factor(name) and is_cut_short(name)]


@check(
    Analysis,
    tests="whether the offset of a 0/1 count outcome is evidently shorter in the rows with an "
    "event",
    meaning="A Poisson model with the log of the follow-up as its offset fits hazard ratios well. "
    "But the effects here are mean counts over each row's observed time, which the event itself "
    "ended, so they are not effects on a risk.",
    remedies={"surv": "Write `Surv(time, event)` on the left, without the offset and the family."},
    for_reader="The effects are on mean counts over {columns}, which the event itself ended.",
    applies=_is_rate_of_one_event,
)
def survival_as_counts(analysis: Analysis) -> Iterator[Finding]:
    if names := follow_up_columns(analysis):
        outcome = analysis.sample.outcome
        event = typed(outcome.name) if outcome.name == outcome.column else outcome.name
        # The offset is the log of the time, whether the formula or the data took it.
        terms = map(term_text, analysis.sample.outcome_formula.terms.items)
        time = typed(names[0])
        time = f"exp({time})" if f"offset({alias(names[0])})" in terms else time
        method = "" if "survival" in analysis.method.offers else " and method='simulation'"
        yield warning(
            f"{outcome.name!r} is 0 or 1, and its offset {names[0]!r} is shorter where it is 1, as "
            "a time to an event is. The effects hold that time as observed, so they are not "
            "effects on the risk, and can be far off.",
            names[:1],
            surv=f"write Surv({time}, {event}) on the left of the outcome formula, "
            f"without the offset and outcome_family, and pass a time as horizon={method}",
        )
