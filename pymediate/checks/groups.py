"""Responses modelled on groups, variances on a boundary, and signs of a group-level confounder."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.checks.check import FALSE_ALARMS_IN_GROUPS, Question, check, note, refusal, warning
from pymediate.checks.score_tests import robust_z, treatment_column
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.names import typed
from pymediate.design.multilevel import (
    MIXED_FAMILIES,
    groups_with_slope,
    is_constant,
    linked_groups,
)
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.design.sampling import Grouping
from pymediate.effects.random_effects import mixed_part
from pymediate.findings import Finding
from pymediate.fitting.multilevel.group_level import GroupLevelRegression, group_means
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Analysis

_BOUNDARY = 2e-3  # an SD, in residual SDs or on the scale of the link
_CENTRED_RANGE = 1e-3  # of the groups' means, in SDs of the variable
_NO_VARIATION = 1e-9  # a group's sum of squares of the treatment, over the largest group's
_COLLINEAR = 1e-6  # a residual's SD, over that of its column


@check(
    Analysis,
    tests="whether a mediator or the outcome is constant within groups, and the treatment is not",
    meaning="A trait of a group, such as a class's climate, is modelled on one row for each group, "
    "and a note says so. If the treatment varies within the groups, its effect on that trait can "
    "be judged only from the groups' shares treated. It is then the effect of treating a whole "
    "group, and is right only if nothing unmeasured goes with those shares.",
    for_reader="Since {columns} was constant within groups, it was modelled on one row for each.",
    applies=lambda analysis: analysis.sample.sampling.groups,
)
def group_level_response(analysis: Analysis) -> Iterator[Finding]:
    sample = analysis.sample
    for model in analysis.estimator.regressions:
        if not isinstance(model, GroupLevelRegression):
            continue
        name, grouping = model.response, model.grouping
        yield note(
            f"{name!r} is constant within the groups of {grouping.column!r}, so it was modelled "
            f"on those {len(grouping.sizes):,} groups, one row each, with their means of any other "
            "variable.",
            [name],
        )
        if not is_constant(sample, sample.treatment, grouping):
            yield warning(
                f"{sample.treatment!r} varies within the groups of {grouping.column!r} and "
                f"{name!r} does not, so the effect on it is that of treating a whole group, judged "
                "from how the groups' shares treated differ. If nothing unmeasured goes with those "
                "shares, that is right; it is not the effect of treating one row.",
                [name],
                "The effect on {columns} is that of treating a whole group.",
            )


@check(
    Analysis,
    tests=f"whether a random effect's SD is under {_BOUNDARY} of the residual SD",
    meaning="With few or small groups a variance is often estimated as zero. The estimates stand, "
    "but the intervals then take the groups not to differ. Random effects that are perfectly "
    "correlated harm only their correlations.",
    for_reader="In the model of {columns}, the random effects' covariance was on its boundary.",
    applies=lambda analysis: analysis.sample.random_groups,
)
def singular_fit(analysis: Analysis) -> Iterator[Finding]:
    """A covariance L L' of random effects is on its boundary if a variance is zero, or if a
    diagonal entry of its Cholesky factor L is, which makes one effect a function of the others."""
    for model in filter(None, map(mixed_part, analysis.estimator.regressions)):
        population, params = model.population, model.maximum.params[None]
        choleskys = model.maximum.structure.cholesky_factors(
            params[:, model.maximum.criterion.theta_start :]
        )
        by_factor = zip(population.factors, choleskys, population.covariances(params), strict=True)
        for factor, [cholesky], [covariance] in by_factor:
            start = (
                f"In {model.title}, the random effects of {factor.group!r} are on their boundary"
            )
            if np.diag(covariance).min() < _BOUNDARY**2 * model.row_variance:
                text = "The estimates stand, but the intervals take those groups not to differ."
                yield note(f"{start}: an SD is zero. {text}", [model.response])
            elif np.abs(np.diag(cholesky)).min() < _BOUNDARY:
                text = "That is common with several of them, and harms only their correlations."
                yield note(f"{start}: one is a function of the others. {text}", [model.response])


def _is_centred(values: Array, grouping: Grouping) -> bool:
    """Whether every group has the same mean."""
    means = np.bincount(grouping.compact, values) / grouping.sizes
    return bool(np.ptp(means) <= _CENTRED_RANGE * values.std())


@check(
    Question,
    tests="whether a mediator has the same mean in every group",
    meaning="Centring a mediator within groups also removes the part of the treatment's effect "
    "that differs between them, so the effect on it is understated. With random slopes on both "
    "paths it hides their covariance, and is refused.",
    remedies={"measured": "Use the mediator as it was measured."},
    for_reader="The mediator {columns} was centred within groups, which understates the indirect "
    "effect.",
    applies=lambda question: question.sample.random_groups,
)
def centred_mediator(question: Question) -> Iterator[Finding]:
    sample, first = question.sample, question.sample.formulas.modelled[0]
    for group in [] if sample.formulas.is_graph else linked_groups(sample):
        random_terms = [term for term in first.formula.random if group_name(term.group) == group]
        has_intercept = any(not item.degree for term in random_terms for item in term.terms.items)
        if has_intercept and _is_centred(first.response.values, sample.sampling.groups[group]):
            yield refusal(
                f"{first.response.name!r} is centred within the groups of {group!r}, which hides "
                "how their slopes covary.",
                [first.response.name],
                measured="use the mediator as it was measured: with a random slope, its effect "
                "already rests on differences within the groups",
            )
            return
    for grouping in sample.random_groups:
        if _is_centred(treatment_column(sample)[:, 0], grouping):
            continue
        for equation in sample.formulas.mediators:
            if not equation.formula.absorbed and _is_centred(equation.response.values, grouping):
                yield warning(
                    f"{equation.response.name!r} is centred within the groups of "
                    f"{grouping.column!r} and {sample.treatment!r} is not, so the effect on it is "
                    "understated.",
                    [equation.response.name],
                    measured="use the mediator as it was measured",
                )


def _with_second_slope(analysis: Analysis) -> list[str]:
    return groups_with_slope(analysis.sample.formulas.outcome, analysis.sample.formulas.causes[1])


@check(
    Analysis,
    tests="whether the mediator's formula has the random effects that could covary with the "
    "outcome's random slope in it",
    meaning="If groups with a strong first path also have a strong second one, the average "
    "indirect effect includes the covariance of the two slopes. A random slope on the second path "
    "alone takes it to be zero. It is a note unless the first path evidently varies too.",
    remedies={"random": "Give the mediator's formula the random terms that the message names."},
    for_reader="The treatment's effect on {columns} was taken to be the same in every group.",
    applies=_with_second_slope,
)
def one_random_slope(analysis: Analysis) -> Iterator[Finding]:
    sample, mediator = analysis.sample, analysis.estimator.regressions[0]
    treatment, name = sample.formulas.causes[:2]
    for group in _with_second_slope(analysis):
        grouping = sample.sampling.groups[group]
        is_between = is_constant(sample, treatment, grouping)
        term = f"(1 | {group})" if is_between else f"(1 + {typed(treatment)} | {group})"
        remedy = f"give the mediator formula {term}"
        if group not in linked_groups(sample) and not isinstance(mediator, GroupLevelRegression):
            yield warning(
                f"The slope in {name!r} varies between the groups of {group!r}, but its own "
                "formula has no random effects of theirs. The effects lack any covariance of the "
                "two, and can be biased.",
                [name],
                random=remedy,
            )
        elif not is_between and group not in groups_with_slope(
            sample.formulas.modelled[0], treatment
        ):
            varies = _slopes_are_heterogeneous(sample, mediator, grouping)
            yield (warning if varies else note)(
                f"The effect of {treatment!r} on {name!r} is taken to be the same in every group "
                f"of {group!r}. {'It evidently is not, so' if varies else 'If it is not,'} the "
                "ACME lacks the slopes' covariance.",
                [name],
                random="" if isinstance(mediator, GroupLevelRegression) else remedy,
            )


def _slopes_are_heterogeneous(sample: Sample, model: Regression, grouping: Grouping) -> bool:
    """Whether the groups' slopes in the treatment differ, by the Q test of Cochran (1954).

    Let t be the treatment less its group's mean, and e the residuals of the mediator's ``model``,
    both ``(rows,)``. Group g's slope differs from the common one by b_g = S_g / I_g, with the
    variance sigma^2 / I_g, where S_g = sum t e (``scores``) and I_g = sum t^2 (``squares``). Then

        Q = sum_g S_g^2 / (I_g sigma^2),

    over the G groups in which the treatment varies. It is referred to a chi-square on G degrees of
    freedom, which is conservative by the one that the common slope takes. Without an identity link,
    e is the row's score and sigma^2 its mean square.
    """
    if isinstance(model, GroupLevelRegression):
        return False
    arms = treatment_column(sample)
    centred = (arms - group_means(arms, grouping)[grouping.compact])[:, 0]
    residuals = model.row_errors() if model.family.identity_link else model.row_scores()[0]
    variance = model.row_variance if model.family.identity_link else np.mean(residuals**2)
    scores, squares = (np.bincount(grouping.compact, v) for v in (centred * residuals, centred**2))
    used = squares > _NO_VARIATION * squares.max()
    cochran_q = np.sum(scores[used] ** 2 / squares[used]) / variance
    return bool(special.chdtrc(used.sum(), cochran_q) < FALSE_ALARMS_IN_GROUPS)


def _comparable(analysis: Analysis) -> list[tuple[Response, Grouping]]:
    """The mediators and groupings for which the outcome has a slope both between and within."""
    sample, outcome = analysis.sample, analysis.estimator.outcome_model
    if not sample.sampling.groups or outcome is None:
        return []
    if outcome.family.name not in MIXED_FAMILIES or isinstance(outcome, GroupLevelRegression):
        return []
    spared = linked_groups(sample)
    return [
        (equation.response, grouping)
        for equation in sample.formulas.mediators
        for grouping in sample.sampling.groups.values()
        if equation.response.family != "multinomial"
        and grouping.column not in spared
        and not grouping.is_constant(equation.response.values)
        and not any(grouping.holds(finer) for finer in sample.absorbed_in(sample.formulas.outcome))
    ]


@check(
    Analysis,
    tests="whether the outcome's slope in a mediator evidently differs between and within groups",
    meaning="Random effects assume that nothing about a group affects both the mediator and the "
    "outcome. If something does, the groups' means line up differently from the rows within a "
    "group (Mundlak, 1978), and the indirect effect mixes the two.",
    remedies={
        "absorb": "Absorb the groups, with `| group`, which uses only differences within them.",
        "group_mean": "If whole groups were treated, add the groups' mean of the mediator as a "
        "further mediator.",
    },
    for_reader="The outcome's slope in {columns} differed between and within groups, so a "
    "group-level confounder may bias the effects.",
    applies=_comparable,
)
def group_confounding(analysis: Analysis) -> Iterator[Finding]:
    sample, outcome = analysis.sample, analysis.estimator.regressions[-1]
    tests = _comparable(analysis)
    for mediator, grouping in tests:
        means = group_means(mediator.values[:, None], grouping)[grouping.compact]
        p_value = 2 * special.ndtr(-abs(_mundlak_z(outcome, means, grouping)))
        if p_value < FALSE_ALARMS_IN_GROUPS / len(tests):
            shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
            yield warning(
                f"The slope of {sample.outcome.name!r} in {mediator.name!r} differs between and "
                f"within the groups of {grouping.column!r} ({shown}), so something about a group "
                "may affect both, which biases the effects.",
                [mediator.name],
                **_within_group_remedy(sample, mediator.name, grouping),
            )


def _mundlak_z(model: Regression, column: Array, grouping: Grouping) -> float:
    """The z of Mundlak's (1978) test that the slopes between and within groups are equal.

    It is the score test for adding the groups' means of the mediator, ``column`` ``(rows, 1)``, to
    the outcome's ``model``. Let r (``residual``) be that column less its regression on the model's
    design, under the model's own working weights. With e the rows' scores and w their weights,

        mixed model:  z = sum w r e / sqrt(r' V^-1 r)
        otherwise:    z = sum_g U_g / sqrt(sum_g U_g^2),  U_g = sum of w r e in group g.

    V is the marginal covariance of the rows, and in a linear mixed model e = V^-1 (y - X beta). The
    z is zero if the design already holds the column.
    """
    design = np.asarray(model.data.rows.values)
    residual = column[:, 0] - design @ model.moved_by(column)[0, : design.shape[1]]
    if residual.std() < _COLLINEAR * column.std():
        return 0.0
    scores = residual * model.row_scores()[0] * model.weights
    if isinstance(model, MixedRegression):
        return float(
            scores.sum()
            / np.sqrt(residual @ model.maximum.times_inverse_covariance(residual[:, None])[:, 0])
        )
    return float(robust_z(np.bincount(grouping.compact, scores)))


def _within_group_remedy(sample: Sample, mediator: str, grouping: Grouping) -> dict[str, str]:
    group, within = grouping.column, "that uses only differences within groups"
    if is_constant(sample, sample.treatment, grouping):
        return {
            "group_mean": f"'| {group}' would absorb the treatment; instead add the groups' mean "
            f"of {mediator!r} as a further mediator, and report through[{mediator!r}]: {within}"
        }
    remedy = f"end the outcome formula with '| {group}'"
    if sample.outcome_formula.random:
        remedy += ", in place of its random terms"
    elif sample.outcome_formula.absorbed:
        remedy = f"end the outcome formula with '+ {group}'"
    if sample.outcome.family != "gaussian":
        remedy += ", and pass outcome_family='gaussian'"
    return {"absorb": f"{remedy}: {within}"}
