"""Whether a statistic's errors need the small-sample correction of ``leverage.py``.

The correction applies where a few rows or clusters have high leverage on an estimate: where the
effective number of units is well below the number at which leverage counts as even. That number is
G for G clusters, and n / 3 for n independent rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression
from pymediate.inference import working_model
from pymediate.inference.clusters import cluster_count, cluster_factor, small_sample_factor
from pymediate.inference.intervals import t_quantile
from pymediate.inference.leverage import Correction, ErrorSource, phase_in
from pymediate.inference.statistic import ModelStatistic, Statistic

# Rows are as even as they come when a regressor is normal, which leaves a third of them effective.
_EVEN_SHARE_OF_ROWS = 1 / 3
_ROUNDING = 1e-12  # a variance that is zero by design, as a share of the largest


def correction_for(statistic: Statistic, sample: Sample, by_model: bool) -> Correction | None:
    """The correction, or None where leverage is even for all that the statistic reports.

    A smooth function of regressions takes its leverage from those regressions. Any other statistic
    takes it from the regression on the treatment alone. ``by_model`` says that the usual variance
    has each model's own factor, HC1 or CR1, instead of G / (G - 1).
    """
    if sample.sampling.site:  # the variance of an average over sites is computed by its method
        return None
    even_count = cluster_count(sample) or _EVEN_SHARE_OF_ROWS * len(sample)
    if isinstance(statistic, ModelStatistic) and _is_smooth_in_models(statistic):
        sources = list(_model_sources(statistic, sample, by_model))
        # Most large samples end here, before the statistic's slopes are needed.
        largest = max((source.model.largest_share() for source in sources), default=0)
        if not largest or not phase_in(1 / largest, even_count):
            return None
        jacobian, reported = statistic.one_sided_jacobian, statistic.contrasts
        correction = Correction(sources, even_count).mapped(lambda slopes: slopes @ jacobian)
    else:
        source = ErrorSource(*working_model.of_treatment(sample), cluster_factor(sample))
        correction, reported = Correction([source], even_count), np.ones((1, 1))
    return correction if correction.strength(correction.concentration(reported)).any() else None


def _is_smooth_in_models(statistic: ModelStatistic) -> bool:
    families = [model.family for model in statistic.models if isinstance(model, Regression)]
    return statistic.follows_models and not any(isinstance(family, Quantile) for family in families)


def _model_sources(
    statistic: ModelStatistic, sample: Sample, by_model: bool
) -> Iterator[ErrorSource]:
    """A source for each linear predictor, with slopes for the vector of all the parameters."""
    ends = np.cumsum([len(model.params) for model in statistic.models])
    for model, end in zip(statistic.models, ends, strict=True):
        if not isinstance(model, Regression):
            continue
        factor = cluster_factor(sample)
        if by_model:
            # Absorbed effects are no columns of the working model, so their part of it stays.
            factor = small_sample_factor(sample, Regression.counted(model, sample.nested_factors))
        padding = (0, 0), (end - len(model.params), ends[-1] - end)
        for working, mapping in working_model.of_regression(
            model, sample.sampling.units, sample.sampling.unit_count
        ):
            yield ErrorSource(working, np.pad(mapping, padding), factor)


@dataclass(frozen=True)
class FewUnits:
    """A summary of the correction over some effects, for the notes and warnings.

    ``freedom`` is the fewest degrees of freedom, and ``widening`` the largest factor by which a 95%
    interval grows. ``largest`` is the largest share of an effect's variance that comes from one
    unit, and ``unit`` is that unit's number.
    """

    freedom: float
    widening: float
    largest: float
    unit: int


def few_units(correction: Correction | None, contrasts: Array, freedom: float) -> FewUnits | None:
    """None if none of the ``contrasts`` ``(k, effects)`` is corrected."""
    if correction is None:
        return None
    concentration = correction.concentration(contrasts)
    changed = (correction.strength(concentration) > 0) & (
        concentration.variance > _ROUNDING * concentration.variance.max()
    )
    if not changed.any():
        return None
    inflation, freedoms = correction(contrasts[:, changed], freedom)
    widening = inflation * t_quantile(0.975, freedoms) / t_quantile(0.975, freedom)
    heaviest = np.argmax(concentration.largest * changed)
    return FewUnits(
        float(freedoms.min()),
        float(widening.max()),
        float(concentration.largest[heaviest]),
        int(concentration.unit[heaviest]),
    )
