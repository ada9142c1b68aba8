"""The conditions under which an interval is known to cover less often than it says."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymediate.arrays import TINY, row_chunks, shares
from pymediate.checks.check import NOTED_WIDENING, check, critical_z, note, warning
from pymediate.checks.models import is_model_based
from pymediate.checks.weights import by_simulation, is_weighted
from pymediate.design.multilevel import is_constant
from pymediate.design.sample import Sample
from pymediate.errors import listing
from pymediate.findings import Finding
from pymediate.fitting.regression import Regression
from pymediate.inference.clusters import cluster_count, clustering
from pymediate.inference.effects import main_contrasts
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.sandwich import unit_influences
from pymediate.inference.uncertainty import Draws
from pymediate.methods.analysis import Analysis, weights_of
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weighted import SMALL_ARM

_FEW_CLUSTERS, _FEW_SITES = 30, 20
_FEWEST_EFFECTIVE = 15  # clusters of an arm under weighting, or sites of equal size
_MOST_FROM_ONE = 0.9  # of an effect's variance; two treated clusters of like size give 0.5 each
_FEWEST_TO_TEST = 10  # rows in an arm, for its variance
_NOTED_FAILURES = 0.025  # of the draws: a whole tail of a 95% interval
_NOTED_VARIANCE, _PLAIN_VARIANCE = 1.25, 1.56  # ratios of variances: if evident, and in any case
_NORMAL_NOISE = 8  # n times the variance of such a ratio, if the errors are normal
_PLAIN_Z = 4  # that many of those SDs need no other evidence
_NEGLIGIBLE = 1e-12  # of the largest variance; it keeps a ratio finite for an effect that is fixed


def _has_model_errors(analysis: Analysis) -> bool:
    """Whether the errors come from the models' coefficients, with the covariates fixed."""
    return analysis.conditional_estimator is not None and analysis.plan.kind not in RESAMPLED


def _has_free_variances(analysis: Analysis) -> bool:
    """Those of categories follow from their means, unless there are groups."""
    if not _has_model_errors(analysis) or analysis.plan.robust:
        return False
    models = analysis.estimator.regressions
    return bool(analysis.sample.sampling.groups) or not all(
        model.family.categories for model in models
    )


@check(
    Analysis,
    tests=f"whether an effect's robust variance is evidently over {_NOTED_VARIANCE} times its "
    f"model-based one, or in any case over {_PLAIN_VARIANCE} times in a large sample",
    meaning="The default intervals trust each model's variance: equal in every row, a Poisson "
    "count's, or that of the random effects written. If the data vary more than that, the "
    "estimates stand but the intervals are too narrow.",
    remedies={
        "robust": "Pass `robust=True`.",
        "random": "With groups, give the formula the random effects that it lacks.",
    },
    for_reader="The variance of {columns} was not as its model assumes, so the intervals are too "
    "narrow.",
    applies=_has_free_variances,
)
def unequal_variances(analysis: Analysis) -> Iterator[Finding]:
    """A test for heteroskedasticity that compares the sandwich variance with the model-based one,
    as that of White (1980) does, but only in the directions of the effects.

    For an effect, let a_j (``gradient``) be its gradient in the parameters of model j, V_j that
    model's covariance, and IF_gj the influence of the independent unit g on those parameters. With
    h_gj = a_j' IF_gj,

        ratio = sum h_gj^2 / sum_j a_j' V_j a_j,    se = sqrt(sum h_gj^4) / sum h_gj^2.

    ``model_based``, ``sandwich`` and ``fourth_powers`` hold the three sums, ``(models, effects)``.
    A ratio over ``_NOTED_VARIANCE`` gets a warning if it is over 1 + z se, with a one-sided
    critical z. One wild row inflates se as much as the ratio, and so would hide. A ratio therefore
    also counts if it is over ``_PLAIN_VARIANCE`` and far beyond what normal errors could give.
    """
    sample, estimator = analysis.sample, analysis.conditional_estimator
    assert estimator is not None
    models = analysis.estimator.regressions
    gradients = estimator.one_sided_jacobian @ main_contrasts(len(estimator.estimate))
    by_model = np.split(gradients, np.cumsum([len(model.params) for model in models]))[:-1]
    model_based, sandwich, fourth_powers = np.zeros((3, len(models), gradients.shape[1]))
    for j, (model, gradient) in enumerate(zip(models, by_model, strict=True)):
        model_based[j] = np.sum(gradient * (model.covariance @ gradient), axis=0)
        for influence in unit_influences([model], sample):
            squares = (influence @ gradient) ** 2
            sandwich[j] += squares.sum(axis=0)
            fourth_powers[j] += np.sum(squares**2, axis=0)
    tiny = _NEGLIGIBLE * model_based.max() + TINY
    ratios = sandwich.sum(axis=0) / (model_based.sum(axis=0) + tiny)
    std_errors = np.sqrt(fourth_powers.sum(axis=0)) / (sandwich.sum(axis=0) + tiny)
    plain = max(_PLAIN_VARIANCE, 1 + _PLAIN_Z * np.sqrt(_NORMAL_NOISE / sample.sampling.unit_count))
    ratios[(ratios < 1 + critical_z(0.5) * std_errors) & (ratios < plain)] = 1
    worst = np.argmax(ratios)
    if ratios[worst] > _NOTED_VARIANCE:
        model = models[int(np.argmax((sandwich - model_based)[:, worst]))]
        cause, remedies = _cause(sample, model)
        yield warning(
            f"{model.response!r} {cause}, so the intervals are too narrow: robust standard errors "
            f"are up to {np.sqrt(ratios[worst]) - 1:.0%} larger.",
            [model.response],
            **remedies,
        )
    elif sample.has_arms and not sample.sampling.groups:
        fewest = min(np.count_nonzero(sample.arm == arm) for arm in (0, 1))
        if 1 < fewest < _FEWEST_TO_TEST:
            text = (
                f"One arm has only {fewest} rows, so the intervals assume that it varies as the "
                "other does, which the data cannot show."
            )
            yield note(text, (), text, robust="if it may not, pass robust=True")


def _cause(sample: Sample, model: Regression) -> tuple[str, dict[str, str]]:
    robust = {"robust": "pass robust=True"}
    if grouping := sample.sampling.unit_grouping:
        cause = f"varies between the groups of {grouping.column!r} more than its model says"
        if sample.is_crossed:
            return cause, {"random": f"add (1 | {grouping.column}) to its formula"}
        if sample.formulas.has_random_slopes:
            return cause, {
                "random": "give its formula the random slopes and correlations that it lacks: "
                "robust=True would mend the intervals, but not a wrong covariance of the slopes"
            }
        return cause, {**robust, "random": "give its formula the random effects that it lacks"}
    if model.family.integer_valued:
        return "is overdispersed", robust
    if not model.family.identity_link:
        return "varies more than its model says", robust
    return "has unequal variances", robust


@check(
    Analysis,
    tests="whether a Poisson model has an outcome of 0 or 1",
    meaning="Such a model is fitted for its risk ratios (Zou, 2004). It takes the variance to be p "
    "where that is p(1 - p), so its own errors are too large, and robust ones are used. Crossed "
    "groups allow none, and get a warning.",
    remedies={"logit": 'With crossed groups, use `outcome_family="logit"`.'},
    for_reader="The outcome {columns} is 0 or 1, so it varies less than its Poisson model says.",
    applies=lambda analysis: (
        analysis.sample.outcome.family == "poisson" and _has_model_errors(analysis)
    ),
)
def binary_count(analysis: Analysis) -> Iterator[Finding]:
    if not analysis.sample.is_binary_count:
        return
    name = analysis.sample.outcome.name
    text = "is 0 or 1, so it varies less than its Poisson model says"
    if analysis.plan.robust:
        text += ", and the errors are robust."
        yield note(f"{name!r} {text}", [name], f"The outcome {{columns}} {text}")
    else:
        yield warning(
            f"{name!r} {text}, and the intervals are too wide. Crossed groups allow no robust "
            "errors.",
            [name],
            logit="use outcome_family='logit'",
        )


@check(
    Analysis,
    tests="whether sampling the covariates would make an effect's standard error over "
    f"{NOTED_WIDENING - 1:.0%} larger",
    meaning="Quasi-Bayesian and delta-method intervals hold the covariates fixed, so they are for "
    "the average effect in this sample. If the effects vary a lot with the covariates, the "
    "population's average is less certain than that.",
    remedies={"bootstrap": 'For the population, pass `inference="bootstrap"`.'},
    for_reader="The effects varied with the covariates, and the intervals are those for this "
    "sample's covariates, not for the population's.",
    applies=_has_model_errors,
)
def fixed_covariates(analysis: Analysis) -> Iterator[Finding]:
    """With d_i a row's own effect, d their mean and w the weights scaled to sum to one, sampling
    the covariates adds to an effect's variance

        added = sum over the independent units of (sum of w_i (d_i - d))^2,

    which is ``(effects,)``. Its standard error would then be sqrt(1 + added / se^2) times as large.
    """
    estimator, std_errors = analysis.conditional_estimator, analysis.main_errors()
    assert estimator is not None
    contrasts = main_contrasts(len(estimator.estimate))
    by_unit = analysis.sample.sampling.by_unit(estimator.row_influence())
    chunks = row_chunks(len(by_unit), contrasts.shape[1])
    added = sum(np.sum((by_unit[part] @ contrasts) ** 2, axis=0) for part in chunks)
    ratio = np.sqrt(1 + added / (std_errors**2 + _NEGLIGIBLE * std_errors.max() ** 2 + TINY)).max()
    if ratio > NOTED_WIDENING:
        size = f"up to {ratio - 1:.0%}" if ratio < 10 else "many times"
        yield warning(
            "The effects vary a lot with the covariates, and these intervals hold those fixed: for "
            f"the population, errors would be {size} larger.",
            bootstrap="" if analysis.sample.is_crossed else "pass inference='bootstrap'",
        )


@check(
    Analysis,
    tests=f"whether there are under {_FEW_CLUSTERS} clusters or {_FEW_SITES} sites; whether the "
    f"sites are so unequal that they count as under {_FEWEST_EFFECTIVE}; and, under weighting, "
    f"whether an arm has under {_FEWEST_EFFECTIVE} clusters",
    meaning="The precision of a clustered analysis is judged from how its clusters differ. With "
    "few of them that is itself uncertain. The intervals allow for it, but tend to be somewhat too "
    "narrow, most of all where weights were fitted too.",
    remedies={
        "simulation": 'In place of weighting, use `method="simulation"`.',
        "equal": 'If a few large sites dominate, `Multisite(weighting="equal")` describes the '
        "typical site.",
    },
    for_reader="Few clusters carried the effects, so the intervals may be somewhat too narrow.",
    applies=lambda analysis: analysis.sample.sampling.unit_grouping,
)
def few_clusters(analysis: Analysis) -> Iterator[Finding]:
    """Sites whose shares of the average are p_j count as 1 / sum p_j^2 sites of equal size."""
    sample, weighting = analysis.sample, analysis.estimator.weighting
    count, few, noun = cluster_count(sample), _FEW_SITES, "sites"
    if sample.sampling.cluster or (clustering(sample, analysis.plan) and not sample.sampling.site):
        few, noun = _FEW_CLUSTERS, "clusters"
    if sample.sampling.groups and sample.sampling.unit_grouping:
        noun = f"groups of {sample.sampling.unit_grouping.column!r}"
    if count and count < few:
        text = f"with so few (under {few}), intervals tend to be too narrow."
        for_reader = (
            f"There are only {count} {'groups' if sample.sampling.groups else noun}: {text}"
        )
        yield warning(f"There are only {count} {noun}: {text}", (), for_reader)
    if isinstance(weighting, SiteWeighting):
        sites, effective = len(weighting.importance), 1 / np.sum(shares(weighting.importance) ** 2)
        if effective < _FEWEST_EFFECTIVE and sites >= _FEW_SITES:
            text = (
                f"A few large sites dominate: the {sites:,} sites count as {effective:.0f} of "
                "equal size, so intervals tend to be too narrow."
            )
            equal = "to describe the typical site instead, pass Multisite(weighting='equal')"
            yield warning(text, (), text, equal=equal)
    elif (
        weighting
        and sample.sampling.cluster
        and not sample.sampling.site
        and not _lone_unit(analysis)
    ):
        fewest = min(len(np.unique(sample.sampling.units[sample.arm == arm])) for arm in (0, 1))
        if (
            min(fewest, analysis.few_units.freedom if analysis.few_units else np.inf)
            < _FEWEST_EFFECTIVE
        ):
            yield warning(
                f"In one arm, fewer than {_FEWEST_EFFECTIVE} groups of "
                f"{sample.sampling.cluster.column!r} carry the effects. With weights fitted to so "
                "few, the indirect effect's interval can be too narrow.",
                simulation=by_simulation(analysis),
            )


def _lone_unit(analysis: Analysis) -> str:
    """How one unit carries an effect; empty if none does, or if the errors are a model's own."""
    sample, few_units = analysis.sample, analysis.few_units
    if few_units is None:
        return ""
    for arm in (0, 1) if sample.has_arms else ():
        if not np.ptp(units := sample.sampling.units[sample.arm == arm]):
            return f"The arm {sample.arm_name(arm)} lies wholly in {_unit_name(sample, units[0])}"
    if few_units.largest > _MOST_FROM_ONE:
        unit = _unit_name(sample, few_units.unit)
        return f"{few_units.largest:.0%} of an effect's variance comes from {unit}"
    return ""


def _unit_name(sample: Sample, unit: int) -> str:
    row = np.argmax(sample.sampling.units == unit)
    if grouping := sample.sampling.unit_grouping:
        return f"one group of {grouping.column!r} ({grouping.labels[grouping.codes[row]]})"
    return f"one row (index {sample.data.index[row]})"


@check(
    Analysis,
    tests=f"whether one row or cluster is a whole arm, or gives over {_MOST_FROM_ONE:.0%} of an "
    "effect's robust variance",
    meaning="Robust and resampled intervals learn the noise from how units differ. One unit cannot "
    "show that, so no correction makes them valid. A model's own errors are valid only if that "
    "unit varies as the others do.",
    remedies={
        "cap": "If one sampling weight is huge, cap the largest.",
        "random": "If one treated cluster varies as the others do, write `(1 | cluster)` in each "
        "formula in place of `cluster=`.",
        "share": "If one row has most of the trials of `cbind()`, model the share itself.",
        "model": 'If one row varies as the others do, use `method="simulation"` without '
        "`robust=` or resampling.",
    },
    for_reader="A single unit carried an effect, so its interval may be far too narrow.",
)
def single_unit(analysis: Analysis) -> Iterator[Finding]:
    sample = analysis.sample
    for arm in (0, 1) if sample.has_arms else ():
        if np.count_nonzero(sample.arm == arm) == 1:
            index = sample.data.index[np.argmax(sample.arm == arm)]
            yield warning(
                f"The arm {sample.arm_name(arm)} has one row only (index {index}), so the effects "
                "rest on that row, and the data cannot show how much such rows vary. Check the "
                "column, any filter, and missing values in that arm."
            )
            return
    if lone := _lone_unit(analysis):
        text = (
            f"{lone}, so the data cannot show how much such units vary. No robust or resampled "
            "interval is valid then, and these may be far too narrow."
        )
        if not (remedy := _without_lone_unit(sample)):
            text += " Short of more such groups, report the estimates without these intervals."
        yield warning(text, **remedy)


def _without_lone_unit(sample: Sample) -> dict[str, str]:
    if sample.sampling.weight_column and not sample.sampling.unit_grouping:
        return {
            "cap": "check that row, and cap the largest weights in "
            f"{sample.sampling.weight_column!r}"
        }
    if grouping := sample.sampling.unit_grouping:
        if not is_constant(sample, sample.treatment, grouping):  # a random intercept cancels out
            return {}
        return {
            "random": "if you can assume that it varies as the other groups do, take the errors "
            f"from a model: write (1 | {grouping.column}) in each formula, with "
            "method='simulation' and without absorbed effects, cluster=, robust= or resampling"
        }
    if "totals" in sample.outcome.companions:
        return {
            "share": "to let all rows count alike, put the share of successes in place of cbind()"
        }
    return {
        "model": "check that row; if you can assume that it varies as the others do, use "
        "method='simulation' without robust= or resampling"
    }


@check(
    Analysis,
    tests=f"whether over {_NOTED_FAILURES:.1%} of the draws or resamples failed",
    meaning="A resample fails if it has an empty cell or a model without a maximum, and is left "
    "out. Those are the extreme ones, so the intervals of the rest are too narrow. Fewer failures "
    "are a note.",
    remedies={
        "quasi_bayes": 'Pass `inference="quasi_bayes"`, which refits nothing.',
        "simulation": 'In place of weighting, use `method="simulation"`, whose default that is.',
        "additive": "If a binary mediator's effect is the same in both arms, drop its product with "
        "the treatment, which needs both of its values in each arm.",
    },
    for_reader="Some draws failed and were left out.",
    applies=lambda analysis: isinstance(analysis.uncertainty, Draws),
)
def failed_draws(analysis: Analysis) -> Iterator[Finding]:
    plan, uncertainty = analysis.plan, analysis.uncertainty
    assert isinstance(uncertainty, Draws)
    if not (failed := int((~uncertainty.succeeded).sum())):
        return
    text = f"{failed:,} of {plan.draws:,} draws failed and were left out."
    if failed <= _NOTED_FAILURES * plan.draws:
        yield note(text, (), text)
        return
    sample, remedies = analysis.sample, {}
    allowed = analysis.method.allowed_inferences(sample, analysis.setting).kinds
    if plan.kind in RESAMPLED and "quasi_bayes" in allowed:
        remedies["quasi_bayes"] = "pass inference='quasi_bayes', which refits nothing"
    elif is_weighted(analysis) and (simulation := by_simulation(analysis)):
        remedies["simulation"] = f"to refit nothing, {simulation}"
    partners = sample.outcome_formula.terms.partners(sample.treatment)
    binary = [e.response for e in sample.formulas.modelled if len(e.response.levels) == 2]
    crossed = [mediator.name for mediator in binary if mediator.column in partners]
    if crossed and plan.kind in RESAMPLED and is_model_based(analysis):
        remedies["additive"] = (
            f"if the effect of {listing(crossed)} is the same in both arms, drop its product with "
            f"{sample.treatment!r} from the outcome formula"
        )
    yield warning(f"{text} The intervals may be too narrow.", (), text, **remedies)


@check(
    Analysis,
    tests="whether the errors take the estimated weights as known, or are analytic with under "
    f"{SMALL_ARM} rows in an arm",
    meaning="Weights are estimated, which adds to the error of the effects. Naive errors ignore "
    "that, and can be far too small or too large (Bein et al., 2018); they serve to reproduce "
    "published figures. Analytic errors allow for it, but fall short in a small arm.",
    remedies={
        "default": "Leave out `inference=`, for errors that allow for the weights.",
        "bootstrap": 'In a small arm, pass `inference="bootstrap"`.',
        "regressions": "A learner cannot be resampled; use `MultiplyRobust()` without one.",
        "simulation": 'If too many resamples fail, use `method="simulation"`.',
    },
    for_reader="The standard errors do not fully allow for estimating the weights.",
    applies=lambda analysis: is_weighted(analysis) and analysis.plan.kind not in RESAMPLED,
)
def weighting_errors(analysis: Analysis) -> Iterator[Finding]:
    if analysis.plan.kind == "naive":
        yield warning(
            "Naive errors take the estimated weights as known, and can be far too small or too "
            "large. Use them only to reproduce published figures.",
            default="otherwise leave out inference",
        )
    elif analysis.method.prefers_resampling(analysis.sample):
        simulation = by_simulation(analysis)
        remedy = {
            "bootstrap": "prefer inference='bootstrap'",
            "simulation": simulation and f"if resamples then fail, {simulation}",
        }
        if not weights_of(analysis).has_densities:
            remedy = {
                "regressions": "to resample, use MultiplyRobust() with no learner or inference="
            }
        elif analysis.setting.inference == "auto":  # which tried the bootstrap first
            remedy = {"simulation": simulation and f"too many resamples fail here, so {simulation}"}
        yield warning(
            f"One arm has only {np.bincount(analysis.sample.arm).min()} rows. With weights in so "
            "small a sample, analytic intervals tend to be too narrow.",
            (),
            "With weights in so small a sample, the analytic intervals tend to be too narrow.",
            **remedy,
        )
