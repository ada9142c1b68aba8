"""The horizon and the event of a survival time, and signs that its model's shape is wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.checks.censoring import weighting_advice
from pymediate.checks.check import check, critical_z, note, warning
from pymediate.checks.score_tests import robust_z
from pymediate.design.estimand import arms
from pymediate.design.formula.matrices import Column
from pymediate.design.formula.names import typed, variables
from pymediate.design.formula.terms import term_text
from pymediate.design.response import SurvivalEndpoint
from pymediate.design.sample import Sample
from pymediate.errors import bare, examples
from pymediate.families.survival import Weibull
from pymediate.findings import Finding
from pymediate.fitting.survival.cox import CoxRegression
from pymediate.methods.analysis import Analysis

_FEW_AT_RISK = 10  # in an arm at the horizon
_NOTED_DRIFT = 0.6  # of a log hazard ratio, from the first event to the last
_SHORT_STRATA = 0.02  # of the rows
_MANY_STRATA, _FEWEST_IN_STRATUM = 5, 25
_NOTED_TIES = 0.2  # of those at risk
_NOTED_MISFIT = 0.12  # of a count of events
_FEW_VALUES = 10  # of a column that holds statuses, or whose values can be strata
_NO_VARIATION = 1e-6  # of a column's SD
# Not "cens", which by custom is 1 for an event.
_CENSORING_NAMES = frozenset({"censored", "iscensored", "cnsr"})
_RMPW = 'Use `method="rmpw"`, which has no model of the hazard.'


def _is_timed(analysis: Analysis) -> bool:
    return analysis.sample.outcome.timed is not None


def _timed(analysis: Analysis) -> SurvivalEndpoint:
    assert analysis.sample.outcome.timed is not None
    return analysis.sample.outcome.timed


def _is_cox(analysis: Analysis) -> bool:
    return isinstance(analysis.estimator.outcome_model, CoxRegression)


def _cox_model(analysis: Analysis) -> CoxRegression:
    assert isinstance(analysis.estimator.outcome_model, CoxRegression)
    return analysis.estimator.outcome_model


@check(
    Analysis,
    tests="whether the package chose the horizon",
    meaning="The effects on a survival time are those on the risk by some time. Without "
    "`horizon=`, that is the latest round time at which each arm has a tenth of its rows at risk.",
    remedies={"horizon": "Pass the `horizon=` that your question is about."},
    for_reader="The horizon was the latest round time at which each arm still had a tenth of its "
    "observations at risk.",
    applies=_is_timed,
)
def default_horizon(analysis: Analysis) -> Iterator[Finding]:
    if "horizon" not in analysis.setting.given:
        timed = _timed(analysis)
        yield note(
            f"The horizon, {timed.time} = {timed.horizon:,g}, is the latest round time at which "
            "each arm still has a tenth of its rows at risk.",
            horizon="set another with horizon=",
        )


@check(
    Analysis,
    tests=f"whether an arm has under {_FEW_AT_RISK} rows at risk at the horizon, or strata with "
    f"over {_SHORT_STRATA:.0%} of the rows have none",
    meaning="Late in the follow-up few people are left, so the risk there rests on them; or on a "
    "model, which gets only a note. A stratum with nobody left is taken to have no more events, "
    "which understates its risk.",
    remedies={"earlier": "Choose an earlier horizon."},
    for_reader="Few observations were still at risk at the horizon.",
    applies=_is_timed,
)
def late_horizon(analysis: Analysis) -> Iterator[Finding]:
    sample, timed, earlier = analysis.sample, _timed(analysis), "choose an earlier horizon"
    is_modelled = analysis.estimator.outcome_model is not None
    for name, rows in arms(sample):
        times = sample.outcome.values[rows]
        if (at_risk := int((times >= timed.horizon).sum())) < min(_FEW_AT_RISK, len(times) / 10):
            yield (note if is_modelled else warning)(
                f"Only {at_risk} of the {len(times):,} rows of {name} are still at risk at "
                f"{timed.time} = {timed.horizon:,g}, so the effects lean on "
                f"{'the model' if is_modelled else 'them, and the intervals can be too narrow'}.",
                earlier=earlier,
            )
    if _is_cox(analysis):
        fit = _cox_model(analysis).fit
        reached = np.bincount(fit.strata, fit.times >= timed.horizon) > 0
        if (share := np.mean(~reached[fit.strata])) > _SHORT_STRATA:
            yield warning(
                f"Strata with {share:.0%} of the rows have nobody left at the horizon, and are "
                "taken to have no events after their last.",
                earlier=earlier,
            )


@check(
    Analysis,
    tests="whether the column that marks the event is named like a flag for censoring",
    meaning="`Surv()` takes 1 for an event. A column named `censored`, or `CNSR` as in clinical "
    "trials' data, has 1 for the rows without one, so events and censoring change places.",
    remedies={"reverse": "If 0 marks the event, write `Surv(time, censored == 0)`."},
    for_reader="The higher value of {columns} was taken as the event.",
    applies=_is_timed,
    for_analyst=True,
)
def censoring_flag(analysis: Analysis) -> Iterator[Finding]:
    names = variables(analysis.sample.outcome_formula.left)
    if len(names) != 2 or bare(names[1]) not in _CENSORING_NAMES:
        return
    time, flag = map(typed, names)
    for event in (1, 2):  # the two codings that Surv() reads unasked: 0/1 and 1/2
        if _timed(analysis).rule == f"{names[1]} = {event}":
            yield warning(
                f"{names[1]!r} is named like a flag for censoring, but its {event} is taken as the "
                "event.",
                names[1:],
                reverse=f"if {event} means censored, write Surv({time}, {flag} == {event - 1})",
            )


def _statuses(analysis: Analysis) -> bool:
    """Whether the event's column has a few values; with two, it cannot show other causes."""
    names = variables(analysis.sample.outcome_formula.left)
    if not _is_timed(analysis) or len(names) != 2:
        return False
    return 2 < analysis.sample.data.column(names[1]).nunique() <= _FEW_VALUES


@check(
    Analysis,
    tests="whether the rows without the event have several values of its column",
    meaning="With `Surv(time, status == 2)`, events of other causes count as censoring. The "
    "effects are then on the risk that there would be if those causes were prevented, which is "
    "larger than the share who have the event, the cumulative incidence.",
    remedies={"any_cause": "For the risk of an event of any cause, write `status != 0`."},
    for_reader="Other values of {columns} counted as censoring, so the risks are those had any "
    "other causes been prevented, and not cumulative incidences.",
    applies=_statuses,
)
def competing_events(analysis: Analysis) -> Iterator[Finding]:
    sample, timed = analysis.sample, _timed(analysis)
    names = variables(sample.outcome_formula.left)
    others = sample.data.column(names[1])[~sample.outcome.events].unique()
    if len(others) > 1:
        yield note(
            f"The event is {timed.rule}, so the other values of {names[1]!r} "
            f"({examples(sorted(others), 5)}) all count as censoring. If some are other causes, "
            "the effects are on the risk had those been prevented, not on the cumulative "
            "incidence.",
            names[1:],
            any_cause=f"for an event of any cause, write Surv({typed(names[0])}, "
            f"{typed(names[1])} != ...) with the value that means censored",
        )


@check(
    Analysis,
    tests=f"whether a hazard ratio evidently changes over {np.exp(_NOTED_DRIFT):.1f}-fold during "
    "the follow-up",
    meaning="A Cox model takes each variable to multiply the hazard by the same factor at every "
    "time. If an effect fades or grows, the risk at the horizon is misjudged.",
    remedies={
        "strata": "Give each level of the variable its own baseline, with `strata(x)`; cut a "
        "numeric covariate at its quartiles for that.",
        "rmpw": _RMPW,
        "lognormal": "Without two arms, try a family whose hazard ratios fade, such as "
        '`outcome_family="lognormal"`.',
    },
    for_reader="The hazards were not proportional in {columns}, so the effects may be biased.",
    applies=_is_cox,
)
def nonproportional_hazards(analysis: Analysis) -> Iterator[Finding]:
    """Names the column with the largest evident drift, but the treatment's before any other."""
    sample = analysis.sample
    strata = [t for t in map(term_text, sample.outcome_formula.terms.items) if "strata(" in t]
    # A covariate that is cut into strata has only its small differences within them left.
    banded = set(variables(" ".join(strata))) - set(sample.formulas.causes)
    drifting = [
        (set(column.variables) == {sample.treatment}, abs(drift), column)
        for column, drift in _evident_drifts(sample, _cox_model(analysis))
        if abs(drift) > _NOTED_DRIFT and set(column.variables) - banded
    ]
    if not drifting:
        return
    _, change, column = max(drifting, key=lambda entry: entry[:2])
    name, weighting = column.variables[0], weighting_advice(analysis)
    is_discrete = sample.is_factor(name) or len(np.unique(sample.data.numbers(name))) <= _FEW_VALUES
    remedies = {"rmpw": weighting}
    # A formula takes one strata() term, so further columns join the one that it has.
    joined = "inside the outcome formula's strata() term, as in strata(a, b)"
    if len(column.variables) == 1 and is_discrete:
        remedy = f"write strata({typed(name)}) for {typed(name)} in the outcome formula"
        remedies = {"strata": f"move {typed(name)} {joined}" if strata else remedy, **remedies}
    elif len(column.variables) == 1 and name not in sample.formulas.causes:
        bands = _quartile_bands(name, sample.data.numbers(name))
        remedy = f"add strata({bands}) to the outcome formula"
        remedies = {"strata": f"add {bands} {joined}" if strata else remedy, **remedies}
    elif not weighting:
        remedies = {"lognormal": "if the effect fades over time, try outcome_family='lognormal'"}
    yield warning(
        f"The hazards are far from proportional in {column.name!r}: its hazard ratio changes about "
        f"{np.exp(change):.1f}-fold over the follow-up, so the effects can be biased.",
        [name],
        **remedies,
    )


def _quartile_bands(name: str, values: Array) -> str:
    """A call of ``cut()``. Bands of equal width would put most of a skewed column in one."""
    quartiles = np.minimum(np.quantile(values, [0.25, 0.5, 0.75]), np.unique(values)[-2])
    decimals = 2 - int(np.floor(np.log10(np.ptp(quartiles) or values.std())))
    breaks = [f"{quartile:.15g}" for quartile in np.unique(quartiles.round(decimals))]
    return f"cut({typed(name)}, c(-Inf, {', '.join(breaks)}, Inf))"


def _evident_drifts(sample: Sample, model: CoxRegression) -> list[tuple[Column, float]]:
    """The columns whose hazard ratio evidently changes with time, each with its drift.

    This is the test of proportional hazards of Grambsch and Therneau (1994), column by column and
    with a robust variance. For event i, the Schoenfeld residual r_i is the column's value less its
    risk-weighted mean among those at risk; ``residuals`` ``(events, columns)`` holds w_i r_i. Let
    g_i (``order``) be the rank of its time over the number of events, centred. If the coefficient
    is beta + theta g, then the score for theta is w g r, which ``robust_z`` tests, and

        theta = sum w g r / sum w g^2 r^2,    drift = 2 sd(column) theta.

    The drift is the change, from the first event to the last, in the log hazard ratio for two SDs
    of the column. With arms of equal size that is one arm against the other. Columns that the
    strata absorb are not tested.
    """
    from scipy.stats import rankdata

    fit, events = model.fit, sample.outcome.events
    columns = model.basis.kept_columns
    to_columns = fit.slopes @ model.basis.restore
    residuals = fit.partial.schoenfeld()[events] @ to_columns
    order = rankdata(fit.times[events]) / events.sum()
    order -= np.average(order, weights=sample.weights[events])
    scores = np.zeros((len(sample), len(columns)))
    scores[events] = order[:, None] * residuals
    sds = np.sqrt(np.sum(model.basis.restore[1:] ** 2, axis=0))
    is_free = np.linalg.norm(to_columns, axis=0) > _NO_VARIATION * (sds + TINY)
    is_free &= sds > 0
    is_free &= residuals.std(axis=0) > _NO_VARIATION * sds  # a level without events has none
    is_free[0] = False  # the intercept
    if not is_free.any():
        return []
    scores, squares = scores[:, is_free], residuals[:, is_free] ** 2
    z = robust_z(sample.sampling.by_unit(scores))
    information = order**2 / sample.weights[events] @ squares
    drifts = scores.sum(axis=0) / (information + TINY) * 2 * sds[is_free]
    is_evident = np.abs(z) > critical_z(len(z))
    return list(zip(np.array(columns)[is_free][is_evident], drifts[is_evident], strict=True))


@check(
    Analysis,
    tests=f"whether over {_NOTED_TIES:.0%} of those at risk share a typical event's time, or its "
    f"stratum has under {_FEWEST_IN_STRATUM} at risk",
    meaning="The baseline hazard of a Cox model is estimated in steps, one at each event. If the "
    "steps are large, because times are coarse or strata small, the effects come out too small.",
    remedies={
        "cluster": "For many small strata that are no confounders, leave `strata()` out and pass "
        "`cluster=`.",
        "rmpw": _RMPW,
        "finer": "Use finer times, if they were recorded.",
    },
    for_reader="The baseline hazard was estimated in large steps, which understates the effects.",
    applies=_is_cox,
)
def coarse_baseline(analysis: Analysis) -> Iterator[Finding]:
    """With d_k events and n_k rows at risk at the k-th event time of a stratum,

        typical = sum d_k / sum (d_k / n_k),    share = sum d_k (d_k - 1) / n_k / sum d_k.

    The first is the harmonic mean of the risk set over the events up to the horizon. The second is
    the mean share of the risk set that is tied with an event, over all the events.
    """
    model = _cox_model(analysis)
    sets, sizes = model.fit.partial.sets, np.bincount(model.fit.strata)
    at_risk = sets.accumulated(sets.by_last @ np.ones(sizes.sum()), backwards=True)
    used = np.concatenate(
        [np.arange(baseline.steps.start, baseline.steps.stop) for baseline in model.baselines]
    )
    typical = 1 / np.average(1 / at_risk[used], weights=sets.sizes[used])
    if len(sizes) >= _MANY_STRATA and typical < _FEWEST_IN_STRATUM:
        yield warning(
            f"The strata are small: at a typical event {typical:.0f} rows of its stratum are at "
            "risk. Their baselines are then biased, and the effects too small.",
            cluster="unless the strata confound the effects, leave strata() out and pass their "
            "column as cluster=",
        )
    elif (share := np.average((sets.sizes - 1) / at_risk, weights=sets.sizes)) > _NOTED_TIES:
        weighting = weighting_advice(analysis)
        yield warning(
            f"The times are coarse: at a typical event {share:.0%} of those at risk have theirs "
            "too. A Cox model then understates the effects.",
            rmpw=weighting,
            finer="" if weighting else "use finer times, if they were recorded",
        )


def _is_parametric(analysis: Analysis) -> bool:
    model = analysis.estimator.outcome_model
    return model is not None and isinstance(model.family, Weibull) and not _is_cox(analysis)


@check(
    Analysis,
    tests=f"whether an arm's count of events is evidently over {_NOTED_MISFIT:.0%} from what a "
    "parametric survival model expects",
    meaning="A Weibull, exponential, lognormal or log-logistic model fixes the shape of the hazard "
    "over time. If that shape is wrong, so is the risk at the horizon.",
    remedies={"cox": 'Use `outcome_family="cox"`, which leaves the shape free.', "rmpw": _RMPW},
    for_reader="The survival model did not fit the counts of events, so the effects may be biased.",
    applies=_is_parametric,
)
def survival_misfit(analysis: Analysis) -> Iterator[Finding]:
    """Observed against expected events, by the martingale residuals.

    In each arm, t is the horizon and then the median time of the events before it. For a row
    followed until T_i, with the fitted survival function S_i,

        O_i = 1(an event by t),    E_i = -log S_i(min(T_i, t)),

    and both are ``(rows,)``, times the weights. Under a right model O - E has mean zero. The check
    warns if |sum (O - E)| is over ``_NOTED_MISFIT`` of sum O, and significant with the variance
    sum_g (O_g - E_g)^2 over the independent units g.
    """
    sample, model = analysis.sample, analysis.estimator.regressions[-1]
    family, outcome = model.family, sample.outcome
    assert isinstance(family, Weibull) and outcome.timed is not None
    [[eta]], extra = model.data.predict(model.params[None])
    early = outcome.values[outcome.events & (outcome.values <= family.horizon)]
    cases = [(*arm, time) for arm in arms(sample) for time in (family.horizon, np.median(early))]
    limit = critical_z(len(cases))
    for name, rows, time in cases:
        z = eta + family.shape(extra).item() * np.log(
            np.minimum(outcome.values, time) / family.horizon
        )
        expected = -family.log_survival(z)[0] * sample.weights * rows
        observed = (outcome.events & (outcome.values <= time)) * sample.weights * rows
        std_error = np.linalg.norm(sample.sampling.by_unit((observed - expected)[:, None]))
        if abs(observed.sum() - expected.sum()) > max(
            limit * std_error, _NOTED_MISFIT * observed.sum()
        ):
            yield warning(
                f"The {family.name} model fits badly: by {outcome.timed.time} = {time:,.4g} it "
                f"expects {expected.sum():,.0f} events in {name}, which has {observed.sum():,.0f}.",
                cox="use outcome_family='cox'",
                rmpw=weighting_advice(analysis),
            )
            return
