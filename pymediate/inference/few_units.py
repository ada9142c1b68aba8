"""Whether a statistic's errors need the correction for few effective units, and from what."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression
from pymediate.inference import working
from pymediate.inference.clusters import cluster_count, cluster_factor, small_sample_factor
from pymediate.inference.leverage import Correction, Source
from pymediate.inference.limits import t_quantile
from pymediate.inference.statistic import ModelStatistic, Statistic

# Rows are as even as they come when a regressor is normal, which leaves a third of them effective.
_EVEN_SHARE_OF_ROWS = 1 / 3
_ROUNDING = 1e-12  # a variance that is zero by design, as a share of the largest


def correction_for(statistic: Statistic, sample: Sample, by_model: bool) -> Correction | None:
    """None where leverage is even for all that the statistic reports.

    ``by_model`` says that the usual variance has each model's own factor, HC1 or CR1.
    """
    if sample.site:  # whose estimates are averages of the sites' own, and have their own errors
        return None
    if isinstance(statistic, ModelStatistic) and _is_smooth_in_models(statistic):
        sources, reported = list(_model_sources(statistic, sample, by_model)), statistic.contrasts
    else:
        sources = [Source(*working.of_treatment(sample), cluster_factor(sample))]
        reported = np.ones((1, 1))
    if not sources:
        return None
    correction = Correction(sources, cluster_count(sample) or _EVEN_SHARE_OF_ROWS * len(sample))
    return correction if correction.strength(correction.concentration(reported)).any() else None


def _is_smooth_in_models(statistic: ModelStatistic) -> bool:
    families = [model.family for model in statistic.models if isinstance(model, Regression)]
    return statistic.follows_models and not any(isinstance(one, Quantile) for one in families)


def _model_sources(statistic: ModelStatistic, sample: Sample, by_model: bool) -> Iterator[Source]:
    ends = np.cumsum([len(model.params) for model in statistic.models])
    by_block = np.split(statistic.one_sided_jacobian, ends[:-1])
    for model, slopes in zip(statistic.models, by_block, strict=True):
        if not isinstance(model, Regression) or not slopes.any():
            continue
        factor = cluster_factor(sample)
        if by_model:
            # Absorbed effects are no columns of the working model, so their part of it stays.
            factor = small_sample_factor(sample, Regression.counted(model, sample.nested_factors))
        for one, mapping in working.of_regression(model, sample.units, sample.unit_count):
            yield Source(one, mapping @ slopes, factor)


@dataclass(frozen=True)
class FewUnits:
    """The extremes, over some effects, of what the correction found and did.

    ``widening`` multiplies a 95% interval. ``leverage`` is the share of an effect's information
    that lies in one ``unit``.
    """

    freedom: float
    widening: float
    leverage: float
    unit: int


def few_units(correction: Correction | None, contrasts: Array, freedom: float) -> FewUnits | None:
    """None if none of the ``contrasts`` ``(k, effects)`` is corrected."""
    if correction is None:
        return None
    found = correction.concentration(contrasts)
    changed = (correction.strength(found) > 0) & (found.variance > _ROUNDING * found.variance.max())
    if not changed.any():
        return None
    inflation, freedoms = correction(contrasts[:, changed], freedom)
    widening = inflation * t_quantile(0.975, freedoms) / t_quantile(0.975, freedom)
    heaviest = np.argmax(found.leverage * changed)
    return FewUnits(
        float(freedoms.min()),
        float(widening.max()),
        float(found.leverage[heaviest]),
        int(found.unit[heaviest]),
    )
