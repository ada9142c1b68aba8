"""The random effects' SDs and correlations, and what their covariance adds to the ACME."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.fitting.multilevel.correlated_effects import LinkedPopulation
from pymediate.fitting.multilevel.group_level import GroupLevelRegression
from pymediate.fitting.multilevel.mixed import MixedRegression, Population
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import effects_of
from pymediate.inference.uncertainty import Estimates
from pymediate.methods.analysis import Analysis, Fit, averaged
from pymediate.methods.simulation.random_slopes import RandomSlopes

RESIDUAL, BOTH = "Residual", "both"

Entry = tuple[str, str, str, float, float]  # model, group, term, SD, correlation


def mixed_part(model: Regression) -> MixedRegression | None:
    fitted = model.fitted if isinstance(model, GroupLevelRegression) else model
    return fitted if isinstance(fitted, MixedRegression) else None


def random_effects(fit: Fit) -> pd.DataFrame:
    """The table of SDs and correlations, averaged over any imputations."""
    return averaged([_table(analysis) for analysis in fit.analyses])


def _table(analysis: Analysis) -> pd.DataFrame:
    models = filter(None, map(mixed_part, analysis.estimator.regressions))
    entries = [entry for model in models for entry in _entries(model)]
    frame = pd.DataFrame(entries, columns=["model", "group", "term", "sd", "correlation"])
    return frame.set_index(["model", "group", "term"]).astype(float)


def _covariances(population: Population) -> dict[str, Array]:
    """By group, S G S' for the user's columns: G is as fitted, and S the columns' ``scaling``."""
    pairs = zip(
        population.factors, population.covariances(population.maximum.params[None]), strict=True
    )
    return {
        factor.group: factor.scaling @ covariance[0] @ factor.scaling.T
        for factor, covariance in pairs
    }


def _correlation(covariance: float, product: Array | float) -> float:
    """``product`` is that of the two variances."""
    return float(np.clip(covariance / np.sqrt(product), -1, 1)) if product > 0 else np.nan


def _entries(model: MixedRegression) -> Iterator[Entry]:
    population, covariances = model.population, _covariances(model.population)
    for factor in population.factors:
        covariance, names = covariances[factor.group], factor.names
        for name, variance in zip(names, np.diag(covariance), strict=True):
            yield model.label, factor.group, name, np.sqrt(variance), np.nan
        for a, b in combinations(range(len(names)), 2):
            if (b, a) in factor.entries:  # a free entry of the lower-triangular Cholesky factor
                correlation = _correlation(covariance[a, b], covariance[a, a] * covariance[b, b])
                yield model.label, factor.group, f"{names[a]}, {names[b]}", np.nan, correlation
    if model.family.identity_link:
        yield model.label, RESIDUAL, "", np.sqrt(model.row_variance), np.nan
    if not isinstance(population, LinkedPopulation):
        return
    crosses = population.cross_covariances(model.maximum.params[None])
    for link, [cross] in zip(population.links, crosses, strict=True):
        group, cross = link.outcome.group, link.outcome.scaling @ cross @ link.mediator.scaling.T
        first, second = _covariances(population.mediator)[group], covariances[group]
        for b, a in np.ndindex(len(first), len(second)):
            term = f"{link.mediator.names[b]}, {link.outcome.names[a]}"
            yield BOTH, group, term, np.nan, _correlation(cross[a, b], first[b, b] * second[a, a])


def acme_by_slopes(fit: Fit) -> Estimates | None:
    """The ACME's two parts, if the paths a and b both vary by group.

        E[a b] = E[a] E[b] + cov(a, b)    (Kenny, Korchmaros and Bolger 2003)

    ``RandomSlopes`` computes the four means, and then the four without that covariance. The second
    ACME is E[a] E[b], and the difference between the two is cov(a, b).
    """
    estimator = fit.first.estimator
    if not isinstance(estimator, RandomSlopes) or not estimator.has_both_paths:
        return None

    def parts(means: Array) -> Array:
        acme, of_averages = (effects_of(half, ["acme"]) for half in np.split(means, 2, axis=-1))
        return np.concatenate([of_averages, acme - of_averages], axis=-1)

    return fit.pooled_vector().table(parts, fit.level)
