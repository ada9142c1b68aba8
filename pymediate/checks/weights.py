"""Rows that weighting leaves out or cannot match, and weights that a few rows carry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pymediate.arrays import shares
from pymediate.checks.check import NOTED_BIAS, check, note, refusal, warning
from pymediate.design.formula.names import typed, variables
from pymediate.design.sample import Sample
from pymediate.errors import counted, listing
from pymediate.findings import Finding
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis, weights_of
from pymediate.methods.base import Method, Setting
from pymediate.methods.multiply_robust.cross_fit import LEAST_PROBABILITY, CrossFitted
from pymediate.methods.multiply_robust.estimator import MultiplyRobustMeans
from pymediate.methods.rmpw.estimator import Rmpw
from pymediate.methods.rmpw.several import SeveralRmpw
from pymediate.methods.weighted import WeightingMethod
from pymediate.methods.weights.propensity import Unmatched
from pymediate.methods.weights.weighting import RegressionWeighting, Weighting

_MOST_UNMATCHED = 0.05  # of an arm
_FEW_SHARE, _HEAVY_SHARE = 0.2, 0.1  # an arm's effective size, and its heaviest row
_HEAVY_WEIGHT = 15  # in a small arm, a lighter row with a tenth of the weight costs no coverage
_ENOUGH_ROWS = 50  # effective ones, where the intervals allow for the mediator's long tail
_FEWEST_FOR_TAILS = 0.1  # degrees of freedom, below which even the widened intervals fall short
SIMULATION = 'Use `method="simulation"`, which takes the effects from models instead.'


@dataclass(frozen=True)
class Weights:
    """The weights that an estimator fitted, before anything is resampled."""

    sample: Sample
    method: Method
    setting: Setting
    weightings: Sequence[Weighting]


def is_weighted(analysis: Analysis) -> bool:
    return isinstance(analysis.method, WeightingMethod)


def weighted_arms(analysis: Analysis) -> tuple[int, ...]:
    assert isinstance(analysis.method, WeightingMethod)
    return analysis.method.weighted_arms


def rmpw_of(analysis: Analysis) -> Rmpw | None:
    """The estimator if it is RMPW's; with several mediators, that of their joint effect."""
    estimator = analysis.estimator
    joint = estimator.joint if isinstance(estimator, SeveralRmpw) else estimator
    return joint if isinstance(joint, Rmpw) else None


def by_simulation(call: Analysis | Weights) -> str:
    """The way from a weighting call to the simulation method; empty with ``post_treatment``, whose
    effects no other method estimates."""
    sample, changes = call.sample, []
    if call.method.post_treatment:
        return ""
    covariates = {*sample.formulas.terms.variables} - {*sample.formulas.causes}
    if sample.formulas.treatment_formula is not None:
        changes.append("the covariates of treatment_formula moved into every formula")
    elif any(
        not covariates <= {*variables(equation.formula.right)}
        for equation in sample.formulas.equations
    ):
        changes.append("the covariates in every formula")
    if sample.sampling.site:
        site = sample.sampling.site.column
        changes += [f"C({typed(site)}) in every formula", f"cluster={site!r} in place of site="]
    if call.setting.inference != "auto":
        changes.append("no inference=")
    return "use method='simulation'" + (f", with {in_words(changes)}" if changes else "")


def other_method(analysis: Analysis) -> dict[str, str]:
    """For RMPW, the remedy of a method that leans less on the weights."""
    sample = analysis.sample
    # No other method estimates the effects of post_treatment.
    if rmpw_of(analysis) is None or analysis.method.post_treatment:
        return {}
    if sample.formulas.is_graph or sample.outcome.timed:
        return {"simulation": by_simulation(analysis)}
    return {"multiply_robust": "use method='multiply_robust', with the covariates in both formulas"}


@check(
    Analysis,
    tests="whether rows of other arms, or outside the common support, were left out",
    meaning="Weighting compares two arms, and `common_support=True` keeps only the rows whose "
    "propensity scores all groups share. The effects then describe the rows that remain.",
    for_reader="Some observations were set aside before weighting.",
    applies=is_weighted,
)
def rows_set_aside(analysis: Analysis) -> Iterator[Finding]:
    sample = analysis.sample
    if count := sample.history.set_aside.get("other arms"):
        scope = "the effects describe the people in the two arms compared."
        yield note(
            f"{counted(count, 'row')} in other arms of {sample.treatment!r} set aside: {scope}",
            [sample.treatment],
            f"We set aside {counted(count, 'observation')} in other arms of {{columns}}: {scope}",
        )
    if count := sample.history.set_aside.get("common support"):
        text = f"{counted(count, 'row')} outside the common support dropped."
        yield note(
            text, (), f"We left out {counted(count, 'observation')} outside the common support."
        )


@check(
    Weights,
    tests="whether some rows have no counterpart in the other arm; over "
    f"{_MOST_UNMATCHED:.0%} of an arm are refused, and a warning needs a possible bias of "
    f"{NOTED_BIAS} standard errors",
    meaning="Weights make one arm stand for the other. If a level of a covariate, or a value of "
    "the mediator at some covariates, occurs in one arm only, no weight can do that, and the "
    "effects leave those rows out of one of their means.",
    remedies={
        "merge": "Merge rare levels with similar ones, so that both arms have each.",
        "restrict": "Analyse only the rows at values that both arms have.",
        "simulation": SIMULATION,
    },
    for_reader="Some observations had no counterpart in the other arm.",
    applies=lambda weights: weights.weightings,
)
def unmatched_rows(weights: Weights) -> Iterator[Finding]:
    """A weighted share s of an arm's n rows can bias its mean by about s SDs of the outcome. A
    standard error is 1 / sqrt(n) SDs, so the bias is taken to be s sqrt(n) standard errors."""
    sample, told = weights.sample, set()
    for unmatched in chain.from_iterable(weighting.unmatched for weighting in weights.weightings):
        arm, rows = unmatched.arm, unmatched.rows
        if not rows.any() or (arm, rows.tobytes()) in told:  # several models may lack the same
            continue
        told.add((arm, rows.tobytes()))
        share = shares(sample.weights[sample.arm == arm]) @ rows
        count = f"{counted(rows.sum(), 'row')} in the arm {sample.arm_name(arm)} ({share:.1%})"
        text = f"{_why_unmatched(sample, unmatched)}, so {count} cannot be matched in the other"
        for_reader = f"{counted(rows.sum(), 'observation')} had no counterpart in the other arm."
        remedies = {
            "merge": "merge rare levels with similar ones",
            "restrict": "keep only levels that both arms have" if unmatched.columns else "",
            "simulation": by_simulation(weights),
        }
        if share > _MOST_UNMATCHED:
            yield refusal(
                f"{text}, and the weights are not identified.", (), for_reader, **remedies
            )
        elif share * np.sqrt(len(rows)) > NOTED_BIAS:
            yield warning(f"{text}. That may bias the effects.", (), for_reader, **remedies)
        else:
            yield note(f"{text}. They are too few to matter.", (), for_reader)


def _why_unmatched(sample: Sample, unmatched: Unmatched) -> str:
    if columns := unmatched.columns:
        verb, arm = "is" if len(columns) == 1 else "are", sample.arm_name(1 - unmatched.arm)
        return f"{listing(columns)} {verb} constant or collinear in the arm {arm}"
    if unmatched.variable == sample.treatment:
        return "Some values of the covariates occur in one arm only"
    return f"Given the covariates, one arm lacks a value of {unmatched.variable!r}"


@check(
    Analysis,
    tests=f"whether an arm's effective sample size is under {_FEW_SHARE:.0%} of its rows, or one "
    f"row has over {_HEAVY_SHARE:.0%} of its weight",
    meaning="Very unequal weights make a mean rest on a few rows. The sample then seldom holds the "
    "rarest of them, so the estimate is erratic and its standard error too small. "
    "`plot_weights()` shows the weights.",
    remedies={
        "simulation": SIMULATION,
        "smoother": f"A learner's probabilities are raised to {LEAST_PROBABILITY}. If that was "
        "needed, it may overfit: use one that is more regularised.",
    },
    for_reader="A few observations carried much of the weight, so the intervals may be too narrow.",
    applies=is_weighted,
)
def extreme_weights(analysis: Analysis) -> Iterator[Finding]:
    """With an arm's n weights w scaled to mean one, its effective sample size is

        (sum w)^2 / sum w^2,

    and its heaviest row has the share max(w) / n. Where the mediator's long tail is allowed for,
    and ``_ENOUGH_ROWS`` effective rows remain, a small effective size counts only if the treatment
    and sampling weights alone bring it under n / 2.
    """
    sample, weighting, sentences = analysis.sample, weights_of(analysis), []
    # Widened intervals, or weights that multiply only residuals, bear a numeric mediator's tail.
    bears_tail = analysis.uncertainty.tails is not None
    if isinstance(analysis.estimator, MultiplyRobustMeans | CrossFitted):
        bears_tail = not sample.mediator.categorical
    for arm in weighted_arms(analysis):
        concentration = weighting.concentration[arm]
        is_few = concentration.effective < _FEW_SHARE * concentration.rows
        if is_few and bears_tail and concentration.effective >= _ENOUGH_ROWS:
            is_few = weighting.plain_size(arm) < concentration.rows / 2
        if is_few or concentration.largest > max(_HEAVY_SHARE * concentration.rows, _HEAVY_WEIGHT):
            sentences.append(
                f"Few rows carry the estimate in the arm {sample.arm_name(arm)}: its effective "
                f"sample size is {concentration.effective:,.0f} of {concentration.rows:,}, and one "
                f"row has {concentration.largest / concentration.rows:.0%} of the weight."
            )
    smoother = ""
    if isinstance(analysis.estimator, CrossFitted) and (count := analysis.estimator.clipped):
        smoother = "in case it overfits, try a smoother learner"
        text = (
            f"The learned probability of their own arm was raised to {LEAST_PROBABILITY} for "
            f"{counted(count, 'row')}."
        )
        yield note(text, (), text)
    if sentences:
        text = f"{' '.join(sentences)} Intervals may be too narrow; see plot_weights()."
        yield warning(text, smoother=smoother, simulation=by_simulation(analysis))


@check(
    Analysis,
    tests="whether a numeric mediator's weights have so long a tail that their variance can hardly "
    f"be estimated, with under {_FEWEST_FOR_TAILS} degrees of freedom",
    meaning="The further the treatment moves a numeric mediator, the more RMPW leans on rare rows. "
    "The intervals are widened for that, and a note says so. With too few such rows even the "
    "widened intervals miss.",
    remedies={
        "multiply_robust": 'After a note, use `method="multiply_robust"`, whose weights multiply '
        "only residuals.",
        "simulation": "After a warning, or with several mediators or survival times, use "
        '`method="simulation"`.',
    },
    for_reader="The weights for {columns} had a long tail, and the intervals may miss though they "
    "were widened for it.",
    applies=lambda analysis: rmpw_of(analysis) and analysis.uncertainty.tails,
)
def long_tailed_weights(analysis: Analysis) -> Iterator[Finding]:
    """For lognormal weights whose log has the SD d, in an arm of effective size n, the variance of
    a weighted mean has about 2 n exp(-4 d^2) degrees of freedom, which is ``tail_freedom``."""
    estimator = rmpw_of(analysis)
    assert estimator is not None
    if not (df_by_arm := estimator.tail_freedoms()):
        return
    weighting = estimator.weighting
    arm = min(df_by_arm, key=weighting.tail_freedom)
    names = [equation.response.name for equation in analysis.sample.formulas.mediators]
    text = (
        f"The weights for {listing(names)} have a long tail (their logs have an SD of "
        f"{weighting.shifts[arm]:.1f}), so weighting leans on rare rows"
    )
    widened = f"were widened for that, with as few as {df_by_arm[arm]:.1f} degrees of freedom"
    if weighting.tail_freedom(arm) >= _FEWEST_FOR_TAILS:
        yield note(
            f"{text}, and the intervals {widened}.",
            names,
            f"The weights for {{columns}} had a long tail, and the intervals {widened}.",
            **{
                key: f"for narrower ones, {clause}"
                for key, clause in other_method(analysis).items()
            },
        )
        return
    yield warning(
        f"{text}, of which this sample has too few: the effects tend to be off, and the intervals "
        f"can miss though they {widened}.",
        names,
        simulation=by_simulation(analysis),
    )


def _is_stratified(analysis: Analysis) -> bool:
    weighting = analysis.estimator.weighting
    if not isinstance(weighting, RegressionWeighting):
        return False
    return bool(weighting.scheme.strata or weighting.scheme.treatment_strata)


@check(
    Analysis,
    tests="whether a stratum of a propensity score lacks an arm or a level of the mediator",
    meaning="A weight is a proportion within a stratum, which an empty cell leaves undefined. Such "
    "a stratum is merged with its neighbour, so the weights are coarser than was asked.",
    remedies={"fewer": "Ask for fewer strata."},
    for_reader="Strata with empty cells were merged with their neighbours.",
    applies=_is_stratified,
)
def merged_strata(analysis: Analysis) -> Iterator[Finding]:
    weighting = weights_of(analysis)
    assert isinstance(weighting, RegressionWeighting)
    scores = {
        "treatment": ("the treatment's score", "an arm"),
        "mediator": ("the mediator's scores", "an arm-by-mediator cell"),
    }
    for role, used in weighting.fitted_strata.items():
        merged, kept = sum(strata.merged for strata in used), sum(strata.count for strata in used)
        if merged:
            text = (
                f"{merged} {'stratum' if merged == 1 else 'strata'} on {scores[role][0]} lacked "
                f"{scores[role][1]}, and each was merged with its neighbour, leaving {kept}."
            )
            yield note(f"Empty cells: {text}", (), text, fewer="to avoid that, use fewer strata")


def rough_options(analysis: Analysis) -> str:
    """RMPW's options whose weights balance only roughly."""
    if (estimator := rmpw_of(analysis)) is None:
        return ""
    scheme = estimator.weighting.scheme
    return in_words([n for n in ("strata", "treatment_strata", "trim") if getattr(scheme, n)])
