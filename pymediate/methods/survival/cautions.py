"""Signs that a survival model's shape over time is wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymediate.design.horizon import arms
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.families.survival import Weibull
from pymediate.fitting.regression import Regression
from pymediate.fitting.survival.cox import CoxRegression
from pymediate.methods.survival.censoring_checks import weighting_advice

_FALSE_ALARMS = 0.005
_NOTED_DRIFT = 0.6  # of a log hazard ratio, from the first event to the last
_MANY_STRATA, _FEWEST_AT_RISK = 5, 25
_NOTED_TIES = 0.2  # of those at risk
_NOTED_MISFIT = 0.12  # of a count of events


def model_cautions(sample: Sample, model: Regression) -> list[Note]:
    if isinstance(model, CoxRegression):
        texts = [
            *_not_proportional(sample, model),
            *_short_strata(sample, model),
            *_coarse(sample, model),
        ]
    else:
        texts = list(_misfit(sample, model))
    return [Note(text, warn=True) for text in texts]


def _or_use(advice: str) -> str:
    return f", or use {advice}" if advice else ""


def _not_proportional(sample: Sample, model: CoxRegression) -> Iterator[str]:
    """Whether a column's Schoenfeld residuals trend with the events' order (Grambsch and Therneau
    1994). The drift is that of the hazard ratio for two SDs, which is one arm against the other."""
    from scipy.stats import rankdata

    fit, events = model.fit, sample.outcome.events
    columns = model.basis.kept_columns
    to_columns = fit.slopes @ model.basis.restore
    residuals = fit.partial.schoenfeld()[events] @ to_columns
    order = rankdata(fit.times[events]) / events.sum()
    order -= np.average(order, weights=sample.weights[events])
    scores = np.zeros((len(sample), len(columns)))
    scores[events] = order[:, None] * residuals
    spreads = np.sqrt(np.sum(model.basis.restore[1:] ** 2, axis=0))
    is_free = np.linalg.norm(to_columns, axis=0) > 1e-6 * (spreads + 1e-300)
    is_free &= spreads > 0
    is_free &= residuals.std(axis=0) > 1e-6 * spreads  # a level without events has no residuals
    is_free[0] = False
    if not is_free.any():
        return
    scores, squares = scores[:, is_free], residuals[:, is_free] ** 2
    total = scores.sum(axis=0)
    z = total / (np.linalg.norm(sample.by_unit(scores), axis=0) + 1e-300)
    drift = total / (order**2 / sample.weights[events] @ squares + 1e-300) * 2 * spreads[is_free]
    evident = np.abs(z) > -special.ndtri(_FALSE_ALARMS / (2 * len(z)))
    found = [
        (set(column.variables) == {sample.treatment}, abs(change), column)
        for column, change, is_evident in zip(
            np.array(columns)[is_free], drift, evident, strict=True
        )
        if is_evident and abs(change) > _NOTED_DRIFT
    ]
    if not found:
        return
    _, change, column = max(found, key=lambda entry: entry[:2])
    name, weighting = column.variables[0], weighting_advice(sample)
    is_discrete = sample.is_factor(name) or len(np.unique(sample.numbers(name))) <= 10
    if len(column.variables) == 1 and is_discrete:
        remedy = f"Write strata({name}) for {name} in the outcome formula{_or_use(weighting)}"
    elif weighting:
        remedy = f"Weighting does not assume that they are: use {weighting}"
    else:
        remedy = f"Try outcome_family='lognormal', or add a term such as strata({name} > ...)"
    yield (
        f"The hazards are far from proportional in {column.name!r}: its hazard ratio changes about "
        f"{np.exp(change):.1f}-fold over the follow-up, so the effects can be biased. {remedy}."
    )


def _short_strata(sample: Sample, model: CoxRegression) -> Iterator[str]:
    fit = model.fit
    assert sample.outcome.timed is not None
    reached = np.bincount(fit.strata, fit.times >= sample.outcome.timed.horizon) > 0
    if (share := np.mean(~reached[fit.strata])) > 0.02:
        yield (
            f"Strata with {share:.0%} of the rows have nobody left at the horizon, and are taken "
            "to have no events after their last. Choose an earlier horizon, or merge strata."
        )


def _coarse(sample: Sample, model: CoxRegression) -> Iterator[str]:
    """The baseline's estimate needs its steps to be small."""
    partial, sizes = model.fit.partial, np.bincount(model.fit.strata)
    sets = partial.sets
    at_risk = sets.accumulated(sets.by_last @ np.ones(sizes.sum()), backwards=True)
    used = np.concatenate([np.arange(one.steps.start, one.steps.stop) for one in model.baselines])
    typical = 1 / np.average(1 / at_risk[used], weights=sets.sizes[used])
    if len(sizes) >= _MANY_STRATA and typical < _FEWEST_AT_RISK:
        yield (
            f"The strata are small: at a typical event {typical:.0f} rows of its stratum are at "
            "risk. Their baselines are then biased, and the effects too small. Merge strata, or "
            "leave strata() out and pass cluster=."
        )
    elif (share := np.average((sets.sizes - 1) / at_risk, weights=sets.sizes)) > _NOTED_TIES:
        remedy = f"Use {weighting_advice(sample) or 'finer times, if they were recorded'}"
        yield (
            f"The times are coarse: at a typical event {share:.0%} of those at risk have theirs "
            f"too. A Cox model then understates the effects. {remedy}."
        )


def _misfit(sample: Sample, model: Regression) -> Iterator[str]:
    """Each arm's events by some times, against the hazard that the model gives its rows."""
    family, outcome = model.family, sample.outcome
    assert isinstance(family, Weibull) and outcome.timed is not None
    [[eta]], extra = model.data.predict(model.params[None])
    early = outcome.values[outcome.events & (outcome.values <= family.horizon)]
    cases = [(*arm, time) for arm in arms(sample) for time in (family.horizon, np.median(early))]
    limit = -special.ndtri(_FALSE_ALARMS / (2 * len(cases)))
    for name, rows, time in cases:
        z = eta + family.shape(extra).item() * np.log(
            np.minimum(outcome.values, time) / family.horizon
        )
        expected = -family.log_survival(z)[0] * sample.weights * rows
        observed = (outcome.events & (outcome.values <= time)) * sample.weights * rows
        noise = np.linalg.norm(sample.by_unit((observed - expected)[:, None]))
        if abs(observed.sum() - expected.sum()) > max(
            limit * noise, _NOTED_MISFIT * observed.sum()
        ):
            yield (
                f"The {family.name} model fits badly: by {outcome.timed.time} = {time:,.4g} it "
                f"expects {expected.sum():,.0f} events in {name}, which has {observed.sum():,.0f}. "
                f"Use outcome_family='cox'{_or_use(weighting_advice(sample))}."
            )
            return
