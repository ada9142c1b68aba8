"""Responses modelled on groups, variances on a boundary, and signs of a group-level confounder."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.design.formula.groups import group_name
from pymediate.design.groupings import Grouping
from pymediate.design.multilevel import MIXED_FAMILIES, is_constant
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.fitting.multilevel.mixed import MixedRegression
from pymediate.fitting.multilevel.on_groups import OnGroups, group_means
from pymediate.fitting.regression import Regression
from pymediate.methods.analysis import Analysis
from pymediate.methods.modelling.grouped import linked_groups
from pymediate.methods.simulation.multilevel.components import mixed_part

_BOUNDARY = 2e-3  # an SD, in residual SDs or on the scale of the link
_FALSE_ALARMS = 0.01


def group_cautions(analysis: Analysis) -> list[Note]:
    sample, models = analysis.sample, analysis.estimator.regressions
    notes = [note for m in models if isinstance(m, OnGroups) for note in _on_groups(sample, m)]
    notes += [note for m in filter(None, map(mixed_part, models)) for note in _boundaries(m)]
    return [*notes, *_one_path(sample), *_confounders(sample, models[-1])]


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


def _one_path(sample: Sample) -> Iterator[Note]:
    """A slope on one path alone says that it does not covary with the other."""
    if sample.is_graph or linked_groups(sample):
        return
    for term in sample.outcome_formula.random:
        grouping = sample.groups[group_name(term.group)]
        varies = not is_constant(sample, sample.treatment, grouping)
        if varies and sample.mediator.column in term.terms.variables:
            yield Note(
                f"The effect of {sample.treatment!r} on {sample.mediator.name!r} is taken to be the "
                f"same in every group of {grouping.column!r}. If it is not, the ACME lacks the "
                f"slopes' covariance: write (1 + {sample.treatment} | {grouping.column}) in the "
                "mediator formula."
            )


def _confounders(sample: Sample, outcome: Regression) -> Iterator[Note]:
    """Whether the outcome's slope in a mediator is the same between groups as within them."""
    if outcome.family.name not in MIXED_FAMILIES or isinstance(outcome, OnGroups):
        return
    spared = [] if sample.is_graph else linked_groups(sample)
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
    remedy = f"End the outcome formula with '| {group}', in place of its random terms"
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
