"""Whether the weights for censoring did their job.

Right ones sum to the arm's size, and give the rows that count the whole arm's covariates. They
cannot where some rows have no chance of being followed to the horizon, as with late entrants to a
study that closes on one date.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import Array, residualize
from pymediate.checks.balance import Balance, off_by
from pymediate.checks.check import NOTED_BIAS, check, critical_z, note, warning
from pymediate.checks.score_tests import standardize
from pymediate.checks.weights import by_simulation, rmpw_of
from pymediate.design.estimand import round_down
from pymediate.design.sample import Sample
from pymediate.findings import Finding
from pymediate.methods.analysis import Analysis
from pymediate.methods.weights.censoring import CENSORINGS_PER_COLUMN, Censoring

_TESTS = 6  # three in each arm
_HEAVIEST = 0.05  # one row's share of its arm
_SOONEST_CENSORED = 0.02  # the share of the rows whose follow-up sets the advised horizon
_NAMED_CORRELATION = 0.3  # of a covariate with the length of follow-up
_NOTED_SHORTFALL = 0.02  # of an arm
_NOTED_CENSORING = 0.02  # of an arm
_HEAVIEST_WEIGHT = 10  # times the mean; in a small arm, a row must be that heavy too
_REACHED = 0.25  # the quantile of the soonest censored rows' follow-up that is advised
_SHORTEST_HORIZON = 10  # an advised horizon is over the present one divided by this
_TIED = 1e-9  # of the range of the predicted follow-up


@check(
    Analysis,
    tests=f"whether the model of censoring could hold every covariate, at {CENSORINGS_PER_COLUMN} "
    "censored rows for each column",
    meaning="RMPW weights each row by its chance of not being censored, from a Cox model in each "
    "arm. With few censored rows, or a covariate that fixes their times, that model is made "
    "smaller.",
    for_reader="In one arm, the model of censoring left out the covariates.",
    applies=lambda analysis: analysis.estimator.censoring,
)
def reduced_censoring_model(analysis: Analysis) -> Iterator[Finding]:
    sample, censoring = analysis.sample, analysis.estimator.censoring
    assert censoring is not None
    for reduced in censoring.reduced:
        if reduced.censored <= _NOTED_CENSORING * np.sum(sample.arm == reduced.arm):
            continue
        rows = f"{reduced.censored:,} rows censored before the horizon"
        cause = f"a covariate fixes the times of the {rows}, as a date of entry does"
        if reduced.are_too_few:
            cause = f"the {rows} are too few for every covariate"
        yield note(
            f"In the arm {sample.arm_name(reduced.arm)}, {cause}, so the model of censoring there "
            f"has {'only the mediator' if reduced.has_mediators else 'no terms'}.",
            (),
            f"In the {('control', 'treated')[reduced.arm]} arm, the model of censoring had "
            f"{'only the mediator' if reduced.has_mediators else 'no terms'}.",
        )


@check(
    Balance,
    tests="whether the weights for censoring leave an arm's mean evidently off by over "
    f"{NOTED_BIAS} standard errors, or give one row over {_HEAVIEST:.0%} of an arm",
    meaning="The rows that were followed to the horizon must stand for those that were censored. "
    "They cannot if some rows had no chance of being followed so long, as with late entrants to a "
    "study that closes on one date.",
    remedies={
        "simulation": 'Use `method="simulation"`, whose model carries on past a row\'s follow-up.',
        "earlier": "Choose a horizon that all rows can reach.",
        "drop": "If the covariate that fixes the follow-up does not predict the event, leave it "
        "out.",
    },
    for_reader="The weights for censoring did not represent all rows at the horizon, so the "
    "effects may be biased.",
    applies=lambda balance: balance.analysis.estimator.censoring and rmpw_of(balance.analysis),
)
def censoring_weights(balance: Balance) -> Iterator[Finding]:
    """Tests of the inverse probability of censoring weights c, which are this package's own.

    Right weights have E[c | X, M] = 1 in each arm, so the arm's weighted mean

        D(v) = mean of (c - 1) v

    is zero for any function v of the covariates and mediators. ``values`` ``(rows, 3)`` has three:
    the constant 1, the placebo q_t, and the precision covariates' prediction, the last two centred
    in the arm. Each D counts as zero unless it is evident. The implied biases of the arm's mean
    y(t, t) are

        D(1) (y(t, t) - the outcome of a row with no event),  D(q_t),  D(prediction),

    and the largest gets a warning if it is over ``NOTED_BIAS`` standard errors of that mean.
    Failing that, the check looks for one row with too much of its arm's weight.
    """
    analysis = balance.analysis
    sample, estimator = analysis.sample, rmpw_of(analysis)
    timed = sample.outcome.timed
    assert estimator is not None and estimator.censoring is not None and timed is not None
    means = analysis.uncertainty.table(lambda values: values[..., [0, 3]], 0.95)  # y00 and y11
    predicted, adjustment = balance.placebos.values[:, 0, 2:], estimator.adjustment()[:, 0]
    survivor = {"risk": 0.0, "survival": 1.0, "rmst": timed.horizon}[timed.measure]
    for arm in (0, 1):
        values = np.column_stack([predicted[:, arm], adjustment])
        values -= values[sample.arm == arm].mean(axis=0)
        values = np.column_stack([np.ones(len(values)), values])
        excess, *biases = _evident_imbalance(estimator.censoring, arm, values)
        # The rows that the weights fail to stand for are those who outlast their follow-up.
        biases.append(excess * (means.estimate[arm] - survivor))
        bias, std_error = max(biases, key=abs), means.std_error[arm]
        if abs(bias) > NOTED_BIAS * std_error:
            yield _unrepresented(
                analysis, arm, excess * (bias == biases[-1]), off_by(bias, std_error)
            )
            return
    for arm in (0, 1):
        weights = (estimator.censoring.fitted[0] * sample.weights)[sample.arm == arm]
        if (share := weights.max() / weights.sum()) > max(
            _HEAVIEST, _HEAVIEST_WEIGHT / len(weights)
        ):
            yield warning(
                f"So many rows are censored that one stands for {share:.0%} of the arm "
                f"{sample.arm_name(arm)}, and the intervals can be too narrow.",
                (),
                "A few observations stood for many that were censored, so the intervals may be too "
                "narrow.",
                earlier="choose an earlier horizon",
                simulation=by_simulation(analysis),
            )
            return


def _evident_imbalance(censoring: Censoring, arm: int, values: Array) -> Array:
    """``(k,)``: D(v) of ``censoring_weights`` for each column of ``values`` ``(rows, k)``, or zero
    where |D| / se(D) is not significant. The standard error allows for estimating the weights."""
    imbalance, std_errors = censoring.imbalance(arm, values)
    return imbalance * (np.abs(imbalance) > critical_z(_TESTS) * std_errors)


def _unrepresented(analysis: Analysis, arm: int, excess: float, amount: str) -> Finding:
    sample = analysis.sample
    name, horizon = _early_censoring(sample, arm)
    fault = "do not make the rows that were followed resemble the whole arm"
    if excess:
        fault = f"stand for {1 + excess:.0%} of its rows"
    cause = "Some rows may have no chance of being followed to the horizon"
    if name:
        cause = f"At some values of {name!r}, few rows or none can be followed to the horizon"
    return warning(
        f"In the arm {sample.arm_name(arm)}, the weights for censoring {fault}, so its mean is off "
        f"by {amount}. {cause}.",
        simulation=by_simulation(analysis),
        earlier=f"choose horizon={horizon:g}" if horizon else "choose an earlier horizon",
        drop=name and f"if {name!r} does not predict the event, leave it out of the formulas",
    )


def _early_censoring(sample: Sample, arm: int) -> tuple[str, float | None]:
    """The covariate that says most about when a row is censored, if one stands out; and a round
    horizon that the rows censored soonest can reach, if that leaves a tenth of the present one.

    Among the arm's rows with no event by the horizon, min(time, horizon) is regressed on each
    covariate in turn. The one with the largest R^2 is named if R is over ``_NAMED_CORRELATION``.
    """
    outcome, matrix = sample.outcome, sample.design(sample.formulas.pretreatment_terms()).matrix
    assert outcome.timed is not None
    horizon = outcome.timed.horizon
    rows = np.flatnonzero((sample.arm == arm) & ~(outcome.events & (outcome.values <= horizon)))
    follow_up = np.minimum(outcome.values[rows], horizon)
    times = follow_up - follow_up.mean()
    most_explained, name, predicted = _NAMED_CORRELATION**2 * times @ times, "", None
    for candidate in sample.formulas.pretreatment_terms().variables:
        columns = [j for j, column in enumerate(matrix.columns) if column.variables == (candidate,)]
        fitted = times - residualize(times, standardize(matrix.values[rows][:, columns]))
        if fitted @ fitted > most_explained:
            most_explained, name, predicted = fitted @ fitted, candidate, fitted
    if predicted is None:
        return "", None
    soonest = predicted <= np.quantile(predicted, _SOONEST_CENSORED) + _TIED * np.ptp(predicted)
    reach = float(np.quantile(follow_up[soonest], _REACHED))
    return name, round_down(reach) if horizon / _SHORTEST_HORIZON < reach < horizon else None


def weighting_advice(analysis: Analysis) -> str:
    """How a warning about a survival model may send its user to RMPW; empty if it should not."""
    sample, given = analysis.sample, analysis.setting.given
    if not sample.has_arms or "at" in given:
        return ""
    advice = "use method='rmpw'"
    if "outcome_family" in given:
        advice = f"leave out outcome_family and {advice}"
    censoring = Censoring(sample, ())
    for arm in (0, 1):
        if _evident_imbalance(censoring, arm, np.ones((len(sample), 1)))[0] < -_NOTED_SHORTFALL:
            name, horizon = _early_censoring(sample, arm)
            if horizon is None:
                return ""
            return f"{advice} with horizon={horizon:g}, which rows at every {name!r} can reach"
    return advice
