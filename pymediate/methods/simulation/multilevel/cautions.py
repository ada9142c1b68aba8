"""Responses modelled on groups, variances on a boundary, and signs of a group-level confounder."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.design.associations import treatment_column
from pymediate.design.groupings import Grouping
from pymediate.design.multilevel import (
    groups_with_slope,
    is_centred,
    is_constant,
    linked_groups,
)
from pymediate.design.multilevel_checks import MIXED_FAMILIES
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.multilevel.on_groups import OnGroups, group_means
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Analysis
from pymediate.methods.simulation.multilevel.components import mixed_part

_BOUNDARY = 2e-3  # an SD, in residual SDs or on the scale of the link
_FALSE_ALARMS = 0.01


def group_cautions(analysis: Analysis) -> list[Note]:
    sample, models = analysis.sample, analysis.estimator.regressions
    notes = [note for m in models if isinstance(m, OnGroups) for note in _on_groups(sample, m)]
    notes += [note for m in filter(None, map(mixed_part, models)) for note in _boundaries(m)]
    return [
        *notes,
        *_centred(sample),
        *_one_path(sample, models[0]),
        *_confounders(sample, models[-1]),
    ]


def _on_groups(sample: Sample, model: OnGroups) -> Iterator[Note]:
    grouping = model.grouping
    yield Note(
        f"{model.response!r} is constant within the groups of {grouping.column!r}, so it was "
        f"modelled on those {len(grouping.sizes):,} groups, one row each, with their means of "
        "any other variable."
    )
    if not is_constant(sample, sample.treatment, grouping):
        text = (
            f"{sample.treatment!r} varies within the groups of {grouping.column!r} and "
            f"{model.response!r} does not, so the effect on it is that of treating a whole group, "
            "judged from how the groups' shares treated differ. If nothing unmeasured goes with "
            "those shares, that is right; it is not the effect of treating one row."
        )
        yield Note(text, warn=True)


def _boundaries(model: MixedRegression) -> Iterator[Note]:
    population, params = model.population, model.maximum.params[None]
    lowers = model.maximum.structure.factor_lowers(params[:, model.maximum.criterion.own :])
    by_factor = zip(population.factors, lowers, population.covariances(params), strict=True)
    for factor, [lower], [covariance] in by_factor:
        start = f"In {model.title}, the random effects of {factor.group!r} are on their boundary"
        if np.diag(covariance).min() < _BOUNDARY**2 * model.row_variance:
            text = "The estimates stand, but the intervals take those groups not to differ."
            yield Note(f"{start}: an SD is zero. {text}", warn=True)
        elif np.abs(np.diag(lower)).min() < _BOUNDARY:
            text = "That is common with several of them, and harms only their correlations."
            yield Note(f"{start}: one is a function of the others. {text}")


def _one_path(sample: Sample, mediator: Regression) -> Iterator[Note]:
    """A slope on the second path alone says that the first does not covary with it."""
    treatment, name = sample.causes[:2]
    for group in groups_with_slope(sample.outcome_equation, name):
        has_first = group in groups_with_slope(sample.modelled[0], treatment)
        if group not in linked_groups(sample) and not isinstance(mediator, OnGroups):
            text = (
                f"The slope in {name!r} varies between the groups of {group!r}, but its own "
                "formula has no random effects of theirs. The effects lack any covariance of the "
                f"two, and can be biased: give the mediator formula (1 | {group}), and a slope "
                f"in {treatment!r} if that varies within the groups."
            )
            yield Note(text, warn=True)
            continue
        if has_first or is_constant(sample, treatment, sample.groups[group]):
            continue
        varies = _slopes_differ(sample, mediator, sample.groups[group])
        yield Note(
            f"The effect of {treatment!r} on {name!r} is taken to be the same in every group of "
            f"{group!r}. {'It evidently is not, so' if varies else 'If it is not,'} the ACME lacks "
            f"the slopes' covariance: give the mediator formula (1 + {treatment} | {group}).",
            warn=varies,
        )


def _slopes_differ(sample: Sample, model: Regression, grouping: Grouping) -> bool:
    """Cochran's test of the groups' own slopes in the treatment."""
    if isinstance(model, OnGroups):
        return False
    arms = treatment_column(sample)
    centred = (arms - group_means(arms, grouping)[grouping.compact])[:, 0]
    errors = model.row_errors() if model.family.identity_link else model.row_scores()[0]
    variance = model.row_variance if model.family.identity_link else np.mean(errors**2)
    scores, sizes = (np.bincount(grouping.compact, v) for v in (centred * errors, centred**2))
    used = sizes > 1e-9 * sizes.max()
    statistic = np.sum(scores[used] ** 2 / sizes[used]) / variance
    return bool(special.chdtrc(used.sum(), statistic) < _FALSE_ALARMS)


def _centred(sample: Sample) -> Iterator[Note]:
    for grouping in sample.random_groups:
        if is_centred(treatment_column(sample)[:, 0], grouping):
            continue
        for equation in sample.mediators:
            if not equation.formula.absorbed and is_centred(equation.response.values, grouping):
                text = (
                    f"{equation.response.name!r} is centred within the groups of "
                    f"{grouping.column!r} and {sample.treatment!r} is not, so the effect on it is "
                    "understated. Use the mediator as it was measured."
                )
                yield Note(text, warn=True)


def _confounders(sample: Sample, outcome: Regression) -> Iterator[Note]:
    """Whether the outcome's slope in a mediator is the same between groups as within them."""
    if outcome.family.name not in MIXED_FAMILIES or isinstance(outcome, OnGroups):
        return
    spared = linked_groups(sample)
    tests = [
        (equation.response, grouping)
        for equation in sample.mediators
        for grouping in sample.groups.values()
        if equation.response.family != "multinomial"
        and grouping.column not in spared
        and not grouping.is_constant(equation.response.values)
        and not any(grouping.holds(finer) for finer in sample.absorbed_in(sample.outcome_equation))
    ]
    for mediator, grouping in tests:
        means = group_means(mediator.values[:, None], grouping)[grouping.compact]
        chance = 2 * special.ndtr(-abs(_score_test(outcome, means, grouping)))
        if chance < _FALSE_ALARMS / len(tests):
            yield Note(_confounded(sample, mediator, grouping, chance), warn=True)


def _score_test(model: Regression, column: Array, grouping: Grouping) -> float:
    """The z of Mundlak's (1978) test for adding the ``column``."""
    design = np.asarray(model.data.rows.values)
    rest = column[:, 0] - design @ model.moved_by(column)[0, : design.shape[1]]
    if rest.std() < 1e-6 * column.std():
        return 0.0
    scores = rest * model.row_scores()[0] * model.weights
    if isinstance(model, MixedRegression):
        return float(scores.sum() / np.sqrt(rest @ model.maximum.weighed(rest[:, None])[:, 0]))
    return float(scores.sum() / np.linalg.norm(np.bincount(grouping.compact, scores)))


def _confounded(sample: Sample, mediator: Response, grouping: Grouping, chance: float) -> str:
    group, name = grouping.column, mediator.name
    remedy = f"End the outcome formula with '| {group}'"
    if sample.outcome_formula.random:
        remedy += ", in place of its random terms"
    elif sample.outcome_formula.absorbed:
        remedy = f"End the outcome formula with '+ {group}'"
    if is_constant(sample, sample.treatment, grouping):
        remedy = (
            f"'| {group}' would absorb the treatment; instead add the groups' mean of {name!r} as "
            f"a further mediator, and report through[{name!r}]"
        )
    elif sample.outcome.family != "gaussian":
        remedy += ", and pass outcome_family='gaussian'"
    shown = "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"
    return (
        f"The slope of {sample.outcome.name!r} in {name!r} differs between and within the groups "
        f"of {group!r} ({shown}), so something about a group may affect both, which biases the "
        f"effects. {remedy}: that uses only differences within groups."
    )
